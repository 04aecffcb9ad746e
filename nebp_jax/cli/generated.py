"""Lets the demo, the simulator and --adapt replace their own earlier files, but never a user's.

They keep the digests of what they wrote in a hidden file of their output folder.
"""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from nebp_jax.files import InputError, atomic_writer, check_output, prepare_folder, write_text

_RECORD = ".nebp_jax_generated"


def _digest(path: Path) -> str:
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def recorded_digests(folder: Path) -> set[str]:
    """Returns the digests of all files that were ever generated in `folder`."""
    record = folder / _RECORD
    return set(record.read_text("latin-1").split()) if record.is_file() else set()


def check_replaceable(paths: Iterable[Path], digests: set[str], refusal: str) -> None:
    """Refuses any of `paths` that holds a file whose digest is not among `digests`."""
    foreign = []
    for path in paths:
        check_output(path)
        if path.is_dir() or (path.is_file() and _digest(path) not in digests):
            foreign.append(path)
    if foreign:
        others = f" (and {len(foreign) - 1} more)" if len(foreign) > 1 else ""
        raise InputError(f"{foreign[0]}{others}: {refusal}")


@contextlib.contextmanager
def generating(folder: Path, refusal: str) -> Iterator[Path]:
    """Yields an empty folder, whose files go to `folder` afterwards.

    If any of them would replace a user's file, none goes, and the error ends with `refusal`.
    """
    with tempfile.TemporaryDirectory(".partial", ".", prepare_folder(folder)) as scratch:
        yield Path(scratch)
        staged = sorted(path for path in Path(scratch).rglob("*") if path.is_file())
        targets = [folder / path.relative_to(scratch) for path in staged]
        digests = recorded_digests(folder) | set(map(_digest, staged))
        check_replaceable(targets, digests, refusal)
        write_text(folder / _RECORD, "\n".join(sorted(digests)) + "\n")
        for path, target in zip(staged, targets, strict=True):
            with open(path, "rb") as source, atomic_writer(target) as stream:
                shutil.copyfileobj(source, stream)
