"""From a grid's regulators to the admittance of each at every position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security.errors import DataError
from pp_security.grid import Grid, _branches
from pp_security.regulators._table import MOST_POSITIONS
from pp_security.solver._outer.leverage import effects

_SMOOTH_POSITIONS = 33


class Device(NamedTuple):
    """The arrays have a row per part and a column per position."""

    row: Any  # of `Grid.regulators`
    setting: str  # the column of the net that it moves
    is_shunt: bool
    parts: np.ndarray  # rows of the grid's branches or shunts
    settings: np.ndarray
    present: np.ndarray  # each part's setting in the net
    admittance: np.ndarray  # (parts, positions, 4)
    position: float
    is_smooth: bool


@dataclass(frozen=True, eq=False)
class Tabulation:
    devices: list[Device]
    effect: np.ndarray

    @classmethod
    def of(cls, grid: Grid, kinds: frozenset[str]) -> Tabulation:
        key = ("tabulation", kinds)
        if key not in grid._derived:
            table = grid.regulators[grid.regulators["kind"].isin(kinds - {"remote"})]
            devices = [*_transformers(grid, table, "trafo"), *_transformers(grid, table, "trafo3w")]
            devices += _banks(grid, table[table["element"] == "shunt"])
            grid._derived[key] = cls(devices, effects(grid, devices))
        return grid._derived[key]


def _transformers(grid: Grid, table: pd.DataFrame, name: str) -> list[Device]:
    rows, source = table[table["element"] == name], grid._tables[name]
    if rows.empty:
        return []
    columns = {
        column: source.numbers(column, np.nan)
        for column in ("tap_min", "tap_max", "tap_pos", "tap_neutral", "shift_degree")
    }
    columns |= {column: source.numbers(column, np.nan) for column in ("min_shift_degree", "max_shift_degree")}
    places, is_tabulated = (
        source.frame.index.get_indexer(rows["element_index"]),
        source.flags("tap_dependency_table"),
    )
    ranges = []
    for row, place in zip(rows.itertuples(), places, strict=True):
        own = {column: values[place] for column, values in columns.items()}
        is_usable = np.isfinite(grid.branches.admittance[grid.branches.find(name, row.element_index)]).all()
        if is_usable and (found := _range(row, own, is_tabulated[place], source.in_service[place])):
            ranges.append((row, place, *found))
    if not ranges:
        return []
    frame = source.frame.iloc[np.repeat([entry[1] for entry in ranges], [len(entry[3]) for entry in ranges])]
    frame = frame.reset_index(drop=True)
    values = np.concatenate([entry[3] for entry in ranges])
    moved = np.concatenate([np.full(len(entry[3]), entry[2]) for entry in ranges])
    frame = frame.assign(
        **{column: frame[column].astype(float).mask(moved == column, values) for column in set(moved)}
    )
    admittance = _branches.models_of(grid._tables, name, frame, source.index[[entry[1] for entry in ranges]])
    devices, first = [], 0
    for row, place, setting, settings, present in ranges:
        own_table, first = admittance[:, first : first + len(settings)], first + len(settings)
        position = (present - settings[0]) / (settings[1] - settings[0])
        parts = grid.branches.find(name, row.element_index)
        by_part = np.tile(settings, (len(parts), 1)), np.full(len(parts), present)
        position = float(
            np.round(position) if np.isclose(position, np.round(position), atol=1e-7) else position
        )
        devices.append(
            Device(row, setting, False, parts, *by_part, own_table, position, not is_tabulated[place])
        )
    return devices


def _range(
    row: Any, own: dict[str, float], is_tabulated: bool, in_service: bool
) -> tuple[str, np.ndarray, float] | None:
    """The column that a transformer's regulator moves, its value at each position, and its present one."""
    if row.kind == "phase" and own["min_shift_degree"] < own["max_shift_degree"]:
        count = _SMOOTH_POSITIONS if row.continuous else row.n_positions
        return (
            "shift_degree",
            np.linspace(own["min_shift_degree"], own["max_shift_degree"], count),
            own["shift_degree"],
        )
    low, high = own["tap_min"], own["tap_max"]
    if not 1 <= high - low < MOST_POSITIONS:
        if not in_service:
            return None
        problem = f"a regulator needs a range of 2 to {MOST_POSITIONS} positions from tap_min to tap_max"
        raise DataError(problem, table=row.element, rows=[row.element_index])
    present = next(value for value in (own["tap_pos"], own["tap_neutral"], low) if np.isfinite(value))
    if row.continuous and is_tabulated:
        problem = "a tap changer with a characteristic table has no positions between its steps"
        raise DataError(
            f"{problem}, so it cannot regulate continuously", table=row.element, rows=[row.element_index]
        )
    return (
        "tap_pos",
        np.linspace(low, high, _SMOOTH_POSITIONS) if row.continuous else np.arange(low, high + 0.5),
        present,
    )


def _banks(grid: Grid, table: pd.DataFrame) -> list[Device]:
    """Reactors go in from the first row on below zero, and capacitors likewise above it."""
    if table.empty:
        return []
    source, shunts = grid._tables["shunt"], grid.shunts
    steps, most = source.numbers("step"), source.numbers("max_step", 1.0)
    table = table.assign(place=source.frame.index.get_indexer(table["element_index"]))
    table = table[source.in_service[table["place"]] & (most[table["place"]] >= 1)]
    bank = table["bank"].astype(float).fillna(pd.Series(-0.5 - table.index, table.index))
    per_step, devices = grid._admittance_per_step(), []
    for _, rows in table.groupby([bank, shunts.node[table["place"]]], sort=False):
        places, counts = rows["place"].to_numpy(), most[rows["place"]].astype(int)
        if counts.sum() >= MOST_POSITIONS:
            raise DataError(
                f"a bank has over {MOST_POSITIONS} positions", table="shunt", rows=source.index[places]
            )
        by_step = [
            np.arange(count + 1) * per_step[place]
            if np.isfinite(per_step[place])
            else np.array([grid.step_admittance(int(source.index[place]), step) for step in range(count + 1)])
            for place, count in zip(places, counts, strict=True)
        ]
        is_reactor = np.array([values[-1].imag < 0 for values in by_step])
        settings = np.hstack([_filling(counts * is_reactor)[:, :0:-1], _filling(counts * ~is_reactor)])
        admittance = np.zeros((*settings.shape, 4), dtype=complex)
        admittance[..., 0] = [values[own] for values, own in zip(by_step, settings, strict=True)]
        totals = admittance[..., 0].imag.sum(axis=0)
        position = float(
            np.round(np.interp(shunts.admittance[places].imag.sum(), totals, np.arange(len(totals))), 7)
        )
        first = next(rows.itertuples())
        devices.append(
            Device(first, "step", True, places, 1.0 * settings, steps[places], admittance, position, False)
        )
    return devices


def _filling(counts: np.ndarray) -> np.ndarray:
    """(rows, 1 + all steps): the steps of each row as they go in one by one."""
    return np.clip(np.arange(counts.sum() + 1) - (np.cumsum(counts) - counts)[:, None], 0, counts[:, None])
