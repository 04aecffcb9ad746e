"""Rows of KITTI's text files."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.files import InputError, read_text


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that is not blank. Spaces or commas part fields."""
    lines = enumerate(read_text(path).splitlines(), 1)
    rows = [(number, re.findall(r'[^\s,;"]+', line)) for number, line in lines]
    return [row for row in rows if row[1]]


def numbers(path: Path, line: int, fields: list[str], count: int) -> Float[ndarray, " count"]:
    if len(fields) != count:
        raise InputError(f"{path}: line {line}: expected {count} numbers, found {len(fields)}")
    try:
        values = np.array(fields, float)
    except ValueError as error:
        raise InputError(f"{path}: line {line}: {error}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{path}: line {line}: a number is not finite")
    return values
