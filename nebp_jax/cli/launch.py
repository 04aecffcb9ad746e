"""Starts a command so that Ctrl-C works from the first moment. It imports nothing slow."""

import functools
import importlib
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn


def start(module: str) -> None:
    """Imports the named `module` and calls its `main`. Ctrl-C and SIGTERM end that cleanly."""
    sys.unraisablehook = _exit_if_swallowed
    _on_interrupt(lambda *_: _exit_interrupted())  # There is nothing to clean up yet.
    main = importlib.import_module(module).main
    try:
        _on_interrupt(_interrupt)
        main()
    except KeyboardInterrupt:
        _exit_interrupted()


def _on_interrupt(handler: Callable[[int, FrameType | None], None]) -> None:
    """Makes `handler` receive Ctrl-C and SIGTERM."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # A background job ignores Ctrl-C.
        signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGTERM, handler)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Handles Ctrl-C or SIGTERM by raising `KeyboardInterrupt`, so that cleanup code runs.

    That removes unfinished files. During an import it tries again shortly, since libraries catch
    errors there and carry on.
    """
    callers = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    if "<frozen importlib._bootstrap>" not in callers:
        raise KeyboardInterrupt
    threading.Timer(0.05, os.kill, [os.getpid(), number]).start()


def _exit_if_swallowed(unraisable: Any) -> None:
    """Exits on a Ctrl-C that arrived in a callback or a finaliser, where Python ignores it."""
    if unraisable.exc_type is KeyboardInterrupt:
        _exit_interrupted()
    sys.__unraisablehook__(unraisable)


def _exit_interrupted() -> NoReturn:
    """Ends the process after an interrupt, without waiting for threads that are still running."""
    os.write(2, b"interrupted\n")
    os._exit(130)


evaluate = functools.partial(start, "nebp_jax.cli.evaluate")
experiments = functools.partial(start, "nebp_jax.cli.experiments")
render = functools.partial(start, "nebp_jax.cli.render")
simulate = functools.partial(start, "nebp_jax.cli.simulate")
track = functools.partial(start, "nebp_jax.cli.track")
train = functools.partial(start, "nebp_jax.cli.train")
