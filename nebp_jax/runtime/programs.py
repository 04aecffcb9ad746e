"""Keeps traced programs on disk.

JAX's own cache spares compiling, but not the tracing and lowering that lead to its key. For the
step those take longer than tracking a whole split. So where that cache is on, we keep the
StableHLO beside it.
"""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np
from jax import export
from jaxlib import xla_client

from nebp_jax import edition, files
from nebp_jax.runtime.compiler import compiler_options, make_room_to_compile

_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)
NOT_KEPT = "<of this process>"
"""A program with this in its signature holds code of the user's, so it stays off the disk."""
_programs: dict[Hashable, Callable[..., Any]] = {}
_locks: dict[Hashable, threading.Lock] = {}
_choosing = threading.Lock()
_tracing = threading.Lock()
"""Python traces on one core anyway. In turns, one program compiles while the next is traced."""


def _path(signature: str, platform: str) -> Path | None:
    settings = jax.config.values
    if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
        return None
    if NOT_KEPT in signature or (source := edition.digest()) is None:
        return None
    signature += f"{jax.__version__} {flax.__version__} {platform}"
    signature += str([settings[f"jax_{name}"] for name in _SETTINGS])
    name = hashlib.sha256(source + signature.encode()).hexdigest()[:32]
    return folder / f"{name}.npz" if (folder := files.cache_folder("programs")) else None


def _load_or_trace(path: Path, function: Callable[..., Any], platform: str, arguments: Any) -> Any:
    with contextlib.suppress(files.InputError):  # A file that is absent or damaged is made anew.
        return export.deserialize(bytearray(files.read_archive(path, "program", 1)[1]["code"]))
    code = export.export(jax.jit(function), platforms=[platform])(*arguments).serialize()
    with contextlib.suppress(files.InputError):
        files.write_archive(path, "program", 1, {}, {"code": np.frombuffer(code, np.uint8)})
    return export.deserialize(code)


def device_for(arrays: Any) -> Any:
    """Returns the device that holds a tree of `arrays`, or else the one that JAX would use."""
    leaf = jax.tree.leaves(arrays)[0]
    if not getattr(leaf, "committed", False):
        leaf = jax.device_put(np.zeros(()))
    device = min(leaf.devices(), key=lambda device: device.id)
    with _choosing:
        return _cpu_in_this_thread() if device.platform == "cpu" else device


@functools.cache
def _cpu_in_this_thread() -> Any:
    """Returns a CPU device of our own, which runs a program in the thread that calls it.

    JAX's own device hands each call to another thread. Waking that thread and waiting for it takes
    as long as a small step. JAX can turn this off only for the whole process, which is the user's.
    """
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def has_run(signature: Hashable, device: Any) -> bool:
    return (signature, device) in _programs


def run(function: Callable[..., Any], signature: Hashable, device: Any, *arguments: Any) -> Any:
    """Calls `function` under `jit`, compiled for `device`.

    `signature` must tell this function, and the shapes of its arguments, from all others.
    """
    if program := _programs.get(key := (signature, device)):
        return program(*arguments)
    with _locks.setdefault(signature, threading.Lock()):
        if key not in _programs:
            with _tracing:
                make_room_to_compile()
                if path := _path(repr(signature), platform := _platform(device)):
                    function = _load_or_trace(path, function, platform, arguments).call
                options = compiler_options("step", device.platform)
                there = _sharding_on(device)
                program = jax.jit(function, in_shardings=there, compiler_options=options)
                program.lower(*arguments)
            result = program(*arguments)  # Compiles while other threads that need it wait.
            _programs[key] = program
            return result
    return _programs[key](*arguments)


def _sharding_on(device: Any) -> Any:
    """JAX 0.12 warns of the second name, and the devkit's older JAX lacks the first."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _platform(device: Any) -> str:
    """As `export` names it: "cuda" or "rocm", where the device only says "gpu"."""
    maker = "rocm" if "rocm" in device.client.platform_version else "cuda"
    return maker if device.platform == "gpu" else device.platform
