"""A user's own model of objects, sensor and clutter: its checks, and bounds on its likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.trees import expect

X = Float[Array, " n"]
Z = Float[Array, " m"]
Scalar = Float[Array, ""]

_WIDTHS = range(1, 17)
"""The lengths of a measurement that `possible_state_sizes` tries."""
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
                expect(name, value, ())
                expect_within(name, value, 0, most)


def expect_within(name: str, values: Any, least: float, most: float) -> None:
    """Checks that all `values` lie in the range, unless they are traced."""
    for leaf in jax.tree.leaves(values):
        if not isinstance(leaf, jax.core.Tracer):
            numbers = np.ravel(leaf)
            if len(wrong := numbers[~((least <= numbers) & (numbers <= most))]):
                raise ValueError(f"{name}: must lie between {least} and {most}, not {wrong[0]:g}")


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


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _state_size(system: StateSpace, width: int, *others: str) -> int:
    """n, as `birth` gives it for measurements of this `width`. The named `others` must fit too."""
    key, dt = jax.random.key(0), _floats()
    z = _floats(width)
    (size,) = _result(system, "birth", (None,), key=key, z=z).shape
    x = _floats(size)
    for name in others:
        if name == "transition":
            _result(system, name, (size,), key=key, x=x, dt=dt)
        elif name == "log_likelihood":
            _result(system, name, (), x=x, z=z)
        elif callable(getattr(system, name)):
            _result(system, name, (), **{"x": x} if name.endswith("probability") else {"z": z})
    return size


def checked_state_size(system: StateSpace, width: int) -> int:
    """n, for measurements of this `width`. The error for a wrong shape names its function."""
    return _state_size(system, width, "transition", "log_likelihood", *_LIMITS)


def possible_state_sizes(system: StateSpace) -> set[int]:
    """What n may be, before any measurement is known. A random walk, say, works for any n.

    If no width suits all functions, fewer are asked, and the step will name the one at fault.
    """
    for others in (("transition", "log_likelihood"), ("transition",), ()):
        sizes, errors = set(), []
        for width in _WIDTHS:
            try:
                sizes.add(_state_size(system, width, *others))
            except ValueError as error:
                errors.append(error)
        if sizes:
            return sizes
    # Most widths fail in the same way, for being wrong. The odd one out shows the real fault.
    kinds = [type(error.__cause__) for error in errors]
    fault = min(errors, key=lambda error: kinds.count(type(error.__cause__)))
    advice = f"No z of up to {_WIDTHS[-1]} values works; if yours has more, give state_size"
    raise ValueError(f"{fault}. {advice}") from fault


# A cheap upper estimate of a likelihood, by which `particle_filter` skips hopeless pairs.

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
