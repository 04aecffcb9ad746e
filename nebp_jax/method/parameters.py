"""A class's parameters, by the names that files and programs use."""

from collections.abc import Mapping
from typing import Any, Self

from nebp_jax.compat import names
from nebp_jax.system.parameters import Groups


class Parameters(Groups):
    """The parameters of one class. `Model` stacks those of all its classes.

    A field goes without its group: `parameters.survival` is `parameters.motion.survival`.
    Attributes, `_asdict` and `_replace` also take the older names of `compat/names.py`.
    """

    __slots__ = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Undoes `by_name`."""
        groups = Groups.__annotations__.values()
        return cls(*(group(*(values[name] for name in group._fields)) for group in groups))

    def by_name(self) -> dict[str, Any]:
        return {name: value for group in self for name, value in group._asdict().items()}

    def _asdict(self) -> dict[str, Any]:
        return self.by_name() | names.read(self.by_name())

    def _replace(self, **values: Any) -> Self:
        old = self.by_name()
        if unknown := set(values) - {*old, *names.NAMES}:
            raise ValueError(f"{min(unknown)}: there is no such parameter")
        return self.from_dict(names.write(old, values))

    def __getattr__(self, name: str) -> Any:
        if name in names.NAMES:
            return names.read(self.by_name())[name]
        for group in self:
            if name in group._fields:
                return getattr(group, name)
        raise AttributeError(f"{name}: there is no such parameter")
