"""Offline tracking: revises each track in the light of its later frames."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.linalg import norm
from nebp_jax.bp.trees import concatenate, pad, take
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.regimes import accelerations, fadings
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.models import process_noise, transition_matrix
from nebp_jax.system.parameters import Motion

_BLOCK = 2048


def smooth(
    model: Model,
    paths: Trajectories,
    timestamps: Int[ndarray, " scans"],
    origins: Float[ndarray, "scans 3"],
    ends_frame: Bool[ndarray, " scans"],
) -> Trajectories:
    """Reports each track of one scene from its first detection on, smoothed and without gaps.

    `paths` holds every live object, declared or not.
    """
    paths = take(paths, np.lexsort((paths.scan, paths.identity)))
    track = np.unique(paths.identity, return_inverse=True)[1]
    last_declared = _last(track, paths.scan, paths.estimates.declared)
    paths = take(paths, paths.scan <= last_declared[track])
    if not len(paths.scan):
        return paths

    _, starts, track = np.unique(paths.identity, return_index=True, return_inverse=True)
    state = _smooth_states(model, paths, timestamps, origins)
    # Within a frame an object may still await its sensor, so there its score hardly counts.
    counts = np.where(ends_frame[paths.scan], 1, 1e-4)
    weight = paths.estimates.score * paths.estimates.declared * counts

    def track_mean(values: ndarray) -> ndarray:
        return (
            np.add.reduceat(weight * values.T, starts, -1)
            / (np.add.reduceat(weight, starts) + 1e-12)
        ).T[track]

    # A track that ends in misses has probably ended before them.
    seen = paths.scan <= _last(track, paths.scan, paths.estimates.measurement >= 0)[track]
    score = np.where(seen, track_mean(paths.estimates.score), paths.estimates.score)
    if model.in_images:  # HOTA and MOTA count each written box, whatever its track's rank.
        score *= ~_in_long_gaps(paths.estimates.matched, track, starts)
    size = paths.box.size if model.in_images else track_mean(paths.box.size)
    box = paths.box._replace(size=size, heading=_face_one_way(paths, track, starts))
    label = paths.estimates.label[np.append(starts[1:], len(track)) - 1][track]
    smoothed = paths._replace(
        estimates=paths.estimates._replace(state=state, score=score, label=label), box=box
    )
    return take(smoothed, np.argsort(paths.scan, kind="stable"))


def _last(track: ndarray, frame: ndarray, wanted: ndarray) -> Int[ndarray, " tracks"]:
    last = np.full(track.max(initial=-1) + 1, -1)
    np.maximum.at(last, track[wanted], frame[wanted])
    return last


def _in_long_gaps(detected: ndarray, track: ndarray, starts: ndarray) -> Bool[ndarray, " N"]:
    """Marks each gap with at least as many misses as its track has detections before or after.

    In such a gap the track may well have ended, or passed to another object.
    """
    so_far = np.cumsum(detected)
    before = so_far - (so_far - detected)[starts][track]
    after = np.bincount(track, detected)[track] - before
    # Misses share a number with the detection before them, and `+ track` keeps tracks apart.
    gap = so_far + track
    return ~detected & (np.bincount(gap, ~detected)[gap] >= np.minimum(before, after))


def with_sizes_between(tracks: Boxes) -> Boxes:
    """In images, a missed box's size lies between those of its track's detections around it."""
    order = np.lexsort((tracks.frame, tracks.identity))
    rows = np.arange(len(order))
    is_end = np.diff(tracks.identity[order], prepend=-1, append=-1) != 0
    known, size = (tracks.detection[order] >= 0) | is_end[:-1] | is_end[1:], tracks.size.copy()
    for axis in range(2 * tracks.in_image.any()):
        size[order, axis] = np.interp(rows, rows[known], size[order, axis][known])
    return tracks.replace(size=size)


def _face_one_way(paths: Trajectories, track: ndarray, starts: ndarray) -> Float[ndarray, "N 2"]:
    """Turns headings round where they disagree with the track's last, best informed one."""
    heading = paths.box.heading
    flips = np.cumsum(np.append(False, (heading[1:] * heading[:-1]).sum(1) < 0))
    ends = np.append(starts[1:], len(track)) - 1
    return np.where((flips[ends][track] - flips)[:, None] % 2, -heading, heading)


@jax.jit
@jax.vmap
def _transition(
    motion: Motion, dt: Array, velocity: Array, heading: Array, scale: Array
) -> tuple[Array, Array]:
    spreads = scale * accelerations(motion, norm(velocity) / scale)
    F = jax.vmap(transition_matrix, (0, None))(fadings(motion), dt)
    return F, jax.vmap(process_noise, (0, None, None))(spreads, heading, dt)


def _transitions(
    motion: Motion, dt: ndarray, *kinematics: ndarray
) -> tuple[Float[ndarray, "N regimes 4 4"], Float[ndarray, "N regimes 4 4"]]:
    """F and Q, in blocks of one size, so that one shape is compiled."""
    rows = np.append(np.arange(len(dt)), np.full(_BLOCK - len(dt) % _BLOCK, -1)).reshape(-1, _BLOCK)
    blocks = [_transition(*pad((motion, dt, *kinematics), block)) for block in rows]
    return take(concatenate(blocks), slice(len(dt)))


def _smooth_states(
    model: Model, paths: Trajectories, timestamps: ndarray, origins: ndarray
) -> Float[ndarray, "N 4"]:
    """Rauch, Tung and Striebel's backward pass, over rows sorted by track and time."""
    shift = np.pad(origins[paths.scan, :2], ((0, 0), (0, 2)))
    filtered, covariance = paths.estimates.state + shift, paths.estimates.covariance.astype(float)
    rows = np.flatnonzero(np.diff(paths.identity) == 0)
    dt = (timestamps[paths.scan[rows + 1]] - timestamps[paths.scan[rows]]) / 1e6
    motion = take(jax.device_get(model.parameters.motion), paths.stream[rows])
    box = take(paths.box, rows)
    transition, noise = _transitions(motion, dt, filtered[rows, 2:], box.heading, box.scale)
    regimes = paths.regimes[rows + 1]  # What the object did is known only afterwards.
    regimes = regimes / regimes.sum(1, float)[:, None]
    transition, noise = (np.einsum("nr,nrij->nij", regimes, each) for each in (transition, noise))
    cross = transition @ covariance[rows]
    predicted = cross @ transition.swapaxes(1, 2) + noise
    gain = np.linalg.solve(predicted, cross).swapaxes(1, 2)

    state = filtered.copy()
    order = np.argsort(-paths.scan[rows], kind="stable")
    for now in np.split(order, np.flatnonzero(np.diff(paths.scan[rows][order])) + 1):
        surprise = state[rows[now] + 1, :, None] - transition[now] @ filtered[rows[now], :, None]
        surprise[:, :2, 0] -= paths.shift[rows[now] + 1]
        state[rows[now]] += (gain[now] @ surprise)[..., 0]
    return state - shift
