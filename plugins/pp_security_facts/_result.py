"""The result of a placement."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.errors import counted, suggestion
from pp_security.net_tables import require_net
from pp_security.result import new_axes
from pp_security_dynamics import DynamicResult, Scenario, SimulationResult, device_changes
from pp_security_facts._export import exported
from pp_security_facts._fixed import AnyDevice, fixed, fixed_changes, regulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_CURVES = {"spread_degree": "Spread of rotor angles (°)", "min_vm_pu": "Lowest voltage (pu)"}


@dataclass(frozen=True, kw_only=True, eq=False)
class FactsResult(DynamicResult):
    """The recommended devices. An empty plan is the bare network.

    Attributes:
        plan: Each `device`, its site, `size_mvar` and `cost`. `penalty_gain` and `score_gain` are its
            marginal contribution: how much worse the plan is without it.
        sizes_mvar: The plan's rows by disturbances.
        pareto: The feasible plans scored that no other beats in both `investment` and `penalty`.
        disturbances: The status and penalty of each, before and after.
        terms: The penalty by disturbance, term and element, before and after. Zero rows are left out.
        curves: The spread of rotor angles and the lowest voltage, before and after, by disturbance and time.
        candidates: The sites.
        evaluated: Every plan scored. `status` says why one is infeasible.
        history: The search's improvements.
        generations: Its best, mean and worst plan by generation, for `pp_security.search.plot_generations`.
        score, penalty, investment: Of the plan. The first two are infinite if it loses synchronism.
        bare_penalty: Without new devices, which is also the bare network's score.
        currency: The unit of costs.
        feasible: Whether the plan keeps synchronism in every disturbance, within the budget. If not, it
            is the nearest.
        proven: Whether every plan on the candidate sites was scored.
        partial: Whether Ctrl-C cut the search short.
        n_evaluated, stop_reason: Of the search.
    """

    plan: pd.DataFrame
    sizes_mvar: pd.DataFrame
    pareto: pd.DataFrame
    disturbances: pd.DataFrame
    terms: pd.DataFrame
    curves: pd.DataFrame
    candidates: pd.DataFrame
    evaluated: pd.DataFrame
    history: pd.DataFrame
    score: float
    penalty: float
    investment: float
    bare_penalty: float
    currency: str
    feasible: bool
    proven: bool
    partial: bool
    n_evaluated: int
    stop_reason: str
    _devices: tuple[AnyDevice, ...]
    _scenarios: Mapping[str, Scenario]
    _planned: Mapping[str, Scenario]
    generations: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def insecure(self) -> bool:
        return not self.feasible

    def summary(self) -> str:
        if not self.feasible:
            lines = ["FACTS placement: no plan found keeps synchronism within the limits"]
            if not self.plan.empty:
                lines.append("the nearest is:")
        elif self.plan.empty:
            lines = [f"FACTS placement: no device pays; the bare network has a penalty of {self.penalty:.4g}"]
        else:
            before = f"{self.bare_penalty:.4g}" if np.isfinite(self.bare_penalty) else "loss of synchronism"
            lines = [
                f"FACTS placement: score {self.score:.4g}; penalty {self.penalty:.4g}, from {before}, "
                f"for {self.investment:,.2f} {self.currency}"
            ]
        for device, row in zip(self._devices, self.plan.itertuples(), strict=True):
            name = f" ({row.name})" if row.name not in ("", str(row.element_index)) else ""
            lines.append(f"{device}{name}: {row.size_mvar:.4g} Mvar, {row.cost:,.2f} {self.currency}")
        standing = (
            "interrupted" if self.partial else "proven for these sites" if self.proven else "not proven"
        )
        lines.append(
            f"{counted(self.n_evaluated, 'plan')} on {counted(len(self.candidates), 'site')} "
            f"scored; {standing}"
        )
        return self.with_notes(*lines)

    def _named(self, disturbance: str | None) -> str:
        name = next(iter(self._scenarios)) if disturbance is None else disturbance
        if name not in self._scenarios:
            raise OptionError(f"unknown disturbance {name!r}. {suggestion(name, self._scenarios)}")
        return name

    def before(self, disturbance: str | None = None) -> SimulationResult:
        """Every curve of a disturbance, by default the first, without the plan."""
        return SimulationResult.of(self._scenarios[self._named(disturbance)].run())

    def after(self, disturbance: str | None = None) -> SimulationResult:
        """Every curve of a disturbance, by default the first, with the plan."""
        return SimulationResult.of(self._planned[self._named(disturbance)].run(regulated(self._devices)))

    def plot(self, ax: Axes | None = None, kind: str = "pareto", disturbance: str | None = None) -> Axes:
        """Draw the plans scored and their front, or a curve without the plan and with it.

        Args:
            ax: The axes, or None for a new figure.
            kind: "pareto", "spread_degree" or "min_vm_pu".
            disturbance: Whose curve; by default the first.
        """
        if kind not in ("pareto", *_CURVES):
            raise OptionError(f"unknown kind of plot {kind!r}. {suggestion(kind, ['pareto', *_CURVES])}")
        return (
            self._plot_front(ax) if kind == "pareto" else self._plot_curve(ax, kind, self._named(disturbance))
        )

    def _plot_front(self, ax: Axes | None) -> Axes:
        ax = new_axes(ax)
        plans = self.evaluated[np.isfinite(self.evaluated["penalty"])]
        ax.plot(
            plans["investment"], plans["penalty"], ".", color="silver", markersize=4, label="Plans scored"
        )
        ax.plot(
            self.pareto["investment"],
            self.pareto["penalty"],
            "o-",
            drawstyle="steps-post",
            label="Pareto front",
        )
        if self.feasible:
            ax.plot(self.investment, self.penalty, "*", markersize=16, label="Recommended")
        title = self.plot_title("FACTS plans")
        ax.set(xlabel=f"Investment ({self.currency})", ylabel="Penalty", title=title)
        ax.grid(alpha=0.3)
        ax.legend()
        return ax

    def _plot_curve(self, ax: Axes | None, curve: str, name: str) -> Axes:
        ax, table = new_axes(ax), self.curves.xs(name)
        for side, label, color in (("before", "Without the plan", "grey"), ("after", "With the plan", "C0")):
            ax.plot(table.index, table[f"{curve}_{side}"], color=color, label=label)
        ax.set(xlabel="Time (s)", ylabel=_CURVES[curve])
        ax.set_title(self.plot_title(name), parse_math=False)
        ax.grid(alpha=0.3)
        ax.legend()
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The plan's devices as rows of `net.facts`; fixed ones as shunts, or in their lines' reactance."""
        devices = regulated(self._devices)
        return fixed_changes(net, fixed(self._devices)) | (device_changes(net, devices) if devices else {})

    def apply(self, net: pandapowerNet, *, export: bool = False) -> None:
        """Write the devices into `net.facts`, where `simulate` finds them. Twice equals once.

        Args:
            net: The net to change.
            export: Also add them to pandapower's `svc`, `ssc` and `tcsc`, at zero output, so that the power
                flow stays as it is. A warning names those that pandapower cannot represent.
        """
        require_net(net)
        changes = dict(self.changes(net))
        if export:
            planned = copy.copy(net)
            planned.update(changes)
            changes |= exported(planned, regulated(self._devices))
        net.update(changes)
