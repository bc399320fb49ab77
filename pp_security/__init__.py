"""Grid security studies for pandapower. Every registered study is an attribute: `pps.cpf(net)`."""

from __future__ import annotations

import importlib
from typing import Any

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

# Loaded on first use: pandapower takes seconds to import, and brings matplotlib with it.
# Editors and type checkers find these names, and the built-in studies, in __init__.pyi.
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
