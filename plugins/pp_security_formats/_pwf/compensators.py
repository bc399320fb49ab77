"""Bus shunts, line shunts, switched banks and static var compensators."""

from __future__ import annotations

from math import nan
from typing import Any

from pp_security_formats import _devices
from pp_security_formats._case import Case
from pp_security_formats._pwf.cards import Deck, circuit_key, is_on
from pp_security_formats._records import Record

Circuits = dict[tuple[int, int, int], dict[str, Any]]


def add_compensators(case: Case, deck: Deck, circuits: Circuits) -> None:
    cleared = {record.integer("from bus") for record in deck["DBSH"] if record.letter("clear", "NS") == "S"}
    for record in deck["DBAR"]:
        if (b_mvar := record.number("shunt", 0)) and record.integer("bus") not in cleared:
            case.add("shunt", record.line, bus=record.integer("bus"), b_mvar=b_mvar)
    for record in deck["DSHL"]:
        if circuit := _circuit(case, record, circuits):
            for end in ("from", "to"):
                if is_on(record, f"{end} status"):
                    _add_to_end(case, circuit, record.integer(f"{end} bus"), record.number(f"{end} Mvar", 0))
    for key, record in deck.records["DBSH"].items():
        _switched_bank(case, deck, record, list(deck.banks[key].values()), circuits)
    for record in deck["DCER"]:
        _static_compensator(case, record)


def _circuit(case: Case, record: Record, circuits: Circuits) -> dict[str, Any] | None:
    key = circuit_key(record)
    if key not in circuits:
        place = f"{key[0]}-{key[1]} #{key[2]} (line {record.line})"
        case.assume(f"{record.kind} names circuits that DLIN lacks, and their shunts are left out", place)
    return circuits.get(key)


def _add_to_end(case: Case, circuit: dict[str, Any], bus: int, b_mvar: float) -> None:
    column = "y_from_pu" if bus == circuit["from_bus"] else "y_to_pu"
    circuit[column] = circuit.get(column, 0j) + 1j * b_mvar / case.base_mva


def _switched_bank(case: Case, deck: Deck, record: Record, groups: list[Record], circuits: Circuits) -> None:
    bus, control = record.integer("from bus"), record.letter("control", "CDF")
    banks = [
        _devices.Bank(
            group.text("group", "0"),
            units := group.count("units", 1),
            group.number("Mvar"),
            group.count("units on", units),
            is_on(group),
        )
        for group in groups
    ]
    # A discrete bank is what its units are. The others may stand between two steps.
    by_units = control == "D" or (control == "C" and "initial Mvar" not in record)
    total_mvar = None if by_units else record.number("initial Mvar", 0)
    name, in_service, branch_row = None, True, 0
    if record.integer("to bus", 0):
        if not (circuit := _circuit(case, record, circuits)):
            return
        bus = record.integer("end", bus, among=(circuit["from_bus"], circuit["to_bus"]))
        if total_mvar is not None and control == "F":
            _add_to_end(case, circuit, bus, total_mvar)
            return
        name = f"line {circuit['from_bus']}-{circuit['to_bus']} #{circuit['circuit']}"
        end = "from" if bus == circuit["from_bus"] else "to"
        in_service = circuit["in_service"] and circuit.get(f"{end}_closed", True)
        branch_row = 1 + next(row for row, branch in enumerate(case.rows["branch"]) if branch is circuit)
    _devices.add_banks(
        case,
        record.line,
        banks,
        total_mvar,
        bus=bus,
        name=name,
        branch_row=branch_row,
        in_service=in_service,
        controllable=control != "F",
        continuous=control == "C",
        regulates=deck.may_use("CSCA"),
        controlled_bus=abs(record.integer("controlled bus", 0)),
        min_vm_pu=record.number("minimum", nan, decimals=3),
        max_vm_pu=record.number("maximum", nan, decimals=3),
    )


def _static_compensator(case: Case, record: Record) -> None:
    case.add(
        "gen",
        record.line,
        bus=record.integer("bus"),
        name=f"SVC {record.integer('bus')}",
        type="svc",
        unit=record.text("group"),
        in_service=is_on(record),
        is_compensator=True,
        controlled_bus=abs(record.integer("controlled bus", 0)),
        q_mvar=record.number("Qg", 0),
        min_q_mvar=record.number("Qmin", 0),
        max_q_mvar=record.number("Qmax", 0),
        slope_pu_per_mvar=record.number("slope", 0) / 100 / case.base_mva / max(record.count("units", 1), 1),
    )
