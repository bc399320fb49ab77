"""What became of one case."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pp_security.outages import Outage
from pp_security_controls._actions.control import Cells
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import ROUNDING_MW, Point, Situation

# kind, element, element_index, value and limit
Violation = tuple[str, str, int, float, float]
# kind, element, element_index, column, before, after, power_mw and cost
Action = tuple[str, str, int, str, float, float, float, float]
_WORSE_SHARE = 0.01


@dataclass(eq=False)
class Plan:
    """`balancing` has element, element_index, before_mw, after_mw and cost."""

    actions: list[Action] = field(default_factory=list)
    balancing: list[tuple[str, int, float, float, float]] = field(default_factory=list)
    cells: Cells = field(default_factory=dict)
    cost: float = 0.0
    shed_mw: float = 0.0

    @classmethod
    def of(cls, situation: Situation, point: Point) -> Plan:
        offer, home, sources = situation.offer, situation.home, situation.setting.grid.sources
        moved = np.flatnonzero(point.plan != home)
        costs = offer.costs(home, point.plan)
        if not len(moved):
            return cls()
        plan = cls(cells=offer.cells(point.plan, moved), cost=float(point.cost), shed_mw=point.shed_mw)
        power_mw = (point.plan - home) * offer.power_mw + 0.0
        for gene in moved[np.lexsort((-np.abs(power_mw[moved]), ~offer.is_switch[moved]))].tolist():
            control = offer.controls[gene]
            # The switches of one branch act together, and each is an action.
            indices = getattr(control, "switches", [control.index])
            change = control.column, home[gene], point.plan[gene], power_mw[gene], costs[gene] / len(indices)
            plan.actions += [(offer.kinds[gene], control.table, index, *change) for index in indices]
        for unit, after, cost in zip(
            point.units, point.outputs_mw, situation.balancing_costs(point), strict=True
        ):
            plan.balancing.append(
                (str(sources.table[unit]), int(sources.index[unit]), situation.dispatch_mw[unit], after, cost)
            )
        return plan


@dataclass(eq=False)
class Outcome:
    """`before` and `after` are None where there is no solution. One not `examined` is taken to fail."""

    outage: Outage
    failed: bool = False
    examined: bool = True
    studied: bool = True
    before: list[Violation] | None = field(default_factory=list)
    after: list[Violation] | None = field(default_factory=list)
    lost_before_mw: float = 0.0
    lost_mw: float = 0.0
    check: str = ""
    plan: Plan = field(default_factory=Plan)

    def is_clear(self, setting: Setting) -> bool:
        return self.after == [] and self.lost_mw <= setting.max_lost_load_mw + ROUNDING_MW

    @property
    def has_worsened(self) -> bool:
        """Whether it has lost its solution, or passes some limit by clearly more than before."""
        if self.before is None or self.after is None:
            return self.before is not None
        passed = {violation[:3]: abs(violation[3] - violation[4]) for violation in self.before}
        return any(
            abs(value - limit) > passed.get((kind, table, index), 0.0) + _WORSE_SHARE * abs(limit)
            for kind, table, index, value, limit in self.after
        )

    def status(self, setting: Setting) -> str:
        if not self.studied:
            return "not_studied"
        if self.after is None:
            return "no_solution"
        if not self.is_clear(setting):
            return "not_cleared"
        if self.check in ("differs", "diverged"):
            return "unconfirmed"
        return "cleared" if self.failed else "secure"


def violations(setting: Setting, outage: Outage, excess: np.ndarray | None) -> list[Violation] | None:
    """The limits that are charged to a case, the worst first. A shortfall is in MW."""
    if excess is None:
        return None
    rules = setting.rules(outage)
    rows = np.flatnonzero(excess > setting.threshold(outage))
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    values = rules.value_of(excess)
    values[-1] *= setting.grid.base_mva
    return [(*rules.labels[row], float(values[row]), rules.limit[row]) for row in rows.tolist()]


def unit_violations(situation: Situation, point: Point) -> list[Violation]:
    """The balancing units that a plan takes past their P limits."""
    sources, found = situation.setting.grid.sources, []
    for unit, output, excess in zip(point.units, point.outputs_mw, situation.unit_excess(point), strict=True):
        limit = float(np.clip(output, *situation.unit_limits[unit]))
        if excess > 0 and math.isfinite(limit):
            found.append(
                ("p_limit", str(sources.table[unit]), int(sources.index[unit]), float(output), limit)
            )
    return found
