"""Contingency analysis and selection: N-1, N-2 and beyond, ranked by a severity index."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_contingency import hookspecs
from pp_security_contingency._batch.ahead import compiling_outage_kernels
from pp_security_contingency._batch.engine import Engine, Settings
from pp_security_contingency._batch.outage_changes import number_elements
from pp_security_contingency._batch.topology import LOST_LOAD, SHORTFALL
from pp_security_contingency._result import ContingencyResult
from pp_security_contingency._run.scan import Scan
from pp_security_contingency._selection.capture import capture_curve, capture_rate, plot_capture
from pp_security_contingency._selection.screening import Screening
from pp_security_contingency._selection.seeded import SeededGenetic
from pp_security_contingency._selection.selectors import Auto, Exhaustive, Genetic, Selector
from pp_security_contingency._severity.indices import FlowIndex, SeverityIndex, ViolationIndex, VoltageIndex
from pp_security_contingency._severity.margin import MarginIndex
from pp_security_contingency._severity.margin_check import check_margins
from pp_security_contingency._severity.outage_margins import OutageMargins
from pp_security_contingency._severity.states import States
from pp_security_contingency._study import contingencies

__all__ = [
    "LOST_LOAD",
    "SHORTFALL",
    "ContingencyResult",
    "Engine",
    "FlowIndex",
    "MarginIndex",
    "OutageMargins",
    "Scan",
    "Screening",
    "SeededGenetic",
    "Selector",
    "Settings",
    "SeverityIndex",
    "States",
    "VoltageIndex",
    "capture_curve",
    "capture_rate",
    "check_margins",
    "compiling_outage_kernels",
    "contingencies",
    "number_elements",
    "plot_capture",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [contingencies]


@hookimpl
def register_hookspecs() -> list[object]:
    return [hookspecs]


@hookimpl
def register_severity_indices() -> list[SeverityIndex | MarginIndex]:
    flows = [FlowIndex(quantity) for quantity in ("mw", "mva", "loading")]
    return [ViolationIndex(), *flows, VoltageIndex(), VoltageIndex(own_limits=True), MarginIndex()]


@hookimpl
def register_outage_selectors() -> list[Selector]:
    return [Auto(), Exhaustive(), Screening(), Genetic(), SeededGenetic()]
