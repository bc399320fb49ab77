"""Transformers of two and three windings, in any of the units that CW, CZ and CM choose."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pp_security_formats import _devices
from pp_security_formats._case import USUAL_TAP_POSITIONS, Case
from pp_security_formats._raw.buses import Buses, ratings
from pp_security_formats._raw.sections import Sections
from pp_security_formats._records import Record

_ABSURD_PU = 1000.0
_PHASE_CONTROLS = (3, 5)
# Reactive flow, and active flow by an asymmetric shifter.
_UNMODELLED_CONTROLS = (2, 5)
# The winding that each status of a three-winding transformer takes out.
_OPEN_WINDING = {2: 1, 3: 2, 4: 0}

Corrections = dict[int, tuple[np.ndarray, np.ndarray]]


def add_transformers(case: Case, sections: Sections, buses: Buses) -> None:
    tables: Corrections = {}
    used = {record.text("TAB", "0").lstrip("0") for entry in sections["transformer"] for record in entry[2:]}
    for (table,) in sections["impedance correction"]:
        with case.tolerating(is_idle=table.text("I", "").lstrip("0") not in used - {""}):
            tables[table.integer("I")] = _points(table)
    for entry in sections["transformer"]:
        with case.tolerating(is_idle=entry[0].text("STAT") == "0"):
            _add_transformer(case, entry, buses, tables)


def _add_transformer(case: Case, entry: list[Record], buses: Buses, tables: Corrections) -> None:
    head, impedance, *records = entry
    numbers = [buses.number(head, name) for name in "IJK"[: len(records)]]
    if len(numbers) == 2 and numbers[0] == numbers[1]:
        raise head.fault("J", f"{numbers[1]} is also the from bus")
    windings = [
        _Winding(head, record, n, buses.base_kv(n)) for record, n in zip(records, numbers, strict=True)
    ]
    status = head.integer("STAT", 1, among=range(5 if len(windings) == 3 else 2))
    label = f"{'-'.join(map(str, numbers))} #{head.text('CKT', '1')}"
    for winding in windings if status else ():
        if winding.record.integer("COD", 0) in _UNMODELLED_CONTROLS:
            case.assume(_devices.TAP_CONTROL, label)
    shared = {"circuit": head.text("CKT", "1"), "name": head.text("NAME"), "is_trafo": True}
    magnetising = _magnetising(case, head, impedance, windings[0])
    factors = [winding.correction(tables) for winding in windings]
    if len(windings) == 2:
        # The impedance lies between the two ideal ratios. It moves beyond the second with its square.
        second = windings[1].ratio
        z_pu = _impedance(case, head, impedance, "1-2") * factors[0] * second**2
        row = case.add("branch", head.line, to_bus=numbers[1], in_service=status == 1, **shared)
        row |= {
            "r_pu": z_pu.real,
            "x_pu": z_pu.imag,
            # Up to version 26 a transformer is a branch, with a branch's charging and end shunts.
            "b_pu": head.number("B", 0),
            "y_from_pu": magnetising + complex(head.number("GI", 0), head.number("BI", 0)),
            "y_to_pu": complex(head.number("GJ", 0), head.number("BJ", 0)),
            **windings[0].columns(second),
        }
        return
    pairs = [_impedance(case, head, impedance, pair) for pair in ("1-2", "2-3", "3-1")]
    if head.integer("ZCOD", 0):
        pairs, factors = [z * factor for z, factor in zip(pairs, factors, strict=True)], [1, 1, 1]
    for n, winding in enumerate(windings):
        z_pu = (sum(pairs) / 2 - pairs[(n + 1) % 3]) * factors[n]
        in_service = status != 0 and _OPEN_WINDING.get(status) != n
        row = case.add("winding", head.line, in_service=in_service, **shared, **winding.columns(1.0))
        row |= {"r_pu": z_pu.real, "x_pu": z_pu.imag, "y_from_pu": 0j if n else magnetising}


class _Winding:
    """One winding, with its ratios in per unit of the bus's base voltage."""

    def __init__(self, head: Record, record: Record, bus: int, base_kv: float) -> None:
        self.record, self._bus = record, bus
        code, nominal_kv = head.integer("CW", 1, among=(1, 2, 3)), record.number("NOMV", 0)
        if code == 2 and base_kv <= 0:
            raise head.fault("CW", f"a ratio in kV needs the base kV of bus {bus}")
        self.nominal_pu = nominal_kv / base_kv if nominal_kv > 0 and base_kv > 0 else 1.0
        self._per_unit = 1.0 if code == 1 else 1 / base_kv if code == 2 else self.nominal_pu
        self.ratio = record.positive("WINDV", base_kv if code == 2 else 1.0) * self._per_unit
        self.shifts = abs(record.integer("COD", 0)) in _PHASE_CONTROLS

    def columns(self, opposite_ratio: float) -> dict[str, Any]:
        record = self.record
        row = {
            "from_bus": self._bus,
            "ratio": self.ratio / opposite_ratio,
            "shift_degree": record.number("ANG", 0),
        }
        low, high = record.number("RMI", 0), record.number("RMA", 0)
        if self.shifts:
            row |= {"min_shift_degree": low, "max_shift_degree": high}
        # Files keep the default range 0.9 to 1.1 even beside ratios in kV, and ranges in kV beside others.
        elif 0.3 < low * self._per_unit < high * self._per_unit < 3:
            scale = self._per_unit / opposite_ratio
            row |= {
                "min_ratio": low * scale,
                "max_ratio": high * scale,
                "tap_positions": record.count("NTP", USUAL_TAP_POSITIONS),
            }
            row["controlled_bus"] = abs(record.integer("CONT", 0))
        return row | ratings(record) | self._control()

    def _control(self) -> dict[str, Any]:
        """A negative COD is a control that is switched off, and a negative CONT a bus on this side."""
        record, code, bus = self.record, self.record.integer("COD", 0), self.record.integer("CONT", 0)
        if abs(code) not in (1, 3) or not (self.shifts or bus):
            return {}
        is_on = record.case.settings.get("PHSHFT" if self.shifts else "ACTAPS", 1) != 0
        control = {
            "band_low": record.number("VMI", 0.9),
            "band_high": record.number("VMA", 1.1),
            "holds_flow": self.shifts,
            "holds_its_own_side": bus < 0,
            "regulates": code > 0 and is_on,
        }
        if self.shifts:
            control |= {
                "controlled_bus": self._bus,
                "tap_positions": record.count("NTP", USUAL_TAP_POSITIONS),
            }
        return control

    def correction(self, tables: Corrections) -> complex:
        """The factor on the impedance at the present angle or ratio."""
        if not (number := self.record.integer("TAB", 0)):
            return 1
        if number not in tables or not len(tables[number][0]):
            place = f"table {number} (line {self.record.line})"
            self.record.case.assume("impedance correction tables are missing, and taken as 1", place)
            return 1
        settings, factors = tables[number]
        by_angle = self.shifts or settings[0] <= 0 or settings[-1] > 3
        setting = self.record.number("ANG", 0) if by_angle else self.ratio / self.nominal_pu
        return complex(np.interp(setting, settings, factors))


def _points(table: Record) -> tuple[np.ndarray, np.ndarray]:
    points = []
    for n in range(1, len(table.fields) + 1):
        if not (factor := complex(table.number(f"Re{n}", 0), table.number(f"Im{n}", 0))):
            break
        points.append((table.number(f"T{n}", 0), factor))
    points.sort(key=lambda point: point[0])
    return np.array([point[0] for point in points]), np.array([point[1] for point in points])


def _impedance(case: Case, head: Record, record: Record, pair: str) -> complex:
    """On the system base."""
    code = head.integer("CZ", 1, among=(1, 2, 3))
    r, x = record.number(f"R{pair}", 0), record.number(f"X{pair}")
    if code != 3 and r > _ABSURD_PU:
        assumption = "resistances are so high that no power passes. If they are losses in watts, set CZ to 3"
        case.assume(assumption, f"line {record.line}")
    if code == 1:
        return complex(r, x)
    winding_mva = record.positive(f"SBASE{pair}", case.base_mva)
    if code == 3:
        # The load loss in watts, and the magnitude of the impedance.
        r /= 1e6 * winding_mva
        if abs(r) > abs(x):
            raise record.fault(
                f"X{pair}", "the impedance is less than the resistance that the load loss gives"
            )
        x = math.copysign(math.sqrt(x**2 - r**2), x)
    return complex(r, x) * case.base_mva / winding_mva


def _magnetising(case: Case, head: Record, impedance: Record, first: _Winding) -> complex:
    """The admittance at the first winding's bus, on the system base."""
    g, b = head.number("MAG1", 0), head.number("MAG2", 0)
    if head.integer("CM", 1, among=(1, 2)) == 1:
        return complex(g, b)
    # The no-load loss in watts, and the exciting current on the winding's own base.
    g /= 1e6 * case.base_mva
    magnitude = b * impedance.positive("SBASE1-2", case.base_mva) / case.base_mva
    return complex(g, -math.sqrt(max(0.0, magnitude**2 - g**2))) / first.nominal_pu**2
