"""One outage of a plan, and the limits that the plan must keep there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_security import Solver
from pp_security.outages import Outage
from pp_security_controls._criteria.rules import PER_VM_PU, Rules
from pp_security_controls._remedies.setting import Setting

# A step aims this far inside a limit, so that what the linear model misses does not put it outside.
_INSIDE = 5e-5
# An excess that passes its bound by no more than this has kept it.
BOUND_ROUNDING = 1e-8


@dataclass(eq=False)
class Case:
    """One outage, or the intact grid.

    Attributes:
        before: The excess over each limit without a plan, or None if there is no solution.
        intact: The intact grid's excess over the voltage limits, likewise.
        bound: The excess that a plan may leave.
        watched, strained: The limits that the linear programs hold, and those that some step has violated.
    """

    outage: Outage
    rules: Rules
    before: np.ndarray | None
    intact: np.ndarray | None
    bound: np.ndarray
    watched: np.ndarray
    strained: np.ndarray

    @classmethod
    def of(cls, setting: Setting, outage: Outage, solver: Solver, solved: bool) -> Case:
        rules = setting.rules(outage)
        bound = setting.allowance(outage).copy()
        before = None
        if solved:
            before = setting.excess(rules, solver)
            # What is only just past its limit needs no action.
            bound = np.where(before <= rules.tolerance, np.maximum(bound, before), bound)
        intact = setting.intact_excess(outage)
        if intact is not None:
            intact = np.where(rules.is_voltage, intact, np.inf)
        return cls(outage, rules, before, intact, bound, *np.zeros((2, len(rules)), dtype=bool))

    @property
    def aim(self) -> np.ndarray:
        """A little inside each bound, but no further inside than the grid is by itself."""
        aim = self.bound - _INSIDE * np.where(self.rules.is_voltage, PER_VM_PU, 1.0)
        for excess in (self.before, self.intact):
            if excess is not None:
                aim = np.where(excess <= self.bound + 1e-9, np.maximum(aim, excess), aim)
        return aim


def dark_mw(setting: Setting, solver: Solver) -> float:
    """The load that the intact grid supplies, and a solver does not."""
    supplied = solver.state.injection_on & solver.energised[solver.grid.injections.node]
    return float(setting.demand_mw[~supplied].sum())


def running_sources(solver: Solver) -> np.ndarray:
    """Whether each of the grid's sources is on and has supply."""
    return solver.state.source_on & solver.energised[solver.grid.sources.node]
