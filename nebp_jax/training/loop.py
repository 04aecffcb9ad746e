"""Trains the networks on the tracker's own runs ("rollouts"), a chunk of scenes at a time."""

import dataclasses
from collections.abc import Iterator, Sequence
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
    """The held-out scenes on which the networks are checked while they train.

    Args:
        scenes: The scenes. The first few give the validation losses after each chunk (group of
            training scenes).
        judge: Gives a model's AMOTA on the held-out scenes, after each epoch.
    """

    scenes: Sequence[Scene]
    judge: Judge


def plan_chunks(scenes: Sequence[Scene], config: TrainingConfig, epochs: int) -> list[list[Scene]]:
    """Shuffles the scenes for each epoch, and splits them into chunks.

    Memory holds the examples of two chunks at a time, however many scenes there are. A chunk is a
    group of scenes that are tracked together to make training examples.

    Args:
        scenes: The training scenes.
        config: The settings, for their seed and `chunk_scenes`.
        epochs: The number of passes over the scenes.

    Returns:
        The chunks of all epochs, in the order of training.
    """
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
    """Trains the GNN on one chunk of scenes after another.

    While the optimiser works on one chunk, a thread tracks the next with the weights from before. A
    chunk is a group of scenes that are tracked together to make training examples.

    Args:
        model: The model whose GNN is trained. Its weights are taken from `start`.
        start: The state to go on from. The chunks that it has finished are skipped.
        chunks: The chunks of all epochs, from `plan_chunks`.
        sources: The sources of sensor features, by name.
        config: The settings.
        validation: The held-out scenes. The epoch that tracks them best gives `best_weights`.
            Without them, the last epoch does.

    Yields:
        The state of the run whenever its history has grown, which is a few times in each chunk.
        The optimiser's state in it is that after the last whole chunk.
    """
    run, devices, batch_size = start, jax.local_device_count(), config.optimizer.batch_size
    update = optimizer.make_update(model, config.optimizer)
    roller = Roller(sources, config.fitting.match_distance)

    def roll_out(weights: Any, scenes: Sequence[Scene], number: int) -> list[Stacks]:
        """Tracks `scenes` to make training examples for the GNN.

        Args:
            weights: The GNN's weights to track with, as one vector.
            scenes: The labelled scenes.
            number: A number that is added to the seed.

        Returns:
            The examples of each of this host's devices.
        """
        current = optimizer.with_weights(model, weights)
        return roller.by_device(current, scenes, config.seed + number)

    def descend(state: Any, calls: Sequence[Call], first: float, pace: float) -> Any:
        """Takes the optimiser's steps on some batches of examples.

        Args:
            state: The weights and Adam's moments, with a copy for each device.
            calls: The batches, grouped by the call of the compiled update that takes them.
            first: The share of the whole training that is done at the first step.
            pace: The amount by which that share grows with each step.

        Returns:
            The new state, and the mean losses by name.
        """
        descent, steps = optimizer.Descent(state, np.zeros((devices, 2), np.float32)), 0
        for call in calls:
            examples = call.batches()
            progress = np.float32(first + pace * (steps + np.arange(examples.same_object.shape[1])))
            jax.block_until_ready(descent)  # Else the host would gather all batches ahead.
            schedule = optimizer.replicate((np.int32(call.steps), progress), devices)
            descent = update(descent, examples, *schedule)
            steps += call.steps
        means = optimizer.first_replica(descent.losses) / max(steps, 1)
        return descent.state, dict(zip(Losses._fields, means.tolist(), strict=True))

    upcoming = [*chunks, []]  # Nothing is tracked after the last chunk.
    coming = in_background(roll_out, run.rollout_weights, upcoming[run.chunks], run.chunks)
    for number in range(start.chunks, len(chunks)):
        calls = deal(model, coming.result(), batch_size, (config.seed, number))
        coming = in_background(roll_out, run.state.weights, upcoming[number + 1], number + 1)
        state = optimizer.replicate(run.state, devices)
        steps, done = sum(call.steps for call in calls), 0
        pace = 1 / (len(chunks) * max(steps, 1))
        points = int(np.clip(len(calls), 1, POINTS_PER_CHUNK))
        for point in range(points):
            part = calls[point * len(calls) // points : (point + 1) * len(calls) // points]
            state, means = descend(state, part, number / len(chunks) + done * pace, pace)
            done += sum(call.steps for call in part)
            chunks_done = number + (done / steps if steps else 1)
            figures = {"epoch": chunks_done * config.optimizer.epochs / len(chunks), **means}
            run = dataclasses.replace(run, history=[*run.history, figures])
            if done < steps:
                yield run
        del calls, part  # They hold this chunk's examples.

        run.rollout_weights = run.state.weights
        run.state = jax.tree.map(optimizer.first_replica, state)
        run.chunks = number + 1
        if validation is None:
            run.best_weights = run.state.weights
        else:
            # Half a chunk of scenes keeps the validation losses cheap. Beyond the end of the run
            # the update changes no weights, so it can measure them without compiling anything new.
            few = validation.scenes[: -(-len(chunks[0]) // 2)]
            calls = deal(model, roll_out(run.state.weights, few, 0), batch_size, (config.seed, 0))
            _, means = descend(state, calls, 2, 0)
            figures |= {f"validation_{name}": mean for name, mean in means.items()}
            if figures["epoch"].is_integer():
                current = optimizer.with_weights(model, run.state.weights)
                figures["amota"] = mean_amota(validation.judge(current))
                if figures["amota"] >= run.best_amota:
                    run.best_weights, run.best_amota = run.state.weights, figures["amota"]
        yield run
