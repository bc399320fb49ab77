"""The result of `voltage_areas`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security import OptionError, Result
from pp_security.errors import counted, listing
from pp_security.result import new_axes
from pp_security_areas._methods.given import agreement, as_labels
from pp_security_areas._plots.map import Sketch, draw_areas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet


@dataclass(frozen=True, kw_only=True, eq=False)
class Agreement(Result):
    """How alike two partitions are.

    Attributes:
        areas: For each area, its `match` in the other partition and their `jaccard` index.
        moved: The buses that are not in the match of their area.
        adjusted_rand: 1 for equal partitions, and near 0 for unrelated ones.
    """

    areas: pd.DataFrame
    moved: pd.DataFrame
    adjusted_rand: float

    def summary(self) -> str:
        moved = listing(self.moved.index) or "none"
        return f"Adjusted Rand index {self.adjusted_rand:.3f}; buses that move: {moved}"


@dataclass(frozen=True, kw_only=True, eq=False)
class VoltageAreasResult(Result):
    """Voltage control areas, numbered from 1.

    Attributes:
        bus: `area`, which is missing for a bus without one; `assigned_by`: "method", "attached", "none" or
            "dead"; and `is_pilot`.
        areas: `pilot_bus`, size, sources, reactive reserve, load, ties, and `leakage`.
        pilots: The candidates by (area, rank), with the method's `score`.
        sources: Each voltage source's area, output and reserves. A source without limits has infinite ones.
        ties: The branches between areas, with the power that goes from `from_area` to `to_area`.
        eigenvalues: The 50 smallest of the all-bus matrix, as in `all_bus_modes`; no measure of stability.
        leakage: The mean share of an area's voltage response that falls outside it. 0 is full decoupling.
        coverage: The share of energised buses that have an area.
        details: What the method reports of its run.
    """

    bus: pd.DataFrame
    areas: pd.DataFrame
    pilots: pd.DataFrame
    sources: pd.DataFrame
    ties: pd.DataFrame
    eigenvalues: pd.Series
    leakage: float
    coverage: float
    details: Mapping[str, Any]
    _sketch: Sketch

    def summary(self) -> str:
        areas = self.areas
        lines = [
            f"{counted(len(areas), 'voltage control area')} ({self.options.get('method')}): "
            f"leakage {self.leakage:.3g}, {100 * self.coverage:.0f} % of the energised buses",
            f"  sizes: {listing(areas.n_buses, 12) or 'none'}",
            f"  pilot buses: {listing(areas.pilot_bus, 12) or 'none'}",
        ]
        faults = {"without a reactive source": areas.n_sources == 0, "in several pieces": ~areas.connected}
        lines += [
            f"  areas {text}: {listing(areas.index[rows])}" for text, rows in faults.items() if rows.any()
        ]
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None, *, geodata: bool = True) -> Axes:
        """The areas on the grid: at the coordinates in `net.bus.geo`, or else in a computed layout."""
        return draw_areas(new_axes(ax), self._sketch, self.bus.area, self.areas.pilot_bus, geodata)

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The column `net.bus.voltage_area`."""
        self.require_rows(net, "bus", self.bus.index)
        return {"bus": net.bus.assign(voltage_area=self.bus.area)}

    def compare(self, other: VoltageAreasResult | pd.Series | Mapping[int, Any]) -> Agreement:
        """Compare on the energised buses with another result, or with areas such as `net.bus.zone`."""
        labels, buses = as_labels(other), self.bus.index[self.bus.assigned_by != "dead"]
        if len(unknown := labels.index.difference(self.bus.index)):
            raise OptionError(f"the other areas are of another net: this one has no bus {listing(unknown)}")
        if isinstance(other, VoltageAreasResult):
            buses = buses.intersection(other.bus.index[other.bus.assigned_by != "dead"])
        rand, areas, moved = agreement(self.bus.area[buses], labels.convert_dtypes().reindex(buses))
        return Agreement(study="agreement", areas=areas, moved=moved, adjusted_rand=rand)
