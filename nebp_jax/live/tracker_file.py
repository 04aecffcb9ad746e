"""Writes and reads the file of a saved `Tracker`.

The file holds the model, the updates that the tracker may have to run again, and two states:
"start" from before those updates, and "state" from after them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.bp.trees import Packed, concatenate, from_digits, take, to_digits
from nebp_jax.compat import upgraded_header, upgraded_table
from nebp_jax.data.scene import Boxes, Images
from nebp_jax.extensions.records import with_candidates, with_votes_by_class
from nebp_jax.files import Arrays, Header, InputError, PathLike, read_archive, write_archive
from nebp_jax.live.state import Filters, History, State, Update, replay
from nebp_jax.live.tracks import Reporter
from nebp_jax.method import model_file
from nebp_jax.method.plain import PlainConfig
from nebp_jax.method.scans import View
from nebp_jax.method.vectors import VectorTotals
from nebp_jax.runtime import step
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.shortcuts import embeddings_of
from nebp_jax.system.types import Objects

VERSION = 9
"""The version of the file format. `compat.py` migrates the earlier ones."""

_OF_FILTERS = "seed", "unseen", "has_covariances", "has_velocities"
"""The fields of `Filters` that the file's header holds under their own names."""


class Saved(NamedTuple):
    """The parts of a `Tracker` that its file holds.

    Args:
        filters: The model and its compiled steps.
        history: The present state and the past updates.
        reporter: The choice of tracks to report, and their shown identities.
        may_choose: Whether the user gave no model, so that the tracker may choose and adapt one.
        in_sensor_frame: Whether the user works in the moving sensor's frame.
    """

    filters: Filters
    history: History
    reporter: Reporter
    may_choose: bool
    in_sensor_frame: bool


class ObjectTable(NamedTuple):
    """A table of live objects in the file of a saved tracker, sorted by class.

    A state has one table for the model's classes, and one more for each class that the model lacks.
    Saved files use the names of these fields as keys.

    Args:
        objects: The objects.
        lane: The index of each object's class, counted from the table's first class.
        identity: The number of the detection that started each object.
    """

    objects: Objects
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]


def write_tracker(path: PathLike, saved: Saved) -> None:
    """Writes the `saved` parts of a tracker to `path`, atomically.

    A tracker that may still adapt its model saves all its updates. Any other tracker saves only
    those that a late scan could make it run again.
    """
    filters, history = saved.filters, saved.history
    is_whole = history.early is not None and (saved.may_choose or not history.early)
    entries = history.entries if is_whole else history.recent
    start = State() if is_whole else entries[0].before if entries else history.state
    model, arrays = model_file.pack(filters.model)
    updates, update_arrays = _pack_updates([entry.update for entry in entries])
    header = {
        "model": model,
        "fallback": filters.fallback and vars(filters.fallback),
        **{name: getattr(filters, name) for name in _OF_FILTERS},
        "max_delay": history.max_delay,
        "detections": history.detections,
        "updates": updates,
        "is_whole": is_whole,
        "reporter": vars(saved.reporter),
        "may_choose": saved.may_choose,
        "coordinates": "sensor" if saved.in_sensor_frame else "fixed",
    }
    for name, state in (("state", history.state), ("start", start)):
        in_order = list(state.last_scans.items())  # `jax.tree.map` would sort a dict's keys.
        header[name] = _as_lists(state._asdict() | {"objects": None, "last_scans": in_order})
        tables = _tables(filters, state)
        arrays |= zip(_names(name, tables), jax.tree.leaves(tables), strict=True)
    write_archive(path, "tracker", VERSION, header, arrays | update_arrays)


def read_tracker(path: PathLike, modules: model_file.Modules) -> Saved:
    """Reads a tracker's file, and runs its saved updates again to get the states between them.

    Args:
        path: The file, of any version up to `VERSION`.
        modules: The user's Flax modules, if the model needs any.

    Returns:
        The parts of the tracker.

    Raises:
        InputError: If the file cannot be read, or does not hold a whole tracker.
    """
    header, arrays = read_archive(path, "tracker", VERSION)
    try:
        header = upgraded_header(header)
        model = model_file.unpack(path, header, arrays, modules)
        fallback = header["fallback"] and PlainConfig(**header["fallback"])
        seed, unseen, has_covariances, has_velocities = (header[name] for name in _OF_FILTERS)
        filters = Filters(model, fallback, seed, tuple(unseen), has_covariances, has_velocities)
        state = _read_state(filters, header, "state", arrays)
        history = History(header["max_delay"], state, header["detections"])
        history.early = [] if header["is_whole"] else None
        if header["updates"]:
            start = _read_state(filters, header, "start", arrays)
            history.recent = replay(filters, start, _unpack_updates(header["updates"], arrays))[1]
            history.expire()
        fields = header["reporter"]  # JSON has turned the keys of its numbers into text.
        numbers = {int(key): shown for key, shown in fields["numbers"].items()}
        reporter = Reporter(fields["report"], fields["renumber"], numbers, fields["given"])
        in_sensor_frame = header["coordinates"] == "sensor"
        return Saved(filters, history, reporter, header["may_choose"], in_sensor_frame)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: the tracker in it is incomplete ({error})") from None


def _as_lists(tree: Any) -> Any:
    """Returns `tree` with plain lists and numbers in place of its arrays, for JSON."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), tree)


def _names(prefix: str, tables: Sequence[ObjectTable]) -> list[str]:
    """Returns the name in the file of each array of `tables`, such as `prefix/0/identity`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
    return [f"{prefix}/" + jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]


def _tables(filters: Filters, state: State) -> list[ObjectTable]:
    """Converts the objects in a live tracker's `state` to the tables that its file holds.

    The objects' sensor data go back to float16. The GNN's encodings of those data are left out, and
    computed anew when the file is read.
    """
    known = len(filters.model.classes)
    is_pooled = filters.model.pools_classes

    def table_of(number: int, streams: Sequence[int]) -> ObjectTable:
        """Returns one table with the objects of the consecutive class indices in `streams`.

        `number` is 0 for the model's filter, or 1 for the filter of the classes that it lacks.
        """
        engine, states = filters.engines[number], state.objects[number]
        packed = [states.get(stream) or engine.packings.states.zeros(0) for stream in streams]
        objects, identity, *_ = engine.packings.states.unpack(concatenate(packed))
        classes = max(len(engine.model.classes), len(filters.classes) if is_pooled else 0)
        history = with_votes_by_class(objects.history, classes)
        sensors = {name: data.astype(np.float16) for name, data in objects.sensors.items()}
        objects = objects._replace(sensors=sensors, history=history)
        stream = np.repeat(np.arange(len(streams)), [len(tables[0]) for tables in packed])
        return ObjectTable(objects, stream, from_digits(identity))

    unseen = () if is_pooled else range(known, len(filters.classes))
    return [table_of(0, range(known)), *(table_of(1, [stream]) for stream in unseen)]


def _read_state(filters: Filters, header: Header, name: str, arrays: Arrays) -> State:
    """Rebuilds a live tracker's state from the `header` and `arrays` of its file.

    `name` is "start" for the state before the saved updates, or "state" for the one after them. The
    objects are packed as `filters` need them.
    """
    pattern = _tables(filters, State())
    for number, table in enumerate(pattern):
        classes = table.objects.history.votes.shape[1]
        arrays = upgraded_table(header, f"{name}/{number}", classes, arrays)
    leaves = [arrays[key] for key in _names(name, pattern)]
    known, *unseen = jax.tree.unflatten(jax.tree.structure(pattern), leaves)
    of_fallback: dict[int, Packed] = {}
    for stream, table in enumerate(unseen, len(filters.model.classes)):
        of_fallback |= _packed(filters.engines[1], table._replace(lane=stream + table.lane))
    objects = _packed(filters.engines[0], known), of_fallback

    state = State(**header[name])  # Its fields are still JSON's lists.
    view = View(*map(np.array, state.view))
    vectors = VectorTotals(np.array(state.vectors[0]), *state.vectors[1:])
    last_scans = dict(state.last_scans)
    return state._replace(objects=objects, last_scans=last_scans, view=view, vectors=vectors)


def _packed(engine: Engine, table: ObjectTable) -> dict[int, Packed]:
    """Packs the objects of `table` into the tables that `engine` takes, by class index."""
    objects = table.objects._replace(history=with_candidates(table.objects.history))
    embeddings = jax.device_get(embeddings_of(engine.model, objects, engine.options.encoded))
    identity = np.column_stack(to_digits(table.identity))
    packed = engine.packings.states.pack(step.State(objects, identity, embeddings, None))
    return {stream: take(packed, table.lane == stream) for stream in np.unique(table.lane).tolist()}


def _pack_updates(updates: Sequence[Update]) -> tuple[list[Header], Arrays]:
    """Returns a JSON header for each of `updates`, and arrays with the boxes and data of all."""
    headers = []
    for update in updates:
        images = update.images and _as_lists(vars(update.images))
        plain = {"boxes": len(update.boxes), "data": sorted(update.data), "images": images}
        headers.append(update._asdict() | plain)
    boxes = Boxes.concatenate([update.boxes for update in updates])
    columns = vars(boxes) | {"label": boxes.label.astype(str), "sensor": boxes.sensor.astype(str)}
    arrays = {f"boxes/{name}": column for name, column in columns.items() if column is not None}
    data = concatenate([update.data for update in updates] or [{}])
    return headers, arrays | {f"data/{name}": rows for name, rows in data.items()}


def _unpack_updates(headers: Sequence[Header], arrays: Arrays) -> list[Update]:
    """Returns the updates that `_pack_updates` has turned into these `headers` and `arrays`."""
    columns = traverse_util.unflatten_dict(arrays, sep="/")["boxes"]
    boxes = Boxes(**columns | {name: columns[name].astype(object) for name in ("label", "sensor")})
    bounds = np.cumsum([0, *(fields["boxes"] for fields in headers)])
    updates = []
    for fields, rows in zip(headers, map(slice, bounds, bounds[1:]), strict=True):
        data = {name: arrays[f"data/{name}"][rows] for name in fields["data"]}
        images = fields["images"] and Images.of(**fields["images"])
        updates.append(Update(**{**fields, "boxes": boxes[rows], "data": data, "images": images}))
    return updates
