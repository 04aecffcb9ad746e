"""Times calls and whole processes."""

import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax

from nebp_jax.files import InputError
from nebp_jax.runtime.engine import THREAD_NAME

Result = TypeVar("Result")
Row = dict[str, float]

OURS = Path(__file__).parents[2]
_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024
_PEAK_OF_CHILD = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(status)
"""
"""A child's peak starts at its parent's size, so a small process stands between us and it."""


def wait_for_the_compiler() -> None:
    """Waits until no live tracker compiles in the background any more."""
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join()


def timed(function: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def in_turns(runs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The median seconds of each, after one round to warm up."""
    for run in runs.values():
        run()
    wait_for_the_compiler()
    rounds = [[timed(run)[1] for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def peak_memory() -> float:
    """Of this process so far, in GB."""
    import resource  # Windows lacks it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _GB


def time_program(code: str, arguments: Sequence[object], cache: Path, source: Path = OURS) -> Row:
    """Runs Python code in a new process, with this `cache` folder and the package in `source`.

    If the code prints a number and nothing else, that stands in for the seconds of the process.
    """
    paths = [str(source.resolve()), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": os.pathsep.join(paths)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    line = [sys.executable, "-c", _PEAK_OF_CHILD, sys.executable, "-P", "-c", code]
    line += map(str, arguments)
    done, seconds = timed(subprocess.run, line, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"a timed process failed: {done.stderr.strip().rpartition(chr(10))[2]}")
    *printed, peak, cpu = done.stdout.split()
    seconds = float(printed[0]) if len(printed) == 1 and printed[0][0].isdigit() else seconds
    return {"seconds": seconds, "CPU minutes": float(cpu) / 60, "peak GB": int(peak) / _GB}


def time_command(
    name: str, cache: Path, source: Path = OURS, /, *given: str, **flags: object
) -> Row:
    arguments = [*given, *(f"--{flag}={value}" for flag, value in flags.items())]
    return time_program(f"from nebp_jax.cli.{name} import main; main()", arguments, cache, source)
