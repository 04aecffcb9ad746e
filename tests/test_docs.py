"""Runs the notebooks and the manual's examples.

The `python` blocks of a page run as one program, and its `bash` blocks as one script. `sh` blocks
install things, or need real data or other machines: of those, the flags are checked.
"""

import importlib
import inspect
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.cli import command
from nebp_jax.settings import flatten
from tests.helpers import ONE_DEVICE, ROOT, module_of, paper_config
from tests.interface import COMMANDS

PAGES = [ROOT / "README.md", ROOT / "WORKSPACE.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def options_of(name):
    return module_of(name).Options()


def pages_with(language):
    marks = dict.fromkeys(["learning.md", "own_gnn.md", "state_space.md"], [pytest.mark.slow])
    marks["library.md"] = [pytest.mark.medium]
    pages = [page for page in PAGES if blocks(page, language)]
    cases = [pytest.param(page, id=page.name, marks=marks.get(page.name, [])) for page in pages]
    return pytest.mark.parametrize("page", cases)


def declared_last(report):
    return report.state[-1][report.declared[-1]]


OUTCOMES = {
    "README.md": lambda page: (declared_last(page.report)[:, :2], [[4, 0]]),
    "features.md": lambda _: (nebp.open_store("patches/val").cell_size, [0.6, 0.6]),
    "learning.md": lambda page: (
        np.exp([page.learned["noise"], page.learned["clutter"]]),
        [0.5, 5],
    ),
    "library.md": lambda page: (page.real.velocity[-2:], [[4, 0], [4, 0]]),
    "own_gnn.md": lambda page: (nebp.evaluate(page.scenes[:1], [page.tracks]).overall["recall"], 1),
    "parameters.md": lambda page: (page.model.parameters.region, 80),
    "state_space.md": lambda page: (page.reports.refinement.omega[-1], [1, 0]),
}
"""For each page, what its examples found, beside the truth of their made-up input."""


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(blocks(page, "python"), page.name, "exec"), names)
    found, expected = OUTCOMES[page.name](SimpleNamespace(**names))
    np.testing.assert_allclose(found, expected, 0.1, 0.1)


@pytest.mark.slow
@pages_with("bash")
def test_shell_examples_run(page, tmp_path):
    (tmp_path / "bin").symlink_to(ROOT / "bin")
    env = os.environ | {
        "XLA_FLAGS": ONE_DEVICE,
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    done = subprocess.run(
        ["bash", "-ec", blocks(page, "bash")], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_flags_links_and_names_exist(page):
    for name, flags in re.findall(
        r"python bin/(\w+)\.py([^\n&;]*)", blocks(page, "sh").replace("\\\n", "")
    ):
        arguments = shlex.split(re.sub(r"\$\w+", "0", re.sub(r" \$\w+", "", flags)), comments=True)
        if name == "export_mmdet3d":
            known = re.findall(r'"(--\w+)"', (ROOT / "bin" / f"{name}.py").read_text())
            assert {argument.partition("=")[0] for argument in arguments} <= set(known)
        else:
            command.parse(options_of(name), arguments)
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        assert (target := page.parent / link if link else page).exists(), link
        assert not anchor or anchor in anchors_of(target), f"{link}#{anchor}"
    for path, name in re.findall(r"`(\w+(?:/\w+)+)\.py: (\w+)`", page.read_text()):
        assert hasattr(importlib.import_module(f"nebp_jax.{path.replace('/', '.')}"), name)


def test_the_reference_has_every_public_name_once():
    entries = re.findall(r"^::: nebp_jax\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(entries) == sorted(nebp.__all__)


def public_functions():
    for name in nebp.__all__:
        value = getattr(nebp, name)
        if not inspect.isclass(value):
            yield pytest.param(value, id=name)
            continue
        for method_name, method in inspect.getmembers(value, callable):
            module = getattr(method, "__module__", None) or ""
            if module.startswith("nebp_jax") and not method_name.startswith("_"):
                yield pytest.param(method, id=f"{name}.{method_name}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_public_docstrings_describe_each_argument_and_the_result(function):
    signature, text = inspect.signature(function), inspect.getdoc(function)
    described = re.findall(r"^    \**(\w+):", text.partition("Args:\n")[2], re.M)
    assert set(signature.parameters) - {"self"} <= set(described)
    if signature.return_annotation is not None:
        assert re.search(r"^(Returns|Yields):$", text, re.M)


def rows_under(heading):
    """The cells of the table rows in one section of the page of parameters, by their names."""
    text = (ROOT / "docs" / "parameters.md").read_text().partition(f"\n## {heading}\n")[2]
    rows = re.findall(r"^\| `(?:--)?(\w+)` \|(.*)\|$", text.partition("\n## ")[0], re.M)
    return {name: [cell.strip(" `") for cell in cells.split("|")] for name, cells in rows}


def test_the_page_of_parameters_is_complete():
    training = set(flatten(nebp.training_config()))
    others = {name for program in COMMANDS for name in flatten(options_of(program))}
    expected = {
        "Parameters of a model": {
            *nebp.plain_model().parameters.by_name(),
            "detection_probability",
        },
        "Settings of training": training,
    }
    for heading, names in expected.items():
        assert set(rows := rows_under(heading)) == names, heading
        assert all(cells[-1] for cells in rows.values()), "each needs a meaning"
    assert others - training <= set(rows_under("Other flags")) <= others


def test_the_page_of_parameters_has_the_values_of_the_defaults_and_of_the_paper():
    def as_setting(name, cell):
        flag = {"on": f"--{name}", "off": f"--no{name}"}.get(cell, f"--{name}={cell}")
        return flatten(command.parse(nebp.training_config(), [flag]))[name]

    rows = rows_under("Settings of training")
    for column, config in enumerate([nebp.training_config(), paper_config()]):
        listed = {name: as_setting(name, cells[column]) for name, cells in rows.items()}
        assert listed == flatten(config)


NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_cells(path):
    return [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_the_outputs_of_one_clean_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert all(output["output_type"] != "error" for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_says_so_if_it_has_nothing_to_install_from(path, monkeypatch):
    source = "".join(code_cells(path)[0]["source"]).replace("%pip", "pass  #")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match="SOURCE is empty"):
        exec(source, {})


def run_notebook(name, monkeypatch):
    """Returns the number of pictures, and the printed text."""
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("XLA_FLAGS", ONE_DEVICE)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    return pictures, "".join(output.get("text", "") for output in outputs)


@pytest.mark.slow
def test_the_notebook_on_bearings_finds_positions_and_turn_rates(monkeypatch):
    pictures, text = run_notebook("state_space", monkeypatch)
    metres, turn_rate = map(float, re.findall(r"at the end: (\S+)", text))
    assert pictures == 3 and metres < 10 and turn_rate < 0.002


@pytest.mark.slow
def test_the_tour_runs(monkeypatch):
    pictures, text = run_notebook("tour", monkeypatch)
    assert pictures == 3
    straight, turning, with_lengths = map(float, re.findall(r"simulated error (\S+) m", text))
    assert straight > turning > with_lengths


@pytest.mark.slow
def test_the_notebook_with_attention_learns(monkeypatch):
    pictures, text = run_notebook("own_gnn", monkeypatch)
    bp, neural = map(float, re.findall(r"simulated AMOTA (\S+),", text))
    assert pictures == 1 and neural > bp


@pytest.mark.slow
def test_on_the_radar_a_known_likelihood_beats_nebp_and_nebp_beats_the_rest(monkeypatch):
    pictures, text = run_notebook("radar", monkeypatch)
    errors = list(map(float, re.findall(r"simulated GOSPA (\S+) m", text)))
    (*bp, textbook, neural), (*rivals, with_spectra) = errors[:4], errors[4:]
    assert pictures == 2 and textbook < neural < 0.9 * min(bp)
    assert with_spectra < 0.9 * min(rivals)


@pytest.mark.slow
def test_the_notebook_on_learning_finds_the_parameters_and_the_force(monkeypatch):
    pictures, text = run_notebook("learning", monkeypatch)
    before, after, smoothed, straight, neural = map(float, re.findall(r"GOSPA (\S+) m", text))
    assert pictures == 3 and before > 3 * after and after > 1.5 * smoothed and straight > neural
    assert float(re.findall(r"q is (\S+);", text)[-1]) == pytest.approx(0.02, abs=0.005)
