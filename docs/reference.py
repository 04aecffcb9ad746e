"""Teaches the generator of the API reference two kinds of definition that it cannot read itself."""

import griffe

_MAKE_CONSTRUCTORS = {"NamedTuple", "nn.Module", "struct.PyTreeNode", "struct.dataclass"}
"""The bases and decorators that turn a class's fields into the arguments of its constructor."""


class Definitions(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Adds the constructor that a base or a decorator makes, so that `Args:` can be checked."""
        makers = [*cls.bases, *(decorator.value for decorator in cls.decorators)]
        if _MAKE_CONSTRUCTORS.isdisjoint(map(str, makers)):
            return
        parameters = [
            griffe.Parameter(member.name, annotation=member.annotation, default=member.value)
            for member in cls.members.values()
            if member.is_attribute and "property" not in member.labels
        ]
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)

    def on_module_members(self, *, mod: griffe.Module, **_: object) -> None:
        """Documents a second name of a class, such as `gaussian_filter`, as that class."""
        for name, member in list(mod.members.items()):
            if not member.is_alias and member.is_attribute and str(member.value) in mod.members:
                mod.members[name] = griffe.Alias(name, f"{mod.path}.{member.value}", parent=mod)
