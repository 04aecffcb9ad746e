"""Runs the train command, which trains on one host or several, or adapts without labels."""

import dataclasses
import logging
import os
from pathlib import Path
from typing import ClassVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from nebp_jax import settings
from nebp_jax.adaptation.pipeline import adapt
from nebp_jax.cli import command
from nebp_jax.data.inputs import DataConfig, read_dataset, with_images
from nebp_jax.data.scene import in_images
from nebp_jax.files import InputError, prepare_folder, protecting_inputs
from nebp_jax.method.model_file import load_model, save_model
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.pipeline import train

_ADAPT_REFUSAL = (
    "--adapt replaces no model that was trained or changed, but only one that it is known to have "
    "written; name another --output_dir"
)
"""The end of the error that --adapt gives rather than overwrite a user's model."""
_VISIBLE_DEVICES = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")
"""The settings by which JAX limits a process to some of its host's devices."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains a tracker, and writes model.npz. Run again, it resumes from its checkpoint."""

    TOPICS: ClassVar = {
        "Needed": ("detections", "output_dir"),
        "Labels, or none": ("truth", "adapt"),
        "The data": ("image_detections", "feature_store"),
        "Several hosts": ("coordinator", "hosts", "host_index"),
    }

    detections: tuple[str, ...] = ()
    """The detector's output. Name several files to train one model for several detectors."""
    output_dir: str = ""
    """The folder for the model, the checkpoint and the logs."""
    feature_store: str = ""
    """The maps or patches of bev features: a store, a folder of stores, or several with
    commas."""
    data: DataConfig = DataConfig()
    training: TrainingConfig = TrainingConfig()
    coordinator: str = ""
    """For several hosts: host:port of the first, or 'auto' on a TPU pod or under Slurm."""
    hosts: int = 1
    """The number of hosts that train together."""
    host_index: int = 0
    """This host's number, from 0."""
    adapt: bool = False
    """Use no ground truth: estimate the model from the detections, starting from a shipped one."""
    image_detections: tuple[str, ...] = ()
    """A 2-D detector's boxes: COCO results for nuScenes, or folders of class folders for KITTI."""


# Several hosts.


def _shares_its_host() -> bool:
    """Says whether Slurm or Open MPI has started more processes than there are hosts."""
    env = os.environ
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in env:
        return int(env["OMPI_COMM_WORLD_LOCAL_SIZE"]) > 1
    hosts = env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_JOB_NUM_NODES")
    return bool(hosts) and int(env.get("SLURM_NTASKS", 0)) > int(hosts or 0)


def _initialize(*address: str | int) -> None:
    """Connects this process to the other processes of a training run on several hosts.

    It connects at `address`, or else takes the address from the cluster's launcher. Under Slurm and
    Open MPI, JAX gives each process only one device. A process that is alone on its host gets all
    devices back.
    """
    before = {name: jax.config.values[name] for name in _VISIBLE_DEVICES}
    jax.distributed.initialize(*address)  # type: ignore[arg-type]
    if not _shares_its_host() and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        for name, value in before.items():
            jax.config.update(name, value)


def join_hosts(coordinator: str, hosts: int, host_index: int) -> None:
    """Joins the processes of a training run on several hosts. With one host it does nothing.

    Args:
        coordinator: host:port of the first host; "auto" on a TPU pod or under Slurm or Open MPI; or
            "" for one host.
        hosts: The number of hosts.
        host_index: This host's number, from 0.

    Raises:
        InputError: The arguments do not describe a cluster, or "auto" finds none.
    """
    if coordinator == "auto":
        try:
            _initialize()
        except ValueError:
            raise InputError(
                "coordinator: 'auto' found no TPU pod, Slurm or Open MPI; give host:port with "
                "--hosts and --host_index, or leave it out for one host"
            ) from None
    elif coordinator or hosts > 1:
        if ":" not in coordinator or not 0 <= host_index < hosts:
            needed = "--coordinator=host:port and 0 <= host_index < hosts"
            raise InputError(f"several hosts need {needed}")
        _initialize(coordinator, hosts, host_index)
    if jax.process_count() > 1:  # The first exchange times out soon, so do it before compiling.
        multihost_utils.process_allgather(0)


# The run.


def _adapt(options: Options, folder: Path) -> None:
    """Estimates a model from the detections that `options` name, and writes it into `folder`."""
    path, digests = folder / "model.npz", command.recorded_digests(folder)
    command.check_replaceable([path], digests, _ADAPT_REFUSAL)
    flags, defaults = settings.flatten(options.training), settings.flatten(TrainingConfig())
    changed = {name for name in flags if flags[name] != defaults[name]}
    changed |= {"truth"} if options.data.truth else set()
    if idle := changed - {"method", "belief", "join", "region"}:
        logging.warning("%s: no effect with --adapt", ", ".join(sorted(idle)))
    scenes = [s for path in options.detections for s in read_dataset(options.data, path).scenes]
    model = load_model(cameras=bool(options.image_detections), video=in_images(scenes))
    model = model.plain() if flags["method"] == "bp" else model
    model = model.with_belief(flags["belief"]).with_join(*flags["join"])
    logging.info("estimating a model from %d frames", sum(map(len, scenes)))
    model = adapt(scenes, model.with_parameters(region=flags["region"] or np.inf))
    with command.generating(folder, _ADAPT_REFUSAL) as scratch:
        save_model(scratch / path.name, model)
    logging.info("wrote %s", path)


@protecting_inputs()
def run(options: Options) -> None:
    """Reads the data, trains or adapts a model, and writes it into the output folder.

    Args:
        options: The command's flags.
    """
    if not options.detections and (usual := options.data.or_default()):
        options = dataclasses.replace(options, detections=(usual,))
    command.require(options, "detections", "output_dir")
    folder, config = prepare_folder(options.output_dir), options.training
    if options.adapt:
        return _adapt(options, folder)
    join_hosts(options.coordinator, options.hosts, options.host_index)
    features = config.tracker.network.features if config.method == "nebp" else ()
    sources = command.open_sources(features, command.folders_in(options.feature_store))
    if options.image_detections and "camera" not in config.tracker.network.features:
        raise InputError("image_detections: they are of use only with --features=box,camera")
    datasets = [read_dataset(options.data, path, with_truth=True) for path in options.detections]
    scenes = [s for data in datasets for s in with_images(data.scenes, options.image_detections)]
    logging.info("training on %d scene(s) with %d frames", len(scenes), sum(map(len, scenes)))
    train(scenes, config, sources=sources, output_dir=folder)
    if jax.process_index() == 0:
        logging.info("wrote %s", folder / "model.npz")


def main() -> None:
    """Runs the command with the flags of the command line, and exits."""
    command.run(run, Options())
