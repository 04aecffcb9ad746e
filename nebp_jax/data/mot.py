"""Reads and writes MOTChallenge's folders and its files of boxes in images.

A sequence is a folder with detections, ground truth, pictures and a `seqinfo.ini`, and becomes one
scene. A lone file of detections or tracks is read as a sequence too.
"""

import configparser
import logging
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import data
from nebp_jax.data import conventions
from nebp_jax.data.conventions import MAX_FRAMES, Request, SceneAndTracks, ScenesAndTracks
from nebp_jax.data.scene import NO_SCORE, Boxes, DataSet, Scene, Video, check_rows, name_of
from nebp_jax.data.sheet import ADD_A_HEADER
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, PathLike, note_input, read_text, suffix_of, write_text

CLASS, USUAL, TRUTH = "pedestrian", "det/det.txt", "gt/gt.txt"
"""The class of MOTChallenge's objects, and the paths of a sequence's detections and truth."""
_DISTRACTORS = (2, 7, 8, 12)
"""The classes of labels on which a track is not scored.

They are a person on a vehicle, a static person, a distractor and a reflection. MOT20 adds class 6.
"""
_FIELDS = "frame, id, left, top, width, height and perhaps score"
_HEADER = re.compile(r"#? ?frame\w*\W+\w*id\W+(bb_)?left\W+(bb_)?top\W+(bb_)?w", re.IGNORECASE)
_ROW_OF_NUMBERS = re.compile(r'\s*("?[-+\d.eE]+"?[ \t,;]+){2}([^\s,;]*[ \t,;]+){3}')


# Finding the input.


def _is_sequence(folder: Path) -> bool:
    """Tells whether `folder` has a sequence's `seqinfo.ini`, detections or ground truth."""
    return any((folder / name).exists() for name in ("seqinfo.ini", USUAL, TRUTH))


def sequences(root: PathLike) -> list[Path]:
    """Finds the MOTChallenge sequences in a folder.

    Args:
        root: A sequence's folder, a folder of sequences, or any other path.

    Returns:
        `root` itself if it is a sequence, or else the sequences directly in it, which may be none.
    """
    folders = [Path(root)] if _is_sequence(Path(root)) else sorted(Path(root).glob("[!.]*/"))
    return list(filter(_is_sequence, folders)) if root else []


def is_bare_file(path: PathLike) -> bool:
    """Tells whether a path is a MOTChallenge file instead of a CSV file with a header.

    Args:
        path: Any path.

    Returns:
        True for a `.txt` file that starts with a row of numbers.
    """
    if suffix_of(path) != ".txt" or not Path(path).is_file():
        return False
    return _ROW_OF_NUMBERS.match(read_text(path, "latin-1", quiet=True)) is not None


# Reading one file of boxes.


def _read_table(path: Path) -> tuple[Int[ndarray, " rows"], Float[ndarray, "rows fields"]]:
    """Reads the file `path`, and returns each row's line number and its numeric fields.

    There are always at least seven fields. The seventh, the score, is NaN if the file lacks it.
    """
    lines, rows = list[int](), list[list[float]]()
    for number, line in enumerate(read_text(path).splitlines(), 1):
        line = line.replace('"', "").strip().rstrip(",;")
        if not line or _HEADER.match(line):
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
    table = np.array(rows) if rows else np.zeros((0, 7))
    if table.shape[1] == 6:
        table = np.column_stack([table, np.full(len(table), np.nan)])
    return np.array(lines, int), table


def _check_layout(path: Path, table: Float[ndarray, "rows fields"]) -> None:
    """Refuses the detections in `table` if their fields are clearly not in MOTChallenge's order."""
    if not len(table):
        return
    low, size = table[:, 2:4], table[:, 4:6]
    is_corner = (size >= low).all() and ((size - low).std(0) < size.std(0) / 2).any()
    signs = {
        "the second is no id": (table[:, 1] % 1 != 0).any(),
        "the sixth is no height in pixels": size[:, 1].max() <= 1,
        "the fifth and sixth are a far corner": len(table) >= 10 and is_corner,
    }
    if sign := next(filter(signs.get, signs), None):
        raise InputError(f"{path}: its fields are not {_FIELDS}, as {sign}; {ADD_A_HEADER}")


def _labels(detections: Float[ndarray, "rows fields"]) -> str | list[str]:
    """Returns the class of each row of `detections`, or "pedestrian" for all.

    The eighth field is taken as the class only if it holds several different whole numbers. In
    MOT15 that field is a position on the ground instead.
    """
    kinds = detections[:, 7:8].ravel()
    has_classes = len(set(kinds)) > 1 and ((kinds >= 0) & (kinds % 1 == 0)).all()
    return list(map(name_of, kinds)) if has_classes and (detections[:, 8:] <= 2).all() else CLASS


def _read_boxes(path: Path, frames: range, has_ids: bool) -> tuple[Boxes, ndarray]:
    """Reads and checks one file of boxes.

    Args:
        path: The file.
        frames: The frame numbers that may occur.
        has_ids: Whether the boxes must have identities, as ground truth and tracks do.

    Returns:
        The boxes, whose `frame` is the file's frame number; and the file's numbers,
            `[rows, fields]`.
    """
    lines, table = _read_table(path)
    if not has_ids:
        _check_layout(path, table)
    frame, score = table[:, 0], table[:, 6]
    identity = table[:, 1] if has_ids else 0 * table[:, 1] - 1
    is_repeated = ~np.isin(np.arange(len(table)), np.unique(table[:, :2], True, axis=0)[1])
    is_outside = (frame % 1 != 0) | (frame < frames[0]) | (frame > frames[-1])
    lacks_id = has_ids & ~(identity >= 0) | (identity % 1 != 0)

    def place(row: int) -> str:
        return f"{path}: line {lines[row]}"

    check_rows(is_outside, place, f"its frame is not one of {frames[0]} to {frames[-1]}")
    check_rows(lacks_id, place, "it has no identity, as tracks and truth must")
    check_rows(has_ids & is_repeated, place, "its id occurs twice in this frame")
    boxes = Boxes.of(
        np.hstack([table[:, 2:4], table[:, 2:4] + table[:, 4:6]]),
        frame=frame,
        label=CLASS if has_ids else _labels(table),
        identity=identity,
        score=NO_SCORE if np.isnan(score).all() or (score == -1).all() else score,
        detection=-1 if has_ids else np.arange(len(table)),
    )
    if not has_ids:
        boxes = data.scene.with_a_size(boxes, place)
        lines = lines[boxes.detection]  # From here on, `place` counts only the remaining boxes.
    data.scene.check_boxes(boxes, place)
    return (boxes if has_ids else conventions.normalize_detections(boxes, path, place)), table


def _classes(truth: Float[ndarray, "rows fields"]) -> Float[ndarray, " rows"] | None:
    """Returns the TrackEval class in the eighth field of each row of `truth`, or None.

    MOT15's ground truth has no classes, and holds only pedestrians.
    """
    return truth[:, 7] if truth.shape[1] > 7 and np.isin(truth[:, 7], range(1, 14)).all() else None


def _read_truth(path: Path, name: str, frames: range) -> tuple[Boxes, Boxes]:
    """Reads a sequence's labels, and divides them as TrackEval does.

    Args:
        path: The file of ground truth.
        name: The sequence's name, which shows whether MOT20's rules apply.
        frames: The frame numbers that may occur.

    Returns:
        The pedestrians that a tracker must find; and all other boxes, with the class "distractor"
            or "other".
    """
    boxes, table = _read_boxes(path, frames, has_ids=True)
    classes = _classes(table)
    kind = np.ones(len(table)) if classes is None else classes
    distracts = np.isin(kind, _DISTRACTORS) | (kind == 6) & name.startswith("MOT20")
    needed = (kind == 1) & (table[:, 6] != 0)
    others = boxes.replace(label=np.where(distracts, "distractor", "other").astype(object))
    return boxes[needed], others[~needed]


# Reading sequences as scenes.


def _read_info(folder: Path | None) -> dict[str, str]:
    """Returns the checked entries of `folder`'s `seqinfo.ini` by lower-case key, if it has any."""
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
    """Returns the name of the video that the sequence `name` was cut from.

    It removes the suffixes that the public data sets add for a detector, a clip or a part.
    """
    name = re.sub(r"^MOT16-", "MOT17-", re.sub(r"-(DPM|FRCNN|SDP)$", "", name))
    part = re.fullmatch(r"(.+)_c\d+|(?!ADL-)(.+-.+)-\d+", name)
    return part[1] or part[2] if part else name


def _video(folder: Path | None, info: dict[str, str], numbers: Int[ndarray, " frames"]) -> Video:
    """Finds the image size and the image files of a sequence.

    Args:
        folder: The sequence's folder, or None for a lone file.
        info: The entries of its `seqinfo.ini`.
        numbers: The numbers of the scene's frames, `[frames]`.

    Returns:
        The video, which has no pictures unless there is exactly one for each frame.
    """
    size = float(info.get("imwidth", 0)), float(info.get("imheight", 0))
    images = Path(folder or "", info.get("imdir", "img1"))
    pictures = sorted(images.glob("[!.]*" + info.get("imext", ".jpg"))) if folder else []
    note_input(*pictures, *(folder / file for file in (USUAL, TRUTH) if folder))
    count = numbers[-1] + 1 - numbers[0]
    if pictures and len(pictures) != count:
        logging.info("%s: %d pictures do not fit %d frames", images, len(pictures), count)
        pictures = []
    pictures = [pictures[index] for index in numbers - numbers[0]] if pictures else []
    return Video(size if all(size) else None, pictures)


def _file_of(path: str, folder: Path, count: int, suffix: str = ".txt") -> Path:
    """Finds one sequence's file from a path that the user gave for all sequences.

    Args:
        path: A folder with a file named after each sequence, the file itself, or a path relative to
            each sequence's folder.
        folder: The sequence's folder.
        count: The number of sequences that are read. A single file can serve only one.
        suffix: The suffix of the files that are named after sequences.

    Returns:
        The file's path.
    """
    if Path(path).is_dir():
        return Path(path, f"{folder.resolve().name}{suffix}")
    if count > 1 and Path(path).is_file():
        raise InputError(f"{path}: one file cannot serve {count} sequences; name a folder of them")
    return Path(path) if Path(path).is_file() else folder / path


def _read_sequence(request: Request, name: str, folder: Path | None, count: int) -> SceneAndTracks:
    """Reads one sequence as a scene.

    Args:
        request: The files to read.
        name: The sequence's name.
        folder: The sequence's folder, or None for a lone file, which has no ground truth.
        count: The number of sequences that are read in all.

    Returns:
        The scene, and its tracks from each of the request's `results`.
    """
    home = folder or Path()
    paths = (request.detections, *request.results)
    first, *results = [_file_of(p, home, count) if request.dataroot else Path(p) for p in paths]
    path = first if request.detections else None
    features = _file_of(request.features, home, count, ".npy") if request.features else None
    info = _read_info(folder)
    frame_rate = request.frame_rate or float(info.get("framerate", 0))
    if not frame_rate:
        raise InputError(f"{path or folder}: no seqinfo.ini gives its rate; add --frame_rate")
    frames = range(1, int(float(info["seqlength"])) + 1) if "seqlength" in info else None
    allowed = frames or range(MAX_FRAMES)
    tables = {"detections": Boxes.of([])}
    if path:
        boxes, table = _read_boxes(path, allowed, has_ids=False)
        vectors = of_files([features], [len(table)]) if features else None
        if vectors is not None:
            boxes = boxes.replace(features=vectors[boxes.detection])
        if request.with_truth and not boxes.has_label([CLASS]).all():
            logging.warning("%s: its classes all count as pedestrians, as the truth's", path)
            boxes = boxes.replace(label=np.full(len(boxes), CLASS, object))
        tables["detections"] = boxes
    if request.with_truth:
        if folder is None:
            raise InputError(f"{path}: it has no truth; name its sequence with --dataroot")
        tables["truth"], tables["ignored"] = _read_truth(folder / TRUTH, name, allowed)
    tracks = [_read_boxes(file, allowed, has_ids=True)[0] for file in results]
    ends = [1, frames[-1]] if frames else [1]
    with_boxes = [boxes.frame for boxes in [*tables.values(), *tracks]]
    numbers = conventions.every_frame(np.concatenate([ends, *with_boxes]))
    skipped = conventions.skipped_frames(numbers, table[:, 0].astype(int), path) if path else None

    def with_frame_indices(boxes: Boxes) -> Boxes:
        return conventions.in_fixed_order(boxes.replace(frame=numbers.searchsorted(boxes.frame)))

    tables = {kind: with_frame_indices(boxes) for kind, boxes in tables.items()}
    scene = Scene(
        name,
        data.scene.microseconds(numbers / frame_rate),
        list(map(str, numbers)),
        detections=tables["detections"],
        truth=tables.get("truth"),
        drive=_drive(name),
        detector=path.name if path else "",
        data_set=DataSet("mot", folder.resolve().parent if folder else Path()),
        video=_video(folder, info, numbers)._replace(ignored=tables.get("ignored")),
        frame_numbers=numbers,
        skipped=skipped,
    )
    return scene, list(map(with_frame_indices, tracks))


def read_scenes(request: Request) -> ScenesAndTracks:
    """Reads MOTChallenge sequences, or a lone file if the request names no folder of sequences.

    Args:
        request: The files to read. Its `split` lists sequences by name, and by default all are
            read.

    Returns:
        The scenes, and for each of the request's `results` one table for each scene.
    """
    if not request.dataroot and sequences(request.detections):
        request = request._replace(dataroot=request.detections, detections=USUAL)
    if not request.dataroot:
        file = Path(request.detections or request.results[0]).resolve()
        home = file.parents[1] if file.parent.name == "det" else None
        name = home.name if home else file.name.partition(".")[0]
        return conventions.by_file([_read_sequence(request, name, home, 1)])
    folders = {folder.resolve().name: folder for folder in sequences(request.dataroot)}
    names = request.split.split(",") if request.split else list(folders)
    if lacking := [name for name in names if name not in folders]:
        raise InputError(f"split: {request.dataroot} has no sequence '{lacking[0]}'")
    by_scene = [_read_sequence(request, name, folders[name], len(names)) for name in names]
    return conventions.by_file(by_scene)


# Writing tracks, and the files that TrackEval takes.


def write_boxes(path: Path, scene: Scene, boxes: Boxes) -> None:
    """Writes one sequence's tracks in MOTChallenge's format.

    Args:
        path: The output file.
        scene: The scene, which gives the frame numbers.
        boxes: Its tracks. A class is written only if it is a number.
    """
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
    """Converts a file of ground truth to the form that TrackEval takes.

    Args:
        path: The file. Rows of under eight fields get class 1, the pedestrian.

    Returns:
        The converted text, and whether it has classes.
    """
    table = _read_table(path)[1]
    if table.shape[1] < 8:
        return _as_text(np.nan_to_num(table, nan=1), ",1"), True
    return _as_text(table), _classes(table) is not None


def tracks_for_trackeval(path: Path) -> str:
    """Converts a file of tracks to the form that TrackEval takes.

    Args:
        path: The file.

    Returns:
        The converted text. It has no classes, since TrackEval refuses any above 1.
    """
    return _as_text(np.nan_to_num(_read_table(path)[1][:, :7], nan=1), ",-1,-1,-1")


def _as_text(table: Float[ndarray, "rows fields"], ending: str = "") -> str:
    """Returns the rows of `table` as lines of comma-separated numbers that end in `ending`."""
    return "".join(",".join(f"{value:.12g}" for value in row) + f"{ending}\n" for row in table)
