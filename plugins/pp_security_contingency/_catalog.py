"""The elements that may go out, numbered, and what the loss of each does to the equations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pp_security import Grid, OptionError, Solver
from pp_security.errors import suggestion
from pp_security.outages import OUTAGE_TABLES
from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, PQ, PV, System, slot

Element = tuple[str, int]
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_GENERATING = ("sgen", "asymmetric_sgen")


class Effects(NamedTuple):
    """A row per element. A case is an array of element numbers; the last element does nothing and pads it."""

    start: np.ndarray  # where in `branch` its rows of the grid's branches are
    branch: np.ndarray
    node: np.ndarray  # the node of a device, or -1
    power: np.ndarray  # (elements, 3): its share of `System.power`
    is_source: np.ndarray
    worth: np.ndarray  # (elements, 3): no buses, its load and its generation
    is_unusual: np.ndarray  # kernels cannot take it out; a `Solver` must
    n_sources: np.ndarray  # per node
    ends: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 4)


def in_service(grid: Grid, tables: str | Iterable[str]) -> list[Element]:
    """The elements of some tables that are in service and supplied, in the order of the net."""
    names = (
        [tables] if isinstance(tables, str) else list(tables) if isinstance(tables, Iterable) else [tables]
    )
    solver = Solver(grid)
    state, live = solver.state, solver.energised
    groups = (
        (grid.branches, state.branch_on & live[grid.branches.nodes[:, 0]]),
        (grid.sources, state.source_on & live[grid.sources.node]),
        (grid.injections, state.injection_on & live[grid.injections.node]),
        (grid.shunts, state.shunt_on & live[grid.shunts.node]),
    )
    found: list[Element] = []
    for name in names:
        if not isinstance(name, str) or name not in OUTAGE_TABLES:
            raise OptionError(
                f"elements names tables, and {name!r} is not one. {suggestion(name, OUTAGE_TABLES)}"
            )
        if name == "bus":
            found += [(name, index) for index in grid.buses[live[grid.bus_node]].tolist()]
            continue
        group, on = next(((g, on) for g, on in groups if (g.table == name).any()), groups[0])
        found += [(name, index) for index in group.index[on & (group.table == name)].tolist()]
    return list(dict.fromkeys(found))


def worth_of_rows(base: Solver, source_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each injection and each source: no buses, and its MW of load and of generation."""
    grid, state = base.grid, base.state
    injected = np.where(
        state.injection_on & base.energised[grid.injections.node], state.injection_power.real, 0
    )
    generates = np.isin(grid.injections.table, _GENERATING)
    supplied = np.where(state.source_on & base.energised[grid.sources.node], source_p, 0)
    injections = np.column_stack([0 * injected, -injected * ~generates, injected * generates])
    return injections * grid.base_mva, np.outer(supplied, [0, 0, grid.base_mva])


def build_effects(base: Solver, elements: Sequence[Element], source_p: np.ndarray) -> Effects:
    grid, state, system, count = base.grid, base.state, base.system, len(elements) + 1
    live_branch = state.branch_on & base.energised[grid.branches.nodes[:, 0]]
    tables = np.array([table for table, _ in elements] + [""])
    labels = np.array([index for _, index in elements] + [0])
    node, power, worth = np.full(count, -1), np.zeros((count, 3), dtype=complex), np.zeros((count, 3))
    is_source, is_unusual = np.zeros(count, dtype=bool), tables == "bus"
    n_sources = np.bincount(grid.sources.node[state.source_on], minlength=len(system.kind))
    injection_worth, source_worth = worth_of_rows(base, source_p)
    owners, branch_rows = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for table in set(tables.tolist()) - {"", "bus"}:
        own = np.flatnonzero(tables == table)
        wanted = labels[own].tolist()
        if table in BRANCH_TABLES:
            rows = grid.branches.find(table, wanted)
            owners.append(np.repeat(own, len(rows) // len(own))[live_branch[rows]])
            branch_rows.append(rows[live_branch[rows]])
        elif table == "shunt":
            rows = grid.shunts.find(table, wanted)
            node[own] = np.where(state.shunt_on[rows], grid.shunts.node[rows], -1)
            power[own, 2] = -state.shunt_admittance[rows].conj()
        elif table in ("gen", "ext_grid"):
            rows = grid.sources.find(table, wanted)
            at = grid.sources.node[rows]
            node[own], is_source[own] = np.where(state.source_on[rows], at, -1), True
            power[own, 0], worth[own] = state.source_p[rows], source_worth[rows]
            # The limits of the units that stay are summed anew only by a solver.
            shares_limits = (n_sources[at] > 1) & (base.enforce_q_lims | system.b_limits[at].any(axis=1))
            is_unusual[own] = grid.sources.is_slack[rows] | shares_limits | (system.kind[at] > PQ)
            is_unusual[own] |= bool(len(system.controls.slack_nodes))
        else:
            rows = grid.injections.find(table, wanted)
            node[own] = np.where(state.injection_on[rows], grid.injections.node[rows], -1)
            nominal, shares = state.injection_power[rows, None], grid.injections.zip_shares[rows]
            power[own] = nominal.real * shares.real + 1j * nominal.imag * shares.imag
            worth[own] = injection_worth[rows]
    node[system.kind[node] == DEAD] = -1
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return Effects(
        start=np.searchsorted(owner[order], np.arange(count + 1)),
        branch=np.concatenate(branch_rows)[order],
        node=node,
        power=power,
        is_source=is_source,
        worth=worth,
        is_unusual=is_unusual,
        n_sources=n_sources,
        ends=np.array(grid.branches.nodes, dtype=np.int64, order="C"),
        admittance=np.where(live_branch[:, None], state.branch_admittance, 0),
    )


@kernel(allocates=False)
def take_out(effects: Effects, case: np.ndarray, system: System, touched: np.ndarray) -> int:
    """Remove a case's elements from the equations. List the nodes whose equations change, and count them."""
    start, column, count = system.pattern.y_start, system.pattern.y_column, 0
    for element in case:
        for p in range(effects.start[element], effects.start[element + 1]):
            row = effects.branch[p]
            for entry in range(4):
                i, j = effects.ends[row, entry // 2], effects.ends[row, entry % 2]
                system.y[slot(start, column, i, j)] -= effects.admittance[row, entry]
                count = _note(touched, count, i)
        node = effects.node[element]
        if node >= 0:
            count = _note(touched, count, node)
            for order in range(3):
                system.power[node, order] -= effects.power[element, order]
            sources_left = effects.n_sources[node]
            for other in case:
                sources_left -= effects.is_source[other] and effects.node[other] == node
            if sources_left == 0 and system.kind[node] == PV:
                system.kind[node] = PQ
    return count


@kernel(allocates=False, inline=True)
def _note(touched: np.ndarray, count: int, node: int) -> int:
    for k in range(count):
        if touched[k] == node:
            return count
    touched[count] = node
    return count + 1


@kernel(allocates=False)
def put_back(intact: System, system: System, touched: np.ndarray, count: int) -> None:
    """Undo `take_out` by copying, so that no rounding error passes from one case to the next."""
    for k in range(count):
        i = touched[k]
        system.kind[i] = intact.kind[i]
        for order in range(3):
            system.power[i, order] = intact.power[i, order]
        for p in range(intact.pattern.y_start[i], intact.pattern.y_start[i + 1]):
            system.y[p] = intact.y[p]
