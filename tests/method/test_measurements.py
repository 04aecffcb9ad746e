import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.geometry import iou_3d
from nebp_jax.method.measurements import context, survives_nms


def heap(count, side, frames=2):
    rng = np.random.default_rng(0)
    return nebp.Boxes.of(
        rng.uniform(0, side, (count, 2)),
        frame=np.sort(rng.integers(0, frames**2, count) ** 0.5).astype(int),
        size=[4.5, 2, 1.6],
        yaw=rng.uniform(-3, 3, count),
        score=rng.random(count),
    )


def test_a_heap_of_boxes_is_suppressed_as_one_by_one():
    boxes, expected = heap(1700, 25), []
    for row in np.argsort(-boxes.score):
        rivals = np.array([n for n in expected if boxes.frame[n] == boxes.frame[row]], int)
        if not (iou_3d(boxes[rivals], boxes[0 * rivals + row]) > 0.1).any():
            expected.append(row)
    survives = survives_nms(boxes, np.zeros(len(boxes), int), 0.1)
    assert np.flatnonzero(survives).tolist() == sorted(expected)


@pytest.mark.parametrize("count", [200, 1700])
def test_context_is_the_best_neighbour_in_small_frames_and_in_crowds(count):
    boxes = heap(count, 100)
    squared = ((boxes.center[:, None] - boxes.center) ** 2).sum(2)
    others = (boxes.frame[:, None] == boxes.frame) & ~np.eye(count, dtype=bool)
    expected = (3 * boxes.score * np.maximum(1 - squared / 36, 0) ** 2 * others).max(1)
    np.testing.assert_allclose(context(boxes)[:, 2], expected, 0, 1e-6)
