"""Reads and writes files for the whole package.

This module keeps a command from overwriting its inputs. It reads bytes, text and JSON, with error
messages that a user can act on. It writes atomically, so that a file appears whole or not at all.
It also stores arrays in archives that name their kind and version.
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
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import bs4
import msgspec
import numpy as np

PathLike = str | os.PathLike[str]
"""The path of a file or folder, as text or as a `Path`."""

Header = dict[str, Any]
"""The settings and descriptions in an archive, which are saved as JSON."""
Arrays = dict[str, np.ndarray]
"""The arrays in an archive, by name."""

MAX_FILE_BYTES = 4 << 30
"""The limit on an input file's unzipped size. The largest nuScenes table has a third of it."""

_CHUNK_BYTES = 1 << 20
"""The number of bytes that are unzipped at a time."""
_OTHER_ARCHIVES = (".zip", ".bz2", ".xz", ".zst", ".7z")
"""The suffixes of compressed formats that an output must not have, since only gzip is written."""
_NOT_A_NUMBER = re.compile(rb"(?:NaN|-?Infinity)(?=\s*[,\]}])")
"""The pattern of NaN and infinity in JSON, which Python writes although the standard lacks them."""


class InputError(ValueError):
    """The error for bad input that the user can correct, such as a damaged file or a wrong value.

    Its message names the file or argument, the place in it, and the cause. It is a `ValueError`.
    """


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    """Checks that a setting has one of its allowed values, and raises `InputError` if not.

    Args:
        name: The setting's name, for the message.
        value: The setting's value.
        allowed: The values that it may have.
    """
    if value not in allowed:
        raise InputError(f"{name}: '{value}' is not one of {', '.join(allowed)}")


@contextlib.contextmanager
def refusing_os_errors(path: PathLike, failure: str) -> Iterator[None]:
    """Turns an `OSError` in its block into an `InputError` that names `path` and the `failure`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {failure} ({error.strerror})") from None


# Protecting a command's inputs from its outputs.

_inputs: list[set[tuple[int, int]]] = []
"""The device and inode of each input file, in one set for each command that is running."""


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Refuses, within its block, to overwrite any file that the block has read, under any name."""
    _inputs.append(set().union(*_inputs))
    try:
        yield
    finally:
        _inputs.pop()


def _inode(path: PathLike) -> tuple[int, int] | None:
    """Returns the device and inode that identify the file at `path`, or None if there is none."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def note_input(*paths: PathLike) -> None:
    """Marks `paths` as inputs, which may not be overwritten within `protecting_inputs`.

    `read_bytes` marks the files that it reads by itself.
    """
    if _inputs:
        _inputs[-1].update(filter(None, map(_inode, paths)))


def check_output(path: PathLike) -> None:
    """Raises an `InputError` if `path` must not be written.

    That holds for an input of the running command, for a read-only file, and for the name of a
    compressed format other than gzip.
    """
    if _inputs and _inode(path) in _inputs[-1]:
        raise InputError(f"{path}: the output would overwrite this input; name another output")
    # The file's mode is checked too, since the system would let root write anything.
    if os.path.isfile(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise InputError(f"{path}: it is read-only; name another output, or make it writable")
    if Path(path).suffix.lower() in _OTHER_ARCHIVES:
        raise InputError(f"{path}: such archives are not written; only a name in .gz compresses")


# Names of files.


def is_gzip_name(path: PathLike) -> bool:
    """Returns whether `path` ends in .gz, in upper or lower case."""
    return str(path).lower().endswith(".gz")


def suffix_of(path: PathLike) -> str:
    """Returns the suffix that names the format of `path`, in lower case: .csv for a.CSV.gz."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def safe_name(name: str) -> str:
    """Returns `name` in a form that is safe as the name of one file.

    Any character but letters, digits, "-" and "_" is escaped, so that different names stay
    different. An empty name becomes "scene".
    """
    return "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):02X}" for c in name) or "scene"


# Reading.


def read_bytes(path: PathLike) -> bytes:
    """Returns the content of the file at `path`, unzipped if need be, up to `MAX_FILE_BYTES`."""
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
            # It reads in chunks, since `read` would reserve memory for all that it is asked for.
            while unzipped.write(stream.read(_CHUNK_BYTES)):
                if unzipped.tell() > MAX_FILE_BYTES:
                    raise too_large
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from None
    return unzipped.getvalue()


def read_text(path: PathLike, encoding: str = "cp1252", quiet: bool = False) -> str:
    """Reads a text file, as Unicode if possible.

    Args:
        path: The file, which may be gzipped.
        encoding: The code page in which to read a file that is not Unicode.
        quiet: Whether to leave out the notice that the code page was used.

    Returns:
        The text.

    Raises:
        InputError: If the file cannot be read, or is not text in Unicode or in that code page.
    """
    data = read_bytes(path)
    if not data.strip(codecs.BOM_UTF8 + codecs.BOM_UTF16):
        return ""  # UnicodeDammit would take an empty text for a failure.
    decoded = bs4.UnicodeDammit(data, user_encodings=[json.detect_encoding(data), encoding])
    text = decoded.unicode_markup or ""
    used = str(decoded.original_encoding)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if used.startswith("utf") and not decoded.contains_replacement_characters:
        return text
    if used != decoded.find_codec(encoding):  # UnicodeDammit has guessed another encoding.
        raise InputError(
            f"{path}: neither Unicode nor {encoding} text; save it as UTF-8 or, for a CSV file, "
            "name its code page with --encoding"
        )
    if not quiet:
        logging.warning("%s: not Unicode, so it is read as %s (see --encoding)", path, encoding)
    return text


def read_json(path: PathLike, schema: Any, expected: str) -> Any:
    """Reads a JSON file and checks its structure. NaN and infinity are read as null.

    Args:
        path: The file, which may be gzipped.
        schema: The type that msgspec decodes the content into.
        expected: What the file should be, in words, for the error message.

    Returns:
        The content, as a value of the type `schema`.

    Raises:
        InputError: If the file cannot be read, is not JSON, or does not fit the schema.
    """
    data = read_bytes(path)
    try:
        if (encoding := json.detect_encoding(data)) != "utf-8":  # msgspec takes only UTF-8.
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
    """Makes the output `folder` if need be, checks that it is writable, and returns its path."""
    with refusing_os_errors(folder, "cannot write in this folder"):
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return Path(folder)


def cache_folder(name: str) -> Path | None:
    """Returns the folder with this `name` in the user's cache, or None if it cannot be written."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        return prepare_folder(Path(root, "nebp_jax", name))
    except InputError:
        return None


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[IO[bytes]]:
    """Opens a file for writing, so that its content appears whole or not at all.

    Args:
        path: The file. A symbolic link is written through, and a file that is replaced keeps its
            permissions. A pipe or a device cannot be replaced, so it is written to directly.

    Yields:
        A binary stream to a temporary file, which replaces `path` if the block ends without error.

    Raises:
        InputError: If `check_output` refuses the path, or if the file cannot be written.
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
    """Yields a stream to `path` as `atomic_writer` does, but gzips if the name ends in .gz."""
    with atomic_writer(path) as stream:
        if is_gzip_name(path):
            with gzip.GzipFile("", "wb", 4, stream, mtime=0) as zipped:
                yield zipped
        else:
            yield stream


def write_text(path: PathLike, text: str) -> None:
    """Writes `text` to `path` atomically as UTF-8, gzipped if the name ends in .gz."""
    with zipping_writer(path) as stream:
        stream.write(text.encode())


def write_json(path: PathLike, content: Any) -> None:
    """Writes `content` to `path` atomically as indented JSON, gzipped if the name ends in .gz."""
    write_text(path, json.dumps(content, indent=2) + "\n")


# Archives of arrays.


def write_archive(path: PathLike, kind: str, version: int, header: Header, arrays: Arrays) -> None:
    """Writes named arrays and a JSON header as one `.npz` file, atomically.

    Args:
        path: The file.
        kind: What the file holds, such as "model" or "tracker".
        version: The version of the format for this kind.
        header: Further fields for the header.
        arrays: The arrays, by name.
    """
    text = json.dumps({"kind": kind, "version": version, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_writer(path) as stream:
        np.savez(stream, **members)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[Header, Arrays]:
    """Reads a file that `write_archive` has written. It never unpickles anything.

    Args:
        path: The file.
        kind: What the file must hold, such as "model" or "tracker".
        version: The latest version of the format that the caller can read.

    Returns:
        The header, which includes "kind" and "version", and the arrays by name.

    Raises:
        InputError: If the file is unreadable, damaged, of another kind, or of a later version.
    """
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
    """Checks the kind and the version in a file's header.

    Args:
        path: The file, for error messages.
        header: Its decoded JSON header.
        kind: What the file must hold.
        version: The latest version of the format that the caller can read.

    Raises:
        InputError: If the header lacks those fields, or names another kind or a later version.
    """
    fields = header if isinstance(header, dict) else {}
    if not (fields.get("kind") and isinstance(fields.get("version"), int)):
        cause = "its header needs a kind, and an integer as version"
        raise InputError(f"{path}: not a nebp_jax {kind}; {cause}")
    if header["kind"] != kind:
        raise InputError(f"{path}: this is a {header['kind']}, not a {kind}")
    if header["version"] > version:
        cause = f"{kind} format {header['version']} is newer than this release's ({version})"
        raise InputError(f"{path}: {cause}; upgrade nebp_jax")
