"""Where banks may go, and how buses follow each other."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, dijkstra

from pp_security import Grid, OptionError, Solver
from pp_security.checks import as_list
from pp_security.errors import listing
from pp_security.solver.kernels import DEAD, PQ, PV


def candidate_buses(
    solver: Solver, candidates: Iterable[int] | None, forbidden: Iterable[int] | None
) -> pd.Index:
    """One bus for each node where a bank would change something, in rising order."""
    grid, system = solver.grid, solver.system
    buses = grid.buses if candidates is None else _known(solver, "candidates", candidates)
    if not len(buses):
        raise OptionError("candidates is empty: list at least one bus, or leave it out to allow all")
    dead = system.kind[grid.nodes(buses)] == DEAD
    if candidates is not None and dead.any():
        raise OptionError(f"candidates: bus {listing(buses[dead])} is out of service or has no supply")
    if forbidden is not None:
        buses = buses.difference(_known(solver, "forbidden", forbidden))
    buses = buses.unique().sort_values()
    nodes = grid.nodes(buses)
    # A source that holds the voltage only gives less when a bank joins it, until it meets a limit.
    can_let_go = (system.kind == PV) & np.isfinite(system.q_limits).any(axis=1)
    useful = ((system.kind >= PQ) | can_let_go)[nodes] & ~pd.Index(nodes).duplicated()
    if not useful.any():
        raise OptionError(
            "no candidate bus is left: each is forbidden, or has a source that holds its voltage, "
            "where a bank changes nothing"
        )
    return pd.Index(buses[useful], dtype="int64", name="bus")


def _known(solver: Solver, option: str, buses: Iterable[int]) -> pd.Index:
    listed = as_list(buses)
    if any(isinstance(bus, bool | np.bool_) for bus in listed):
        raise OptionError(f"{option} must list buses, not a mask: write net.bus.index[mask]")
    try:
        solver.grid.nodes(listed)
    except OptionError as error:
        raise OptionError(f"{option}: {error}") from None
    return pd.Index(listed, dtype="int64")


def adjacent_sites(solver: Solver, nodes: np.ndarray) -> list[np.ndarray]:
    """For each of the nodes, the positions of those next to it, looking past nodes that are not listed."""
    n = solver.grid.n_nodes
    ends = solver.grid.branches.nodes[solver.state.branch_on]
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(n, n))
    nearest = dijkstra(
        graph, directed=False, indices=nodes, unweighted=True, min_only=True, return_predecessors=True
    )[2]
    pairs = pd.Index(nodes).get_indexer(nearest)[ends]
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
    pairs = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
    return np.split(pairs[:, 1], np.searchsorted(pairs[:, 0], np.arange(1, len(nodes))))


def along_the_feeders(grid: Grid) -> pd.Index:
    """The buses as a walk from the slacks meets them, lower numbers first: the order of a voltage profile."""
    n, sources = grid.n_nodes, grid.sources
    rank = np.append(grid.node_bus.argsort(kind="stable").argsort(), n)
    slacks = sources.node[sources.is_slack & sources.in_service]
    roots = np.column_stack([np.full(len(slacks), n), slacks])
    ends = rank[np.concatenate([grid.branches.nodes[grid.branches.in_service], roots])]
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(n + 1, n + 1))
    walk = depth_first_order((graph + graph.T).sorted_indices(), n, return_predecessors=False)
    return grid.buses[pd.Index(walk).get_indexer(rank[grid.bus_node]).argsort(kind="stable")]
