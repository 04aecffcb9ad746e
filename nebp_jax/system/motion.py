"""How one object moves (the paper's "Object Dynamics"): at nearly constant velocity."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.beliefs import Transition
from nebp_jax.bp.linalg import oriented, squared
from nebp_jax.system.parameters import AlongAcross, Motion
from nebp_jax.system.types import Box, Objects, Scan


def elapsed(motion: Motion, scan: Scan) -> Float[Array, ""]:
    """The periods since the previous scan. In a model without a period, each frame is one."""
    timed = motion.period > 0
    is_frame = (scan.dt > 0) & (scan.since > 0)
    return jnp.where(timed, scan.dt / jnp.where(timed, motion.period, 1), is_frame)


def unseen_for(motion: Motion, objects: Objects, scan: Scan) -> Float[Array, " I"]:
    """The seconds from each object's last detection to this scan."""
    return scan.dt + objects.history.misses * jnp.where(motion.period > 0, motion.period, scan.dt)


def acceleration(motion: Motion, speed: Float[Array, ""] | float) -> AlongAcross:
    """The strength of the random acceleration of an object with this `speed`."""
    return (1 + motion.process_noise_growth * jnp.sqrt(speed)) * motion.process_noise


def process_noise(
    spread: AlongAcross, heading: Float[Array, "2"], dt: Float[Array, ""]
) -> Float[Array, "4 4"]:
    """Q: the covariance that white acceleration of this `spread` adds within `dt` seconds."""
    integral = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return jnp.kron(integral, squared(oriented(spread, heading)))


def transition_matrix(fading: Float[Array, ""], dt: Float[Array, ""]) -> Float[Array, "4 4"]:
    """F, for a velocity that dies away as exp(-fading t). Without fading, it is constant."""
    decay = jnp.maximum(fading * dt, 1e-12)
    reach = dt * jnp.where(fading > 0, -jnp.expm1(-decay) / decay, 1)
    return jnp.kron(jnp.array([[1, reach], [0, jnp.exp(-fading * dt)]]), jnp.eye(2))


def constant_velocity(
    scan: Scan, box: Box, spread: AlongAcross, fading: Float[Array, ""]
) -> Transition:
    """The motion of an object with this `box` until `scan`, seen from the moving ego vehicle."""
    offset = jnp.concatenate([-scan.ego_shift[:2], jnp.zeros(2)])
    noise = process_noise(box.scale * spread, box.heading, scan.dt)
    return Transition(transition_matrix(fading, scan.dt), offset, noise)
