"""`gaussian_filter` against the Kalman filter, enumeration and finite differences."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy import stats

import nebp_jax as nebp
from benchmarks import close_pass, crossing, state_space
from nebp_jax.bp.association import log_normaliser, sharpened
from nebp_jax.bp.trees import take
from tests.state_space.test_particle_filter import (
    BIRTHS,
    CLUTTER,
    KEY,
    NOISE,
    P_D,
    P_S,
    PUSH,
    SPEED,
    assert_same_reports,
    blend,
    kalman,
    motion,
    step,
)

VOLUME = 400.0
SYSTEM = nebp.GaussianStateSpace(
    **nebp.constant_velocity(PUSH**2),
    **nebp.position_sensor(NOISE, [SPEED, SPEED]),
    detection_probability=P_D,
    survival_probability=P_S,
    clutter_intensity=CLUTTER,
    birth_intensity=BIRTHS,
    volume=VOLUME,
)
PLAIN = nebp.gaussian_filter(SYSTEM, 8, sharpen=False)
DEFAULT = nebp.gaussian_filter(SYSTEM, 8)
CERTAIN = dataclasses.replace(
    SYSTEM, detection_probability=1, survival_probability=1, clutter_intensity=0, birth_intensity=0
)
TIMES = np.array([1, 1.5, 1.5, 2.5, 3, 5])
DT, ONE_ROW = np.diff(TIMES, prepend=0), np.ones((6, 1), bool)
LINE = np.outer(TIMES, [1, -0.5]) + np.random.default_rng(0).normal(0, NOISE, (6, 2))


def filter_of(capacity=8, **fields):
    return nebp.gaussian_filter(dataclasses.replace(SYSTEM, **fields), capacity)


def joint_of_states():
    """The covariance of all states at TIMES, for an object that is standard normal at time 0."""
    rows, noises = [np.eye(4, 28)], [np.eye(4)]
    for number, dt in enumerate(DT, 1):
        F, Q = motion(dt)
        rows.append(F @ rows[-1] + np.eye(4, 28, 4 * number))
        noises.append(Q)
    mixing = np.vstack(rows[1:])
    return mixing @ jax.scipy.linalg.block_diag(*noises) @ mixing.T


def test_one_certain_object_has_the_posterior_and_the_likelihood_of_a_joint_normal():
    tracker = nebp.gaussian_filter(CERTAIN, 2)
    start = tracker.init(np.zeros((1, 4)), np.eye(4))
    _, reports = tracker.scan(KEY, start, LINE[:, None], ONE_ROW, DT)
    smoothed = tracker.smooth(reports, DT)
    joint, H = np.asarray(joint_of_states(), float), np.kron(np.eye(6), np.eye(2, 4))
    for count in range(1, 7):
        seen, last = H[: 2 * count], slice(4 * count - 4, 4 * count)
        S, z = seen @ joint @ seen.T + NOISE**2 * np.eye(2 * count), LINE[:count].ravel()
        gain = joint @ seen.T @ np.linalg.inv(S)
        mean, covariance = gain @ z, joint - gain @ seen @ joint
        np.testing.assert_allclose(reports.state[count - 1, 0], mean[last], 0, 1e-4)
        np.testing.assert_allclose(
            reports.covariance[count - 1, 0], covariance[last, last], 0, 1e-4
        )
        expected = stats.multivariate_normal.logpdf(z, cov=S)
        assert reports.log_evidence[:count].sum() == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose(smoothed.state[:, 0].ravel(), mean, 0, 1e-4)
    blocks = np.einsum("titj->tij", covariance.reshape(6, 4, 6, 4))
    np.testing.assert_allclose(smoothed.covariance[:, 0], blocks, 0, 1e-4)
    assert jax.tree.map(np.shape, smoothed) == jax.tree.map(np.shape, reports)


def enumerated(means, P, r, z, births=BIRTHS):
    """The log evidence of one scan a second later, p(a_i = j), and each pair's posterior."""
    (F, Q), r = motion(1.0), P_S * r
    priors = [(F @ mean, F @ P @ F.T + Q) for mean in means]
    updates = [[kalman(*prior, row) for row in z] for prior in priors]
    p = np.zeros((len(means), len(z) + 1))  # The last column is a miss.
    for a in itertools.product(range(-1, len(z)), repeat=len(means)):
        if len(set(taken := [j for j in a if j >= 0])) == len(taken):
            factors = [
                1 - r[i] * P_D if j < 0 else r[i] * P_D * updates[i][j][0] for i, j in enumerate(a)
            ]
            p[range(len(means)), a] += np.prod(factors) * (CLUTTER + births) ** (
                len(z) - len(taken)
            )
    posteriors = [
        [pair[1:] for pair in row] + [prior] for row, prior in zip(updates, priors, strict=True)
    ]
    return np.log(p[0].sum()) - (CLUTTER + births) * VOLUME, p / p[0].sum(), posteriors


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("objects, count", [(1, 0), (1, 3), (3, 1), (2, 3)])
def test_a_scan_agrees_with_enumeration(seed, objects, count):
    """BP is exact without loops. Two objects and three measurements have a weak one."""
    rng = np.random.default_rng(seed)
    means, P = np.array([[0, 0, 1, 0], [0, 2, 1, 0], [1, 1, 0, 0.0]])[:objects], 0.2 * np.eye(4)
    r = rng.uniform(0.4, 1, objects)
    z = np.array([[1, 1], [1, -1.2], [1, 3.2]])[:count] + rng.normal(0, 0.2, (count, 2))
    log_evidence, p, posteriors = enumerated(means, P, r, z)
    tolerance = 0.01 if min(objects, count) > 1 else 1e-4
    _, report = step(PLAIN, PLAIN.init(means, P, r), z)
    assert report.log_evidence == pytest.approx(log_evidence, abs=tolerance)
    for i, predicted in enumerate(P_S * r):
        weights = p[i] * np.append(np.ones(count), predicted * (1 - P_D) / (1 - predicted * P_D))
        mean, covariance = blend(weights, posteriors[i])
        assert report.existence[i] == pytest.approx(weights.sum(), abs=tolerance)
        np.testing.assert_allclose(report.state[i], mean, 0, tolerance)
        np.testing.assert_allclose(report.covariance[i], covariance, 0, tolerance)

    _, sharp = step(DEFAULT, DEFAULT.init(means, P, r), z)
    assert_same_reports(
        sharp.replace(existence=0, declared=0), report.replace(existence=0, declared=0)
    )
    if objects == 1:
        np.testing.assert_allclose(sharp.existence, report.existence, 0, 1e-5)


def test_particles_take_the_same_model_and_find_the_same_evidence():
    system = dataclasses.replace(SYSTEM, initial_intensity=0.05)
    tracker, rng = nebp.particle_filter(system, 20_000, 8), np.random.default_rng(0)
    means, P, r = np.array([[0, 0, 1, 0], [0, 2, 1, 0.0]]), 0.2 * np.eye(4), np.array([0.9, 0.6])
    known = means[:, None] + rng.multivariate_normal(np.zeros(4), P, (2, 20_000))
    state, report = step(tracker, tracker.init(known, r), z := np.array([[1, 1.1]]))
    assert report.log_evidence == pytest.approx(enumerated(means, P, r, z, 0.05)[0], abs=0.02)
    _, report = step(tracker, state, [[40, 40]])
    assert report.existence[3] == pytest.approx(BIRTHS / (BIRTHS + CLUTTER), 1e-4)
    expected = np.diag(np.repeat([NOISE, SPEED], 2) ** 2)
    np.testing.assert_allclose(report.covariance[3], expected, 0.03, 0.04)


def test_the_evidence_of_functions_takes_their_rates_and_is_none_without_them():
    def evidence(**fields):
        tracker = filter_of(**fields)
        return tracker.scan(KEY, tracker.init(), [[[2, 0]], [[90, 0]]], [[1], [0]], 0)[
            1
        ].log_evidence

    functions = {"clutter_intensity": lambda z: 0.1 * z[0], "initial_intensity": lambda z: 0.3}
    assert evidence(volume=None) is None and evidence(**functions, clutter_rate=7) is None
    first, second = evidence(**functions, clutter_rate=7, initial_rate=2)
    assert first == pytest.approx(np.log(0.2 + 0.3) - 7 - 2)
    assert second == pytest.approx(np.log(1 - 0.6 * P_S * P_D) - 7 - BIRTHS * VOLUME)


@pytest.mark.parametrize("seed", range(5))
def test_sharpening_keeps_each_measurements_sum_and_the_normaliser_has_the_marginals_as_its_slope(
    seed,
):
    rng = np.random.default_rng(seed)
    pair = rng.lognormal(0, 2, (5, 6)) * (rng.random((5, 6)) < 0.6)
    weights = nebp.Weights(rng.uniform(0.1, 1, 5), pair, rng.random(6))
    plain, sharp, slope = associations(weights)
    np.testing.assert_allclose(sharp.paired.sum(0), plain.paired.sum(0), 1e-4, 1e-6)
    np.testing.assert_allclose(sharp.paired.sum(1) + sharp.missed, 1, 0.02)
    assert (sharp.paired**2).sum() > (plain.paired**2).sum()
    np.testing.assert_allclose(slope.pair * pair, plain.paired, 0, 2e-3)


@jax.jit
def associations(weights):
    slope = jax.grad(lambda weights: log_normaliser(weights, nebp.associate(weights)))(weights)
    return nebp.associate(weights), sharpened(nebp.associate(weights)), slope


@pytest.mark.parametrize("seed", range(3))
def test_of_three_objects_in_one_place_only_as_many_stay_as_are_measured(seed):
    rng = np.random.default_rng(seed)
    means, z = rng.normal(0, 0.1, (3, 4)), rng.normal(0, NOISE, (12, 2, 2))

    def existence(tracker):
        start = tracker.init(means, 0.1 * np.eye(4))
        return np.sort(tracker.scan(KEY, start, z, np.ones((12, 2)), 0.1)[1].existence[-1])[-3:]

    assert existence(PLAIN)[0] > 0.3
    np.testing.assert_allclose(existence(DEFAULT), [0, 1, 1], 0, 0.1)


def test_smoothed_existence_is_that_of_all_possible_lifetimes():
    """An object is seen once, missed, and seen again. Then it is missed until the end."""
    tracker = filter_of(clutter_intensity=1e-9, birth_intensity=0)
    seen = np.array([1, 0, 1, 0, 0, 0], bool)
    start = tracker.init(np.zeros((1, 4)), np.eye(4), 0.5)
    _, reports = tracker.scan(KEY, start, LINE[:, None], seen[:, None], DT)
    lifetimes = (P_S * (1 - P_D)) ** np.arange(4) * [1 - P_S, 1 - P_S, 1 - P_S, 1]
    expected = np.append([1, 1], lifetimes[::-1].cumsum()[::-1] / lifetimes.sum())
    smoothed = tracker.smooth(reports, DT)
    np.testing.assert_allclose(smoothed.existence[:, 0], expected, 1e-3)
    assert reports.declared[3, 0] and smoothed.declared[:, 0].tolist() == [1, 1, 1, 0, 0, 0]


def test_smoothing_keeps_the_objects_of_one_slot_apart_and_a_known_constant_as_it_is():
    def birth(z):
        return jnp.append(z, 7), jnp.diag(jnp.array([NOISE**2, NOISE**2, 0]))

    walk = {"dynamics": lambda x, dt: x, "process_noise": lambda x, dt: jnp.zeros((3, 3))}
    tracker = filter_of(1, **walk, birth=birth, birth_intensity=10.0, survival_probability=0.5)
    _, reports = tracker.scan(KEY, tracker.init(), [[[0, 0]], [[50, 0]]], [[1], [1]], 1)
    assert reports.identity.tolist() == [[0], [1]]
    np.testing.assert_array_equal(tracker.smooth(reports, 1).state, reports.state)
    start = tracker.init([[0, 0, 7]], np.diag([1, 1, 0]))
    _, reports = dataclasses.replace(tracker, unclaimed_above=1).scan(
        KEY, start, [[[0, 0]], [[0.2, 0]]], [[1], [1]], 1
    )
    smoothed = tracker.smooth(reports, 1)
    assert np.isfinite(smoothed.covariance).all() and (smoothed.state[..., 2] == 7).all()


@pytest.mark.parametrize(
    "unit, prior, tolerance", [(1, 100, 0.03), (1e-9, 3, 1e-3), (1, 1e4, None)]
)
def test_smoothing_survives_an_unknown_velocity_and_any_unit(unit, prior, tolerance):
    """Without process noise, the smoother is a straight line's least squares."""
    sensor = nebp.position_sensor(unit, [unit * prior] * 2)
    system = dataclasses.replace(
        CERTAIN, **nebp.constant_velocity(0), **sensor, birth_intensity=1e-9
    )
    tracker = nebp.gaussian_filter(system, 1)
    _, reports = tracker.scan(KEY, tracker.init(), unit * LINE[:, None], ONE_ROW, DT)
    smoothed = tracker.smooth(reports, DT)
    variances = np.diag(smoothed.covariance[0, 0])[::2] / unit**2
    assert np.isfinite(smoothed.state).all() and (variances > 0).all()
    if tolerance:
        design = np.column_stack([np.ones(6), TIMES - TIMES[0]])
        covariance = np.linalg.inv(design.T @ design + np.diag([0, prior**-2.0]))
        np.testing.assert_allclose(variances, np.diag(covariance), tolerance)
        line = covariance @ design.T @ LINE
        np.testing.assert_allclose(smoothed.state[0, 0] / unit, line.ravel(), 0, tolerance)


def test_a_scan_under_jit_loses_no_object_and_a_row_of_nan_is_no_evidence():
    tracker, z = filter_of(None), np.tile(20.0 * np.arange(24)[:, None], (3, 1, 2))
    z[:, -1] = np.nan
    scan = functools.partial(jax.jit(tracker.scan), KEY, tracker.init(), z, dt=1)
    masked, unmasked = (
        scan(valid)[1] for valid in (np.isfinite(z[..., 0]), np.ones((3, 24), bool))
    )
    assert masked.declared[-1].sum() == 23 and unmasked.nans.tolist() == [1, 1, 1]
    np.testing.assert_array_equal(masked.log_evidence, unmasked.log_evidence)


def radar_evidence(parameters, z, valid, capacity=6):
    """Its functions, and their gradients, are NaN at a state or a measurement of zeros."""
    q, noise, p_d, clutter, births = jnp.exp(parameters)

    def residual(x, z):
        return z - jnp.array([jnp.sqrt(x[:2] @ x[:2]), jnp.arctan2(x[1], x[0])])

    system = nebp.GaussianStateSpace(
        **nebp.constant_velocity(q),
        residual=residual,
        measurement_noise=lambda z: jnp.diag(jnp.array([noise, noise / z[0]]) ** 2),
        birth=nebp.range_bearing_sensor([0.5, 0.05], [1, 1])["birth"],
        detection_probability=lambda x: p_d * x[0] / jnp.sqrt(x[0] ** 2),
        clutter_intensity=lambda z: clutter / z[0],
        birth_intensity=lambda z: births * (z[0] < 15),
        clutter_rate=100 * clutter,
        birth_rate=50 * births,
    )
    tracker = nebp.gaussian_filter(system, capacity, prune_below=0)
    return tracker.scan(KEY, tracker.init(), z, valid, DT)[1].log_evidence.sum()


@pytest.mark.medium
def test_the_gradient_is_that_of_finite_differences_whatever_the_padding():
    rng = np.random.default_rng(0)
    z = rng.normal([[10, 0.5], [11, 0.5], [20, 0]], [0.3, 0.03], (6, 3, 2))
    valid = np.array([[0, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 0], [1, 1, 0], [1, 0, 0]], bool)
    parameters = np.log([0.1, 0.4, 0.8, 0.3, 0.02])
    paddings = np.stack(
        [np.where(valid[..., None], z, value) for value in (0, np.nan, np.inf, 1e30)]
    )
    both = jax.value_and_grad(functools.partial(radar_evidence, capacity=8))
    alone = jax.jit(both)
    differences = [
        alone(parameters + nudge, z, valid)[0] - alone(parameters - nudge, z, valid)[0]
        for nudge in 0.01 * np.eye(5)
    ]
    for padded in paddings:
        np.testing.assert_allclose(
            alone(parameters, padded, valid)[1], np.array(differences) / 0.02, 0.01, 0.01
        )

    def of_all_runs(parameters):
        masks = np.stack([valid, valid, valid, np.zeros_like(valid)])
        return jax.vmap(functools.partial(radar_evidence, capacity=8), (None, 0, 0))(
            parameters, paddings, masks
        )[:3].mean()

    np.testing.assert_allclose(
        jax.grad(of_all_runs)(parameters), alone(parameters, z, valid)[1], 1e-3
    )


@pytest.mark.medium
def test_without_clutter_the_gradients_of_evidence_and_smoothed_states_stay_finite():
    def outcome(noise):
        sensor = nebp.position_sensor(noise, [1, 1])
        tracker = nebp.gaussian_filter(dataclasses.replace(CERTAIN, **sensor), 3)
        start = tracker.init(np.zeros((1, 4)), np.eye(4))
        _, reports = tracker.scan(KEY, start, LINE[:, None], ONE_ROW, DT)
        return reports.log_evidence.sum() + 10 * tracker.smooth(reports, DT).state[0, 0, 0]

    outcome = jax.jit(jax.value_and_grad(outcome))
    expected = (outcome(0.51)[0] - outcome(0.49)[0]) / 0.02
    assert outcome(0.5)[1] == pytest.approx(float(expected), 0.01)


@pytest.mark.parametrize("wrapped", [lambda function: function, jax.jit])
def test_particles_say_that_they_have_no_gradient(wrapped):
    def evidence(q):
        tracker = nebp.particle_filter(
            dataclasses.replace(SYSTEM, **nebp.constant_velocity(q)), 9, 2
        )
        return tracker.scan(KEY, tracker.init(), LINE[:, None], ONE_ROW, DT)[1].log_evidence.sum()

    with pytest.raises(ValueError, match="^particle_filter does not work under grad"):
        jax.grad(wrapped(evidence))(1.0)


def test_refine_and_examples_work_as_with_particles():
    z, valid = np.stack([LINE, LINE + 30], 1), np.ones((6, 2), bool)
    examples = DEFAULT.examples(KEY, DEFAULT.init(), z, valid, DT, truth=np.tile([0, -1], (6, 1)))
    assert examples.same_object[1:, 0, 0].all() and not examples.same_object[..., 1].any()
    neural = dataclasses.replace(DEFAULT, refine=lambda graph: (jnp.array([1, 0]), 0 * graph.reach))
    _, reports = neural.scan(KEY, neural.init(), z, valid, DT)
    assert reports.declared[-1].sum() == 1 and reports.state[..., 0].max() < 10


def test_the_state_grows_and_a_state_of_any_length_is_found():
    walk = nebp.GaussianStateSpace(
        dynamics=lambda x, dt: x,
        process_noise=lambda x, dt: 0.1 * dt * jnp.eye(len(x)),
        **nebp.position_sensor(NOISE, []),
        clutter_intensity=1e-3,
        birth_intensity=1e-4,
    )
    tracker, z = nebp.gaussian_filter(walk), np.tile(20.0 * np.arange(20)[:, None], (3, 1, 3))
    _, reports = tracker.scan(KEY, tracker.init(), z, np.ones((3, 20)), 1)
    np.testing.assert_allclose(reports.state[-1][reports.declared[-1]], z[0], 0, 1e-3)


def test_nan_from_the_model_is_counted_and_does_not_spread():
    tracker = filter_of(dynamics=lambda x, dt: jnp.sqrt(x))
    start = tracker.init([[-1, 1, 1, 1], [4, 4, 4, 4]], np.eye(4))
    _, report = step(tracker, start, [[2, 2], [np.nan, 0]])
    assert report.nans == 3 and report.identity[report.declared].tolist() == [1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(report))


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"dynamics": lambda x, dt: x[:3]}, r"dynamics, .* expected shape \[4\], got \[3\]"),
        ({"process_noise": np.eye(4)}, "process_noise: expected a function"),
        ({"process_noise": lambda x, dt: x}, r"process_noise, .* expected shape \[4, 4\]"),
        ({"measurement_noise": lambda z: 1.0}, r"measurement_noise, .* expected shape \[2, 2\]"),
        ({"birth": lambda z: jnp.pad(z, (0, 2))}, r"birth, for \(mean, covariance\)"),
        ({"birth": lambda z: (jnp.pad(z, (0, 2)), z)}, r"birth, for the covariance, "),
        (nebp.position_sensor(1, [1]), "dynamics, .* see also prior_std"),
        ({"volume": -1}, "volume: must lie between"),
        ({"detection_probability": lambda x: 90}, "detection_probability: the function returned"),
        (nebp.position_sensor(1e-4, [1, 1]), "z: near .* Subtract a nearby origin"),
    ],
)
def test_a_wrong_function_is_named(fields, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        tracker = filter_of(**fields)
        step(tracker, tracker.init(), [[5000.5, 0]])


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="^system: gaussian_filter needs a GaussianStateSpace"):
        nebp.gaussian_filter(crossing.system())
    with pytest.raises(ValueError, match=r"^covariance: expected shape \[4, 4\]"):
        DEFAULT.init(np.zeros((1, 4)))
    _, reports = DEFAULT.scan(KEY, DEFAULT.init(), np.zeros((6, 2, 2)), np.zeros((6, 2)), DT)
    with pytest.raises(ValueError, match=r"^dt: expected shape \[6\]"):
        DEFAULT.smooth(reports, DT[1:])
    with pytest.raises(ValueError, match="^reports"):
        DEFAULT.smooth([take(reports, 0)], 1)
    with pytest.raises(ValueError, match="^mean: expected shape"):
        DEFAULT.init(covariance=np.eye(4))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    def run(z):
        return DEFAULT.smooth(
            DEFAULT.scan(jax.random.key(0), DEFAULT.init(), z, ONE_ROW, 1)[1], 1
        ).state

    text = export.export(jax.jit(run), platforms=[platform])(
        np.float32(LINE[:, None])
    ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in text and all("HIGHEST" in product for product in products)


@pytest.mark.medium
def test_objects_that_meet_are_tracked_nearly_as_well_as_by_pmbm():
    runs, tracker = list(map(close_pass.simulate, range(20))), close_pass.gaussian_filter()
    online, smoothed = (
        close_pass.rms_gospa(runs, [close_pass.track(tracker, run, smooth) for run in runs])
        for smooth in (False, True)
    )
    assert online <= 3.3 and smoothed <= 2.1


@pytest.mark.slow
def test_the_recorded_runs_of_both_scenarios_reach_their_figures(shared):
    runs, tracker = close_pass.read(shared / "close_pass"), close_pass.gaussian_filter()
    assert close_pass.rms_gospa(runs, [close_pass.track(tracker, run) for run in runs]) <= 3.3
    runs, tracker = (
        crossing.read(shared / "crossing"),
        nebp.gaussian_filter(crossing.gaussian_system()),
    )
    assert (
        np.mean([crossing.mean_gospa(run, state_space.track(run, tracker)) for run in runs]) <= 45
    )
