"""Compiles functions with XLA options that suit them, and caches them in memory and on disk.

JAX's disk cache spares compiling, but not the tracing and lowering that it needs to find its key.
For the tracker's step, those take longer than tracking a whole data split. So if JAX's cache is
on, this module also keeps the lowered program (StableHLO) on disk.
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

_SETTINGS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
"""The settings of JAX that change a lowered program, and so belong to its key on disk."""
NOT_KEPT = "<of this process>"
"""The mark in a program's signature that keeps it off the disk, since it holds a user's code."""
_programs: dict[Hashable, Callable[..., Any]] = {}
"""The compiled programs of this process, by signature and device."""
_locks: dict[Hashable, threading.Lock] = {}
"""A lock for each signature, so that two threads never compile the same program at once."""
_choosing = threading.Lock()
"""The lock that makes all threads get the same device from `_cpu_in_this_thread`."""
_tracing = threading.Lock()
"""The lock that lets one thread trace at a time.

Python traces on one core anyway. With the lock, one program compiles while the next is traced.
"""


def _path(signature: str, platform: str) -> Path | None:
    """Returns the file for the lowered program with this `signature` and `platform`.

    There is none if JAX's disk cache is off, if the program holds a user's code, if the package's
    source has changed since it was imported, or if the cache folder cannot be written.
    """
    settings = jax.config.values
    if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
        return None
    source = None if NOT_KEPT in signature else edition.digest()
    if source is None:
        return None
    signature += f"{jax.__version__} {flax.__version__} {platform}"
    signature += str([settings[f"jax_{name}"] for name in _SETTINGS])
    name = hashlib.sha256(source + signature.encode()).hexdigest()[:32]
    folder = files.cache_folder("programs")
    return folder and folder / f"{name}.npz"


def _load_or_trace(path: Path, function: Callable[..., Any], platform: str, arguments: Any) -> Any:
    """Returns the lowered program that is stored at `path`, as a `jax.export.Exported`.

    If the file is absent or damaged, `function` is traced with `arguments`, lowered for `platform`
    and stored there.
    """
    with contextlib.suppress(files.InputError):
        return export.deserialize(bytearray(files.read_archive(path, "program", 1)[1]["code"]))
    code = export.export(jax.jit(function), platforms=[platform])(*arguments).serialize()
    with contextlib.suppress(files.InputError):
        files.write_archive(path, "program", 1, {}, {"code": np.frombuffer(code, np.uint8)})
    return export.deserialize(code)


def device_for(arrays: Any) -> Any:
    """Returns the device that holds the tree `arrays`, or else JAX's default device.

    A CPU device is replaced by one that runs programs in the calling thread, which is quicker.
    """
    leaf = jax.tree.leaves(arrays)[0]
    if not getattr(leaf, "committed", False):
        leaf = jax.device_put(np.zeros(()))
    device = min(leaf.devices(), key=lambda device: device.id)
    with _choosing:
        return _cpu_in_this_thread() if device.platform == "cpu" else device


@functools.cache
def _cpu_in_this_thread() -> Any:
    """Returns a separate CPU device, which runs a program in the thread that calls it.

    JAX's usual device hands each call to another thread. Waking that thread and waiting for it
    takes as long as a small step. JAX can turn this off only for the whole process, which would
    also affect the user's code.
    """
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def has_run(signature: Hashable, device: Any) -> bool:
    """Returns whether this process holds a program compiled for this key and `device`."""
    return (signature, device) in _programs


def run(function: Callable[..., Any], signature: Hashable, device: Any, *arguments: Any) -> Any:
    """Calls a function as a compiled program, and compiles it first if necessary.

    Args:
        function: A function that `jax.jit` can compile.
        signature: The program's key. It must tell this function, and the shapes of its arguments,
            from all others. Its `repr` is the key on disk.
        device: The device to compile for and to run on.
        *arguments: The function's arguments.

    Returns:
        What the function returns, on the device.
    """
    key = signature, device
    if program := _programs.get(key):
        return program(*arguments)
    with _locks.setdefault(signature, threading.Lock()):
        if (program := _programs.get(key)) is None:
            # The traced function is dropped. It would slow down every full garbage collection,
            # which holds up a live tracker's update.
            program = _programs[key] = _lower(function, signature, device, arguments).compile()
    return program(*arguments)


def _lower(function: Callable[..., Any], signature: Hashable, device: Any, arguments: Any) -> Any:
    """Lowers `function` for `device` and `arguments`, or loads it from disk by its `signature`."""
    with _tracing:
        make_room_to_compile()
        platform = device.platform
        if platform == "gpu":  # `export` needs to know the kind of GPU.
            platform = "rocm" if "rocm" in device.client.platform_version else "cuda"
        if path := _path(repr(signature), platform):
            function = _load_or_trace(path, function, platform, arguments).call
        # JAX 0.12 warns of the class, and the older JAX of the nuScenes devkit lacks the function.
        make_sharding = getattr(jax.sharding, "make_single_device_sharding", None)
        sharding = (make_sharding or jax.sharding.SingleDeviceSharding)(device)
        options = compiler_options("step", device.platform)
        return jax.jit(function, in_shardings=sharding, compiler_options=options).lower(*arguments)


# XLA's options for programs that consist of many small operations.

_KEEP_BARRIERS = "cse_barrier_expander"
"""The XLA pass that would undo `computed_once`, and so is disabled."""
_KEEP_LOOPS_WHOLE = "cpu-parallel-task-assigner"
"""The XLA pass that spreads each loop over threads. It is disabled, since only long loops gain."""
_KEEP_SUMS_WHOLE = "tree_reduction_rewriter"
"""The XLA pass that cuts each sum of over 32 terms into stages. The step's sums are too short."""
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""The option that keeps XLA from handing small reductions to a library, which costs more."""
_ONE_THREAD = {
    "xla_disable_hlo_passes": f"{_KEEP_BARRIERS},{_KEEP_LOOPS_WHOLE},{_KEEP_SUMS_WHOLE}",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
"""The options that keep a program on one thread. Waking another outlasts a small operation."""
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""The options that more than halve the time to compile the step, without slowing it down.

The first picks a code generator that JAX lacks from 0.12 on. Its successor takes each loop through
MLIR, and no option spares that. The preset FAST_COMPILE makes more loops, and so takes longer.
"""
_FOR_CPU: dict[str, dict[str, Any]] = {
    "step": _NO_LIBRARY | _ONE_THREAD | _QUICK_TO_COMPILE,
    "one example": _ONE_THREAD,
    "batch": _NO_LIBRARY | {"xla_disable_hlo_passes": _KEEP_BARRIERS},
    "windows": _NO_LIBRARY | {"xla_disable_hlo_passes": f"{_KEEP_BARRIERS},{_KEEP_LOOPS_WHOLE}"},
}
"""The options on a CPU for each kind of work; see `compiler_options`."""


def _works(options: dict[str, Any]) -> bool:
    """Returns whether the installed XLA can compile and run a small program with these `options`.

    The program is an optimisation barrier. Some options stop XLA from removing such barriers, and
    not every version of XLA can then run them.
    """
    try:
        on_cpu = jax.device_put(0.0, jax.local_devices(backend="cpu")[0])
        jax.jit(jax.lax.optimization_barrier, compiler_options=options)(on_cpu)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(work: str, platform: str = "") -> dict[str, Any]:
    """Returns the XLA options that suit a kind of work.

    Args:
        work: "step" for the tracker's step. For training, "one example", "batch" or "windows",
            which are the gradients of one example, of a batch, or of unrolled windows of scans.
        platform: The platform to compile for, by default that of JAX's default backend.

    Returns:
        The `compiler_options` for `jax.jit`. Only a CPU gets any. Options that the installed XLA
        does not know are left out, and so are options that the user has set in XLA_FLAGS.
    """
    if (platform or jax.default_backend()) != "cpu":  # JAX may then have no CPU backend at all.
        return {}
    user_flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _FOR_CPU[work].items() if name not in user_flags}
    if _works(options):
        return options
    return {name: value for name, value in options.items() if _works({name: value})}


def make_room_to_compile() -> None:
    """Frees JAX's compiled code once the process has used half of its memory mappings.

    On a CPU each compiled operation takes three mappings, and JAX keeps them all. Linux usually
    allows 65,530, and XLA crashes when they run out. Code that is needed again is compiled again.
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
"""The pattern of JAX's warning about a damaged cache entry. It captures the program's name."""


def cache_compiled_code() -> None:
    """Keeps compiled code on disk, so that later processes load it instead of compiling again.

    Call this at the start of a notebook or a service. The commands call it themselves.

    It turns on JAX's persistent compilation cache for the whole process. The code goes to the
    folder `nebp_jax` in `$XDG_CACHE_HOME`, or else in `~/.cache`. If JAX has already been given a
    cache folder, JAX keeps using that one. A damaged entry is deleted and compiled again. The step
    of a model with a Flax module of your own is still traced anew in each process.
    """
    has_cache = jax.config.values["jax_compilation_cache_dir"]
    if not has_cache and (folder := files.cache_folder("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        compilation_cache.reset_cache()  # If anything was compiled, JAX has settled on no cache.
    _heal_damaged_entries()


@functools.cache
def _heal_damaged_entries() -> None:
    """Installs, once, a handler that deletes damaged entries of JAX's compilation cache.

    The handler acts when JAX warns of such an entry. JAX then compiles again, but it would never
    overwrite the damaged entry by itself.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        """Deletes the damaged cache entry that a warning names, or else shows the warning."""
        match = re.match(_UNREADABLE, str(message))
        if not (match and _delete_damaged(match[1])):
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = heal_or_show


def _delete_damaged(program: str) -> bool:
    """Deletes the damaged cache entries of the named `program`, and tells whether it found any."""
    deleted = False
    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:  # If JAX does not use zlib, all entries of this program are deleted.
                path.unlink()
                deleted = True
    return deleted
