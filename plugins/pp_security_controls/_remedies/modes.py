"""A remedy for each outage, or one plan for all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_security.outages import Outage
from pp_security_controls._remedies.confirm import Confirmer, dispatch_cells
from pp_security_controls._remedies.outcome import Outcome, Plan, unit_violations, violations
from pp_security_controls._remedies.planner import best_plan
from pp_security_controls._remedies.screening import screen
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import Point, Situation, dark_mw

_ROUNDS, _SETBACKS, _NEW_CASES = 8, 3, 60


def cure(setting: Setting, outcome: Outcome, confirmer: Confirmer | None) -> None:
    """Find the remedy of an outage that fails, and enter it."""
    outage = outcome.outage
    situation = Situation(setting, outage, curative=True)
    point = best_plan(situation)
    solver, plan = point.solvers[0], Plan.of(situation, point)
    found = Outcome(
        outage, after=violations(setting, outage, point.excess[0]), lost_mw=dark_mw(setting, solver)
    )
    if found.after is not None:
        if point.n_actions:
            found.after += unit_violations(situation, point)
        plan.cells = plan.cells | dispatch_cells(setting, solver)
    if confirmer and found.is_clear(setting):
        found.check, released = confirmer.check(plan.cells, outage, solver)
        plan.cells |= released
    # A search that the clock has ended does not show that there is no remedy.
    if found.is_clear(setting) or not setting.out_of_time:
        outcome.after, outcome.lost_mw, outcome.check, outcome.plan = (
            found.after,
            found.lost_mw,
            found.check,
            plan,
        )
        outcome.studied = True


def prevent(
    setting: Setting,
    outcomes: dict[Outage, Outcome],
    confirmer: Confirmer | None,
    n_jobs: int | None,
    bar: Any,
) -> Plan:
    """Plan for the outages that strain each limit most, try the plan on all, and add those that still
    fail.
    """
    situation = Situation(setting, (), curative=False)
    point, now = situation.start, outcomes
    tried: set[Outage] = {()}
    best, setbacks = (point, now, list(situation.cases)), 0
    for number in range(_ROUNDS):
        new = _most_telling(setting, outcomes, now, tried)
        if setting.out_of_time or not (new or (number == 0 and outcomes[()].failed)):
            break
        tried.update(new)
        point = _extend(situation, point, new, wary=len(tried) < len(outcomes))
        grid = setting.grid_with(Plan.of(situation, point).cells)
        now = screen(setting, grid, list(outcomes), n_jobs) if point.n_actions else outcomes
        bar.update(1)
        # A plan can make other outages fail. None is kept that leaves more failing than an earlier one.
        if _n_failing(now) <= _n_failing(best[1]):
            best = point, now, list(situation.cases)
        elif (setbacks := setbacks + 1) == _SETBACKS:
            break
    point, now, cases = best
    plan = Plan.of(situation, point)
    if point.n_actions and (intact := now[()].after) is not None:
        now[()].after = [*intact, *unit_violations(situation, point)]
    if confirmer and point.n_actions:
        for case, solver, excess in zip(cases, point.solvers, point.excess, strict=True):
            if excess is not None and now[case.outage].is_clear(setting):
                now[case.outage].check = confirmer.check(plan.cells, case.outage, solver)[0]
    for outage, outcome in outcomes.items():
        outcome.after, outcome.lost_mw, outcome.check = (
            now[outage].after,
            now[outage].lost_mw,
            now[outage].check,
        )
        outcome.studied = True
    return plan


def _n_failing(outcomes: dict[Outage, Outcome]) -> int:
    return sum(outcome.failed for outcome in outcomes.values())


def _extend(situation: Situation, point: Point, outages: Sequence[Outage], *, wary: bool) -> Point:
    """The plan with more outages to serve. Those to which nothing gives a solution are left out again."""
    situation.add(outages)
    # Switching that was chosen without these outages is not to be built on.
    is_switched = (point.plan != situation.home)[situation.offer.is_switch].any()
    found = best_plan(situation, None if is_switched else situation.evaluate(point.plan), wary=wary)
    if hopeless := [place for place, excess in enumerate(found.excess) if excess is None and place]:
        situation.drop(hopeless)
        found = best_plan(situation, situation.evaluate(found.plan), wary=wary)
    return found


def _most_telling(
    setting: Setting, before: dict[Outage, Outcome], now: dict[Outage, Outcome], tried: set[Any]
) -> list[Outage]:
    """Of the outages not yet planned for: each limit's worst, and those that the plan has left without
    supply.
    """
    worst: dict[tuple[Any, ...], tuple[float, Outage]] = {}
    for outage, outcome in now.items():
        if outcome.after is None:
            # With no supply left there is nothing to plan for.
            if outcome.lost_mw < setting.demand_mw.sum():
                worst["unsolved", outage] = np.inf, outage
        elif outcome.lost_mw > max(before[outage].lost_before_mw, setting.max_lost_load_mw) + 1e-9:
            worst["dark", outage] = np.inf, outage
        for *label, value, limit in outcome.after or () if outage not in tried else ():
            excess = abs(value - limit) / (abs(limit) or 1.0)
            if excess > worst.get(tuple(label), (0.0,))[0]:
                worst[tuple(label)] = excess, outage
    ranked = [outage for _, outage in sorted(worst.values(), reverse=True) if outage not in tried]
    return list(dict.fromkeys(ranked))[:_NEW_CASES]
