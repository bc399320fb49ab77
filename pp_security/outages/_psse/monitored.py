"""The `.mon` file: interfaces and voltage ranges, which become limits in the net's tables."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.errors import DataError, FileError, OptionError, listing, warn
from pp_security.outages._locate import Locator
from pp_security.outages._psse.statements import Statement, block, statements
from pp_security.outages._psse.subsystems import Subsystems
from pp_security.readers import read_text

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def read_mon(path: Path, locator: Locator, subsystems: Subsystems) -> tuple[dict[str, Any], list[str]]:
    """The tables of the net that the file changes, and notes on what is not checked."""
    net = copy.copy(locator.net)
    faults = []
    ranges = pd.DataFrame(np.nan, net.bus.index, ["min", "max"])
    rest = statements(read_text(path))
    for statement in rest:
        if statement.take("END"):
            continue
        statement.take("MONITOR")
        kind = statement.take("INTERFACE", "VOLTAGE", "BRANCHES", "LINES", "BRANCH", "LINE", "TIES", "ALL")
        body: list[Statement] | None = []
        if kind == "INTERFACE" or (kind in ("BRANCHES", "LINES") and not statement):
            body = block(rest)
        if body is None:
            raise FileError(f"{path}, line {statement.line}: this block has no END: the file is cut short")
        try:
            # Every branch with a rating is checked in any case.
            if kind == "INTERFACE":
                _interface(net, statement, body, locator, subsystems)
            elif kind == "VOLTAGE":
                _voltage(ranges, statement, subsystems)
            elif not kind and not statement.has_number():
                raise OptionError("it is not understood")
        except (OptionError, DataError) as error:
            faults.append(f"(line {statement.line}, {' '.join(statement.text.split())[:80]!r}: {error})")
    if ranges.notna().any(axis=None):
        net.bus = _with_ranges(net.bus, ranges)
    notes = [f"{path}: not checked: {listing(faults, 20)}"] if faults else []
    for note in notes:
        warn(note)
    changed = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    return {name: table for name, table in changed.items() if table is not locator.net.get(name)}, notes


def _interface(
    net: pandapowerNet, heading: Statement, body: list[Statement], locator: Locator, subsystems: Subsystems
) -> None:
    from pp_security.limits import create_interface

    name, ratings = heading.word(), []
    if heading.take("RATING", "RATINGS"):
        while heading.has_number():
            ratings.append(abs(heading.number()))
        heading.take("MW")
    heading.end()
    if not any(ratings[:1]):
        raise OptionError("it has no rating")
    branches: list[tuple[str, int, int]] = []
    for statement in body:
        try:
            branches += _metered(statement, locator, subsystems)
        except OptionError as error:
            raise OptionError(f"line {statement.line}: {error}") from None
    emergency = ratings[1] if any(ratings[1:2]) else None
    create_interface(net, branches, rating_mw=ratings[0], emergency_rating_mw=emergency, name=name)


def _metered(statement: Statement, locator: Locator, subsystems: Subsystems) -> list[tuple[str, int, int]]:
    statement.take("MONITOR")
    if not statement.take("TIES"):
        buses, elements = statement.branch(locator)
        return [(*elements[0], buses[0])]
    statement.expect("FROM")
    inside = subsystems.buses(statement)
    outside = subsystems.buses(statement) if statement.take("TO") else set(locator.net.bus.index)
    statement.end()
    return [
        (*branch.element, bus)
        for ends, parallels in locator.branches.items()
        if (ends - inside) & outside
        for branch in parallels
        for bus in ends & inside
    ]


def _voltage(ranges: pd.DataFrame, statement: Statement, subsystems: Subsystems) -> None:
    kind = statement.expect("RANGE", "DEVIATION", "LIMIT")
    if kind == "DEVIATION":
        raise OptionError("only voltages are limited, and not their change")
    # LIMIT asks for the buses' own limits, which are checked in any case.
    if kind == "RANGE":
        buses, low = list(subsystems.buses(statement)), statement.number()
        high = statement.number() if statement else np.nan
        statement.end()
        if not 0 <= low < 2 or high <= low:
            raise OptionError("the range must be two voltages in pu, the lower one first")
        ranges.loc[buses, "min"] = np.fmax(ranges.loc[buses, "min"], low)
        ranges.loc[buses, "max"] = np.fmin(ranges.loc[buses, "max"], high)


def _with_ranges(bus: pd.DataFrame, ranges: pd.DataFrame) -> pd.DataFrame:
    """A range is the limit after an outage. In the intact grid, a bus's own tighter limit holds too."""
    bus = bus.copy()
    for side, tighter in (("min", np.fmax), ("max", np.fmin)):
        normal, after_outage = f"{side}_vm_pu", f"{side}_vm_nminus1_pu"
        own = bus.reindex(columns=[normal, after_outage]).astype(float)
        bus[normal] = tighter(own[normal].where(own[normal] > 0), ranges[side])
        bus[after_outage] = ranges[side].fillna(own[after_outage])
    return bus
