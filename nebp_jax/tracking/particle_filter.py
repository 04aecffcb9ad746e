"""The public face of `bp/particle_filter.py`: it checks arguments, compiles, and scans."""

import dataclasses
import functools
import logging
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
    expect_within,
    possible_state_sizes,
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
            expect(name, getattr(self, name), ())
            expect_within(name, getattr(self, name), 0, 1)
        expect_within("bandwidth", self.bandwidth, 0, 1)
        births, clutter = self.system.birth_intensity, self.system.clutter_intensity
        are_numbers = all(
            isinstance(own, int | float) for own in (births, clutter, self.prune_below)
        )
        if are_numbers and 0 < births < self.prune_below * (births + clutter):  # type: ignore[operator]
            logging.warning("no object will be born: births / (births + clutter) < prune_below")

    def init(
        self, particles: Float[Leaf, "K N n"] | None = None, existence: Float[Leaf, " #K"] = 1.0
    ) -> FilterState:
        """A state without objects; or with K known ones, which have the identities 0 to K - 1."""
        expect_within("existence", existence, 0, 1)
        sizes = {self.state_size or 0}
        if particles is None:
            sizes = sizes if self.state_size else possible_state_sizes(self.system)
            particles = jnp.zeros((0, self.particles, max(sizes)))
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
            is_padded=len(sizes) > 1,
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
        return self._call(_fitted_step, key, state, *_checked_scans(z, valid, dt, time_axes=0))

    def scan(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "T J m"],
        valid: Bool[Leaf, "T J"],
        dt: Float[Leaf, " #T"],
    ) -> Result:
        """`step` over T scans. It returns the last state, and the reports stacked."""
        return self._call(_scan, key, state, *_checked_scans(z, valid, dt, time_axes=1))

    def _call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function` under `jit`. Only the outermost `jit` may have options for the compiler."""
        is_inner = isinstance(jnp.add(0, 0), jax.core.Tracer)
        if (function, is_inner) not in self._compiled:
            options = None if is_inner else compiler_options("step")
            own = functools.partial(function, self)
            self._compiled[function, is_inner] = jax.jit(own, compiler_options=options)
        return self._compiled[function, is_inner](*arguments)

    @functools.cached_property
    def _compiled(self) -> dict[Any, Callable[..., Result]]:
        return {}


particle_filter = ParticleFilter


def _checked_scans(z: Leaf, valid: Leaf, dt: Leaf, time_axes: int) -> tuple[Array, Array, Array]:
    """The arguments of `step`, or with one axis of time those of `scan`, as arrays."""
    expect_within("dt", dt, 0, np.inf)
    z, valid, dt = jnp.asarray(z, float), jnp.asarray(valid, bool), jnp.asarray(dt, float)
    shape = expect("z", z, (None,) * (time_axes + 2))
    expect("valid", valid, shape[:-1])
    expect("dt", dt, shape[:time_axes] if dt.ndim else ())
    return z, valid, dt


def _scan(
    tracker: ParticleFilter, key: Array, state: FilterState, z: Array, valid: Array, dt: Array
) -> Result:
    scans = jax.random.split(key, len(z)), z, valid, jnp.broadcast_to(dt, len(z))
    return jax.lax.scan(lambda state, x: _fitted_step(tracker, x[0], state, *x[1:]), state, scans)


def _fitted_step(
    tracker: ParticleFilter, key: Array, state: FilterState, z: Array, valid: Array, dt: Array
) -> Result:
    """`advance`, for a state that `init` may have made too long, and a scan that may be empty."""
    size = checked_state_size(tracker.system, z.shape[1])
    _, _, room = expect(
        "state.particles", state.particles, (tracker.capacity, tracker.particles, None)
    )
    if size > room or (size < room and not state.is_padded):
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
