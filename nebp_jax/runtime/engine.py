"""Compiles and calls a model's step, with one program for each capacity (padded size).

The programs run on the device that holds the model. They take the model's arrays as arguments, so
models that differ only in names or values share them. Such models are said to have one design.

A stream is the sequence of scans of one class in one scene. Its load is its number of objects
together with the number of measurements in its scan.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from nebp_jax.bp.cpu import as_one_kernel, tracing_for
from nebp_jax.bp.trees import Leaf, Packed, Packing
from nebp_jax.method.model import Model
from nebp_jax.method.vectors import Whitening
from nebp_jax.runtime import capacities, programs
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, Capacity
from nebp_jax.runtime.groups import map_in_threads
from nebp_jax.runtime.shortcuts import encoded_once
from nebp_jax.runtime.step import NEVER, Frame, Options, Outcome, Packings, StepHook, run, step

Mode = Literal["live", "scans", "chunks"]
"""The work in one call: one scan of a live tracker, one recorded scan, or many recorded scans."""

_TRUTH_COLUMNS = 6
"""The number of columns in a true object's row: the fields of `Truth` in `training/rollouts.py`."""
_SLOTS_PER_CHUNK = 2048
"""The rough number of scans times object slots in one call of the mode "chunks".

A longer chunk would mostly be padding whenever the stream needs another capacity.
"""
_NUMBERS_PER_CHUNK, _FEW_SCANS = 16384, 8
"""The limits on the length of a chunk, which is the consecutive scans that one call runs.

Its scans times the numbers in one object may not exceed `_NUMBERS_PER_CHUNK`.
Even a skipped scan copies the states, so large objects get shorter chunks, down to `_FEW_SCANS`.
"""
_PAIRS_PER_CALL = 65536
"""The number of pairs of an object and a measurement that is worth one call on an accelerator."""
_NUMBERS_PER_CALL = 80_000
"""The most numbers in the states of one call on a CPU. More room costs more than a second call."""
_FEW_STREAMS, _TINY_STREAMS, _MANY_STREAMS = 8, 16, 64
"""The most streams in one call: as a rule, at capacity `TINY`, and for chunks on an accelerator."""
_LARGEST_KERNEL = 48
"""The most object slots for which a live step on a CPU gains by `as_one_kernel`."""
_HEADROOM, _SPARE = 2, 16
"""A live tracker compiles ahead for `_HEADROOM` times its present counts, plus `_SPARE` slots."""
_PEAKS = 8
"""The number of scans that may exceed the load of a warm-up before the tracker compiles ahead."""
THREAD_NAME = "nebp_jax compiler"
"""The name of each thread that compiles ahead."""
_in_turn = threading.Lock()
"""The lock that lets only one thread compile ahead, which leaves the other cores to the tracker."""


class Shape(NamedTuple):
    """The amount of work in one call of a compiled program.

    A stream is the sequence of scans of one class in one scene.

    Args:
        streams: The number of streams.
        width: The number of those streams that share a `vmap`.
        scans: The number of consecutive scans of each stream.
    """

    streams: int
    width: int
    scans: int


def call_shape(engine: "Engine", capacity: Capacity) -> Shape:
    """Chooses how many streams and scans one call of the compiled step takes.

    A stream is the sequence of scans of one class in one scene. An accelerator takes all streams of
    a call at once, under `vmap`. A CPU gains by that only at the smallest padded size, `TINY`, and
    otherwise takes them in turn.

    Args:
        engine: The engine that makes the call.
        capacity: The padded size of each stream.

    Returns:
        The shape of every call of this engine at this capacity.
    """
    in_chunks = engine.mode == "chunks"
    per_object = sum(table.size for table in engine.packings.states.zeros(1))
    longest = max(_NUMBERS_PER_CHUNK // per_object, _FEW_SCANS)
    scans = int(np.clip(_SLOTS_PER_CHUNK // capacity.objects, 2, longest)) if in_chunks else 1
    if capacity == TINY:
        return Shape(_TINY_STREAMS, _TINY_STREAMS, scans)
    fitting = max(_PAIRS_PER_CALL // (capacity.objects * capacity.measurements), 1)
    most = _FEW_STREAMS if engine.has_many_streams or capacity == TILE else 1
    if engine.device.platform != "cpu":
        streams = min(fitting, _MANY_STREAMS if in_chunks else most)
        return Shape(streams, streams, scans)
    if in_chunks:  # These calls are long. Only training makes so many that sharing them pays.
        return Shape(min(fitting, _FEW_STREAMS) if engine.options.hook else 1, 1, scans)
    return Shape(int(np.clip(_NUMBERS_PER_CALL // (per_object * sum(capacity)), 1, most)), 1, scans)


@dataclasses.dataclass
class _Readiness:
    """A record of what has been compiled, shared by live trackers that can use the same programs.

    Trackers share programs if their models differ only in names and values. A load is the number of
    objects and the number of measurements of one class in one scan.

    Args:
        largest_kernel: The most object slots for which their step is compiled as one kernel.
        load: The largest load that they have seen or were warmed up for, or -1 before any.
        peaks_left: How many more scans may exceed `load` before they compile ahead.
        takes_velocities: Whether a warm-up has compiled the step for measurements with velocities.
            Otherwise each tracker switches to that step when it gets its first velocity.
    """

    largest_kernel: int
    load: Capacity = Capacity(-1, -1)
    peaks_left: int = 0
    takes_velocities: bool = False


_readiness: dict[Hashable, _Readiness] = {}
"""The record of what is compiled, for each set of live trackers that share their programs."""
_modules: dict[int, Any] = {}
"""The Flax modules of users, by `id`. They are kept alive so that no other gets the same `id`."""


class Engine:
    """The compiled programs that run one model's step, with one program for each padded size.

    A padded size is called a capacity. The programs work on streams. A stream is the sequence of
    scans of one class in one scene.

    Args:
        model: The model. A model of one class can track streams of any class index.
        mode: The work in one call: "live" for one scan of a live tracker, "scans" for one recorded
            scan, or "chunks" for many recorded scans.
        has_many_streams: Whether a scan may have more than one stream.
        any_velocity: Whether any measurement has a velocity.
        new_patches: Whether the host renews the objects' patches of feature maps after every scan.
        hook: A function that inspects each step on the device, as training does.
        is_urgent: Whether quicker steps of small streams are worth some more seconds of compiling.
    """

    def __init__(
        self,
        model: Model,
        mode: Mode,
        has_many_streams: bool | np.bool_,
        any_velocity: bool = False,
        new_patches: bool = False,
        hook: StepHook | None = None,
        is_urgent: bool = False,
    ) -> None:
        self.model = model
        self.mode = mode
        self.has_many_streams = bool(has_many_streams)
        self.device = programs.device_for(model.parameters)
        encoded = () if new_patches else encoded_once(model)
        self.options = Options(any_velocity, bool(hook) or model.corrects, encoded, hook)
        self.packings = Packings(model, self.options)
        leaves, self._rebuild, design = _split_model(model)
        self._leaves = jax.device_put(leaves, self.device)
        self._design = f"{design} {self.options[1:]}"
        self.has_tiny_capacity = mode == "live" and not capacities.has_large_gnn(model)
        has_kernels = is_urgent and self.device.platform == "cpu" and _is_light(model)
        self._ready = _Readiness(_LARGEST_KERNEL if has_kernels else 0)
        if mode == "live":
            key = self._design, self.has_many_streams, is_urgent, self.device
            self._ready = _readiness.setdefault(key, self._ready)
        self._usual_least = next(capacities.capacities(model))
        self._sizes = capacities.without_tiles(model, is_urgent)
        self.shape = functools.cache(functools.partial(call_shape, self))
        """A function that returns the `Shape` of a call at a given capacity."""

    def capacity_for(self, objects: int, measurements: int) -> Capacity:
        """Returns the first padded size with room for so many `objects` and `measurements`."""
        for capacity in self._sizes:
            if objects <= capacity.objects and measurements <= capacity.measurements:
                return capacity
        return [*capacities.up_to(self.model, objects, measurements)][-1]

    def blank_states(self, capacity: Capacity) -> Packed:
        """Returns empty tables of objects for one compiled call at the padded size `capacity`.

        They have a row for each object slot. In the mode "chunks" they also have one for each
        measurement slot, so that a call's output can feed the next.
        """
        rows = sum(capacity) if self.mode == "chunks" else capacity.objects
        return self.packings.states.zeros(self.shape(capacity).streams, rows)

    def blank_frames(self, capacity: Capacity) -> Frame:
        """Returns empty scans, marked as padding, for one call at the padded size `capacity`."""
        streams, _, scans = self.shape(capacity)
        header = np.zeros((streams, scans, self.packings.headers.width), np.float32)
        header[..., -1] = NEVER
        measurements = self.packings.measurements.zeros(streams, scans, capacity.measurements)
        truth = None
        if self.options.hook:
            truth = np.zeros((streams, scans, capacity.objects, _TRUTH_COLUMNS), np.float32)
        return Frame(header, measurements, truth)

    def __call__(self, capacity: Capacity, states: Packed, frames: Frame) -> tuple[Packed, Outcome]:
        """Runs the compiled step on a batch of streams, and compiles it first if necessary.

        A stream is the sequence of scans of one class in one scene.

        Args:
            capacity: The padded size of each stream.
            states: The streams' objects, shaped like `blank_states`.
            frames: The streams' scans, shaped like `blank_frames`.

        Returns:
            The states after each stream's last scan, and each scan's outcome, on the device.
        """
        signature = self._signature(capacity)
        any_velocity, is_one_kernel = signature[:2]

        def program(leaves: list[Leaf], states: Packed, *frames: Any) -> list[Any]:
            """Runs the step for the model whose arrays are `leaves`. This gets compiled."""
            options = self.options._replace(any_velocity=any_velocity)
            one_step = functools.partial(step, self._rebuild(leaves), options, self.packings)
            width = self.shape(capacity).width
            with tracing_for(self.device.platform):
                states, outcomes = run(one_step, capacity.objects, width, states, Frame(*frames))
            return [states, *outcomes]

        function = functools.partial(as_one_kernel, program) if is_one_kernel else program
        try:
            output = programs.run(function, signature, self.device, self._leaves, states, *frames)
        except jax.errors.JaxRuntimeError:
            if not is_one_kernel:
                raise
            self._ready.largest_kernel = 0  # This version of XLA cannot compile it as one kernel.
            return self(capacity, states, frames)
        return output[0], Outcome(*output[1:])

    def _signature(self, capacity: Capacity) -> tuple[bool, bool, Capacity, Shape, str]:
        """Returns the cache key of the compiled program for the padded size `capacity`."""
        any_velocity = self.options.any_velocity or self._ready.takes_velocities
        is_one_kernel = capacity.objects <= self._ready.largest_kernel and capacity != TINY
        return any_velocity, is_one_kernel, capacity, self.shape(capacity), self._design

    def is_compiled(self, capacity: Capacity) -> bool:
        """Returns whether this process has compiled the step for the padded size `capacity`."""
        return programs.has_run(self._signature(capacity), self.device)

    def compile(self, sizes: Iterable[Capacity]) -> None:
        """Compiles the step for each of the padded `sizes`, in parallel threads."""
        map_in_threads(self._run_blank, [size for size in sizes if not self.is_compiled(size)])

    def _run_blank(self, capacity: Capacity) -> None:
        """Runs the step on empty input of the padded size `capacity`, so that it gets compiled."""
        blanks = self.blank_states(capacity), self.blank_frames(capacity)
        jax.block_until_ready(self(capacity, *blanks))

    def warm_up(self, detections: int, has_tiny_streams: bool) -> None:
        """Compiles all programs that a live tracker needs, up to a given number of detections.

        Args:
            detections: The most detections of one class in a scan. The programs have room for three
                times as many objects.
            has_tiny_streams: Whether so many classes may have only a few objects each that they are
                stepped together, at the smallest padded size, `TINY`.
        """
        load = Capacity(max(3 * detections, self._usual_least.objects), detections)
        self._ready.takes_velocities = not self.model.in_images  # In images, velocities are unused.
        tiny = [TINY] if has_tiny_streams and self.has_tiny_capacity else []
        map_in_threads(self._run_blank, [*tiny, *self._capacities_up_to(*load)])
        self._ready.load = Capacity(*map(max, self._ready.load, load))
        self._ready.peaks_left = _PEAKS

    def compile_at_first(self, loads: Sequence[tuple[int, int]]) -> None:
        """Compiles, in parallel, the padded sizes that the first scan of a live tracker needs.

        `loads` has each class's numbers of objects and of measurements. Nothing is done if a
        tracker that shares these programs has already run or been warmed up.

        A class soon outgrows the extra small size that live trackers have. So if that size is
        needed, the next one is compiled too.
        """
        if self._ready.load.objects < 0:
            needed = {self.capacity_for(*load) for load in loads if LARGEST_WHOLE.holds(*load)}
            self.compile(needed | {max(size, self._usual_least) for size in needed})

    def compile_ahead(self, objects: int, measurements: int) -> None:
        """Starts a background thread that compiles the step for larger scans than the present one.

        It makes room for about twice as many `objects` and `measurements`, and only if these counts
        exceed all earlier ones. It never decides at which padded size a scan runs, so no result
        depends on its timing.
        """
        ready = self._ready
        if ready.load.holds(objects, measurements):
            return
        if ready.peaks_left:  # Compiling slows the updates down, which a rare peak is not worth.
            ready.peaks_left -= 1
            return
        ready.load = Capacity(*map(max, ready.load, (objects, measurements)))
        coming = self._capacities_up_to(*(_HEADROOM * n + _SPARE for n in (objects, measurements)))
        if new := [capacity for capacity in coming if not self.is_compiled(capacity)]:
            threading.Thread(target=self._compile_in_turn, args=[new], name=THREAD_NAME).start()

    def _compile_in_turn(self, sizes: Sequence[Capacity]) -> None:
        """Compiles the step for each of the padded `sizes` in turn, in a background thread."""
        with _in_turn:
            for capacity in sizes:
                # Once the main thread has ended, more compiling would only delay Python's exit.
                if threading.main_thread().is_alive() and not self.is_compiled(capacity):
                    self._run_blank(capacity)

    def _capacities_up_to(self, objects: int, measurements: int) -> list[Capacity]:
        """Lists all padded sizes that a class with up to these counts in a scan may need."""
        if not LARGEST_WHOLE.holds(objects, measurements):
            whole = map(min, (objects, measurements), LARGEST_WHOLE)
            return [*self._capacities_up_to(*whole), TILE]
        return self._sizes[: self._sizes.index(self.capacity_for(objects, measurements)) + 1]


def _is_light(model: Model) -> bool:
    """Returns whether the step of `model` consists only of small operations.

    That rules out particles, patches of sensor data, a large GNN, and modules of the user's.
    """
    has_user_module = model.own_gnn is not None or model.encoder is not None
    has_small_state = model.config.belief == "gaussian" and set(dict(model.sensors)) <= {"camera"}
    return has_small_state and not has_user_module and not capacities.has_large_gnn(model)


def _split_model(model: Model) -> tuple[list[Leaf], Callable[[list[Leaf]], Model], str]:
    """Splits a model into its arrays, a function that rebuilds it, and a key for compiled code.

    Models that differ only in names or values get the same key, and so share their programs.
    """
    values = jax.device_get((model.parameters, model.sensor_parameters))
    packing = Packing(values)
    nameless = model.replace(
        config=dataclasses.replace(model.config, join=(), multisensor=True),
        classes=("",) * len(model.classes),
        trained_on="",
        bp_parameters=None,
        sensor_names=(),
        # Only the host reads the whitening's values. The step needs to know only that there is one.
        standard=model.standard and Whitening(*[np.zeros((), np.float32)] * 4),
    )
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(nameless)]
    leaves, structure = jax.tree.flatten((packing.pack(values), jax.device_get(model.weights)))

    def rebuild(leaves: list[Leaf]) -> Model:
        """Rebuilds the model from the arrays in `leaves`, with blank class and sensor names."""
        packed, weights = jax.tree.unflatten(structure, leaves)
        parameters, by_sensor = packing.unpack(packed)
        return nameless.replace(parameters=parameters, sensor_parameters=by_sensor, weights=weights)

    design = f"{jax.tree.structure(nameless)} {shapes}"
    # Two modules of the user's may differ although they print alike, so they go by their `id`.
    for module in filter(None, (model.encoder, model.own_gnn)):
        _modules[id(module)] = module
        design += f" {id(module)} {programs.NOT_KEPT}"
    return leaves, rebuild, design
