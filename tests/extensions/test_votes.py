"""An object's tally of classes, against a count that has a column for every class."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.extensions import records
from nebp_jax.method.slots import no_objects
from nebp_jax.system.types import History

CLASSES, OBJECTS, SCANS = 5000, 4, 120
add_vote = jax.jit(records.add_vote)


def tallied(labels, scores):
    """Returns the objects' history after those detections, and the full count of their votes."""
    first = SimpleNamespace(label=labels[0], score=scores[0])
    history = History(*[None] * 6, *records.first_tally(first, records.MAX_CANDIDATES))
    for label, score in zip(labels[1:], scores[1:], strict=True):
        history = History(*[None] * 6, *add_vote(history, label, score))
    count = np.zeros((OBJECTS, CLASSES))
    np.add.at(count, (np.arange(OBJECTS), labels), scores)
    count[np.arange(OBJECTS), labels[0]] += 1e-3
    return jax.device_get(history), count


@pytest.mark.parametrize("seed", range(3))
def test_the_count_is_exact_for_as_many_classes_as_there_are_candidates(seed):
    rng = np.random.default_rng(seed)
    named = rng.choice(CLASSES, records.MAX_CANDIDATES, replace=False)
    labels, scores = rng.choice(named, (SCANS, OBJECTS)), rng.random((SCANS, OBJECTS))
    labels[5::7], scores[5::7] = 0, 0  # In these scans the objects are missed.
    history, count = tallied(labels, scores)

    by_class = records.with_votes_by_class(history, CLASSES)
    np.testing.assert_allclose(by_class.votes, count, 1e-5)
    share = count[:, named] / count.sum(1, keepdims=True)
    sensor, measurements = SimpleNamespace(confusion=0.1), SimpleNamespace(label=named)
    for tally in history, records.with_candidates(by_class):
        assert (tally.label == count.argmax(1)).all()
        fit = np.exp(records.log_class_fit(sensor, tally, measurements))
        np.testing.assert_allclose(fit, share + 0.1 * (1 - share), 1e-4)


def test_a_common_class_wins_though_it_comes_late_and_alternates_with_another():
    labels = np.r_[100:116, [7, 4999] * 52]
    scores = np.r_[[0.9] * 16, [0.85, 0.6] * 52]
    history, _ = tallied(*(np.tile(column[:, None], OBJECTS) for column in (labels, scores)))
    assert (history.label == 7).all()


@pytest.mark.parametrize("seed", range(3))
def test_with_more_classes_no_count_is_far_off(seed):
    rng = np.random.default_rng(seed)
    labels = rng.zipf(1.2, (SCANS, OBJECTS)) % CLASSES
    history, count = tallied(labels, rng.random((SCANS, OBJECTS)))
    assert ((count > 0).sum(1) > records.MAX_CANDIDATES).all()
    error = np.abs(records.with_votes_by_class(history, CLASSES).votes - count)
    assert (error.max(1) <= count.sum(1) / records.MAX_CANDIDATES).all()


def test_an_object_takes_no_more_room_when_there_are_more_classes():
    video = nebp.load_model(video=True)
    models = [video.serving([f"kind {n}" for n in range(count)]) for count in (50, CLASSES)]
    few, many = (jax.tree.map(np.shape, no_objects(model, 8)) for model in models)
    assert few == many


@pytest.mark.medium
def test_a_live_tracker_keeps_its_votes_while_hundreds_of_classes_turn_up(tmp_path):
    """One box is mostly called a person. Four others get new names in every frame."""
    corners = np.array([0, 0, 40, 100]) + np.arange(5)[:, None] * [200, 0, 200, 0]
    tracker, seen = nebp.Tracker(nebp.load_model(video=True), report="all"), set()
    for frame in range(60):
        if frame == 50:
            tracker.save(tmp_path / "tracker.npz")
            tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
        labels = [f"kind {frame} {box}" for box in range(5)]
        labels[0] = labels[0] if frame > 25 else "person"
        tracks = tracker.update(corners, frame / 30, score=0.9, label=labels)
        leftmost = tracks.state[:, 0] < 100
        seen |= set(zip(tracks.identity[leftmost], tracks.label[leftmost], strict=True))
    assert [label for _, label in seen] == ["person"] and leftmost.sum() == 1
