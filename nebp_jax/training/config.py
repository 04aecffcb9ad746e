"""All the settings of a training run. Their defaults are our best; see configs/default.cfg."""

import dataclasses
from typing import Any

from nebp_jax import settings
from nebp_jax.files import InputError
from nebp_jax.method.model import TrackerConfig
from nebp_jax.training.fitting import FittingConfig
from nebp_jax.training.optimizer import OptimizerConfig
from nebp_jax.training.search import SearchConfig

_POSITIVE = (
    *("chunk_scenes", "batch_size", "learning_rate", "epochs", "hidden_size", "gnn_rounds"),
    *("particles", "match_distance", "search_frames"),
)
_NOT_NEGATIVE = ("seed", "region", "unrolled_epochs", "class_search_frames")


@dataclasses.dataclass(frozen=True)
class TrainingConfig:
    tracker: TrackerConfig = dataclasses.field(default_factory=TrackerConfig)
    fitting: FittingConfig = dataclasses.field(default_factory=FittingConfig)
    optimizer: OptimizerConfig = dataclasses.field(default_factory=OptimizerConfig)
    search: SearchConfig = dataclasses.field(default_factory=SearchConfig)
    method: str = "nebp"
    """nebp, or bp to fit and tune a tracker without networks."""
    validation_share: float = 0.1
    """Hold out whole drives up to this share of the scenes, and keep the epoch best on them."""
    chunk_scenes: int = 16
    """Scenes that each device rolls out at a time. A checkpoint follows each such chunk."""
    seed: int = 0
    """Of everything that is random."""

    def __post_init__(self) -> None:
        values = settings.flatten(self)
        for name in _POSITIVE:
            if not values[name] > 0:
                raise InputError(f"{name}: must be positive, not {values[name]}")
        for name in _NOT_NEGATIVE:
            if not values[name] >= 0:
                raise InputError(f"{name}: must not be negative, but is {values[name]}")
        if not 0 <= self.validation_share < 1:
            raise InputError(f"validation_share: must lie in [0, 1), not {self.validation_share}")
        if self.search.folds < 0 or self.search.folds == 1:
            raise InputError(f"folds: must be 0, or at least 2, not {self.search.folds}")
        if self.method not in ("nebp", "bp"):
            raise InputError(f"method: '{self.method}' is not one of nebp, bp")


def training_config(**values: Any) -> TrainingConfig:
    """The defaults, but for `values`, which are named as the flags of `train.py` are."""
    if unknown := set(values) - set(settings.flatten(TrainingConfig())):
        raise InputError(f"{min(unknown)}: there is no such training setting")
    return settings.override(TrainingConfig(), values)
