"""Identifies the source code that this process runs, so that cached programs are never stale."""

import hashlib
from pathlib import Path


def _digest() -> bytes:
    """Returns a hash of the package's Python files as they are on disk now."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


_AT_IMPORT = _digest()
"""The hash of the source at the time when the package was imported."""


def digest() -> bytes | None:
    """Returns a hash of the package's source, or None if a file has changed since it was imported.

    Modules are imported lazily, so after a change the process may run the old or the new code.
    """
    return _AT_IMPORT if _digest() == _AT_IMPORT else None
