"""Figures that need no display and leave Matplotlib's global state alone."""

from typing import TYPE_CHECKING

import numpy as np

from nebp_jax.files import PathLike, atomic_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PALETTE = np.array([f"C{n}" for n in (0, 1, 2, 3, 4, 5, 6, 8, 9)])  # Grey is the truth's.


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save_png(path: PathLike, figure: "Figure") -> None:
    with atomic_writer(path) as stream:
        figure.savefig(stream, format="png")


def literal(text: str) -> str:
    """Keeps a user's name for something from being read as TeX."""
    return text.replace("$", r"\$")
