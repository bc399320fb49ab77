"""The default outages: the single ones that leave the least margin."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_security import Grid
from pp_security.errors import listing
from pp_security.outages import Outage, outage_label
from pp_security_contingency import ContingencyResult, MarginIndex, contingencies
from pp_security_controls._actions.space import Space
from pp_security_controls._criteria.cases import Case, Trial
from pp_security_cpf import GrowthOption

_SHORTLIST, _PUSHES = 2, 4


def worst_outages(
    grid: Grid, count: int, growth: GrowthOption, can_solve: Callable[[Outage], bool], **options: Any
) -> tuple[list[Outage], list[str]]:
    """The outages, worst first, and notes on what they leave out."""
    found = _ranking(grid, growth, count, **options)
    has_margin, notes = np.isfinite(found.cases.max_loading), []
    if len(hopeless := found.cases.outage[~has_margin]):
        notes.append(
            f"Not planned for, with no solution at any load: {listing(map(outage_label, hopeless))}."
        )
    ranked = found.cases[has_margin].sort_values("max_loading", kind="stable")
    # One outage that no plan can carry would make every plan fail, and say nothing of the others.
    beyond = [outage for outage in ranked.outage[ranked.max_loading < 1] if not can_solve(outage)]
    if beyond:
        notes.append(
            f"Not planned for, since no solution was found within the limits: "
            f"{listing(map(outage_label, beyond))}. "
            "pps.remedies finds what does."
        )
    ranked = ranked.loc[[outage not in beyond for outage in ranked.outage]].head(_SHORTLIST * count)
    loadings = dict(zip(ranked.outage, ranked.max_loading, strict=True))
    # Islanding outages are traced by the power that they cut off, so the worst by margin may be estimates.
    estimated = list(ranked.outage[~ranked.traced & (ranked.status == "islanded")])
    if estimated and found.exhaustive:
        traced = _ranking(grid, growth, len(estimated), outages=estimated, **options).cases
        loadings |= dict(zip(traced.outage, traced.max_loading, strict=True))
    chosen = sorted(
        (outage for outage in loadings if np.isfinite(loadings[outage])), key=loadings.__getitem__
    )
    if not found.exhaustive:
        notes.append(
            f"Time ran out after {found.n_evaluated} of {found.n_possible} outages: worse ones may exist."
        )
    return chosen[:count], notes


def within_reach(space: Space, case: Case, intact: Case) -> bool:
    """Whether a case has a solution, or gets one as every control goes where its sensitivity points.

    That must not take the intact grid further outside its limits.
    """
    vector, best = space.present, -np.inf
    for _ in range(_PUSHES):
        trial = Trial(case, space.changes(vector))
        if trial.voltages is not None:
            before, after = (Trial(intact, space.changes(one)).excess_pu for one in (space.present, vector))
            return after <= before
        if not trial.loading > best:
            break
        best, slopes = trial.loading, np.broadcast_to(trial.loading_slopes(space.effects), len(vector))
        vector = np.select([slopes > 1e-9, slopes < -1e-9], [space.upper, 0], vector)
    return False


def _ranking(grid: Grid, growth: GrowthOption, traced: int, **options: Any) -> ContingencyResult:
    # No `top`: outages with no margin at all would fill it.
    found = contingencies(grid, index=MarginIndex(growth, traced=traced), selector="exhaustive", **options)
    if found.partial:
        raise KeyboardInterrupt
    return found
