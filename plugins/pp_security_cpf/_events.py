"""A tracer's events as a labelled table."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security_cpf._tracer import Event, Tracer

Subject = tuple[str, int | None, int | None]
_OF_REGULATORS = ("regulator_move", "regulator_limit")


def event_table(
    solver: Solver, tracer: Tracer, loadings: np.ndarray, load_mw: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """`loadings` has the multiplier of each point, and `load_mw` gives the load at any."""
    sources_at: dict[int, list[Subject]] = {}
    sources, injections = solver.grid.sources, solver.grid.injections
    for row in np.flatnonzero(solver.state.source_on).tolist():
        subject = str(sources.table[row]), sources.index[row], sources.bus[row]
        sources_at.setdefault(int(sources.node[row]), []).append(subject)
    regulation = solver.regulation().reset_index() if len(solver.system.droop) or solver.regulators else None
    if regulation is not None:
        for row in injections.find("sgen", regulation["index"][regulation["table"] == "sgen"].tolist()):
            sources_at.setdefault(
                int(injections.node[row]), [("sgen", injections.index[row], injections.bus[row])]
            )
    moves = _Moves(solver, tracer, regulation)
    rows = []
    for event in tracer.events:
        if event.name in _OF_REGULATORS:
            rows += [(event.point, np.nan, event.name, *move) for move in moves.of(event)]
        else:
            label = event.point, event.multiplier, event.name.removeprefix("switch_")
            rows += [(*label, *subject, np.nan) for subject in _subjects(solver, tracer, event, sources_at)]
    point, inside, name, table, index, bus, setting = zip(*rows, strict=True) if rows else ((),) * 7
    at = np.array(point, dtype=np.int64)
    interpolated = ~np.isnan(inside)
    loading = np.where(interpolated, inside, loadings[at])
    columns = {
        "point": at,
        "loading": loading,
        "load_mw": load_mw(loading),
        "event": np.array(name, dtype=object),
        "element": np.array(table, dtype=object),
        "element_index": pd.array(index, dtype="Int64"),
        "bus": pd.array(bus, dtype="Int64"),
        "setting": np.array(setting, dtype=float),
        "interpolated": interpolated,
    }
    return pd.DataFrame(columns)


def _subjects(
    solver: Solver, tracer: Tracer, event: Event, sources_at: dict[int, list[Subject]]
) -> list[Subject]:
    """The table, index and bus of each element that an event is about."""
    grid, branches = solver.grid, solver.grid.branches
    if event.subject < 0:
        return [("", None, None)]
    if event.name.startswith("p_"):
        return [tracer.schedule.unit(event.subject)]
    if event.name == "loading":
        return [(str(branches.table[event.subject]), branches.index[event.subject], None)]
    if event.name == "switch_loading":
        return [("switch", event.subject, None)]
    if event.name == "tcsc_limit":
        controllable = grid.net.tcsc.index[grid.net.tcsc.controllable.astype(bool)]
        return [("tcsc", controllable[event.subject - grid.n_nodes], None)]
    if event.name.endswith("_vm"):
        return [("bus", grid.node_bus[event.subject], grid.node_bus[event.subject])]
    return sources_at[event.subject]


class _Moves:
    """The elements of each device, and their settings along the curve."""

    def __init__(self, solver: Solver, tracer: Tracer, regulation: pd.DataFrame | None) -> None:
        self._regulators, self._positions = solver.regulators, tracer.positions
        self._elements: dict[int, list[Subject]] = {}
        for row in () if regulation is None else regulation.itertuples():
            self._elements.setdefault(row.device, []).append((row.table, row.index, row.bus))

    def of(self, event: Event) -> Iterator[tuple[str, int | None, int | None, float]]:
        """Of a bank that moves, only the shunts that do."""
        assert self._regulators is not None
        ladders, elements = self._regulators.ladders, self._elements[event.subject]
        parts = ladders.first_part[event.subject] + np.arange(len(elements))
        before, after = (
            ladders.settings(parts, np.full(len(parts), self._position(point, event.subject)))
            for point in (max(event.point - 1, 0), event.point)
        )
        for element, old, new in zip(elements, before, after, strict=True):
            if old != new or len(parts) == 1 or event.name != "regulator_move":
                yield *element, new

    def _position(self, point: int, device: int) -> float:
        positions = self._positions[point]
        return np.nan if positions is None else float(positions[device])
