"""With its default settings, `particle_filter` loses no object and refuses a faulty model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import laplace, norm

import nebp_jax as nebp
from tests.state_space.test_particle_filter import KEY, WALK

GRID = np.tile(20.0 * np.column_stack(np.divmod(np.arange(36), 6)), (4, 1, 1))
VALID = np.ones((4, 36), bool)


def filter_of(capacity=None, **fields):
    return nebp.particle_filter(dataclasses.replace(WALK, **fields), 100, capacity, state_size=2)


def test_the_state_grows_to_what_a_large_one_would_hold():
    tracker, large = filter_of(), filter_of(256)
    _, expected = large.scan(KEY, large.init(), GRID, VALID, 1.0)
    _, reports = tracker.scan(KEY, tracker.init(), GRID, VALID, 1.0)
    assert reports.declared[-1].sum() == 36 and not reports.dropped.any()
    np.testing.assert_array_equal(reports.state, expected.state)
    state = tracker.init()
    for key, z in zip(jax.random.split(KEY, 4), GRID, strict=True):
        state, report = tracker.step(key, state, z, VALID[0], 1.0)
    np.testing.assert_allclose(report.state, expected.state[-1], 0, 1e-3)
    assert len(tracker.init(np.zeros((20, 100, 2))).identity) == 20


def test_a_capacity_that_was_set_or_traced_stays():
    fixed, free = filter_of(16), filter_of()
    for step in (fixed.step, jax.jit(free.step)):
        assert step(KEY, free.init(), GRID[0], VALID[0], 1.0)[1].dropped == 20


@pytest.mark.medium
def test_examples_grow_too():
    tracker, truth = filter_of(), np.tile(np.arange(36), (4, 1))
    examples = tracker.examples(KEY, tracker.init(), GRID, VALID, 1.0, truth=truth)
    assert examples.same_object[-1].sum() == 36


def test_rare_births_are_not_all_pruned():
    tracker = filter_of(birth_intensity=1e-8)
    z = np.zeros((10, 1, 2))
    assert tracker.scan(KEY, tracker.init(), z, VALID[0, :10, None], 1.0)[1].declared[-1].sum() == 1


@pytest.mark.parametrize("density", [norm, laplace])
def test_coordinates_that_float32_cannot_resolve_are_refused(density):
    tracker = filter_of(log_likelihood=lambda x, z: density.logpdf(z, x, 0.5).sum())
    for place in ([5e5, 5.4e6], [0, -4e6]):
        with pytest.raises(ValueError, match="^z: near .* Subtract a nearby origin"):
            tracker.step(KEY, tracker.init(), [place, [0, 0]], [True, True], 1.0)
    _, report = tracker.step(KEY, tracker.init(), [[2e4, -3e4], [0, 5e6]], [True, False], 1.0)
    assert report.existence.max() > 0.1


def test_large_values_are_fine_where_the_noise_is_wide_or_they_are_only_compared():
    def log_likelihood(x, z):
        return norm.logpdf(z[0], x[0], 300) + jnp.where(x[1] == z[1], 0, -5)

    tracker = filter_of(log_likelihood=log_likelihood, birth=lambda key, z: z)
    assert tracker.step(KEY, tracker.init(), [[5e6, 7e6]], [True], 1.0)[1].existence.max() > 0.1


@pytest.mark.parametrize("name", ["detection_probability", "survival_probability"])
def test_a_function_whose_value_is_no_probability_is_refused(name):
    tracker = filter_of(**{name: lambda x: jnp.where(x[0] > 50, 90, 0.9)})
    assert tracker.scan(KEY, tracker.init(), GRID[:, :2], VALID[:, :2], 1.0)[1].declared.any()
    with pytest.raises(ValueError, match=f"^{name}: the function returned 90, .* percentage"):
        tracker.scan(KEY, tracker.init(), GRID[:, -2:], VALID[:, :2], 1.0)


def test_a_bearing_from_right_beside_its_sensor_is_no_fault():
    def log_likelihood(x, z):  # The sensor stands at (0, 5000), and z is a range and a bearing.
        offset = x - jnp.array([0, 5000])
        polar = jnp.array([jnp.hypot(*offset), jnp.arctan2(offset[1], offset[0])])
        return norm.logpdf(z, polar, jnp.array([25, 0.009])).sum()

    def birth(key, z):
        distance, bearing = z + jax.random.normal(key, (2,)) * jnp.array([25, 0.009])
        return jnp.array([0, 5000]) + abs(distance) * jnp.array(
            [jnp.cos(bearing), jnp.sin(bearing)]
        )

    z = np.column_stack([np.ones(50), np.linspace(-3, 3, 50)])[:, None]
    tracker = filter_of(16, log_likelihood=log_likelihood, birth=birth)
    _, reports = tracker.scan(KEY, tracker.init(), z, np.ones((50, 1), bool), 1.0)
    assert reports.existence.any()
