"""Runs the experiments command, which carries out a study and prints and saves its tables."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from nebp_jax import settings, studies
from nebp_jax.cli import command
from nebp_jax.data.inputs import DataConfig, read_dataset, with_images
from nebp_jax.data.scene import Scene, in_images
from nebp_jax.files import InputError, prepare_folder, protecting_inputs, safe_name, write_json
from nebp_jax.metrics.evaluation import format_table
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.sensors.sources import check_scenes
from nebp_jax.training.config import TrainingConfig

_ONE_DETECTOR = {"features": studies.features_experiments, "pieces": studies.pieces_experiments}
"""The studies that take one file of detections, by their names for --study."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains and compares variants of the tracker. Run again, it keeps what was finished."""

    TOPICS: ClassVar = {"Needed": ("detections", "output_dir")}

    study: str = "paper"
    """The study to run: paper (its ablations, temperatures and detectors), features (what each
    source of features is worth), or pieces (what each departure from the paper gains)."""
    detections: tuple[str, ...] = ()
    """Each detector's file for the training split."""
    check_detections: tuple[str, ...] = ()
    """Each detector's file for the split that is reported on; by default the same files."""
    check_split: str = "val"
    """The split that is reported on. --split names the one that is trained on."""
    output_dir: str = ""
    """The folder for models and tables."""
    feature_store: str = ""
    """For bev features: each detector's store or folder of stores, or one that all share."""
    check_feature_store: str = ""
    """Each detector's store for the split that is reported on, if --feature_store lacks it."""
    overrides: str = ""
    """Flags of train.py that apply to every variant, with spaces between them."""
    image_detections: tuple[str, ...] = ()
    """A 2-D detector's boxes for both splits, for camera features."""
    data: DataConfig = DataConfig(split="train")


def _config(options: Options, flagfile: Path) -> TrainingConfig:
    """Returns the training settings of one variant of the tracker in a study.

    They come from its `flagfile`, and then from --overrides in `options`. In the paper's study, a
    setting in which the flagfile differs from `paper.cfg` cannot be overridden, since it is what
    makes the variant an ablation.
    """

    def read(*arguments: str) -> TrainingConfig:
        return command.parse(TrainingConfig(), arguments)

    overridden = read(f"--flagfile={flagfile}", *options.overrides.split())
    if options.study != "paper":
        return overridden
    base = settings.flatten(read(f"--flagfile={command.CONFIGS / 'paper.cfg'}"))
    variant = settings.flatten(read(f"--flagfile={flagfile}"))
    return settings.override(overridden, {k: variant[k] for k in variant if variant[k] != base[k]})


def _stores(options: Options, detector: int) -> list[str]:
    """Returns the folders of feature maps for detector number `detector`, in training and test."""
    stores, detectors = [], len(options.detections)
    for flag in ("feature_store", "check_feature_store"):
        folders = command.folders_in(getattr(options, flag))
        if len(folders) <= 1 or detectors == 1:
            stores += folders
        elif len(folders) == detectors:
            stores.append(folders[detector])
        else:
            raise InputError(f"--{flag} must name one store, or as many as --detections has files")
    return stores


def _names(paths: Sequence[str]) -> list[str]:
    """Names each detector after its file in `paths` or, if names then repeat, after its folder."""
    stems = [Path(path).name.partition(".")[0] for path in paths]
    for names in (stems, [Path(path).absolute().parent.name for path in paths]):
        if len(set(names)) == len(paths):
            return list(map(safe_name, names))
    repeated = max(paths, key=lambda path: stems.count(stems[paths.index(path)]))
    raise InputError(f"{repeated}: another file of detections has the same name")


def _tasks(options: Options, config: TrainingConfig) -> list[studies.Task]:
    """Reads the training and the test scenes of each detector, for a study.

    It also opens the readers of the sensor data that `config` needs.
    """
    check_paths = options.check_detections or options.detections
    if len(check_paths) != len(options.detections):
        raise InputError("--check_detections must name as many files as --detections")
    check_data = dataclasses.replace(options.data, split=options.check_split)

    def read(data: DataConfig, path: str) -> list[Scene]:
        scenes = read_dataset(data, path, with_truth=True).scenes
        return with_images(scenes, options.image_detections)

    tasks: list[studies.Task] = []
    for number, name in enumerate(_names(options.detections)):
        check_path = check_paths[number]
        sources = command.open_sources(config.tracker.network.features, _stores(options, number))
        fit = read(options.data, options.detections[number])
        check = [] if options.study == "pieces" else read(check_data, check_path)
        if options.study != "paper" and in_images(fit):
            raise InputError(f"study: '{options.study}' is not for boxes in images")
        if shared := {scene.name for scene in fit} & {scene.name for scene in check}:
            raise InputError(f"{check_path}: scene {min(shared)} would be trained and reported on")
        check_scenes(sources, fit + check)  # Now, and not after hours of training.
        tasks.append(studies.Task(name, fit, check, protocol_of(fit), sources))
    return tasks


@protecting_inputs()
def run(options: Options) -> None:
    """Runs one study, which trains variants of the tracker and compares them.

    It prints each table of results, and writes it as JSON into the output folder.

    Args:
        options: The command's flags.
    """
    command.require(options, "detections", "output_dir")
    folder = prepare_folder(options.output_dir)
    if options.study == "paper":
        ablations = command.CONFIGS / "ablations"
        configs = {name: _config(options, ablations / f"{name}.cfg") for name in studies.VARIANTS}
        tables = studies.paper_experiments(_tasks(options, configs["nebp"]), configs, folder)
    elif study := _ONE_DETECTOR.get(options.study):
        config = _config(options, command.CONFIGS / "default.cfg")
        if len(options.detections) > 1:
            raise InputError(f"the study '{options.study}' takes one file of detections")
        tables = study(_tasks(options, config)[0], config, folder)
    else:
        raise InputError(f"study: '{options.study}' is not one of paper, features, pieces")
    for name, table in tables:
        print(format_table(table, title=name), end="\n\n", flush=True)
        write_json(folder / f"{name}.json", table)


def main() -> None:
    """Runs the command with the flags of the command line, and exits."""
    command.run(run, Options())
