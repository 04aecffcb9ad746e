"""The methods that both state-space filters share, which check arguments and run the step."""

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

from nebp_jax.bp.trees import Leaf, expect, expect_within, one_or_each, with_slots
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph
from nebp_jax.nn.losses import Example, follow_identities, same_object
from nebp_jax.runtime.programs import compiler_options
from nebp_jax.state_space import checks
from nebp_jax.state_space.step import FilterConfig, FilterState, Refined, Result, Scans, advance

_Step = tuple[FilterState, tuple[Any, dict[str, Array]]]
"""The next state, and a pair of the report and the result of `checks.wrong_probabilities`."""

FIRST_CAPACITY = 16
"""The number of slots that a state starts with, if the user has not set a capacity."""
_MOST_WEIGHTS = 2**29
"""The most values (2 GB) that a step may hold for its pairs after the state has grown by itself."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filter(FilterConfig):
    """The base class of `gaussian_filter` and `particle_filter`, with `step` and `scan`.

    Each subclass supplies the representation of an object's state distribution.
    """

    # Each subclass declares this as a field, to choose its place among the positional arguments.
    capacity = cast(int | None, None)

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> Any:
        """Returns the operations that predict and update objects, for the measurements `z`."""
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
        is_function = callable(self.refine) and not isinstance(self.refine, nn.Module)
        if self.refine is not None and not is_function:
            raise ValueError("refine: must be a function, such as partial(gnn.apply, variables)")
        births, clutter = self.system.birth_intensity, self.system.clutter_intensity
        are_numbers = all(isinstance(x, int | float) for x in (births, clutter, self.prune_below))
        if are_numbers and 0 < births < self.prune_below * (births + clutter):  # type: ignore[operator]
            logging.warning("no object will be born: births / (births + clutter) < prune_below")

    @functools.cached_property
    def _state_sizes(self) -> set[int]:
        """The lengths that a state may have: `state_size`, or else all that suit the model."""
        return {self.state_size} if self.state_size else checks.possible_state_sizes(self.system)

    def _state_of(self, belief: Any, existence: Leaf, is_guessed: bool) -> FilterState:
        """Builds the initial `FilterState` from the `belief` and `existence` of any known objects.

        `is_guessed` says that `init` had to guess the length of the states in `belief`.
        """
        expect_within("existence", existence, 0, 1)
        known = len(belief[0])
        existence = one_or_each("existence", existence, (known,))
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
        """Processes one scan.

        Each new number of rows J compiles again, so pad all scans to one J. Several sensors take
        turns, with `dt=0` between scans of the same time.

        Args:
            key: A JAX random key. Particles need a new one for each step, and Gaussians ignore it.
            state: The state from `init` or from the previous step.
            z: The measurements, `[J, m]`. Even an empty scan needs its m columns.
            valid: Which rows of `z` are measurements, `[J]`. The other rows are padding, and may
                hold anything, even NaN.
            dt: The time since the previous scan, which must not be negative.
            features: The features of each measurement for `refine`, `[J, k]`, if the filter has a
                `feature_size` k. Scale them to the order of 1. One that is not finite counts as 0.

        Returns:
            The next `FilterState`, and the `FilterReport` of this scan.

        Raises:
            ValueError: If an argument or the result of a model's function has a wrong shape.
                Outside `jit` and `vmap`, also if a function gives a probability outside `[0, 1]`,
                if the values are too large for floats to resolve the measurement noise, or if a
                growing state would take over 2 GB.
        """
        return self._run(_step, key, state, checked_scans(self, 0, z, valid, dt, features))

    def scan(
        self,
        key: PRNGKeyArray,
        state: FilterState,
        z: Float[Leaf, "T J m"],
        valid: Bool[Leaf, "T J"],
        dt: Float[Leaf, " #T"],
        features: Float[Leaf, "T J k"] | None = None,
    ) -> Result:
        """Processes T scans in one compiled call, as a loop over `step` would.

        Args:
            key: A JAX random key, which is split into one for each scan. Gaussians ignore it.
            state: The state before the first scan, such as that from `init`.
            z: The measurements, `[T, J, m]`.
            valid: Which rows of `z` are measurements and not padding, `[T, J]`.
            dt: The time before each scan, as one number or as `[T]`. It must not be negative.
            features: The features of each measurement for `refine`, `[T, J, k]`, if the filter has
                a `feature_size` k.

        Returns:
            The last `FilterState`, and a `FilterReport` whose arrays have a leading axis over
                scans.

        Raises:
            ValueError: For the same faults as `step`.
        """
        return self._run(_scan, key, state, checked_scans(self, 1, z, valid, dt, features))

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
        """Tracks a run with known ground truth, and returns examples on which to train a GNN.

        Each example is the labelled graph of one scan, as `losses` takes it.

        Each tracked object is labelled with the `truth` of the last measurement that it took.

        Args:
            key: A JAX random key. Gaussians ignore it.
            state: The state before the first scan, such as that from `init`.
            z: The measurements, `[T, J, m]`.
            valid: Which rows of `z` are measurements and not padding, `[T, J]`.
            dt: The time before each scan, as one number or as `[T]`.
            features: The features of each measurement, `[T, J, k]`, if the filter has a
                `feature_size` k.
            truth: The number of each measurement's true object, or -1 for a false alarm, `[T, J]`.

        Returns:
            One `Example`, whose arrays have a leading axis over scans.
        """
        truth = jnp.asarray(truth, int)
        expect("truth", truth, np.shape(valid))
        last, reports = self._refining.scan(key, state, z, valid, dt, features)
        return jax.jit(_examples_of)(state.with_capacity(len(last.identity)), reports, truth)

    @functools.cached_property
    def _refining(self) -> "Filter":
        """A version of this filter whose reports include the GNN's input graph of each scan.

        If the filter has no `refine` function, this version gets one that changes nothing.
        """
        return self if self.refine else dataclasses.replace(self, refine=_no_correction)

    def _run(self, function: Callable, key: Array, state: FilterState, scans: Scans) -> Result:
        """Calls `function`, which is `_step` or `_scan`, and checks its result on the host.

        It raises for a fault of the model. If an object found no slot, and the user has not set the
        capacity, it repeats the run with twice the slots. Under a transform such as `jit`, values
        cannot be read, so it does neither.
        """
        after, (report, probabilities) = self._call(function, key, state, scans)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(report)):
            return after, report
        coarse = self._call(checks.coarse_value, scans.z, scans.valid) if scans.z.size else 0
        checks.refuse(*jax.device_get((probabilities, coarse)))
        if self.capacity or not np.any(np.asarray(report.dropped)):
            return after, report
        # A step holds a copy of a belief's second array, weights or covariance, for every pair.
        if 2 * state.belief[1].size * scans.z.shape[-2] > _MOST_WEIGHTS:
            cause = f"{len(state.identity)} slots are too few, and more would take gigabytes"
            advice = "Use a higher prune_below or fewer particles, or set the capacity yourself"
            raise ValueError(f"capacity: {cause}. {advice}")
        del after, report  # They are large, and the next run needs the memory.
        return self._run(function, key, state.with_capacity(2 * len(state.identity)), scans)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls `function(self, *arguments)` under `jit`, and keeps the compiled function.

        The package's options for XLA apply only outside other transforms, since JAX accepts them
        only for an outermost `jit`.
        """
        is_inner = is_transformed()
        if (function, is_inner) not in self._compiled:
            options = None if is_inner else compiler_options("step")
            method = functools.partial(function, self)
            self._compiled[function, is_inner] = jax.jit(method, compiler_options=options)
        return self._compiled[function, is_inner](*arguments)

    @functools.cached_property
    def _compiled(self) -> dict[Any, Callable[..., Any]]:
        """The cache of jitted functions, keyed by function and by whether JAX is tracing."""
        return {}


def is_transformed() -> bool:
    """Tells whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    current = current_trace()
    with jax.core.eval_context():
        return current != current_trace()


def checked_scans(
    tracker: Filter, leading: int, z: Leaf, valid: Leaf, dt: Leaf, features: Leaf
) -> Scans:
    """Checks the arguments of `step` or `scan`, and converts them to arrays.

    Args:
        tracker: The filter, which gives the number of features.
        leading: The number of axes over scans: 0 for `step`, and 1 for `scan`.
        z: The measurements.
        valid: Which rows of `z` are not padding.
        dt: The time before each scan, or one number for all.
        features: The features of the measurements, or None.

    Returns:
        The four arrays.
    """
    expect_within("dt", dt, 0, np.inf)
    z, valid = jnp.asarray(z, float), jnp.asarray(valid, bool)
    shape = expect("z", z, (None,) * (leading + 2))
    expect("valid", valid, shape[:-1])
    dt = one_or_each("dt", dt, shape[:leading])
    features = jnp.asarray(np.zeros((*shape[:-1], 0)) if features is None else features, float)
    needed = (*shape[:-1], tracker.feature_size)
    if features.shape != needed:
        cause = f"with a feature_size of {tracker.feature_size}, expected shape {list(needed)}"
        raise ValueError(f"features: {cause}, got {list(features.shape)}")
    return Scans(z, valid, dt, features)


def _no_correction(graph: Graph) -> tuple[Array, Array]:
    """Returns the corrections omega = 1 and mu = 0, which change no association weight."""
    return jnp.ones(len(graph.measurements.valid)), jnp.zeros_like(graph.reach)


def _scan(tracker: Filter, key: Array, state: FilterState, scans: Scans) -> _Step:
    """Filters a sequence of stacked `scans` with `lax.scan`, giving each a separate random key."""
    keys = jax.random.split(key, len(scans.z))
    scans = scans._replace(dt=jnp.broadcast_to(scans.dt, len(keys)))
    return jax.lax.scan(lambda state, x: _step(tracker, x[0], state, x[1]), state, (keys, scans))


def _step(tracker: Filter, key: Array, state: FilterState, scan: Scans) -> _Step:
    """Filters one scan, after checking the shapes of the user's model and of the state.

    It also returns any probabilities outside `[0, 1]` that the model's functions gave.

    `advance` needs states of the model's exact length, and at least one row in the scan. So beliefs
    that `init` made too long are trimmed, and an empty scan gets a row of padding. Both changes are
    undone in the result.
    """
    count, width = scan.z.shape
    size = checks.checked_state_size(tracker.system, width)
    (capacity,) = expect("state.existence", state.existence, (tracker.capacity,))
    room = state.belief[0].shape[1]
    if size > room or (size < room and not state.is_padded):
        raise ValueError(f"birth: it gives {size} values, but the state has {room}; see state_size")
    features = np.zeros((capacity, 0)) if state.features is None else state.features
    expect("state.features", features, (capacity, tracker.feature_size))

    z, valid, features = with_slots((scan.z, scan.valid, scan.features), 0, max(count, 1))
    stages = tracker._stages(key, z)
    state = state.replace(belief=stages.resized(state.belief, size))
    state, report = advance(tracker, stages, state, Scans(z, valid, scan.dt, features))
    probabilities = checks.wrong_probabilities(tracker.system, state)

    state = state.replace(belief=stages.resized(state.belief, room))
    if not count and report.refinement:
        graph, omega, mu = report.refinement
        graph = resized(graph, capacity, 0)
        report = report.replace(refinement=Refined(graph, omega[:0], mu[:, :0]))
    return state, (report.replace(association=report.association[:, :count]), probabilities)


def _examples_of(start: FilterState, reports: Any, truth: Int[Array, "T J"]) -> Example:
    """Builds GNN training examples by labelling the graphs in a run's `reports` with ground truth.

    `start` is the filter's state before the run.

    `truth` is the number of each measurement's true object, or -1 for a false alarm.
    """

    def label(before: Any, now: Any) -> tuple[Any, Example]:
        held, existence, identity = before
        report, measured = now
        graph = report.refinement.graph
        measured *= graph.measurements.valid
        same = same_object(held * graph.objects.valid, existence, measured)
        held *= report.identity == identity  # A new object does not inherit its slot's label.
        held = follow_identities(held, measured, report.detection)
        return (held, report.existence, report.identity), Example(graph, measured > 0, 1.0 * same)

    first = jnp.zeros(len(start.identity), truth.dtype), start.existence, start.identity
    return jax.lax.scan(label, first, (reports, jnp.maximum(truth + 1, 0)))[1]
