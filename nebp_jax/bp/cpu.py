"""Keeps tricks for the CPU away from other devices.

Which device a function runs on is only settled when it is compiled, so both choose then.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def faster_on_cpu(fast: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    """`plain(*arrays)`, for which `fast` stands in on a CPU."""
    return jax.lax.platform_dependent(*arrays, cpu=fast, default=plain)


def computed_once(array: Array) -> Array:
    """`array` itself. On a CPU it is stored, where XLA would compute it anew for each use."""
    return _once.bind(array)


# The step has hundreds of these, and `faster_on_cpu` would take seconds to trace them all.
_once = Primitive("computed_once")
_once.def_impl(lambda array: array)
_once.def_abstract_eval(lambda array: array)
ad.deflinear2(_once, lambda cotangent, _: [computed_once(cotangent)])
batching.defvectorized(_once)
_lowered = functools.partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, _lowered(jax.lax.optimization_barrier), platform="cpu")
