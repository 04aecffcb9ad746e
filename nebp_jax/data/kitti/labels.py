"""The truth of a sequence, and what the benchmark does not score."""

from pathlib import Path

import numpy as np

from nebp_jax.data.kitti.boxes import read_boxes
from nebp_jax.data.kitti.rig import Rig
from nebp_jax.data.kitti.text import numbers, read_rows
from nebp_jax.data.scene import Boxes, Unscored
from nebp_jax.files import InputError

_ALIKE = {"van": "car", "person": "pedestrian", "person_sitting": "pedestrian"}
"""The benchmark does not count a track on one of these as false, so neither does training."""


def last_labelled_frame(path: Path, rig: Rig) -> int:
    """Returns the last frame that has any row, be that only an unlabelled region."""
    read_boxes(path, rig)  # It refuses rows whose frame is no number.
    return max((int(float(fields[0])) for _, fields in read_rows(path)), default=0)


def read_labels(path: Path, rig: Rig) -> tuple[Boxes, Unscored]:
    """Reads a file of labels. Each frame of the `rig` gets an image with its unlabelled regions."""
    truth = read_boxes(path, rig)
    regions: list[list[np.ndarray]] = [[] for _ in rig.camera_pose]
    for line, fields in read_rows(path):
        if fields[2].lower() == "dontcare":
            rectangle = numbers(path, line, fields[6:10], 4)
            if (rectangle[2:] < rectangle[:2]).any():
                raise InputError(f"{path}: line {line}: expected left, top, right and bottom")
            regions[int(float(fields[0]))].append(rectangle)
    images = [
        rig.image(frame, np.array(own), label="dontcare", classes=["dontcare"])
        for frame, own in enumerate(regions)
    ]
    unscored = Unscored(np.unique(truth.identity[truth.has_label(list(_ALIKE))]), images)
    return truth.replace(label=np.array([_ALIKE.get(n, n) for n in truth.label], object)), unscored
