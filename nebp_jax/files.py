"""The one place that opens files.

It keeps a command from overwriting its inputs, reads bytes, text and JSON with messages for people,
writes atomically, and stores arrays in archives that name their kind and version.
"""

import codecs
import contextlib
import gzip
import io
import json
import logging
import os
import re
import shutil
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import bs4
import msgspec
import numpy as np

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 4 << 30
"""Largest input, unzipped. The largest nuScenes table has a third of this."""

_CHUNK_BYTES = 1 << 20
_OTHER_ARCHIVES = (".zip", ".bz2", ".xz", ".zst", ".7z")
_NOT_A_NUMBER = re.compile(rb"(?:NaN|-?Infinity)(?=\s*[,\]}])")


class InputError(ValueError):
    """Something that the user can mend. The message names the file, the place and the cause."""


@contextlib.contextmanager
def refusing_os_errors(path: PathLike, failure: str) -> Iterator[None]:
    """Turns an `OSError` into an `InputError` that names `path`, the `failure` and its cause."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {failure} ({error.strerror})") from None


# Sparing a command's inputs.

_inputs: list[set[tuple[int, int]]] = []
"""For each command that is running, the device and inode of each of its input files."""


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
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
    """Tells `protecting_inputs` of files that do not come through `read_bytes`."""
    if _inputs:
        _inputs[-1].update(filter(None, map(_inode, paths)))


def check_output(path: PathLike) -> None:
    """Refuses an output that is read-only, or is one of the running command's inputs."""
    if _inputs and _inode(path) in _inputs[-1]:
        raise InputError(f"{path}: the output would overwrite this input; name another output")
    # The mode is asked too, since the system would let root write anything.
    if os.path.isfile(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise InputError(f"{path}: it is read-only; name another output, or make it writable")
    if Path(path).suffix.lower() in _OTHER_ARCHIVES:
        raise InputError(f"{path}: such archives are not written; only a name in .gz compresses")


# Names of files.


def is_gzip_name(path: PathLike) -> bool:
    return str(path).lower().endswith(".gz")


def suffix_of(path: PathLike) -> str:
    """Returns the suffix that names a file's format, in lower case: .csv for tracks.CSV.gz."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def safe_name(name: str) -> str:
    """`name` as one path component. Other characters are escaped, so names stay distinct."""
    return "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):02X}" for c in name) or "scene"


# Reading.


def read_bytes(path: PathLike) -> bytes:
    """Reads a file of up to `MAX_FILE_BYTES`, and unzips it if it is gzipped."""
    too_large = InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 30} GB; split it")
    note_input(path)
    with refusing_os_errors(path, "cannot be read"):
        if os.path.getsize(path) > MAX_FILE_BYTES:
            raise too_large
        data = Path(path).read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    unzipped = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while unzipped.write(stream.read(_CHUNK_BYTES)):  # `read` reserves all it is asked for.
                if unzipped.tell() > MAX_FILE_BYTES:
                    raise too_large
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from None
    return unzipped.getvalue()


def read_text(path: PathLike, encoding: str = "cp1252", quiet: bool = False) -> str:
    """Reads Unicode text, or else text in the code page `encoding`.

    The code page gets a notice, unless `quiet`.
    """
    if not (data := read_bytes(path)).strip(codecs.BOM_UTF8 + codecs.BOM_UTF16):
        return ""  # The library would take an empty text for a failure.
    decoded = bs4.UnicodeDammit(data, user_encodings=[json.detect_encoding(data), encoding])
    text, used = decoded.unicode_markup or "", str(decoded.original_encoding)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if used.startswith("utf") and not decoded.contains_replacement_characters:
        return text
    if used != decoded.find_codec(encoding):  # The library has guessed.
        raise InputError(
            f"{path}: neither Unicode nor {encoding} text; save it as UTF-8 or, for a CSV file, "
            "name its code page with --encoding"
        )
    if not quiet:
        logging.warning("%s: not Unicode, so it is read as %s (see --encoding)", path, encoding)
    return text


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


# Writing.


def prepare_folder(folder: PathLike) -> Path:
    """Makes an output folder and proves that it can be written."""
    with refusing_os_errors(folder, "cannot write in this folder"):
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return Path(folder)


def cache_folder(name: str) -> Path | None:
    """A writable folder in the user's cache, or None when there is none."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        return prepare_folder(Path(root, "nebp_jax", name))
    except InputError:
        return None


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[IO[bytes]]:
    """Yields a stream whose content appears at `path` whole, or not at all.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    A pipe or a device cannot be replaced, so it gets the content as that comes.
    """
    check_output(path)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as stream:
                yield stream
            return
        prepare_folder(target.parent)
        with open(partial, "wb") as stream:
            if target.exists():
                shutil.copymode(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def zipping_writer(path: PathLike) -> Iterator[Any]:
    """Yields a stream as `atomic_writer` does. It is gzipped if the name ends in .gz."""
    with atomic_writer(path) as stream:
        if is_gzip_name(path):
            with gzip.GzipFile("", "wb", 4, stream, mtime=0) as zipped:
                yield zipped
        else:
            yield stream


def write_text(path: PathLike, text: str) -> None:
    with zipping_writer(path) as stream:
        stream.write(text.encode())


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


# Archives of arrays.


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
    if (found := header["version"]) > version:
        cause = f"{kind} format {found} is newer than this release's ({version})"
        raise InputError(f"{path}: {cause}; upgrade nebp_jax")
