"""`particle_filter` against the Kalman form, enumeration, and integrals on a grid."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.scipy.stats import norm
from scipy import stats

import nebp_jax as nebp
from benchmarks import crossing, state_space
from nebp_jax.bp.cpu import map_where
from nebp_jax.bp.trees import take
from nebp_jax.state_space.particle_filter import log_likelihood_bound

KEY, COUNT = jax.random.key(0), 20_000
NOISE, PUSH, SPEED, P_D, P_S, CLUTTER, BIRTHS = 0.5, 0.4, 1.5, 0.8, 0.95, 0.02, 0.004


def motion(dt):
    """F and Q of constant velocity."""
    Q = PUSH**2 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    return np.eye(4) + dt * np.eye(4, k=2), Q


def transition(key, x, dt):
    """As users write it: the Cholesky factor of Q is NaN at dt = 0."""
    Q = PUSH**2 * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(2))
    return jax.random.multivariate_normal(key, x.at[:2].add(dt * x[2:]), Q)


LINEAR = nebp.StateSpace(
    transition=transition,
    log_likelihood=lambda x, z: norm.logpdf(z, x[:2], NOISE).sum(),
    birth=lambda key, z: (
        jnp.pad(z, (0, 2)) + jax.random.normal(key, (4,)) * np.repeat([NOISE, SPEED], 2)
    ),
    detection_probability=P_D,
    survival_probability=P_S,
    clutter_intensity=CLUTTER,
    birth_intensity=BIRTHS,
)
TRACKER = nebp.particle_filter(LINEAR, COUNT, capacity=8)
WALK = nebp.StateSpace(
    transition=lambda key, x, dt: x + 0.1 * jax.random.normal(key, x.shape),
    log_likelihood=lambda x, z: norm.logpdf(z, x, NOISE).sum(),
    birth=lambda key, z: z + NOISE * jax.random.normal(key, z.shape),
    clutter_intensity=CLUTTER,
    birth_intensity=BIRTHS,
)


def step(tracker, state, z, dt=1.0, rows=3):
    """The padding is NaN, which must do no harm."""
    z = np.array(z, float)
    padded = np.pad(z, ((0, rows - len(z)), (0, 0)), constant_values=np.nan)
    return jax.device_get(tracker.step(KEY, state, padded, np.arange(rows) < len(z), dt))


def assert_same_reports(*both):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(1.0 * a, 1.0 * b, 1e-3, 1e-3), *both)


def kalman(mean, P, z):
    """The density of z, and the posterior."""
    S = P[:2, :2] + NOISE**2 * np.eye(2)
    K = P[:, :2] @ np.linalg.inv(S)
    return stats.multivariate_normal.pdf(z, mean[:2], S), mean + K @ (z - mean[:2]), P - K @ P[:2]


def blend(weights, parts):
    mean = np.average([m for m, _ in parts], 0, weights)
    return mean, np.average([P + np.outer(m - mean, m - mean) for m, P in parts], 0, weights)


def test_one_object_follows_the_kalman_form():
    """With so little clutter, the mixture that the Gaussian belief approximates has one term."""
    model = nebp.plain_model(
        config=nebp.PlainConfig(P_D, NOISE, PUSH, SPEED, 1e-5, 2e-5)
    ).with_parameters(survival=P_S)
    time = np.array([0, 1, 1.5, 2.5, 3, 4, 5, 6])
    z = np.outer(time, [1, -0.5]) + np.random.default_rng(0).normal(0, 0.3, (8, 2))
    frames, origins = nebp.pad_scene(model, 0, nebp.Scene.of(time, z))
    gaussian = nebp.scan(model, 0, KEY, nebp.init(model, 1), frames)[1]
    tracker = nebp.particle_filter(
        dataclasses.replace(LINEAR, clutter_intensity=1e-5, birth_intensity=2e-5), COUNT, 1
    )
    dt = np.diff(time, prepend=0)
    reports = tracker.scan(KEY, tracker.init(), z[:, None], np.ones((8, 1)), dt)[1]
    np.testing.assert_array_equal(reports.identity, 0)
    np.testing.assert_allclose(reports.existence, gaussian.existence, 0, 0.01)
    np.testing.assert_allclose(
        reports.state[:, 0],
        gaussian.state[:, 0] + np.pad(origins[:, :2], ((0, 0), (0, 2))),
        0,
        0.06,
    )
    np.testing.assert_allclose(reports.covariance[-1], gaussian.covariance[-1], 0, 0.03)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("measurements", [1, 3])
def test_two_objects_agree_with_enumeration(seed, measurements):
    rng = np.random.default_rng(seed)
    means, P, r = np.array([[0, 0, 1, 0], [0, 2, 1, 0.0]]), 0.2 * np.eye(4), rng.uniform(0.4, 1, 2)
    z = np.array([[1, 1], [1, -1.2], [1, 3.2]])[:measurements] + rng.normal(
        0, 0.2, (measurements, 2)
    )
    known = means[:, None] + rng.multivariate_normal(np.zeros(4), P, (2, COUNT))
    _, report = step(TRACKER, TRACKER.init(known, r), z)

    (F, Q), r = motion(1.0), P_S * r
    priors = [(F @ mean, F @ P @ F.T + Q) for mean in means]
    updates = [[kalman(*prior, row) for row in z] for prior in priors]
    p = np.zeros((2, measurements + 1))  # The last column is a miss.
    for a in itertools.product(range(-1, measurements), repeat=2):
        if a[0] < 0 or a[0] != a[1]:
            factors = [
                1 - r[i] * P_D if j < 0 else r[i] * P_D * updates[i][j][0] / (CLUTTER + BIRTHS)
                for i, j in enumerate(a)
            ]
            p[[0, 1], a] += np.prod(factors)
    p /= p.sum(1, keepdims=True)
    np.testing.assert_allclose(report.association[:2, :measurements], p[:, :-1], 0, 0.015)
    assert not report.association[2:].any() and not report.association[:, measurements:].any()
    for i in range(2):
        weights = p[i] * np.append(np.ones(measurements), r[i] * (1 - P_D) / (1 - r[i] * P_D))
        mean, covariance = blend(weights, [update[1:] for update in updates[i]] + [priors[i]])
        assert report.existence[i] == pytest.approx(weights.sum(), abs=0.01)
        np.testing.assert_allclose(report.state[i], mean, 0, 0.04)
        np.testing.assert_allclose(report.covariance[i], covariance, 0, 0.05)
    born = (1 - p[:, :-1].sum(0)) * BIRTHS / (CLUTTER + BIRTHS)
    np.testing.assert_allclose(report.existence[2 : 2 + measurements], born, 0, 0.003)
    assert list(report.detection[2 : 2 + measurements]) == list(range(measurements))
    assert report.nans == report.dropped == 0


def test_no_time_moves_nothing():
    known = np.random.default_rng(0).normal(size=(1, COUNT, 4))
    state, report = step(TRACKER, TRACKER.init(known), np.zeros((0, 2)), dt=0)
    np.testing.assert_array_equal(state.particles[0], np.float32(known[0]))
    assert report.existence[0] == pytest.approx(P_S * (1 - P_D) / (1 - P_S * P_D), rel=1e-5)


def test_the_least_probable_objects_are_dropped_and_identities_are_never_reused():
    known = np.zeros((7, COUNT, 4)) + 100
    state = TRACKER.init(known, [1, 1, 0.01, 1, 1, 1, 1])
    state, report = step(TRACKER, state, [[0, 0], [20, 0]])
    assert report.dropped == 1 and list(report.identity) == [0, 1, 7, 3, 4, 5, 6, 8]
    np.testing.assert_allclose(report.state[[2, 7], :2], [[0, 0], [20, 0]], 0, 0.02)
    assert state.next_identity == 9


def test_functions_of_the_state_and_the_measurement_match_integrals_on_a_grid():
    def p_d(x):
        return 0.95 * (x[0] > -0.5)

    def p_s(x):
        return jax.nn.sigmoid(2 - x[0])

    system = dataclasses.replace(
        WALK,
        detection_probability=p_d,
        survival_probability=p_s,
        clutter_intensity=lambda z: 0.1 * z[0] ** 2,
        birth_intensity=lambda z: 0.01 * (z[0] > 0),
    )
    x, z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), np.array([[1.5], [-0.7]])
    tracker = nebp.particle_filter(system, len(x), 3)
    _, report = step(tracker, tracker.init(x[None, :, None], 0.7), z, dt=0)
    alive, background = 0.7 * np.array(p_s([x])), 0.1 * z**2 + 0.01 * (z > 0)
    posterior = alive * (
        1 - p_d([x]) + p_d([x]) * (stats.norm.pdf(z, x, NOISE) / background).sum(0)
    )
    assert report.existence[0] == pytest.approx(
        posterior.mean() / (posterior.mean() + 1 - alive.mean()), 1e-3
    )
    assert report.state[0, 0] == pytest.approx(np.average(x, weights=posterior), abs=1e-3)
    assert list(report.detection[1:]) == [0, -1]


@pytest.mark.parametrize("shift", [-300.0, 300.0])
def test_densities_beyond_float32_and_no_clutter_are_no_trouble(shift):
    system = dataclasses.replace(
        WALK,
        log_likelihood=lambda x, z: WALK.log_likelihood(x, z) + shift,
        detection_probability=1.0,
        clutter_intensity=0.0,
        birth_intensity=float(np.exp(shift - 60)),
    )
    tracker = nebp.particle_filter(system, 50, 4)
    known = np.broadcast_to(np.array([0.0, 1])[:, None, None], (2, 50, 1))
    _, report = step(tracker, tracker.init(known, 0.5), [[0.25], [500]], dt=0)
    odds = np.exp(norm.logpdf(0.25, np.array([0, 1]), NOISE))
    np.testing.assert_allclose(report.association[:2, 0], odds / odds.sum(), 1e-3)
    assert report.existence[2] == pytest.approx(1) and report.state[2, 0] == pytest.approx(
        500, abs=1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x, z: norm.logpdf(z, x, 0.05).sum(),
        lambda x, z: jnp.log(1.0 * (jnp.abs(z - x) < 0.2).all()),
    ],
)
def test_screening_misses_no_rare_mode_and_no_bounded_likelihood(log_likelihood):
    rng = np.random.default_rng(0)
    known = rng.normal(0, 0.05, (6, 500, 3)) + rng.uniform(-9, 9, (6, 1, 3))
    known[:, -3:] += rng.uniform(-9, 9, (6, 1, 3))
    system, z = dataclasses.replace(WALK, log_likelihood=log_likelihood), known[:, -1]
    trackers = (nebp.particle_filter(system, 500, 12, screening=on) for on in (True, False))
    screened, whole = (step(tracker, tracker.init(known), z, 0, rows=6)[1] for tracker in trackers)
    assert np.diag(whole.association).min() > 0.3
    assert_same_reports(screened, whole)


def wrapped(x, z):
    return norm.logpdf((z - x + np.pi) % (2 * np.pi) - np.pi, 0, 0.1).sum()


@pytest.mark.parametrize(
    "log_likelihood, least, most",
    [
        (wrapped, -np.pi, np.pi),
        (wrapped, 3 * np.pi, 7 * np.pi),
        (lambda x, z: jax.scipy.stats.t.logpdf(z, 4, x, 0.02).sum(), -30, 30),
    ],
)
def test_screening_keeps_the_pairs_of_wrapped_and_heavy_tailed_likelihoods(
    log_likelihood, least, most
):
    rng, system = np.random.default_rng(0), dataclasses.replace(WALK, log_likelihood=log_likelihood)
    states, z = rng.uniform(least, most, (1, 1000)), rng.uniform(-np.pi, np.pi, (200, 1))
    bound = jax.jit(log_likelihood_bound, static_argnums=0)(system, z, z, states)
    log_f = jax.vmap(jax.vmap(log_likelihood, (1, None)), (None, 0))(states, z)
    assert (bound > jax.nn.logsumexp(log_f, 1) - np.log(1000) - 1).all()


def test_the_kernel_keeps_the_moments_and_leaves_chosen_values_alone():
    rng = np.random.default_rng(0)
    mode = rng.integers(3, size=(1, COUNT))
    known = np.dstack([rng.normal(0, 2, (1, COUNT)), mode, mode + rng.normal(0, 0.5, mode.shape)])
    system = dataclasses.replace(
        WALK,
        log_likelihood=lambda x, z: norm.logpdf(z[0], x[0], 0.2),
        clutter_intensity=1e-6,
        birth_intensity=0,
    )
    tracker = nebp.particle_filter(system, COUNT, 1, bandwidth=[0.5, 0, 0.9])
    state, report = step(tracker, tracker.init(known), [[1, 0, 0]], dt=0)
    x = state.particles[0]
    assert report.effective_particles[0] < COUNT / 5 and len(np.unique(x[:, 0])) > 0.95 * COUNT
    assert set(x[:, 1].tolist()) == {0, 1, 2}
    np.testing.assert_allclose(x.mean(0), report.state[0], 0, 0.02)
    np.testing.assert_allclose(np.cov(x.T), report.covariance[0], 0.05, 0.01)


@pytest.mark.medium
def test_trials_under_vmap_equal_single_runs_for_a_state_of_any_length():
    z = np.random.default_rng(0).normal(0, 0.4, (3, 6, 2, 3)) + [[0], [4]]
    valid, keys = np.random.default_rng(1).random((3, 6, 2)) < 0.8, jax.random.split(KEY, 3)

    def run(key, z, valid, p_d):
        system = dataclasses.replace(WALK, detection_probability=p_d)
        tracker = nebp.particle_filter(system, 100, 4, resample_below=0)
        return tracker.scan(key, tracker.init(), z, valid, 1.0)[1]

    inputs = keys, z, valid, np.array([0.6, 0.8, 0.9])
    together, alone = jax.jit(jax.vmap(run))(*inputs), jax.jit(run)
    assert together.state.shape == (3, 6, 4, 3) and together.declared.any()
    for trial in range(3):
        assert_same_reports(take(together, trial), alone(*take(inputs, trial)))


def test_nan_from_the_model_is_counted_and_does_not_spread():
    system = dataclasses.replace(WALK, transition=lambda key, x, dt: jnp.sqrt(x))
    tracker = nebp.particle_filter(system, 4, 2)
    state = tracker.init(np.array([[[-1.0], [4], [4], [4]]]))
    _, report = jax.device_get(tracker.step(KEY, state, np.zeros((0, 1)), [], 1))
    assert report.nans == 1 and report.state[0] == pytest.approx(2)
    assert report.association.shape == (2, 0)
    survived = 0.999 * 3 / 4
    assert report.existence[0] == pytest.approx(0.1 * survived / (1 - 0.9 * survived), rel=1e-4)
    _, report = step(tracker, tracker.init(-np.ones((1, 4, 1))), [[np.nan]])
    assert report.nans == 2 and not report.existence.any() and (report.identity == -1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["detection_probability", "survival_probability"])
def test_nan_as_a_probability_is_counted(name):
    tracker = nebp.particle_filter(
        dataclasses.replace(WALK, **{name: lambda x: jnp.sqrt(x[0])}), 4, 2
    )
    _, report = step(tracker, tracker.init(-np.ones((1, 4, 1))), [[0]], dt=0)
    assert report.nans == 1 and np.isfinite(report.state).all()


@pytest.mark.parametrize(
    "name, function, message",
    [
        ("transition", lambda key, x, dt: x[:3], r"expected shape \[4\], got \[3\]"),
        ("transition", lambda x, dt: x, "it raised TypeError"),
        ("log_likelihood", lambda x, z: z - x[:2], r"expected shape \[\], got \[2\]"),
        ("birth", lambda key, z: z[0], r"expected shape \[any\], got \[\]"),
        ("birth", lambda key, z: z.reshape(3).coss(), "AttributeError"),
        ("detection_probability", lambda x: x, "expected shape"),
        ("survival_probability", 1.5, "must lie between 0 and 1"),
        ("clutter_intensity", np.ones(2), "expected shape"),
        ("birth_intensity", lambda z: z, "expected shape"),
    ],
)
def test_a_wrong_function_is_named(name, function, message):
    with pytest.raises(ValueError, match=f"^{name}.*{message}"):
        tracker = nebp.particle_filter(dataclasses.replace(LINEAR, **{name: function}), 10, 2)
        step(tracker, tracker.init(), [[0, 0]])


def test_wrong_arguments_are_named():
    tracker = nebp.particle_filter(WALK, 10, 2)
    with pytest.raises(ValueError, match="^valid: expected shape"):
        tracker.step(KEY, tracker.init(), np.zeros((3, 2)), np.ones(2), 1)
    with pytest.raises(ValueError, match="^birth: .*state_size"):
        tracker.step(KEY, tracker.init(), np.zeros((1, 20)), [True], 1)
    with pytest.raises(ValueError, match="^birth: it gives 1 values, but the state has 3"):
        tracker.step(KEY, tracker.init(np.zeros((1, 10, 3))), [[0]], [True], 1)
    with pytest.raises(ValueError, match="^dt: must lie between"):
        tracker.step(KEY, tracker.init(), [[0]], [True], -1)
    with pytest.raises(ValueError, match="^existence: must lie between"):
        tracker.init(np.zeros((1, 10, 3)), 1.05)
    with pytest.raises(ValueError, match="^capacity: must be a positive integer"):
        nebp.particle_filter(WALK, capacity=0)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    tracker = nebp.particle_filter(WALK, 10, 2, state_size=2)
    run = jax.jit(lambda z: tracker.step(jax.random.key(0), tracker.init(), z, np.ones(3), 1))
    # Exporting raises if the step calls back to the host.
    text = export.export(run, platforms=[platform])(np.zeros((3, 2), np.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in text and all("HIGHEST" in product for product in products)


def test_skipping_rows_equals_computing_all_of_them():
    needed = np.random.default_rng(0).random((2, 5, 7)) < np.linspace(0, 1, 5)[:, None]
    values = np.arange(needed.size, dtype=np.float32).reshape(needed.shape)

    def squares(needed, values):
        return map_where(needed, lambda k: jnp.asarray(values)[k] ** 2, -values)

    expected = np.where(needed, values**2, -values)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(squares))(needed, values), expected)
    np.testing.assert_array_equal(squares(needed[0, 0], values[0, 0]), expected[0, 0])


@pytest.mark.slow
def test_crossing_objects_are_tracked_better_than_by_the_authors_code(shared):
    runs = crossing.read(shared / "crossing")
    assert np.mean([crossing.mean_gospa(run, state_space.track(run)) for run in runs]) <= 46
