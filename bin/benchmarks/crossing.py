"""Defines a scenario in which five objects cross, and two sensors measure range and bearing.

The scenario comes from Meyer et al., "Message passing algorithms for scalable multitarget tracking"
(2018).
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from nebp_jax import GaussianStateSpace, StateSpace, constant_velocity, gospa, range_bearing_sensor
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError

STEPS, PADDED = 200, 24
SENSORS = np.array([[0.0, 5000], [0, -5000]])
NOISE = np.array([25, np.radians(0.5)])
ACCELERATION, SPEED, REGION, REACH = 0.1, 10.0, 3000.0, 6000.0
P_D, P_S, FALSE_ALARMS, BIRTHS = 0.9, 0.999, 5, 0.01
CLUTTER = FALSE_ALARMS / (REACH * 2 * np.pi)


class Run(NamedTuple):
    """A run holds the padded measurements and the ground truth of one trial of the scenario.

    The two sensors take turns, so there are two scans in each time step.
    """

    z: Float[ndarray, "scans PADDED 4"]
    """Each measurement holds range, bearing, and the x and y of the sensor."""
    valid: Bool[ndarray, "scans PADDED"]
    dt: Float[ndarray, " scans"]
    truth: Boxes


def padded(scans: list[Float[ndarray, "J 2"]], truth: Boxes) -> Run:
    """Returns a `Run` with this `truth`, from the ranges and bearings of each of the `scans`."""
    valid = np.arange(PADDED) < np.array([len(scan) for scan in scans])[:, None]
    z = np.tile(np.pad(SENSORS, ((0, 0), (2, 0)))[:, None], (STEPS, PADDED, 1))
    z[valid, :2] = np.concatenate(scans)
    return Run(z, valid, np.tile([1.0, 0.0], STEPS), truth)


def as_boxes(by_step: list[Float[ndarray, "N 2"]], **columns: Any) -> Boxes:
    """Joins the positions of each time step into one `Boxes`, with any further `columns`."""
    frame = np.repeat(np.arange(STEPS), [len(positions) for positions in by_step])
    return Boxes.of(np.concatenate(by_step), frame=frame, **columns)


def mean_gospa(run: Run, by_scan: list[Float[ndarray, "N 2"]]) -> float:
    """Scores estimated positions against the ground truth, after the last scan of each step.

    Args:
        run: The run that was tracked.
        by_scan: The estimated positions after each scan, in metres.

    Returns:
        The mean GOSPA, with p = 1 and a cut-off of 100 m.
    """
    truth = [boxes.center[:, :2] for boxes in run.truth.sorted_by_frame().by_frame(STEPS)]
    return gospa(truth, by_scan[1::2], cutoff=100, p=1).total.mean()


def read_table(path: Path, columns: int) -> Float[ndarray, "rows columns"]:
    """Returns the first `columns` columns of `path`, a CSV file of numbers with a header."""
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(columns), ndmin=2)
    except (OSError, ValueError) as error:
        cause = f"it is not a table of {columns} numbers a row ({error})"
        raise InputError(f"{path}: {cause}") from None
    if not len(table) or not np.isfinite(table).all():
        raise InputError(f"{path}: it has no rows, or a value that is not finite")
    return table


def read(folder: Path) -> list[Run]:
    """Reads the runs that are stored in a folder.

    Args:
        folder: It holds detections.csv (scene, time, sensor, range, bearing) and truth.csv (scene,
            time, id, x, y).

    Returns:
        One run for each scene.
    """
    tables = [read_table(folder / name, 5) for name in ("detections.csv", "truth.csv")]
    runs = []
    for scene in np.unique(tables[0][:, 0]):
        measured, true_rows = (table[table[:, 0] == scene, 1:] for table in tables)
        turns = itertools.product(range(1, STEPS + 1), range(len(SENSORS)))
        scans = [measured[(measured[:, :2] == turn).all(1), 2:] for turn in turns]
        if sum(map(len, scans)) < len(measured) or max(map(len, scans)) > PADDED:
            limits = f"times 1 to {STEPS}, sensors 0 and 1, and {PADDED} rows a scan"
            raise InputError(f"{folder}: scene {scene:g} does not fit {limits}")
        frame, identity = true_rows[:, :2].astype(int).T
        runs.append(padded(scans, Boxes.of(true_rows[:, 2:], frame=frame - 1, identity=identity)))
    return runs


def simulate(seed: int) -> Run:
    """Simulates one run from a random `seed`.

    The objects start 1 km from the origin and head for it. One appears every five steps, and each
    lasts for 150 steps.
    """
    rng = np.random.default_rng(seed)
    scans, paths, present = [], [], []
    outward = np.exp(2j * np.pi * np.arange(5) / 5).view(float).reshape(5, 2)[:, ::-1]
    x = np.hstack([1000 * outward, -SPEED * outward])
    first = np.arange(4, 25, 5)
    for step in range(STEPS):
        x = moved(x.T, rng.normal(size=(2, 5)), 1).T
        present.append(np.flatnonzero((first <= step) & (step <= first + 150)))
        paths.append(x[present[-1], :2])
        for sensor in SENSORS:
            east, north = (paths[-1][rng.random(len(paths[-1])) < P_D] - sensor).T
            measured = rng.normal(np.c_[np.hypot(east, north), np.arctan2(north, east)], NOISE)
            clutter = rng.uniform([0, -np.pi], [REACH, np.pi], (rng.poisson(FALSE_ALARMS), 2))
            scans.append(rng.permutation(np.vstack([measured, clutter]))[:PADDED])
    return padded(scans, as_boxes(paths, identity=np.concatenate(present)))


# The model's functions take `xp`, which is either numpy or jax.numpy. The components of a state
# (x, y, vx, vy) or of a measurement lie along the first axis.


def moved(x: Any, normal: Any, dt: Any, xp: Any = np) -> Any:
    """Returns the state `x` after `dt` seconds, accelerated by the standard `normal` draws."""
    push = ACCELERATION * normal
    return xp.concatenate([x[:2] + dt * x[2:] + dt**2 / 2 * push, x[2:] + dt * push])


def log_likelihood(x: Any, z: Any, xp: Any = np) -> Any:
    """Returns the log likelihood of the range and bearing in `z`, given the state `x`."""
    east, north = x[0] - z[2], x[1] - z[3]
    in_range = (z[0] - xp.sqrt(east**2 + north**2)) / NOISE[0]
    in_bearing = ((z[1] - xp.arctan2(north, east) + np.pi) % (2 * np.pi) - np.pi) / NOISE[1]
    return -(in_range**2 + in_bearing**2) / 2 - np.log(2 * np.pi * NOISE.prod())


def newborn(z: Any, normal: Any, xp: Any = np) -> Any:
    """Returns a new object's state near the measurement `z`, from four standard `normal` draws."""
    distance, bearing = z[0] + NOISE[0] * normal[0], z[1] + NOISE[1] * normal[1]
    position = z[2] + distance * xp.cos(bearing), z[3] + distance * xp.sin(bearing)
    return xp.stack([*position, *(SPEED * normal[2:])])


def birth_intensity(z: Any, xp: Any = np) -> Any:
    """Returns the intensity of newly detected objects at the measurement `z`.

    Births are uniform in a square. The factor of range is the Jacobian of the change from x and y
    to range and bearing.
    """
    inside = xp.abs(newborn(z, 0 * z, xp)[:2]).max(0) < REGION
    return inside * P_D * BIRTHS / (2 * REGION) ** 2 * z[0]


def system() -> StateSpace:
    """Returns the scenario's state-space model for a particle filter."""
    return StateSpace(
        transition=lambda key, x, dt: moved(x, jax.random.normal(key, (2,)), dt, jnp),
        log_likelihood=lambda x, z: log_likelihood(x, z, jnp),
        birth=lambda key, z: newborn(z, jax.random.normal(key, (4,)), jnp),
        detection_probability=P_D,
        survival_probability=P_S,
        clutter_intensity=CLUTTER,
        birth_intensity=lambda z: birth_intensity(z, jnp),
    )


def gaussian_system() -> GaussianStateSpace:
    """Returns the scenario's model for a Gaussian filter, with a linearised birth density."""

    def process_noise(x: Any, dt: Any) -> Any:
        push = ACCELERATION * jnp.array([dt**2 / 2, dt])
        return jnp.kron(jnp.outer(push, push), jnp.eye(2))

    return GaussianStateSpace(
        dynamics=constant_velocity(0)["dynamics"],
        process_noise=process_noise,
        **range_bearing_sensor(NOISE, [SPEED, SPEED]),
        detection_probability=P_D,
        survival_probability=P_S,
        clutter_intensity=CLUTTER,
        birth_intensity=lambda z: birth_intensity(z, jnp),
    )
