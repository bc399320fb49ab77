"""Devices that act by themselves: units that hold a remote bus, tap changers, banks and phase shifters."""

from pp_security.regulators._settings import regulated_tables
from pp_security.regulators._table import REGULATOR, create_regulator

__all__ = ["REGULATOR", "create_regulator", "regulated_tables"]
