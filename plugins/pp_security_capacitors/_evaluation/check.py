"""The check of a plan: pandapower's own `runpp`, on a copy of the net, at every level."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, FlowOptions, Grid, Solver, UnsupportedError
from pp_security.confirm import branch_results, run_pandapower
from pp_security.errors import warn
from pp_security.limits import Limits
from pp_security.outages import net_after
from pp_security_capacitors._inputs.levels import SCALED_TABLES
from pp_security_capacitors._inputs.limits import breakers
from pp_security_capacitors._shunts import next_plan_number, shunt_table
from pp_security_planning import Profiles

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_TWIN_X_PU = 1e-5


class Solved(NamedTuple):
    """A column or an entry for each level, which is NaN if `runpp` did not converge."""

    vm_pu: pd.DataFrame  # by bus
    loading_percent: pd.DataFrame  # by (table, index)
    loss_mw: np.ndarray


@dataclass(frozen=True, eq=False)
class RunppCheck:
    grid: Grid
    levels: pd.DataFrame
    limits: Limits
    bank_model: str
    flow: FlowOptions
    powers: Profiles | None = None

    def before_and_after(self, plan: pd.DataFrame) -> tuple[Solved, Solved]:
        import pandapower as pp

        net = copy.deepcopy(net_after(self.grid.net, ()))
        before = self._at_every_level(net, "shunt", "step", pd.DataFrame())
        if plan.empty:
            return before, before
        steps = plan[[f"step_{level}" for level in self.levels.index]]
        if self.bank_model == "shunt":
            net.shunt = shunt_table(net, plan, next_plan_number(net), 0)
            rows = net.shunt.index[-len(plan) :]
            return before, self._at_every_level(net, "shunt", "step", steps.set_axis(rows))
        none = np.zeros(len(plan))
        rows = pp.create_wards(net, self._constant_power_buses(net, plan), none, none, none, none)
        mvar = steps.mul(-plan.bank_mvar, axis=0).set_axis(rows)
        return before, self._at_every_level(net, "ward", "qs_mvar", mvar)

    def _constant_power_buses(self, net: pandapowerNet, plan: pd.DataFrame) -> np.ndarray:
        """The plan's buses. runpp gives ZIP shares to all that is at their bus, so that gets a twin."""
        import pandapower as pp

        injections, buses = self.grid.injections, plan.index.to_numpy(copy=True)
        has_shares = np.isin(
            self.grid.nodes(buses), injections.node[injections.zip_shares[:, 1:].any(axis=1)]
        )
        for place in np.flatnonzero(has_shares):
            twin = pp.create_bus(net, net.bus.vn_kv[buses[place]])
            pp.create_impedance(net, buses[place], twin, 0.0, _TWIN_X_PU, plan.mvar.iloc[place])
            buses[place] = twin
        return buses

    def _at_every_level(self, net: pandapowerNet, table: str, setting: str, values: pd.DataFrame) -> Solved:
        """Solve each level with `net[table][setting]` taken from its column of `values`."""
        switches = self.limits.switches.index[breakers(self.limits)[0]].tolist()
        labels = self.grid.branches.labels[self.limits.is_rated]
        rated = [
            *((table.partition("_")[0], index) for table, index in labels),
            *(("switch", i) for i in switches),
        ]
        count = len(self.levels)
        vm_pu, loading = np.full((len(self.grid.buses), count), np.nan), np.full((len(rated), count), np.nan)
        loss_mw = np.full(count, np.nan)
        for level, row in self.levels.iterrows():
            self._set_level(net, level, row)
            if len(values):
                net[table].loc[values.index, setting] = values.iloc[:, level]
            # A net may ask runpp to start from its stored results, which a failed level would wipe.
            net.res_bus = self.grid.net.res_bus.copy()
            try:
                solved = run_pandapower(net, self.flow, self._regulated(net))
            except ConvergenceError:
                continue
            except UnsupportedError as error:
                # The plan is kept, as unconfirmed.
                warn(f"runpp fails on this net at level {level}: {error}")
                continue
            vm_pu[:, level] = solved.res_bus.vm_pu.reindex(self.grid.buses)
            loading[:, level], loss_mw[level] = self._loadings(solved), _loss_mw(solved)
        branches = pd.MultiIndex.from_tuples(rated, names=["table", "index"])
        return Solved(
            pd.DataFrame(vm_pu, self.grid.buses, self.levels.index),
            pd.DataFrame(loading, branches, self.levels.index).groupby(level=[0, 1], sort=False).max(),
            loss_mw,
        )

    def _regulated(self, net: pandapowerNet) -> Solver | None:
        """runpp runs no regulator, so it confirms the state at the positions that we find."""
        if self.flow.regulate and self.grid.has_regulators:
            return Solver(net, flow=self.flow).solve()
        return None

    def _set_level(self, net: pandapowerNet, level: int, factors: pd.Series) -> None:
        if self.powers is not None:
            self.powers.write(net, level)
            return
        for column, names in SCALED_TABLES.items():
            for name in (name for name in names if len(net[name])):
                net[name]["scaling"] = self.grid.net[name].scaling * factors[column]

    def _loadings(self, solved: pandapowerNet) -> np.ndarray:
        """Of the rated branches and then the breakers, from runpp's flows."""
        limits = self.limits
        power, vm_pu = branch_results(self.grid, solved)
        switch, branch, end = breakers(limits)
        through = (
            100 * np.abs(power[branch, end]) / vm_pu[branch, end] / limits.switches.rated_current[switch]
        )
        return np.concatenate([limits.loading_of(power, vm_pu)[limits.is_rated], through])


def _loss_mw(net: pandapowerNet) -> float:
    loss = sum(
        net[f"res_{name}"].pl_mw.sum() for name in ("line", "trafo", "trafo3w", "impedance") if len(net[name])
    )
    if len(net.switch) and "p_from_mw" in net.res_switch:
        between_buses = net.res_switch.reindex(net.switch.index[net.switch.et == "b"])
        loss += (between_buses.p_from_mw + between_buses.p_to_mw).sum()
    return float(loss)
