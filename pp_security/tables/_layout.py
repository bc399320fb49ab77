"""Finding the table in a file: its separator or sheet, its header, and its rows."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pp_security.errors import DataError, FileError, SecurityError, suggestion
from pp_security.readers import read_sheets, read_text

_HEADER_SEARCH_ROWS = 50
_SEPARATORS = ("\t", ";", "|", ",")

Row = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class Layout:
    """A header and the numbered rows under it. `place` is what stands before such a number in a message."""

    source: str
    place: str
    header: Sequence[Any]
    rows: Sequence[tuple[Any, Sequence[Any]]]
    separator: str | None = None
    is_file: bool = True

    def at(self, number: Any) -> str:
        """Where a row is, as in "loads.csv, line 7"."""
        return f"{self.source}, {self.place} {number}"

    def fault(self, message: str) -> SecurityError:
        return FileError(message) if self.is_file else DataError(message)


def column_key(name: Any) -> str:
    """What is left of a header without case, accents and punctuation: "Rating (MVA)" is rating_mva."""
    text = unicodedata.normalize("NFKD", "" if name is None else str(name)).casefold()
    text = "".join(character for character in text if not unicodedata.combining(character))
    return re.sub(r"[\W_]+", "_", text.replace("%", " percent")).strip("_")


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def workbook_layout(file: Path, wanted: Collection[str], sheet: str | None) -> Layout:
    sheets = read_sheets(file)
    if sheet is not None:
        chosen = {name: rows for name, rows in sheets.items() if column_key(name) == column_key(sheet)}
        if not chosen:
            raise FileError(f"{file} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        sheets = chosen
    filled = {name: list(_filled(enumerate(rows, 1))) for name, rows in sheets.items()}
    filled = {name: rows for name, rows in filled.items() if rows}
    if not filled:
        raise FileError(f"{file} is empty")
    name = max(filled, key=lambda name: _find_header(filled[name], wanted)[1])
    return _layout(f"{file}, sheet {name!r}", "row", filled[name], wanted, None)


def text_layout(file: Path, wanted: Collection[str], encoding: str | None) -> Layout:
    text = read_text(file, encoding=encoding)
    if "\x00" in text:
        raise FileError(f"{file} is not a text file. Save the table as CSV or xlsx")
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = stated[1], text[stated.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=lambda separator: _fit(text[:200_000], separator, wanted))
    rows = list(_split(text, separator, file))
    if not rows:
        raise FileError(f"{file} is empty")
    return _layout(str(file), "line", rows, wanted, separator)


def _layout(
    source: str, place: str, rows: list[Row], wanted: Collection[str], separator: str | None
) -> Layout:
    position, _ = _find_header(rows, wanted)
    header = rows[position][1]
    # Remarks, and the header again where two exports were pasted together.
    body = [row for row in rows[position + 1 :] if not _is_remark(row[1]) and row[1] != header]
    return Layout(source, place, header, body, separator)


def _is_remark(cells: Sequence[Any]) -> bool:
    return isinstance(cells[0], str) and re.match(r"\s*#(\s|#|$)", cells[0]) is not None


def _split(text: str, separator: str, file: Path | None) -> Iterator[Row]:
    """Rows that hold something. Without a `file` to blame, a fault just ends them."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if file and any("\n" in cell for cell in cells[-1:]) and text.endswith(cells[-1]):
                raise csv.Error("a quotation mark is never closed")
            yield from _filled([(start, cells)])
            start = reader.line_num + 1
    except csv.Error as error:
        if file:
            raise FileError(f"{file}, line {start}: {error}") from error


def _filled(rows: Any) -> Iterator[Row]:
    return ((number, cells) for number, cells in rows if not all(map(is_blank, cells)))


def _fit(text: str, separator: str, wanted: Collection[str]) -> tuple[int, bool]:
    """How well a separator suits: the wanted names it brings out, then whether it cuts the rows."""
    rows = list(itertools.islice(_split(text, separator, None), _HEADER_SEARCH_ROWS))
    if not rows:
        return 0, False
    position, matches = _find_header(rows, wanted)
    widths = Counter(len(cells) > 1 for _, cells in rows)
    return matches, len(rows[position][1]) > 1 and widths[True] >= min(widths[False], 2)


def _find_header(rows: list[Row], wanted: Collection[str]) -> tuple[int, int]:
    """The position of the header, and the number of wanted names in it."""
    top = [cells for _, cells in rows[:_HEADER_SEARCH_ROWS]]
    matches = [len({column_key(cell) for cell in cells}.intersection(wanted)) for cells in top]
    widths = [0 if _is_remark(cells) else sum(not is_blank(cell) for cell in cells) for cells in top]
    if max(matches):
        # A title may be one of the names, such as "Bus", but the header is wider.
        best = max(range(len(top)), key=lambda row: (matches[row], widths[row] > 1))
        return best, matches[best]
    # The header is the last of the opening rows without a number, or else the first row of full width.
    for position, cells in enumerate(top):
        if any(isinstance(c, int | float) or re.fullmatch(r"\s*[-+]?\d[\d.,]*\s*", str(c)) for c in cells):
            earlier = widths[: max(position - 1, 0)]
            if position and widths[position - 1] > max(earlier, default=0):
                return position - 1, 0
            return widths.index(max(widths[: position or 1])), 0
    return widths.index(max(widths)), 0
