"""Grid security studies for pandapower. Every registered study is an attribute: `pps.cpf(net)`."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pp_security._version import __version__
from pp_security.errors import (
    ConvergenceError,
    DataError,
    FileError,
    OptionError,
    PluginError,
    SecurityError,
    SecurityWarning,
    UnsupportedError,
)
from pp_security.hookspecs import hookimpl, hookspec
from pp_security.registry import register, unregister

if TYPE_CHECKING:
    from pp_security import cases as cases
    from pp_security.flow import FlowOptions as FlowOptions
    from pp_security.grid import Grid as Grid
    from pp_security.outages import create_outage as create_outage
    from pp_security.readers import Reader as Reader
    from pp_security.readers import read_net as read_net
    from pp_security.readers import write_net as write_net
    from pp_security.regulators import create_regulator as create_regulator
    from pp_security.result import Result as Result
    from pp_security.result import read_result as read_result
    from pp_security.solver import Solver as Solver
    from pp_security.studies import study as study
    from pp_security.tables import read_table as read_table

    # For editors and type checkers only. At run time the built-ins arrive through the registry.
    from pp_security_areas import all_bus_modes as all_bus_modes
    from pp_security_areas import area_decoupling as area_decoupling
    from pp_security_areas import area_sweep as area_sweep
    from pp_security_areas import compare_areas as compare_areas
    from pp_security_areas import qv_modes as qv_modes
    from pp_security_areas import secondary_control as secondary_control
    from pp_security_areas import sensitivities as sensitivities
    from pp_security_areas import voltage_areas as voltage_areas
    from pp_security_capacitors import place_capacitors as place_capacitors
    from pp_security_contingency import contingencies as contingencies
    from pp_security_controls import remedies as remedies
    from pp_security_controls import select_controls as select_controls
    from pp_security_cpf import cpf as cpf
    from pp_security_cpf import qv_curves as qv_curves
    from pp_security_dynamics import clearing_time as clearing_time
    from pp_security_dynamics import screen_faults as screen_faults
    from pp_security_dynamics import simulate as simulate
    from pp_security_dynamics import small_signal as small_signal
    from pp_security_facts import place_facts as place_facts
    from pp_security_planning import compare as compare
    from pp_security_planning import connection_capacity as connection_capacity
    from pp_security_planning import over_time as over_time
    from pp_security_planning import transfer_limit as transfer_limit
    from pp_security_powerflow import power_flow as power_flow
    from pp_security_report import assess as assess

# Loaded on first use: pandapower takes seconds to import, and brings matplotlib with it.
_LAZY = {
    "FlowOptions": "flow",
    "Grid": "grid",
    "Reader": "readers",
    "Result": "result",
    "Solver": "solver",
    "create_outage": "outages",
    "create_regulator": "regulators",
    "read_net": "readers",
    "read_result": "result",
    "read_table": "tables",
    "study": "studies",
    "write_net": "readers",
}

__all__ = [
    "ConvergenceError",
    "DataError",
    "FileError",
    "FlowOptions",
    "Grid",
    "OptionError",
    "PluginError",
    "Reader",
    "Result",
    "SecurityError",
    "SecurityWarning",
    "Solver",
    "UnsupportedError",
    "__version__",
    "cases",
    "create_outage",
    "create_regulator",
    "hookimpl",
    "hookspec",
    "read_net",
    "read_result",
    "read_table",
    "register",
    "study",
    "unregister",
    "write_net",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    studies = importlib.import_module(f"{__name__}.studies")
    if name in studies.host_modules():
        return importlib.import_module(f"{__name__}.{name}")
    return studies.find_study(name)


def __dir__() -> list[str]:
    return sorted({*__all__, *importlib.import_module(f"{__name__}.studies").study_names()})
