"""What a plan is made for, and the full AC solution of any plan there.

A curative plan acts after one outage, on the dispatch that the outage has left. A preventive plan acts on the
intact grid, and the outages follow. In both, one unit of each island balances what the plan changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_security import DataError, Solver
from pp_security.outages import Outage, net_table
from pp_security.solver.kernels import REF
from pp_security_controls._actions.costs import MeritOrder
from pp_security_controls._actions.switching import Line, Switch
from pp_security_controls._criteria.rules import shared_parts
from pp_security_controls._remedies.case import BOUND_ROUNDING, Case, dark_mw, running_sources
from pp_security_controls._remedies.pricing import Pricing, delivered_mw
from pp_security_controls._remedies.setting import Setting

# A change of losses up to this share of the load is not worth an action.
_SHARED_SHARE = 2e-4
_BALANCED_PU, _BALANCING_ROUNDS = 1e-5, 4
ROUNDING_MW = 1e-9
# An excess that nothing reaches.
NO_LIMIT = 100.0


@dataclass(eq=False)
class Point:
    """A plan, solved. The lists have an entry for each case, and an excess is None without a solution.

    Attributes:
        units, outputs_mw: The rows of `grid.sources` that balance the plan, and what they give.
        violation: The sum of all excesses over their bounds.
        merit, fee: The cost as `Pricing` counts it, and what that holds for each action.
    """

    plan: np.ndarray
    solvers: list[Solver]
    excess: list[np.ndarray | None]
    dark_mw: float
    units: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    outputs_mw: np.ndarray = field(default_factory=lambda: np.empty(0))
    violation: float = np.inf
    cost: float = 0.0
    merit: float = 0.0
    fee: float = 0.0
    shed_mw: float = 0.0
    n_actions: int = 0

    @property
    def n_unsolved(self) -> int:
        return sum(excess is None for excess in self.excess)

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better. A last resort is used only if nothing else keeps the limits."""
        dark = round(self.dark_mw, 9)
        return self.n_unsolved, dark, round(self.violation, 7), self.shed_mw > 0, self.merit, self.n_actions


class Situation:
    """The cases of one plan. It acts on the first.

    Attributes:
        home: The plan that changes nothing.
        usable, low, high: Which controls can act, and their ranges.
        dispatch_mw, unit_limits: By source: its output without a plan, and what it may give.
        holds_q: The set points whose units' Q limits the linear programs hold.
        shared_mw: What the other units make up by themselves when the balancing one is at a limit.
        start: The point of `home`.
    """

    def __init__(self, setting: Setting, outage: Outage, *, curative: bool) -> None:
        self.setting, self.curative, offer = setting, curative, setting.offer
        self.offer, grid = offer, setting.grid
        solver = setting.intact.after(outage) if curative else setting.intact.copy()
        intact_mw = solver.state.source_p * grid.base_mva
        if setting.solves:
            intact_mw = setting.intact.source_power().real * grid.base_mva
        solved = solver.try_solve()
        self.cases = [Case.of(setting, outage, solver, solved)]
        self._first, self.seeks_savings = solver, setting.seeks_savings
        self.dispatch_mw = solver.source_power().real * grid.base_mva if solved else intact_mw.copy()
        self._read_limits(intact_mw, solved)
        self.home = offer.present.copy()
        if curative:
            self._freeze_dispatch(solver)
        self.low = np.minimum(offer.low, self.home)
        self.high = np.maximum(offer.high, self.home)
        self.usable = _untouched(setting, outage) & (self.low < self.high) & ~offer.is_aid
        self.holds_q = np.zeros(len(self.home), dtype=bool)
        shares = curative and setting.flow.redispatches
        self.shared_mw = _SHARED_SHARE * setting.demand_mw.sum() if shares else 0.0
        self._forgiven = np.zeros(len(self.cases[0].bound), dtype=bool)
        self._n_rings: int | None = None
        self.start = self._measure(self.home, [solver], [solved]) if not solved else self._solve_start(solver)

    @cached_property
    def pricing(self) -> Pricing:
        pricing = Pricing.of(self.offer, self.home, self.dispatch_mw)
        if not (self.seeks_savings and self.offer.curves):
            return pricing
        power_mw = self.offer.power_mw
        if self.cases[0].before is not None:
            power_mw = delivered_mw(self.offer, self._first, self._balancing_units(self._first))
        return pricing.with_savings(
            MeritOrder(self.offer.priced_units(self.home, self.dispatch_mw, power_mw))
        )

    def _solve_start(self, solver: Solver) -> Point:
        solver = solver.copy()
        if self.curative:
            solver.set_schedule(solver.state.injection_power, self._schedule)
        return self._measure(self.home, [solver], [self._balance(solver)])

    def _read_limits(self, intact_mw: np.ndarray, solved: bool) -> None:
        """A unit that is past a limit need not come back, unless the outage put it there and others can
        help.
        """
        low, high = self.offer.unit_limits.T
        before = self.cases[0].before
        lacks = self.setting.flow.redispatches and (before is None or before[-1] > 0)
        if not lacks:
            high = np.maximum(high, intact_mw)
        if solved and not lacks and not (self.offer.source >= 0).any():
            high = np.maximum(high, self.dispatch_mw)
        self.unit_limits = np.column_stack([np.minimum(low, np.minimum(intact_mw, self.dispatch_mw)), high])
        self._intact_mw = intact_mw

    def _freeze_dispatch(self, solver: Solver) -> None:
        """The units stay where the outage has left them, and what they lack falls to the balancing one."""
        offer, base_mva = self.offer, self.setting.grid.base_mva
        most = np.maximum(offer.max_p_mw, self._intact_mw)
        schedule_mw = np.minimum(self.dispatch_mw, most)
        # A unit without supply keeps its schedule, for when it is reconnected.
        schedule_mw = np.where(running_sources(solver), schedule_mw, self._intact_mw)
        self._schedule = schedule_mw / base_mva
        genes = np.flatnonzero(offer.source >= 0)
        shift_mw = (schedule_mw - self.setting.grid.sources.p * base_mva)[offer.source[genes]]
        self.home[genes] += np.where(np.abs(shift_mw) > ROUNDING_MW, shift_mw / offer.power_mw[genes], 0.0)

    def add(self, outages: Sequence[Outage]) -> None:
        """Let a preventive plan serve more outages."""
        solvers = list(self.start.solvers)
        solved = [excess is not None for excess in self.start.excess]
        for outage in outages:
            solvers.append(self.setting.intact.after(outage))
            solved.append(solvers[-1].try_solve())
            self.cases.append(Case.of(self.setting, outage, solvers[-1], solved[-1]))
            self.cases[-1].bound[self._forgiven] = NO_LIMIT
        self.start = self._measure(self.home, solvers, solved)

    def forgive(self, limits: np.ndarray) -> None:
        """Ask no outage to keep the limits of a mask."""
        self._forgiven = limits
        for case in self.cases[1:]:
            case.bound[limits] = NO_LIMIT

    def drop(self, places: Sequence[int]) -> None:
        """Give up some of the outages."""
        kept = [place for place in range(len(self.cases)) if place not in places]
        solvers = [self.start.solvers[k] for k in kept]
        solved = [self.start.excess[k] is not None for k in kept]
        self.cases = [self.cases[place] for place in kept]
        self.start = self._measure(self.home, solvers, solved)

    def evaluate(self, plan: np.ndarray, near: Point | None = None) -> Point | None:
        """Solve a plan, from a point with the same switching if there is one. None if it is not allowed."""
        offer, switches = self.offer, self.offer.is_switch
        if near is not None and near.excess[0] is not None and (near.plan == plan)[switches].all():
            solver, changed = near.solvers[0].copy(), plan != near.plan
        else:
            switched = self._switched(plan)
            if switched is None:
                return None
            solver, changed = switched, plan != self.home
        genes = np.flatnonzero(changed & ~switches)
        for gene in genes.tolist():
            offer.controls[gene].set(solver, float(plan[gene]))
        solvers, solved = [solver], [self._balance(solver)]
        for case in self.cases[1:]:
            solvers.append(solver.after(case.outage) if solved[0] else solver)
            solved.append(solved[0] and solvers[-1].try_solve(thorough=False))
        return self._measure(plan, solvers, solved)

    def _switched(self, plan: np.ndarray) -> Solver | None:
        """The first case under a plan's switching, unless that cuts something off or closes a radial ring."""
        offer, setting, first = self.offer, self.setting, self._first
        moved = np.flatnonzero(offer.is_switch & (plan != self.home))
        lines = [g for g in moved.tolist() if self.curative and isinstance(offer.controls[g], Line)]
        try:
            cells = offer.cells(plan, np.setdiff1d(moved, lines).astype(np.int64))
            if not cells:
                solver = first.copy()
            else:
                solver = setting.rewired(cells)
                solver = solver.after(self.cases[0].outage) if self.curative else solver.copy()
            if self.curative:
                solver.set_schedule(solver.state.injection_power, self._schedule)
            for gene in lines:
                offer.controls[gene].set(solver, float(plan[gene]))
            was_live, live = (one.energised[one.grid.bus_node] for one in (first, solver))
        except DataError:
            # Such as a switch between buses that units hold at different voltages.
            return None
        if not len(moved):
            return solver
        if (was_live & ~live).any() or _n_islands(solver) > _n_islands(first):
            return None
        if self._n_rings is None:
            self._n_rings = setting.wiring.n_rings(first)
        closes = (plan > self.home)[moved].any()
        return None if closes and setting.wiring.n_rings(solver) > self._n_rings else solver

    def _balancing_units(self, solver: Solver) -> np.ndarray:
        """The slacks that hold their angle, and in each other part its slack, or else its largest unit."""
        sources, on = solver.grid.sources, solver.state.source_on
        units = np.flatnonzero(on & sources.is_slack & (solver.system.kind[sources.node] == REF)).tolist()
        size = np.where(np.isfinite(self.unit_limits[:, 1]), self.unit_limits[:, 1], self._intact_mw)
        for _, island in shared_parts(solver):
            rows = on & (solver.islands[sources.node] == island) & np.isin(sources.table, ("gen", "ext_grid"))
            units.append(int(np.lexsort((size, sources.is_slack, rows))[-1]))
        return np.array(units, dtype=np.int64)

    def _balance(self, solver: Solver) -> bool:
        """Solve. Where units would share the imbalance of a curative plan, give it to the balancing unit."""
        controls = shared_parts(solver)[:, 0]
        solved = solver.try_solve(thorough=False)
        if not (self.curative and len(controls)):
            return solved
        units, base_mva = self._balancing_units(solver)[-len(controls) :], self.setting.grid.base_mva
        for _ in range(_BALANCING_ROUNDS):
            schedule = solver.state.source_p.copy()
            wanted = schedule[units] + solver.x[controls, 0]
            within = np.clip(wanted, *self.unit_limits[units].T / base_mva)
            change = (
                np.where(np.abs(wanted - within) * base_mva <= self.shared_mw, within, wanted)
                - schedule[units]
            )
            if not solved or np.abs(change).max() < _BALANCED_PU:
                break
            schedule[units] += change
            solver.x[controls, 0] -= change
            solver.set_schedule(solver.state.injection_power, schedule)
            solved = solver.try_solve(thorough=False)
        return solved

    def _measure(self, plan: np.ndarray, solvers: list[Solver], solved: Sequence[bool]) -> Point:
        offer = self.offer
        excess = [
            self.setting.excess(case.rules, solver) if ok else None
            for case, solver, ok in zip(self.cases, solvers, solved, strict=True)
        ]
        dark = [dark_mw(self.setting, solver) for solver in solvers]
        point = Point(plan, solvers, excess, sum(mw for mw in dark if mw > self.setting.max_lost_load_mw))
        point.n_actions = int((plan != self.home).sum())
        point.shed_mw = float(((plan - self.home) * offer.power_mw)[offer.is_resort].clip(0).sum())
        if solved[0]:
            point.units = self._balancing_units(solvers[0])
            point.outputs_mw = solvers[0].source_power().real[point.units] * self.setting.grid.base_mva
        if point.n_actions:
            self.price(point)
        return self.judge(point)

    def price(self, point: Point) -> Point:
        """Set the point's cost and merit, by the pricing as it is now."""
        offer, pricing, change = self.offer, self.pricing, point.plan - self.home
        costs = offer.costs(self.home, point.plan)
        balancing = self.balancing_costs(point)
        priced = np.array([unit in offer.unit_curves for unit in point.units.tolist()], dtype=bool)
        balanced_mw = (point.outputs_mw - self.dispatch_mw[point.units]) * priced * bool(point.n_actions)
        point.cost = costs.sum() + balancing.sum()
        merit = pricing.counted(costs * offer.weight, change * offer.power_mw).sum()
        merit += pricing.counted(balancing, balanced_mw).sum()
        merit += pricing.friction * (np.abs(change) @ offer.effort + np.abs(balanced_mw).sum())
        point.fee = pricing.fee(merit)
        point.merit = merit + point.fee * point.n_actions
        return point

    def judge(self, point: Point) -> Point:
        """Set the point's violation, by the bounds as they are now."""
        if point.excess[0] is not None:
            point.violation = float(self.unit_excess(point).clip(0).sum())
            for case, excess in zip(self.cases, point.excess, strict=False):
                if excess is not None:
                    over = excess - case.bound
                    point.violation += float(over[over > BOUND_ROUNDING].sum())
        return point

    def failing(self, point: Point) -> list[int]:
        """The places of the cases without a solution, or past both a bound and its tolerance."""
        places = [
            place
            for place, (case, excess) in enumerate(zip(self.cases, point.excess, strict=True))
            if excess is None
            or (excess > np.maximum(case.bound + BOUND_ROUNDING, case.rules.tolerance)).any()
        ]
        return sorted({0, *places}) if (self.unit_excess(point) > 0).any() else places

    def unit_excess(self, point: Point) -> np.ndarray:
        """How far each balancing unit is outside its limits, in per unit, beyond what balancing leaves."""
        beyond = np.abs(point.outputs_mw - np.clip(point.outputs_mw, *self.unit_limits[point.units].T))
        return beyond / self.setting.grid.base_mva - 2 * _BALANCED_PU

    def balancing_costs(self, point: Point) -> np.ndarray:
        costs = np.zeros(len(point.units))
        for place, unit in enumerate(point.units.tolist()):
            if (curve := self.offer.unit_curves.get(unit)) and point.n_actions:
                before, after = curve(np.array([self.dispatch_mw[unit], point.outputs_mw[place]]))
                costs[place] = after - before
        return costs


def _n_islands(solver: Solver) -> int:
    return len(np.unique(solver.islands[solver.energised]))


def _untouched(setting: Setting, outage: Outage) -> np.ndarray:
    """The controls that an outage leaves. The circuits that remain of a line can still be opened."""
    out = {(kind, index) for kind, index in outage if net_table(kind) == kind}
    places = [
        {("switch", index) for index in control.switches} | {control.branch}
        if isinstance(control, Switch)
        else {(control.table, control.index)}
        for control in setting.offer.controls
    ]
    return np.array([out.isdisjoint(own) for own in places], dtype=bool)
