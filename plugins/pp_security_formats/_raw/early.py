"""Versions 23 to 26, rewritten as the records of later ones.

They keep transformers among the branches, with the controls in a section of their own. Version 23 keeps the
loads in the bus records.
"""

from __future__ import annotations

from dataclasses import replace

from pp_security_formats._records import Record

_USUAL_STEP = 0.00625
# A band beyond this is one of Mvar, and not of voltage.
_HIGHEST_VM_PU = 2.0


def modernise(sections: dict[str, list[list[Record]]]) -> None:
    for (bus,) in sections["bus"]:
        if bus.number("PL", 0) or bus.number("QL", 0):
            sections["load"].append([bus])
    controls = {_key(record): record for (record,) in sections["transformer adjustment"]}
    branches, sections["branch"] = sections["branch"], []
    for (branch,) in branches:
        if branch.number("RATIO", 0) or branch.number("ANGLE", 0):
            sections["transformer"].append(_transformer(branch, controls.pop(_key(branch), None)))
        else:
            sections["branch"].append([branch])
    for record in controls.values():
        record.case.assume("adjustment data names no transformer, and is left out", f"line {record.line}")


def _key(record: Record) -> tuple[frozenset[int], str]:
    return frozenset(abs(record.integer(end)) for end in "IJ"), record.text("CKT", "1")


def _transformer(branch: Record, control: Record | None) -> list[Record]:
    def renamed(names: dict[str, str]) -> Record:
        moved = {new: branch.fields[old] for old, new in names.items() if old in branch}
        return replace(branch, fields=branch.fields | moved)

    winding = renamed({"RATIO": "WINDV", "ANGLE": "ANG"})
    if control:
        winding.fields |= _control_fields(branch, control)
    impedance = renamed({"R": "R1-2", "X": "X1-2"})
    return [renamed({"ST": "STAT"}), impedance, winding, replace(branch, fields={})]


def _control_fields(branch: Record, control: Record) -> dict[str, str]:
    """The kind of control is not stated. It follows from the angle and from the band."""
    fields = {"RMA": "1.5", "RMI": "0.51", "VMA": "1.5", "VMI": "0.51"} | control.fields
    lowest, highest = control.number("RMI", 0.51), control.number("RMA", 1.5)
    if branch.number("ANGLE", 0) or lowest < 0:
        code = 3
    elif control.integer("CONT", 0):
        code = 1
    else:
        code = 2 if control.number("VMA", 0) > _HIGHEST_VM_PU or control.number("VMI", 0) < 0 else 0
    steps = (highest - lowest) / (abs(control.number("STEP", 0)) or _USUAL_STEP)
    return fields | {
        "COD": str(code if control.integer("CNTRL", 1) else -code),
        "NTP": str(min(max(round(steps), 1) + 1, 9999)),
    }
