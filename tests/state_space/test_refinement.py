"""`particle_filter` with `refine`, against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nebp_jax as nebp
from tests.state_space.test_particle_filter import BIRTHS, CLUTTER, KEY, NOISE, WALK

BP = nebp.particle_filter(WALK, 4000, capacity=3, state_size=1, feature_size=1)


def test_omega_and_mu_enter_as_in_the_papers_equations():
    def refine(graph):  # omega is the measurement's feature.
        return graph.measurements.shapes["features"][:, 0], jnp.full_like(graph.reach, 0.7)

    tracker = dataclasses.replace(BP, refine=refine)
    state = tracker.init(np.zeros((1, 4000, 1)), 0.5)
    scan = [[0.4], [np.nan]], [True, False], 0.0, [[0.25], [np.nan]]
    state, report = tracker.step(KEY, state, *scan)
    r = 0.5 * WALK.survival_probability
    miss, pair = 1 - r * 0.9, r * 0.9 * stats.norm.pdf(0.4, 0, NOISE) / CLUTTER
    miss, pair = miss / (miss + pair), 0.25 * pair / (miss + pair) + 0.7
    paired = pair / (pair + miss * (1 + 0.25 * BIRTHS / CLUTTER))
    np.testing.assert_allclose(report.association[0], [paired, 0], 1e-4)
    np.testing.assert_allclose(report.refinement.mu, [[0.7, 0], [0, 0], [0, 0]])
    assert state.features[0, 0] == 0.25


def test_mu_moves_the_particles_even_for_a_pair_that_screening_skipped():
    tracker = dataclasses.replace(
        BP, screening=True, refine=lambda graph: (jnp.ones(1), 1e4 * graph.reach)
    )
    state = tracker.init(np.linspace(0, 1, 4000)[None, :, None])
    _, report = tracker.step(KEY, state, [[6.0]], [True], 0.0, [[0]])
    x = np.linspace(0, 1, 4000)
    assert report.refinement.graph.edges[0, 0, 0] == 0
    expected = np.average(x, weights=stats.norm.pdf(6, x, NOISE))
    np.testing.assert_allclose(report.state[0], expected, 1e-3)


@pytest.mark.medium
def test_examples_pair_each_object_with_its_own_measurement_and_fit_the_papers_gnn():
    order = np.random.default_rng(0).permuted(np.tile([0, 1, 2], (5, 1)), axis=1)
    z = (
        np.array([0.0, 20, 40])[order, None]
        + 100 * (order == 2)[..., None] * np.arange(5)[:, None, None]
    )
    scans = z, np.ones((5, 3), bool), 1.0, 1.0 * order[..., None]
    graph, true, same = BP.examples(KEY, BP.init(), *scans, truth=np.where(order == 2, -1, order))
    np.testing.assert_array_equal(true, order < 2)
    time, i, j = np.nonzero(same)
    assert time.tolist() == [1, 1, 2, 2, 3, 3, 4, 4]
    np.testing.assert_array_equal(graph.objects.shapes["features"][time, i, 0], order[time, j])

    gnn, first = nebp.Gnn(4, 1), jax.tree.map(lambda rows: rows[0], graph)
    variables = jax.jit(gnn.init)(KEY, first)
    tracker = dataclasses.replace(BP, refine=functools.partial(gnn.apply, variables))
    omega = tracker.scan(KEY, tracker.init(), *scans)[1].refinement.omega[0]
    np.testing.assert_allclose(omega, jax.nn.sigmoid(gnn.apply(variables, first)[0]), 1e-4)


def test_features_and_corrections_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"features: with a feature_size of 1, .*\[1, 1\]"):
        BP.step(KEY, BP.init(), [[0.0]], [True], 1.0)
    tracker = dataclasses.replace(BP, refine=lambda graph: (jnp.ones(1), jnp.ones(1)))
    with pytest.raises(ValueError, match="refine: mu"):
        tracker.step(KEY, BP.init(), [[0.0]], [True], 1.0, [[0]])


def test_a_nan_in_one_measurement_or_feature_leaves_the_others_alone():
    def refine(graph):  # Every measurement hears of all the others.
        heard = graph.measurements.motion.sum() + graph.measurements.shapes["features"].sum()
        return (0 * heard + 1) * jnp.array([1, 1, jnp.nan]), 0 * graph.reach

    tracker = dataclasses.replace(BP, refine=refine)
    state = tracker.init(np.zeros((1, 4000, 1)))
    _, report = tracker.step(
        KEY, state, [[0], [np.nan], [50]], [True] * 3, 1.0, [[np.nan], [0], [0]]
    )
    assert report.association[0, 0] > 0.9 and report.refinement.omega.tolist() == [1, 1, 1]
    assert report.nans >= 1
