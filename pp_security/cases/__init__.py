"""Published test systems. Each is a folder of CSV files under `data`; docs/cases.md describes the layout."""

from pp_security.cases._catalog import CaseInfo, describe, load, names
from pp_security.cases._per_unit import from_tables

__all__ = ["CaseInfo", "describe", "from_tables", "load", "names"]
