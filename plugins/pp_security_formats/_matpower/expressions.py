"""The arithmetic of MATLAB that case files use: numbers, matrices, text and a few functions."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_security_formats._limits import MAX_BUSES, cell_limit

NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
STRING = re.compile(r"'(?:[^'\n]|'')*+'|\"(?:[^\"\n]|\"\")*+\"")
_SPACE = re.compile(r"(?:[ \t\xa0\f]|\.\.\.[^\n]*\n?|[%#][^\n]*)*+")
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_OPERATOR = re.compile(r"\.?[*/^]|[-+]|[=~<>]=|[<>]")
_FIELD = re.compile(r"\.([A-Za-z]\w*)", re.ASCII)
_PLAIN_ROW = re.compile(r"([-+.0-9eEInfNa \t,]*+)(?:;?[ \t]*(?:%[^\n]*)?\n|;)")
_MAX_DEPTH, _MAX_RANGE = 50, 1000

_PRECEDENCE = {"+": 2, "-": 2, "*": 3, "/": 3, "^": 5} | dict.fromkeys(("==", "~=", "<", "<=", ">", ">="), 1)
_UNARY_PRECEDENCE = 4
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_CONSTANTS |= {"true": 1.0, "false": 0.0}


class Refusal(Exception):
    """What cannot be interpreted. `line` says where, if that is not where the reader stands."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line


class TooLarge(Exception):
    """The file computes more than its size allows. Unlike a `Refusal`, this is never passed over."""


@dataclass
class Matrix:
    """A matrix that is written out, with the line of each row."""

    values: np.ndarray
    lines: np.ndarray


class Expressions:
    """A cursor over the text. A value is a float, an array, a `Matrix`, a str, a list or a dict."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.variables: dict[str, Any] = {}
        self.target = ""
        self._counted, self._line, self._depth = 0, 1, 0
        self._cells_left = cell_limit(len(text))

    @property
    def line(self) -> int:
        if self.position >= self._counted:
            self._line += self.text.count("\n", self._counted, self.position)
        else:
            self._line -= self.text.count("\n", self.position, self._counted)
        self._counted = self.position
        return self._line

    def counted(self, value: Any) -> Any:
        """A value that was computed, charged to the file's allowance."""
        self._cells_left -= np.size(value)
        if self._cells_left < 0:
            raise TooLarge(f"it computes more than {cell_limit(len(self.text)):,} numbers")
        return value

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.position):
            self.position = found.end()
        return found

    def peek(self) -> str:
        """The next character that is neither space nor comment; nothing at the end of the text."""
        self.match(_SPACE)
        return self.text[self.position : self.position + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self.position += found
        return found

    def expect(self, character: str) -> None:
        if not self.take(character):
            raise self.unexpected()

    def unexpected(self) -> Refusal:
        if not self.peek():
            return Refusal("the file ends here: it is cut short")
        word = self.text[self.position : self.position + 20].partition("\n")[0]
        return Refusal(f"{word!r} is not understood" if word else "the line ends too early")

    def fields(self) -> list[str]:
        names = []
        while found := self.match(_FIELD):
            names.append(found[1])
        return names

    def expression(self, floor: int = 0, *, in_matrix: bool = False) -> Any:
        if self._depth >= _MAX_DEPTH:
            raise Refusal("the expression is nested too deeply")
        self._depth += 1
        try:
            value = self._operand(floor, in_matrix)
            while operator := self._operator(floor, in_matrix):
                right = self.expression(_PRECEDENCE[operator.lstrip(".")], in_matrix=in_matrix)
                value = self.counted(_combine(operator, numeric(value), numeric(right)))
            return value
        finally:
            self._depth -= 1

    def _operator(self, floor: int, in_matrix: bool) -> str | None:
        start = self.position
        self.peek()
        spaced = self.position > start
        found = self.match(_OPERATOR)
        # Between brackets, "1 -2" is two cells and "1 - 2" is one.
        is_sign = found and in_matrix and spaced and found[0] in "+-" and self._touches()
        if found and not is_sign and _PRECEDENCE[found[0].lstrip(".")] > floor:
            return found[0]
        self.position = start
        return None

    def _touches(self) -> bool:
        return bool(self.text[self.position : self.position + 1].strip())

    def _operand(self, floor: int, in_matrix: bool) -> Any:
        first = self.peek()
        if first and first in "+-~":
            self.position += 1
            value = numeric(self.expression(max(floor, _UNARY_PRECEDENCE), in_matrix=in_matrix))
            return self.counted((value == 0) * 1.0 if first == "~" else -value if first == "-" else value)
        if found := self.match(_NUMBER):
            return float(found[0].lower().replace("d", "e"))
        if found := self.match(STRING):
            return found[0][1:-1].replace(first * 2, first)
        if found := self.match(NAME):
            return self._named(found[0], in_matrix)
        if self.take("["):
            return self._matrix()
        if self.take("{"):
            return [cell for row in self._rows("}")[0] for cell in row]
        self.expect("(")
        value = self.expression()
        self.expect(")")
        return value

    def _named(self, name: str, in_matrix: bool) -> Any:
        if name in _FUNCTIONS and name not in self.variables:
            self.expect("(")
            value = self.counted(_FUNCTIONS[name](numeric(self.expression())))
            self.expect(")")
            return value
        value = self.variables.get(name, _CONSTANTS.get(name))
        for field in self.fields():
            name, value = f"{name}.{field}", value.get(field) if isinstance(value, dict) else None
        if value is None:
            raise Refusal(f"{name!r} is neither a known value nor a function that is interpreted")
        if isinstance(value, dict):
            raise Refusal(f"{name!r} is used as a whole")
        if (self.text[self.position : self.position + 1] if in_matrix else self.peek()) != "(":
            return value
        values = np.atleast_2d(numeric(value))
        return self.counted(values[np.ix_(*self.subscripts(values.shape))])

    def subscripts(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that "(rows, columns)" picks, counted from 0."""
        self.expect("(")
        rows = self._subscript(shape[0])
        self.expect(",")
        columns = self._subscript(shape[1])
        self.expect(")")
        return rows, columns

    def _subscript(self, size: int) -> np.ndarray:
        if self.take(":"):
            return np.arange(size)
        picked = np.ravel(numeric(self.expression()))
        if self.take(":"):
            first, last = scalar(picked), scalar(self.expression())
            if not 0 <= last - first < _MAX_RANGE:
                raise Refusal("the range is empty or too long")
            picked = first + np.arange(int(last - first) + 1)
        if len(picked) > size or not np.all((picked >= 1) & (picked <= size) & (picked == np.round(picked))):
            raise Refusal(f"a subscript is not a whole number from 1 to {size}")
        return picked.astype(int) - 1

    def _matrix(self) -> Matrix:
        if self.target.endswith("bus") and self._depth == 1:
            # Counting rows refuses a huge grid before any is parsed.
            end = self.text.find("]", self.position)
            if min(self.text.count(mark, self.position, end) for mark in ";\n") > MAX_BUSES:
                raise Refusal(f"there are more than {MAX_BUSES:,} buses, which is the limit")
        rows, lines = self._rows("]")
        widths = np.array([len(row) for row in rows], dtype=int)
        width = np.bincount(widths).argmax() if rows else 0
        for row in np.flatnonzero(widths != width)[:1]:
            raise Refusal(f"row {row + 1} has {widths[row]} columns, and other rows have {width}", lines[row])
        return Matrix(np.array(rows, dtype=float).reshape(len(rows), width), np.array(lines, dtype=int))

    def _rows(self, closer: str) -> tuple[list[Any], list[int]]:
        rows, lines = [], []
        while not self.take(closer):
            line, start = self.line, self.position
            try:
                # Nearly every row is plain numbers, which need no parser.
                plain = self.match(_PLAIN_ROW)
                row = np.array(plain[1].replace(",", " ").split(), dtype=float) if plain else None
            except ValueError:
                self.position, row = start, None
            cells = self._row(closer) if row is None else row
            if len(cells):
                rows.append(cells)
                lines.append(line)
        return rows, lines

    def _row(self, closer: str) -> list[Any]:
        cells: list[Any] = []
        while self.peek() != closer and not self.take(";") and not self.take("\n"):
            try:
                cell = self.expression(in_matrix=True)
                end = self.position
                if self.peek() not in (",", ";", "\n", closer) and self.position == end:
                    raise self.unexpected()
                cells.append(scalar(cell) if closer == "]" else cell)
            except Refusal as refusal:
                raise Refusal(f"column {len(cells) + 1}: {refusal}", refusal.line) from None
            self.take(",")
        return cells


def numeric(value: Any) -> Any:
    if isinstance(value, str | list | dict):
        raise Refusal("a number is needed, not text")
    return value.values if isinstance(value, Matrix) else value


def scalar(value: Any) -> float:
    if np.size(value := numeric(value)) != 1:
        raise Refusal("a single number is needed")
    return float(np.ravel(value)[0])


def _combine(operator: str, left: Any, right: Any) -> Any:
    left_is_matrix, right_is_matrix = np.size(left) != 1, np.size(right) != 1
    linear_algebra = {
        "*": left_is_matrix and right_is_matrix,
        "/": right_is_matrix,
        "^": left_is_matrix or right_is_matrix,
    }
    if linear_algebra.get(operator):
        raise Refusal(f"{operator!r} between matrices is not interpreted")
    if left_is_matrix and right_is_matrix and np.shape(left) != np.shape(right):
        raise Refusal(f"the two sides of {operator!r} differ in size")
    return _OPERATIONS[operator.lstrip(".")](left, right) * 1.0
