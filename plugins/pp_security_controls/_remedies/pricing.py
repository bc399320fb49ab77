"""What the search weighs a plan by: its cost, and a preference for few and small actions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_security import ConvergenceError, Solver
from pp_security_controls._actions.costs import MeritOrder
from pp_security_controls._criteria.sensitivities import Quantities
from pp_security_controls._remedies.offer import Offer

# Savings are sought if they exceed the first share of the running cost, and then all but the second.
_WORTH_SEEKING, _FORGONE_SHARE = 0.01, 0.006
# Without credit for savings, moving a MW still costs this share of the usual price of one.
_LEAST_FRICTION = 0.03
# An action must be worth the first share of the running cost, and the second of the plan's own.
_FEE_OF_RUNNING, _FEE_OF_PLAN = 5e-4, 3e-3
# In a large grid, the first is no more than this share of what the average unit costs.
_FEE_OF_A_UNIT = 0.03


@dataclass(frozen=True)
class Pricing:
    """A dispatch that is far from the economic one is credited with what a plan saves. Any other is not:
    each unit then costs what it departs from the system's price, so that none moves but to keep a limit.

    Attributes:
        friction: A price for each MW of `Offer.effort`.
    """

    order: MeritOrder
    credits_savings: bool
    friction: float

    @classmethod
    def of(cls, offer: Offer, home: np.ndarray, dispatch_mw: np.ndarray) -> Pricing:
        """Without credit for savings."""
        order = MeritOrder(offer.priced_units(home, dispatch_mw, offer.power_mw))
        return cls(order, False, _LEAST_FRICTION * order.usual_price)

    def with_savings(self, delivered: MeritOrder) -> Pricing:
        """With credit, if the merit order of what the units deliver after losses shows enough to save."""
        if not delivered.savings > _WORTH_SEEKING * delivered.running_cost:
            return self
        return replace(self, credits_savings=True, friction=delivered.dead_band(_FORGONE_SHARE))

    def without_savings(self) -> Pricing:
        """For a plan that only keeps the limits."""
        return replace(self, credits_savings=False, friction=_LEAST_FRICTION * self.order.usual_price)

    def counted(self, costs: np.ndarray, fed_mw: np.ndarray) -> np.ndarray:
        """What counts of the costs of changes that feed in this much more."""
        return costs if self.credits_savings else np.maximum(costs - self.order.price * fed_mw, 0.0)

    def fee(self, cost: float) -> float:
        """For each action of a plan with this cost."""
        share = min(_FEE_OF_RUNNING, _FEE_OF_A_UNIT / max(self.order.n_units, 1))
        return share * self.order.running_cost + _FEE_OF_PLAN * abs(cost)


def delivered_mw(offer: Offer, solver: Solver, units: np.ndarray) -> np.ndarray:
    """What a unit of each control spares the balancing `units`, on average over a long move.

    Losses are quadratic, so the average takes half of what they change by at first.
    """
    if not len(units):
        return offer.power_mw
    quantities = Quantities(solver, len(units))
    for place, unit in enumerate(units.tolist()):
        quantities.add_balance(place, unit)
    try:
        spared_mw = -quantities.slopes(offer.effects)[0].sum(axis=0) * offer.grid.base_mva
    except ConvergenceError:
        return offer.power_mw
    # A balancing unit itself, or one without supply, has no slope.
    return np.where(
        spared_mw * offer.power_mw > 1e-6 * offer.power_mw**2,
        (offer.power_mw + spared_mw) / 2,
        offer.power_mw,
    )
