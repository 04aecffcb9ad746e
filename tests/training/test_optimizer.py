import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.nn.gnn import Gnn
from nebp_jax.runtime.tables import pad
from nebp_jax.tracking.batch import prepare
from nebp_jax.training import optimizer
from nebp_jax.training.losses import losses
from nebp_jax.training.rollouts import collect
from tests.helpers import paper_config, untrained


@pytest.fixture(scope="module", params=["default", "paper"])
def rollout(request, scene):
    small = paper_config("--belief=gaussian", "--hidden_size=8")
    model = untrained(
        [scene], nebp.training_config() if request.param == "default" else small, noise=0.05
    )
    return model, collect(model, [prepare(model, scene, {})], {}, 0, 2.0)[32, 24]


def test_two_devices_give_the_update_of_one_on_the_joint_batch(rollout):
    model, examples = rollout
    results = []
    for devices in (1, 2):
        config = optimizer.OptimizerConfig(batch_size=8 // devices)
        update = optimizer.make_update(model, config, jax.devices()[:devices])
        state = optimizer.replicate(optimizer.initial_state(model), devices)
        batch = pad(examples, np.arange(8, 16).reshape(devices, -1))
        results.append(jax.device_get(update(state, batch, np.full(devices, 1e-3, np.float32))))
    (one, loss), (two, other_loss) = results
    np.testing.assert_array_equal(two.weights[0], two.weights[1])
    np.testing.assert_allclose(two.adam.mu[0], one.adam.mu[0], 1e-3, 1e-7)
    np.testing.assert_allclose(two.weights[0], one.weights[0], 0, 2e-5)
    np.testing.assert_allclose(other_loss[0], loss[0], 1e-5)
    assert np.abs(one.weights[0] - optimizer.initial_state(model).weights).max() > 5e-4


def test_gradients_are_finite_without_objects_or_measurements(rollout):
    model, examples = rollout
    assert not examples.graph.objects.valid[0].any()
    gradient = jax.jit(jax.grad(lambda w, e: losses(model.gnn, 0.1, w, e).sum()))
    last = pad(examples, np.array(len(examples.same_object) - 1))
    unmeasured = last.graph._replace(
        measurements=last.graph.measurements._replace(valid=np.zeros(24, bool)),
        reach=0 * last.graph.reach,
    )
    for example in (
        pad(examples, np.array(0)),
        last._replace(graph=unmeasured),
        pad(examples, np.array(-1)),
    ):
        assert all(
            np.isfinite(g).all() for g in jax.tree.leaves(gradient(model.weights["gnn"], example))
        )


def test_losses_are_the_weighted_cross_entropies(rollout):
    model, examples = rollout
    example = pad(examples, examples.same_object.sum((1, 2)).argmax())
    network, weights, graph = model.config.network, model.weights["gnn"], example.graph
    omega, mu = (
        1 / (1 + np.exp(-np.float64(x))) for x in Gnn(network).apply({"params": weights}, graph)
    )
    valid, pairs, same = graph.measurements.valid, graph.reach > 0, example.same_object
    rejection = -np.where(example.true_detection, np.log(omega), 0.1 * np.log(1 - omega))[
        valid
    ].mean()
    association = -(same * np.log(mu) + (1 - same) * np.log(1 - mu))[pairs].sum()
    association /= valid.sum() if network.matching == "odds" else pairs.sum()
    assert same[pairs].sum() >= 1
    np.testing.assert_allclose(
        losses(Gnn(network), 0.1, weights, example), [rejection, association], 1e-4
    )
