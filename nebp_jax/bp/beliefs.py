"""The interface of kinematic beliefs, and what its two forms share."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.linalg import diagonal, matmul, square, stored, transposed, whitener


class Motion(NamedTuple):
    """x' = transition x + offset + noise e, with standard normal e."""

    transition: Float[Array, "4 4"]
    offset: Float[Array, "4"]
    noise: Float[Array, "4 4 I"]


class Observation(NamedTuple):
    """z_j = x_i + noise_i e, of which the components with a one in `measured` are seen.

    Those are the first ones: none, the position, or all four.
    """

    value: Float[Array, "4 J"]
    measured: Float[Array, "4 J"]
    noise: Float[Array, "4 4 I"]
    readings: int = 1
    """If 2, each measurement that has a velocity may also be read as its position alone."""

    def listed(self) -> "Observation":
        """All first readings, then all second ones, as measurements of their own."""
        position = (jnp.arange(4)[:, None] < 2) * self.measured[2]
        measured = jnp.concatenate([self.measured, position][: self.readings], 1)
        return Observation(
            stored(jnp.tile(self.value, self.readings)), stored(measured), self.noise
        )


class Beliefs(Protocol):
    """f(x_i | r_i = 1) of I objects, for x = (x, y, vx, vy)."""

    @classmethod
    def create(cls, mean: Float[Array, "I 4"], root: Float[Array, "4 4 I"], particles: int) -> Self:
        """Normal beliefs with covariance `root root'`."""

    def predict(self, motion: Motion) -> Self:
        """The prediction message alpha."""

    def log_likelihood(self, observation: Observation) -> Float[Array, "I readings J"]:
        """log E[f(z_j | x_i)]."""

    def update(
        self,
        key: PRNGKeyArray,
        observation: Observation,
        log_likelihood: Float[Array, "I readings J"],
        origin: Float[Array, "I readings J"],
    ) -> Self:
        """Mixes the posteriors given each reading by `origin`; what is left of 1 is a miss."""

    def moments(self) -> tuple[Float[Array, "I 4"], Float[Array, "I 4 4"]]:
        """The MMSE estimate and its covariance."""


class Innovation(NamedTuple):
    """Kalman's update in whitened form: x + gain (measured * white (z - x))."""

    white: Float[Array, "4 4 I"]
    gain: Float[Array, "4 4 I"]
    log_scale: Float[Array, "4 I"]
    """What each component adds to the log density when it falls just on the prediction."""


def innovation(covariance: Float[Array, "4 4 I"], noise: Float[Array, "4 4 I"]) -> Innovation:
    white = whitener(covariance + square(noise))
    log_scale = jnp.log(diagonal(white)) - 0.5 * jnp.log(2 * jnp.pi)
    return Innovation(white, stored(matmul(covariance, transposed(white))), log_scale)
