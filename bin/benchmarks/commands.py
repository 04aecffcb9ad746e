"""Times whole processes, in alternation with the same processes of another version."""

import functools
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clocks import OURS, Row, time_command, time_program
from benchmarks.parts import Workload
from benchmarks.scenes import simulate_points
from nebp_jax.data.csv_files import write_sheet
from nebp_jax.data.inputs import DataConfig
from nebp_jax.metrics.evaluation import Table

_JSON_BASELINE = """
import gzip, json, sys
data = open(sys.argv[1], "rb").read()
json.dumps(json.loads(gzip.decompress(data) if sys.argv[1].endswith(".gz") else data))
"""
WARM = """
import json, sys, timeit
import nebp_jax
from nebp_jax.data.inputs import DataConfig, read_dataset
data, detections, model, belief, store = sys.argv[1:]
nebp_jax.cache_compiled_code()
scenes = read_dataset(DataConfig(**json.loads(data)), detections).scenes
model = nebp_jax.load_model(model or None)
model = model.with_belief(belief or model.config.belief)
options = {"sources": {"bev": nebp_jax.open_store(store)} if store else {}, "fallback": None}
seconds = timeit.repeat(lambda: nebp_jax.track(model, scenes, **options), repeat=4, number=1)
print(sorted(seconds[1:])[1])
"""
_WARM_UP = """
import sys, timeit
import nebp_jax
model, unseen = sys.argv[1:]
options = {} if unseen else {"fallback": None}
tracker = nebp_jax.Tracker(nebp_jax.load_model(model or None), **options)
print(timeit.timeit(tracker.warm_up, number=1))
"""

Run = Callable[..., Row]
"""A run takes the folder of a checkout, and returns the figures measured with that version."""


def cache_of(work: Workload, source: Path) -> Path:
    """Returns the workload's cache folder for the checkout `source`. Versions share no cache."""
    return work.scratch / ("cache" if source == OURS else "other_cache")


def data_flags(work: Workload) -> dict[str, Any]:
    """Returns the workload's data flags, without the defaults, which another version might lack."""
    return {
        name: value for name, value in vars(work.data).items() if value != vars(DataConfig())[name]
    }


def _track(work: Workload, source: Path, *, first: bool = False, **flags: object) -> Row:
    """Times the track command of the checkout `source`, from an empty cache if `first` is set.

    Another version runs the model that it ships, instead of the workload's model.
    """
    if first:
        shutil.rmtree(cache_of(work, source), ignore_errors=True)
    model = {"model": work.model_path} if source == OURS else {}
    return time_command("track", cache_of(work, source), source, **flags, **model)


def in_turns_with_other(work: Workload, run: Run, repeats: int, both: bool = True) -> Row:
    """Measures this version and, in alternation, the version in `work.against` if there is one.

    Args:
        work: The benchmark's inputs.
        run: The measurement. Its first figure must be a time.
        repeats: How often each version is measured.
        both: If false, the other version is skipped, and its figures are NaN.

    Returns:
        The figures of the run of median time. The other version's figures follow, with "other's"
        before their names.
    """
    sources = [OURS, work.against] if both and work.against else [OURS]
    rounds = [[run(source) for source in sources] for _ in range(repeats)]
    our_row, *others = (
        sorted(rows, key=lambda row: next(iter(row.values())))[repeats // 2]
        for rows in zip(*rounds, strict=True)
    )
    if not work.against:
        return our_row
    other_row = others[0] if others else dict.fromkeys(our_row, float("nan"))
    return our_row | {f"other's {name}": value for name, value in other_row.items()}


def commands(work: Workload) -> Table:
    """Times the demo, tracking and evaluation on the workload, each in a new process.

    The table also gives each time as a multiple of a baseline, which is a process that only unzips,
    parses and serialises the detections.
    """
    data = data_flags(work)
    output = work.scratch / "tracks.json"
    cache = cache_of(work, OURS)
    track = functools.partial(_track, work, detections=work.detections, output=output, **data)

    def demo(source: Path) -> Row:
        return _track(work, source, first=True, output=work.scratch / "demo.csv")

    def warm(source: Path) -> Row:
        arguments = json.dumps(data), work.detections, work.model_path if source == OURS else ""
        return time_program(WARM, [*arguments, "", ""], cache_of(work, source), source)

    def baseline(_: Path) -> Row:
        return time_program(_JSON_BASELINE, [work.detections], cache)

    def evaluate(_: Path) -> Row:
        return time_command("evaluate", cache, results=output, output_dir=work.scratch, **data)

    table = {
        "demo, first run": in_turns_with_other(work, demo, 1),
        "track.py, first run": in_turns_with_other(work, functools.partial(track, first=True), 1),
        "JSON baseline": in_turns_with_other(work, baseline, work.repeats, both=False),
        "track.py, later runs": in_turns_with_other(work, track, work.repeats),
        "warm tracking alone": in_turns_with_other(work, warm, 1),
        "evaluate.py": in_turns_with_other(work, evaluate, 1, both=False),
    }
    unit = table["JSON baseline"]["seconds"]
    return {name: row | {"baselines": row["seconds"] / unit} for name, row in table.items()}


def warm_up(work: Workload) -> Table:
    """Returns a table of the time of `Tracker.warm_up` in a new process, with no cache."""

    def run(source: Path, unseen: str) -> Row:
        arguments = [work.model_path if source == OURS else "", unseen]
        return time_program(_WARM_UP, arguments, cache_of(work, source), source)

    cases = {"the model's classes": "", "and any other": "yes"}
    return {
        name: in_turns_with_other(work, functools.partial(run, unseen=unseen), 1)
        for name, unseen in cases.items()
    }


def _points(work: Workload, count: int, frames: int, label: str) -> Run:
    """Writes simulated points on four hectares to a CSV file, and returns a run that tracks it."""
    path = work.scratch / f"{count}.csv"
    boxes = simulate_points(count, frames, 200, label).detections
    x, y, _ = boxes.center.round(2).T.tolist()
    rows = zip((boxes.frame / 10).tolist(), boxes.label, boxes.score.tolist(), x, y, strict=True)
    write_sheet(path, ["time", "class", "score", "x", "y"], rows)
    output = work.scratch / "tracks.csv"
    return functools.partial(_track, work, detections=path, output=output, adapt=False)


def adapting(work: Workload) -> Table:
    """Times `track.py` on each recording and video, by default and with --noadapt."""
    inputs = [("detections", path) for path in work.recordings]
    inputs += [("dataroot", folder) for folder in work.videos]
    command = functools.partial(time_command, "track", cache_of(work, OURS), OURS)
    table = {}
    for flag, path in inputs:
        arguments = f"--{flag}={path}", f"--output={work.scratch / 'tracks.csv'}"
        rounds = [
            [command(*arguments, *more)["seconds"] for more in ([], ["--noadapt"])]
            for _ in range(1 + work.repeats)
        ]
        default, online = np.median(rounds[1:], axis=0)  # The first round compiles.
        name = "/".join(Path(path).parts[-2:])
        table[name] = {"default s": default, "--noadapt s": online, "ratio": default / online}
    return table


def large_files(work: Workload) -> Table:
    """Returns a table of the times of `track.py` on a simulated long recording and crowd.

    The other version skips the crowd, for which an older version may take minutes.
    """
    long = _points(work, 20, 30_000, "car")
    crowd = _points(work, 4000, 4, "pedestrian")
    return {
        "20 objects, 30,000 frames, first run": in_turns_with_other(
            work, functools.partial(long, first=True), 1
        ),
        "the same, later runs": in_turns_with_other(work, long, 1),
        "4,000 objects, 4 frames, first run": in_turns_with_other(
            work, functools.partial(crowd, first=True), 1, both=False
        ),
    }
