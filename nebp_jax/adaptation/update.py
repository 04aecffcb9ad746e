"""Turns one pass's links into the next model, pulled towards the starting one."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation import noise, rates
from nebp_jax.adaptation.rows import sensors_of, with_class
from nebp_jax.adaptation.sample import Watch
from nebp_jax.adaptation.scores import by_levels, mapped
from nebp_jax.bp.parameters import Sensor
from nebp_jax.bp.trees import take
from nebp_jax.method import counts
from nebp_jax.method.model import Model
from nebp_jax.method.parameters import Parameters
from nebp_jax.tracking.links import Links

_TRAINED, _GUESSED = 100, 0.5
"""The number of linked detections that a starting value is worth."""
_FLOOR = 0.01
"""No value falls below this share of its start, so that exact input stays trackable."""
_GROWTHS = (0, 0.1, 0.3, 1)
"""Shares of the starting `process_noise_growth`."""


def _weight(links: Links, trained: bool) -> float:
    return float(links.real.sum() / (links.real.sum() + (_TRAINED if trained else _GUESSED)))


def _pull(found: Any, start: Any, weight: float) -> ndarray:
    """A weighted geometric mean."""
    return np.maximum(found, _FLOOR * start) ** weight * np.asarray(start) ** (1 - weight)


def _score_maps(start: Model, links: Links, known: int) -> Float[ndarray, "classes sensors 2"]:
    """Trained classes share a map, since rare ones do not show their scale."""
    labels = range(len(start.classes))
    maps = np.array([[own.score_map for own in sensors_of(start, label)] for label in labels])
    for sensor in range(maps.shape[1]):
        own = take(links, (links.label < known) & (links.profile == sensor))
        if own.real.any():
            expected = np.average(start.parameters.score_levels[own.label], 0, own.real)
            if (found := by_levels(own, expected)) is not None:
                maps[:known, sensor] = found
    return maps


def _with_motion(start: Parameters, found: noise.Noise, weight: float, trained: bool) -> Parameters:
    steady = start.process_noise * (1 + start.process_noise_growth) / (1 + found.growth)
    process = _pull(found.process, steady if trained else steady / 30, weight)
    speed = _pull(found.velocity, start.birth_velocity, weight)
    wide = counts.rare_regimes(speed, process) | {"climb": speed.max()}
    if trained:
        wide = counts.rare_regimes(speed, process * (1 + found.growth * speed.max() ** 0.5))
        wide = {n: np.maximum(getattr(start, n), wide[n]) for n in ("fast_velocity", "agile_noise")}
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
    found |= rates.presence(links, scores, start.period, interval)
    values = {name: weight * v + (1 - weight) * getattr(start, name) for name, v in found.items()}
    if start.scan_period:
        values["scan_period"] = counts.clock(interval)["scan_period"]
    if not trained:
        values["clutter_density"] = found["clutter_density"]
    return start._replace(**values)


def _class(
    start: Model, label: int, everything: Links, maps: ndarray, watch: Watch, trained: bool
) -> tuple[Parameters, list[Sensor]]:
    own = take(start.parameters, label)
    sensors = [s._replace(score_map=m) for s, m in zip(sensors_of(start, label), maps, strict=True)]
    group = take(everything, start.leaders[everything.label] == start.leaders[label])
    growths = sorted({float(own.process_noise_growth) * share for share in _GROWTHS})
    if found := noise.estimate(group, len(sensors), growths):
        own = _with_motion(own, found, _weight(group, trained), trained)
        for n in np.unique(group.profile[group.real > 0]).tolist():
            sensors[n] = _with_noise(sensors[n], take(group, group.profile == n), found, n, trained)

    links, exposures = take(group, group.label == label), watch.areas(sensors) * watch.scans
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


def updated(start: Model, known: int, links: Links, watch: Watch) -> Model:
    """The model for the next pass. The first `known` classes of `start` were trained."""
    model, maps = start, _score_maps(start, links, known)
    for label in np.unique(links.label).tolist():
        values = _class(start, label, links, maps[label], watch, label < known)
        model = with_class(model, label, *values)
    return model
