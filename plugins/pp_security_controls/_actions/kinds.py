"""The built-in kinds of control."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError, Solver
from pp_security.errors import listing, warn
from pp_security.search import require_whole
from pp_security_controls._actions.control import Cells, Control

# One price for all rows, or a price by index.
Price = float | Mapping[int, float]

MOST_SETTINGS = 1000


@dataclass(frozen=True, kw_only=True, eq=False)
class ShuntStep(Control):
    def set(self, solver: Solver, value: float) -> None:
        solver.set_shunt_step(self.index, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Tap(Control):
    def set(self, solver: Solver, value: float) -> None:
        solver.set_tap(self.table, self.index, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class _SetPoint(Control):
    units: tuple[tuple[str, int], ...]  # all that hold this bus, since pandapower wants them equal

    def set(self, solver: Solver, value: float) -> None:
        solver.set_voltage(self.table, self.index, value)

    def cells(self, value: float) -> Cells:
        return {(table, index, self.column): value for table, index in self.units}


@dataclass(frozen=True, kw_only=True, eq=False)
class _Output(Control):
    scaling: float

    def set(self, solver: Solver, value: float) -> None:
        solver.set_power(self.table, self.index, p_mw=value * self.scaling)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Demand(_Output):
    mvar_per_mw: float

    def set(self, solver: Solver, value: float) -> None:
        p_mw = value * self.scaling
        solver.set_power(self.table, self.index, p_mw=p_mw, q_mvar=p_mw * self.mvar_per_mw)

    def cells(self, value: float) -> Cells:
        return {**super().cells(value), (self.table, self.index, "q_mvar"): value * self.mvar_per_mw}


@dataclass(frozen=True, kw_only=True)
class _Kind:
    name: str
    index: Sequence[int] | None = None
    cost: Price = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name.startswith("cost"):
                prices = dict(value).values() if isinstance(value, Mapping | pd.Series) else [value]
                if not all(_is_number(price) and price >= 0 for price in prices):
                    raise OptionError(f"{self.name}: {field.name} must be zero or more, not {value!r}")
            elif field.name.startswith("step_") and not (_is_number(value) and value > 0):
                raise OptionError(f"{self.name}: {field.name} must be a number above zero, not {value!r}")
            elif field.name == "steps":
                require_whole(1, steps=value)
                if value > MOST_SETTINGS:
                    raise OptionError(f"{self.name}: steps is past the limit of {MOST_SETTINGS}")

    def _rows(self, grid: Grid, tables: Sequence[str]) -> Iterator[tuple[str, int, dict[str, Any]]]:
        """The rows in service that `index` allows."""
        wanted = None
        if self.index is not None:
            if len(tables) > 1:
                raise OptionError(
                    f"{self.name}: index needs one table. Set tables to one of {listing(tables)}"
                )
            many = isinstance(self.index, Iterable) and not isinstance(self.index, str)
            wanted = list(self.index) if many else [self.index]
            if not wanted:
                raise OptionError(f"{self.name}: the list of candidates, index, is empty")
        for table in tables:
            frame = grid.net[table]
            if wanted is not None:
                known = frame.index.tolist()
                if unknown := [row for row in wanted if row not in known]:
                    raise DataError("named as a control, but not in the net", table=table, rows=unknown)
                frame = frame[frame.index.isin(wanted)]
                if len(off := frame.index[~frame.in_service.astype(bool)]):
                    raise DataError("named as a control, but out of service", table=table, rows=off)
            for index, row in frame[frame.in_service.astype(bool)].sort_index().to_dict("index").items():
                yield table, int(index), {column: cell for column, cell in row.items() if _is_given(cell)}

    def _tables(self, given: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
        """By default every known table, but an index alone means the first."""
        if given is None:
            return known if self.index is None else known[:1]
        tables = [given] if isinstance(given, str) else list(given)
        if not tables or any(table not in known for table in tables):
            raise OptionError(f"{self.name}: tables must be among {listing(known)}, not {given!r}")
        return tables

    def _may_move(self, row: Mapping[str, Any], default: bool = True) -> bool:
        """Naming a row outranks its `controllable`."""
        return self.index is not None or bool(row.get("controllable", default))

    def _costs(self, index: int, **amounts: np.ndarray) -> list[float]:
        """`cost`, plus each named price times its amount."""
        costs = sum(self._price(name, index) * np.abs(amount) for name, amount in amounts.items())
        return np.asarray(costs + self._price("cost", index)).tolist()

    def _price(self, name: str, index: int) -> float:
        price = getattr(self, name)
        if not isinstance(price, Mapping | pd.Series):
            return float(price)
        # JSON and TOML can only give keys as text.
        for key in (index, str(index)):
            if key in price:
                return float(price[key])
        raise OptionError(f"{self.name}: {name} has no price for the row {index}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_given(cell: Any) -> bool:
    return not (pd.api.types.is_scalar(cell) and pd.isna(cell))


def _positions(low: Any, high: Any, table: str, column: str, index: int) -> np.ndarray:
    if not (_is_number(low) and _is_number(high) and 0 <= high - low <= MOST_SETTINGS):
        problem = f"the range {low} to {high} must rise, by at most {MOST_SETTINGS} positions"
        raise DataError(problem, table=table, column=column, rows=[index])
    return np.arange(math.ceil(low), math.floor(high) + 1, dtype=float)


def _around(present: float, step: float, steps: int, low: float, high: float) -> np.ndarray:
    """Steps to both sides, cut off at the limits. A value outside them goes no further out."""
    values = present + step * np.arange(-steps, steps + 1)
    values = np.unique(np.clip(values, min(low, present), max(high, present)).round(9))
    return values[np.abs(values - present) > 1e-8]


@dataclass(frozen=True, kw_only=True)
class ShuntSteps(_Kind):
    """The `step` of capacitors and reactors, from 0 to `max_step`.

    Attributes:
        index: Rows of `net.shunt`. By default all in service whose `controllable` is not False.
        cost: For changing a row at all. Every price is one number, or a mapping by index.
        cost_per_step, cost_per_mvar: For each step and each Mvar switched in or out.
    """

    name: str = "shunt"
    cost_per_step: Price = 1.0
    cost_per_mvar: Price = 0.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        for table, index, row in self._rows(grid, ["shunt"]):
            if not self._may_move(row):
                continue
            present = float(row["step"])
            values = _positions(0, row.get("max_step", present), table, "max_step", index)
            mvar = np.zeros(len(values))
            if self._price("cost_per_mvar", index):
                admittance = np.array([grid.step_admittance(index, step) for step in (present, *values)])
                mvar = (admittance[1:] - admittance[0]).imag * grid.base_mva
            costs = self._costs(index, cost_per_step=values - present, cost_per_mvar=mvar)
            yield ShuntStep(
                table=table, index=index, column="step", present=present, values=values.tolist(), costs=costs
            )


@dataclass(frozen=True, kw_only=True)
class Taps(_Kind):
    """The `tap_pos` of transformers, from `tap_min` to `tap_max`.

    Attributes:
        index: Rows of `net.trafo`, or of the one table in `tables`. By default all that have a tap changer.
        tables: "trafo", "trafo3w" or both.
        cost, cost_per_step: For moving a tap at all, and for each position.
    """

    name: str = "tap"
    tables: Sequence[str] | None = None
    cost_per_step: Price = 1.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        for table, index, row in self._rows(grid, self._tables(self.tables, ["trafo", "trafo3w"])):
            ranged = "tap_min" in row and "tap_max" in row
            if not (ranged or "tap_pos" in row or self.index is not None) or not self._may_move(row):
                continue
            # pandapower reads a blank position as the neutral one.
            present = float(row.get("tap_pos", row.get("tap_neutral", 0.0)))
            values = np.empty(0)
            if ranged:
                values = _positions(row["tap_min"], row["tap_max"], table, "tap_max", index)
            costs = self._costs(index, cost_per_step=values - present)
            yield _Tap(
                table=table,
                index=index,
                column="tap_pos",
                present=present,
                values=values.tolist(),
                costs=costs,
            )


@dataclass(frozen=True, kw_only=True)
class SetPoints(_Kind):
    """The `vm_pu` of generators, within their `min_vm_pu` and `max_vm_pu`. Those at one bus move together.

    Attributes:
        index: Rows of `net.gen`, or of the one table in `tables`. By default the gens whose `controllable`
            is not False, and the ext_grids where it is True.
        tables: "gen", "ext_grid" or both.
        step_pu, steps: The size of a step, and how many may be taken up or down.
        cost, cost_per_step: For changing a set point at all, and for each step.
    """

    name: str = "set_point"
    tables: Sequence[str] | None = None
    step_pu: float = 0.01
    steps: int = 3
    cost_per_step: Price = 1.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        sources, tables = grid.sources, self._tables(self.tables, ["gen", "ext_grid"])
        rows = {(t, i): row for t, i, row in self._rows(grid, tables) if self._may_move(row, t == "gen")}
        done, tied = set(), []
        for (table, index), row in rows.items():
            if (node := sources.node[sources.find(table, index)[0]]) in done:
                continue
            done.add(node)
            here = (sources.regulated_node == node) & sources.in_service
            units = tuple(zip(sources.table[here].tolist(), sources.index[here].tolist(), strict=True))
            named = self.index is not None
            if not all(unit in rows or (named and unit[0] in ("gen", "ext_grid")) for unit in units):
                tied.append(f"{table} {index}")
                continue
            low = max(rows.get(unit, {}).get("min_vm_pu", 0.0) for unit in units)
            high = min(rows.get(unit, {}).get("max_vm_pu", np.inf) for unit in units)
            present = float(row["vm_pu"])
            values = _around(present, self.step_pu, self.steps, max(low, present / 2), high)
            yield _SetPoint(
                table=table,
                index=index,
                column="vm_pu",
                present=present,
                values=values.tolist(),
                costs=self._costs(index, cost_per_step=((values - present) / self.step_pu).round(6)),
                units=units,
            )
        if tied:
            warn(f"the set points of {listing(tied)} stay: a source that may not move holds the same bus")


@dataclass(frozen=True, kw_only=True)
class Redispatch(_Kind):
    """The `p_mw` of generators, within `min_p_mw` and `max_p_mw`. The slack takes up the difference.

    A unit with no upper limit is not raised, and one with no lower limit stops at zero.

    Attributes:
        index: Rows of `net.gen`, or of the one table in `tables`. By default the gens whose `controllable`
            is not False, and the sgens where it is True.
        tables: "gen", "sgen" or both.
        step_percent, steps: A step as a share of `max_p_mw` (without one, of `p_mw`), and how many may be
            taken up or down.
        cost, cost_per_mw: For moving a unit at all, and for each MW.
    """

    name: str = "redispatch"
    tables: Sequence[str] | None = None
    step_percent: float = 10.0
    steps: int = 3
    cost_per_mw: Price = 1.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        on_curves = []
        for table, index, row in self._rows(grid, self._tables(self.tables, ["gen", "sgen"])):
            if row.get("slack") or not self._may_move(row, table == "gen"):
                continue
            if row.get("reactive_capability_curve"):
                on_curves.append(f"{table} {index}")
                continue
            present, scaling = float(row["p_mw"]), float(row["scaling"])
            # pandapower's converters write 1e9 for no limit.
            low, high = (row.get(column, np.inf) for column in ("min_p_mw", "max_p_mw"))
            low, high = low if abs(low) < 1e8 else 0.0, high if abs(high) < 1e8 else present
            step_mw = max(abs(high), abs(present)) * self.step_percent / 100
            if len(values := _around(present, step_mw, self.steps, low, high)):
                yield _Output(
                    table=table,
                    index=index,
                    column="p_mw",
                    present=present,
                    values=values.tolist(),
                    costs=self._costs(index, cost_per_mw=(values - present) * scaling),
                    scaling=scaling,
                )
        if on_curves:
            warn(f"{listing(on_curves)}: not redispatched, since a capability curve ties the Q limits to P")


@dataclass(frozen=True, kw_only=True)
class LoadShedding(_Kind):
    """Lower loads at constant power factor, as a last resort. The slack takes up the difference.

    Attributes:
        index: Rows of `net.load`. By default all that draw active power.
        step_percent, steps: A block as a share of the load, and how many blocks may go.
        cost, cost_per_mw: For touching a load at all, and for each MW shed.
    """

    name: str = "load_shedding"
    step_percent: float = 10.0
    steps: int = 5
    cost_per_mw: Price = 100.0

    def controls(self, grid: Grid) -> Iterator[Control]:
        shares = np.unique(np.minimum(np.arange(1, self.steps + 1) * self.step_percent / 100, 1.0))
        for table, index, row in self._rows(grid, ["load"]):
            present, scaling = float(row["p_mw"]), float(row["scaling"])
            if present > 0 and scaling > 0:
                yield _Demand(
                    table=table,
                    index=index,
                    column="p_mw",
                    present=present,
                    values=(present * (1 - shares)).tolist(),
                    costs=self._costs(index, cost_per_mw=present * scaling * shares),
                    last_resort=True,
                    scaling=scaling,
                    mvar_per_mw=row["q_mvar"] / present,
                )
