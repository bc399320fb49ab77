"""Controls that raise the worst loading margin: shunts, taps, set points, redispatch and load shedding."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_controls._actions.control import Control, ControlKind
from pp_security_controls._actions.control import Hooks as _Hooks
from pp_security_controls._actions.kinds import LoadShedding, Redispatch, SetPoints, ShuntSteps, Taps
from pp_security_controls._actions.space import NoControlError
from pp_security_controls._result import ControlsResult
from pp_security_controls._setup import ControlProblem
from pp_security_controls._study import select_controls

__all__ = [
    "Control",
    "ControlKind",
    "ControlProblem",
    "ControlsResult",
    "LoadShedding",
    "NoControlError",
    "Redispatch",
    "SetPoints",
    "ShuntSteps",
    "Taps",
    "select_controls",
]


@hookimpl
def register_hookspecs() -> list[type]:
    return [_Hooks]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [select_controls]


@hookimpl
def register_control_kinds() -> list[ControlKind]:
    return [ShuntSteps(), Taps(), SetPoints(), Redispatch(), LoadShedding()]
