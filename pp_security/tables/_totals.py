"""Rows that sum up the rows above them, and so are no data."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pp_security.errors import warn
from pp_security.tables import _cells
from pp_security.tables._layout import Layout, column_key, is_blank

_LABEL = re.compile(
    r"(grand |sub-? ?)?(totals?|totais|totaux|totale|totaal|sum|soma|suma|somme|summe|gesamt(summe)?|Σ)"
    r"( geral| general| général| anual| hours)?[ :.]*",
    re.IGNORECASE,
)
# A total is often rounded more coarsely than its terms.
_ROUNDING = 1e-3
_MOST_TOTALS = 100


def without_totals(
    layout: Layout, names: Mapping[str, str], kinds: Mapping[str, type | None], decimal: str | None
) -> Layout:
    """A row labelled "Total" is one if a number bears that out, since an element may have such a name."""
    rows = layout.rows
    labels = [_label_place(cells) for _, cells in rows]
    keys = map(column_key, layout.header)
    types = dict(enumerate(kinds.get(names.get(key, key)) for key in keys))
    kept: list[Any] = []
    start = n_totals = 0
    for position, (row, place) in enumerate(zip(rows, labels, strict=True)):
        if place is not None and kept and n_totals < _MOST_TOTALS:
            n_totals += 1
            # It may sum all the data so far, that since the last total, or every row above it.
            spans = (kept, kept[start:], list(rows[:position]))
            if _is_total(row[1], place, spans, types, decimal):
                start = len(kept)
                continue
            if place == 0 or row is rows[-1]:
                warn(f"{layout.at(row[0])}: it is called a total, but is no sum and stays")
        kept.append(row)
    if layout.is_file:
        kept = _without_unlabelled_total(layout, kept, decimal)
    return replace(layout, rows=kept)


def _label_place(cells: Any) -> int | None:
    """The place of a cell that says "Total"."""
    labels = (n for n, cell in enumerate(cells) if isinstance(cell, str) and _LABEL.fullmatch(cell.strip()))
    return next(labels, None)


def _is_total(
    cells: Any,
    place: int,
    spans: tuple[list[Any], ...],
    types: Mapping[int, type | None],
    decimal: str | None,
) -> bool:
    others = [n for n, cell in enumerate(cells) if n != place and not _cells.is_missing(cell, None)]
    if types.get(place) in (int, float) or not others:
        return True
    # A lone number in a wider table is a count or a sum, and could not be a row of its own.
    is_lone_number = len(others) == 1 and others[0] > place and _cells.looks_numeric(cells[others[0]])
    if is_lone_number and sum(not is_blank(cell) for cell in spans[0][-1][1]) > 2:
        return True
    # Whole numbers are buses and indices, whose sum means nothing.
    amounts = [n for n in others if types.get(n) is not int]
    return any(_is_sum(cells[n], n, above, decimal) for n in amounts for above in spans)


def _without_unlabelled_total(layout: Layout, rows: list[Any], decimal: str | None) -> list[Any]:
    """A last row with no label where the others have one, in which every number is its column's sum."""
    if len(rows) < 3 or not is_blank(rows[-1][1][0]) or any(is_blank(cells[0]) for _, cells in rows[:-1]):
        return rows
    number, cells = rows[-1]
    filled = [n for n, cell in enumerate(cells) if not is_blank(cell)]
    if not all(_is_sum(cells[n], n, rows[:-1], decimal) for n in filled):
        return rows
    warn(f"{layout.at(number)}: it is the sum of the rows above, and is left out")
    return rows[:-1]


def _is_sum(total: Any, place: int, rows: list[Any], decimal: str | None) -> bool:
    terms = [cells[place] for _, cells in rows if place < len(cells)]
    terms = [cell for cell in terms if not _cells.is_missing(cell, None)]
    # "8.760" is a sum if it is one with either decimal mark.
    for mark in decimal or ".,":
        notation = _cells.Notation((), None, mark)
        try:
            amount, summed = notation.number(total), sum(map(notation.number, terms))
        except (ValueError, OverflowError):
            continue
        if amount and math.isclose(amount, summed, rel_tol=_ROUNDING):
            return True
    return False
