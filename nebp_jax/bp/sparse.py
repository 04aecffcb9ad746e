"""The few best pairs of a large lane, as seen from its objects and from its measurements."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.bp.gating import Gate, best_columns

_BEST = 6


def _mirrored(own: Int[Array, "N K"], theirs: Int[Array, "M K"]) -> Int[Array, "N K"]:
    """Where each of one side's pairs lies among the other side's, flattened; -1 if nowhere."""
    mutual = theirs[own] == jnp.arange(len(own))[:, None, None]
    return jnp.where(mutual.any(2), own * _BEST + mutual.argmax(2), -1)


def best_pairs(
    merit: Float[Array, "I J"],
) -> tuple[Gate, Callable[[Array], Array], Callable[[Array], Array]]:
    """Each object's best pairs; and how values on them get to [K, J] and back to [I, K].

    A pair that is not also among its measurement's best gets zero.
    """
    of_objects, of_measurements = best_columns(merit, _BEST), best_columns(merit.T, _BEST)
    there, back = _mirrored(of_measurements, of_objects).T, _mirrored(of_objects, of_measurements)
    return (
        Gate(of_objects),
        lambda values: jnp.where(there < 0, 0, values.ravel()[there]),
        lambda values: jnp.where(back < 0, 0, values.T.ravel()[back]),
    )
