"""Options for XLA that suit many small operations. They apply to our own functions alone."""

import functools
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # Handing each small reduction to a library costs more than the reduction.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator compiles our many small loops sooner, and they run faster.
    "xla_cpu_use_fusion_emitters": False,
    # No NaN reaches the step, and a maximum that need not pass one on is a single instruction.
    "xla_cpu_enable_fast_min_max": True,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of our options that this device and this version of XLA know."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None, compiler_options={name: value})()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
