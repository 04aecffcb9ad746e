"""What all commands share: parsing, flagfiles, logging and errors."""

import gc
import logging
import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from absl import flags

from nebp_jax import files, settings
from nebp_jax.cli.usage import define_flags, help_of
from nebp_jax.files import InputError
from nebp_jax.runtime.disk_cache import cache_compiled_code

_PACKAGE = Path(__file__).parents[1]
CONFIGS = next(
    path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir()
)
"""Inside the package when that is installed, and beside it in a checkout."""


def _flagfile_lines(name: str, including: Sequence[Path]) -> Iterator[str]:
    """A flagfile is sought from here, from the file that names it, and among ours."""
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
    from nebp_jax.training.config import TrainingConfig  # Most commands can spare this import.

    return set(settings.flatten(TrainingConfig()))


def _expand(arguments: Sequence[str], known: Collection[str]) -> Iterator[str]:
    """Puts in the lines of flagfiles, but for training's where another command reads them."""
    remaining = iter(arguments)
    for argument in remaining:
        flag, equals, value = argument.partition("=")
        if flag.lstrip("-") != "flagfile" or flag == "flagfile":
            yield argument
            continue
        lines = list(_flagfile_lines(name := value if equals else next(remaining, ""), []))
        foreign = _flags_of_training() - set(known)
        foreign |= {f"no{name}" for name in foreign}
        own = [line for line in lines if line.lstrip("-").partition("=")[0] not in foreign]
        if len(own) < len(lines):
            logging.warning("%s: its settings for training have no effect here", name)
        yield from own


def parse(defaults: settings.Settings, arguments: Sequence[str]) -> settings.Settings:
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
    if lacking := [name for name in names if not getattr(options, name)]:
        raise InputError(f"--{lacking[0]} is needed; see --help")


def run(work: Callable[[settings.Settings], None], defaults: settings.Settings) -> NoReturn:
    """Runs a command as a program: bad input gets one line and a failing exit."""
    logging.basicConfig(level=logging.INFO, format="%(message)s", force=True)
    for library in ("jax", "absl", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)
    gc.freeze()  # Else each of many collections would walk all that JAX has imported.
    gc.set_threshold(50_000)
    try:
        with files.sparing_inputs():  # Flagfiles are inputs too.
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
