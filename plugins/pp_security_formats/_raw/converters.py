"""HVDC links and FACTS devices, as the power and the voltages that they are set to hold."""

from __future__ import annotations

import math

from pp_security_formats import _devices
from pp_security_formats._case import Case
from pp_security_formats._raw.buses import Buses
from pp_security_formats._raw.sections import Sections
from pp_security_formats._records import Record


def add_converters(case: Case, sections: Sections, buses: Buses) -> None:
    links = {
        "two-terminal DC": _two_terminal,
        "VSC DC": _voltage_sourced,
        "multi-terminal DC": _multi_terminal,
    }
    for kind, add in links.items():
        for link, *converters in sections[kind]:
            # Mode 0 is a blocked link.
            if link.integer("MDC", 0, among=(0, 1, 2)):
                add(case, link, converters, buses)
                case.assume(f"{kind}: {_devices.HVDC}", link.text("NAME"))
    for (device,) in sections["FACTS"]:
        if device.integer("MODE", 1):
            _facts(case, device, buses)


def tangent(record: Record, name: str) -> float:
    """Q / P for a signed power factor."""
    factor = record.number(name, 1) or 1.0
    if abs(factor) > 1:
        raise record.fault(name, f"{factor} is not a power factor")
    return math.sqrt(1 - factor**2) / factor


def _commutated(case: Case, link: Record, converter: Record, buses: Buses, v_kv: float, i_ka: float) -> None:
    """A converter at its tap and the stored AC voltage. A negative current is an inverter's."""
    bus, bridges = buses.number(converter, "IP"), converter.count("NB", 1)
    x_ohm, r_ohm = bridges * converter.number("XC", 0), 2 * bridges * converter.number("RC", 0)
    p_mw, v_kv = v_kv * i_ka, v_kv + r_ohm * i_ka
    valve_kv = (
        buses.vm_pu(bus)
        * converter.number("EBAS", 0)
        * converter.number("TR", 1)
        / converter.positive("TAP", 1)
    )
    # Where that tap would leave the angle's range, the tap changer moves.
    least, most = (
        _devices.no_load_voltage_kv(v_kv, abs(i_ka), x_ohm, converter.number(name, default))
        for name, default in (("ANMN", 0), ("ANMX", 90))
    )
    no_load_kv = max(least, min(most, 3 * math.sqrt(2) / math.pi * bridges * valve_kv))
    s_mva = complex(p_mw, _devices.converter_mvar(v_kv, abs(i_ka), no_load_kv, x_ohm))
    case.add("ward", converter.line, bus=bus, name=f"HVDC {link.text('NAME')}", s_mva=s_mva)
    if converter.number("XCAP", 0):
        case.assume("commutating capacitors (XCAP) are left out of the converters at buses", bus)


def _two_terminal(case: Case, link: Record, converters: list[Record], buses: Buses) -> None:
    # VSCHD is held at the point that lies RCOMP from the inverter.
    r_ohm, r_comp, held_kv = link.number("RDC"), link.number("RCOMP", 0), link.positive("VSCHD")
    order = link.number("SETVL")
    if link.integer("MDC") == 2:
        i_ka = abs(order) / 1000
    else:
        # A negative order is the power at the inverter.
        i_ka = _devices.direct_current_ka(abs(order), held_kv, r_ohm - r_comp if order > 0 else -r_comp)
    inverter_kv = held_kv - r_comp * i_ka
    if not inverter_kv > 0:
        raise link.fault("SETVL", "the link cannot carry this")
    _commutated(case, link, converters[0], buses, inverter_kv + r_ohm * i_ka, i_ka)
    _commutated(case, link, converters[1], buses, inverter_kv, -i_ka)


def _multi_terminal(case: Case, link: Record, converters: list[Record], buses: Buses) -> None:
    """On each pole, the converter that holds the voltage balances the rest."""
    case.assume("the lines of multi-terminal DC links are taken as lossless", link.text("NAME"))
    for name, sign in (("VCONV", 1), ("VCONVN", -1)):
        pole = [record for record in converters if record.integer("CNVCOD", 1) * sign > 0]
        holder = next((record for record in pole if record.integer("IP") == link.integer(name, 0)), None)
        if holder is None:
            if pole:
                raise link.fault(name, "no converter of the pole is at this bus")
            continue
        v_kv = abs(holder.number("SETVL"))
        if not v_kv:
            raise holder.fault("SETVL", "the DC voltage is zero")
        others = [record for record in pole if record is not holder]
        currents = [
            record.number("SETVL") / (v_kv if link.integer("MDC") == 1 else 1000) for record in others
        ]
        for record, i_ka in zip([*others, holder], [*currents, -sum(currents)], strict=True):
            _commutated(case, link, record, buses, v_kv, i_ka)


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
        i_ka = _devices.direct_current_ka(fed_mw + loss_mw(setter, i_ka), v_kv, -r_ohm)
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
        case.assume(
            "FACTS series elements are fixed transfers of PDES and QDES (ward rows)", device.text("NAME")
        )
        return
    # Mode 2 is a bypass and mode 3 a fixed impedance. The others hold a series voltage.
    r_pu, x_pu = (device.number("SET1", 0), device.number("SET2", 0)) if mode == 3 else (0.0, 0.0)
    case.add("branch", device.line, from_bus=bus, to_bus=far, name=name, r_pu=r_pu, x_pu=x_pu)
    if mode not in (2, 3):
        case.assume("FACTS series elements that hold a voltage are taken as bypassed", device.text("NAME"))
