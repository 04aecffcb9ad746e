"""The `render` command, which draws one scene as a picture, an animation or a recording."""

import dataclasses
import logging
from pathlib import Path
from typing import ClassVar

import numpy as np

from nebp_jax.cli import command
from nebp_jax.data import inputs, mot
from nebp_jax.data.kitti.dataset import root_of
from nebp_jax.data.nuscenes import tables
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError, check_output, prepare_folder, protecting_inputs
from nebp_jax.viz.figures import save_png
from nebp_jax.viz.recording import import_rerun, save_recording
from nebp_jax.viz.scene import plot_scene, save_animation


@dataclasses.dataclass(frozen=True)
class Options:
    """Draws a scene, with its truth and LiDAR points if there are any."""

    TOPICS: ClassVar = {"Needed": ("results", "output")}

    results: tuple[str, ...] = ()
    """The files of tracks to draw, separated by commas. Several are drawn side by side."""
    output: str = ""
    """A .png file for one frame, a .gif file for all, or an .rrd file for the Rerun viewer."""
    detections: str = ""
    """A file of detections, which are then drawn too."""
    scene: str = ""
    """The name of the scene to draw. The default is the first scene."""
    frame: int = -1
    """The frame that a .png file shows, counted from 0. The default is the last frame."""
    radius: float = 0.0
    """How far the view reaches from its centre, in metres.

    With 0, it reaches 45 m from the ego vehicle, or covers the whole of a scene that has none.
    """
    min_score: float = 0.45
    """Tracks with a lower mean score are left out."""
    data: inputs.DataConfig = inputs.DataConfig()


def _has_truth(options: Options) -> bool:
    """Tells whether the data set has ground truth, which a test split lacks."""
    data = options.data
    kind = inputs.format_of(data, options.detections or options.results[0])
    if kind == "kitti":
        return (root_of(data.dataroot, data.split) / "label_02").is_dir()
    if kind == "mot":
        folders = mot.sequences(data.dataroot)
        return bool(folders) and all((folder / mot.TRUTH).exists() for folder in folders)
    if kind == "nuscenes":
        return len(tables.annotations(inputs.table_folder(data))["sample"]) > 0
    return bool(data.truth)


def _strong(tracks: Boxes, min_score: float) -> Boxes:
    """Returns the boxes of those tracks whose mean score is at least `min_score`."""
    track = np.unique(tracks.identity, return_inverse=True)[1]
    return tracks[(np.bincount(track, tracks.score) / np.bincount(track))[track] >= min_score]


@protecting_inputs()
def run(options: Options) -> None:
    """Reads the scene and the tracks that `options` name, and draws them."""
    command.require(options, "output", "detections" if options.detections else "results")
    output = Path(options.output)
    if (suffix := output.suffix.lower()) not in (".png", ".gif", ".rrd"):
        raise InputError(f"{output}: name a .png, a .gif or an .rrd file")
    if suffix == ".rrd":
        import_rerun()
    prepare_folder(output.parent)
    check_output(output)
    with_truth = _has_truth(options)
    dataset = inputs.read_dataset(options.data, options.detections, options.results, with_truth)
    names = [scene.name for scene in dataset.scenes]
    if options.scene and options.scene not in names:
        raise InputError(f"scene: there is no '{options.scene}'; there are {', '.join(names[:20])}")
    number = names.index(options.scene) if options.scene else 0
    titles = [Path(path).name for path in options.results]
    titles = titles if len(set(titles)) == len(titles) else list(options.results)
    tracks = [_strong(result[number], options.min_score) for result in dataset.results]
    scene, results = dataset.scenes[number], dict(zip(titles, tracks, strict=True))
    radius = options.radius or None
    if suffix == ".rrd":
        save_recording(output, scene, results)
    elif suffix == ".gif":
        save_animation(output, scene, results or Boxes.of([]), radius)
    else:
        save_png(output, plot_scene(scene, results or Boxes.of([]), options.frame, radius))
    logging.info("wrote %s", output)


def main() -> None:
    """Runs the command with the flags of this process."""
    command.run(run, Options())
