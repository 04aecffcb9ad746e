"""`particle_filter` on the crossing objects, beside NumPy and Stone Soup."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from benchmarks import crossing, numpy_filter, stone_soup
from benchmarks.clocks import in_turns, timed
from benchmarks.live import is_installed
from benchmarks.parts import Workload
from nebp_jax.metrics.evaluation import Table
from nebp_jax.tracking.particle_filter import ParticleFilter

PARTICLES = 1000
OURS = ParticleFilter(crossing.system(), PARTICLES, capacity=12)
SCREENED = ParticleFilter(crossing.system(), PARTICLES, capacity=12, screening=True)
_empty = functools.cache(OURS.init)


def track(run: crossing.Run, tracker: ParticleFilter = OURS) -> list[Float[ndarray, "declared 2"]]:
    _, report = jax.device_get(tracker.scan(jax.random.key(0), _empty(), *run[:3]))
    return [state[own, :2] for state, own in zip(report.state, report.declared, strict=True)]


def compare(work: Workload) -> Table:
    runs = (
        crossing.read(Path(work.crossing))
        if work.crossing
        else [crossing.simulate(n) for n in range(4)]
    )
    filters: dict[str, Callable] = {
        "nebp_jax": track,
        "with screening": functools.partial(track, tracker=SCREENED),
        "NumPy": functools.partial(numpy_filter.track, count=PARTICLES),
    }
    found: dict[str, list] = {}

    def track_all(name: str) -> None:
        found[name] = [filters[name](run) for run in runs]

    seconds = in_turns({name: functools.partial(track_all, name) for name in filters}, work.repeats)
    if is_installed("stonesoup", "Stone Soup", "pip install 'nebp_jax[benchmark]'"):
        filters["Stone Soup"] = functools.partial(stone_soup.particle_jpda, count=PARTICLES)
        _, seconds["Stone Soup"] = timed(track_all, "Stone Soup")  # It is too slow to repeat.
    errors = {name: list(map(crossing.mean_gospa, runs, found[name])) for name in filters}
    return {
        name: {"seconds a run": seconds[name] / len(runs), "GOSPA": float(np.mean(errors[name]))}
        for name in filters
    }
