"""Runs Stone Soup's loopy-BP JPDA, with Kalman filters and with particles, for comparison."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from benchmarks import close_pass, crossing
from benchmarks.clocks import timed
from benchmarks.live import is_installed
from benchmarks.parts import Workload
from benchmarks.scenes import simulate_crowd
from nebp_jax import track
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.metrics.evaluation import Table, evaluate


def _kalman_jpda(
    scans: list[Float[ndarray, "J 2"]],
    seconds: Float[ndarray, " scans"],
    last_scans: list[int],
    q: float,
    variance: float,
    clutter: float,
    p_d: float,
) -> Float[ndarray, "scans tracks 2"]:
    """Returns the positions of constant-velocity tracks, with NaN after their `last_scans`.

    JPDA neither starts nor ends tracks, so each point of the first scan is given one.
    """
    from stonesoup.dataassociator.probability import JPDAwithLBP
    from stonesoup.functions import gm_reduce_single
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import KalmanUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(q)] * 2)
    sensor = LinearGaussian(4, (0, 2), variance * np.eye(2))
    updater = KalmanUpdater(sensor)
    associator = JPDAwithLBP(PDAHypothesiser(KalmanPredictor(motion), updater, clutter, p_d))
    times = list(map(datetime.datetime.fromtimestamp, seconds))
    prior = np.diag([variance, 1, variance, 1])
    tracks = [Track([GaussianState([x, 0, y, 0], prior, times[0])]) for x, y in scans[0]]
    for scan, time in enumerate(times[1:], 1):
        detections = {Detection(point, time, sensor) for point in scans[scan]}
        live = {track for track, last in zip(tracks, last_scans, strict=True) if scan <= last}
        for live_track, hypotheses in associator.associate(live, detections, time).items():
            states = [updater.update(h) if h else h.prediction for h in hypotheses]
            means = StateVectors([state.state_vector for state in states])
            covariances = np.dstack([state.covar for state in states])
            weights = np.array([float(h.probability) for h in hypotheses])
            live_track.append(GaussianState(*gm_reduce_single(means, covariances, weights), time))
    positions = np.full((len(scans), len(tracks), 2), np.nan)
    for number, track_states in enumerate(tracks):
        path = [np.ravel(state.state_vector)[::2] for state in track_states]
        positions[: len(path), number] = path
    return positions


def jpda(scene: Scene) -> Boxes:
    """Returns Stone Soup's tracks of a simulated crowd `scene`, where no object starts or ends."""
    frames = scene.detections.by_frame(len(scene))
    scans = [boxes.center[:, :2] for boxes in frames]
    last_scans = [len(scene)] * len(frames[0])
    centers = _kalman_jpda(scans, scene.timestamps / 1e6, last_scans, 0.1, 0.04, 1e-3, 0.95)
    frame, identity = np.indices(centers.shape[:2]).reshape(2, -1)
    label = frames[0].label[identity]
    return Boxes.of(centers.reshape(-1, 2), frame=frame, identity=identity, label=label)


def gaussian_jpda(run: close_pass.Run) -> Float[ndarray, "scans objects 2"]:
    """Returns the positions that Stone Soup's Kalman JPDA estimates in a close-pass `run`.

    The ground truth starts and ends each track.
    """
    scans = [run.truth[0], *(z[valid] for z, valid in zip(run.z[1:], run.valid[1:], strict=True))]
    last_scans = list(np.isfinite(run.truth[..., 0]).sum(0) - 1)
    true = close_pass.TRUE
    seconds = np.arange(len(scans), dtype=float)
    sensor = true["noise"] ** 2, true["false_alarms"] / close_pass.SIDE**2, true["p_d"]
    return _kalman_jpda(scans, seconds, last_scans, true["q"], *sensor)


def compare(work: Workload) -> Table:
    """Returns a table of our tracker's and Stone Soup's speed and MOTA on 20 simulated people."""
    scene = simulate_crowd(20, frames=20)
    trackers = {"nebp_jax": lambda: track(work.model, [scene])[0]}
    if is_installed("stonesoup", "Stone Soup", "pip install 'nebp_jax[benchmark]'"):
        trackers["Stone Soup"] = lambda: jpda(scene)
    table = {}
    for name, tracker in trackers.items():
        tracker()
        tracks, seconds = timed(tracker)
        mota = evaluate([scene], [tracks]).overall["mota"]
        table[name] = {"frames a second": len(scene) / seconds, "mota": mota}
    return table


def particle_jpda(run: crossing.Run, count: int) -> list[Float[ndarray, "objects 2"]]:
    """Tracks the crossing objects with Stone Soup. The ground truth starts and ends each track.

    Args:
        run: The run to track.
        count: The number of particles for each track.

    Returns:
        The estimated positions after each scan, in metres.
    """
    from stonesoup.dataassociator.probability import JPDAwithLBP
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition import linear
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import ESSResampler
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import ParticleState
    from stonesoup.types.track import Track
    from stonesoup.updater.particle import ParticleUpdater

    axis = linear.ConstantVelocity(crossing.ACCELERATION**2)
    rng = np.random.default_rng(0)
    predictor = ParticlePredictor(linear.CombinedLinearGaussianTransitionModel([axis] * 2))
    updater = ParticleUpdater(None)
    R = np.diag(crossing.NOISE[::-1] ** 2)
    associator = JPDAwithLBP(PDAHypothesiser(predictor, updater, crossing.CLUTTER, crossing.P_D))
    truth = run.truth.sorted_by_frame().by_frame(crossing.STEPS)
    tracks: dict[int, Any] = {}
    positions = []
    for scan, (z, valid) in enumerate(zip(run.z, run.valid, strict=True)):
        time = datetime.datetime.fromtimestamp(scan // 2)
        true_boxes = truth[scan // 2]
        for identity, (x, y, _) in zip(true_boxes.identity, true_boxes.center, strict=True):
            if identity not in tracks:
                states = StateVectors(
                    rng.normal([x, 0, y, 0], [25, crossing.SPEED] * 2, (count, 4)).T
                )
                tracks[identity] = Track([ParticleState(states, time, np.full(count, 1 / count))])
        live = [tracks[identity] for identity in true_boxes.identity]
        sensor = CartesianToBearingRange(4, (0, 2), R, translation_offset=z[0, 2:, None])
        detections = {Detection(row[1::-1], time, sensor) for row in z[valid]}
        for live_track, hypotheses in associator.associate(set(live), detections, time).items():
            states = [updater.update(h) if h else h.prediction for h in hypotheses]
            weights = [float(h.probability) for h in hypotheses] @ np.exp(
                [s.log_weight for s in states]
            )
            mixed = ParticleState(
                states[0].state_vector, log_weight=np.log(weights), timestamp=time
            )
            live_track.append(ESSResampler().resample(mixed))
        positions.append(np.reshape([live_track.state.mean[::2] for live_track in live], (-1, 2)))
    return positions
