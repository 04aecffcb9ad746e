"""An object's class, for which its detections vote with their scores.

An object counts the votes of a few candidate classes only, so a step costs the same however many
classes there are. The count is exact unless its detections name more than `MAX_CANDIDATES`
classes. A further class then takes over the place and the votes of the weakest candidate, as in
the Space-Saving algorithm. Were it to start from zero, two new classes could oust each other for
ever. So no count is off by more than the object's total over `MAX_CANDIDATES`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.system.parameters import Sensor
from nebp_jax.system.types import History, Measurements

MAX_CANDIDATES = 16

Tally = tuple[Float[Array, "N candidates"], Int[Array, "N candidates"]]
"""A tally is a pair of `History.votes` and `History.candidates`."""


def first_tally(measurements: Measurements, width: int) -> Tally:
    """Starts a tally of `width` candidates for each measurement's new object."""
    label, columns = measurements.label[:, None], np.arange(width, dtype=np.int32)
    is_chosen = columns == label % width
    return is_chosen * (measurements.score[:, None] + 1e-3), jnp.where(is_chosen, label, columns)


def add_vote(history: History, label: Int[Array, " I"], weight: Float[Array, " I"]) -> Tally:
    """Adds `weight` to each object's votes for the class `label`. A weight of 0 changes nothing."""
    is_candidate = history.candidates == label[:, None]
    column = jnp.where(is_candidate, -1, history.votes).argmin(1)
    is_chosen = (np.arange(history.votes.shape[1]) == column[:, None]) & (weight[:, None] > 0)
    votes = history.votes + is_chosen * weight[:, None]
    return votes, jnp.where(is_chosen, label[:, None], history.candidates)


def log_class_fit(sensor: Sensor, history: History, found: Measurements) -> Float[Array, "I J"]:
    """Returns how likely each object is to be given each measurement's class, by its votes."""
    columns = zip(history.candidates.T[..., None], history.votes.T[..., None], strict=True)
    votes = sum(jnp.where(candidate == found.label, count, 0) for candidate, count in columns)
    share = votes / (history.votes.sum(1, keepdims=True) + 1e-12)
    return jnp.log(share + (1 - share) * sensor.confusion)


def with_votes_by_class(history: History, classes: int) -> History:
    """Gives the votes a column for each class, and no candidates. Files hold them in this form."""
    votes = np.zeros((len(history.votes), classes), np.float32)
    np.put_along_axis(votes, np.asarray(history.candidates), history.votes, 1)
    return history._replace(votes=votes, candidates=None)


def with_candidates(history: History) -> History:
    """Undoes `with_votes_by_class`."""
    strongest = np.argsort(-history.votes, kind="stable")[:, :MAX_CANDIDATES]
    candidates = np.sort(strongest).astype(np.int32)
    votes = np.take_along_axis(np.asarray(history.votes), candidates, 1)
    return history._replace(votes=votes, candidates=candidates)
