"""Defines a scenario in which four objects meet, and a sensor measures their positions.

The scenario comes from Williams, "Marginal multi-Bernoulli filters" (2015), in the form that papers
on the Poisson multi-Bernoulli mixture (PMBM) filter use.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

import nebp_jax as nebp
from benchmarks.crossing import read_table
from nebp_jax.state_space.gaussian_filter import GaussianFilter

STEPS, MEETING, PADDED, SIDE = 81, 40, 32, 300.0
CAPACITY, DECLARE_ABOVE = 24, 0.4
TRUE = {"q": 0.02, "noise": 1.0, "p_d": 0.9, "false_alarms": 10.0, "births": 0.005}
WRONG = {"q": 0.5, "noise": 4.0, "p_d": 0.62, "false_alarms": 2.0, "births": 0.2}
"""These deliberately wrong parameters are the starting point for learning."""


class Run(NamedTuple):
    """A run holds the padded measurements and the ground truth of one trial of the scenario."""

    z: Float[ndarray, "STEPS PADDED 2"]
    valid: Bool[ndarray, "STEPS PADDED"]
    truth: Float[ndarray, "STEPS objects 2"]
    """The position of each object, or NaN once it has ended."""


def padded(scans: list[Float[ndarray, "J 2"]], truth: ndarray) -> Run:
    """Returns a `Run` with this `truth`, in which each of the `scans` has `PADDED` rows."""
    valid = np.arange(PADDED) < np.array([len(scan) for scan in scans])[:, None]
    z = np.zeros((STEPS, PADDED, 2))
    z[valid] = np.concatenate(scans)
    return Run(z, valid, truth)


def read(folder: Path) -> list[Run]:
    """Reads the runs that are stored in a folder.

    Args:
        folder: It holds detections.csv (scene, time, x, y) and truth.csv (scene, time, x, y, id).

    Returns:
        One run for each scene.
    """
    detections = read_table(folder / "detections.csv", 4)
    all_truth = read_table(folder / "truth.csv", 5)
    runs = []
    for scene in np.unique(detections[:, 0]):
        measured, true_rows = (table[table[:, 0] == scene, 1:] for table in (detections, all_truth))
        scans = [measured[measured[:, 0] == time, 1:] for time in range(STEPS)]
        times = np.append(measured[:, 0], true_rows[:, 0])
        if not np.isin(times, range(STEPS)).all() or max(map(len, scans)) > PADDED:
            limits = f"times 0 to {STEPS - 1}, and {PADDED} rows a scan"
            raise nebp.InputError(f"{folder}: scene {scene:g} does not fit {limits}")
        names, slot = np.unique(true_rows[:, 3], return_inverse=True)
        truth = np.full((STEPS, len(names), 2), np.nan)
        truth[true_rows[:, 0].astype(int), slot] = true_rows[:, 1:3]
        runs.append(padded(scans, truth))
    return runs


def simulate(seed: int) -> Run:
    """Simulates one run from a random `seed`.

    Each path is drawn forwards and backwards in time from the step at which the objects meet. The
    first object ends at that step.
    """
    rng = np.random.default_rng(seed)
    F = np.eye(4) + np.eye(4, k=2)
    Q = TRUE["q"] * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    x = rng.multivariate_normal(np.zeros(4), Q, (STEPS, 4), method="cholesky")
    x[MEETING] = rng.normal([SIDE / 2, SIDE / 2, 0, 0], 0.1**0.5, (4, 4))
    for step in range(MEETING):
        x[MEETING + step + 1] += x[MEETING + step] @ F.T
        x[MEETING - step - 1] = (x[MEETING - step] + x[MEETING - step - 1]) @ np.linalg.inv(F).T
    x[MEETING:, 0] = np.nan
    scans = []
    for places in x[..., :2]:
        seen = places[np.isfinite(places[:, 0]) & (rng.random(4) < TRUE["p_d"])]
        clutter = rng.uniform(0, SIDE, (rng.poisson(TRUE["false_alarms"]), 2))
        scans.append(
            rng.permutation(np.vstack([rng.normal(seen, TRUE["noise"]), clutter]))[:PADDED]
        )
    return padded(scans, x[..., :2])


def system(values: dict[str, Any] = TRUE) -> nebp.GaussianStateSpace:
    """Returns the scenario's state-space model, for parameter `values` with the keys of `TRUE`."""
    return nebp.GaussianStateSpace(
        **nebp.constant_velocity(values["q"]),
        **nebp.position_sensor(values["noise"], [1, 1]),
        detection_probability=values["p_d"],
        survival_probability=0.99,
        clutter_intensity=values["false_alarms"] / SIDE**2,
        birth_intensity=values["births"] / SIDE**2,
        initial_intensity=1.5 / SIDE**2,
        volume=SIDE**2,
    )


def gaussian_filter(values: dict[str, Any] = TRUE, **settings: Any) -> GaussianFilter:
    """Returns a Gaussian filter for the parameter `values`, with any further filter `settings`."""
    return nebp.gaussian_filter(system(values), CAPACITY, declare_above=DECLARE_ABOVE, **settings)


def learn(runs: list[Run], start: dict[str, float] = WRONG, **settings: Any) -> dict[str, float]:
    """Learns the scenario's parameters from measurements alone, with `fit_parameters`.

    The optimiser works on the log odds of p_d, and on the logarithms of the other parameters.

    Args:
        runs: The runs to learn from.
        start: The initial parameters.
        settings: Further arguments of `fit_parameters`.

    Returns:
        The learned parameters, with the keys of `start`.
    """

    def values_of(free: dict[str, Any]) -> dict[str, Any]:
        return jax.tree.map(jnp.exp, free) | {"p_d": jax.nn.sigmoid(free["p_d"])}

    free = jax.tree.map(np.log, start | {"p_d": start["p_d"] / (1 - start["p_d"])})
    z, valid, _ = zip(*runs, strict=True)
    free, _ = nebp.fit_parameters(
        lambda free: gaussian_filter(values_of(free)), free, z, valid, 1.0, **settings
    )
    return jax.tree.map(float, values_of(free))


def track(tracker: Any, run: Run, smooth: bool = False) -> Float[ndarray, "STEPS slots 2"]:
    """Tracks the objects of one run.

    Args:
        tracker: A Gaussian filter or a particle filter.
        run: The run to track.
        smooth: Whether to smooth the estimates afterwards.

    Returns:
        The estimated positions in metres, `[STEPS, slots, 2]`.
    """
    _, reports = tracker.scan(jax.random.key(0), tracker.init(), run.z, run.valid, 1.0)
    return np.asarray((tracker.smooth(reports, 1.0) if smooth else reports).estimates)[..., :2]


def rms_gospa(runs: list[Run], estimates: list[Any]) -> float:
    """Returns the root mean square GOSPA of the `estimates`, over all steps of all `runs`.

    GOSPA is computed with p = 2 and a cut-off of 10 m.
    """
    pairs = zip(runs, estimates, strict=True)
    totals = [nebp.gospa(run.truth, positions, cutoff=10, p=2).total for run, positions in pairs]
    return float(np.sqrt(np.mean(np.square(totals))))
