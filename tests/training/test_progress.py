"""A run shows its stages and the time left, on a terminal and in a log."""

import io
import logging
import re
import sys
import threading
from datetime import timedelta

import jax
import pytest

import nebp_jax as nebp
from nebp_jax.method.model_file import NO_MODULES
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.training import pipeline, progress
from nebp_jax.training.progress import Progress, Stage
from nebp_jax.training.run_folder import Checkpoint

STAGES = {"fitting": Stage(10), "training": Stage(60, parts=4), "finishing": Stage(30)}


class Stream(io.StringIO):
    """Stands in for stderr, and lets a test wait until some text has been written."""

    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal, self.written = is_terminal, threading.Condition()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def wait_for(self, text, times=1):
        with self.written:
            assert self.written.wait_for(lambda: self.getvalue().count(text) >= times, 120)


@pytest.fixture
def stderr(monkeypatch, caplog):
    """Gives a function that sends stderr and the log to a `Stream`, and returns that."""

    def redirect(is_terminal):
        stream = Stream(is_terminal)
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(stream)])
        return stream

    caplog.set_level(logging.INFO)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_SHORTEST_PAUSE", 0.01)
    return redirect


def estimate(monkeypatch, position, elapsed):
    monkeypatch.setattr(Progress, "elapsed", elapsed)
    return Progress(STAGES, position).estimate()


def test_stages_count_by_their_work_and_the_speed_corrects_the_time_left(monkeypatch):
    assert estimate(monkeypatch, (1, 2, 0), elapsed=40) == (40, timedelta(seconds=60))
    assert estimate(monkeypatch, (1, 2, 0), elapsed=90) == (40, timedelta(seconds=120))


def test_time_spent_compiling_counts_as_far_as_it_was_expected(monkeypatch):
    run = Progress({"training": Stage(100, parts=4, compiling=20)})
    for elapsed, percent in ((10, 10), (50, 20)):
        monkeypatch.setattr(Progress, "elapsed", elapsed)
        assert run.estimate()[0] == percent


@pytest.mark.parametrize("elapsed", [0, 1e-3, 1e5])
def test_some_time_is_left_even_if_the_last_stage_overruns(monkeypatch, elapsed):
    percent, left = estimate(monkeypatch, (2, 50, 0), elapsed)
    assert percent < 100 and left >= timedelta(seconds=1)


def test_a_log_gets_plain_lines_even_while_a_stage_is_silent(stderr):
    stream = stderr(is_terminal=False)
    with progress.shown(STAGES):
        for name in ("training", "a stage that this run lacks", "fitting"):
            progress.begin(name)
        progress.log("epoch 2", parts=2)
        stream.wait_for("step 2 of 3, training: 40 % of the run done", times=3)
    assert "step 2 of 3, training: epoch 2\n" in stream.getvalue()
    assert not re.search(r"[^ -~\n]", stream.getvalue())


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_terminal_or_a_notebook_gets_a_bar(stderr, monkeypatch, in_notebook):
    stream = stderr(is_terminal=not in_notebook)
    if in_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    with progress.shown(STAGES):
        progress.begin("finishing")
        stream.wait_for(" left; step 3 of 3, finishing")
    assert "\r 70%|" in stream.getvalue()


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, nebp.InputError])
def test_an_error_leaves_no_thread_and_no_bar(stderr, is_terminal, error):
    stream, handlers = stderr(is_terminal), list(logging.root.handlers)
    with pytest.raises(error), progress.shown(STAGES):
        raise error("stop")
    progress.log("too late")
    assert "too late" not in stream.getvalue() and logging.root.handlers == handlers
    assert not any(re.search("draw_bar|write_lines", t.name) for t in threading.enumerate())
    assert stream.getvalue().endswith("\r" if is_terminal else "\n")


def test_other_hosts_show_nothing(stderr, monkeypatch):
    stream = stderr(is_terminal=True)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    with progress.shown(STAGES):
        progress.begin("training")
        progress.log("epoch 1", 1)
    assert not stream.getvalue()


MAIN, FOLDS = "training the networks", ["training without fold 1", "training without fold 2"]
CALIBRATING = "calibrating the networks"


@pytest.mark.parametrize(
    ("values", "epochs_done", "expected"),
    [
        ({}, None, ["fitting BP", "tuning BP", MAIN, *FOLDS, CALIBRATING]),
        ({"method": "bp"}, None, ["fitting BP", "tuning BP"]),
        ({"tune": False}, None, ["fitting BP", MAIN]),
        ({"folds": 0}, 1.5, [MAIN, CALIBRATING]),
        ({"tune": False, "calibrate": True}, 4, [*FOLDS, CALIBRATING]),
        ({"tune": False, "unrolled_epochs": 1}, 4, [f"{MAIN} through BP"]),
    ],
)
def test_only_the_stages_that_a_run_has_are_counted(scene, values, epochs_done, expected):
    scenes = [scene.replace(drive=drive) for drive in "ab"]
    config = nebp.training_config(**values)
    job = pipeline.Job(scenes, [], config, {}, protocol_of(scenes), NO_MODULES)
    resumed = epochs_done and Checkpoint(*[None] * 4, history=[{"epoch": epochs_done}])
    main = pipeline.Training(MAIN, scenes, None, resumed)
    stages = pipeline._stages(job, [main, *pipeline._fold_trainings(job, main, "{}")])
    assert list(stages) == [*expected, "finishing"]
