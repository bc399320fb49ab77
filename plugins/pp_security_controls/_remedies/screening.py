"""Every outage at once, through `contingencies`: what each violates or cuts off."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from pp_security import ConvergenceError, Grid, SecurityWarning, Solver
from pp_security.outages import Outage
from pp_security_contingency import contingencies
from pp_security_controls._remedies.case import dark_mw
from pp_security_controls._remedies.outcome import Outcome, violations
from pp_security_controls._remedies.setting import Setting

# Up to this many outages, solving each is quicker than setting up a batch.
_FEW = 8


def screen(
    setting: Setting, grid: Grid, outages: Sequence[Outage], n_jobs: int | None, *, hurried: bool = False
) -> dict[Outage, Outcome]:
    """Each outage's violations and lost load in a grid, as both `before` and `after`.

    If `hurried`, one that may fail is taken to, once the time is up.
    """
    intact = setting.intact if grid is setting.grid else Solver(grid, flow=setting.flow)
    solves = setting.solves if grid is setting.grid else intact.try_solve()
    doubtful = set(outages)
    if solves and len(listed := [outage for outage in outages if outage]) > _FEW:
        doubtful -= _secure(setting, grid, listed, n_jobs)
    found = {}
    for outage in outages:
        found[outage] = outcome = Outcome(outage)
        if outage in doubtful and outage and hurried and setting.out_of_time:
            outcome.failed = True
        elif outage in doubtful:
            solver = intact.after(outage) if outage else intact
            rules = setting.rules(outage)
            excess: np.ndarray | None = None
            if solver.try_solve():
                excess = setting.excess(rules, solver)
            outcome.before = outcome.after = violations(setting, outage, excess)
            outcome.lost_before_mw = outcome.lost_mw = dark_mw(setting, solver)
            outcome.failed = not outcome.is_clear(setting)
    return found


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
