"""Gathers and checks the settings of a training run. The defaults equal configs/default.cfg."""

import dataclasses
from typing import Any

from nebp_jax import settings
from nebp_jax.files import InputError, check_choice
from nebp_jax.method.model import TrackerConfig
from nebp_jax.training.fitting import FittingConfig
from nebp_jax.training.optimizer import OptimizerConfig
from nebp_jax.training.search import SearchConfig

_POSITIVE = (
    *("chunk_scenes", "batch_size", "learning_rate", "epochs", "hidden_size", "gnn_rounds"),
    *("particles", "match_distance", "search_frames"),
)
"""The settings that must be greater than 0."""
_NOT_NEGATIVE = ("seed", "region", "unrolled_epochs", "class_search_frames")
"""The settings that must be 0 or greater."""


@dataclasses.dataclass(frozen=True)
class TrainingConfig:
    """All settings of a training run. `training_config` builds them from keyword arguments.

    Args:
        tracker: The design of the filter and of its networks.
        fitting: The settings for fitting the statistical model to the ground truth.
        optimizer: The settings for training the networks.
        search: The settings for tuning BP and for calibrating the networks.
        method: "nebp", or "bp" for a tracker without networks.
        validation_share: The largest share of the scenes that is held out for validation.
        chunk_scenes: The number of scenes that each device tracks at a time for training examples.
        seed: The seed of all random draws.

    Raises:
        InputError: A setting lies outside its range.
    """

    tracker: TrackerConfig = dataclasses.field(default_factory=TrackerConfig)
    fitting: FittingConfig = dataclasses.field(default_factory=FittingConfig)
    optimizer: OptimizerConfig = dataclasses.field(default_factory=OptimizerConfig)
    search: SearchConfig = dataclasses.field(default_factory=SearchConfig)
    method: str = "nebp"
    """The tracker to train: nebp, or bp to fit and tune a tracker without networks."""
    validation_share: float = 0.1
    """The largest share of the scenes to hold out for validation, in whole drives (groups of
    similar scenes). The networks of the epoch that tracks them best are kept."""
    chunk_scenes: int = 16
    """The number of scenes that each device tracks at a time to make training examples. A
    checkpoint is written after each such chunk."""
    seed: int = 0
    """The seed of all random draws."""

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
        check_choice("method", self.method, ("nebp", "bp"))


def training_config(**values: Any) -> TrainingConfig:
    """Returns the settings of a training run, for `train` and `initial_model`.

    Args:
        **values: Settings by the names of the flags of `train.py`, such as `epochs=2`,
            `tune=False` or `features=("box", "vector")`. All others keep their defaults, which
            are those of `configs/default.cfg`.

    Returns:
        The settings, as a frozen dataclass.

    Raises:
        InputError: There is no setting of such a name, or a value lies outside its range.
    """
    if unknown := set(values) - set(settings.flatten(TrainingConfig())):
        raise InputError(f"{min(unknown)}: there is no such training setting")
    return settings.override(TrainingConfig(), values)
