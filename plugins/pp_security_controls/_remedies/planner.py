"""The order in which a plan is sought: other controls before shedding, and switching where it pays."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pp_security import ConvergenceError
from pp_security_controls._remedies import discrete
from pp_security_controls._remedies.case import BOUND_ROUNDING
from pp_security_controls._remedies.descent import Descent, restored
from pp_security_controls._remedies.linear_model import LinearModel, watch
from pp_security_controls._remedies.situation import NO_LIMIT, Point, Situation

# How many of the best switchings are completed with the other controls.
_SWITCHINGS = 3
# Without load to resupply, a switching is completed only if it leaves less than this share of the violation.
_WORTH_COMPLETING = 0.5
# One that leaves more than this share saves too little shedding to make up for a weaker grid.
_WORTH_SWITCHING = 0.95
_SLIGHT_PU = 0.002
# A limit that cannot be kept gives back this share of what was won for it, which saves the dearest actions.
_GIVEN_BACK = 0.1


def best_plan(
    situation: Situation, start: Point | None = None, *, wary: bool = False, gives_way: bool = True
) -> Point:
    """The best point that is found. If it `gives_way`, the bounds are raised that prove impossible to keep.

    If `wary`, switching is sought only where nothing else clears the cases: it may harm outages that are
    not among them.
    """
    offer, start = situation.offer, start or situation.start
    resupplies = situation.curative and start.dark_mw > 0 and _has_a_tie(situation, start)
    found = [start]
    if not resupplies:
        found.append(_complete(situation, start, resorts=start.shed_mw > 0))
    rival = min((point.merit - point.fee for point in found[1:] if _is_clean(point)), default=np.inf)
    discrete_costs = offer.per_unit[situation.usable & ~offer.is_smooth]
    starts = [start]
    if rival > discrete_costs.min(initial=np.inf) and not (wary and np.isfinite(rival)):
        steps = not (situation.usable & offer.is_smooth & ~offer.is_resort).any() or np.isinf(rival)
        searched = discrete.search(
            situation, situation.setting.max_actions, rival, steps=steps and not resupplies
        )
        if not resupplies:
            searched = _without_idle_switching(situation, searched)
        found += searched[:1]
        if resupplies:
            starts = _switchings(situation, searched) or starts
        elif searched and _standing(searched[0]) < (start.n_unsolved, _WORTH_COMPLETING * start.violation):
            starts = searched[:1]
        for point in starts:
            if (resupplies or point is not start) and not _is_clean(point) and _may_win(point, found):
                found.append(_complete(situation, point, resorts=False))
    best = min(found, key=lambda point: point.rank)
    least_dark = min(point.dark_mw for point in [*found, *starts])
    if _is_clean(best) and best.dark_mw <= least_dark:
        return best
    if (situation.usable & offer.is_resort).any():
        starts = [point for point in found[1:] if point.dark_mw <= least_dark] or starts
        starts = _distinct(situation, sorted(starts, key=lambda point: point.rank))
        for point in starts[: _SWITCHINGS if resupplies else 1]:
            found.append(_complete(situation, point, resorts=True))
    last = min(found, key=lambda point: point.rank)
    return _settle(situation, best, last) if gives_way and last.violation and not last.n_unsolved else last


def _has_a_tie(situation: Situation, point: Point) -> bool:
    """Whether anything that can be closed leads from a supplied bus to a dark one."""
    wiring = situation.setting.wiring
    return bool((situation.usable[wiring.genes] & wiring.resupplies(point.solvers[0], point.plan)).any())


def _standing(point: Point) -> tuple[int, float]:
    return point.n_unsolved, point.violation


def _without_idle_switching(situation: Situation, searched: list[Point]) -> list[Point]:
    """Only the points that switch nothing, if the best of all is hardly better than the best of those."""
    is_switch = situation.offer.is_switch
    plain = [point for point in searched if (point.plan == situation.home)[is_switch].all()]
    if plain and _standing(searched[0]) > (plain[0].n_unsolved, _WORTH_SWITCHING * plain[0].violation):
        return plain
    return searched


def _is_clean(point: Point) -> bool:
    return not point.violation and not point.n_unsolved


def _may_win(point: Point, found: list[Point]) -> bool:
    return not any(
        _is_clean(one) and one.dark_mw <= point.dark_mw and one.merit <= point.merit for one in found
    )


def _distinct(situation: Situation, points: list[Point]) -> list[Point]:
    """The first point with each switching."""
    first: dict[bytes, Point] = {}
    for point in points:
        first.setdefault(point.plan[situation.offer.is_switch].tobytes(), point)
    return list(first.values())


def _switchings(situation: Situation, searched: list[Point]) -> list[Point]:
    """Of those that resupply most, the least violated, and the simplest, which other controls may
    complete.
    """
    searched = [point for point in searched if point.dark_mw <= searched[0].dark_mw + 1e-9]
    simplest = sorted(searched, key=lambda point: point.n_actions)[:1]
    return _distinct(situation, [*searched[:1], *simplest, *searched])[:_SWITCHINGS]


def _complete(situation: Situation, point: Point, *, resorts: bool) -> Point:
    """The best use of the controls that are no switches, from a point and with its switching."""
    offer = situation.offer
    free = situation.usable & ~offer.is_switch & (resorts | ~offer.is_resort)
    if _is_clean(point) and (point.plan == situation.home)[free].all():
        return point
    given, fragile = point, bool(point.n_unsolved or (resorts and situation.start.n_unsolved))
    if point.n_unsolved:
        restore = restored if resorts else _restored_without_shedding
        if (solved := restore(situation, point, free)) is None:
            return point
        point = solved
    descent, first = Descent(situation, free, fragile=fragile), point
    point = descent.run(point)
    if point.violation and descent.seems_feasible and situation.pricing.credits_savings:
        # The steps have not settled. Without the moves that only save money, they are shorter.
        situation.pricing = situation.pricing.without_savings()
        again = Descent(situation, free, fragile=fragile).run(situation.price(first))
        point = min(again, situation.price(point), key=_standing)
    point = _tidied(situation, point)
    most = situation.setting.max_actions
    moved = point.plan != situation.home
    if (most is None or point.n_actions <= most) and not offer.fixed[moved].any():
        return point
    few = _fewer(situation, point, free, np.inf if most is None else most - (moved & ~free).sum(), fragile)
    allowed = [one for one in (few, point, given) if one and (most is None or one.n_actions <= most)]
    return min(allowed, key=lambda one: one.rank)


def _restored_without_shedding(situation: Situation, point: Point, free: np.ndarray) -> Point | None:
    """Where no load may be shed: shed some for a start, and see if the other controls win it all back."""
    aid = situation.offer.is_aid
    if not aid.any() or not free.any() or (start := restored(situation, point, free | aid)) is None:
        return None
    reached = Descent(situation, free | aid, fragile=True).run(start)
    found = situation.evaluate(np.where(aid, situation.home, reached.plan), reached)
    return None if found is None or found.n_unsolved else found


def _tidied(situation: Situation, point: Point) -> Point:
    """Without the slight changes of set points that only kept a unit off its Q limit."""
    change = np.abs(point.plan - situation.home)
    slight = (situation.offer.regulates >= 0) & (change > 0) & (change < _SLIGHT_PU)
    if not _is_clean(point) or not slight.any() or point.n_actions < 2:
        return point
    tidy = situation.evaluate(np.where(slight, situation.home, point.plan), point)
    if tidy is not None and tidy.violation and not tidy.n_unsolved:
        tidy = Descent(situation, situation.offer.is_smooth & (change > 0) & ~slight).repair(tidy)
    return tidy if tidy is not None and tidy.rank < point.rank else point


def _fewer(situation: Situation, point: Point, free: np.ndarray, most: float, fragile: bool) -> Point | None:
    """Choose the actions in the linear model around a point that has too many, and descend with those."""
    plan = None
    watch(situation, point)
    with suppress(ConvergenceError):
        plan = LinearModel(situation, point, free, fragile=fragile).select(most)
    if plan is None:
        return None
    chosen = free & (plan != situation.home)
    start = situation.evaluate(plan, point)
    if start is not None and start.n_unsolved:
        start = restored(situation, start, chosen)
    return None if start is None else Descent(situation, chosen, fragile=fragile).run(start)


def _settle(situation: Situation, plain: Point, last: Point) -> Point:
    """Some limits cannot be kept. Ask of those only what comes cheaply, and shed no load for them."""
    needs_resorts = plain.n_unsolved or plain.dark_mw > last.dark_mw
    for case, reached, at_last in zip(situation.cases, plain.excess, last.excess, strict=True):
        assert at_last is not None
        lost = np.flatnonzero(at_last > case.bound + BOUND_ROUNDING)
        if reached is None or plain.dark_mw > last.dark_mw:
            # Shedding is then for a solution, or for the other limits.
            given = at_last[lost] if reached is not None else np.full(len(lost), NO_LIMIT)
        else:
            given = reached[lost]
            if case.before is not None:
                given = given + _GIVEN_BACK * np.nan_to_num(case.before[lost] - given, posinf=0.0).clip(0)
        case.bound[lost] = np.maximum(case.bound[lost], np.maximum(given, at_last[lost]) + 1e-4)
    plain = last if needs_resorts else plain
    found = [situation.judge(point) for point in (plain, last, situation.start)]
    found.append(_complete(situation, plain, resorts=plain is last))
    if (
        not _is_clean(found[-1])
        and plain is not last
        and (situation.usable & situation.offer.is_resort).any()
    ):
        found.append(_complete(situation, last, resorts=True))
    return min(found, key=lambda point: point.rank)
