"""Stone Soup's loopy-BP JPDA and our tracker on the same small simulated scene."""

import datetime

import numpy as np

from nebp_jax.benchmark.clocks import timed
from nebp_jax.benchmark.live import is_installed
from nebp_jax.benchmark.parts import Workload
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.metrics.evaluation import Table, evaluate
from nebp_jax.simulation.scenes import simulate_crowd
from nebp_jax.tracking.scenes import track


def jpda(scene: Scene) -> Boxes:
    """JPDA neither starts nor ends tracks, so each first detection is given one."""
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

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.1)] * 2)
    sensor = LinearGaussian(4, (0, 2), 0.04 * np.eye(2))
    updater = KalmanUpdater(sensor)
    associator = JPDAwithLBP(PDAHypothesiser(KalmanPredictor(motion), updater, 1e-3, 0.95))
    times = [datetime.datetime.fromtimestamp(time / 1e6) for time in scene.timestamps]
    first, *later = scene.detections.by_frame(len(scene))
    prior = np.diag([0.04, 1, 0.04, 1])
    tracks = [Track([GaussianState([x, 0, y, 0], prior, times[0])]) for x, y, _ in first.center]
    for time, boxes in zip(times[1:], later, strict=True):
        detections = {Detection(center[:2], time, sensor) for center in boxes.center}
        for own, hypotheses in associator.associate(set(tracks), detections, time).items():
            states = [updater.update(h) if h else h.prediction for h in hypotheses]
            means = StateVectors([state.state_vector for state in states])
            covariances = np.dstack([state.covar for state in states])
            weights = np.array([float(h.probability) for h in hypotheses])
            own.append(GaussianState(*gm_reduce_single(means, covariances, weights), time))
    centers = [
        np.ravel(own[frame].state_vector)[::2] for frame in range(len(scene)) for own in tracks
    ]
    frame, identity = np.divmod(np.arange(len(centers)), len(tracks))
    return Boxes.of(centers, frame=frame, identity=identity, label=first.label[identity])


def compare(work: Workload) -> Table:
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
