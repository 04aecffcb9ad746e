"""The chain over seen, hidden and gone, against a plain hidden Markov model and simulated runs."""

import numpy as np
import pytest
from scipy.special import expit

import nebp_jax as nebp
from nebp_jax.extensions import counts

CHAIN = {
    "seen_detection": (1.0, 2.0),
    "hiding": (-1.5, -2.0),
    "hidden_detection": (-2.0, 0.5),
    "hidden_survival": 0.8,
}


def chances(score, chain=CHAIN):
    names = "seen_detection", "hiding", "hidden_detection"
    return [expit(chain[name][0] + chain[name][1] * score) for name in names]


@pytest.mark.parametrize("score", [0.225, 0.875])
def test_existence_through_misses_is_that_of_the_forward_algorithm(score):
    model = nebp.plain_model().with_parameters(**CHAIN, survival=0.97, declare_above=0.01)
    tracker = nebp.Tracker(model, report="all")
    for now in range(5):
        tracks = tracker.update([[0, 0]], now, score=score)
    (p, h, q), g = chances(score), CHAIN["hidden_survival"]
    moves = 0.97 * np.array([[1 - h, h * g], [0, g]])
    moves = np.vstack([np.column_stack([moves, 1 - moves.sum(1)]), [0, 0, 1]])
    belief, first_found = np.array([1.0, 0, 0]), []
    for now in range(5, 10):
        first_found.append(belief @ moves @ [p, q, 0])
        belief = belief @ moves * [1 - p, 1 - q, 1]
        tracks = tracker.update([], now)
        assert tracks.existence[0] == pytest.approx(belief[:2].sum() / belief.sum(), abs=2e-3)
    fitted_by = counts.next_detection(CHAIN | {"survival": 0.97}, 1, 5)[int(20 * score)]
    np.testing.assert_allclose(fitted_by, first_found, 1e-6)


def simulated_detections(rng, objects=1500, scans=40):
    rows = []
    for track, score in enumerate(rng.uniform(0.1, 0.9, objects)):
        (p, h, q), state = chances(score), "seen"
        rows.append((track, scans, score))
        for left in range(scans - 1, -1, -1):
            state = "hidden" if rng.random() < h else state
            if state == "hidden" and rng.random() > CHAIN["hidden_survival"]:
                break
            if rng.random() < (p if state == "seen" else q):
                rows.append((track, left, score))
                state = "seen"
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_counting_runs_of_misses_recovers_the_chain():
    misses = counts.misses_after(*simulated_detections(np.random.default_rng(0)))
    fitted = counts.presence(misses, 0.5)
    for score in (0.3, 0.7):
        np.testing.assert_allclose(chances(score, fitted), chances(score), 0.15)
    assert fitted["hidden_survival"] == pytest.approx(0.8, abs=0.03)


def test_without_counts_the_chain_has_the_given_p_d():
    fitted = counts.presence(counts.NO_MISSES, 0.1, detected=0.7)
    assert chances(0.2, fitted)[0] == chances(0.9, fitted)[0] == pytest.approx(0.7)
