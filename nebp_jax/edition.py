"""Which source this process runs."""

import hashlib
from pathlib import Path


def _digest() -> bytes:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


_AT_IMPORT = _digest()


def digest() -> bytes | None:
    """None once a file has changed since the package was imported: either form may be running."""
    return _AT_IMPORT if _digest() == _AT_IMPORT else None
