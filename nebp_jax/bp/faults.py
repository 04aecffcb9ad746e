"""Finds the mistakes in a user's state-space model that show only in its values.

The step cannot raise an error under `jit`. So `find_faults` runs on the device beside it, and
`refuse` raises on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from nebp_jax.bp.particle_filter import FilterState
from nebp_jax.bp.state_space import StateSpace, as_array

_PROBABILITIES = ("detection_probability", "survival_probability")
_ROUNDING = 1e-5
"""Rounding alone may take a probability this far outside [0, 1]."""
_COARSEST = 0.05
"""Neighbouring floats may lie at most this share of the measurement noise apart."""
_DRAWS = 8


class Faults(NamedTuple):
    """The worst values that one scan has shown. A field is 0 if nothing is wrong."""

    probabilities: dict[str, Float[Array, ""]]
    """For each function of `_PROBABILITIES`, its value that lies furthest outside [0, 1]."""
    coarse_value: Float[Array, ""]
    """The largest value of a state or a measurement that floats cannot resolve."""


def find_faults(
    system: StateSpace,
    key: PRNGKeyArray,
    state: FilterState,
    z: Float[Array, "J m"],
    valid: Bool[Array, " J"],
) -> Faults:
    """Tries the model on the live objects' particles, and on new objects for each measurement."""
    functions = {name: getattr(system, name) for name in _PROBABILITIES}
    size = jax.eval_shape(as_array(system.birth), key, z[0]).shape[0]

    def worst_probability(function: Callable[[Array], Array]) -> Array:
        values = jax.vmap(jax.vmap(as_array(function)))(state.particles[..., :size])
        values = jnp.where((state.existence[:, None] > 0) & (state.weights > 0), values, 0.5)
        return _largest(values, jnp.abs(values - 0.5) > 0.5 + _ROUNDING)

    return Faults(
        {name: worst_probability(f) for name, f in functions.items() if callable(f)},
        _coarse_value(system, key, z, valid),
    )


def _coarse_value(
    system: StateSpace, key: PRNGKeyArray, z: Float[Array, "J m"], valid: Bool[Array, " J"]
) -> Float[Array, ""]:
    """Computes `Faults.coarse_value`.

    A likelihood may be very sharp in a few places, as that of a bearing is beside its sensor. So a
    value counts only if it is coarse for most draws of `birth`, and for half of the measurements.
    """

    def trial(key: PRNGKeyArray, measurement: Float[Array, " m"]) -> tuple[Array, Array]:
        newborn = as_array(system.birth)(key, measurement)

        def log_likelihood(pair: Float[Array, " n+m"]) -> Array:
            return as_array(system.log_likelihood)(*jnp.split(pair, [len(newborn)]))

        pair = jnp.append(newborn, measurement)
        return pair, _is_coarse(log_likelihood, pair)

    keys = jax.random.split(key, _DRAWS)
    pairs, votes = jax.vmap(jax.vmap(trial, (None, 0)), (0, None))(keys, z)
    is_coarse = (votes.mean(0) >= 0.75) & valid[:, None]
    return _largest(pairs[0], is_coarse & (2 * is_coarse.sum(0) >= valid.sum()))


def _is_coarse(
    log_likelihood: Callable[[Array], Array], point: Float[Array, " k"]
) -> Bool[Array, " k"]:
    """Tells along which axes the likelihood is too sharp for the spacing of floats at `point`.

    For Gaussian noise sigma, a second difference with the step h is (h / sigma)^2. A value that
    is only compared, such as a class, gives the same jump for any h, and so does not count.
    Nor does a small whole number, which floats hold exactly.
    """
    middle, spacing = log_likelihood(point), jnp.diag(jnp.spacing(point))

    def curvature(floats: int) -> Array:
        ahead, behind = (jax.vmap(log_likelihood)(point + n * spacing) for n in (floats, -floats))
        return jnp.abs(ahead + behind - 2 * middle)

    near, far = curvature(16), curvature(64)
    least = (16 * _COARSEST) ** 2 + _ROUNDING * jnp.abs(middle)
    is_code = (point == point.round()) & (jnp.abs(point) < 2**16)
    return (near > least) & (far > 1.01 * near) & ~is_code


def _largest(values: Float[Array, "..."], counts: Bool[Array, "..."]) -> Float[Array, ""]:
    """Returns the value of the largest magnitude among those that count, or 0 if none does."""
    counted = jnp.append(jnp.where(counts, values, 0), 0)
    return counted[jnp.abs(counted).argmax()]


def refuse(faults: Faults) -> None:
    """Raises `ValueError` for the first fault of one scan, or of many scans that are stacked."""
    for name, values in faults.probabilities.items():
        if len(wrong := np.extract(values, values)):
            raise ValueError(
                f"{name}: the function returned {wrong[0]:g}, but a probability lies between 0 "
                "and 1. Return a share, not a percentage; or limit it with jnp.clip"
            )
    if len(coarse := np.extract(faults.coarse_value, faults.coarse_value)):
        raise ValueError(
            f"z: near {coarse[0]:.7g}, {coarse.dtype} moves in steps of "
            f"{abs(np.spacing(coarse[0])):.2g}, which is too coarse for the model's noise. "
            "Subtract a nearby origin from all positions while they are still float64, "
            "or turn on jax_enable_x64"
        )
