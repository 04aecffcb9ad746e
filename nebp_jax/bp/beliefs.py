"""The interface of kinematic beliefs, and what its two forms share."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.linalg import apply, diagonal, matmul, square, stored, transposed, whitener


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


class Beliefs(Protocol):
    """f(x_i | r_i = 1) of I objects, for x = (x, y, vx, vy)."""

    @classmethod
    def create(cls, mean: Float[Array, "I 4"], root: Float[Array, "4 4 I"], particles: int) -> Self:
        """Normal beliefs with covariance `root root'`."""

    def predict(self, key: PRNGKeyArray, motion: Motion) -> Self:
        """The prediction message alpha."""

    def log_likelihood(self, observation: Observation) -> Float[Array, "I J"]:
        """log E[f(z_j | x_i)]."""

    def update(
        self,
        key: PRNGKeyArray,
        observation: Observation,
        log_likelihood: Float[Array, "I J"],
        origin: Float[Array, "I J"],
    ) -> Self:
        """Mixes the posteriors given each measurement by `origin`; what is left of 1 is a miss."""

    def moments(self) -> tuple[Float[Array, "I 4"], Float[Array, "I 4 4"]]:
        """The MMSE estimate and its covariance."""


class Innovation(NamedTuple):
    """Kalman's update in whitened form: x + gain (measured * white (z - x))."""

    white: Float[Array, "4 4 I"]
    gain: Float[Array, "4 4 I"]
    log_peak: Float[Array, "I J"]
    """The log density of a measurement that falls just on the prediction."""


def innovation(covariance: Float[Array, "4 4 I"], observation: Observation) -> Innovation:
    white = whitener(covariance + square(observation.noise))
    log_scale = jnp.log(diagonal(white)) - 0.5 * jnp.log(2 * jnp.pi)
    log_peak = apply(log_scale.T[..., None], observation.measured)
    return Innovation(white, stored(matmul(covariance, transposed(white))), log_peak)
