"""Simulates scenes with evidence that is planted in made-up feature patches, and nowhere else."""

import numpy as np

import nebp_jax as nebp
from nebp_jax.training.similarity import by_truth

HIDDEN = 16
SPARSE = nebp.SimulationConfig(
    frames=16, frame_seconds=1.5, objects=24, structures=0, clutter=1.0, velocity=False
)
"""These settings put frames so far apart that motion often leaves the association ambiguous."""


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
        """Simulates a scene of cars from a `seed`, and stores the patches of its detections.

        A third of the objects are left out of the ground truth. Their detections are then false,
        although they move and score like the others.
        """
        scene, rng = nebp.simulate(seed, config), np.random.default_rng([1, seed])
        detections, truth = (
            boxes.replace(label=np.full(len(boxes), "car", object))
            for boxes in (scene.detections, scene.truth)
        )
        identity = by_truth(scene.replace(detections=detections, truth=truth), 2.0).track
        signatures = rng.normal(size=(config.objects + len(detections), HIDDEN - 1))
        hidden = rng.normal(size=(len(detections), HIDDEN))
        hidden[:, 0] += self.worth * ((identity >= 0) & (identity % 3 > 0))
        signature_row = np.where(
            identity >= 0, identity, config.objects + np.arange(len(detections))
        )
        hidden[:, 1:] += self.look * signatures[signature_row]
        patches = self._scale * np.maximum(np.tensordot(hidden, self._projection, 1) + 0.5, 0)
        self._patches[scene.name] = patches.astype(np.float16)
        return scene.replace(detections=detections, truth=truth[truth.identity % 3 > 0])

    def check(self, scene):
        """Asserts that a patch is stored for every detection of the `scene`."""
        assert len(self._patches[scene.name]) == len(scene.detections)

    def read(self, scene, rows):
        """Returns the patches of the given `rows` of a scene's detections."""
        return self._patches[scene.name][rows]
