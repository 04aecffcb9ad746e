import jax
import numpy as np
import pytest
from jax import export

import nebp_jax as nebp
from nebp_jax.runtime import programs, recordings
from nebp_jax.simulation.scenes import simulate_points
from nebp_jax.tracking import batch
from tests.helpers import assert_same_boxes

MODEL = nebp.plain_model(["pedestrian", "car"])


@pytest.fixture(scope="module")
def tidal():
    """Longer than a block. Its load rises past a capacity, falls back, and pauses for a while."""
    scene = simulate_points(45, 150, 300, ["pedestrian"] * 42 + ["car"] * 3)
    boxes = scene.detections
    number, frame = boxes.detection % 45, boxes.frame
    # First new objects replace the old, so objects alone overflow; then measurements do.
    shown = np.select([frame < 20, frame < 30, frame < 40], [number < 20, number // 20 == 1, True])
    shown = shown.astype(bool) | (number >= 38) & ((frame < 50) | (frame > 75))
    return scene.replace(detections=boxes[shown])


@pytest.mark.parametrize("width", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_blocks_give_what_single_scans_give(tidal, monkeypatch, width):
    monkeypatch.setattr(recordings, "_LITTLE_WORK", 0)
    monkeypatch.setattr(recordings, "_width", lambda *_: width)
    sizes, block = [], recordings.Lane.block

    def noted(lane, capacity, smaller):
        sizes.extend([capacity.objects] * (capacity != smaller))
        return block(lane, capacity, smaller)

    monkeypatch.setattr(recordings.Lane, "block", noted)
    found = nebp.track(MODEL, [tidal])[0]
    assert set(sizes) == {32, 88, 240} and sizes[-1] == 32 and len(sizes) < 15
    monkeypatch.setattr(batch, "runs_in_blocks", lambda _: False)
    expected = nebp.track(MODEL, [tidal])[0]
    assert_same_boxes(found, expected)
    np.testing.assert_array_equal(found.identity, expected.identity)
    np.testing.assert_array_equal(found.detection, expected.detection)


def test_a_model_with_hundreds_of_classes_tracks_as_one_with_few():
    scene = simulate_points(3, 4, 100)
    many = nebp.plain_model(["pedestrian", *(f"kind {n}" for n in range(299))])
    assert_same_boxes(nebp.track(many, [scene])[0], nebp.track(MODEL, [scene])[0])


def test_progress_counts_every_frame_once(tidal):
    told = []
    batch.follow(MODEL, [batch.prepare(MODEL, tidal, {})] * 2, {}, 0, advance=told.append)
    assert sum(told) == 2 * len(tidal) and min(told) >= 0 and len(told) > 1


@pytest.mark.slow
def test_blocks_lower_for_accelerators(model, scene, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(function, signature, *arguments):
        raise Lowered(export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments))

    monkeypatch.setattr(recordings, "_width", lambda *_: 4)
    monkeypatch.setattr(programs, "run", lower)
    with pytest.raises(Lowered) as found:
        nebp.track(model, [scene])
    assert "callback" not in found.value.args[0].mlir_module()
