"""Ratings and voltage limits: from pandapower's own columns, optional ones, and the user's side table."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError, read_table
from pp_security.errors import listing
from pp_security.limits import Limit, loading_limits, placeholder_trafos, voltage_limits

BAND_PU = (0.95, 1.05)
_RATING_COLUMNS = ("rating_mva", "emergency_rating_mva")
_ALIASES = {"table": "element", "element_type": "element", "index": "element_index"}
# From here on, a rating is what converters write for "unlimited".
_PLACEHOLDER_MVA = 9000.0


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits of one state of the grid, intact or after an outage. An unrated end has infinity."""

    rating_mva: np.ndarray  # (branches, 2)
    rated_current: np.ndarray  # (branches, 2), per unit
    by_current: np.ndarray  # whether a branch's loading is that of its current, or of its MVA
    allowed_percent: np.ndarray  # the loading above which a branch is overloaded
    vm_pu: np.ndarray  # (buses, 2)
    band_pu: np.ndarray

    def weights(self, base_mva: float) -> np.ndarray:
        per_mva, by_current = (base_mva / self.rating_mva) ** 2, self.by_current[:, None]
        return np.stack([per_mva, by_current / self.rated_current**2, ~by_current * per_mva], axis=1)

    def by_check(self) -> np.ndarray:
        return np.concatenate([self.allowed_percent, *self.vm_pu.T])


def read_limits(
    grid: Grid,
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    loading: str = "auto",
    emergency: bool = True,
) -> tuple[Limits, Limits, str]:
    """The limits of the intact grid, those after an outage, and what is doubtful about the ratings."""
    own_mva, own_current = _own_ratings(grid), grid.branches.rated_current.copy()
    false_rating = placeholder_trafos(grid)
    own_mva[false_rating] = own_current[false_rating] = np.inf
    normal, raised = (_column(grid, name) for name in _RATING_COLUMNS)
    for name, values in zip(_RATING_COLUMNS, (normal, raised), strict=True):
        _refuse_negative(grid, name, values)
    if ratings is not None:
        _override(grid, ratings, normal, raised)
    both, allowed = [], loading_limits(grid, max_loading_percent)
    for after_outage in (False, emergency):
        given = np.where(raised > 0, raised, normal) if after_outage else normal
        is_given = given > 0
        # A winding of a trafo3w is rated at its bus, and not at the star point.
        at_ends = np.where(grid.branches.buses >= 0, given[:, None], np.inf)
        rating_mva = np.where(is_given[:, None], at_ends, own_mva)
        current = np.where(is_given[:, None], at_ends / grid.base_mva, own_current)
        by_current = ~is_given if loading == "auto" else np.full(len(given), loading == "current")
        both.append(
            Limits(
                rating_mva,
                current,
                by_current,
                allowed,
                *_voltage_limits(grid, min_vm_pu, max_vm_pu, after_outage),
            )
        )
    return both[0], both[1], _doubts(grid, both[1], false_rating)


def _numbers(frame: pd.DataFrame, table: str, column: str) -> pd.Series:
    if column not in frame:
        return pd.Series(np.nan, index=frame.index)
    values = pd.to_numeric(frame[column], errors="coerce").astype(float)
    if (faulty := values.isna() & frame[column].notna() & frame[column].ne("")).any():
        raise DataError("not a number", table=table, column=column, rows=frame.index[faulty].tolist())
    return values


def _column(grid: Grid, name: str) -> np.ndarray:
    """A column of the net for each branch, or NaN. A winding has its own: rating_hv_mva for rating_mva."""
    branches, values = grid.branches, np.full(len(grid.branches), np.nan)
    stem, unit = name.rsplit("_", 1)
    for table, part in [
        ("line", ""),
        ("trafo", ""),
        ("impedance", ""),
        *(("trafo3w", w) for w in ("hv", "mv", "lv")),
    ]:
        frame, column = grid.net[table], f"{stem}_{part}_{unit}" if part else name
        if column in frame and len(frame):
            rows = (branches.table == table) & (branches.part == part)
            values[rows] = _numbers(frame, table, column).loc[branches.index[rows]]
    return values


def _own_ratings(grid: Grid) -> np.ndarray:
    """A line's rated current at the nominal voltage, and a transformer's rated power."""
    branches = grid.branches
    winding_kv = np.repeat(_column(grid, "vn_kv")[:, None], 2, axis=1)
    is_trafo = branches.table == "trafo"
    winding_kv[is_trafo] = np.column_stack([_column(grid, "vn_hv_kv"), _column(grid, "vn_lv_kv")])[is_trafo]
    is_wound = (is_trafo | (branches.table == "trafo3w"))[:, None] & (winding_kv > 0)
    return (
        branches.rated_current
        * grid.base_mva
        * np.where(is_wound, winding_kv / grid.node_kv[branches.nodes], 1)
    )


def _refuse_negative(grid: Grid, column: str, values: np.ndarray) -> None:
    if (values < 0).any():
        table = grid.branches.table[values < 0][0]
        rows = np.unique(grid.branches.index[(values < 0) & (grid.branches.table == table)]).tolist()
        raise DataError("a rating cannot be negative", table=str(table), column=column, rows=rows)


def _override(
    grid: Grid, source: str | os.PathLike[str] | pd.DataFrame, normal: np.ndarray, raised: np.ndarray
) -> None:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise OptionError(f"ratings must be a file or a DataFrame, not {type(source).__name__}")
    required = {"element": str, "element_index": int}
    table = read_table(
        source, required=required, optional=dict.fromkeys(_RATING_COLUMNS, float), aliases=_ALIASES
    )
    if not set(_RATING_COLUMNS) & set(table):
        raise DataError("the table of ratings needs a column rating_mva or emergency_rating_mva")
    keys = pd.MultiIndex.from_arrays([table["element"].str.strip().str.lower(), table["element_index"]])
    rows = grid.branches.labels.get_indexer(keys)
    given = table.reindex(columns=list(_RATING_COLUMNS)).to_numpy(dtype=float)
    for faulty, problem in (
        (rows < 0, "are not branches of the net (a winding is trafo3w_hv, trafo3w_mv or trafo3w_lv)"),
        (keys.duplicated(), "are listed twice"),
        ((given < 0).any(axis=1), "have a negative rating"),
    ):
        if faulty.any():
            raise DataError(
                f"in the table of ratings, these {problem}: {listing(f'{t} {i}' for t, i in keys[faulty])}"
            )
    # Zero is how grid files say "unlimited". A new normal rating also outdates the net's emergency one.
    given[given == 0] = np.inf
    has_normal, has_raised = (given > 0).T
    normal[rows[has_normal]] = given[has_normal, 0]
    raised[rows[has_normal | has_raised]] = given[has_normal | has_raised, 1]


def _voltage_limits(
    grid: Grid, least: Limit, greatest: Limit, emergency: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each bus's limits, and the one band of the voltage index."""
    limits = voltage_limits(grid, least, greatest, otherwise=BAND_PU, emergency=emergency).to_numpy()
    return np.ascontiguousarray(limits), np.where([least == "net", greatest == "net"], BAND_PU, limits[0])


def _doubts(grid: Grid, limits: Limits, false_rating: np.ndarray) -> str:
    branches, rating = grid.branches, limits.rating_mva.min(axis=1, initial=np.inf)
    ignored = int((branches.in_service & false_rating & np.isinf(rating)).sum())
    huge = int((branches.in_service & np.isfinite(rating) & (rating >= _PLACEHOLDER_MVA)).sum())
    parts = [f"{huge} branches are rated {_PLACEHOLDER_MVA:g} MVA or more"] * bool(huge)
    parts += [f"{ignored} transformers have sn_mva = 99.999 and count as unrated"] * bool(ignored)
    if not parts:
        return ""
    return f"placeholder ratings hide overloads: {' and '.join(parts)}. Give real ones with ratings="
