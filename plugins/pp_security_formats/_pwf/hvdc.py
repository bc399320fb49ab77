"""HVDC links (DELO, DCBA, DCLI, DCNV, DCCV) as the power that their converters draw."""

from __future__ import annotations

import math
from collections import defaultdict

from pp_security_formats import _devices
from pp_security_formats._case import Case
from pp_security_formats._commutation import Converter, direct_current_ka
from pp_security_formats._pwf.cards import Deck, is_on
from pp_security_formats._records import Record

_CARDS = ("DELO", "DCBA", "DCLI", "DCNV", "DCCV")


def add_links(case: Case, deck: Deck) -> None:
    converters: dict[int, list[Record]] = defaultdict(list)
    for record in deck["DCNV"]:
        dc_bus = deck.records["DCBA"].get((record.integer("DC bus", 0),))
        converters[dc_bus.integer("link", 1) if dc_bus else 0].append(record)
    for number in sorted({*converters, *(record.integer("number") for record in deck["DELO"])}):
        link = deck.records["DELO"].get((number,))
        if link and not is_on(link):
            continue
        if link and _add_link(case, deck, link, converters[number]):
            buses = (record.integer("bus") for record in converters[number])
            case.approximate(f"DELO: {_devices.HVDC}", f"link {number}", *buses)
        else:
            assumption = "HVDC links (DELO) that are incomplete or not of two terminals are left out"
            case.assume(assumption, f"link {number}")
    if not converters and not deck["DELO"]:
        case.assume("HVDC data without a link is left out", *(card for card in _CARDS if deck[card]))


def _add_link(case: Case, deck: Deck, link: Record, converters: list[Record]) -> bool:
    converters = sorted(converters, key=lambda record: record.letter("mode", "RI"), reverse=True)
    if [record.letter("mode", "RI") for record in converters] != ["R", "I"]:
        return False
    controls = [deck.records["DCCV"].get((record.integer("number"),)) for record in converters]
    dc_buses = [deck.records["DCBA"][record.integer("DC bus"),] for record in converters]
    line = deck.records["DCLI"].get((*sorted(bus.integer("number") for bus in dc_buses), 1))
    rectifier, inverter = controls
    if rectifier is None or inverter is None:
        return False
    r_ohm = line.number("R", 0) if line else 0.0
    # The DC voltage is held at the reference bus, and the rectifier sets the power or the current.
    held = int(dc_buses[0].integer("type", 0) != 1)
    held_kv = abs(dc_buses[held].number("kV", 0)) or link.positive("kV")
    order = abs(rectifier.number("set value"))
    if rectifier.letter("control", "PC") == "C":
        i_ka = order / 1000
    else:
        i_ka = direct_current_ka(order, held_kv, r_ohm * held)
    v_kv = (held_kv + r_ohm * i_ka, held_kv) if held else (held_kv, held_kv - r_ohm * i_ka)
    if not min(v_kv) > 0 or math.isnan(i_ka):
        raise rectifier.fault("set value", "the link cannot carry this")
    for converter, control, kv, sign in zip(converters, (rectifier, inverter), v_kv, (1, -1), strict=True):
        bridges = _bridges(converter, is_inverter=sign < 0)
        no_load_kv = bridges.no_load_kv(kv, i_ka, control.number("angle", 0))
        s_mva = complex(sign * kv * i_ka, bridges.mvar(kv, i_ka, no_load_kv))
        name = f"HVDC {link.text('name') or link.text('number')}"
        case.add("ward", converter.line, bus=converter.integer("bus"), name=name, s_mva=s_mva)
    return True


def _bridges(record: Record, *, is_inverter: bool) -> Converter:
    count = record.count("bridges", 1)
    base_ohm = record.positive("secondary kV") ** 2 / record.positive("MVA")
    farad = record.number("capacitor", 0) * 1e-6
    capacitor_ohm = 1 / (2 * math.pi * record.positive("frequency", 60.0) * farad) if farad > 0 else 0.0
    return Converter(count * record.number("Xc", 0) / 100 * base_ohm, count * capacitor_ohm, is_inverter)
