"""The simulate command."""

import dataclasses
import logging
from pathlib import Path

from nebp_jax.cli import command
from nebp_jax.data.csv_files import write_boxes
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError
from nebp_jax.simulation import SENSOR_DATA, SimulationConfig, simulate, write_dataset

_SCENES_PER_SEED = 10_000
_REFUSAL = (
    "the simulator replaces only files that it is known to have written; name another --output_dir"
)


@dataclasses.dataclass(frozen=True)
class Options:
    """Writes simulated scenes in nuScenes's layout, with the splits fit and check, and as CSV."""

    output_dir: str = ""
    """The data set's folder."""
    fit_scenes: int = 24
    """Scenes to train on."""
    check_scenes: int = 12
    """Scenes to report on."""
    sensor_data: tuple[str, ...] = ()
    """Any of lidar (scans), maps and patches (feature stores)."""
    map_channels: int = 8
    """Channels of the feature maps."""
    map_cells: int = 128
    """Rows and columns of the feature maps."""
    seed: int = 0
    """Data sets with different seeds share no scene."""
    simulation: SimulationConfig = SimulationConfig()


def run(options: Options) -> None:
    command.require(options, "output_dir")
    if unknown := set(options.sensor_data) - set(SENSOR_DATA):
        raise InputError(f"sensor_data: '{min(unknown)}' is not one of {', '.join(SENSOR_DATA)}")
    for name in ("fit_scenes", "check_scenes", "map_channels", "map_cells"):
        if not 0 < getattr(options, name) < _SCENES_PER_SEED // 2:
            raise InputError(f"{name}: must lie between 1 and {_SCENES_PER_SEED // 2 - 1}")
    first = options.seed % 2**32 * _SCENES_PER_SEED
    seeds = range(first, first + options.fit_scenes + options.check_scenes)
    splits = {"fit": seeds[: options.fit_scenes], "check": seeds[options.fit_scenes :]}
    shape = options.map_channels, options.map_cells, options.map_cells
    with command.generating(Path(options.output_dir), _REFUSAL) as folder:
        write_dataset(folder, splits, options.simulation, options.sensor_data, shape)
        for split in splits:
            scenes = [simulate(seed, options.simulation) for seed in splits[split]]
            detections = [scene.detections for scene in scenes]
            truth = [scene.truth or Boxes.of([]) for scene in scenes]
            write_boxes(folder / f"{split}_detections.csv", scenes, detections)
            write_boxes(folder / f"{split}_truth.csv", scenes, truth)
    logging.info("wrote %d scenes to %s", len(seeds), options.output_dir)


def main() -> None:
    command.run(run, Options())
