"""Provides what all commands share.

A command describes its options as a dataclass. This module turns the fields into flags and help,
reads flagfiles, and runs the command so that bad input gives a single message. It also opens the
sources of shape features, and guards a user's files from being replaced by generated ones.
"""

import ast
import contextlib
import gc
import hashlib
import inspect
import itertools
import logging
import os
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from absl import flags

from nebp_jax import files, settings
from nebp_jax.files import InputError, atomic_writer, check_output, prepare_folder, write_text
from nebp_jax.runtime.programs import cache_compiled_code
from nebp_jax.sensors.sources import LidarSource, Source
from nebp_jax.sensors.stores import open_store

_PACKAGE = Path(__file__).parents[1]
CONFIGS = next(filter(Path.is_dir, (_PACKAGE / "configs", _PACKAGE.parent / "configs")))
"""The folder of our flagfiles. A wheel has it inside the package, and a checkout beside it."""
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
"""The topic of each dataclass's flags, unless the command's own `TOPICS` place them elsewhere."""
_INDENT, _WIDTH = 6 * " ", 100
_RECORD = ".nebp_jax_generated"
"""The hidden file of an output folder that holds the digests of what was generated there."""


# Reading the command line, and running a command.


def _flagfile_lines(name: str, including: Sequence[Path]) -> Iterator[str]:
    """Yields the flags in the flagfile `name`, and in the flagfiles that it includes.

    The file is sought in the working directory, then beside the flagfile that names it, and then
    among the package's own flagfiles. `including` lists the flagfiles that led here, so that a
    cycle can be refused.
    """
    folders = [Path(), *(path.parent for path in including[-1:]), CONFIGS.parent, CONFIGS]
    path = next((folder / name for folder in folders if (folder / name).is_file()), Path(name))
    if path.resolve() in including:
        raise InputError(f"{path}: this flagfile includes itself")
    for number, line in enumerate(map(str.strip, files.read_text(path).splitlines()), 1):
        if line.startswith("--flagfile="):
            yield from _flagfile_lines(line.partition("=")[2], [*including, path.resolve()])
        elif line.startswith("-"):
            yield line
        elif line and not line.startswith(("#", "//")):
            raise InputError(f"{path}: line {number}: expected a flag such as --name=value")


def _flags_of_training() -> set[str]:
    """Returns the names of all flags that set how a model is trained."""
    from nebp_jax.training.config import TrainingConfig  # Most commands never need this import.

    return set(settings.flatten(TrainingConfig()))


def _expand(arguments: Sequence[str], known: Collection[str]) -> Iterator[str]:
    """Yields `arguments` with each --flagfile replaced by the flags in that file.

    One flagfile may serve several commands. So its flags for training are left out, with a
    warning, unless they are among the flags that are `known` to this command.
    """
    remaining = iter(arguments)
    for argument in remaining:
        flag, equals, value = argument.partition("=")
        if flag.lstrip("-") != "flagfile" or flag == "flagfile":
            yield argument
            continue
        name = value if equals else next(remaining, "")
        lines = list(_flagfile_lines(name, []))
        foreign = _flags_of_training() - set(known)
        foreign |= {f"no{name}" for name in foreign}
        kept = [line for line in lines if line.lstrip("-").partition("=")[0] not in foreign]
        if len(kept) < len(lines):
            logging.warning("%s: its settings for training have no effect here", name)
        yield from kept


def parse(defaults: settings.Settings, arguments: Sequence[str]) -> settings.Settings:
    """Returns the options `defaults` as changed by the command line's `arguments`."""
    values = define_flags(defaults)
    if {"--help", "-h", "--helpfull"} & set(arguments):
        print(help_of(defaults))
        raise SystemExit(0)
    try:
        _, *rest = values(["", *_expand(arguments, list(values))])
    except flags.Error as error:
        raise InputError(f"{error}; see --help") from None
    if rest:
        raise InputError(f"'{rest[0]}' is not a flag; write --name=value, or see --help")
    return settings.override(defaults, values.flag_values_dict())


def require(options: Any, *names: str) -> None:
    """Raises `InputError` if any of the named `options` is empty."""
    if lacking := [name for name in names if not getattr(options, name)]:
        raise InputError(f"--{lacking[0]} is needed; see --help")


def run(work: Callable[[settings.Settings], None], defaults: settings.Settings) -> NoReturn:
    """Runs a command as a program, and exits. Bad input gets one message and a non-zero status.

    Args:
        work: The command itself, which is given the parsed options.
        defaults: The command's dataclass of options, with its default values.
    """
    logging.basicConfig(level=logging.INFO, format="%(message)s", force=True)
    for library in ("jax", "absl", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)
    gc.freeze()  # Otherwise each garbage collection would scan all that JAX has imported.
    gc.set_threshold(50_000)
    try:
        with files.protecting_inputs():  # Flagfiles are inputs too.
            options = parse(defaults, sys.argv[1:])
            cache_compiled_code()
            work(options)
    except InputError as error:
        sys.exit(f"error: {error}")
    except MemoryError:
        sys.exit("error: there is not enough memory for this input; split it into smaller files")
    except BrokenPipeError:  # The reader of our output, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    sys.exit(0)


# Flags from dataclasses of settings, and their help.


def _field_docs(owner: type) -> dict[str, str]:
    """Returns the docstring of each field of the dataclass `owner`, read from its source."""
    definition = ast.parse(inspect.getsource(owner)).body[0]
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in itertools.pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def define_flags(defaults: Any) -> flags.FlagValues:
    """Defines a flag for each setting in `defaults`, with the setting's docstring as its help."""
    values, fields = flags.FlagValues(), list(settings.leaves(defaults))
    docs = {owner: _field_docs(owner) for owner in {owner for owner, _, _ in fields}}
    for owner, name, default in fields:
        define = _DEFINERS[type(default)]
        default = list(default) if isinstance(default, tuple) else default
        define(name, default, docs[owner][name], flag_values=values, module_name="flags")
    return values


def _entry(name: str, default: Any, text: str) -> str:
    """Returns the help of one flag: its spelling with its default, and then `text`."""
    if default is None:
        flag = f"--[no]{name}"
    elif isinstance(default, bool):
        flag = f"--[no]{name} (default: {'on' if default else 'off'})"
    else:
        flag = f"--{name}={','.join(default) if isinstance(default, tuple) else default}"
    lines = textwrap.wrap(" ".join(text.split()), _WIDTH - len(_INDENT))
    return f"  {flag}\n" + textwrap.indent("\n".join(lines), _INDENT)


def help_of(defaults: Any) -> str:
    """Returns a command's help, with its flags by topic and with their defaults.

    The topics in the command's `TOPICS` come first, in their order.
    """
    values, fields = define_flags(defaults), list(settings.leaves(defaults))
    topics = {topic: list(names) for topic, names in getattr(defaults, "TOPICS", {}).items()}
    placed = {name for names in topics.values() for name in names}
    for owner, name, _ in fields:
        if name not in placed:
            topics.setdefault(_TOPICS[owner.__name__], []).append(name)
    entries = {name: _entry(name, default, values[name].help) for _, name, default in fields}
    parts = [f"{topic}:\n" + "\n".join(entries[n] for n in topics[topic]) for topic in topics]
    flagfile = _entry("flagfile", "", "Read flags from a file. Later flags override them.")
    return "\n\n".join([inspect.getdoc(defaults) or "", *parts, f"Flags from a file:\n{flagfile}"])


# The sources of shape data that a command needs.


def folders_in(flag: str) -> list[str]:
    """Splits a flag's value into folders at its commas, unless the whole value names a folder."""
    return [flag] if flag and Path(flag).is_dir() else list(filter(None, flag.split(",")))


def open_sources(features: Collection[str], stores: Sequence[str]) -> dict[str, Source]:
    """Opens the readers of the sensor data that a model needs, such as LiDAR scans.

    Args:
        features: The kinds of sensor data that the model uses, such as `bev` and `lidar`.
        stores: The folders that hold a detector's bird's-eye feature maps, or patches of them. They
            are refused unless `features` has `bev`.

    Returns:
        The reader of each feature that needs one, by the feature's name.
    """
    sources: dict[str, Source] = {"lidar": LidarSource()} if "lidar" in features else {}
    if "bev" in features:
        if not stores:
            remedy = "name their folder with --feature_store"
            raise InputError(f"the model needs 'bev' features; {remedy}")
        sources["bev"] = open_store(stores)
    elif stores:
        raise InputError(f"{stores[0]}: a feature store is of use only with 'bev' features")
    return sources


# Generated files.
#
# The demo, the simulator and --adapt may replace their own earlier files, but never a user's.


def _digest(path: Path) -> str:
    """Returns the SHA-256 digest of a file, by which we recognise the files that we wrote."""
    with files.refusing_os_errors(path, "cannot be read"), open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def recorded_digests(folder: Path) -> set[str]:
    """Returns the SHA-256 digests of all files that this package ever generated in `folder`."""
    record = folder / _RECORD
    return set(record.read_text("latin-1").split()) if record.is_file() else set()


def check_replaceable(paths: Iterable[Path], digests: set[str], refusal: str) -> None:
    """Raises `InputError` if writing to any of `paths` would replace a file of the user's.

    Args:
        paths: The files that are about to be written.
        digests: The digests of the files that we generated, which may be replaced.
        refusal: The end of the error's message, which says what the user can do.
    """
    foreign = []
    for path in paths:
        check_output(path)
        if path.is_dir() or (path.is_file() and _digest(path) not in digests):
            foreign.append(path)
    if foreign:
        others = f" (and {len(foreign) - 1} more)" if len(foreign) > 1 else ""
        raise InputError(f"{foreign[0]}{others}: {refusal}")


@contextlib.contextmanager
def generating(folder: Path, refusal: str) -> Iterator[Path]:
    """Yields an empty temporary folder, and copies its files into `folder` when the block ends.

    If any would replace a file that this package did not generate, none is copied. An `InputError`
    is then raised, whose message ends with `refusal`.
    """
    with tempfile.TemporaryDirectory(".partial", ".", prepare_folder(folder)) as scratch:
        yield Path(scratch)
        staged = sorted(path for path in Path(scratch).rglob("*") if path.is_file())
        targets = [folder / path.relative_to(scratch) for path in staged]
        digests = recorded_digests(folder) | set(map(_digest, staged))
        check_replaceable(targets, digests, refusal)
        write_text(folder / _RECORD, "\n".join(sorted(digests)) + "\n")
        for path, target in zip(staged, targets, strict=True):
            with open(path, "rb") as source, atomic_writer(target) as stream:
                shutil.copyfileobj(source, stream)
