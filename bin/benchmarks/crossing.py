"""Five objects that cross, seen in range and bearing by two sensors: the scenario and its model.

It is that of Meyer et al., "Message passing algorithms for scalable multitarget tracking" (2018).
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
    """The sensors take turns, so there are two scans in each step."""

    z: Float[ndarray, "scans PADDED 4"]
    """Range, bearing, and the x and y of the sensor."""
    valid: Bool[ndarray, "scans PADDED"]
    dt: Float[ndarray, " scans"]
    truth: Boxes


def padded(scans: list[Float[ndarray, "J 2"]], truth: Boxes) -> Run:
    """A run, from the range and bearing of each scan's detections."""
    valid = np.arange(PADDED) < np.array([len(scan) for scan in scans])[:, None]
    z = np.tile(np.pad(SENSORS, ((0, 0), (2, 0)))[:, None], (STEPS, PADDED, 1))
    z[valid, :2] = np.concatenate(scans)
    return Run(z, valid, np.tile([1.0, 0.0], STEPS), truth)


def as_boxes(by_step: list[Float[ndarray, "N 2"]], **columns: Any) -> Boxes:
    frame = np.repeat(np.arange(STEPS), [len(own) for own in by_step])
    return Boxes.of(np.concatenate(by_step), frame=frame, **columns)


def mean_gospa(run: Run, by_scan: list[Float[ndarray, "N 2"]]) -> float:
    """GOSPA with a cut-off of 100 m, for the positions after each step's last scan."""
    truth = [boxes.center[:, :2] for boxes in run.truth.sorted_by_frame().by_frame(STEPS)]
    return gospa(truth, by_scan[1::2], cutoff=100, p=1).total.mean()


def read_table(path: Path, columns: int) -> Float[ndarray, "rows columns"]:
    """The first `columns` of a CSV file of numbers with a header."""
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(columns), ndmin=2)
    except (OSError, ValueError) as error:
        cause = f"it is not a table of {columns} numbers a row ({error})"
        raise InputError(f"{path}: {cause}") from None
    if not len(table) or not np.isfinite(table).all():
        raise InputError(f"{path}: it has no rows, or a value that is not finite")
    return table


def read(folder: Path) -> list[Run]:
    """The runs in detections.csv (scene, time, sensor, range, bearing) and truth.csv."""
    tables = [read_table(folder / name, 5) for name in ("detections.csv", "truth.csv")]
    runs = []
    for scene in np.unique(tables[0][:, 0]):
        found, true = (table[table[:, 0] == scene, 1:] for table in tables)
        turns = itertools.product(range(1, STEPS + 1), range(len(SENSORS)))
        scans = [found[(found[:, :2] == turn).all(1), 2:] for turn in turns]
        if sum(map(len, scans)) < len(found) or max(map(len, scans)) > PADDED:
            limits = f"times 1 to {STEPS}, sensors 0 and 1, and {PADDED} rows a scan"
            raise InputError(f"{folder}: scene {scene:g} does not fit {limits}")
        frame, identity = true[:, :2].astype(int).T
        runs.append(padded(scans, Boxes.of(true[:, 2:], frame=frame - 1, identity=identity)))
    return runs


def simulate(seed: int) -> Run:
    """Objects start 1 km from the origin and head for it. One appears every five steps, for 150."""
    rng, scans, paths, present = np.random.default_rng(seed), [], [], []
    outward = np.exp(2j * np.pi * np.arange(5) / 5).view(float).reshape(5, 2)[:, ::-1]
    x, first = np.hstack([1000 * outward, -SPEED * outward]), np.arange(4, 25, 5)
    for step in range(STEPS):
        x = moved(x.T, rng.normal(size=(2, 5)), 1).T
        present.append(np.flatnonzero((first <= step) & (step <= first + 150)))
        paths.append(x[present[-1], :2])
        for sensor in SENSORS:
            east, north = (paths[-1][rng.random(len(paths[-1])) < P_D] - sensor).T
            found = rng.normal(np.c_[np.hypot(east, north), np.arctan2(north, east)], NOISE)
            false = rng.uniform([0, -np.pi], [REACH, np.pi], (rng.poisson(FALSE_ALARMS), 2))
            scans.append(rng.permutation(np.vstack([found, false]))[:PADDED])
    return padded(scans, as_boxes(paths, identity=np.concatenate(present)))


# The model is written once for `xp` = numpy or jax.numpy. Values lie along the first axis.


def moved(x: Any, normal: Any, dt: Any, xp: Any = np) -> Any:
    push = ACCELERATION * normal
    return xp.concatenate([x[:2] + dt * x[2:] + dt**2 / 2 * push, x[2:] + dt * push])


def log_likelihood(x: Any, z: Any, xp: Any = np) -> Any:
    east, north = x[0] - z[2], x[1] - z[3]
    in_range = (z[0] - xp.sqrt(east**2 + north**2)) / NOISE[0]
    in_bearing = ((z[1] - xp.arctan2(north, east) + np.pi) % (2 * np.pi) - np.pi) / NOISE[1]
    return -(in_range**2 + in_bearing**2) / 2 - np.log(2 * np.pi * NOISE.prod())


def newborn(z: Any, normal: Any, xp: Any = np) -> Any:
    distance, bearing = z[0] + NOISE[0] * normal[0], z[1] + NOISE[1] * normal[1]
    position = z[2] + distance * xp.cos(bearing), z[3] + distance * xp.sin(bearing)
    return xp.stack([*position, *(SPEED * normal[2:])])


def birth_intensity(z: Any, xp: Any = np) -> Any:
    """Births are uniform in a square. The range is the Jacobian from x, y to range, bearing."""
    inside = xp.abs(newborn(z, 0 * z, xp)[:2]).max(0) < REGION
    return inside * P_D * BIRTHS / (2 * REGION) ** 2 * z[0]


def system() -> StateSpace:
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
    """The same model, with the linearised density of a new object."""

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
