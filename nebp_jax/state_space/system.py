"""A user's own model of objects, sensor and clutter, and the checks of its functions' shapes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nebp_jax.bp.linalg import cholesky, log_normal, matmul
from nebp_jax.bp.trees import expect

X = Float[Array, " n"]
Z = Float[Array, " m"]
Scalar = Float[Array, ""]
Intensity = float | Callable[[Z], Scalar]

_OF_MOTION = ("transition", "dynamics", "process_noise")
_OF_SENSOR = ("log_likelihood", "residual", "measurement_noise", "birth")
PROBABILITIES = ("detection_probability", "survival_probability")
_INTENSITIES = ("clutter_intensity", "birth_intensity", "initial_intensity")
_WIDTHS = range(1, 17)
"""The lengths of a measurement that `possible_state_sizes` tries."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Population:
    """What both kinds of model share: how objects are detected and end, and what else is measured.

    False alarms and the first measurements of new objects are Poisson processes. The evidence
    needs the integrals of their intensities over the measurement space. For an intensity that is a
    number, that is the number times `volume`. For a function, give the matching `_rate`.
    """

    detection_probability: float | Callable[[X], Scalar] = 0.9
    """p_d: a number, or a function of x."""
    survival_probability: float | Callable[[X], Scalar] = 0.999
    """p_s for one call of the step, whatever its dt: a number, or a function of x."""
    clutter_intensity: Intensity
    """mu_FA f_FA(z), the density of false alarms in one scan: a number, or a function of z."""
    birth_intensity: Intensity
    """p_d mu_u f_u(z), the density of new objects' measurements in one scan: the same."""
    initial_intensity: Intensity | None = None
    """The birth intensity of the first scan, for the objects that are there already."""
    volume: float | None = None
    """The volume of the measurement space, over which the constant intensities hold."""
    clutter_rate: float | None = None
    """The integral of a `clutter_intensity` that is a function: the false alarms in one scan."""
    birth_rate: float | None = None
    """The integral of a `birth_intensity` that is a function."""
    initial_rate: float | None = None
    """The integral of an `initial_intensity` that is a function."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _OF_MOTION + _OF_SENSOR and not callable(value):
                raise ValueError(f"{name}: expected a function, got {value!r}")
            if name in _Population.__annotations__ and not callable(value):
                expect(name, value, ())
                expect_within(name, value, 0, 1 if name in PROBABILITIES else np.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class StateSpace(_Population):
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

    def _check_shapes(self, z: Z, depth: int) -> int:
        """Returns n. It checks birth, from a `depth` of 1 the motion, and from 2 the sensor."""
        key = jax.random.key(0)
        x = _checked("birth", self.birth, (None,), key=key, z=z)
        if depth >= 1:
            _checked("transition", self.transition, x.shape, key=key, x=x, dt=_floats())
        if depth >= 2:
            _checked("log_likelihood", self.log_likelihood, (), x=x, z=z)
        return len(x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianStateSpace(_Population):
    """A model whose motion and sensor may be nonlinear, but whose noise is normal and added.

        x' = dynamics(x, dt) + noise of covariance Q
        z  = h(x) + noise of covariance R

    The functions must be written with `jax.numpy`, for one state x [n] and one measurement z [m].
    The intensities are densities over the d values of the `residual`. A measurement may carry
    further values that are not measured, such as its sensor's place.
    """

    dynamics: Callable[[X, Scalar], X]
    """(x, dt) -> the state dt later, without noise. With dt = 0 the state stays as it is."""
    process_noise: Callable[[X, Scalar], Float[Array, "n n"]]
    """(x, dt) -> Q, the covariance of the noise that the state gains in that time."""
    residual: Callable[[X, Z], Float[Array, " d"]]
    """(x, z) -> z - h(x), with any angles wrapped."""
    measurement_noise: Callable[[Z], Float[Array, "d d"]]
    """z -> R, the covariance of the residual."""
    birth: Callable[[Z], tuple[X, Float[Array, "n n"]]]
    """z -> the mean and the covariance of a new object's state, given that it was measured as z."""

    def _check_shapes(self, z: Z, depth: int) -> int:
        """Returns n. It checks birth, from a `depth` of 1 the motion, and from 2 the sensor."""
        x = _checked("birth, for (mean, covariance)", lambda z: self.birth(z)[0], (None,), z=z)
        _checked("birth, for the covariance", lambda z: self.birth(z)[1], 2 * x.shape, z=z)
        if depth >= 1:
            _checked("dynamics", self.dynamics, x.shape, x=x, dt=_floats())
            _checked("process_noise", self.process_noise, 2 * x.shape, x=x, dt=_floats())
        if depth >= 2:
            residual = _checked("residual", self.residual, (None,), x=x, z=z)
            _checked("measurement_noise", self.measurement_noise, 2 * residual.shape, z=z)
        return len(x)


System = StateSpace | GaussianStateSpace


def for_particles(system: System) -> StateSpace:
    """Returns the same model as draws and a likelihood, which is how particles use it."""
    if isinstance(system, StateSpace):
        return system

    def draw(key: PRNGKeyArray, mean: X, covariance: Float[Array, "n n"]) -> X:
        root = cholesky(jnp.asarray(covariance, float))
        return jnp.asarray(mean, float) + matmul(root, jax.random.normal(key, (len(root),)))

    def transition(key: PRNGKeyArray, x: X, dt: Scalar) -> X:
        return draw(key, system.dynamics(x, dt), system.process_noise(x, dt))

    def log_likelihood(x: X, z: Z) -> Scalar:
        residual = as_array(system.residual)(x, z)
        return log_normal(residual[:, None], as_array(system.measurement_noise)(z))[0]

    return StateSpace(
        transition=transition,
        log_likelihood=log_likelihood,
        birth=lambda key, z: draw(key, *system.birth(z)),
        **{name: getattr(system, name) for name in _Population.__annotations__},
    )


def expected_newcomers(system: System, is_first: Array) -> Scalar | None:
    """Returns the mean number of a scan's measurements that no legacy object gives.

    Those are its false alarms and its new objects. If the model does not say, this returns None.
    """

    def integral(intensity: Any, rate: Any) -> Any:
        is_constant = not callable(intensity) and system.volume is not None
        return intensity * system.volume if rate is None and is_constant else rate

    clutter = integral(system.clutter_intensity, system.clutter_rate)
    births = initial = integral(system.birth_intensity, system.birth_rate)
    if system.initial_intensity is not None:
        initial = integral(system.initial_intensity, system.initial_rate)
    if clutter is None or births is None or initial is None:
        return None
    return clutter + jnp.where(is_first, initial, births)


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


def _checked(name: str, function: Callable[..., Any], shape: tuple, **arguments: Any) -> Any:
    """Returns the shape and type of what one of the model's functions gives, which must fit."""
    given = (f"{n} of shape {list(v.shape)}" for n, v in arguments.items() if n in ("x", "z"))
    place = f"{name}, given {' and '.join(given)}"
    try:
        result = jax.eval_shape(as_array(function), *arguments.values())
    except Exception as error:
        raise ValueError(f"{place}: it raised {type(error).__name__}: {error}") from error
    expect(place, result, shape)
    return result


def _floats(*shape: int) -> Any:
    """Stands for an array of this shape, without values."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def checked_state_size(system: System, width: int) -> int:
    """Returns n for measurements of this `width`. An error names the function that is at fault."""
    size = system._check_shapes(_floats(width), depth=2)
    for name in PROBABILITIES + _INTENSITIES:
        if callable(function := getattr(system, name)):
            argument = {"x": _floats(size)} if name in PROBABILITIES else {"z": _floats(width)}
            _checked(name, function, (), **argument)
    return size


def possible_state_sizes(system: System) -> set[int]:
    """What n may be, before any measurement is known. A random walk, say, works for any n.

    If no width suits all functions, fewer are asked, and the step will name the one at fault.
    """
    for depth in (2, 1, 0):
        sizes, errors = set(), []
        for width in _WIDTHS:
            try:
                sizes.add(system._check_shapes(_floats(width), depth))
            except ValueError as error:
                errors.append(error)
        if sizes:
            return sizes
    # Most widths fail in the same way, for being wrong. The odd one out shows the real fault.
    kinds = [type(error.__cause__) for error in errors]
    fault = min(errors, key=lambda error: kinds.count(type(error.__cause__)))
    advice = f"No z of up to {_WIDTHS[-1]} values works; if yours has more, give state_size"
    raise ValueError(f"{fault}. {advice}") from fault
