"""Scenes to train on, and others to report on."""

import dataclasses
import logging
from pathlib import Path

from nebp_jax.adaptation.automatic import track
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import load_model
from nebp_jax.metrics.bootstrap import bootstrap
from nebp_jax.metrics.evaluation import Evaluation, evaluate, on_the_ground
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.sensors.source import Sources
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.pipeline import train
from nebp_jax.training.provenance import describe, differences


@dataclasses.dataclass(frozen=True)
class Task:
    name: str
    fit: list[Scene]
    check: list[Scene]
    protocol: Protocol
    sources: Sources

    def trained(self, folder: Path, config: TrainingConfig) -> Model:
        """Trains in `folder`, unless that run has been finished there before."""
        if (folder / "model.npz").exists():
            model = load_model(folder)
            wanted = describe(self.fit, config, self.sources, self.protocol)
            if model.trained_on != "{}" and not differences(model.trained_on, wanted):
                return model
        logging.info("training in %s", folder)
        return train(
            self.fit, config, sources=self.sources, protocol=self.protocol, output_dir=folder
        )

    def _tracks(self, model: Model) -> list[Boxes]:
        return track(model, self.check, sources=self.sources, fallback=None, adapt=False)

    def evaluation(self, model: Model) -> Evaluation:
        return on_the_ground(self.check, self._tracks(model), self.protocol)

    def figures(
        self, model: Model, baseline: Model | None = None, by_class: bool = False
    ) -> dict[str, float]:
        """A row of a table: HOTA's figures for video, and otherwise AMOTA's and GOSPA's.

        A `baseline` adds the margin over it, which on the ground has a 95 % interval. `by_class`
        adds the AMOTA of each class.
        """
        if model.in_images:
            main = evaluate(self.check, self._tracks(model), self.protocol).overall
            return main | (
                {"margin": main["HOTA"] - self.figures(baseline)["HOTA"]} if baseline else {}
            )
        evaluation = self.evaluation(model)
        main = {name: evaluation.overall[name] for name in ("amota", "amotp", "ids", "frag")}
        if baseline is not None:
            other = self.evaluation(baseline)
            main["margin"] = main["amota"] - other.overall["amota"]
            intervals = bootstrap(evaluation, len(self.check), 1000, other)
            main |= {end: row["amota"] for end, row in intervals.items()}
        main |= evaluation.gospa()["all"]
        if by_class:
            main |= {name: row["amota"] for name, row in evaluation.by_class.items()}
        return main
