"""Decides from a model which extensions its step uses."""

from typing import NamedTuple

from nebp_jax.extensions.appearance import VECTOR
from nebp_jax.method.model import Model

REPLAYED = "omega*"
"""Calibration gives plain BP a source of this name: each detection's omega* from an earlier run."""


class Switches(NamedTuple):
    """The extensions that are compiled into the step only if a model needs them.

    Presence, height, box filtering, records and confidence are always there. They cost little, and
    `extensions/neutral.py` has the parameters with which they change nothing.
    """

    regimes: bool
    """An object switches between steady and agile motion."""
    own_noise: bool
    """Each measurement has its own R: the user's, or by its range, its size or its score."""
    heavy_tails: bool
    """Innovations are weighed by Student's t."""
    shifts: bool
    """A whole scan may shift, as when a camera pans."""
    echoes: bool
    """Clutter is denser around each stronger detection."""
    sizes: bool
    """The width and height of a box in an image are measured too."""
    templates: bool
    """Objects keep the mean of their feature vectors, and are remembered by it."""
    appearance: bool
    """Those vectors also enter beta. In the paper they reach it only through the GNN."""
    cameras: bool
    """An object that a camera sees is not hidden."""
    learned_noise: bool
    """A network scales each detection's R in the update. `own_noise` takes its place."""
    memory: bool
    """Objects keep running means, from which a network gives the track score."""
    replay: bool
    """Each detection brings its omega* from an earlier run, for calibration."""


def switches_of(model: Model) -> Switches:
    # Parameters may be traced, so `wide` records whether any of the costly extensions has a use.
    networks, sources = model.weights or {}, dict(model.sensors)
    return Switches(
        regimes=model.config.motion_mixture,
        own_noise=model.wide,
        heavy_tails=model.wide,
        shifts=model.wide,
        echoes=model.wide,
        sizes=model.wide and model.in_images,
        templates=VECTOR in sources,
        appearance=model.weighs_looks,
        cameras=model.uses_cameras,
        learned_noise="noise" in networks and not model.wide,
        memory=model.weights is not None and model.config.network.memory,
        replay=REPLAYED in sources,
    )
