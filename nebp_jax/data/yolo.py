"""Reads a folder of YOLO label files, with one file for each frame, as Ultralytics saves them."""

import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from nebp_jax.data.sheet import CENTRED, Layout, Sheet
from nebp_jax.files import InputError, PathLike, read_text

_NAME = re.compile(r"(?P<video>.*?)[ _-]?(?:(?P<time>\d{9,10}\.\d+)|(?P<frame>\d+))")
"""The pattern of a label file's name: its video, and then its frame number or its time.

A time is in seconds since 1970, with a fraction.
"""
_ROW = re.compile(r"\s*\d+(\.0*)?([ \t]+(-?[01](\.\d*)?|\d(\.\d*)?e-\d+)){4}(\s|$)")
_FIELDS = "class, x and y of the centre, width, height, and perhaps a score and a track"
_RENAME = "name the files as video_12.txt, with nothing after the frame, or read one video a run"


def _files(folder: PathLike) -> list[Path]:
    """Returns the sorted text files in `folder`, or in its subfolder `labels` if it has one."""
    folder = Path(folder, "labels") if Path(folder, "labels").is_dir() else Path(folder)
    return sorted(folder.glob("[!.]*.txt"))


def _starts_with_a_label(path: Path) -> bool:
    """Tells whether the file `path` starts as a YOLO label does: a class, then a normalised box."""
    return _ROW.match(read_text(path, "latin-1", quiet=True)) is not None


def is_folder(path: PathLike) -> bool:
    """Tells whether a folder holds YOLO labels.

    Args:
        path: The folder.

    Returns:
        True if any of its files starts with a class number and four shares of the image size.
    """
    return any(map(_starts_with_a_label, _files(path)))


def read_labels(folder: PathLike, layout: Layout) -> Sheet:
    """Reads the rows of all YOLO label files in a folder as one table.

    Args:
        folder: The folder of label files.
        layout: The user's frame rate and column names.

    Returns:
        The table. Each file's name gives the columns `scene` and either `frame` or `time`.
    """
    videos, clock = _videos(folder)
    files = [(video, *file) for video in videos for file in videos[video].items()]
    rows = []
    for video, frame, path in sorted(files):
        for number, line in enumerate(read_text(path).splitlines(), 1):
            if fields := line.split():
                place = f"{path}: line {number}"
                rows.append((place, video, frame, _numbers(place, fields)))
    places, scene, frames, numbers = zip(*rows, strict=True)
    table = np.array(numbers)
    columns = {"scene": np.array(scene, object), clock: np.array(frames)}
    columns |= dict(zip(("class", *CENTRED), table.T[:5], strict=True))
    # The sixth number is a track's identity if Ultralytics tracked without saving scores.
    if (table[:, 5] > 1).any() and np.isnan(table[:, 6]).all():
        columns["yolo_track"] = table[:, 5]
    else:
        further = zip(("score", "yolo_track"), table.T[5:], strict=True)
        columns |= {name: cells for name, cells in further if not np.isnan(cells).all()}
    sheet = Sheet(folder, columns, layout, lambda row: places[row])
    if "score" not in sheet:
        logging.info("%s: it has no scores; Ultralytics saves them with save_conf=True", folder)
    return sheet


def _numbers(place: str, fields: list[str]) -> list[float]:
    """Converts the `fields` of the line at `place` to seven numbers, with NaN for absent ones."""
    if not 5 <= len(fields) <= 7:
        cause = f"{len(fields)} fields; expected {_FIELDS}. Outlines and poses are not read"
        raise InputError(f"{place}: {cause}")
    try:
        return [*map(float, fields), np.nan, np.nan][:7]
    except ValueError:
        raise InputError(f"{place}: expected the numbers {_FIELDS}") from None


def _videos(folder: PathLike) -> tuple[dict[str, dict[float, Path]], str]:
    """Groups the label files in `folder` into videos, by their names.

    Returns each video's files by their frame number or time, and the word "frame" or "time" to say
    which of the two the names give.
    """
    by_name = defaultdict(list)
    for path in _files(folder):
        name = _NAME.fullmatch(path.stem)
        by_name[name["video"] if name else path.name].append((path, name))
    videos, clocks = defaultdict[str, dict[float, Path]](dict), set()
    for video, files in by_name.items():
        if not any(_starts_with_a_label(path) for path, _ in files):
            path, name = files[0]
            level = logging.WARNING if name else logging.INFO  # Warn if it is named as a frame.
            logging.log(level, "%s: ignoring it, as it holds no labels (%d such)", path, len(files))
            continue
        for path, name in files:
            if not name:
                raise InputError(f"{path}: its name must end in its frame, as video_12.txt does")
            clocks.add("time" if name["time"] else "frame")
            moment = float(name["time"] or name["frame"])
            other = videos[video].setdefault(moment, path)
            if other != path:
                raise InputError(f"{path}: it is of the same frame as {other.name}")
    if len(clocks) > 1:
        raise InputError(f"{folder}: some names end in a time, and others in a frame; {_RENAME}")
    if len(videos) > 1:
        if doubtful := _doubtful_video(videos):
            example = max(doubtful.values()).name
            cause = f"names such as {example} would cut it into {len(videos)} videos"
            raise InputError(f"{folder}: {cause}; {_RENAME}")
        logging.info("%s: by the files' names, it holds %d videos", folder, len(videos))
    return videos, clocks.pop()


def _doubtful_video(videos: dict[str, dict[float, Path]]) -> dict[float, Path] | None:
    """Finds a video whose label files may have been grouped wrongly by their names.

    Each name is expected to be a video's name followed by a frame number. This returns the files of
    the first of `videos` whose names seem not to follow that pattern, or else None.
    """
    stems = {path.stem for files in videos.values() for path in files.values()}
    all_are_lone = len(videos) == len(stems) > 2
    siblings = defaultdict(list)  # Videos whose names differ only in digits.
    for video, files in videos.items():
        is_a_copy = video in stems and len(files) <= 2  # Such as 0001-2.txt beside 0001.txt.
        if is_a_copy or all_are_lone:
            return files
        siblings[re.sub(r"\d+", "0", video)].append(files)
    return next((group[0] for group in siblings.values() if _are_pieces(group)), None)


def _are_pieces(videos: list[dict[float, Path]]) -> bool:
    """Tells whether `videos`, whose names differ only in digits, are really parts of one video."""
    if len(videos) < 2:
        return False
    stems = [path.stem for files in videos for path in files.values()]

    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, stem) for stem in stems)

    frames = np.median([len(files) for files in videos])
    steps = np.concatenate([np.diff(sorted(files)) for files in videos])
    end_in_a_camera = frames < min(len(videos) / 2, 10)  # As in frame7_2.
    end_in_a_fraction = all_match(r"(.*\D)?\d{1,8}\.\d+")  # As in t1.25.
    end_in_milliseconds = all_match(r".*\d[_-]\d{3}") and (steps > 1).all()  # As in t59_033.
    are_only_numbers = all_match(r"[\d\W_]+")  # As in 12-00-59, but also Ultralytics's 0001_7.
    are_from_ultralytics = all_match(r".*_(0|[1-9][\d.]*)")
    are_dates = are_only_numbers and not are_from_ultralytics
    return bool(end_in_a_camera or end_in_a_fraction or end_in_milliseconds or are_dates)
