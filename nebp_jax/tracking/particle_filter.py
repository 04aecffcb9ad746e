"""The public face of `bp/particle_filter.py`: it checks arguments, compiles, and scans."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from nebp_jax.bp.particle_filter import FilterConfig, FilterReport, FilterState, advance
from nebp_jax.bp.shapes import expect
from nebp_jax.bp.state_space import (
    checked_state_size,
    expect_number,
    largest_state_size,
)
from nebp_jax.bp.trees import Leaf
from nebp_jax.bp.weighted import equally_weighted
from nebp_jax.runtime.compiler import compiler_options

Result = tuple[FilterState, FilterReport]


@dataclasses.dataclass(frozen=True)
class ParticleFilter(FilterConfig):
    """A multi-object tracker for a `StateSpace`, with `capacity` slots of so many `particles`.

    `init`, `step` and `scan` are pure functions, and work under `jit`, `vmap` and `lax.scan`.
    """

    _: dataclasses.KW_ONLY
    state_size: int | None = None
    """n. Without it, `init` works n out from the functions of `system`."""

    def __post_init__(self) -> None:
        for name in ("particles", "capacity", "state_size"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value > 0):
                raise ValueError(f"{name}: must be a positive integer, not {value}")
        for name in ("declare_above", "prune_below", "unclaimed_above", "resample_below"):
            expect_number(name, getattr(self, name), 0, 1)
        for values in jax.tree.leaves(self.bandwidth):
            for value in values.ravel() if np.ndim(values) else [values]:
                expect_number("bandwidth", value, 0, 1)

    def init(
        self, particles: Float[Leaf, "K N n"] | None = None, existence: Float[Leaf, " #K"] = 1.0
    ) -> FilterState:
        """A state without objects; or with K known ones, which have the identities 0 to K - 1."""
        if particles is None:
            size = self.state_size or largest_state_size(self.system)
            particles = jnp.zeros((0, self.particles, size))
        particles, existence = jnp.asarray(particles, float), jnp.asarray(existence, float)
        known, _, _ = expect("particles", particles, (None, self.particles, self.state_size))
        expect("existence", existence, (known,) if existence.ndim else ())
        if (free := self.capacity - known) < 0:
            raise ValueError(f"particles: {known} objects exceed the capacity of {self.capacity}")
        states = jnp.pad(particles, ((0, free), (0, 0), (0, 0)))
        return FilterState(
            existence=jnp.pad(jnp.full(known, existence, float), (0, free)),
            belief=equally_weighted(states.swapaxes(1, 2)),
            identity=jnp.pad(jnp.arange(known), (0, free), constant_values=-1),
            next_identity=jnp.asarray(known, int),
        )

    def step(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "J m"],
        valid: Bool[Leaf, " J"],
        dt: Float[Leaf, ""],
    ) -> Result:
        """Takes in one scan, `dt` after the last. Rows of `z` that are not `valid` are padding."""
        z, valid, dt = jnp.asarray(z, float), jnp.asarray(valid, bool), jnp.asarray(dt, float)
        expect("valid", valid, expect("z", z, (None, None))[:1])
        expect("dt", dt, ())
        return self._call(_fitted_step, key, state, z, valid, dt)

    def scan(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "T J m"],
        valid: Bool[Leaf, "T J"],
        dt: Float[Leaf, " #T"],
    ) -> Result:
        """`step` over T scans. It returns the last state, and the reports stacked."""
        z, valid, dt = jnp.asarray(z, float), jnp.asarray(valid, bool), jnp.asarray(dt, float)
        expect("valid", valid, expect("z", z, (None, None, None))[:2])
        expect("dt", dt, (len(z),) if dt.ndim else ())
        return self._call(_scan, key, state, z, valid, dt)

    def _call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function` under `jit`. Only the outermost `jit` may have options for the compiler."""
        is_inner = isinstance(jnp.add(0, 0), jax.core.Tracer)
        if (function, is_inner) not in self._compiled:
            options = None if is_inner else compiler_options(for_step=True)
            own = functools.partial(function, self)
            self._compiled[function, is_inner] = jax.jit(own, compiler_options=options)
        return self._compiled[function, is_inner](*arguments)

    @functools.cached_property
    def _compiled(self) -> dict[Any, Callable[..., Result]]:
        return {}


particle_filter = ParticleFilter


def _scan(
    tracker: ParticleFilter, key: Array, state: FilterState, z: Array, valid: Array, dt: Array
) -> Result:
    scans = jax.random.split(key, len(z)), z, valid, jnp.broadcast_to(dt, len(z))
    return jax.lax.scan(lambda state, x: _fitted_step(tracker, x[0], state, *x[1:]), state, scans)


def _fitted_step(
    tracker: ParticleFilter, key: Array, state: FilterState, z: Array, valid: Array, dt: Array
) -> Result:
    """`advance`, for a state that `init` may have made too long, and a scan that may be empty."""
    expect("state.belief.states", state.belief.states, (tracker.capacity, None, tracker.particles))
    size, room = checked_state_size(tracker.system, z.shape[1]), state.belief.states.shape[1]
    if size > room or tracker.state_size not in (None, size):
        raise ValueError(f"birth: it gives {size} values, but the state has {room}; see state_size")
    if tracker.bandwidth is not None and (h := jnp.asarray(tracker.bandwidth)).ndim:
        expect("bandwidth", h, (size,))
    count = len(z)
    if not count:
        z, valid = jnp.zeros((1, z.shape[1])), jnp.zeros(1, bool)
    belief = state.belief._replace(states=state.belief.states[:, :size])
    state, report = advance(tracker, key, dataclasses.replace(state, belief=belief), z, valid, dt)
    states = jnp.pad(state.belief.states, ((0, 0), (0, room - size), (0, 0)))
    state = dataclasses.replace(state, belief=state.belief._replace(states=states))
    return state, dataclasses.replace(report, association=report.association[:, :count])
