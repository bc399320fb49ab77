"""The allowed voltages and loadings, from an option or from the net's own columns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security._schema import BRANCH_TABLES, WINDINGS
from pp_security.checks import is_number
from pp_security.errors import DataError, OptionError

if TYPE_CHECKING:
    from pp_security.grid import Grid

# One number for all elements, "net" for each element's own, or None for no limit.
Limit = float | Literal["net"] | None

_NAMES = ("min_vm_pu", "max_vm_pu")
# Files write 0 for no limit, and pandapower fills in 2 as the upper one of a bus that was made without.
_BLANKS = ((0.0,), (0.0, 2.0))
NMINUS1_LOADING = "max_loading_percent_nminus1"
_RATED_PARTS = [(name, part) for name in BRANCH_TABLES for part in (WINDINGS if name == "trafo3w" else [""])]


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
        emergency: Let "net" prefer the limits for after an outage: `min_vm_nminus1_pu`, or else
            `emergency_min_vm_pu`, and likewise the upper ones.
    """
    band = np.tile([-np.inf, np.inf], (len(grid.buses), 1))
    for side, (name, given) in enumerate(zip(_NAMES, (min_vm_pu, max_vm_pu), strict=True)):
        if isinstance(given, str) and given == "net":
            band[:, side] = otherwise[side]
            after_outage = [f"emergency_{name}", name.replace("_pu", "_nminus1_pu")]
            for column in [name, *after_outage] if emergency else [name]:
                own = optional_numbers(grid, "bus", column)
                is_set = (own > 0) & ~np.isin(own, _BLANKS[side])
                band[is_set, side] = own[is_set]
        elif is_number(given) and given >= 0:
            band[:, side] = given
            if side == 0 and given > 2:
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


def loading_limits(grid: Grid, max_loading_percent: Limit = "net", *, emergency: bool = False) -> np.ndarray:
    """The allowed loading of each branch in percent.

    "net" is the column `max_loading_percent`, or else 100. With `emergency`, the column
    `max_loading_percent_nminus1` comes first.
    """
    given = max_loading_percent
    if is_number(given) and given > 0:
        return np.full(len(grid.branches), float(given))
    if given is None:
        return np.full(len(grid.branches), np.inf)
    if not isinstance(given, str) or given != "net":
        raise OptionError(f"max_loading_percent must be above zero, 'net' or None, not {given!r}")
    allowed = np.full(len(grid.branches), 100.0)
    for column in ["max_loading_percent", NMINUS1_LOADING] if emergency else ["max_loading_percent"]:
        own = branch_column(grid, column)
        allowed = np.where(own > 0, own, allowed)
    return allowed


def branch_column(grid: Grid, name: str, *, by_winding: bool = False) -> np.ndarray:
    """A column of the net for each branch, or NaN. `by_winding` reads rating_hv_mva for rating_mva."""
    branches, values = grid.branches, np.full(len(grid.branches), np.nan)
    stem, _, unit = name.rpartition("_")
    for table, part in _RATED_PARTS:
        source, column = grid._tables[table], f"{stem}_{part}_{unit}" if part and by_winding else name
        if len(source) and column in source.frame:
            rows = (branches.table == table) & (branches.part == part)
            places = source.frame.index.get_indexer(branches.index[rows])
            values[rows] = optional_numbers(grid, table, column)[places]
    return values


def optional_numbers(grid: Grid, table: str, column: str) -> np.ndarray:
    """A column that may be absent or have blanks, as floats."""
    frame = grid._tables[table].frame
    if column not in frame:
        return np.full(len(frame), np.nan)
    values = frame[column]
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(values, errors="coerce")
        if (text := values.isna() & frame[column].notna() & frame[column].ne("")).any():
            raise DataError("not a number", table=table, column=column, rows=frame.index[text])
    return values.to_numpy(dtype=float, na_value=np.nan)
