"""The currents of rated switches that have no impedance, and so are no branches of the power flow.

A switch at a transformer carries that end's current, and one at a line, as in runpp, the greater of the
line's two. Between buses, Kirchhoff's law gives it from
all that is connected on one side. Switches that form a loop are taken to have equal impedances.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pp_security._schema import SWITCHED_TABLES

if TYPE_CHECKING:
    from pp_security.grid import Grid
    from pp_security.solver import Solver

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Switches:
    """A row per rated switch. Each matrix has the share that it carries of what flows into an element."""

    index: np.ndarray
    node: np.ndarray
    rated_current: np.ndarray  # per unit
    in_loop: np.ndarray
    far_end: np.ndarray  # for a closed switch of a line, the column of the line's other end; else -1
    of_ends: sparse.csr_matrix  # the columns 2b and 2b + 1 are the ends of branch b
    of_injections: sparse.csr_matrix
    of_shunts: sparse.csr_matrix
    of_sources: sparse.csr_matrix

    def __len__(self) -> int:
        return len(self.index)

    def loading_percent(
        self, solver: Solver, vm_pu: np.ndarray, branch_power: np.ndarray, source_power: np.ndarray | None
    ) -> np.ndarray:
        """(cases, switches), for magnitudes (cases, nodes) and branch flows (cases, branches, 2).

        The loads and shunts are the solver's. `source_power` is needed if `of_sources` has entries.
        """
        grid, state, vm_pu = solver.grid, solver.state, np.nan_to_num(vm_pu)
        injected = grid.injections._power_at(np.where(state.injection_on, state.injection_power, 0), vm_pu)
        absorbed = (
            np.where(state.shunt_on, state.shunt_admittance.conj(), 0) * vm_pu[:, grid.shunts.node] ** 2
        )
        power = self.of_ends @ branch_power.reshape(len(vm_pu), -1).T
        power += self.of_shunts @ absorbed.T - self.of_injections @ injected.T
        if source_power is not None:
            power -= self.of_sources @ source_power.T
        vm_pu = np.where(vm_pu > 0, vm_pu, np.inf)
        current = np.abs(power.T) / vm_pu[:, self.node]
        at_lines = np.flatnonzero(self.far_end >= 0)
        far = self.far_end[at_lines]
        far_current = (
            np.abs(branch_power.reshape(len(vm_pu), -1)[:, far]) / vm_pu[:, grid.branches.nodes.ravel()[far]]
        )
        current[:, at_lines] = np.maximum(current[:, at_lines], far_current)
        return 100 * current / self.rated_current


def switches_of(grid: Grid) -> Switches:
    if "switches" not in grid._derived:
        grid._derived["switches"] = _read(grid)
    return grid._derived["switches"]


def _read(grid: Grid) -> Switches:
    table, bus, branches = grid._tables["switch"], grid._tables["bus"], grid.branches
    rated_ka, kind = table.numbers("in_ka", np.nan), np.asarray(table.frame.get("et", []), dtype=object)
    has_impedance = (kind == "b") & (table.numbers("z_ohm", 0.0) > 0)
    rows = np.flatnonzero((rated_ka > 0) & np.isfinite(rated_ka) & ~has_impedance)
    if not len(rows):
        empty = sparse.csr_matrix((0, 0))
        return Switches(rows, rows, np.empty(0), np.empty(0, dtype=bool), rows, empty, empty, empty, empty)
    node = grid.bus_node[table.positions("bus", bus, np.isin(np.arange(len(table)), rows))[rows]]
    of_buses, in_loop = _bus_shares(grid, rows, (kind == "b") & ~has_impedance)

    def at_buses(buses: np.ndarray, nodes: np.ndarray) -> sparse.csr_matrix:
        # An end behind an open switch, or inside an element, draws nothing from the bus that it names.
        places = grid.buses.get_indexer(buses)
        connected = np.flatnonzero((places >= 0) & (grid.bus_node[places] == nodes))
        links = (np.ones(len(connected)), (places[connected], connected))
        return of_buses @ sparse.csr_matrix(links, shape=(len(grid.buses), len(buses)))

    own_ends, far_end = _own_ends(grid, rows), np.full(len(rows), -1)
    places, ends = own_ends.nonzero()
    far_end[places] = np.where(branches.table[ends // 2] == "line", ends ^ 1, -1)
    return Switches(
        far_end=far_end,
        index=table.index[rows],
        node=node,
        rated_current=rated_ka[rows] * np.sqrt(3) * grid.node_kv[node] / grid.base_mva,
        in_loop=in_loop,
        of_ends=at_buses(branches.buses.ravel(), branches.nodes.ravel()) + own_ends,
        of_injections=at_buses(grid.injections.bus, grid.injections.node),
        of_shunts=at_buses(grid.shunts.bus, grid.shunts.node),
        of_sources=at_buses(grid.sources.bus, grid.sources.node),
    )


def _own_ends(grid: Grid, rows: np.ndarray) -> sparse.csr_matrix:
    """A one at the branch end behind each closed switch of a line or transformer."""
    branches, switches = grid.branches, grid._tables["switch"].frame.iloc[rows]
    shares = sparse.lil_matrix((len(rows), 2 * len(branches)))
    for place, switch in enumerate(switches.itertuples()):
        element = (SWITCHED_TABLES.get(switch.et, ""), int(switch.element))
        if switch.closed and (found := branches._end_at(*element, switch.bus)):
            row, end = found
            shares[place, 2 * row + end] = 1.0
    return shares.tocsr()


def _bus_shares(grid: Grid, rows: np.ndarray, is_coupler: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The share that each switch carries of what each bus draws, and whether the switch lies in a loop."""
    table, bus = grid._tables["switch"], grid._tables["bus"]
    closed = is_coupler & (table.numbers("closed") != 0)
    ends = np.column_stack([table.positions(column, bus, closed) for column in ("bus", "element")])
    closed &= bus.in_service[ends].all(axis=1)
    node_of = np.where(closed, grid.bus_node[ends[:, 0]], -1)
    has_source = grid.buses.isin(grid.sources.bus[grid.sources.in_service])
    shares, in_loop = sparse.lil_matrix((len(rows), len(bus))), np.zeros(len(rows), dtype=bool)
    for node in np.setdiff1d(node_of[rows], -1):
        couplers, buses = np.flatnonzero(node_of == node), np.flatnonzero(grid.bus_node == node)
        # The balance is drawn from a bus with a source, so that its output need not be known.
        others = np.delete(buses, has_source[buses].argmax())
        incidence = 1.0 * (ends[couplers, :1] == others) - (ends[couplers, 1:] == others)
        carried = np.linalg.solve(incidence.T @ incidence, incidence.T).T
        places = np.flatnonzero(node_of[rows] == node)
        own = np.searchsorted(couplers, rows[places])
        in_loop[places] = (carried * incidence).sum(axis=1)[own] < 1 - _ROUNDING
        shares[np.ix_(places, others)] = np.where(np.abs(carried[own]) > _ROUNDING, carried[own], 0.0)
    return shares.tocsr(), in_loop
