import re
import signal
import subprocess
import sys

import pytest

import nebp_jax as nebp
from nebp_jax import files, settings
from nebp_jax.cli import command, track
from nebp_jax.cli.command import help_of
from nebp_jax.cli.track import progress_bar
from nebp_jax.studies import VARIANTS
from tests.helpers import ROOT, launch, module_of, paper_config
from tests.interface import COMMANDS


def parse(*arguments):
    return command.parse(nebp.training_config(), arguments)


def test_default_cfg_is_the_defaults_and_undoes_paper_cfg():
    assert parse("--flagfile=configs/default.cfg") == nebp.training_config()
    assert paper_config("--flagfile", "default.cfg") == nebp.training_config()


def test_each_ablation_differs_from_the_paper_in_one_setting():
    paper = settings.flatten(paper_config()).items()
    changes = [
        dict(settings.flatten(parse(f"--flagfile=ablations/{name}.cfg")).items() - paper)
        for name in VARIANTS
    ]
    assert changes == [
        {"method": "bp"},
        {"features": ()},
        {"rejection": False},
        {"matching": "off"},
        {"calibrate": False},
        {},
    ]


def test_flagfiles_nest_and_later_flags_win(tmp_path):
    (tmp_path / "inner.cfg").write_text("--epochs=2\r\n--seed=5\r\n", "utf-16")
    (tmp_path / "outer.cfg").write_text("# mine\n\n  --flagfile=inner.cfg\n--epochs=3\n")
    assert parse(f"--flagfile={tmp_path}/outer.cfg", "--seed=6") == nebp.training_config(
        epochs=3, seed=6
    )


def test_track_takes_from_a_training_flagfile_what_it_can(caplog):
    assert command.parse(track.Options(), ["--flagfile=paper.cfg"]).belief == "particle"
    assert "no effect here" in caplog.text


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--epoks=3", "Did you mean: epochs"),
        ("--epochs=many", "epochs=many"),
        ("--epochs=0", "epochs: must be positive"),
        ("--features=radar", "'radar' is not one of box, bev, lidar"),
        ("--flagfile=absent.cfg", "absent.cfg: cannot be read"),
        ("data.json", "'data.json' is not a flag"),
    ],
)
def test_bad_flags_get_one_message(argument, message):
    with pytest.raises(nebp.InputError, match=message):
        parse(argument)


def test_help_shows_each_flags_docstring(capsys):
    with pytest.raises(SystemExit):
        command.parse(track.Options(), ["--help"])
    assert "--[no]offline (default: off)\n      Look ahead" in capsys.readouterr().out


def test_bad_input_is_one_line_and_a_failing_exit(tmp_path):
    process = launch("track", detections=tmp_path / "absent.csv", output=tmp_path / "out.csv")
    assert process.communicate() == (
        "",
        f"error: {tmp_path}/absent.csv: there is no such file or folder\n",
    )
    assert process.returncode == 1


def test_ctrl_c_ends_a_command_cleanly(tmp_path):
    # A background job ignores Ctrl-C, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = launch("track", cwd=tmp_path, env={"XDG_CACHE_HOME": str(tmp_path / "cache")})
    assert "simulated scene" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1] == "interrupted\n" and process.returncode == 130
    assert not list((tmp_path / "nebp_demo").iterdir())


SWALLOWED = {
    "by an import": "try:\n    interrupt()\nexcept BaseException:\n    pass\nmain = print",
    "by a later import": "import time\ndef main():\n    import inner\n    time.sleep(60)",
    "by a callback": "class Garbage:\n    __del__ = staticmethod(interrupt)\nmain = Garbage",
}


@pytest.mark.parametrize("how", SWALLOWED)
def test_ctrl_c_is_never_swallowed(tmp_path, how):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    interrupt = "import signal\ndef interrupt():\n    signal.raise_signal(signal.SIGINT)\n"
    (tmp_path / "inner.py").write_text(interrupt + SWALLOWED["by an import"])
    (tmp_path / "careless.py").write_text(interrupt + SWALLOWED[how])
    program = (
        f"import sys; sys.path += [{str(ROOT)!r}]; from nebp_jax.cli import launch;"
        "assert 'numpy' not in sys.modules; launch.start('careless')"
    )
    line = [sys.executable, "-c", program]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    files.write_text(tmp_path / "out", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic_writer(tmp_path / "out") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_each_flag_once_and_the_needed_ones_first(name):
    options = module_of(name).Options()
    found = re.findall(r"^  --(?:\[no\])?(\w+)", help_of(options), re.M)
    assert sorted(found) == sorted([*nebp.settings.flatten(options), "flagfile"])
    assert name != "track" or found[:2] == ["detections", "output"]


def test_only_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=terminal: answer)
        with progress_bar() as advance:
            advance(1, 2)
        assert ("compiling" in capsys.readouterr().err) == terminal
