"""Devices that several formats share: switched banks, and the wording of what is not modelled."""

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
