"""The paper's "Feature Extraction": the inputs of g_motion and g_shape, and their encoders.

g_motion encodes where an object or measurement is and how it moves. g_shape encodes what it looks
like, and has one encoder for each source of shape data: the box itself, a patch of a detector's
feature map, LiDAR points, the match with a camera's detections, or a feature vector. All inputs are
scaled to the order of one.
"""

import functools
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

_SEEN_ABOVE = 0.4
"""The value of `CameraMatch.close_fit` above which a camera is taken to see an object."""


class CameraMatch(NamedTuple):
    """The evidence that a 2-D detector gives for a 3-D box, as `sensors["camera"]` holds it.

    The box is projected into the image that shows most of it. An image box is a detection in that
    image, and the match is the image box that the projection overlaps most. A rival is a 3-D
    detection that lies elsewhere. All values are zero if no camera can tell anything.

    Args:
        in_view: The share of the projected rectangle that lies inside the image.
        apparent_size: The log of the rectangle's height over the image's, scaled to the order of 1.
        hidden: The largest share of the rectangle that a nearer rival covers, times its score.
        fit: The best IoU times score among the image boxes of the same class.
        other_class_fit: The best IoU times score among the image boxes of other classes.
        close_fit: A version of `fit` in which only close overlaps count.
        other_class_close_fit: A version of `other_class_fit` in which only close overlaps count.
        overlap: The IoU with the match.
        match_score: The score of the match.
        same_class: Whether the match has the class of the box.
        height_misfit: The absolute log ratio of the heights of the rectangle and the match.
        rival: The best product of a rival's score and its IoU with the match.
        lead: The IoU with the match, minus the best IoU that a rival has with it.
        match: A positive number that identifies the match in its frame. No network sees it.
    """

    in_view: Leaf
    apparent_size: Leaf
    hidden: Leaf
    fit: Leaf
    other_class_fit: Leaf
    close_fit: Leaf
    other_class_close_fit: Leaf
    overlap: Leaf
    match_score: Leaf
    same_class: Leaf
    height_misfit: Leaf
    rival: Leaf
    lead: Leaf
    match: Leaf


CAMERA_FEATURES = len(CameraMatch._fields) - 1
"""The number of fields of `CameraMatch` that networks see, which is all but the last."""


def camera_features(camera_matches: Float[Array, "N fields"]) -> Float[Array, "N features"]:
    """Returns the network inputs that describe how well a 2-D detector confirms each 3-D box.

    Each row of `camera_matches` holds the fields of a `CameraMatch`.
    """
    return 2 * camera_matches[:, :CAMERA_FEATURES].astype(float)


def same_match(objects: Objects, measurements: Measurements, gate: Gate) -> Float[Array, "I K"]:
    """Tells whether an object and a measurement project onto the same image box.

    Args:
        objects: The objects, with their camera matches.
        measurements: The measurements, with their camera matches.
        gate: The pairs to compare.

    Returns:
        A value for each pair, `[I, K]`. It is positive for the same image box and negative for
            different ones, and its size grows with both overlaps.
    """
    track = CameraMatch(*objects.sensors["camera"].T[..., None].astype(float))
    on_edges = gate.of_measurements(measurements.sensors["camera"]).astype(float)
    detection = CameraMatch(*jnp.moveaxis(on_edges, -1, 0))
    return 2 * jnp.where(track.match == detection.match, 1, -1) * track.overlap * detection.overlap


def is_seen(objects: Objects) -> Bool[Array, " N"]:
    """Returns whether a camera clearly sees each of the `objects`."""
    return CameraMatch(*objects.sensors["camera"].T).close_fit > _SEEN_ABOVE


Side = TypeVar("Side", Objects, Measurements)
"""A type variable for either side of the association: the objects or the measurements."""
PatchStandard = dict[str, Float[Leaf, " channels"]]
"""The "mean" and "spread" of each channel of a feature map. A model has it in `weights["patches"]`.
"""

_LEAST_SPREAD = 0.1
"""The lower limit on a channel's spread, as a share of the median spread of all channels.

Without it, a channel that hardly ever fires would give huge values when it does.
"""
_TYPICAL_POSITION = (25.0, 0.0)
"""The position in metres that networks see in place of an object's, if the sensor's is unknown."""


# The inputs for a box.


def columns(*parts: Array) -> Float[Array, "N columns"]:
    """Joins `parts`, which are vectors `[N]` and matrices `[N, k]`, into one matrix of floats."""
    return jnp.column_stack(parts).astype(float)


def class_of(history: History, classes: int) -> Float[Array, "N classes"]:
    """Returns each object's likeliest class from its `history`, one-hot, `[N, classes]`."""
    return jax.nn.one_hot(history.label, classes)


def metre(box: Box) -> Float[Array, " N"]:
    """Returns the length of one metre in the units of each `box`.

    A box in an image is taken to be 1.7 m high, like a person.
    """
    return jnp.where(box.in_image, box.scale / 1.7, 1)


def log_size(box: Box) -> Float[Array, "N 3"]:
    """Returns the log length, width and height of each `box`.

    A box in an image has only two sides, so it gives its width, and then its height twice.
    """
    is_stand_in = box.in_image[:, None] & (np.arange(3) == 2)
    return jnp.log(jnp.where(is_stand_in, box.size[:, 1:2], box.size) + 0.1)


def position_from_ego(state: Float[Array, "N 4"], scan: Scan) -> Float[Array, "N 2"]:
    """Returns the x and y of each `state`, relative to the ego vehicle, as a network input.

    If `scan` has no ego position, every row gets the same typical position instead.
    """
    return jnp.where(scan.has_ego, state[:, :2], jnp.array(_TYPICAL_POSITION))


def motion_features(state: Float[Array, "N 4"], box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Computes the input of the paper's motion network g_motion: scaled position and velocity.

    Args:
        state: The position relative to the ego vehicle, and the velocity, `[N, 4]`.
        box: The boxes, which give the unit of length.
        scan: The scan, which tells whether the ego position is known.

    Returns:
        The features, `[N, 4]`.
    """
    return columns(position_from_ego(state, scan) / 50, state[:, 2:] / (10 * metre(box)[:, None]))


def box_features(box: Box, scan: Scan) -> Float[Array, "N 6"]:
    """Returns the scaled log size, the height above the ego vehicle and the heading of each `box`.

    The height is 0 if `scan` has no ego position.
    """
    size = log_size(box) - jnp.log(metre(box))[:, None]
    return columns(size - 0.5, jnp.tanh(box.height / 3) * scan.has_ego, box.heading)


# Standardising patches.
#
# A detector's channels are rectified, and differ widely in scale. Without standardising, an
# untrained network gives large logits, and any two patches have a cosine near 1.


def standard_of(patches: Float[ndarray, "N 3 3 channels"]) -> PatchStandard:
    """Estimates the "mean" and "spread" (standard deviation) of each channel of a feature map.

    `patches` is a sample of 3 x 3 cells of that map around boxes.
    """
    cells = patches.reshape(-1, patches.shape[-1]).astype(np.float32)
    spread = cells.std(0, np.float64)
    least = _LEAST_SPREAD * np.median(spread[spread > 0]) if spread.any() else 1
    spread = np.maximum(spread, least)
    return {"mean": np.float32(cells.mean(0, np.float64)), "spread": np.float32(spread)}


def standardized(side: Side, standard: PatchStandard) -> Side:
    """Standardises the feature-map patches of `side`, which is the objects or the measurements.

    `standard` holds each channel's mean and standard deviation. Each channel of the result has
    about mean 0 and standard deviation 1.
    """
    scaled = (side.sensors["bev"].astype(float) - standard["mean"]) / standard["spread"]
    return side._replace(sensors=side.sensors | {"bev": scaled})


# Building blocks.


class Mlp(nn.Module):
    """A perceptron with one hidden layer and a leaky ReLU, like every small network of the paper.

    Args:
        hidden: The width of the hidden layer.
        outputs: The number of outputs.
    """

    hidden: int
    outputs: int

    @nn.compact
    def __call__(self, inputs: Float[Array, "*n inputs"]) -> Float[Array, "*n outputs"]:
        hidden = nn.leaky_relu(nn.Dense(self.hidden, name="Dense_1")(inputs))
        # The output layer has the lower number because saved models name the layers that way.
        return nn.Dense(self.outputs, name="Dense_0")(hidden)


def forward(network: nn.Module, weights: Any, inputs: Any) -> Any:
    """Applies a Flax module.

    Args:
        network: The module.
        weights: Its parameters, without the enclosing "params" key.
        inputs: Its single argument.

    Returns:
        The module's output.
    """
    return network.apply({"params": weights}, inputs)


# The encoders of g_shape.


class Encoder(nn.Module):
    """A network that turns one kind of shape data, such as LiDAR points, into a vector per box.

    It is one term of the paper's g_shape.

    Every encoder ends in an MLP. What comes before that depends on the source.

    Args:
        size: The length of the resulting vector.
        source: The name of the source. The data of "box" or of an unknown source go straight to the
            MLP.
    """

    size: int
    source: str

    @nn.compact
    def __call__(self, inputs: Float[Array, "N ..."]) -> Float[Array, "N size"]:
        if self.source == "bev":
            inputs = _convolved(inputs.astype(float), self.size)
        elif self.source == "lidar":
            inputs = _pooled_points(inputs.astype(float))
        elif self.source == "camera":
            inputs = camera_features(inputs)
        elif self.source == "vector":  # Scaling a vector down slows overfitting.
            inputs = inputs.astype(float) / inputs.shape[1] ** 0.5
        return Mlp(self.size, self.size)(inputs)


def _convolved(patch: Float[Array, "N 3 3 channels"], size: int) -> Float[Array, "N size"]:
    """Reduces each 3 x 3 `patch` of a feature map to `size` values.

    As in the paper, it applies two 2 x 2 convolutions.
    """
    for _ in range(2):
        # The convolution is written as a product over its four taps, which CPUs do far faster.
        taps = [patch[:, :-1, :-1], patch[:, :-1, 1:], patch[:, 1:, :-1], patch[:, 1:, 1:]]
        patch = nn.leaky_relu(nn.Dense(size)(jnp.concatenate(taps, -1)))
    return patch[:, 0, 0]


def _pooled_points(points: Float[Array, "N points channels"]) -> Float[Array, "N 64"]:
    """Reduces the LiDAR points of each box to one vector, by VoxelNet's feature encoding.

    The surroundings of the box are the only voxel. The last channel of `points` is positive for a
    real point, and zero for padding.
    """
    present = points[..., -1:] > 0
    count = jnp.maximum(present.sum(1), 1)
    local = nn.relu(nn.Dense(32)(points)) * present
    whole = nn.Dense(32)(local.sum(1) / count)[:, None]
    local = nn.relu(nn.Dense(32)(local) + whole) * present
    return jnp.concatenate([local.max(1), local.sum(1) / count], -1)


_SOURCES = ("box", "bev", "lidar", "camera", "vector")
ENCODERS = {source: functools.partial(Encoder, source=source) for source in _SOURCES}
"""For each known source of shape data, a function that builds its encoder for a given size."""
