"""The interface of a belief under a linear model, and the matrices that it takes.

All of it is for one object; callers `vmap` over objects. A state has n values, and a measurement m.
Sets of vectors lie side by side as columns, so that a matrix applies to all at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from nebp_jax.bp.cpu import computed_once

Move = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class Transition(NamedTuple):
    """x' = F x + b + noise of covariance Q."""

    matrix: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Float[Array, "n n"]


class Observation(NamedTuple):
    """z_j = H x + noise of covariance R: one component of the likelihood, which is a mixture."""

    values: Float[Array, "m J"]
    matrix: Float[Array, "m n"]
    noise: Float[Array, "m m"] | Float[Array, "m m J"]
    """One R for all measurements, or one for each."""
    log_weight: Float[Array, " J"]
    """The log weight of this component, for each measurement."""
    tails: Float[Array, ""] | None = None
    """If given, innovations are weighed by Student's t with 1 / tails degrees of freedom."""

    def of(self, columns: Int[Array, " K"]) -> "Observation":
        """The same component, for the measurements in `columns` alone."""
        noise = self.noise[..., columns] if self.noise.ndim == 3 else self.noise
        return self._replace(
            values=self.values[:, columns], noise=noise, log_weight=self.log_weight[columns]
        )


class Likelihood(NamedTuple):
    """How well each measurement fits one object. A belief of several `parts` adds their axis."""

    log_f: Float[Array, " J"]
    """log E[f(z_j | x)]."""
    observations: Sequence[Observation]
    log_likelihood: Float[Array, "components *parts J"]
    """log E[f(z_j | x)] under each component alone."""
    responsibility: Float[Array, "components *parts J"]
    """The probability of each component, given that the object gave measurement j."""


class Belief(Protocol):
    """f(x | r = 1), the density of an object's state if the object exists."""

    @property
    def mean(self) -> Float[Array, " n"]:
        """The MMSE estimate."""

    @property
    def covariance(self) -> Float[Array, "n n"]: ...

    def predict(self, transition: Transition) -> Self:
        """The prediction message alpha."""

    def moved(self, move: Move) -> Self:
        """The belief in `move(x)`. What is held as a covariance goes through its Jacobian."""

    def log_likelihood(self, observation: Observation) -> Float[Array, " J"]:
        """log E[N(z_j; H x, R)]."""

    def update(self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]) -> Self:
        """The posterior, as `core.update_beliefs` describes it."""


def likelihood_of(belief: Belief, observations: Sequence[Observation]) -> Likelihood:
    """Evaluates a likelihood that is a mixture of `observations`."""
    each = [belief.log_likelihood(observation) for observation in observations]
    terms = jnp.stack([own + o.log_weight for own, o in zip(each, observations, strict=True)])
    hypotheses = tuple(range(terms.ndim - 1))
    log_f, shares = jax.nn.logsumexp(terms, hypotheses), jax.nn.softmax(terms, hypotheses)
    return Likelihood(computed_once(log_f), observations, jnp.stack(each), shares)
