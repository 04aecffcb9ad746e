"""One class with a fixed number of slots: the step and the scan for one's own `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import stages
from nebp_jax.bp.shapes import expect, expect_like
from nebp_jax.bp.trees import take
from nebp_jax.bp.types import FIRST_INTERVAL, Leaf, Measurements, Objects, Scalar, Scan
from nebp_jax.data.scene import Scene, label_indices
from nebp_jax.files import InputError
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import advance
from nebp_jax.runtime.tables import Runs, pad
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking import batch


class Frame(NamedTuple):
    """A `Scan` of a lone sensor."""

    measurements: Measurements
    dt: Scalar
    ego_shift: Float[Leaf, "3"]
    has_ego: Bool[Leaf, ""]


class State(NamedTuple):
    objects: Objects
    identity: Int[Leaf, " I"]
    next_identity: Int[Leaf, ""]


class Report(NamedTuple):
    """What one step found. Positions are relative to the frame's origin."""

    identity: Int[Leaf, " I"]
    state: Float[Leaf, "I 4"]
    covariance: Float[Leaf, "I 4 4"]
    existence: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    declared: Bool[Leaf, " I"]
    association: Float[Leaf, "I J"]
    """p(a_i = j), for the slots of the state that went in."""
    dropped: Int[Leaf, ""]
    """How many objects, the least probable, found no slot. If any did, start with more slots."""


def init(model: Model, capacity: int = 128) -> State:
    """A state with `capacity` empty slots."""
    empty = State(slots.no_objects(model, capacity), np.full(capacity, -1, np.int32), np.int32(0))
    return jax.tree.map(jnp.asarray, empty)


def _number(model: Model, label: str | int | Array) -> int | Array:
    if not isinstance(label, str):
        if isinstance(label, int) and not 0 <= label < len(model.classes):
            raise InputError(f"label: {label} is not one of the {len(model.classes)} classes")
        return label
    if (number := int(label_indices(np.array([label]), model.classes)[0])) < 0:
        raise InputError(f"label: '{label}' is not one of {', '.join(model.classes)}")
    return number


def _checked(model: Model, state: State, frame: Frame | Scan) -> Scan:
    if isinstance(frame, Frame):
        since = jnp.where(frame.dt > 0, frame.dt, FIRST_INTERVAL)
        frame = Scan(*frame, sensor=0, profile=-1, since=since)
    (objects,) = expect("state.identity", state.identity, (None,))
    (measurements,) = expect("frame.measurements.valid", frame.measurements.valid, (None,))
    expected = slots.no_input(model, objects, measurements)
    expect_like("state.objects", state.objects, expected[0])
    expect_like("frame", frame, expected[1])
    return jax.tree.map(jnp.asarray, frame)


def predict(
    model: Model, label: str | int | Array, key: PRNGKeyArray, state: State, frame: Frame | Scan
) -> State:
    """Moves objects to the time of `frame`, without using its measurements.

    `key` has no effect: particles receive their process noise in the update.
    """
    frame = _checked(model, state, frame)
    parameters = model.parameters_of(_number(model, label))
    return state._replace(objects=stages.predict(parameters.motion, state.objects, frame))


def step(
    model: Model, label: str | int | Array, key: PRNGKeyArray, state: State, frame: Frame | Scan
) -> tuple[State, Report]:
    """One whole step for a class, given by name or number. Slots are sorted by existence."""
    frame, objects = _checked(model, state, frame), state.objects
    if model.uses_cameras:  # Only the host can look for objects, so only detections are sighted.
        unseen = {"camera": jnp.zeros_like(objects.sensors["camera"])}
        objects = objects._replace(sensors=objects.sensors | unseen)
    objects, estimates, intermediates = advance(model, _number(model, label), key, objects, frame)
    capacity = len(state.identity)
    born = objects.existence[capacity:] > 0
    identity = jnp.concatenate([state.identity, state.next_identity + jnp.cumsum(born) - 1])
    identity = jnp.where(objects.existence > 0, identity, -1)
    dropped = jnp.maximum((objects.existence > 0).sum() - capacity, 0)
    kept = jnp.argsort(-objects.existence)[:capacity]
    objects, estimates, identity = take((objects, estimates, identity), kept)
    report = Report(identity, *estimates[:5], intermediates.enhanced, dropped)
    after = State(objects, identity, state.next_identity + born.sum())
    # Under `jax_enable_x64` the step widens numbers, and a scan needs them as they were.
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), after, state), report


def scan(
    model: Model, label: str | int | Array, key: PRNGKeyArray, state: State, frames: Frame | Scan
) -> tuple[State, Report]:
    """`step` over the leading axis of `frames`."""
    (count,) = expect("frames.dt", frames.dt, (None,))

    def one(state: State, inputs: tuple[Array, Frame | Scan]) -> tuple[State, Report]:
        return step(model, label, jax.random.fold_in(key, inputs[0]), state, inputs[1])

    return jax.lax.scan(one, state, (jnp.arange(count), frames))


def pad_scene(
    model: Model,
    label: str | int,
    scene: Scene,
    capacity: int | None = None,
    sources: Sources | None = None,
) -> tuple[Frame | Scan, Float[np.ndarray, "frames 3"]]:
    """One class's frames for `scan`, after NMS, and the origin of each. Runs on the host.

    A scene that names its sensors gives one entry for each scan, which also says whose it is.
    """
    batch.check_sources(model, [scene], sources or {})
    prepared = batch.prepare(model, scene, sources or {})
    leader, scans = model.leaders[_number(model, label)], len(prepared.origins)
    selection = take(prepared.selection, prepared.selection.label == leader)
    counts = np.bincount(selection.scan, minlength=scans)
    if capacity is not None and capacity < counts.max():
        raise InputError(f"capacity: a frame has {counts.max()} measurements, more than {capacity}")
    shape = scans, capacity or max(counts.max(), 1)
    rows = Runs(counts).padded(np.arange(scans), shape)
    padded = Scan(pad(selection.measurements, rows), *batch.clock_of(prepared))
    named = model.config.multisensor and (any(scene.detections.sensor) or scene.empty_scans)
    return padded if named else Frame(*padded[:4]), prepared.origins
