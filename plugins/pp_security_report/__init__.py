"""From a grid to a security verdict and a report on one page."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_report import hookspecs
from pp_security_report._context import Context, Criteria
from pp_security_report._names import Names
from pp_security_report._result import AssessResult
from pp_security_report._section import Chart, Criterion, Finding, Part, Section, Table
from pp_security_report._sections import BUILT_IN as _BUILT_IN
from pp_security_report._study import assess

__all__ = [
    "AssessResult",
    "Chart",
    "Context",
    "Criteria",
    "Criterion",
    "Finding",
    "Names",
    "Part",
    "Section",
    "Table",
    "assess",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [assess]


@hookimpl
def register_hookspecs() -> list[object]:
    return [hookspecs]


@hookimpl
def register_report_sections() -> list[Section]:
    return list(_BUILT_IN)
