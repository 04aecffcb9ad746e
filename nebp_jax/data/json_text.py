"""Fast, typed JSON decoding with messages for people."""

import json
import re
from typing import Any

import msgspec

from nebp_jax.files import InputError, PathLike, read_bytes

_NOT_A_NUMBER = re.compile(rb"(?:NaN|-?Infinity)(?=\s*[,\]}])")


def read_json(path: PathLike, schema: Any, expected: str) -> Any:
    """Decodes a file into `schema`, which `expected` puts in words. NaN is read as null."""
    data = read_bytes(path)
    try:
        if (encoding := json.detect_encoding(data)) != "utf-8":  # msgspec takes no other.
            data = data.decode(encoding).encode()
        if b"NaN" in data or b"Infinity" in data:
            data = _NOT_A_NUMBER.sub(b"null", data)
        return msgspec.json.decode(data, type=schema, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: not {expected} ({error})") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON, or cut short ({error})") from None
