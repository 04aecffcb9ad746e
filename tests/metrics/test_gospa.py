"""`gospa` against Stone Soup's, and against all assignments."""

import datetime
import itertools

import numpy as np
import pytest

import nebp_jax as nebp


def random_sets(seed, dimensions, steps=20):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 5, (2, steps))
    return [[rng.uniform(0, 5, (count, dimensions)) for count in side] for side in counts]


@pytest.mark.parametrize("dimensions, p", [(1, 1), (2, 2), (5, 1.5)])
def test_it_is_the_best_of_all_assignments(dimensions, p):
    truth, estimates = random_sets(0, dimensions)
    metric = nebp.gospa(truth, estimates, 3, p)
    np.testing.assert_allclose(metric.localization + metric.missed + metric.false, metric.total**p)
    for total, *sets in zip(metric.total, truth, estimates, strict=True):
        fewer, more = sorted(sets, key=len)
        best = min(
            (np.minimum(np.linalg.norm(fewer - more[list(rows)], axis=1), 3) ** p).sum()
            for rows in itertools.permutations(range(len(more)), len(fewer))
        )
        assert total**p == pytest.approx(best + 3**p / 2 * (len(more) - len(fewer)))


@pytest.mark.parametrize("dimensions, p", [(1, 1), (2, 2), (3, 2)])
def test_it_equals_stone_soups(dimensions, p):
    metrics = pytest.importorskip("stonesoup.metricgenerator.ospametric")
    from stonesoup.types.state import State

    truth, estimates = random_sets(1, dimensions)
    now = datetime.datetime(2020, 1, 1)
    for actual, *sets in zip(
        np.transpose(nebp.gospa(truth, estimates, 2, p)), estimates, truth, strict=True
    ):
        if any(map(len, sets)):
            states = [[State(point, now) for point in points] for points in sets]
            expected = metrics.GOSPAMetric(c=2, p=p).compute_gospa_metric(*states)[0].value
            names = "distance", "localisation", "missed", "false"
            np.testing.assert_allclose(actual, [expected[name] for name in names], 1e-6)


def test_rows_of_nan_or_masked_rows_are_empty_slots():
    padded = np.array([[[0, 0], [np.nan] * 2], [[np.nan] * 2] * 2])
    for truth in (
        padded,
        np.ma.array(np.nan_to_num(padded), mask=np.isnan(padded)),
        [[[0, 0]], []],
    ):
        metric = nebp.gospa(truth, [[[3, 4]], [[1, 1]]], cutoff=10, p=1)
        assert np.array(metric).T.tolist() == [[5, 5, 0, 0], [5, 0, 0, 5]]


@pytest.mark.parametrize(
    "truth, cutoff, message",
    [
        ([[[0, 0]]], 0, "expected a finite cutoff above 0"),
        ([], 1, "truth has 0 steps, but estimates has 1"),
        ([[0, 0]], 1, r"truth\[0\]: expected shape \[points, dimensions\]"),
        ([[[0, np.nan]]], 1, r"truth\[0\]: a point is not finite"),
        ([[[0, 0, 0]]], 1, r"estimates\[0\]: its points have 2 values, but the true ones have 3"),
    ],
)
def test_bad_input_is_named(truth, cutoff, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        nebp.gospa(truth, [[[1, 1]]], cutoff)
