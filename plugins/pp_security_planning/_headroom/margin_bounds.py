"""The limits that a required loading margin sets on a path."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security_planning._criteria import INTACT
from pp_security_planning._headroom.crossing import first_crossing
from pp_security_planning._headroom.search import Bound, Path, state_after
from pp_security_planning._margins import doubtful_outages, margin_percent

# A margin that is too small today may fall by this many points more.
_WORSE_MARGIN = 1.0


class MarginBounds:
    def __init__(self, path: Path, required: tuple[float, float] | None) -> None:
        self._path, self._required = path, required
        self._short_today: dict[int, tuple[float, float]] = {}

    def bound_of(self, outage: int, most_mw: float) -> Bound | None:
        if self._required is None or most_mw <= 0:
            return None
        path, required = self._path, self._required[outage != INTACT]

        def margin_at(mw: float) -> float | None:
            state = state_after(path.at(mw), path.criteria, outage)
            return None if state is None else min(margin_percent(state, 2 * required + 1), 1e3)

        if (at_most := margin_at(most_mw)) is not None and at_most >= required:
            return None
        if (now := margin_at(0.0)) is None:
            return None
        if is_short := now < required:
            self._short_today[outage] = now, required
        least = now - _WORSE_MARGIN if is_short else required

        def excess_at(mw: float) -> np.ndarray | None:
            found = at_most if mw == most_mw else margin_at(mw)
            return None if found is None else np.array([least - found])

        found = first_crossing(excess_at, np.array([least - now]), most_mw, most_mw, path.today.least_mw)
        return found and Bound(found.mw, outage, "margin", already_violated=is_short)

    def bounds_below(self, bound: Bound) -> list[Bound]:
        """Those of the outages that lack the margin at a bound."""
        path = self._path
        if self._required is None or bound.blocked or not bound.mw or (intact := path.at(bound.mw)) is None:
            return []
        doubtful = doubtful_outages(intact, path.criteria, self._required[1])
        found: list[Bound] = []
        for outage in doubtful[~path.today.allowance.today.diverged[doubtful]].tolist():
            if lower := self.bound_of(outage, min([bound, *found], key=lambda known: known.mw).mw):
                found.append(lower)
        return found

    def added_to(self, existing: pd.DataFrame) -> pd.DataFrame:
        """With the cases that were found to lack the margin even today."""
        outage = self._path.criteria.outage
        rows = [
            {"outage": outage(number), "kind": "margin", "element": "", "value": value, "limit": limit}
            for number, (value, limit) in self._short_today.items()
        ]
        return pd.DataFrame([*existing.to_dict("records"), *rows], columns=existing.columns).astype(
            existing.dtypes
        )
