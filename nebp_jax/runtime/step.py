"""Defines the step that gets compiled, and its loop over streams and scans.

A stream is the sequence of scans of one class in one scene, or of one group of joined classes.
`step` takes one stream through one scan. `run` maps it over several streams, and repeats it over
time. Live updates, recorded scenes and training all call `run`, on every kind of device. They
differ only in the shapes of its arguments. A stream has I slots for objects and J for measurements.

Inputs and outputs are packed into a few float32 tables, because handing an array to a device costs
far more than its few bytes do. Large integers are split into two digits, so that they stay exact.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.trees import BASE, Leaf, Packed, Packing, from_digits, join, select, take
from nebp_jax.extensions.regimes import REGIMES, Mixture
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates, Intermediates, advance
from nebp_jax.runtime.shortcuts import Embeddings, embeddings_after, new_embeddings, with_shortcuts
from nebp_jax.system.types import Box, Clock, Measurements, Objects, Scan

Side = TypeVar("Side", Objects, Measurements)
"""A type that stands for either the objects or the measurements."""
Table = Float[np.ndarray, "N tracks"]
"""A table of tracks on the host: `Trajectories`, packed by `TRACKS`."""

NEVER = BASE
"""The value of `Header.least` that marks a scan as padding, since no stream has so many objects."""
_INTEGER, _DIGITS = np.zeros(0, np.int32), np.zeros((0, 2), np.int32)
"""Empty arrays that declare a column to a `Packing`: a small integer, and one in two digits."""


class State(NamedTuple):
    """The data that the tracker carries from one scan to the next, for one class of one scene.

    Each array has a row for each slot, which holds one object or is padding.

    Args:
        objects: The objects. The live ones come first, oldest first.
        identity: The number of the detection that started each object, split into a high and a low
            digit so that float32 holds it exactly.
        embeddings: The GNN's encoding of the sensor data around each object's last detection.
        tags: The two integers that a `StepHook` has attached to each object. None without a hook.
    """

    objects: Objects
    identity: Int[Leaf, "N 2"]
    embeddings: Embeddings
    tags: Int[Leaf, "N 2"] | None


class Header(NamedTuple):
    """All that the step needs to know of a scan besides its measurements, with a row for each scan.

    Large integers are split into a high and a low digit, so that float32 holds them exactly.

    Args:
        clock: The time step, the vehicle's motion and the sensor.
        seed: The user's seed for particles, in two digits.
        scan: The number of the scan, in two digits. With `seed` it gives the random key.
        stream: The index of the class that is tracked. A model of one class accepts any index.
        least: The fewest objects with which this scan is run. With fewer, the class stops here, so
            that it can go on at a smaller padded size.
    """

    clock: Clock
    seed: Int[Leaf, "N 2"]
    scan: Int[Leaf, "N 2"]
    stream: Int[Leaf, " N"]
    least: Int[Leaf, " N"]


class Frame(NamedTuple):
    """The step's input for one class in one scan, as float32 tables that are padded with zeros.

    There are I slots for objects, and J slots for measurements.

    Args:
        header: The packed `Header`.
        measurements: J rows, each with a measurement and the number of its detection.
        truth: I rows for the true objects, which only a `StepHook` reads. None without a hook.
    """

    header: Float[Leaf, " header"]
    measurements: Packed
    truth: Float[Leaf, "I truth"] | None


class Trajectories(NamedTuple):
    """The tracks that the step reports, with a row for each live object in each scan.

    Inside the step, `identity` and `detection` are split into a high and a low digit, so that
    float32 holds them exactly. `trajectories_of` joins the digits.

    Args:
        scan: The number of the scan.
        stream: The index of the class, or group of joined classes, in which the object is tracked.
        identity: The number of the detection that started the object.
        estimates: The object's state, existence probability, score and association.
        box: The object's box.
        regimes: The probability of each of the models of motion between which the object switches.
        shift: How far a shift of the whole scan has moved the object, as when a camera pans.
        detection: The number of the object's most probable detection in this scan, or -1.
    """

    scan: Int[Leaf, " N"]
    stream: Int[Leaf, " N"]
    identity: Int[Leaf, " N"]
    estimates: Estimates
    box: Box
    regimes: Float[Leaf, "N regimes"]
    shift: Float[Leaf, "N 2"]
    detection: Int[Leaf, " N"]


class Outcome(NamedTuple):
    """The step's output for one class in one scan, besides the new state.

    Args:
        count: The number of objects that live on, or -1 if the scan was not run. If it exceeds the
            number of slots for objects, the next scan needs a larger padded size.
        tracks: The packed `Trajectories`, of which the first `count` rows are in use.
        notes: What the `StepHook` has recorded. None without a hook.
    """

    count: Int[Leaf, ""]
    tracks: Float[Leaf, "I+J tracks"]
    notes: Any


Stepped = tuple[Packed, Outcome]
"""The packed state after one or more scans, and the outcome of those scans."""
Step = Callable[[Packed, Frame], Stepped]
"""A function like `step`, with its model and options already bound."""


class Observed(NamedTuple):
    """The input and output of one step of the tracker, as they are passed to a `StepHook`.

    The step has I slots for existing (legacy) objects, and J slots for measurements. Each
    measurement starts a new object.

    Args:
        previous: The I objects before the scan.
        scan: The scan.
        objects: The I legacy objects and the J new objects after the scan.
        estimates: The estimates for those I + J objects.
        intermediates: The step's intermediate results.
    """

    previous: Objects
    scan: Scan
    objects: Objects
    estimates: Estimates
    intermediates: Intermediates


class StepHook(Protocol):
    """A function that inspects each step on the device. Training uses one to label the steps.

    Its `repr` is part of the compiled program's key, so different hooks must have different
    `repr`s.
    """

    def __call__(
        self, model: Model, step: Observed, tags: Int[Array, "I 2"], truth: Float[Array, "I n"], /
    ) -> tuple[Int[Array, "I+J 2"], Any]:
        """Inspects one step of the tracker, on the device.

        Args:
            model: The model.
            step: The step's input and output, for I objects and J measurements.
            tags: Two integers for each object, as this hook returned them at the previous scan.
            truth: The scan's true objects, padded to I rows.

        Returns:
            Two integers for each of the I + J objects, to be carried to the next scan; and any
                arrays that are to be passed to the host.
        """


class Options(NamedTuple):
    """The choices that are fixed when the step is compiled, besides the model and the shapes.

    Args:
        any_velocity: Whether a measurement may have a velocity.
        corrects: Whether the GNN's corrections of the association weights (omega or mu) may be on,
            so that BP must run twice.
        encoded: The kinds of sensor data, such as "lidar", whose encoding each object keeps from
            scan to scan.
        hook: The function that inspects each step, if any.
    """

    any_velocity: bool
    corrects: bool
    encoded: tuple[str, ...]
    hook: StepHook | None


class Packings:
    """The column layouts of the float32 tables in which the compiled step takes its input.

    There is a layout for the scans' `headers`, one for the `measurements`, and one for the objects'
    `states`.

    Args:
        model: The model.
        options: The step's options, which say whether a state also holds encoded sensor data, and
            the integers of a `StepHook`.
    """

    def __init__(self, model: Model, options: Options) -> None:
        objects, scan = slots.no_input(model, 0, 0)
        objects = _in_float32(objects, options.encoded)
        embedding = np.zeros((0, model.config.network.hidden_size), np.float32)
        embeddings = dict.fromkeys(options.encoded, embedding)
        clock = Clock(*(leaf[None] for leaf in scan[1:]))
        self.headers = Packing(Header(clock, _DIGITS, _DIGITS, _INTEGER, _INTEGER))
        self.measurements = slots.measurement_packing(model)
        tags = _DIGITS if options.hook else None
        self.states = Packing(State(objects, _DIGITS, embeddings, tags))


def _track_pattern() -> Trajectories:
    """Returns empty `Trajectories`, whose shapes and types fix the columns of a table of tracks."""
    regimes, shift = np.zeros((0, REGIMES), np.float32), np.zeros((0, 2), np.float32)
    estimates, box = slots.no_estimates(), slots.no_boxes(0)
    return Trajectories(_INTEGER, _INTEGER, _DIGITS, estimates, box, regimes, shift, _DIGITS)


TRACKS = Packing(_track_pattern())
"""The layout of a table of tracks, which is the same for every model."""


def trajectories_of(tables: Sequence[Table]) -> Trajectories:
    """Returns the tracks in all `tables`, joined and unpacked on the host."""
    paths = TRACKS.unpack([np.concatenate([*TRACKS.zeros(0), *tables])])
    identity, detection = from_digits(paths.identity), from_digits(paths.detection)
    return paths._replace(scan=paths.scan.astype(np.int64), identity=identity, detection=detection)


def identities_in(table: Table) -> Int[np.ndarray, " N"]:
    """Returns the identity of each track in a packed `table`, without unpacking other columns."""
    return from_digits(table[:, TRACKS.columns.identity])


def step(model: Model, options: Options, layout: Packings, state: Packed, frame: Frame) -> Stepped:
    """Takes the objects of one class in one scene through one scan.

    There are I slots for objects and J slots for measurements. The step unpacks its input from
    float32 tables, calls the paper's algorithm in `advance`, gives each new object an identity, and
    packs the live objects and their tracks.

    Args:
        model: The model.
        options: The choices for which the step is compiled.
        layout: The layouts of the packed tables.
        state: The packed `State` before the scan, with I rows.
        frame: The scan, with J rows of measurements.

    Returns:
        The packed state after the scan, and the scan's outcome. Both have I + J rows, so that every
        object has a slot.
    """
    previous, identity, embeddings, tags = layout.states.unpack(state)
    clock, seed, scan_number, stream, _ = take(layout.headers.unpack([frame.header[None]]), 0)
    measured, numbers = layout.measurements.unpack(frame.measurements)
    measured = _in_float32(measured, options.encoded)
    label = stream
    if len(model.classes) == 1:  # The only class serves every stream.
        label = 0
        measured = measured._replace(label=jnp.zeros_like(measured.label))
    measured = measured._replace(sensors=jax.tree.map(computed_once, measured.sensors))
    previous = _on_the_ground(model, previous)
    scan = Scan(_on_the_ground(model, measured), *clock)

    key = jax.random.fold_in(jax.random.key(_unsigned(seed)), _unsigned(scan_number))
    arriving = new_embeddings(model, scan.measurements, options.encoded)
    quick_model = with_shortcuts(model, embeddings, arriving)
    objects, estimates, intermediates = advance(
        quick_model, label, key, previous, scan, options.any_velocity, options.corrects
    )
    notes = None
    if options.hook is not None:
        assert tags is not None and frame.truth is not None
        observed = Observed(previous, scan, objects, estimates, intermediates)
        tags, notes = options.hook(model, observed, tags, frame.truth)

    # A legacy object keeps its identity, and a new one takes the number of its detection.
    identity = join(identity, numbers)
    # An object without a measurement picks the extra last row, which holds the digits of -1.
    detection = jnp.vstack([numbers, np.array([0, -1], np.int32)])[estimates.measurement]
    after = State(objects, identity, embeddings_after(embeddings, arriving, estimates), tags)

    rows = jnp.arange(len(identity))
    steady = np.eye(REGIMES)[[0] * len(identity)]
    regimes = objects.belief.weights if isinstance(objects.belief, Mixture) else steady
    estimates = estimates._replace(label=estimates.label + stream - label)
    scans, streams = jnp.full_like(rows, scan_number[1]), jnp.full_like(rows, stream)
    box, shift = objects.box, objects.shift
    tracks = Trajectories(scans, streams, identity, estimates, box, regimes, shift, detection)

    # The live objects move to the first rows and keep their order. The other rows become zero.
    alive_so_far = jnp.cumsum(objects.existence > 0, dtype=np.int32)
    order = (alive_so_far[:-1] <= rows[:, None]).sum(1)
    count = alive_so_far[-1]
    packed, tables = take((layout.states.pack(after, jnp), TRACKS.pack(tracks, jnp)), order)
    packed = select(rows < count, packed, jax.tree.map(jnp.zeros_like, packed))
    return packed, Outcome(count, tables[0], notes)


def run(one_step: Step, capacity: int, width: int, states: Packed, frames: Frame) -> Stepped:
    """Runs the tracker's step over several streams, and over consecutive scans of each.

    A stream is the sequence of scans of one class in one scene.

    Args:
        one_step: `step`, with its model and options bound.
        capacity: The most objects that a scan may start with.
        width: The number of streams that run together under one `vmap`. Such batches run one after
            another.
        states: The streams' states, with a leading axis over streams.
        frames: The streams' scans, with leading axes over streams and scans.

    Returns:
        The states after each stream's last scan, and an outcome for each stream and scan.
    """
    batched_step = jax.jit(jax.vmap(one_step) if width > 1 else _on_first_row(one_step))
    if frames.header.shape[:2] == (width, 1):  # One batch has one scan, so nothing can be skipped.
        states, outcome = batched_step(states, take(frames, np.s_[:, 0]))
        return states, take(outcome, np.s_[:, None])
    turns = len(frames.header) // width
    if turns == 1:
        return _over_time(batched_step, capacity, states, frames)
    batches = jax.tree.map(lambda x: x.reshape(turns, width, *x.shape[1:]), (states, frames))
    results = jax.lax.map(lambda batch: _over_time(batched_step, capacity, *batch), batches)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), results)


def _over_time(batched_step: Any, capacity: int, states: Packed, frames: Frame) -> Stepped:
    """Takes one batch of streams through their scans, with `jax.lax.scan`.

    A stream is the sequence of scans of one class in one scene. It stops when it needs another
    padded size, or has no more scans. Once all streams have stopped, the remaining steps are
    skipped. That test lies outside the `vmap`, so it saves work.

    Args:
        batched_step: `step` for a whole batch, under `jit`.
        capacity: The most objects that a scan may start with.
        states: The streams' states, with a leading axis over streams.
        frames: The streams' scans, with leading axes over streams and scans.

    Returns:
        The states after each stream's last scan, and an outcome for each stream and scan.
    """
    width, scans = frames.header.shape[:2]

    def one_scan(carry: tuple[Packed, Array], frame: Frame) -> Any:
        """Runs one scan for each member of the batch.

        `carry` has each member's state, and its count of objects, which is -1 once it has stopped.
        """
        states, count = carry
        is_running = (count >= frame.header[:, -1]) & (count <= capacity)
        inputs = take(states, np.s_[:, :capacity]), frame

        def take_step() -> Stepped:
            """Runs the step on the batch. A member that has stopped keeps its state."""
            after, outcome = batched_step(*inputs)
            return select(is_running, after, states) if scans > 1 and width > 1 else after, outcome

        def skip() -> Stepped:
            """Returns placeholders in the shapes of the step's output, without running it."""
            shapes = batched_step.eval_shape(*inputs)
            blank, outcome = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return states if scans > 1 else blank, outcome

        after, outcome = jax.lax.cond(is_running.any(), take_step, skip)
        count = jnp.where(is_running, outcome.count, -1)
        return (after, count), outcome._replace(count=count)

    start = states, jnp.zeros(width, np.int32)
    frames = _swap_axes(frames)
    if scans == 1:  # These states come in with I rows and leave with I + J, which `scan` forbids.
        end, outcome = one_scan(start, take(frames, 0))
        return end[0], take(outcome, np.s_[:, None])
    end, outcomes = jax.lax.scan(one_scan, start, frames)
    return end[0], _swap_axes(outcomes)


def _on_first_row(function: Step) -> Step:
    """Returns a quicker form of `jax.vmap(function)` for a batch with a single row."""
    return lambda *arguments: take(function(*take(arguments, 0)), None)


def _swap_axes(tree: Any) -> Any:
    """Swaps the first two axes (batch and time) of each array in `tree`."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def _unsigned(digits: Int[Array, "2"]) -> Array:
    """Joins a high and a low digit in base `BASE` into one uint32."""
    high, low = digits.astype(np.uint32)
    return high * np.uint32(BASE) + low


def _on_the_ground(model: Model, side: Side) -> Side:
    """Sets the boxes' `in_image` to a constant False, unless `model` tracks boxes in images.

    `side` is the objects or the measurements. The compiler can then drop all code that serves only
    boxes in images.
    """
    if model.in_images:
        return side
    return side._replace(box=side.box._replace(in_image=jnp.zeros_like(side.box.in_image)))


def _in_float32(side: Side, sources: Sequence[str]) -> Side:
    """Converts the sensor data of the named `sources` to float32, in objects or measurements.

    A CPU would otherwise convert them from float16 again for each use.
    """
    patches = {name: side.sensors[name].astype(np.float32) for name in sources}
    return side._replace(sensors=side.sensors | patches)
