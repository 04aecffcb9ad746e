"""Plots of recall curves and of training."""

from collections.abc import Mapping, Sequence

from nebp_jax.files import PathLike
from nebp_jax.metrics.clear import RECALLS, Curves
from nebp_jax.viz.figures import literal, new_figure, save_png

_CURVES = {"motar": "MOTAR (its mean is AMOTA)", "motp": "MOTP in metres (its mean is AMOTP)"}
_TITLES = {
    "rejection": "rejection loss",
    "association": "association loss",
    "amota": "validation AMOTA",
}


def plot_recall_curves(path: PathLike, curves: Mapping[str, Curves]) -> None:
    figure = new_figure(10, 4)
    for axes, (metric, title) in zip(figure.subplots(1, 2), _CURVES.items(), strict=True):
        for name, own in curves.items():
            if metric in own:
                axes.plot(RECALLS, own[metric], label=literal(name))
        axes.set(xlabel="recall", title=title, xlim=(0.1, 1), ylim=(0, None))
        axes.grid(alpha=0.3)
    if figure.axes[0].lines:
        figure.legend(handles=figure.axes[0].lines, loc="outside right center")
    save_png(path, figure)


def plot_losses(path: PathLike, history: Sequence[Mapping[str, float]]) -> None:
    names = [name for name in _TITLES if any(name in row for row in history)]
    figure = new_figure(4 * len(names), 3.2)
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        rows = [row for row in history if name in row]
        axes.plot([row["epoch"] for row in rows], [row[name] for row in rows], ".-")
        axes.set(xlabel="epoch", title=_TITLES[name])
        axes.grid(alpha=0.3)
    save_png(path, figure)
