"""Buses, loads, shunts, generators and lines."""

from __future__ import annotations

import math
from math import nan
from typing import Any

from pandapower import pandapowerNet

from pp_security_formats import _devices
from pp_security_formats._assembly import build_net
from pp_security_formats._case import UNIT_LIMITS, Case
from pp_security_formats._raw import converters
from pp_security_formats._raw.buses import NOT_CONNECTED, Buses, ratings
from pp_security_formats._raw.multi_section import mark_sections
from pp_security_formats._raw.sections import Sections, read_sections
from pp_security_formats._raw.transformers import add_transformers
from pp_security_formats._records import Record

# PSS/E's default threshold, up to which a branch is a jumper.
_JUMPER_PU = 1e-4
_MOTOR_POWER_FACTOR = 0.9
# What PSS/E fills in for a P limit that was never given.
_NO_LIMIT_MW = 9999.0
_LIMIT_COLUMNS = {"bus": ("min_vm_pu", "max_vm_pu"), "gen": UNIT_LIMITS, "ext_grid": UNIT_LIMITS}


def parse(case: Case, text: str) -> pandapowerNet:
    return build(case, read_sections(case, text))


def build(case: Case, sections: Sections) -> pandapowerNet:
    areas = {}
    for (area,) in sections["area"]:
        with case.tolerating(is_idle=True):
            area.integer("ISW", 0)
            areas[area.integer("I")] = area
    _give_switches_their_ratings(sections)
    buses = Buses([_bus(case, record, areas) for (record,) in sections["bus"]])
    readers = {
        "load": _load,
        "fixed shunt": _fixed_shunt,
        "generator": _generator,
        "branch": _line,
        "switching device": _line,
        "switched shunt": _switched_shunt,
        "induction machine": _induction_machine,
    }
    for name, read in readers.items():
        for (record,) in sections[name]:
            is_off = any(record.text(status) == "0" for status in ("STATUS", "STAT", "ST"))
            with case.tolerating(is_idle=is_off):
                read(case, record, buses)
    add_transformers(case, sections, buses)
    converters.add_converters(case, sections, buses)
    _name_what_is_left(case, sections, areas)
    net = build_net(case)
    mark_sections(net, case, [record for (record,) in sections["multi-section line"]])
    # The columns are there to be filled in, also where the file has no such limit.
    for table, columns in _LIMIT_COLUMNS.items():
        net[table] = net[table].assign(**{column: nan for column in columns if column not in net[table]})
    return net


def _give_switches_their_ratings(sections: Sections) -> None:
    """From version 36, a switching device names a set of ratings."""
    sets = {record.text("RSETNAM"): record for (record,) in sections["rating set"]}
    for (switch,) in sections["switching device"]:
        if (name := switch.text("RSETNAM")) in sets:
            switch.fields = sets[name].fields | switch.fields
        elif name:
            switch.case.assume("these rating sets are missing, so their switching devices are unrated", name)


def _name_what_is_left(case: Case, sections: Sections, areas: dict[int, Record]) -> None:
    if len(areas) > 1:
        case.assume(
            _devices.AREA_CONTROL, *(number for number, area in areas.items() if area.integer("ISW", 0))
        )
    for name, assumption in (
        ("voltage droop", "voltage droop controls are left out, so their units hold their own set points"),
        ("interface", "interfaces in the case are left out, and are checked only if a .mon file has them"),
        ("GNE", "GNE devices are left out"),
        ("substation", "substation (node-breaker) data is left out, so each bus is whole"),
    ):
        case.assume(assumption, *(f"from line {entry[0].line}" for entry in sections[name][:1]))


def _bus(case: Case, record: Record, areas: dict[int, Record]) -> dict[str, Any]:
    number, area = abs(record.integer("I")), record.integer("AREA", 1)
    if "GL" in record or "BL" in record:
        g_mw, b_mvar = record.number("GL", 0), record.number("BL", 0)
        if g_mw or b_mvar:
            case.add("shunt", record.line, bus=number, g_mw=g_mw, b_mvar=b_mvar)
    return case.add(
        "bus",
        record.line,
        number=number,
        name=record.text("NAME"),
        kind=record.integer("IDE", 1, among=(1, 2, 3, 4)),
        vn_kv=record.number("BASKV", 0),
        area=area,
        area_name=areas[area].text("ARNAME") if area in areas else None,
        zone=record.integer("ZONE", 1),
        vm_pu=record.number("VM", 1),
        va_degree=record.number("VA", 0),
        max_vm_pu=record.number("NVHI", nan),
        min_vm_pu=record.number("NVLO", nan),
        emergency_max_vm_pu=record.number("EVHI", nan),
        emergency_min_vm_pu=record.number("EVLO", nan),
    )


def _identity(record: Record, buses: Buses, status: str) -> dict[str, Any]:
    in_service = record.integer(status, 1, among=(0, 1)) == 1
    return {"bus": buses.number(record, "I"), "unit": record.text("ID", "1"), "in_service": in_service}


def _power(record: Record, active: str, reactive: str) -> complex:
    return complex(record.number(active, 0), record.number(reactive, 0))


def _load(case: Case, record: Record, buses: Buses) -> None:
    identity = _identity(record, buses, "STATUS")
    case.add(
        "load",
        record.line,
        s_mva=_power(record, "PL", "QL"),
        current_mva=_power(record, "IP", "IQ"),
        # YQ is a susceptance: an inductive load has a negative one.
        impedance_mva=_power(record, "YP", "YQ").conjugate(),
        **identity,
    )
    if generation := _power(record, "DGENP", "DGENQ"):
        identity["in_service"] &= record.integer("DGENF", 0) == 1
        power = {"p_mw": generation.real, "q_mvar": generation.imag}
        case.add("gen", record.line, type="distributed", is_fixed=True, **power, **identity)


def _fixed_shunt(case: Case, record: Record, buses: Buses) -> None:
    power = {"g_mw": record.number("GL", 0), "b_mvar": record.number("BL", 0)}
    case.add("shunt", record.line, **power, **_identity(record, buses, "STATUS"))


def _p_limit(record: Record, name: str) -> float:
    limit = record.number(name, nan)
    return nan if abs(limit) == _NO_LIMIT_MW else limit


def _generator(case: Case, record: Record, buses: Buses) -> None:
    p_mw = record.number("PG", 0)
    row = case.add(
        "gen",
        record.line,
        p_mw=p_mw,
        q_mvar=record.number("QG", 0),
        max_q_mvar=record.number("QT", nan),
        min_q_mvar=record.number("QB", nan),
        vm_pu=record.positive("VS", 1.0),
        controlled_bus=abs(record.integer("IREG", 0)),
        share=record.number("RMPCT", 100),
        sn_mva=record.number("MBASE", case.base_mva),
        scheduled_q_mvar=record.number("QG", 0),
        source_r_pu=record.number("ZR", 0),
        source_x_pu=record.number("ZX", 1),
        max_p_mw=_p_limit(record, "PT"),
        min_p_mw=_p_limit(record, "PB"),
        **_identity(record, buses, "STAT"),
    )
    # A wind machine takes its limits (2), or its output (3), from a power factor.
    if (mode := record.integer("WMOD", 0)) in (2, 3):
        q_mvar = p_mw * converters.tangent(record, "WPF")
        row["min_q_mvar"], row["max_q_mvar"] = (-abs(q_mvar), abs(q_mvar)) if mode == 2 else (q_mvar, q_mvar)


def _line(case: Case, record: Record, buses: Buses) -> None:
    if buses.number(record, "I") == buses.number(record, "J"):
        _loop(case, record, buses)
        return
    # A branch of version 36 may be bypassed.
    in_series = record.integer("BP", 0) != 1
    x_pu = record.number("X") * in_series
    is_switch = record.kind == "switching device"
    length = record.number("LEN", 0)
    case.add(
        "branch",
        record.line,
        from_bus=buses.number(record, "I"),
        to_bus=buses.number(record, "J"),
        circuit=record.text("CKT", "1"),
        name=record.text("NAME"),
        # A switching device that is stuck closed has the status 2.
        in_service=record.integer("ST", 1, among=(0, 1, 2) if is_switch else (0, 1)) != 0,
        r_pu=record.number("R", 0) * in_series,
        x_pu=0.0 if is_switch and abs(x_pu) <= _JUMPER_PU else x_pu,
        b_pu=record.number("B", 0),
        y_from_pu=_power(record, "GI", "BI"),
        y_to_pu=_power(record, "GJ", "BJ"),
        length=length if length > 0 else nan,
        **ratings(record),
    )


def _loop(case: Case, record: Record, buses: Buses) -> None:
    """No current passes through a branch from a bus to itself, but its charging still counts."""
    bus = buses.number(record, "I")
    y_pu = 1j * record.number("B", 0) + _power(record, "GI", "BI") + _power(record, "GJ", "BJ")
    if y_pu and record.integer("ST", 1):
        power = {"g_mw": y_pu.real * case.base_mva, "b_mvar": y_pu.imag * case.base_mva}
        case.add("shunt", record.line, bus=bus, name=f"branch {bus}-{bus}", **power)
    case.assume("of a branch from a bus to itself only the charging is kept, as a shunt, at buses", bus)


def _switched_shunt(case: Case, record: Record, buses: Buses) -> None:
    banks = []
    for n in range(1, 9):
        units, unit_mvar = record.count(f"N{n}", 0), record.number(f"B{n}", 0)
        if not units or not unit_mvar:
            break
        banks.append(_devices.Bank(str(n), units, unit_mvar, in_service=record.integer(f"S{n}", 1) == 1))
    identity, mode = _identity(record, buses, "STAT"), record.integer("MODSW", 1)
    if mode > 2 and identity["in_service"]:
        case.assume(_devices.SHUNT_CONTROL, identity["bus"])
    shared: dict[str, Any] = {
        "name": f"switched {identity.pop('unit')}",
        "controllable": mode != 0,
        **identity,
    }
    if mode in (1, 2):
        shared["min_vm_pu"], shared["max_vm_pu"] = record.number("VSWLO", 1), record.number("VSWHI", 1)
        shared["controlled_bus"] = abs(record.integer("SWREM", 0))
        shared["continuous"] = mode == 2
        # SWSHNT = 2 lets only the continuous ones act.
        allowed = case.settings.get("SWSHNT", 1)
        shared["regulates"] = allowed == 1 or (allowed == 2 and mode == 2)
    _devices.add_banks(case, record.line, banks, record.number("BINIT", 0), **shared)


def _induction_machine(case: Case, record: Record, buses: Buses) -> None:
    if record.integer("I") not in buses:
        case.assume(NOT_CONNECTED, f"induction machine at {record.text('I')} (line {record.line})")
        return
    identity, p_mw = _identity(record, buses, "STAT"), record.number("PSET", 0)
    s_mva = complex(p_mw, abs(p_mw) * math.tan(math.acos(_MOTOR_POWER_FACTOR)))
    case.add("load", record.line, name="induction machine", s_mva=s_mva, **identity)
    if identity["in_service"]:
        assumption = f"induction machines draw PSET at a power factor of {_MOTOR_POWER_FACTOR}, at buses"
        case.approximate(assumption, identity["bus"], identity["bus"])
