import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax import Boxes
from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.nn import losses
from nebp_jax.system.types import Box
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training.rollouts import Truth, identities_of, label_objects, match_truth, near_truth


def on_a_line(xs, **columns):
    return Boxes.of([[x, 0] for x in xs], **columns)


TRUTH = on_a_line([0, 3, 20], identity=[7, 8, 9], label="car")


def measured(xs, label="car"):
    """The identities of detections at `xs`, where the true ones count from 1."""
    model = nebp.plain_model(["van", "car"])
    scene = nebp.Scene.of(np.zeros(len(xs)), [[x, 0] for x in xs], label=label).replace(truth=TRUTH)
    table, _ = match_truth(model, prepare(model, scene, {}), 2.0)[1]
    return identities_of(Truth(*table.T), len(xs)).tolist()


def test_measurements_get_identities_by_the_best_assignment_not_greedily():
    assert measured([1.4, -1.5, 10, 21.9, 20.1]) == [2, 1, 0, 0, 3]


def test_streams_do_not_share_truth():
    assert measured([0], "van") == [0]
    assert measured([0, 3], ["van", "car"]) == [2, 0]  # The car has its stream's first slot.


@pytest.mark.parametrize("in_image", [False, True])
def test_nearness_on_the_device_is_that_of_the_metrics(in_image):
    rng = np.random.default_rng(0)
    boxes, true = (
        Boxes.of(rng.uniform(0, 9, (40, 2)), size=rng.uniform(3, 7, (40, 3)), in_image=in_image)
        for _ in range(2)
    )
    box = Box(None, boxes.size, None, None, boxes.in_image, None)
    truth = Truth(np.ones(40), None, *true.center.T[:2], *true.size.T[:2])
    i, j, _ = close_pairs_between(boxes, true, 2.0)
    assert len(i) > 30
    np.testing.assert_array_equal(np.nonzero(near_truth(boxes.center, box, truth, 2.0)), [i, j])


def test_legacy_objects_keep_identities_while_near_and_new_ones_take_the_free_ones():
    found = losses.pass_on_identities(
        np.array([7, 8]), np.array([7, 8, 0]), np.array([True, False])
    )
    assert found.tolist() == [7, 0, 0, 8, 0]


def test_an_object_is_whatever_it_last_measured():
    found = losses.follow_identities(np.array([4, 5, 6]), np.array([9, 0]), np.array([0, 1, -1]))
    assert found.tolist() == [9, 5, 6]


def test_only_the_best_of_two_holders_claims_an_identity():
    held, priority = np.array([4, 4, 0, 5, 5]), np.array([0.2, 0.9, 1.0, 0.1, 0.1])
    same = losses.same_object(held, priority, np.array([5, 0, 4]))
    assert np.argwhere(same).tolist() == [[1, 2], [3, 0]]


def test_of_two_boxes_on_one_object_the_stronger_is_right():
    objects = on_a_line([20.1, 20.6, 50], score=[0.1, 0.9, 0.9])
    assert label_objects(TRUTH, objects, 2.0).tolist() == [False, True, False]
