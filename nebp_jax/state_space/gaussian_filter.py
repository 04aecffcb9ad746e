"""`gaussian_filter`: each belief is a Gaussian, with an extended Kalman filter and smoother."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp import core, trees
from nebp_jax.bp.beliefs import Gaussian, kalman, moment_match
from nebp_jax.bp.linalg import Matrix, log_normal, matmul
from nebp_jax.bp.particles import LOG_ZERO
from nebp_jax.bp.trees import Leaf, expect, join, map_safely, select, take, with_slots
from nebp_jax.state_space.driver import Filter, is_transformed
from nebp_jax.state_space.step import MOST_P_D, FilterReport, FilterState, Result, Scans, count_nans
from nebp_jax.state_space.system import GaussianStateSpace, as_array


@dataclasses.dataclass(frozen=True)
class GaussianFilter(Filter):
    """A multi-object tracker for a `GaussianStateSpace`, with one Gaussian for each object.

    It runs the paper's filter, with an extended Kalman filter for each object. It linearises the
    model at each object's mean, and evaluates p_d and p_s there. So the model's functions must be
    nearly linear over an object's uncertainty.

    `init`, `step`, `scan` and `smooth` are pure functions, and work under `jit`, `vmap`, `lax.scan`
    and `grad`. Outside those, they also check the model's values, and add slots unless `capacity`
    is set. Inside those, `scan` without a `capacity` takes at least two slots for each row of a
    scan. Nothing is random, so the `key` has no effect. All arguments after `capacity` are
    keywords.

    Args:
        system: The model of motion, sensor, clutter and births.
        capacity: The number of slots for objects, which undeclared objects need too. With None, the
            state starts with 16 slots, and a call that runs out of them doubles their number and
            starts again. Each new size compiles again. A state cannot grow if you set `capacity`,
            or inside your own `jit`, `vmap` or `lax.scan`. The least probable objects are then
            lost, and counted in the report's `dropped`.
        declare_above: T_dec. An object is declared if its probability of existence is above this.
        prune_below: T_pru. An object is removed if its probability of existence is below this. A
            new object starts at no more than births / (births + clutter), so your value must lie
            below that ratio. With None, it is 0.0001, or a tenth of the ratio if the ratio is under
            0.0002.
        unclaimed_above: A measurement starts an object only if p(b_j = 0), the probability that no
            existing object gave it, reaches this. The paper has 0.8.
        sharpen: Whether a contest between objects for the same measurements is decided more clearly
            before their existence is updated. That keeps the filter from counting too many objects
            after a close encounter. The paper does not do it.
        state_size: n, the length of a state. With None, `init` finds it by trying the model's
            functions on measurements of 1 to 16 values, so set it if yours are longer. Set it too
            if n depends on the length of `z`, or else the beliefs may have unused columns of zeros.
        refine: A function from a `Graph` to the corrections omega `[J]` and mu `[capacity, J]`,
            which makes the filter NEBP. It need not be a network. If it returns `Logits`, as `Gnn`
            does, then omega = sigmoid(omega*) and mu = ReLU(mu*). A negative omega counts as 0, and
            one above 1 raises a weight. A negative mu lowers the weight of a pair, at most to 0. A
            value that is not finite corrects nothing, and counts in the report's `nans`.
        feature_size: k, the number of `features` that each measurement brings for `refine`.
        hold_associations: Whether `grad` treats the weights with which an update mixes the
            measurements as constants. That changes no value, and steadies the gradient. Where the
            model is much too sure of itself, the exact gradient is chaotic, since one slightly
            different weight sends a track after other measurements.

    Raises:
        ValueError: If `system` is no `GaussianStateSpace`, or a setting is outside its range.
    """

    system: GaussianStateSpace
    capacity: int | None = None
    _: dataclasses.KW_ONLY
    sharpen: bool = True
    hold_associations: bool = False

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
        """Creates the state before the first scan, either empty or with K known objects.

        Args:
            mean: The mean of each known object's state, `[K, n]`. With None, there are no objects.
            covariance: The covariance of each known object `[K, n, n]`, or one for all, `[n, n]`.
            existence: The probability that the known objects exist, as one number or as `[K]`.

        Returns:
            The state, in which the known objects have the identities 0 to K - 1.

        Raises:
            ValueError: If a shape is wrong, or there are more objects than `capacity`.
        """
        is_guessed = mean is None and covariance is None
        if is_guessed:
            mean = jnp.zeros((0, max(self._state_sizes)))
            covariance = jnp.eye(mean.shape[1])
        mean, covariance = (jnp.asarray([] if x is None else x, float) for x in (mean, covariance))
        known, size = expect("mean", mean, (None, self.state_size))
        shape = (known, size, size)
        expect("covariance", covariance, shape if covariance.ndim == 3 else shape[1:])
        belief = Gaussian(mean, jnp.broadcast_to(covariance, shape))
        return self._state_of(belief, existence, is_guessed)

    def smooth(self, reports: FilterReport, dt: Float[Leaf, " #T"]) -> FilterReport:
        """Revises the reports of a run in the light of the later scans.

        The states come from Rauch, Tung and Striebel's smoother. Existence is smoothed too, so a
        track is declared from its first measurement on and through its gaps, but not during the
        misses at its end. The associations stay, so smoothing does not mend a switch of identities.

        Args:
            reports: The reports of one call of `scan`, which may also be a `particle_filter`'s. The
                reports of your own loop over `step` work too, if you set a `capacity` and stack
                them.
            dt: The time before each scan, as `scan` was given it: one number, or `[T]`.

        Returns:
            The reports with new `state`, `covariance`, `existence` and `declared`.

        Raises:
            ValueError: If the reports are not stacked over scans, or `dt` does not fit them.
        """
        scans, _ = expect("reports, stacked", getattr(reports, "existence", 0), (None, None))
        trees.expect_within("dt", dt, 0, jnp.inf)
        dt = trees.one_or_each("dt", dt, (scans,))
        return self._call(_smooth, reports, jnp.broadcast_to(dt, scans))

    def _run(self, function: Any, key: Array, state: FilterState, scans: Scans) -> Result:
        """Runs the filter, after adding object slots if `scan` is called under `jit` or the like.

        The state cannot grow on demand there, so it gets two slots for each row of a scan.
        """
        if scans.z.ndim == 3 and not self.capacity and is_transformed():
            state = state.with_capacity(max(len(state.identity), 2 * scans.z.shape[1]))
        return super()._run(function, key, state, scans)

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> "_GaussianStages":
        """Returns the operations on Gaussian beliefs for the measurements `z`."""
        return _GaussianStages(self.system, z, self.hold_associations)


gaussian_filter = GaussianFilter
"""The public name of `GaussianFilter`."""


@dataclasses.dataclass(frozen=True)
class _GaussianStages:
    """The `Stages` of an extended Kalman filter, which linearises at each object's mean.

    `Stages` describes the arguments and the results of each method.
    """

    system: GaussianStateSpace
    z: Float[Array, "J m"]
    hold_associations: bool

    def resized(self, belief: Gaussian, size: int) -> Gaussian:
        """Cuts or pads each mean and covariance of `belief` to `size` values."""
        return Gaussian(with_slots(belief.mean, 1, size), with_slots(belief[1], 1, size, size))

    def predict(self, belief: Gaussian, alive: Array, dt: Array) -> tuple[Array, Gaussian, Array]:
        """Applies the extended Kalman prediction to each live object.

        Returns the survival probabilities, the predicted Gaussians, and a count of NaNs.
        """

        def move(i: Array) -> Gaussian:
            return _predicted(self.system, take(belief, i), dt)[0]

        p_s = _probability(self.system.survival_probability, belief, alive)
        moved, lost = _without_nans(map_safely(alive & (dt != 0), move, belief))
        return jnp.nan_to_num(p_s) * (1 - lost), moved, (lost > 0).sum() + count_nans(p_s, alive)

    def compare(self, belief: Gaussian, r: Array, valid: Array, log_rivals: Array) -> tuple:
        """Computes the likelihood and the Kalman update of every pair of object and measurement.

        The mean of each returned posterior is the shift from the predicted mean.
        """
        residual = as_array(self.system.residual)

        def condition(i: Array, j: Array) -> tuple[Array, Gaussian]:
            x, P = take(belief, i)
            z = self.z[j]
            innovation = residual(x, z)
            H = -jax.jacfwd(residual)(x, z)
            R = as_array(self.system.measurement_noise)(z)
            K, posterior = kalman(P, H, R)
            log_f = log_normal(innovation[:, None], matmul(H, P, H.T) + R)[0]
            return log_f, Gaussian(matmul(K, innovation), posterior)

        def condition_on_each(i: Array) -> tuple[Array, Gaussian]:
            return map_safely(valid, lambda j: condition(i, j), take(skipped, 0))

        pairs = len(r), len(valid)
        nothing = jax.tree.map(lambda leaf: jnp.zeros(pairs + leaf.shape[1:]), belief)
        skipped = jnp.full(pairs, LOG_ZERO, float), nothing
        log_f, posteriors = map_safely(r > 0, condition_on_each, skipped)
        p_d = _probability(self.system.detection_probability, belief, r > 0)
        nans = jnp.isnan(log_f).sum() + count_nans(p_d, r > 0)
        return jnp.nan_to_num(p_d).clip(max=MOST_P_D), jnp.fmax(log_f, LOG_ZERO), posteriors, nans

    def update(self, belief: Gaussian, posteriors: Gaussian, share: Array, added: Any) -> Gaussian:
        """Reduces each object's mixture of posteriors to one Gaussian with the same moments."""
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
        """Gives each new object the Gaussian of the model's `birth` for its measurement."""

        def newborn(i: Array) -> Gaussian:
            mean, covariance = self.system.birth(self.z[source[i]])
            return Gaussian(jnp.asarray(mean, float), jnp.asarray(covariance, float))

        return _without_nans(map_safely(source >= 0, newborn, belief))

    def finish(self, belief: Gaussian, alive: Array) -> tuple[Gaussian, Array, Array, Array]:
        """Zeroes the Gaussians in unused slots at the end of a step.

        Returns the Gaussians, their means and covariances, and an effective sample size of 1 for
        each live object.
        """
        belief = select(alive, belief, jax.tree.map(jnp.zeros_like, belief))
        return belief, belief.mean, belief.covariance, alive.astype(float)


def _smooth(tracker: GaussianFilter, reports: FilterReport, dt: Float[Array, " T"]) -> FilterReport:
    """Smooths the existence and the state in each slot, going from the last scan back to the first.

    An object exists in a scan if it exists in the next one, or if it ended between the two:

        r_smoothed = r_next + (1 - r_next) r (1 - p_s) / (1 - r p_s)

    In the first case, its state comes from Rauch, Tung and Striebel's smoother. In the second,
    later scans say nothing about it, so it stays as filtered. The result is the mixture of both
    cases.
    """

    def go_back(later: tuple[Array, Gaussian], now: Any) -> tuple[Any, Any]:
        r_next, next_belief = later
        r, belief, is_same, dt = now
        p_s = jnp.nan_to_num(_probability(tracker.system.survival_probability, belief, r > 0))
        continues = r_next * is_same
        ends = (1 - continues) * r * (1 - p_s) / jnp.maximum(1 - r * p_s, 1e-12)

        def revise(i: Array) -> Gaussian:
            """Returns the Rauch-Tung-Striebel estimate of object i's state in one scan.

            The covariance has Joseph's form, which stays positive definite despite rounding.
            """
            x, P = take(belief, i)
            x_next, P_next = take(next_belief, i)
            predicted, F, Q = _predicted(tracker.system, Gaussian(x, P), dt)
            G = _solve(predicted.covariance, matmul(F, P)).T
            A = jnp.eye(len(x)) - matmul(G, F)
            covariance = matmul(A, P, A.T) + matmul(G, Q + P_next, G.T)
            return Gaussian(x + matmul(G, x_next - predicted.mean), covariance)

        is_revised = continues > 1e-12
        if_continued = map_safely(is_revised & (dt != 0), revise, next_belief)
        share = is_revised * continues / (continues + ends + 1e-18)
        mixed = jax.vmap(moment_match)([share, 1 - share], [if_continued, belief])
        smoothed = jnp.minimum(continues + ends, 1), mixed
        return smoothed, smoothed

    filtered = reports.existence, Gaussian(reports.state, reports.covariance)
    is_same = reports.identity[1:] == reports.identity[:-1]
    earlier = *take(filtered, slice(-1)), is_same, dt[1:]
    _, revised = jax.lax.scan(go_back, take(filtered, -1), earlier, reverse=True)
    r, (mean, covariance) = join(revised, take(filtered, slice(-1, None)))
    declared = core.declare(r, tracker.declare_above)
    return reports.replace(existence=r, state=mean, covariance=covariance, declared=declared)


def _predicted(
    system: GaussianStateSpace, belief: Gaussian, dt: Array
) -> tuple[Gaussian, Matrix, Matrix]:
    """Returns one object's `belief` after the time `dt`, the Jacobian F of the dynamics, and Q.

    A new object's position soon depends almost wholly on its unknown velocity. Rounding could then
    make the covariance indefinite, so Q is enlarged by as much as rounding may take away.
    """
    x, P = belief
    dynamics = as_array(system.dynamics)
    F = jax.jacfwd(dynamics)(x, dt)
    spread = matmul(F, P, F.T)
    Q = as_array(system.process_noise)(x, dt) + 2 * jnp.finfo(P).eps * spread * jnp.eye(len(x))
    return Gaussian(dynamics(x, dt), spread + Q), F, Q


def _solve(covariance: Matrix, right: Matrix) -> Matrix:
    """Solves `covariance` X = `right`, even if variances differ widely in scale or are zero."""
    is_exact = jnp.diag(covariance) == 0
    scale = jnp.sqrt(jnp.diag(covariance) + is_exact)[:, None]
    correlation = covariance / scale / scale.T + jnp.diag(1.0 * is_exact)
    return jnp.linalg.solve(correlation, right / scale) / scale


def _probability(probability: Any, belief: Gaussian, alive: Array) -> Float[Array, " I"]:
    """Evaluates a `probability`, which is a number or a function, at each live object's mean."""
    if not callable(probability):
        return jnp.full(len(alive), probability, float).clip(0, 1)
    function = as_array(probability)
    return map_safely(alive, lambda i: function(belief.mean[i]), jnp.zeros(len(alive))).clip(0, 1)


def _outer(vectors: Float[Array, "*leading n"]) -> Float[Array, "*leading n n"]:
    """Returns the outer product of each of the `vectors` with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def _without_nans(belief: Gaussian) -> tuple[Gaussian, Float[Array, " I"]]:
    """Zeroes each `belief` that is not finite. Also returns 1 for each such belief, and else 0."""
    lost = ~(jnp.isfinite(belief.mean).all(1) & jnp.isfinite(belief.covariance).all((1, 2)))
    return select(lost, jax.tree.map(jnp.zeros_like, belief), belief), 1.0 * lost
