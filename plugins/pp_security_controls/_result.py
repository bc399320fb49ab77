"""The result of `select_controls`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pp_security import FlowOptions, Grid, OptionError, Result, Solver
from pp_security.errors import counted, listing
from pp_security.net_tables import require_net
from pp_security.outages import Outage, as_outage, check_outages, outage_label
from pp_security.result import new_axes
from pp_security_controls import _plots
from pp_security_controls._actions.control import Cells, edited_tables
from pp_security_controls._criteria.check import net_with
from pp_security_controls._criteria.demands import HIGH_VM_PU
from pp_security_cpf import CPFResult, GrowthOption, cpf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_CUT_SHORT = {
    "interrupted": "Ctrl-C ended the search",
    "max_seconds": "the time limit ended the search",
    "max_evaluations": "the limit on evaluations ended the search",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ControlsResult(Result):
    """A plan, and what it does. In a sweep, it is the plan of the largest budget.

    Attributes:
        plan: A row for each change: `kind`, `element`, `element_index`, `column`, `before`, `after`, `cost`.
        margins: A row for the intact grid and then for each outage, with its `status`, its `loading_before`
            and its `max_loading` under the plan.
        violations, overloads: The voltages outside their limits and the ratings exceeded, under the plan.
        tolerated: The voltages that stay outside the assumed 0.95 to 1.05 pu, as the plan may leave them.
        bus: The intact grid's voltages before and after.
        sweep, sweep_margins, sweep_plans: By budget: the findings, the loading in each case, and the changes.
        per_outage, per_outage_plans: By outage: the findings for a plan of its own, and that plan's changes.
        controls: Every usable control, with the `loading_gain` that its sensitivity promises the worst case.
        ignored: The controls that were left out, with the `reason`.
        check: What runpp made of each plan.
        generations: Of the plan's search, for `pp_security.search.plot_generations`. A descent or an
            exhaustive search drops a plan once it has lost, so there `mean` and `worst` are too kind.
        worst_loading, worst_loading_before: The least load multiplier at collapse, over all cases. NaN if
            some case has no solution at any load.
        worst_outage: The case that gives it. The empty tuple is the intact grid.
        cost: The plan's cost.
        feasible: Whether every case has a solution, keeps what is asked of it and has the required margin.
            If not, the plan is the nearest.
        proven: Whether every plan within the budget was considered.
        verified: Whether runpp confirms every case that has a solution.
        partial: Whether Ctrl-C cut the study short.
        stop_reason: Why the plan's search ended, as in `pp_security.search.SearchResult`.
        n_evaluated: The plans scored, summed over all searches.
        notes: What the default outages, or those of a contingency file, leave out.
    """

    plan: pd.DataFrame
    margins: pd.DataFrame
    violations: pd.DataFrame
    tolerated: pd.DataFrame
    overloads: pd.DataFrame
    bus: pd.DataFrame
    sweep: pd.DataFrame
    sweep_margins: pd.DataFrame
    sweep_plans: pd.DataFrame
    per_outage: pd.DataFrame
    per_outage_plans: pd.DataFrame
    controls: pd.DataFrame
    ignored: pd.DataFrame
    check: pd.DataFrame
    worst_loading: float
    worst_loading_before: float
    worst_outage: Outage
    cost: float
    feasible: bool
    proven: bool
    verified: bool
    partial: bool
    stop_reason: str
    n_evaluated: int
    notes: tuple[str, ...]
    _grid: Grid
    _growth: GrowthOption
    _flow: FlowOptions
    _percent_per_step: float
    _cells: Mapping[Any, Cells]  # by budget, by the set of an outage's elements, and the main plan under None
    generations: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def insecure(self) -> bool:
        """True if even the best plan misses the limits, or leaves an overload."""
        return not self.feasible or bool(len(self.overloads))

    def summary(self) -> str:
        """The plan's effect, whether it meets the limits, and how far it can be trusted."""
        size = (
            f"{counted(len(self.plan), 'change')} at a cost of {self.cost:g}"
            if len(self.plan)
            else "No change"
        )
        effect = (
            f"worst margin {self._percent(self.worst_loading)} ({outage_label(self.worst_outage)}), against "
            f"{self._percent(self.worst_loading_before)} now, over the intact grid and "
            f"{counted(len(self.margins) - 1, 'outage')}."
        )
        lines = [f"{size}: {effect}", *self._voltages()]
        if not self.feasible:
            verdict = "No plan meets the limits" if self.proven else "No plan was found that meets the limits"
            lines = [f"{verdict}. The nearest is this.", *lines, *self._faults()]
        lines += self._remaining()
        if self.proven:
            lines.append("Proven best: every plan within the budget was considered.")
        else:
            reason = _CUT_SHORT.get(self.stop_reason, "not every plan was considered")
            lines.append(f"Not proven best: {reason} (seed {self.options.get('seed')}).")
        if self.partial:
            lines.append("Interrupted, so the result is partial.")
        if len(self.per_outage):
            met = int(self.per_outage.feasible.sum())
            lines.append(f"With a plan of its own, {met} of {len(self.per_outage)} outages meet the limits.")
        lines += self._checks()
        if len(self.ignored):
            names = listing(self.ignored.element + " " + self.ignored.element_index.astype(str))
            lines.append(f"Left out, for the reasons in `ignored`: {names}.")
        return "\n".join([*lines, *self.notes])

    def _margin_percent(self, loading: Any) -> Any:
        return self._percent_per_step * (loading - 1)

    def _percent(self, loading: float) -> str:
        return "none" if math.isnan(loading) else f"{self._margin_percent(loading):.2f} %"

    def _voltages(self) -> list[str]:
        bus = self.bus.dropna(subset="vm_pu")
        if bus.empty:
            return []
        text = f"Intact voltages run from {bus.vm_pu.min():.3f} to {bus.vm_pu.max():.3f} pu."
        # More margin comes with more voltage, so without a limit a plan goes past what equipment stands.
        if unchecked := int((bus.max_vm_pu.isna() & (bus.vm_pu > HIGH_VM_PU)).sum()):
            text += f" Buses above {HIGH_VM_PU} pu that have no upper limit: {unchecked}. Set max_vm_pu."
        return [text]

    def _faults(self) -> list[str]:
        margins, lines = self.margins, []
        unsolved = margins.status == "no_solution"
        if unsolved.any():
            lines.append(
                f"  No solution at the present load: {listing(map(outage_label, margins.outage[unsolved]))}."
            )
        lack = (margins.required_percent - margins.margin_percent)[~unsolved]
        if (lack > 0).any():
            low = margins.loc[lack.idxmax()]
            lines.append(
                f"  Too small a margin in {counted(int((lack > 0).sum()), 'case')}. The furthest has "
                f"{low.margin_percent:.2f} % of the {low.required_percent:g} % required "
                f"({outage_label(low.outage)})."
            )
        return lines

    def _remaining(self) -> list[str]:
        lines = []
        for table, limits in ((self.violations, "their limits"), (self.tolerated, "the assumed limits")):
            if len(table):
                far = table.iloc[0]
                lines.append(
                    f"  Voltages outside {limits}: {len(table)}. The furthest is bus {far.bus} at "
                    f"{far.vm_pu:.4f} pu, against {far.limit_pu:g} ({outage_label(far.outage)})."
                )
        if len(self.overloads):
            far = self.overloads.iloc[0]
            lines.append(
                f"  Overloads: {len(self.overloads)}. The worst is {far.element} {far.element_index} at "
                f"{far.loading_percent:.0f} %, against {far.limit_percent:g} ({outage_label(far.outage)})."
            )
        if lines and self.feasible:
            lines.append("  The plan was not asked to clear these. pps.remedies does that.")
        return lines

    def _checks(self) -> list[str]:
        own = self.check[(self.check.plan == "plan") & (self.check.status != "no_solution")]
        agreed = f"{(own.status == 'agrees').sum()} of {counted(len(own), 'case')}"
        lines = [f"Checked with runpp on a copy of the net: the voltages agree in {agreed}."]
        if len(released := own[own.status == "agrees_when_released"]):
            lines.append(
                f"  In {len(released)} more they agree once units may leave a Q limit. "
                f"runpp never lets them, and is up to {released.vm_error_pu.max():.2g} pu off."
            )
        if len(doubtful := self.check[~self.check.confirmed]):
            names = listing(f"{row.plan} ({outage_label(row.outage)})" for row in doubtful.itertuples())
            lines.append(f"  runpp does not confirm: {names}. See `check`.")
        return lines

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The tables in which the plan sets a value."""
        return edited_tables(net, self._cells[None])

    def apply(self, net: pandapowerNet, *, budget: int | None = None, outage: Any = None) -> None:
        """Write the plan into the net: or that of one `budget` of the sweep, or one `outage`'s own plan.

        Only the controls that the plan changes are written, and the outage itself is not.
        """
        require_net(net)
        if budget is not None and outage is not None:
            raise OptionError("give budget or outage, not both")
        key = budget if outage is None else frozenset(as_outage(outage, self._grid.net))
        if key not in self._cells:
            if outage is None:
                raise OptionError(
                    f"budget {budget!r} was not swept. These were: {listing(self.sweep.index) or 'none'}"
                )
            raise OptionError(f"{outage_label(outage)} has no plan of its own: use per_outage=True")
        net.update(edited_tables(net, self._cells[key]))

    def curves(self, outage: Any = None) -> tuple[CPFResult, CPFResult]:
        """`pps.cpf` before and after the plan, with events and weak buses; by default in the worst case."""
        chosen = self.worst_outage if outage is None else as_outage(outage, self._grid.net)
        check_outages(self._grid.net, [chosen])
        before, after = (
            Solver(net_with(self._grid, cells, ()), flow=self._flow).after(chosen)
            for cells in ({}, self._cells[None])
        )
        return cpf(before, growth=self._growth), cpf(after, growth=self._growth)

    def plot(
        self, ax: Axes | None = None, *, kind: Literal["margins", "voltages", "curves", "sweep"] | None = None
    ) -> Axes:
        """Before and after: the margins, the voltages or the worst case's PV curve; or the margin by budget.

        The default is "sweep" for a sweep, and else "margins".
        """
        kind = kind or ("sweep" if len(self.sweep) else "margins")
        if kind not in _plots.KINDS:
            raise OptionError(f"kind must be one of {listing(_plots.KINDS)}, not {kind!r}")
        if kind == "sweep" and not len(self.sweep):
            raise OptionError("there is no sweep to plot: run the study with budget='all'")
        ax = new_axes(ax)
        _plots.KINDS[kind](self, ax)
        ax.legend()
        return ax
