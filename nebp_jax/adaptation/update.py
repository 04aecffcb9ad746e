"""The maximisation step: turns the associations of one pass into the model for the next pass.

`updated` does that class by class, and pulls each estimate towards the starting model. On the
ground it estimates motion, noise and rates. For boxes in images, whose lengths are in heights of a
box, it only widens what was trained. Two more changes follow the last pass: `with_sharper_scores`
on the ground, and `with_early_reports` in images.

A `row` holds the parameters of one class. A class is `trained` if the user's model knew it, and
otherwise its starting values are only a guess.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation import noise, rates
from nebp_jax.adaptation.noise import Noise
from nebp_jax.adaptation.point_sensors import clutter_map
from nebp_jax.adaptation.sample import SCANS_A_SECOND, Coverage
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.extensions.detection_noise import noise_factor
from nebp_jax.method.measurements import logits, patch_densities
from nebp_jax.method.model import Model, Parameters, stack
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking import links as linking
from nebp_jax.tracking.links import Links
from nebp_jax.training.fitting import CALM

_TRAINED, _GUESSED = 100, 0.5
"""The number of associated detections that a trained or a guessed starting value is worth."""
_FLOOR = 0.01
"""No estimate falls below this share of its starting value, so noiseless input stays trackable."""
_TELLING = 0.5
"""Scores say nothing if the standard deviation of their log likelihood ratios is below this."""
_GROWTHS = (0, 0.1, 0.3, 1)
"""The candidates for `process_noise_growth`, as shares of its starting value."""
_MOVING_SHARE = 0.5
"""The share of new objects that move, in a class where some objects are seldom detected.

The other new objects are at rest. No other class starts so many objects in the motion model for
manoeuvres, so this value also marks such a class.
"""

_Estimate = tuple[Parameters, list[Sensor]]
"""The parameters of one class, and its parameters for each sensor."""


def sensors_of(model: Model, label: int) -> list[Sensor]:
    """Returns the parameters of class `label` for each of the sensors that `model` names.

    If the model names no sensor, the list holds the single set that all sensors share.
    """
    if model.sensor_parameters is None:
        return [take(model.parameters.sensor, label)]
    return [take(model.sensor_parameters, (label, n)) for n in range(len(model.sensor_names))]


def with_class(model: Model, label: int, row: Parameters, sensors: Sequence[Sensor]) -> Model:
    """Replaces the parameters of one class.

    Args:
        model: The model, which is left as it is.
        label: The number of the class.
        row: The new parameters of the class. Its `sensor` serves the sensors without a name.
        sensors: The new parameters for each named sensor, in the order of `sensors_of`.

    Returns:
        A copy of the model with those parameters.
    """

    def put(rows: ndarray, values: Any) -> ndarray:
        rows = np.array(rows)
        rows[label] = values
        return rows

    named = model.sensor_parameters and jax.tree.map(put, model.sensor_parameters, stack(sensors))
    parameters = jax.tree.map(put, model.parameters, take(stack([row]), 0))
    return model.replace(parameters=parameters, sensor_parameters=named)


# Slow reporters: objects that are detected far less often than the rest, as moored ships on AIS.


def at_rest_or_moving(row: Parameters, speeds: Float[ndarray, " N"]) -> dict[str, Any]:
    """Returns the parameters by which a new object is as likely at rest as moving.

    Objects that are seldom detected need this, such as ships on AIS. A moored ship's second report
    lies where its first did, but one wide spread of velocities would expect it anywhere within some
    minutes' travel. So the constant-velocity motion model (the steady regime) serves new objects at
    rest, and the model for manoeuvres (the agile regime) serves those that move. Until its second
    report, such an object has some claim on every detection near it. A low `unclaimed_above` lets
    other objects be born from those detections all the same.

    Args:
        row: The parameters of the class, for its position noise and its period.
        speeds: Speeds that were observed in the class, `[N]`.

    Returns:
        The parameters of birth and of the agile regime, by name.
    """
    creep = np.max(row.position_noise) / row.period  # The speed that noise alone would suggest.
    speed = np.quantile(np.append(speeds[speeds > 3 * creep], 3 * creep), 0.9)
    return {
        "birth_velocity": np.full(2, creep / 5),
        "fast_velocity": np.full(2, 0.7 * speed),
        "agile_noise": np.full(2, speed / 6 / row.period**0.5),
        "manoeuvre_rates": np.array([0.002, 0.1]) / row.period,
        "rare_shares": (_MOVING_SHARE, 0.002),
        "unclaimed_above": 0.1,
    }


def expects_slow_reporters(row: Parameters) -> bool:
    """Tells whether the parameters `row` are of a class in which some objects seldom report.

    A model has no flag for that. The sign is the share of moving new objects that
    `at_rest_or_moving` sets.
    """
    return bool(row.rare_shares[0] == _MOVING_SHARE)


def _with_little_clutter(row: Parameters) -> Parameters:
    """Cuts the clutter density in `row` to a tenth, for a class whose objects may seldom report.

    In such a class, an unassociated detection is most likely of an object that has no track yet. If
    it counted as clutter in full, or made a patch of clutter, that object would never get a track.
    The chance of going undetected for long, `hiding`, is set high. That is because many first
    detections are followed by a long wait, although few of all detections are.
    """
    return row._replace(clutter_density=row.clutter_density / 10, hiding=(-1.5, 0))


# One class on the ground.


def _weight(links: Links, trained: bool) -> float:
    """Returns how far to trust an estimate over its starting value, from 0 to 1.

    The weight grows with the number of associated detections in `links`. It grows more slowly if
    the starting value was `trained` than if it was guessed.
    """
    return float(links.real.sum() / (links.real.sum() + (_TRAINED if trained else _GUESSED)))


def _pull(estimate: Any, start: Any, weight: float) -> ndarray:
    """Returns the geometric mean of `estimate` and `start`, with that `weight` on `estimate`."""
    return np.maximum(estimate, _FLOOR * start) ** weight * np.asarray(start) ** (1 - weight)


def _with_motion(start: Parameters, links: Links, fitted: Noise, trained: bool) -> Parameters:
    """Moves the process noise and speeds of one class from `start` towards the `fitted` values.

    The motion models for manoeuvres are scaled to match. For a `trained` class, their noise and
    speeds can only rise. A new class also gets the manoeuvres and the shifts of whole scans that
    its `links` show.
    """
    steady = start.process_noise * (1 + start.process_noise_growth) / (1 + fitted.growth)
    process = _pull(fitted.process, steady if trained else steady / 30, _weight(links, trained))
    speed = _pull(fitted.velocity, start.birth_velocity, _weight(links, trained))
    row = start._replace(process_noise=process, process_noise_growth=fitted.growth)
    if trained:
        rare = counts.rare_regimes(speed, process * (1 + fitted.growth * speed.max() ** 0.5))
        rare = {n: np.maximum(getattr(start, n), rare[n]) for n in ("fast_velocity", "agile_noise")}
        return row._replace(birth_velocity=speed, **rare)
    values = counts.rare_regimes(speed, process, second=SCANS_A_SECOND * start.period)
    seen = noise.manoeuvres(links, fitted._replace(process=process), start.period)
    values |= {name: np.maximum(values[name], seen[name]) for name in seen}
    if expects_slow_reporters(start):
        values |= at_rest_or_moving(start, np.hypot(*linking.residuals(links).velocity.T))
    if np.isnan(links.sight).all():  # With an ego vehicle, positions are fixed, and do not shift.
        least = _FLOOR * fitted.position.mean() / start.period**0.5
        values["pan"] = max(noise.pan(links, start.period), least)
    return row._replace(birth_velocity=speed, climb=speed.max())._replace(**values)


def _with_noise(start: Sensor, group: Links, fitted: Noise, number: int, trained: bool) -> Sensor:
    """Moves the noise of sensor `number` from `start` towards the `fitted` values.

    It also estimates how often the sensor detects one object twice in a scan.

    `group` holds the associations of all sensors. The noise of a trained class is never lowered,
    since training has seen the persistent errors, which no track shows.
    """
    links = take(group, group.profile == number)
    spread = _pull(fitted.position[number], start.position_noise, _weight(links, trained))
    spread = np.hypot(spread, fitted.disagreement[:2])
    bearing = max(fitted.bearing[number], start.bearing_noise if trained else 0)
    least_height = start.height_noise if trained else 2 * spread.max()
    height = max(4 * fitted.disagreement[2], noise.in_heights(links), least_height)
    spread = np.maximum(spread, start.position_noise) if trained else spread
    sensor = start._replace(position_noise=spread, bearing_noise=bearing, height_noise=height)
    of_velocities = {} if trained else noise.in_velocities(links, spread.mean())
    return sensor._replace(echo=noise.echo(links, spread.mean()), **of_velocities)


def _with_rates(
    start: Parameters, links: Links, interval: float, exposure: float, trained: bool
) -> Parameters:
    """Moves one sensor's rates of clutter and detection from `start` towards what `links` show.

    The sensor's scans lie `interval` apart. `exposure` is its area times its number of scans.
    """
    scores = rates.mapped(links, start.score_map)
    counted = rates.clutter(links, scores, exposure)
    counted |= rates.presence(links, scores, start.period, interval, trained)
    weight = _weight(links, trained)
    values = {name: weight * v + (1 - weight) * getattr(start, name) for name, v in counted.items()}
    if start.scan_period:
        values["scan_period"] = min(interval, counts.LONGEST_SCAN) if trained else interval
    if not trained:
        values["clutter_density"] = counted["clutter_density"]
    elif counted["score_ratio"][1] * np.std(logits(scores) if len(scores) else 0) > _TELLING:
        # Labels have taught the meaning of scores better, since false alarms make tracks too.
        values["score_ratio"] = start.score_ratio
        values["clutter_density"] = max(values["clutter_density"], start.clutter_density)
    return start._replace(**values)


def _with_clutter_map(row: Parameters, links: Links, area: float) -> Parameters:
    """Models the places where one sensor's false alarms crowd together, as normal patches.

    That part of the clutter moves from `clutter_density` to `clutter_patches` in the parameters
    `row`. `links` are the associations of the sensor, and `area` is the area that it covers.
    """
    even, patches = clutter_map(links, 5 * np.max(row.position_noise))
    patches = patches * [1, 1, 1, row.clutter_density * area]
    return row._replace(clutter_density=even * row.clutter_density, clutter_patches=patches)


def _on_the_ground(
    row: Parameters, sensors: list[Sensor], label: int, group: Links, cover: Coverage, trained: bool
) -> _Estimate:
    """Estimates the motion, the noise and the rates of one class of points or 3-D boxes.

    Args:
        row: The starting parameters of the class.
        sensors: Its starting parameters for each sensor.
        label: The number of the class.
        group: The associations of all classes that are tracked together with it. Motion and noise
            come from all of these, but the rates only from the class itself.
        cover: What each sensor has covered.
        trained: Whether the starting parameters were trained.

    Returns:
        The new parameters of the class, and its new parameters for each sensor.
    """
    links = take(group, group.label == label)
    group = linking.without_flow(group, row.flow)
    group = group if trained else linking.stitched(group)
    growths = sorted({float(row.process_noise_growth) * share for share in _GROWTHS})
    if fitted := noise.estimate(group, len(sensors), growths, row.least_slide):
        row = _with_motion(row, group, fitted, trained)
        for n in np.unique(group.profile[group.real > 0]).tolist():
            sensors[n] = _with_noise(sensors[n], group, fitted, n, trained)

    exposures = cover.areas(sensors) * cover.scans
    by_sensor = [row._replace(**sensor._asdict()) for sensor in sensors]
    for n in np.flatnonzero(cover.scans).tolist():
        seen = take(links, links.profile == n)
        by_sensor[n] = _with_rates(by_sensor[n], seen, cover.period[n], exposures[n], trained)
        if not trained and expects_slow_reporters(row):
            by_sensor[n] = _with_little_clutter(by_sensor[n])
        elif not trained:
            by_sensor[n] = _with_clutter_map(by_sensor[n], seen, exposures[n] / cover.scans[n])
    row = by_sensor[np.bincount(links.profile).argmax()]  # The sensor with the most detections.
    sensors = [parameters.sensor for parameters in by_sensor]

    periods = cover.period / row.period if row.period else np.ones(len(sensors))
    births = (rates.births(links) + 1) / (exposures @ periods)
    if trained:  # Training has raised the rate so that tracks start early, so it is never lowered.
        births = max(_pull(births, row.birth_density, _weight(links, trained)), row.birth_density)
        return row._replace(birth_density=births), sensors
    births = max(births, row.clutter_density if expects_slow_reporters(row) else 0)
    # An object that is born in the densest clutter must not be pruned at once.
    peaks = patch_densities(row.clutter_patches, row.clutter_patches[:, :2]).sum(1)
    densest = max(peaks.max(), *(sensor.clutter_density for sensor in sensors))
    least = min(row.prune_below, births / densest / 10)
    return row._replace(birth_density=births, declare_above=least, prune_below=least), sensors


# One class of boxes in images.


def _urgency(trained: Parameters, links: Links, coverage: Coverage) -> float:
    """Rates from 0 to 1 how much sooner than in training the tracks of a video must start.

    The `trained` parameters hold a track of middling scores back for several detections. That costs
    little at the full frame rate, but at a low one an object may be detected only a few times.

    The result starts to rise where frames lie one trained `period` apart, and the scores in `links`
    lie one logit below those of training. It is 1 from twice those values on, as for a low-scoring
    detector at 2 Hz.
    """
    slowness = coverage.period.min() / (trained.period or np.inf)
    weakness = trained.score_levels[1] - linking.score_levels(links, in_images=True)[1]
    return float(np.nan_to_num(np.clip([slowness - 1, weakness - 1], 0, 1).prod()))


def _in_images(row: Parameters, sensors: list[Sensor], group: Links, cover: Coverage) -> _Estimate:
    """Raises the noise levels and speeds of one class of image boxes to what its tracks show.

    `group` holds the associations of all classes that are tracked together with this one.

    Nothing is lowered: tracks hide persistent errors, and a sample without fast objects does not
    rule them out. The rate of births rises if both the frame rate and the scores are low. The rates
    of misses and clutter stay as trained. Most false boxes in video are parts or doubles of
    objects, and make tracks too, so only labels can count them.

    Returns the class's `row` and its parameters for each of the `sensors`, with those changes.
    """
    if not (fitted := noise.estimate(group, len(sensors), growths=[0.0])):
        return row, sensors
    for n in np.unique(group.profile[group.real > 0]).tolist():
        sensor = sensors[n]
        seen = take(group, group.profile == n)
        usual = noise_factor(sensor, np.median(rates.mapped(seen, sensor.score_map)[seen.real > 0]))
        sensors[n] = sensor._replace(
            position_noise=np.maximum(sensor.position_noise, fitted.position[n] / usual),
            size_noise=np.maximum(sensor.size_noise, noise.in_sizes(seen) / usual),
        )
    row = row._replace(
        agile_noise=np.maximum(row.agile_noise, fitted.process),
        process_noise=np.maximum(row.process_noise, CALM * fitted.process),
        fast_velocity=np.maximum(row.fast_velocity, 2 * fitted.velocity),
        birth_velocity=np.maximum(row.birth_velocity, fitted.velocity / 2),
    )
    if urgency := _urgency(row, group, cover):
        exposure = (cover.areas([row.sensor]) * cover.scans) @ cover.period / row.period
        rise = max(rates.births(group) / exposure / row.birth_density, 1)
        row = row._replace(birth_density=row.birth_density * rise**urgency)
    return row._replace(**sensors[np.bincount(group.profile).argmax()]._asdict()), sensors


# The whole model.


def _score_maps(start: Model, links: Links, known: int) -> Float[ndarray, "classes sensors 2"]:
    """Estimates how to rescale the detection scores of each class and sensor of model `start`.

    Each result is an offset and a slope for the score's logit, found from the associations `links`.
    The first `known` classes were trained. They share one result for each sensor, since a rare
    class does not show its scale. A new class keeps its starting values, unless its scores turn out
    to mean nothing.
    """
    labels = range(len(start.classes))
    maps = np.array([[sensor.score_map for sensor in sensors_of(start, label)] for label in labels])
    estimate_map = rates.map_in_images if start.in_images else rates.map_by_levels
    for n in range(maps.shape[1]):
        seen = take(links, (links.label < known) & (links.profile == n))
        are_dropped = start.in_images and maps[0, n, 1] == 0  # These were found useless before.
        if seen.real.any() and not are_dropped:
            expected = np.average(start.parameters.score_levels[seen.label], 0, seen.real)
            if (score_map := estimate_map(seen, expected)) is not None:
                maps[:known, n] = score_map
        for label in labels[known:]:
            if rates.are_scores_useless(take(links, (links.label == label) & (links.profile == n))):
                maps[label, n] = 0
    return maps


def updated(start: Model, known: int, links: Links, coverage: Coverage) -> Model:
    """Estimates a model from the associations of one run of the tracker (the maximisation step).

    Args:
        start: The starting model, towards which all estimates are pulled.
        known: How many of its first classes were trained.
        links: The associations of the latest pass, sorted by track and time.
        coverage: What each sensor has covered in that pass.

    Returns:
        The new model. A class without detections keeps its starting values.
    """
    maps = _score_maps(start, links, known)
    offsets = linking.sensor_offsets(links, len(coverage.scans))
    links = links._replace(center=links.center - np.pad(offsets, ((0, 0), (0, 1)))[links.profile])
    model = start
    for label in np.unique(links.label).tolist():
        sensors = sensors_of(start, label)
        for n, sensor in enumerate(sensors):
            sensors[n] = sensor._replace(score_map=maps[label, n], offset=offsets[n])
        row = take(start.parameters, label)._replace(score_map=maps[label, 0])
        group = take(links, start.leaders[links.label] == start.leaders[label])
        if start.in_images:
            row, sensors = _in_images(row, sensors, group, coverage)
        else:
            row, sensors = _on_the_ground(row, sensors, label, group, coverage, label < known)
        model = with_class(model, label, row._replace(offset=(0, 0)), sensors)
    return model.widened()


def with_sharper_scores(model: Model, known: int, coverage: Coverage) -> Model:
    """Makes scores count for more in trained classes, if a sensor scans faster than in training.

    It scales the offset and the slope that are applied to the logit of each score.

    This comes after the last pass of expectation-maximisation. A further pass would take more
    low-scoring objects for clutter, and so drift towards ever higher scores.

    Args:
        model: The model after the last pass.
        known: How many of its first classes were trained.
        coverage: What each sensor has covered, for the time between its scans.

    Returns:
        The model with the new score maps.
    """
    for label in range(known):
        row, sensors = take(model.parameters, label), sensors_of(model, label)
        speedups = row.period / coverage.period
        for n, sensor in enumerate(sensors):
            sensors[n] = sensor._replace(score_map=rates.sharpened(sensor.score_map, speedups[n]))
        shared = rates.sharpened(row.score_map, speedups[coverage.scans.argmax()])
        model = with_class(model, label, row._replace(score_map=shared), sensors)
    return model


def with_early_reports(model: Model, links: Links, coverage: Coverage) -> Model:
    """Makes a video model report tracks sooner, if both the frame rate and the scores are low.

    It lowers `confident_above`, the track score from which a box is reported, by up to a half.

    It does so only where feature vectors tell objects apart. Without them, a track that is reported
    so early is too often lost again, which adds identity switches.

    Args:
        model: The video model after the last pass of expectation-maximisation.
        links: The associations of that pass.
        coverage: What each sensor has covered, for the time between its frames.

    Returns:
        The model with the new `confident_above`.
    """
    if not model.parameters.likeness.any():
        return model
    urgency = _urgency(take(model.parameters, 0), links, coverage)
    return model.with_parameters(confident_above=model.parameters.confident_above / (1 + urgency))
