"""MOTChallenge's folders, and its files of boxes in images.

A sequence is a folder with detections, truth, pictures and a `seqinfo.ini`, and becomes one scene.
A bare file of detections or tracks is read as a sequence too.
"""

import configparser
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import data
from nebp_jax.data.conventions import MAX_FRAMES, every_frame, normalize_detections, skipped_frames
from nebp_jax.data.scene import NO_SCORE, Boxes, DataSet, Scene, Video, microseconds, name_of
from nebp_jax.data.sheet import ADD_A_HEADER
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, PathLike, note_input, read_text, suffix_of, write_text

CLASS, USUAL, TRUTH = "pedestrian", "det/det.txt", "gt/gt.txt"
_DISTRACTORS = (2, 7, 8, 12)
"""A person on a vehicle, a static person, a distractor and a reflection. MOT20 adds class 6."""
_FIELDS = "frame, id, left, top, width, height and perhaps score"
_HEADER = re.compile(r"#? ?frame\w*\W+\w*id\W+(bb_)?left\W+(bb_)?top\W+(bb_)?w", re.IGNORECASE)
_ROW_OF_NUMBERS = re.compile(r'\s*("?[-+\d.eE]+"?[ \t,;]+){2}([^\s,;]*[ \t,;]+){3}')


# Finding the input.


def _is_sequence(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("seqinfo.ini", USUAL, TRUTH))


def sequences(root: PathLike) -> list[Path]:
    """`root` itself, or those in it; none if it is no such folder."""
    folders = [Path(root)] if _is_sequence(Path(root)) else sorted(Path(root).glob("[!.]*/"))
    return list(filter(_is_sequence, folders)) if root else []


def is_bare_file(path: PathLike) -> bool:
    """One that starts with a row of numbers, where a CSV file has its header."""
    if suffix_of(path) != ".txt" or not Path(path).is_file():
        return False
    return _ROW_OF_NUMBERS.match(read_text(path, "latin-1", quiet=True)) is not None


# Reading one file of boxes.


def _read_table(path: Path) -> tuple[Int[ndarray, " rows"], Float[ndarray, "rows fields"]]:
    """The line and the numbers of each row. There is always a seventh, NaN if it is absent."""
    lines, rows = list[int](), list[list[float]]()
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (line := line.replace('"', "").strip().rstrip(",;")) or _HEADER.match(line):
            continue
        mark = next((mark for mark in ";\t," if mark in line), None)
        try:
            rows.append([float(field.replace(",", ".")) for field in line.split(mark)])
        except ValueError:
            raise InputError(f"{path}: line {number}: expected the numbers {_FIELDS}") from None
        if len(rows[-1]) != max(len(rows[0]), 6):
            wanted = f"{len(rows[0])}, as in the first row" if lines else _FIELDS
            raise InputError(f"{path}: line {number}: {len(rows[-1])} fields; expected {wanted}")
        lines.append(number)
    table = np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 7))
    if table.shape[1] == 6:
        table = np.column_stack([table, np.full(len(table), np.nan)])
    return np.array(lines, int), table


def _check_layout(path: Path, table: Float[ndarray, "rows fields"]) -> None:
    """Refuses detections whose numbers plainly stand in another order than MOTChallenge's."""
    if not len(table):
        return
    low, size = table[:, 2:4], table[:, 4:6]
    is_corner = (size >= low).all() and ((size - low).std(0) < size.std(0) / 2).any()
    signs = {
        "the second is no id": (table[:, 1] % 1 != 0).any(),
        "the sixth is no height in pixels": size[:, 1].max() <= 1,
        "the fifth and sixth are a far corner": len(table) >= 10 and is_corner,
    }
    for sign, holds in signs.items():
        if holds:
            raise InputError(f"{path}: its fields are not {_FIELDS}, as {sign}; {ADD_A_HEADER}")


def _labels(detections: Float[ndarray, "rows fields"]) -> str | list[str]:
    """The eighth field, if it numbers several classes. MOT15 has a place on the ground there."""
    kinds = detections[:, 7:8].ravel()
    has_classes = len(set(kinds)) > 1 and ((kinds >= 0) & (kinds % 1 == 0)).all()
    return list(map(name_of, kinds)) if has_classes and (detections[:, 8:] <= 2).all() else CLASS


def _read_boxes(path: Path, frames: range, named: bool) -> tuple[Boxes, ndarray]:
    """Returns a file's boxes, with their frames as it numbers them, and its table of numbers.

    Truth and tracks are `named`, which means that their boxes have identities.
    """
    lines, table = _read_table(path)
    if not named:
        _check_layout(path, table)
    frame, identity, score = table[:, 0], table[:, 1] if named else 0 * table[:, 1] - 1, table[:, 6]
    repeated = ~np.isin(np.arange(len(table)), np.unique(table[:, :2], True, axis=0)[1])
    is_outside = (frame % 1 != 0) | (frame < frames[0]) | (frame > frames[-1])
    is_nameless = named & ~(identity >= 0) | (identity % 1 != 0)
    faults = {
        f"its frame is not one of {frames[0]} to {frames[-1]}": is_outside,
        "it has no identity, as tracks and truth must": is_nameless,
        "its id occurs twice in this frame": named & repeated,
    }
    for cause, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}: line {lines[rows.argmax()]}: {cause}")
    boxes = Boxes.of(
        np.hstack([table[:, 2:4], table[:, 2:4] + table[:, 4:6]]),
        frame=frame,
        label=CLASS if named else _labels(table),
        identity=identity,
        score=NO_SCORE if np.isnan(score).all() or (score == -1).all() else score,
        detection=-1 if named else np.arange(len(table)),
    )
    if not named:
        boxes = data.scene.with_a_size(boxes, lambda row: f"{path}: line {lines[row]}")
        lines = lines[boxes.detection]
    if fault := boxes.first_fault():
        raise InputError(f"{path}: line {lines[fault[0]]}: {fault[1]}")
    if not named:
        boxes = normalize_detections(boxes, path, lambda row: f"{path}: line {lines[row]}")
    return boxes, table


def _classes(truth: Float[ndarray, "rows fields"]) -> Float[ndarray, " rows"] | None:
    """The eighth field, as for TrackEval. MOT15's truth has none, and holds pedestrians alone."""
    return truth[:, 7] if truth.shape[1] > 7 and np.isin(truth[:, 7], range(1, 14)).all() else None


def _read_truth(path: Path, name: str, frames: range) -> tuple[Boxes, Boxes]:
    """What has to be found, and the other labelled boxes, as TrackEval tells them apart."""
    boxes, table = _read_boxes(path, frames, named=True)
    kind = np.ones(len(table)) if (given := _classes(table)) is None else given
    distracts = np.isin(kind, _DISTRACTORS) | (kind == 6) & name.startswith("MOT20")
    needed = (kind == 1) & (table[:, 6] != 0)
    others = boxes.replace(label=np.where(distracts, "distractor", "other").astype(object))
    return boxes[needed], others[~needed]


# Reading sequences as scenes.


def _read_info(folder: Path | None) -> dict[str, str]:
    if folder is None or not (path := folder / "seqinfo.ini").exists():
        return {}
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        parser.read_string(read_text(path))
    except configparser.Error as error:
        raise InputError(f"{path}: not an INI file ({str(error).splitlines()[0]})") from None
    info = {key: value for name in parser.sections() for key, value in parser[name].items()}
    for key in {"frameRate", "seqLength", "imWidth", "imHeight"}:
        value = info.get(key.lower(), "1")
        if not (re.fullmatch(r"\d+(\.\d*)?", value) and 0 < float(value) <= MAX_FRAMES):
            raise InputError(f"{path}: {key} '{value}' is not a positive number up to {MAX_FRAMES}")
    return info


def _drive(name: str) -> str:
    """The name without that of a detector, a clip or a part, as the public data sets add them."""
    name = re.sub(r"^MOT16-", "MOT17-", re.sub(r"-(DPM|FRCNN|SDP)$", "", name))
    part = re.fullmatch(r"(.+)_c\d+|(?!ADL-)(.+-.+)-\d+", name)
    return part[1] or part[2] if part else name


def read_sequence(
    folder: Path | None,
    name: str,
    detections: Path | None,
    results: Sequence[Path],
    with_truth: bool,
    frame_rate: float,
    features: Path | None,
) -> tuple[Scene, list[Boxes]]:
    """Reads a scene, and the tracks in each of `results`. Only a sequence's `folder` has truth."""
    info = _read_info(folder)
    if not (frame_rate := frame_rate or float(info.get("framerate", 0))):
        raise InputError(f"{detections or folder}: no seqinfo.ini gives its rate; add --frame_rate")
    frames = range(1, int(float(info["seqlength"])) + 1) if "seqlength" in info else None
    allowed, tables = frames or range(MAX_FRAMES), {}
    if detections:
        found, table = _read_boxes(detections, allowed, named=False)
        if features and (vectors := of_files([features], [len(table)])) is not None:
            found = found.replace(features=vectors[found.detection])
        if with_truth and not found.has_label([CLASS]).all():
            logging.warning("%s: its classes all count as pedestrians, as the truth's", detections)
            found = found.replace(label=np.full(len(found), CLASS, object))
        tables["detections"] = found
    if with_truth:
        if folder is None:
            raise InputError(f"{detections}: it has no truth; name its sequence with --dataroot")
        tables["truth"], tables["ignored"] = _read_truth(folder / TRUTH, name, allowed)
    tracks = [_read_boxes(path, allowed, named=True)[0] for path in results]
    ends = [1, frames[-1]] if frames else [1]
    numbers = every_frame(np.concatenate([ends, *(b.frame for b in [*tables.values(), *tracks])]))
    skipped = skipped_frames(numbers, table[:, 0].astype(int), detections) if detections else None

    def placed(boxes: Boxes) -> Boxes:
        boxes = boxes[np.lexsort((boxes.score, *boxes.center.T, boxes.frame))]
        return boxes.replace(frame=np.searchsorted(numbers, boxes.frame))

    tables = {kind: placed(boxes) for kind, boxes in tables.items()}
    size = float(info.get("imwidth", 0)), float(info.get("imheight", 0))
    images, suffix = Path(folder or "", info.get("imdir", "img1")), info.get("imext", ".jpg")
    pictures = sorted(images.glob(f"[!.]*{suffix}")) if folder else []
    note_input(*pictures, *(folder / file for file in (USUAL, TRUTH) if folder))
    if pictures and len(pictures) != (count := numbers[-1] + 1 - numbers[0]):
        logging.info("%s: %d pictures do not fit %d frames", images, len(pictures), count)
        pictures = []
    pictures = pictures and [pictures[place] for place in numbers - numbers[0]]
    scene = Scene(
        name,
        microseconds(numbers / frame_rate),
        list(map(str, numbers)),
        detections=tables.get("detections", Boxes.of([])),
        truth=tables.get("truth"),
        drive=_drive(name),
        detector=detections.name if detections else "",
        data_set=DataSet("mot", folder.resolve().parent if folder else Path()),
        video=Video(size if all(size) else None, pictures, tables.get("ignored")),
        frame_numbers=numbers,
        skipped=skipped,
    )
    return scene, list(map(placed, tracks))


def _file_of(path: str, folder: Path, count: int, suffix: str = ".txt") -> Path:
    """A sequence's, where `path` is a folder of `<sequence>.txt`, a path inside it, or the file."""
    if Path(path).is_dir():
        return Path(path, f"{folder.resolve().name}{suffix}")
    if count > 1 and Path(path).is_file():
        raise InputError(f"{path}: one file cannot serve {count} sequences; name a folder of them")
    return Path(path) if Path(path).is_file() else folder / path


def read_scenes(
    root: str,
    split: str,
    detections: str,
    results: Sequence[str],
    with_truth: bool,
    frame_rate: float,
    features: str = "",
) -> tuple[list[Scene], list[list[Boxes]]]:
    """Reads the sequences under `root` that `split` names, or all. Without `root`, reads a file."""
    if not root:
        file = Path(detections or results[0]).resolve()
        home = file.parents[1] if file.parent.name == "det" else None
        files = Path(detections) if detections else None, list(map(Path, results))
        vectors = _file_of(features, home or Path(), 1, ".npy") if features else None
        name = home.name if home else file.name.partition(".")[0]
        scene, tracks = read_sequence(home, name, *files, with_truth, frame_rate, vectors)
        return [scene], [[boxes] for boxes in tracks]
    folders = {folder.resolve().name: folder for folder in sequences(root)}
    names = split.split(",") if split else list(folders)
    if lacking := [name for name in names if name not in folders]:
        raise InputError(f"split: {root} has no sequence '{lacking[0]}'")
    scenes, tracked = [], []
    for name in names:
        folder, count = folders[name], len(names)
        found, *of_tracks = [_file_of(path, folder, count) for path in (detections, *results)]
        files = found if detections else None, of_tracks
        vectors = _file_of(features, folder, count, ".npy") if features else None
        scene, tracks = read_sequence(folder, name, *files, with_truth, frame_rate, vectors)
        scenes.append(scene)
        tracked.append(tracks)
    return scenes, [list(result) for result in zip(*tracked, strict=True)]


# Writing tracks, and the files that TrackEval takes.


def write_boxes(path: Path, scene: Scene, boxes: Boxes) -> None:
    assert scene.frame_numbers is not None
    values = np.hstack([boxes.corners[:, :2], boxes.size[:, :2]]).tolist()
    kinds = [label if label.isdecimal() else -1 for label in boxes.label]
    columns = scene.frame_numbers[boxes.frame], boxes.identity, values, boxes.score, kinds
    lines = [
        f"{frame},{identity},{x:.2f},{y:.2f},{w:.2f},{h:.2f},{score:.4f},{kind},-1,-1\n"
        for frame, identity, (x, y, w, h), score, kind in zip(*columns, strict=True)
    ]
    write_text(path, "".join(lines))


def truth_for_trackeval(path: Path) -> tuple[str, bool]:
    """Returns a file of truth as TrackEval takes it, and whether it has classes.

    Rows of under eight fields get class 1, the pedestrian.
    """
    table = _read_table(path)[1]
    if table.shape[1] < 8:
        return _as_text(np.nan_to_num(table, nan=1), ",1"), True
    return _as_text(table), _classes(table) is not None


def tracks_for_trackeval(path: Path) -> str:
    """Returns a file of tracks without its classes. TrackEval refuses any above 1."""
    return _as_text(np.nan_to_num(_read_table(path)[1][:, :7], nan=1), ",-1,-1,-1")


def _as_text(table: Float[ndarray, "rows fields"], ending: str = "") -> str:
    return "".join(",".join(f"{value:.12g}" for value in row) + f"{ending}\n" for row in table)
