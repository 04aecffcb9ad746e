"""A GNN of one's own: in one's own loop, in `train`, and in files."""

import flax.linen as nn
import jax
import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import SMALL, assert_same_boxes


class Linear(nn.Module):
    width: int = 1

    @nn.compact
    def __call__(self, graph):
        omega = nn.Dense(self.width)(graph.measurements.motion).sum(1)
        return nebp.Logits(omega, graph.model_based + nn.Dense(1)(graph.edges)[..., 0])


class Flat(nn.Module):
    @nn.compact
    def __call__(self, graph):
        return nebp.Logits(nn.Dense(1)(graph.measurements.motion), graph.reach)


class Unguarded(nn.Module):
    @nn.compact
    def __call__(self, graph):
        mean = graph.objects.motion.mean(where=graph.objects.valid[:, None])
        return nebp.Logits(mean + nn.Dense(1)(graph.measurements.motion)[:, 0], graph.reach)


class Sized(nn.Module):
    @nn.compact
    def __call__(self, graph):
        omega, mu = Linear()(graph)
        return nebp.Logits(nn.Dense(len(omega))(omega), mu)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, graph):
        omega, mu = Linear()(graph)
        return nebp.Logits(nn.BatchNorm(False)(omega[:, None])[:, 0], mu)


class Shifted(nn.Module):
    shift: object

    @nn.compact
    def __call__(self, graph):
        omega, mu = Linear()(graph)
        return nebp.Logits(self.shift(omega), mu)


@pytest.fixture(scope="module")
def start(scene):
    return nebp.initial_model([scene])


@pytest.fixture(scope="module")
def batches(start, scene):
    return nebp.examples(start, [scene], batch_size=5)


@pytest.fixture(scope="module")
def variables(batches):
    return Linear().init(jax.random.key(0), jax.tree.map(lambda rows: rows[0], batches[0].graph))


@pytest.mark.medium
def test_examples_hold_each_measurement_once_and_know_the_true_ones(start, scene, batches):
    given = (nebp.pad_scene(start, name, scene)[0].measurements.valid for name in start.classes)
    found = jax.tree.map(lambda *rows: np.concatenate(rows), *batches)
    assert found.graph.measurements.valid.sum() == sum(valid.sum() for valid in given)
    assert {len(batch.true_detection) for batch in batches} == {5}
    assert 0.5 * len(scene.truth) < found.true_detection.sum() <= len(scene.truth)
    is_sure = (found.same_object == 1) & (found.graph.reach > 0)  # BP mostly agrees with those.
    assert is_sure.sum() > 20 and (found.graph.model_based[is_sure] > 0).mean() > 0.9


@pytest.mark.medium
def test_a_file_needs_the_module_again(start, variables, tmp_path):
    model, path = nebp.with_gnn(start, Linear(), variables), tmp_path / "model.npz"
    nebp.save_model(path, model)
    again = nebp.load_model(path, gnn=Linear())
    jax.tree.map(np.testing.assert_array_equal, again.weights["gnn"], variables["params"])
    with pytest.raises(nebp.InputError, match="needs its own gnn, a Linear; give that as gnn="):
        nebp.load_model(path)
    with pytest.raises(nebp.InputError, match="model.npz: gnn: .* not those of the weights"):
        nebp.load_model(path, gnn=Linear(2))
    with pytest.raises(nebp.InputError, match="needs no gnn"):
        nebp.load_model(gnn=Linear())
    nebp.Tracker(model).save(path)
    with pytest.raises(nebp.InputError, match="needs its own gnn"):
        nebp.Tracker.restore(path)


@pytest.mark.parametrize(
    ("gnn", "cause"),
    [
        (Flat(), r"must give .*\(7,\)"),
        (Linear, "an instance"),
        (Unguarded(), "NaN"),
        (Sized(), "depends on I, J or K"),
        (Normed(), "no other variables"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_before_training(scene, gnn, cause):
    with pytest.raises(nebp.InputError, match=f"^gnn: .*{cause}"):
        nebp.train([scene], gnn=gnn)


@pytest.mark.medium
def test_weights_that_cannot_serve_are_refused(start, variables):
    with pytest.raises(nebp.InputError, match="weights hold NaN"):
        nebp.with_gnn(start, Linear(), jax.tree.map(lambda leaf: leaf * np.nan, variables))
    with pytest.raises(nebp.InputError, match=r"Dense_0/bias is \(2,\), not \(1,\)"):
        nebp.with_gnn(start, Linear(2), variables)
    with pytest.raises(nebp.InputError, match="^variables: "):
        nebp.with_gnn(start, Linear(), None)


@pytest.mark.slow
def test_the_model_tracks_with_what_the_module_says(start, scene, variables):
    model = nebp.with_gnn(start, Linear(), variables)
    frames, _ = nebp.pad_scene(model, "car", scene)
    state, frame = nebp.init(model, 8), jax.tree.map(lambda rows: rows[0], frames)
    predicted = nebp.predict(model, "car", None, state, frame)
    weights = nebp.weigh(model, "car", predicted, frame)
    refined = nebp.refine(model, "car", state, predicted, frame, weights, nebp.associate(weights))
    logits = Linear().apply(variables, refined.gnn.graph)
    np.testing.assert_allclose(refined.omega, jax.nn.sigmoid(logits.true_detection), 1e-5)

    def boxes(shift):  # The two modules print alike.
        nested = {"params": {"Linear_0": variables["params"]}}
        return len(
            nebp.track(nebp.with_gnn(start, Shifted(shift), nested), [scene], adapt=False)[0]
        )

    assert boxes(lambda omega: omega + 50) > 0 == boxes(lambda omega: omega - 50)


@pytest.mark.medium
def test_losses_refuse_a_batch_and_logits_that_would_broadcast(batches):
    example = jax.tree.map(lambda rows: rows[0], batches[0])
    with pytest.raises(ValueError, match="logits.true_detection"):
        nebp.losses(nebp.Logits(example.true_detection[:, None], example.same_object), example)
    with pytest.raises(ValueError, match="example.graph.reach"):
        nebp.losses(nebp.Logits(*batches[0][1:]), batches[0])


@pytest.mark.slow
def test_train_takes_it_and_resumes_with_it(tmp_path):
    scenes = [nebp.simulate(seed, SMALL) for seed in range(3)]
    config = nebp.training_config(epochs=3, tune=False, validation_share=0, learning_rate=0.05)
    model = nebp.train(scenes, config, gnn=Linear(), output_dir=tmp_path)
    untrained = nebp.initial_model(scenes, config, gnn=Linear())

    def mean_loss(candidate):
        def of_one(example):
            logits = Linear().apply({"params": candidate.weights["gnn"]}, example.graph)
            return sum(nebp.losses(logits, example, 1))

        return np.mean([jax.vmap(of_one)(batch) for batch in nebp.examples(model, scenes)])

    assert mean_loss(model) < 0.8 * mean_loss(untrained)
    resumed = nebp.train(scenes, config, gnn=Linear(), output_dir=tmp_path)
    loaded = nebp.load_model(tmp_path, gnn=Linear())
    assert_same_boxes(*(nebp.track(copy, scenes[:1])[0] for copy in (resumed, loaded)), 0)
    with pytest.raises(nebp.InputError, match="checkpoint.npz: .* needs its own gnn"):
        nebp.train(scenes, config, output_dir=tmp_path)
