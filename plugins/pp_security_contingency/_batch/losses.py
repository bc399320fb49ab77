"""What outages cut off: by graph search where that tells, and else from a solver after the outage."""

from __future__ import annotations

import numpy as np

from pp_security import Solver
from pp_security.outages import Outage
from pp_security.solver.kernels import DEAD, REF
from pp_security_contingency._batch.outage_changes import Effects, has_a_slack, lost_mw_of_rows
from pp_security_contingency._batch.regulation import remote_nodes
from pp_security_contingency._batch.topology import (
    LIVE_ISLANDS,
    LOST_BUSES,
    LOST_GENERATION,
    LOST_LOAD,
    LOST_TIES,
    LOST_UNITS,
    N_LOSSES,
    N_SEARCHED,
    Trail,
    build_graph,
    list_cut_off,
    losses,
)

_LOST_MW = slice(LOST_LOAD, LOST_GENERATION + 1)
_MOST_REMEMBERED = 100_000


class Losses:
    """The search takes for dead whatever an outage parts from the references of the intact grid."""

    def __init__(self, base: Solver, effects: Effects, source_p: np.ndarray) -> None:
        self._base, self._effects = base, effects
        self._row_mw = lost_mw_of_rows(base, source_p)
        self._buses: dict[Outage, np.ndarray] = {}
        grid, sources, system, on = base.grid, base.grid.sources, base.system, base.state.source_on
        at_stake = np.zeros((len(base.x), N_SEARCHED))
        at_stake[:, LOST_BUSES] = np.bincount(grid.bus_node, minlength=len(base.x))
        nodes = np.concatenate([grid.injections.node, sources.node])
        np.add.at(at_stake[:, _LOST_MW], nodes, np.concatenate(self._row_mw))
        at_stake[sources.node[on & (sources.table == "gen") & base.flow.may_share], LOST_UNITS] = 1
        at_stake[sources.node[on & (sources.is_slack | (sources.table == "dcline"))], LOST_TIES] = 1
        at_stake[remote_nodes(system)[1], LOST_TIES] = 1
        # An island without a slack lives only as long as it has load.
        at_stake[: grid.n_nodes][~has_a_slack(base), LOST_TIES] = 1
        is_reference, shared = system.kind == REF, system.controls.slack_nodes
        is_reference[shared[system.kind[shared[:, 0]] != DEAD, 1]] = True
        self.may_split_alive = is_reference.sum() > len(set(base.islands[np.flatnonzero(is_reference)]))
        self.graph = build_graph(effects.ends, base.state.branch_on, is_reference, at_stake)

    def by_search(self, cases: np.ndarray, trail: Trail) -> np.ndarray:
        lost = np.zeros((len(cases), N_LOSSES))
        losses(self.graph, self._effects, trail, cases, lost)
        return lost

    @staticmethod
    def needs_solver(lost: np.ndarray) -> np.ndarray:
        """Where the search does not tell: what is cut off may live, or a DC link or a regulator feels it."""
        return (lost[:, LOST_TIES] > 0) | (lost[:, LOST_UNITS] > 0)

    def of_solver(self, solver: Solver, outage: Outage) -> np.ndarray:
        """One row of losses, without the columns that take a power flow."""
        grid, state, live, lost = solver.grid, solver.state, solver.energised, np.zeros(N_LOSSES)
        stay = state.injection_on & live[grid.injections.node], state.source_on & live[grid.sources.node]
        for row_mw, stays in zip(self._row_mw, stay, strict=True):
            lost[_LOST_MW] += row_mw[~stays].sum(axis=0)
        lost[LOST_BUSES] = len(self.buses_of(outage, solver))
        is_live = live[grid.bus_node]
        before = self._base.islands[self._base.grid.bus_node][is_live]
        lost[LIVE_ISLANDS] = len(np.unique(solver.islands[grid.bus_node][is_live])) - len(np.unique(before))
        return lost

    def buses_of(self, outage: Outage, solver: Solver | None = None) -> np.ndarray:
        """The places of the buses that an outage cuts off, besides those that it names."""
        if (found := self._buses.get(outage)) is None:
            base, solver = self._base, solver or self._base.after(outage)
            is_cut = base.energised[base.grid.bus_node] & ~solver.energised[solver.grid.bus_node]
            found = np.flatnonzero(is_cut & ~base.grid.buses.isin([i for kind, i in outage if kind == "bus"]))
            if len(found) and len(self._buses) < _MOST_REMEMBERED:
                self._buses[outage] = found
        return found

    def buses_by_search(self, cases: np.ndarray, trail: Trail) -> tuple[np.ndarray, np.ndarray]:
        """For each bus that a case cuts off, the case's row and the bus's place."""
        lost, bus_node = self.by_search(cases, trail), self._base.grid.bus_node
        found = np.empty((int(lost[:, LOST_BUSES].sum()), 2), dtype=np.int64)
        rows, nodes = found[: list_cut_off(self.graph, self._effects, trail, cases, lost, found)].T
        by_node = np.argsort(bus_node, kind="stable")
        counts = np.bincount(bus_node)[nodes]
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(rows, counts), by_node[
            np.repeat(np.searchsorted(bus_node[by_node], nodes), counts) + within
        ]
