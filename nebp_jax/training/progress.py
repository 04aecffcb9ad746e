"""Shows how far a training run is: its stage, as in "step 2 of 5", and the time left for all of it.

A terminal or a notebook gets one progress bar. A log file gets a plain line at short intervals
instead. A thread draws both, so they go on while JAX compiles. Only the first host shows anything.

`train` wraps its work in `shown`. The stages then call `begin` and `log`.
"""

import contextlib
import dataclasses
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from datetime import timedelta
from typing import NamedTuple

import jax
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

_BAR = "{n:3d}%|{bar:10}| {elapsed}, {desc}"
"""The layout of the bar, for tqdm. Its description holds the time left and the stage."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5.0, 60.0
"""The seconds between plain lines lie within these bounds, at a twentieth of the time so far."""
_UNFINISHED = 0.95
"""A stage counts as at most this far done until the next begins, so some time is always left."""
_PRIOR_SHARE = 0.1
"""The expected speed weighs as much as this share of the run, which steadies early estimates."""


class Stage(NamedTuple):
    """The work that one stage of a run is expected to take.

    Args:
        seconds: A rough guess of its duration. The speed that the run really has corrects it.
        parts: The number of parts, such as epochs, that the stage is expected to `log`.
        compiling: How many of those seconds go to compiling, before the first part is done. They
            count as done while they pass, so that the bar moves meanwhile.
    """

    seconds: float
    parts: float = 1
    compiling: float = 0


@dataclasses.dataclass
class Progress:
    """How far a training run has got: its current stage, and the time that it has taken.

    Args:
        stages: The stages that this run has, by name and in their order.
        position: The number of the current stage from 0, how many of its parts are done, and the
            seconds into the run at which it began. They form one value, so that the thread that
            shows them never sees half a change.
        started: The time at which the run began, by `time.monotonic`.
    """

    stages: Mapping[str, Stage]
    position: tuple[int, float, float] = 0, 0, 0
    started: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def title(self) -> str:
        """The number and the name of the current stage, as in "step 2 of 5, tuning BP"."""
        number = self.position[0]
        return f"step {number + 1} of {len(self.stages)}, {list(self.stages)[number]}"

    @property
    def elapsed(self) -> float:
        """The seconds since the run began."""
        return time.monotonic() - self.started

    def estimate(self) -> tuple[int, timedelta]:
        """Compares the work that is done with the work that the whole run is expected to take.

        Returns:
            The share that is done, from 0 to 99 per cent, and the time left, which is never zero.
        """
        number, parts, began = self.position
        stages = list(self.stages.values())
        seconds, all_parts, compiling = stages[number]
        compiled = compiling if parts else min(compiling, self.elapsed - began)
        of_stage = min(compiled + (seconds - compiling) * parts / all_parts, _UNFINISHED * seconds)
        done = sum(stage.seconds for stage in stages[:number]) + of_stage
        total = sum(stage.seconds for stage in stages)
        slowness = (self.elapsed + _PRIOR_SHARE * total) / (done + _PRIOR_SHARE * total)
        return int(100 * done / total), timedelta(seconds=math.ceil(slowness * (total - done)))

    def __str__(self) -> str:
        percent, left = self.estimate()
        elapsed = timedelta(seconds=round(self.elapsed))
        return f"{self.title}: {percent} % of the run done after {elapsed}, about {left} left"


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""The progress of the run that this thread is showing, if there is one."""


@contextlib.contextmanager
def shown(stages: Mapping[str, Stage]) -> Iterator[None]:
    """Shows the progress of a run until the `with` block ends, also by an error or by Ctrl-C.

    Args:
        stages: The stages that this run has, by name and in their order. The first starts at once.

    Yields:
        Nothing. Inside the block, `begin` and `log` move the progress on.
    """
    if jax.process_index() > 0:
        yield
        return
    run, ended = Progress(stages), threading.Event()
    has_bar = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    bar = tqdm(desc=run.title, total=100, bar_format=_BAR, leave=False, disable=not has_bar)

    def draw_bar() -> None:
        while not ended.wait(0.5):
            bar.n, left = run.estimate()
            bar.set_description_str(f"about {left} left; {run.title}")

    def write_lines() -> None:
        while not ended.wait(min(max(run.elapsed / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE)):
            logging.info(str(run))

    heartbeat = threading.Thread(target=draw_bar if has_bar else write_lines, daemon=True)
    with bar, logging_redirect_tqdm() if has_bar else contextlib.nullcontext():
        logging.info(str(run))
        heartbeat.start()
        token = _current.set(run)
        try:
            yield
        finally:
            _current.reset(token)
            ended.set()
            heartbeat.join()


def begin(name: str) -> None:
    """Starts a stage and logs that, unless the run lacks the stage or has started it already.

    Args:
        name: The name of the stage.
    """
    run = _current.get()
    if run and name in list(run.stages)[run.position[0] + 1 :]:
        run.position = list(run.stages).index(name), 0, run.elapsed
        logging.info(str(run))


def log(text: str, parts: float = 0) -> None:
    """Logs a result of training, prefixed by the current stage, and advances the progress bar.

    It does nothing outside a `shown` block.

    Args:
        text: The result, in words.
        parts: The number of the stage's parts that this result completes.
    """
    if run := _current.get():
        number, done, began = run.position
        run.position = number, done + parts, began
        logging.info("%s: %s", run.title, text)
