"""A user's own model of how objects move, how a sensor measures them, and what clutter it sees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nebp_jax.bp.linalg import Matrix, Scalar, cholesky, log_normal, matmul
from nebp_jax.bp.trees import expect, expect_within

X = Float[Array, " n"]
"""The state of one object, which has n values."""
Z = Float[Array, " m"]
"""One measurement, which has m values."""
Intensity = float | Callable[[Z], Scalar]
"""A density over the measurement space, given as a constant or as a function of a measurement."""

PROBABILITIES = ("detection_probability", "survival_probability")
"""The fields of a model that are probabilities, and may be functions of a state."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Population:
    """The fields that `StateSpace` and `GaussianStateSpace` share: p_d, p_s, clutter and births.

    False alarms and the first measurements of new objects are Poisson processes. `StateSpace`
    describes each field.
    """

    detection_probability: float | Callable[[X], Scalar] = 0.9
    survival_probability: float | Callable[[X], Scalar] = 0.999
    clutter_intensity: Intensity
    birth_intensity: Intensity
    initial_intensity: Intensity | None = None
    volume: float | None = None
    clutter_rate: float | None = None
    birth_rate: float | None = None
    initial_rate: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if callable(value):
                continue
            if name in _Population.__annotations__:
                expect(name, value, ())
                expect_within(name, value, 0, 1 if name in PROBABILITIES else jnp.inf)
            elif name in StateSpace.__annotations__ | GaussianStateSpace.__annotations__:
                raise ValueError(f"{name}: expected a function, got {value!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class StateSpace(_Population):
    """A model with any densities (the paper's "System Model"), for `particle_filter`.

    Write each function with `jax.numpy`, for one state `x` of n values and one measurement `z` of m
    values. The filter maps them over particles, objects and measurements. The likelihood and the
    intensities must be densities over the same measured values. All arguments are keywords.

    Args:
        transition: A function `(key, x, dt)` that draws the state `dt` later. Where `dt` is 0, the
            filter leaves the state as it is.
        log_likelihood: A function `(x, z)` that gives log f(z | x), with its normalising constant.
            It may give minus infinity.
        birth: A function `(key, z)` that draws the state of a new object, given that its first
            measurement is `z`. The draws are not weighed by `z` again.
        detection_probability: p_d, as a number or as a function of `x`.
        survival_probability: p_s, as a number or as a function of `x`. It applies in each call of
            `step`, whatever `dt` is.
        clutter_intensity: mu_FA f_FA(z), the density of false alarms in one scan, as a number or as
            a function of `z`.
        birth_intensity: p_d mu_u f_u(z), the density of the measurements of new objects in one
            scan, as a number or as a function of `z`.
        initial_intensity: The birth intensity of the first scan after `init`, for the objects that
            are there already. With None, it is `birth_intensity`.
        volume: The size of the measurement space, in the product of the units of `z`. For
            positions, that is the area in view. `log_evidence` needs it for each intensity that is
            a number.
        clutter_rate: The integral of `clutter_intensity`, which is the mean number of false alarms
            in a scan. `log_evidence` needs it if that intensity is a function. A rate that you give
            always counts, even beside a `volume`.
        birth_rate: The integral of `birth_intensity`, which is the mean number of newly detected
            objects in a scan. `log_evidence` needs it if that intensity is a function.
        initial_rate: The integral of `initial_intensity`. `log_evidence` needs it if that intensity
            is a function.

    Raises:
        ValueError: If one of the model's functions is not callable, a probability is outside
            `[0, 1]`, or an intensity, rate or volume is negative.
    """

    transition: Callable[[PRNGKeyArray, X, Scalar], X]
    log_likelihood: Callable[[X, Z], Scalar]
    birth: Callable[[PRNGKeyArray, Z], X]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianStateSpace(_Population):
    """A model with additive Gaussian noise, for `gaussian_filter` or `particle_filter`.

    The motion and the sensor may be nonlinear, and JAX works out their Jacobians:

        x' = dynamics(x, dt) + noise of covariance Q
        z  = h(x) + noise of covariance R

    Write each function with `jax.numpy`, for one state `x` of n values and one measurement `z` of m
    values. The intensities are densities over the d values of the `residual`. A measurement may
    carry further values that are not measured, such as its sensor's place. `constant_velocity`,
    `position_sensor` and similar functions supply ready parts. All arguments are keywords.

    Args:
        dynamics: A function `(x, dt)` that gives the state `dt` later, without noise. Where `dt` is
            0, the filter leaves the state as it is.
        process_noise: A function `(x, dt)` that gives Q, the covariance that the state gains in
            that time, `[n, n]`. It may be singular.
        residual: A function `(x, z)` that gives z - h(x), with any angles wrapped, `[d]`. It may be
            shorter than `z`.
        measurement_noise: A function `(z)` that gives R, the covariance of the residual, `[d, d]`.
        birth: A function `(z)` that gives the mean `[n]` and the covariance `[n, n]` of the state
            of a new object, given that its first measurement is `z`.
        detection_probability: p_d, as a number or as a function of `x`.
        survival_probability: p_s, as a number or as a function of `x`. It applies in each call of
            `step`, whatever `dt` is.
        clutter_intensity: mu_FA f_FA(z), the density of false alarms in one scan, as a number or as
            a function of `z`.
        birth_intensity: p_d mu_u f_u(z), the density of the measurements of new objects in one
            scan, as a number or as a function of `z`.
        initial_intensity: The birth intensity of the first scan after `init`, for the objects that
            are there already. With None, it is `birth_intensity`.
        volume: The size of the measurement space, in the product of the units of `z`. For
            positions, that is the area in view. `log_evidence` needs it for each intensity that is
            a number.
        clutter_rate: The integral of `clutter_intensity`, which is the mean number of false alarms
            in a scan. `log_evidence` needs it if that intensity is a function. A rate that you give
            always counts, even beside a `volume`.
        birth_rate: The integral of `birth_intensity`, which is the mean number of newly detected
            objects in a scan. `log_evidence` needs it if that intensity is a function.
        initial_rate: The integral of `initial_intensity`. `log_evidence` needs it if that intensity
            is a function.

    Raises:
        ValueError: If one of the model's functions is not callable, a probability is outside
            `[0, 1]`, or an intensity, rate or volume is negative.
    """

    dynamics: Callable[[X, Scalar], X]
    process_noise: Callable[[X, Scalar], Matrix]
    residual: Callable[[X, Z], Float[Array, " d"]]
    measurement_noise: Callable[[Z], Float[Array, "d d"]]
    birth: Callable[[Z], tuple[X, Matrix]]


System = StateSpace | GaussianStateSpace
"""Either kind of model."""


def for_particles(system: System) -> StateSpace:
    """Converts `system` to a `StateSpace`, the form of model that the particle filter needs.

    A `GaussianStateSpace` gets functions that sample its noise and evaluate its likelihood.
    """
    if isinstance(system, StateSpace):
        return system

    def draw(key: PRNGKeyArray, mean: X, covariance: Matrix) -> X:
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
    """Computes the mean number of false alarms plus newly detected objects in a scan.

    Args:
        system: The model.
        is_first: Whether the scan is the first, for which `initial_intensity` holds.

    Returns:
        That number, or None if the model lacks the `volume` or a rate that it needs.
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


def as_array(function: Callable[..., Any]) -> Callable[..., Array]:
    """Wraps a user's `function` so that it returns an array of floats, even in place of a list."""
    return lambda *arguments: jnp.asarray(function(*arguments), float)
