"""Says what adaptation found, in the unit of the input."""

import logging

import numpy as np
from scipy.special import expit

from nebp_jax.adaptation.rates import credit
from nebp_jax.adaptation.rows import sensors_of
from nebp_jax.adaptation.sample import Watch
from nebp_jax.adaptation.scores import mapped
from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links

_HEADER = (
    *("class", "sensor", "noise", "speed", "speed change", "detected", "false/scan", "new/scan"),
    *("even score", "confident"),
)
_LEGEND = (
    "Speed and speed change are per unit of the input's time. "
    "A detection with the even score is as likely real as false."
)


def _even_score(model: Model, label: int, sensor: int, links: Links) -> str:
    own = sensors_of(model, label)[sensor]
    (offset, slope), (shift, stretch) = own.score_ratio, own.score_map
    if slope * stretch < 0.01 / (np.ptp(links.logit) + 1e-9):
        return "-"
    real = links.real @ credit(links)
    odds = np.log((real + 1) / (len(links.real) - real + 1))
    return f"{expit((-(odds + offset) / slope - shift) / stretch):.3g}"


def _notes(label: str, name: str, sensor: Sensor) -> list[str]:
    """What only some sensors have."""
    name, (x, y), (rate, spread) = "the sensor" if name == "-" else name, sensor.offset, sensor.echo
    degrees = np.degrees(sensor.bearing_noise)
    notes = {
        f"{name} has an offset of {x:.3g} in x and {y:.3g} in y, which is taken off.": x or y,
        f"{label}: {name} has {degrees:.3g} degrees of noise in bearing.": degrees,
        f"{label}: {name} repeats {rate:.0%} of its detections, about {spread:.3g} off.": rate,
    }
    return [text for text, holds in notes.items() if holds]


def describe(model: Model, links: Links, watch: Watch) -> str:
    """A table, with a row for each class and sensor. Warns of classes that showed no object."""
    rows: list[tuple[str, ...]] = [_HEADER]
    notes = [f"Lengths are in {'heights of a box' if model.in_images else 'its own unit'}."]
    for label in np.unique(links.label).tolist():
        own, sensors = take(model.parameters, label), sensors_of(model, label)
        if not links.real[links.label == label].any():
            logging.warning(
                "%s: no lasting track was found; its values are a guess", model.classes[label]
            )
        areas = watch.areas(sensors)
        for n, (sensor, area) in enumerate(zip(sensors, areas, strict=True)):
            seen = take(links, (links.label == label) & (links.profile == n))
            if not len(seen.real):
                continue
            usual = np.average(mapped(seen, sensor.score_map), weights=seen.real + 1e-9)
            spreads = sensor.position_noise, own.birth_velocity, own.process_noise
            numbers = (
                *(np.sqrt(np.mean(spread**2)) for spread in spreads),
                expit(sensor.seen_detection @ [1, usual]),
                area * sensor.clutter_density,
                area * own.birth_density,
            )
            names = model.classes[label], (model.sensor_names or [""])[n] or "-"
            notes += _notes(model.classes[label], names[1], sensor)
            last = _even_score(model, label, n, seen), f"{own.confident_above:.2f}"
            rows.append((*names, *(f"{value:.3g}" for value in numbers), *last))
    if model.in_images:  # The rates are not estimated there.
        rows = [(*row[:5], *row[8:]) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        [*("  ".join(map(str.rjust, row, widths)) for row in rows), _LEGEND, *dict.fromkeys(notes)]
    )
