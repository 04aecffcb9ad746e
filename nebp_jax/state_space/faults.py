"""Finds the mistakes in a user's state-space model that show only in its values.

The step cannot raise an error under `jit`. So the faults are found on the device, and `refuse`
raises on the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.beliefs import Gaussian
from nebp_jax.state_space.step import FilterConfig, FilterState
from nebp_jax.state_space.system import PROBABILITIES, System, as_array, for_particles

_ROUNDING = 1e-5
"""Rounding alone may take a probability this far outside [0, 1]."""
_COARSEST = 0.05
"""Neighbouring floats may lie at most this share of the measurement noise apart."""
_DRAWS = 8


def wrong_probabilities(system: System, state: FilterState) -> dict[str, Float[Array, ""]]:
    """Tries the functions for p_d and p_s on the live objects' particles, or on their means.

    Returns each function's largest value outside [0, 1], or 0 if it has none.
    """
    is_gaussian, worst = isinstance(state.belief, Gaussian), {}
    states = state.belief.mean[:, None] if is_gaussian else state.particles
    counts = (state.existence[:, None] > 0) & (is_gaussian or state.weights > 0)
    for name in PROBABILITIES:
        if callable(function := getattr(system, name)):
            values = jax.vmap(jax.vmap(as_array(function)))(states)
            worst[name] = _largest(values, counts & (jnp.abs(values - 0.5) > 0.5 + _ROUNDING))
    return worst


def coarse_value(
    config: FilterConfig, z: Float[Array, "*T J m"], valid: Bool[Array, "*T J"]
) -> Float[Array, ""]:
    """Returns the largest value of a state or a measurement that floats cannot resolve, or 0.

    Of several scans, it tries new objects in the one whose measurements are largest on average.
    A likelihood may be very sharp in a few places, as that of a bearing is beside its sensor. So a
    value counts only if it is coarse for most draws of `birth`, and for half of the measurements.
    """
    system = for_particles(config.system)
    if z.ndim == 3:
        scan = jnp.nanargmax(jnp.abs(z).mean((1, 2), where=valid[..., None]))
        z, valid = z[scan], valid[scan]

    def trial(key: Array, measurement: Float[Array, " m"]) -> tuple[Array, Array]:
        newborn = as_array(system.birth)(key, measurement)

        def log_likelihood(pair: Float[Array, " n+m"]) -> Array:
            return as_array(system.log_likelihood)(*jnp.split(pair, [len(newborn)]))

        pair = jnp.append(newborn, measurement)
        return pair, _is_coarse(log_likelihood, pair)

    keys = jax.random.split(jax.random.key(0), _DRAWS)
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


def refuse(probabilities: dict[str, Any], coarse: Any) -> None:
    """Raises `ValueError` if `wrong_probabilities` or `coarse_value` has found a fault."""
    for name, values in probabilities.items():
        if len(wrong := np.extract(values, values)):
            raise ValueError(
                f"{name}: the function returned {wrong[0]:g}, but a probability lies between 0 "
                "and 1. Return a share, not a percentage; or limit it with jnp.clip"
            )
    if coarse:
        raise ValueError(
            f"z: near {coarse:.7g}, {coarse.dtype} moves in steps of "
            f"{abs(np.spacing(coarse)):.2g}, which is too coarse for the model's noise. "
            "Subtract a nearby origin from all positions while they are still float64, "
            "or turn on jax_enable_x64"
        )
