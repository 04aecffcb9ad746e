"""Nested dataclasses of settings, seen as one flat set of names."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

Settings = TypeVar("Settings")


def leaves(settings: Any) -> Iterator[tuple[type, str, Any]]:
    """The class, the name and the value of each setting."""
    for name, value in vars(settings).items():
        if dataclasses.is_dataclass(value):
            yield from leaves(value)
        else:
            yield type(settings), name, value


def flatten(settings: Any) -> dict[str, Any]:
    return {name: value for _, name, value in leaves(settings)}


def override(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """A copy with those of `values` that it has names for."""
    fields = {}
    for name, old in vars(settings).items():
        new = override(old, values) if dataclasses.is_dataclass(old) else values.get(name, old)
        fields[name] = tuple(new) if isinstance(new, list) else new
    return type(settings)(**fields)
