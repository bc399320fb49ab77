"""Confirming a result with pandapower's own `runpp`."""

from __future__ import annotations

import copy
import warnings
from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import ConvergenceError, UnsupportedError
from pp_security.regulators import regulated_tables
from pp_security.solver._system import PV

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security.flow import FlowOptions
    from pp_security.grid import Grid
    from pp_security.solver import Solver

__all__ = ["branch_results", "run_pandapower"]

# For each table and part of `Grid.branches`, what pandapower calls its two ends.
_SIDES = {
    ("line", ""): ("from", "to"),
    ("trafo", ""): ("hv", "lv"),
    ("trafo3w", "hv"): ("hv", None),
    ("trafo3w", "mv"): (None, "mv"),
    ("trafo3w", "lv"): (None, "lv"),
    ("impedance", ""): ("from", "to"),
    ("switch", ""): ("from", "to"),
}

# pandapower compiles its kernels anew in every process, which takes longer than they save on such a net.
_MOST_BUSES_WITHOUT_NUMBA = 1000


def run_pandapower(net: pandapowerNet, flow: FlowOptions, solved: Solver | None = None) -> pandapowerNet:
    """A shallow copy of the net, solved by `runpp` with as much of `flow` as that knows.

    Args:
        net: The net with the changes and the outage in it. It is not changed.
        flow: runpp takes its Q limits and its distributed slack.
        solved: Our solution of the same case. runpp does not redispatch, regulate, or keep a part without a
            slack alive. So it is given that solution's dispatch and settings, and confirms the rest.

    Raises:
        ConvergenceError: runpp finds no solution.
        UnsupportedError: runpp fails in any other way.
    """
    import pandapower as pp

    net = copy.copy(net)
    # runpp writes its results in place, and adds a gen for each end of a dcline.
    net.update({name: copy.copy(net[name]) for name in net if name == "gen" or name.startswith("res_")})
    options = {"enforce_q_lims": flow.enforce_q_lims, "distributed_slack": flow.distributed_slack}
    if solved is not None and solved.flow.regulate and solved.grid.has_regulators:
        net.update(regulated_tables(net, solved.regulation(), solved.vm_pu))
    if solved is not None and _takes_our_dispatch(solved):
        _impose_dispatch(net, solved)
        options |= {"distributed_slack": False, "enforce_p_lims": False}
    if solved is not None and solved.state.is_stopped.any():
        net.dcline = net.dcline.copy()
        net.dcline.loc[solved.grid.sources.index[solved.state.is_stopped], "in_service"] = False
    # Stored, since runpp lets a stored option win over one that is given with its default value.
    net.user_pf_options = {**net.get("user_pf_options", {}), **options}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            pp.runpp(net, numba=len(net.bus) > _MOST_BUSES_WITHOUT_NUMBA)
        except pp.LoadflowNotConverged as error:
            raise ConvergenceError("runpp does not converge") from error
        except Exception as error:
            # pandapower fails in many ways on what it cannot model.
            raise UnsupportedError(repr(error)) from error
    return net


def _takes_our_dispatch(solver: Solver) -> bool:
    sources, flow = solver.grid.sources, solver.flow
    slacks = sources.node[sources.is_slack & solver.state.source_on]
    has_a_new_reference = not np.isin(solver._supply.references, slacks).all()
    keeps_p_limits = flow.distributed_slack and solver.grid.options["enforce_p_lims"]
    return bool(flow.redispatches or has_a_new_reference or keeps_p_limits)


def _impose_dispatch(net: pandapowerNet, solver: Solver) -> None:
    """Every unit becomes a gen at its solved output, and one that regulates in each part its slack."""
    import pandapower as pp

    grid, sources, supply = solver.grid, solver.grid.sources, solver._supply
    p_mw, vm_pu = solver.source_power().real * grid.base_mva, np.abs(solver.voltages)[sources.node]
    runs = solver.state.source_on & solver.energised[sources.node]
    is_slack = supply.is_fixed.copy()
    # A gen or ext_grid that still holds its voltage makes the best slack.
    merit = np.isin(sources.table, ("gen", "ext_grid")) * (1 + (solver.system.kind[sources.node] == PV))
    for reference in supply.references:
        in_island = runs & (solver.islands[sources.node] == solver.islands[reference])
        is_slack[(merit * in_island).argmax()] = True
    net.gen, net.ext_grid = net.gen.copy(), net.ext_grid.copy()
    is_gen = sources.table == "gen"
    gens = sources.index[is_gen]
    net.gen.loc[gens, "p_mw"], net.gen.loc[gens, "scaling"] = p_mw[is_gen], 1.0
    net.gen.loc[gens, "slack"] = is_slack[is_gen]
    for row in np.flatnonzero((sources.table == "ext_grid") & ~supply.is_fixed):
        net.ext_grid.loc[sources.index[row], "in_service"] = False
        if runs[row]:
            q_mvar = np.where(solver._keeps_q_limits[row], sources.q_limits[row] * grid.base_mva, np.nan)
            low, high = np.where(np.isfinite(q_mvar), q_mvar, np.nan)
            # runpp would trap a slack's unit at a limit as it does any other, so it gets the voltage it has.
            unit = {"min_q_mvar": low, "max_q_mvar": high, "slack": bool(is_slack[row])}
            pp.create_gen(net, int(sources.bus[row]), p_mw[row], vm_pu[row], **unit)
            fused = grid.buses[grid.bus_node == sources.node[row]]
            net.gen.loc[net.gen["bus"].isin(fused), "vm_pu"] = vm_pu[row]


def branch_results(grid: Grid, net: pandapowerNet) -> tuple[np.ndarray, np.ndarray]:
    """runpp's power and voltage at the ends of `grid.branches`, in per unit, as `Limits.loading_of` takes."""
    branches = grid.branches
    power = np.zeros((len(branches), 2), dtype=complex)
    for (table, part), sides in _SIDES.items():
        rows = (branches.table == table) & (branches.part == part)
        for end, side in enumerate(sides if rows.any() else ()):
            if side:
                found = net[f"res_{table}"].reindex(
                    branches.index[rows], columns=[f"p_{side}_mw", f"q_{side}_mvar"]
                )
                power[rows, end] = found.fillna(0.0).to_numpy(float) @ [1, 1j] / grid.base_mva
    vm_pu = net.res_bus["vm_pu"].reindex(branches.buses.ravel()).to_numpy(float).reshape(-1, 2)
    return power, np.nan_to_num(vm_pu, nan=1.0)
