"""JAX's cache of compiled code on disk."""

import contextlib
import functools
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from nebp_jax import files

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def cache_compiled_code() -> None:
    """Keeps compiled code on disk, as the commands do, so that later processes start at once.

    It goes to the user's cache folder, unless JAX has been given another.
    """
    if not jax.config.values["jax_compilation_cache_dir"] and (
        folder := files.cache_folder("compiled")
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        compilation_cache.reset_cache()  # If anything was compiled, JAX has settled on no cache.
    _heal_damaged_entries()


@functools.cache
def _heal_damaged_entries() -> None:
    """JAX warns of one and compiles again, but never overwrites it. So we delete it just then."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        found = re.match(_UNREADABLE, str(message))
        if not (found and _delete_damaged(found[1])):
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = heal_or_show


def _delete_damaged(program: str) -> bool:
    """The warning names a program, of which there may be many entries."""
    deleted = False
    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:  # If JAX compresses another way, this program's entries all go.
                path.unlink()
                deleted = True
    return deleted
