"""What a step costs in a linear program: a broken line for each control, and for each balancing unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security_controls._remedies.situation import Point, Situation

# Where a curved cost is sampled, as shares of a control's range on each side of its value.
_SAMPLES = np.array([0.01, 0.04, 0.12, 0.25, 0.5])
# A control without a price gets this share of the mean one, so that none moves for nothing.
_LEAST_PRICE, _TIE_BREAK = 1e-4, 1e-3
# A unit that has left its set point by itself should stay at its limit, but is not worth bringing back.
_IDLE_SHARE = 0.2
# A last correction by a control that the plan has not moved yet counts this many times.
_NEW_ACTION_FACTOR = 30.0
# Passing a limit by this share costs as much as using every control in full.
_WORTH_EVERYTHING = 1e-3


class Axes(NamedTuple):
    """The variables: a control's value is `centre` + step * `size`. `low`, `home` and `high` are steps."""

    genes: np.ndarray
    centre: np.ndarray
    size: np.ndarray
    low: np.ndarray
    home: np.ndarray
    high: np.ndarray


class StepCosts:
    """Gives `Program.knots` and `Program.costs`. The balancing units come last, in per unit.

    Attributes:
        penalty: For `Program.penalty`.
    """

    def __init__(
        self, situation: Situation, point: Point, axes: Axes, idle: np.ndarray, balance: np.ndarray
    ) -> None:
        self._situation, self._point, self._axes, self._balance = situation, point, axes, balance
        offer, genes, friction = situation.offer, axes.genes, situation.pricing.friction
        samples = offer.has_curve[genes, None] * np.concatenate([-_SAMPLES, [0.0], _SAMPLES])
        knots = np.column_stack([axes.low, axes.high, axes.home, samples])
        self._knots = np.sort(np.clip(knots, axes.low[:, None], axes.high[:, None]), axis=1)
        self._running = np.zeros_like(knots)
        values = np.column_stack(
            [situation.home[genes], axes.centre[:, None] + self._knots * axes.size[:, None]]
        )
        for place in np.flatnonzero(offer.has_curve[genes]).tolist():
            costs = offer.curves[genes[place]](values[place])
            self._running[place] = costs[1:] - costs[0]
        size = axes.size * np.where(idle, _IDLE_SHARE, 1.0)
        self._price, self._friction = offer.per_unit[genes] * size, friction * offer.effort[genes] * size
        slope = np.ptp(self._running, axis=1) / np.maximum(axes.high - axes.low, 1e-12)
        total = self._price + self._friction + slope
        least = _LEAST_PRICE * (total.mean() or 1.0)
        # Of equal controls the first is used, and every step agrees on that.
        self._friction = np.maximum(self._friction, least) + total * _TIE_BREAK * genes / len(offer.controls)
        self._any_change = (total + least) * offer.weight[genes]
        self._unit_knots, self._unit_costs, self._unit_price = self._of_units(knots.shape[1])
        full_use = self._any_change @ offer.n_steps[genes] + offer.fixed[genes].sum()
        self.penalty = float(full_use + np.ptp(self._unit_costs, axis=1).sum()) / _WORTH_EVERYTHING

    def of_the_plan(self) -> tuple[np.ndarray, np.ndarray]:
        """What the whole plan costs after the step."""
        offer, pricing, axes = self._situation.offer, self._situation.pricing, self._axes
        genes, away = axes.genes, self._knots - axes.home[:, None]
        costs = (self._running + self._price[:, None] * np.abs(away)) * offer.weight[genes, None]
        costs = pricing.counted(costs, (offer.power_mw[genes] * axes.size)[:, None] * away)
        costs += self._friction[:, None] * np.abs(away)
        if pricing.credits_savings:
            # Saving losses is no reason to move a voltage.
            credit = self._unit_price @ self._balance[:, : len(genes)]
            costs -= (credit * (offer.power_mw[genes] == 0))[:, None] * self._knots
        return np.vstack([self._knots, self._unit_knots]), np.vstack([costs, self._unit_costs])

    def of_any_change(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of the step itself, whether it saves or costs."""
        price = self._any_change * np.where(self._axes.home == 0, _NEW_ACTION_FACTOR, 1.0)
        costs = price[:, None] * np.abs(self._knots)
        return np.vstack([self._knots, self._unit_knots]), np.vstack([costs, np.zeros_like(self._unit_costs)])

    def _of_units(self, n_knots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The knots and costs of the balancing units, and the price of each at its output."""
        situation, point, pricing = self._situation, self._point, self._situation.pricing
        base_mva = situation.setting.grid.base_mva
        reach_mw = np.abs(situation.offer.power_mw) @ (situation.high - situation.low)
        reach_mw += np.abs(point.outputs_mw).sum() + 1e-3 * base_mva
        side = np.geomspace(1e-3, 2.0, n_knots // 2) * reach_mw
        knots_mw = np.tile(np.concatenate([-side[::-1], side]), (len(point.units), 1))
        costs, price = np.zeros_like(knots_mw), np.zeros(len(knots_mw))
        for place, unit in enumerate(point.units.tolist()):
            if curve := situation.offer.unit_curves.get(unit):
                output_mw, home_mw = point.outputs_mw[place], situation.dispatch_mw[unit]
                width_mw = min(np.ptp(situation.unit_limits[unit]), reach_mw)
                fine = width_mw * np.geomspace(0.01, 0.7, len(side) - 1)
                knots_mw[place, 1:-1] = np.concatenate([-fine[:0:-1], [home_mw - output_mw], fine])
                knots_mw[place].sort()
                away_mw = output_mw + knots_mw[place] - home_mw
                running = curve(home_mw + away_mw) - curve(np.array([home_mw]))
                costs[place] = pricing.counted(running, away_mw) + pricing.friction * np.abs(away_mw)
                price[place] = np.diff(curve(output_mw + np.array([-0.5, 0.5])))[0] * base_mva
        return knots_mw / base_mva, costs, price
