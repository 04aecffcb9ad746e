"""Trains the networks on the tracker's own rollouts, a chunk of scenes at a time."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import jax
import numpy as np

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared
from nebp_jax.training import batches, optimizer
from nebp_jax.training.checkpoint import Checkpoint
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.losses import LOSS_NAMES, Example
from nebp_jax.training.optimizer import learning_rate
from nebp_jax.training.search import Judge, mean_amota

_POINTS_PER_CHUNK = 4


class Validation(NamedTuple):
    """Held-out scenes: some give losses after each chunk, and `judge` rates each epoch on all."""

    scenes: Sequence[Scene]
    judge: Judge


def plan_chunks(scenes: Sequence[Scene], config: TrainingConfig, epochs: int) -> list[list[Scene]]:
    """The chunks of all epochs. Memory holds two at a time, however many scenes there are."""
    count = -(-len(scenes) // (config.chunk_scenes * jax.device_count()))
    chunks = []
    for epoch in range(epochs):
        order = np.random.default_rng([config.seed, epoch]).permutation(len(scenes))
        chunks += [[scenes[n] for n in order[first::count]] for first in range(count)]
    return chunks


def train_chunks(
    model: Model,
    start: Checkpoint,
    chunks: Sequence[Sequence[Scene]],
    sources: Sources,
    config: TrainingConfig,
    validation: Validation | None,
) -> Iterator[Checkpoint]:
    """Goes on from `start`, and yields whenever the history has grown: a few times in each chunk.

    The optimiser's state in what it yields is that after the last whole chunk. The weights of the
    epoch that `validation` rates highest are kept; without it, the last.
    """
    settings, devices, run = config.optimizer, jax.local_device_count(), start
    update, distance = optimizer.make_update(model, settings), config.fitting.match_distance
    # As many scenes as half a chunk, which keeps their losses cheap.
    few = validation.scenes[: -(-len(chunks[0]) // 2)] if validation else []
    (held_out,) = batches.prefetch_shards(model, [few], sources)

    def roll_out(weights: Any, shards: Sequence[Sequence[Prepared]], n: int) -> batches.Dealt:
        current = optimizer.with_weights(model, weights)
        examples = batches.roll_out(current, shards, sources, config.seed + n, distance)
        return batches.deal(model, examples, settings.batch_size, (config.seed, n))

    def descend(state: Any, dealt: Iterable[Example], rates: Iterable[float]) -> tuple[Any, Any]:
        """A step for each of `rates`. It returns the last state, and the mean of each loss."""
        losses = []
        for rate, batch in zip(rates, dealt, strict=False):
            state, parts = update(state, batch, np.full(devices, rate, np.float32))
            losses.append(parts)
        total = sum(map(optimizer.first_replica, losses), np.zeros(len(LOSS_NAMES)))
        return state, dict(zip(LOSS_NAMES, (total / max(len(losses), 1)).tolist(), strict=True))

    coming = batches.prefetch_shards(model, chunks[start.chunks :], sources)
    for number, shards in enumerate(coming, start.chunks):
        steps, dealt = roll_out(run.state.weights, shards, number)
        state = optimizer.replicate(run.state, devices)
        for part in np.array_split(np.arange(steps), np.clip(steps, 1, _POINTS_PER_CHUNK)):
            progress = (number + part / steps) / len(chunks)
            state, means = descend(state, dealt, map(partial(learning_rate, settings), progress))
            done = number + ((part[-1] + 1) / steps if steps else 1)
            figures = {"epoch": float(done * settings.epochs / len(chunks)), **means}
            run = dataclasses.replace(run, history=[*run.history, figures])
            if done < number + 1:
                yield run
        del dealt

        run.state, run.chunks = jax.tree.map(optimizer.first_replica, state), number + 1
        if validation is None:
            run.best_weights = run.state.weights
        else:  # At a rate of 0 the update only measures, and nothing more has to be compiled.
            _, means = descend(state, roll_out(run.state.weights, held_out, 0)[1], repeat(0))
            figures |= {f"validation_{name}": mean for name, mean in means.items()}
            if figures["epoch"].is_integer():
                current = optimizer.with_weights(model, run.state.weights)
                figures["amota"] = mean_amota(validation.judge(current))
                if figures["amota"] >= run.best_amota:
                    run.best_weights, run.best_amota = run.state.weights, figures["amota"]
        yield run
