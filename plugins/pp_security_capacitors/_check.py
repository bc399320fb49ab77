"""The last word on a plan: pandapower's own `runpp`, on a copy of the net, at every level."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_security import Grid
from pp_security_capacitors._levels import SCALED_TABLES
from pp_security_capacitors._limits import Limits
from pp_security_capacitors._meters import RATED_TABLES
from pp_security_capacitors._shunts import next_plan_number, shunt_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet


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
    enforce_q_lims: bool

    def before_and_after(self, plan: pd.DataFrame) -> tuple[Solved, Solved]:
        import pandapower as pp

        net = copy.deepcopy(self.grid.net)
        before = self._at_every_level(net, plan[:0], "shunt", plan.index[:0])
        if plan.empty:
            return before, before
        if self.bank_model == "shunt":
            net.shunt = shunt_table(net, plan, next_plan_number(net), 0)
            table = "shunt"
        else:
            none = np.zeros(len(plan))
            pp.create_wards(net, plan.index.to_numpy(), none, -plan.bank_mvar.to_numpy(), none, none)
            table = "ward"
        return before, self._at_every_level(
            net, plan, table, net[table].index.difference(self.grid.net[table].index)
        )

    def _at_every_level(self, net: pandapowerNet, plan: pd.DataFrame, table: str, rows: pd.Index) -> Solved:
        import pandapower as pp

        rated = [(name, index) for name in RATED_TABLES for index in net[name].index]
        count = len(self.levels)
        vm_pu, loading = np.full((len(net.bus), count), np.nan), np.full((len(rated), count), np.nan)
        loss_mw = np.full(count, np.nan)
        for level, row in self.levels.iterrows():
            for column, names in SCALED_TABLES.items():
                for name in (name for name in names if len(net[name])):
                    net[name]["scaling"] = self.grid.net[name].scaling * row[column]
            if table == "ward":
                net.ward.loc[rows, "qs_mvar"] = -(plan[f"step_{level}"] * plan.bank_mvar).to_numpy()
            elif len(rows):
                net.shunt.loc[rows, "step"] = plan[f"step_{level}"].to_numpy()
            # A net may ask runpp to start from its stored results, which a failed level would wipe.
            net.res_bus = self.grid.net.res_bus.copy()
            try:
                pp.runpp(net, enforce_q_lims=self.enforce_q_lims)
            except pp.LoadflowNotConverged:
                continue
            vm_pu[:, level] = net.res_bus.vm_pu.reindex(net.bus.index)
            loadings = [net[f"res_{name}"].loading_percent.reindex(net[name].index) for name in RATED_TABLES]
            loading[:, level], loss_mw[level] = np.concatenate(loadings), _loss_mw(net)
        branches = pd.MultiIndex.from_tuples(rated, names=["table", "index"])
        loading[np.isinf(loading)] = np.nan  # a rating of zero means none
        return Solved(
            pd.DataFrame(vm_pu, self.grid.buses, self.levels.index),
            pd.DataFrame(loading, branches, self.levels.index),
            loss_mw,
        )


def _loss_mw(net: pandapowerNet) -> float:
    loss = sum(net[f"res_{name}"].pl_mw.sum() for name in (*RATED_TABLES, "impedance") if len(net[name]))
    if len(net.switch) and "p_from_mw" in net.res_switch:
        between_buses = net.res_switch.reindex(net.switch.index[net.switch.et == "b"])
        loss += (between_buses.p_from_mw + between_buses.p_to_mw).sum()
    return float(loss)
