"""A remedy written into a copy of the net, and judged by what pandapower makes of it."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pp_security import ConvergenceError, Solver, UnsupportedError
from pp_security.confirm import branch_results, run_pandapower
from pp_security.outages import Outage
from pp_security.regulators import regulated_tables
from pp_security_controls._actions.control import Cells
from pp_security_controls._criteria.check import net_with, released_set_points
from pp_security_controls._remedies.case import running_sources
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import ROUNDING_MW

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# runpp's own ten are too few close to a collapse.
_ITERATIONS = 30
_ROUNDING = 1e-6
_REGULATED_COLUMNS = ("tap_pos", "shift_degree", "step", "vm_pu", "set_vm_pu", "q_mvar")


def dispatch_cells(setting: Setting, solver: Solver) -> Cells:
    """What makes `runpp` find a solver's dispatch: outputs, a slack in each part, and regulators' moves."""
    grid, sources, gens = solver.grid, solver.grid.sources, setting.grid.net.gen
    runs = running_sources(solver)
    p_mw, is_gen = solver.source_power().real * grid.base_mva, sources.table == "gen"
    rows = np.flatnonzero(
        runs & is_gen & ~sources.is_slack & (np.abs(p_mw - sources.p * grid.base_mva) > ROUNDING_MW)
    )
    cells: Cells = {}
    for index, output, scaling in zip(
        sources.index[rows].tolist(), p_mw[rows], gens["scaling"][sources.index[rows]], strict=True
    ):
        cells["gen", index, "p_mw"] = output / (scaling or 1.0)
        if not scaling:
            cells["gen", index, "scaling"] = 1.0
    island, slacks = solver.islands[sources.node], runs & sources.is_slack
    for label in np.setdiff1d(island[runs & is_gen], island[slacks]):
        heir = np.where(runs & is_gen & (island == label), p_mw, -np.inf).argmax()
        cells["gen", int(sources.index[heir]), "slack"] = slacks[heir] = True
    # runpp gives a slack no Q limits, so one that sits at a limit gets the voltage that it has there.
    vm_pu = np.abs(solver.voltages)[sources.node]
    at_limit = (
        np.isin(sources.node, sources.node[slacks])
        & runs
        & (np.abs(vm_pu - solver.state.source_vm_pu) > 1e-9)
    )
    for row in np.flatnonzero(at_limit & np.isin(sources.table, ("gen", "ext_grid"))):
        cells[str(sources.table[row]), int(sources.index[row]), "vm_pu"] = vm_pu[row]
    return cells | _regulated_cells(setting, solver)


def _regulated_cells(setting: Setting, solver: Solver) -> Cells:
    """Where the regulators have moved."""
    if not (setting.flow.regulate and setting.grid.has_regulators):
        return {}
    net = setting.grid.net
    cells: Cells = {}
    for name, table in regulated_tables(net, solver.regulation(), solver.vm_pu).items():
        for column in table.columns.intersection(_REGULATED_COLUMNS):
            moved = table[column][table[column] != net[name][column]].dropna()
            cells |= {(name, index, column): value for index, value in moved.items()}
    return cells


class Confirmer:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting

    @cached_property
    def _scratch(self) -> pandapowerNet:
        net = copy.deepcopy(self._setting.grid.net)
        net.user_pf_options = {"max_iteration": _ITERATIONS, **net.get("user_pf_options", {})}
        return net

    def check(self, cells: Cells, outage: Outage, solver: Solver) -> tuple[str, Cells]:
        """Whether runpp finds the limits kept, and the set points that it needs for that."""
        status = self._judge(cells, outage, solver)
        released = {} if status == "confirmed" else released_set_points(solver, solver.voltages)
        if released and self._judge(cells | released, outage, solver) == "confirmed":
            return "confirmed_when_released", released
        return status, {}

    def _judge(self, cells: Cells, outage: Outage, solver: Solver) -> str:
        setting, rules = self._setting, self._setting.rules(outage)
        try:
            net = run_pandapower(net_with(setting.grid, cells, outage, self._scratch), setting.flow, solver)
        except (ConvergenceError, UnsupportedError):
            return "diverged"
        vm_pu = net.res_bus["vm_pu"].reindex(setting.grid.buses).to_numpy(float)
        if (np.isnan(vm_pu) & solver.energised[solver.grid.bus_node]).any():
            return "differs"
        power, at_ends = branch_results(setting.grid, net)
        share = solver.state.branch_share[rules.branch_rows(solver.grid), None]
        values = np.full(len(rules), np.nan)
        known = np.concatenate([rules.limits.loading_of(power / share, at_ends), vm_pu, vm_pu])
        values[: len(known)] = known
        allowed = setting.threshold(outage) + _ROUNDING
        return "differs" if (rules.excess(values) > allowed).any() else "confirmed"
