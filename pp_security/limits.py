"""Voltage and loading limits, read the same way by every study."""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security.errors import DataError, OptionError

if TYPE_CHECKING:
    from pp_security.grid import Grid

__all__ = ["Limit", "loading_limits", "node_limits", "placeholder_trafos", "voltage_limits"]

# One number for all elements, "net" for each element's own, or None for no limit.
Limit = float | Literal["net"] | None

_NAMES = ("min_vm_pu", "max_vm_pu")
# Files write 0 for no limit, and pandapower fills in 2 as the upper one of a bus that was made without.
_BLANKS = ((0.0,), (0.0, 2.0))


def voltage_limits(
    grid: Grid,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    *,
    otherwise: tuple[float, float] = (-math.inf, math.inf),
    emergency: bool = False,
) -> pd.DataFrame:
    """`min_vm_pu` and `max_vm_pu` by bus, infinite where there is no limit.

    Args:
        grid: The grid, whose `net.bus` has the buses' own limits.
        min_vm_pu: A voltage for all buses, "net" for each bus's own, or None for no limit.
        max_vm_pu: Likewise.
        otherwise: What "net" means for a bus without a limit of its own.
        emergency: Let "net" prefer the columns `emergency_min_vm_pu` and `emergency_max_vm_pu`.
    """
    band = np.tile([-np.inf, np.inf], (len(grid.buses), 1))
    for side, (name, given) in enumerate(zip(_NAMES, (min_vm_pu, max_vm_pu), strict=True)):
        if isinstance(given, str) and given == "net":
            band[:, side] = otherwise[side]
            for column in [name, f"emergency_{name}"][: 1 + emergency]:
                own = _own(grid.net.bus, "bus", column)
                is_set = (own > 0) & ~np.isin(own, _BLANKS[side])
                band[is_set, side] = own[is_set]
        elif isinstance(given, numbers.Real) and not isinstance(given, bool) and float(given) >= 0:
            band[:, side] = given
            if side == 0 and float(given) > 2:
                raise OptionError(f"{name} is in per unit, such as 0.95, so it cannot be {given}")
        elif given is not None:
            raise OptionError(f"{name} must be a voltage in pu, 'net' or None, not {given!r}")
    if (crossed := band[:, 0] > band[:, 1]).any():
        if min_vm_pu == max_vm_pu == "net":
            raise DataError("is above max_vm_pu", table="bus", column="min_vm_pu", rows=grid.buses[crossed])
        low, high = band[crossed][0]
        raise OptionError(
            f"min_vm_pu ({low:g}) is above max_vm_pu ({high:g}) at bus {grid.buses[crossed][0]}"
        )
    return pd.DataFrame(band, index=grid.buses, columns=_NAMES)


def node_limits(grid: Grid, limits: pd.DataFrame) -> np.ndarray:
    """`voltage_limits` as an array (nodes, 2): the tightest of fused buses, and none inside an element."""
    band, by_bus = np.tile([-np.inf, np.inf], (grid.n_nodes, 1)), limits.to_numpy()
    np.maximum.at(band[:, 0], grid.bus_node, by_bus[:, 0])
    np.minimum.at(band[:, 1], grid.bus_node, by_bus[:, 1])
    return band


def loading_limits(grid: Grid, max_loading_percent: Limit = "net") -> np.ndarray:
    """The allowed loading of each branch in percent. "net" is the column of that name, or else 100."""
    branches, given = grid.branches, max_loading_percent
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and float(given) > 0:
        return np.full(len(branches), float(given))
    if given is None:
        return np.full(len(branches), np.inf)
    if not isinstance(given, str) or given != "net":
        raise OptionError(f"max_loading_percent must be above zero, 'net' or None, not {given!r}")
    allowed = np.full(len(branches), 100.0)
    for name in ("line", "trafo", "trafo3w"):
        table, rows = grid.net[name], branches.table == name
        own = _own(table, name, "max_loading_percent")[table.index.get_indexer(branches.index[rows])]
        allowed[rows] = np.where(own > 0, own, 100.0)
    return allowed


def placeholder_trafos(grid: Grid) -> np.ndarray:
    """Mask of the branches with sn_mva = 99.999. Converters write it for no rating, and it looks real."""
    trafo = grid.net.trafo
    marked = trafo.index[np.isclose(_own(trafo, "trafo", "sn_mva"), 99.999, rtol=1e-9)]
    return (grid.branches.table == "trafo") & np.isin(grid.branches.index, marked)


def _own(table: pd.DataFrame, name: str, column: str) -> np.ndarray:
    if column not in table:
        return np.full(len(table), np.nan)
    values = pd.to_numeric(table[column], errors="coerce")
    if (text := values.isna() & table[column].notna() & table[column].ne("")).any():
        raise DataError("not a number", table=name, column=column, rows=table.index[text])
    return values.to_numpy(dtype=float, na_value=np.nan)
