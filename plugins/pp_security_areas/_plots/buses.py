"""The generator map, and axes labelled by bus."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_ALPHA_COLOURS = ["#d73027", "#fc8d59", "#fee08b", "#a6d96a", "#1a7837"]
_MOST_TICKS = 40


def label_ticks(axis: Axis, labels: pd.Index) -> None:
    """Label the places 0, 1, 2 ... with as many of `labels` as fit."""
    places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    texts = [str(label) for label in labels[places]]
    crowded = axis is axis.axes.xaxis and sum(len(text) + 1 for text in texts) > 70
    axis.set_ticks(places, texts, fontsize="x-small", rotation=90 if crowded else 0)


def draw_alpha_map(ax: Axes, alpha: pd.DataFrame) -> Axes:
    """Henriques's five colours, with the buses that share their main source side by side."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    alpha = alpha.iloc[:, np.argsort(alpha.to_numpy().argmax(axis=0), kind="stable")]
    bounds = np.arange(0, 101, 20)
    # A value on a bound takes the lower colour.
    values = np.maximum(alpha.to_numpy() - 1e-9, 0)
    style = {"cmap": ListedColormap(_ALPHA_COLOURS), "norm": BoundaryNorm(bounds, len(_ALPHA_COLOURS))}
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **style)  # type: ignore[arg-type]
    label_ticks(ax.xaxis, alpha.columns)
    label_ticks(ax.yaxis, alpha.index)
    ax.set(xlabel="Bus that injects", ylabel="Bus of the source", title="Reactive answer of the sources")
    ax.figure.colorbar(image, ax=ax, label="Percent of the largest answer")
    return ax
