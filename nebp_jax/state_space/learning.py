"""Learns the parameters of a state-space model from its measurements, without labels."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float
from tqdm import trange

from nebp_jax.bp.trees import Leaf, Tree, expect_within, with_slots
from nebp_jax.runtime.programs import compiler_options
from nebp_jax.state_space.driver import FIRST_CAPACITY, checked_scans
from nebp_jax.state_space.gaussian_filter import GaussianFilter

_LEARNING_RATE = 0.2
"""The learning rate of the default optimiser at the start of each round."""
_STEPS = 100
"""The number of gradient steps in a round of the fit."""
_ROUNDS = 10
"""The largest number of rounds in a fit."""
_SETTLED = 0.02
"""The fit ends when a round, or its second half, lowers the loss by less than this."""
_LIKELY = 0.1
"""The capacity is too small if objects are dropped while all others' existence exceeds this."""
_FOLLOWED = 0.9
"""The association probability that some pair must exceed, or else the fit has found no track."""


def fit_parameters(
    make_tracker: Callable[[Tree], GaussianFilter],
    parameters: Tree,
    z: Sequence[Float[Leaf, "T J m"]],
    valid: Sequence[Leaf],
    dt: Leaf,
    features: Sequence[Float[Leaf, "T J k"]] | None = None,
    *,
    steps: int | None = None,
    batch_size: int = 4,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> tuple[Tree, Float[np.ndarray, " steps"]]:
    """Finds the parameters under which the measurements are most likely, by gradient ascent.

    It needs no labels, and can learn the noise, the probability of detection, the rates, or the
    weights of a network. It maximises the `log_evidence` of a `gaussian_filter`, with
    `hold_associations` on, so it ends near the maximum but not exactly on it. The evidence may have
    several maxima, so start within a factor of about 30 of the true noise.

    A state cannot grow during the fit. If the filter has no `capacity`, it gets twice as many slots
    as the fullest scan has measurements, and at least 16.

    Args:
        make_tracker: A function, written with `jax.numpy`, from the parameters to a
            `gaussian_filter`. Any real numbers must give a valid model, so pass variances and
            intensities through exp, and probabilities through a sigmoid. Scale any other parameter
            so that a change of 0.2 is a modest step. The model needs its `volume` or its rates.
        parameters: The starting values, as any pytree of numbers and arrays.
        z: The measurements, `[runs, T, J, m]`. If runs differ in T or J, give a list. Do not pad a
            run with empty scans, which would count as scans without clutter.
        valid: Which rows of `z` are not padding, `[runs, T, J]`, or a list.
        dt: The time before each scan: one number, `[T]`, or `[runs, T]`, which may be a list too.
        features: The features of the measurements, `[runs, T, J, k]` or a list, if the filter has a
            `feature_size` k.
        steps: The number of gradient steps. With None, the fit takes rounds of 100, each with a
            fresh optimiser. It stops once a round, or its second half, lowers the loss by less than
            0.02. After ten rounds it stops with a warning.
        batch_size: How many runs each step sees. If there are more, they take turns, and the losses
            are noisy.
        optimizer: Any optax optimiser. The default is Adam with a clipped gradient, and a learning
            rate that falls from 0.2 to 0 in each round. For a matrix with k entries, that rate is
            divided by the square root of k.
        progress: Whether to show a progress bar.

    Returns:
        The parameters after the last step, and the loss before each step. A loss is minus the mean
            `log_evidence` of the scans in that step's runs.

    Raises:
        ValueError: If the model lacks its volume or rates, gives NaN, or becomes invalid during the
            fit, or if likely objects still find no slot at its end.
    """
    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters)
    first = make_tracker(parameters)
    if not isinstance(first, GaussianFilter):
        raise ValueError("make_tracker: it must return a gaussian_filter, which works under grad")
    if np.ndim(z[0]) != 3:
        raise ValueError("z: expected shape [runs, T, J, m]. For a single run, pass z[None]")
    expect_within("steps and batch_size", (steps, batch_size), 1, np.inf)
    is_by_run = np.iterable(dt) and np.iterable(next(iter(dt)))
    dts = dt if is_by_run else [dt] * len(z)
    inputs = zip(z, valid, dts, [None] * len(z) if features is None else features, strict=True)
    shape = max(map(len, z)), max(len(run[0]) for run in z)
    runs = [_padded(first, shape, run) for run in inputs]
    # A state cannot grow under grad. So it gets room for an old and a new object per measurement.
    most = max(int(np.sum(mask, 1).max()) for mask in valid)
    capacity = first.capacity or max(FIRST_CAPACITY, 2 * most)

    def tracker_of(parameters: Tree) -> GaussianFilter:
        tracker = make_tracker(parameters)
        return dataclasses.replace(tracker, capacity=capacity, hold_associations=True)

    def loss_of(parameters: Tree, is_real: Leaf, scans: tuple) -> tuple[Leaf, Leaf]:
        """Returns the negative log likelihood of one run's measurements, and two flags.

        The flags tell whether a likely object was dropped for lack of capacity, and whether any
        object was tracked. `is_real` marks the scans that are not padding.
        """
        tracker: Any = tracker_of(parameters)
        _, reports = tracker.scan(jax.random.key(0), tracker.init(), *scans)
        loss = jnp.where(reports.nans > 0, jnp.nan, -reports.log_evidence).sum(where=is_real)
        is_full = (reports.dropped > 0) & (reports.existence.min(1) > _LIKELY)
        return loss, jnp.array([is_full.any(), reports.association.max() > _FOLLOWED])

    @functools.partial(jax.jit, compiler_options=compiler_options("step"))
    def descend(parameters: Tree, moments: Any, batch: list) -> tuple[Tree, Any, Leaf, Leaf]:
        """Takes one step on a batch. Returns the parameters, optimiser state, loss and flags."""
        differentiate = functools.partial(jax.value_and_grad(loss_of, has_aux=True), parameters)
        is_real, scans = jax.tree.map(lambda *runs: jnp.stack(runs), *batch)
        (losses, flags), gradients = jax.lax.map(lambda run: differentiate(*run), (is_real, scans))
        loss, gradient = jax.tree.map(lambda x: x.sum(0) / is_real.sum(), (losses, gradients))
        changes, moments = descent.update(gradient, moments, parameters)
        loss = jnp.where(jnp.isfinite(optax.tree.norm(gradient)), loss, jnp.nan)
        return optax.apply_updates(parameters, changes), moments, loss, flags.any(0)

    def batch_of(step: int) -> list:
        size = min(batch_size, len(runs))
        return [runs[(step * size + number) % len(runs)] for number in range(size)]

    _try_out(tracker_of(parameters), runs)
    descent = optimizer or _default_optimizer(steps or _STEPS)
    earlier = np.inf
    losses: list[float] = []
    for number in range(_ROUNDS):
        moments = descent.init(parameters)
        bar = trange(steps or _STEPS, desc=f"fitting, round {number + 1}", disable=not progress)
        for step in bar:
            # Losses are comparable only on the same runs, so progress is judged on the first batch.
            if step == _STEPS // 2:
                earlier = min(earlier, descend(parameters, moments, batch_of(0))[2])
            parameters, moments, loss, _ = descend(parameters, moments, batch_of(len(losses)))
            _check(make_tracker, parameters, loss, len(losses))
            losses.append(float(loss))
            bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
        _, _, loss, (is_full, has_tracks) = descend(parameters, moments, batch_of(0))
        if steps or earlier - loss < _SETTLED:
            break
        earlier = loss
    else:
        logging.warning("the loss is still falling: fit again, starting from these parameters")
    if is_full:
        raise ValueError("capacity: likely objects found no slot, which biases the fit. Raise it")
    if not has_tracks:
        logging.warning("the fit takes all for clutter: start nearer to the true size of the noise")
    return parameters, np.array(losses)


def _check(make_tracker: Callable, parameters: Any, loss: Leaf, step: int) -> None:
    """Raises `ValueError` if a `step` of the fit gave an invalid model or a non-finite `loss`.

    It builds the model outside `grad`, where the model checks its values itself.
    """
    try:
        make_tracker(parameters)
        if not np.isfinite(loss):
            raise ValueError("the model or its gradient gave NaN")
    except ValueError as error:
        raise ValueError(
            f"in step {step} of the fit, {error}. Any parameters must give a valid model, "
            "so use exp for variances and intensities, and sigmoid for probabilities"
        ) from error


def _padded(tracker: GaussianFilter, shape: tuple[int, int], run: tuple) -> tuple[Leaf, tuple]:
    """Pads the inputs of one `run` to `shape`, which is `[T, J]`.

    Returns which scans are not padding, and the padded arguments of `scan`.
    """
    z, valid, dt, features = checked_scans(tracker, 1, *run)
    is_real, dt = with_slots((np.ones(len(z), bool), jnp.broadcast_to(dt, len(z))), 0, shape[0])
    z, valid, features = with_slots((z, valid, features), 0, *shape)
    return is_real, (z, valid, dt, features)


def _try_out(tracker: GaussianFilter, runs: list) -> None:
    """Tracks the `runs` once before fitting, to raise a clear error for a faulty model or input.

    The filter cannot check values under `grad`.
    """
    for number, (_, scans) in enumerate(runs):
        _, reports = tracker.scan(jax.random.key(0), tracker.init(), *scans)
        if reports.log_evidence is None:
            raise ValueError(
                "make_tracker: the evidence needs the model's volume, and a clutter_rate, "
                "birth_rate or initial_rate for each intensity that is a function"
            )
        for scan in np.flatnonzero(reports.nans):
            raise ValueError(f"run {number}, scan {scan}: the model gave NaN, or z holds one")


def _default_optimizer(steps: int) -> optax.GradientTransformation:
    """Returns Adam, set up for a few parameters that may start far off.

    Gradients are clipped and soon forgotten, so that the steep first ones do not slow the later
    steps. Each weight of a matrix takes a smaller step, since the effects of all add up.
    """

    def damp(change: Leaf, _: Any) -> Leaf:
        return change / np.sqrt(change.size) if change.ndim > 1 else change

    adam = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps), b1=0.7, b2=0.9)
    return optax.chain(optax.clip_by_global_norm(1.0), adam, optax.stateless_with_tree_map(damp))
