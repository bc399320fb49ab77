"""The running costs of active power that a net holds in `poly_cost` and `pwl_cost`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_security import DataError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BLOCKS, _DISTINCT = 20, 0.95
_SHARES = np.linspace(0.0, 1.0, _BLOCKS + 1)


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


# A unit's cost curve, and its least, its present and its greatest output.
PricedUnit = tuple[Callable[[np.ndarray], np.ndarray], float, float, float]


class MeritOrder:
    """What a dispatch could save without a grid: the dearest MW that can be given up is replaced by the
    cheapest that can be added, and so on.

    Attributes:
        running_cost, savings: Of the dispatch as it is, and the most that can be saved.
        price: Of a MW, where the exchange ends.
        usual_price: The size of a MW's price, on average over all that can move.
    """

    def __init__(self, units: Sequence[PricedUnit]) -> None:
        self.running_cost = sum(abs(np.diff(curve(np.array([0.0, now])))[0]) for curve, _, now, _ in units)
        self.n_units = len(units)
        down, up = _blocks(units)
        both = np.vstack([down, up])
        self.usual_price = float(np.average(np.abs(both[:, 0]), weights=both[:, 1])) if len(both) else 0.0
        self._saving = self._forgone = np.zeros(1)
        self.price = float(both[0, 0]) if len(both) else 0.0
        if len(down) and len(up):
            self._exchange(down, up)
        self.savings = float(self._forgone[-1])

    def _exchange(self, down: np.ndarray, up: np.ndarray) -> None:
        ends = [np.cumsum(side[:, 1]) for side in (down, up)]
        edges = np.unique(np.concatenate(ends))
        edges = edges[edges <= min(end[-1] for end in ends)]
        given_up, added = down[np.searchsorted(ends[0], edges), 0], up[np.searchsorted(ends[1], edges), 0]
        last = min(int((given_up > added).sum()), len(edges) - 1)
        self.price = float(given_up[last] + added[last]) / 2
        self._saving = (given_up - added).clip(0)[::-1]
        self._forgone = np.cumsum(self._saving * np.diff(edges, prepend=0.0)[::-1])

    def dead_band(self, share: float) -> float:
        """The greatest price for moving a MW that forgoes at most a `share` of the running cost."""
        # Blocks that save the same are forgone together or not at all.
        sought = self._saving[self._forgone > share * self.running_cost].min(initial=np.inf)
        return float(self._saving[self._saving < _DISTINCT * sought].max(initial=0.0) / 2)


def _blocks(units: Sequence[PricedUnit]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of price and MW: what can be given up, the dearest first, and what can be added, the cheapest."""
    sides = {-1: [np.empty((0, 2))], 1: [np.empty((0, 2))]}
    # A slack without limits can at most stand in for all the others.
    reach = sum(abs(mw) for _, *outputs in units for mw in outputs if math.isfinite(mw))
    for curve, low, present, high in units:
        for sign, width in ((-1, max(low - present, -reach)), (1, min(high - present, reach))):
            if sign * width > 1e-6:
                prices = np.diff(curve(present + width * _SHARES)) * _BLOCKS / width
                sides[sign].append(np.column_stack([prices, np.full(_BLOCKS, abs(width) / _BLOCKS)]))
    down, up = np.vstack(sides[-1]), np.vstack(sides[1])
    return down[np.argsort(-down[:, 0])], up[np.argsort(up[:, 0])]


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
