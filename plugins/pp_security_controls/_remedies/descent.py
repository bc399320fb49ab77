"""Successive linear programs: step, solve in full AC, and linearise again."""

from __future__ import annotations

import numpy as np

from pp_security import ConvergenceError
from pp_security_controls._remedies.linear_model import LinearModel, watch
from pp_security_controls._remedies.situation import Point, Situation

_STEPS, _STEPS_NEAR_COLLAPSE, _REPAIRS = 10, 40, 5
# A step that would save less than this share of the cost, or of the violation, is not taken.
_ENOUGH, _STALLED = 0.002, 0.02
_FIRST_DROP_PU = 0.05
# Shares of the load to shed in search of a solution.
_SHARES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 0.9, 0.99)


class Descent:
    """Improves a solved point by moving the controls of the mask `free`.

    A control that turns back has its reach halved. After a step into collapse, the weakest voltages may only
    fall by a bounded amount: their sensitivities then describe the edge of what has a solution.
    """

    def __init__(self, situation: Situation, free: np.ndarray, *, fragile: bool = False) -> None:
        self._situation, self._free = situation, free
        self._radius = situation.high - situation.low
        self._drop_pu = _FIRST_DROP_PU if fragile else np.inf
        self._last_move = np.zeros(len(free))

    def run(self, point: Point) -> Point:
        """The best point that it comes by."""
        best, taken = point, 0
        while taken < (_STEPS if np.isinf(self._drop_pu) else _STEPS_NEAR_COLLAPSE):
            taken += 1
            if (following := self._advance(point, repair=False)) is None:
                break
            point = following
            best = min(best, point, key=_standing)
        # The last step may have ended just outside a limit.
        for _ in range(_REPAIRS):
            if not point.violation or (not best.violation and point.merit >= best.merit):
                break
            self._radius = np.maximum(self._radius, 0.05 * (self._situation.high - self._situation.low))
            if (following := self._advance(point, repair=True)) is None:
                break
            point = following
            best = min(best, point, key=_standing)
        return best

    def _advance(self, point: Point, *, repair: bool) -> Point | None:
        """The next point, which is the same after a failed step; or None if no step is worth taking."""
        situation = self._situation
        if situation.setting.out_of_time:
            return None
        watch(situation, point)
        try:
            model = LinearModel(situation, point, self._free, fragile=bool(np.isfinite(self._drop_pu)))
        except ConvergenceError:
            return None
        if not len(model.genes) or (step := model.step(self._radius, self._drop_pu, repair=repair)) is None:
            return None
        mends = step.violation < (1 - _STALLED) * point.violation or (
            point.violation and step.violation < 1e-3
        )
        saves = not repair and step.gain > _ENOUGH * abs(point.merit) + 1e-9
        plan = model.plan(step)
        if not (mends or (saves and not point.violation)) or (plan == point.plan).all():
            return None
        move, following = plan - point.plan, situation.evaluate(plan, point)
        if following is None or following.n_unsolved > point.n_unsolved:
            drop_pu = (model.drop @ step.change).max(initial=0.0)
            if np.isinf(self._drop_pu):
                self._drop_pu = _FIRST_DROP_PU
            elif drop_pu > 0.5 * self._drop_pu:
                self._drop_pu *= 0.4
            else:
                self._radius = np.where(move != 0, np.abs(move), self._radius) / 2
            return point
        turned = move * self._last_move < 0
        self._radius[turned] = np.maximum(np.abs(move), np.abs(self._last_move))[turned] / 2
        self._last_move = np.where(move != 0, move, self._last_move)
        return following


def _standing(point: Point) -> tuple[float, ...]:
    return point.n_unsolved, point.violation, point.merit


def restored(situation: Situation, point: Point, free: np.ndarray) -> Point | None:
    """A point where every case has a solution: with all loads shed by one share, and the units lowered alike."""
    offer, home = situation.offer, situation.home
    sheds = free & offer.is_resort & offer.is_smooth & (offer.power_mw < 0)
    if not sheds.any():
        return None
    units = free & offer.is_smooth & (offer.source >= 0)
    solver = point.solvers[0]
    lost_mw = situation.dispatch_mw[
        ~(solver.state.source_on & solver.energised[solver.grid.sources.node])
    ].sum()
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
