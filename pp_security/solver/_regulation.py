"""A solver's regulators, as its setters and its results see them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.flow import FlowOptions
from pp_security.grid import Grid
from pp_security.solver._outer.binding import Binding
from pp_security.solver._outer.devices import OUT, STATUSES, held_value
from pp_security.solver._outer.loop import review
from pp_security.solver._remote import RemoteUnits
from pp_security.solver._system import at_limit

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver

_COLUMNS = {
    **dict.fromkeys(("table", "index", "kind", "bus", "setting"), object),
    **dict.fromkeys(("before", "after", "held", "low", "high"), float),
    "status": object,
    "device": "int64",
}


def of_grid(grid: Grid, flow: FlowOptions) -> tuple[Binding | None, RemoteUnits | None]:
    kinds = flow.regulator_kinds if grid.has_regulators else frozenset()
    return Binding.of(grid, kinds), RemoteUnits.of(grid, kinds)


def start(solver: Solver) -> None:
    """Put the net's positions and set points into a new state."""
    if solver._binding is not None:
        solver.state.position = solver._binding.start()
    if solver._remote is not None:
        solver.state.remote_vm_pu = solver._remote.vm_pu.copy()


def follow(solver: Solver, table: str, rows: np.ndarray, setting: float) -> None:
    if solver._binding is not None:
        solver._binding.follow(solver.state, table, rows, setting)


def set_remote(solver: Solver, sources: np.ndarray, vm_pu: float) -> bool:
    """Move the set point of the bus that some sources hold through a regulator, if they have one."""
    if (remote := solver._remote) is None:
        return False
    own = ~remote.is_sgen & np.isin(remote.rows, np.flatnonzero(sources))
    solver.state.remote_vm_pu[np.isin(remote.held, remote.held[own])] = vm_pu
    return bool(own.any())


def table(solver: Solver) -> pd.DataFrame:
    rows = pd.DataFrame([*_units(solver), *_devices(solver)], columns=list(_COLUMNS))
    return rows.astype(_COLUMNS | {"index": "int64", "bus": "int64"}).set_index(["table", "index"])


def _units(solver: Solver) -> Iterator[tuple[Any, ...]]:
    if (remote := solver._remote) is None:
        return
    grid, kind, vm_pu = solver.grid, solver.system.kind, np.abs(solver.voltages)
    q_mvar = solver.source_power().imag * grid.base_mva, solver.injection_power().imag * grid.base_mva
    for k, row in enumerate(grid.regulators.loc[remote.table_rows].itertuples()):
        acts, node = solver._remote_acts[k], remote.node[k]
        status = "out" if not acts else "at_limit" if at_limit(kind[node]) else "in_band"
        target = solver.system.vm_set[node] if acts else solver.state.remote_vm_pu[k]
        output = q_mvar[int(remote.is_sgen[k])][remote.rows[k]]
        values = np.nan, output, vm_pu[remote.held[k]], target, target
        yield row.element, row.element_index, "remote", row.bus, "q_mvar", *values, status, -1


def _devices(solver: Solver) -> Iterator[tuple[Any, ...]]:
    regulators, binding, grid = solver.regulators, solver._binding, solver.grid
    if regulators is None or binding is None:
        return
    review(solver.system, regulators, solver.x, solver.work)
    for number, device in enumerate(binding.devices):
        row, status = device.row, regulators.status[number]
        scale = grid.base_mva if row.kind == "phase" else 1.0
        held = np.nan if status == OUT else held_value(regulators, solver.work.v, number) * scale
        after = binding.settings(number, regulators.position[number])
        indices = grid.shunts.index[device.parts] if device.is_shunt else [row.element_index]
        for index, *settings in zip(indices, device.present, after, strict=False):
            values = *settings, held, *(regulators.ladders.band[number] * scale)
            yield row.element, index, row.kind, row.bus, device.setting, *values, STATUSES[status], number
