"""What XLA needs to compile our many small operations: options that suit them, and room."""

import functools
import logging
import os
from pathlib import Path
from typing import Any

import jax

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
        jax.clear_caches()
