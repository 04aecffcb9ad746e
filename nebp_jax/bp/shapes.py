"""Shape checks whose message names the argument."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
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


def expect_like(name: str, tree: Any, pattern: Any) -> None:
    """Checks that each array of `tree` has the shape of its counterpart in `pattern`."""
    if str(jax.tree.structure(tree)) != str(jax.tree.structure(pattern)):
        raise ValueError(f"{name}: it was not made for this model")
    expected = jax.tree.leaves_with_path(pattern)
    for (path, wanted), array in zip(expected, jax.tree.leaves(tree), strict=True):
        expect(name + jax.tree_util.keystr(path), array, wanted.shape)
