"""Ranking outages by the loading margin that they leave.

Tracing a curve costs as much as dozens of power flows, so most cases get an estimate: the first-order change
at the intact grid's nose, kept between a load at which the case solves and one at which it does not.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_security import OptionError
from pp_security.parallel import clock
from pp_security.search import require_whole
from pp_security_contingency._batch.engine import Engine
from pp_security_contingency._run.evaluation import Assessed, Assessor
from pp_security_contingency._run.worst_cases import SOLVED, WorstCases, worst_first
from pp_security_contingency._severity import loaded
from pp_security_contingency._severity.baseline import Baseline
from pp_security_contingency._severity.outage_margins import OutageMargins
from pp_security_contingency._severity.states import States
from pp_security_cpf import GrowthOption, Margin

_HIGHEST_SHARE = 0.999
_TRACED_WITHOUT_TOP, _LEAST_ROWS_KEPT = 50, 5000


@dataclass(frozen=True)
class MarginIndex:
    """The percentage points of loading margin that an outage takes away.

    Args:
        growth: How the load grows, as in `pps.cpf`.
        traced: How many of the worst cases are traced exactly. By default `top`, or 50 without that.
    """

    growth: GrowthOption = "proportional"
    traced: int | None = None
    name: str = "margin"

    def __post_init__(self) -> None:
        require_whole(0, optional=True, traced=self.traced)


@dataclass(frozen=True)
class _Unrated:
    name: str

    def severity(self, states: States) -> np.ndarray:
        return np.zeros(len(states))


@dataclass(frozen=True, eq=False)
class MarginAssessor(Assessor):
    choice: MarginIndex
    margins: OutageMargins

    @staticmethod
    def of(engine: Engine, index: MarginIndex, candidates: np.ndarray, baseline: Baseline) -> MarginAssessor:
        if engine.settings.solver != "newton":
            raise OptionError(f"the margin index needs solver='newton', not {engine.settings.solver!r}")
        margins = OutageMargins(engine, index.growth)
        assessor = MarginAssessor(engine, _Unrated(index.name), candidates, baseline, index, margins)
        if assessor.intact.stop_reason == "no_collapse":
            raise OptionError(
                "the intact grid does not collapse along this growth, so it has no margin to rank by"
            )
        return assessor

    @property
    def intact(self) -> Margin:
        return self.margins.intact

    def _severity(self, multiplier: Any) -> Any:
        return self.intact.percent_per_step * (self.intact.max_loading - multiplier)

    def _multiplier(self, severity: Any) -> Any:
        return self.intact.max_loading - severity / self.intact.percent_per_step

    def assess(self, vectors: np.ndarray) -> Assessed:
        assessed, cases = super().assess(vectors), self.cases(vectors)
        rows = assessed.rows
        rows["exact"] = exact = (
            ~rows["converged"] | (rows["live_islands"] > 0) | self.margins.needs_a_curve(cases)
        )
        rows["severity"][exact] = self._severity(self.margins.trace(cases[exact]))
        rows["severity"][~exact] = self._severity(self.margins.estimate(cases[~exact]))
        return assessed

    def screen(self, vectors: np.ndarray) -> np.ndarray:
        figures = super().screen(vectors)
        figures[:, 0] = -self.intact.percent_per_step * self.margins.first_order(self.cases(vectors))
        return figures

    def base_severity(self) -> float:
        return 0.0

    def rows_to_keep(self, top: int | None) -> int | None:
        return top and max(10 * top, _LEAST_ROWS_KEPT)

    def finish(self, kept: WorstCases, top: int | None, n_jobs: int | None, deadline: float) -> None:
        """Trace the worst. Then trace whatever has no solution at the load where the mildest of them ends."""
        rows = kept.settle(kept.top)[0]
        cases, count = self.cases(rows["vector"]), self.choice.traced
        if not (count := (top or _TRACED_WITHOUT_TOP) if count is None else count):
            return

        def trace(places: np.ndarray) -> None:
            places = places[~rows["exact"][places]]
            for place, multiplier in self.margins.traces(cases, places, np.inf, n_jobs, deadline):
                rows["severity"][place], rows["exact"][place] = self._severity(multiplier), True

        solved = np.flatnonzero(rows["status"] == SOLVED)
        trace(solved[:count])
        if len(solved) > count and clock() < deadline:
            mildest = self._multiplier(rows["severity"][solved[:count]].min())
            level, rest = min(mildest, self.margins.at_share(_HIGHEST_SHARE)), solved[count:]
            trace(rest[self.margins.grades(cases[rest], level, n_jobs, deadline) < loaded.SOLVED])
            untraced = rest[~rows["exact"][rest]]
            if clock() < deadline:
                rows["severity"][untraced] = np.minimum(rows["severity"][untraced], self._severity(level))
        while clock() < deadline:
            worst = worst_first(rows, count)
            if rows["exact"][worst].all():
                break
            trace(worst)

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        multiplier = self._multiplier(rows["severity"])
        percent = self.intact.percent_per_step * (multiplier - 1)
        return {"max_loading": multiplier, "margin_percent": percent, "traced": rows["exact"]}
