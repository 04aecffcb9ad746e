"""A class's parameters, by the names that files and programs use."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nebp_jax.bp.trees import Leaf
from nebp_jax.extensions.presence import never
from nebp_jax.files import InputError
from nebp_jax.system.parameters import Groups


class Parameters(Groups):
    """The parameters of one class. `Model` stacks those of all its classes.

    A field goes without its group: `parameters.survival` is `parameters.motion.survival`.
    """

    __slots__ = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Undoes `by_name`."""
        groups = Groups.__annotations__.values()
        return cls(*(group(*(values[name] for name in group._fields)) for group in groups))

    @property
    def detection_probability(self) -> Leaf:
        """p_d of an object that is not hidden, and whose usual score is 0.5."""
        return 1 - never(self.sensor.seen_detection, 0.5, 1)

    def by_name(self) -> dict[str, Any]:
        return {name: value for group in self for name, value in group._asdict().items()}

    def _replace(self, **values: Any) -> Self:
        old = self.by_name()
        if unknown := set(values) - set(old):
            raise ValueError(f"{min(unknown)}: there is no such parameter")
        return self.from_dict(old | values)

    def __getattr__(self, name: str) -> Any:
        for group in self:
            if name in group._fields:
                return getattr(group, name)
        raise AttributeError(f"{name}: there is no such parameter")


def with_detection_probability(parameters: Parameters, p_d: Leaf) -> Parameters:
    """With this p_d, at any score, for objects that are not hidden.

    In a class whose hidden objects are found just as often, as in the paper, they get it too.
    """
    if not isinstance(p_d, jax.core.Tracer) and not np.all((p_d > 0) & (p_d < 1)):
        raise InputError(f"detection_probability: must lie between 0 and 1, and be neither: {p_d}")
    seen, hidden = parameters.sensor.seen_detection, parameters.sensor.hidden_detection
    xp = jnp if any(isinstance(own, Array) for own in (p_d, seen, hidden)) else np
    new = xp.stack([xp.log(p_d / (1 - p_d)), 0 * p_d], -1)
    hidden = xp.where((hidden == seen).all(-1, keepdims=True), new, hidden)
    return parameters._replace(seen_detection=new, hidden_detection=hidden)
