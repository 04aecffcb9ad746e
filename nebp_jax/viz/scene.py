"""Draws a scene with its tracks: from above, or as boxes in an image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy import ndarray
from PIL import Image

from nebp_jax.data.geometry import footprint
from nebp_jax.data.scene import Boxes, Scene, in_images
from nebp_jax.files import InputError, PathLike, atomic_writer
from nebp_jax.sensors.sources import read_scan
from nebp_jax.viz.figures import PALETTE, literal, new_figure

TRAIL_FRAMES = 12
"""The number of frames that a track's trail covers."""
_TRUTH_COLOR, _DETECTION_COLOR = "#c4c4c4", "#222222"
_EGO_RADIUS = 45.0
"""The default reach of the view around an ego vehicle, in metres."""
_LABEL_OFFSETS = [(x, y) for x in (5, -18, 18, -31) for y in (5, -11, 16, -22)]
"""The places at which a track's label is tried in turn, in points from the track."""


def plot_scene(
    scene: Scene, tracks: Boxes | Mapping[str, Boxes], frame: int = -1, radius: float | None = None
) -> Figure:
    """Draws one frame of a scene with its tracks, each labelled with its identity.

    The view is from above. It shows the detections, a trail behind each track, and the ground
    truth and the LiDAR points if the scene has them. Boxes in video are drawn as in the image
    instead, on the frame's picture if there is one. Labels never overlap: in a dense crowd, a label
    that finds no free place is left out.

    Args:
        scene: The scene that was tracked.
        tracks: The scene's tracks. A dict of named results is drawn side by side. Every box is
            drawn, so give `confident(model, tracks, renumber=True)` to leave out the unlikely
            tracks and to get short numbers.
        frame: The number of the frame, from 0. A negative one counts from the end.
        radius: How far the view reaches along x and y, in the scene's unit of length. The view is
            centred on the ego vehicle, or without one on the median of the recent boxes. By default
            it reaches 45 m from an ego vehicle, and otherwise covers the whole scene. Boxes in
            video are always drawn in the whole image.

    Returns:
        A Matplotlib figure, which needs no display. A notebook shows it, and `savefig` saves it.

    Raises:
        InputError: The scene has no such frame, or the radius is not positive.
    """
    results = {"": tracks} if isinstance(tracks, Boxes) else tracks
    if not -len(scene) <= frame < len(scene):
        raise InputError(f"frame: scene {scene.name} has frames 0 to {len(scene) - 1}, not {frame}")
    if radius is not None and not 0 < radius < np.inf:
        raise InputError(f"radius: must be positive, not {radius}")
    frame %= len(scene)
    if in_images([scene]) or any(boxes.in_image.any() for boxes in results.values()):
        figure = _plot_in_image(scene, results, frame)
    else:
        figure = _plot_from_above(scene, results, frame, radius)
    seconds = (scene.timestamps[frame] - scene.timestamps[0]) / 1e6
    figure.suptitle(f"{literal(scene.name)}, frame {frame}, {seconds:.1f} s")
    _separate_labels(figure)
    return figure


def save_animation(
    path: PathLike, scene: Scene, tracks: Boxes | Mapping[str, Boxes], radius: float | None
) -> None:
    """Writes a GIF that shows all frames of a scene with its tracks.

    Args:
        path: The file to write.
        scene: The scene that was tracked.
        tracks: The scene's tracks. A dict of named results is drawn side by side.
        radius: How far the view reaches along x and y, or None for the default of `plot_scene`.
    """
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


def _recent_boxes(boxes: Boxes, frame: int) -> Boxes:
    """Selects the boxes of the last few frames, such as those that form the tracks' trails.

    Args:
        boxes: The boxes of one scene.
        frame: The last frame to include.

    Returns:
        The boxes of those frames.
    """
    return boxes[(boxes.frame <= frame) & (boxes.frame > frame - TRAIL_FRAMES)]


def _add_labels(axes: Axes, tracks: Boxes, places: ndarray) -> None:
    """Writes each track's identity at its row of `places`, in the track's colour."""
    for identity, place in zip(tracks.identity, places[:, :2], strict=True):
        label = axes.annotate(str(identity), place, (0, 0), textcoords="offset points", size=7)
        label.set(color=PALETTE[identity % len(PALETTE)], in_layout=False)
        label.set_bbox({"color": "white", "alpha": 0.7, "pad": 0})


def _separate_labels(figure: Figure) -> None:
    """Moves each label to the first offset at which it covers no other, or else hides it."""
    figure.draw_without_rendering()  # This settles the layout, and so the labels' places in pixels.
    for axes in figure.axes:
        occupied: list[Any] = []
        for label in axes.texts:
            for offset in _LABEL_OFFSETS:
                label.set_position(offset)
                extent = label.get_window_extent().padded(1)
                if not extent.count_overlaps(occupied):
                    occupied.append(extent)
                    break
            else:
                label.set_visible(False)


# The view from above.


def _view(
    scene: Scene, results: Sequence[Boxes], frame: int, radius: float | None
) -> tuple[float, ...]:
    """Returns the x and y of the view's centre, and how far the view reaches from there."""
    if scene.ego is not None:
        return *scene.ego[frame, :2], radius or _EGO_RADIUS
    boxes = Boxes.concatenate([scene.detections, scene.truth or Boxes.of([]), *results])
    if not boxes:
        return 0, 0, radius or _EGO_RADIUS
    if radius:
        return *np.median((_recent_boxes(boxes, frame) or boxes).center[:, :2], 0), radius
    low, high = boxes.center[:, :2].min(0), boxes.center[:, :2].max(0)
    return *(low + high) / 2, 0.55 * (high - low).max() + 3


def _draw_boxes(axes: Axes, boxes: Boxes, colors: Any, filled: bool) -> None:
    """Draws the outline of each box from above, or a circle for one that has no size."""
    colors = np.broadcast_to(colors, len(boxes))
    corners = footprint(boxes.center, boxes.size, np.nan_to_num(boxes.yaw))
    sized = np.isfinite(corners).all((1, 2))
    faces = colors if filled else np.full(len(boxes), "none")
    shapes = PolyCollection(list(corners[sized]), edgecolors=colors[sized], facecolors=faces[sized])
    axes.add_collection(shapes, autolim=False)
    if not sized.all():
        x, y, _ = boxes.center[~sized].T
        axes.scatter(x, y, s=45, edgecolors=colors[~sized], facecolors=faces[~sized])


def _draw_input(axes: Axes, scene: Scene, frame: int) -> None:
    """Draws the LiDAR points, the ground truth, the detections and the ego vehicle of one frame."""
    if scene.scans and scene.scans[frame].exists():
        axes.plot(*read_scan(scene, frame)[:, :2].T, ",", color="#7fa6c9", zorder=0)
    if scene.truth is not None:
        _draw_boxes(axes, scene.truth[scene.truth.frame == frame], _TRUTH_COLOR, filled=True)
        axes.plot([], [], "s", color=_TRUTH_COLOR, label="true object")
    if scene.detections:
        centers = scene.detections.center[scene.detections.frame == frame]
        axes.plot(*centers[:, :2].T, "+", color=_DETECTION_COLOR, ms=4, mew=0.7, label="detection")
    if scene.ego is not None:
        axes.plot(*scene.ego[frame, :2], "*", color=_DETECTION_COLOR, ms=11, label="ego vehicle")


def _draw_tracks(axes: Axes, tracks: Boxes, frame: int) -> None:
    """Draws the tracks that have a box in `frame`, each with its trail and its identity."""
    recent = _recent_boxes(tracks, frame)
    current = recent[recent.frame == frame]
    colors = PALETTE[current.identity % len(PALETTE)]
    _draw_boxes(axes, current, colors, filled=False)
    for identity, color in zip(current.identity, colors, strict=True):
        axes.plot(*recent.center[recent.identity == identity, :2].T, color=color, lw=1)
    _add_labels(axes, current, current.center)
    axes.plot([], [], "-s", color="C0", mfc="none", lw=1, label="track, with trail and identity")


def _plot_from_above(
    scene: Scene, results: Mapping[str, Boxes], frame: int, radius: float | None
) -> Figure:
    """Returns a figure with a bird's-eye panel for each of the named `results`."""
    figure = new_figure(6.5 * len(results), 7)
    x, y, reach = _view(scene, list(results.values()), frame, radius)
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, tracks) in zip(panels, results.items(), strict=True):
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
        axes.set(xlabel="x (m)", ylabel="y (m)", title=literal(name))
        axes.ticklabel_format(useOffset=False, style="plain")
        _draw_input(axes, scene, frame)
        _draw_tracks(axes, tracks, frame)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


# Boxes in an image.


def _read_picture(scene: Scene, frame: int) -> ndarray | None:
    """Returns the video's picture of that frame, `[rows, columns, 3]`, or None if it has none."""
    if not scene.video.pictures:
        return None
    try:
        with Image.open(path := scene.video.pictures[frame]) as image:
            return np.asarray(image.convert("RGB"))
    except OSError as error:
        raise InputError(f"{path}: not a picture that can be read ({error})") from None


def _draw_rectangles(axes: Axes, boxes: Boxes, **style: Any) -> None:
    """Draws boxes in an image as rectangles, in the given Matplotlib `style`."""
    outlines = boxes.corners[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]
    axes.add_collection(PolyCollection(list(outlines), **style), autolim=False)


def _plot_in_image(scene: Scene, results: Mapping[str, Boxes], frame: int) -> Figure:
    """Returns a figure with a panel of the whole image for each of the named `results`."""
    picture = _read_picture(scene, frame)
    all_boxes = Boxes.concatenate([scene.detections, *results.values()])
    size = scene.video.size or all_boxes.corners[:, 2:].max(0, initial=1)
    width, height = size if picture is None else picture.shape[1::-1]
    figure = new_figure(8 * len(results), np.clip(8 * height / width, 2, 10) + 0.8)
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, tracks) in zip(panels, results.items(), strict=True):
        if picture is not None:
            axes.imshow(picture, extent=(0, width, height, 0))
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", title=literal(name))
        if scene.truth is not None:
            truth = scene.truth[scene.truth.frame == frame]
            _draw_rectangles(axes, truth, facecolors="grey", edgecolors="none", alpha=0.25)
        detections = scene.detections[scene.detections.frame == frame]
        _draw_rectangles(axes, detections, facecolors="none", edgecolors="grey", linestyles=":")
        current = tracks[tracks.frame == frame]
        colors = PALETTE[current.identity % len(PALETTE)]
        _draw_rectangles(axes, current, facecolors="none", edgecolors=colors, linewidths=1.8)
        _add_labels(axes, current, current.corners.clip(1))
    return figure
