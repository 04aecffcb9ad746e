"""Makes the model that adaptation starts from, and that its estimates are pulled towards.

`starting_model` gives a model parameters for each class and sensor of the sample. On the ground, it
guesses the values of new classes from the rough scale of their detections. For boxes in images, it
adjusts the trained values to the input's unit of time and speeds.

A `row` holds the parameters of one class.
"""

import logging
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.adaptation import sample
from nebp_jax.adaptation.point_sensors import flow_of, reach_of
from nebp_jax.adaptation.rates import map_by_quantiles
from nebp_jax.adaptation.sample import SCANS_A_SECOND, Coverage, Sample, scale_of
from nebp_jax.adaptation.update import at_rest_or_moving, sensors_of, with_class
from nebp_jax.bp.trees import concatenate, take
from nebp_jax.data.scene import Scene, class_names, has_covariances, label_indices
from nebp_jax.extensions import counts
from nebp_jax.files import InputError
from nebp_jax.method.measurements import region_for_new_classes
from nebp_jax.method.model import Model, Parameters, TrackerConfig, stack, with_added_classes
from nebp_jax.method.plain import REPORT_WEAK, PlainConfig, plain_parameters
from nebp_jax.method.scans import by_sensor, profiles, sensor_keys
from nebp_jax.system.parameters import SCORE_BINS, Sensor
from nebp_jax.tracking.links import Links, joined, links_of, without_flow
from nebp_jax.tracking.preparation import prepare

_FOREIGN = 6
"""Detections are in another unit if they are this many times noisier than a model expects.

For speeds, half this factor is enough.
"""
_STEADY_BOX = (0.1, 0.1, 0.2)
"""The `box_gains` for joined points. They are low, since the extent in any one scan is rough."""
_SEEN_ABOVE = 1e-6
"""The `seen_above` of a new class. With it, a missed object stays a weak box for several scans."""


def starting_model(
    model: Model, sampled: Sample, new_classes: bool, set_aside: bool = False
) -> tuple[Model, int]:
    """Makes the model that adaptation starts from, with values for each class and sensor.

    Args:
        model: The user's model, or the shipped one.
        sampled: The sample of the recordings.
        new_classes: Whether to add the classes that `model` lacks.
        set_aside: Whether to treat even the classes that `model` knows as new. That also happens,
            with a warning, if the detections are in other units than the model.

    Returns:
        The starting model, and how many of its classes were trained. Those classes come first.

    Raises:
        InputError: No detection is of the model's classes, and no class may be added.
    """
    start, known = _with_rows_for(model, sampled, new_classes, set_aside)
    by_piece, coverage = _untracked(start.with_parameters(reach=0), sampled.pieces)
    start = start if start.in_images else _with_reaches(start, joined(by_piece))
    if by_sensor(start.plain(), "reach").any():  # Joining points changes the measurements.
        by_piece, coverage = _untracked(start, sampled.pieces)
    if start.in_images:
        for label in np.unique(joined(by_piece).label).tolist():
            start = _adjusted_in_images(start, label, by_piece, coverage)
    else:
        sweep, longest = np.max(list(sampled.rhythms.values()), 0)
        for label in range(known, len(start.classes)):
            start = _guessed(start, label, by_piece, coverage, longest / (sweep or 1))
    start = _with_usable_scores(start, known, joined(by_piece))
    return start.widened(has_covariances(sampled.pieces)), known


def _untracked(model: Model, pieces: Sequence[Scene]) -> tuple[list[Links], Coverage]:
    """Tabulates the measurements of the `pieces`, short excerpts of the recordings, untracked.

    Returns a table for each piece, and the time and area that each sensor has covered.
    """
    prepared = [prepare(model.plain(), piece, {}) for piece in pieces]
    by_piece = list(map(links_of, prepared))
    return by_piece, sample.coverage_of(model, prepared, by_piece)


# Whether the model suits the detections.


def _in_other_unit_of_time(model: Model, interval: float) -> bool:
    """Tells whether the `interval` between scans is too short or too long to be in seconds.

    It is compared with the time between scans that `model` was trained on.
    """
    period = float(np.max(model.parameters.motion.period)) or 0.5
    return interval < period / 150 or interval > max(20 * period, 10 if model.in_images else 0)


def _in_other_units(model: Model, pieces: Sequence[Scene], labels: Int[ndarray, " N"]) -> bool:
    """Tells whether the scenes in `pieces` use another unit of time or length than `model`.

    It judges by the interval between scans, and by the noise, the speed and the spacing of the
    detections of the classes `labels`.
    """
    by_piece, coverage = _untracked(model.with_parameters(region=np.inf), pieces)
    if _in_other_unit_of_time(model, coverage.period[coverage.scans.argmax()]):
        return True
    noise, speed, spacing = scale_of(by_piece, labels.tolist())
    trained = take(model.parameters, labels)
    fastest = max(trained.fast_velocity.max(), 4 * trained.birth_velocity.max())
    expected = trained.position_noise.max()
    return bool(noise > _FOREIGN * expected or speed > _FOREIGN / 2 * fastest or spacing < expected)


def _without_unsuited_networks(model: Model, pieces: Sequence[Scene]) -> Model:
    """Drops the networks of `model` if it was trained on boxes, and the scenes have only points.

    Such networks take a point for a box of no size, and so doubt it. A model was trained on boxes
    if its noise differs along and across the heading.
    """
    knows_boxes = np.diff(model.parameters.position_noise).any()
    are_points = all(np.isnan(piece.detections.size).all() for piece in pieces)
    return model.plain() if knows_boxes and are_points and not model.sensors else model


# Parameters for each class and sensor.


def _with_sensors(model: Model, rhythms: Mapping[str, sample.Rhythm]) -> Model:
    """Gives `model` separate parameters for each sensor that `rhythms` names.

    It also sets each sensor's `sweep`, the time in which it detects every object once. A sensor
    that the model has not seen starts with the values that all such sensors share.
    """
    sweeps = {sensor_keys(model, [name])[0]: rhythm.sweep for name, rhythm in rhythms.items()}
    names = [*model.sensor_names, *sorted(set(sweeps) - set(model.sensor_names))]
    if not any(names):
        return model.with_parameters(sweep=sweeps[""])
    columns = profiles(model, names)  # An unseen sensor gets -1, the column of the shared values.
    named = Sensor._make(by_sensor(model, field).take(columns, 1) for field in Sensor._fields)
    named.sweep[:, np.isin(names, list(sweeps))] = [sweeps[n] for n in names if n in sweeps]
    return model.replace(sensor_names=tuple(names), sensor_parameters=named)


def _with_classes(model: Model | None, names: Sequence[str]) -> Model:
    """Appends the classes `names` to `model`, or with None makes a model of only those classes.

    They get the default values of plain BP, which `_guessed` replaces later.
    """
    if not names and model:
        return model
    blank = stack([plain_parameters(PlainConfig())] * len(names))
    if model is None:
        return Model(TrackerConfig(), tuple(names), blank)
    sensors = len(model.sensor_names)
    named = jax.tree.map(lambda rows: np.repeat(rows[:, None], sensors, 1), blank.sensor)
    return model.replace(
        classes=(*model.classes, *names),
        parameters=concatenate([model.parameters, blank]),
        bp_parameters=model.bp_parameters and concatenate([model.bp_parameters, blank]),
        sensor_parameters=model.sensor_parameters and concatenate([model.sensor_parameters, named]),
        added_classes=model.added_classes + len(names),
    )


def _groups_among(model: Model, names: Sequence[str]) -> list[str]:
    """Returns the groups of classes that `model` tracks together, cut down to these `names`.

    Each group is written as for `with_join`, such as "car+truck".
    """
    leaders = np.append(model.leaders, -1)[label_indices(np.array(names, object), model.classes)]
    groups = (np.array(names, object)[leaders == leader] for leader in set(leaders) - {-1})
    return ["+".join(group) for group in groups if len(group) > 1]


def _with_rows_for(
    model: Model, sampled: Sample, new_classes: bool, set_aside: bool
) -> tuple[Model, int]:
    """Extends `model` with parameters for every class and sensor of the `sampled` recordings.

    Unknown classes are added only with `new_classes`. The trained values are discarded with
    `set_aside`, or if the detections are in other units. Returns the model, in which new classes
    still have default values, and the number of trained classes.
    """
    new_region = region_for_new_classes(model)
    model = _without_unsuited_networks(model, sampled.pieces)
    names = np.array(class_names(sampled.pieces), object)
    if model.in_images:  # Such a model serves any class, so none is new.
        is_single = len(model.classes) == 1
        model = model.serving(names.tolist()) if is_single else with_added_classes(model, names)
    labels = label_indices(names, model.classes)
    is_known = labels >= 0
    if not (is_known.any() or new_classes):
        classes = ", ".join(model.classes)
        raise InputError(f"scenes: no detection is of the model's classes: {classes}")
    is_kept = bool(is_known.any()) and not set_aside
    model = _with_sensors(model, sampled.rhythms)
    if is_kept and not model.in_images and _in_other_units(model, sampled.pieces, labels[is_known]):
        cause = "the detections' time or lengths are not in the model's units"
        logging.warning("%s, so it is set aside", cause)
        is_kept = False
    new = names[np.where(is_known, not is_kept, new_classes)].tolist()
    start = _with_classes(model if is_kept else None, new).with_belief(model.config.belief)
    start = start if is_kept else start.with_join(*_groups_among(model, new))
    known = len(start.classes) - len(new)
    region = np.append(start.parameters.region[:known], [new_region] * len(new))
    return _with_sensors(start.with_parameters(region=region), sampled.rhythms), known


# The first values of those parameters.


def _with_reaches(model: Model, links: Links) -> Model:
    """Estimates and sets `reach` for each class and sensor that has detections in `links`.

    That is the distance within which several points are joined into one detection.
    """
    for label in np.unique(links.label).tolist():
        seen = take(links, links.label == label)
        sensors = sensors_of(model, label)
        for n, sensor in enumerate(sensors):
            sensors[n] = sensor._replace(reach=reach_of(take(seen, seen.profile == n)))
        row = take(model.parameters, label)._replace(reach=max(sensor.reach for sensor in sensors))
        model = with_class(model, label, row, sensors)
    return model


def _guessed(
    model: Model, label: int, by_piece: list[Links], coverage: Coverage, pace: float
) -> Model:
    """Guesses the parameters of a new class of points or 3-D boxes, before any tracking.

    The guess comes from how noisy, fast and dense the detections are.

    The guess is rather too tolerant than too strict, since the first run of the tracker must find
    some tracks.

    Args:
        model: The model, in which the class still has default values.
        label: The number of the class.
        by_piece: The measurements of each excerpt of the recordings.
        coverage: What each sensor has covered.
        pace: The time between detections of the most seldom detected objects, over the usual time.
            Above 1, there are objects that report far less often than the rest. Their long gaps are
            bridged only if little else could explain the detection after a gap, so few false alarms
            are then expected.

    Returns:
        The model with the guessed parameters.
    """
    links = joined([take(piece, piece.label == label) for piece in by_piece])
    flow = flow_of(links)
    scale = scale_of([without_flow(piece, flow) for piece in by_piece], [label])
    count = np.bincount(links.profile, minlength=len(coverage.scans))
    period = coverage.period[count.argmax()]
    noise = np.nanmax([scale.noise, scale.speed * period / 50, scale.spacing / 1000, 0])
    noise = noise or coverage.extent.max() / 100 or PlainConfig().position_noise
    speed = np.nanmax([scale.speed, noise / period / 2])
    process_noise = noise / period**1.5 / 2
    row = take(model.parameters, label)._replace(position_noise=(noise, noise))
    density = (count + 1) / (coverage.scans + 1) / coverage.areas([row.sensor] * len(count))
    row = row._replace(
        **REPORT_WEAK,
        **counts.clock(period),
        **counts.presence(counts.NO_MISSES, 1 / SCANS_A_SECOND),
        **counts.rare_regimes(speed, process_noise, second=SCANS_A_SECOND * period),
        tails=counts.TAILS,
        process_noise=(process_noise, process_noise),
        birth_velocity=(speed, speed),
        height_noise=10 * noise,
        climb=speed,
        velocity_noise=(speed / 3, 0),
        velocity_scale=speed,
        motion_vote=(0, 0),
        birth_density=density[count.argmax()] / 100,
        unclaimed_above=0.9,
        seen_above=np.full(SCORE_BINS, _SEEN_ABOVE),
        score_weights=(0, 1),
        bias=-np.inf,
        flow=flow,
        box_gains=_STEADY_BOX if row.reach else row.box_gains,
        least_slide=counts.LEAST_SLIDE * noise,
    )
    if pace > 1:
        row = row._replace(**at_rest_or_moving(row, np.array([1.6 * speed])), hiding=(-1, 0))
        row = row._replace(hidden_detection=(-np.log(pace), 0), hidden_survival=1 - 0.1 / pace)
        # A ship under way turns, but a moored one stays put through a long wait.
        at_rest = np.full(2, process_noise / 30)
        row = row._replace(process_noise=at_rest, process_noise_growth=100 / speed**0.5)
    clutter = density / (300 if pace > 1 else 3)
    sensors = sensors_of(model, label)
    for n, interval in enumerate(coverage.period):
        sensor = row.sensor._replace(sweep=sensors[n].sweep, reach=sensors[n].reach)
        sensor = sensor._replace(clutter_density=clutter[n], scan_period=interval)
        sensors[n] = sensor._replace(score_map=map_by_quantiles(links.logit[links.profile == n]))
    return with_class(model, label, row._replace(**sensors[count.argmax()]._asdict()), sensors)


def _in_unit_of_time(row: Parameters, interval: float) -> Parameters:
    """Converts the parameters `row` of one class from seconds to the input's unit of time.

    That unit is unknown, so the `interval` between scans is taken to last a tenth of a second.
    """
    second = interval / counts.LONGEST_SCAN
    powers = {  # The power of time in the unit of each parameter.
        1: ("period", "scan_period"),
        -0.5: ("size_drift", "pan"),
        -1: ("birth_velocity", "fast_velocity", "manoeuvre_rates", "fading"),
        -1.5: ("process_noise", "agile_noise"),
    }
    return row._replace(**{n: getattr(row, n) * second**p for p in powers for n in powers[p]})


def _adjusted_in_images(model: Model, label: int, by_piece: list[Links], cover: Coverage) -> Model:
    """Adjusts the trained class `label` of a video model to the input's unit of time and speeds.

    The speeds and the process noise of manoeuvres are raised if the objects are too fast for the
    model to find any track of them.
    """
    profile = np.concatenate([links.profile[links.label == label] for links in by_piece])
    interval = cover.period[np.bincount(profile).argmax()]
    row = take(model.parameters, label)
    if _in_other_unit_of_time(model, interval):
        row = _in_unit_of_time(row, interval)
    noise, speed, spacing = scale_of(by_piece, [label])
    is_accident = noise > spacing / 4  # Lines that bend so much were drawn through clutter.
    if speed > row.fast_velocity[0] and not is_accident:
        agility = np.maximum(row.agile_noise, noise / interval**1.5)
        row = row._replace(fast_velocity=np.full(2, speed), agile_noise=agility)
    sensors = [sensor._replace(scan_period=row.scan_period) for sensor in sensors_of(model, label)]
    return with_class(model, label, row, sensors)


def _with_usable_scores(model: Model, known: int, links: Links) -> Model:
    """Maps a sensor's scores to the usual range if they are all too low for any track to start.

    This concerns the first `known` classes of `model`, which expect the scores of their training.
    """
    for sensor in np.unique(links.profile).tolist():
        seen = take(links, (links.label < known) & (links.profile == sensor))
        levels = model.parameters.score_levels[seen.label]
        if levels.any() and seen.logit.max() < levels.mean() - 1:
            for label in range(known):
                sensors = sensors_of(model, label)
                sensors[sensor] = sensors[sensor]._replace(score_map=map_by_quantiles(seen.logit))
                row = take(model.parameters, label)._replace(**sensors[sensor]._asdict())
                model = with_class(model, label, row, sensors)
    return model
