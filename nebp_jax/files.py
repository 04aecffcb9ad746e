"""The one place that opens files: decoding, atomic writing, archives and the cache folder."""

import codecs
import contextlib
import gzip
import json
import logging
import os
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 4 << 30
"""Largest input, unzipped. The largest nuScenes table has a third of this."""

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NAME_IT = "save it as UTF-8 or, for a CSV file, name its code page with --encoding"


class InputError(ValueError):
    """Something that the user can mend. The message names the file, the place and the cause."""


_inputs: list[set[tuple[int, int]]] = []
"""For each command that is running, the device and inode of each of its input files."""


@contextlib.contextmanager
def sparing_inputs() -> Iterator[None]:
    """Within this, no file that was read is written over, under whatever name."""
    _inputs.append(set().union(*_inputs))
    try:
        yield
    finally:
        _inputs.pop()


def _inode(path: PathLike) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def note_input(*paths: PathLike) -> None:
    """Tells `sparing_inputs` of files that do not come through `read_bytes`."""
    if _inputs:
        _inputs[-1].update(filter(None, map(_inode, paths)))


def check_output(path: PathLike) -> None:
    if _inputs and _inode(path) in _inputs[-1]:
        raise InputError(f"{path}: the output would overwrite this input; name another output")


def read_bytes(path: PathLike) -> bytes:
    """Reads a text file, unzipping it and turning UTF-16, UTF-32 or marked UTF-8 into UTF-8."""
    too_large = InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 30} GB; split it")
    note_input(path)
    try:
        if os.path.getsize(path) > MAX_FILE_BYTES:
            raise too_large
        data = Path(path).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(path) as stream:
                data = stream.read(MAX_FILE_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 3 and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).encode() if encoding else data
    except UnicodeError as error:
        raise InputError(f"{path}: not valid {encoding} text ({error})") from None


def read_text(path: PathLike, encoding: str = "cp1252") -> str:
    """Reads Unicode text, or else text in the code page `encoding`."""
    data = read_bytes(path)
    if b"\0" in data:
        raise InputError(f"{path}: not a text file")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        text = data.decode(errors="replace")
        mostly_utf8 = sum(c > "\x7f" for c in text) > 2 * text.count("\ufffd")
        if mostly_utf8 and encoding == "cp1252":  # Another code page was named on purpose.
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line}: a byte there is not UTF-8; {_NAME_IT}"
            ) from None
    logging.warning("%s: it is not Unicode, so it is read as %s (see --encoding)", path, encoding)
    try:
        return data.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"{path}: neither Unicode nor {encoding} text ({error}); {_NAME_IT}"
        ) from None


def prepare_folder(folder: PathLike) -> Path:
    """Makes an output folder and proves that it can be written."""
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write in this folder ({error.strerror})") from None
    return Path(folder)


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[IO[bytes]]:
    """Yields a stream whose content appears at `path` whole, or not at all."""
    check_output(path := Path(path))
    partial = prepare_folder(path.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_writer(path) as stream:
        stream.write(text.encode())


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Writes named arrays and a JSON header as one `.npz` file."""
    text = json.dumps({"kind": kind, "version": version, **header})
    with atomic_writer(path) as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Reads what `write_archive` wrote, up to format `version`. Never unpickles."""
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, AttributeError):
        raise InputError(f"{path}: not a nebp_jax {kind}, or cut short") from None
    check_format(path, header, kind, version)
    return header, arrays


def check_format(path: PathLike, header: Any, kind: str, version: int) -> None:
    """Refuses a header of another kind of file, or of a later release."""
    fields = header if isinstance(header, dict) else {}
    if not (fields.get("kind") and isinstance(fields.get("version"), int)):
        cause = "its header needs a kind, and an integer as version"
        raise InputError(f"{path}: not a nebp_jax {kind}; {cause}")
    if header["kind"] != kind:
        raise InputError(f"{path}: this is a {header['kind']}, not a {kind}")
    if header["version"] > version:
        raise InputError(
            f"{path}: {kind} format {header['version']} is newer than this release's "
            f"({version}); upgrade nebp_jax"
        )


def cache_folder(name: str) -> Path | None:
    """A writable folder in the user's cache, or None when there is none."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        return prepare_folder(Path(root, "nebp_jax", name))
    except InputError:
        return None


def safe_name(name: str) -> str:
    """`name` as one path component. Other characters are escaped, so names stay distinct."""
    return "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):02X}" for c in name) or "scene"
