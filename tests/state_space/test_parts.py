"""The ready motion models and sensors, against differential equations and random draws."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import nebp_jax as nebp


@pytest.mark.parametrize("dimensions", [2, 3])
def test_constant_velocity_has_the_noise_of_van_loans_method(dimensions):
    q, dt, size = np.array([0.1, 0.2, 0.7])[:dimensions], 1.7, 2 * dimensions
    drift, density = np.eye(size, k=dimensions), np.diag(np.pad(q, (dimensions, 0)))
    blocks = expm(dt * np.block([[-drift, density], [0 * drift, drift.T]]))
    F, x = blocks[size:, size:].T, np.arange(size, dtype=float)
    part = nebp.constant_velocity(q, dimensions)
    np.testing.assert_allclose(part["dynamics"](x, dt), F @ x, 1e-6)
    np.testing.assert_allclose(part["process_noise"](x, dt), F @ blocks[:size, size:], 1e-5, 1e-7)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_coordinated_turn_and_its_slope_solve_the_differential_equation(dimensions):
    def exact(x, dt=2.0):
        drift = np.eye(2 * dimensions, k=dimensions)
        drift[dimensions, dimensions + 1], drift[dimensions + 1, dimensions] = -x[-1], x[-1]
        return np.append(expm(dt * drift) @ x[:-1], x[-1])

    part = nebp.coordinated_turn(0.1, 0.01, dimensions)
    dynamics, slope = jax.jit(part["dynamics"]), jax.jit(jax.jacfwd(part["dynamics"]))
    for rate in (0, 1e-6, 0.09, -0.11, 2):
        x = np.append(np.arange(1.0, 2 * dimensions + 1), rate)
        expected = [(exact(x + nudge) - exact(x - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(x))]
        np.testing.assert_allclose(dynamics(x, 2.0), exact(x), 1e-5, 1e-5)
        np.testing.assert_allclose(slope(x, 2.0).T, expected, 1e-4, 1e-4)
    assert part["process_noise"](x, 2.0)[-1, -1] == pytest.approx(0.02)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("is_carried", [False, True])
def test_a_radars_new_object_has_the_moments_of_draws_even_where_bearings_wrap(
    dimensions, is_carried
):
    noise, place = np.array([2, 0.01, 0.02])[:dimensions], np.array([50, -20, 5.0])[:dimensions]
    part = nebp.range_bearing_sensor(noise, [3] * dimensions, 0 if is_carried else place)
    z = np.array([400, 3.14, 0.4])[:dimensions]
    draws = np.random.default_rng(0).normal(z, noise, (50_000, dimensions))
    distance, bearing, up = np.pad(draws, ((0, 0), (0, 3 - dimensions))).T
    unit = np.array([np.cos(up) * np.cos(bearing), np.cos(up) * np.sin(bearing), np.sin(up)])
    points = (distance * unit).T[:, :dimensions] + place
    measurement = np.append(z, place) if is_carried else z
    mean, covariance = jax.jit(part["birth"])(measurement)
    np.testing.assert_allclose(mean, np.append(points.mean(0), [0] * dimensions), 0, 0.2)
    np.testing.assert_allclose(covariance[:dimensions, :dimensions], np.cov(points.T), 0.03, 0.3)
    np.testing.assert_allclose(np.diag(covariance)[dimensions:], 9)
    residuals = jax.vmap(part["residual"], (0, None))(points[:50], measurement)
    np.testing.assert_allclose(residuals, z - draws[:50], 0, 2e-4)
    assert np.isfinite(jax.jacfwd(part["residual"])(place, measurement)).all()


def test_wrong_arguments_are_named():
    for make, message in [
        (lambda: nebp.constant_velocity(-1), "noise_density: must lie between"),
        (lambda: nebp.constant_velocity([1, 1, 1]), r"noise_density: expected shape \[2\]"),
        (lambda: nebp.coordinated_turn(1, 1, dimensions=4), "dimensions: must lie between"),
        (lambda: nebp.position_sensor(1, 5), "prior_std: expected shape"),
        (lambda: nebp.range_bearing_sensor(1, [5, 5]), "noise_std: expected one for range"),
    ]:
        with pytest.raises(ValueError, match=f"^{message}"):
            make()
