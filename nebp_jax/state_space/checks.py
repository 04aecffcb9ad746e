"""Checks that find the mistakes in a user's state-space model, and name the function at fault.

Wrong shapes are found by tracing the model's functions. Other mistakes show only in the values. The
step cannot raise an error under `jit`, so those are found on the device, and `refuse` raises the
error on the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.beliefs import Gaussian
from nebp_jax.bp.linalg import Scalar, Vector
from nebp_jax.bp.trees import expect
from nebp_jax.state_space.step import FilterConfig, FilterState
from nebp_jax.state_space.system import PROBABILITIES, StateSpace, System, as_array, for_particles

_INTENSITIES = ("clutter_intensity", "birth_intensity", "initial_intensity")
"""The fields of a model that may be functions of a measurement."""
_WIDTHS = range(1, 17)
"""The lengths of a measurement that `possible_state_sizes` tries."""
_ROUNDING = 1e-5
"""The relative error that rounding alone may cause, for example in a probability."""
_COARSEST = 0.05
"""The largest allowed gap between neighbouring floats, as a share of the measurement noise."""
_DRAWS = 8
"""The number of new objects that `coarse_value` draws for each measurement."""


# Checks of shapes.


def _checked(name: str, function: Callable[..., Any], shape: tuple, **arguments: Any) -> Any:
    """Traces one of the model's functions on `arguments`, and returns its result's shape and dtype.

    If the function raises, or its result does not have `shape`, the `ValueError` starts with
    `name`.
    """
    inputs = (f"{n} of shape {list(v.shape)}" for n, v in arguments.items() if n in ("x", "z"))
    place = f"{name}, given {' and '.join(inputs)}"
    try:
        result = jax.eval_shape(as_array(function), *arguments.values())
    except Exception as error:
        raise ValueError(f"{place}: it raised {type(error).__name__}: {error}") from error
    expect(place, result, shape)
    return result


def _floats(*shape: int) -> Any:
    """Returns a placeholder for an array of floats with this `shape`, for tracing."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _check_shapes(system: System, width: int, depth: int) -> int:
    """Checks the shapes that a model's functions return for measurements of `width` values.

    A `depth` of 0 checks only `birth`, 1 also the motion, and 2 also the sensor. Returns the length
    of a state.
    """
    z, dt = _floats(width), _floats()
    if isinstance(system, StateSpace):
        key = jax.random.key(0)
        x = _checked("birth", system.birth, (None,), key=key, z=z)
        if depth >= 1:
            _checked("transition", system.transition, x.shape, key=key, x=x, dt=dt)
        if depth >= 2:
            _checked("log_likelihood", system.log_likelihood, (), x=x, z=z)
        return len(x)
    x = _checked("birth, for (mean, covariance)", lambda z: system.birth(z)[0], (None,), z=z)
    _checked("birth, for the covariance", lambda z: system.birth(z)[1], 2 * x.shape, z=z)
    if depth >= 1:
        _checked("dynamics", system.dynamics, x.shape, x=x, dt=dt)
        _checked("process_noise", system.process_noise, 2 * x.shape, x=x, dt=dt)
    if depth >= 2:
        residual = _checked("residual", system.residual, (None,), x=x, z=z)
        _checked("measurement_noise", system.measurement_noise, 2 * residual.shape, z=z)
    return len(x)


def checked_state_size(system: System, width: int) -> int:
    """Checks the shapes that all functions of a model return, and finds the length of its state.

    Args:
        system: The model.
        width: The number of values in a measurement.

    Returns:
        The number of values in a state.

    Raises:
        ValueError: If a function fails or returns a wrong shape. The message names the function.
    """
    size = _check_shapes(system, width, depth=2)
    for name in PROBABILITIES + _INTENSITIES:
        if callable(function := getattr(system, name)):
            argument = {"x": _floats(size)} if name in PROBABILITIES else {"z": _floats(width)}
            _checked(name, function, (), **argument)
    return size


def possible_state_sizes(system: System) -> set[int]:
    """Finds the lengths that a model's state may have, before any measurement is known.

    There may be several: a random walk, for example, works for any length. If no length of
    measurement suits all functions, fewer functions are tried, and the step later names the one at
    fault.

    Args:
        system: The model.

    Returns:
        The length of the state for each length of measurement that works.

    Raises:
        ValueError: If `birth` fails for every length of measurement that is tried.
    """
    for depth in (2, 1, 0):
        sizes, errors = set(), []
        for width in _WIDTHS:
            try:
                sizes.add(_check_shapes(system, width, depth))
            except ValueError as error:
                errors.append(error)
        if sizes:
            return sizes
    # Most widths fail in the same way, merely for being wrong. The rarest error is the real fault.
    kinds = [type(error.__cause__) for error in errors]
    fault = min(errors, key=lambda error: kinds.count(type(error.__cause__)))
    advice = f"No z of up to {_WIDTHS[-1]} values works; if yours has more, give state_size"
    raise ValueError(f"{fault}. {advice}") from fault


# Checks of values.


def wrong_probabilities(system: System, state: FilterState) -> dict[str, Scalar]:
    """Finds values outside `[0, 1]` that the model's functions for p_d and p_s return.

    Args:
        system: The model.
        state: The objects. The functions are tried at the particles or the means of the live ones.

    Returns:
        For each function, by its name, the wrong value of the largest magnitude, or 0 if all are
            right.
    """
    if isinstance(state.belief, Gaussian):
        states, counts = state.belief.mean[:, None], state.existence[:, None] > 0
    else:
        states, counts = state.particles, (state.existence[:, None] > 0) & (state.weights > 0)
    worst = {}
    for name in PROBABILITIES:
        if callable(function := getattr(system, name)):
            values = jax.vmap(jax.vmap(as_array(function)))(states)
            worst[name] = _largest(values, counts & (jnp.abs(values - 0.5) > 0.5 + _ROUNDING))
    return worst


def coarse_value(
    config: FilterConfig, z: Float[Array, "*T J m"], valid: Bool[Array, "*T J"]
) -> Scalar:
    """Finds a value of a state or measurement that is too large for floats to resolve its noise.

    Of several scans, it tries new objects in the one whose measurements are largest on average. A
    likelihood may be very sharp in a few places, as that of a bearing is beside its sensor. So a
    value counts only if it is coarse for most draws of `birth`, and for half of the measurements.

    Args:
        config: The filter, which holds the model.
        z: The measurements of one scan `[J, m]`, or of several, `[T, J, m]`.
        valid: Which rows of `z` are not padding.

    Returns:
        The largest such value, or 0 if there is none.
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


def _is_coarse(log_likelihood: Callable[[Array], Array], point: Vector) -> Bool[Array, " n"]:
    """Tells along which axes the likelihood is too sharp for the spacing of floats at `point`.

    For Gaussian noise sigma, a second difference with the step h is (h / sigma)^2. A value that the
    likelihood only compares, such as a class, gives the same jump for any h, and so does not count.
    Nor does a small whole number, which floats hold exactly.
    """
    middle = log_likelihood(point)
    spacing = jnp.diag(jnp.spacing(point))

    def curvature(floats: int) -> Array:
        ahead, behind = (jax.vmap(log_likelihood)(point + n * spacing) for n in (floats, -floats))
        return jnp.abs(ahead + behind - 2 * middle)

    near, far = curvature(16), curvature(64)
    least = (16 * _COARSEST) ** 2 + _ROUNDING * jnp.abs(middle)
    is_small_integer = (point == point.round()) & (jnp.abs(point) < 2**16)
    return (near > least) & (far > 1.01 * near) & ~is_small_integer


def _largest(values: Float[Array, "..."], counts: Bool[Array, "..."]) -> Scalar:
    """Returns the entry of `values` with the largest magnitude, among those marked in `counts`.

    The result is 0 if none is marked.
    """
    counted = jnp.append(jnp.where(counts, values, 0), 0)
    return counted[jnp.abs(counted).argmax()]


def refuse(probabilities: dict[str, Any], coarse: Any) -> None:
    """Raises `ValueError` if a user's model gave an invalid probability, or floats are too coarse.

    Args:
        probabilities: The result of `wrong_probabilities`, for one scan or stacked over several.
        coarse: The result of `coarse_value`.
    """
    for name, values in probabilities.items():
        for wrong in np.extract(values, values):
            raise ValueError(
                f"{name}: the function returned {wrong:g}, but a probability lies between 0 "
                "and 1. Return a share, not a percentage; or limit it with jnp.clip"
            )
    if coarse:
        raise ValueError(
            f"z: near {coarse:.7g}, {coarse.dtype} moves in steps of "
            f"{abs(np.spacing(coarse)):.2g}, which is too coarse for the model's noise. "
            "Subtract a nearby origin from all positions while they are still float64, "
            "or turn on jax_enable_x64"
        )
