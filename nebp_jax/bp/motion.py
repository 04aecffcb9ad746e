"""How one object moves (the paper's "Object Dynamics").

With several regimes, an object is steady, agile along its heading, or free of its heading.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.beliefs import Transition
from nebp_jax.bp.linalg import norm, oriented, squared
from nebp_jax.bp.parameters import AlongAcross, Motion
from nebp_jax.bp.types import History, Objects, Scan

REGIMES = 3


def elapsed(motion: Motion, scan: Scan) -> Float[Array, ""]:
    """Periods since the previous scan. Without a period, each frame counts as one."""
    timed = motion.period > 0
    is_frame = (scan.dt > 0) & (scan.since > 0)
    return jnp.where(timed, scan.dt / jnp.where(timed, motion.period, 1), is_frame)


def unseen_for(motion: Motion, objects: Objects, scan: Scan) -> Float[Array, " I"]:
    """The seconds from each object's last detection to this scan."""
    return scan.dt + objects.history.misses * jnp.where(motion.period > 0, motion.period, scan.dt)


def rare_spreads(agile: AlongAcross) -> Float[Array, "2 2"]:
    """Those of the agile regime, and of the free one, which is as wide in every direction."""
    return jnp.stack([agile, jnp.full(2, agile[0])])


def _spreads(motion: Motion, speed: Float[Array, ""] | float) -> Float[Array, "regimes 2"]:
    steady = (1 + motion.process_noise_growth * jnp.sqrt(speed)) * motion.process_noise
    return jnp.vstack([steady, jnp.maximum(rare_spreads(motion.agile_noise), steady)])


def process_noise(
    motion: Motion,
    dt: Float[Array, ""],
    velocity: Float[Array, "2"],
    heading: Float[Array, "2"],
    scale: Float[Array, ""] | float = 1.0,
) -> Float[Array, "regimes 4 4"]:
    """Q of each regime: the covariance that white acceleration adds over `dt`."""
    spreads = scale * _spreads(motion, norm(velocity) / scale)
    integral = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return jax.vmap(lambda spread: jnp.kron(integral, squared(oriented(spread, heading))))(spreads)


def fadings(motion: Motion) -> Float[Array, " regimes"]:
    """Velocity fades the sooner the more it is stirred, so all regimes have one usual speed."""
    along = _spreads(motion, 0.0)[:, 0]
    return motion.fading * jnp.where(motion.fading > 0, along / (along[0] + 1e-30), 1) ** 2


def gliding(fading: Float[Array, ""], dt: Float[Array, ""]) -> Float[Array, "4 4"]:
    """F, for a velocity that dies away as exp(-fading t). Without fading, it is constant."""
    decay = jnp.maximum(fading * dt, 1e-12)
    reach = dt * jnp.where(fading > 0, -jnp.expm1(-decay) / decay, 1)
    return jnp.kron(jnp.array([[1, reach], [0, jnp.exp(-fading * dt)]]), jnp.eye(2))


def constant_velocity(
    scan: Scan, fading: Float[Array, ""], noise: Float[Array, "4 4"]
) -> Transition:
    """Motion over `scan.dt`, seen from the moving ego vehicle."""
    offset = jnp.concatenate([-scan.ego_shift[:2], jnp.zeros(2)])
    return Transition(gliding(fading, scan.dt), offset, noise)


def switching(
    motion: Motion, history: History, dt: Float[Array, ""]
) -> Float[Array, "regimes regimes"]:
    """The chance of going from each regime to each within `dt`.

    Only an object that is being followed settles down. The wide belief of one that is new, or
    has been missed, would else blur the steady regime's.
    """
    followed = jnp.clip(history.hits - 1, 0, 1) * jnp.clip(1 - history.misses, 0, 1)
    start, end = jnp.minimum(1 - jnp.exp(-motion.manoeuvre_rates * dt), 0.9)
    end = followed * end
    return jnp.array([[1 - start, start / 2, start / 2], [end, 1 - end, 0], [end, 0, 1 - end]])
