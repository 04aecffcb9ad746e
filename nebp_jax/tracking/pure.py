"""One class with a fixed number of slots: stages and step, for one's own `jit` and `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.trees import Leaf, Runs, expect, expect_like, pad, take
from nebp_jax.data.scene import Boxes, Scene, checked_scene, has_covariances, label_indices
from nebp_jax.files import InputError
from nebp_jax.method import neural, slots
from nebp_jax.method import step as stages
from nebp_jax.method.measurements import check_kind, report_outside_in
from nebp_jax.method.model import Model
from nebp_jax.method.neural import Refinement
from nebp_jax.method.scans import first_interval
from nebp_jax.method.step import Dynamics, Estimates
from nebp_jax.sensors.sources import Sources
from nebp_jax.system.types import Measurements, Objects, Scalar, Scan
from nebp_jax.tracking.preparation import check_sources, clock_of, prepare


@struct.dataclass
class Report:
    """What one step found, for I slots of objects and J of measurements.

    Positions are relative to the frame's origin. The arrays of shape [I, J] have a row for each
    slot of the state that went into the step. All others describe the state that came out.
    """

    identity: Int[Leaf, " I"]
    """A number that stays with the object, or -1 in an empty slot."""
    state: Float[Leaf, "I 4"]
    """The estimated x, y, vx and vy."""
    covariance: Float[Leaf, "I 4 4"]
    existence: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    declared: Bool[Leaf, " I"]
    """Whether the object is reported as a track."""
    association: Float[Leaf, "I J"]
    """p(a_i = j), the probability that object i made measurement j."""
    dropped: Int[Leaf, ""]
    """How many objects, the least probable, found no slot. If any did, start with more slots."""
    height: Float[Leaf, " I"]
    """The z of the box's centre."""
    size: Float[Leaf, "I 3"]
    """The box's length, width and height, or NaN for a point."""
    yaw: Float[Leaf, " I"]
    """The box's heading in radians, or NaN for a point."""
    label: Int[Leaf, " I"]
    """The place of the likeliest class in `model.classes`."""
    confident: Bool[Leaf, " I"]
    """Whether the track is at least about as likely right as wrong."""
    detection: Int[Leaf, " I"]
    """The slot of the matched measurement in this frame, or -1."""
    omega: Float[Leaf, " J"]
    """The factor of each measurement's weights, after calibration: 1 where it is off."""
    mu: Float[Leaf, "I J"]
    """What was added to each pair's weight: 0 where it is off."""
    omega_logit: Float[Leaf, " J"]
    """omega*, the GNN's log odds that a measurement is true. NaN where it gave none."""
    mu_logit: Float[Leaf, "I J"]
    """mu*, the GNN's log odds that a pair is one object. NaN where its graph has no edge."""


Label = str | int | Array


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


def init(model: Model, capacity: int = 128) -> State:
    """A state with `capacity` empty slots."""
    empty = State(slots.no_objects(model, capacity), np.full(capacity, -1, np.int32), np.int32(0))
    return jax.tree.map(jnp.asarray, empty)


def _number(model: Model, label: Label) -> int | Array:
    """That of the class that `label` is tracked as."""
    if isinstance(label, str):
        number = int(label_indices(np.array([label]), model.classes)[0])
        if number < 0 and not model.in_images:
            raise InputError(f"label: '{label}' is not one of {', '.join(model.classes)}")
        label = max(number, 0)
    if not isinstance(label, int):
        return jnp.asarray(model.leaders)[label]
    if not 0 <= label < len(model.classes):
        raise InputError(f"label: {label} is not one of the {len(model.classes)} classes")
    return int(model.leaders[label])


def _checked(
    model: Model, label: Label, state: State, frame: Frame | Scan
) -> tuple[Model, int | Array, Objects, Scan]:
    """The arguments as the stages of `method/step.py` take them."""
    model = model if frame.measurements.covariance is None else model.widened(True)
    if isinstance(frame, Frame):
        since = jnp.where(frame.dt > 0, frame.dt, first_interval(model))
        frame = Scan(*frame, sensor=0, profile=-1, since=since)
    (held,) = expect("state.identity", state.identity, (None,))
    (measurements,) = expect("frame.measurements.valid", frame.measurements.valid, (None,))
    expected = slots.no_input(model, held, measurements)
    # The model may have become `wide` since padding, and then expects further fields.
    pairs = zip(frame.measurements, expected[1].measurements, strict=True)
    filled = (empty if given is None else given for given, empty in pairs)
    frame = frame._replace(measurements=Measurements._make(filled))
    expect_like("state.objects", state.objects, expected[0])
    expect_like("frame", frame, expected[1])
    objects, frame = jax.tree.map(jnp.asarray, (state.objects, frame))
    if model.uses_cameras:  # Only the host can look for objects, so only detections are sighted.
        unseen = {"camera": jnp.zeros_like(objects.sensors["camera"])}
        objects = objects._replace(sensors=objects.sensors | unseen)
    return model, _number(model, label), objects, frame


def predict(
    model: Model,
    label: Label,
    key: PRNGKeyArray,
    state: State,
    frame: Frame | Scan,
    *,
    motion: Dynamics | None = None,
) -> State:
    """Moves objects to the time of `frame`. Its measurements only say if all of it has shifted.

    `motion(x, dt)` stands in for constant velocity: it takes one (x, y, vx, vy), relative to the
    previous frame's origin, over `dt` seconds. The model's process noise is added to it.
    `key` has no effect: particles receive their process noise in the update.
    """
    objects = stages.predict(*_checked(model, label, state, frame), motion)
    return state._replace(objects=objects)


def weigh(model: Model, label: Label, predicted: State, frame: Frame | Scan) -> Weights:
    """The input of `associate`. A factor on its `pair` changes association, and no likelihood."""
    return stages.weigh(*_checked(model, label, predicted, frame))[0]


def refine(
    model: Model,
    label: Label,
    state: State,
    predicted: State,
    frame: Frame | Scan,
    weights: Weights,
    association: Association,
) -> Refinement:
    """The GNN's `omega` and `mu`, for `enhance`. Without networks they are 1 and 0."""
    previous = _checked(model, label, state, frame)[2]
    model, label, objects, frame = _checked(model, label, predicted, frame)
    expect("weights.pair", weights.pair, (len(state.identity), len(frame.measurements.valid)))
    _, fit = stages.weigh(model, label, objects, frame)
    return neural.refine(model, label, previous, objects, frame, weights, fit.rare, association)


def update(
    model: Model,
    label: Label,
    key: PRNGKeyArray,
    predicted: State,
    frame: Frame | Scan,
    association: Association,
    refinement: Refinement | None = None,
) -> tuple[State, Report]:
    """Ends a step, with what `step` returns. Without `refinement`, scores are the paper's."""
    model, label, objects, frame = _checked(model, label, predicted, frame)
    shape = len(predicted.identity), len(frame.measurements.valid)
    expect("association.paired", association.paired, shape)
    _, fit = stages.weigh(model, label, objects, frame)
    refinement = refinement or neural.no_refinement(*shape)
    inputs = objects, frame, fit, association, refinement.gnn
    objects, estimates, _ = stages.update(model, label, key, *inputs)
    return _settled(predicted, objects, estimates, association.paired, refinement)


def step(
    model: Model, label: Label, key: PRNGKeyArray, state: State, frame: Frame | Scan
) -> tuple[State, Report]:
    """All stages, for a class that is given by name or number. Slots are sorted by existence."""
    model, label, objects, frame = _checked(model, label, state, frame)
    objects, estimates, intermediates = stages.advance(model, label, key, objects, frame)
    refinement = Refinement(intermediates.omega, intermediates.mu, intermediates.gnn)
    return _settled(state, objects, estimates, intermediates.enhanced, refinement)


def _settled(
    state: State,
    objects: Objects,
    estimates: Estimates,
    paired: Float[Array, "I J"],
    refinement: Refinement,
) -> tuple[State, Report]:
    """Takes I + J slots back to the I of `state`."""
    capacity, alive = len(state.identity), objects.existence > 0
    born = jnp.cumsum(alive[capacity:])
    identity, order = slots.identities_after_step(
        estimates, state.identity, state.next_identity + born - 1
    )
    objects, estimates, identity = take((objects, estimates, identity), order[:capacity])
    height, size, (cos, sin) = *objects.box[:2], objects.box.heading.T
    is_point = (cos == 0) & (sin == 0) | objects.box.in_image
    omega_logit, mu_logit = _logits(refinement)
    report = Report(
        identity=identity,
        state=estimates.state,
        covariance=estimates.covariance,
        existence=estimates.existence,
        score=estimates.score,
        declared=estimates.declared,
        association=paired,
        dropped=jnp.maximum(alive.sum() - capacity, 0),
        height=height,
        size=jnp.where(size > 0, size, jnp.nan),
        yaw=jnp.where(is_point, jnp.nan, jnp.arctan2(sin, cos + is_point)),
        label=estimates.label,
        confident=estimates.confident,
        detection=jnp.where(estimates.matched, estimates.measurement, -1),
        omega=refinement.omega,
        mu=refinement.mu,
        omega_logit=omega_logit,
        mu_logit=mu_logit,
    )
    after = State(objects, identity, state.next_identity + born[-1])
    # Under `jax_enable_x64` the step widens numbers, and a scan needs them as they were.
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), after, state), report


def _logits(refinement: Refinement) -> tuple[Float[Array, " J"], Float[Array, "I J"]]:
    """Returns the GNN's omega* and mu*, with NaN where it gave none."""
    no_pairs = jnp.full_like(refinement.mu, jnp.nan)
    if refinement.gnn is None:
        return jnp.full_like(refinement.omega, jnp.nan), no_pairs
    graph, logits = refinement.gnn
    omega_logit = jnp.where(graph.measurements.valid, logits.true_detection, jnp.nan)
    on_edges = jnp.where(graph.reach > 0, logits.same_object, jnp.nan)
    return omega_logit, graph.gate.overlay(on_edges, no_pairs)


def scan(
    model: Model, label: Label, key: PRNGKeyArray, state: State, frames: Frame | Scan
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
    *,
    features: Any = None,
) -> tuple[Frame | Scan, Float[np.ndarray, "frames 3"]]:
    """One class's frames for `scan`, after NMS, and the origin of each. Runs on the host.

    A scene that names its sensors gives one entry for each scan, which also says whose it is.
    `features` has a row for each of `scene.detections`, in place of their own.
    """
    if features is not None:
        given = Boxes.of(scene.detections.center, features=features).features
        scene = scene.replace(detections=scene.detections.replace(features=given))
    scene = checked_scene(scene)
    if model.in_images and isinstance(label, str) and label not in model.classes:
        own = scene.detections[scene.detections.has_label([label])]
        own = own.replace(label=np.full(len(own), model.classes[_number(model, label)], object))
        scene = scene.replace(detections=own)
    model = model.widened(True) if has_covariances([scene]) else model
    check_kind(model, scene.detections, f"scene {scene.name}")
    check_sources(model, [scene], sources or {})
    report_outside_in([scene], model)
    prepared = prepare(model, scene, sources or {})
    leader, scans = _number(model, label), len(prepared.origins)
    selection = take(prepared.selection, prepared.selection.label == leader)
    counts = np.bincount(selection.scan, minlength=scans)
    if capacity is not None and capacity < counts.max():
        raise InputError(f"capacity: a frame has {counts.max()} measurements, more than {capacity}")
    shape = scans, capacity or max(counts.max(), 1)
    rows = Runs(counts).padded(np.arange(scans), shape)
    padded = Scan(pad(selection.measurements, rows), *clock_of(prepared))
    named = model.config.multisensor and (any(scene.detections.sensor) or scene.empty_scans)
    return padded if named else Frame(*padded[:4]), prepared.origins
