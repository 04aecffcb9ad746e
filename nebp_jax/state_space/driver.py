"""What both filters offer to users: it checks their arguments, compiles the step, and scans.

Finds the mistakes in a user's state-space model that show only in its values.

The step cannot raise an error under `jit`. So the faults are found on the device, and `refuse`
raises on the host.
"""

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
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.beliefs import Gaussian
from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.programs import compiler_options
from nebp_jax.state_space.refinement import Refine, Refined, enhancer, examples_of, features_after
from nebp_jax.state_space.step import FilterConfig, FilterReport, FilterState, Stages, advance
from nebp_jax.state_space.system import (
    PROBABILITIES,
    System,
    as_array,
    checked_state_size,
    expect_within,
    for_particles,
    possible_state_sizes,
)

_ROUNDING = 1e-5
"""Rounding alone may take a probability this far outside [0, 1]."""
_COARSEST = 0.05
"""Neighbouring floats may lie at most this share of the measurement noise apart."""
_DRAWS = 8


def wrong_probabilities(system: System, state: FilterState) -> dict[str, Float[Array, ""]]:
    """Tries the functions for p_d and p_s on the live objects' particles, or on their means.

    Returns each function's largest value outside [0, 1], or 0 if it has none.
    """
    is_gaussian, worst = isinstance(state.belief, Gaussian), {}
    states = state.belief.mean[:, None] if is_gaussian else state.particles
    counts = (state.existence[:, None] > 0) & (is_gaussian or state.weights > 0)
    for name in PROBABILITIES:
        if callable(function := getattr(system, name)):
            values = jax.vmap(jax.vmap(as_array(function)))(states)
            worst[name] = _largest(values, counts & (jnp.abs(values - 0.5) > 0.5 + _ROUNDING))
    return worst


def coarse_value(
    config: FilterConfig, z: Float[Array, "*T J m"], valid: Bool[Array, "*T J"]
) -> Float[Array, ""]:
    """Returns the largest value of a state or a measurement that floats cannot resolve, or 0.

    Of several scans, it tries new objects in the one whose measurements are largest on average.
    A likelihood may be very sharp in a few places, as that of a bearing is beside its sensor. So a
    value counts only if it is coarse for most draws of `birth`, and for half of the measurements.
    """
    system = for_particles(config.system)
    if z.ndim == 3:
        scan = jnp.nanargmax(jnp.abs(z).mean((1, 2), where=valid[..., None]))
        z, valid = z[scan], valid[scan]

    def trial(key: Array, measurement: Float[Array, " m"]) -> tuple[Array, Array]:
        newborn = as_array(system.birth)(key, measurement)

        def log_likelihood(pair: Float[Array, " n+m"]) -> Array:
            return as_array(system.log_likelihood)(*jnp.split(pair, [len(newborn)]))

        pair = jnp.append(newborn, measurement)
        return pair, _is_coarse(log_likelihood, pair)

    keys = jax.random.split(jax.random.key(0), _DRAWS)
    pairs, votes = jax.vmap(jax.vmap(trial, (None, 0)), (0, None))(keys, z)
    is_coarse = (votes.mean(0) >= 0.75) & valid[:, None]
    return _largest(pairs[0], is_coarse & (2 * is_coarse.sum(0) >= valid.sum()))


def _is_coarse(
    log_likelihood: Callable[[Array], Array], point: Float[Array, " k"]
) -> Bool[Array, " k"]:
    """Tells along which axes the likelihood is too sharp for the spacing of floats at `point`.

    For Gaussian noise sigma, a second difference with the step h is (h / sigma)^2. A value that
    is only compared, such as a class, gives the same jump for any h, and so does not count.
    Nor does a small whole number, which floats hold exactly.
    """
    middle, spacing = log_likelihood(point), jnp.diag(jnp.spacing(point))

    def curvature(floats: int) -> Array:
        ahead, behind = (jax.vmap(log_likelihood)(point + n * spacing) for n in (floats, -floats))
        return jnp.abs(ahead + behind - 2 * middle)

    near, far = curvature(16), curvature(64)
    least = (16 * _COARSEST) ** 2 + _ROUNDING * jnp.abs(middle)
    is_code = (point == point.round()) & (jnp.abs(point) < 2**16)
    return (near > least) & (far > 1.01 * near) & ~is_code


def _largest(values: Float[Array, "..."], counts: Bool[Array, "..."]) -> Float[Array, ""]:
    """Returns the value of the largest magnitude among those that count, or 0 if none does."""
    counted = jnp.append(jnp.where(counts, values, 0), 0)
    return counted[jnp.abs(counted).argmax()]


def refuse(probabilities: dict[str, Any], coarse: Any) -> None:
    """Raises `ValueError` if `wrong_probabilities` or `coarse_value` has found a fault."""
    for name, values in probabilities.items():
        if len(wrong := np.extract(values, values)):
            raise ValueError(
                f"{name}: the function returned {wrong[0]:g}, but a probability lies between 0 "
                "and 1. Return a share, not a percentage; or limit it with jnp.clip"
            )
    if coarse:
        raise ValueError(
            f"z: near {coarse:.7g}, {coarse.dtype} moves in steps of "
            f"{abs(np.spacing(coarse)):.2g}, which is too coarse for the model's noise. "
            "Subtract a nearby origin from all positions while they are still float64, "
            "or turn on jax_enable_x64"
        )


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
