"""The power-flow study and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security import Grid, Result, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.regulators import regulated_tables
from pp_security.result import new_axes
from pp_security_powerflow._res_tables import res_tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerFlowResult(Result):
    """A solved grid. Elements are indexed by (table, index), so `result.branch.loc["line"]` is the lines.

    Attributes:
        bus: `vm_pu`, `va_degree`, and the P and Q consumed. NaN where the bus is dead.
        branch: Power into each end, currents, losses and `loading_percent`.
        generator: Output of everything that holds a voltage, and the Q limit that it is at.
        injection: Loads, sgens and the like, positive into the grid.
        shunt: Consumption of shunts and wards.
        loss_mw: Losses of all branches.
        regulators: Each that acts: its `setting` `before` and `after`, what it has `held`, and its `status`.
    """

    bus: pd.DataFrame
    branch: pd.DataFrame
    generator: pd.DataFrame
    injection: pd.DataFrame
    shunt: pd.DataFrame
    loss_mw: float
    regulators: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> str:
        vm_pu, loading = self.bus.vm_pu, self.branch.loading_percent.dropna()
        lines = [
            f"Power flow: losses {self.loss_mw:.6g} MW",
            f"  voltage from {vm_pu.min():.4f} pu (bus {vm_pu.idxmin()}) "
            f"to {vm_pu.max():.4f} pu (bus {vm_pu.idxmax()})",
        ]
        if len(loading):
            lines.append("  highest loading {:.1f} % ({} {})".format(loading.max(), *loading.idxmax()))
        if at_limit := int((self.generator.at_limit != "").sum()):
            lines.append(f"  sources at a reactive limit: {at_limit}")
        if len(self.regulators):
            lines.append(f"  regulators: {_regulation(self.regulators)}")
        if dead := int(vm_pu.isna().sum()):
            lines.append(f"  buses without supply: {dead}")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The voltage of each bus."""
        ax = new_axes(ax)
        ax.plot(self.bus.index, self.bus.vm_pu, "o", markersize=5 if len(self.bus) < 200 else 2)
        ax.set(xlabel="Bus", ylabel="Voltage (pu)", title="Voltage profile")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.grid(alpha=0.3)
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """pandapower's own `res_*` tables, so that its plots and checks work on this solution.

        It also writes where the regulators have moved, so that runpp finds the same solution.
        """
        self.require_rows(net, "bus", self.bus.index)
        moved = regulated_tables(net, self.regulators, self.bus.vm_pu)
        return {**res_tables(self, net), **moved, "converged": True}


def _regulation(table: pd.DataFrame) -> str:
    counts = {"moved": int(((table.after - table.before).abs() > 1e-6).sum())}
    for status, words in (
        ("at_limit", "at a limit"),
        ("hunting", "hunting"),
        ("no_effect", "without effect"),
    ):
        counts[words] = int((table.status == status).sum())
    return ", ".join(
        [f"{len(table):,} act", *(f"{count:,} {words}" for words, count in counts.items() if count)]
    )


@study
@takes_flow()
def power_flow(
    net: pandapowerNet | Grid,
    *,
    enforce_q_lims: bool = False,
    release_q_lims: bool = False,
    distributed_slack: bool = False,
    flow: Flow = None,
) -> PowerFlowResult:
    """Solve the AC power flow, as pandapower's runpp does.

    As in runpp, what `pp.set_user_pf_options` switched on in the net replaces a default.

    Args:
        net: A pandapower net or a prepared `Grid`.
        enforce_q_lims: Hold generators at their reactive limits. A slack has none.
        release_q_lims: Let a generator at a limit regain control when its voltage crosses the set point.
            runpp never does.
        distributed_slack: Share the imbalance among ext_grids, gens and xwards by `slack_weight`.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. The three above override it.
    """
    solver = Solver(net, flow=flow).solve()
    regulators = solver.regulation().drop(columns="device") if solver.flow.regulate else pd.DataFrame()
    return PowerFlowResult(**solver.tables(), loss_mw=solver.loss_mw, regulators=regulators)
