"""Whether areas hold across load levels, outages and methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Grid, OptionError, Result, Solver, study
from pp_security.checks import as_list, is_number
from pp_security.errors import counted, listing
from pp_security.flow import Flow, takes_flow
from pp_security.outages import Outages, outage_label, resolve_outages
from pp_security.result import new_axes
from pp_security_areas._linear.model import LOAD_TABLES, QVModel, solved
from pp_security_areas._methods.given import agreement
from pp_security_areas._methods.interface import AreaMethod, method_name
from pp_security_areas._methods.measures import leakage, mean_leakage
from pp_security_areas._plots.buses import label_ticks
from pp_security_areas._studies.areas import Recipe, coverage_of
from pp_security_areas._studies.tables import area_at, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_COLUMNS = {
    "status": object,
    "n_areas": "Int64",
    "adjusted_rand": float,
    "min_jaccard": float,
    "n_moved": "Int64",
    "n_dead": "Int64",
    "coverage": float,
    "leakage": float,
    "base_leakage": float,
    "reason": object,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class CompareAreasResult(Result):
    """The areas of several cases, each against those of the first, "base".

    Attributes:
        cases: `status` is "solved", "islanded" (some buses lost supply), "diverged", or "no_areas" with a
            `reason`. `leakage` is that of the case's own areas, and `base_leakage` that of the base's areas
            in this case: if the two are close, the base's areas still serve.
        bus: The area of each bus, in a column per case. An area has the number of its match in the base.
        moved: By (case, bus), the `area` in the base and the `other_area` in the case.
    """

    cases: pd.DataFrame
    bus: pd.DataFrame
    moved: pd.DataFrame

    def summary(self) -> str:
        others = self.cases.iloc[1:]
        areas = counted(self.cases.n_areas.iloc[0], "area")
        lines = [f"{areas}, compared with those of {counted(len(others), 'other case')}"]
        for case, row in others.dropna(subset="adjusted_rand").nsmallest(3, "adjusted_rand").iterrows():
            lines.append(
                f"  {case}: adjusted Rand index {row.adjusted_rand:.3f}, {counted(row.n_moved, 'bus')} moved"
            )
        if len(failed := others.index[others.adjusted_rand.isna()]):
            lines.append(f"  without a result: {listing(failed)}")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each case's agreement with the base."""
        ax, rand = new_axes(ax), self.cases.adjusted_rand
        ax.barh(np.arange(len(rand)), rand.fillna(0))
        label_ticks(ax.yaxis, rand.index + np.where(rand.isna(), " (" + self.cases.status + ")", ""))
        ax.set(
            xlabel="Adjusted Rand index", title="Agreement with the base areas", ylim=(len(rand) - 0.5, -0.5)
        )
        return ax


@study
@takes_flow()
def compare_areas(
    net: pandapowerNet | Grid,
    *,
    load_levels: Sequence[float] | float | None = None,
    outages: Outages | None = None,
    methods: Sequence[str | AreaMethod] | str | None = None,
    method: str | AreaMethod = "decoupled",
    n_areas: int | None = None,
    enforce_q_lims: bool = False,
    flow: Flow = None,
    method_options: Mapping[str, Any] | None = None,
) -> CompareAreasResult:
    """Find the voltage control areas again at other load levels, after outages or by other methods.

    Args:
        net: A net or a prepared `Grid`.
        load_levels: Factors on the P and Q of loads and the P of gens.
        outages: Outages, each at the present load.
        methods: Other methods, each with its defaults and n_areas, at the present point.
        method: The method of the base, the load levels and the outages.
        n_areas: How many areas. By default the method decides in each case.
        enforce_q_lims: Hold generators at their reactive limits.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions.
        method_options: Other options of `voltage_areas` for `method`, such as sigma or attach.
    """
    grid, recipe = Grid.of(net), Recipe.of(method, method_options, {"n_areas": n_areas})
    factors = [] if load_levels is None else as_list(load_levels)
    others = [] if methods is None else as_list(methods)
    rivals = [Recipe.of(other, None, {"n_areas": n_areas}) for other in others]
    if not all(is_number(factor) and 0 <= factor < np.inf for factor in factors):
        raise OptionError(f"load_levels must be factors of 0 or more, not {load_levels!r}")
    lost = [] if outages is None else resolve_outages(grid.net, outages)
    if not (factors or lost or rivals):
        raise OptionError("there is nothing to compare with: give load_levels, outages or methods")
    base = QVModel(solved(grid, flow))
    base_area = area_at(base, recipe.run(base)[0].area, grid.buses)

    def cases() -> Iterator[tuple[str, Solver | QVModel, Recipe]]:
        yield "base", base, recipe
        yield from ((f"load {factor:g}", _at_level(base.solver, factor), recipe) for factor in factors)
        yield from ((outage_label(outage), base.solver.after(outage), recipe) for outage in lost)
        yield from ((f"method {method_name(rival.method)}", base, rival) for rival in rivals)

    rows, columns, moves = {}, {}, {}
    for name, case, how in cases():
        columns[name] = shown(np.full(len(grid.buses), -1))
        if isinstance(case, Solver) and not case.try_solve():
            rows[name] = {"status": "diverged" if case.energised.any() else "islanded"}
            continue
        model = QVModel(case) if isinstance(case, Solver) else case
        try:
            rows[name], columns[name], moves[name] = _against(base, base_area, model, how.run(model)[0].area)
        except (OptionError, ConvergenceError) as error:
            if name == "base":
                raise
            rows[name] = {"status": "no_areas", "reason": str(error)}
    table = pd.DataFrame([{"reason": "", **row} for row in rows.values()], columns=list(_COLUMNS))
    return CompareAreasResult(
        cases=table.astype(_COLUMNS).set_axis(pd.Index(list(rows), name="case")),
        bus=pd.DataFrame(columns, index=grid.buses).rename_axis(columns="case"),
        moved=pd.concat(moves, names=["case"]),
        options={"method": method_name(recipe.method)},
    )


def _at_level(base: Solver, factor: float) -> Solver:
    solver, grid = base.copy(), base.grid
    injections = base.state.injection_power * np.where(np.isin(grid.injections.table, LOAD_TABLES), factor, 1)
    solver.set_schedule(injections, base.state.source_p * np.where(grid.sources.table == "gen", factor, 1))
    return solver


def _against(
    base: QVModel, base_area: np.ndarray, model: QVModel, area: np.ndarray
) -> tuple[dict[str, Any], pd.arrays.IntegerArray, pd.DataFrame]:
    """A case's row, its areas under the base's numbers, and the buses that move. `base_area` is by bus."""
    buses = base.grid.buses
    own, was_live = area_at(model, area, buses), base.positions(buses) >= 0
    live = was_live & (model.positions(buses) >= 0)
    first, second = (pd.Series(shown(numbers), index=buses)[live] for numbers in (base_area, own))
    rand, matches, moved = agreement(first, second)
    paired, number = matches.match.dropna(), np.full(area.max() + 2, -1)
    number[paired.to_numpy(dtype=int) - 1] = paired.index.to_numpy(dtype=int) - 1
    unpaired = np.flatnonzero(number[:-1] < 0)
    number[unpaired] = base_area.max() + 1 + np.arange(len(unpaired))
    column = shown(number[own])
    row = {
        "status": "solved" if live.sum() == was_live.sum() else "islanded",
        "n_areas": area.max() + 1,
        "adjusted_rand": rand,
        "min_jaccard": matches.jaccard.min(),
        "n_moved": len(moved),
        "n_dead": was_live.sum() - live.sum(),
        "coverage": coverage_of(model, area),
        "leakage": mean_leakage(leakage(model, area)),
        "base_leakage": mean_leakage(leakage(model, base_area[buses.get_indexer(model.buses)])),
    }
    return row, column, moved.assign(other_area=pd.Series(column, index=buses)[moved.index])
