"""Devices that several formats share: switched banks and line-commutated converters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pp_security_formats._case import Case

TAP_CONTROL = "the control of these transformers is not modelled, and they keep the setting in the file"
SHUNT_CONTROL = "the control of these switched shunts is not modelled, and they keep their Mvar, at buses"
AREA_CONTROL = "area interchange control is not modelled, and generation stays as in the file in areas"
HVDC = "HVDC links are fixed injections (ward rows), worked out from their set points"

_MOST_TRIALS = 2000


class Bank(NamedTuple):
    """Equal units of `unit_mvar` each, a capacitor being positive."""

    label: str
    units: int
    unit_mvar: float
    units_on: int = 0
    in_service: bool = True


def add_banks(case: Case, line: int, banks: Sequence[Bank], total_mvar: float | None, **shared: Any) -> None:
    """Add a shunt row for each bank. With `total_mvar`, the steps are chosen to give just that."""
    steps: list[float] = [bank.units_on * bank.in_service for bank in banks]
    rest = 0.0
    if total_mvar is not None:
        present = sum(step * bank.unit_mvar for step, bank in zip(steps, banks, strict=True))
        if abs(present - total_mvar) > 1e-6:
            steps, rest = _switch_in(banks, total_mvar)
    in_service = shared.pop("in_service", True)
    for bank, step in zip(banks, steps, strict=True):
        size = {"b_mvar": bank.unit_mvar, "step": step, "max_step": max(bank.units, math.ceil(step), 1)}
        case.add("shunt", line, unit=bank.label, in_service=in_service and bank.in_service, **size, **shared)
    if rest:
        case.add("shunt", line, b_mvar=rest, in_service=in_service, **{**shared, "controllable": False})


def _switch_in(banks: Sequence[Bank], total_mvar: float) -> tuple[list[float], float]:
    """Steps that give the total, and what is left when the banks cannot.

    Whole units are preferred, as many as possible from the first banks. Otherwise the last unit is a part.
    """
    usable = [i for i, bank in enumerate(banks) if bank.in_service and bank.unit_mvar * total_mvar > 0]
    steps, rest = [0.0] * len(banks), total_mvar
    choices = [range(min(banks[i].units, _MOST_TRIALS), -1, -1) for i in usable]
    for counts in itertools.islice(itertools.product(*choices), _MOST_TRIALS):
        chosen = dict(zip(usable, counts, strict=True))
        if abs(sum(count * banks[i].unit_mvar for i, count in chosen.items()) - total_mvar) < 1e-6:
            return [chosen.get(i, 0.0) for i in range(len(banks))], 0.0
    for i in usable:
        steps[i] = min(banks[i].units, max(0.0, round(rest / banks[i].unit_mvar, 10)))
        rest -= steps[i] * banks[i].unit_mvar
    return steps, rest if abs(rest) > 1e-6 else 0.0


def direct_current_ka(p_mw: float, v_kv: float, r_ohm: float) -> float:
    """The current at which P = (V + R I) I. NaN if there is none."""
    square = v_kv**2 + 4 * r_ohm * p_mw
    return 2 * p_mw / (v_kv + math.sqrt(square)) if square >= 0 else math.nan


def converter_mvar(v_kv: float, i_ka: float, no_load_kv: float, commutation_ohm: float) -> float:
    """Reactive power drawn by a line-commutated converter.

    `no_load_kv` is the ideal no-load DC voltage, and `commutation_ohm` the reactance of all bridges.
    """
    drop_kv = 3 / math.pi * commutation_ohm * i_ka
    no_load_kv = max(no_load_kv, v_kv + drop_kv)
    if v_kv <= 0 or i_ka <= 0 or drop_kv < 0:
        return 0.0
    start, end = (math.acos(max(-1.0, (v_kv + sign * drop_kv) / no_load_kv)) for sign in (1, -1))
    spread = math.cos(2 * start) - math.cos(2 * end)
    if spread < 1e-9:
        return i_ka * math.sqrt(max(0.0, no_load_kv**2 - v_kv**2))
    return v_kv * i_ka * (2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)) / spread


def no_load_voltage_kv(v_kv: float, i_ka: float, commutation_ohm: float, angle_degree: float) -> float:
    """The ideal no-load voltage that a converter's tap must give for this firing or extinction angle."""
    return (v_kv + 3 / math.pi * commutation_ohm * i_ka) / math.cos(math.radians(min(abs(angle_degree), 89)))
