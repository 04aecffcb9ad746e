"""Makes training scenes show what users' scenes will."""

import zlib

import numpy as np

from nebp_jax.data.scene import Scene

_ABSENT, _FRAMES = 0.1, 20


def with_absent_cameras(scene: Scene) -> Scene:
    """Now and then a camera is out for a while. Else the networks would never do without one."""
    if scene.images is None:
        return scene
    rng = np.random.default_rng(zlib.crc32(scene.name.encode()))
    most = max(len(images.size) for images in scene.images)
    present = np.repeat(rng.random((len(scene) // _FRAMES + 1, most)) >= _ABSENT, _FRAMES, 0)
    frames = zip(scene.images, present, strict=False)
    return scene.replace(images=[own.of_cameras(kept[: len(own.size)]) for own, kept in frames])
