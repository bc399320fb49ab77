"""A line of a text format, cut into named fields."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pp_security.errors import FileError
from pp_security_formats._case import Case

# Each field's first and last column, counted from 1.
Columns = Mapping[str, tuple[int, int]]

NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
# Within these bounds no product of a few fields overflows or vanishes.
_HUGE, _TINY, _LARGEST_WHOLE = 1e30, 1e-30, 2**31 - 1


@dataclass(slots=True)
class Record:
    """The fields that a line fills. A blank one takes its `default`, and is an error if that is None."""

    case: Case
    line: int
    kind: str
    fields: dict[str, str]

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def fault(self, name: str, problem: str) -> FileError:
        return self.case.fault(self.line, f"{self.kind} field {name!r}", problem)

    def text(self, name: str, default: Any = None) -> Any:
        return self.fields.get(name, default)

    def number(self, name: str, default: float | None = None, *, decimals: int = 0) -> float:
        """`decimals` is how many are implied when no point is written."""
        text = self.fields.get(name)
        if text is None:
            if default is None:
                raise self.fault(name, "the value is missing")
            return default
        if not (match := NUMBER.fullmatch(text)):
            raise self.fault(name, f"{text[:40]!r} is not a number")
        value = float(text.lower().replace("d", "e") if match[3] else text)
        if abs(value) > _HUGE:
            raise self.fault(name, f"{text[:40]} is too large")
        if abs(value) < _TINY:
            return 0.0
        return value / 10**decimals if decimals and "." not in text else value

    def positive(self, name: str, default: float | None = None, *, decimals: int = 0) -> float:
        """A number above zero. Where there is a default, programs write 0 for it."""
        value = self.number(name, default, decimals=decimals) or default
        if value is None or value <= 0:
            raise self.fault(name, f"{self.text(name)} must be positive")
        return value

    def integer(self, name: str, default: int | None = None, *, among: Collection[int] = ()) -> int:
        value = self.number(name, default)
        if value != int(value) or abs(value) > _LARGEST_WHOLE:
            raise self.fault(name, f"{self.text(name)[:40]} is not a whole number of up to nine digits")
        if among and value not in among:
            raise self.fault(name, f"{value:.0f} is none of {', '.join(map(str, among))}")
        return int(value)

    def count(self, name: str, default: int) -> int:
        if (value := self.integer(name, default)) < 0:
            raise self.fault(name, f"{value} is negative")
        return value

    def letter(self, name: str, among: str) -> str:
        """A one-letter code. The first of `among` is the default."""
        value = self.fields.get(name, among[0]).upper()
        if len(value) != 1 or value not in among:
            raise self.fault(name, f"{value!r} is none of {', '.join(among)}")
        return value


def cut(text: str, columns: Columns) -> dict[str, str]:
    """The filled fields of a line with fixed columns."""
    return {name: cell for name, (first, last) in columns.items() if (cell := text[first - 1 : last].strip())}


def layout(fields: str) -> Columns:
    """Columns from a list such as "bus 1-5, status 7"."""
    spans = {
        name: span.split("-") for name, _, span in (field.rpartition(" ") for field in fields.split(", "))
    }
    return {name: (int(span[0]), int(span[-1])) for name, span in spans.items()}
