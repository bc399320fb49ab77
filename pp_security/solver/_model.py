"""From the state of each element to the arrays of a `System`."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from pp_security.errors import DataError, UnsupportedError
from pp_security.flow import FlowOptions
from pp_security.grid import Elements, Grid
from pp_security.solver._pattern import build_pattern
from pp_security.solver._state import State, total
from pp_security.solver._supply import Supply
from pp_security.solver._system import DEAD, PQ, PV, REF, Controls, Pattern, System

_TOLERANCE_PU = 1e-8


@dataclass(frozen=True)
class Layout:
    """What stays fixed for a grid: the pattern, and the control nodes."""

    pattern: Pattern
    branch_entries: np.ndarray
    series_rows: np.ndarray
    controls: Controls
    share_units: np.ndarray  # the place of each of `controls.share_nodes` among the sources and injections


def layout_of(grid: Grid, n_shared: int, regulated: np.ndarray) -> Layout:
    """With control nodes for that many parts whose units share their imbalance. Any unit may join any.

    `regulated` are the pairs of nodes that regulators couple.
    """
    key = ("layout", n_shared, regulated.tobytes())
    if key not in grid._derived:
        sources, injections = grid.sources, grid.injections
        rows, settings = grid._series_controls()
        series = np.column_stack([grid.n_nodes + np.arange(len(rows)), grid.branches.nodes[rows]])
        controls = grid.n_nodes + len(rows) + np.arange(n_shared)
        may_share = np.concatenate(
            [np.isin(sources.table, ("gen", "ext_grid")), injections.slack_weight != 0]
        )
        units = np.flatnonzero(may_share & bool(n_shared))
        nodes = np.concatenate([sources.node, injections.node])[units]
        shares = np.column_stack([controls.repeat(len(nodes)), np.tile(nodes, n_shared)])
        couplings = np.concatenate([series[:, :2], series[:, ::2], shares, regulated])
        pattern, entries = build_pattern(grid.n_nodes + len(rows) + n_shared, grid.branches.nodes, couplings)
        blank = Controls(
            series_nodes=series,
            series_settings=settings,
            series_stamped=np.zeros(len(series)),
            slack_nodes=np.column_stack([controls, np.zeros(n_shared, dtype=np.int64)]),
            share_nodes=shares[: len(nodes)].copy(),
            shares=np.zeros(len(nodes)),
            slack_settings=np.zeros((n_shared, 2)),
            share_weights=np.zeros((len(nodes), 3)),
            share_room=np.zeros((len(nodes), 2)),
            taken=np.zeros(len(nodes)),
        )
        grid._derived[key] = Layout(pattern, entries, rows, blank, units)
    return grid._derived[key]


def blank_system(layout: Layout, *, has_droop: bool) -> System:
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
        droop=np.tile([1.0, 0.0], (n if has_droop else 0, 1)),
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


def keeps_q_limits(grid: Grid, flow: FlowOptions, supply: Supply, is_outside: np.ndarray) -> np.ndarray:
    """For each source. A slack has none, unless it is a unit like the others that only gives the angle."""
    sources = grid.sources
    is_bound = ~sources.is_slack | (flow.redispatches & ~is_outside & ~supply.is_fixed)
    return (sources.table == "svc") | (flow.enforce_q_lims & is_bound)


def fill_sources(
    grid: Grid, state: State, system: System, supply: Supply, *, limited: np.ndarray, release: bool
) -> np.ndarray:
    """Set kinds, set points and limits, with no node at a limit. Return each node's reference angle."""
    sources, n, kind, energised = grid.sources, len(system.kind), system.kind, supply.energised
    on = state.source_on & energised[sources.node]
    node, is_svc = sources.node[on], sources.table == "svc"
    kind[:] = DEAD
    kind[: grid.n_nodes][energised] = PQ
    kind[node], kind[sources.node[supply.is_fixed]] = PV, REF
    system.vm_set[:], system.regulated[:] = 1.0, np.arange(n)
    system.vm_set[node], system.regulated[node] = state.source_vm_pu[on], sources.regulated_node[on]
    angle = np.zeros(n)
    is_ext_grid = sources.table == "ext_grid"
    with_angle = state.source_on & is_ext_grid
    # A bus stays the reference when its ext_grid is out.
    angle[sources.node[is_ext_grid & sources.in_service]] = sources.va_rad[is_ext_grid & sources.in_service]
    angle[sources.node[with_angle]] = sources.va_rad[with_angle]
    _check_set_points(grid, state, system, on, with_angle & ~np.isclose(sources.va_rad, angle[sources.node]))

    limited = on & limited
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


def fill_series(layout: Layout, state: State, system: System) -> None:
    """Engage the control node of each tcsc that is in service."""
    controls, kind = system.controls, system.kind
    series = controls.series_nodes
    kind[series[:, 0]] = np.where(
        state.branch_on[layout.series_rows] & (kind[series[:, 1]] != DEAD), PV, DEAD
    )


def fill_shares(layout: Layout, system: System, supply: Supply, angle: np.ndarray) -> None:
    """Engage a control node for each part whose units share its imbalance."""
    controls, kind = system.controls, system.kind
    if not len(controls.slack_nodes):
        return
    references, units = np.array(supply.references, dtype=np.int64), layout.share_units
    engaged = controls.slack_nodes[: len(references), 0]
    kind[engaged], system.weight[engaged] = PV, system.weight[references]
    controls.slack_nodes[: len(references), 1] = references
    stiffness = np.abs(system.y[system.pattern.y_diagonal[references]])
    controls.slack_settings[: len(references)] = np.column_stack(
        [angle[references], np.maximum(stiffness, 1e-3)]
    )
    controls.share_nodes[:, 0] = controls.slack_nodes[np.maximum(supply.part[units], 0), 0]
    controls.share_weights[:], controls.share_room[:] = supply.weights[units], supply.room[units]
    controls.shares[:] = controls.taken[:] = 0.0
