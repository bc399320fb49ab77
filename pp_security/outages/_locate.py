"""Finding elements as grid files name them: by their buses, and a circuit or unit id."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from pp_security._schema import BRANCH_ENDS, status_column
from pp_security.errors import OptionError, listing
from pp_security.outages._forms import Element

if TYPE_CHECKING:
    from pandapower import pandapowerNet

UNIT_TABLES = ("ext_grid", "gen", "sgen")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ENDS = {**BRANCH_ENDS, "switch": ("bus", "element")}


class Branch(NamedTuple):
    element: Element
    buses: tuple[int, ...]
    circuit: str
    in_service: bool


class Locator:
    """A net read from a grid file keeps that file's ids. In any other, they count from 1 in index order."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net = net
        self._rows_at: dict[str, dict[int, list[dict[str, Any]]]] = {}

    @cached_property
    def branches(self) -> dict[frozenset[int], list[Branch]]:
        """The branches between each two or three buses. A switch is one only if a file listed it so."""
        found: dict[frozenset[int], list[Branch]] = defaultdict(list)
        for table, ends in _ENDS.items():
            rows = self.net[table].sort_index().reindex(columns=["circuit", status_column(table), *ends])
            for index, circuit, is_on, *buses in rows.itertuples(name=None):
                if table != "switch" or not pd.isna(circuit):
                    parallels = found[frozenset(map(int, buses))]
                    label = str(len(parallels) + 1) if pd.isna(circuit) else word(circuit)
                    parallels.append(Branch((table, int(index)), tuple(map(int, buses)), label, bool(is_on)))
        return dict(found)

    def branch(self, buses: list[int], circuit: Any = None, *, usual: str | None = None) -> Element:
        """`usual` is the circuit that is meant, among several, when none is named."""
        place = f"buses {' and '.join(map(word, buses))}"
        if not (found := self.branches.get(frozenset(buses))):
            raise OptionError(f"no branch joins {place}")
        circuit = usual if circuit is None and len(found) > 1 else circuit
        matches = [one for one in found if circuit is None or one.circuit == word(circuit)]
        matches = matches or [one for one in found if one.circuit.lstrip("0") == word(circuit).lstrip("0")]
        if len(matches) != 1:
            circuits = listing(one.circuit for one in found)
            raise OptionError(f"{place} are joined by the circuits {circuits}; circuit must name one of them")
        return matches[0].element

    def bus(self, number: int) -> int:
        if number not in self.net.bus.index:
            raise OptionError(f"there is no bus {number}")
        return number

    def rows_at(self, bus: int, *tables: str) -> list[dict[str, Any]]:
        """The rows at a bus in the file's order, each with its `element` and a `unit` id."""
        for table in set(tables) - set(self._rows_at):
            by_bus = self._rows_at[table] = defaultdict(list)
            frame = self.net[table].sort_index()
            frame = frame.reindex(columns=["bus", "unit", "name", "type", "file_row", "in_service"])
            for index, row in zip(frame.index, frame.to_dict("records"), strict=True):
                by_bus[row["bus"]].append({**row, "element": (table, int(index))})
        rows = [row for table in tables for row in self._rows_at[table].get(self.bus(bus), ())]
        rows.sort(key=lambda row: 0 if pd.isna(row["file_row"]) else row["file_row"])
        return [
            row | {"unit": str(n) if pd.isna(row["unit"]) else word(row["unit"])}
            for n, row in enumerate(rows, 1)
        ]

    def machines(self, bus: int) -> list[dict[str, Any]]:
        """The rows of the units at a bus, without what only stands in for a converter or a load's own."""
        rows = self.rows_at(bus, *UNIT_TABLES)
        return [row for row in rows if str(row["type"]) not in ("converter", "distributed", "svc")]


def word(cell: Any) -> str:
    """An id as text. A spreadsheet makes 1.0 of the circuit 1."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip().upper()
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)
