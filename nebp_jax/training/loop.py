"""Trains the networks on the tracker's own rollouts, a chunk of scenes at a time."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.sensors.source import Sources
from nebp_jax.training import batches, optimizer
from nebp_jax.training.checkpoint import Checkpoint
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.losses import LOSS_NAMES
from nebp_jax.training.search import Judge, mean_amota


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
    validate: Judge | None,
) -> Iterator[Checkpoint]:
    """Goes on from `start`, and yields the state after each chunk.

    The weights of the epoch that `validate` rates highest are kept; without it, the last.
    """
    settings, devices, run = config.optimizer, jax.local_device_count(), start
    update, first = optimizer.make_update(model, settings), len(start.history)
    for number, shards in enumerate(batches.prefetch_shards(model, chunks[first:], sources), first):
        current = optimizer.with_weights(model, run.state.weights)
        distance = config.fitting.match_distance
        examples = batches.roll_out(current, shards, sources, config.seed + number, distance)
        steps, dealt = batches.deal(model, examples, settings.batch_size, (config.seed, number))

        state, losses = optimizer.replicate(run.state, devices), []
        for step, batch in enumerate(dealt):
            rate = optimizer.learning_rate(settings, (number + step / steps) / len(chunks))
            state, parts = update(state, batch, np.full(devices, rate, np.float32))
            losses.append(parts)
        del examples, dealt
        state = jax.tree.map(optimizer.first_replica, state)
        means = sum(map(optimizer.first_replica, losses), np.zeros(len(LOSS_NAMES))) / max(steps, 1)
        epoch = (number + 1) * settings.epochs / len(chunks)
        figures = {"epoch": epoch, **dict(zip(LOSS_NAMES, means.tolist(), strict=True))}

        run = dataclasses.replace(run, state=state, history=[*run.history, figures])
        if validate is None:
            run.best_weights = state.weights
        elif epoch.is_integer():
            figures["amota"] = mean_amota(validate(optimizer.with_weights(model, state.weights)))
            if figures["amota"] >= run.best_amota:
                run.best_weights, run.best_amota = state.weights, figures["amota"]
        yield run
