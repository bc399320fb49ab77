"""A remedy for each outage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pp_security.parallel import clock
from pp_security_controls._remedies.case import dark_mw
from pp_security_controls._remedies.confirm import Confirmer, dispatch_cells
from pp_security_controls._remedies.outcome import Outcome, Plan, unit_violations, violations
from pp_security_controls._remedies.planner import best_plan
from pp_security_controls._remedies.screening import examine
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import Situation

# Under a time limit, a case first gets this many even shares of what is left, and at least this part.
_SHARES, _LEAST_PART = 4, 0.05


def cure_all(setting: Setting, failing: Sequence[Outcome], confirmer: Confirmer | None, bar: Any) -> None:
    """Under a time limit the quick kinds of case go first, and one that takes long waits for the others."""
    end, waiting = setting.deadline, []
    queue = sorted(failing, key=_expected_effort) if math.isfinite(end) else failing
    try:
        for number, outcome in enumerate(queue):
            setting.deadline = end
            if setting.out_of_time:
                return
            left = end - clock()
            part = min(max(_SHARES / (len(queue) - number), _LEAST_PART), 1.0)
            setting.deadline = min(end, clock() + part * left)
            cure(setting, outcome, confirmer)
            bar.update(outcome.studied)
            if not outcome.studied:
                waiting.append(outcome)
    finally:
        setting.deadline = end
    for outcome in waiting:
        if not setting.out_of_time:
            cure(setting, outcome, confirmer)
            bar.update(1)


def _expected_effort(outcome: Outcome) -> tuple[bool, ...]:
    """The intact grid, then lost load alone, violations, the unknown, and last those without a solution."""
    return bool(outcome.outage), outcome.before is None, not outcome.examined, bool(outcome.before)


def cure(setting: Setting, outcome: Outcome, confirmer: Confirmer | None) -> None:
    """Find the remedy of an outage that fails, and enter it."""
    if not outcome.examined:
        examine(setting, setting.intact, outcome)
    if not outcome.failed:
        outcome.studied = True
        return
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
        outcome.after = found.after
        outcome.lost_mw = found.lost_mw
        outcome.check = found.check
        outcome.plan = plan
        outcome.studied = True
