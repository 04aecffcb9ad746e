"""A folder of YOLO label files, one for each frame, as Ultralytics saves them."""

import logging
import re
from pathlib import Path

import numpy as np

from nebp_jax.data.layout import CENTRED, Layout
from nebp_jax.data.sheet import Sheet
from nebp_jax.files import InputError, PathLike, read_text

_NAME = re.compile(r"(.*?)[ _-]?(\d+)")
_ROW = re.compile(r"\s*\d+(\.0*)?([ \t]+(-?[01](\.\d*)?|\d(\.\d*)?e-\d+)){4}(\s|$)")
_FIELDS = "class, x and y of the centre, width, height, and perhaps a score and a track"


def _files(folder: PathLike) -> list[Path]:
    folder = Path(folder, "labels") if Path(folder, "labels").is_dir() else Path(folder)
    return sorted(path for path in folder.glob("[!.]*.txt") if path.name != "classes.txt")


def is_folder(path: PathLike) -> bool:
    """One whose first row is a class and four shares of the image."""
    texts = filter(str.strip, map(read_text, _files(path)))
    return _ROW.match(next(texts, "")) is not None


class LabelSheet(Sheet):
    """The rows of all files. A file's name ends in its frame, and begins with its video."""

    def __init__(self, folder: PathLike, layout: Layout) -> None:
        self._places, names, rows = list[str](), [], list[list[float]]()
        for video, frame, path in _frames(folder):
            for number, line in enumerate(read_text(path).splitlines(), 1):
                if line.strip():
                    self._places.append(f"{path}: line {number}")
                    names.append((video, frame))
                    rows.append(self._numbers(line))
        table = np.array(rows)
        scene, frames = zip(*names, strict=True)
        columns = {"scene": np.array(scene, object), "frame": np.array(frames)}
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


def _frames(folder: PathLike) -> list[tuple[str, int, Path]]:
    found: dict[tuple[str, int], Path] = {}
    for path in _files(folder):
        if not (name := _NAME.fullmatch(path.stem)):
            raise InputError(f"{path}: its name must end in its frame, as video_12.txt does")
        if (other := found.setdefault((name[1], int(name[2])), path)) != path:
            raise InputError(f"{path}: it is of the same frame as {other.name}")
    if len(found) > 2 and len({video for video, _ in found}) == len(found):
        raise InputError(f"{folder}: no two files are of one video, as v_1.txt and v_2.txt are")
    return [(*key, path) for key, path in sorted(found.items())]
