import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import nebp_jax as nebp
from nebp_jax.bp.trees import take
from tests.helpers import ROOT, assert_same_boxes

KEY = jax.random.key(0)


scan = jax.jit(nebp.scan, static_argnames="label")


def scanned(model, scene, objects=16, measurements=7):
    """Tests share the default sizes, so that those are compiled once."""
    frames, origins = nebp.pad_scene(model, "car", scene, measurements)
    return jax.device_get(scan(model, "car", KEY, nebp.init(model, objects), frames)[1]), origins


def as_boxes(model, report, origins):
    frame, _ = np.nonzero(report.declared)
    by_slot = report.replace(dropped=None, omega=None, omega_logit=None)
    rows = jax.tree.map(lambda leaf: leaf[report.declared], by_slot)
    return nebp.Boxes.of(
        np.column_stack([rows.state[:, :2], rows.height]) + origins[frame],
        frame=frame,
        label=np.array(model.classes, object)[rows.label],
        velocity=rows.state[:, 2:],
        **{
            n: getattr(rows, n)
            for n in ("size", "yaw", "score", "identity", "confident", "detection")
        },
    )


@pytest.mark.parametrize("join", [(), pytest.param(("pedestrian+car",), marks=pytest.mark.medium)])
def test_scan_gives_exactly_the_boxes_of_track(model, scene, join):
    model, label = model.with_join(*join), "car"
    frames, origins = nebp.pad_scene(model, label, scene, 12)
    report = jax.device_get(scan(model, label, KEY, nebp.init(model, 24), frames)[1])
    scanned, (tracks,) = as_boxes(model, report, origins), nebp.track(model, [scene])
    tracks = tracks[tracks.has_label(join[0].split("+") if join else [label])]
    assert_same_boxes(scanned, tracks)
    assert_same_boxes(scanned[scanned.confident], tracks[tracks.confident])
    scanned, tracks = scanned[scanned.detection >= 0], tracks[tracks.detection >= 0]
    assert_same_boxes(scanned, tracks)
    scores = frames.measurements.score[scanned.frame, scanned.detection]
    np.testing.assert_allclose(
        np.sort(scores), np.sort(scene.detections.score[tracks.detection]), 1e-6
    )
    assert not report.dropped.any()


def my_step(model, key, state, frame, motion=None):
    predicted = nebp.predict(model, "car", key, state, frame, motion=motion)
    weights = nebp.weigh(model, "car", predicted, frame)
    association = nebp.associate(weights)
    refined = nebp.refine(model, "car", state, predicted, frame, weights, association)
    association = nebp.associate(nebp.enhance(weights, refined.omega, refined.mu))
    return nebp.update(model, "car", key, predicted, frame, association, refined)


def midway(model, scene):
    frames, _ = nebp.pad_scene(model, "car", scene, 7)
    return scan(model, "car", KEY, nebp.init(model, 16), take(frames, slice(6)))[0], take(frames, 6)


each_belief = pytest.mark.parametrize("belief", ["gaussian", "particle"])


@pytest.mark.medium
@each_belief
@pytest.mark.parametrize("networks", [True, False])
def test_the_public_stages_make_up_the_step(model, scene, belief, networks):
    model = (model if networks else model.plain()).with_belief(belief)
    state, frame = midway(model, scene)
    # XLA fuses the two programs differently, and the last bit of a weight can decide a resampling.
    unfused = {"xla_disable_hlo_passes": "fusion"} if belief == "particle" and networks else None
    by_stages = jax.jit(my_step, compiler_options=unfused)(model, KEY, state, frame)
    whole = jax.jit(nebp.step, static_argnums=1, compiler_options=unfused)
    in_one = whole(model, "car", KEY, state, frame)
    assert in_one[1].confident.any()
    # Without networks `step` spares the second run of BP, which only rounds differently.
    chex.assert_trees_all_close(
        *jax.tree.map(np.nan_to_num, (by_stages, in_one)), atol=1e-4, rtol=1e-4
    )


@pytest.mark.medium
@pytest.mark.parametrize("belief", ["gaussian", "particle"])
def test_the_stages_work_under_vmap_and_grad(model, scene, belief):
    model = model.with_belief(belief)
    state, frame = midway(model, scene)

    def expected_objects(model, drag):
        def motion(x, dt):
            return x + dt * jnp.concatenate([x[2:], -drag * x[2:]]) * (1 - drag)

        return my_step(model, KEY, state, frame, motion)[1].existence.sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(expected_objects, (0, 1)), (None, 0)))
    values, (by_model, by_drag) = both(model, jnp.array([0.19, 0.2, 0.21]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_model))
    assert by_model.parameters.clutter_density.any()
    assert by_drag[1] == pytest.approx(float(values[2] - values[0]) / 0.02, rel=0.1, abs=1e-3)


@pytest.mark.medium
@each_belief
def test_ones_own_motion_stands_in_for_constant_velocity(model, scene, belief):
    model = model.with_belief(belief)
    state, frame = midway(model, scene)

    @jax.jit
    def moments(speed_up):
        def motion(x, dt):
            return x.at[:2].add(speed_up * dt * x[2:])

        states = (nebp.predict(model, "car", KEY, state, frame, motion=m) for m in (None, motion))
        return [(moved.objects.belief.mean, moved.objects.belief.covariance) for moved in states]

    alive = state.identity >= 0
    chex.assert_trees_all_close(*take(moments(1.0), alive), atol=2e-3, rtol=2e-3)
    (usual, _), (faster, _) = take(moments(2.0), alive)
    np.testing.assert_allclose((faster - usual)[:, :2], frame.dt * usual[:, 2:], 0, 2e-3)


@pytest.mark.medium
@each_belief
def test_padding_size_does_not_matter(model, scene, belief):
    small, large = (scanned(model.with_belief(belief), scene, *size)[0] for size in ((), (33, 20)))
    for name in ("existence", "score", "state"):
        in_small, in_large = (np.sort(getattr(r, name)[r.declared], 0) for r in (small, large))
        np.testing.assert_allclose(in_small, in_large, 0, 1e-3 if belief == "gaussian" else 0.05)


@pytest.mark.medium
def test_too_few_slots_are_reported(model, scene):
    assert scanned(model, scene, 1)[0].dropped.sum() > 0
    with pytest.raises(nebp.InputError, match="capacity"):
        nebp.pad_scene(model, "car", scene, capacity=1)


@pytest.mark.slow
def test_step_works_under_the_callers_jit_and_vmap(model, scene):
    labels = np.array([model.classes.index(name) for name in ("car", "pedestrian")])
    frames = [take(nebp.pad_scene(model, int(label), scene, 8)[0], 0) for label in labels]
    stacked, state = jax.tree.map(lambda *parts: np.stack(parts), *frames), nebp.init(model, 8)
    together = jax.jit(jax.vmap(nebp.step, (None, 0, None, None, 0)))(
        model, labels, KEY, state, stacked
    )
    alone = jax.jit(nebp.step)(model, labels[0], KEY, state, frames[0])
    assert alone[1].existence.max() > 0
    np.testing.assert_allclose(together[1].existence[0], alone[1].existence, atol=1e-5)


def test_prediction_moves_objects_over_the_real_time_step():
    model = nebp.plain_model()
    scene = nebp.Scene.of([0.0, 0.8], [[0, 0], [9, 9]], velocity=[2.0, -1.0])
    frames, _ = nebp.pad_scene(model, 0, scene)
    state, _ = jax.jit(nebp.step)(model, 0, KEY, nebp.init(model, 1), take(frames, 0))
    predicted = nebp.predict(model, 0, KEY, state, take(frames, 1)).objects
    np.testing.assert_allclose(predicted.belief.mean, [[1.6, -0.8, 2, -1]], atol=1e-6)
    np.testing.assert_allclose(predicted.existence, 0.999 * state.objects.existence, rtol=1e-6)


def test_wrong_arguments_are_named(model, scene):
    frame, state = take(nebp.pad_scene(model, "car", scene)[0], 0), nebp.init(model, 4)
    with pytest.raises(ValueError, match=r"frame.ego_shift: expected shape \[3\], got \[2\]"):
        nebp.step(model, "car", KEY, state, frame._replace(ego_shift=np.zeros(2)))
    with pytest.raises(ValueError, match="state.objects: it was not made for this model"):
        nebp.step(model.with_belief("particle"), "car", KEY, state, frame)
    with pytest.raises(nebp.InputError, match="label: 'boat'"):
        nebp.step(model, "boat", KEY, state, frame)
    with pytest.raises(nebp.InputError, match="^size: expected shape"):
        nebp.Boxes.of(np.zeros((3, 2)), size=np.ones((3, 2)))


@pytest.mark.parametrize("belief", ["gaussian", pytest.param("particle", marks=pytest.mark.medium)])
def test_step_lowers_for_accelerators_in_full_precision(model, scene, belief):
    def lowered(model):
        frame, state = take(nebp.pad_scene(model, "car", scene, 8)[0], 0), nebp.init(model, 8)
        step = jax.jit(lambda *inputs: nebp.step(model, "car", jax.random.key(0), *inputs))
        return export.export(step, platforms=["cuda", "tpu"])(state, frame).mlir_module()

    # Exporting raises if the step calls back to the host. The barrier is a trick for CPUs.
    assert "optimization_barrier" not in lowered(model.with_belief(belief))
    text = lowered(model.plain().with_belief(belief))
    assert "stablehlo.while" in text
    assert all("HIGHEST" in product for product in re.findall("stablehlo.dot_general.*", text))


def test_importing_changes_no_jax_setting():
    code = "import jax; old = dict(jax.config.values); from nebp_jax import *; "
    code += "print([k for k in old if jax.config.values[k] != old[k]])"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"


def test_reading_tables_does_not_import_jax():
    code = "import sys, nebp_jax.data.nuscenes.tables; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "False\n"


@pytest.mark.medium
def test_scan_gives_the_same_with_64_bit_numbers(model, scene):
    frames, _ = nebp.pad_scene(model, "car", scene)

    def states():
        report = nebp.scan(model, "car", jax.random.key(0), nebp.init(model, 8), frames)[1]
        return np.sort(np.asarray(report.state)[..., 0] * np.asarray(report.declared))

    expected = states()
    jax.config.update("jax_enable_x64", True)
    try:
        np.testing.assert_allclose(states(), expected, atol=1e-3)
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.medium
def test_parameters_can_be_swept_and_differentiated(scene):
    model = nebp.plain_model(["car"])
    frames, _ = nebp.pad_scene(model, "car", scene, 7)

    def expected_objects(values):
        varied = model.with_parameters(process_noise=values[0], detection_probability=values[1])
        return nebp.scan(varied, "car", KEY, nebp.init(varied, 16), frames)[1].existence.sum()

    settings = np.array([3, 0.8]) + 0.01 * np.array([[0, 0], [5, 0], [-5, 0], [0, 1], [0, -1]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(expected_objects)))(settings)
    np.testing.assert_allclose(
        gradients[0], (values[1::2] - values[2::2]) / np.array([0.1, 0.02]), 0.1
    )


def test_detection_probability_is_that_of_the_flag(model):
    by_flag = nebp.plain_model(config=nebp.PlainConfig(detection_probability=0.3))
    by_name = nebp.plain_model().with_parameters(detection_probability=0.3)
    chex.assert_trees_all_close(by_name.parameters, by_flag.parameters, rtol=1e-6)
    changed = model.with_parameters(detection_probability=0.3).plain().parameters
    np.testing.assert_allclose(changed.detection_probability, 0.3, 1e-5)
    np.testing.assert_array_equal(
        changed.hidden_detection, model.plain().parameters.hidden_detection
    )
    with pytest.raises(nebp.InputError, match="detection_probability: must lie between"):
        model.with_parameters(detection_probability=1)
    with pytest.raises(ValueError, match="survival: the value does not fit"):
        model.with_parameters(survival=[1, 1])


@pytest.mark.medium
def test_a_traced_parameter_of_an_extension_takes_effect(scene):
    model = nebp.plain_model(["car"])
    frames, _ = nebp.pad_scene(model, "car", scene, 7)
    state, frame = nebp.init(model, 4), take(frames, 0)

    def spread(noise):
        report = nebp.step(model.with_parameters(bearing_noise=noise), "car", KEY, state, frame)[1]
        return report.covariance[0, 0, 0] + report.covariance[0, 1, 1], report.state[0, :2]

    variance, xy = jax.jit(spread)(0.1)
    assert variance == pytest.approx(2 * 0.5**2 + 0.1**2 * float(xy @ xy), rel=1e-4)


def test_the_report_has_the_networks_outputs_even_where_omega_is_off(model, scene):
    valid = nebp.pad_scene(model, "car", scene, 7)[0].measurements.valid
    off = scanned(model.with_parameters(bias=-np.inf, mu_weight=0), scene)[0]
    on = scanned(model.with_parameters(bias=0.5, temperature=2, mu_weight=1), scene)[0]
    assert (off.omega[valid] == 1).all() and off.omega_logit[valid].std() > 0.1
    np.testing.assert_array_equal(np.isfinite(off.omega_logit), valid)
    expected = jax.nn.sigmoid(2 * (on.omega_logit[valid] - 0.5))
    np.testing.assert_allclose(on.omega[valid], expected, 0, 1e-5)
    assert on.mu.shape == on.mu_logit.shape == on.association.shape
    assert np.abs(on.mu).max() > 1e-3
    np.testing.assert_allclose(np.append(off.mu, on.mu[np.isnan(on.mu_logit)]), 0, 0, 1e-6)
