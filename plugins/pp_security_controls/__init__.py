"""What to change: remedies that clear outages, and controls that raise the worst loading margin."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_controls._actions.control import Control, ControlKind, Span, resolve_kinds
from pp_security_controls._actions.control import Hooks as _Hooks
from pp_security_controls._actions.kinds import PhaseShifters, ReactivePower, SetPoints, ShuntSteps, Taps
from pp_security_controls._actions.power import Curtailment, LoadShedding, Redispatch, Storage
from pp_security_controls._actions.space import NoControlError
from pp_security_controls._actions.switching import Switching
from pp_security_controls._criteria.goal import PlanOutcome
from pp_security_controls._remedies.result import RemediesResult
from pp_security_controls._remedies.study import remedies
from pp_security_controls._result import ControlsResult
from pp_security_controls._setup import ControlProblem
from pp_security_controls._study import select_controls

__all__ = [
    "Control",
    "ControlKind",
    "ControlProblem",
    "ControlsResult",
    "Curtailment",
    "LoadShedding",
    "NoControlError",
    "PhaseShifters",
    "PlanOutcome",
    "ReactivePower",
    "Redispatch",
    "RemediesResult",
    "SetPoints",
    "ShuntSteps",
    "Span",
    "Storage",
    "Switching",
    "Taps",
    "remedies",
    "resolve_kinds",
    "select_controls",
]


@hookimpl
def register_hookspecs() -> list[type]:
    return [_Hooks]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [select_controls, remedies]


@hookimpl
def register_control_kinds() -> list[ControlKind]:
    return [
        ShuntSteps(),
        Taps(),
        SetPoints(),
        ReactivePower(),
        PhaseShifters(),
        Redispatch(),
        Curtailment(),
        Storage(),
        Switching(),
        LoadShedding(),
    ]
