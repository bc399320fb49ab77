"""The `.con` file: contingencies that are spelt out, and commands that make one for each element."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pp_security.errors import FileError, OptionError
from pp_security.outages._forms import Element
from pp_security.outages._listed import Collector, OutageList
from pp_security.outages._locate import Branch, Locator, word
from pp_security.outages._psse.statements import Statement, block, statements
from pp_security.outages._psse.subsystems import Subsystems

MOST_CONTINGENCIES = 500_000

_OPEN = ("OPEN", "TRIP", "DISCONNECT", "REMOVE")
_DEVICES = ("MACHINE", "UNIT", "GENERATOR", "GENERATION", "LOAD", "SHUNT", "SWSHUNT")
_LINKS = ("TWOTERMDC", "DCLINE", "MULTITERMDC", "VSCDC", "FACTS")
_AUTOMATIC = ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL")
_ONLY_OUTAGES = "an outage only takes elements out, and cannot close one or change an amount of power"

Named = tuple[str, list[Element]]


def read_con(path: Path, text: str, locator: Locator, subsystems: Subsystems) -> OutageList:
    collector, rest = Collector(path), statements(text)
    commands: list[Statement] = []
    skipped: set[Element] = set()
    for statement in rest:
        if keyword := statement.take("CONTINGENCY", "SKIP"):
            body = block(rest)
            if body is None or any(inner.peek() == "CONTINGENCY" for inner in body):
                raise FileError(f"{path}, line {statement.line}: this {keyword} has no END")
            if keyword == "SKIP":
                skipped.update(_skipped(body, locator))
            else:
                _add(collector, statement, body, locator)
        elif not statement.take("END"):
            commands.append(statement)
    count = 0
    for command in commands:
        try:
            for name, elements in _automatic(command, locator, subsystems, skipped):
                count += 1
                if count > MOST_CONTINGENCIES:
                    problem = f"the commands make more than {MOST_CONTINGENCIES:,} contingencies, the limit"
                    raise FileError(f"{path}, line {command.line}: {problem}. Use order=2 for double ones")
                collector.add((command.line, count), name, elements)
        except OptionError as error:
            collector.refuse(command.line, command.line, command.text, error)
    return collector.finish()


def _add(collector: Collector, heading: Statement, body: list[Statement], locator: Locator) -> None:
    key, name = heading.line, heading.rest() or f"line {heading.line}"
    collector.add(key, name)
    for statement in body:
        try:
            collector.add(key, name, _event(statement, locator))
        except OptionError as error:
            collector.refuse(key, statement.line, statement.text, error)


def _skipped(body: list[Statement], locator: Locator) -> Iterator[Element]:
    for statement in body:
        try:
            yield from statement.branch(locator)[1]
        except OptionError:
            # No command takes out a branch that the net lacks.
            continue


def _event(statement: Statement, locator: Locator) -> list[Element]:
    if statement.take("BLOCK") or (statement.take(*_OPEN) and statement.peek() in _LINKS):
        return _link(statement, locator)
    verb = statement.text.split()[0].upper()
    if verb in ("SET", "DECREASE", "REDUCE"):
        return _reduced_to_nothing(statement, locator)
    if verb not in _OPEN:
        is_known = verb in ("CLOSE", "ADD", "INCREASE", "RAISE", "CHANGE", "ALTER", "MODIFY", "MOVE")
        raise OptionError(_ONLY_OUTAGES if is_known else "it is not understood")
    if statement.take("THREEWINDING"):
        raise OptionError("a transformer goes out whole, and not by one winding")
    if statement.peek() == "BUS":
        bus = statement.bus(locator)
        statement.end()
        return [("bus", bus)]
    if kind := statement.take(*_DEVICES):
        unit = None if statement.peek() in ("FROM", "AT") else statement.word()
        statement.expect("FROM", "AT")
        bus = statement.bus(locator)
        statement.end()
        return _devices(locator, kind, bus, unit)
    return statement.branch(locator)[1]


def _reduced_to_nothing(statement: Statement, locator: Locator) -> list[Element]:
    verb = statement.word().upper()
    bus, kind = statement.bus(locator), statement.expect(*_DEVICES)
    statement.expect("TO", "BY")
    amount, unit = statement.number(), statement.take("MW", "MVAR", "PERCENT")
    if statement or not (amount == 0 if verb == "SET" else (amount, unit) == (100, "PERCENT")):
        raise OptionError(_ONLY_OUTAGES)
    return _devices(locator, kind, bus, None)


def _devices(locator: Locator, kind: str, bus: int, unit: str | None) -> list[Element]:
    rows: list[dict[str, Any]]
    if kind == "LOAD":
        rows = locator.rows_at(bus, "load")
    elif kind in ("SHUNT", "SWSHUNT"):
        # The reader names the blocks of a switched shunt after its id, and a transformer's shunt after that.
        rows = [row | {"name": str(row["name"])} for row in locator.rows_at(bus, "shunt")]
        if kind == "SWSHUNT":
            rows = [
                row | {"unit": word(row["name"][9:])} for row in rows if row["name"].startswith("switched ")
            ]
        else:
            rows = [row for row in rows if not row["name"].startswith(("switched ", "transformer "))]
    else:
        rows = locator.machines(bus)
    if not (found := [row["element"] for row in rows if unit is None or row["unit"] == word(unit)]):
        raise OptionError(f"bus {bus} has no {kind.lower()} {(unit or '')[:20]}".strip())
    return found


def _link(statement: Statement, locator: Locator) -> list[Element]:
    prefix = "FACTS" if statement.expect(*_LINKS) == "FACTS" else "HVDC"
    name, net = f"{prefix} {statement.word()}".upper(), locator.net
    statement.end()
    found = [
        (table, int(index))
        for table in ("ward", "gen", "line", "impedance", "switch")
        for index in net[table].index[net[table]["name"].astype(str).str.upper() == name]
    ]
    if not found:
        raise OptionError(f"the net has no {name[:60]} in service")
    return found


def _automatic(
    command: Statement, locator: Locator, subsystems: Subsystems, skipped: set[Element]
) -> Iterator[Named]:
    mode = command.expect("CONTINGENCY", *_AUTOMATIC)
    kind = command.expect("BRANCH", "LINE", "TIE", *(("MACHINE", "UNIT", "BUS") if mode == "SINGLE" else ()))
    command.expect("IN", "FROM")
    buses = subsystems.buses(command)
    command.end()
    if not buses:
        raise OptionError("it selects no bus")
    if kind == "BUS":
        yield from ((f"BUS {bus}", [("bus", int(bus))]) for bus in sorted(buses))
    elif kind in ("MACHINE", "UNIT"):
        for bus in sorted(buses):
            rows = (row for row in locator.machines(bus) if row["in_service"])
            yield from ((f"UNIT {bus}({row['unit']})", [row["element"]]) for row in rows)
    else:
        branches = [
            branch
            for ends, parallels in locator.branches.items()
            if ends & buses and (ends <= buses) != (kind == "TIE")
            for branch in parallels
            if branch.in_service and branch.element not in skipped
        ]
        for chosen in _combinations(mode, branches):
            labels = (f"{'-'.join(map(str, branch.buses))}({branch.circuit})" for branch in chosen)
            yield f"{mode} {' '.join(labels)}", [branch.element for branch in chosen]


def _combinations(mode: str, branches: list[Branch]) -> Iterable[tuple[Branch, ...]]:
    if mode in ("SINGLE", "DOUBLE"):
        return itertools.combinations(branches, 1 if mode == "SINGLE" else 2)
    groups: dict[Any, list[Branch]] = {}
    for branch in branches:
        for key in branch.buses if mode == "BUSDOUBLE" else [frozenset(branch.buses)]:
            groups.setdefault(key, []).append(branch)
    return (pair for group in groups.values() for pair in itertools.combinations(group, 2))
