"""Ranking outages by the loading margin that they leave.

Tracing a curve costs as much as dozens of power flows, so most cases get an estimate: the first-order change
at the intact grid's nose, kept between a load at which the case solves and one at which it does not.
"""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pp_security import ConvergenceError, OptionError
from pp_security.parallel import chunked, map_chunks
from pp_security.search import require_whole
from pp_security_contingency._batch.engine import Engine
from pp_security_contingency._run.evaluation import Assessed, Assessor
from pp_security_contingency._run.worst_cases import SOLVED, Ledger, worst_first
from pp_security_contingency._severity.baseline import Baseline
from pp_security_contingency._severity.states import States
from pp_security_cpf import GrowthOption, Margin, cpf, margin

# The loads at which cases are tried, as shares of the intact grid's margin.
_LADDER = (0.97, 0.9, 0.8, 0.65, 0.45, 0.25)
_HIGHEST_SHARE = 0.999
_CASES_PER_CHECK = 128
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
    _loaded: dict[float, Engine | None] = field(default_factory=dict)

    @staticmethod
    def of(engine: Engine, index: MarginIndex, candidates: np.ndarray, baseline: Baseline) -> MarginAssessor:
        if engine.settings.solver != "newton":
            raise OptionError(f"the margin index needs solver='newton', not {engine.settings.solver!r}")
        assessor = MarginAssessor(engine, _Unrated(index.name), candidates, baseline, index)
        if assessor.intact.stop_reason == "no_collapse":
            raise OptionError(
                "the intact grid does not collapse along this growth, so it has no margin to rank by"
            )
        return assessor

    def __getstate__(self) -> dict[str, Any]:
        # An engine is rebuilt at the present load when it is unpickled.
        return {**vars(self), "_loaded": {}}

    @cached_property
    def intact(self) -> Margin:
        return margin(self.engine.base.copy(), self.choice.growth)

    def _severity(self, multiplier: Any) -> Any:
        return self.intact.percent_per_step * (self.intact.max_loading - multiplier)

    def _multiplier(self, severity: Any) -> Any:
        return self.intact.max_loading - severity / self.intact.percent_per_step

    def _at_share(self, share: float) -> float:
        return 1 + share * (self.intact.max_loading - 1)

    def _solves(self, cases: np.ndarray, multiplier: float) -> np.ndarray:
        """Whether each case is known to have a solution at a higher load."""
        if multiplier not in self._loaded:
            self._loaded[multiplier] = self._engine_at(multiplier)
        solved, engine = np.zeros(len(cases), dtype=bool), self._loaded[multiplier]
        tried = np.flatnonzero(~self.engine.starts_afresh[cases].any(axis=1))
        if engine and len(tried):
            for places, _ in engine.solve(cases[tried], retry=False).groups:
                solved[tried[places]] = True
        return solved

    def _engine_at(self, multiplier: float) -> Engine | None:
        engine, settings = self.engine, self.engine.settings
        if multiplier <= 1:
            return engine
        try:
            curve = cpf(engine.grid, growth=self.choice.growth, stop_at=multiplier, flow=settings.flow)
            # A curve grows each unit from its output after the outage, as if its room grew with the load.
            solver, room = curve.solver_at(), engine.system.controls.share_room * multiplier
            fits = room.shape == solver.system.controls.share_room.shape
            return Engine(
                engine.grid, engine.elements, settings, engine.limits, solver, room if fits else None
            )
        except ConvergenceError:
            return None

    @cached_property
    def _first_order(self) -> np.ndarray:
        """For each element, the change of the multiplier at the nose when what it carries there stops."""
        effects, nose = self.engine.effects, self.intact
        v, y = np.nan_to_num(nose.voltages), effects.admittance
        worth = np.nan_to_num(nose.per_p - 1j * nose.per_q)
        ends = v[effects.ends]
        power = ends * (y[:, ::2] * ends[:, :1] + y[:, 1::2] * ends[:, 1:]).conj()
        owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
        by_branch = (worth[effects.ends] * power).real.sum(axis=1)[effects.branch] * effects.share[owner]
        by_device = -(worth[effects.node] * effects.power.sum(axis=1)).real * (effects.node >= 0)
        return np.bincount(owner, by_branch, len(effects.node)) + by_device

    def _estimate(self, cases: np.ndarray) -> np.ndarray:
        guess = self.intact.max_loading + self._first_order[cases].sum(axis=1)
        open_rows, ceiling = np.arange(len(cases)), np.inf
        for floor in map(self._at_share, (*_LADDER, 0.0)):
            solves = (
                self._solves(cases[open_rows], floor) if floor > 1 else np.ones(len(open_rows), dtype=bool)
            )
            settled = open_rows[solves]
            # Outside its bracket the first-order guess says little, and the middle is the better one.
            inside = (guess[settled] >= floor) & (guess[settled] <= ceiling)
            guess[settled] = np.where(
                inside, guess[settled], (floor + min(ceiling, self.intact.max_loading)) / 2
            )
            open_rows, ceiling = open_rows[~solves], floor
            if not len(open_rows):
                break
        return guess

    def trace(self, cases: Any) -> np.ndarray:
        """The exact severities; infinite where no load at all can be served."""
        found = np.full(len(cases), -np.inf)
        for k, case in enumerate(cases):
            try:
                found[k] = margin(
                    self.engine.base.after(self.engine.outage(case)), self.choice.growth
                ).max_loading
            except (ConvergenceError, OptionError):
                # The growth was accepted for the intact grid, so the outage has left nothing to grow.
                continue
        return self._severity(found)

    def assess(self, vectors: np.ndarray) -> Assessed:
        assessed, cases = super().assess(vectors), self.cases(vectors)
        rows = assessed.rows
        rows["exact"] = exact = (
            ~rows["converged"] | (rows["live_islands"] > 0) | self.engine.starts_afresh[cases].any(axis=1)
        )
        rows["severity"][exact] = self.trace(cases[exact])
        rows["severity"][~exact] = self._severity(self._estimate(cases[~exact]))
        return assessed

    def screen(self, vectors: np.ndarray) -> np.ndarray:
        figures = super().screen(vectors)
        figures[:, 0] = -self.intact.percent_per_step * self._first_order[self.cases(vectors)].sum(axis=1)
        return figures

    def base_severity(self) -> float:
        return 0.0

    def rows_to_keep(self, top: int | None) -> int | None:
        return top and max(10 * top, _LEAST_ROWS_KEPT)

    def finish(self, ledger: Ledger, top: int | None, n_jobs: int | None, deadline: float) -> None:
        """Trace the worst. Then trace whatever has no solution at the load where the mildest of them ends."""
        rows = ledger.settle(ledger.top)[0]
        cases, count = self.cases(rows["vector"]), self.choice.traced
        if not (count := (top or _TRACED_WITHOUT_TOP) if count is None else count):
            return

        def trace(places: np.ndarray) -> None:
            if not len(places := places[~rows["exact"][places]]):
                return
            with closing(map_chunks(self.trace, chunked(cases[places], 1), n_jobs=n_jobs)) as answers:
                for place, (severity,) in zip(places, answers, strict=True):
                    rows["severity"][place], rows["exact"][place] = severity, True
                    if time.monotonic() > deadline:
                        break

        solved = np.flatnonzero(rows["status"] == SOLVED)
        trace(solved[:count])
        if len(solved) > count and time.monotonic() < deadline:
            mildest = self._multiplier(rows["severity"][solved[:count]].min())
            level, rest = min(mildest, self._at_share(_HIGHEST_SHARE)), solved[count:]
            parts = np.array_split(rest, -(-len(rest) // _CASES_PER_CHECK))
            trace(rest[~np.concatenate([self._solves(cases[places], level) for places in parts])])
            untraced = rest[~rows["exact"][rest]]
            if time.monotonic() < deadline:
                rows["severity"][untraced] = np.minimum(rows["severity"][untraced], self._severity(level))
        while time.monotonic() < deadline:
            worst = worst_first(rows, count)
            if rows["exact"][worst].all():
                break
            trace(worst)

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        multiplier = self._multiplier(rows["severity"])
        percent = self.intact.percent_per_step * (multiplier - 1)
        return {"max_loading": multiplier, "margin_percent": percent, "traced": rows["exact"]}
