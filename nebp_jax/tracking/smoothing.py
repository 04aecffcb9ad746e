"""Offline tracking: revises each track in the light of its later frames."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.model import process_root
from nebp_jax.bp.objects import take
from nebp_jax.bp.types import Box, Parameters
from nebp_jax.tracking.model import Model
from nebp_jax.tracking.tables import pad
from nebp_jax.tracking.trail import Trail

_BLOCK = 2048


def smooth(
    model: Model,
    trail: Trail,
    timestamps: Int[ndarray, " frames"],
    origins: Float[ndarray, "frames 3"],
) -> Trail:
    """Reports each track of one scene from its first detection on, smoothed and without gaps.

    `trail` holds every live object, declared or not.
    """
    trail = take(trail, np.lexsort((trail.frame, trail.identity)))
    track = np.unique(trail.identity, return_inverse=True)[1]
    last_declared = _last(track, trail.frame, trail.estimates.declared)
    trail = take(trail, trail.frame <= last_declared[track])
    if not len(trail.frame):
        return trail

    _, starts, track = np.unique(trail.identity, return_index=True, return_inverse=True)
    state = _smooth_states(model, trail, timestamps, origins)
    weight = trail.estimates.score * trail.estimates.declared

    def track_mean(values: ndarray) -> ndarray:
        return (
            np.add.reduceat(weight * values.T, starts, -1)
            / (np.add.reduceat(weight, starts) + 1e-12)
        ).T[track]

    # A track that ends in misses has probably ended before them.
    seen = trail.frame <= _last(track, trail.frame, trail.estimates.measurement >= 0)[track]
    score = np.where(seen, track_mean(trail.estimates.score), trail.estimates.score)
    box = Box(trail.box.height, track_mean(trail.box.size), _face_one_way(trail, track, starts))
    smoothed = trail._replace(estimates=trail.estimates._replace(state=state, score=score), box=box)
    return take(smoothed, np.argsort(trail.frame, kind="stable"))


def _last(track: ndarray, frame: ndarray, wanted: ndarray) -> Int[ndarray, " tracks"]:
    last = np.full(track.max(initial=-1) + 1, -1)
    np.maximum.at(last, track[wanted], frame[wanted])
    return last


def _face_one_way(trail: Trail, track: ndarray, starts: ndarray) -> Float[ndarray, "N 2"]:
    """Turns headings round where they disagree with the track's last, best informed one."""
    heading = trail.box.heading
    flips = np.cumsum(np.append(False, (heading[1:] * heading[:-1]).sum(1) < 0))
    ends = np.append(starts[1:], len(track)) - 1
    return np.where((flips[ends][track] - flips)[:, None] % 2, -heading, heading)


@jax.jit
@jax.vmap
def _process_root_rows(parameters: Parameters, dt: Array, velocity: Array, heading: Array) -> Array:
    return process_root(parameters, dt, velocity[None], heading[None])[..., 0]


def _process_roots(
    parameters: Parameters, dt: ndarray, *motion: ndarray
) -> Float[ndarray, "N 4 4"]:
    """In blocks of one size, so that one shape is compiled."""
    rows = np.append(np.arange(len(dt)), np.full(_BLOCK - len(dt) % _BLOCK, -1)).reshape(-1, _BLOCK)
    blocks = [_process_root_rows(*pad((parameters, dt, *motion), block)) for block in rows]
    return np.concatenate(blocks)[: len(dt)]


def _smooth_states(
    model: Model, trail: Trail, timestamps: ndarray, origins: ndarray
) -> Float[ndarray, "N 4"]:
    """Rauch, Tung and Striebel's backward pass, over rows sorted by track and time."""
    shift = np.pad(origins[trail.frame, :2], ((0, 0), (0, 2)))
    filtered, covariance = trail.estimates.state + shift, trail.estimates.covariance.astype(float)
    rows = np.flatnonzero(np.diff(trail.identity) == 0)
    dt = (timestamps[trail.frame[rows + 1]] - timestamps[trail.frame[rows]]) / 1e6
    transition = np.eye(4) + dt[:, None, None] * np.eye(4, k=2)
    parameters = take(jax.device_get(model.parameters), trail.lane[rows] % len(model.classes))
    noise = _process_roots(parameters, dt, filtered[rows, 2:], trail.box.heading[rows])
    cross = transition @ covariance[rows]
    predicted = cross @ transition.swapaxes(1, 2) + noise @ noise.swapaxes(1, 2)
    gain = np.linalg.solve(predicted, cross).swapaxes(1, 2)

    state = filtered.copy()
    order = np.argsort(-trail.frame[rows], kind="stable")
    for now in np.split(order, np.flatnonzero(np.diff(trail.frame[rows][order])) + 1):
        surprise = state[rows[now] + 1, :, None] - transition[now] @ filtered[rows[now], :, None]
        state[rows[now]] += (gain[now] @ surprise)[..., 0]
    return state - shift
