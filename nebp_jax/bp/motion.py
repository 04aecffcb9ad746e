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
from nebp_jax.bp.types import History, Scan

REGIMES = 3


def elapsed(motion: Motion, scan: Scan) -> Float[Array, ""]:
    """Periods since the previous scan. Without a period, each frame counts as one."""
    timed = motion.period > 0
    is_frame = (scan.dt > 0) & (scan.since > 0)
    return jnp.where(timed, scan.dt / jnp.where(timed, motion.period, 1), is_frame)


def rare_spreads(agile: AlongAcross) -> Float[Array, "2 2"]:
    """Those of the agile regime, and of the free one, which is as wide in every direction."""
    return jnp.stack([agile, jnp.full(2, agile[0])])


def process_noise(
    motion: Motion, dt: Float[Array, ""], velocity: Float[Array, "2"], heading: Float[Array, "2"]
) -> Float[Array, "regimes 4 4"]:
    """Q of each regime: the covariance that white acceleration adds over `dt`."""
    steady = (1 + motion.process_noise_growth * jnp.sqrt(norm(velocity))) * motion.process_noise
    spreads = jnp.vstack([steady, jnp.maximum(rare_spreads(motion.agile_noise), steady)])
    integral = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return jax.vmap(lambda spread: jnp.kron(integral, squared(oriented(spread, heading))))(spreads)


def constant_velocity(scan: Scan, noise: Float[Array, "4 4"]) -> Transition:
    """Motion over `scan.dt`, seen from the moving ego vehicle."""
    return Transition(
        matrix=jnp.eye(4) + scan.dt * jnp.eye(4, k=2),
        offset=jnp.concatenate([-scan.ego_shift[:2], jnp.zeros(2)]),
        noise=noise,
    )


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
