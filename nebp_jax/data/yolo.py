"""A folder of YOLO label files, one for each frame, as Ultralytics saves them."""

import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from nebp_jax.data.layout import CENTRED, Layout
from nebp_jax.data.sheet import Sheet
from nebp_jax.files import InputError, PathLike, read_text

_NAME = re.compile(r"(?P<video>.*?)[ _-]?(?:(?P<time>\d{9,10}\.\d+)|(?P<frame>\d+))")
"""A file's name ends in its frame, or in its time as seconds since 1970 with a fraction."""
_ROW = re.compile(r"\s*\d+(\.0*)?([ \t]+(-?[01](\.\d*)?|\d(\.\d*)?e-\d+)){4}(\s|$)")
_FIELDS = "class, x and y of the centre, width, height, and perhaps a score and a track"
_RENAME = (
    "name the files as video_12.txt, with nothing after the frame, or read one video at a time"
)
_FEW_FRAMES, _LONG_STEP = 10, 30


def _files(folder: PathLike) -> list[Path]:
    """Returns the files of labels, without other texts such as classes.txt and README.txt."""
    folder = Path(folder, "labels") if Path(folder, "labels").is_dir() else Path(folder)
    paths = sorted(folder.glob("[!.]*.txt"))
    return [path for path in paths if _NAME.fullmatch(path.stem) or _starts_with_a_label(path)]


def _starts_with_a_label(path: Path) -> bool:
    return _ROW.match(read_text(path, "latin-1", quiet=True)) is not None


def is_folder(path: PathLike) -> bool:
    """Tells whether any file there starts with a class and four shares of the image."""
    return any(map(_starts_with_a_label, _files(path)))


class LabelSheet(Sheet):
    """The rows of all files. A file's name ends in its frame, and begins with its video."""

    def __init__(self, folder: PathLike, layout: Layout) -> None:
        self._places, names, rows = list[str](), [], list[list[float]]()
        videos, clock = _videos(folder)
        files = (
            (video, *file) for video in sorted(videos) for file in sorted(videos[video].items())
        )
        for video, frame, path in files:
            for number, line in enumerate(read_text(path).splitlines(), 1):
                if line.strip():
                    self._places.append(f"{path}: line {number}")
                    names.append((video, frame))
                    rows.append(self._numbers(line))
        table = np.array(rows)
        scene, frames = zip(*names, strict=True)
        columns = {"scene": np.array(scene, object), clock: np.array(frames)}
        columns |= dict(zip(("class", *CENTRED), table.T[:5], strict=True))
        # Of six numbers, the last is a track's if Ultralytics tracked without saving scores.
        if (table[:, 5] > 1).any() and np.isnan(table[:, 6]).all():
            columns["yolo_track"] = table[:, 5]
        else:
            further = zip(("score", "yolo_track"), table.T[5:], strict=True)
            columns |= {name: own for name, own in further if not np.isnan(own).all()}
        super().__init__(folder, columns, layout)
        if "score" not in self:
            logging.info("%s: it has no scores; Ultralytics saves them with save_conf=True", folder)

    def _numbers(self, line: str) -> list[float]:
        if not 5 <= len(fields := line.split()) <= 7:
            cause = f"{len(fields)} fields; expected {_FIELDS}. Outlines and poses are not read"
            raise self.refuse(-1, cause)
        try:
            return [*map(float, fields), np.nan, np.nan][:7]
        except ValueError:
            raise self.refuse(-1, f"expected the numbers {_FIELDS}") from None

    def place(self, row: int) -> str:
        return self._places[row]


def _videos(folder: PathLike) -> tuple[dict[str, dict[float, Path]], str]:
    """Returns each video's files by their frame or time, and which of the two their names give."""
    videos, clocks = defaultdict[str, dict[float, Path]](dict), set()
    for path in _files(folder):
        if not (name := _NAME.fullmatch(path.stem)):
            raise InputError(f"{path}: its name must end in its frame, as video_12.txt does")
        clocks.add("time" if name["time"] else "frame")
        moment = float(name["time"] or name["frame"])
        if (other := videos[name["video"]].setdefault(moment, path)) != path:
            raise InputError(f"{path}: it is of the same frame as {other.name}")
    if len(clocks) > 1:
        raise InputError(f"{folder}: some names end in a time, and others in a frame; {_RENAME}")
    if len(videos) > 1:
        _check_videos(folder, videos)
        logging.info("%s: by the files' names, it holds %d videos", folder, len(videos))
    return videos, clocks.pop()


def _check_videos(folder: PathLike, videos: dict[str, dict[float, Path]]) -> None:
    """Refuses names whose last number is likely not a frame, so that they cut one video into many.

    In 0001-2.txt that number may be a copy or a camera, and in 120059_033.txt a part of a second.
    The signs are a video that is named like a file; and among videos whose names differ only in
    digits, many that have few frames, or long steps between frames.
    """
    stems = {path.stem for files in videos.values() for path in files.values()}
    alike = defaultdict(list)
    for video, files in videos.items():
        alike[re.sub(r"\d+", "0", video)].append(files)
    doubtful = [videos[video] for video in videos if video in stems]
    for group in alike.values():
        frames = np.median([len(files) for files in group])
        steps = np.concatenate([np.diff(sorted(files)) for files in group])
        is_sparse = len(steps) > 0 and np.median(steps) > _LONG_STEP
        if len(group) > 1 and (frames < min(len(group), _FEW_FRAMES) or is_sparse):
            doubtful += group
    if len(videos) > 2 and len(videos) == len(stems):
        doubtful += videos.values()
    if doubtful:
        example = min(doubtful[0].values()).name
        raise InputError(
            f"{folder}: names such as {example} would cut it into {len(videos)} videos; {_RENAME}"
        )
