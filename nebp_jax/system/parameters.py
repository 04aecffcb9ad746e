"""The statistical model of one class, in groups. No two groups have a field of the same name.

The paper's parameters carry its symbols; the others belong to extensions. An object's usual score
is the running mean of its detections' scores. For boxes in images, lengths are in box heights.
"""

from typing import NamedTuple

from jaxtyping import Float

from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Scalar

AlongAcross = Float[Leaf, "2"]
"""A standard deviation along an object's heading, and one across it."""
Chance = Float[Leaf, "2"]
"""A probability whose logit is the product of these with (1, the object's usual score)."""
SCORE_BINS = 20
CLUTTER_PATCHES = 16


class Motion(NamedTuple):
    """How objects last, move and change."""

    survival: Scalar
    """p_s, the probability that an object lasts for one period."""
    process_noise: AlongAcross
    """The standard deviation of the change of velocity within a second."""
    process_noise_growth: Scalar
    """The share by which `process_noise` grows with the square root of speed."""
    box_gains: Float[Leaf, "3"]
    """The least weight of a new measurement in the height, the size and the heading."""
    heading_memory: Scalar
    """How much of the evidence on which end is the front outlasts a period."""
    motion_vote: Float[Leaf, "2"]
    """The direction of motion votes on the front with the product of these with (1, score)."""
    period: Scalar
    """The unit of time of rates and histories, in seconds. With 0, each frame is one period."""
    hiding: Chance
    """The chance that a seen object goes into hiding within a period."""
    view_edges: Scalar
    """How often an object passes out of view as its bearing changes by a radian.

    For a fixed sensor it scales how surely one who heads for the view's edge has left.
    """
    hidden_survival: Scalar
    """A further factor of p_s, over one period, while an object is hidden from all sensors."""
    agile_noise: AlongAcross
    """`process_noise` while an object brakes, turns or pulls away."""
    manoeuvre_rates: Float[Leaf, "2"]
    """How often a second a manoeuvre starts, and how often one ends."""
    climb: Scalar
    """The usual change of height within a second."""
    fading: Scalar
    """The rate, a second, at which the velocity of a steady object dies away."""
    size_drift: Float[Leaf, "2"]
    """The change within a second of the log width and log height of a box in an image."""
    pan: Scalar
    """The usual shift of whole scans within a second. With 0 they never shift, nor jolt."""


class Sensor(NamedTuple):
    """What the detector finds, how precisely, and what it makes up."""

    seen_detection: Chance
    """p_d, the chance that one scan detects an object that is not hidden."""
    hidden_detection: Chance
    """The chance that a hidden object is found again within a period."""
    clutter_density: Scalar
    """mu_FA f_FA, the false alarms per square metre and scan."""
    score_ratio: Float[Leaf, "2"]
    """A score's log likelihood ratio is the product of these with (1, logit score)."""
    position_noise: AlongAcross
    """The standard deviation of a measured position."""
    velocity_noise: Float[Leaf, "2"]
    """Standard deviation of a measured velocity at rest, and its growth with speed."""
    velocity_scale: Scalar
    """Width of the Cauchy density of the measured velocities of clutter and new objects."""
    height_noise: Scalar
    """The standard deviation of a measured height. Infinity keeps height out of association."""
    scan_period: Scalar
    """Scans that come quicker than so many seconds share one scan's misses and clutter."""
    score_map: Float[Leaf, "2"]
    """Before all else, a score's logit becomes the product of these with (1, that logit)."""
    bearing_noise: Scalar
    """In radians. If it is positive, `position_noise` is along and across the line of sight."""
    tails: Scalar
    """Residuals follow Student's t with 1 / tails degrees of freedom. With 0 they are normal."""
    size_noise: Float[Leaf, "2"]
    """The noise of the log width and log height of a box in an image. With 0, size is ignored."""
    weak_noise: Scalar
    """The noise of position and size is 1 + weak_noise (1 - score) times as large."""
    size_spread: Scalar
    """The standard deviation of log width and log height among all boxes."""
    echo: Float[Leaf, "2"]
    """How often a detection has a second, weaker one of the same object, and how far off."""
    offset: Float[Leaf, "2"]
    """What the sensor adds to every position."""
    likeness: Float[Leaf, "2 4"]
    """The curve of `appearance.log_likeness`, for a fresh template and for a stale one."""
    edge_margin: Scalar
    """A box that ends this near the edge of the picture counts as cut off. With 0, none does."""
    confusion: Scalar
    """Among joined classes, how likely a wrong class is beside the right one. With 1, as likely."""
    sweep: Scalar
    """The usual seconds between an object's detections, if each has its own clock; or else 0."""
    reach: Scalar
    """Points of a scan that lie this near, on average, are joined as one object. With 0, none."""
    clutter_patches: Float[Leaf, "CLUTTER_PATCHES 4"]
    """Normal patches that add to `clutter_density`: x, y, spread, and false alarms a scan."""
    least_slide: Scalar
    """A 3-D box whose length or width changes by twice this may have moved one side only."""


class Birth(NamedTuple):
    """How objects appear."""

    birth_density: Scalar
    """p_d mu_u f_u, the newly detected objects per square metre and period."""
    birth_velocity: AlongAcross
    """The standard deviation of a new object's velocity."""
    fast_velocity: AlongAcross
    """`birth_velocity` of an agile object."""
    rare_shares: Float[Leaf, "2"]
    """The shares of new objects that are agile, and that are free of their heading."""
    returns: Scalar
    """The prior odds that a newcomer is one particular object that was away."""
    recall: Scalar
    """For so many periods a lost object is remembered by its feature vectors."""
    flow: Float[Leaf, "2"]
    """The mean of a new object's velocity."""


class Thresholds(NamedTuple):
    """Which objects are kept, and which are reported."""

    region: Scalar
    """Half the side of the square region of interest."""
    unclaimed_above: Scalar
    """A measurement starts a new object only if p(b_j = 0) reaches this."""
    prune_below: Scalar
    """T_pru: an object with less existence is removed."""
    declare_above: Scalar
    """T_dec: an object with more existence is reported."""
    seen_above: Float[Leaf, " SCORE_BINS"]
    """For each bin of the usual score, how likely to be seen an object must be for a report."""
    confident_above: Scalar
    """A box with this track score is about as likely right as wrong."""


class Calibration(NamedTuple):
    """The scales of omega and of the track score."""

    temperature: Scalar
    """T in omega = sigmoid(T (omega* - delta))."""
    bias: Scalar
    """delta in the same formula; minus infinity turns rejection off."""
    score_weights: Float[Leaf, "2"]
    """Weights in the track score of existence and of the usual score; the latest score has 1."""
    rare_floor: Scalar
    """The share of a pair's weight from the rare regimes that the networks cannot take away."""
    score_levels: Float[Leaf, "2"]
    """Logits in training: the median of false detections, and `high_level` of true ones; or 0."""
    mu_weight: Scalar
    """The factor of an added mu, or of the GNN's correction of a pair's log odds; 0 for off."""


class Groups(NamedTuple):
    """The parameters of one class."""

    motion: Motion
    sensor: Sensor
    birth: Birth
    thresholds: Thresholds
    calibration: Calibration
