"""Sets of buses: those that a `.sub` file names, and those that a statement describes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import pandas as pd

from pp_security.errors import OptionError, suggestion
from pp_security.outages._locate import Locator
from pp_security.outages._psse.statements import Statement, statements
from pp_security.readers import read_text

_COLUMNS = {
    **dict.fromkeys(("AREA", "AREAS"), "area"),
    **dict.fromkeys(("ZONE", "ZONES"), "zone"),
    **dict.fromkeys(("OWNER", "OWNERS"), "owner"),
    **dict.fromkeys(("KV", "KVRANGE"), "vn_kv"),
    **dict.fromkeys(("BUS", "BUSES"), "number"),
}
_RANGES = ("AREAS", "ZONES", "OWNERS", "KVRANGE", "BUSES")
_ROUNDING = 1e-6


class Subsystems:
    """The `.sub` file is opened when a statement first names a subsystem."""

    def __init__(self, path: Path | None, locator: Locator) -> None:
        self._path, self._locator = path, locator

    def buses(self, statement: Statement) -> set[int]:
        """The buses of "SUBSYSTEM 'WEST'", "AREA 2", "KV 230" and the like."""
        if statement.take("ALL"):
            statement.take("BUSES")
            return set(self._locator.net.bus.index)
        if not statement.take("SUBSYSTEM", "SYSTEM"):
            return self._selection(statement)[1]
        name = statement.word().upper()
        if self._path is None:
            raise OptionError(f"the subsystem {name[:40]} needs a .sub file of the same name as this file")
        if name not in self._named:
            raise OptionError(f"{self._path.name} has no such subsystem. {suggestion(name, self._named)}")
        if isinstance(found := self._named[name], str):
            raise OptionError(found)
        return found

    @cached_property
    def _named(self) -> dict[str, set[int] | str]:
        """The buses of each subsystem, or why they are unknown."""
        assert self._path is not None
        named: dict[str, set[int] | str] = {}
        rest = statements(read_text(self._path))
        for statement in rest:
            if statement.take("SUBSYSTEM", "SYSTEM") and statement:
                name = statement.word().upper()
                try:
                    named[name] = self._group(statement, rest, is_join=False)
                except OptionError as error:
                    named[name] = f"{self._path.name}, {error}"
        return named

    def _group(self, statement: Statement, rest: Iterator[Statement], *, is_join: bool) -> set[int]:
        """Up to END. Selections add up, except that in a JOIN those of different kinds must all hold."""
        by_kind: dict[str, set[int]] = {}
        skipped: set[int] = set()
        while not statement.take("END"):
            if not statement:
                if (following := next(rest, None)) is None:
                    raise OptionError(f"line {statement.line}: END is missing: the file is cut short")
                statement = following
            elif not is_join and statement.take("JOIN"):
                if statement and statement.peek() not in _COLUMNS:
                    statement.word()
                by_kind.setdefault("join", set()).update(self._group(statement, rest, is_join=True))
            elif not is_join and statement.take("PARTICIPATE"):
                # The shares are those of a transfer, but the buses belong to the subsystem.
                by_kind.setdefault("number", set()).update(self._participants(rest))
            else:
                try:
                    is_skipped = statement.take("SKIP")
                    kind, buses = self._selection(statement)
                except OptionError as error:
                    raise OptionError(f"line {statement.line}: {error}") from None
                (skipped if is_skipped else by_kind.setdefault(kind, set())).update(buses)
        sets = list(by_kind.values()) or [set()]
        return (set.intersection(*sets) if is_join else set.union(*sets)) - skipped

    def _participants(self, rest: Iterator[Statement]) -> Iterator[int]:
        for statement in rest:
            if statement.take("END"):
                return
            try:
                yield statement.bus(self._locator)
            except OptionError as error:
                raise OptionError(f"line {statement.line}: {error}") from None

    def _selection(self, statement: Statement) -> tuple[str, set[int]]:
        keyword, buses = statement.expect(*_COLUMNS), self._locator.net.bus
        column = _COLUMNS[keyword]
        if keyword == "BUS":
            return column, {statement.bus(self._locator)}
        low = statement.number()
        high = statement.number() if keyword in _RANGES else low
        if column != "number" and column not in buses:
            raise OptionError(f"net.bus has no column {column!r}")
        values = buses.index if column == "number" else pd.to_numeric(buses[column], errors="coerce")
        return column, set(buses.index[(values >= low - _ROUNDING) & (values <= high + _ROUNDING)])
