"""How adapting differs for boxes in images, whose lengths are in heights of a box."""

import numpy as np

from nebp_jax.adaptation import noise, rates
from nebp_jax.adaptation.rows import sensors_of
from nebp_jax.adaptation.sample import Watch
from nebp_jax.adaptation.scale import Scale
from nebp_jax.adaptation.scores import mapped
from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene
from nebp_jax.extensions.counts import LONGEST_SCAN
from nebp_jax.extensions.own_noise import blur
from nebp_jax.method.measurements import Preprocessor
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.parameters import Parameters
from nebp_jax.method.view import EdgeFinder, View
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links, score_levels
from nebp_jax.training.video_boxes import CALM


def as_tracked(model: Model, scene: Scene) -> Scene:
    """Takes away useless scores. If `model` pools all classes, it also drops twins and classes."""
    unscaled = model.with_parameters(score_levels=0)  # Low scores are for adapting to map.
    boxes, cut, _ = EdgeFinder(unscaled)(scene.detections, scene.timestamps / 1e6, False, View())
    if model.pools_classes and len(model.classes) == 1:
        preprocessor = Preprocessor(also_serving(model, set(boxes.label)))
        rows, _, _ = preprocessor.select(boxes, np.zeros(3), False, cut, np.arange(len(boxes)))
        boxes = boxes[rows].replace(label=np.full(len(rows), model.classes[0], object))
    return scene.replace(detections=boxes)


def with_clock(own: Parameters, interval: float) -> Parameters:
    """For time in another unit: rescales so that `interval` counts as `LONGEST_SCAN` seconds."""
    second = interval / LONGEST_SCAN
    powers = {
        1: ("period", "scan_period"),
        -0.5: ("size_drift", "pan"),
        -1: ("birth_velocity", "fast_velocity", "manoeuvre_rates", "fading"),
        -1.5: ("process_noise", "agile_noise"),
    }
    return own._replace(**{n: getattr(own, n) * second**p for p in powers for n in powers[p]})


def with_room_for(own: Parameters, scale: Scale, interval: float) -> Parameters:
    """A first guess for objects that are too fast for the model to find any track of them.

    Lines that bend by a good part of the spacing between boxes are accidents of clutter.
    """
    if not scale.speed > own.fast_velocity[0] or scale.noise > scale.spacing / 4:
        return own
    agility = np.maximum(own.agile_noise, scale.noise / interval**1.5)
    return own._replace(fast_velocity=np.full(2, scale.speed), agile_noise=agility)


def _with_motion(own: Parameters, found: noise.Noise) -> Parameters:
    """Widens the motion to that `found`. A sample without fast objects does not rule them out.

    The fast regimes get twice the usual speed, and the steady one half of it.
    """
    fitted = {
        "agile_noise": found.process,
        "process_noise": CALM * found.process,
        "fast_velocity": 2 * found.velocity,
        "birth_velocity": found.velocity / 2,
    }
    return own._replace(**{name: np.maximum(getattr(own, name), fitted[name]) for name in fitted})


def _with_noise(start: Sensor, links: Links, found: noise.Noise, number: int) -> Sensor:
    """Raises the noise to that `found`. Tracks hide persistent errors, so it is never lowered."""
    usual = blur(start, np.median(mapped(links, start.score_map)[links.real > 0]))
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


def with_early_reports(model: Model, links: Links, watch: Watch) -> Model:
    """Lowers the threshold for confidence by up to a half, as far as there is `_haste`.

    It does so only where feature vectors tell objects apart. Without them, a track that is
    reported so early is too often lost again, which adds switches.
    """
    if not model.parameters.likeness.any():
        return model
    haste = _haste(take(model.parameters, 0), links, watch)
    return model.with_parameters(confident_above=model.parameters.confident_above / (1 + haste))


def estimated(
    start: Model, label: int, links: Links, watch: Watch
) -> tuple[Parameters, list[Sensor]]:
    """The motion and the noise of one class, from the `links` of all.

    The rates of misses and clutter stay as trained. Most false boxes in video are parts or
    doubles of objects and make tracks of their own, so only labels can count them.
    """
    own, sensors = take(start.parameters, label), sensors_of(start, label)
    group = take(links, start.leaders[links.label] == start.leaders[label])
    if not (found := noise.estimate(group, len(sensors), growths=[0.0])):
        return own, sensors
    for n in np.unique(group.profile[group.real > 0]).tolist():
        sensors[n] = _with_noise(sensors[n], take(group, group.profile == n), found, n)
    main = sensors[np.bincount(group.profile).argmax()]
    parameters = _with_births(_with_motion(own, found), group, watch)
    return parameters._replace(**main._asdict()), sensors
