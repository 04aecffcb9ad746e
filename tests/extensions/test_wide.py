"""The wide measurement model, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import nebp_jax as nebp
from nebp_jax.bp.beliefs import Gaussian, Observation, likelihood_of
from nebp_jax.bp.linalg import log_residual
from nebp_jax.bp.particles import Particles
from nebp_jax.system.models import transition_matrix
from tests.helpers import assert_same_boxes


def covariances(rng, size, count, decades=0):
    roots = rng.normal(size=(count, size, size)) * 10 ** rng.uniform(0, decades, (count, 1, 1))
    return roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(size)


def mixture_of_kalman_filters(mean, P, H, z, R, shares):
    means, spreads = [mean], [P]
    for z_j, R_j in zip(z, R, strict=True):
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R_j)
        means.append(mean + K @ (z_j - H @ mean))
        spreads.append(P - K @ H @ P)
    weights = np.append(1 - shares.sum(), shares)
    spread = np.cov(np.transpose(means), aweights=weights, ddof=0)
    return weights @ means, spread + np.einsum("j,jab->ab", weights, spreads)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("tails", [0.0, 0.125, 0.5])
def test_residuals_have_scipys_densities(size, tails):
    rng = np.random.default_rng(size)
    (spread, *noises), points = covariances(rng, size, 6), 3 * rng.normal(size=(5, size))
    kind = (lambda S: stats.multivariate_t(shape=S, df=1 / tails)) if tails else None
    kind = kind or (lambda S: stats.multivariate_normal(cov=S))
    expected = [kind(spread + R).logpdf(z) for z, R in zip(points, noises, strict=True)]
    actual = jax.jit(log_residual)(points.T, spread, np.stack(noises, 2), tails)
    np.testing.assert_allclose(actual, expected, 1e-4)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("form", ["gaussian", "particle"])
def test_an_update_mixes_one_kalman_filter_for_each_covariance(size, form):
    @jax.jit
    def update(belief, observation, shares):
        belief = Particles.of(belief, 40_000) if form == "particle" else belief
        after = belief.update(jax.random.key(0), likelihood_of(belief, [observation]), shares)
        return after.mean, after.covariance

    for seed in range(5):
        rng, H = np.random.default_rng(seed), np.eye(size, 4)
        (P,), R = covariances(rng, 4, 1), covariances(rng, size, 3, decades=2)
        mean, shares = rng.normal(size=4), rng.dirichlet(np.ones(4))[1:]
        z = np.array([rng.multivariate_normal(H @ mean, H @ P @ H.T + noise) for noise in R])
        observation = Observation(z.T, H, np.stack(R, 2), np.zeros(3), 0.0)
        actual = update(Gaussian(mean, P), observation, shares)
        for moment, expected in zip(
            actual, mixture_of_kalman_filters(mean, P, H, z, R, shares), strict=True
        ):
            np.testing.assert_allclose(
                moment, expected, 0, (0.03 if form == "particle" else 1e-4) * P.max()
            )


def test_fading_velocity_solves_its_differential_equation():
    from scipy.linalg import expm

    for fading in (0.0, 0.3, 5.0):
        expected = expm(0.7 * np.kron([[0, 1], [0, -fading]], np.eye(2)))
        np.testing.assert_allclose(transition_matrix(fading, 0.7), expected, 0, 1e-6)


@pytest.mark.slow
def test_the_models_own_noise_as_a_covariance_changes_nothing_and_a_wide_one_is_ignored():
    rng, time = np.random.default_rng(0), np.repeat(np.arange(12) / 2, 2)
    xy = np.column_stack([2 * time, np.tile([0, 30], 12)]) + rng.normal(0, 0.5, (24, 2))
    model, usual = nebp.plain_model(), np.tile(0.25 * np.eye(2), (24, 1, 1))
    usual[::3] = np.nan
    plain, with_covariances = (
        nebp.track(model, [nebp.Scene.of(time, xy, covariance=c)])[0] for c in (None, usual)
    )
    assert_same_boxes(plain, with_covariances)

    xy[-1, 1], usual[-1] = 36, np.diag([0.25, 100])
    scene, tracker = nebp.Scene.of(time, xy, covariance=usual), nebp.Tracker(model, report="all")
    (tracks,) = nebp.track(model, [scene])
    assert tracks.detection[-1] == 23 and abs(tracks.center[-1, 1] - 30) < 1
    live = [tracker.update(xy[time == t], t, covariance=usual[time == t]) for t in np.unique(time)]
    assert_same_boxes(tracks, nebp.Boxes.concatenate([update.boxes for update in live]))
    frames, origins = nebp.pad_scene(model, 0, scene)
    _, report = nebp.scan(model, 0, jax.random.key(0), nebp.init(model, 4), frames)
    actual = (report.state[..., 1] + origins[:, 1:2])[report.declared]
    np.testing.assert_allclose(np.sort(actual), np.sort(tracks.center[:, 1]), 0, 1e-3)


@pytest.mark.parametrize(
    "bad", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 0], [0, 0]], [[1, 0], [0, np.nan]]]
)
def test_what_is_no_covariance_gets_one_message(bad):
    with pytest.raises(nebp.InputError, match="box 1: its covariance is not .*positive definite"):
        nebp.Scene.of([0, 0], [[0, 0], [1, 1]], covariance=[np.eye(2), bad])


def test_a_covariance_turns_with_the_sensor():
    row = {"time": 0, "x": 9, "y": 0, "var_x": 4, "var_y": 1, "ego_x": 0, "ego_y": 0}
    (scene,) = nebp.from_table(row | {"ego_yaw": np.pi / 4}, coordinates="sensor")
    np.testing.assert_allclose(scene.detections.covariance[0], [[2.5, 1.5], [1.5, 2.5]])
