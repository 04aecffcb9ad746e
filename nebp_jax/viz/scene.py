"""Pictures of a scene: from above, or as boxes in an image."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from nebp_jax.data.geometry import footprint
from nebp_jax.data.scene import Boxes, Scene, in_images
from nebp_jax.files import InputError, PathLike, atomic_writer
from nebp_jax.sensors.sources import read_scan
from nebp_jax.viz.figures import PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TRAIL_FRAMES = 12
_TRUTH, _DETECTION = "#c4c4c4", "#222222"


def plot_scene(
    scene: Scene, tracks: Boxes | Mapping[str, Boxes], frame: int = -1, radius: float = 45.0
) -> "Figure":
    """Draws one frame with trails, detections, and truth and LiDAR points if there are any.

    Several named `tracks` are drawn side by side. The view reaches `radius` metres from the ego
    vehicle; without one it covers the whole scene. Boxes in an image are drawn as it shows them.
    """
    results = {"": tracks} if isinstance(tracks, Boxes) else tracks
    if not -len(scene) <= frame < len(scene):
        raise InputError(f"frame: scene {scene.name} has frames 0 to {len(scene) - 1}, not {frame}")
    frame %= len(scene)
    seconds = (scene.timestamps[frame] - scene.timestamps[0]) / 1e6
    title = f"{literal(scene.name)}, frame {frame}, {seconds:.1f} s"
    if in_images([scene]) or any(boxes.in_image.any() for boxes in results.values()):
        return _plot_in_image(scene, results, frame, title)
    figure = new_figure(6.5 * len(results), 7)
    points = read_scan(scene, frame) if scene.scans and scene.scans[frame].exists() else None
    x, y, reach = _view(scene, list(results.values()), frame, radius)
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, boxes) in zip(panels, results.items(), strict=True):
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
        axes.set(xlabel="x (m)", ylabel="y (m)", title=literal(name))
        axes.ticklabel_format(useOffset=False, style="plain")
        if points is not None:
            axes.plot(*points[:, :2].T, ",", color="#7fa6c9", zorder=0)
        _draw_given(axes, scene, frame)
        _draw_tracks(axes, boxes, frame)
    figure.suptitle(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def save_animation(
    path: PathLike, scene: Scene, tracks: Boxes | Mapping[str, Boxes], radius: float
) -> None:
    """Writes a GIF of all frames, each drawn as by `plot_scene`."""
    from PIL import Image

    images = []
    for frame in range(len(scene)):
        canvas: Any = plot_scene(scene, tracks, frame, radius).canvas
        canvas.draw()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    milliseconds = np.median(np.diff(scene.timestamps)) / 1e3 if len(scene) > 1 else 500
    duration = int(np.clip(milliseconds, 40, 500))
    first, *rest = images
    with atomic_writer(path) as stream:
        first.save(stream, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)


# The view from above.


def _view(scene: Scene, results: Sequence[Boxes], frame: int, radius: float) -> tuple[float, ...]:
    if scene.ego is not None:
        return *scene.ego[frame, :2], radius
    centers = Boxes.concatenate([scene.detections, scene.truth or Boxes.of([]), *results]).center
    if not len(centers):
        return 0, 0, radius
    low, high = centers[:, :2].min(0), centers[:, :2].max(0)
    return *(low + high) / 2, 0.55 * (high - low).max() + 3


def _draw_boxes(axes: "Axes", boxes: Boxes, colors: Any, filled: bool) -> None:
    from matplotlib.collections import PolyCollection

    colors = np.broadcast_to(colors, len(boxes))
    corners = footprint(boxes.center, boxes.size, np.nan_to_num(boxes.yaw))
    sized = np.isfinite(corners).all((1, 2))
    faces = colors if filled else np.full(len(boxes), "none")
    shapes = PolyCollection(list(corners[sized]), edgecolors=colors[sized], facecolors=faces[sized])
    axes.add_collection(shapes, autolim=False)
    if not sized.all():
        x, y, _ = boxes.center[~sized].T
        axes.scatter(x, y, s=45, edgecolors=colors[~sized], facecolors=faces[~sized])


def _draw_given(axes: "Axes", scene: Scene, frame: int) -> None:
    if scene.truth is not None:
        _draw_boxes(axes, scene.truth[scene.truth.frame == frame], _TRUTH, filled=True)
        axes.plot([], [], "s", color=_TRUTH, label="truth")
    if scene.detections:
        centers = scene.detections.center[scene.detections.frame == frame]
        axes.plot(*centers[:, :2].T, "+", color=_DETECTION, ms=4, mew=0.7, label="detection")
    if scene.ego is not None:
        axes.plot(*scene.ego[frame, :2], "*", color=_DETECTION, ms=11, label="ego vehicle")


def _draw_tracks(axes: "Axes", tracks: Boxes, frame: int) -> None:
    # Short numbers in order of appearance, whatever the file's own identities are.
    _, first, track = np.unique(tracks.identity, return_index=True, return_inverse=True)
    tracks = tracks.replace(identity=np.argsort(np.argsort(first))[track])
    recent = tracks[(tracks.frame <= frame) & (tracks.frame > frame - TRAIL_FRAMES)]
    now = recent[recent.frame == frame]
    colors: ndarray = PALETTE[now.identity % len(PALETTE)]
    _draw_boxes(axes, now, colors, filled=False)
    for identity, (x, y, _), color in zip(now.identity, now.center, colors, strict=True):
        axes.plot(*recent.center[recent.identity == identity, :2].T, color=color, lw=1)
        label = axes.annotate(str(identity), (x, y), (5, 5), textcoords="offset points")
        label.set(color=color, size=7, in_layout=False)
    axes.plot([], [], "-s", color="C0", mfc="none", lw=1, label="track, with trail and number")


# Boxes in an image.


def _read_picture(scene: Scene, frame: int) -> ndarray | None:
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


def _plot_in_image(scene: Scene, results: Mapping[str, Boxes], frame: int, title: str) -> "Figure":
    """Draws rectangles with their identities, on the frame's picture if there is one."""
    picture, everything = _read_picture(scene, frame), [scene.detections, *results.values()]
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
    figure.suptitle(title)
    return figure
