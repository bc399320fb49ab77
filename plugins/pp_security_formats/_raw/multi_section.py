"""Multi-section lines: branches in series, with no breaker at the dummy buses between them."""

from __future__ import annotations

import itertools
from collections import defaultdict

import pandas as pd
from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security_formats._case import Case
from pp_security_formats._records import Record


def mark_sections(net: pandapowerNet, case: Case, groupings: list[Record]) -> None:
    """Give the sections of each line one label in the column `multi_section`, such as "201-204 &1"."""
    rows_between: dict[frozenset[int], list[int]] = defaultdict(list)
    for number, row in enumerate(case.rows["branch"] if groupings else (), 1):
        rows_between[frozenset((row["from_bus"], row["to_bus"]))].append(number)
    labels: dict[int, str] = {}
    for record in groupings:
        try:
            labels |= _sections(record, rows_between)
        except FileError:
            assumption = "multi-section lines whose sections are not one chain of branches are left out"
            case.assume(assumption, f"line {record.line}")
    for table in ("line", "trafo", "impedance", "switch"):
        if labels and "file_row" in net[table] and net[table]["file_row"].isin(labels).any():
            own = [labels.get(row) for row in net[table]["file_row"]]
            net[table]["multi_section"] = pd.Series(own, net[table].index, dtype=object)


def _sections(record: Record, rows_between: dict[frozenset[int], list[int]]) -> dict[int, str]:
    names = ["I", *(f"DUM{n}" for n in range(1, 10) if record.integer(f"DUM{n}", 0)), "J"]
    buses = [abs(record.integer(name)) for name in names]
    found = [rows_between.get(frozenset(pair), []) for pair in itertools.pairwise(buses)]
    if any(len(rows) != 1 for rows in found):
        raise record.fault("DUM1", "just one branch must join each two of the buses")
    return {rows[0]: f"{buses[0]}-{buses[-1]} {record.text('ID', '&1')}" for rows in found}
