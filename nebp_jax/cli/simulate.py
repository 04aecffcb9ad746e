"""The `simulate` command, which writes a simulated data set to try the other commands on."""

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
    """The folder that the data set is written to."""
    fit_scenes: int = 24
    """The number of scenes in the split fit, which is for training."""
    check_scenes: int = 12
    """The number of scenes in the split check, which is for testing."""
    sensor_data: tuple[str, ...] = ()
    """The sensor data to write too: any of lidar (point clouds), maps and patches (features)."""
    map_channels: int = 8
    """The number of channels of a feature map."""
    map_cells: int = 128
    """The number of rows, and also of columns, of a feature map."""
    seed: int = 0
    """The seed of all random draws. Data sets with different seeds share no scene."""
    simulation: SimulationConfig = SimulationConfig()


def run(options: Options) -> None:
    """Simulates the scenes that `options` ask for, and writes them."""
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
    """Runs the command with the flags of this process."""
    command.run(run, Options())
