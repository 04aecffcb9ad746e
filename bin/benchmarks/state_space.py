"""Compares `particle_filter` and `gaussian_filter` with NumPy and Stone Soup on two scenarios."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from benchmarks import close_pass, crossing, numpy_filter, stone_soup
from benchmarks.clocks import in_turns, timed
from benchmarks.live import is_installed
from benchmarks.parts import Workload
from nebp_jax import gaussian_filter, particle_filter
from nebp_jax.metrics.evaluation import Table

PARTICLES = 1000
OURS = particle_filter(crossing.system(), PARTICLES, capacity=12)
SCREENED = particle_filter(crossing.system(), PARTICLES, capacity=12, screening=True)


def track(run: crossing.Run, tracker: Any = OURS) -> list[Float[ndarray, "declared 2"]]:
    """Returns the positions that `tracker` declares after each scan of a crossing `run`."""
    _, report = jax.device_get(tracker.scan(jax.random.key(0), tracker.init(), *run[:3]))
    return [
        state[declared, :2] for state, declared in zip(report.state, report.declared, strict=True)
    ]


def compare(work: Workload) -> Table:
    """Returns a table of each filter's time and GOSPA in the scenario of five crossing objects."""
    runs = (
        crossing.read(Path(work.crossing))
        if work.crossing
        else [crossing.simulate(n) for n in range(4)]
    )
    gaussian = functools.partial(gaussian_filter, crossing.gaussian_system(), capacity=12)
    filters: dict[str, Callable] = {
        "Gaussians": functools.partial(track, tracker=gaussian()),
        "not sharpened": functools.partial(track, tracker=gaussian(sharpen=False)),
        "particles": track,
        "with screening": functools.partial(track, tracker=SCREENED),
        "NumPy": functools.partial(numpy_filter.track, count=PARTICLES),
    }

    def score(runs: list[crossing.Run], estimates: list) -> float:
        return float(np.mean(list(map(crossing.mean_gospa, runs, estimates))))

    peer = functools.partial(stone_soup.particle_jpda, count=PARTICLES)
    return _table(filters, peer, runs, score, work.repeats)


def close_encounters(work: Workload) -> Table:
    """Returns a table of each filter's time and GOSPA in the scenario of four objects that meet.

    The learned parameters come from the first four runs.
    """
    runs = (
        close_pass.read(Path(work.close_pass))
        if work.close_pass
        else [close_pass.simulate(seed) for seed in range(6)]
    )
    started = time.process_time()
    learned = close_pass.learn(runs[:4], progress=False)
    values = ", ".join(f"{name} {value:.3g}" for name, value in learned.items())
    print(f"learned in {time.process_time() - started:.0f} CPU seconds, with compiling: {values}")
    particles = particle_filter(
        close_pass.system(), PARTICLES, close_pass.CAPACITY, declare_above=close_pass.DECLARE_ABOVE
    )
    trackers = {
        "Gaussians": close_pass.gaussian_filter(),
        "not sharpened": close_pass.gaussian_filter(sharpen=False),
        "before learning": close_pass.gaussian_filter(close_pass.WRONG),
        "learned": close_pass.gaussian_filter(learned),
        "particles": particles,
    }
    filters: dict[str, Callable] = {
        name: functools.partial(close_pass.track, tracker) for name, tracker in trackers.items()
    }
    filters["smoothed"] = functools.partial(filters["Gaussians"], smooth=True)
    return _table(filters, stone_soup.gaussian_jpda, runs, close_pass.rms_gospa, work.repeats)


def _table(
    filters: dict[str, Callable], peer: Callable, runs: list, score: Callable, repeats: int
) -> Table:
    """Returns a table of each filter's time and `score` on the `runs`.

    The `filters` are timed in alternation, `repeats` times. Stone Soup's `peer` is slow, so it is
    timed only once.
    """
    estimates_by_filter: dict[str, list] = {}

    def track_all(name: str, tracker: Callable) -> None:
        estimates_by_filter[name] = [tracker(run) for run in runs]

    jobs = {name: functools.partial(track_all, name, tracker) for name, tracker in filters.items()}
    seconds = in_turns(jobs, repeats)
    if is_installed("stonesoup", "Stone Soup", "pip install 'nebp_jax[benchmark]'"):
        _, seconds["Stone Soup"] = timed(track_all, "Stone Soup", peer)
    return {
        name: {"ms a run": 1e3 * seconds[name] / len(runs), "GOSPA": score(runs, estimates)}
        for name, estimates in estimates_by_filter.items()
    }
