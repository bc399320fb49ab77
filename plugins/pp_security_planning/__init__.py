"""The planner's daily questions: transfer limits, connection capacity, a whole year, before and after."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_planning._compare.result import CompareResult
from pp_security_planning._compare.study import compare
from pp_security_planning._headroom.capacity import connection_capacity
from pp_security_planning._headroom.results import ConnectionCapacityResult, TransferLimitResult
from pp_security_planning._headroom.transfer import transfer_limit
from pp_security_planning._profiles.profiles import Profiles
from pp_security_planning._profiles.read import ProfilesOption, grid_for, read_profiles
from pp_security_planning._time.result import OverTimeResult
from pp_security_planning._time.study import over_time

__all__ = [
    "CompareResult",
    "ConnectionCapacityResult",
    "OverTimeResult",
    "Profiles",
    "ProfilesOption",
    "TransferLimitResult",
    "compare",
    "connection_capacity",
    "grid_for",
    "over_time",
    "read_profiles",
    "transfer_limit",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [transfer_limit, connection_capacity, over_time, compare]
