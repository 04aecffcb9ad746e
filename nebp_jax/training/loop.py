"""Trains the networks on the tracker's own rollouts, a chunk of scenes at a time."""

import dataclasses
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.nn.losses import Losses
from nebp_jax.runtime.groups import in_background
from nebp_jax.sensors.sources import Sources
from nebp_jax.training import optimizer
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.rollouts import POINTS_PER_CHUNK, Call, Roller, Stacks, deal
from nebp_jax.training.run_folder import Checkpoint
from nebp_jax.training.search import Judge, mean_amota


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

    While the optimiser works on one chunk, the next is rolled out with the weights from before it.
    The optimiser's state in what it yields is that after the last whole chunk. The weights of the
    epoch that `validation` rates highest are kept; without it, the last.
    """
    settings, devices, run = config.optimizer, jax.local_device_count(), start
    update = optimizer.make_update(model, settings)
    roller = Roller(sources, config.fitting.match_distance)
    # As many scenes as half a chunk, which keeps their losses cheap.
    few = validation.scenes[: -(-len(chunks[0]) // 2)] if validation else []

    def roll_out(weights: Any, scenes: Sequence[Scene], number: int) -> list[Stacks]:
        current = optimizer.with_weights(model, weights)
        return roller.by_device(current, scenes, config.seed + number)

    def descend(state: Any, calls: Sequence[Call], first: float, pace: float) -> Any:
        """The state after `calls`, and the mean losses. Each step takes the run `pace` further."""
        descent, steps = optimizer.Descent(state, np.zeros((devices, 2), np.float32)), 0
        for call in calls:
            examples = call.batches()
            progress = np.float32(first + pace * (steps + np.arange(examples.same_object.shape[1])))
            jax.block_until_ready(descent)  # Else the host would gather all batches ahead.
            given = optimizer.replicate((np.int32(call.steps), progress), devices)
            descent, steps = update(descent, examples, *given), steps + call.steps
        means = optimizer.first_replica(descent.losses) / max(steps, 1)
        return descent.state, dict(zip(Losses._fields, means.tolist(), strict=True))

    def start_rollout(weights: Any, number: int) -> Future[list[Stacks]]:
        scenes = chunks[number] if number < len(chunks) else []
        return in_background(roll_out, weights, scenes, number)

    coming = start_rollout(run.rollout_weights, run.chunks)
    for number in range(start.chunks, len(chunks)):
        calls = deal(model, coming.result(), settings.batch_size, (config.seed, number))
        coming = start_rollout(run.state.weights, number + 1)
        state, steps = optimizer.replicate(run.state, devices), sum(call.steps for call in calls)
        points, done = int(np.clip(len(calls), 1, POINTS_PER_CHUNK)), 0
        for point in range(points):
            part = calls[point * len(calls) // points : (point + 1) * len(calls) // points]
            pace = 1 / (len(chunks) * max(steps, 1))
            state, means = descend(state, part, number / len(chunks) + done * pace, pace)
            done += sum(call.steps for call in part)
            epoch = (number + (done / steps if steps else 1)) * settings.epochs / len(chunks)
            figures = {"epoch": epoch, **means}
            run = dataclasses.replace(run, history=[*run.history, figures])
            if done < steps:
                yield run
        del calls, part

        run.rollout_weights = run.state.weights
        run.state, run.chunks = jax.tree.map(optimizer.first_replica, state), number + 1
        if validation is None:
            run.best_weights = run.state.weights
        else:  # Beyond the end of the run the update only measures, so nothing more is compiled.
            held_out = roll_out(run.state.weights, few, 0)
            calls = deal(model, held_out, settings.batch_size, (config.seed, 0))
            _, means = descend(state, calls, 2, 0)
            figures |= {f"validation_{name}": mean for name, mean in means.items()}
            if figures["epoch"].is_integer():
                current = optimizer.with_weights(model, run.state.weights)
                figures["amota"] = mean_amota(validation.judge(current))
                if figures["amota"] >= run.best_amota:
                    run.best_weights, run.best_amota = run.state.weights, figures["amota"]
        yield run
