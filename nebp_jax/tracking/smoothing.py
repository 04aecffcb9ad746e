"""Offline tracking: revises each finished track with the help of its later frames.

The states are smoothed by the backward pass of Rauch, Tung and Striebel. The score, the size, the
heading and the class are made consistent along each track.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy import ndarray

from nebp_jax.bp.linalg import norm
from nebp_jax.bp.trees import concatenate, pad, take
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.regimes import accelerations, fadings
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.models import process_noise, transition_matrix
from nebp_jax.system.parameters import Motion
from nebp_jax.tracking.preparation import Prepared

_BLOCK = 2048
"""Transition matrices are computed in blocks of this many rows, so only one shape is compiled."""


def smooth(model: Model, prepared: Prepared, paths: Trajectories) -> Trajectories:
    """Smooths the tracks of one scene, and reports each without gaps from its first detection on.

    A track gets its mean score, its last class, and on the ground its mean size.

    Args:
        model: The model that made the tracks.
        prepared: The scene.
        paths: Every live object of every scan, whether it was declared or not.

    Returns:
        The rows of each track up to the last scan in which it was declared, sorted by scan.
    """
    paths = take(paths, np.lexsort((paths.scan, paths.identity)))
    paths = take(paths, _is_up_to_last(paths, paths.estimates.declared))
    if not len(paths.scan):
        return paths

    _, starts, track = np.unique(paths.identity, return_index=True, return_inverse=True)
    last_row = (np.append(starts[1:], len(track)) - 1)[track]
    estimates = paths.estimates
    # Before a frame's last scan an object may still await its sensor, so its score hardly counts.
    scan_weight = np.where(prepared.scans.ends_frame[paths.scan], 1, 1e-4)
    weight = estimates.score * estimates.declared * scan_weight

    def track_mean(values: ndarray) -> ndarray:
        sums = np.add.reduceat(weight * values.T, starts, -1)
        return (sums / (np.add.reduceat(weight, starts) + 1e-12)).T[track]

    # A track that ends in misses has probably ended before them, so those keep their low scores.
    is_supported = _is_up_to_last(paths, estimates.measurement >= 0)
    score = np.where(is_supported, track_mean(estimates.score), estimates.score)
    if model.in_images:  # HOTA and MOTA count each written box, whatever its track's rank.
        score *= ~_in_long_gaps(estimates.matched, track, starts)
    size = paths.box.size if model.in_images else track_mean(paths.box.size)
    box = paths.box._replace(size=size, heading=_aligned_headings(paths.box.heading, last_row))
    state = _smooth_states(model, prepared, paths)
    estimates = estimates._replace(state=state, score=score, label=estimates.label[last_row])
    return take(paths._replace(estimates=estimates, box=box), np.argsort(paths.scan, kind="stable"))


def _is_up_to_last(paths: Trajectories, marked: Bool[ndarray, " N"]) -> Bool[ndarray, " N"]:
    """Tells which rows of `paths` are no later than the last `marked` row of their track.

    `paths` has a row for each object and scan.
    """
    identities, track = np.unique(paths.identity, return_inverse=True)
    last_scan = np.full(len(identities), -1)
    np.maximum.at(last_scan, track[marked], paths.scan[marked])
    return paths.scan <= last_scan[track]


def _in_long_gaps(detected: ndarray, track: ndarray, starts: ndarray) -> Bool[ndarray, " N"]:
    """Marks the rows that lie in a long run of misses of their track.

    A run is long if it has at least as many misses as the track has detections before it, or after
    it. The track may well have ended there, or passed to another object. The rows are sorted by
    `track` and time, and `starts` holds the first row of each track.
    """
    so_far = np.cumsum(detected)
    before = so_far - (so_far - detected)[starts][track]
    after = np.bincount(track, detected)[track] - before
    # Misses share a number with the detection before them, and `+ track` keeps tracks apart.
    gap = so_far + track
    return ~detected & (np.bincount(gap, ~detected)[gap] >= np.minimum(before, after))


def with_sizes_between(tracks: Boxes) -> Boxes:
    """Returns `tracks` with the size of each missed box in an image interpolated along its track.

    The size lies between those of the detections before and after the miss. Boxes on the ground
    stay the same.
    """
    order = np.lexsort((tracks.frame, tracks.identity))
    rows = np.arange(len(order))
    is_end = np.diff(tracks.identity[order], prepend=-1, append=-1) != 0
    known = (tracks.detection[order] >= 0) | is_end[:-1] | is_end[1:]
    size = tracks.size.copy()
    for axis in (0, 1) if tracks.in_image.any() else ():
        size[order, axis] = np.interp(rows, rows[known], size[order, axis][known])
    return tracks.replace(size=size)


def _aligned_headings(heading: Float[ndarray, "N 2"], last_row: ndarray) -> Float[ndarray, "N 2"]:
    """Reverses headings where needed, so that no track flips by 180 degrees between scans.

    Each `heading` is a cosine and a sine, and `last_row` is the last row of its track. The heading
    in that row stays, since it is the best informed about which end is the front.
    """
    flips = np.cumsum(np.append(False, (heading[1:] * heading[:-1]).sum(1) < 0))
    return np.where((flips[last_row] - flips)[:, None] % 2, -heading, heading)


@jax.jit
@jax.vmap
def _transition(
    motion: Motion, dt: Array, velocity: Array, heading: Array, scale: Array
) -> tuple[Array, Array]:
    """Returns one object's transition matrix F and process noise Q over `dt` seconds.

    Each has the shape `[regimes, 4, 4]`, with a matrix for each motion model that an object
    switches between. The decorators map the function over a block of objects.
    """
    spreads = scale * accelerations(motion, norm(velocity) / scale)
    F = jax.vmap(transition_matrix, (0, None))(fadings(motion), dt)
    return F, jax.vmap(process_noise, (0, None, None))(spreads, heading, dt)


def _smooth_states(model: Model, prepared: Prepared, paths: Trajectories) -> Float[ndarray, "N 4"]:
    """Returns the states of `paths` after the backward pass of Rauch, Tung and Striebel.

    The rows must be sorted by track and time. Each state stays relative to the origin of its scan.
    """
    origin = np.pad(prepared.origins[paths.scan, :2], ((0, 0), (0, 2)))
    filtered = paths.estimates.state + origin
    rows = np.flatnonzero(np.diff(paths.identity) == 0)  # Each of these has a next row.
    dt = np.diff(prepared.scene.timestamps[prepared.scans.frame[paths.scan]])[rows] / 1e6
    motion = take(jax.device_get(model.parameters.motion), paths.stream[rows])
    inputs = motion, dt, filtered[rows, 2:], paths.box.heading[rows], paths.box.scale[rows]
    blocks = np.append(np.arange(len(dt)), np.full(_BLOCK - len(dt) % _BLOCK, -1))
    by_block = [_transition(*pad(inputs, block)) for block in blocks.reshape(-1, _BLOCK)]
    by_regime = take(concatenate(by_block), slice(len(dt)))

    regimes = paths.regimes[rows + 1]  # The regime of a step is known only after that step.
    regimes = regimes / regimes.sum(1, float)[:, None]
    transition, noise = (np.einsum("nr,nrij->nij", regimes, matrices) for matrices in by_regime)
    cross = transition @ paths.estimates.covariance[rows].astype(float)
    predicted = cross @ transition.swapaxes(1, 2) + noise
    gain = np.linalg.solve(predicted, cross).swapaxes(1, 2)

    state = filtered.copy()
    order = np.argsort(-paths.scan[rows], kind="stable")
    for now in np.split(order, np.flatnonzero(np.diff(paths.scan[rows][order])) + 1):
        residual = state[rows[now] + 1, :, None] - transition[now] @ filtered[rows[now], :, None]
        residual[:, :2, 0] -= paths.shift[rows[now] + 1]
        state[rows[now]] += (gain[now] @ residual)[..., 0]
    return state - origin
