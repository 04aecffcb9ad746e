"""Options for XLA that suit many small operations. They apply to our own functions alone."""

import functools
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # Handing each small reduction to a library costs more than the reduction.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_KEEP_BARRIERS = "cse_barrier_expander"
"""This pass would undo the barrier in `linalg.matmul`."""
_KEEP_LOOPS_WHOLE = "cpu-parallel-task-assigner"
"""This one spreads each loop over threads, which only a long loop repays."""


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """The trial holds a barrier, since keeping those needs an XLA that can run them."""
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options={name: value})(0.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(long_loops: bool = False) -> dict[str, Any]:
    """Those of our options that this device and this version of XLA know.

    With `long_loops`, XLA may spread each operation over threads.
    """
    if jax.default_backend() != "cpu":
        return {}
    passes = _KEEP_BARRIERS if long_loops else f"{_KEEP_BARRIERS},{_KEEP_LOOPS_WHOLE}"
    options = _CPU_OPTIONS | {"xla_disable_hlo_passes": passes}
    return {name: value for name, value in options.items() if _is_known(name, value)}
