"""How far each value may go: to its limit, or a little further than today if that is violated already."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security_planning._criteria import INTACT, LEAST_MW, Criteria, Found

# As in contingencies, an old violation counts as worsened from this share of its limit on.
WORSE_LOADING, _WORSE_VOLTAGE = 0.01, 0.002
_WORSE_SHORTFALL = 0.01
_SHORTFALL_SCALE_MW = 100.0


class Allowance:
    """The checks are those of `Limits.checks`, and last the shortfall.

    An excess is how far a value is past what is allowed, in units that make different kinds comparable.
    """

    def __init__(self, criteria: Criteria, intact: Solver, today: Found) -> None:
        self.criteria, self.today = criteria, today
        self.outward = np.append(criteria.outward, 1.0)
        self._shortfall_check = len(criteria.outward)
        self._scale = np.append(criteria.scale, _SHORTFALL_SCALE_MW)
        self._intact_threshold, self._outage_threshold = (
            np.append(limits.checks["threshold"].to_numpy(), LEAST_MW)
            for limits in (criteria.normal, criteria.after_outage)
        )
        values = self.values(INTACT, intact)
        broken = np.flatnonzero(self.outward * values > self.outward * self._intact_threshold)
        outage, check, value = self._with_shortfalls(today)
        outage = np.append(np.full(len(broken), INTACT), outage)
        check, value = np.append(broken, check), np.append(values[broken], value)
        order = np.argsort(self._key(outage, check))
        self._outage, self._check, self._value = outage[order], check[order], value[order]
        self._keys = np.append(self._key(self._outage, self._check), np.iinfo(np.int64).max)
        self._limit = np.where(
            self._outage == INTACT, *(self.limit(number)[self._check] for number in (INTACT, 0))
        )
        worse = np.where(criteria.is_loading, WORSE_LOADING, _WORSE_VOLTAGE)
        leeway = np.append(worse, 0.0)[self._check] * self._limit
        leeway = np.where(self._check == self._shortfall_check, _WORSE_SHORTFALL * self._value, leeway)
        self._raised = np.append(self._value + self.outward[self._check] * leeway, np.nan)

    def _key(self, outage: np.ndarray | int, check: np.ndarray | int) -> np.ndarray:
        return np.asarray(outage, dtype=np.int64) * len(self.outward) + check

    def _with_shortfalls(self, found: Found) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        short = np.flatnonzero(found.shortfall_mw > LEAST_MW)
        return (
            np.append(found.outage, short),
            np.append(found.check, np.full(len(short), self._shortfall_check)),
            np.append(found.value, found.shortfall_mw[short]),
        )

    def limit(self, outage: int) -> np.ndarray:
        return np.append(self.criteria.limits(outage).checks["limit"].to_numpy(), 0.0)

    def values(self, outage: int, state: Solver) -> np.ndarray:
        return np.append(self.criteria.limits(outage).values(state), state.shortfall_mw)

    def is_old(self, outage: int, check: int) -> bool:
        """Whether that limit is violated today."""
        key = self._key(outage, check)
        return bool(self._keys[np.searchsorted(self._keys, key)] == key)

    def excess(self, outage: int, state: Solver) -> np.ndarray:
        """For each check. It is far below zero where there is no limit or no supply."""
        allowed = (self._intact_threshold if outage == INTACT else self._outage_threshold).copy()
        own = slice(*np.searchsorted(self._outage, [outage, outage + 1]))
        allowed[self._check[own]] = self._raised[own]
        excess = self.outward * (self.values(outage, state) - allowed) / self._scale
        # A shortfall is zero until it begins, so its distance from the limit tells nothing.
        excess[-1] = excess[-1] if excess[-1] > 0 else -1.0
        return np.where(np.isfinite(excess), excess, -1e9)

    def failing(self, found: Found) -> np.ndarray:
        """The outages that fare worse than is allowed, the worst first."""
        outage, check, value = self._with_shortfalls(found)
        keys = self._key(outage, check)
        place = np.searchsorted(self._keys, keys)
        allowed = np.where(self._keys[place] == keys, self._raised[place], self._outage_threshold[check])
        worst = np.where(found.diverged, np.inf, 0.0)
        np.fmax.at(worst, outage, self.outward[check] * (value - allowed) / self._scale[check])
        worst[self.today.diverged] = 0.0
        return np.argsort(-worst, kind="stable")[: (worst > 0).sum()]

    def name(self, check: int) -> tuple[str, str, int | None]:
        """The kind, the table and the index."""
        if check == self._shortfall_check:
            return "shortfall", "", None
        checks = self.criteria.normal.checks
        return (
            checks["kind"].iat[check],
            checks["element"].iat[check],
            int(checks["element_index"].iat[check]),
        )

    def existing(self) -> pd.DataFrame:
        """What is violated today, and the outages that have no solution or lose load."""
        names = self.criteria.normal.checks.reindex(self._check).fillna({"kind": "shortfall", "element": ""})
        parts = [
            names[["kind", "element", "element_index"]].assign(
                outage=self._outage, value=self._value, limit=self._limit
            )
        ]
        today = self.today
        for kind, rows in (("no_solution", today.diverged), ("lost_load", today.lost_load_mw > LEAST_MW)):
            if rows.any():
                value = today.lost_load_mw[rows] if kind == "lost_load" else np.nan
                columns = {"kind": kind, "element": "", "outage": np.flatnonzero(rows), "value": value}
                parts.append(pd.DataFrame(columns))
        table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        table["outage"] = pd.Series([self.criteria.outage(n) for n in table["outage"]], dtype=object)
        columns_shown = ["outage", "kind", "element", "element_index", "value", "limit"]
        return table.reindex(columns=columns_shown).astype({"element_index": "Int64"})
