"""One plan for all the outages. It never makes an outage violate a limit that kept them all before.

The plan is made for the outage that strains each limit most, and tried on all. Those that then fail join it,
until none does. If that does not settle, the failures are taken in smaller lots, the lightest first, so one
that cannot be cleared does not spoil the plan for the rest.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np

from pp_security.outages import Outage
from pp_security_controls._remedies.confirm import Confirmer
from pp_security_controls._remedies.descent import Descent
from pp_security_controls._remedies.outcome import Outcome, Plan, unit_violations
from pp_security_controls._remedies.planner import best_plan
from pp_security_controls._remedies.screening import screen
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import ROUNDING_MW, Point, Situation

_ATTEMPTS, _ROUNDS, _NEW_CASES, _FEW_NEW, _FEW_CASES = 12, 10, 40, 5, 20
# The rounds do not settle if one breaks more outages than this, and than the one before.
_MANY_BROKEN = 40
# runpp checks an outage that passed before if the plan leaves it with more excess than this.
_BINDING = -1e-3

# The outages that have their worst violation at one limit, the worst first.
Group = list[Outage]


class Means(IntEnum):
    """What an attempt may use, in the order in which they are tried.

    To spare a little shedding, `ALL` may move the voltages of a whole region. `SHEDDING` adds nothing
    but shedding to the plan, and the lowering of units that balances it.
    """

    NO_SHEDDING, ALL, SHEDDING = range(3)


class Prevention:
    """The search. What it has accepted so far is a whole plan, so it may be cut short at any time."""

    def __init__(self, setting: Setting, outcomes: dict[Outage, Outcome], n_jobs: int | None) -> None:
        self._setting, self._before, self._n_jobs = setting, outcomes, n_jobs
        self._situation = situation = Situation(setting, (), curative=False)
        # A move that only saves money takes the outages that are not planned for up to their limits.
        situation.seeks_savings &= all(one.failed for outage, one in outcomes.items() if outage)
        self._point, self._now = situation.start, outcomes
        self._forgiven: set[tuple[Any, ...]] = set()
        self._burdens: dict[Outage, float] = {}

    def run(self, bar: Any) -> None:
        self._bar = bar
        if len(self._before) <= 2:
            # With one outage there is no other to spoil.
            self._attempt({outage for outage in self._before if outage}, Means.ALL, gives_way=True)
            return
        if self._before[()].failed:
            self._mend_the_intact_grid()
        self._take_in_lots([outage for outage in self._before if outage])

    def _take_in_lots(self, outages: list[Outage]) -> None:
        lot = self._groups(outages)
        targets = set().union(*lot)
        failed = bool(lot) and not self._attempt(targets, Means.NO_SHEDDING)
        if failed and targets and len(lot) > 1:
            self._attempt(set(self._halves(lot)[0]), Means.NO_SHEDDING)
        sheds = (self._situation.usable & self._situation.offer.is_resort).any()
        queue, n_attempts = [(Means.ALL, outages)], 0
        while queue and n_attempts < _ATTEMPTS and not self._setting.out_of_time:
            means, outages = queue.pop(0)
            if not (lot := self._groups(outages)):
                continue
            n_attempts += 1
            targets = set().union(*lot)
            has_settled = self._attempt(targets, means)
            # Neither cleared nor given up: the rounds ended before their turn.
            left = [outage for outage in targets if self._strains(self._now[outage])]
            if has_settled and len(left) < sum(map(len, lot)):
                queue.append((means, left))
                continue
            if len(lot) > 1:
                queue[:0] = [(means, half) for half in self._halves(lot)]
            elif targets and sheds and means == Means.ALL:
                queue.append((Means.SHEDDING, outages))

    def _mend_the_intact_grid(self) -> None:
        """What cannot be mended there is not asked of the outages either."""
        situation, intact = self._situation, self._situation.cases[0]
        mended = any(self._attempt(set(), means, gives_way=True) for means in (Means.ALL, Means.SHEDDING))
        if not mended and intact.before is not None:
            intact.bound = np.maximum(intact.bound, intact.before)
            situation.judge(self._point)
        self._forgiven = {violation[:3] for violation in self._now[()].after or ()}
        situation.forgive(np.array([label in self._forgiven for label in intact.rules.labels]))

    def _strains(self, outcome: Outcome) -> dict[tuple[Any, ...], float]:
        """By limit, the share by which an outage passes it."""
        if outcome.after is None:
            # With no supply left there is nothing to plan for.
            has_supply = outcome.lost_mw < self._setting.demand_mw.sum()
            return {("unsolved", outcome.outage): np.inf} if has_supply else {}
        strains: dict[tuple[Any, ...], float] = {
            (kind, table, index): abs(value - limit) / (abs(limit) or 1.0)
            for kind, table, index, value, limit in outcome.after
            if (kind, table, index) not in self._forgiven
        }
        allowed_mw = max(self._before[outcome.outage].lost_before_mw, self._setting.max_lost_load_mw)
        if outcome.lost_mw > allowed_mw + ROUNDING_MW:
            strains["dark", outcome.outage] = np.inf
        return strains

    def _groups(self, outages: Iterable[Outage]) -> list[Group]:
        """Those that fail under the plan so far."""
        groups: dict[tuple[Any, ...], list[tuple[float, Outage]]] = {}
        for outage in outages:
            if strains := self._strains(self._now[outage]):
                limit = max(strains, key=strains.__getitem__)
                groups.setdefault(limit, []).append((-strains[limit], outage))
        return [[outage for _, outage in group] for group in sorted(map(sorted, groups.values()))]

    def _most_telling(self, outcomes: Iterable[Outcome]) -> list[Outage]:
        """Of the outages not yet planned for, each limit's worst."""
        planned = {case.outage for case in self._situation.cases}
        worst: dict[tuple[Any, ...], tuple[float, Outage]] = {}
        for outcome in outcomes:
            for limit, strain in self._strains(outcome).items() if outcome.outage not in planned else ():
                worst[limit] = max(worst.get(limit, (0.0, ())), (strain, outcome.outage))
        return list(dict.fromkeys(outage for _, outage in sorted(worst.values(), reverse=True)))[:_NEW_CASES]

    def _attempt(self, targets: set[Outage], means: Means, *, gives_way: bool = False) -> bool:
        """Extend the plan to the targets, or leave it as it is. Those that it cannot clear leave the set.

        With `gives_way`, a limit that cannot be kept gets what helps it.
        """
        situation, offer = self._situation, self._situation.offer
        usable = situation.usable
        high = situation.high
        n_cases = len(situation.cases)
        bounds = [case.bound.copy() for case in situation.cases]
        if means == Means.NO_SHEDDING:
            situation.usable = usable & ~offer.is_resort
        elif means == Means.SHEDDING:
            moved = self._point.plan != situation.home
            situation.usable = usable & ((offer.power_mw != 0) | moved)
            situation.high = np.where(moved | ~situation.usable, high, situation.home)
        found = self._settled(targets, gives_way)
        situation.usable, situation.high = usable, high
        if found is None:
            situation.drop(range(n_cases, len(situation.cases)))
            for case, bound in zip(situation.cases, bounds, strict=True):
                case.bound = bound
        else:
            self._point, self._now = found
        return found is not None

    def _settled(self, targets: set[Outage], gives_way: bool) -> tuple[Point, dict[Outage, Outcome]] | None:
        """A plan under which the targets pass, and all that pass so far; and what becomes of each outage."""
        setting, situation = self._setting, self._situation
        passing = {outage for outage, one in self._now.items() if not self._strains(one)}
        point, now, safe = self._point, self._now, None
        broken_before = len(now)
        for number in range(_ROUNDS):
            new = self._most_telling(now[outage] for outage in now if outage in targets or outage in passing)
            if (number and not new) or setting.out_of_time:
                break
            situation.add(new)
            is_nearly_done = number and len(new) <= _FEW_NEW and len(situation.cases) > _FEW_CASES
            found = self._patched(point) if is_nearly_done else None
            if (found := found or self._planned(point, targets, gives_way)) is None:
                break
            point, cells = found, Plan.of(situation, found).cells
            now = (
                screen(setting, setting.grid_with(cells), list(now), self._n_jobs) if cells else self._before
            )
            self._bar.update(1)
            # Trying a switching on all the cases that now join takes too long.
            if len(situation.cases) + len(self._most_telling(now.values())) > _FEW_CASES:
                situation.usable = situation.usable & ~situation.offer.is_switch
            n_broken = sum(bool(self._strains(now[outage])) for outage in passing)
            if not n_broken:
                safe = point, now, [case.outage for case in situation.cases]
            elif n_broken > max(_MANY_BROKEN, broken_before):
                break
            broken_before = n_broken
        if safe is None:
            return None
        point, now, outages = safe
        if outages != [case.outage for case in situation.cases]:
            situation.drop(
                [place for place, case in enumerate(situation.cases) if case.outage not in outages]
            )
            point = situation.evaluate(point.plan) or point
        return point, now

    def _patched(self, point: Point) -> Point | None:
        """The least change that serves the new cases. A new optimum would break yet other outages."""
        situation, offer = self._situation, self._situation.offer
        if (start := situation.evaluate(point.plan)) is None or start.n_unsolved:
            return None
        free = situation.usable & ~offer.is_switch & (~offer.is_resort | (point.plan != situation.home))
        found = Descent(situation, free).repair(start)
        allowed = self._setting.max_actions is None or found.n_actions <= self._setting.max_actions
        return found if allowed and not situation.failing(found) else None

    def _planned(self, point: Point, targets: set[Outage], gives_way: bool) -> Point | None:
        """A plan for the situation's cases. Targets that it cannot clear are given up."""
        situation = self._situation
        while not self._setting.out_of_time:
            wary = len(situation.cases) < len(self._before)
            found = best_plan(situation, situation.evaluate(point.plan), wary=wary, gives_way=gives_way)
            failing = situation.failing(found)
            if not failing and not found.dark_mw > situation.start.dark_mw + ROUNDING_MW:
                return found
            lost = [place for place in failing if situation.cases[place].outage in targets]
            if not lost or (len(lost) < len(failing) and point is not self._point):
                break
            targets -= {situation.cases[place].outage for place in lost}
            situation.drop(lost)
            if not targets:
                break
            # What was done for them must not linger.
            point = self._point
        return None

    def _halves(self, lot: list[Group]) -> list[list[Outage]]:
        """The light groups, and the few that make half of the burden."""
        burdens = np.array([self._burden(group[0]) for group in lot])
        burdens = np.minimum(burdens, 2 * burdens[np.isfinite(burdens)].max(initial=1.0))
        order = np.argsort(burdens, kind="stable")
        n_light = int(np.clip((np.cumsum(burdens[order]) <= burdens.sum() / 2).sum(), 1, len(lot) - 1))
        return [[outage for place in half for outage in lot[place]] for half in np.split(order, [n_light])]

    def _burden(self, outage: Outage) -> float:
        """About what it takes to clear an outage by itself."""
        if outage not in self._burdens:
            alone = Situation(self._setting, (), curative=False)
            alone.pricing = self._situation.pricing.without_savings()
            alone.add([outage])
            free = alone.usable & ~alone.offer.is_switch & ~alone.offer.is_resort
            self._burdens[outage] = Descent(alone, free).foreseen_cost(alone.start)
        return self._burdens[outage]

    def conclude(self, confirmer: Confirmer | None, *, is_cut_short: bool) -> Plan:
        """Enter what the plan makes of each outage."""
        setting, situation, point, now = self._setting, self._situation, self._point, self._now
        plan = Plan.of(situation, point)
        if point.n_actions and (intact := now[()].after) is not None:
            now[()].after = [*intact, *unit_violations(situation, point)]
        for case, solver, excess in zip(situation.cases, point.solvers, point.excess, strict=False):
            if (
                not (confirmer and point.n_actions)
                or excess is None
                or not now[case.outage].is_clear(setting)
            ):
                continue
            if not case.outage or self._before[case.outage].failed or excess.max() > _BINDING:
                now[case.outage].check = confirmer.check(plan.cells, case.outage, solver)[0]
        for outage, outcome in self._before.items():
            outcome.after = now[outage].after
            outcome.lost_mw = now[outage].lost_mw
            outcome.check = now[outage].check
            outcome.studied = not (is_cut_short and self._strains(outcome))
        return plan
