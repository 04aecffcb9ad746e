"""Boxes in an image."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.viz.figures import PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def read_picture(scene: Scene, frame: int) -> ndarray | None:
    from PIL import Image

    if not scene.video.pictures:
        return None
    try:
        with Image.open(path := scene.video.pictures[frame]) as image:
            return np.asarray(image.convert("RGB"))
    except OSError as error:
        raise InputError(f"{path}: not a picture that can be read ({error})") from None


def _rectangles(axes: "Axes", boxes: Boxes, **style: Any) -> None:
    from matplotlib.collections import PolyCollection

    outlines = boxes.corners[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]
    axes.add_collection(PolyCollection(list(outlines), **style), autolim=False)


def plot_frame(scene: Scene, results: Mapping[str, Boxes], frame: int) -> "Figure":
    """Rectangles with their identities, on the frame's picture if there is one."""
    picture, everything = read_picture(scene, frame), [scene.detections, *results.values()]
    size = scene.video.size or Boxes.concatenate(everything).corners[:, 2:].max(0, initial=1)
    width, height = size if picture is None else picture.shape[1::-1]
    figure = new_figure(8 * len(results), np.clip(8 * height / width, 2, 10) + 0.8)
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, tracks) in zip(panels, results.items(), strict=True):
        if picture is not None:
            axes.imshow(picture, extent=(0, width, height, 0))
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", title=literal(name))
        if scene.truth is not None:
            truth = scene.truth[scene.truth.frame == frame]
            _rectangles(axes, truth, facecolors="grey", edgecolors="none", alpha=0.25)
        found = scene.detections[scene.detections.frame == frame]
        _rectangles(axes, found, facecolors="none", edgecolors="grey", linestyles=":")
        now = tracks[tracks.frame == frame]
        colors = PALETTE[now.identity % len(PALETTE)]
        _rectangles(axes, now, facecolors="none", edgecolors=colors, linewidths=1.8)
        for identity, (left, top, *_), color in zip(now.identity, now.corners, colors, strict=True):
            label = axes.text(left, max(top, 0), str(identity), color="white", size=8, va="top")
            label.set(bbox={"color": color, "pad": 1}, in_layout=False, clip_on=True)
    seconds = (scene.timestamps[frame] - scene.timestamps[0]) / 1e6
    figure.suptitle(f"{literal(scene.name)}, frame {frame}, {seconds:.1f} s")
    return figure
