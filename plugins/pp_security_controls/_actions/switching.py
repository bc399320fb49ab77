"""Opening and closing lines and couplers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from pp_security import Grid, Solver, UnsupportedError
from pp_security_controls._actions.base import Kind, Price
from pp_security_controls._actions.control import Cells, Control

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Line(Control):
    """A line that is switched at both ends."""

    buses: tuple[int, ...]

    def set(self, solver: Solver, value: float) -> None:
        solver.set_in_service(self.table, self.index, bool(value))


@dataclass(frozen=True, kw_only=True, eq=False)
class Switch(Control):
    """A coupler, or all the open switches of one branch.

    Attributes:
        switches: The rows of `net.switch` that it operates.
        branch: The branch that they connect, if they are no coupler.
    """

    buses: tuple[int, ...]
    switches: tuple[int, ...]
    branch: tuple[str, int] | None = None

    def set(self, solver: Solver, value: float) -> None:
        raise UnsupportedError("a switch changes the nodes, so it needs a new Grid")

    def cells(self, value: float) -> Cells:
        return {(self.table, index, self.column): value for index in self.switches}


@dataclass(frozen=True, kw_only=True)
class Switching(Kind):
    """Close open switches, open or close couplers, and open lines. A `controllable` of False forbids it.

    Attributes:
        index: Rows of `net.switch`, or of the one table in `tables`.
        tables: "switch", "line" or both.
        spare_lines: Whether a line that is out of service may be put into service. One that `index` names
            may.
        cost: For each operation.
    """

    name: str = "switch"
    tables: Sequence[str] | None = None
    spare_lines: bool = False
    cost: Price = 10.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        frames = self._frames(grid, self._tables(self.tables, ["switch", "line"]))
        if "switch" in frames:
            yield from self._switches(grid, self._allowed(frames["switch"]))
        if "line" in frames:
            yield from self._lines(grid, self._allowed(frames["line"]))

    def _allowed(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.index is None and "controllable" in frame:
            frame = frame[frame["controllable"].ne(False).fillna(True)]
        return frame.sort_index()

    def _switches(self, grid: Grid, allowed: pd.DataFrame) -> Iterator[Control]:
        net = grid.net
        live = set(net.bus.index[net.bus["in_service"].astype(bool)])
        for row in allowed[allowed["et"] == "b"].itertuples():
            if row.bus in live and row.element in live:
                yield self._switch([row.Index], bool(row.closed), (row.bus, row.element), None)
        opened = net.switch[~net.switch["closed"].astype(bool) & (net.switch["et"] != "b")].sort_index()
        for (kind, element), rows in opened.groupby(["et", "element"]):
            branch = _SWITCHED[kind], int(element)
            if rows.index.isin(allowed.index).all() and net[branch[0]].at[branch[1], "in_service"]:
                yield self._switch(rows.index.tolist(), False, _buses_of(grid, branch), branch)
        if self.index is not None:
            for row in allowed[allowed["closed"].astype(bool) & (allowed["et"] != "b")].itertuples():
                branch = _SWITCHED[row.et], int(row.element)
                yield self._switch([row.Index], True, _buses_of(grid, branch), branch)

    def _switch(
        self, switches: list[int], closed: bool, buses: Sequence[int], branch: tuple[str, int] | None
    ) -> Switch:
        return Switch(
            table="switch",
            index=int(switches[0]),
            column="closed",
            present=float(closed),
            values=[float(not closed)],
            costs=sum(self._price("cost", index) for index in switches),
            buses=tuple(map(int, buses)),
            switches=tuple(switches),
            branch=branch,
        )

    def _lines(self, grid: Grid, allowed: pd.DataFrame) -> Iterator[Control]:
        switches = grid.net.switch
        is_open = set(switches["element"][(switches["et"] == "l") & ~switches["closed"].astype(bool)])
        for row in allowed[["from_bus", "to_bus", "in_service"]].itertuples():
            if row.Index not in is_open and (row.in_service or self.spare_lines or self.index is not None):
                yield Line(
                    table="line",
                    index=int(row.Index),
                    column="in_service",
                    present=float(row.in_service),
                    values=[float(not row.in_service)],
                    costs=self._price("cost", row.Index),
                    buses=(int(row.from_bus), int(row.to_bus)),
                )


def _buses_of(grid: Grid, branch: tuple[str, int]) -> list[int]:
    ends = grid.branches.buses[grid.branches.find(*branch)].ravel()
    return ends[ends >= 0].tolist()
