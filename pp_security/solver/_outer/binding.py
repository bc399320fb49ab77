"""Between a solver's state and its regulators as kernels see them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import DataError
from pp_security.grid import Grid
from pp_security.solver._outer.devices import IN_BAND, N_MEMORIES, OUT, Ladders, Regulators, move_to
from pp_security.solver._outer.tabulation import Device, Tabulation
from pp_security.solver._state import State

if TYPE_CHECKING:
    from pp_security.solver._model import Layout
    from pp_security.solver._solver import Solver


@dataclass(frozen=True, eq=False)
class Binding:
    """The devices of one grid. The arrays have a row per part."""

    devices: list[Device]
    ladders: Ladders  # without `part_entries`, which are those of a layout
    owner: np.ndarray
    is_shunt: np.ndarray
    rows: np.ndarray  # of the grid's branches, or its shunts

    @classmethod
    def of(cls, grid: Grid, kinds: frozenset[str]) -> Binding | None:
        if not kinds - {"remote"}:
            return None
        key = ("binding", kinds)
        if key not in grid._derived:
            tabulation = Tabulation.of(grid, kinds)
            grid._derived[key] = cls._build(grid, tabulation) if tabulation.devices else None
        return grid._derived[key]

    @classmethod
    def _build(cls, grid: Grid, tabulation: Tabulation) -> Binding:
        devices = tabulation.devices
        counts = np.array([len(device.parts) for device in devices])
        lengths = np.array([device.admittance.shape[1] for device in devices])
        owner, rows = np.repeat(np.arange(len(devices)), counts), np.concatenate([d.parts for d in devices])
        is_shunt = np.array([device.is_shunt for device in devices])[owner]
        nodes = np.empty((len(rows), 2), dtype=np.int64)
        nodes[is_shunt], nodes[~is_shunt] = (
            grid.shunts.node[rows[is_shunt], None],
            grid.branches.nodes[rows[~is_shunt]],
        )
        holds_flow = np.array([device.row.kind == "phase" for device in devices])
        held = grid.nodes([device.row.bus for device in devices]).astype(np.int64)
        for number in np.flatnonzero(holds_flow):
            held[number] = _measured_node(grid, devices[number])
        voltages = np.array([(d.row.min_vm_pu, d.row.max_vm_pu) for d in devices], dtype=float)
        powers = np.array([(d.row.min_p_mw, d.row.max_p_mw) for d in devices], dtype=float) / grid.base_mva
        part_branch = rows.astype(np.int64)
        part_branch[is_shunt] = grid.shunt_branch[rows[is_shunt]]
        ladders = Ladders(
            held=held,
            holds_flow=holds_flow,
            band=np.where(holds_flow[:, None], powers, voltages),
            last=lengths - 1.0,
            effect=tabulation.effect,
            is_continuous=np.array([device.row.continuous for device in devices], dtype=bool),
            is_smooth=np.array([device.is_smooth for device in devices], dtype=bool),
            first_part=np.append(0, np.cumsum(counts)),
            part_nodes=nodes,
            part_entries=np.zeros((len(rows), 4), dtype=np.int64),
            part_table=np.cumsum(lengths[owner]) - lengths[owner],
            table=np.concatenate([device.admittance.reshape(-1, 4) for device in devices]),
            setting=np.concatenate([device.settings.ravel() for device in devices]).astype(float),
            part_branch=part_branch,
            part_shunt=np.where(is_shunt, rows, -1).astype(np.int64),
        )
        return cls(devices, ladders, owner, is_shunt, rows)

    @property
    def couplings(self) -> np.ndarray:
        """The nodes that meet in the Jacobian once a continuous device's loop is closed."""
        ladders = self.ladders
        pairs = np.column_stack([ladders.part_nodes.ravel(), ladders.held[self.owner].repeat(2)])
        return pairs[ladders.is_continuous[self.owner].repeat(2)]

    def start(self) -> np.ndarray:
        return np.array([device.position for device in self.devices])

    def regulators(self, layout: Layout, state: State, island: np.ndarray) -> Regulators:
        """The devices as the state has them."""
        ladders, is_shunt, count = self.ladders, self.is_shunt, len(self.devices)
        shunts, branches = self.rows[is_shunt], self.rows[~is_shunt]
        entries, stamped = (
            np.empty((len(is_shunt), 4), dtype=np.int64),
            np.zeros((len(is_shunt), 4), dtype=complex),
        )
        entries[is_shunt] = layout.pattern.y_diagonal[ladders.part_nodes[is_shunt, :1]]
        entries[~is_shunt] = layout.branch_entries[branches]
        stamped[is_shunt, 0], stamped[~is_shunt] = (
            state.shunt_admittance[shunts],
            state.branch_admittance[branches],
        )
        circuits, works = np.ones(len(is_shunt)), np.empty(len(is_shunt), dtype=bool)
        circuits[~is_shunt] = state.branch_share[branches]
        works[is_shunt], works[~is_shunt] = state.shunt_on[shunts], state.branch_on[branches]
        works &= island[ladders.part_nodes[:, 0]] == island[ladders.held[self.owner]]
        return Regulators(
            ladders=ladders._replace(part_entries=entries),
            position=state.position.copy(),
            status=np.where(np.bincount(self.owner, ~works, count) > 0, OUT, IN_BAND).astype(np.int8),
            stamped=stamped,
            circuits=circuits,
            memory=np.zeros((count, N_MEMORIES)),
            is_pinned=np.zeros(len(layout.pattern.lu_diagonal), dtype=bool),
            last_solution=np.zeros((len(layout.pattern.lu_diagonal), 5)),
        )

    def keep(self, regulators: Regulators, state: State) -> None:
        """Write where the devices have moved into the state, whose admittances all results read."""
        is_shunt = self.is_shunt
        state.position[:] = regulators.position
        state.shunt_admittance[self.rows[is_shunt]] = regulators.stamped[is_shunt, 0]
        state.branch_admittance[self.rows[~is_shunt]] = regulators.stamped[~is_shunt]

    def follow(self, state: State, table: str, rows: np.ndarray, setting: float) -> None:
        """A tap or a step has been set by hand, and the device starts from there."""
        for number in np.unique(self.owner[np.isin(self.rows, rows) & (self.is_shunt == (table == "shunt"))]):
            device = self.devices[number]
            if device.is_shunt:
                totals = device.admittance[..., 0].imag.sum(axis=0)
                present = state.shunt_admittance[device.parts].imag.sum()
                state.position[number] = np.round(np.interp(present, totals, np.arange(len(totals))), 7)
            elif device.setting == "tap_pos":
                first, second = device.settings[0, :2]
                state.position[number] = (setting - first) / (second - first)

    def settings(self, number: int, position: float) -> np.ndarray:
        """The tap position, angle or step of each of a device's parts."""
        device = self.devices[number]
        if position == device.position:
            return device.present
        parts = np.arange(*self.ladders.first_part[number : number + 2])
        return self.ladders.settings(parts, np.full(len(parts), position))


def _measured_node(grid: Grid, device: Device) -> int:
    (part,), row = device.parts, device.row
    at_end = grid.nodes(grid.branches.buses[part]) == grid.nodes(row.bus)[0]
    if not at_end.any():
        problem = f"its regulator measures the flow at bus {row.bus}, which is not one of its ends"
        raise DataError(problem, table=row.element, rows=[row.element_index])
    return int(grid.branches.nodes[part, at_end.argmax()])


def place(solver: Solver, positions: np.ndarray) -> None:
    """Put the devices at positions, as a kernel has left them."""
    regulators = solver.regulators
    if regulators is not None and solver._binding is not None:
        for device in np.flatnonzero(positions != regulators.position):
            move_to(solver._system, regulators, device, positions[device])
        solver._binding.keep(regulators, solver.state)
