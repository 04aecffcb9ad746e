"""The public face of `bp/particle_filter.py`: it checks arguments, compiles, and scans."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.faults import Faults, find_faults, refuse
from nebp_jax.bp.particle_filter import FilterConfig, FilterReport, FilterState, advance
from nebp_jax.bp.particles import equally_weighted
from nebp_jax.bp.state_space import checked_state_size, expect_within, possible_state_sizes
from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph
from nebp_jax.nn.losses import Example
from nebp_jax.nn.state_space import Refine, Refined, enhancer, examples_of, features_after
from nebp_jax.runtime.programs import compiler_options

Result = tuple[FilterState, FilterReport]
_Step = tuple[FilterState, tuple[FilterReport, Faults]]

_FIRST_CAPACITY = 16
_MOST_WEIGHTS = 2**29
"""A state does not grow by itself beyond so many weights in a step, which take 2 GB."""


@dataclasses.dataclass(frozen=True)
class ParticleFilter(FilterConfig):
    """A multi-object tracker for a `StateSpace`, with so many `particles` for each object.

    `init`, `step` and `scan` are pure functions, and work under `jit`, `vmap` and `lax.scan`.
    Outside those, they also check the model's values, and add slots unless `capacity` is set.
    """

    _: dataclasses.KW_ONLY
    state_size: int | None = None
    """n. Without it, `init` works n out from the functions of `system`."""
    refine: Refine | None = None
    """Takes a `Graph` to omega and mu, or to their `Logits`. With it, the filter is NEBP."""
    feature_size: int = 0
    """k, the number of `features` that each measurement brings for `refine`."""

    def __post_init__(self) -> None:
        for name in ("particles", "capacity", "state_size"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value > 0):
                raise ValueError(f"{name}: must be a positive integer, not {value}")
        for name in ("declare_above", "prune_below", "unclaimed_above", "resample_below"):
            if (value := getattr(self, name)) is not None:
                expect(name, value, ())
                expect_within(name, value, 0, 1)
        expect_within("bandwidth", self.bandwidth, 0, 1)
        if not (isinstance(self.feature_size, int | np.integer) and self.feature_size >= 0):
            raise ValueError(f"feature_size: must be a count, not {self.feature_size}")
        if self.refine is not None and (
            isinstance(self.refine, nn.Module) or not callable(self.refine)
        ):
            raise ValueError("refine: must be a function, such as partial(gnn.apply, variables)")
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
        capacity = self.capacity or max(_FIRST_CAPACITY, known)
        if known > capacity:
            raise ValueError(f"particles: {known} objects exceed the capacity of {capacity}")
        return FilterState(
            existence=jnp.full(known, existence, float),
            belief=equally_weighted(particles.swapaxes(1, 2)),
            identity=jnp.arange(known),
            next_identity=jnp.asarray(known, int),
            is_padded=len(sizes) > 1,
            features=jnp.zeros((known, self.feature_size)) if self.feature_size else None,
        ).with_capacity(capacity)

    def step(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "J m"],
        valid: Bool[Leaf, " J"],
        dt: Float[Leaf, ""],
        features: Float[Leaf, "J k"] | None = None,
    ) -> Result:
        """Takes in one scan, `dt` after the last. Rows of `z` that are not `valid` are padding."""
        return self._run(_step, key, state, *self._checked(z, valid, dt, features, 0))

    def scan(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "T J m"],
        valid: Bool[Leaf, "T J"],
        dt: Float[Leaf, " #T"],
        features: Float[Leaf, "T J k"] | None = None,
    ) -> Result:
        """`step` over T scans. It returns the last state, and the reports stacked."""
        return self._run(_scan, key, state, *self._checked(z, valid, dt, features, 1))

    def examples(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "T J m"],
        valid: Bool[Leaf, "T J"],
        dt: Float[Leaf, " #T"],
        features: Float[Leaf, "T J k"] | None = None,
        *,
        truth: Int[Leaf, "T J"],
    ) -> Example:
        """Runs `scan`, and returns the graph of each step with its labels, for training a GNN.

        `truth` is the number of each measurement's true object, or -1 for a false alarm.
        """
        expect("truth", truth := jnp.asarray(truth, int), np.shape(valid))
        last, reports = self._refining.scan(key, state, z, valid, dt, features)
        return jax.jit(examples_of)(state.with_capacity(len(last.identity)), reports, truth)

    @functools.cached_property
    def _refining(self) -> "ParticleFilter":
        """The same filter, which builds graphs even if it has no `refine`."""
        return self if self.refine else dataclasses.replace(self, refine=_as_bp)

    def _checked(
        self, z: Leaf, valid: Leaf, dt: Leaf, features: Leaf, time_axes: int
    ) -> list[Array]:
        """The arguments of `step`, or with one axis of time those of `scan`, as arrays."""
        expect_within("dt", dt, 0, np.inf)
        z, valid, dt = jnp.asarray(z, float), jnp.asarray(valid, bool), jnp.asarray(dt, float)
        shape = expect("z", z, (None,) * (time_axes + 2))
        expect("valid", valid, shape[:-1])
        expect("dt", dt, shape[:time_axes] if dt.ndim else ())
        features = jnp.asarray(np.zeros((*shape[:-1], 0)) if features is None else features, float)
        if features.shape != (needed := (*shape[:-1], self.feature_size)):
            cause = f"with a feature_size of {self.feature_size}, expected shape {list(needed)}"
            raise ValueError(f"features: {cause}, got {list(features.shape)}")
        return [z, valid, dt, features]

    def _run(
        self, function: Callable[..., _Step], key: Array, state: FilterState, z: Array, *more: Array
    ) -> Result:
        """Calls `_step` or `_scan`. Where values can be read, it also refuses faults.

        There, too, a run that has lost an object is repeated with twice the slots, unless the user
        has set their number.
        """
        while True:
            after, (report, faults) = self._call(function, key, state, z, *more)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(report)):
                return after, report
            refuse(jax.device_get(faults))
            if self.capacity or not np.any(np.asarray(report.dropped)):
                return after, report
            capacity = 2 * len(state.identity)
            if capacity * z.shape[-2] * self.particles > _MOST_WEIGHTS:
                raise ValueError(
                    f"capacity: {capacity // 2} slots are too few, and more would take gigabytes. "
                    "Use fewer particles or a higher prune_below, or set the capacity yourself"
                )
            state = state.with_capacity(capacity)

    def _call(self, function: Callable[..., _Step], *arguments: Any) -> _Step:
        """`function` under `jit`. Only the outermost `jit` may have options for the compiler."""
        is_inner = isinstance(jnp.add(0, 0), jax.core.Tracer)
        if (function, is_inner) not in self._compiled:
            options = None if is_inner else compiler_options("step")
            own = functools.partial(function, self)
            self._compiled[function, is_inner] = jax.jit(own, compiler_options=options)
        return self._compiled[function, is_inner](*arguments)

    @functools.cached_property
    def _compiled(self) -> dict[Any, Callable[..., _Step]]:
        return {}


particle_filter = ParticleFilter


def _as_bp(graph: Graph) -> tuple[Array, Array]:
    return jnp.ones(len(graph.measurements.valid)), jnp.zeros_like(graph.reach)


def _scan(
    tracker: ParticleFilter,
    key: Array,
    state: FilterState,
    z: Array,
    valid: Array,
    dt: Array,
    features: Array,
) -> _Step:
    scans = jax.random.split(key, len(z)), z, valid, jnp.broadcast_to(dt, len(z)), features
    return jax.lax.scan(lambda state, x: _step(tracker, x[0], state, *x[1:]), state, scans)


def _step(
    tracker: ParticleFilter,
    key: Array,
    state: FilterState,
    z: Array,
    valid: Array,
    dt: Array,
    features: Array,
) -> _Step:
    """`advance`, for a state that `init` may have made too long, and a scan that may be empty."""
    size = checked_state_size(tracker.system, z.shape[1])
    capacity, _, room = expect(
        "state.particles", state.particles, (tracker.capacity, tracker.particles, None)
    )
    if size > room or (size < room and not state.is_padded):
        raise ValueError(f"birth: it gives {size} values, but the state has {room}; see state_size")
    if tracker.bandwidth is not None and (h := jnp.asarray(tracker.bandwidth)).ndim:
        expect("bandwidth", h, (size,))
    count = len(z)
    if not count:
        z, valid = jnp.zeros((1, z.shape[1])), jnp.zeros(1, bool)
        features = jnp.zeros((1, tracker.feature_size))
    belief = state.belief._replace(states=state.belief.states[:, :size])
    held = jnp.zeros((capacity, 0)) if state.features is None else state.features
    expect("state.features", held, (capacity, tracker.feature_size))
    neural = None if tracker.refine is None else enhancer(tracker.refine, held, z, valid, features)
    state, report = advance(
        tracker, key, dataclasses.replace(state, belief=belief), z, valid, dt, neural
    )
    if tracker.feature_size:
        state = dataclasses.replace(state, features=features_after(held, features, report))
    states = jnp.pad(state.belief.states, ((0, 0), (0, room - size), (0, 0)))
    state = dataclasses.replace(state, belief=state.belief._replace(states=states))
    if not count and (found := report.refinement):
        found = Refined(resized(found.graph, capacity, 0), found.omega[:0], found.mu[:, :0])
        report = dataclasses.replace(report, refinement=found)
    report = dataclasses.replace(report, association=report.association[:, :count])
    return state, (report, find_faults(tracker.system, key, state, z, valid))
