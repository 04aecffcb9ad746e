"""The paper's filter ("Conventional BP-based MOT Algorithm"), for a state of any size.

There are I potential objects and J measurements. Object i exists with probability r_i, and has a
belief, which is the density of its state. A legacy object comes from an earlier scan, and a new
object from a measurement of this scan.

One step calls the functions of this file from top to bottom, with `association.associate` after
`weigh`. They take plain arrays, so they work with any model of motion, sensor and clutter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Pairs, PerMeasurement, PerObject, best_columns
from nebp_jax.bp.trees import Tree

Threshold = Float[Array, ""] | float
"""A threshold on a probability, given as a number or as a scalar array."""

MAX_LOG_RATIO = 40.0
"""The upper limit on a log likelihood ratio, which keeps BP's messages within float32."""


class Assignment(NamedTuple):
    """The probabilities of which measurement each legacy object gave, given that the object exists.

    Args:
        share: p(a_i = j | r_i = 1), the probability that object i gave measurement j, `[I, J]`.
        detected: p(a_i > 0 | r_i = 1), the probability that the object was detected, `[I]`.
        best: The object's most probable measurement, or -1 if a miss is more probable, `[I]`.
    """

    share: Pairs
    detected: PerObject
    best: Int[Array, " I"]


def predict(r: PerObject, p_s: PerObject) -> PerObject:
    """Predicts each object's probability of existence (the paper's "Prediction Messages").

    The state is predicted separately, by the object's belief.

    Args:
        r: The probability of existence after the previous scan, `[I]`.
        p_s: The probability of survival, `[I]`.

    Returns:
        The predicted probability of existence, `[I]`.
    """
    return p_s * r


def weigh(
    r: PerObject,
    p_d: PerObject,
    log_f: Pairs,
    log_clutter: PerMeasurement,
    birth_rate: PerMeasurement,
) -> Weights:
    """Computes the association weights beta and xi (the paper's "Iterative Probabilistic DA").

        beta_i(0) = 1 - r_i p_d
        beta_i(j) = r_i p_d E[f(z_j | x_i)] / (mu_FA f_FA(z_j))
        xi_j(0)   = 1 + c_j,  where c_j = p_d mu_u f_u(z_j) / (mu_FA f_FA(z_j))

    Args:
        r: The predicted probability of existence, `[I]`.
        p_d: The probability of detection, which must be below 1, `[I]`.
        log_f: The log likelihood log E[f(z_j | x_i)], `[I, J]`. It is minus infinity for an empty
            measurement slot.
        log_clutter: The log intensity of clutter, log mu_FA f_FA(z_j), `[J]`.
        birth_rate: The intensity of the measurements of new objects, p_d mu_u f_u(z_j), `[J]`. It
            is 0 for an empty measurement slot.

    Returns:
        The weights that `associate` takes.
    """
    ratio = jnp.exp(jnp.minimum(log_f - log_clutter, MAX_LOG_RATIO))
    pair = (r * p_d)[:, None] * ratio
    return Weights(miss=1 - r * p_d, pair=pair, birth=birth_rate * jnp.exp(-log_clutter))


def update_existence(
    r: PerObject, p_d: PerObject, association: Association
) -> tuple[PerObject, Assignment]:
    """Updates the probability that each legacy object exists (the paper's "Belief Calculation").

    An object exists if it gave a measurement, or if it is there and was missed:

        r_i <- sum_j p(a_i = j) + p(a_i = 0) r_i (1 - p_d) / (1 - r_i p_d)

    Args:
        r: The predicted probability of existence, `[I]`.
        p_d: The probability of detection, `[I]`.
        association: The association probabilities of this scan.

    Returns:
        The probability of existence after the scan, `[I]`, and the association probabilities given
            that each object exists.
    """
    paired = association.paired
    missed = association.missed * r * (1 - p_d) / (1 - r * p_d)
    existence = missed + paired.sum(1)
    share = paired / jnp.maximum(existence, 1e-15)[:, None]
    best = jnp.where(paired.max(1) > missed, best_columns(paired, 1)[:, 0], -1)
    return jnp.minimum(existence, 1), Assignment(share, share.sum(1), best)


def update_beliefs(key: PRNGKeyArray, beliefs: Tree, likelihoods: Any, share: Pairs) -> Tree:
    """Updates the belief in each legacy object's state (the paper's "Belief Calculation").

    The new belief is a mixture of the posteriors given each measurement and given a miss:

        f(x_i) <- sum_j share_ij f(x_i | z_j) + (1 - sum_j share_ij) f(x_i | missed)

    Args:
        key: The random key. All objects share it, which does no harm because their beliefs are
            separate marginals.
        beliefs: The predicted beliefs f(x_i | r_i = 1), stacked over objects. Any pytree with an
            `update` method will do.
        likelihoods: What each belief computed when it evaluated the measurements, with a row for
            each object.
        share: The probability that object i gave measurement j if it exists, `[I, J]`.

    Returns:
        The updated beliefs, stacked over objects.
    """

    def update(belief: Any, likelihood: Any, share: PerMeasurement) -> Any:
        return belief.update(key, likelihood, share)

    return jax.vmap(update)(beliefs, likelihoods, share)


def give_birth(association: Association, unclaimed_above: Threshold) -> PerMeasurement:
    """Computes the probability that each measurement's new object exists.

    That probability is c_j / (xi_j(0) + sum_i phi_ij). As in the paper's "Experimental Setup", a
    measurement starts no object if a legacy object probably gave it.

    Args:
        association: The association probabilities of this scan.
        unclaimed_above: The least p(b_j = 0) at which a measurement starts an object. p(b_j = 0) is
            the probability that no legacy object gave the measurement.

    Returns:
        The probability of existence of each new object, or 0 if none is started, `[J]`.
    """
    return association.born * (association.unclaimed >= unclaimed_above)


def prune(r: Float[Array, " N"], prune_below: Threshold) -> Float[Array, " N"]:
    """Removes the objects that are too unlikely to exist.

    Args:
        r: The probabilities of existence, `[N]`.
        prune_below: The paper's threshold T_pru.

    Returns:
        A copy of `r` with 0, which marks an empty slot, wherever it was below the threshold.
    """
    return jnp.where(r >= prune_below, r, 0)


def declare(r: Float[Array, " N"], declare_above: Threshold) -> Bool[Array, " N"]:
    """Decides which objects are reported as tracks.

    Args:
        r: The probabilities of existence, `[N]`.
        declare_above: The paper's threshold T_dec.

    Returns:
        Whether each probability is above the threshold, `[N]`.
    """
    return r > declare_above
