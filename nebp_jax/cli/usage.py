"""Flags from dataclasses of settings, and their help."""

import ast
import inspect
import itertools
import textwrap
from typing import Any

from absl import flags

from nebp_jax import settings

_DEFINERS: dict[type, Any] = {
    bool: flags.DEFINE_boolean,
    type(None): flags.DEFINE_boolean,  # A switch whose default depends on the input.
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
    tuple: flags.DEFINE_list,
}
_TOPICS = {
    "Options": "Options",
    "DataConfig": "The data",
    "PlainConfig": "Classes that the model has not seen",
    "TrainingConfig": "Training",
    "TrackerConfig": "The tracker",
    "NetworkConfig": "The networks",
    "FittingConfig": "The statistical model",
    "OptimizerConfig": "The optimiser",
    "SearchConfig": "Searches",
    "SimulationConfig": "The simulated world",
}
"""That of each dataclass's flags, unless the command's own `TOPICS` place them elsewhere."""
_INDENT, _WIDTH = 6 * " ", 100


def _field_docs(owner: type) -> dict[str, str]:
    """The string under each field of a dataclass."""
    definition = ast.parse(inspect.getsource(owner)).body[0]
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in itertools.pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def define_flags(defaults: Any) -> flags.FlagValues:
    """A flag for each setting, with the setting's docstring as its help."""
    values, fields = flags.FlagValues(), list(settings.leaves(defaults))
    docs = {owner: _field_docs(owner) for owner in {owner for owner, _, _ in fields}}
    for owner, name, default in fields:
        define = _DEFINERS[type(default)]
        default = list(default) if isinstance(default, tuple) else default
        define(name, default, docs[owner][name], flag_values=values, module_name="flags")
    return values


def _entry(name: str, default: Any, text: str) -> str:
    if default is None:
        flag = f"--[no]{name}"
    elif isinstance(default, bool):
        flag = f"--[no]{name} (default: {'on' if default else 'off'})"
    else:
        flag = f"--{name}={','.join(default) if isinstance(default, tuple) else default}"
    text = textwrap.fill(
        " ".join(text.split()), _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT
    )
    return f"  {flag}\n{text}"


def help_of(defaults: Any) -> str:
    """By topic, with defaults. Those of the command's `TOPICS` come first, in their order."""
    values, fields = define_flags(defaults), list(settings.leaves(defaults))
    topics = {topic: list(names) for topic, names in getattr(defaults, "TOPICS", {}).items()}
    placed = {name for names in topics.values() for name in names}
    for owner, name, _ in fields:
        if name not in placed:
            topics.setdefault(_TOPICS[owner.__name__], []).append(name)
    entries = {name: _entry(name, default, values[name].help) for _, name, default in fields}
    entries["flagfile"] = _entry(
        "flagfile", "", "Read flags from a file. Later flags override them."
    )
    topics["Flags from a file"] = ["flagfile"]
    parts = [
        "\n".join([f"{topic}:", *map(entries.__getitem__, names)])
        for topic, names in topics.items()
    ]
    return "\n\n".join([inspect.getdoc(defaults) or "", *parts])
