"""A user's own model of objects, sensor and clutter, and the checks of its shapes."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.shapes import expect

X = Float[Array, " n"]
Z = Float[Array, " m"]
Scalar = Float[Array, ""]

_WIDTHS = range(1, 17)
"""The lengths of a measurement that `largest_state_size` tries."""
_LIMITS = {
    "detection_probability": 1,
    "survival_probability": 1,
    "clutter_intensity": np.inf,
    "birth_intensity": np.inf,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class StateSpace:
    """The paper's "System Model", as functions of one state x [n] and one measurement z [m].

    The functions must be written with `jax.numpy`. The filter maps them over particles, objects and
    measurements. The likelihood and both intensities are densities over the same values of z.
    """

    transition: Callable[[PRNGKeyArray, X, Scalar], X]
    """(key, x, dt) -> one draw of the state dt later. With dt = 0 the state stays as it is."""
    log_likelihood: Callable[[X, Z], Scalar]
    """(x, z) -> log f(z | x), with its normalising constant."""
    birth: Callable[[PRNGKeyArray, Z], X]
    """(key, z) -> one draw of the state of a new object, given that it was measured as z."""
    detection_probability: float | Callable[[X], Scalar] = 0.9
    """p_d: a number, or a function of x."""
    survival_probability: float | Callable[[X], Scalar] = 0.999
    """p_s for one call of the step, whatever its dt: a number, or a function of x."""
    clutter_intensity: float | Callable[[Z], Scalar]
    """mu_FA f_FA(z), the density of false alarms in one scan: a number, or a function of z."""
    birth_intensity: float | Callable[[Z], Scalar]
    """p_d mu_u f_u(z), the density of new objects' measurements in one scan: the same."""

    def __post_init__(self) -> None:
        for name in ("transition", "log_likelihood", "birth"):
            if not callable(getattr(self, name)):
                raise ValueError(f"{name}: expected a function, got {getattr(self, name)!r}")
        for name, most in _LIMITS.items():
            if not callable(value := getattr(self, name)):
                expect_number(name, value, 0, most)


def expect_number(name: str, value: Any, least: float, most: float) -> None:
    """Checks that `value` is one number; and unless it is traced, that it lies in the range."""
    expect(name, value, ())
    if not isinstance(value, jax.core.Tracer) and not least <= value <= most:
        raise ValueError(f"{name}: must lie between {least} and {most}, not {value}")


def as_array(function: Callable[..., Any]) -> Callable[..., Array]:
    """One of the model's functions, with its result as an array of floats even if it is a list."""
    return lambda *arguments: jnp.asarray(function(*arguments), float)


def _result(system: StateSpace, name: str, shape: tuple[Any, ...], **arguments: Any) -> Any:
    """The shape and type of what the function `name` returns, which must fit `shape`."""
    function = as_array(getattr(system, name))
    given = (f"{n} of shape {list(v.shape)}" for n, v in arguments.items() if n in ("x", "z"))
    place = f"{name}, given {' and '.join(given)}"
    try:
        result = jax.eval_shape(function, *arguments.values())
    except Exception as error:
        raise ValueError(f"{place}: it raised {type(error).__name__}: {error}") from error
    expect(place, result, shape)
    return result


def _checks(system: StateSpace, width: int) -> Iterator[int]:
    """Traces each function for measurements of this `width`. Yields n after each one that fits."""
    key, dt = jax.random.key(0), jax.ShapeDtypeStruct((), float)
    z = jax.ShapeDtypeStruct((width,), float)
    (size,) = _result(system, "birth", (None,), key=key, z=z).shape
    x = jax.ShapeDtypeStruct((size,), float)
    yield size
    _result(system, "transition", (size,), key=key, x=x, dt=dt)
    yield size
    _result(system, "log_likelihood", (), x=x, z=z)
    yield size
    for name in _LIMITS:
        if callable(getattr(system, name)):
            _result(system, name, (), **{"x": x} if name.endswith("probability") else {"z": z})


def checked_state_size(system: StateSpace, width: int) -> int:
    """n, for measurements of this `width`. The error for a wrong shape names its function."""
    return max(_checks(system, width))


def largest_state_size(system: StateSpace) -> int:
    """n, before any measurement is known: the largest among the widths that fit best.

    Most models have only one n. Some, such as a random walk, work for any.
    """
    fits, errors = [], []
    for width in _WIDTHS:
        try:
            for passed, size in enumerate(_checks(system, width)):
                fits.append((passed, size))
        except ValueError as error:
            errors.append(error)
    if not fits:
        advice = f"No z of up to {_WIDTHS[-1]} values works; if yours has more, give state_size"
        raise ValueError(f"{errors[1]}. {advice}") from errors[1]
    return max(fits)[1]
