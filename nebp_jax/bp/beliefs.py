"""The interface of kinematic beliefs, and what its two forms share."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.linalg import matmul, square, whitener


class Motion(NamedTuple):
    """x' = transition x + offset + noise e, with standard normal e."""

    transition: Float[Array, "4 4"]
    offset: Float[Array, "4"]
    noise: Float[Array, "I 4 4"]


class Observation(NamedTuple):
    """z_j = x_i + noise_i e, of which the components with a one in `measured` are seen."""

    value: Float[Array, "J 4"]
    measured: Float[Array, "J 4"]
    noise: Float[Array, "I 4 4"]


class Beliefs(Protocol):
    """f(x_i | r_i = 1) of I objects, for x = (x, y, vx, vy)."""

    @classmethod
    def create(cls, mean: Float[Array, "I 4"], root: Float[Array, "I 4 4"], particles: int) -> Self:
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

    white: Float[Array, "I 4 4"]
    gain: Float[Array, "I 4 4"]
    log_peak: Float[Array, "I J"]
    """The log density of a measurement that falls just on the prediction."""


def innovation(covariance: Float[Array, "I 4 4"], observation: Observation) -> Innovation:
    white = whitener(covariance + square(observation.noise))
    log_scale = jnp.log((white * jnp.eye(4)).sum(-1)) - 0.5 * jnp.log(2 * jnp.pi)
    return Innovation(
        white, matmul(covariance, white.mT), matmul(log_scale, observation.measured.T)
    )
