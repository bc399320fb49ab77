"""Opening and closing lines and couplers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from pp_security import DataError, Grid, OptionError, Solver, UnsupportedError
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
        tables = self._tables(self.tables, ["switch", "line"])
        if self.index is not None and len(tables) > 1:
            raise OptionError(f"{self.name}: index needs one table. Set tables to switch or line")
        if "switch" in tables:
            yield from self._switches(grid)
        if "line" in tables:
            yield from self._lines(grid)

    def _allowed(self, grid: Grid, table: str) -> pd.DataFrame:
        frame = grid.net[table].sort_index()
        if self.index is None:
            return frame[frame["controllable"].ne(False).fillna(True)] if "controllable" in frame else frame
        wanted = list(self.index) if isinstance(self.index, Iterable) else [self.index]
        if unknown := [row for row in wanted if row not in frame.index]:
            raise DataError("named as a control, but not in the net", table=table, rows=unknown)
        return frame[frame.index.isin(wanted)]

    def _switches(self, grid: Grid) -> Iterator[Control]:
        net, allowed = grid.net, self._allowed(grid, "switch")
        live = set(net.bus.index[net.bus["in_service"].astype(bool)])
        for row in allowed[allowed["et"] == "b"].itertuples():
            if row.bus in live and row.element in live:
                yield self._switch([row.Index], bool(row.closed), (row.bus, row.element), None)
        opened = net.switch[~net.switch["closed"].astype(bool) & (net.switch["et"] != "b")].sort_index()
        for (kind, element), rows in opened.groupby(["et", "element"]):
            branch = _SWITCHED[kind], int(element)
            places = grid.branches.find(*branch)
            if rows.index.isin(allowed.index).all() and net[branch[0]].at[branch[1], "in_service"]:
                buses = [bus for bus in grid.branches.buses[places].ravel().tolist() if bus >= 0]
                yield self._switch(rows.index.tolist(), False, buses, branch)
        if self.index is not None:
            for row in allowed[allowed["closed"].astype(bool) & (allowed["et"] != "b")].itertuples():
                branch = _SWITCHED[row.et], int(row.element)
                ends = grid.branches.buses[grid.branches.find(*branch)].ravel()
                yield self._switch([row.Index], True, ends[ends >= 0].tolist(), branch)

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

    def _lines(self, grid: Grid) -> Iterator[Control]:
        switches = grid.net.switch
        is_open = set(switches["element"][(switches["et"] == "l") & ~switches["closed"].astype(bool)])
        for row in self._allowed(grid, "line")[["from_bus", "to_bus", "in_service"]].itertuples():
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
