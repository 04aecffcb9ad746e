"""Imports between the package's folders run one way."""

import re

from tests.helpers import ROOT

LAYERS = (
    *("edition", "settings", "files", "bp", "system", "nn", "extensions", "compat"),
    *("data", "sensors", "metrics", "simulation", "viz"),
    *("method", "runtime", "state_space", "tracking", "training", "adaptation", "live"),
    *("studies", "cli"),
)


def imports_of(layer):
    paths = [*ROOT.glob(f"nebp_jax/{layer}.py"), *ROOT.glob(f"nebp_jax/{layer}/**/*.py")]
    text = "".join(path.read_text() for path in paths)
    found = re.findall(r"^\s*(?:from|import) nebp_jax(?:\.(\w+)| import (.+))", text, re.M)
    return {name for one, many in found for name in (one or many).split(", ")} - {layer}


def test_each_folder_imports_only_from_those_before_it():
    assert {path.parent.name for path in ROOT.glob("nebp_jax/*/__init__.py")} < set(LAYERS)
    for number, layer in enumerate(LAYERS):
        assert imports_of(layer) <= set(LAYERS[:number]), layer


def test_the_equations_stand_alone():
    assert imports_of("bp") == set() and imports_of("nn") == {"bp", "system"}
