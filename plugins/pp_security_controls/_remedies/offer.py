"""All that may be changed, as arrays. A plan is an array with a value for each control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pp_security import FlowOptions, Grid, PluginError
from pp_security_controls._actions.control import Cells, Control, ControlKind, controls_of
from pp_security_controls._actions.costs import PricedUnit, cost_curves
from pp_security_controls._actions.effects import Effect, Effects, Probe
from pp_security_controls._actions.power import UNLIMITED_MW, LoadShedding
from pp_security_controls._actions.space import settings_of
from pp_security_controls._actions.switching import Line, Switch

# A MW of a last resort weighs at least this many times the dearest other MW.
_RESORT_FACTOR = 100.0
_AID = "shedding as an aid"
# Moving a set point by this much is as much of an action as moving a MW.
_PU_PER_MW = 0.005
# A step of a tap or a bank, and a Mvar, are as much of one as this many MW.
_MW_PER_STEP, _MW_PER_MVAR = 5.0, 0.1


class Offer:
    """The controls of a grid.

    Attributes:
        present, low, high: Each control's value in the net, and its range.
        is_switch, is_stepped, is_smooth: Whether it changes the topology, has other steps, or is continuous.
        is_aid: Shedding that was not offered. It only leads the way to a solution, and no plan keeps it.
        settings: By control that is not continuous: its values, rising, and the cost of going to each.
        n_steps: The steps from its lowest value to its highest, or 1 if it is continuous.
        fixed, per_unit, curves: The price of a change. A stepped control's is that of its nearest step.
        power_mw: The active power that a unit of it feeds in.
        weight: What its cost is multiplied by in the search: 1, or more for a last resort.
        source, regulates: The row of `grid.sources` whose output it sets, or whose voltage; or -1.
        effort: The MW that a unit of it counts as, for `Pricing.friction`.
        unit_curves, unit_limits: The cost curve and the P limits, in MW, by row of `grid.sources`.
    """

    def __init__(self, grid: Grid, kinds: Sequence[ControlKind], flow: FlowOptions) -> None:
        self.grid, probe = grid, Probe(grid)
        if not any(isinstance(kind, LoadShedding) for kind in kinds):
            kinds = [*kinds, LoadShedding(name=_AID)]
        self.kinds: list[str] = []
        self.controls: list[Control] = []
        effects: list[Effect] = []
        for kind, control in controls_of(grid, kinds, flow):
            switches = isinstance(control, Line | Switch)
            _check(control)
            effect = {} if switches else probe.effect(control)
            if switches or effect:
                self.kinds.append(kind)
                self.controls.append(control)
                effects.append(effect)
        self.effects, controls = Effects(grid, effects), self.controls
        self.present = np.array([control.present for control in controls], dtype=float)
        self.is_switch = np.array([isinstance(control, Line | Switch) for control in controls], dtype=bool)
        self.is_smooth = np.array([control.span is not None for control in controls], dtype=bool)
        self.is_stepped = ~self.is_switch & ~self.is_smooth
        self.is_resort = np.array([control.last_resort for control in controls], dtype=bool)
        self.is_aid = np.array([kind == _AID for kind in self.kinds], dtype=bool)
        self.source = _first_rows(effects, "source")
        self.regulates = _first_rows(effects, "set_point")
        self.power_mw = self.effects.power_mw()
        self._read_prices()
        self._tabulate_steps()
        self.has_curve = np.isin(np.arange(len(controls)), list(self.curves))
        self.effort = np.abs(self.power_mw) * self.has_curve + (self.regulates >= 0) / _PU_PER_MW
        self.effort += _MW_PER_MVAR * np.array([control.column == "q_mvar" for control in controls])
        for gene in np.flatnonzero(self.is_stepped).tolist():
            values = self.settings[gene][0]
            self.effort[gene] = _MW_PER_STEP * (len(values) - 1) / np.ptp(values)
        self._read_units()
        self.weight = self._weights()

    def _read_prices(self) -> None:
        self.low, self.high = self.present.copy(), self.present.copy()
        self.fixed, self.per_unit = np.zeros((2, len(self.controls)))
        self.settings, self.curves = {}, {}
        for gene, control in enumerate(self.controls):
            if span := control.span:
                self.low[gene], self.high[gene] = span.low, span.high
                self.fixed[gene], self.per_unit[gene] = span.cost, span.cost_per_unit
                if span.curve:
                    self.curves[gene] = span.curve
                continue
            values, costs = self.settings[gene] = settings_of(control)
            self.low[gene], self.high[gene] = values[0], values[-1]
            distance = np.where(values == control.present, np.inf, np.abs(values - control.present))
            self.per_unit[gene] = costs[distance.argmin()] / distance.min()

    def _tabulate_steps(self) -> None:
        self.n_steps = np.ones(len(self.controls))
        for gene, (values, _) in self.settings.items():
            self.n_steps[gene] = len(values) - 1
        genes = np.flatnonzero(self.is_stepped)
        ladders = [self.settings[gene][0] for gene in genes.tolist()]
        self._step_genes = genes.repeat(self.n_steps[genes].astype(np.int64))
        self._step_starts = np.concatenate([[], *(own[:-1] for own in ladders)])
        self._step_sizes = np.concatenate([[], *map(np.diff, ladders)])

    def positions(self, plan: np.ndarray) -> np.ndarray:
        """How many steps each stepped control stands above its lowest value."""
        taken = np.clip((plan[self._step_genes] - self._step_starts) / self._step_sizes, 0.0, 1.0)
        return np.bincount(self._step_genes, taken, len(plan))

    def _read_units(self) -> None:
        sources, curves = self.grid.sources, cost_curves(self.grid.net)
        # A slack's costs cannot be weighed against prices that the user gave the other units.
        own_prices = any(
            (control.table, control.index) in curves and self.power_mw[gene] and gene not in self.curves
            for gene, control in enumerate(self.controls)
            if not control.last_resort
        )
        units = enumerate(zip(sources.table.tolist(), sources.index.tolist(), strict=True))
        self.unit_curves = {row: curves[unit] for row, unit in units if unit in curves and not own_prices}
        limits = sources.p_limits * self.grid.base_mva
        self.unit_limits = np.where(np.abs(limits) < UNLIMITED_MW, limits, [-np.inf, np.inf])
        self.unit_limits[(sources.table == "gen") & np.isinf(self.unit_limits[:, 0]), 0] = 0.0

    @property
    def max_p_mw(self) -> np.ndarray:
        """The upper of the `unit_limits`."""
        return self.unit_limits[:, 1]

    def _weights(self) -> np.ndarray:
        price = self.per_unit.copy()
        for gene, curve in self.curves.items():
            ends = np.array([self.low[gene], self.high[gene]])
            price[gene] += np.abs(np.diff(curve(ends))[0]) / max(np.ptp(ends), 1e-9)
        moves_power = self.power_mw != 0
        per_mw = price / np.where(moves_power, np.abs(self.power_mw), 1.0)
        others = per_mw[moves_power & ~self.is_resort].tolist()
        others += [abs(curve.linear) for curve in self.unit_curves.values()]
        least = per_mw[self.is_resort & (per_mw > 0)].min(initial=np.inf)
        return np.where(self.is_resort, max(_RESORT_FACTOR * max(others, default=0.0) / least, 1.0), 1.0)

    def priced_units(self, plan: np.ndarray, slacks_mw: np.ndarray, power_mw: np.ndarray) -> list[PricedUnit]:
        """The controls and the slacks that have a cost curve, by the MW that they feed in.

        `power_mw` is what a unit of each control counts as.
        """
        units: list[PricedUnit] = []
        for gene, curve in self.curves.items():
            if self.power_mw[gene] and (size := power_mw[gene]):
                low, high = sorted((self.low[gene] * size, self.high[gene] * size))
                units.append((partial(_by_mw, curve, size), low, plan[gene] * size, high))
        for row, curve in self.unit_curves.items():
            if self.grid.sources.is_slack[row]:
                units.append((curve, self.unit_limits[row, 0], slacks_mw[row], self.unit_limits[row, 1]))
        return units

    def costs(self, home: np.ndarray, plan: np.ndarray) -> np.ndarray:
        """What it costs to take each control from `home` to `plan`."""
        moved = plan != home
        costs = moved * self.fixed + self.per_unit * np.abs(plan - home)
        for gene in np.flatnonzero(moved).tolist():
            if gene in self.curves:
                before, after = self.curves[gene](np.array([home[gene], plan[gene]]))
                costs[gene] += after - before
            elif gene in self.settings:
                costs[gene] = np.interp(plan[gene], *self.settings[gene])
        return costs

    def cells(self, plan: np.ndarray, genes: np.ndarray) -> Cells:
        """The cells of the net in which some controls have the plan's values."""
        return {
            place: value
            for gene in genes.tolist()
            for place, value in self.controls[gene].cells(float(plan[gene])).items()
        }


def _first_rows(effects: Sequence[Effect], quantity: str) -> np.ndarray:
    """For each effect, the first row of a quantity that it changes, or -1."""
    return np.array([one[quantity][0][0] if quantity in one else -1 for one in effects], dtype=np.int64)


def _by_mw(curve: Callable[[np.ndarray], np.ndarray], mw_per_unit: float, p_mw: np.ndarray) -> np.ndarray:
    return curve(p_mw / mw_per_unit)


def _check(control: Control) -> None:
    if (span := control.span) is None:
        return
    figures = np.array([span.low, span.high, span.cost, span.cost_per_unit], dtype=float)
    if not np.isfinite(figures).all() or (figures[2:] < 0).any():
        raise PluginError(
            f"the span of {control.table} {control.index} needs finite ends, and costs of 0 or more"
        )
