"""Buses, generators and circuits."""

from __future__ import annotations

from math import isnan, nan
from typing import Any

from pandapower import pandapowerNet

from pp_security_formats import _devices
from pp_security_formats._assembly import build_net
from pp_security_formats._case import PQ, PV, SLACK, USUAL_TAP_POSITIONS, Case
from pp_security_formats._pwf import compensators, hvdc, loads
from pp_security_formats._pwf.cards import Deck, circuit_key, is_on, read_deck
from pp_security_formats._records import Record

_VOLTAGE_LIMITS = {
    "min_vm_pu": "minimum",
    "max_vm_pu": "maximum",
    "emergency_min_vm_pu": "emergency minimum",
    "emergency_max_vm_pu": "emergency maximum",
}
_VOLTAGE_ROUNDING_PU = 5e-4


def parse(case: Case, text: str) -> pandapowerNet:
    deck = read_deck(case, text)
    for record in deck["DBAR"]:
        _bus(case, deck, record)
        _generator(case, deck, record)
    circuits = {circuit_key(record): _circuit(case, deck, record) for record in deck["DLIN"]}
    for record in deck["DCSC"]:
        circuits.setdefault(circuit_key(record), _series_compensator(case, record))
    for record in deck["DCTR"]:
        _transformer_control(case, deck, record, circuits.get(circuit_key(record)))
    if deck.options.get("CINT") == "L":
        case.assume(_devices.AREA_CONTROL, *(record.text("area") for record in deck["DARE"]))
    loads.add_loads(case, deck)
    compensators.add_compensators(case, deck, circuits)
    hvdc.add_links(case, deck)
    return build_net(case)


def _bus(case: Case, deck: Deck, record: Record) -> None:
    kind, area = record.integer("type", 0, among=(0, 1, 2, 3)), record.integer("area", 1)
    base = deck.records["DGBT"].get((record.text("base group", "0"),))
    limits = deck.records["DGLT"].get((record.text("limit group", "0"),))
    area_record = deck.records["DARE"].get((area,))
    case.add(
        "bus",
        record.line,
        number=record.integer("bus"),
        name=record.text("name"),
        in_service=is_on(record),
        kind=(PQ, PV, SLACK, PQ)[kind],
        vn_kv=base.positive("kV", 1.0) if base else 1.0,
        vm_pu=record.positive("voltage", 1.0, decimals=3),
        va_degree=record.number("angle", 0),
        area=area,
        zone=area,
        area_name=area_record and area_record.text("name"),
        **{column: limits.number(name, nan) or nan for column, name in _VOLTAGE_LIMITS.items() if limits},
    )
    if kind == 3 and deck.options.get("VLIM") == "L":
        case.assume("voltage limits (VLIM) are not enforced at the type 3 buses", record.integer("bus"))


def _generator(case: Case, deck: Deck, record: Record) -> None:
    bus, kind = record.integer("bus"), record.integer("type", 0)
    p_mw, q_mvar, low, high = (record.number(name, 0) for name in ("Pg", "Qg", "Qmin", "Qmax"))
    if kind not in (1, 2) and not p_mw and not q_mvar:
        return
    row = case.add("gen", record.line, bus=bus, name=record.text("name"), p_mw=p_mw, q_mvar=q_mvar)
    if kind == 1 or (kind == 2 and (low or high)):
        row |= {"min_q_mvar": low, "max_q_mvar": high}
    if kind in (1, 2) and deck.may_use("CREM"):
        # A bus that has a unit of its own holds itself, so only a load bus can be held from afar.
        held = deck.records["DBAR"].get((abs(record.integer("controlled bus", 0)),))
        if held is None or held is record or held.integer("type", 0) not in (1, 2):
            row["controlled_bus"] = abs(record.integer("controlled bus", 0))
    if data := deck.records["DGER"].get((bus,)):
        row |= {
            "min_p_mw": data.number("Pmin", 0),
            "max_p_mw": data.number("Pmax", nan),
            "slack_weight": data.number("share", 0) / 100,
            "sn_mva": data.number("MVA", nan),
            "share": data.number("remote share", nan),
        }


def _branch(case: Case, record: Record, **values: Any) -> dict[str, Any]:
    return case.add(
        "branch",
        record.line,
        from_bus=record.integer("from bus"),
        to_bus=record.integer("to bus"),
        circuit=str(record.integer("circuit")),
        in_service=is_on(record),
        rating_mva=record.number("normal rating", nan),
        emergency_rating_mva=record.number("emergency rating", nan),
        rating_c_mva=record.number("equipment rating", nan),
        **values,
    )


def _label(record: Record) -> str:
    return f"{record.text('from bus')}-{record.text('to bus')} #{record.text('circuit', 1)}"


def _circuit(case: Case, deck: Deck, record: Record) -> dict[str, Any]:
    # A positive angle advances the to side, which is the opposite of MATPOWER's sign.
    shift = 0.0 - record.number("phase", 0, decimals=2)
    row = _branch(
        case,
        record,
        from_closed=is_on(record, "from status"),
        to_closed=is_on(record, "to status"),
        r_pu=record.number("R", 0, decimals=2) / 100,
        x_pu=record.number("X", 0 if "R" in record else None, decimals=2) / 100,
        b_pu=record.number("Mvar", 0, decimals=3) / case.base_mva,
        is_trafo=bool(record.number("tap", 0) or shift),
        ratio=record.positive("tap", 1.0, decimals=3),
        shift_degree=shift,
    )
    low, high = (record.number(name, 0, decimals=3) for name in ("lowest tap", "highest tap"))
    if row["is_trafo"] and 0 < low < high:
        controlled = abs(record.integer("controlled bus", 0))
        positions = record.count("positions", 0) or USUAL_TAP_POSITIONS
        row |= {"min_ratio": low, "max_ratio": high, "tap_positions": positions, "controlled_bus": controlled}
        if held := deck.records["DBAR"].get((controlled or row["from_bus"],)):
            vm_pu, is_stepped = held.positive("voltage", 1.0, decimals=3), deck.options.get("TAPD") == "L"
            # The set point is rounded and has a tolerance, and a step must not be able to jump the band.
            leeway = 0.6 * (high - low) / max(positions - 1, 1) * is_stepped
            leeway = max(leeway, _VOLTAGE_ROUNDING_PU + deck.voltage_tolerance_percent / 100)
            row |= {
                "controlled_bus": held.integer("bus"),
                "band_low": vm_pu - leeway,
                "band_high": vm_pu + leeway,
                "holds_its_own_side": record.integer("controlled bus", 0) > 0,
                "continuous": not is_stepped,
                "regulates": deck.may_use("CTAP"),
            }
    return row


def _series_compensator(case: Case, record: Record) -> dict[str, Any]:
    control = record.letter("control", "XPI")
    x_percent = record.number("X" if "X" in record or control != "X" else "set value", nan)
    x_percent = record.number("highest X") if isnan(x_percent) else x_percent
    is_bypassed = record.letter("bypass", "DL") == "L"
    if control != "X" and is_on(record) and not is_bypassed:
        assumption = "series compensators (DCSC) keep their reactance, and hold neither power nor current"
        case.assume(assumption, _label(record))
    return _branch(case, record, x_pu=0.0 if is_bypassed else x_percent / 100)


def _transformer_control(case: Case, deck: Deck, record: Record, row: dict[str, Any] | None) -> None:
    """A band of voltage for a tap changer, or the flow that a phase shifter holds."""
    control = record.letter("control", "FPC")
    if row is None or control == "C":
        case.assume(f"DCTR: {_devices.TAP_CONTROL}", _label(record))
    if row is None:
        return
    if "minimum" in record and "maximum" in record and "band_low" in row:
        row["band_low"], row["band_high"] = (record.number(end, decimals=3) for end in ("minimum", "maximum"))
        row["continuous"] = False
    if "lowest phase" in record and "highest phase" in record:
        low, high = record.number("lowest phase"), record.number("highest phase")
        row |= {"min_shift_degree": -high, "max_shift_degree": -low}
    if control == "P":
        row["band_low"] = row["band_high"] = record.number("set value", 0)
        row["controlled_bus"] = record.integer("end", record.integer("from bus"))
        row |= {"holds_flow": True, "continuous": True, "regulates": deck.may_use("CPHS")}
