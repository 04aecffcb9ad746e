"""What the pure step returns."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.trees import Leaf

_FURTHER = ("height", "size", "yaw", "label", "confident", "detection", "corrections")


class _Fields(NamedTuple):
    identity: Int[Leaf, " I"]
    state: Float[Leaf, "I 4"]
    covariance: Float[Leaf, "I 4 4"]
    existence: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    declared: Bool[Leaf, " I"]
    association: Float[Leaf, "I J"]
    """p(a_i = j), for the slots of the state that went in."""
    dropped: Int[Leaf, ""]
    """How many objects, the least probable, found no slot. If any did, start with more slots."""


class Report(_Fields):
    """What one step found. Positions are relative to the frame's origin.

    It unpacks into the eight fields above. Those below go by name alone, and JAX sees them all.
    """

    height: Float[Leaf, " I"] = None
    """z of the centre."""
    size: Float[Leaf, "I 3"] = None
    yaw: Float[Leaf, " I"] = None
    """Both are NaN for a point."""
    label: Int[Leaf, " I"] = None
    """The place of the likeliest class in `model.classes`."""
    confident: Bool[Leaf, " I"] = None
    detection: Int[Leaf, " I"] = None
    """The slot of the matched measurement in this frame, or -1."""
    corrections: Float[Leaf, "I J 4"] = None
    """The four below, packed so that every array but `dropped` has a row for each slot."""

    @property
    def omega(self) -> Float[Leaf, " J"]:
        """The factor of each measurement's weights, after calibration: 1 where it is off."""
        return self.corrections[..., 0, :, 0]

    @property
    def mu(self) -> Float[Leaf, "I J"]:
        """What was added to each pair's weight, for the slots of `association`."""
        return self.corrections[..., 1]

    @property
    def omega_logit(self) -> Float[Leaf, " J"]:
        """omega*, the GNN's log odds that a measurement is true. NaN where it gave none."""
        return self.corrections[..., 0, :, 2]

    @property
    def mu_logit(self) -> Float[Leaf, "I J"]:
        """mu*, the GNN's log odds that a pair is one object. NaN where its graph has no edge."""
        return self.corrections[..., 3]

    def _replace(self, **values: Any) -> Self:
        values = self._asdict() | vars(self) | values
        further = {name: values.pop(name) for name in _FURTHER if name in values}
        report = type(self)(**values)
        vars(report).update(further)
        return report


def _flatten(report: Report) -> tuple[list[tuple[Any, Leaf]], None]:
    names = Report._fields + _FURTHER
    return [(jax.tree_util.GetAttrKey(name), getattr(report, name)) for name in names], None


def _unflatten(_: None, leaves: Iterable[Leaf]) -> Report:
    values = dict(zip(Report._fields + _FURTHER, leaves, strict=True))
    return Report(*[None] * len(Report._fields))._replace(**values)


jax.tree_util.register_pytree_with_keys(Report, _flatten, _unflatten)
