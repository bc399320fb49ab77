"""Filling pandapower's tables whole. Its `create_*` functions would take most of the reading time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_DEFAULTS = {"scaling": 1.0, "parallel": 1, "df": 1.0, "in_service": True}
_BLANKS = {"f": np.nan, "b": False}


def append(net: pandapowerNet, table: str, rows: pd.DataFrame, keep: str = "", **columns: Any) -> np.ndarray:
    """Add a row for each of `rows`, and return their indices.

    `keep` names columns of `rows` to carry over. One that pandapower lacks is left out if it is empty.
    """
    before = net[table]
    index = pd.RangeIndex(len(before), len(before) + len(rows))
    if rows.empty:
        return index.to_numpy()
    kept = {name: rows[name] for name in keep.split() if name in before or rows[name].notna().any()}
    given = {name: v.array if isinstance(v, pd.Series) else v for name, v in {**kept, **columns}.items()}
    blanks = {name: _DEFAULTS.get(name, _BLANKS.get(dtype.kind)) for name, dtype in before.dtypes.items()}
    added = pd.DataFrame({**blanks, **given}, index)
    # A column that only earlier rows fill may be of a type without a blank. It becomes float.
    gaps = [name for name in before.select_dtypes("integer") if name not in given and blanks[name] is None]
    gaps = [name for name in gaps if isinstance(before[name].dtype, np.dtype)]
    added = added.astype(before.dtypes.to_dict() | dict.fromkeys(gaps, float))
    joined = pd.concat([before, added]) if len(before) else added
    net[table] = joined.set_axis(pd.Index(np.arange(len(joined))))
    return index.to_numpy()


def groups(buses: pd.Index, branches: pd.DataFrame) -> pd.Series:
    """A label for each bus, shared by those that these branches join."""
    ends = tuple(buses.get_indexer(branches[end]) for end in ("from_bus", "to_bus"))
    graph = coo_array((np.ones(len(branches)), ends), shape=(len(buses), len(buses)))
    return pd.Series(connected_components(graph, directed=False)[1], buses)


def optional_bus(numbers: pd.Series) -> pd.Series:
    """Bus numbers in which 0 means none."""
    return numbers.astype("Int64").mask(numbers == 0)
