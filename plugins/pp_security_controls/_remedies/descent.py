"""Successive linear programs: step, solve in full AC, and linearise again."""

from __future__ import annotations

import numpy as np

from pp_security import ConvergenceError
from pp_security_controls._remedies.case import running_sources
from pp_security_controls._remedies.linear_model import LinearModel, watch
from pp_security_controls._remedies.program import Step
from pp_security_controls._remedies.situation import Point, Situation

_STEPS, _STEPS_NEAR_COLLAPSE, _REPAIRS, _MOST_FAILURES = 8, 40, 10, 8
# A step that would save less than this share of the cost is not taken.
_ENOUGH = 0.003
# The steps end once they change the cost by less than this share, and leave each case this little violation.
_SETTLED, _NEARLY_KEPT = 0.02, 0.005
# A linear model that passes its limits by less than this has kept them.
_FEASIBLE = 5e-4
# Any other is followed only while it leaves these shares: of the violation, and of what the last one foresaw.
_STALLED, _BETTER = 0.5, 0.8
_FIRST_DROP_PU, _FIRST_VM_STEP_PU = 0.05, 0.03
# Shares of the load to shed in search of a solution.
_SHARES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 0.9, 0.99)


class Descent:
    """Improves a solved point by moving the controls of the mask `free`.

    A control that turns back has its reach halved. After a step into collapse, the weakest voltages may only
    fall by a bounded amount: their sensitivities then describe the edge of what has a solution.
    """

    def __init__(self, situation: Situation, free: np.ndarray, *, fragile: bool = False) -> None:
        self._situation, self._free = situation, free
        self._radius = self._first_radius()
        self._drop_pu = _FIRST_DROP_PU if fragile else np.inf
        self._last_move, self._n_turns = np.zeros((2, len(free)))
        self._may_widen, self._n_failed = True, 0
        self._listed = np.zeros(len(free), dtype=bool)
        self._n_infeasible, self._foreseen = 0, np.inf

    @property
    def seems_feasible(self) -> bool:
        """Whether the last linear model could keep the limits."""
        return not self._n_infeasible

    def _first_radius(self) -> np.ndarray:
        situation = self._situation
        return np.where(situation.offer.regulates >= 0, _FIRST_VM_STEP_PU, situation.high - situation.low)

    def _hold_steps(self) -> None:
        """A whole step is too coarse for the last corrections, if continuous controls can make them."""
        offer = self._situation.offer
        if (self._free & offer.is_smooth & ~offer.is_resort).any():
            self._free = self._free & ~offer.is_stepped

    def run(self, point: Point) -> Point:
        """The best point that it comes by."""
        best, taken = point, 0
        while taken < (_STEPS if np.isinf(self._drop_pu) else _STEPS_NEAR_COLLAPSE):
            taken += 1
            if taken == _STEPS - 2:
                self._hold_steps()
            if (following := self._advance(point, repair=False)) is None:
                break
            has_settled = following is not point and self._has_settled(point, following)
            point = following
            best = min(best, point, key=_standing)
            if has_settled:
                break
        if point.violation and self._n_infeasible < 2 and (best.violation or point.merit < best.merit):
            best = min(best, self.repair(point), key=_standing)
        return best

    def foreseen_cost(self, point: Point) -> float:
        """What the first linear model says it costs to keep the limits. Infinite if it cannot tell."""
        if point.n_unsolved or not point.violation:
            return np.inf if point.n_unsolved else 0.0
        watch(self._situation, point)
        if (found := self._step(point, repair=False)) is None:
            return np.inf
        relieved = 1 - found[1].violation / point.violation
        return abs(found[1].gain) / relieved if relieved > 0 else np.inf

    def _has_settled(self, point: Point, following: Point) -> bool:
        """Whether a step changed the cost so little that only keeping the limits is left to do."""
        is_slight = abs(following.merit - point.merit) < _SETTLED * abs(point.merit)
        is_near = following.violation <= (_NEARLY_KEPT if self.seems_feasible else 0.0) * len(point.excess)
        return is_slight and is_near and np.isinf(self._drop_pu)

    def repair(self, point: Point) -> Point:
        """From just outside a limit, the least further change that keeps it."""
        self._radius, self._n_failed = self._first_radius(), 0
        self._hold_steps()
        best = point
        for _ in range(_REPAIRS):
            if not point.violation or (following := self._advance(point, repair=True)) is None:
                break
            point = following
            best = min(best, point, key=_standing)
        return best

    def _advance(self, point: Point, *, repair: bool) -> Point | None:
        """The next point, which is the same after a failed step; or None if no step is worth taking."""
        situation = self._situation
        if situation.setting.out_of_time or self._n_failed == _MOST_FAILURES:
            return None
        watch(situation, point)
        if (found := self._step(point, repair)) is None:
            return None
        model, step = found
        plan = model.plan(step)
        if not self._is_worthwhile(point, step, repair) or (plan == point.plan).all():
            return None
        move, following = plan - point.plan, situation.evaluate(plan, point)
        if following is None or following.n_unsolved > point.n_unsolved:
            if np.isinf(self._drop_pu):
                self._drop_pu = _FIRST_DROP_PU
            elif (model.drop @ step.change).max(initial=0.0) > 0.5 * self._drop_pu:
                self._drop_pu *= 0.4
            else:
                self._radius = np.where(move != 0, np.abs(move), self._radius) / 2
            self._n_failed += 1
            return point
        self._n_failed = 0
        # Active power acts almost linearly, so it may turn back once for nothing.
        turned = move * self._last_move < 0
        self._n_turns += turned
        turned &= self._n_turns > (situation.offer.power_mw != 0)
        self._radius[turned] = np.maximum(np.abs(move), np.abs(self._last_move))[turned] / 2
        self._last_move = np.where(move != 0, move, self._last_move)
        return following

    def _step(self, point: Point, repair: bool) -> tuple[LinearModel, Step] | None:
        situation, found = self._situation, None
        for _ in range(2):
            try:
                model = LinearModel(situation, point, self._free, fragile=bool(np.isfinite(self._drop_pu)))
            except ConvergenceError:
                break
            step = model.step(self._radius, self._listed, self._drop_pu, repair=repair)
            if step and step.violation > _FEASIBLE and self._widen():
                step = model.step(self._radius, self._listed, self._drop_pu, repair=repair)
            found = None if step is None else (model, step)
            # A set point that comes into use may have promised more than its unit's Q limits allow.
            if step is None or not model.hold_q_limits(step):
                break
        return found

    def _widen(self) -> bool:
        """Once, give the controls of active power their full reach back. Says whether any had lost some."""
        first = self._first_radius()
        narrowed = (self._radius < first) & (self._situation.offer.power_mw != 0) & self._may_widen
        if not narrowed.any() or np.isfinite(self._drop_pu):
            return False
        self._radius[narrowed], self._may_widen = first[narrowed], False
        return True

    def _is_worthwhile(self, point: Point, step: Step, repair: bool) -> bool:
        if not point.violation:
            return step.gain > _ENOUGH * abs(point.merit) + 1e-9
        if step.violation < _FEASIBLE:
            self._n_infeasible = 0
            return True
        self._n_infeasible += 1
        foreseen, self._foreseen = self._foreseen, step.violation
        if self._n_infeasible == 1:
            return step.violation < point.violation * (_STALLED if repair else 0.98)
        return step.violation < _STALLED * point.violation and step.violation < _BETTER * foreseen


def _standing(point: Point) -> tuple[float, ...]:
    return point.n_unsolved, point.violation, point.merit


def restored(situation: Situation, point: Point, free: np.ndarray) -> Point | None:
    """A point where every case has a solution, with all loads shed by one share and the units lowered."""
    offer, home = situation.offer, situation.home
    sheds = free & offer.is_resort & offer.is_smooth & (offer.power_mw < 0)
    if not sheds.any():
        return None
    units = free & offer.is_smooth & (offer.source >= 0)
    lost_mw = situation.dispatch_mw[~running_sources(point.solvers[0])].sum()
    for share in _SHARES:
        plan = point.plan.copy()
        plan[sheds] += share * (situation.low - plan)[sheds]
        shed_mw = ((plan - home) * offer.power_mw)[sheds].sum()
        room_mw = ((plan - situation.low) * offer.power_mw)[units].sum()
        if room_mw > 0:
            plan[units] += np.clip((shed_mw - lost_mw) / room_mw, 0, 1) * (situation.low - plan)[units]
        found = situation.evaluate(plan)
        if found is not None and not found.n_unsolved:
            return found
        if situation.setting.out_of_time:
            break
    return None
