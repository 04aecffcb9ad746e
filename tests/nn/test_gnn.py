import jax
import numpy as np
import pytest

import nebp_jax as nebp
from benchmarks.scenes import simulate_crowd
from nebp_jax import settings
from nebp_jax.bp.gating import Gate
from nebp_jax.method.step import advance
from nebp_jax.nn.enhancement import added_mu, calibrated
from nebp_jax.nn.features import Encoder, standard_of, standardized
from nebp_jax.nn.gnn import Gnn, Graph, Logits
from nebp_jax.system.types import Measurements, Scan
from tests.helpers import assert_same_boxes, paper_config, untrained

SMALL_PAPER = ("--belief=gaussian", "--hidden_size=8")


def graph_at(model, scene, label, frame):
    frames, _ = nebp.pad_scene(model, label, scene)
    frames = Scan(*frames, *np.zeros((2, len(scene)), np.int32), np.ones(len(scene)))
    before, now = (
        jax.tree.map(lambda leaf, at=at: leaf[at], frames) for at in (slice(frame), frame)
    )
    state, _ = nebp.scan(model, label, jax.random.key(0), nebp.init(model, 10), before)
    return jax.jit(advance)(model, label, jax.random.key(0), state.objects, now)[2].gnn.graph


def gnn_as_printed(weights, graph, rounds):
    """The paper's equations, with one call of the edge network for each message."""

    def dense(layer, x):
        return x @ layer["kernel"] + layer.get("bias", 0)

    def activated(x):
        return np.where(x > 0, x, 0.01 * x)

    def mlp(layers, *inputs):
        return dense(layers["Dense_0"], activated(dense(layers["Dense_1"], np.hstack(inputs))))

    first = [weights[name]["kernel"] for name in ("edge_object", "edge_measurement", "edge_pair")]
    edge = {
        "Dense_1": weights["edge_measurement"]
        | {"kernel": np.vstack([*first, weights["edge_message"]])},
        "Dense_0": weights["edge_output"] | {"bias": weights["edge_output_bias"]},
    }
    match = {"Dense_1": weights["match_input"], "Dense_0": weights["match_output"]}
    a, b = (
        {
            n: np.hstack(
                [
                    mlp(weights["motion"], side.motion[n]),
                    mlp(weights["box"]["Mlp_0"], side.shapes["box"][n]),
                ]
            )
            for n in np.flatnonzero(side.valid)
        }
        for side in (graph.objects, graph.measurements)
    )
    for _ in range(rounds):
        to_b, to_a = (
            {(i, j): mlp(edge, a[i], b[j], graph.edges[i, j], sent[i, j]) for i in a for j in b}
            for sent in (graph.to_measurement, graph.to_object)
        )
        a = {
            i: mlp(weights["node"], a[i], sum(to_a[i, j] for j in b), graph.objects.alone[i])
            for i in a
        }
        b = {
            j: mlp(weights["node"], b[j], sum(to_b[i, j] for i in a), graph.measurements.alone[j])
            for j in b
        }
    return {j: mlp(weights["rejection"], b[j])[0] for j in b}, {
        k: mlp(match, m)[0] - 3 for k, m in to_a.items()
    }


def test_factored_layers_equal_the_printed_equations(scene):
    model = untrained([scene], paper_config(*SMALL_PAPER), noise=0.1)
    graph = jax.device_get(graph_at(model, scene, model.classes.index("car"), 4))
    gnn = jax.jit(Gnn(model.config.network.hidden_size).apply)
    logits = jax.device_get(gnn({"params": model.weights["gnn"]}, graph))
    omega, mu = gnn_as_printed(model.weights["gnn"], graph, rounds=3)
    assert len(mu) >= 4 and not graph.objects.valid.all()
    np.testing.assert_allclose(
        [logits.true_detection[j] for j in omega], list(omega.values()), 1e-3, 1e-3
    )
    np.testing.assert_allclose([logits.same_object[k] for k in mu], list(mu.values()), 1e-3, 1e-3)


def test_nebp_with_omega_one_and_mu_zero_is_bp(scene):
    model = untrained([scene], paper_config(*SMALL_PAPER))  # Untrained, mu* is -3.
    neutral = model.with_parameters(bias=-np.inf)
    assert_same_boxes(nebp.track(neutral, [scene])[0], nebp.track(model.plain(), [scene])[0], 5e-3)
    assert not nebp.track(model.with_parameters(bias=np.inf), [scene], adapt=False)[0]


def test_an_added_mu_obeys_its_weight():
    graph = Graph(*[None] * len(Graph._fields))._replace(gate=Gate(None), reach=np.ones((1, 2)))
    logits, weights = Logits(None, np.array([[-1.0, 2.0]])), nebp.Weights(1, np.ones((1, 2)), 1)
    calibration = nebp.plain_model().with_parameters(mu_weight=0.25).parameters_of(0).calibration
    np.testing.assert_allclose(added_mu(graph, logits, weights, calibration), [[0, 0.5]])


def test_standardized_patches_ignore_each_channels_scale_and_offset():
    patches = np.random.default_rng(0).normal(size=(500, 3, 3, 3)) * [1, 1, 0]
    scaled = [
        standardized(Measurements(*[None] * 6, {"bev": bev}, None), standard_of(bev)).sensors["bev"]
        for bev in (patches, patches * [3, 20, 1] + [5, -1, 7])
    ]
    np.testing.assert_allclose(*scaled, 0, 1e-4)
    np.testing.assert_allclose(scaled[0].std((0, 1, 2)), [1, 1, 0], 0, 1e-4)


@pytest.mark.slow
def test_edges_to_the_nearest_four_track_a_tight_crowd_as_all_edges_do(model):
    crowd = simulate_crowd(20, frames=8, spacing=1.3)
    dense = model.replace(config=settings.override(model.config, {"neighbours": 0}))
    gated, full = (nebp.evaluate([crowd], nebp.track(m, [crowd])).overall for m in (model, dense))
    assert gated["amota"] == pytest.approx(full["amota"], abs=0.002)
    assert gated["ids"] <= full["ids"]


def test_calibration_has_an_exact_step_and_an_off_position():
    logits = np.array([-3.0, -0.5, 2.0])
    np.testing.assert_allclose(
        calibrated(logits, 2.0, -1.0), 1 / (1 + np.exp(-2 * (logits + 1))), 1e-6
    )
    np.testing.assert_array_equal(calibrated(logits, np.inf, -1.0), [0, 1, 1])
    np.testing.assert_array_equal(calibrated(logits, 1.0, -np.inf), [1, 1, 1])


def test_patch_encoder_is_two_convolutions():
    patches = np.random.default_rng(0).normal(size=(5, 3, 3, 6)).astype(np.float32)
    variables = Encoder(4, "bev").init(jax.random.key(0), patches)
    hidden, layers = patches, variables["params"]
    for name in ("Dense_0", "Dense_1"):
        kernel, axes = layers[name]["kernel"].reshape(2, 2, -1, 4), ("NHWC", "HWIO", "NHWC")
        hidden = jax.lax.conv_general_dilated(
            hidden, kernel, (1, 1), "VALID", dimension_numbers=axes
        )
        hidden = jax.nn.leaky_relu(hidden)
    first, second = (layers["Mlp_0"][name]["kernel"] for name in ("Dense_1", "Dense_0"))
    expected = jax.nn.leaky_relu(hidden[:, 0, 0] @ first) @ second
    np.testing.assert_allclose(Encoder(4, "bev").apply(variables, patches), expected, atol=1e-5)
