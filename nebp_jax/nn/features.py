"""The paper's "Feature Extraction": the inputs of g_motion and g_shape, and their encoders.

The inputs that describe a box are all scaled to the order of one, and the patches of a detector's
feature maps are brought to a standard. g_shape has one encoder for each source of shape data.

What the networks are told of a box by the cameras, as `sensors["camera"]` holds it.
"""

from typing import Any, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy import ndarray

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Box, History, Measurements, Objects, Scan

_PLAINLY = 0.4
"""The `CameraMatch.own_close` from which a camera is taken to see an object."""


class CameraMatch(NamedTuple):
    """In the image that shows most of a box. All is zero where no camera can tell."""

    in_view: Leaf
    """The share of its rectangle that lies in the image."""
    apparent_size: Leaf
    hidden: Leaf
    """How much a nearer detection covers."""
    own: Leaf
    """The best IoU times score among the image boxes of its class."""
    other: Leaf
    """The same among those of other classes."""
    own_close: Leaf
    """As `own`, with only close overlaps counting."""
    other_close: Leaf
    overlap: Leaf
    """The IoU with its match, the image box that it overlaps most."""
    match_score: Leaf
    same_class: Leaf
    height_misfit: Leaf
    rival: Leaf
    """The best IoU times score of a detection elsewhere with that match."""
    lead: Leaf
    """By how much it fits that match better than any detection elsewhere."""
    match: Leaf
    """The number of that match in its frame, from 1. It is a name, and no input of a network."""


CAMERA_FEATURES = len(CameraMatch._fields) - 1


def camera_features(camera_matches: Float[Array, "N sighting"]) -> Float[Array, "N features"]:
    return 2 * camera_matches[:, :CAMERA_FEATURES].astype(float)


def same_match(objects: Objects, measurements: Measurements, gate: Gate) -> Float[Array, "I K"]:
    """Towards 1 if the two fall on one image box, and towards -1 if on two."""
    ours = CameraMatch(*objects.sensors["camera"].T[..., None].astype(float))
    theirs = gate.of_measurements(measurements.sensors["camera"]).astype(float)
    other = CameraMatch(*jnp.moveaxis(theirs, -1, 0))
    return 2 * jnp.where(ours.match == other.match, 1, -1) * ours.overlap * other.overlap


def is_seen(objects: Objects) -> Bool[Array, " N"]:
    return CameraMatch(*objects.sensors["camera"].T).own_close > _PLAINLY


Side = TypeVar("Side", Objects, Measurements)
PatchStandard = dict[str, Float[Leaf, " channels"]]
"""Each channel's "mean" and "spread". A model keeps it in `weights["patches"]`."""

_QUIET = 0.1
"""No channel's spread counts as less than this share of the median one.

Otherwise a channel that hardly ever fires would give huge values when it does.
"""
_TYPICAL_POSITION = (25.0, 0.0)
"""Where an object is taken to be when nobody knows where the sensor is."""


# The inputs for a box.


def columns(*parts: Array) -> Float[Array, "N columns"]:
    """Joins vectors [N] and matrices [N, k] side by side."""
    return jnp.column_stack(parts).astype(float)


def class_of(history: History, classes: int) -> Float[Array, "N classes"]:
    """Each object's likeliest class, one-hot."""
    return jax.nn.one_hot(history.label, classes)


def metre(box: Box) -> Float[Array, " N"]:
    """One metre in the box's units. In an image, a box is taken to be 1.7 m high, like a person."""
    return jnp.where(box.in_image, box.scale / 1.7, 1)


def log_size(box: Box) -> Float[Array, "N 3"]:
    """The log length, width and height. A box in an image has its width, and its height twice."""
    is_stand_in = box.in_image[:, None] & (np.arange(3) == 2)
    return jnp.log(jnp.where(is_stand_in, box.size[:, 1:2], box.size) + 0.1)


def position_from_ego(state: Float[Array, "N 4"], scan: Scan) -> Float[Array, "N 2"]:
    return jnp.where(scan.has_ego, state[:, :2], jnp.array(_TYPICAL_POSITION))


def motion_features(state: Float[Array, "N 4"], box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Position and velocity."""
    return columns(position_from_ego(state, scan) / 50, state[:, 2:] / (10 * metre(box)[:, None]))


def box_features(box: Box, scan: Scan) -> Float[Array, "N 6"]:
    """Size, height above the ego vehicle, and heading."""
    size = log_size(box) - jnp.log(metre(box))[:, None]
    return columns(size - 0.5, jnp.tanh(box.height / 3) * scan.has_ego, box.heading)


# The standard of patches.
#
# A detector's channels are rectified and of very different sizes. Taken as they are, they give
# large first logits, and all patches have a cosine near 1.


def standard_of(patches: Float[ndarray, "N 3 3 channels"]) -> PatchStandard:
    cells = patches.reshape(-1, patches.shape[-1]).astype(np.float32)
    mean, spread = cells.mean(0, np.float64), cells.std(0, np.float64)
    least = _QUIET * np.median(spread[spread > 0]) if spread.any() else 1
    spread = np.maximum(spread, least)
    return {"mean": np.float32(mean), "spread": np.float32(spread)}


def standardized(side: Side, standard: PatchStandard) -> Side:
    """Objects or measurements whose patches have mean 0 and spread 1 in each channel."""
    scaled = (side.sensors["bev"].astype(float) - standard["mean"]) / standard["spread"]
    return side._replace(sensors=side.sensors | {"bev": scaled})


# Building blocks.


class Mlp(nn.Module):
    """One hidden layer with a leaky ReLU, like every small network of the paper."""

    hidden: int
    outputs: int

    @nn.compact
    def __call__(self, inputs: Float[Array, "*n inputs"]) -> Float[Array, "*n outputs"]:
        hidden = nn.leaky_relu(nn.Dense(self.hidden, name="Dense_1")(inputs))
        return nn.Dense(self.outputs, name="Dense_0")(hidden)  # As model files name the layers.


def forward(network: nn.Module, weights: Any, inputs: Any) -> Any:
    return network.apply({"params": weights}, inputs)


# The encoders of g_shape.


class Encoder(nn.Module):
    """Turns the shape data of one source into a feature of `size` values for each box."""

    size: int


class BoxEncoder(Encoder):
    @nn.compact
    def __call__(self, box: Float[Array, "N inputs"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(box)


class PatchEncoder(Encoder):
    """Two convolutions and an MLP on a patch of a detector's feature map, as in the paper."""

    @nn.compact
    def __call__(self, patch: Float[Array, "N 3 3 channels"]) -> Float[Array, "N size"]:
        hidden = patch.astype(float)
        for _ in range(2):
            # A 2 x 2 convolution as a product over its four taps, which CPUs do far faster.
            taps = [hidden[:, :-1, :-1], hidden[:, :-1, 1:], hidden[:, 1:, :-1], hidden[:, 1:, 1:]]
            hidden = nn.leaky_relu(nn.Dense(self.size)(jnp.concatenate(taps, -1)))
        return Mlp(self.size, self.size)(hidden[:, 0, 0])


class PointEncoder(Encoder):
    """VoxelNet's feature encoding, with the surroundings of a box as the one voxel."""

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


class CameraEncoder(Encoder):
    @nn.compact
    def __call__(self, sighting: Float[Array, "N sighting"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(camera_features(sighting))


class VectorEncoder(Encoder):
    """An MLP on a feature vector. It scales that down, which slows overfitting."""

    @nn.compact
    def __call__(self, vector: Float[Array, "N length"]) -> Float[Array, "N size"]:
        return Mlp(self.size, self.size)(vector.astype(float) / vector.shape[1] ** 0.5)


ENCODERS: dict[str, type[Encoder]] = {
    "box": BoxEncoder,
    "bev": PatchEncoder,
    "lidar": PointEncoder,
    "camera": CameraEncoder,
    "vector": VectorEncoder,
}
