"""Capacitor placement: fixed and switched banks over any load levels, after Yamamoto (2021)."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_capacitors._evaluation.objectives import BUILT_IN as _BUILT_IN
from pp_security_capacitors._evaluation.objectives import Hooks as _Hooks
from pp_security_capacitors._evaluation.objectives import Objective, Outcomes
from pp_security_capacitors._inputs.levels import levels_from_profile
from pp_security_capacitors._result import CapacitorResult
from pp_security_capacitors._search.problem import CapacitorProblem
from pp_security_capacitors._study import place_capacitors

__all__ = [
    "CapacitorProblem",
    "CapacitorResult",
    "Objective",
    "Outcomes",
    "levels_from_profile",
    "place_capacitors",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [place_capacitors]


@hookimpl
def register_hookspecs() -> list[object]:
    return [_Hooks]


@hookimpl
def register_capacitor_objectives() -> list[Objective]:
    return list(_BUILT_IN)
