"""The compiled step: `state, tracks = step(model, state, frame)`, and its scan over time.

A stream is one class of one scene, or one group of joined classes. `step` takes one stream through one
scan. `run` maps it over several streams and scans it over time. Live updates, recorded scenes and
training's rollouts all call `run`, on every kind of device. They differ only in its shapes.

What goes in and comes out is packed into a few tables, because handing an array to a device costs
far more than its few bytes do.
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
Table = Float[np.ndarray, "N tracks"]
"""Packed `Trajectories`."""

NEVER = BASE
"""The `Header.least` of a scan that is only padding."""


class State(NamedTuple):
    """What a stream takes from one scan to the next. Its live objects come first, oldest first."""

    objects: Objects
    identity: Int[Leaf, "N 2"]
    """The number of the detection that started each object, as `to_digits` gives it."""
    embeddings: Embeddings
    """The encoded patches; see `shortcuts.py`."""
    tags: Int[Leaf, "N 2"] | None
    """Whatever a `StepHook` has attached to each object."""


class Header(NamedTuple):
    """What a stream is told of a scan, besides its measurements."""

    clock: Clock
    seed: Int[Leaf, "N 2"]
    scan: Int[Leaf, "N 2"]
    """The user's seed and the number of the scan, in digits. They give the particles' key."""
    stream: Int[Leaf, " N"]
    """The stream's class. A model of one class serves streams of any number."""
    least: Int[Leaf, " N"]
    """The stream stops before this scan if it has fewer objects, to move to a smaller capacity."""


class Frame(NamedTuple):
    """One scan of one stream, packed. Its padding is zero."""

    header: Float[Leaf, " header"]
    measurements: Packed
    """J rows, each with a measurement and the number of its detection."""
    truth: Float[Leaf, "I truth"] | None
    """The true objects. Only a `StepHook` reads them."""


class Trajectories(NamedTuple):
    """What the step reports, with a row for each live object and scan."""

    scan: Int[Leaf, " N"]
    stream: Int[Leaf, " N"]
    identity: Int[Leaf, " N"]
    estimates: Estimates
    box: Box
    regimes: Float[Leaf, "N regimes"]
    shift: Float[Leaf, "N 2"]
    detection: Int[Leaf, " N"]
    """The number of the object's most probable detection in this scan, or -1."""


class Outcome(NamedTuple):
    """What became of one scan of one stream."""

    count: Int[Leaf, ""]
    """How many objects live on, or -1 if the scan was not run. More than I need more slots."""
    tracks: Float[Leaf, "I+J tracks"]
    """Packed `Trajectories`, of which the first `count` rows are in use."""
    notes: Any
    """What the `StepHook` has noted, if there is one."""


Step = Callable[[Packed, Frame], tuple[Packed, Outcome]]


class Observed(NamedTuple):
    """What one step took, and what it gave."""

    previous: Objects
    scan: Scan
    objects: Objects
    estimates: Estimates
    intermediates: Intermediates


class StepHook(Protocol):
    """Looks at each step on the device, as training does. Its `repr` must tell it from others."""

    def __call__(
        self, model: Model, step: Observed, tags: Int[Array, "I 2"], truth: Float[Array, "I n"], /
    ) -> tuple[Int[Array, "I+J 2"], Any]:
        """Returns the `tags` that the objects carry to the next scan, and notes for the host."""


class Options(NamedTuple):
    """What is settled before the step is compiled, besides the model's design and the shapes."""

    any_velocity: bool
    """Whether a measurement may have a velocity."""
    corrects: bool
    """Whether omega or mu may be on, so that BP has to run a second time."""
    encoded: tuple[str, ...]
    """The sources whose embeddings the objects keep."""
    hook: StepHook | None


class Packings:
    """How a model's headers, measurements and states are laid out in tables."""

    def __init__(self, model: Model, options: Options) -> None:
        objects, scan = slots.no_input(model, 0, 0)
        none, digits = np.zeros(0, np.int32), np.zeros((0, 2), np.int32)
        no_embeddings = np.zeros((0, model.config.network.hidden_size), np.float32)
        embeddings, tags = (
            dict.fromkeys(options.encoded, no_embeddings),
            digits if options.hook else None,
        )
        clock = Clock(*(leaf[None] for leaf in scan[1:]))
        self.headers = Packing(Header(clock, digits, digits, none, none))
        self.measurements = slots.measurement_packing(model)
        self.states = Packing(
            State(_in_float32(objects, options.encoded), digits, embeddings, tags)
        )


def _track_packing() -> Packing[Trajectories]:
    none, digits = np.zeros(0, np.int32), np.zeros((0, 2), np.int32)
    regimes, shift = np.zeros((0, REGIMES), np.float32), np.zeros((0, 2), np.float32)
    estimates, box = slots.no_estimates(), slots.no_boxes(0)
    return Packing(Trajectories(none, none, digits, estimates, box, regimes, shift, digits))


TRACKS = _track_packing()
"""How tracks are laid out in a table. That is the same for every model."""


def trajectories_of(tables: Sequence[Table]) -> Trajectories:
    """Joins and unpacks tables of tracks, on the host."""
    paths = TRACKS.unpack([np.concatenate([*TRACKS.zeros(0), *tables])])
    identity, detection = from_digits(paths.identity), from_digits(paths.detection)
    return paths._replace(scan=paths.scan.astype(np.int64), identity=identity, detection=detection)


def identities_in(table: Table) -> Int[np.ndarray, " N"]:
    """Reads one column of `trajectories_of`, in a fraction of its time."""
    return from_digits(table[:, TRACKS.columns.identity])


def step(
    model: Model, options: Options, packings: Packings, state: Packed, frame: Frame
) -> tuple[Packed, Outcome]:
    """Takes one stream through one scan.

    The state comes back with I + J rows, so every object finds a slot. If more than I of them live,
    the next scan needs a larger capacity.
    """
    previous, identity, embeddings, tags = packings.states.unpack(state)
    clock, seed, scan_number, stream, _ = take(packings.headers.unpack([frame.header[None]]), 0)
    found, numbers = packings.measurements.unpack(frame.measurements)
    found, label = _in_float32(found, options.encoded), stream
    if len(model.classes) == 1:
        found, label = found._replace(label=jnp.zeros_like(found.label)), 0
    found = found._replace(sensors=jax.tree.map(computed_once, found.sensors))
    previous, scan = _on_the_ground(model, previous), Scan(_on_the_ground(model, found), *clock)

    key = jax.random.fold_in(jax.random.key(_unsigned(seed)), _unsigned(scan_number))
    arriving = new_embeddings(model, scan.measurements, options.encoded)
    quick = with_shortcuts(model, embeddings, arriving)
    objects, estimates, intermediates = advance(
        quick, label, key, previous, scan, options.any_velocity, options.corrects
    )
    notes = None
    if options.hook is not None:
        assert tags is not None and frame.truth is not None
        observed = Observed(previous, scan, objects, estimates, intermediates)
        tags, notes = options.hook(model, observed, tags, frame.truth)

    # A legacy object keeps its identity, and a new one takes the number of its detection.
    identity = join(identity, numbers)
    detection = jnp.vstack([numbers, np.array([0, -1], np.int32)])[estimates.measurement]
    after = State(objects, identity, embeddings_after(embeddings, arriving, estimates), tags)

    rows, steady = jnp.arange(len(identity)), np.eye(REGIMES)[[0] * len(identity)]
    regimes = objects.belief.weights if isinstance(objects.belief, Mixture) else steady
    estimates = estimates._replace(label=estimates.label + stream - label)
    scans, streams = jnp.full_like(rows, scan_number[1]), jnp.full_like(rows, stream)
    box, shift = objects.box, objects.shift
    tracks = Trajectories(scans, streams, identity, estimates, box, regimes, shift, detection)

    # The live objects move up, in their order.
    alive_so_far = jnp.cumsum(objects.existence > 0, dtype=np.int32)
    order, count = (alive_so_far[:-1] <= rows[:, None]).sum(1), alive_so_far[-1]
    packed, (table,) = take((packings.states.pack(after, jnp), TRACKS.pack(tracks, jnp)), order)
    packed = select(rows < count, packed, jax.tree.map(jnp.zeros_like, packed))
    return packed, Outcome(count, table, notes)


def run(
    one_step: Step, capacity: int, width: int, states: Packed, frames: Frame
) -> tuple[Packed, Outcome]:
    """Takes streams through their next scans.

    Args:
        one_step: `step`, with its model.
        capacity: I, the most objects that a scan may start with.
        width: How many streams form a batch, which shares a `vmap`. Batches take turns.
        states: The streams' states, with a leading axis over streams.
        frames: Their scans, with leading axes over streams and scans.

    Returns:
        The states after each stream's last scan, and an outcome for each stream and scan.
    """
    batched_step = jax.jit(jax.vmap(one_step) if width > 1 else _on_first_row(one_step))
    if frames.header.shape[:2] == (width, 1):  # One batch has one scan, so nothing can be skipped.
        states, outcome = batched_step(states, take(frames, np.s_[:, 0]))
        return states, take(outcome, np.s_[:, None])

    def over_time(batch: tuple[Packed, Frame]) -> tuple[Packed, Outcome]:
        return _over_time(batched_step, capacity, *batch)

    if (turns := len(frames.header) // width) == 1:
        return over_time((states, frames))
    batches = jax.tree.map(lambda x: x.reshape(turns, width, *x.shape[1:]), (states, frames))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(over_time, batches))


def _over_time(
    batched_step: Any, capacity: int, states: Packed, frames: Frame
) -> tuple[Packed, Outcome]:
    """Scans a batch over time. A stream stops when it needs another capacity, or has no more scans.

    Once all have stopped, the remaining steps are skipped. That choice lies outside the `vmap`.
    """
    width, scans = frames.header.shape[:2]

    def one_scan(carry: tuple[Packed, Array], frame: Frame) -> Any:
        states, count = carry
        going = (count >= frame.header[:, -1]) & (count <= capacity)
        inputs = take(states, np.s_[:, :capacity]), frame

        def take_step() -> tuple[Packed, Outcome]:
            after, outcome = batched_step(*inputs)
            return select(going, after, states) if scans > 1 and width > 1 else after, outcome

        def skip() -> tuple[Packed, Outcome]:
            shapes = batched_step.eval_shape(*inputs)
            blank, outcome = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return states if scans > 1 else blank, outcome

        after, outcome = jax.lax.cond(going.any(), take_step, skip)
        count = jnp.where(going, outcome.count, -1)
        return (after, count), outcome._replace(count=count)

    start, frames = (states, jnp.zeros(width, np.int32)), jax.tree.map(_swapped, frames)
    if scans == 1:  # Its states come in with I rows and leave with I + J, which no scan allows.
        (states, _), outcome = one_scan(start, take(frames, 0))
        return states, take(outcome, np.s_[:, None])
    (states, _), outcomes = jax.lax.scan(one_scan, start, frames)
    return states, jax.tree.map(_swapped, outcomes)


def _on_first_row(function: Step) -> Step:
    """Does what `vmap` does for a single row, and is faster."""
    return lambda *arguments: take(function(*take(arguments, 0)), None)


def _swapped(leaf: Array) -> Array:
    return leaf.swapaxes(0, 1)


def _unsigned(digits: Int[Array, "2"]) -> Array:
    high, low = digits.astype(np.uint32)
    return high * np.uint32(BASE) + low


def _on_the_ground(model: Model, side: Side) -> Side:
    """Tells the compiler if no box is in an image, so that it can drop what is there for those."""
    if model.in_images:
        return side
    return side._replace(box=side.box._replace(in_image=jnp.zeros_like(side.box.in_image)))


def _in_float32(side: Side, sources: Sequence[str]) -> Side:
    """Widens the patches of `sources`. A CPU would convert float16 again for each use."""
    wide = {name: side.sensors[name].astype(np.float32) for name in sources}
    return side._replace(sensors=side.sensors | wide)
