"""What both filters offer to users: it checks their arguments, compiles the step, and scans."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.core.tracers import current_trace
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.programs import compiler_options
from nebp_jax.state_space.faults import coarse_value, refuse, wrong_probabilities
from nebp_jax.state_space.refinement import Refine, Refined, enhancer, examples_of, features_after
from nebp_jax.state_space.step import FilterConfig, FilterReport, FilterState, Stages, advance
from nebp_jax.state_space.system import checked_state_size, expect_within, possible_state_sizes

Result = tuple[FilterState, FilterReport]
_Step = tuple[FilterState, tuple[FilterReport, dict[str, Array]]]
"""The next state, the report, and the model's `wrong_probabilities`."""

FIRST_CAPACITY = 16
_MOST_WEIGHTS = 2**29
"""A state does not grow by itself beyond so many weights in a step, which take 2 GB."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filter(FilterConfig):
    """A multi-object tracker for a user's model. A subclass says what kind of belief it has."""

    # Each subclass makes this a field, in its own place among the positional arguments.
    capacity = cast(int | None, None)
    state_size: int | None = None
    """n. Without it, `init` works n out from the functions of `system`."""
    refine: Refine | None = None
    """Takes a `Graph` to omega and mu, or to their `Logits`. With it, the filter is NEBP."""
    feature_size: int = 0
    """k, the number of `features` that each measurement brings for `refine`."""

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> Stages:
        """Returns what the step does to this filter's kind of belief, in the scan `z`."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_count = isinstance(value, int | np.integer) and value > 0
            if name in ("particles", "capacity", "state_size") and not (is_count or value is None):
                raise ValueError(f"{name}: must be a positive integer, not {value}")
            if name in ("declare_above", "prune_below", "unclaimed_above", "resample_below"):
                expect(name, value, ())
                expect_within(name, value, 0, 1)
            if name == "bandwidth":
                expect_within(name, value, 0, 1)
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

    @functools.cached_property
    def _state_sizes(self) -> set[int]:
        return {self.state_size} if self.state_size else possible_state_sizes(self.system)

    def _state_of(self, belief: Any, existence: Leaf, is_guessed: bool) -> FilterState:
        """Returns a first state. `is_guessed` says that the size of `belief` is `init`'s guess."""
        expect_within("existence", existence, 0, 1)
        known, existence = len(belief[0]), jnp.asarray(existence, float)
        expect("existence", existence, (known,) if existence.ndim else ())
        capacity = self.capacity or max(FIRST_CAPACITY, known)
        if known > capacity:
            raise ValueError(f"init: {known} objects exceed the capacity of {capacity}")
        return FilterState(
            existence=jnp.full(known, existence, float),
            belief=belief,
            identity=jnp.arange(known),
            next_identity=jnp.asarray(known, int),
            is_first=jnp.array(True),
            is_padded=is_guessed and len(self._state_sizes) > 1,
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
        return self._run(_step, key, state, *checked_scans(self, 0, z, valid, dt, features))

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
        return self._run(_scan, key, state, *checked_scans(self, 1, z, valid, dt, features))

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
    def _refining(self) -> "Filter":
        """The same filter, which builds graphs even if it has no `refine`."""
        return self if self.refine else dataclasses.replace(self, refine=_as_bp)

    def _run(self, function: Callable, key: Array, state: FilterState, *scans: Array) -> Result:
        """Calls `_step` or `_scan`. Where values can be read, it also refuses faults.

        There, too, a run that has lost an object is repeated with twice the slots, unless the user
        has set their number.
        """
        z, valid, *_ = scans
        while True:
            after, (report, probabilities) = self._call(function, key, state, *scans)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(report)):
                return after, report
            coarse = self._call(coarse_value, z, valid) if z.size else 0
            refuse(*jax.device_get((probabilities, coarse)))
            if self.capacity or not np.any(np.asarray(report.dropped)):
                return after, report
            # Each pair holds a belief's second part: the particles' weights, or a covariance.
            capacity = 2 * len(state.identity)
            if 2 * state.belief[1].size * z.shape[-2] > _MOST_WEIGHTS:
                raise ValueError(
                    f"capacity: {capacity // 2} slots are too few, and more would take gigabytes. "
                    "Use a higher prune_below or fewer particles, or set the capacity yourself"
                )
            state = state.with_capacity(capacity)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls `function` under `jit`, with our options for XLA unless a transform is active."""
        is_inner = is_transformed()
        if (function, is_inner) not in self._compiled:
            options = None if is_inner else compiler_options("step")
            own = functools.partial(function, self)
            self._compiled[function, is_inner] = jax.jit(own, compiler_options=options)
        return self._compiled[function, is_inner](*arguments)

    @functools.cached_property
    def _compiled(self) -> dict[Any, Callable[..., Any]]:
        return {}


def is_transformed() -> bool:
    """Tells whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    current = current_trace()
    with jax.core.eval_context():
        return current != current_trace()


def checked_scans(
    tracker: Filter, leading: int, z: Leaf, valid: Leaf, dt: Leaf, features: Leaf
) -> list[Array]:
    """Returns the arguments of `step` as arrays, with so many leading axes."""
    expect_within("dt", dt, 0, np.inf)
    z, valid, dt = jnp.asarray(z, float), jnp.asarray(valid, bool), jnp.asarray(dt, float)
    shape = expect("z", z, (None,) * (leading + 2))
    expect("valid", valid, shape[:-1])
    expect("dt", dt, shape[:leading] if dt.ndim else ())
    features = jnp.asarray(np.zeros((*shape[:-1], 0)) if features is None else features, float)
    if features.shape != (needed := (*shape[:-1], tracker.feature_size)):
        cause = f"with a feature_size of {tracker.feature_size}, expected shape {list(needed)}"
        raise ValueError(f"features: {cause}, got {list(features.shape)}")
    return [z, valid, dt, features]


def _as_bp(graph: Graph) -> tuple[Array, Array]:
    return jnp.ones(len(graph.measurements.valid)), jnp.zeros_like(graph.reach)


def _scan(tracker: Filter, key: Array, state: FilterState, *inputs: Array) -> _Step:
    """Runs `_step` over the leading axis of its `inputs`, with a key of its own for each scan."""
    z, valid, dt, features = inputs
    scans = jax.random.split(key, len(z)), z, valid, jnp.broadcast_to(dt, len(z)), features
    return jax.lax.scan(lambda state, x: _step(tracker, x[0], state, *x[1:]), state, scans)


def _step(tracker: Filter, key: Array, state: FilterState, *inputs: Array) -> _Step:
    """`advance`, for a state that `init` may have made too long, and a scan that may be empty."""
    z, valid, dt, features = inputs
    size = checked_state_size(tracker.system, z.shape[1])
    (capacity,) = expect("state.existence", state.existence, (tracker.capacity,))
    room = state.belief[0].shape[1]
    if size > room or (size < room and not state.is_padded):
        raise ValueError(f"birth: it gives {size} values, but the state has {room}; see state_size")
    count = len(z)
    if not count:
        z, valid = jnp.zeros((1, z.shape[1])), jnp.zeros(1, bool)
        features = jnp.zeros((1, tracker.feature_size))
    stages = tracker._stages(key, z)
    state = dataclasses.replace(state, belief=stages.resized(state.belief, size))
    held = jnp.zeros((capacity, 0)) if state.features is None else state.features
    expect("state.features", held, (capacity, tracker.feature_size))
    neural = None if tracker.refine is None else enhancer(tracker.refine, held, z, valid, features)
    state, report = advance(tracker, stages, state, z, valid, dt, neural)
    probabilities = wrong_probabilities(tracker.system, state)
    if tracker.feature_size:
        state = dataclasses.replace(state, features=features_after(held, features, report))
    state = dataclasses.replace(state, belief=stages.resized(state.belief, room))
    if not count and (found := report.refinement):
        found = Refined(resized(found.graph, capacity, 0), found.omega[:0], found.mu[:, :0])
        report = dataclasses.replace(report, refinement=found)
    report = dataclasses.replace(report, association=report.association[:, :count])
    return state, (report, probabilities)
