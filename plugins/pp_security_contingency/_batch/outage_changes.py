"""The elements that may go out, numbered, and what the loss of each does to the equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_security import Solver
from pp_security.limits import Limits
from pp_security.outages import Outage, net_table
from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, PQ, PV, System, slot
from pp_security_contingency._batch.busbars import lone_nodes, stub_admittance
from pp_security_contingency._batch.regulation import remote_nodes

Element = tuple[str, int]
_BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_INJECTIONS = ("load", "sgen", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")


class Effects(NamedTuple):
    """A row per element. A case is an array of element numbers; the last element does nothing and pads it."""

    start: np.ndarray  # where in `branch` its rows of the grid's branches are
    branch: np.ndarray
    share: np.ndarray  # how much of those it takes out: less than 1 for one of several circuits
    node: np.ndarray  # the node of a device, or -1
    power: np.ndarray  # (elements, 3): its share of `System.power`
    source: np.ndarray  # its row of the grid's sources, or -1
    q_limits: np.ndarray  # (elements, 2): its share of `System.q_limits`
    lost_mw: np.ndarray  # (elements, 2): its load and its generation
    needs_solver: (
        np.ndarray
    )  # kernels cannot take it out, unless it has a `bus_node` and is alone in its case
    bus_node: np.ndarray  # the node that dies with a bus, or -1
    n_sources: np.ndarray  # per node
    ends: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 4), with the shunts that trip with a branch
    stub: np.ndarray  # (branches, 2): what of that stays at each end when the bus at the other goes out


def lost_mw_of_rows(base: Solver, source_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each injection and each source, its gross load and its generation."""
    grid, state, live = base.grid, base.state, base.energised
    injected = np.where(state.injection_on & live[grid.injections.node], state.injection_power.real, 0)
    supplied = np.where(state.source_on & live[grid.sources.node], source_p, 0)
    return (
        np.column_stack([base.demand_mw(), np.maximum(injected, 0) * grid.base_mva]),
        np.outer(np.maximum(supplied, 0), [0, grid.base_mva]),
    )


def has_a_slack(base: Solver) -> np.ndarray:
    """For each node, whether its island has one."""
    sources = base.grid.sources
    return np.isin(base.islands, base.islands[sources.node[sources.is_slack & base.state.source_on]])


def build_effects(base: Solver, elements: Sequence[Element], source_p: np.ndarray, limits: Limits) -> Effects:
    grid, state, count = base.grid, base.state, len(elements) + 1
    kinds = np.array([kind for kind, _ in elements] + [""])
    labels = np.array([index for _, index in elements] + [0])
    live_branch = base.live_branches
    bus_node = np.full(count, -1)
    if (is_bus := kinds == "bus").any():
        bus_node[is_bus] = lone_nodes(base, limits, labels[is_bus])
    start, branch = _branch_rows(base, kinds, labels, bus_node, live_branch)
    effects = Effects(
        start=start,
        branch=branch,
        share=np.ones(count),
        node=np.full(count, -1),
        power=np.zeros((count, 3), dtype=complex),
        source=np.full(count, -1),
        q_limits=np.zeros((count, 2)),
        lost_mw=np.zeros((count, 2)),
        needs_solver=np.zeros(count, dtype=bool),
        bus_node=bus_node,
        n_sources=np.bincount(grid.sources.node[state.source_on], minlength=len(base.x)),
        ends=np.array(grid.branches.nodes, dtype=np.int64, order="C"),
        admittance=np.where(live_branch[:, None], _with_own_shunts(base), 0),
        stub=stub_admittance(base),
    )
    injection_mw, source_mw = lost_mw_of_rows(base, source_p)
    for kind in set(kinds.tolist()) - {"", *_BRANCHES}:
        own = np.flatnonzero(kinds == kind)
        if kind in _INJECTIONS:
            rows = _fill_injections(effects, base, own, kind, labels[own])
            effects.lost_mw[own] = injection_mw[rows]
        elif kind in ("gen", "ext_grid"):
            rows = _fill_sources(effects, base, own, kind, labels[own])
            effects.lost_mw[own] = source_mw[rows]
        elif kind == "shunt":
            _fill_shunts(effects, base, own, kind, labels[own])
        elif net_table(kind) in _BRANCHES:
            effects.share[own] = 1 / np.maximum(grid.net[net_table(kind)]["parallel"].loc[labels[own]], 1)
            # With its own row in one case, it would be taken out twice.
            effects.needs_solver[own] = np.isin(labels[own], labels[kinds == net_table(kind)])
        else:
            effects.needs_solver[own] = True
    effects.node[base.system.kind[effects.node] == DEAD] = -1
    effects.needs_solver[~np.append(has_a_slack(base), True)[effects.node]] = True
    _mark_entangled(effects, base, limits)
    _mark_regulated(effects, base)
    return effects


def _branch_rows(
    base: Solver, kinds: np.ndarray, labels: np.ndarray, bus_node: np.ndarray, is_live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    owners, rows = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for kind in (kind for kind in set(kinds.tolist()) if net_table(kind) in _BRANCHES):
        own = np.flatnonzero(kinds == kind)
        found = base.grid.branches.find(net_table(kind), labels[own].tolist())
        owners.append(np.repeat(own, len(found) // len(own))[is_live[found]])
        rows.append(found[is_live[found]])
    if len(buses := np.flatnonzero(bus_node >= 0)):
        live, branches = np.flatnonzero(is_live), base.grid.branches
        entries = np.ones(2 * len(live)), (branches.nodes[live].ravel(), live.repeat(2))
        at_buses = sparse.csr_matrix(entries, shape=(len(base.x), len(branches)))[bus_node[buses]]
        owners.append(buses.repeat(np.diff(at_buses.indptr)))
        rows.append(at_buses.indices)
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return np.searchsorted(owner[order], np.arange(len(kinds) + 1)), np.concatenate(rows)[order]


def _with_own_shunts(base: Solver) -> np.ndarray:
    grid, state = base.grid, base.state
    shunts = np.flatnonzero((grid.shunt_branch >= 0) & state.shunt_on)
    rows, admittance = grid.shunt_branch[shunts], state.branch_admittance.copy()
    entry = np.where(grid.shunts.node[shunts] == grid.branches.nodes[rows, 0], 0, 3)
    np.add.at(admittance, (rows, entry), state.shunt_admittance[shunts])
    return admittance


def _fill_injections(
    effects: Effects, base: Solver, own: np.ndarray, table: str, labels: np.ndarray
) -> np.ndarray:
    injections, state = base.grid.injections, base.state
    rows = injections.find(table, labels.tolist())
    if table == "ward":
        _fill_shunts(effects, base, own, table, labels)
    effects.node[own] = np.where(state.injection_on[rows], injections.node[rows], -1)
    nominal, shares = state.injection_power[rows, None], injections.zip_shares[rows]
    effects.power[own] += nominal.real * shares.real + 1j * nominal.imag * shares.imag
    return rows


def _fill_shunts(effects: Effects, base: Solver, own: np.ndarray, table: str, labels: np.ndarray) -> None:
    grid, state = base.grid, base.state
    rows = grid.shunts.find(table, labels.tolist())
    effects.node[own] = np.where(state.shunt_on[rows], grid.shunts.node[rows], -1)
    effects.power[own, 2] = -state.shunt_admittance[rows].conj()
    in_a_bank = np.isin(rows, () if base.regulators is None else base.regulators.ladders.part_shunt)
    effects.needs_solver[own] = (grid.shunt_branch[rows] >= 0) | in_a_bank


def _fill_sources(
    effects: Effects, base: Solver, own: np.ndarray, table: str, labels: np.ndarray
) -> np.ndarray:
    sources, state = base.grid.sources, base.state
    rows = sources.find(table, labels.tolist())
    at, is_limited = sources.node[rows], np.isfinite(sources.q_limits[rows]) & base.enforce_q_lims
    effects.node[own], effects.source[own] = np.where(state.source_on[rows], at, -1), rows
    effects.power[own, 0] = state.source_p[rows]
    effects.q_limits[own] = np.where(is_limited, sources.q_limits[rows], 0.0)
    # What is left of an infinite range, or beside an svc, is summed anew only by a solver.
    is_open = (base.enforce_q_lims & ~is_limited.all(axis=1)) | base.system.b_limits[at].any(axis=1)
    effects.needs_solver[own] = sources.is_slack[rows] | ((effects.n_sources[at] > 1) & is_open)
    return rows


def _mark_entangled(effects: Effects, base: Solver, limits: Limits) -> None:
    """Leave to a solver the devices that feed a rated coupler, and circuits that have shunts of their own."""
    grid, switches = base.grid, limits.switches
    metered = np.zeros(len(effects.n_sources) + 1, dtype=bool)
    metered[grid.injections.node[switches.of_injections.indices]] = True
    metered[grid.shunts.node[switches.of_shunts.indices]] = True
    effects.needs_solver[metered[effects.node]] = True
    owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
    has_shunts = np.isin(effects.branch, grid.shunt_branch)
    is_metered = np.isin(effects.branch, grid.shunt_branch[switches.of_shunts.indices])
    effects.needs_solver[owner[is_metered | (has_shunts & (effects.share[owner] < 1))]] = True


def _mark_regulated(effects: Effects, base: Solver) -> None:
    """Leave to a solver the outages that change a regulator, and do not just stop it."""
    grid, (acting, leading) = base.grid, remote_nodes(base.system)
    if len(acting):
        sgens = grid.regulators["element_index"][grid.regulators["element"] == "sgen"]
        nodes = [acting[effects.n_sources[acting] != 1], np.intersect1d(acting, leading)]
        is_changed = np.isin(effects.node, np.concatenate(nodes)) & (effects.source >= 0)
        of_sgens = grid.injections.node[grid.injections.find("sgen", sgens.tolist())]
        effects.needs_solver[is_changed | np.isin(effects.node, of_sgens)] = True
    if base.regulators is not None:
        ladders = base.regulators.ladders
        owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
        is_circuit = np.isin(effects.branch, ladders.part_branch) & (effects.share[owner] < 1)
        effects.needs_solver[owner[is_circuit]] = True


@kernel(allocates=False)
def take_out(effects: Effects, case: np.ndarray, system: System, touched: np.ndarray) -> int:
    """Remove a case's elements from the equations. List the nodes whose equations change, and count them."""
    start, column, count = system.pattern.y_start, system.pattern.y_column, 0
    for element in case:
        for p in range(effects.start[element], effects.start[element + 1]):
            row = effects.branch[p]
            for entry in range(4):
                i, j = effects.ends[row, entry // 2], effects.ends[row, entry % 2]
                system.y[slot(start, column, i, j)] -= effects.share[element] * effects.admittance[row, entry]
                count = _note(touched, count, i)
                if effects.bus_node[element] >= 0 and i == j:
                    system.y[system.pattern.y_diagonal[i]] += effects.stub[row, entry // 2]
        if effects.node[element] >= 0:
            count = _note(touched, count, effects.node[element])
            _take_out_device(effects, case, element, system)
    return count


@kernel(allocates=False)
def _take_out_device(effects: Effects, case: np.ndarray, element: int, system: System) -> None:
    node, source = effects.node[element], effects.source[element]
    for order in range(3):
        system.power[node, order] -= effects.power[element, order]
    if source < 0:
        return
    for side in range(2):
        system.q_limits[node, side] -= effects.q_limits[element, side]
    for column in range(3 if len(system.controls.shares) else 0):
        system.controls.share_weights[source, column] = 0.0
    sources_left = effects.n_sources[node]
    for other in case:
        sources_left -= effects.source[other] >= 0 and effects.node[other] == node
    if sources_left == 0 and system.kind[node] >= PV:
        system.kind[node] = PQ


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
        for side in range(2):
            system.q_limits[i, side] = intact.q_limits[i, side]
    for unit in range(len(system.controls.shares)):
        for column in range(3):
            system.controls.share_weights[unit, column] = intact.controls.share_weights[unit, column]


def number_elements(outages: Sequence[Outage]) -> tuple[list[Element], np.ndarray]:
    """The elements that go out, and a padded row of their numbers for each outage."""
    elements = list(dict.fromkeys(element for outage in outages for element in outage))
    place = {element: number for number, element in enumerate(elements)}
    width = max([1, *map(len, outages)])
    rows = [[place[element] for element in o] + [len(elements)] * (width - len(o)) for o in outages]
    return elements, np.array(rows, dtype=np.int64).reshape(len(outages), width)
