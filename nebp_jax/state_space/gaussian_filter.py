"""`gaussian_filter`: each belief is a Gaussian, with an extended Kalman filter and smoother."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp import core
from nebp_jax.bp.beliefs import Gaussian, kalman, moment_match
from nebp_jax.bp.linalg import log_normal, matmul
from nebp_jax.bp.particles import LOG_ZERO
from nebp_jax.bp.trees import Leaf, expect, join, map_safely, select, take, with_slots
from nebp_jax.state_space.driver import Filter, Result, is_transformed
from nebp_jax.state_space.step import MOST_P_D, FilterReport, FilterState, count_nans
from nebp_jax.state_space.system import GaussianStateSpace, as_array, expect_within


@dataclasses.dataclass(frozen=True)
class GaussianFilter(Filter):
    """A multi-object tracker for a `GaussianStateSpace`, with one Gaussian for each object.

    `init`, `step`, `scan` and `smooth` are pure functions, and work under `jit`, `vmap`, `lax.scan`
    and `grad`. Outside those, they also check the model's values, and add slots unless `capacity`
    is set. Nothing is random, so their `key` has no effect.
    """

    system: GaussianStateSpace
    capacity: int | None = None
    """I, the number of slots for objects. Without it, the state grows as it needs to."""
    _: dataclasses.KW_ONLY
    sharpen: bool = True
    hold_associations: bool = False
    """Whether `grad` treats the weights with which an update mixes the measurements as constant.

    No value changes. Where the model is much too sure of itself, the exact gradient is chaotic,
    since one slightly different weight sends a track after other measurements. This one is not.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.system, GaussianStateSpace):
            raise ValueError("system: gaussian_filter needs a GaussianStateSpace")
        super().__post_init__()

    def init(
        self,
        mean: Float[Leaf, "K n"] | None = None,
        covariance: Float[Leaf, "*K n n"] | None = None,
        existence: Float[Leaf, " #K"] = 1.0,
    ) -> FilterState:
        """Returns a state without objects; or with K known ones, with the identities 0 to K - 1.

        Those have a `mean` each, and either a `covariance` each or one for all.
        """
        if is_guessed := mean is None and covariance is None:
            mean = jnp.zeros((0, max(self._state_sizes)))
            covariance = jnp.eye(mean.shape[1])
        mean, covariance = (jnp.asarray([] if x is None else x, float) for x in (mean, covariance))
        known, size = expect("mean", mean, (None, self.state_size))
        shape = (known, size, size)
        expect("covariance", covariance, shape if covariance.ndim == 3 else shape[1:])
        belief = Gaussian(mean, jnp.broadcast_to(covariance, shape))
        return self._state_of(belief, existence, is_guessed)

    def smooth(self, reports: FilterReport, dt: Float[Leaf, " #T"]) -> FilterReport:
        """Returns the `reports` of `scan` as they are given all scans, the later ones too.

        `dt` is that of `scan`. Each object's `state`, `covariance`, `existence` and `declared` are
        revised, and the other fields stay as they are.
        """
        scans, _ = expect("reports, stacked", getattr(reports, "existence", 0), (None, None))
        expect_within("dt", dt, 0, jnp.inf)
        expect("dt", dt := jnp.asarray(dt, float), (scans,) if dt.ndim else ())
        return self._call(_smooth, reports, jnp.broadcast_to(dt, scans))

    def _run(self, function: Any, key: Array, state: FilterState, *scans: Array) -> Result:
        """Under a transform, `scan` cannot find out how many slots it needs, so it takes plenty."""
        if scans[0].ndim == 3 and not self.capacity and is_transformed():
            state = state.with_capacity(max(len(state.identity), 2 * scans[0].shape[1]))
        return super()._run(function, key, state, *scans)

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> "_GaussianStages":
        return _GaussianStages(self.system, z, self.hold_associations)


gaussian_filter = GaussianFilter


@dataclasses.dataclass(frozen=True)
class _GaussianStages:
    """Implements `Stages`. The model's functions are linearised at each object's mean."""

    system: GaussianStateSpace
    z: Float[Array, "J m"]
    hold_associations: bool

    def resized(self, belief: Gaussian, size: int) -> Gaussian:
        return Gaussian(with_slots(belief.mean, 1, size), with_slots(belief[1], 1, size, size))

    def predict(self, belief: Gaussian, alive: Array, dt: Array) -> tuple[Array, Gaussian, Array]:
        def move(i: Array) -> Gaussian:
            return _predicted(self.system, take(belief, i), dt)[0]

        p_s = _probability(self.system.survival_probability, belief, alive)
        moved, lost = _without_nans(map_safely(alive & (dt != 0), move, belief))
        return jnp.nan_to_num(p_s) * (1 - lost), moved, (lost > 0).sum() + count_nans(p_s, alive)

    def compare(self, belief: Gaussian, r: Array, valid: Array, log_rivals: Array) -> tuple:
        """Each posterior is that of Kalman's update, with the shift of the mean as its mean."""
        residual = as_array(self.system.residual)

        def condition(i: Array, j: Array) -> tuple[Array, Gaussian]:
            (x, P), z = take(belief, i), self.z[j]
            innovation, H = residual(x, z), -jax.jacfwd(residual)(x, z)
            R = as_array(self.system.measurement_noise)(z)
            K, posterior = kalman(P, H, R)
            log_f = log_normal(innovation[:, None], matmul(H, P, H.T) + R)[0]
            return log_f, Gaussian(matmul(K, innovation), posterior)

        def condition_on_each(i: Array) -> tuple[Array, Gaussian]:
            return map_safely(valid, lambda j: condition(i, j), take(skipped, 0))

        pairs, size = (len(r), len(valid)), belief.mean.shape[1]
        nothing = Gaussian(jnp.zeros((*pairs, size)), jnp.zeros((*pairs, size, size)))
        skipped = jnp.full(pairs, LOG_ZERO, float), nothing
        log_f, posteriors = map_safely(r > 0, condition_on_each, skipped)
        p_d = _probability(self.system.detection_probability, belief, r > 0)
        nans = jnp.isnan(log_f).sum() + count_nans(p_d, r > 0)
        return jnp.nan_to_num(p_d).clip(max=MOST_P_D), jnp.fmax(log_f, LOG_ZERO), posteriors, nans

    def update(self, belief: Gaussian, posteriors: Gaussian, share: Array, added: Any) -> Gaussian:
        """Returns the Gaussians that have the means and covariances of the mixtures."""
        if self.hold_associations:
            share = jax.lax.stop_gradient(share)
        shifts, covariances = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), posteriors)
        missed = jnp.maximum(1 - share.sum(1), 0)
        shift = (share[..., None] * shifts).sum(1)
        if_paired = covariances + _outer(shifts - shift[:, None])
        if_missed = belief.covariance + _outer(shift)
        covariance = (share[..., None, None] * if_paired).sum(1) + missed[:, None, None] * if_missed
        return Gaussian(belief.mean + shift, covariance)

    def start(self, belief: Gaussian, source: Int[Array, " I"]) -> tuple[Gaussian, Array]:
        def newborn(i: Array) -> Gaussian:
            mean, covariance = self.system.birth(self.z[source[i]])
            return Gaussian(jnp.asarray(mean, float), jnp.asarray(covariance, float))

        return _without_nans(map_safely(source >= 0, newborn, belief))

    def finish(self, belief: Gaussian, alive: Array) -> tuple[Gaussian, Array, Array, Array]:
        belief = select(alive, belief, jax.tree.map(jnp.zeros_like, belief))
        return belief, belief.mean, belief.covariance, alive.astype(float)


def _smooth(tracker: GaussianFilter, reports: FilterReport, dt: Float[Array, " T"]) -> FilterReport:
    """Goes back from the last scan to the first, and smooths each slot's existence and state.

    An object exists in a scan if it exists in the next one, or if it ended between the two:

        r_smoothed = r_next + (1 - r_next) r (1 - p_s) / (1 - r p_s)

    In the first case its state is that of Rauch, Tung and Striebel's smoother. In the second,
    later scans say nothing of it. The two are mixed. The associations stay those of the filter.
    """

    def go_back(later: tuple[Array, Gaussian], now: Any) -> tuple[Any, Any]:
        (r_next, next_belief), (r, belief, is_same, dt) = later, now
        p_s = jnp.nan_to_num(_probability(tracker.system.survival_probability, belief, r > 0))
        goes_on = r_next * is_same
        ends = (1 - goes_on) * r * (1 - p_s) / jnp.maximum(1 - r * p_s, 1e-12)

        def revise(i: Array) -> Gaussian:
            """The covariance has Joseph's form, which rounding leaves positive."""
            (x, P), (x_next, P_next) = take(belief, i), take(next_belief, i)
            (moved, S), F, Q = _predicted(tracker.system, Gaussian(x, P), dt)
            G = _solve(S, matmul(F, P)).T
            A = jnp.eye(len(x)) - matmul(G, F)
            covariance = matmul(A, P, A.T) + matmul(G, Q + P_next, G.T)
            return Gaussian(x + matmul(G, x_next - moved), covariance)

        is_revised = goes_on > 1e-12
        if_on = map_safely(is_revised & (dt != 0), revise, next_belief)
        share = is_revised * goes_on / (goes_on + ends + 1e-18)
        mixed = jax.vmap(moment_match)([share, 1 - share], [if_on, belief])
        smoothed = jnp.minimum(goes_on + ends, 1), mixed
        return smoothed, smoothed

    filtered = reports.existence, Gaussian(reports.state, reports.covariance)
    is_same = reports.identity[1:] == reports.identity[:-1]
    earlier = *take(filtered, slice(-1)), is_same, dt[1:]
    _, revised = jax.lax.scan(go_back, take(filtered, -1), earlier, reverse=True)
    existence, (mean, covariance) = join(revised, take(filtered, slice(-1, None)))
    reports = dataclasses.replace(reports, existence=existence, state=mean, covariance=covariance)
    return dataclasses.replace(reports, declared=core.declare(existence, tracker.declare_above))


def _predicted(
    system: GaussianStateSpace, belief: Gaussian, dt: Array
) -> tuple[Gaussian, Float[Array, "n n"], Float[Array, "n n"]]:
    """Returns one object's belief `dt` later, the Jacobian F of the dynamics, and Q.

    A new object's position soon depends almost wholly on its unknown velocity. Rounding could then
    make the covariance indefinite, so Q grows by as much as rounding may take away.
    """
    (x, P), dynamics = belief, as_array(system.dynamics)
    F = jax.jacfwd(dynamics)(x, dt)
    spread = matmul(F, P, F.T)
    Q = as_array(system.process_noise)(x, dt) + 2 * jnp.finfo(P).eps * spread * jnp.eye(len(x))
    return Gaussian(dynamics(x, dt), spread + Q), F, Q


def _solve(covariance: Float[Array, "n n"], right: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Solves a system whose values may differ widely in their units, or be known exactly."""
    is_exact = jnp.diag(covariance) == 0
    scale = jnp.sqrt(jnp.diag(covariance) + is_exact)[:, None]
    correlation = covariance / scale / scale.T + jnp.diag(1.0 * is_exact)
    return jnp.linalg.solve(correlation, right / scale) / scale


def _probability(probability: Any, belief: Gaussian, alive: Array) -> Float[Array, " I"]:
    """Returns p_d or p_s, which may be a number or a function, at each live object's mean."""
    if not callable(probability):
        return jnp.full(len(alive), probability, float).clip(0, 1)
    function = as_array(probability)
    return map_safely(alive, lambda i: function(belief.mean[i]), jnp.zeros(len(alive))).clip(0, 1)


def _outer(vectors: Float[Array, "*leading n"]) -> Float[Array, "*leading n n"]:
    return vectors[..., :, None] * vectors[..., None, :]


def _without_nans(belief: Gaussian) -> tuple[Gaussian, Float[Array, " I"]]:
    """Clears the beliefs that are not finite, and returns 1 for each of those and else 0."""
    lost = ~(jnp.isfinite(belief.mean).all(1) & jnp.isfinite(belief.covariance).all((1, 2)))
    return select(lost, jax.tree.map(jnp.zeros_like, belief), belief), 1.0 * lost
