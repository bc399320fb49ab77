"""What the three files share: statements of words, and the ways to name buses and branches."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_security._schema import FILE_BRANCH_TABLES
from pp_security.errors import OptionError
from pp_security.outages._forms import Element
from pp_security.outages._locate import NUMBER, Locator, word

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/|^[!#]|^@!)|([^\s,'"/]+(?:/(?![*/])[^\s,/]+)*)""")
# One widely used tool writes CIRCUT.
_CIRCUIT = ("CIRCUIT", "CKT", "CIRCUT", "CIRC", "ID")


class Statement:
    """The words of a line, taken from the left. What cannot be read raises `OptionError`."""

    def __init__(self, line: int, text: str) -> None:
        self.line, self.text = line, text.strip()
        self._words: list[str] = []
        for found in _WORD.finditer(self.text):
            if found[3]:
                break
            self._words.append((found[1] or found[2] or found[4] or "").strip())
        self._words.reverse()

    def __bool__(self) -> bool:
        return bool(self._words)

    def peek(self) -> str:
        return self._words[-1].upper() if self._words else ""

    def take(self, *keywords: str) -> str:
        """The next word if it is one of these, and else nothing."""
        return self._words.pop().upper() if self.peek() in keywords else ""

    def expect(self, *keywords: str) -> str:
        if not (found := self.take(*keywords)):
            raise OptionError(f"{' or '.join(keywords[:3])} is expected, not {self.peek()[:20]!r}")
        return found

    def word(self) -> str:
        if not self._words:
            raise OptionError("it ends too early")
        return self._words.pop()

    def rest(self) -> str:
        return " ".join(self._words.pop() for _ in range(len(self._words)))

    def end(self) -> None:
        if self._words:
            raise OptionError(f"{self.peek()[:20]!r} is not understood")

    def has_number(self) -> bool:
        return NUMBER.fullmatch(self.peek()) is not None

    def number(self) -> float:
        if not self.has_number() or not math.isfinite(float(self.peek())):
            raise OptionError(f"a number is expected, not {self.peek()[:20]!r}")
        return float(self.word())

    def bus(self, locator: Locator) -> int:
        """A number, or a name that may end with the base voltage: 'NORTH 230.00'."""
        self.take("BUS")
        text = self.word()
        if re.fullmatch(r"-?\d{1,18}", text):
            return locator.bus(abs(int(text)))
        buses = locator.net.bus
        names = buses["name"].astype(str).str.upper().str.strip()
        matches = names == text.upper()
        if not matches.any() and (parts := re.fullmatch(r"(.{1,40}?)\s*(\d+\.?\d*)", text.upper())):
            matches = (names == parts[1]) & ((buses["vn_kv"] - float(parts[2])).abs() < 0.05)
        if matches.sum() != 1:
            raise OptionError(f"{matches.sum() or 'no'} buses have the name {text[:40]!r}")
        return int(buses.index[matches][0])

    def branch(self, locator: Locator) -> tuple[list[int], list[Element]]:
        """The buses and the elements of "FROM BUS 1 TO BUS 2 CKT 1", or of "1 2 1"."""
        self.take("BRANCH", "LINE", "TIE", "TRANSFORMER")
        self.take("FROM")
        buses = [self.bus(locator)]
        self.take("TO")
        buses.append(self.bus(locator))
        if self.take("TO"):
            buses.append(self.bus(locator))
        circuit = self.word() if self.take(*_CIRCUIT) or self else None
        self.end()
        if circuit and circuit.startswith("&"):
            return buses, _sections(locator, buses, circuit)
        return buses, [locator.branch(buses, circuit or None, usual="1")]


def statements(text: str) -> Iterator[Statement]:
    for line, content in enumerate(text.split("\n"), 1):
        statement = Statement(line, content)
        if statement and statement.peek() not in ("COM", "TRACE", "ECHO", "BUSNAMES", "BUSNUMBERS"):
            yield statement


def block(rest: Iterator[Statement]) -> list[Statement] | None:
    """The statements up to the next END, or None if the file ends first."""
    found: list[Statement] = []
    for statement in rest:
        if statement.take("END"):
            return found
        found.append(statement)
    return None


def _sections(locator: Locator, buses: list[int], circuit: str) -> list[Element]:
    """The sections of a multi-section line, with that at the first bus first."""
    labels = [f"{one}-{other} {word(circuit)}" for one, other in (buses[:2], buses[1::-1])]
    found: list[tuple[bool, Element]] = []
    for table in FILE_BRANCH_TABLES:
        rows: Any = locator.net[table]
        rows = rows[rows.get("multi_section", pd.Series(index=rows.index, dtype=object)).isin(labels)]
        ends = rows.filter(["from_bus", "to_bus", "hv_bus", "lv_bus", "bus", "element"])
        found += [(buses[0] not in list(own), (table, int(index))) for index, *own in ends.itertuples()]
    if not found:
        raise OptionError(f"no multi-section line {circuit} joins buses {buses[0]} and {buses[1]}")
    return [element for _, element in sorted(found)]
