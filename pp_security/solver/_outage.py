"""The grid after an outage: what is switched, and the dispatch from which the units make up the change."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_security.errors import DataError, OptionError
from pp_security.grid import Grid
from pp_security.outages._forms import CIRCUITS, as_outage, is_outage
from pp_security.outages._switching import with_busbars
from pp_security.solver import _readout, _regulation, _starts
from pp_security.solver._refresh import EVERYTHING
from pp_security.solver._state import State, total

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver

_CHANGE_THE_NODES = ("bus", "switch")


def after(intact: Solver, written: Any) -> Solver:
    outage = written if is_outage(written) else as_outage(written, intact.grid.net)
    solver = intact.copy()
    if solver.regulators is not None and not solver._solved:
        # Regulators start from where the intact grid has them.
        solver.try_solve()
    _fix_dispatch(solver)
    if any(kind in _CHANGE_THE_NODES for kind, _ in outage):
        outage = with_busbars(solver.grid.net, outage)
        solver = _moved(solver, solver.grid.without(e for e in outage if e[0] in _CHANGE_THE_NODES))
    for kind, index in outage:
        if kind in CIRCUITS:
            _lose_a_circuit(solver, CIRCUITS[kind], index)
        elif kind not in _CHANGE_THE_NODES:
            switch(solver, kind, [index], False)
    # The limit that a tcsc ends at depends on the start, and an outage must have one answer.
    solver._warm &= not len(solver.system.controls.series_nodes)
    return solver


def switch(solver: Solver, table: str, labels: Iterable[int], in_service: bool) -> None:
    grid, state, edits = solver.grid, solver.state, []
    groups: list[tuple[Any, np.ndarray, np.ndarray, np.ndarray]] = [
        (grid.branches, state.branch_on, state.branch_admittance, grid.branches.nodes),
        (grid.injections, state.injection_on, state.injection_power, grid.injections.node),
        (grid.sources, state.source_on, state.source_p + state.source_vm_pu, grid.sources.node),
        (grid.shunts, state.shunt_on, state.shunt_admittance, grid.shunts.node),
    ]
    for label in labels:
        holders = [entry for entry in groups if (table, label) in entry[0]]
        if not holders:
            hint = (
                "use Solver.after or Grid.without"
                if table in _CHANGE_THE_NODES
                else "there is no such element"
            )
            raise OptionError(f"cannot switch ({table!r}, {label}): {hint}")
        for group, on, values, nodes in holders:
            rows = group.find(table, label)
            if in_service and not np.isfinite(values[rows]).all():
                raise DataError("cannot go into service: its data is not usable", table=table, rows=[label])
            alive = grid.node_in_service[nodes[rows]].reshape(len(rows), -1).all(axis=1)
            edits.append((on, rows, alive & in_service))
    _fix_dispatch(solver)
    for on, rows, value in edits:
        on[rows] = value
        solver._changed("admittance", "power", "sources")
        if on is state.source_on:
            state.is_stopped[rows] = False
        elif on is state.branch_on:
            own = np.isin(grid.shunt_branch, rows)
            state.shunt_on[own] = grid.shunts.in_service[own] & on[grid.shunt_branch[own]]
            solver._changed("islands")


def _lose_a_circuit(solver: Solver, table: str, index: int) -> None:
    state, source, row = solver.state, solver.grid._tables[table], solver.grid.branches.find(table, index)[0]
    circuits = source.numbers("parallel", 1.0)[source.frame.index.get_loc(index)]
    left = state.branch_share[row] - 1 / circuits
    if left < 1e-9:
        switch(solver, table, [index], False)
        return
    state.branch_admittance[row] *= left / state.branch_share[row]
    state.branch_share[row] = left
    solver._changed("admittance")


def _fix_dispatch(solver: Solver) -> None:
    """Before the first change that the units are to make up, schedule each at its solved output."""
    state, grid = solver.state, solver.grid
    if state.is_dispatched or not solver.flow.redispatches:
        return
    if solver._solved or solver.try_solve():
        _schedule(solver, solver.source_power().real)
    else:
        # Without a solution the losses are unknown, and the units will share them.
        island, slack = solver.islands, state.source_on & grid.sources.is_slack
        missing = -total(island, _starts.scheduled_p(solver), grid.n_nodes)
        n_slacks = np.maximum(total(island[grid.sources.node], slack, grid.n_nodes), 1)
        state.source_p += slack * (missing / n_slacks)[island[grid.sources.node]]
    state.is_dispatched, solver._units = True, solver._units.at_dispatch(state.source_p)
    solver._changed("power", "sources")


def _schedule(solver: Solver, source_p: np.ndarray) -> None:
    """Move what the units give of an imbalance into their schedules."""
    state, live = solver.state, solver.energised
    state.injection_power += _readout.taken(solver)[1]
    state.source_p[:] = np.where(state.source_on & live[solver.grid.sources.node], source_p, state.source_p)
    solver.x[solver.system.controls.slack_nodes[:, 0], 0] = 0.0


def without_p_limits(solver: Solver) -> Solver:
    has_limits = np.isfinite(solver.system.controls.share_room).any()
    if not solver.state.keeps_p_limits or not (solver.flow.redispatches or has_limits):
        return solver
    solver = solver.copy()
    _fix_dispatch(solver)
    if solver.try_solve(thorough=False):
        _schedule(solver, solver.source_power().real)
    else:
        _starts.shared_imbalance(solver, _starts.scheduled_p(solver), solver.x.copy())
        _schedule(solver, solver.state.source_p + _readout.taken(solver)[0])
    solver.state.keeps_p_limits = False
    solver._changed("power")
    return solver


def _moved(solver: Solver, grid: Grid) -> Solver:
    """The solver's changes on a grid with other nodes. Its elements are the same, less some switches."""
    old, state = solver.grid, solver.state.copy()
    alive, branches = grid.node_in_service, grid.branches
    rows = old.branches.labels.get_indexer(branches.labels)
    is_opened = old.branches.in_service[rows] & ~branches.in_service
    branch_on = state.branch_on[rows] & alive[branches.nodes].all(axis=1) & ~is_opened
    at_a_bus = np.flatnonzero(old.node_bus >= 0)
    nodes = dict(zip(at_a_bus.tolist(), grid.nodes(old.node_bus[at_a_bus]).tolist(), strict=True))
    moved: State = replace(
        state,
        branch_on=branch_on,
        branch_admittance=state.branch_admittance[rows],
        branch_share=state.branch_share[rows],
        injection_on=state.injection_on & alive[grid.injections.node],
        source_on=(state.source_on | state.is_stopped) & alive[grid.sources.node],
        is_stopped=np.zeros_like(state.is_stopped),
        shunt_on=state.shunt_on & alive[grid.shunts.node] & np.append(branch_on, True)[grid.shunt_branch],
        added_power=total(np.array([*nodes.values()]), state.added_power[at_a_bus], grid.n_nodes),
        added_admittance=total(np.array([*nodes.values()]), state.added_admittance[at_a_bus], grid.n_nodes),
        held_vm_pu={nodes[node]: vm_pu for node, vm_pu in state.held_vm_pu.items()},
    )
    # It keeps `_units`, which tell what belonged together in the intact grid.
    other = copy.copy(solver)
    del other._supply
    other.grid, other.state, other._stale = grid, moved, set(EVERYTHING)
    other._warm = other._solved = False
    other._binding, other._remote = _regulation.of_grid(grid, solver.flow)
    other._refresh()
    # From a cold start Newton's method can find a low-voltage root, where the grid would stay high.
    if solver._warm and other.energised.any():
        voltages = np.where(solver.energised[old.bus_node, None], solver.x[old.bus_node], np.nan)
        if (start := _starts.from_buses(other, voltages, next(_starts.starts(other)))) is not None:
            other.x[:], other._warm = start, True
    return other
