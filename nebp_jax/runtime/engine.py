"""A model's compiled programs: one for each capacity, on the device that holds the model."""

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
"""A call takes one scan of a live tracker, one recorded scan, or many recorded scans."""

_TRUTH_COLUMNS = 6
"""A true object's row has the fields of `Truth` in `training/rollouts.py`."""
_SLOTS_PER_CHUNK = 2048
"""A chunk has about so many scans times objects. More would be padding when the load changes."""
_NUMBERS_PER_CHUNK, _FEW_SCANS = 16384, 8
"""Even a skipped scan copies the states. So objects of many numbers get chunks of few scans."""
_PAIRS_PER_CALL = 65536
"""So many pairs are worth a call on an accelerator."""
_NUMBERS_PER_CALL = 80_000
"""On a CPU, room for more states than this would cost more than a second call does."""
_FEW_STREAMS, _TINY_STREAMS, _MANY_STREAMS = 8, 16, 64
_LARGEST_KERNEL = 48
"""Up to so many objects, a live step on a CPU gains by being one kernel; see `as_one_kernel`."""
_HEADROOM, _SPARE = 2, 16
"""A live tracker compiles ahead for so many times its present load, and so many more."""
_PEAKS = 8
"""So many scans may exceed the load of a warm-up before that counts as growth."""
_THREAD_NAME = "nebp_jax compiler"
_in_turn = threading.Lock()
"""One program is compiled ahead at a time, which leaves the other cores to the tracker."""


class Shape(NamedTuple):
    """How much one call takes."""

    streams: int
    width: int
    """How many of the streams share a `vmap`."""
    scans: int


def call_shape(engine: "Engine", capacity: Capacity) -> Shape:
    """An accelerator takes all streams of a call at once. A CPU gains by that only for tiny ones."""
    in_chunks, scans = engine.mode == "chunks", 1
    per_object = sum(table.size for table in engine.packings.states.zeros(1))
    if in_chunks:
        longest = max(_NUMBERS_PER_CHUNK // per_object, _FEW_SCANS)
        scans = int(np.clip(_SLOTS_PER_CHUNK // capacity.objects, 2, longest))
    if capacity == TINY:
        return Shape(_TINY_STREAMS, _TINY_STREAMS, scans)
    fitting = max(_PAIRS_PER_CALL // (capacity.objects * capacity.measurements), 1)
    most = _FEW_STREAMS if engine.has_many_streams or capacity == TILE else 1
    if engine.device.platform != "cpu":
        streams = min(fitting, _MANY_STREAMS if in_chunks else most)
        return Shape(streams, streams, scans)
    if in_chunks:  # Calls are long there. Only rollouts have so many that sharing them pays.
        return Shape(min(fitting, _FEW_STREAMS) if engine.options.hook else 1, 1, scans)
    return Shape(int(np.clip(_NUMBERS_PER_CALL // (per_object * sum(capacity)), 1, most)), 1, scans)


@dataclasses.dataclass
class _Readiness:
    """What has been compiled for the live trackers of one design."""

    largest_kernel: int
    """Up to so many objects, their step is one kernel."""
    load: Capacity = Capacity(-1, -1)
    """The largest load that they have seen, or were warmed up for."""
    peaks_left: int = 0
    takes_velocities: bool = False
    """Whether they were warmed up. Otherwise each waits for its own first velocity."""


_readiness: dict[Hashable, _Readiness] = {}
_modules: dict[int, Any] = {}
"""The users' own, by their `id`. They are kept, so that no other module gets the same."""


class Engine:
    """Runs the step of one model.

    Args:
        model: The model. If it has one class, that serves streams of any number.
        mode: What one call takes.
        has_many_streams: Whether a scan may have more than one stream.
        any_velocity: Whether any measurement has a velocity.
        new_patches: Whether the host renews the objects' patches after every scan.
        hook: What looks at each step on the device.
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
        self.model, self.mode, self.has_many_streams = model, mode, bool(has_many_streams)
        self.device = programs.device_for(model.parameters)
        encoded = () if new_patches else tuple(encoded_once(model))
        self.options = Options(any_velocity, bool(hook) or model.corrects, encoded, hook)
        self.packings = Packings(model, self.options)
        leaves, self._rebuild, design = _without_names(model)
        self._leaves = jax.device_put(leaves, self.device)
        self._design = f"{design} {self.options[1:]}"
        self.has_tiny_capacity = mode == "live" and not capacities.is_trimmed(model)
        has_kernels = is_urgent and self.device.platform == "cpu" and _is_light(model)
        self._ready = _Readiness(_LARGEST_KERNEL if has_kernels else 0)
        if mode == "live":
            key = self._design, self.has_many_streams, is_urgent, self.device
            self._ready = _readiness.setdefault(key, self._ready)
        self._usual_least = capacities.least_to_hold(model, 0, 0)
        self._ladder = capacities.ladder(model, is_urgent)
        self.shape = functools.cache(functools.partial(call_shape, self))

    def capacity_for(self, objects: int, measurements: int) -> Capacity:
        """Returns the least capacity that holds such a stream."""
        for capacity in self._ladder:
            if objects <= capacity.objects and measurements <= capacity.measurements:
                return capacity
        return capacities.least_to_hold(self.model, objects, measurements)

    def blank_states(self, capacity: Capacity) -> Packed:
        """Returns a call's states without any object. Those of chunks come back as they go in."""
        rows = sum(capacity) if self.mode == "chunks" else capacity.objects
        return self.packings.states.zeros(self.shape(capacity).streams, rows)

    def blank_frames(self, capacity: Capacity) -> Frame:
        """Returns the frames of a call in which all streams are idle, to be filled in."""
        streams, _, scans = self.shape(capacity)
        header = np.zeros((streams, scans, self.packings.headers.width), np.float32)
        header[..., -1] = NEVER
        measurements = self.packings.measurements.zeros(streams, scans, capacity.measurements)
        truth = None
        if self.options.hook:
            truth = np.zeros((streams, scans, capacity.objects, _TRUTH_COLUMNS), np.float32)
        return Frame(header, measurements, truth)

    def __call__(self, capacity: Capacity, states: Packed, frames: Frame) -> tuple[Packed, Outcome]:
        """Calls `run`, compiled. What it returns is on the device."""
        signature = any_velocity, is_one_kernel, *_ = self._signature(capacity)

        def program(leaves: list[Leaf], states: Packed, *frames: Any) -> list[Any]:
            options = self.options._replace(any_velocity=any_velocity)
            one_step = functools.partial(step, self._rebuild(leaves), options, self.packings)
            width = self.shape(capacity).width
            with tracing_for(self.device.platform):
                states, outcomes = run(one_step, capacity.objects, width, states, Frame(*frames))
            return [states, *outcomes]

        function = functools.partial(as_one_kernel, program) if is_one_kernel else program
        try:
            found = programs.run(function, signature, self.device, self._leaves, states, *frames)
        except jax.errors.JaxRuntimeError:
            if not is_one_kernel:
                raise
            self._ready.largest_kernel = 0  # This version of XLA cannot compile the step that way.
            return self(capacity, states, frames)
        return found[0], Outcome(*found[1:])

    def _signature(self, capacity: Capacity) -> tuple[bool, bool, Capacity, Shape, str]:
        """Returns what tells the program for this capacity from all others."""
        any_velocity = self.options.any_velocity or self._ready.takes_velocities
        is_one_kernel = capacity.objects <= self._ready.largest_kernel and capacity != TINY
        return any_velocity, is_one_kernel, capacity, self.shape(capacity), self._design

    def is_compiled(self, capacity: Capacity) -> bool:
        return programs.has_run(self._signature(capacity), self.device)

    def compile(self, sizes: Iterable[Capacity]) -> None:
        """Compiles those capacities side by side, which is quicker than in turn as they come."""
        map_in_threads(self._run_blank, [size for size in sizes if not self.is_compiled(size)])

    def _run_blank(self, capacity: Capacity) -> None:
        blanks = self.blank_states(capacity), self.blank_frames(capacity)
        jax.block_until_ready(self(capacity, *blanks))

    def warm_up(self, detections: int, has_tiny_streams: bool) -> None:
        """Compiles all that a live tracker needs for so many `detections` in a stream."""
        load = Capacity(max(3 * detections, self._usual_least.objects), detections)
        self._ready.takes_velocities = not self.model.in_images  # There no velocity counts.
        tiny = [TINY] if has_tiny_streams and self.has_tiny_capacity else []
        map_in_threads(self._run_blank, [*tiny, *self._capacities_up_to(*load)])
        self._ready.load = Capacity(*map(max, self._ready.load, load))
        self._ready.peaks_left = _PEAKS

    def compile_at_first(self, loads: Sequence[tuple[int, int]]) -> None:
        """Before a live design's first scan, compiles side by side all that its streams need.

        That includes the usual least capacity, since a stream soon outgrows the one below it.
        """
        if self._ready.load.objects < 0:
            whole = [load for load in loads if LARGEST_WHOLE.holds(*load)]
            needed = {self.capacity_for(*load) for load in whole}
            self.compile(needed | {max(size, self._usual_least) for size in needed})

    def compile_ahead(self, objects: int, measurements: int) -> None:
        """Starts to compile, in the background, for a load well above this one.

        That never decides at which capacity a scan runs, so no result depends on its timing.
        """
        ready = self._ready
        if ready.load.holds(objects, measurements):
            return
        if ready.peaks_left:  # Compiling slows the updates, which a rare peak is not worth.
            ready.peaks_left -= 1
            return
        ready.load = Capacity(*map(max, ready.load, (objects, measurements)))
        coming = self._capacities_up_to(*(_HEADROOM * n + _SPARE for n in (objects, measurements)))
        if new := [capacity for capacity in coming if not self.is_compiled(capacity)]:
            threading.Thread(target=self._compile_in_turn, args=[new], name=_THREAD_NAME).start()

    def _compile_in_turn(self, sizes: Sequence[Capacity]) -> None:
        with _in_turn:
            for capacity in sizes:
                # Once the main thread has ended, Python waits only for this one.
                if threading.main_thread().is_alive() and not self.is_compiled(capacity):
                    self._run_blank(capacity)

    def _capacities_up_to(self, objects: int, measurements: int) -> list[Capacity]:
        if not LARGEST_WHOLE.holds(objects, measurements):
            whole = map(min, (objects, measurements), LARGEST_WHOLE)
            return [*self._capacities_up_to(*whole), TILE]
        return self._ladder[: self._ladder.index(self.capacity_for(objects, measurements)) + 1]


def wait_for_the_compiler() -> None:
    """Waits until no live tracker compiles in the background any more."""
    for thread in threading.enumerate():
        if thread.name == _THREAD_NAME:
            thread.join()


def _is_light(model: Model) -> bool:
    """Tells whether the step is all small operations: no particles, patches or user's modules."""
    is_large = capacities.is_trimmed(model)
    is_ours = model.own_gnn is None and model.encoder is None and not is_large
    return is_ours and model.config.belief == "gaussian" and set(dict(model.sensors)) <= {"camera"}


def _without_names(model: Model) -> tuple[list[Leaf], Callable[[list[Leaf]], Model], str]:
    """Splits a model into its arrays, a function that rebuilds it from them, and its design.

    Models that differ only in names or values have one design, and share their compiled code.
    """
    values = jax.device_get((model.parameters, model.sensor_parameters))
    packing = Packing(values)
    rest = dataclasses.replace(
        model,
        config=dataclasses.replace(model.config, join=(), multisensor=True),
        classes=("",) * len(model.classes),
        trained_on="",
        bp_parameters=None,
        sensor_names=(),
        standard=model.standard and Whitening(*[np.zeros((), np.float32)] * 4),  # For the host.
    )
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(rest)]
    leaves, structure = jax.tree.flatten((packing.pack(values), jax.device_get(model.weights)))

    def rebuild(leaves: list[Leaf]) -> Model:
        packed, weights = jax.tree.unflatten(structure, leaves)
        parameters, named = packing.unpack(packed)
        return dataclasses.replace(
            rest, parameters=parameters, sensor_parameters=named, weights=weights
        )

    design = f"{jax.tree.structure(rest)} {shapes}"
    for module in filter(None, (model.encoder, model.own_gnn)):  # Two that print alike may differ.
        _modules[id(module)] = module
        design += f" {id(module)} {programs.NOT_KEPT}"
    return leaves, rebuild, design
