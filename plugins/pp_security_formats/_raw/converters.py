"""HVDC links and FACTS devices, as the power and the voltages that they are set to hold."""

from __future__ import annotations

import math

from pp_security_formats import _devices
from pp_security_formats._case import Case
from pp_security_formats._commutation import direct_current_ka
from pp_security_formats._raw import line_commutated
from pp_security_formats._raw.buses import NOT_CONNECTED, Buses
from pp_security_formats._raw.sections import Sections
from pp_security_formats._records import Record


def add_converters(case: Case, sections: Sections, buses: Buses) -> None:
    links = {
        "two-terminal DC": line_commutated.two_terminal,
        "VSC DC": _voltage_sourced,
        "multi-terminal DC": line_commutated.multi_terminal,
    }
    for kind, add in links.items():
        for link, *records in sections[kind]:
            # Mode 0 is a blocked link.
            if link.integer("MDC", 0, among=(0, 1, 2)):
                ends = [abs(end.integer(name)) for end in records for name in ("IP", "IBUS") if name in end]
                if ends and not any(end in buses for end in ends):
                    case.assume(NOT_CONNECTED, f"{kind} link {link.text('NAME')} (line {link.line})")
                    continue
                add(case, link, records, buses)
                case.approximate(f"{kind}: {_devices.HVDC}", link.text("NAME"), *ends)
    for (device,) in sections["FACTS"]:
        if device.integer("MODE", 1):
            _facts(case, device, buses)


def tangent(record: Record, name: str) -> float:
    """Q / P for a signed power factor."""
    factor = record.number(name, 1) or 1.0
    if abs(factor) > 1:
        raise record.fault(name, f"{factor} is not a power factor")
    return math.sqrt(1 - factor**2) / factor


def _voltage_sourced(case: Case, link: Record, converters: list[Record], buses: Buses) -> None:
    kinds = [record.integer("TYPE", among=(0, 1, 2)) for record in converters]
    if 0 in kinds:
        return
    if sorted(kinds) != [1, 2]:
        raise converters[1].fault("TYPE", "one converter must hold the DC voltage, and the other the power")
    holder, setter = converters if kinds[0] == 1 else converters[::-1]
    v_kv, fed_mw, r_ohm = holder.positive("DCSET"), setter.number("DCSET"), link.number("RDC", 0)

    def loss_mw(record: Record, i_ka: float) -> float:
        linear_kw = record.number("ALOSS", 0) + record.number("BLOSS", 0) * 1000 * abs(i_ka)
        return max(linear_kw, record.number("MINLOSS", 0)) / 1000

    # The current from the holder to the setter. The converter's loss depends on it, but only slightly.
    i_ka = 0.0
    for _ in range(5):
        i_ka = direct_current_ka(fed_mw + loss_mw(setter, i_ka), v_kv, -r_ohm)
        if math.isnan(i_ka):
            raise setter.fault("DCSET", "the link cannot carry this")
    name = f"HVDC {link.text('NAME')}"
    for record, p_mw in ((setter, -fed_mw), (holder, v_kv * i_ka + loss_mw(holder, i_ka))):
        bus, holds_voltage = buses.number(record, "IBUS"), record.integer("MODE", 1, among=(1, 2)) == 1
        q_mvar = 0.0 if holds_voltage else p_mw * tangent(record, "ACSET")
        case.add("ward", record.line, bus=bus, name=name, s_mva=complex(p_mw, q_mvar))
        if holds_voltage:
            limits = record.number("MINQ", -9999), record.number("MAXQ", 9999)
            _regulator(case, record, bus, name, record.positive("ACSET", 1.0), limits)


def _regulator(
    case: Case, record: Record, bus: int, name: str, vm_pu: float, limits: tuple[float, float]
) -> None:
    case.add(
        "gen",
        record.line,
        bus=bus,
        name=name,
        type="converter",
        is_compensator=True,
        vm_pu=vm_pu,
        controlled_bus=abs(record.integer("REMOT", 0)),
        min_q_mvar=limits[0],
        max_q_mvar=limits[1],
    )


def _facts(case: Case, device: Record, buses: Buses) -> None:
    bus, name, mode = buses.number(device, "I"), f"FACTS {device.text('NAME')}", device.integer("MODE", 1)
    if (most := device.number("SHMX", 9999)) > 0:
        _regulator(case, device, bus, name, device.positive("VSET", 1.0), (-most, most))
        case.assume(
            "FACTS shunt elements are generators that hold VSET within SHMX Mvar", device.text("NAME")
        )
    if not device.integer("J", 0):
        return
    far = buses.number(device, "J")
    if mode in (1, 5, 6):
        s_mva = complex(device.number("PDES", 0), device.number("QDES", 0))
        case.add("ward", device.line, bus=bus, name=name, s_mva=s_mva)
        case.add("ward", device.line, bus=far, name=name, s_mva=-s_mva)
        case.approximate(
            "FACTS series elements are fixed transfers of PDES and QDES (ward rows)",
            device.text("NAME"),
            bus,
            far,
        )
        return
    # Mode 2 is a bypass and mode 3 a fixed impedance. The others hold a series voltage.
    r_pu, x_pu = (device.number("SET1", 0), device.number("SET2", 0)) if mode == 3 else (0.0, 0.0)
    case.add("branch", device.line, from_bus=bus, to_bus=far, name=name, r_pu=r_pu, x_pu=x_pu)
    if mode not in (2, 3):
        case.approximate(
            "FACTS series elements that hold a voltage are taken as bypassed", device.text("NAME"), bus, far
        )
