import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax import Weights, enhance
from nebp_jax.bp.association import _converge_forward, sum_of_others

associate = jax.jit(nebp.associate)


def enumerate_exactly(weights):
    """p(a_i = j) with the miss in the last column, and each new object's existence."""
    miss, pair, birth = (np.asarray(part, float) for part in weights)
    objects, measurements = pair.shape
    table, born = np.zeros((objects, measurements + 1)), np.zeros(measurements)
    for choice in itertools.product(range(-1, measurements), repeat=objects):
        taken = [j for j in choice if j >= 0]
        if len(set(taken)) == len(taken):
            free = ~np.isin(np.arange(measurements), taken)
            factors = np.column_stack([pair, miss])[np.arange(objects), choice]
            weight = factors.prod() * (1 + birth[free]).prod()
            table[np.arange(objects), choice] += weight
            born += weight * free * birth / (1 + birth)
    return table / table[0].sum(), born / table[0].sum()


def random_weights(seed, mask, scale=3.0):
    rng = np.random.default_rng(seed)
    objects, measurements = mask.shape
    pair = scale * rng.lognormal(size=mask.shape) * mask
    return Weights(rng.uniform(0.05, 1, objects), pair, rng.uniform(0, 2, measurements))


def assert_marginals(weights, tolerance):
    result, (table, born) = associate(weights), enumerate_exactly(weights)
    np.testing.assert_allclose(np.column_stack([result.paired, result.missed]), table, 0, tolerance)
    np.testing.assert_allclose(result.born, born, 0, tolerance)


TREE = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [0, 1, 0, 0]])


@pytest.mark.parametrize("seed", range(10))
def test_marginals_are_exact_on_trees(seed):
    assert_marginals(random_weights(seed, TREE), 1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_marginals_are_close_on_loops(seed):
    assert_marginals(random_weights(seed, np.ones((4, 4)), scale=1.0), 0.06)


@pytest.mark.parametrize("seed", range(5))
def test_ratios_of_1e12_stay_finite_and_right(seed):
    weights = random_weights(seed, TREE)
    weights.pair[[0, 1, 3], [0, 1, 1]] *= 1e12
    assert_marginals(weights, 1e-5)


def fixed_point(weights, iterations=30_000):
    """p(a_i = j) by the printed messages, in float64, for a batch of problems."""
    miss, pair, birth = weights
    rows, columns = (1 - np.eye(n) for n in pair.shape[-2:])
    nu = np.ones_like(pair)
    for _ in range(iterations):
        nu = 1 / (1 + birth + rows @ (pair / (miss[:, None] + (pair * nu) @ columns)))
    return pair * nu / (miss + (pair * nu).sum(-1))[..., None]


@pytest.mark.parametrize(
    ("strength", "rival", "size"), [(1e5, 0.99, 2), (1e7, 0.999, 2), (1e3, 0.97, 3), (1e9, 0.9, 4)]
)
def test_strong_near_ties_reach_the_fixed_point_and_its_gradient(strength, rival, size):
    def weights(rival):
        pair = strength * (rival + (1 - rival) * np.eye(size))
        return Weights(np.full(size, 0.1), pair, np.zeros(size))

    step = (1 - rival) / 100
    below, at, above = fixed_point(weights(rival + step * np.arange(-1, 2)[:, None, None]))[:, 0, 0]
    chance, slope = jax.value_and_grad(lambda x: associate(weights(x)).paired[0, 0])(rival)
    assert chance == pytest.approx(at, abs=1e-3)
    assert slope == pytest.approx((above - below) / (2 * step), rel=0.03, abs=1e-3)


@pytest.mark.parametrize("seen", [3, 4])
def test_strong_clusters_reach_the_fixed_point_within_a_few_thousand_iterations(seen):
    """In a full cluster all messages drift for very long, while no probability moves."""
    rng = np.random.default_rng(seen)
    pair = 10 ** rng.uniform(2, 7, (30, 1, 1)) * rng.lognormal(0, 0.7, (30, 4, seen))
    weights = Weights(np.full(4, 0.1), pair, np.full(seen, 0.5))

    def solve(pair):
        _, (*_, iterations) = _converge_forward(weights._replace(pair=pair))
        return nebp.associate(weights._replace(pair=pair)).paired, iterations

    paired, iterations = jax.jit(jax.vmap(solve))(pair)
    np.testing.assert_allclose(paired, fixed_point(weights), 0, 5e-3)
    assert iterations.max() < 3000


def test_leave_one_out_sums_do_not_cancel():
    others = sum_of_others(jnp.array([[3e7, 1, 0.5]]), axis=1)
    np.testing.assert_allclose(others, [[1.5, 3e7, 3e7]], rtol=1e-6)


def test_padding_changes_nothing():
    miss, pair, birth = weights = random_weights(0, np.ones((3, 4)))
    padded = Weights(
        np.pad(miss, (0, 5), constant_values=1), np.pad(pair, (0, 5)), np.pad(birth, (0, 5))
    )
    np.testing.assert_allclose(associate(padded).paired[:3, :4], associate(weights).paired, 1e-5)


def test_vmap_gives_each_problem_its_own_answer():
    problems = [random_weights(seed, np.ones((3, 4))) for seed in range(4)]
    together = jax.jit(jax.vmap(associate))(jax.tree.map(lambda *parts: np.stack(parts), *problems))
    np.testing.assert_allclose(together.paired, [associate(p).paired for p in problems], 0, 1e-5)


def test_gradient_through_enhancement_matches_differences_of_enumeration():
    weights, omega, mu = random_weights(1, TREE), np.array([0.9, 0.5, 0.7, 0.3]), 0.1 * TREE

    def exact(omega):
        total = weights.miss + weights.pair.sum(1)
        pair = omega * weights.pair / total[:, None] + mu
        return enumerate_exactly((weights.miss / total, pair, omega * weights.birth))[0][1, 1]

    gradient = jax.grad(lambda omega: associate(enhance(weights, omega, mu)).paired[1, 1])(omega)
    differences = [(exact(omega + step) - exact(omega - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 3)])
def test_gradients_are_finite_with_nothing_to_associate(shape):
    def total(weights):
        return sum(part.sum() for part in associate(weights))

    gradient = jax.grad(total)(Weights(jnp.ones(shape[0]), jnp.zeros(shape), jnp.zeros(shape[1])))
    assert all(np.isfinite(part).all() for part in gradient)


def test_wrong_shapes_name_the_argument():
    weights = random_weights(0, TREE)
    with pytest.raises(ValueError, match=r"weights.birth: expected shape \[4\], got \[3\]"):
        nebp.associate(weights._replace(birth=np.ones(3)))
    with pytest.raises(ValueError, match="^mu: "):
        enhance(weights, np.ones(4), np.ones((4, 3)))


@pytest.mark.slow
def test_a_head_start_on_the_best_pairs_leads_to_the_same_marginals(monkeypatch):
    rng = np.random.default_rng(0)
    objects = rng.uniform(0, 20, (150, 2))
    measurements = objects[:140] + rng.normal(0, 0.3, (140, 2))
    pair = 300 * np.exp(-((objects[:, None] - measurements) ** 2).sum(2) / 0.5)
    weights = Weights(np.full(150, 0.1), pair, np.full(140, 0.1))
    monkeypatch.setattr("nebp_jax.bp.association.TOLERANCE", 1e-6)
    monkeypatch.setattr("nebp_jax.bp.association.MAX_ITERATIONS", 20_000)
    result = nebp.associate(weights)
    monkeypatch.setattr("nebp_jax.bp.association._CROWD", 1000)
    np.testing.assert_allclose(result.paired, nebp.associate(weights).paired, 0, 1e-3)
