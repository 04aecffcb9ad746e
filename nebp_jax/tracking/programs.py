"""Keeps traced programs on disk.

JAX's own cache spares compiling, but not the tracing and lowering that lead to its key. For the
step those take longer than tracking a whole split. So where that cache is on, we keep the
StableHLO beside it.
"""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np
from jax import export

from nebp_jax import files
from nebp_jax.tracking.compiler import compiler_options

_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)


@functools.cache
def _code_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = f"{jax.__version__} {flax.__version__} {jax.default_backend()}".encode()
    return hashlib.sha256(versions + b"".join(path.read_bytes() for path in sources)).digest()


def _path(signature: str) -> Path | None:
    settings = jax.config.values
    if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
        return None
    signature += str([settings[f"jax_{name}"] for name in _SETTINGS])
    name = hashlib.sha256(_code_digest() + signature.encode()).hexdigest()[:32]
    return folder / f"{name}.npz" if (folder := files.cache_folder("programs")) else None


def _load_or_trace(path: Path, flat: Callable[..., Any], leaves: list[Any]) -> Any:
    with contextlib.suppress(files.InputError):  # A file that is absent or damaged is made anew.
        return export.deserialize(bytearray(files.read_archive(path, "program", 1)[1]["code"]))
    code = export.export(jax.jit(flat))(*leaves).serialize()
    with contextlib.suppress(files.InputError):
        files.write_archive(path, "program", 1, {}, {"code": np.frombuffer(code, np.uint8)})
    return export.deserialize(code)


def cached_jit(function: Callable[..., Any], result_like: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`. `result_like` cheaply gives a tree with the structure of the result."""
    programs: dict[Any, Any] = {}
    locks: dict[Any, threading.Lock] = {}

    def build(arguments: tuple[Any, ...], shapes: Any) -> tuple[Callable[..., Any], Any]:
        leaves, tree = jax.tree.flatten(arguments)

        def flat(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

        path = _path(f"{function.__name__} {tree} {shapes}")
        program = _load_or_trace(path, flat, leaves).call if path else flat
        program = jax.jit(program, compiler_options=compiler_options())
        program(*leaves)  # Compiles while other threads that need it wait.
        return program, jax.tree.structure(result_like(*arguments))

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with locks.setdefault(key, threading.Lock()):
            if key not in programs:
                programs[key] = build(arguments, key[1])
        program, result = programs[key]
        return jax.tree.unflatten(result, program(*leaves))

    return call
