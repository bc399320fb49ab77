"""The most power along a path at which the intact grid and every outage keep what is allowed.

Estimates only choose which outage to look at. Each limit comes from full power flows on both sides of it,
and the least one stands only when all outages have been solved there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pp_security import ConvergenceError, Solver
from pp_security.errors import counted
from pp_security_planning._criteria import INTACT, LEAST_MW, Criteria
from pp_security_planning._headroom.allowance import WORSE_LOADING, Allowance
from pp_security_planning._headroom.crossing import fails, first_crossing

# Times the grid's greatest flow: where there is taken to be no limit, and the finest step of the search.
_CEILING, _RESOLUTION = 1000.0, 1e-7
# Added power of which this share or more flows through an overloaded branch is blocked outright.
_BLOCKING_SHARE = 0.05
_TRIED_PER_ESTIMATE = 2

# Puts that many MW into a copy of the base solver.
Change = Callable[[Solver, float], None]


class Bound(NamedTuple):
    """A limit, with the outage's number and what it violates. One that is `blocked` is reported as zero."""

    mw: float
    outage: int
    kind: str
    element: str = ""
    element_index: int | None = None
    already_violated: bool = False
    blocked: bool = False

    @property
    def reported_mw(self) -> float:
        return 0.0 if self.blocked else self.mw

    def row(self, criteria: Criteria, name: str) -> dict[str, Any]:
        return {
            name: self.reported_mw,
            "outage": criteria.outage(self.outage),
            "kind": self.kind,
            "element": self.element,
            "element_index": self.element_index,
            "already_violated": self.already_violated,
        }


class Today:
    """The grid before anything is added. It is shared by all paths, on any thread."""

    def __init__(self, intact: Solver, criteria: Criteria) -> None:
        if not intact.try_solve():
            raise ConvergenceError(
                "the intact grid has no power-flow solution, so nothing can be added. "
                "pps.cpf(net) tells how much load it can carry"
            )
        # From here on the units share a change as they would after an outage.
        self.base, self.criteria = intact.after(()).solve(), criteria
        engine = criteria.engine(self.base)
        self.allowance = Allowance(criteria, self.base, criteria.scan(engine))
        estimated = criteria.scan(engine, estimate=True)._replace(diverged=self.allowance.today.diverged)
        self.estimated = Allowance(criteria, self.base, estimated)
        flows_mw = np.abs(intact.branch_power()).max(initial=0) * intact.grid.base_mva
        self.size_mw = float(flows_mw) if flows_mw > LEAST_MW else 1.0
        self.ceiling_mw = max(_CEILING * self.size_mw, 1e5)
        self.least_mw = _RESOLUTION * self.size_mw
        self._excess: dict[int, np.ndarray | None] = {}

    def excess(self, outage: int) -> np.ndarray | None:
        if outage not in self._excess:
            state = state_after(self.base, self.criteria, outage)
            self._excess[outage] = None if state is None else self.allowance.excess(outage, state)
        return self._excess[outage]

    def notes(self) -> list[str]:
        today, notes = self.allowance.today, list(self.criteria.notes)
        if count := int(today.diverged.sum()):
            notes.append(f"no solution even today, and so left out: {counted(count, 'outage')}")
        if count := int((today.lost_load_mw > LEAST_MW).sum()):
            notes.append(f"load is cut off by {counted(count, 'outage')}, which sets no limit")
        return notes


def state_after(intact: Solver | None, criteria: Criteria, outage: int) -> Solver | None:
    if intact is None or outage == INTACT:
        return intact
    state = intact.after(criteria.outage(outage))
    return state if state.energised.any() and state.try_solve(thorough=False) else None


class Path:
    """One way of adding power."""

    def __init__(self, today: Today, change: Change) -> None:
        self.today, self.criteria, self._change = today, today.criteria, change
        self._last: tuple[float, Solver | None] = (0.0, today.base)

    def at(self, mw: float) -> Solver | None:
        """The solved intact grid, which always starts from today's so that it has one answer."""
        if mw != self._last[0]:
            solver = self.today.base.copy()
            self._change(solver, mw)
            self._last = mw, solver if solver.try_solve(thorough=False) else None
        return self._last[1]

    def bound_of(self, outage: int, most_mw: float, probe_mw: float = np.inf) -> Bound | None:
        """The limit that one outage sets, if it is below `most_mw`."""
        allowance = self.today.allowance

        def excess_at(mw: float) -> np.ndarray | None:
            state = state_after(self.at(mw), self.criteria, outage)
            return None if state is None else allowance.excess(outage, state)

        if (at_zero := self.today.excess(outage)) is None:
            return Bound(0.0, outage, "no_solution") if fails(excess_at(most_mw)) else None
        found = first_crossing(excess_at, at_zero, probe_mw, most_mw, self.today.least_mw)
        if found is None:
            return None
        if found.check is None:
            return Bound(found.mw, outage, "no_solution")
        bound = Bound(found.mw, outage, *allowance.name(found.check), allowance.is_old(outage, found.check))
        ratings = self.criteria.limits(outage).rating_mva
        if bound.already_violated and found.check < len(ratings):
            leeway_mva = (
                WORSE_LOADING * ratings[found.check].min() * allowance.limit(outage)[found.check] / 100
            )
            return bound._replace(blocked=bool(leeway_mva >= _BLOCKING_SHARE * found.mw))
        return bound

    def failing(self, mw: float, chosen: np.ndarray | None = None) -> np.ndarray:
        """Of some outages, those that fail at a power that the intact grid can carry."""
        if (intact := self.at(mw)) is None:
            return np.arange(len(self.criteria.outages)) if chosen is None else chosen
        return self.today.allowance.failing(self.criteria.scan(self.criteria.engine(intact), chosen))

    def lowered(self, bound: Bound, outages: Iterable[int]) -> Bound:
        for outage in outages:
            if bound.mw > 0 and not bound.blocked:
                bound = self.bound_of(int(outage), bound.mw) or bound
        return bound

    def confirmed(self, bound: Bound) -> Bound:
        """Lower a bound until no outage fails at it."""
        today = self.today
        criteria = self.criteria
        misleading = set()
        while criteria.outages and bound.mw > 0 and not bound.blocked:
            if (intact := self.at(bound.mw)) is None:
                bound = self.lowered(bound, [INTACT])
                continue
            engine = criteria.engine(intact)
            suspects = today.estimated.failing(criteria.scan(engine, estimate=True)).tolist()
            suspects = [outage for outage in suspects if outage not in misleading][:_TRIED_PER_ESTIMATE]
            misleading.update(suspects)
            lower = self.lowered(bound, suspects)
            if lower is bound:
                failing = today.allowance.failing(criteria.scan(engine))
                lower = self.lowered(bound, failing)
                if lower is bound:
                    break
            # A value need not rise with the power, so the intact grid is checked again too.
            bound = self.lowered(lower, [INTACT])
        return bound
