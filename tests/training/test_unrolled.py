"""Training through BP."""

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.bp.trees import take
from nebp_jax.method.step import Estimates
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training import unrolled
from nebp_jax.training.rollouts import Truth
from nebp_jax.training.run_folder import load_checkpoint
from nebp_jax.training.unrolled import STEPS, cut_windows, existence_and_state, window_losses
from tests.helpers import SMALL, untrained


@pytest.fixture(scope="module")
def start(scene):
    return untrained([scene], nebp.training_config(), noise=0.05)


@pytest.fixture(scope="module")
def windows(start, scene):
    return cut_windows(start, prepare(start, scene, {}), 2.0)


def test_of_two_objects_on_one_true_one_only_the_likelier_is_right():
    state, existence = np.outer([0.5, 0.1, 30], [1, 0, 0, 0]), np.array([0.9, 0.4, 0.2])
    estimates = Estimates(state, None, existence, *[None] * 7)
    found = existence_and_state(
        estimates, Truth(*np.array([[1, 0, 0, 0, 0, 0], [0, 0, 30, 0, 0, 0]]).T), 2.0
    )
    np.testing.assert_allclose(found, [-np.log([0.92, 0.62, 0.82]) @ [1, 0.2, 0.2], 0.225], 1e-4)


def test_windows_hold_each_detection_once_and_beside_its_truth(start, scene, windows):
    found, selection = windows.scan.measurements, prepare(start, scene, {}).selection
    places = set(map(tuple, found.value[found.valid]))
    given = set(map(tuple, selection.measurements.value[selection.scan < STEPS]))
    assert places <= given and found.valid.sum() == len(places) > 0.8 * len(given)
    truth = Truth(*np.moveaxis(windows.truth, -1, 0))
    window, step, _ = rows = ((truth.identity > 0) & (truth.slot >= 0)).nonzero()
    matched = found.value[window, step, truth.slot[rows].astype(int)]
    errors = np.hypot(matched[:, 0] - truth.x[rows], matched[:, 1] - truth.y[rows])
    assert len(matched) > 20 and (errors < 2).all()


@pytest.mark.medium
def test_the_gradient_through_bp_is_that_of_finite_differences(start, windows):
    window = take(windows, (windows.truth[..., 0] > 0).sum((1, 2)).argmax())
    learned = unrolled.unmoved(start, 0)

    def existence(by):
        moves = learned.moves | {"clutter_density": learned.moves["clutter_density"] + by}
        # With the GNN silent, since its inputs pass no gradient on.
        silent = learned._replace(gnn=jax.tree.map(np.zeros_like, learned.gnn), moves=moves)
        return window_losses(unrolled.applied(start, silent), 2.0, window)[0]

    both = jax.jit(jax.value_and_grad(existence))
    (below, _), (_, slope), (above, _) = map(both, (-0.01, 0.0, 0.01))
    assert abs(slope) > 1e-3 and slope == pytest.approx(float(above - below) / 0.02, rel=0.1)


@pytest.mark.slow
def test_training_through_bp_moves_the_statistics_and_sets_noise(scene, tmp_path):
    scenes = [nebp.simulate(seed, SMALL) for seed in range(2, 5)]
    config = nebp.training_config(epochs=1, unrolled_epochs=2, tune=False)
    nebp.train(scenes, config, output_dir=tmp_path)
    model, fitted = nebp.load_model(tmp_path), load_checkpoint(tmp_path / "checkpoint.npz").model
    assert model.weights["noise"]["Dense_1"]["kernel"].any()
    factors = model.parameters.clutter_density / fitted.parameters.clutter_density
    assert (factors != 1).any() and factors == pytest.approx(1, abs=0.1)
    assert nebp.evaluate([scene], nebp.track(model, [scene])).overall["amota"] > 0.6
