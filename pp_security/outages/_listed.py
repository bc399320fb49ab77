"""An outage list together with what else its files said."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pp_security.errors import FileError, counted, listing, warn
from pp_security.outages._forms import Element, NamedOutage, Outage, distinct

if TYPE_CHECKING:
    from pp_security.grid import Grid


class OutageList(list[Outage]):
    """The list that `resolve_outages` returns.

    Attributes:
        notes: Sentences on what a contingency file asks for, and the list does not hold.
        n_undone: How many of its contingencies are left out.
    """

    def __init__(self, outages: Iterable[Outage] = (), like: object = None) -> None:
        super().__init__(outages)
        self.notes: tuple[str, ...] = like.notes if isinstance(like, OutageList) else ()
        self.n_undone: int = like.n_undone if isinstance(like, OutageList) else 0
        self._limit_tables: dict[str, Any] = like._limit_tables if isinstance(like, OutageList) else {}

    def monitored(self, grid: Grid) -> Grid:
        """The grid with the limits of the list's `.mon` file, or the same grid if there is none."""
        if not self._limit_tables:
            return grid
        net = copy.copy(grid.net)
        net.update(self._limit_tables)
        return type(grid)(net)


class Collector:
    """Gathers the contingencies of one file. One with a statement that cannot be done is left out whole."""

    def __init__(self, source: object) -> None:
        self._source = source
        self._elements: dict[Any, list[Element]] = {}
        self._names: dict[Any, str] = {}
        self._faults: dict[Any, str] = {}

    def add(self, key: Any, name: str, elements: Iterable[Element] = ()) -> None:
        self._names.setdefault(key, name)
        self._elements.setdefault(key, []).extend(elements)

    def remove(self, key: Any) -> None:
        self._elements.pop(key, None)
        self._names.pop(key, None)
        self._faults.pop(key, None)

    def refuse(self, key: Any, line: int, statement: str, reason: object) -> None:
        owner = f" of {self._names[key][:60]}" if key in self._names else ""
        self._faults.setdefault(key, f"line {line}{owner}, {' '.join(statement.split())[:80]!r}: {reason}")

    def finish(self) -> OutageList:
        for key, elements in self._elements.items():
            if not elements:
                self._faults.setdefault(key, f"{self._names[key][:60]} takes nothing out")
        found = OutageList(
            distinct(
                NamedOutage(dict.fromkeys(elements), self._names[key])
                for key, elements in self._elements.items()
                if key not in self._faults
            )
        )
        faults = listing((f"({fault})" for fault in self._faults.values()), 20)
        if not found:
            reasons = f" that can be done: {faults}" if faults else ""
            raise FileError(f"{self._source} lists no outage{reasons}")
        if faults:
            count = counted(len(self._faults), "contingency", "contingencies")
            found.notes = (f"{self._source}: not studied, as a statement cannot be done: {count} {faults}",)
            found.n_undone = len(self._faults)
            warn(found.notes[0])
        return found
