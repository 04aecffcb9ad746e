"""Simulated scenes in which only made-up patches hold certain evidence."""

import numpy as np

import nebp_jax as nebp
from nebp_jax.training.similarity import by_truth

HIDDEN = 16
SPARSE = nebp.SimulationConfig(
    frames=16, frame_seconds=1.5, objects=24, structures=0, clutter=1.0, velocity=False
)
"""Frames lie so far apart that motion often leaves association open."""


class Planted:
    """A source of `bev` patches: rectified, uneven projections of a noisy hidden vector.

    A true detection's vector is shifted by `worth` along one axis, and any object's by `look`
    times its own signature along the others.
    """

    def __init__(self, worth, look, channels=8):
        self.worth, self.look, self.shape, self._patches = worth, look, (3, 3, channels), {}
        rng = np.random.default_rng(0)
        self._projection = rng.normal(0, HIDDEN**-0.5, (HIDDEN, *self.shape))
        self._scale = rng.lognormal(0, 0.7, channels)

    def scene(self, seed, config=SPARSE):
        """Of one class. A third of its objects are false, though they move and score as all do."""
        scene, rng = nebp.simulate(seed, config), np.random.default_rng([1, seed])
        found, truth = (
            own.replace(label=np.full(len(own), "car", object))
            for own in (scene.detections, scene.truth)
        )
        thing = by_truth(scene.replace(detections=found, truth=truth), 2.0).track
        signatures = rng.normal(size=(config.objects + len(found), HIDDEN - 1))
        hidden = rng.normal(size=(len(found), HIDDEN))
        hidden[:, 0] += self.worth * ((thing >= 0) & (thing % 3 > 0))
        own = np.where(thing >= 0, thing, config.objects + np.arange(len(found)))
        hidden[:, 1:] += self.look * signatures[own]
        patches = self._scale * np.maximum(np.tensordot(hidden, self._projection, 1) + 0.5, 0)
        self._patches[scene.name] = patches.astype(np.float16)
        return scene.replace(detections=found, truth=truth[truth.identity % 3 > 0])

    def check(self, scene):
        assert len(self._patches[scene.name]) == len(scene.detections)

    def read(self, scene, rows):
        return self._patches[scene.name][rows]
