"""Two-terminal and multi-terminal DC links, as the power that they draw at the stored AC voltages."""

from __future__ import annotations

import math

import numpy as np

from pp_security_formats._case import Case
from pp_security_formats._commutation import Converter, direct_current_ka
from pp_security_formats._raw.buses import Buses
from pp_security_formats._records import Record

_ROUNDS, _MOST_DC_BUSES, _LEAST_OHM = 30, 100, 1e-6


class _End:
    """A converter whose tap stays as in the file, unless its angle would then leave its range."""

    def __init__(self, record: Record, buses: Buses, *, is_inverter: bool) -> None:
        self.record, self.bus = record, buses.number(record, "IP")
        bridges, tap = record.count("NB", 1), record.positive("TAP", 1)
        x_ohm, capacitor_ohm = (bridges * record.number(name, 0) for name in ("XC", "XCAP"))
        self.converter = Converter(x_ohm, capacitor_ohm, is_inverter)
        self._r_ohm = (-2 if is_inverter else 2) * bridges * record.number("RC", 0)
        valve_kv = buses.vm_pu(self.bus) * record.number("EBAS", 0) * record.number("TR", 1)
        self._present_kv = 3 * math.sqrt(2) / math.pi * bridges * valve_kv / tap
        self._highest_kv = self._present_kv * tap / min(tap, record.positive("TMN", 0.51))
        self._lowest_kv = self._present_kv * tap / max(tap, record.positive("TMX", 1.5))

    def most_kv(self, i_ka: float) -> float:
        """The DC voltage at the least angle and the end of the tap range."""
        if self._present_kv <= 0:
            return math.inf
        return (
            self.converter.dc_kv(self._highest_kv, i_ka, self.record.number("ANMN", 0)) - self._r_ohm * i_ka
        )

    def add(self, case: Case, link: Record, v_kv: float, i_ka: float) -> None:
        # The transformer's loss is drawn from the AC side.
        v_kv += self._r_ohm * i_ka
        least, most = (
            self.converter.no_load_kv(v_kv, i_ka, self.record.number(name, default))
            for name, default in (("ANMN", 0), ("ANMX", 90))
        )
        no_load_kv = max(least, self._lowest_kv, min(most, self._present_kv))
        p_mw = v_kv * i_ka * (-1 if self.converter.is_inverter else 1)
        s_mva = complex(p_mw, self.converter.mvar(v_kv, i_ka, no_load_kv))
        case.add("ward", self.record.line, bus=self.bus, name=f"HVDC {link.text('NAME')}", s_mva=s_mva)


def two_terminal(case: Case, link: Record, converters: list[Record], buses: Buses) -> None:
    """VSCHD is held at the point that lies RCOMP from the inverter, as far as both ends can give it."""
    rectifier, inverter = (_End(record, buses, is_inverter=n == 1) for n, record in enumerate(converters))
    r_ohm, r_comp, held_kv = link.number("RDC"), link.number("RCOMP", 0), link.positive("VSCHD")
    order, holds_current = link.number("SETVL"), link.integer("MDC") == 2
    # A negative order is the power at the inverter.
    i_ka = direct_current_ka(abs(order), held_kv, r_ohm - r_comp if order > 0 else -r_comp)
    i_ka = abs(order) / 1000 if holds_current else i_ka
    v_kv = held_kv - r_comp * i_ka
    for _ in range(_ROUNDS):
        wanted_kv = min(held_kv - r_comp * i_ka, inverter.most_kv(i_ka))
        v_kv = min(wanted_kv, rectifier.most_kv(i_ka) - r_ohm * i_ka)
        if not v_kv > 0:
            raise link.fault("SETVL", "the link cannot carry this")
        if holds_current:
            i_ka = abs(order) / 1000
        elif v_kv < link.number("VCMOD", 0) < held_kv:
            i_ka = abs(order) / held_kv
        else:
            i_ka = abs(order) / max(v_kv + (r_ohm * i_ka if order > 0 else 0.0), 1e-9)
        if v_kv < wanted_kv:
            # The rectifier is at its least angle, so the inverter holds the current, less the margin.
            i_ka *= 1 - min(max(link.number("DELTI", 0), 0.0), 1.0)
    rectifier.add(case, link, v_kv + r_ohm * i_ka, i_ka)
    inverter.add(case, link, v_kv, i_ka)


def multi_terminal(case: Case, link: Record, records: list[Record], buses: Buses) -> None:
    """On each pole, the converter that holds the voltage balances the rest."""
    converters = [record for record in records if record.kind == "multi-terminal converter"]
    for name, sign in (("VCONV", 1), ("VCONVN", -1)):
        pole = [record for record in converters if record.integer("CNVCOD", 1) * sign > 0]
        holder = next((record for record in pole if record.integer("IP") == link.integer(name, 0)), None)
        if holder is None:
            if pole:
                raise link.fault(name, "no converter of the pole is at this bus")
            continue
        if not (held_kv := abs(holder.number("SETVL"))):
            raise holder.fault("SETVL", "the DC voltage is zero")
        others = [record for record in pole if record is not holder]
        resistances = _resistances(records, holder, others)
        if resistances is None:
            case.assume("the lines of these multi-terminal DC links are taken as lossless", link.text("NAME"))
        orders = np.array([record.number("SETVL") for record in others])
        v_kv, i_ka = np.full(len(others), held_kv), orders / 1000
        for _ in range(_ROUNDS):
            i_ka = orders / v_kv if link.integer("MDC") == 1 else i_ka
            v_kv = v_kv if resistances is None else held_kv + resistances @ i_ka
            if not ((v_kv > 0.1 * held_kv) & (v_kv < 10 * held_kv)).all():
                raise link.fault("MDC", "the link cannot carry its set values")
        for record, kv, ka in zip([*others, holder], [*v_kv, held_kv], [*i_ka, -i_ka.sum()], strict=True):
            _End(record, buses, is_inverter=bool(ka < 0)).add(case, link, float(kv), abs(float(ka)))


def _resistances(records: list[Record], holder: Record, others: list[Record]) -> np.ndarray | None:
    """Each converter's rise in voltage over the holder's, per kA of each. None for series converters."""
    dc_buses = [record for record in records if record.kind == "DC bus"]
    places = {record.integer("IDC"): n for n, record in enumerate(dc_buses)}
    of_ac_bus = {record.integer("IB", 0): n for n, record in enumerate(dc_buses)}
    held, *ends = (of_ac_bus.get(record.integer("IP"), -1) for record in (holder, *others))
    if (
        min([held, *ends]) < 0
        or len(dc_buses) > _MOST_DC_BUSES
        or any(r.integer("IDC2", 0) for r in dc_buses)
    ):
        return None
    conductance = np.zeros((len(dc_buses),) * 2)
    for line in (record for record in records if record.kind == "DC line"):
        pair = [places.get(abs(line.integer(name)), -1) for name in ("IDC", "JDC")]
        if min(pair) < 0:
            return None
        conductance[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) / max(
            line.number("RDC", 0), _LEAST_OHM
        )
    conductance[held, :] = conductance[:, held] = 0.0
    return np.linalg.pinv(conductance)[np.ix_(ends, ends)]
