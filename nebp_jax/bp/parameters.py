"""The statistical model of one class, in groups. No two groups have a field of the same name."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from jaxtyping import Float

from nebp_jax.bp.types import Leaf, Scalar

AlongAcross = Float[Leaf, "2"]
"""A standard deviation along an object's heading, and one across it."""


class Motion(NamedTuple):
    """How objects last, move and change."""

    survival: Scalar
    """p_s, over one period."""
    process_noise: AlongAcross
    """Change of velocity within a second."""
    process_noise_growth: Scalar
    """The share by which `process_noise` grows with the square root of speed."""
    box_gains: Float[Leaf, "3"]
    """Least weight of a new measurement in the height, the size and the heading."""
    heading_memory: Scalar
    """How much of the evidence on which end is the front outlasts a period."""
    motion_vote: Float[Leaf, "2"]
    """The direction of motion votes on the front with the product of these with (1, score)."""
    period: Scalar
    """The seconds in which histories count. With 0 they count frames, however far apart."""
    patience: Scalar
    """About how many periods an object can last unseen."""
    agile_noise: AlongAcross
    """`process_noise` while an object brakes, turns or pulls away."""
    manoeuvre_rates: Float[Leaf, "2"]
    """How often a second a manoeuvre starts, and how often one ends."""
    climb: Scalar
    """The usual change of height within a second."""


class Sensor(NamedTuple):
    """What the detector finds, how precisely, and what it makes up."""

    detection: Float[Leaf, "3"]
    """logit p_d is the product of these with (1, log(1 + misses), the object's usual score)."""
    clutter_density: Scalar
    """mu_FA f_FA, a square metre."""
    score_ratio: Float[Leaf, "2"]
    """A score's log likelihood ratio is the product of these with (1, logit score)."""
    position_noise: AlongAcross
    velocity_noise: Float[Leaf, "2"]
    """Standard deviation of a measured velocity at rest, and its growth with speed."""
    velocity_scale: Scalar
    """Width of the Cauchy density of the measured velocities of clutter and new objects."""
    height_noise: Scalar
    """Of a measured height about its object's. Infinity keeps height out of association."""
    scan_period: Scalar
    """Seconds between scans, for which p_d and the densities hold. With 0 they hold for any."""
    view_rates: Float[Leaf, "2"]
    """How often a second an object goes out of view, and how often one comes back."""
    score_map: Float[Leaf, "2"]
    """Before all else, a score's logit becomes the product of these with (1, that logit)."""


class Birth(NamedTuple):
    """How objects appear."""

    birth_density: Scalar
    """p_d mu_u f_u, a square metre."""
    birth_velocity: AlongAcross
    fast_velocity: AlongAcross
    """`birth_velocity` of an agile object."""
    rare_shares: Float[Leaf, "2"]
    """The shares of new objects that are agile, and that are free of their heading."""


class Thresholds(NamedTuple):
    """Which objects are kept, and which are reported."""

    region: Scalar
    """Half the side of the square region of interest."""
    unclaimed_above: Scalar
    """A new object needs this p(b_j = 0)."""
    prune_below: Scalar
    """T_pru."""
    prune_lost_below: Scalar
    """T_pru for an object that has been missed for longer than `max_misses`."""
    declare_above: Scalar
    """T_dec."""
    max_misses: Scalar
    """An object that has been missed for longer lives on, but is not reported."""
    coast_below: Scalar
    """An object with a higher usual score is hardly reported once missed: it is gone or hidden."""
    confident_above: Scalar
    """A box with this track score is about as likely right as wrong."""


class Calibration(NamedTuple):
    """The scales of omega and of the track score."""

    temperature: Scalar
    """T of eq:nebp_omega."""
    bias: Scalar
    """delta of eq:nebp_omega; minus infinity turns rejection off."""
    score_weights: Float[Leaf, "2"]
    """Weights in the track score of existence and of the usual score; the latest score has 1."""
    rare_floor: Scalar
    """The share of a pair's weight from the rare regimes that the networks cannot take away."""
    score_levels: Float[Leaf, "2"]
    """Logits in training: the median of false detections, the ninth decile of true ones; or 0."""


class _Groups(NamedTuple):
    motion: Motion
    sensor: Sensor
    birth: Birth
    thresholds: Thresholds
    calibration: Calibration


class Parameters(_Groups):
    """Those of one class. `Model` stacks those of all its classes.

    Files and programs name a field without its group: `parameters.survival` is
    `parameters.motion.survival`, and `_asdict` and `_replace` take such names too.
    """

    __slots__ = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Undoes `_asdict`."""
        groups = _Groups.__annotations__.values()
        return cls(*(group(*(values[name] for name in group._fields)) for group in groups))

    def _asdict(self) -> dict[str, Any]:
        return {name: value for group in self for name, value in group._asdict().items()}

    def _replace(self, **values: Any) -> Self:
        old = self._asdict()
        if unknown := set(values) - set(old):
            raise ValueError(f"{min(unknown)}: there is no such parameter")
        return self.from_dict(old | values)

    def __getattr__(self, name: str) -> Any:
        for group in self:
            if name in group._fields:
                return getattr(group, name)
        raise AttributeError(f"{name}: there is no such parameter")
