"""Scores plans case by case, with a memory that all the searches of one study share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_security.search import Vectors
from pp_security_controls._cases import Case, Trial
from pp_security_controls._goal import Goal, Tally
from pp_security_controls._space import Space, Twins

Score = tuple[float, float]  # violation and objective


class Assessment(NamedTuple):
    """For each plan of a batch."""

    violation: np.ndarray
    objective: np.ndarray
    lost_at: np.ndarray  # the case after which it could no longer win, or -1
    traced: np.ndarray  # whether it needed any curve


class Assessor:
    """The memory only saves time: no answer depends on what it holds, so threads may fill it in any order."""

    def __init__(self, space: Space, cases: Sequence[Case], goal: Goal) -> None:
        self.space, self.cases, self.goal = space, cases, goal
        self._twins = Twins(space, {element for case in cases for element in case.outage})
        self._memory: dict[bytes, dict[tuple[str, int], float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memory": {}}

    @property
    def affordable(self) -> int:
        """About how many curves take 15 s. It goes by size and not by the clock, so that a seed repeats."""
        return int(2e7 / (300 + self.space.grid.n_nodes**1.5))

    def trial(self, vector: Vectors, case: int) -> Trial:
        return Trial(self.cases[case], self.space.changes(vector))

    def figures(self, vector: Vectors, cases: Sequence[int]) -> np.ndarray:
        """One plan's voltage excess and loading: a row for each case."""
        batch, row = _Batch(self, vector[None]), np.zeros(1, dtype=np.int64)
        return np.array(
            [[batch.get(name, case, row)[0] for name in ("excess_pu", "loading")] for case in cases]
        )

    def assess(self, vectors: Vectors, cases: Sequence[int], bar: Score | None = None) -> Assessment:
        """Go through the cases in order, and drop each plan once it is worse than the `bar`.

        A dropped plan's score is too kind, but still worse than the bar. All other scores are exact.
        """
        batch, tally = _Batch(self, vectors), self.goal.tally(vectors)
        lost_at, traced = np.full(len(vectors), -1), np.zeros(len(vectors), dtype=bool)
        rows = self._contenders(tally, np.arange(len(vectors)), bar)
        steps = [(name, case) for case in cases for name in ("excess_pu", "loading")]
        if bar is not None and 0 in cases and np.isfinite(self.cases[0].band).any():
            # A power flow costs far less than a curve, and overvoltage shows in the intact grid.
            steps.remove(("excess_pu", 0))
            steps.insert(0, ("excess_pu", 0))
        for name, case in steps:
            if not len(rows):
                break
            if name == "loading":
                tally.add_loading(rows, batch.get(name, case, rows), self.cases[case].required)
                traced[rows] = True
            else:
                tally.add_voltages(rows, batch.get(name, case, rows))
            lost_at[rows] = case
            rows = self._contenders(tally, rows, bar)
            lost_at[rows] = -1
        return Assessment(*self.goal.scores(tally), lost_at, traced)

    def _contenders(self, tally: Tally, rows: np.ndarray, bar: Score | None) -> np.ndarray:
        if bar is None:
            return rows
        violation, objective = (score[rows] for score in self.goal.scores(tally))
        return rows[(violation < bar[0]) | ((violation == bar[0]) & (objective <= bar[1]))]


class _Batch:
    """Looks figures up, or computes them. It keeps the solvers of one case at a time."""

    def __init__(self, assessor: Assessor, vectors: Vectors) -> None:
        self._assessor, self._vectors = assessor, vectors
        self._keys = assessor._twins.keys(vectors)
        self._case = -1
        self._trials: dict[bytes, Trial] = {}

    def get(self, name: str, case: int, rows: np.ndarray) -> np.ndarray:
        if case != self._case:
            self._case, self._trials = case, {}
        figures = np.empty(len(rows))
        for place, row in enumerate(rows.tolist()):
            key = self._keys[row]
            known = self._assessor._memory.setdefault(key, {})
            if (name, case) not in known:
                if key not in self._trials:
                    self._trials[key] = self._assessor.trial(self._vectors[row], case)
                known[name, case] = getattr(self._trials[key], name)
            figures[place] = known[name, case]
        return figures
