"""Defines the benchmark command: its flags, and the parts that it can measure."""

import dataclasses
import logging
import platform
import shlex
import tempfile
from pathlib import Path

import jax

from benchmarks import (
    commands,
    full_size,
    live,
    parts,
    state_space,
    stone_soup,
    versions,
    video,
)
from nebp_jax.cli import command
from nebp_jax.data.inputs import DataConfig, format_of
from nebp_jax.files import InputError
from nebp_jax.method.model_file import SHIPPED, load_model
from nebp_jax.metrics.evaluation import format_table
from nebp_jax.runtime.groups import worker_count
from nebp_jax.simulation import SimulationConfig, write_dataset

_USUAL = {
    "stages": parts.stages,
    "commands": commands.commands,
    "streaming": parts.streaming,
    "stone_soup": stone_soup.compare,
    "crowd": parts.crowd,
}
_PARTS = _USUAL | {
    "large_files": commands.large_files,
    "adapting": commands.adapting,
    "recordings": live.recordings,
    "video": video.video,
    "vectors": video.vectors,
    "warm_up": commands.warm_up,
    "classes": live.classes,
    "state_space": state_space.compare,
    "close_pass": state_space.close_encounters,
    "beliefs": versions.beliefs,
    "training": versions.training,
    "live": versions.live,
    "full_size": full_size.full_size,
}


@dataclasses.dataclass(frozen=True)
class Options:
    """Measures speed and memory on this machine. Without detections it uses simulated ones."""

    detections: str = ""
    """A nuScenes submission."""
    model: str = ""
    """A model file or training folder; by default the shipped model."""
    parts: tuple[str, ...] = tuple(_USUAL)
    """What to measure. Also: large_files, adapting, recordings, video, vectors, warm_up, classes,
    state_space, close_pass, beliefs, training, live, and full_size, which writes 4 GB."""
    repeats: int = 3
    """Warm figures are the median of this many runs."""
    data: DataConfig = DataConfig()
    against: str = ""
    """A checkout of another version, whose commands are timed in turns with ours."""
    recordings: tuple[str, ...] = ()
    """CSV files of detections, to stream through our tracker and Norfair's."""
    videos: tuple[str, ...] = ()
    """Folders of MOTChallenge sequences, for our tracker and ByteTrack."""
    vector_videos: tuple[str, ...] = ()
    """Such folders with det/features.npy in each sequence, for our tracker and BoT-SORT."""
    crossing: str = ""
    """A folder with runs of crossing objects, for state_space; by default they are simulated."""
    close_pass: str = ""
    """A folder with runs of objects that meet, for close_pass; by default they are simulated."""
    feature_store: str = ""
    """For beliefs: the store of a model with bev features."""
    training: str = ""
    """For training: the flags of train.py, with spaces between them, but for --output_dir."""


def run(options: Options) -> None:
    """Checks the `options`, then measures each part that they name and prints its table."""
    if unknown := set(options.parts) - set(_PARTS):
        raise InputError(f"parts: '{min(unknown)}' is not one of {', '.join(_PARTS)}")
    for part, flag in (("video", "videos"), ("vectors", "vector_videos")):
        if part in options.parts and not getattr(options, flag):
            raise InputError(f"parts: '{part}' needs folders of MOTChallenge sequences in --{flag}")
    if "adapting" in options.parts and not (options.recordings or options.videos):
        raise InputError("parts: 'adapting' needs --recordings or --videos")
    if "training" in options.parts and not options.training:
        raise InputError("parts: 'training' needs the flags of train.py in --training")
    if options.repeats < 1:
        raise InputError(f"repeats: must be positive, not {options.repeats}")
    if options.detections and format_of(options.data, options.detections) != "nuscenes":
        raise InputError(f"{options.detections}: the benchmark takes a nuScenes submission")
    against = Path(options.against) if options.against else None
    if against and not (against / "nebp_jax" / "cli").is_dir():
        raise InputError(f"{against}: it is not a checkout of nebp_jax")
    jax.config.update("jax_enable_compilation_cache", False)  # Compiling is to be timed too.
    model_path = Path(options.model or SHIPPED)
    data, detections = options.data, options.detections
    model = load_model(model_path)
    print(
        f"{platform.platform()}, {worker_count()} workers, JAX {jax.__version__}, {jax.devices()}\n"
    )
    with tempfile.TemporaryDirectory() as scratch:
        if not detections:
            logging.info("without --detections, the parts that read it get simulated scenes")
            write_dataset(scratch, {"check": range(32)}, SimulationConfig())
            data, detections = DataConfig(scratch), str(Path(scratch, "detections.json"))
        work = parts.Workload(
            data,
            detections,
            model,
            model_path,
            Path(scratch),
            options.repeats,
            against,
            options.recordings,
            options.videos,
            options.vector_videos,
            options.crossing,
            options.close_pass,
            options.feature_store,
            tuple(shlex.split(options.training)),
        )
        for name in options.parts:
            print(format_table(_PARTS[name](work), title=name), end="\n\n", flush=True)


def main() -> None:
    """Runs the benchmark with the flags of the command line."""
    command.run(run, Options())
