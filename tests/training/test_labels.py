import numpy as np

from nebp_jax import Boxes
from nebp_jax.training import labels


def on_a_line(xs, **columns):
    return Boxes.of([[x, 0] for x in xs], **columns)


TRUTH = on_a_line([0, 3, 20], identity=[7, 8, 9])


def test_measurements_get_identities_by_the_best_assignment_not_greedily():
    near, identity = labels.label_measurements(TRUTH, on_a_line([1.4, -1.5, 10, 21.9, 20.1]), 2.0)
    assert near.tolist() == [True, True, False, True, True]
    assert identity.tolist() == [8, 7, -1, -1, 9]


def test_lanes_do_not_share_truth():
    assert labels.label_measurements(TRUTH, on_a_line([0], frame=1), 2.0)[1].tolist() == [-1]


def test_legacy_objects_keep_identities_while_near_and_new_ones_take_the_free_ones():
    objects = on_a_line([0.5, 9, 0, 3, 20], identity=[7, 8, 7, 8, -1])
    is_new = np.array([False, False, True, True, True])
    assert labels.pass_on_identities(TRUTH, objects, is_new, 2.0).tolist() == [7, -1, -1, 8, -1]


def test_only_the_best_of_two_holders_claims_an_identity():
    claims = labels.first_claims(np.array([4, 4, -1, 5]), np.array([0.2, 0.9, 1.0, 0.1]))
    assert claims.tolist() == [False, True, False, True]


def test_of_two_boxes_on_one_object_the_stronger_is_right():
    objects = on_a_line([20.1, 20.6, 50], score=[0.1, 0.9, 0.9])
    assert labels.label_objects(TRUTH, objects, 2.0).tolist() == [False, True, False]
