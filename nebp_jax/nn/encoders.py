"""g_shape (the paper's "Feature Extraction"): one encoder for each source of shape data."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.nn import sightings
from nebp_jax.nn.layers import Mlp


class BoxEncoder(nn.Module):
    size: int

    @nn.compact
    def __call__(self, box: Float[Array, "N inputs"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(box)


class PatchEncoder(nn.Module):
    """Two convolutions and an MLP on a patch of a detector's feature map, as in the paper."""

    size: int

    @nn.compact
    def __call__(self, patch: Float[Array, "N 3 3 channels"]) -> Float[Array, "N size"]:
        hidden = patch.astype(float)
        for _ in range(2):
            # A 2 x 2 convolution as a product over its four taps, which CPUs do far faster.
            taps = [hidden[:, :-1, :-1], hidden[:, :-1, 1:], hidden[:, 1:, :-1], hidden[:, 1:, 1:]]
            hidden = nn.leaky_relu(nn.Dense(self.size)(jnp.concatenate(taps, -1)))
        return Mlp(self.size, self.size)(hidden[:, 0, 0])


class PointEncoder(nn.Module):
    """VoxelNet's feature encoding, with the surroundings of a box as the one voxel."""

    size: int

    @nn.compact
    def __call__(self, points: Float[Array, "N points channels"]) -> Float[Array, "N size"]:
        """The last channel is positive for a point, and zero for padding."""
        points = points.astype(float)
        present = points[..., -1:] > 0
        count = jnp.maximum(present.sum(1), 1)
        local = nn.relu(nn.Dense(32)(points)) * present
        whole = nn.Dense(32)(local.sum(1) / count)[:, None]
        local = nn.relu(nn.Dense(32)(local) + whole) * present
        pooled = jnp.concatenate([local.max(1), local.sum(1) / count], -1)
        return Mlp(self.size, self.size)(pooled)


class CameraEncoder(nn.Module):
    size: int

    @nn.compact
    def __call__(self, sighting: Float[Array, "N sighting"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(sightings.features(sighting))


class VectorEncoder(nn.Module):
    """An MLP on a feature vector. It scales that down, which slows overfitting."""

    size: int

    @nn.compact
    def __call__(self, vector: Float[Array, "N length"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(vector.astype(float) / vector.shape[1] ** 0.5)


ENCODERS: dict[str, Callable[..., nn.Module]] = {
    "box": BoxEncoder,
    "bev": PatchEncoder,
    "lidar": PointEncoder,
    "camera": CameraEncoder,
    "vector": VectorEncoder,
}
