"""How a search's population moves from one generation to the next."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security.errors import OptionError
from pp_security.result import Result, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = ("generation", "evaluation", "members", "feasible")
_FIGURES = ("best", "mean", "worst", "least_violation")
_MOST_MARKED_GENERATIONS = 60

Row = tuple[float, ...]


def generation_row(generation: int, evaluation: int, scores: Collection[tuple[float, float]]) -> Row:
    """Only feasible members have a best, a mean and a worst, since the others' objectives do not compare."""
    feasible = [objective for violation, objective in scores if violation == 0]
    figures = (min(feasible), sum(feasible) / len(feasible), max(feasible)) if feasible else (math.nan,) * 3
    return (generation, evaluation, len(scores), len(feasible), *figures, min(scores)[0])


def generation_table(rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=[*_COUNTS, *_FIGURES], dtype=float)
    return table.astype(dict.fromkeys(_COUNTS, "int64")).set_index("generation")


def as_quantity(generations: pd.DataFrame, name: str, sign: int = 1) -> pd.DataFrame:
    """A search's `generations` in a study's terms: `name` is the quantity, and `sign` -1 if maximised."""
    turned = {column: sign * generations[column] for column in ("best", "mean", "worst")}
    return generations.assign(**turned).rename_axis(columns=name)


def plot_generations(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the best, mean and worst member of each generation, or the least violation if none was feasible.

    Args:
        result: Of `minimize`, or of a study that searched. It may come from `read_result`.
        ax: Where to draw; a new figure by default.
    """
    table = getattr(result, "generations", None)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise OptionError(
            "this result has no generations to plot: it must come from a search by an optimizer"
        )
    from matplotlib.ticker import MaxNLocator

    ax, marker = new_axes(ax), "." if len(table) <= _MOST_MARKED_GENERATIONS else ""
    if table["feasible"].any():
        ax.fill_between(table.index, table["best"], table["worst"], color="C0", alpha=0.1, linewidth=0)
        for column, colour in (("worst", "C3"), ("mean", "C1"), ("best", "C0")):
            ax.plot(table.index, table[column], marker=marker, color=colour, label=column)
        ax.set_ylabel(str(table.columns.name or "objective").replace("_", " ").capitalize())
    else:
        violation = table["least_violation"].replace(np.inf, np.nan)
        ax.plot(table.index, violation, marker=marker, label="best; none is feasible")
        ax.set_ylabel("Violation")
    ax.set_xlabel("Generation")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
