"""What the cameras saw at one time: where each was, and a 2-D detector's boxes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy import ndarray

from nebp_jax.files import InputError

COCO_CLASSES = {1: "pedestrian", 2: "bicycle", 3: "car", 4: "motorcycle", 6: "bus", 8: "truck"}
"""COCO's road users by `category_id`, under the names that trackers give them."""


@dataclasses.dataclass(frozen=True)
class Images:
    """One frame's images. An image may have no boxes; a camera that is absent has no row."""

    projection: Float[ndarray, "cameras 3 4"]
    """From the fixed frame to pixels, scaled so that the third coordinate is the depth."""
    size: Float[ndarray, "cameras 2"]
    """Width and height."""
    camera: Int[ndarray, " boxes"]
    rectangle: Float[ndarray, "boxes 4"]
    """Left, top, right and bottom."""
    label: Shaped[ndarray, " boxes"]
    score: Float[ndarray, " boxes"]
    classes: Sequence[str]
    """All that the 2-D detector knows. The images are no evidence on any other class."""

    @classmethod
    def of(
        cls,
        projection: Any = (),
        size: Any = (),
        rectangle: Any = (),
        *,
        label: Any = (),
        score: Any = 1.0,
        camera: Any = 0,
        classes: Sequence[str] = tuple(COCO_CLASSES.values()),
    ) -> "Images":
        """Checks its arguments. What all cameras, or all boxes, share may be given once."""
        projection = _rows("projection", projection, float, (3, 4))
        rectangle = _rows("rectangle", rectangle, float, (4,))
        size = _rows("size", size, float, (2,), len(projection))
        label = _rows("label", label, str, (), len(rectangle))
        score = _rows("score", score, float, (), len(rectangle))
        camera = _rows("camera", camera, int, (), len(rectangle))
        label, classes = np.char.lower(label), tuple(name.lower() for name in classes)
        label = np.where(label == "person", "pedestrian", label)
        classes = tuple("pedestrian" if name == "person" else name for name in classes)
        depth = np.linalg.norm(projection[:, 2, :3], axis=1)
        is_inverted = (rectangle[:, 2:] < rectangle[:, :2]).any(1)
        faults = {
            "projection: camera {}: it gives no depth": depth == 0,
            "size: camera {}: it is not positive": (size <= 0).any(1),
            "rectangle: box {}: expected left, top, right and bottom": is_inverted,
            "score: box {}: it is not between 0 and 1": (score < 0) | (score > 1),
            "camera: box {}: there is no such camera": (camera < 0) | (camera >= len(size)),
            "label: box {}: it is not one of `classes`": ~np.isin(label, classes),
        }
        for message, rows in faults.items():
            if rows.any():
                raise InputError(message.format(rows.argmax()))
        projection = projection / depth[:, None, None]
        return cls(projection, size, camera, rectangle, label, score, classes)

    def of_cameras(self, kept: ndarray) -> "Images":
        """Returns the images of those cameras for which `kept` is true."""
        shown = kept[self.camera]
        columns = self.rectangle[shown], self.label[shown], self.score[shown]
        camera = (np.cumsum(kept) - 1)[self.camera[shown]]
        return Images(self.projection[kept], self.size[kept], camera, *columns, self.classes)


def _rows(name: str, values: Any, dtype: type, tail: tuple[int, ...], count: int = -1) -> ndarray:
    """`values` as [count, *tail], for any count if that is -1."""
    try:
        array: ndarray = np.asarray(values, dtype)
        array = array[None] if array.ndim == len(tail) and array.size else array
        array = array if array.size else array.reshape(0, *tail)
        if array.shape[1:] != tail or (dtype is float and not np.isfinite(array).all()):
            raise ValueError
        return np.broadcast_to(array, (len(array) if count < 0 else count, *tail))
    except (ValueError, TypeError):
        shape = ", ".join(map(str, ("any" if count < 0 else count, *tail)))
        raise InputError(f"{name}: expected finite values of shape [{shape}]") from None
