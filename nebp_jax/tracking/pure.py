"""The tracker as pure functions on padded arrays, for use under `jit`, `vmap` and `grad`.

These functions track one class with a fixed number of slots, and keep no state of their own.
`pad_scene` makes the frames, `init` makes an empty state, and `step` or `scan` tracks. To change
one part of the step, write it out from its stages: `predict`, `weigh`, `associate`, `refine`,
`enhance`, `associate` again, and `update`.

I is the number of slots for objects, and J the number of slots for measurements.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.trees import Leaf, expect, expect_like, pad, padded_rows, take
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
    """The result of one step, for I slots of objects and J slots of measurements.

    A report is a dataclass and a pytree. Positions are relative to the frame's origin. The arrays
    of shape `[I, J]` have a row for each slot of the state that went into the step. The other
    arrays over objects describe the state that came out.

    Args:
        identity: A number that stays with the object, or -1 in an empty slot, `[I]`.
        state: The estimated x, y, vx and vy, `[I, 4]`.
        covariance: The covariance of that estimate, `[I, 4, 4]`.
        existence: The probability that the object exists, `[I]`.
        score: The track score, by which AMOTA ranks the tracks, `[I]`.
        declared: Whether the object is reported as a track, `[I]`. These are exactly the boxes that
            `track(..., adapt=False)` and `Tracker(report="all")` give. The exception is a model
            with cameras, since only those two also look in the images for undetected objects.
        association: p(a_i = j), the probability that object i made measurement j, `[I, J]`.
        dropped: How many objects found no slot. The least probable objects are dropped. If this is
            above 0, start with more slots. `track` and `Tracker` grow their padding instead.
        height: The z of the box's centre, `[I]`.
        size: The box's length, width and height, or NaN for a point, `[I, 3]`.
        yaw: The box's heading in radians, or NaN for a point or a box in an image, `[I]`.
        label: The place of the likeliest class in `model.classes`, `[I]`.
        confident: Whether the track is at least about as likely right as wrong, `[I]`.
        detection: The slot of the matched measurement in this frame, or -1, `[I]`.
        omega: The paper's ω, the factor that was applied to each measurement's weights, `[J]`. It
            is 1 where it is switched off, and without networks.
        mu: The paper's μ, which was added to each pair's weight, `[I, J]`. It is 0 where it is
            switched off, and without networks.
        omega_logit: ω*, the GNN's log odds that a measurement is true, `[J]`. It is given even
            where ω is off. It is NaN for padding, and without networks.
        mu_logit: μ*, the GNN's log odds that a pair is one object, `[I, J]`. It is given even where
            μ is off. It is NaN for padding, for a pair without an edge in the GNN's graph, and
            without networks.
    """

    identity: Int[Leaf, " I"]
    state: Float[Leaf, "I 4"]
    covariance: Float[Leaf, "I 4 4"]
    existence: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    declared: Bool[Leaf, " I"]
    association: Float[Leaf, "I J"]
    dropped: Int[Leaf, ""]
    height: Float[Leaf, " I"]
    size: Float[Leaf, "I 3"]
    yaw: Float[Leaf, " I"]
    label: Int[Leaf, " I"]
    confident: Bool[Leaf, " I"]
    detection: Int[Leaf, " I"]
    omega: Float[Leaf, " J"]
    mu: Float[Leaf, "I J"]
    omega_logit: Float[Leaf, " J"]
    mu_logit: Float[Leaf, "I J"]


Label = str | int | Array
"""A class, given by its name or by its place in `model.classes`. The number may be traced."""


class Frame(NamedTuple):
    """The input of one step, for a scene with a single sensor.

    With several sensors, the input is a `Scan`, which also says which sensor made it.

    Args:
        measurements: The padded detections of one class. They have `valid` `[J]`, `value` `[J, 4]`
            with x, y, vx and vy, `score` `[J]` and `box.size` `[J, 3]`. Positions are relative to
            the frame's origin.
        dt: The seconds since the previous frame.
        ego_shift: How far the origin has moved since the previous frame, `[3]`.
        has_ego: Whether the origin is the ego vehicle. Otherwise it is some fixed point, and the
            region of interest is unbounded.
    """

    measurements: Measurements
    dt: Scalar
    ego_shift: Float[Leaf, "3"]
    has_ego: Bool[Leaf, ""]


class State(NamedTuple):
    """Everything that the pure functions carry from one frame to the next, in I slots.

    Args:
        objects: The potential objects. They have `existence` `[I]`, `belief.mean` `[I, 4]`,
            `belief.covariance` `[I, 4, 4]` and `box.size` `[I, 3]`. A slot with an existence of 0
            is empty.
        identity: The number of the object in each slot, or -1 in an empty slot, `[I]`.
        next_identity: The number that the next new object will get.
    """

    objects: Objects
    identity: Int[Leaf, " I"]
    next_identity: Int[Leaf, ""]


def init(model: Model, capacity: int = 128) -> State:
    """Makes a state without any objects.

    Args:
        model: The model that is to track.
        capacity: The number I of slots for objects. If they run out, the least probable objects
            are lost, and `Report.dropped` counts them.

    Returns:
        A state whose slots are all empty.
    """
    empty = State(slots.no_objects(model, capacity), np.full(capacity, -1, np.int32), np.int32(0))
    return jax.tree.map(jnp.asarray, empty)


def _class_number(model: Model, label: Label) -> int | Array:
    """Returns the index of the class that `label`, a name or an index, is tracked as.

    Where several classes are tracked together as a group, that is the first class of the group.
    """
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
    """Checks the shapes of a user's arguments, and converts them for `method/step.py`.

    Returns the model, the number of the class, the objects of `state`, and `frame` as a `Scan`.
    """
    model = model if frame.measurements.covariance is None else model.widened(True)
    if isinstance(frame, Frame):
        since = jnp.where(frame.dt > 0, frame.dt, first_interval(model))
        frame = Scan(*frame, sensor=0, profile=-1, since=since)
    (object_slots,) = expect("state.identity", state.identity, (None,))
    (measurement_slots,) = expect("frame.measurements.valid", frame.measurements.valid, (None,))
    no_objects, empty_scan = slots.no_input(model, object_slots, measurement_slots)
    # The model may have become `wide` since padding, and then expects further fields.
    fields = {name: v for name, v in frame.measurements._asdict().items() if v is not None}
    frame = frame._replace(measurements=empty_scan.measurements._replace(**fields))
    expect_like("state.objects", state.objects, no_objects)
    expect_like("frame", frame, empty_scan)
    objects, frame = jax.tree.map(jnp.asarray, (state.objects, frame))
    if model.uses_cameras:  # Only the host can look for objects in images, so none is seen here.
        unseen = {"camera": jnp.zeros_like(objects.sensors["camera"])}
        objects = objects._replace(sensors=objects.sensors | unseen)
    return model, _class_number(model, label), objects, frame


def predict(
    model: Model,
    label: Label,
    key: PRNGKeyArray,
    state: State,
    frame: Frame | Scan,
    *,
    motion: Dynamics | None = None,
) -> State:
    """Moves the objects to the time of a frame. This is the first stage of `step`.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`.
        key: A random key. It has no effect, since particles get their process noise in `update`.
        state: The state after the previous frame.
        frame: One frame from `pad_scene`. Its measurements are used only to tell whether the whole
            scan has shifted, as when a camera pans.
        motion: A function `motion(x, dt)` to use in place of constant velocity. It takes one state
            (x, y, vx, vy), relative to the previous frame's origin, and returns it `dt` seconds
            later. The model's process noise is added to the result.

    Returns:
        The predicted state, before the frame's measurements are taken into account.

    Raises:
        InputError: The model has no such class.
        ValueError: The state or the frame has a wrong shape, or was made for another model.
    """
    return state._replace(objects=stages.predict(*_checked(model, label, state, frame), motion))


def weigh(model: Model, label: Label, predicted: State, frame: Frame | Scan) -> Weights:
    """Computes the association weights, the paper's β and ξ. This is the stage after `predict`.

    You may multiply their `pair` by a likelihood ratio of your own. That changes only the
    association: `update` still weighs each state by the built-in likelihood. For a likelihood that
    reaches the particles, use a `StateSpace`.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`.
        predicted: The state from `predict`.
        frame: The frame that `predict` was given.

    Returns:
        The input of `associate`: `miss` `[I]`, `pair` `[I, J]` and `birth` `[J]`.
    """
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
    """Runs the GNN on the result of BP, and returns its corrections ω and μ for `enhance`.

    ω scales down the weights of a likely false alarm. μ favours a pair of object and measurement
    that look alike.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`.
        state: The state after the previous frame, which `predict` was given.
        predicted: The state from `predict`.
        frame: The frame that `predict` was given.
        weights: The weights from `weigh`.
        association: The result of `associate` for those weights.

    Returns:
        The corrections `omega` `[J]` and `mu` `[I, J]`. Without networks they are 1 and 0. Pass the
        whole result on to `update`, which needs it for the track score.
    """
    _, _, previous, _ = _checked(model, label, state, frame)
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
    """Updates the objects with a frame's measurements. This is the last stage of `step`.

    Beliefs are updated, objects are born and pruned, and tracks are scored and declared.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`.
        key: The random key for particles.
        predicted: The state from `predict`.
        frame: The frame that `predict` was given.
        association: The result of `associate`, usually for the weights from `enhance`.
        refinement: The result of `refine`. Without it, the track scores are the paper's.

    Returns:
        The new state and the report, as `step` returns them.
    """
    model, label, objects, frame = _checked(model, label, predicted, frame)
    shape = len(predicted.identity), len(frame.measurements.valid)
    expect("association.paired", association.paired, shape)
    _, fit = stages.weigh(model, label, objects, frame)
    refinement = refinement or neural.no_refinement(*shape)
    inputs = objects, frame, fit, association, refinement.gnn
    objects, estimates, _ = stages.update(model, label, key, *inputs)
    return _state_and_report(predicted, objects, estimates, association.paired, refinement)


def step(
    model: Model, label: Label, key: PRNGKeyArray, state: State, frame: Frame | Scan
) -> tuple[State, Report]:
    """Takes one class through one frame, with all stages of the paper's algorithm.

    It works under `jit`, `vmap` and `grad`, with Gaussian or particle beliefs.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`. Any class of a joined
            group stands for the whole group.
        key: The random key for particles.
        state: The state from `init`, or from the previous step.
        frame: One frame from `pad_scene`.

    Returns:
        The new state, whose slots are sorted by existence, and a report on each slot.

    Raises:
        InputError: The model has no such class.
        ValueError: The state or the frame has a wrong shape, or was made for another model.
    """
    model, label, objects, frame = _checked(model, label, state, frame)
    objects, estimates, intermediates = stages.advance(model, label, key, objects, frame)
    refinement = Refinement(intermediates.omega, intermediates.mu, intermediates.gnn)
    return _state_and_report(state, objects, estimates, intermediates.enhanced, refinement)


def _state_and_report(
    state: State,
    objects: Objects,
    estimates: Estimates,
    paired: Float[Array, "I J"],
    refinement: Refinement,
) -> tuple[State, Report]:
    """Builds the next state and the report from the updated `objects` and their `estimates`.

    The objects are those of `state`, followed by a new one for each measurement. New objects get
    identities, and the most probable objects are kept, as many as `state` has slots.
    """
    capacity = len(state.identity)
    alive = objects.existence > 0
    born = jnp.cumsum(alive[capacity:])
    new_identity = state.next_identity + born - 1
    identity, order = slots.identities_after_step(estimates, state.identity, new_identity)
    objects, estimates, identity = take((objects, estimates, identity), order[:capacity])
    cos, sin = objects.box.heading.T
    has_no_yaw = (cos == 0) & (sin == 0) | objects.box.in_image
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
        height=objects.box.height,
        size=jnp.where(objects.box.size > 0, objects.box.size, jnp.nan),
        # The gradient of arctan2 is NaN at (0, 0), so that point is moved away.
        yaw=jnp.where(has_no_yaw, jnp.nan, jnp.arctan2(sin, cos + has_no_yaw)),
        label=estimates.label,
        confident=estimates.confident,
        detection=jnp.where(estimates.matched, estimates.measurement, -1),
        omega=refinement.omega,
        mu=refinement.mu,
        omega_logit=omega_logit,
        mu_logit=mu_logit,
    )
    after = State(objects, identity, state.next_identity + born[-1])
    # Under `jax_enable_x64` the step widens some types, but `lax.scan` needs them to stay the same.
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), after, state), report


def _logits(refinement: Refinement) -> tuple[Float[Array, " J"], Float[Array, "I J"]]:
    """Returns the GNN's log odds that each measurement is true, and that each pair matches.

    These are the paper's omega* and mu*. They are NaN where `refinement` has none.
    """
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
    """Runs `step` over all frames of a scene, with `jax.lax.scan`.

    Args:
        model: The tracker's parameters and networks.
        label: The class, by its name or by its place in `model.classes`. Any class of a joined
            group stands for the whole group.
        key: The random key for particles. Frame n gets `jax.random.fold_in(key, n)`.
        state: The state before the first frame, usually from `init`.
        frames: The frames from `pad_scene`, stacked along a leading axis.

    Returns:
        The state after the last frame, and the reports of all frames, stacked along a leading axis.

    Raises:
        InputError: The model has no such class.
        ValueError: The state or the frames have a wrong shape, or were made for another model.
    """
    (count,) = expect("frames.dt", frames.dt, (None,))

    def next_frame(state: State, inputs: tuple[Array, Frame | Scan]) -> tuple[State, Report]:
        return step(model, label, jax.random.fold_in(key, inputs[0]), state, inputs[1])

    return jax.lax.scan(next_frame, state, (jnp.arange(count), frames))


def pad_scene(
    model: Model,
    label: str | int,
    scene: Scene,
    capacity: int | None = None,
    sources: Sources | None = None,
    *,
    features: Any = None,
) -> tuple[Frame | Scan, Float[np.ndarray, "frames 3"]]:
    """Turns one class of a scene into padded frames for `scan` and `step`.

    This runs on the host, not under `jit`. It applies non-maximum suppression and the model's
    region of interest. The frames suit only the model that they were padded for, so pad again for
    `model.plain()`. The pure functions do not know which data set they are fed. To get what `track`
    gives on nuScenes, pass `model.with_parameters(region=54)`.

    Args:
        model: The model that is to track the frames.
        label: The class, by its name or by its place in `model.classes`. Any class of a joined
            group stands for the whole group.
        scene: The recording.
        capacity: The number J of slots for measurements. By default it is the most that any frame
            needs.
        sources: Feature stores by name, for a model that needs them.
        features: A feature vector for each of `scene.detections`, `[detections, length]`. They
            replace any vectors that the detections have.

    Returns:
        The frames, stacked along a leading axis, and the origin of each in the fixed frame,
        `[frames, 3]`. Add the origins to the positions of a report to get back to the fixed frame.
        A scene that names its sensors gives a `Scan` with an entry for each sensor's scan. Any
        other scene gives a `Frame`.

    Raises:
        InputError: A frame has more measurements than `capacity`, the model has no such class, or
            the scene does not suit the model.
    """
    if features is not None:
        features = Boxes.of(scene.detections.center, features=features).features
        scene = scene.replace(detections=scene.detections.replace(features=features))
    scene = checked_scene(scene)
    if model.in_images and isinstance(label, str) and label not in model.classes:
        boxes = scene.detections[scene.detections.has_label([label])]
        names = np.full(len(boxes), model.classes[_class_number(model, label)], object)
        scene = scene.replace(detections=boxes.replace(label=names))
    model = model.widened(True) if has_covariances([scene]) else model
    check_kind(model, scene.detections, f"scene {scene.name}")
    check_sources(model, [scene], sources or {})
    report_outside_in([scene], model)
    prepared = prepare(model, scene, sources or {})
    selection = take(prepared.selection, prepared.selection.label == _class_number(model, label))
    counts = np.bincount(selection.scan, minlength=len(prepared.origins))
    if capacity is not None and capacity < counts.max():
        raise InputError(f"capacity: a frame has {counts.max()} measurements, more than {capacity}")
    rows = padded_rows(counts, capacity or max(counts.max(), 1))
    padded = Scan(pad(selection.measurements, rows), *clock_of(prepared))
    names_sensors = model.config.multisensor and (any(scene.detections.sensor) or scene.empty_scans)
    return padded if names_sensors else Frame(*padded[:4]), prepared.origins
