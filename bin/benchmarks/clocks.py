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
"""The root folder of this checkout."""
_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024
_PEAK_OF_CHILD = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(status)
"""
"""This script runs a command, and prints its peak memory and CPU seconds.

A child's peak memory starts at its parent's size, so the parent must be a small process.
"""


def wait_for_the_compiler() -> None:
    """Waits until no live tracker compiles in the background any more."""
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join()


def timed(function: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """Calls `function` with the other arguments, and returns its result and the seconds taken."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def in_turns(runs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Times several functions in alternation, after one untimed round to warm them up.

    Args:
        runs: The functions to time, by name.
        repeats: The number of timed rounds.

    Returns:
        The median seconds of each function, by name.
    """
    for run in runs.values():
        run()
    wait_for_the_compiler()
    rounds = [[timed(run)[1] for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def peak_memory() -> float:
    """Returns the peak resident memory of this process so far, in GB."""
    import resource  # Windows lacks it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _GB


def time_program(code: str, arguments: Sequence[object], cache: Path, source: Path = OURS) -> Row:
    """Runs Python code in a new process, and measures its time and memory.

    Args:
        code: The program. If it prints a number and nothing else, that number is reported in place
            of the seconds of the whole process.
        arguments: The program's command-line arguments.
        cache: The cache folder of the process.
        source: The checkout from which it imports nebp_jax.

    Returns:
        The process's "seconds", "CPU minutes" and "peak GB".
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
    name: str, cache: Path, source: Path = OURS, /, *raw_arguments: str, **flags: object
) -> Row:
    """Runs one of the package's commands in a new process, and measures it.

    Args:
        name: The command, such as "track".
        cache: The cache folder of the process.
        source: The checkout from which it imports nebp_jax.
        *raw_arguments: Command-line arguments that are passed unchanged.
        flags: Further flags, by name.

    Returns:
        The process's "seconds", "CPU minutes" and "peak GB".
    """
    arguments = [*raw_arguments, *(f"--{flag}={value}" for flag, value in flags.items())]
    return time_program(f"from nebp_jax.cli.{name} import main; main()", arguments, cache, source)
