"""Units that hold another bus, alone or together, and those that have a slope.

Each follows V + slope Q = V_set. A unit without a slope of its own gets a tiny one, in inverse proportion
to its share. That shares the Mvar of a group with no further unknown, leaves each unit its own Q limits, and
gives the LU a pivot although the unit's own voltage is not in its equation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_security.flow import FlowOptions
from pp_security.grid import Grid
from pp_security.solver._state import State, total
from pp_security.solver._system import PQ, PV, REF, System

# How far a held voltage gives way when its units deliver their whole range.
_GIVE_PU = 1e-8
_RANGE_MVAR = (10.0, 1e4)
# A voltage is known to this much, and a group's equation must not ask for more.
_VM_ROUNDING_PU = 1e-14


@dataclass(frozen=True, eq=False)
class RemoteUnits:
    """A row for each regulator of the kind "remote"."""

    is_sgen: np.ndarray
    rows: np.ndarray  # of the grid's sources, or for an sgen its injections
    node: np.ndarray
    held: np.ndarray
    vm_pu: np.ndarray
    share: np.ndarray
    slope: np.ndarray
    q_limits: np.ndarray  # of an sgen
    table_rows: np.ndarray  # of `Grid.regulators`

    @classmethod
    def of(cls, grid: Grid, kinds: frozenset[str]) -> RemoteUnits | None:
        if "remote" not in kinds:
            return None
        if "remote" not in grid._derived:
            grid._derived["remote"] = cls._read(grid)
        return grid._derived["remote"]

    @classmethod
    def _read(cls, grid: Grid) -> RemoteUnits | None:
        table = grid.regulators[grid.regulators["kind"] == "remote"]
        keys = list(zip(table["element"], table["element_index"], strict=True))
        # An svc that is not controllable is a fixed shunt.
        can_act = [key[0] == "sgen" or key in grid.sources for key in keys]
        if not any(can_act):
            return None
        table, keys = table[can_act], [key for key, acts in zip(keys, can_act, strict=True) if acts]
        is_sgen = (table["element"] == "sgen").to_numpy()
        groups = [grid.injections if key[0] == "sgen" else grid.sources for key in keys]
        rows = np.array([group.find(*key)[0] for group, key in zip(groups, keys, strict=True)])
        q_limits, sgens = np.tile([-np.inf, np.inf], (len(rows), 1)), grid._tables["sgen"]
        places = sgens.frame.index.get_indexer(table["element_index"][is_sgen])
        q_limits[is_sgen] = sgens.limits("min_q_mvar", "max_q_mvar")[places] / grid.base_mva
        # Units that share a bus aim at one voltage, whichever of them run.
        held, is_sloped = grid.nodes(table["bus"]), table["slope_pu_per_mvar"] > 0
        first_of_group = table["min_vm_pu"].groupby([held, is_sloped]).transform("first")
        return cls(
            is_sgen=is_sgen,
            rows=rows,
            node=np.array([group.node[row] for group, row in zip(groups, rows, strict=True)]),
            held=held,
            vm_pu=table["min_vm_pu"].where(is_sloped, first_of_group).to_numpy(),
            share=table["share"].to_numpy(),
            slope=table["slope_pu_per_mvar"].to_numpy() * grid.base_mva,
            q_limits=q_limits,
            table_rows=table.index.to_numpy(),
        )

    @property
    def couplings(self) -> np.ndarray:
        return np.column_stack([self.node, self.held])

    def acting(self, grid: Grid, state: State, system: System, island: np.ndarray) -> np.ndarray:
        """Those that run and can reach their bus. Any other holds its own, as it does without a regulator.

        No unit can move a bus that an outside grid or `hold_voltage` holds, and an sgen leaves its bus to a
        source there.
        """
        on, is_sgen = np.empty(len(self.rows), dtype=bool), self.is_sgen
        on[~is_sgen] = state.source_on[self.rows[~is_sgen]]
        has_source = np.isin(self.node[is_sgen], grid.sources.node[state.source_on])
        on[is_sgen] = state.injection_on[self.rows[is_sgen]] & ~has_source
        on &= (system.kind[self.node] >= REF) & (island[self.node] == island[self.held])
        by_hand = list(state.held_vm_pu)
        is_stiff = (system.kind[self.held] == REF) & ~np.isin(self.held, self.node[on])
        return on & ~is_stiff & ~np.isin(self.held, by_hand) & ~np.isin(self.node, by_hand)

    def fill(self, grid: Grid, flow: FlowOptions, state: State, system: System, on: np.ndarray) -> None:
        """Turn the acting units' nodes, which `fill_sources` left holding themselves, to their buses."""
        n = len(system.kind)
        system.droop[:] = (1.0, 0.0)
        self._add_sgens(flow, state, system, on & self.is_sgen)
        nodes, first = np.unique(self.node[on], return_index=True)
        rows = np.flatnonzero(on)[first]
        system.regulated[nodes], system.vm_set[nodes] = self.held[rows], state.remote_vm_pu[rows]
        share = total(self.node[on], self.share[on], n)
        with np.errstate(divide="ignore"):
            slope = 1 / total(self.node[on], 1 / self.slope[on], n)
        sloped = nodes[slope[nodes] > 0]
        system.droop[sloped, 1] = slope[sloped]
        exact = np.setdiff1d(nodes, sloped)
        # Whatever holds one of these buses from the bus itself is one of its group.
        is_local = (system.kind == PV) & (system.regulated == np.arange(n)) & (share == 0)
        joiners = np.intersect1d(np.flatnonzero(is_local), system.regulated[exact])
        share[joiners] = 100.0
        self._form_groups(grid, system, np.concatenate([exact, joiners]), share)

    def _add_sgens(self, flow: FlowOptions, state: State, system: System, on: np.ndarray) -> None:
        """An sgen's node regulates with the Mvar that it adds to its scheduled ones."""
        nodes, n = self.node[on], len(system.kind)
        system.kind[nodes[system.kind[nodes] == PQ]] = PV
        if flow.enforce_q_lims:
            room = self.q_limits[on] - state.injection_power[self.rows[on], None].imag
            system.q_limits[nodes] = np.column_stack([total(nodes, side, n)[nodes] for side in room.T])
            system.releasable[nodes] = flow.release_q_lims & (np.ptp(system.q_limits[nodes], axis=1) > 0)

    @staticmethod
    def _form_groups(grid: Grid, system: System, nodes: np.ndarray, share: np.ndarray) -> None:
        held, n = system.regulated[nodes].astype(np.int64), len(system.kind)
        # The first of a group, which holds from afar, has its set point.
        _, first, group = np.unique(held, return_index=True, return_inverse=True)
        system.vm_set[nodes] = system.vm_set[nodes[first]][group]
        spans = np.nan_to_num(
            np.ptp(system.q_limits[nodes], axis=1) + np.ptp(system.b_limits[nodes], axis=1), posinf=0
        )
        span = np.clip(total(held, spans, n)[held], *np.divide(_RANGE_MVAR, grid.base_mva))
        slope = _GIVE_PU / span * total(held, share[nodes], n)[held] / share[nodes]
        # In a group the equation decides a share of Q, so it is scaled up until the tolerance means that.
        gain = np.where(
            np.bincount(held, minlength=n)[held] > 1, 1 / (system.weight[nodes] * _VM_ROUNDING_PU), 1.0
        )
        system.droop[nodes] = np.column_stack([gain, gain * slope])
