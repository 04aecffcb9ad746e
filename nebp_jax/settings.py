"""Reads and changes nested dataclasses of settings by flat names, as command-line flags do."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

Settings = TypeVar("Settings")


def leaves(settings: Any) -> Iterator[tuple[type, str, Any]]:
    """Yields the dataclass, the name and the value of each field in the nested `settings`."""
    for name, value in vars(settings).items():
        if dataclasses.is_dataclass(value):
            yield from leaves(value)
        else:
            yield type(settings), name, value


def flatten(settings: Any) -> dict[str, Any]:
    """Returns the value of each field in the nested `settings`, by the field's name."""
    return {name: value for _, name, value in leaves(settings)}


def override(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Changes fields anywhere in nested dataclasses of settings.

    Args:
        settings: The settings. They are not changed.
        values: The new values, by the name of their field. Other names are ignored, and lists
            become tuples.

    Returns:
        A copy of the settings with the new values.
    """
    fields = {}
    for name, old in vars(settings).items():
        new = override(old, values) if dataclasses.is_dataclass(old) else values.get(name, old)
        fields[name] = tuple(new) if isinstance(new, list) else new
    return type(settings)(**fields)
