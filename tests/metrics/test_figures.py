import itertools

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.metrics.evaluation import bootstrap, bootstrap_metrics, lost_amota, worst_scenes
from nebp_jax.metrics.matching import mean_gospa
from nebp_jax.training.validation import area_under_roc


@pytest.mark.parametrize("seed", range(10))
def test_gospa_equals_the_best_of_all_assignments(seed):
    rng = np.random.default_rng(seed)
    truth, tracks = rng.uniform(0, 5, (4, 2)), rng.uniform(0, 5, (5, 2))
    cost = np.minimum(np.linalg.norm(truth[:, None] - tracks, axis=2), 2)
    best = min(cost[range(4), order].sum() for order in itertools.permutations(range(5), 4)) + 1
    figures = mean_gospa(nebp.Boxes.of(truth), nebp.Boxes.of(tracks), 1, 2.0)
    assert figures["gospa"] == pytest.approx(best)
    assert figures["false"] - figures["missed"] == pytest.approx(1)


@pytest.fixture
def line():
    frame = np.arange(100)
    truth = nebp.Boxes.of(np.column_stack([frame, 0 * frame]), frame=frame, identity=0)
    return nebp.Scene("line", 500_000 * frame, list(map(str, frame)), truth=truth)


def test_the_match_distance_decides_what_is_right_and_cuts_off_gospa(line):
    tracks = [line.truth.replace(center=line.truth.center + [0, 3, 0])]
    near, far = nebp.evaluate([line], tracks), nebp.evaluate([line], tracks, match_distance=5)
    assert (near.overall["amota"], far.overall["amota"]) == (0, 1)
    assert [result.gospa()["all"]["gospa"] for result in (near, far)] == pytest.approx([2, 3])
    with pytest.raises(nebp.InputError, match="match_distance: expected a positive"):
        nebp.evaluate([line], tracks, match_distance=0)


def test_each_kind_of_error_is_blamed_for_its_own_loss(line):
    truth = line.truth
    ghost = truth.replace(
        center=truth.center + 50, identity=truth.identity + 1, score=truth.score + 0.1
    )
    cases = {
        "unreached recall": truth[:50],
        "false tracks": nebp.Boxes.concatenate([truth, ghost[:25]]).sorted_by_frame(),
        "switches": truth.replace(identity=truth.frame // 10),
    }
    for cause, tracks in cases.items():
        row = lost_amota(nebp.evaluate([line], [tracks]))["all"]
        assert row[cause] == pytest.approx(1 - row["amota"]) and row[cause] > 0.05


def test_worst_scenes_and_intervals_tell_a_good_scene_from_a_bad_one(line):
    scenes, tracks = [line, line.replace(name="bad")], [line.truth, line.truth[:50]]
    worst = worst_scenes(nebp.evaluate(scenes, tracks), scenes, 1)
    assert worst == {"bad": {"fp": 0, "fn": 50, "ids": 0}}
    interval = bootstrap(nebp.evaluate(scenes, tracks), 2, 40)
    assert interval["2.5 %"]["amota"] == pytest.approx(
        nebp.evaluate([line], tracks[1:]).overall["amota"]
    )
    assert interval["97.5 %"]["amota"] == 1


def test_a_paired_interval_shows_a_margin_that_the_unpaired_ones_hide(line):
    scenes, lengths = [line] * 6, np.array([20, 30, 50, 60, 80, 90])
    worse, better = (
        nebp.evaluate(scenes, [line.truth[:n] for n in lengths + more]) for more in (0, 9)
    )
    assert bootstrap(better, 6, 100)["2.5 %"]["amota"] < worse.overall["amota"]
    # Every draw has 0.09 more recall, which is 3.9 of AMOTA's 40 levels.
    for end in bootstrap(better, 6, 100, worse).values():
        assert 3 / 40 - 1e-9 <= end["amota"] <= 4 / 40 + 1e-9


def test_weighing_scenes_gives_what_evaluating_a_draw_gives():
    scenes = [nebp.simulate(seed) for seed in range(4)]
    rng, tracks = np.random.default_rng(0), []
    for truth in (scene.truth for scene in scenes):
        identity = truth.identity + 40 * (truth.frame > 25)
        score = rng.random(80)[identity]
        center = truth.center + rng.normal(size=truth.center.shape) * (1.3 - score[:, None])
        tracks.append(truth.replace(center=center, identity=identity, score=score))
    figures = bootstrap_metrics(
        nebp.evaluate(scenes, tracks).data["car"], 2.0, np.array([[2, 0, 1, 1]])
    )
    draw = 0, 0, 2, 3
    exact = nebp.evaluate([scenes[n] for n in draw], [tracks[n] for n in draw]).by_class["car"]
    np.testing.assert_allclose(
        figures[0], [exact["amota"], exact["amotp"], exact["ids"]], atol=0.002
    )


def test_area_under_roc_counts_pairs():
    rng = np.random.default_rng(0)
    scores, positive = rng.integers(5, size=40), rng.random(40) < 0.4
    margins = scores[positive, None] - scores[~positive]
    assert area_under_roc(scores, positive) == pytest.approx(np.heaviside(margins, 0.5).mean())


def test_gospa_scores_the_confident_boxes_as_they_were_given(line):
    def gospa(tracks, truth=line.truth):
        scores = nebp.evaluate([line.replace(truth=truth)], [tracks], match_distance=10)
        return scores.gospa()["all"]

    ends = line.truth[np.array([0, 99])]
    assert gospa(ends)["gospa"] == gospa(ends)["missed"] == pytest.approx(5 * 0.98)
    assert gospa(line.truth, ends)["false"] == pytest.approx(5 * 0.98)
    ghost = line.truth.replace(center=line.truth.center + 500, identity=line.truth.identity + 1)
    for confident, cost in ((True, 5), (False, 0)):
        weak = ghost.replace(score=np.full(100, 0.01), confident=np.full(100, confident))
        assert gospa(nebp.Boxes.concatenate([line.truth, weak]).sorted_by_frame())["gospa"] == cost
