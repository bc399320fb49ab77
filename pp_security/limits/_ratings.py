"""Branch ratings: from pandapower's own columns, from optional ones, and from the user's side table."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pp_security._schema import ELEMENT_ALIASES
from pp_security.errors import DataError, OptionError, listing, warn
from pp_security.limits._bounds import NMINUS1_LOADING, branch_column
from pp_security.tables import read_table
from pp_security.tables._read import meant_header

if TYPE_CHECKING:
    from pp_security.grid import Grid

SideTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | None

_COLUMNS = ("rating_mva", "emergency_rating_mva")
_LIKE_A_RATING = re.compile(r"mva|^rat[ei]|emerg|limit|(^|_)k?a$")


class Ratings(NamedTuple):
    """A row per branch. An unrated end has infinity."""

    mva: np.ndarray  # (branches, 2)
    current: np.ndarray  # (branches, 2), per unit
    by_current: np.ndarray  # whether the rating was given as a current
    is_emergency: np.ndarray  # whether it is a rating for after an outage
    in_conflict: np.ndarray  # whether two columns disagree, and nothing tells which was edited


def own_ratings(grid: Grid) -> Ratings:
    """The ratings behind runpp's `loading_percent`."""
    branches = grid.branches
    is_trafo = branches.table == "trafo"
    is_wound = is_trafo | (branches.table == "trafo3w")
    winding_kv = np.repeat(branch_column(grid, "vn_kv", by_winding=True)[:, None], 2, axis=1)
    for end, column in enumerate(("vn_hv_kv", "vn_lv_kv")):
        winding_kv[is_trafo, end] = branch_column(grid, column)[is_trafo]
    # A transformer's rated current is that of its rated power at the voltage of its winding, not of its bus.
    per_nominal = np.where(is_wound[:, None] & (winding_kv > 0), winding_kv / grid.node_kv[branches.nodes], 1)
    by_current = ~is_wound | (grid.options["trafo_loading"] == "current")
    none = np.zeros(len(branches), dtype=bool)
    return Ratings(
        branches.rated_current * grid.base_mva * per_nominal, branches.rated_current, by_current, none, none
    )


def placeholder_trafos(grid: Grid) -> np.ndarray:
    """Mask of the branches with sn_mva = 99.999. Converters write it for no rating, and it looks real."""
    return (grid.branches.table == "trafo") & np.isclose(branch_column(grid, "sn_mva"), 99.999, rtol=1e-9)


def read_ratings(grid: Grid, side_table: SideTable, *, after_outage: bool) -> Ratings:
    """The side table comes first, then `rating_mva` and `emergency_rating_mva`, then pandapower's own."""
    own, branches = own_ratings(grid), grid.branches
    normal, emergency = (branch_column(grid, name, by_winding=True) for name in _COLUMNS)
    for name, values in zip(_COLUMNS, (normal, emergency), strict=True):
        _refuse_negative(grid, name, values)
    edit, is_stand_in, in_conflict = _edits_since_import(grid, own.mva.min(axis=1, initial=np.inf), normal)
    normal, emergency = normal * edit, emergency * edit
    # A percentage for after an outage is one of the normal rating.
    emergency[branch_column(grid, NMINUS1_LOADING) > 0] = np.nan
    by_current = branch_column(grid, "rated_by_current") > 0
    if side_table is not None:
        listed = _override(grid, side_table, normal, emergency)
        by_current[listed] = in_conflict[listed] = False
    is_emergency = (emergency > 0) & after_outage
    given = np.where(is_emergency, emergency, normal)
    is_given = given > 0
    # A winding of a trafo3w is rated at its bus, and not at the star point.
    at_ends = np.where(branches.buses >= 0, given[:, None], np.inf)
    unrated = (is_stand_in | placeholder_trafos(grid))[:, None]
    return Ratings(
        mva=np.where(is_given[:, None], at_ends, np.where(unrated, np.inf, own.mva)),
        current=np.where(is_given[:, None], at_ends / grid.base_mva, np.where(unrated, np.inf, own.current)),
        by_current=np.where(is_given, by_current, own.by_current),
        is_emergency=is_emergency,
        in_conflict=in_conflict,
    )


def _edits_since_import(
    grid: Grid, own_mva: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A reader writes a rating twice, so the file's ratings follow an edit of pandapower's columns.

    Returns the factor of that edit, the windings whose `sn_mva` only stands in for a missing rating, and
    the rows in conflict.
    """
    is_winding = grid.branches.table == "trafo3w"
    imported = branch_column(grid, "imported_mva", by_winding=True)
    # Nets that were saved without that column still show their origin.
    unmarked = np.isnan(imported) & _read_from_a_file(grid)
    imported[unmarked & is_winding & np.isnan(normal)] = grid.base_mva
    with np.errstate(all="ignore"):
        edit = np.where(imported > 0, own_mva / imported, 1.0)
        multiples = np.nan_to_num(branch_column(grid, "df") * branch_column(grid, "parallel"), nan=1.0)
        other_edits = own_mva / multiples / normal
    unmarked &= np.isfinite(other_edits)
    in_conflict = unmarked & ~np.isclose(other_edits, 1.0)
    edit[unmarked] = (multiples * np.where(in_conflict, np.minimum(other_edits, 1.0), 1.0))[unmarked]
    # Without its own rating the row would be unchecked, although the file's is still there.
    edit[np.isclose(edit, 1.0, rtol=1e-9) | ~np.isfinite(edit)] = 1.0
    return edit, is_winding & np.isnan(normal) & (imported > 0) & (edit == 1), in_conflict


def _read_from_a_file(grid: Grid) -> np.ndarray:
    branches, windings = grid.branches, grid._tables["trafo3w"].frame
    found = branch_column(grid, "file_row") > 0
    if {"circuit", "rating_hv_mva"} <= set(windings):
        is_read = np.isin(branches.index, windings.index[windings["circuit"].notna()])
        found |= (branches.table == "trafo3w") & is_read
    return found


def _refuse_negative(grid: Grid, column: str, values: np.ndarray) -> None:
    if (values < 0).any():
        table = grid.branches.table[values < 0][0]
        rows = np.unique(grid.branches.index[(values < 0) & (grid.branches.table == table)]).tolist()
        raise DataError("a rating cannot be negative", table=str(table), column=column, rows=rows)


def _override(grid: Grid, source: SideTable, normal: np.ndarray, emergency: np.ndarray) -> np.ndarray:
    """Write a side table's ratings over the net's. Returns the rows that got a normal rating."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise OptionError(f"ratings must be a file or a DataFrame, not {type(source).__name__}")
    required = {"element": str, "element_index": int}
    table = read_table(
        source, required=required, optional=dict.fromkeys(_COLUMNS, float), aliases=ELEMENT_ALIASES
    )
    if not set(_COLUMNS) & set(table):
        raise DataError("the table of ratings needs a column rating_mva or emergency_rating_mva")
    keys = pd.MultiIndex.from_arrays([table["element"].str.strip().str.lower(), table["element_index"]])
    rows = grid.branches.labels.get_indexer(keys)
    given = table.reindex(columns=list(_COLUMNS)).to_numpy(dtype=float)
    for faulty, problem in (
        (rows < 0, "are not branches of the net (a winding is trafo3w_hv, trafo3w_mv or trafo3w_lv)"),
        (keys.duplicated(), "are listed twice"),
        ((given < 0).any(axis=1), "have a negative rating"),
    ):
        if faulty.any():
            names = listing(f"{element} {index}" for element, index in keys[faulty])
            raise DataError(f"in the table of ratings, these {problem}: {names}")
    _warn_of_unused(table, keys[np.isnan(given).all(axis=1)])
    # Zero is how grid files say "unlimited". A new normal rating also outdates the net's emergency one.
    given[given == 0] = np.inf
    has_normal, has_emergency = (given > 0).T
    normal[rows[has_normal]] = given[has_normal, 0]
    emergency[rows[has_normal | has_emergency]] = given[has_normal | has_emergency, 1]
    return rows[has_normal]


def _warn_of_unused(table: pd.DataFrame, blank: pd.MultiIndex) -> None:
    """A rating that is passed over leaves the net's own in force, which may be higher."""
    if absent := [name for name in _COLUMNS if name not in table]:
        # `read_table` has warned of those that are only misspelt.
        others = [name for name in table if name not in _COLUMNS and not meant_header(name, absent)]
        if unused := [repr(name) for name in others if _LIKE_A_RATING.search(name)]:
            warn(f"in the table of ratings, {listing(unused)} is not used. To use it, call it {absent[0]!r}")
    if len(blank):
        names = listing(f"{element} {index}" for element, index in blank)
        warn(f"in the table of ratings, these have no number, and keep the net's own rating: {names}")
