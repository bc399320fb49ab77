"""How well a selector did, against an exhaustive run (Costa's equations 23 and 24)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.result import new_axes
from pp_security.search import require_whole
from pp_security_contingency._result import ContingencyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE = 1e-7


def capture_curve(result: ContingencyResult, reference: ContingencyResult, n: int = 10) -> pd.DataFrame:
    """`capture_percent` against `scanned_percent`, with a row for the start, each hit and the end.

    The capture rate is the share of the reference's `n` worst solved cases that the result holds. Cases of no
    severity do not count among those, and one that ties with the last of them counts as a hit.
    """
    require_whole(1, n=n)
    if not all(isinstance(given, ContingencyResult) for given in (result, reference)):
        raise OptionError("the capture rate compares two results of contingencies")
    if not reference.exhaustive:
        raise OptionError("the reference must be exhaustive; run it with selector='exhaustive'")
    if (result.index, result.order, result.n_possible) != (
        reference.index,
        reference.order,
        reference.n_possible,
    ):
        raise OptionError("the result and the reference must have the same net, index, order and candidates")
    if any(len(given.solved) < min(n, given.n_solved) for given in (result, reference)):
        raise OptionError(f"both results must be run with top={n} or more")
    worst = reference.solved["severity"].head(n).loc[lambda severity: severity > 0]
    if worst.empty:
        raise OptionError(
            f"no solved case has a severity above zero by {reference.index}, so there is none to capture"
        )
    found, last = result.solved, worst.iloc[-1]
    # Ties can fill only the places that the strictly worse cases leave.
    worse = found["severity"] > last * (1 + _TIE)
    tied = found["evaluation"][~worse & (found["severity"] >= last * (1 - _TIE))]
    hits = np.sort([*found["evaluation"][worse], *tied.nsmallest(int((worst <= last * (1 + _TIE)).sum()))])
    captured = np.minimum([0, *range(1, len(hits) + 1), len(hits)], len(worst))
    scanned = np.array([0, *hits, result.n_evaluated])
    return pd.DataFrame(
        {"scanned_percent": 100 * scanned / result.n_possible, "capture_percent": 100 * captured / len(worst)}
    )


def capture_rate(result: ContingencyResult, reference: ContingencyResult, n: int = 10) -> float:
    """The percentage of the reference's `n` worst solved cases that the result holds; see `capture_curve`."""
    return float(capture_curve(result, reference, n)["capture_percent"].iloc[-1])


def plot_capture(
    results: ContingencyResult | Mapping[str, ContingencyResult],
    reference: ContingencyResult,
    n: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw `capture_curve` for one result, or for several by their labels."""
    named = results if isinstance(results, Mapping) else {getattr(results, "selector", ""): results}
    curves = {label: capture_curve(result, reference, n) for label, result in named.items()}
    ax = new_axes(ax)
    for label, curve in curves.items():
        ax.step(*curve.to_numpy().T, where="post", marker="o", markevery=[-1], label=label)
    reach = max((curve["scanned_percent"].iloc[-1] for curve in curves.values()), default=100)
    ax.plot([0, reach], [0, reach], ":", color="0.4", label="random choice")
    ax.set(xlabel="Cases solved (%)", ylabel=f"Worst {n} captured (%)", ylim=(-3, 103))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
