"""The kinds of control that move active power."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_security import Grid, Solver
from pp_security.errors import listing, warn
from pp_security_controls._actions.base import Kind, Price, UsualPrice, around
from pp_security_controls._actions.control import Cells, Control, Span
from pp_security_controls._actions.costs import Curve, cost_curves

_UNIT_PRICE, _CURTAILMENT_PRICE = UsualPrice(1.0), UsualPrice(2.0)
# pandapower's converters write 1e9 for no limit.
UNLIMITED_MW = 1e8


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
class _PowerKind(Kind):
    def _output(
        self,
        table: str,
        index: int,
        row: Mapping[str, Any],
        limits: tuple[float, float],
        curves: Mapping[tuple[str, int], Curve],
    ) -> Iterator[Control]:
        """The control of a unit's `p_mw`, unless its limits leave it no other value."""
        settings: Any = self
        present, scaling = float(row["p_mw"]), float(row["scaling"])
        low, high = limits
        step_mw = max(abs(high), abs(present)) * settings.step_percent / 100
        values = around(present, step_mw or abs(low) * settings.step_percent / 100, settings.steps, low, high)
        if not len(values) or not scaling > 0:
            return
        if self._sets_a_range():
            low, high = min(values[0], present), max(values[-1], present)
        curve = curves.get((table, index)) if isinstance(settings.cost_per_mw, UsualPrice) else None
        yield _Output(
            table=table,
            index=index,
            column="p_mw",
            present=present,
            values=values.tolist(),
            costs=self._costs(index, cost_per_mw=(values - present) * scaling),
            span=Span(
                low=low,
                high=high,
                cost=self._price("cost", index),
                cost_per_unit=0.0 if curve else self._price("cost_per_mw", index) * scaling,
                curve=curve and curve.scaled(scaling),
            ),
            scaling=scaling,
        )


def _limit(row: Mapping[str, Any], column: str, otherwise: float) -> float:
    value = row.get(column, np.inf)
    return float(value) if abs(value) < UNLIMITED_MW else otherwise


@dataclass(frozen=True, kw_only=True)
class Redispatch(_PowerKind):
    """The `p_mw` of generators, within `min_p_mw` and `max_p_mw`. The slack takes up the difference.

    A unit with no upper limit is not raised, and one with no lower limit stops at zero.

    Attributes:
        index: Rows of `net.gen`, or of the one table in `tables`. By default the gens whose `controllable`
            is not False, and the sgens where it is True.
        tables: "gen", "sgen" or both.
        step_percent, steps: A step as a share of `max_p_mw` (without one, of `p_mw`), and how many may be
            taken up or down.
        cost, cost_per_mw: For moving a unit at all, and for each MW. Unless `cost_per_mw` is given,
            `remedies` takes a unit's `poly_cost` or `pwl_cost` where it has one.
    """

    name: str = "redispatch"
    tables: Sequence[str] | None = None
    step_percent: float = 10.0
    steps: int = 3
    cost_per_mw: Price = _UNIT_PRICE

    def controls(self, grid: Grid) -> Iterator[Control]:
        on_curves, curves = [], cost_curves(grid.net)
        for table, index, row in self._rows(grid, self._tables(self.tables, ["gen", "sgen"])):
            if row.get("slack") or not self._may_move(row, table == "gen"):
                continue
            if row.get("reactive_capability_curve"):
                on_curves.append(f"{table} {index}")
                continue
            limits = _limit(row, "min_p_mw", 0.0), _limit(row, "max_p_mw", float(row["p_mw"]))
            yield from self._output(table, index, row, limits, curves)
        if on_curves:
            warn(f"{listing(on_curves)}: not redispatched, since a capability curve ties the Q limits to P")


@dataclass(frozen=True, kw_only=True)
class Curtailment(_PowerKind):
    """Lower the `p_mw` of sgens, down to `min_p_mw` or zero.

    Attributes:
        index: Rows of `net.sgen`. By default all that feed in, whatever their `controllable`, which
            pandapower sets to False by itself.
        step_percent, steps: A step as a share of the output, and how many may be taken.
        cost, cost_per_mw: As for `Redispatch`.
    """

    name: str = "curtailment"
    step_percent: float = 25.0
    steps: int = 4
    cost_per_mw: Price = _CURTAILMENT_PRICE

    def controls(self, grid: Grid) -> Iterator[Control]:
        curves = cost_curves(grid.net)
        for table, index, row in self._rows(grid, ["sgen"]):
            if row["p_mw"] > 0 and not row.get("reactive_capability_curve"):
                limits = max(_limit(row, "min_p_mw", 0.0), 0.0), float(row["p_mw"])
                yield from self._output(table, index, row, limits, curves)


@dataclass(frozen=True, kw_only=True)
class Storage(_PowerKind):
    """The `p_mw` of storage, which is positive when it charges. How long its energy lasts is not checked.

    The range is `min_p_mw` to `max_p_mw`, or else `sn_mva` either way; without those it can only stop.
    At a `soc_percent` of 0 it discharges no further, and at 100 it charges no further.

    Attributes:
        index: Rows of `net.storage`. By default all in service, whatever their `controllable`.
        step_percent, steps, cost, cost_per_mw: As for `Redispatch`.
    """

    name: str = "storage"
    step_percent: float = 25.0
    steps: int = 4
    cost_per_mw: Price = _UNIT_PRICE

    def controls(self, grid: Grid) -> Iterator[Control]:
        curves = cost_curves(grid.net)
        for table, index, row in self._rows(grid, ["storage"]):
            size, charge = _limit(row, "sn_mva", 0.0), row.get("soc_percent", 50.0)
            low = _limit(row, "min_p_mw", -size) if charge > 0 else 0.0
            high = _limit(row, "max_p_mw", size) if charge < 100 else 0.0
            yield from self._output(table, index, row, (low, high), curves)


@dataclass(frozen=True, kw_only=True)
class LoadShedding(Kind):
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
                    span=Span(
                        low=present * (1 - shares[-1]) if self._sets_a_range() else 0.0,
                        high=present,
                        cost=self._price("cost", index),
                        cost_per_unit=self._price("cost_per_mw", index) * scaling,
                    ),
                    scaling=scaling,
                    mvar_per_mw=row["q_mvar"] / present,
                )
