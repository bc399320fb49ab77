"""How the areas change with a method's threshold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Result, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.result import new_axes
from pp_security_areas._linear.model import QVModel, solved
from pp_security_areas._methods.interface import AreaMethod, find_method, method_name
from pp_security_areas._methods.measures import leakage, mean_leakage
from pp_security_areas._methods.tidy import piece_counts
from pp_security_areas._studies.areas import Recipe, coverage_of
from pp_security_areas._studies.tables import area_at, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_THRESHOLDS = {"mode_shape": "sigma", "row_angle": "min_cosine"}
_USUAL_VALUES = {
    "sigma": [round(0.05 * step, 2) for step in range(2, 19)],
    "min_cosine": [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9995, 0.9999],
}
_COUNTS_TRIED = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class AreaSweepResult(Result):
    """Areas for each value of one option.

    Attributes:
        sweep: By value: the number of `areas`, `coverage`, `leakage`, the `largest` area's buses, and how
            many areas are `scattered` or `without_source`.
        bus: The area of each bus, in a column per value.
    """

    sweep: pd.DataFrame
    bus: pd.DataFrame

    def summary(self) -> str:
        return f"Areas against {self.sweep.index.name}\n{self.sweep.to_string(float_format='{:.3g}'.format)}"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Leakage and coverage against the option, with the number of areas at each point."""
        ax, x = new_axes(ax), np.arange(len(self.sweep))
        ax.plot(x, self.sweep.leakage, "o-", label="leakage (with the number of areas)")
        ax.plot(x, self.sweep.coverage, "s--", label="coverage")
        for place, row in zip(x, self.sweep.itertuples(), strict=True):
            ax.annotate(row.areas, (place, row.leakage), (0, 7), textcoords="offset points", ha="center")
        ax.set_xticks(x, [str(value) for value in self.sweep.index], fontsize="small")
        ax.set(xlabel=self.sweep.index.name, title="Sweep of the areas", ylim=(0, 1.08 * ax.get_ylim()[1]))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        return ax


@study
@takes_flow()
def area_sweep(
    net: pandapowerNet | Grid | Solver,
    *,
    method: str | AreaMethod = "decoupled",
    option: str | None = None,
    values: Sequence[int | float] | None = None,
    enforce_q_lims: bool = False,
    flow: Flow = None,
    method_options: Mapping[str, Any] | None = None,
) -> AreaSweepResult:
    """Find voltage control areas for each value of a threshold, or for each number of areas.

    Args:
        net: A net, a prepared `Grid`, or a `Solver` with its changes and limits.
        method: As in `voltage_areas`.
        option: What to vary. By default sigma for mode_shape, min_cosine for row_angle, and else n_areas.
        values: Its values. By default, the usual range.
        enforce_q_lims: Hold generators at their reactive limits.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
        method_options: Other options of `voltage_areas`, such as coverage or attach.
    """
    name = method_name(find_method(method))
    option = option or _THRESHOLDS.get(name, "n_areas")
    model = QVModel(solved(net, flow))
    if values is None:
        fewest = int(model.island.max()) + 1
        counts = range(fewest, min(fewest + _COUNTS_TRIED, int(model.has_source.sum()) + 1))
        values = list(counts) if option == "n_areas" else _USUAL_VALUES.get(option)
    if not isinstance(values, Iterable) or isinstance(values, str) or not len(values := list(values)):
        raise OptionError(f"values must list at least one value of {option}")
    rows, columns = {}, {}
    for value in values:
        area = Recipe.of(method, method_options, {option: value}).run(model)[0].area
        numbers, count = area_at(model, area, model.grid.buses), int(area.max()) + 1
        columns[value] = shown(numbers)
        rows[value] = {
            "areas": count,
            "coverage": coverage_of(model, area),
            "leakage": mean_leakage(leakage(model, area)),
            "largest": int(np.bincount(numbers + 1)[1:].max(initial=0)),
            "scattered": int((piece_counts(model, area) > 1).sum()),
            "without_source": len(np.setdiff1d(np.arange(count), area[model.has_source])),
        }
    return AreaSweepResult(
        sweep=pd.DataFrame.from_dict(rows, orient="index").rename_axis(option),
        bus=pd.DataFrame(columns, index=model.grid.buses).rename_axis(columns=option),
        options={"method": name, "option": option, "values": values},
    )
