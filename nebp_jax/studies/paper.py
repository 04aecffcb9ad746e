"""The paper's experiments ("Numerical Results"): ablations, temperatures and detectors."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from nebp_jax import settings
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table
from nebp_jax.studies.task import Task
from nebp_jax.training.calibration import TEMPERATURES
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.journal import share_checkpoint
from nebp_jax.training.provenance import describe

VARIANTS = ("bp", "nebp-m", "nebp-a", "nebp-r", "nebp-nc", "nebp")
_AT_INFERENCE = {"rejection", "matching", "calibrate"}


def _variant(task: Task, folder: Path, config: TrainingConfig, whole: TrainingConfig) -> Model:
    """As in the paper, a variant that only turns an output of the GNN off shares NEBP's weights."""
    ours, theirs = settings.flatten(config), settings.flatten(whole)
    differences = {name for name in ours if ours[name] != theirs[name]}
    if not differences or not differences <= _AT_INFERENCE:
        return task.trained(folder, config)
    task.trained(folder.with_name("nebp"), whole)
    trained_on = describe(task.fit, config, task.sources, task.protocol)
    share_checkpoint(folder.with_name("nebp"), folder, config.tracker, trained_on)
    return task.trained(folder, config)


def experiments(
    tasks: Sequence[Task], configs: Mapping[str, TrainingConfig], folder: Path
) -> Iterator[tuple[str, Table]]:
    """Ablations and temperatures for the first detector; BP and NEBP for all."""
    first, own = tasks[0], folder / tasks[0].name
    models = {name: _variant(first, own / name, configs[name], configs["nebp"]) for name in configs}
    ablations = {name: first.figures(model, models["bp"]) for name, model in models.items()}
    yield "ablations", ablations

    variants = {f"T = {t:g}": models["nebp"].with_parameters(temperature=t) for t in TEMPERATURES}
    temperatures = {name: first.figures(own, by_class=True) for name, own in variants.items()}
    yield "temperatures", temperatures

    detectors = {f"{first.name}, {name}": ablations[name] for name in ("bp", "nebp")}
    for task in tasks[1:]:
        pair = {n: task.trained(folder / task.name / n, configs[n]) for n in ("bp", "nebp")}
        detectors |= {
            f"{task.name}, {n}": task.figures(model, pair["bp"]) for n, model in pair.items()
        }
    yield "detectors", detectors
