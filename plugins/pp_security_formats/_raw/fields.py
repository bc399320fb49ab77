"""Cutting a line into its fields, and telling the version of a file that states none."""

from __future__ import annotations

import re

# A field is quoted or bare, and a comma or blanks end it. A slash starts a comment. A quotation mark within
# a name should be doubled, but many programs leave it single.
_QUOTED = r"{0}(?:[^{0}]|{0}{0})*+{0}(?=[\s,/]|$)|{0}[^,]{{0,80}}?{0}(?=\s*+(?:[,/]|$))|{0}[^{0}]*+{0}"
_FIELD = re.compile(
    r"""\s*+(?:({}|{})|([^\s,/'"][^\s,/]*+)|(?=,))\s*+,?""".format(_QUOTED.format("'"), _QUOTED.format('"'))
)
_NUMERIC = re.compile(r"[-+.\deE]+")


def split(line: str) -> tuple[list[str], bool]:
    """The fields of a line, and whether all its quotation marks are closed."""
    cells, position = [], 0
    while found := _FIELD.match(line, position):
        cells.append(_unquoted(found[1]) if found[1] else found[2] or "")
        position = found.end()
    return cells, line[position:].lstrip()[:1] in ("", "/")


def _unquoted(field: str) -> str:
    mark, inside = field[0], field[1:-1]
    if len(inside) > 1 and inside[0] == inside[-1] == mark and inside.count(mark) == 2 and inside.strip(mark):
        inside = inside[1:-1]
    return inside.replace(mark * 2, mark).strip()


def is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def version_by_shape(first_bus: str, text: str) -> int:
    """Up to version 30 the header need not state the version, but the bus records differ."""
    cells = split(first_bus)[0]
    starts_with_the_type = re.match(r"\s*\d+[\s,]+[1-4][\s,]", first_bus)
    if starts_with_the_type and len(cells) >= 9 and all(map(is_numeric, filter(None, cells[:9]))):
        return 23
    if len(cells) not in (10, 11):
        return 33
    return 26 if re.search("TRANSFORMER ADJUSTMENT", text, re.IGNORECASE) else 30
