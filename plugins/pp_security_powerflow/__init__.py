"""AC power flow on the compiled engine."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_powerflow._study import PowerFlowResult, power_flow

__all__ = ["PowerFlowResult", "power_flow"]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [power_flow]
