"""Plots recall curves and the course of training, and has the helpers that all pictures share.

The figures need no display, and leave Matplotlib's global state alone.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from nebp_jax.files import PathLike, atomic_writer
from nebp_jax.metrics.clear import RECALLS, Curves
from nebp_jax.metrics.evaluation import Table

PALETTE = np.array([f"C{n}" for n in (0, 1, 2, 3, 4, 5, 6, 8, 9)])
"""The colours of tracks: Matplotlib's usual ones without grey, which marks the ground truth."""
_CURVES = {"motar": "MOTAR (its mean is AMOTA)", "motp": "MOTP in metres (its mean is AMOTP)"}
_TRAINING_TITLES = {
    "rejection": "rejection loss",
    "association": "association loss",
    "amota": "validation AMOTA",
}


def new_figure(width: float, height: float) -> Figure:
    """Returns an empty figure of that width and height in inches, without involving pyplot."""
    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save_png(path: PathLike, figure: Figure) -> None:
    """Writes `figure` to `path` as a PNG file, atomically."""
    with atomic_writer(path) as stream:
        figure.savefig(stream, format="png")


def literal(text: str) -> str:
    """Escapes a user's `text`, so that Matplotlib does not read it as TeX."""
    return text.replace("$", r"\$")


# Plots of recall curves and of training.


def plot_recall_curves(path: PathLike, curves: Mapping[str, Curves]) -> None:
    """Writes a PNG file that plots MOTAR and MOTP against recall, from each class's `curves`."""
    figure = new_figure(10, 4)
    for axes, (metric, title) in zip(figure.subplots(1, 2), _CURVES.items(), strict=True):
        for name, of_class in curves.items():
            if metric in of_class:
                axes.plot(RECALLS, of_class[metric], label=literal(name))
        axes.set(xlabel="recall", title=title, xlim=(0.1, 1), ylim=(0, None))
        axes.grid(alpha=0.3)
    if figure.axes[0].lines:
        figure.legend(handles=figure.axes[0].lines, loc="outside right center")
    save_png(path, figure)


def plot_losses(path: PathLike, history: Sequence[Mapping[str, float]]) -> None:
    """Writes a PNG file that plots the losses and the validation AMOTA against the epoch.

    Args:
        path: The file to write.
        history: Rows of named values, each with its `epoch`. A value that was measured on the
            validation scenes has `validation_` before its name.
    """
    names = [name for name in _TRAINING_TITLES if any(name in row for row in history)]
    figure = new_figure(4 * len(names), 3.2)
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        for key, label in ((name, "training"), (f"validation_{name}", "validation")):
            if rows := [row for row in history if key in row]:
                points = [row["epoch"] for row in rows], [row[key] for row in rows]
                axes.plot(*points, ".-", label=label)
        axes.set(xlabel="epoch", title=_TRAINING_TITLES[name])
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    save_png(path, figure)


def plot_report(path: PathLike, table: Table, metric: str, caption: str) -> None:
    """Writes a PNG file that compares the trained tracker with plain BP, class by class.

    Args:
        path: The file to write.
        table: The training report, with a row for each class and one for all.
        metric: The name of the tracking metric in the report's columns: AMOTA or HOTA.
        caption: The title, which says on which scenes the results were measured.
    """
    panels = {
        "true against false detections": ("score AUC", "omega AUC"),
        "pairs picked rightly": ("BP picks", "mu picks"),
        metric: (f"BP {metric}", f"NEBP {metric}"),
    }
    panels = {title: pair for title, pair in panels.items() if pair[0] in table["all"]}
    figure, names = new_figure(12, 1.8 + 0.3 * len(table)), list(map(literal, table))
    (row_of_axes,) = figure.subplots(1, len(panels), sharey=True, squeeze=False)
    for axes, (title, pair) in zip(row_of_axes, panels.items(), strict=True):
        for column, style in zip(pair, ("C7s", "C0o"), strict=True):
            if column in table["all"]:
                axes.plot([row[column] for row in table.values()], names, style, label=column)
        low, high = axes.get_xlim()  # A span of 0.05 at least, so that small gaps look small.
        axes.set(title=title, xlim=(min(low, high - 0.05), high), ylim=(len(names) - 0.5, -0.5))
        axes.locator_params("x", nbins=5)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)
        axes.grid(alpha=0.3)
    figure.suptitle(caption, fontsize="medium")
    save_png(path, figure)
