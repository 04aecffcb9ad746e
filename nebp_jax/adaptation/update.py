"""Turns one pass's links into the next model, pulled towards the starting one.

`updated` does that class by class. On the ground it estimates motion, noise and rates. For boxes in
images, whose lengths are in heights of a box, it only widens what was trained. Two more changes
follow the last pass: `with_sharper_scores` on the ground, and `with_early_reports` in images.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation import noise, rates
from nebp_jax.adaptation.point_sensors import clutter_map
from nebp_jax.adaptation.rates import are_misleading, by_levels, mapped, raised, sharpened
from nebp_jax.adaptation.sample import SCANS_A_SECOND, Watch
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.extensions.detection_noise import noise_factor
from nebp_jax.method.measurements import logits, patch_densities
from nebp_jax.method.model import Model, Parameters, stack
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links, mended, offsets, residuals, score_levels, without_flow
from nebp_jax.training.fitting import CALM

_TRAINED, _GUESSED = 100, 0.5
"""The number of linked detections that a starting value is worth."""
_FLOOR = 0.01
"""No value falls below this share of its start, so that exact input stays trackable."""
_TELLING = 0.5
"""Scores whose log likelihood ratios spread less than this say nothing."""
_GROWTHS = (0, 0.1, 0.3, 1)
"""Shares of the starting `process_noise_growth`."""

_Estimate = tuple[Parameters, list[Sensor]]
"""The values of one class, and those of each of its sensors."""


def sensors_of(model: Model, label: int) -> list[Sensor]:
    """Returns one class's values for each of `sensor_names`, or the one set for all sensors."""
    if model.sensor_parameters is None:
        return [take(model.parameters.sensor, label)]
    return [take(model.sensor_parameters, (label, n)) for n in range(len(model.sensor_names))]


def with_class(model: Model, label: int, row: Parameters, sensors: Sequence[Sensor]) -> Model:
    """Returns `model` with another `row` for one class. `sensors` is as from `sensors_of`."""

    def put(rows: ndarray, values: Any) -> ndarray:
        rows = np.array(rows)
        rows[label] = values
        return rows

    named = model.sensor_parameters and jax.tree.map(put, model.sensor_parameters, stack(sensors))
    parameters = jax.tree.map(put, model.parameters, take(stack([row]), 0))
    return dataclasses.replace(model, parameters=parameters, sensor_parameters=named)


# One class on the ground.


def _weight(links: Links, trained: bool) -> float:
    """Returns the share that an estimate from `links` gets beside its starting value."""
    return float(links.real.sum() / (links.real.sum() + (_TRAINED if trained else _GUESSED)))


def _pull(found: Any, start: Any, weight: float) -> ndarray:
    """Returns a geometric mean of `found` and `start`, in which `found` has that `weight`."""
    return np.maximum(found, _FLOOR * start) ** weight * np.asarray(start) ** (1 - weight)


def expects_slow_reporters(row: Parameters) -> bool:
    """Tells whether a class has the parameters of `at_rest_or_moving`, which only those get."""
    return bool(row.rare_shares[0] == 0.5)


def at_rest_or_moving(row: Parameters, speeds: Float[ndarray, " N"]) -> dict[str, Any]:
    """Returns the parameters by which a new object is as likely at rest as moving, at `speeds`.

    Slow reporters need this. A moored ship's second report lies where its first did, but one wide
    spread of velocities would expect it anywhere within some minutes' travel. So the steady regime
    serves new objects at rest, and the agile one those that move. Until its second report, such an
    object has some claim on every detection near it, which must not keep others from being born.
    """
    creep = np.max(row.position_noise) / row.period
    speed = np.quantile(np.append(speeds[speeds > 3 * creep], 3 * creep), 0.9)
    return {
        "birth_velocity": np.full(2, creep / 5),
        "fast_velocity": np.full(2, 0.7 * speed),
        "agile_noise": np.full(2, speed / 6 / row.period**0.5),
        "manoeuvre_rates": np.array([0.002, 0.1]) / row.period,
        "rare_shares": (0.5, 0.002),
        "unclaimed_above": 0.1,
    }


def _with_motion(start: Parameters, links: Links, found: noise.Noise, trained: bool) -> Parameters:
    """Pulls a class's motion towards that `found`, and sets its rare regimes to match."""
    steady = start.process_noise * (1 + start.process_noise_growth) / (1 + found.growth)
    process = _pull(found.process, steady if trained else steady / 30, _weight(links, trained))
    speed = _pull(found.velocity, start.birth_velocity, _weight(links, trained))
    if trained:
        wide = counts.rare_regimes(speed, process * (1 + found.growth * speed.max() ** 0.5))
        wide = {n: np.maximum(getattr(start, n), wide[n]) for n in ("fast_velocity", "agile_noise")}
    else:
        wide = counts.rare_regimes(speed, process, second=SCANS_A_SECOND * start.period)
        seen = noise.rare_regimes(links, found._replace(process=process), start.period)
        wide |= {n: np.maximum(wide[n], seen[n]) for n in seen} | {"climb": speed.max()}
        if expects_slow_reporters(start):
            wide |= at_rest_or_moving(start, np.hypot(*residuals(links).velocity.T))
        if np.isnan(links.sight).all():  # Positions that are fixed to the ground do not shift.
            least = _FLOOR * found.position.mean() / start.period**0.5
            wide["pan"] = max(noise.pan(links, start.period), least)
    row = start._replace(process_noise=process, process_noise_growth=found.growth)
    return row._replace(**{"birth_velocity": speed} | wide)


def _with_noise(
    start: Sensor, links: Links, found: noise.Noise, number: int, trained: bool
) -> Sensor:
    """Returns sensor `number` with the noise that was `found`. `links` are that sensor's."""
    spread = _pull(found.position[number], start.position_noise, _weight(links, trained))
    spread, height = np.hypot(spread, found.disagreement[:2]), 4 * found.disagreement[2]
    height = max(height, noise.height(links))
    start = start._replace(bearing_noise=max(found.bearing[number], start.bearing_noise * trained))
    if trained:  # Training has seen the errors that last, which no track shows.
        spread = np.maximum(spread, start.position_noise)
        return start._replace(position_noise=spread, height_noise=max(height, start.height_noise))
    height, measured = max(height, 2 * spread.max()), noise.velocity(links, spread.mean())
    return start._replace(position_noise=spread, height_noise=height, **measured)


def _with_rates(
    start: Parameters, links: Links, interval: float, exposure: float, trained: bool
) -> Parameters:
    """Pulls the rates of clutter and of detection towards those that `links` show.

    The links are those of the sensor in `start`, whose scans lie `interval` seconds apart.
    """
    scores, weight = mapped(links, start.score_map), _weight(links, trained)
    found = rates.clutter(links, scores, exposure)
    found |= rates.presence(links, scores, start.period, interval, trained)
    values = {name: weight * v + (1 - weight) * getattr(start, name) for name, v in found.items()}
    if start.scan_period:
        values["scan_period"] = min(interval, counts.LONGEST_SCAN) if trained else interval
    if not trained:
        values["clutter_density"] = found["clutter_density"]
    elif found["score_ratio"][1] * np.std(logits(scores) if len(scores) else 0) > _TELLING:
        # What scores mean is known better from labels, since false alarms make tracks too.
        values["score_ratio"] = start.score_ratio
        values["clutter_density"] = max(values["clutter_density"], start.clutter_density)
    return start._replace(**values)


def _with_clutter_map(row: Parameters, links: Links, area: float) -> Parameters:
    """Moves the part of one sensor's clutter that is not even into `clutter_patches`.

    Among slow reporters, a detection that joined no track is most likely of an object that has not
    been followed yet. Counted as clutter in full, or as a patch, such objects would never be.
    Few detections are followed by a long wait, but many first ones are, so `hiding` stays high.
    """
    if expects_slow_reporters(row):
        return row._replace(clutter_density=row.clutter_density / 10, hiding=(-1.5, 0))
    even, patches = clutter_map(links, 5 * np.max(row.position_noise))
    patches = patches * [1, 1, 1, row.clutter_density * area]
    return row._replace(clutter_density=even * row.clutter_density, clutter_patches=patches)


def _on_the_ground(
    row: Parameters, sensors: list[Sensor], label: int, group: Links, watch: Watch, trained: bool
) -> _Estimate:
    """Estimates the motion, the noise and the rates of class `label`.

    `group` holds the links of all classes that are tracked together with it. Motion and noise come
    from all those, and the rates only from the class itself.
    """
    links, group = take(group, group.label == label), without_flow(group, row.flow)
    group = group if trained else mended(group)
    growths = sorted({float(row.process_noise_growth) * share for share in _GROWTHS})
    if found := noise.estimate(group, len(sensors), growths, row.least_slide):
        row = _with_motion(row, group, found, trained)
        for n in np.unique(group.profile[group.real > 0]).tolist():
            seen = take(group, group.profile == n)
            sensor = _with_noise(sensors[n], seen, found, n, trained)
            sensors[n] = sensor._replace(echo=noise.echo(seen, sensor.position_noise.mean()))

    exposures = watch.areas(sensors) * watch.scans
    by_sensor = [row._replace(**sensor._asdict()) for sensor in sensors]
    for n in np.flatnonzero(watch.scans).tolist():
        seen = take(links, links.profile == n)
        by_sensor[n] = _with_rates(by_sensor[n], seen, watch.period[n], exposures[n], trained)
        if not trained:
            by_sensor[n] = _with_clutter_map(by_sensor[n], seen, exposures[n] / watch.scans[n])
    row, sensors = by_sensor[np.bincount(links.profile).argmax()], [p.sensor for p in by_sensor]
    periods = watch.period / row.period if row.period else np.ones(len(sensors))
    births = (rates.births(links) + 1) / (exposures @ periods)
    if trained:  # Training has raised the rate, for tracks to start early.
        births = max(_pull(births, row.birth_density, _weight(links, trained)), row.birth_density)
        return row._replace(birth_density=births), sensors
    births = max(births, row.clutter_density * expects_slow_reporters(row))
    peaks = patch_densities(row.clutter_patches, row.clutter_patches[:, :2]).sum(1)
    densest = max(peaks.max(), *(sensor.clutter_density for sensor in sensors))
    least = min(row.prune_below, births / densest / 10)
    return row._replace(birth_density=births, declare_above=least, prune_below=least), sensors


# One class of boxes in images.


def _with_box_motion(row: Parameters, found: noise.Noise) -> Parameters:
    """Widens the motion to that `found`. A sample without fast objects does not rule them out.

    The fast regimes get twice the usual speed, and the steady one half of it.
    """
    fitted = {
        "agile_noise": found.process,
        "process_noise": CALM * found.process,
        "fast_velocity": 2 * found.velocity,
        "birth_velocity": found.velocity / 2,
    }
    return row._replace(**{name: np.maximum(getattr(row, name), fitted[name]) for name in fitted})


def _with_box_noise(start: Sensor, links: Links, found: noise.Noise, number: int) -> Sensor:
    """Raises the noise to that `found`. Tracks hide persistent errors, so it is never lowered."""
    usual = noise_factor(start, np.median(mapped(links, start.score_map)[links.real > 0]))
    return start._replace(
        position_noise=np.maximum(start.position_noise, found.position[number] / usual),
        size_noise=np.maximum(start.size_noise, noise.in_sizes(links) / usual),
    )


def _haste(trained: Parameters, links: Links, watch: Watch) -> float:
    """Tells, from 0 to 1, how far this is a weak detector in a slow video.

    The trained values hold a track of middling scores back for several detections. That costs
    little at the full rate, but at 2 Hz an object may be detected only a few times in all.

    The result starts to rise where frames lie a `period` apart, and scores lie one logit below
    those of training. It is 1 from twice those values on.
    """
    slowness = watch.period.min() / (trained.period or np.inf)
    weakness = trained.score_levels[1] - score_levels(links, in_images=True)[1]
    return float(np.nan_to_num(np.clip([slowness - 1, weakness - 1], 0, 1).prod()))


def _with_births(trained: Parameters, links: Links, watch: Watch) -> Parameters:
    """Raises the rate of births to the one that the links show, as far as there is `_haste`."""
    if not (haste := _haste(trained, links, watch)):
        return trained
    exposure = (watch.areas([trained.sensor]) * watch.scans) @ watch.period / trained.period
    rise = max(rates.births(links) / exposure / trained.birth_density, 1)
    return trained._replace(birth_density=trained.birth_density * rise**haste)


def _in_images(row: Parameters, sensors: list[Sensor], group: Links, watch: Watch) -> _Estimate:
    """Estimates the motion and the noise of one class, from the links of its `group`.

    The rates of misses and clutter stay as trained. Most false boxes in video are parts or
    doubles of objects and make tracks of their own, so only labels can count them.
    """
    if not (found := noise.estimate(group, len(sensors), growths=[0.0])):
        return row, sensors
    for n in np.unique(group.profile[group.real > 0]).tolist():
        sensors[n] = _with_box_noise(sensors[n], take(group, group.profile == n), found, n)
    main = sensors[np.bincount(group.profile).argmax()]
    parameters = _with_births(_with_box_motion(row, found), group, watch)
    return parameters._replace(**main._asdict()), sensors


# The whole model.


def _score_maps(start: Model, links: Links, known: int) -> Float[ndarray, "classes sensors 2"]:
    """Returns the `score_map` of each class and sensor.

    Trained classes share a map, since rare ones do not show their scale. A new class keeps its
    first map, unless its scores turn out to mean nothing.
    """
    labels = range(len(start.classes))
    maps = np.array([[each.score_map for each in sensors_of(start, label)] for label in labels])
    for sensor in range(maps.shape[1]):
        seen = take(links, (links.label < known) & (links.profile == sensor))
        if seen.real.any() and (maps[0, sensor, 1] or not start.in_images):
            expected = np.average(start.parameters.score_levels[seen.label], 0, seen.real)
            if (found := (raised if start.in_images else by_levels)(seen, expected)) is not None:
                maps[:known, sensor] = found
        for label in labels[known:]:
            if are_misleading(take(links, (links.label == label) & (links.profile == sensor))):
                maps[label, sensor] = 0
    return maps


def updated(start: Model, known: int, links: Links, watch: Watch) -> Model:
    """Returns the model for the next pass. The first `known` classes of `start` were trained."""
    maps, shifts = _score_maps(start, links, known), np.zeros((len(start.sensor_names) or 1, 2))
    for sensor, offset in offsets(links, links.profile).items():
        shifts[sensor] = offset.by
    links = links._replace(center=links.center - np.pad(shifts, ((0, 0), (0, 1)))[links.profile])
    model = start
    for label in np.unique(links.label).tolist():
        each = zip(sensors_of(start, label), maps[label], shifts, strict=True)
        sensors = [sensor._replace(score_map=m, offset=by) for sensor, m, by in each]
        row = take(start.parameters, label)._replace(score_map=sensors[0].score_map)
        start = with_class(start, label, row, sensors)
        row, sensors = take(start.parameters, label), sensors_of(start, label)
        group = take(links, start.leaders[links.label] == start.leaders[label])
        if start.in_images:
            row, sensors = _in_images(row, sensors, group, watch)
        else:
            row, sensors = _on_the_ground(row, sensors, label, group, watch, label < known)
        model = with_class(model, label, row._replace(offset=(0, 0)), sensors)
    return model.widened()


def with_sharper_scores(model: Model, known: int, watch: Watch) -> Model:
    """Returns `model` with the score maps of its first `known` classes `sharpened`.

    This comes after the last pass, since a further one would take more weak objects for clutter,
    and so drift towards ever higher scores.
    """
    for label in range(known):
        parameters = take(model.parameters, label)
        speedups = parameters.period / watch.period
        sensors = [
            sensor._replace(score_map=sharpened(sensor.score_map, speedup))
            for sensor, speedup in zip(sensors_of(model, label), speedups, strict=True)
        ]
        pooled = sharpened(parameters.score_map, speedups[watch.scans.argmax()])
        model = with_class(model, label, parameters._replace(score_map=pooled), sensors)
    return model


def with_early_reports(model: Model, links: Links, watch: Watch) -> Model:
    """Lowers the threshold for confidence by up to a half, as far as there is `_haste`.

    It does so only where feature vectors tell objects apart. Without them, a track that is
    reported so early is too often lost again, which adds switches.
    """
    if not model.parameters.likeness.any():
        return model
    haste = _haste(take(model.parameters, 0), links, watch)
    return model.with_parameters(confident_above=model.parameters.confident_above / (1 + haste))
