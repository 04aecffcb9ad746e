"""How often, and how far off, a sensor reports an object a second time."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax.tracking.links import Links

_LEAST = 0.04
"""A companion who is missed twice in a row now and then makes fewer echoes than this."""


def echo(links: Links, noise: float) -> Float[ndarray, "2"]:
    """`Sensor.echo`, for the one sensor and class in `links`.

    An echo is a near neighbour that the object's previous and next scans lack. A companion stays.
    """
    rows = np.flatnonzero((links.track[2:] == links.track[:-2]) & (links.track[2:] >= 0)) + 1
    if len(rows) < 50 or np.isfinite(links.yaw).all():  # Whole boxes have NMS for that.
        return np.zeros(2)
    xy, scan = links.center[:, :2], links.scan + (links.scan.max() + 1) * links.scene
    places = np.column_stack([xy, (4 * np.ptp(xy) + 1) * scan])
    apart = KDTree(places).query(places, 2)[0][:, 1]
    alone = np.minimum(apart[rows - 1], apart[rows + 1]) > 3 * apart[rows]
    echoes = apart[rows][alone & (apart[rows] < 20 * noise)]
    if len(echoes) < max(_LEAST * len(rows), 10):
        return np.zeros(2)
    # Clutter gets commoner with the distance, and echoes rarer.
    spread = np.median(echoes) / 1.177 + noise / 10
    if (np.abs(apart[rows][alone] / spread - 4) < 1).sum() > len(echoes) / 2:
        return np.zeros(2)
    return np.array([(apart[rows] < 2 * spread).mean(), spread])
