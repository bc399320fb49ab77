"""The default outages: the single ones that leave the least margin."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_security import Grid
from pp_security.errors import listing
from pp_security.outages import Outage, outage_label
from pp_security_contingency import ContingencyResult, MarginIndex, contingencies
from pp_security_cpf import GrowthOption

_SHORTLIST = 2


def worst_outages(
    grid: Grid, count: int, growth: GrowthOption, **options: Any
) -> tuple[list[Outage], list[str]]:
    """The outages, worst first, and notes on what they leave out."""
    found = _ranking(grid, growth, count, **options)
    has_margin, notes = np.isfinite(found.cases.max_loading), []
    if len(hopeless := found.cases.outage[~has_margin]):
        notes.append(
            f"Not planned for, with no solution at any load: {listing(map(outage_label, hopeless))}."
        )
    ranked = found.cases[has_margin].sort_values("max_loading", kind="stable").head(_SHORTLIST * count)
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


def _ranking(grid: Grid, growth: GrowthOption, traced: int, **options: Any) -> ContingencyResult:
    # No `top`: outages with no margin at all would fill it.
    found = contingencies(grid, index=MarginIndex(growth, traced=traced), selector="exhaustive", **options)
    if found.partial:
        raise KeyboardInterrupt
    return found
