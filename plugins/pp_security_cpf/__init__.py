"""Continuation power flow: PV curves, loading margins and QV curves."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_cpf._cpf import cpf
from pp_security_cpf._growth import Growth, GrowthOption, Transfer, direction_of
from pp_security_cpf._margin import Margin, margin, solver_at_loading
from pp_security_cpf._qv import QVCurvesResult, qv_curves
from pp_security_cpf._result import CPFResult

__all__ = [
    "CPFResult",
    "Growth",
    "GrowthOption",
    "Margin",
    "QVCurvesResult",
    "Transfer",
    "cpf",
    "direction_of",
    "margin",
    "qv_curves",
    "solver_at_loading",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [cpf, qv_curves]
