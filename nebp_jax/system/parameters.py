"""The parameters of the statistical model of one class, in five groups.

No two groups have a field of the same name. Parameters of the paper are described with its symbols,
and the others belong to extensions.

Lengths are in metres. After `adapt` they are in the input's unit, and for boxes in images they are
in box heights. A period is `Motion.period`. An object's usual score is the running mean of its
detections' scores. "Within a second" marks the standard deviation that a random walk reaches in one
second.
"""

from typing import NamedTuple

from jaxtyping import Float

from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Scalar

AlongAcross = Float[Leaf, "2"]
"""A pair of standard deviations: along an object's heading, and across it."""
Chance = Float[Leaf, "2"]
"""A pair (a, b) that gives the probability sigmoid(a + b * the object's mean detection score)."""
SCORE_BINS = 20
"""The number of equal bins into which objects' mean detection scores from 0 to 1 are divided."""
CLUTTER_PATCHES = 16
"""The largest number of Gaussian patches in a map of clutter."""


class Motion(NamedTuple):
    """The parameters of how objects survive, move and change.

    Args:
        survival: p_s, the probability that an object survives for one period.
        process_noise: The random change of velocity within a second in m/s, along and across the
            heading, `[2]`.
        process_noise_growth: The process noise is multiplied by 1 + this * sqrt(speed).
        box_gains: The least weight of a new measurement in a box's height, size and heading, `[3]`.
            With 1, the latest box is reported.
        heading_memory: The share of the evidence on which end of a box is its front that is kept
            over one period.
        motion_vote: A pair (a, b). The direction of motion is evidence on which end is the front,
            with the weight a + b * the detection's score.
        period: The unit of time of rates and histories, in seconds. With 0, each frame is one
            period.
        hiding: The chance that a seen object becomes hidden within a period, as a pair (a, b) for
            sigmoid(a + b * the object's mean detection score).
        view_edges: The rate at which a seen object becomes hidden, per radian that its bearing from
            the ego vehicle changes. For a fixed sensor, a higher value gives up sooner on an object
            that headed out of view.
        hidden_survival: A further factor of p_s for each period in which an object is hidden from
            all sensors.
        agile_noise: The process noise while an object brakes, turns or pulls away, `[2]`.
        manoeuvre_rates: The rates per second at which a manoeuvre starts, and at which it ends,
            `[2]`.
        climb: The usual change of height, in m/s.
        fading: The rate per second at which a steady object's velocity dies away. With 0, the
            velocity is constant.
        size_drift: The random change within a second of the log width and log height of a box in an
            image, `[2]`.
        pan: The usual shift of whole scans within a second, as when a camera pans. With 0, scans
            never shift.
    """

    survival: Scalar
    process_noise: AlongAcross
    process_noise_growth: Scalar
    box_gains: Float[Leaf, "3"]
    heading_memory: Scalar
    motion_vote: Float[Leaf, "2"]
    period: Scalar
    hiding: Chance
    view_edges: Scalar
    hidden_survival: Scalar
    agile_noise: AlongAcross
    manoeuvre_rates: Float[Leaf, "2"]
    climb: Scalar
    fading: Scalar
    size_drift: Float[Leaf, "2"]
    pan: Scalar


class Sensor(NamedTuple):
    """The parameters of what a detector finds, how precise it is, and its false alarms.

    Args:
        seen_detection: p_d, the chance that one scan detects an object that is not hidden, as a
            pair (a, b) for sigmoid(a + b * the object's mean detection score).
        hidden_detection: The chance that a hidden object is detected again within a period, in the
            same form as `seen_detection`.
        clutter_density: mu_FA f_FA, the false alarms per square metre and scan.
        score_ratio: A pair (a, b). The log likelihood ratio of a score, for an object against
            clutter, is a + b * logit(score).
        position_noise: The standard deviation of a measured position, along and across the heading,
            `[2]`.
        velocity_noise: The standard deviation of a measured velocity at rest in m/s, and its growth
            as a share of the speed, `[2]`.
        velocity_scale: The width in m/s of the Cauchy density of the measured velocities of clutter
            and new objects.
        height_noise: The standard deviation of a measured height. Infinity keeps height out of
            association.
        scan_period: Scans that come sooner than so many seconds share one scan's misses and
            clutter.
        score_map: A pair (a, b). Before tracking, each score's logit becomes a + b * logit.
        bearing_noise: The standard deviation of a measured bearing, in radians. If it is positive,
            `position_noise` is along and across the line of sight.
        tails: Residuals follow Student's t with 1 / tails degrees of freedom. With 0 they are
            Gaussian.
        size_noise: The standard deviations of the measured log width and log height of a box in an
            image, `[2]`. With 0, size is ignored.
        weak_noise: The noise of position and size is multiplied by 1 + this * (1 - score).
        size_spread: The standard deviation of log width and log height among all boxes.
        echo: How many echoes a detection has on average, and how far off they lie, `[2]`. An echo
            is a second, weaker detection of the same object.
        offset: The sensor's constant error in x and y, which is subtracted before tracking, `[2]`.
        likeness: How the cosine of two feature vectors gives a log likelihood ratio, `[2, 4]`. The
            columns are its slope, the cosine at which it is 0, and its least and greatest value.
            The rows are for an object that was just detected, and for one that has long been
            missed.
        edge_margin: A box that ends within so many box heights of the picture's edge counts as cut
            off. With 0, no box does.
        confusion: For classes that are tracked together in video, the probability that a detection
            names a given wrong class, divided by the probability that it names the right class.
        sweep: The usual seconds between two detections of one object, if objects report at separate
            times. With 0, each scan looks at all objects.
        reach: Points of one scan and class that lie this near, on average, are joined into one
            detection. With 0, no points are joined.
        clutter_patches: Round Gaussian patches that add to `clutter_density`, `[16, 4]`. Each has
            its x, y, standard deviation, and false alarms per scan.
        least_slide: A 3-D box whose length or width changes by more than twice this may have grown
            or shrunk at one side only. Infinity turns that off.
    """

    seen_detection: Chance
    hidden_detection: Chance
    clutter_density: Scalar
    score_ratio: Float[Leaf, "2"]
    position_noise: AlongAcross
    velocity_noise: Float[Leaf, "2"]
    velocity_scale: Scalar
    height_noise: Scalar
    scan_period: Scalar
    score_map: Float[Leaf, "2"]
    bearing_noise: Scalar
    tails: Scalar
    size_noise: Float[Leaf, "2"]
    weak_noise: Scalar
    size_spread: Scalar
    echo: Float[Leaf, "2"]
    offset: Float[Leaf, "2"]
    likeness: Float[Leaf, "2 4"]
    edge_margin: Scalar
    confusion: Scalar
    sweep: Scalar
    reach: Scalar
    clutter_patches: Float[Leaf, "CLUTTER_PATCHES 4"]
    least_slide: Scalar


class Birth(NamedTuple):
    """The parameters of how objects appear.

    Args:
        birth_density: p_d mu_u f_u, the newly detected objects per square metre and period.
        birth_velocity: The standard deviation of a new object's velocity in m/s, along and across
            its heading, `[2]`.
        fast_velocity: The value of `birth_velocity` for an agile object, `[2]`.
        rare_shares: The shares of new objects that are agile, and that move regardless of their
            heading, `[2]`.
        returns: The prior odds that a newly detected object is one particular lost object.
        recall: The number of periods for which a lost object is remembered by its feature vectors.
        flow: The mean of a new object's velocity in x and y, in m/s, `[2]`.
    """

    birth_density: Scalar
    birth_velocity: AlongAcross
    fast_velocity: AlongAcross
    rare_shares: Float[Leaf, "2"]
    returns: Scalar
    recall: Scalar
    flow: Float[Leaf, "2"]


class Thresholds(NamedTuple):
    """The thresholds that decide which objects are kept, and which are reported.

    Args:
        region: Half the side of the square region of interest around the ego vehicle. It is
            infinite unless it is set. On nuScenes, `track` then takes 54 m.
        unclaimed_above: A measurement starts a new object only if p(b_j = 0), the probability that
            no legacy object gave it, reaches this. The paper has 0.8.
        prune_below: T_pru. An object with a lower existence probability is removed.
        declare_above: T_dec. An object with a higher existence probability is reported.
        seen_above: An object is reported only while its probability of being seen, not hidden, is
            at least this. There is a value for each bin of the object's mean detection score,
            `[20]`.
        confident_above: The track score from which a box is confident, that is, about as likely
            right as wrong or better.
    """

    region: Scalar
    unclaimed_above: Scalar
    prune_below: Scalar
    declare_above: Scalar
    seen_above: Float[Leaf, " SCORE_BINS"]
    confident_above: Scalar


class Calibration(NamedTuple):
    """The parameters that scale the GNN's corrections omega and mu, and the track score.

    Args:
        temperature: T in omega = sigmoid(T (omega* - delta)). Infinity gives a step.
        bias: delta in the formula of omega. Minus infinity turns the rejection of false alarms off.
        score_weights: The weights of existence and of the object's mean detection score in the
            track score, `[2]`. The latest detection's score has the weight 1.
        rare_floor: The networks cannot lower a pair's weight below this share of what the two
            manoeuvring motion regimes contribute. That protects manoeuvres that training never
            showed.
        score_levels: The typical logits of the scores of false and of good detections in training,
            or zeros if they are unknown, `[2]`. `adapt` maps a new detector's scores onto them.
        mu_weight: The factor of mu, or of the GNN's correction of a pair's log odds. With 0
            matching is off, and with 1 it is the paper's.
    """

    temperature: Scalar
    bias: Scalar
    score_weights: Float[Leaf, "2"]
    rare_floor: Scalar
    score_levels: Float[Leaf, "2"]
    mu_weight: Scalar


class Groups(NamedTuple):
    """All parameters of the statistical model for one object class, in five groups.

    Args:
        motion: How objects survive, move and change.
        sensor: What the detector finds, how precise it is, and its false alarms.
        birth: How objects appear.
        thresholds: Which objects are kept, and which are reported.
        calibration: The scales of the GNN's corrections and of the track score.
    """

    motion: Motion
    sensor: Sensor
    birth: Birth
    thresholds: Thresholds
    calibration: Calibration
