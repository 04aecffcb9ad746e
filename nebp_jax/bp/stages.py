"""The model-based stages of a step, in their order, for all potential objects of one class."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp import appearance, beliefs, core, motion, presence, sensing, shift, sizes
from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.beliefs import Belief, Likelihood
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.linalg import oriented, squared
from nebp_jax.bp.mixture import Mixture
from nebp_jax.bp.parameters import Calibration, Groups, Motion
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.records import first_history, record
from nebp_jax.bp.trees import select, take
from nebp_jax.bp.types import Box, History, Measurements, Objects, Scan, Standing

LIKELIEST = 4

Dynamics = Callable[[Float[Array, "4"], Float[Array, ""]], Float[Array, "4"]]
"""Takes a state and some seconds to the state then, without noise."""


def predict(
    parameters: Motion, objects: Objects, scan: Scan, dynamics: Dynamics | None = None
) -> Objects:
    """The messages alpha ("Prediction Messages"), at the time and the origin of `scan`.

    `dynamics` stands in for constant velocity.
    """

    def move(belief: Belief, history: History, box: Box) -> Belief:
        noises = motion.process_noise(parameters, scan.dt, belief.mean[2:], box.heading, box.scale)
        clock = scan
        if dynamics is not None:  # What remains then is the noise, and the shift of the origin.
            belief, clock = belief.moved(lambda x: dynamics(x, scan.dt)), scan._replace(dt=0.0)
        transition, fadings = partial(motion.constant_velocity, clock), motion.fadings(parameters)
        if not isinstance(belief, Mixture):
            return belief.predict(transition(fadings[0], noises[0]))
        switched = belief.switch(motion.switching(parameters, history, scan.dt))
        return switched.predict(jax.vmap(transition)(fadings, noises))

    belief = jax.vmap(move)(objects.belief, objects.history, objects.box)
    p_s, seen = presence.endure(parameters, objects, belief.mean[:, :2], scan)
    box = objects.box._replace(height=objects.box.height - scan.ego_shift[2])
    return objects._replace(
        existence=core.predict(objects.existence, p_s), belief=belief, box=box, seen=seen
    )


def align(parameters: Groups, predicted: Objects, scan: Scan) -> Objects:
    """Moves the objects with the scan, if that has shifted as a whole."""

    def move(belief: Belief, by: Float[Array, "2"]) -> Belief:
        return belief.moved(lambda x: x + jnp.pad(by, (0, 2)))

    by = shift.shifts(parameters, predicted, scan)
    return predicted._replace(belief=jax.vmap(move)(predicted.belief, by), shift=by)


def likelihood_of(
    parameters: Groups, predicted: Objects, scan: Scan, outliers: float | None
) -> Likelihood:
    """`outliers` is as for `sensing.observe`."""
    sensor, measurements = parameters.sensor, scan.measurements

    def expect(belief: Belief, box: Box) -> Likelihood:
        observations = sensing.observe(sensor, measurements, outliers, belief.mean[2:], box)
        return beliefs.likelihood_of(belief, observations)

    found = jax.vmap(expect)(predicted.belief, predicted.box)
    log_f = found.log_f + jnp.log(sensing.height_fit(parameters.motion, sensor, predicted, scan))
    if measurements.covariance is not None:  # Clutter's density is per square unit of each box.
        log_f += 2 * jnp.log(measurements.box.scale)
        log_f += sizes.log_size_fit(parameters, predicted, scan)
    return found._replace(log_f=log_f)


def weigh(
    parameters: Groups, by_measurement: Groups, predicted: Objects, scan: Scan, log_f: Array
) -> Weights:
    """The input of association. `by_measurement` has the parameters of each measurement's class.

    beta_i(0) = 1 - r_i p_d
    beta_i(j) = r_i p_d E[f(z_j | x_i)] / (mu_FA f_FA(z_j))
    c_j       = p_d mu_u f_u(z_j) / (mu_FA f_FA(z_j))
    """
    r, p_d = predicted.existence, presence.detection_probability(parameters, predicted, scan)
    births = by_measurement.birth.birth_density * presence.arrivals(parameters, scan)
    log_clutter = sensing.log_clutter(by_measurement.sensor, scan.measurements.score)
    if scan.measurements.covariance is not None:
        log_clutter = jnp.logaddexp(
            log_clutter, sensing.log_echoes(parameters.sensor, scan.measurements)
        )
    log_clutter += jnp.log(presence.looks(parameters.sensor, scan) + 1e-9)
    return core.weigh(r, p_d, log_f, log_clutter, scan.measurements.valid * births)


def weigh_looks(
    parameters: Groups, predicted: Objects, scan: Scan, weights: Weights
) -> tuple[Weights, Float[Array, "I J"]]:
    """With the likelihood ratio L_ij of feature vectors; and `Likelihood.returning`.

    beta_i(j) <- L_ij (beta_i(j) + c_j times the odds that object i returns)
    """
    log_ratio = appearance.log_ratio(parameters.sensor, predicted, scan.measurements)
    returns = appearance.return_odds(parameters, predicted, log_ratio) * weights.birth
    pair = weights.pair * jnp.exp(log_ratio) + returns
    return weights._replace(pair=pair), returns / jnp.maximum(pair, 1e-15)


def update(
    parameters: Groups,
    key: PRNGKeyArray,
    predicted: Objects,
    scan: Scan,
    likelihood: Likelihood,
    association: Association,
    noise: Float[Array, "J 2"] | None = None,
) -> tuple[Objects, Assignment]:
    """The beliefs of legacy objects ("Belief Calculation"), with their records.

    `noise` is each measurement's own `position_noise`. An object takes the mean over its own.
    """

    p_d = presence.detection_probability(parameters, predicted, scan)
    existence, assignment = core.update_existence(predicted.existence, p_d, association)
    share = assignment.share
    if scan.measurements.covariance is not None:  # Each would cost an inverse of its own.
        likelihood, share = jax.vmap(_likeliest)(likelihood, share)
    if noise is not None:
        likelihood = with_learned_noise(predicted, likelihood, share, noise)
    belief = core.update_beliefs(key, predicted.belief, likelihood, share)
    seen = presence.after_scan(parameters, predicted, scan, assignment.detected)
    updated = predicted._replace(existence=existence, belief=belief, seen=seen)
    return record(parameters, updated, scan, assignment), assignment


def _likeliest(own: Likelihood, share: Float[Array, " J"]) -> tuple[Likelihood, Float[Array, " K"]]:
    """One object's few likeliest measurements, which take over the `share` of the others."""
    columns = best_columns(share, min(LIKELIEST, len(share)))
    kept = share[columns]
    few = own._replace(
        observations=[observation.of(columns) for observation in own.observations],
        log_likelihood=own.log_likelihood[..., columns],
        responsibility=own.responsibility[..., columns],
    )
    return few, kept * share.sum() / jnp.maximum(kept.sum(), 1e-15)


def give_birth(
    parameters: Groups,
    legacy: Objects,
    scan: Scan,
    association: Association,
    noise: Float[Array, "J 2"] | None = None,
) -> Objects:
    """A new object for each measurement that no legacy object explains, in the form of those."""
    birth, measurements = parameters.birth, scan.measurements
    mixed = isinstance(legacy.belief, Mixture)
    form = legacy.belief.parts if mixed else legacy.belief

    def in_regime(spread: Float[Array, "2"], noise: Array | None, own: Measurements) -> Belief:
        sensor = parameters.sensor
        sensor = sensor if noise is None else sensor._replace(position_noise=noise)
        belief = sensing.birth_belief(spread, sensor, own)
        return (
            Particles.of(belief, form.states.shape[-1]) if isinstance(form, Particles) else belief
        )

    def believe(noise: Array | None, own: Measurements) -> Belief:
        if not mixed:
            return in_regime(birth.birth_velocity, noise, own)
        spreads = jnp.vstack([birth.birth_velocity, motion.rare_spreads(birth.fast_velocity)])
        weights = jnp.hstack([1 - birth.rare_shares.sum(), birth.rare_shares])
        return Mixture(weights, jax.vmap(lambda spread: in_regime(spread, noise, own))(spreads))

    born = core.give_birth(association, parameters.thresholds.unclaimed_above)
    return Objects(
        existence=born,
        belief=jax.vmap(believe)(noise, measurements),
        box=measurements.box,
        history=first_history(scan, legacy.history),
        memory=jnp.zeros((len(born), legacy.memory.shape[1])),
        sensors=measurements.sensors,
        seen=presence.at_birth(scan),
        standing=Standing(*jnp.zeros((3, len(born)), bool)),
        shift=jnp.zeros((len(born), 2)),
    )


def welcome_back(
    legacy: Objects, new: Objects, assignment: Assignment, returning: Float[Array, "I J"]
) -> Objects:
    """An object that turns up anew has the belief and the box of a new one."""
    anew = (assignment.best >= 0) & ((assignment.share * returning).sum(1) > 0.5)
    fresh = take((new.belief, new.box), assignment.best)
    belief, box = select(anew, fresh, (legacy.belief, legacy.box))
    return legacy._replace(belief=belief, box=box)


def prune(parameters: Groups, objects: Objects, scan: Scan) -> Objects:
    """Empties the slots of objects that are improbable or have left the region of interest."""
    thresholds = parameters.thresholds
    if appearance.VECTOR in objects.sensors:
        least = appearance.is_remembered(parameters, objects) * thresholds.prune_below
        objects = objects._replace(existence=jnp.maximum(objects.existence, least))
    inside = (jnp.abs(objects.belief.mean[:, :2]) <= thresholds.region).all(1) | ~scan.has_ego
    return objects._replace(
        existence=core.prune(inside * objects.existence, thresholds.prune_below)
    )


def track_score(calibration: Calibration, objects: Objects, legacy: int) -> Float[Array, " I+J"]:
    """r + the sum over j of p(a = j) s_j, in the paper. So many `legacy` objects come first."""
    history, (for_existence, for_usual) = objects.history, calibration.score_weights
    # In an image each box is judged alone, so there a new object's existence counts at once.
    is_weighed = (jnp.arange(len(history.age)) < legacy) | objects.box.in_image
    latest = history.latest_score * jnp.where(is_weighed, objects.existence, 1)
    return latest + objects.existence * (for_existence + for_usual * history.score)


def with_learned_noise(
    predicted: Objects,
    likelihood: Likelihood,
    share: Float[Array, "I J"],
    noise: Float[Array, "J 2"],
) -> Likelihood:
    """The likelihood for the update. Each object takes the mean `noise` of its measurements."""

    def of_one(belief: Belief, heading: Array, own: Likelihood, share: Array) -> Likelihood:
        R = squared(oriented(jnp.average(noise, 0, share + 1e-9), heading))
        observations = [o._replace(noise=o.noise.at[:2, :2].set(R)) for o in own.observations]
        log_likelihood = jnp.stack([belief.log_likelihood(o) for o in observations])
        return own._replace(observations=observations, log_likelihood=log_likelihood)

    return jax.vmap(of_one)(predicted.belief, predicted.box.heading, likelihood, share)


def rare_share(likelihood: Likelihood) -> Float[Array, "I J"] | float:
    responsibility = likelihood.responsibility
    return responsibility[:, :, 1:].sum((1, 2)) if responsibility.ndim == 4 else 0.0
