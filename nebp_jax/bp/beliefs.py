"""The interface of a kinematic belief, and the linear models that it takes.

All of it is for one object; callers `vmap` over objects. Sets of vectors lie side by side as
columns, so that a matrix applies to all at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

Move = Callable[[Float[Array, "4"]], Float[Array, "4"]]


class Transition(NamedTuple):
    """x' = F x + b + noise of covariance Q."""

    matrix: Float[Array, "4 4"]
    offset: Float[Array, "4"]
    noise: Float[Array, "4 4"]


class Observation(NamedTuple):
    """z_j = H x + noise of covariance R: one component of the likelihood, which is a mixture."""

    values: Float[Array, "m J"]
    matrix: Float[Array, "m 4"]
    noise: Float[Array, "m m"] | Float[Array, "m m J"]
    log_weight: Float[Array, " J"]
    """Of this component for each measurement."""
    tails: Float[Array, ""] | None = None
    """As `Sensor.tails`. They weigh an innovation; the update stays Kalman's."""

    def of(self, columns: Int[Array, " K"]) -> "Observation":
        """For those measurements alone."""
        noise = self.noise[..., columns] if self.noise.ndim == 3 else self.noise
        return self._replace(
            values=self.values[:, columns], noise=noise, log_weight=self.log_weight[columns]
        )


class Belief(Protocol):
    """f(x | r = 1), for x = (x, y, vx, vy)."""

    @property
    def mean(self) -> Float[Array, "4"]:
        """The MMSE estimate."""

    @property
    def covariance(self) -> Float[Array, "4 4"]: ...

    def predict(self, transition: Transition) -> Self:
        """The prediction message alpha."""

    def moved(self, move: Move) -> Self:
        """The belief in `move(x)`. What is held as a covariance goes through its Jacobian."""

    def log_likelihood(self, observation: Observation) -> Float[Array, " J"]:
        """log E[N(z_j; H x, R)]."""

    def update(
        self,
        key: PRNGKeyArray,
        observations: Sequence[Observation],
        log_likelihood: Float[Array, "components J"],
        shares: Float[Array, "components J"],
    ) -> Self:
        """Mixes the posteriors given each component and measurement; the rest of 1 is a miss."""
