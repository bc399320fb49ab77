"""Every outage at once, through `contingencies`: what each violates or cuts off."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from pp_security import ConvergenceError, Grid, SecurityWarning, Solver
from pp_security.outages import Outage
from pp_security.parallel import clock
from pp_security_contingency import contingencies
from pp_security_controls._remedies.case import dark_mw
from pp_security_controls._remedies.outcome import Outcome, violations
from pp_security_controls._remedies.setting import Setting

# Up to this many outages, solving each is quicker than setting up a batch.
_FEW = 8
_SHARE_OF_TIME = 0.25


def screen(
    setting: Setting, grid: Grid, outages: Sequence[Outage], n_jobs: int | None, *, hurried: bool = False
) -> dict[Outage, Outcome]:
    """Each outage's violations and lost load in a grid, as both `before` and `after`.

    If `hurried`, one that may fail is taken to, once a share of the time is up. The rest is for remedies.
    """
    intact = setting.intact if grid is setting.grid else Solver(grid, flow=setting.flow)
    solves = setting.solves if grid is setting.grid else intact.try_solve()
    doubtful = set(outages)
    if solves and len(listed := [outage for outage in outages if outage]) > _FEW:
        doubtful -= _secure(setting, grid, listed, n_jobs)
    found, now = {}, clock()
    soon = now + _SHARE_OF_TIME * (setting.deadline - now)
    for outage in outages:
        found[outage] = outcome = Outcome(outage)
        if outage in doubtful and outage and hurried and clock() > soon:
            outcome.failed, outcome.examined = True, False
        elif outage in doubtful:
            examine(setting, intact, outcome)
    return found


def examine(setting: Setting, intact: Solver, outcome: Outcome) -> None:
    """Solve one outage, and enter what it violates or cuts off."""
    outage = outcome.outage
    solver = intact.after(outage) if outage else intact
    excess = setting.excess(setting.rules(outage), solver) if solver.try_solve() else None
    outcome.before = outcome.after = violations(setting, outage, excess)
    outcome.lost_before_mw = outcome.lost_mw = dark_mw(setting, solver)
    outcome.failed, outcome.examined = not outcome.is_clear(setting), True


def _secure(setting: Setting, grid: Grid, outages: list[Outage], n_jobs: int | None) -> set[Outage]:
    try:
        with warnings.catch_warnings(action="ignore", category=SecurityWarning):
            result = contingencies(
                grid,
                outages=outages,
                flow=setting.flow,
                n_jobs=n_jobs,
                progress=False,
                **setting.limit_options,
            )
    except ConvergenceError:
        return set()
    if result.partial:
        raise KeyboardInterrupt
    cases = result.cases
    is_secure = cases["converged"] & (cases["n_violations"] == 0)
    return set(cases["outage"][is_secure & (cases["lost_load_mw"] == 0) & (cases["shortfall_mw"] == 0)])
