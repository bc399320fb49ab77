"""The kinds of control that act on voltages and angles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pp_security import Grid, Solver
from pp_security.errors import listing, warn
from pp_security_controls._actions.base import Kind, Price, UsualPrice, around, is_number, positions
from pp_security_controls._actions.control import Cells, Control, Span
from pp_security_controls._actions.costs import cost_curves
from pp_security_controls._actions.power import UNLIMITED_MW

# How far a continuous set point may move.
_REACH_PU = 0.1
_SET_POINT_PRICE, _MVAR_PRICE = UsualPrice(1.0), UsualPrice(0.2)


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
class _Reactive(Control):
    scaling: float

    def set(self, solver: Solver, value: float) -> None:
        solver.set_power(self.table, self.index, q_mvar=value * self.scaling)


@dataclass(frozen=True, kw_only=True)
class ShuntSteps(Kind):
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
            values = positions(0, row.get("max_step", present), table, "max_step", index)
            mvar = np.zeros(len(values))
            if self._price("cost_per_mvar", index):
                admittance = np.array([grid.step_admittance(index, step) for step in (present, *values)])
                mvar = (admittance[1:] - admittance[0]).imag * grid.base_mva
            costs = self._costs(index, cost_per_step=values - present, cost_per_mvar=mvar)
            yield ShuntStep(
                table=table, index=index, column="step", present=present, values=values.tolist(), costs=costs
            )


@dataclass(frozen=True, kw_only=True)
class Taps(Kind):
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
                values = positions(row["tap_min"], row["tap_max"], table, "tap_max", index)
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
class PhaseShifters(Taps):
    """Those of `Taps` that turn the angle: a `tap_step_degree`, or the `tap_changer_type` "Ideal"."""

    name: str = "phase_shifter"

    def controls(self, grid: Grid) -> Iterator[Control]:
        for control in super().controls(grid):
            row = grid.net[control.table].loc[control.index]
            degrees = row.get("tap_step_degree")
            if str(row.get("tap_changer_type")) in ("Ideal", "Symmetrical") or (
                is_number(degrees) and degrees % 180
            ):
                yield control


@dataclass(frozen=True, kw_only=True)
class SetPoints(Kind):
    """The `vm_pu` of generators, within their `min_vm_pu` and `max_vm_pu`. Those at one bus move together.

    Attributes:
        index: Rows of `net.gen`, or of the one table in `tables`. By default the gens whose `controllable`
            is not False, and the ext_grids where it is True.
        tables: "gen", "ext_grid" or both.
        step_pu, steps: The size of a step, and how many may be taken up or down.
        cost, cost_per_step: For changing a set point at all, and for each step. Unless `cost_per_step` is
            given, `remedies` takes a step as free in a net with a `poly_cost` or `pwl_cost`.
    """

    name: str = "set_point"
    tables: Sequence[str] | None = None
    step_pu: float = 0.01
    steps: int = 3
    cost_per_step: Price = _SET_POINT_PRICE

    def controls(self, grid: Grid) -> Iterator[Control]:
        sources, tables = grid.sources, self._tables(self.tables, ["gen", "ext_grid"])
        rows = {(t, i): row for t, i, row in self._rows(grid, tables) if self._may_move(row, t == "gen")}
        done, tied = set(), []
        is_free = isinstance(self.cost_per_step, UsualPrice) and bool(cost_curves(grid.net))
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
            values = around(present, self.step_pu, self.steps, max(low, present / 2), high)
            reach = self.step_pu * self.steps if self._sets_a_range() else _REACH_PU
            span = Span(
                low=max(low, present - reach),
                high=min(high, present + reach),
                cost=self._price("cost", index),
                cost_per_unit=0.0 if is_free else self._price("cost_per_step", index) / self.step_pu,
            )
            yield _SetPoint(
                table=table,
                index=index,
                column="vm_pu",
                present=present,
                values=values.tolist(),
                costs=self._costs(index, cost_per_step=((values - present) / self.step_pu).round(6)),
                span=span,
                units=units,
            )
        if tied:
            warn(f"the set points of {listing(tied)} stay: a source that may not move holds the same bus")


@dataclass(frozen=True, kw_only=True)
class ReactivePower(Kind):
    """The `q_mvar` of sgens, within their `min_q_mvar` and `max_q_mvar`.

    Attributes:
        index: Rows of `net.sgen`. By default those with both limits whose `controllable` is True.
        step_percent, steps: A step as a share of the range, and how many may be taken up or down.
        cost, cost_per_mvar: For changing a unit at all, and for each Mvar. Unless `cost_per_mvar` is given,
            `remedies` takes a Mvar as free in a net with a `poly_cost` or `pwl_cost`.
    """

    name: str = "reactive_power"
    step_percent: float = 25.0
    steps: int = 4
    cost_per_mvar: Price = _MVAR_PRICE

    def controls(self, grid: Grid) -> Iterator[Control]:
        is_free = isinstance(self.cost_per_mvar, UsualPrice) and bool(cost_curves(grid.net))
        for table, index, row in self._rows(grid, ["sgen"]):
            low, high = row.get("min_q_mvar", -np.inf), row.get("max_q_mvar", np.inf)
            has_range = 0 < high - low < UNLIMITED_MW and not row.get("reactive_capability_curve")
            present, scaling = float(row["q_mvar"]), float(row["scaling"])
            if not (has_range and scaling > 0 and self._may_move(row, False)):
                continue
            # A scaling above one must not take the unit past its limits.
            low, high = low / max(scaling, 1.0), high / max(scaling, 1.0)
            values = around(present, (high - low) * self.step_percent / 100, self.steps, low, high)
            if self._sets_a_range():
                low, high = min(values[0], present), max(values[-1], present)
            price = 0.0 if is_free else self._price("cost_per_mvar", index) * scaling
            yield _Reactive(
                table=table,
                index=index,
                column="q_mvar",
                present=present,
                values=values.tolist(),
                costs=self._costs(index, cost_per_mvar=(values - present) * scaling),
                span=Span(low=low, high=high, cost=self._price("cost", index), cost_per_unit=price),
                scaling=scaling,
            )
