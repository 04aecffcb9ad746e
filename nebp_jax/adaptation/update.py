"""Turns one pass's links into the next model, pulled towards the starting one."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation import manoeuvres, noise, rates, video
from nebp_jax.adaptation.echoes import echo
from nebp_jax.adaptation.rows import sensors_of, with_class
from nebp_jax.adaptation.sample import SCANS_A_SECOND, Watch
from nebp_jax.adaptation.scores import are_misleading, by_levels, mapped, raised, sharpened
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.method.measurements import logits
from nebp_jax.method.model import Model
from nebp_jax.method.parameters import Parameters
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.breaks import mended
from nebp_jax.tracking.links import Links
from nebp_jax.tracking.offsets import offsets

_TRAINED, _GUESSED = 100, 0.5
"""The number of linked detections that a starting value is worth."""
_FLOOR = 0.01
"""No value falls below this share of its start, so that exact input stays trackable."""
_TELLING = 0.5
"""Scores whose log likelihood ratios spread less than this say nothing."""
_GROWTHS = (0, 0.1, 0.3, 1)
"""Shares of the starting `process_noise_growth`."""


def _weight(links: Links, trained: bool) -> float:
    return float(links.real.sum() / (links.real.sum() + (_TRAINED if trained else _GUESSED)))


def _pull(found: Any, start: Any, weight: float) -> ndarray:
    """A weighted geometric mean."""
    return np.maximum(found, _FLOOR * start) ** weight * np.asarray(start) ** (1 - weight)


def _score_maps(start: Model, links: Links, known: int) -> Float[ndarray, "classes sensors 2"]:
    """Trained classes share a map, since rare ones do not show their scale.

    A new class keeps its first map, unless its scores turn out to mean nothing.
    """
    labels = range(len(start.classes))
    maps = np.array([[own.score_map for own in sensors_of(start, label)] for label in labels])
    for sensor in range(maps.shape[1]):
        own = take(links, (links.label < known) & (links.profile == sensor))
        if own.real.any() and (maps[0, sensor, 1] or not start.in_images):
            expected = np.average(start.parameters.score_levels[own.label], 0, own.real)
            if (found := (raised if start.in_images else by_levels)(own, expected)) is not None:
                maps[:known, sensor] = found
        for label in labels[known:]:
            if are_misleading(take(links, (links.label == label) & (links.profile == sensor))):
                maps[label, sensor] = 0
    return maps


def _with_motion(start: Parameters, links: Links, found: noise.Noise, trained: bool) -> Parameters:
    steady = start.process_noise * (1 + start.process_noise_growth) / (1 + found.growth)
    process = _pull(found.process, steady if trained else steady / 30, _weight(links, trained))
    speed = _pull(found.velocity, start.birth_velocity, _weight(links, trained))
    if trained:
        wide = counts.rare_regimes(speed, process * (1 + found.growth * speed.max() ** 0.5))
        wide = {n: np.maximum(getattr(start, n), wide[n]) for n in ("fast_velocity", "agile_noise")}
    else:
        wide = counts.rare_regimes(speed, process, second=SCANS_A_SECOND * start.period)
        seen = manoeuvres.rare_regimes(links, found._replace(process=process), start.period)
        wide |= {n: np.maximum(wide[n], seen[n]) for n in seen} | {"climb": speed.max()}
        if np.isnan(links.sight).all():  # Positions that are fixed to the ground do not shift.
            least = _FLOOR * found.position.mean() / start.period**0.5
            wide["pan"] = max(manoeuvres.pan(links, start.period), least)
    return start._replace(
        process_noise=process, process_noise_growth=found.growth, birth_velocity=speed, **wide
    )


def _with_noise(
    start: Sensor, links: Links, found: noise.Noise, number: int, trained: bool
) -> Sensor:
    """`links` are those of sensor `number` alone."""
    spread = _pull(found.position[number], start.position_noise, _weight(links, trained))
    spread, height = np.hypot(spread, found.disagreement[:2]), 4 * found.disagreement[2]
    height = max(height, noise.height(links))
    start = start._replace(bearing_noise=max(found.bearing[number], start.bearing_noise * trained))
    if trained:  # Training has seen the errors that last, which no track shows.
        spread = np.maximum(spread, start.position_noise)
        return start._replace(position_noise=spread, height_noise=max(height, start.height_noise))
    measured = noise.velocity(links, spread.mean())
    return start._replace(
        position_noise=spread, height_noise=max(height, 2 * spread.max()), **measured
    )


def _with_rates(
    start: Parameters, links: Links, interval: float, exposure: float, trained: bool
) -> Parameters:
    """`links` are those of the sensor in `start`, whose scans lie `interval` seconds apart."""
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


def _class(
    start: Model, label: int, everything: Links, watch: Watch, trained: bool
) -> tuple[Parameters, list[Sensor]]:
    own, sensors = take(start.parameters, label), sensors_of(start, label)
    group = take(everything, start.leaders[everything.label] == start.leaders[label])
    links, group = take(group, group.label == label), group if trained else mended(group)
    growths = sorted({float(own.process_noise_growth) * share for share in _GROWTHS})
    if found := noise.estimate(group, len(sensors), growths):
        own = _with_motion(own, group, found, trained)
        for n in np.unique(group.profile[group.real > 0]).tolist():
            seen = take(group, group.profile == n)
            sensor = _with_noise(sensors[n], seen, found, n, trained)
            sensors[n] = sensor._replace(echo=echo(seen, sensor.position_noise.mean()))

    exposures = watch.areas(sensors) * watch.scans
    each = [own._replace(**sensor._asdict()) for sensor in sensors]
    for n in np.flatnonzero(watch.scans).tolist():
        seen = take(links, links.profile == n)
        each[n] = _with_rates(each[n], seen, watch.period[n], exposures[n], trained)
    own, sensors = each[np.bincount(links.profile).argmax()], [own.sensor for own in each]
    periods = watch.period / own.period if own.period else np.ones(len(sensors))
    births = (rates.births(links) + 1) / (exposures @ periods)
    if trained:  # Training has raised the rate, for tracks to start early.
        births = max(_pull(births, own.birth_density, _weight(links, trained)), own.birth_density)
        return own._replace(birth_density=births), sensors
    least = min(own.prune_below, births / max(sensor.clutter_density for sensor in sensors) / 10)
    return own._replace(birth_density=births, declare_above=least, prune_below=least), sensors


def _offsets(start: Model, links: Links) -> Float[ndarray, "sensors 2"]:
    found = np.zeros((len(start.sensor_names) or 1, 2))
    for number, offset in offsets(links, links.profile).items():
        found[number] = offset.by
    return found


def updated(start: Model, known: int, links: Links, watch: Watch) -> Model:
    """The model for the next pass. The first `known` classes of `start` were trained."""
    maps, shifts = _score_maps(start, links, known), _offsets(start, links)
    links = links._replace(center=links.center - np.pad(shifts, ((0, 0), (0, 1)))[links.profile])
    model = start
    for label in np.unique(links.label).tolist():
        each = zip(sensors_of(start, label), maps[label], shifts, strict=True)
        sensors = [own._replace(score_map=m, offset=by) for own, m, by in each]
        own = take(start.parameters, label)._replace(score_map=sensors[0].score_map)
        start = with_class(start, label, own, sensors)
        if start.in_images:
            own, sensors = video.estimated(start, label, links, watch)
        else:
            own, sensors = _class(start, label, links, watch, label < known)
        model = with_class(model, label, own._replace(offset=(0, 0)), sensors)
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
