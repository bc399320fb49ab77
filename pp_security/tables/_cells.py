"""Turning cells into numbers, flags and text. A bad cell raises ValueError with the reason."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_security.checks import is_whole

_MISSING = {"", "nan", "na", "n/a", "#n/a", "#n/d", "null", "none", "-", "\u2013", "\u2014"}
_TRUE = {
    "true",
    "yes",
    "y",
    "on",
    "1",
    "verdadeiro",
    "sim",
    "verdadero",
    "si",
    "sí",
    "wahr",
    "ja",
    "vrai",
    "oui",
}
_FALSE = {"false", "no", "n", "off", "0", "falso", "não", "nao", "falsch", "nein", "faux", "non"}

# Thousands are also set apart by spaces and apostrophes, which are never a decimal mark.
_SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {m: re.compile(rf"[-+]?(\d+([{m}]\d*)?|[{m}]\d+)([eE][-+]?\d+)?") for m in ".,"}
_GROUPED = {m: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{g}]\d{{3}})+([{m}]\d*)?") for m, g in (".,", ",.")}
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Any, kind: type | None) -> bool:
    if isinstance(cell, str):
        return not cell.strip() if kind is str else cell.strip().casefold() in _MISSING
    return (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or (isinstance(cell, float | np.floating) and cell != cell)
    )


def _bare(text: str) -> str:
    text = " ".join(text.split()).replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    return re.sub(r"[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Real) and not isinstance(cell, bool)
    text = _bare(cell)
    # A leading zero marks a label, such as the circuit "01".
    spellings = (*_PLAIN.values(), *_GROUPED.values())
    return not re.match(r"0\d", text) and any(spelling.fullmatch(text) for spelling in spellings)


class Notation:
    """How one table writes numbers. It matters for "1.234" and "1,234", which the other cells must settle."""

    def __init__(self, cells: Iterable[Any], separator: str | None, decimal: str | None) -> None:
        self._stated = decimal
        self._separator = separator
        self._marks: set[str] = set()
        self._grouping = False
        self.guessed: str | None = None
        for text in {_bare(cell) for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}:
            for mark in () if _EITHER_WAY.fullmatch(text) else ".,":
                grouped = _GROUPED[mark].fullmatch(text) is not None
                if grouped or _PLAIN[mark].fullmatch(text):
                    self._marks.add(mark)
                    self._grouping |= grouped

    def number(self, cell: Any) -> float:
        if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
            return float(cell)
        if not isinstance(cell, str):
            raise ValueError("is not a number")
        text = _bare(cell)
        if text.lstrip("+-").casefold() in ("inf", "infinity"):
            return float(text)
        marks = self._stated or (self._settle(text) if _EITHER_WAY.fullmatch(text) else ".,")
        for mark in marks:
            if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
                return float(text.replace(_OTHER[mark], "").replace(mark, "."))
        raise ValueError("is not a number")

    def _settle(self, text: str) -> str:
        mark = text[-4]
        if self._marks == {mark} or (mark == "." and self._separator == "," and "," not in self._marks):
            return mark
        if self._marks == {_OTHER[mark]} and (self._grouping or self._separator == mark):
            return _OTHER[mark]
        if not self._marks and self._separator != mark:
            # Semicolons go with decimal commas, and a point is what a program writes.
            if (self._separator == ";") != (mark == ","):
                self.guessed = text
            return mark
        if len(self._marks) == 2 and not self._grouping:
            self.guessed = text
            return mark
        raise ValueError(
            f"may be {text.replace(mark, '.')} or {text.replace(mark, '')}. Write it without a thousands "
            "separator, with the decimal mark of the other cells"
        )

    def integer(self, cell: Any) -> int:
        if is_whole(cell):
            value: float = int(cell)
        elif isinstance(cell, str) and re.fullmatch(r"\s*[-+]?\d{1,30}\s*", cell):
            value = int(cell)
        else:
            value = self.number(cell)
        if not math.isfinite(value) or value != int(value):
            raise ValueError("is not a whole number")
        if abs(value) >= 2**63:
            raise ValueError("is too large")
        return int(value)


def flag(cell: Any) -> bool:
    word = text(cell).casefold()
    if word not in _TRUE | _FALSE:
        raise ValueError("is neither true nor false")
    return word in _TRUE


def looks_like_flag(cell: Any) -> bool:
    return isinstance(cell, bool | np.bool_) or str(cell).strip().casefold() in ("true", "false")


def text(cell: Any) -> str:
    # A spreadsheet stores the label 7 as the number 7.0.
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    # An apostrophe is how a CSV export keeps "=A1" or "-X" from becoming a formula.
    return re.sub(r"^'(?=[-=+@])", "", unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ").strip())
