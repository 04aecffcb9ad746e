"""A cheap upper estimate of a likelihood, by which `particle_filter` skips hopeless pairs."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.state_space.system import StateSpace, as_array

_SAMPLED = 6
"""So many of an object's own particles are among the trial states."""


def log_likelihood_bound(
    system: StateSpace,
    z: Float[Array, "J m"],
    newborn: Float[Array, "J n"],
    states: Float[Array, "n N"],
) -> Float[Array, " J"]:
    """The most that log f(z_j | x) may reach among one object's particles; NaN if that is unknown.

    It is the larger of two estimates, from trial states in the box around those particles.

    1. The value at the centre, plus its range over the centre and the two faces along each axis.
       For a linear Gaussian likelihood, that is a true bound.
    2. The best value of any trial, plus the range over a few real particles. One trial is the point
       of the box nearest to `newborn`, a draw of `birth` for z_j. It finds a narrow peak, and the
       real particles expose a likelihood that is periodic.
    """
    log_likelihood = as_array(system.log_likelihood)
    least, most, size = states.min(1), states.max(1), len(states)
    centre, steps = (least + most) / 2, jnp.diag(most - least) / 2
    sampled = states[:, :: -(-states.shape[1] // _SAMPLED)].T
    trials = jnp.vstack([centre - steps, centre + steps, centre, sampled])
    log_f = jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(trials, z)
    low, high, middle, real = jnp.split(log_f, [size, 2 * size, 2 * size + 1])
    ranges = jnp.ptp(jnp.stack(jnp.broadcast_arrays(low, middle, high)), 0).sum(0)
    nearest = jax.vmap(log_likelihood)(newborn.clip(least, most), z)
    best = jnp.maximum(log_f.max(0), nearest) + jnp.ptp(real, 0)
    return jnp.where(ranges > 0, jnp.maximum(middle[0] + ranges, best), jnp.nan)
