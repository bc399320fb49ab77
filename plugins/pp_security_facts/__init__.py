"""Placement of FACTS devices for dynamic performance, after Delboni (2013)."""

from collections.abc import Callable, Iterable
from typing import Any

from pp_security import hookimpl, hookspec
from pp_security_facts._cost import Prices, plan_score
from pp_security_facts._disturbances import Disturbance
from pp_security_facts._objectives import Damping, FaultFlow, Objective, QualityIndex
from pp_security_facts._problem import FactsProblem
from pp_security_facts._result import FactsResult
from pp_security_facts._study import place_facts

__all__ = [
    "Damping",
    "Disturbance",
    "FactsProblem",
    "FactsResult",
    "FaultFlow",
    "Prices",
    "QualityIndex",
    "place_facts",
    "plan_score",
]


class _Hooks:
    @hookspec
    def register_facts_objectives(self) -> Iterable[Objective]:
        """Objectives that `place_facts` chooses by name."""
        return ()


@hookimpl
def register_hookspecs() -> list[object]:
    return [_Hooks]


@hookimpl
def register_facts_objectives() -> list[Objective]:
    return [QualityIndex(), FaultFlow(), Damping()]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [place_facts]
