"""Areas that the user already has, and the comparison of two partitions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pp_security import DataError, Grid, OptionError
from pp_security.errors import suggestion
from pp_security_areas._linear.model import QVModel
from pp_security_areas._methods.interface import Partition


def as_labels(areas: Any, grid: Grid | None = None) -> pd.Series:
    """An area per bus, from a result, a Series or mapping by bus, or the name of a column of `net.bus`."""
    if isinstance(areas, str) and grid is not None:
        if areas not in grid.net.bus:
            raise OptionError(f"net.bus has no column {areas!r}. {suggestion(areas, map(str, grid.net.bus))}")
        labels = grid.net.bus[areas]
    elif isinstance(table := getattr(areas, "bus", None), pd.DataFrame) and "area" in table:
        labels = table["area"]
    elif isinstance(areas, pd.Series | Mapping):
        labels = pd.Series(areas)
    else:
        raise OptionError(
            f"areas must be a result of voltage_areas, or a Series or dict of areas by bus, not {areas!r:.60}"
        )
    if not labels.index.is_unique:
        raise OptionError("areas names a bus more than once")
    if grid is not None:
        grid.nodes(labels.index)
    return labels.dropna()


def given(model: QVModel, *, areas: Any = "zone") -> Partition:
    """Areas that exist already, to be measured and described like the others."""
    labels = as_labels(areas, model.grid)
    position = model.positions(labels.index)
    labels, position = labels[position >= 0], position[position >= 0]
    if labels.empty:
        raise OptionError("areas gives no energised bus an area")
    numbers, names = pd.factorize(labels, sort=True)
    area = np.full(len(model), -1)
    area[position] = numbers
    if (torn := np.isin(position, position[area[position] != numbers])).any():
        raise DataError(
            "joined by closed switches, but in different areas", table="bus", rows=labels.index[torn]
        )
    return Partition(area, columns={"label": dict(enumerate(names.tolist()))})


def agreement(first: pd.Series, second: pd.Series) -> tuple[float, pd.DataFrame, pd.DataFrame]:
    """The adjusted Rand index, each first area's match, and the buses that move.

    Both Series cover the same buses, with a missing value where a bus has no area. Such a bus counts as an
    area of its own. Areas are paired one to one, so that the most buses stay.
    """
    (a, a_names), (b, b_names) = (pd.factorize(labels, sort=True) for labels in (first, second))
    counts = np.zeros((len(a_names) + 1, len(b_names) + 1))
    np.add.at(counts, (a, b), 1)
    shared, a_size, b_size = counts[:-1, :-1], counts.sum(axis=1)[:-1], counts.sum(axis=0)[:-1]
    in_both, in_a, in_b = ((x * (x - 1) / 2).sum() for x in (shared, a_size, b_size))
    by_chance = in_a * in_b / max(len(a) * (len(a) - 1) / 2, 1)
    span = (in_a + in_b) / 2 - by_chance
    rand = float((in_both - by_chance) / span) if span > 0 else 1.0

    rows, columns = linear_sum_assignment(shared, maximize=True)
    rows, columns = rows[shared[rows, columns] > 0], columns[shared[rows, columns] > 0]
    match, jaccard = np.full(len(a_names) + 1, -2), np.zeros(len(a_names))
    match[rows], match[-1] = columns, -1
    jaccard[rows] = shared[rows, columns] / (a_size[rows] + b_size[columns] - shared[rows, columns])
    partner = pd.Series(b_names[columns], index=a_names[rows]).convert_dtypes().reindex(a_names)
    matches = pd.DataFrame({"match": partner, "jaccard": jaccard}).rename_axis("area")
    moved = pd.DataFrame({"area": first, "other_area": second})[match[a] != b].rename_axis("bus")
    return rand, matches, moved
