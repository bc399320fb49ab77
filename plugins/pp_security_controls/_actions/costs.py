"""The running costs of active power that a net holds in `poly_cost` and `pwl_cost`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_security import DataError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BLOCKS = 20
# Losses make a MW worth about this much more at one bus than at another.
_LOSS_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Curve:
    """The cost of an output, but for a constant: a parabola, and more slope from each of `knees_mw` on."""

    linear: float
    quadratic: float = 0.0
    knees_mw: tuple[float, ...] = ()
    added_slopes: tuple[float, ...] = ()
    scaling: float = 1.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        p_mw = values * self.scaling
        cost = p_mw * (self.linear + self.quadratic * p_mw)
        if self.knees_mw:
            cost = cost + np.maximum(p_mw[..., None] - self.knees_mw, 0) @ self.added_slopes
        return cost

    def scaled(self, scaling: float) -> Curve:
        """As a function of a `p_mw` that this `scaling` multiplies."""
        return replace(self, scaling=scaling)


def cost_curves(net: pandapowerNet) -> dict[tuple[str, int], Curve]:
    """By table and index, in each element's own sign of `p_mw`."""
    curves = {}
    for label, row in net.poly_cost.to_dict("index").items() if "poly_cost" in net else ():
        try:
            terms = np.array([row.get("cp1_eur_per_mw", 0), row.get("cp2_eur_per_mw2", 0)], dtype=float)
        except (TypeError, ValueError):
            terms = np.full(2, np.inf)
        if np.isinf(terms).any():
            raise DataError("a coefficient is not a finite number", table="poly_cost", rows=[label])
        curves[row["et"], row["element"]] = Curve(*np.nan_to_num(terms).tolist())
    for label, row in net.pwl_cost.to_dict("index").items() if "pwl_cost" in net else ():
        if row.get("power_type", "p") == "p":
            curves[row["et"], row["element"]] = _piecewise(row["points"], label)
    return curves


def dead_band(
    units: Sequence[tuple[Callable[[np.ndarray], np.ndarray], float, float, float]], share: float
) -> float:
    """The greatest price for moving a MW that forgoes at most a `share` of the running cost in savings.

    It is no greater than it takes to keep every unit where it is, with an allowance for losses.

    Args:
        units: For each its cost curve, and its least, its present and its greatest output.
    """
    offers: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    running = 0.0
    for curve, low, present, high in units:
        running += abs(np.diff(curve(np.array([0.0, present])))[0])
        for side, end in zip(offers, (min(low, present), max(high, present)), strict=True):
            if np.isfinite(end) and abs(end - present) > 1e-6:
                outputs = np.linspace(present, end, _BLOCKS + 1)
                side.append(
                    np.column_stack([np.diff(curve(outputs)) / np.diff(outputs), np.abs(np.diff(outputs))])
                )
    if not all(offers):
        return 0.0
    down, up = (np.vstack(side) for side in offers)
    down, up = down[np.argsort(-down[:, 0])], up[np.argsort(up[:, 0])]
    # The dearest MW that can be given up is replaced by the cheapest that can be added, and so on.
    ends = [np.cumsum(side[:, 1]) for side in (down, up)]
    edges = np.unique(np.concatenate(ends))
    edges = edges[edges <= min(end[-1] for end in ends)]
    saving = (down[np.searchsorted(ends[0], edges), 0] - up[np.searchsorted(ends[1], edges), 0]).clip(0)[::-1]
    forgone = np.cumsum(saving * np.diff(edges, prepend=0.0)[::-1])
    band = float(saving[forgone <= share * running].max(initial=0.0) / 2)
    if forgone[-1] <= share * running:
        band += _LOSS_SHARE * np.average(np.abs(down[:, 0]), weights=down[:, 1])
    return band


def _piecewise(points: Any, label: int) -> Curve:
    try:
        segments = np.array(points, dtype=float)
    except (TypeError, ValueError):
        segments = np.empty(0)
    if segments.ndim != 2 or segments.shape[1] != 3 or not np.isfinite(segments).all():
        problem = "must be a list of [from MW, to MW, cost per MW]"
        raise DataError(problem, table="pwl_cost", column="points", rows=[label])
    starts, _, slopes = segments[np.argsort(segments[:, 0])].T
    return Curve(float(slopes[0]), 0.0, tuple(starts[1:]), tuple(np.diff(slopes)))
