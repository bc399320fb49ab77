"""From the state of each element to the arrays of a `System`."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security.errors import DataError, UnsupportedError
from pp_security.grid import Elements, Grid
from pp_security.solver._pattern import build_pattern
from pp_security.solver._system import DEAD, PQ, PV, REF, Controls, Pattern, System

_TOLERANCE_PU = 1e-8


@dataclass
class State:
    """What a solver's setters change, row for row with the grid's elements. Read it; do not write to it."""

    branch_on: np.ndarray
    branch_admittance: np.ndarray
    injection_on: np.ndarray
    injection_power: np.ndarray
    source_on: np.ndarray
    source_p: np.ndarray
    source_vm_pu: np.ndarray
    shunt_on: np.ndarray
    shunt_admittance: np.ndarray
    added_power: np.ndarray  # per node
    added_admittance: np.ndarray
    held_vm_pu: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, grid: Grid, enforce_q_lims: bool) -> State:
        alive, injections = grid.node_in_service, grid.injections
        return cls(
            branch_on=grid.branches.in_service & alive[grid.branches.nodes].all(axis=1),
            branch_admittance=grid.branches.admittance.copy(),
            injection_on=injections.in_service & alive[injections.node],
            injection_power=(injections.limited_power if enforce_q_lims else injections.power).copy(),
            source_on=grid.sources.in_service & alive[grid.sources.node],
            source_p=grid.sources.p.copy(),
            source_vm_pu=grid.sources.vm_pu.copy(),
            shunt_on=grid.shunts.in_service & alive[grid.shunts.node],
            shunt_admittance=grid.shunts.admittance.copy(),
            added_power=np.zeros(grid.n_nodes, dtype=complex),
            added_admittance=np.zeros(grid.n_nodes, dtype=complex),
        )


@dataclass(frozen=True)
class Layout:
    """What stays fixed for a grid: the pattern, and the control nodes."""

    pattern: Pattern
    branch_entries: np.ndarray
    series_rows: np.ndarray
    controls: Controls


def total(index: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Sum real or complex values by index."""
    real = np.bincount(index, values.real, n).astype(float, copy=False)
    return real + 1j * np.bincount(index, values.imag, n) if np.iscomplexobj(values) else real


def islands_of(grid: Grid, branch_on: np.ndarray) -> np.ndarray:
    ends = grid.branches.nodes[branch_on]
    graph = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(grid.n_nodes,) * 2)
    return connected_components(graph, directed=False)[1]


def slack_weights(grid: Grid, source_on: np.ndarray, injection_on: np.ndarray) -> np.ndarray:
    sources, injections = grid.sources, grid.injections
    weights = total(sources.node, sources.slack_weight * source_on, grid.n_nodes)
    return weights + total(injections.node, injections.slack_weight * injection_on, grid.n_nodes)


def layout_of(grid: Grid, distributed_slack: bool) -> Layout:
    key = ("layout", distributed_slack)
    if key not in grid._derived:
        rows, settings = grid._series_controls()
        series = np.column_stack([grid.n_nodes + np.arange(len(rows)), grid.branches.nodes[rows]])
        slack = shares = np.empty((0, 2), dtype=np.int64)
        if distributed_slack:
            slack, shares = _slack_controls(grid, first=grid.n_nodes + len(rows))
        couplings = [series[:, :2], series[:, ::2], shares]
        for control, reference in slack:
            # The control node's equation is the reference node's P balance, so it meets all that that does.
            near = [
                links[(links == reference).any(axis=1)].ravel() for links in (grid.branches.nodes, series)
            ]
            nodes = np.concatenate([[reference], *near])
            couplings.append(np.column_stack([np.full(len(nodes), control), nodes]))
        size = grid.n_nodes + len(series) + len(slack)
        pattern, entries = build_pattern(size, grid.branches.nodes, np.concatenate(couplings))
        controls = Controls(series, settings, np.zeros(len(series)), slack, shares, np.zeros(len(shares)))
        grid._derived[key] = Layout(pattern, entries, rows, controls)
    return grid._derived[key]


def _slack_controls(grid: Grid, first: int) -> tuple[np.ndarray, np.ndarray]:
    state, sources = State.of(grid, False), grid.sources
    island = islands_of(grid, state.branch_on)
    weights = slack_weights(grid, state.source_on, state.injection_on)
    weighted = np.union1d(*(group.node[group.slack_weight != 0] for group in (sources, grid.injections)))
    # As in runpp, the slack whose bus stands first in the table gives the angle.
    candidates = grid.bus_node[np.isin(grid.bus_node, sources.node[sources.is_slack & state.source_on])]
    references = candidates[np.unique(island[candidates], return_index=True)[1]]
    usable = references[total(island, weights, grid.n_nodes)[island[references]] > 0]
    if len(references) and not len(usable):
        raise DataError("a distributed slack needs a slack_weight above zero on an ext_grid, gen or xward")
    shares = [
        (first + k, node) for k, ref in enumerate(usable) for node in weighted if island[node] == island[ref]
    ]
    slack = np.column_stack([first + np.arange(len(usable)), usable])
    return slack, np.array(shares, dtype=np.int64).reshape(-1, 2)


def blank_system(layout: Layout) -> System:
    n = len(layout.pattern.lu_diagonal)
    return System(
        pattern=layout.pattern,
        controls=copy.deepcopy(layout.controls),
        y=np.zeros(len(layout.pattern.y_column), dtype=complex),
        power=np.zeros((n, 3), dtype=complex),
        kind=np.zeros(n, dtype=np.int8),
        vm_set=np.ones(n),
        regulated=np.arange(n, dtype=np.uint32),
        q_limits=np.zeros((n, 2)),
        b_limits=np.zeros((n, 2)),
        releasable=np.zeros(n, dtype=bool),
        weight=np.full(n, 1 / _TOLERANCE_PU),
    )


def fill_admittance(grid: Grid, layout: Layout, state: State, system: System) -> None:
    n, pattern, on, controls = grid.n_nodes, layout.pattern, state.branch_on, system.controls
    system.y[:] = total(layout.branch_entries[on].ravel(), state.branch_admittance[on].ravel(), len(system.y))
    shunts = total(grid.shunts.node[state.shunt_on], state.shunt_admittance[state.shunt_on], n)
    system.y[pattern.y_diagonal[:n]] += shunts + state.added_admittance
    rows = layout.series_rows
    controls.series_stamped[:] = np.where(on[rows], state.branch_admittance[rows, 0].imag, 0.0)
    # A weak node needs a tighter tolerance for the same voltage error; a stiff one cannot beat rounding.
    stiffness = np.add.reduceat(np.abs(system.y), pattern.y_start[:-1].astype(np.intp))[:n]
    tolerance = np.maximum(np.clip(1e-9 * stiffness, 1e-14, _TOLERANCE_PU), 1e-14 * stiffness)
    system.weight[:n] = 1 / tolerance
    system.weight[controls.series_nodes[:, 0]] = system.weight[controls.series_nodes[:, 2]]
    system.weight[controls.slack_nodes[:, 0]] = system.weight[controls.slack_nodes[:, 1]]


def scheduled_power(grid: Grid, injection_power: np.ndarray, source_p: np.ndarray, n: int) -> np.ndarray:
    """The (n, 3) coefficients of `System.power` for a complex power per injection and a P per source."""
    shares, power = grid.injections.zip_shares, np.zeros((n, 3), dtype=complex)
    for order in range(3):
        if shares[:, order].any():
            part = (
                injection_power.real * shares[:, order].real
                + 1j * injection_power.imag * shares[:, order].imag
            )
            power[:, order] = total(grid.injections.node, part, n)
    power[:, 0] += total(grid.sources.node, source_p, n)
    return power


def fill_power(grid: Grid, state: State, system: System) -> None:
    injected = np.where(state.injection_on, state.injection_power, 0)
    system.power[:] = scheduled_power(
        grid, injected, np.where(state.source_on, state.source_p, 0), len(system.kind)
    )
    system.power[: grid.n_nodes, 0] += state.added_power


def fill_sources(
    grid: Grid,
    layout: Layout,
    state: State,
    system: System,
    island: np.ndarray,
    *,
    enforce: bool,
    release: bool,
) -> np.ndarray:
    """Set kinds, set points and limits, with no node at a limit. Return each node's reference angle."""
    sources, n, kind = grid.sources, len(system.kind), system.kind
    slack = state.source_on & sources.is_slack
    energised = np.isin(island, island[sources.node[slack]])
    on = state.source_on & energised[sources.node]
    node, is_svc = sources.node[on], sources.table == "svc"
    kind[:] = DEAD
    kind[: grid.n_nodes][energised] = PQ
    kind[node], kind[sources.node[slack]] = PV, REF
    system.vm_set[:], system.regulated[:] = 1.0, np.arange(n)
    system.vm_set[node], system.regulated[node] = state.source_vm_pu[on], sources.regulated_node[on]
    angle = np.zeros(n)
    with_angle = slack & (sources.table == "ext_grid")
    angle[sources.node[with_angle]] = sources.va_rad[with_angle]
    _check_set_points(grid, state, system, on, with_angle & ~np.isclose(sources.va_rad, angle[sources.node]))

    limited = on & (is_svc | (enforce & ~sources.is_slack))
    if (swapped := limited & (sources.q_limits[:, 0] > sources.q_limits[:, 1])).any():
        _refuse(
            sources, swapped, "the lower Q limit is above the upper one; they may be swapped", "min_q_mvar"
        )
    q_limits = np.where(limited[:, None], sources.q_limits, [-np.inf, np.inf])
    for side, infinity in enumerate((-np.inf, np.inf)):
        system.q_limits[:, side] = infinity
        system.q_limits[node, side] = total(node, q_limits[on, side], n)[node]
        system.b_limits[:, side] = total(node, sources.b_limits[on, side], n)
    has_range = np.ptp(system.b_limits, axis=1) + (system.q_limits[:, 1] - system.q_limits[:, 0]) > 0
    system.releasable[:] = has_range & (release | (total(node, is_svc[on], n) > 0))
    for held, vm_pu in state.held_vm_pu.items():
        if kind[held] >= PV:
            kind[held], system.vm_set[held], system.q_limits[held] = PV, vm_pu, (-np.inf, np.inf)
    _fill_controls(grid, layout, state, system, island)
    return angle


def _check_set_points(grid: Grid, state: State, system: System, on: np.ndarray, askew: np.ndarray) -> None:
    sources = grid.sources
    if (differs := on & ~np.isclose(state.source_vm_pu, system.vm_set[sources.node])).any():
        together = on & (sources.node == sources.node[differs][0])
        names = " and ".join(
            f"{t} {i}" for t, i in zip(sources.table[together], sources.index[together], strict=True)
        )
        _refuse(sources, together, f"{names} hold the same bus at different voltages", "vm_pu")
    if askew.any():
        _refuse(sources, askew, "another ext_grid holds the same bus at a different angle", "va_degree")
    holders = np.bincount(sources.regulated_node[on], minlength=grid.n_nodes)
    if (
        crowded := on & (sources.regulated_node != sources.node) & (holders[sources.regulated_node] > 1)
    ).any():
        problem = (
            "another source holds the same bus, so its share of Q is undefined. Set controllable to False"
        )
        raise UnsupportedError(problem, table="ssc", rows=sources.index[crowded].tolist())


def _refuse(group: Elements, rows: np.ndarray, problem: str, column: str) -> None:
    table = str(group.table[rows][0])
    labels = np.unique(group.index[rows & (group.table == table)]).tolist()
    raise DataError(
        problem, table=table, column=column if table in ("gen", "ext_grid") else None, rows=labels
    )


def _fill_controls(grid: Grid, layout: Layout, state: State, system: System, island: np.ndarray) -> None:
    controls, kind = system.controls, system.kind
    series = controls.series_nodes
    kind[series[:, 0]] = np.where(
        state.branch_on[layout.series_rows] & (kind[series[:, 1]] != DEAD), PV, DEAD
    )
    controls.shares[:] = 0.0
    if not len(controls.slack_nodes):
        return
    weights, nodes = slack_weights(grid, state.source_on, state.injection_on), controls.share_nodes[:, 1]
    for control, reference in controls.slack_nodes:
        joined = island == island[reference]
        sharing = (controls.share_nodes[:, 0] == control) & joined[nodes]
        if kind[reference] == REF and weights[nodes[sharing]].sum() > 0:
            controls.shares[sharing] = weights[nodes[sharing]] / weights[nodes[sharing]].sum()
            kind[np.flatnonzero(joined & (kind[: grid.n_nodes] == REF))] = PV
            kind[reference], kind[control] = REF, PV
