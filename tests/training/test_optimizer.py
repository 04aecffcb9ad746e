import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import nebp_jax as nebp
from nebp_jax.bp.trees import pad
from nebp_jax.training import optimizer
from nebp_jax.training.rollouts import Roller
from tests.helpers import paper_config, untrained


@pytest.fixture(scope="module", params=[pytest.param("default", marks=pytest.mark.medium), "paper"])
def rollout(request, scene):
    small = paper_config("--belief=gaussian", "--hidden_size=8")
    model = untrained(
        [scene], nebp.training_config() if request.param == "default" else small, noise=0.05
    )
    return model, Roller({}, 2.0).examples(model, [scene], 0)[32, 24]


def losses(model, weights, example):
    return nebp.losses(model.gnn.apply({"params": weights}, example.graph), example)


def descended(model, examples, devices, steps):
    """After so many of three steps, each on eight examples in all."""
    config = optimizer.OptimizerConfig(
        batch_size=8 // devices, learning_rate=1e-3, false_alarm_weight=0.1
    )
    update = optimizer.make_update(model, config, jax.devices()[:devices])
    start = optimizer.Descent(optimizer.initial_state(model), np.zeros(2, np.float32))
    batches = pad(examples, np.arange(8, 32).reshape(3, devices, -1).swapaxes(0, 1))
    start, *rest = optimizer.replicate((start, np.int32(steps), np.float32([0, 0.5, 0.6])), devices)
    return jax.device_get(update(start, batches, *rest))


@pytest.mark.slow
def test_one_call_takes_the_steps_of_a_plain_optax_loop(rollout):
    model, examples = rollout
    weights = model.weights["gnn"]
    adamw = optax.adamw(optax.cosine_decay_schedule(1e-3, 2), weight_decay=0.3)
    state = adamw.init(weights)
    mean = jax.jit(
        jax.grad(lambda w, batch: sum(jax.vmap(lambda e: losses(model, w, e))(batch)).mean())
    )
    for rows in np.arange(8, 24).reshape(2, 8):
        changes, state = adamw.update(mean(weights, pad(examples, rows)), state, weights)
        weights = optax.apply_updates(weights, changes)
    found = descended(model, examples, devices=1, steps=2).state
    np.testing.assert_allclose(found.weights[0], ravel_pytree(weights)[0], 0, 2e-5)
    assert found.adam.count[0] == 2


def test_two_devices_give_the_update_of_one_on_the_joint_batch(rollout):
    model, examples = rollout
    (one, loss), (two, other_loss) = (descended(model, examples, n, steps=1) for n in (1, 2))
    np.testing.assert_array_equal(two.weights[0], two.weights[1])
    np.testing.assert_allclose(two.adam.mu[0], one.adam.mu[0], 1e-3, 1e-7)
    np.testing.assert_allclose(two.weights[0], one.weights[0], 0, 2e-5)
    np.testing.assert_allclose(other_loss[0], loss[0], 1e-5)
    assert np.abs(one.weights[0] - optimizer.initial_state(model).weights).max() > 5e-4


def test_gradients_are_finite_without_objects_or_measurements(rollout):
    model, examples = rollout
    assert not examples.graph.objects.valid[0].any()
    gradient = jax.jit(jax.grad(lambda w, e: sum(losses(model, w, e))))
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
        1 / (1 + np.exp(-np.float64(x))) for x in model.gnn.apply({"params": weights}, graph)
    )
    valid, pairs, same = graph.measurements.valid, graph.reach > 0, example.same_object
    rejection = -np.where(example.true_detection, np.log(omega), 0.1 * np.log(1 - omega))[
        valid
    ].mean()
    association = -(same * np.log(mu) + (1 - same) * np.log(1 - mu))[pairs].sum()
    association /= valid.sum() if network.matching == "odds" else pairs.sum()
    assert same[pairs].sum() >= 1
    np.testing.assert_allclose(losses(model, weights, example), [rejection, association], 1e-4)
