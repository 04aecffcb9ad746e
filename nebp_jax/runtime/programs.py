"""Compiles programs, and keeps them: in this process, and on disk.

JAX's own cache spares compiling, but not the tracing and lowering that lead to its key. For the
step those take longer than tracking a whole split. So where that cache is on, we keep the
StableHLO beside it.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import threading
import warnings
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np
from jax import export
from jax.experimental.compilation_cache import compilation_cache
from jaxlib import xla_client

from nebp_jax import edition, files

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
        if (program := _programs.get(key)) is None:
            with _tracing:
                make_room_to_compile()
                if path := _path(repr(signature), platform := _platform(device)):
                    function = _load_or_trace(path, function, platform, arguments).call
                options = compiler_options("step", device.platform)
                there = _sharding_on(device)
                jitted = jax.jit(function, in_shardings=there, compiler_options=options)
                lowered = jitted.lower(*arguments)
            # What was traced is let go. It would slow down every full garbage collection, which
            # holds up a live tracker's update.
            program = _programs[key] = lowered.compile()
    return program(*arguments)


def _sharding_on(device: Any) -> Any:
    """JAX 0.12 warns of the second name, and the devkit's older JAX lacks the first."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _platform(device: Any) -> str:
    """As `export` names it: "cuda" or "rocm", where the device only says "gpu"."""
    maker = "rocm" if "rocm" in device.client.platform_version else "cuda"
    return maker if device.platform == "gpu" else device.platform


# What XLA needs to compile our many small operations: options that suit them, and room.

_KEEP_BARRIERS = "cse_barrier_expander"
"""This pass would undo `computed_once`."""
_KEEP_LOOPS_WHOLE = "cpu-parallel-task-assigner"
"""This one spreads each loop over threads, which only a long loop repays."""
_KEEP_SUMS_WHOLE = "tree_reduction_rewriter"
"""This one cuts each sum of over 32 terms into stages. The step's are too short to repay that."""
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""Handing each small reduction to a library costs more than the reduction."""
_ONE_THREAD = {
    "xla_disable_hlo_passes": f"{_KEEP_BARRIERS},{_KEEP_LOOPS_WHOLE},{_KEEP_SUMS_WHOLE}",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
"""Waking another thread takes longer than a small operation does."""
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""These more than halve the time to compile the step, and its code is no slower.

The first picks a code generator that JAX 0.12 no longer has. Its successor takes each loop through
MLIR, and no option spares that. The preset FAST_COMPILE makes more loops, and so takes longer.
"""
_FOR_CPU: dict[str, dict[str, Any]] = {
    "step": _NO_LIBRARY | _ONE_THREAD | _QUICK_TO_COMPILE,
    "one example": _ONE_THREAD,
    "batch": _NO_LIBRARY | {"xla_disable_hlo_passes": _KEEP_BARRIERS},
    "windows": _NO_LIBRARY | {"xla_disable_hlo_passes": f"{_KEEP_BARRIERS},{_KEEP_LOOPS_WHOLE}"},
}
"""For the tracker's step, and for the gradients of one example, a batch, or unrolled windows."""


def _works(options: dict[str, Any]) -> bool:
    """The trial holds a barrier, since keeping those needs an XLA that can run them."""
    try:
        on_cpu = jax.device_put(0.0, jax.local_devices(backend="cpu")[0])
        jax.jit(jax.lax.optimization_barrier, compiler_options=options)(on_cpu)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(work: str, platform: str = "") -> dict[str, Any]:
    """Returns XLA's options for a kind of `work` on `platform`, by default JAX's own.

    Options that this XLA does not know are left out. The others apply to our own functions alone,
    and leave XLA_FLAGS in force.
    """
    if (platform or jax.default_backend()) != "cpu":  # JAX may then have no CPU backend at all.
        return {}
    given = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _FOR_CPU[work].items() if name not in given}
    if _works(options):
        return options
    return {name: value for name, value in options.items() if _works({name: value})}


def make_room_to_compile() -> None:
    """Frees JAX's compiled code once the process has used half of its memory mappings.

    On a CPU each compiled operation takes three, and JAX keeps them all. Linux usually allows
    65,530, and XLA crashes when they run out. Code that is needed again is compiled again.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # This is not Linux.
        return
    if used > limit / 2:
        logging.info("freeing compiled code: %d of %d memory mappings are in use", used, limit)
        _programs.clear()
        jax.clear_caches()


# JAX's cache of compiled code on disk.

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def cache_compiled_code() -> None:
    """Keeps compiled code on disk, as the commands do, so that later processes start at once.

    It goes to the user's cache folder, unless JAX has been given another.
    """
    if not jax.config.values["jax_compilation_cache_dir"] and (
        folder := files.cache_folder("compiled")
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        compilation_cache.reset_cache()  # If anything was compiled, JAX has settled on no cache.
    _heal_damaged_entries()


@functools.cache
def _heal_damaged_entries() -> None:
    """JAX warns of one and compiles again, but never overwrites it. So we delete it just then."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        found = re.match(_UNREADABLE, str(message))
        if not (found and _delete_damaged(found[1])):
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = heal_or_show


def _delete_damaged(program: str) -> bool:
    """The warning names a program, of which there may be many entries."""
    deleted = False
    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:  # If JAX compresses another way, this program's entries all go.
                path.unlink()
                deleted = True
    return deleted
