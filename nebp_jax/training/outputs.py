"""A loss of the tracker's own output over a window, to be differentiated through BP."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.linalg import norm
from nebp_jax.bp.trees import join, select, take
from nebp_jax.bp.types import Objects
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates, advance
from nebp_jax.training.windows import Names, Step, Window

LOSS_NAMES = ("existence", "association", "state", "rejection")
_FALSE_WEIGHT = 0.2
"""A false object only gets a low score, while a true one that is given up is lost."""
_FLOOR = 0.02
"""Labels are wrong now and then, so no single one may cost without bound."""


def _surprise(probability: Array, happened: Array) -> Array:
    return -jnp.log(_FLOOR + jnp.where(happened, probability, 1 - probability))


def _first_of_each(group: Int[Array, " N"], standing: Float[Array, " N"]) -> Bool[Array, " N"]:
    return ~((group[:, None] == group) & (standing[:, None] < standing)).any(1)


def existence_and_state(
    estimates: Estimates, truth: Float[Array, "G 3"], distance: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An object is right if it is the likeliest near a true one. Then its distance counts too."""
    apart = norm(estimates.state[:, None, :2] - truth[:, :2]) / distance
    apart = jnp.where(truth[:, 2] > 0, apart, 9)
    nearest, apart, r = apart.argmin(1), apart.min(1), estimates.existence
    right = (apart < 1) & (r > 0) & _first_of_each(nearest, r * (apart < 1))
    weight = jnp.where(right, 1, _FALSE_WEIGHT) * (r > 0)
    return weight @ _surprise(r, right), (right * jax.lax.stop_gradient(r)) @ apart


def association(
    paired: Float[Array, "I J"], objects: Objects, held: Names, measured: Names
) -> Float[Array, ""]:
    """Over the pairs that the truth settles: one of the two has its true partner at hand."""
    standing = objects.existence * objects.history.hits * 0.5**objects.history.misses
    claims = (held.true > 0) & (objects.existence > 0) & _first_of_each(held.true, standing)
    same = claims[:, None] & (held.true[:, None] == measured.true)
    settled = same.any(0) | same.any(1, keepdims=True)
    return (settled * (_surprise(paired, same) + jnp.log(1 + _FLOOR))).sum()


def window_losses(model: Model, distance: float, window: Window) -> Float[Array, "4"]:
    """`LOSS_NAMES`, for each step on average. Gradients go back through beliefs and existence."""
    key = jax.random.key(0)  # Gaussian beliefs draw nothing.

    def one(carry: tuple[Objects, Names], step: Step) -> tuple[tuple[Objects, Names], Array]:
        previous, names = carry
        known = names.own[:, None] == step.looked_for
        looks = select(known.any(1), take(step.looks, known.argmax(1)), previous.sensors)
        previous = previous._replace(sensors=looks)
        objects, estimates, (_, paired, gnn, _) = advance(
            model, window.label, key, previous, step.scan, model.knows_velocity
        )
        assert gnn is not None
        existence, state = existence_and_state(estimates, step.truth, distance)
        pairs = association(paired, previous, names, step.names)
        # The score reads omega*, so that has to keep its meaning.
        omega = optax.sigmoid_binary_cross_entropy(gnn.logits.true_detection, step.names.true > 0)
        losses = jnp.stack([existence, pairs, state, (omega * step.scan.measurements.valid).sum()])

        latest = jnp.append(step.names.true, 0)[estimates.measurement]
        own, true = join(names, step.names)
        names = Names(own, jnp.where(latest > 0, latest, true))
        moving = {"existence": objects.existence, "belief": objects.belief}
        objects = jax.lax.stop_gradient(objects)._replace(**moving)
        kept = jnp.argsort(-jax.lax.stop_gradient(objects.existence))[: len(previous.existence)]
        return take((objects, names), kept), losses

    return jax.lax.scan(one, (window.objects, window.names), window.steps)[1].mean(0)
