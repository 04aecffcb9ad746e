"""The paper's filter ("Conventional BP-based MOT Algorithm"), for a state of any size.

There are I potential objects and J measurements. Object i exists with probability r_i, and has a
belief in its state. One step calls the functions of this file from top to bottom, with
`association.associate` after `weigh`. Their arguments are plain arrays, so they neither know nor
care which models of motion, sensor and clutter those came from.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import best_columns

Beliefs = TypeVar("Beliefs", bound=Any)
"""The beliefs f(x_i | r_i = 1) of all objects, stacked. Any pytree with an `update` will do."""
Threshold = Float[Array, ""] | float

MAX_LOG_RATIO = 40.0
"""Likelihood ratios are cut off here, so that BP's messages stay within float32."""


class Assignment(NamedTuple):
    """Which measurement each legacy object gave, on the condition that the object exists."""

    share: Float[Array, "I J"]
    """p(a_i = j | r_i = 1)."""
    detected: Float[Array, " I"]
    """p(a_i > 0 | r_i = 1)."""
    best: Int[Array, " I"]
    """The most probable measurement, or -1 if a miss is more probable."""


def predict(r: Float[Array, " I"], p_s: Float[Array, " I"]) -> Float[Array, " I"]:
    """The predicted existence ("Prediction Messages"). Each belief predicts its own state."""
    return p_s * r


def weigh(
    r: Float[Array, " I"],
    p_d: Float[Array, " I"],
    log_f: Float[Array, "I J"],
    log_clutter: Float[Array, " J"],
    birth_rate: Float[Array, " J"],
) -> Weights:
    """The messages beta and xi, from which association starts ("Iterative Probabilistic DA").

        beta_i(0) = 1 - r_i p_d
        beta_i(j) = r_i p_d E[f(z_j | x_i)] / (mu_FA f_FA(z_j))
        xi_j(0)   = 1 + c_j,  where c_j = p_d mu_u f_u(z_j) / (mu_FA f_FA(z_j))

    `r` is the predicted existence, and `p_d` the probability of detection, below 1.
    `log_f` is log E[f(z_j | x_i)], and `log_clutter` is log mu_FA f_FA(z_j).
    `birth_rate` is p_d mu_u f_u(z_j), the intensity of the measurements of new objects.
    An empty slot for a measurement has a `birth_rate` of 0 and a `log_f` of minus infinity.
    """
    ratio = jnp.exp(jnp.minimum(log_f - log_clutter, MAX_LOG_RATIO))
    return Weights(
        miss=1 - r * p_d,
        pair=(r * p_d)[:, None] * ratio,
        birth=birth_rate * jnp.exp(-log_clutter),
    )


def update_existence(
    r: Float[Array, " I"], p_d: Float[Array, " I"], association: Association
) -> tuple[Float[Array, " I"], Assignment]:
    """The existence of legacy objects after the scan ("Belief Calculation").

    An object exists if it gave a measurement, or if it is there and was missed:

        r_i <- sum_j p(a_i = j) + p(a_i = 0) r_i (1 - p_d) / (1 - r_i p_d)
    """
    paired = association.paired
    missed = association.missed * r * (1 - p_d) / (1 - r * p_d)
    existence = missed + paired.sum(1)
    share = paired / jnp.maximum(existence, 1e-15)[:, None]
    best = jnp.where(paired.max(1) > missed, best_columns(paired, 1)[:, 0], -1)
    return jnp.minimum(existence, 1), Assignment(share, share.sum(1), best)


def update_beliefs(
    key: PRNGKeyArray, beliefs: Beliefs, likelihoods: Any, share: Float[Array, "I J"]
) -> Beliefs:
    """The beliefs of legacy objects after the scan ("Belief Calculation").

    Each is a mixture of its posteriors given each measurement and given a miss:

        f(x_i) <- sum_j share_ij f(x_i | z_j) + (1 - sum_j share_ij) f(x_i | missed)

    `share` is that of `Assignment`. `likelihoods` has a row for each object, with whatever its
    belief worked out on the way to `log_f`. All objects share the `key`: their beliefs are
    separate marginals, so each is as good as with random numbers of its own.
    """

    def update(belief: Any, likelihood: Any, share: Float[Array, " J"]) -> Any:
        return belief.update(key, likelihood, share)

    return jax.vmap(update)(beliefs, likelihoods, share)


def give_birth(association: Association, unclaimed_above: Threshold) -> Float[Array, " J"]:
    """The existence of each measurement's new object: c_j / (xi_j(0) + sum_i phi_ij).

    As in the paper's "Experimental Setup", it is 0 unless p(b_j = 0), the probability that no
    legacy object gave that measurement, reaches `unclaimed_above`.
    """
    return association.born * (association.unclaimed >= unclaimed_above)


def prune(r: Float[Array, " N"], prune_below: Threshold) -> Float[Array, " N"]:
    """Ends each object whose existence is below T_pru. An existence of 0 marks an empty slot."""
    return jnp.where(r >= prune_below, r, 0)


def declare(r: Float[Array, " N"], declare_above: Threshold) -> Bool[Array, " N"]:
    """Which objects are reported: those whose existence is above T_dec."""
    return r > declare_above
