"""The tables that describe a partition. `area` counts from 0 here, and from 1 in the tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security_areas._linear.model import LOAD_TABLES, QVModel
from pp_security_areas._methods.order import canonical_rank, label_rank, levels
from pp_security_areas._methods.tidy import piece_counts


def area_at(model: QVModel, area: np.ndarray, buses: np.ndarray) -> np.ndarray:
    """The area of each bus, and -1 if it has none or no supply."""
    return np.append(area, -1)[model.positions(buses)]


def shown(area: np.ndarray) -> pd.arrays.IntegerArray:
    """Areas as the tables show them: counted from 1, and missing where there is none."""
    return pd.arrays.IntegerArray(area + 1, area < 0)


def pilot_table(model: QVModel, area: np.ndarray, score: np.ndarray) -> pd.DataFrame:
    """Each area's load buses, best first. An area without one is left with its sources' buses."""
    has_load_bus = np.isin(area, area[~model.has_source])
    rows = np.flatnonzero((area >= 0) & (~model.has_source | ~has_load_bus))
    finite = np.nan_to_num(score[rows], nan=-1e300, posinf=1e300, neginf=-1e300)
    rows = rows[np.lexsort((canonical_rank(model)[rows], -levels(finite), area[rows]))]
    table = pd.DataFrame(
        {"area": area[rows] + 1, "bus": _representative_buses(model)[rows], "score": score[rows]}
    )
    table["rank"] = table.groupby("area").cumcount() + 1
    return table.set_index(["area", "rank"])


def _representative_buses(model: QVModel) -> np.ndarray:
    """The bus that stands for each position: of fused ones, that with most branches and injections."""
    grid = model.grid
    if len(model) == (model.positions(grid.buses) >= 0).sum():
        return model.buses
    ends = grid.buses.get_indexer(np.concatenate([grid.branches.buses.ravel(), grid.injections.bus]))
    order = np.lexsort((label_rank(model), -np.bincount(ends[ends >= 0], minlength=len(grid.buses))))
    positions, first = np.unique(model.positions(grid.buses)[order], return_index=True)
    return grid.buses.to_numpy()[order[first[positions >= 0]]]


def source_table(model: QVModel, area: np.ndarray) -> pd.DataFrame:
    sources, on = model.grid.sources, model._source_on
    q = model.solver.source_power().imag
    limits = np.sort(sources.q_limits, axis=1) + sources.b_limits * model.solver.x[sources.node, 1:] ** 2
    room = np.maximum((limits - q[:, None]) * [-1, 1], 0) * model.grid.base_mva
    columns = {
        "bus": sources.bus,
        "area": shown(area_at(model, area, sources.bus)),
        "q_mvar": q * model.grid.base_mva,
        "reserve_mvar": room[:, 1],
        "absorb_reserve_mvar": room[:, 0],
    }
    return pd.DataFrame(columns, index=sources.labels)[on]


def tie_table(model: QVModel, area: np.ndarray) -> pd.DataFrame:
    """Branches that leave an area. A trafo3w has a row for each winding outside the area of its first."""
    branches, solver = model.grid.branches, model.solver
    power = solver.branch_power() * model.grid.base_mva
    live = solver.live_branches
    closed = (model.grid.node_bus[branches.nodes] >= 0) & live[:, None]
    buses, entering = branches.buses.copy(), power[:, 0].copy()
    windings = np.flatnonzero((branches.table == "trafo3w") & closed.any(axis=1))
    first: dict[int, int] = {}
    for row in windings:
        end = int(closed[row].argmax())
        bus = branches.buses[row, end]
        buses[row], entering[row] = (first.setdefault(branches.index[row], bus), bus), -power[row, end]
        closed[row] = True
    areas = area_at(model, area, buses.ravel()).reshape(-1, 2)
    columns = {
        "from_bus": buses[:, 0],
        "to_bus": buses[:, 1],
        "from_area": shown(areas[:, 0]),
        "to_area": shown(areas[:, 1]),
        "p_mw": entering.real,
        "q_mvar": entering.imag,
    }
    return pd.DataFrame(columns, index=branches.labels)[closed.all(axis=1) & (areas[:, 0] != areas[:, 1])]


def area_table(
    model: QVModel, area: np.ndarray, pilots: pd.DataFrame, sources: pd.DataFrame, ties: pd.DataFrame
) -> pd.DataFrame:
    index, injections = pd.Index(np.arange(1, area.max() + 2), name="area"), model.grid.injections

    def summed(numbers: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(numbers + 1, values, minlength=len(index) + 1)[1:]

    def unshown(column: pd.Series) -> np.ndarray:
        return column.fillna(0).to_numpy(dtype=np.int64) - 1

    load = -model.solver.injection_power() * np.isin(injections.table, LOAD_TABLES) * model.grid.base_mva
    load_area, source_area = area_at(model, area, injections.bus), unshown(sources.area)
    columns = {
        "pilot_bus": pilots.bus.groupby(level="area").first().to_numpy(),
        "n_buses": summed(area_at(model, area, model.grid.buses)),
        "n_sources": summed(source_area),
        "reserve_mvar": summed(source_area, sources.reserve_mvar.to_numpy()),
        "absorb_reserve_mvar": summed(source_area, sources.absorb_reserve_mvar.to_numpy()),
        "load_mw": summed(load_area, load.real) + 0.0,
        "load_mvar": summed(load_area, load.imag) + 0.0,
        "n_ties": summed(unshown(ties.from_area)) + summed(unshown(ties.to_area)),
        "connected": piece_counts(model, area) == 1,
    }
    return pd.DataFrame(columns, index=index)
