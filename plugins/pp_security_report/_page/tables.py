"""Tables as the page shows them: headed in words, rounded by unit, and bounded in size."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from pp_security.result import readable
from pp_security_report._names import printable
from pp_security_report._section import Table

MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 100, 16, 120
# These hold sentences.
_PROSE, _LONGEST_PROSE = ("failure", "remedy", "remains"), 500
# By a column's suffix: its unit, and its decimals.
_UNITS = {"pu": ("pu", 3), "percent": ("%", 1), "mw": ("MW", 1), "mvar": ("Mvar", 1), "mva": ("MVA", 1)}
_HEADS = {
    "vm": "Voltage",
    "min_vm": "Lowest voltage",
    "max_vm": "Highest voltage",
    "vm_drop": "Voltage drop",
    "max_loading": "Highest loading",
    "margin_before": "Margin now",
    "reserve": "Reactive reserve",
}
_RATIOS = {"mw_per_mvar": "Gain (MW/Mvar)", "mw_per_mw": "Gain (MW/MW)"}


def shown_table(section: str, table: Table) -> dict[str, Any]:
    rows = readable(table.rows.head(MOST_ROWS))
    if any(name is not None for name in rows.index.names):
        rows = rows.reset_index(allow_duplicates=True)
    marked = [False] * len(rows)
    columns = []
    for name, values in rows.items():
        if name == "breach" and values.dtype == bool:
            marked = values.tolist()
        elif not all(pd.isna(value) or value == "" for value in values):
            columns.append(_column(str(name), values))
    # Converters name a branch by its buses, and one column of that will do.
    if {"name", "buses"} <= set(rows) and _repeats_buses(rows):
        columns = [column for column in columns if column["head"] != "Buses"]
    cuts = [f"the first {len(rows):,} of {len(table.rows):,} rows"] * (len(rows) < len(table.rows))
    cuts += [f"the first {_MOST_COLUMNS} columns"] * (len(columns) > _MOST_COLUMNS)
    columns = columns[:_MOST_COLUMNS]
    return {
        "name": f"{section}_{table.name}",
        "title": printable(table.title, 200),
        "note": printable(table.note, 1000),
        "cut": " and ".join(cuts),
        "columns": columns,
        "rows": list(zip(marked, zip(*(column["cells"] for column in columns), strict=True), strict=False)),
    }


def _repeats_buses(rows: pd.DataFrame) -> bool:
    pairs = zip(rows["name"], rows["buses"], strict=True)
    return all(ends in str(name) for name, buses in pairs for ends in str(buses).split(", "))


def _column(name: str, values: pd.Series) -> dict[str, Any]:
    """A head, and cells as (text, sort key). Only a number has a key."""
    stem, _, suffix = name.rpartition("_")
    unit, decimals = _UNITS.get(suffix, ("", None)) if stem and name not in _RATIOS else ("", None)
    stem = stem if unit else name
    head = _RATIOS.get(name) or _HEADS.get(stem) or stem.removeprefix("n_").replace("_", " ")
    head = printable(head[:1].upper() + head[1:], 60)
    if unit:
        head += f" ({unit})"
    if values.dtype.kind not in "iuf":
        longest = _LONGEST_PROSE if name in _PROSE else _LONGEST_CELL
        cells = [("" if pd.isna(value) else printable(value, longest), "") for value in values]
        return {"head": head, "numeric": False, "cells": cells}
    numbers = values.to_numpy(dtype=float, na_value=math.nan).tolist()
    if values.dtype.kind != "f":
        form = ".0f"
    elif decimals is None:
        form = ".3f" if all(abs(x) < 100 for x in numbers) and any(x % 1 for x in numbers) else ".6g"
    else:
        # A low-voltage grid's loads would all round to zero.
        small = unit.startswith("M") and any(0 < abs(x) < 0.05 for x in numbers)
        form = f",.{4 if small else decimals}f"
    return {"head": head, "numeric": True, "cells": [_number(x, form) for x in numbers]}


def _number(value: float, form: str) -> tuple[str, str]:
    if math.isnan(value):
        return "", ""
    if math.isinf(value):
        return ("∞", "Infinity") if value > 0 else ("-∞", "-Infinity")
    return format(value, f"z{form}"), f"{value:.10g}"
