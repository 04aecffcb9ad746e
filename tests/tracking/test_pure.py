import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax import export

import nebp_jax as nebp
from nebp_jax.bp.trees import take
from tests.helpers import ROOT

KEY = jax.random.key(0)


scan = jax.jit(nebp.scan, static_argnames="label")


def scanned(model, scene, objects=16, measurements=7):
    """Tests share the default sizes, so that those are compiled once."""
    frames, origins = nebp.pad_scene(model, "car", scene, measurements)
    return jax.device_get(scan(model, "car", KEY, nebp.init(model, objects), frames)[1]), origins


def test_scan_gives_what_track_gives(model, scene):
    report, origins = scanned(model, scene)
    tracks = nebp.track(model, [scene])[0]
    cars = tracks[tracks.label == "car"]
    everywhere = report.state[..., :2] + origins[:, None, :2]
    # `track` also carries confident tracks through a miss, in which they are not declared.
    missed = cars[cars.confident & (cars.detection < 0)]
    apart = np.linalg.norm(everywhere[missed.frame] - missed.center[:, None, :2], axis=2)
    reported = np.array(report.declared)
    reported[missed.frame, apart.argmin(1)] = True
    positions = everywhere[reported]
    np.testing.assert_allclose(np.sort(positions, 0), np.sort(cars.center[:, :2], 0), 0, 1e-3)
    assert len(set(report.identity[reported])) == len(set(cars.identity)) > 0
    assert not report.dropped.any()


@pytest.mark.parametrize("belief", ["gaussian", pytest.param("particle", marks=pytest.mark.slow)])
def test_padding_size_does_not_matter(model, scene, belief):
    small, large = (scanned(model.with_belief(belief), scene, *size)[0] for size in ((), (33, 20)))
    for name in ("existence", "score", "state"):
        ours, theirs = (np.sort(getattr(r, name)[r.declared], 0) for r in (small, large))
        np.testing.assert_allclose(ours, theirs, 0, 1e-3 if belief == "gaussian" else 0.05)


def test_too_few_slots_are_reported(model, scene):
    assert scanned(model, scene, 1)[0].dropped.sum() > 0
    with pytest.raises(nebp.InputError, match="capacity"):
        nebp.pad_scene(model, "car", scene, capacity=1)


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


@pytest.mark.parametrize("belief", ["gaussian", "particle"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_step_lowers_for_accelerators_in_full_precision(model, scene, belief, platform):
    model = model.with_belief(belief)
    frame, state = take(nebp.pad_scene(model, "car", scene, 8)[0], 0), nebp.init(model, 8)

    def lowered(model, state, frame):
        step = jax.jit(lambda *inputs: nebp.step(model, "car", jax.random.key(0), *inputs))
        return export.export(step, platforms=[platform])(state, frame).mlir_module()

    assert "callback" not in lowered(model, state, frame)
    plain = model.plain()
    text = lowered(plain, nebp.init(plain, 8), take(nebp.pad_scene(plain, "car", scene, 8)[0], 0))
    assert "stablehlo.while" in text
    assert all("HIGHEST" in product for product in re.findall("stablehlo.dot_general.*", text))


def test_importing_changes_no_jax_setting():
    code = "import jax; old = dict(jax.config.values); from nebp_jax import *; "
    code += "print([k for k in old if jax.config.values[k] != old[k]])"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"


def test_reading_tables_does_not_import_jax():
    code = "import sys, nebp_jax.data.nuscenes.tables; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "False\n"


@pytest.mark.slow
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
