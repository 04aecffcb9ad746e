"""Shape checks whose message names the argument."""

from collections.abc import Sequence
from typing import Any

import chex
import numpy as np


def expect(name: str, array: Any, shape: Sequence[int | None]) -> tuple[int, ...]:
    """Returns the shape of `array`, which must fit `shape`, where None stands for any size."""
    found = np.shape(array)
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name}: expected shape [{wanted}], got {list(found)}") from None
    return found
