"""Scores plans case by case, with a memory that all the searches of one study share."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_security.parallel import map_chunks, worker_count
from pp_security.search import Vectors
from pp_security_controls._actions.space import Space, Twins
from pp_security_controls._criteria.cases import Case, Trial
from pp_security_controls._criteria.goal import Goal, Tally

Score = tuple[float, float]  # violation and objective

# A case that carries this much more than the worst one does not matter, so its curve stops there.
_HEADROOM = 1.02
# Below this, a curve is mostly Python's overhead, which threads do not share.
_THREADED_NODES = 300
# A plan that has passed this many cases will probably need all the others.
_PROMISING = 2
# In place of the user's objective, for a plan that it cannot be asked about.
_UNSCORED = 1e300


class BatchScores(NamedTuple):
    """For each plan of a batch."""

    violation: np.ndarray
    objective: np.ndarray
    lost_at: np.ndarray  # the case after which it could no longer win, or -1
    traced: np.ndarray  # whether it needed any curve


@dataclass(slots=True)
class _Known:
    """What has been computed of one case under one plan."""

    excess_pu: float
    trapped: bool
    loading: float | None = None
    carries: float = -math.inf  # a loading that its curve has passed

    @classmethod
    def of(cls, trial: Trial) -> _Known:
        return cls(trial.excess_pu, trial.trapped)

    def covers(self, ceiling: float) -> bool:
        return self.loading is not None or self.carries >= ceiling

    def trace(self, trial: Trial, ceiling: float) -> _Known:
        if trial.carries(ceiling):
            self.carries = ceiling
        else:
            self.loading = trial.loading
        return self


class Scorer:
    """The memory only saves time: no answer depends on what it holds, so threads may fill it in any order."""

    def __init__(self, space: Space, cases: Sequence[Case], goal: Goal, n_jobs: int | None) -> None:
        self.space, self.cases, self.goal = space, cases, goal
        self._n_jobs = n_jobs
        self._twins = Twins(space, {element for case in cases for element in case.outage})
        self._memory: list[dict[bytes, _Known]] = [{} for _ in cases]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memory": [{} for _ in self.cases], "_n_jobs": 1}

    @functools.cached_property
    def affordable(self) -> int:
        """About how many plans can be dropped in 15 s. It goes by no clock, so that a seed repeats."""
        # A case with no solution is slow, and with several, a plan must fail in most of them to be dropped.
        unsolved = sum(not case.solves for case in self.cases)
        return int(2e7 / (300 + self.space.grid.n_nodes**1.5) / max(1, unsolved**2))

    def trial(self, vector: Vectors, case: int) -> Trial:
        return Trial(self.cases[case], self.space.changes(vector))

    def figures(self, vector: Vectors, cases: Sequence[int], *, near_worst: bool = False) -> np.ndarray:
        """One plan's voltage excess and loading: a row for each case.

        With `near_worst`, a loading well above that of an earlier case is given as infinity.
        """
        batch, row = _Batch(self, vector[None]), np.zeros(1, dtype=np.int64)
        worst, figures = np.full(1, np.inf), np.empty((len(cases), 2))
        for place, case in enumerate(cases):
            # With `near_worst`, the first case says how far the others must be traced.
            if place == (1 if near_worst else 0):
                batch.spread(0, cases[place:], worst[0])
            loading = batch.loading(case, row, worst)
            figures[place] = batch.voltages(case, row)[0, 0], loading[0]
            worst = np.fmin(worst, loading) if near_worst else worst
        return figures

    def scores(self, vectors: Vectors, cases: Sequence[int], bar: Score | None = None) -> BatchScores:
        """Go through the cases in order, and drop each plan once it is worse than the `bar`.

        A dropped plan's score is too kind, but still worse than the bar. All other scores are exact.
        A plan under which the intact grid has no solution fails outright.
        """
        batch, tally = _Batch(self, vectors), self.goal.tally(vectors)
        if bar is not None and self.goal.own:
            # Nothing is known of such an objective until the last case.
            bar = bar[0], math.inf
        lost_at = np.full(len(vectors), -1)
        traced, failed = np.zeros((2, len(vectors)), dtype=bool)

        def contenders(rows: np.ndarray, case: int) -> np.ndarray:
            lost = self._beaten(tally, rows, bar)
            lost_at[rows[lost]] = case
            return rows[~lost]

        def add_voltages(rows: np.ndarray, case: int) -> np.ndarray:
            excess_pu, trapped = batch.voltages(case, rows)
            tally.add_voltages(rows, excess_pu, trapped)
            failed[rows] = np.isnan(excess_pu) & (case == 0)
            return contenders(rows[~failed[rows]], case)

        rows = contenders(np.arange(len(vectors)), -1)
        # A power flow costs far less than a curve, and overvoltage shows in the intact grid.
        early = 0 in cases and (bar is None or np.isfinite(self.cases[0].band).any())
        if early:
            rows = add_voltages(rows, 0)
        for place, case in enumerate(cases):
            if not len(rows):
                break
            if place == _PROMISING and len(rows) == 1:
                batch.spread(rows[0], cases[place:], tally.loading[rows[0]])
            if not (early and case == 0):
                rows = add_voltages(rows, case)
            tally.add_loading(rows, batch.loading(case, rows, tally.loading[rows]), self.cases[case].required)
            traced[rows] = True
            rows = contenders(rows, case)
        violation, objective = self.goal.scores(tally)
        if self.goal.own:
            objective = np.full(len(vectors), _UNSCORED)
            for row in rows[tally.unsolved[rows] == 0].tolist():
                trials = [self.trial(vectors[row], case) for case in sorted(cases)]
                if all(trial.solved for trial in trials):
                    objective[row] = self.goal.own_score(tally, row, [trial.solver for trial in trials])
        return BatchScores(np.where(failed, np.inf, violation), objective, lost_at, traced)

    def _beaten(self, tally: Tally, rows: np.ndarray, bar: Score | None) -> np.ndarray:
        if bar is None:
            return np.zeros(len(rows), dtype=bool)
        violation, objective = (score[rows] for score in self.goal.scores(tally))
        return (violation > bar[0]) | ((violation == bar[0]) & (objective > bar[1]))


def _compute(scorer: Scorer, vector: Vectors, job: tuple[int, float]) -> _Known:
    trial = scorer.trial(vector, job[0])
    return _Known.of(trial).trace(trial, job[1])


class _Batch:
    """Looks figures up, or computes them. It keeps the solvers of one case at a time."""

    def __init__(self, scorer: Scorer, vectors: Vectors) -> None:
        self._scorer, self._vectors, self._memory = scorer, vectors, scorer._memory
        self._keys = scorer._twins.keys(vectors)
        self._case = -1
        self._trials: dict[int, Trial] = {}

    def _trial(self, case: int, row: int) -> Trial:
        if case != self._case:
            self._case, self._trials = case, {}
        if row not in self._trials:
            self._trials[row] = self._scorer.trial(self._vectors[row], case)
        return self._trials[row]

    def _known(self, case: int, row: int) -> _Known:
        memory, key = self._memory[case], self._keys[row]
        return memory.get(key) or memory.setdefault(key, _Known.of(self._trial(case, row)))

    def _ceiling(self, case: int, worst: Any) -> Any:
        return _HEADROOM * np.maximum(worst, self._scorer.cases[case].required)

    def voltages(self, case: int, rows: np.ndarray) -> np.ndarray:
        """Each plan's `excess_pu`, and each plan's `trapped`."""
        found = [self._known(case, row) for row in rows.tolist()]
        return np.array([[known.excess_pu for known in found], [known.trapped for known in found]])

    def loading(self, case: int, rows: np.ndarray, worst: np.ndarray) -> np.ndarray:
        """Infinity where it is well above both the plan's `worst` so far and what the case requires."""
        loadings = []
        for row, ceiling in zip(rows.tolist(), self._ceiling(case, worst).tolist(), strict=True):
            if not (known := self._known(case, row)).covers(ceiling):
                known.trace(self._trial(case, row), ceiling)
            loadings.append(math.inf if known.loading is None or known.loading >= ceiling else known.loading)
        return np.array(loadings)

    def spread(self, row: int, cases: Sequence[int], worst: float) -> None:
        """Fill the memory with one plan's cases, if there are workers to share them."""
        scorer, key = self._scorer, self._keys[row]
        if scorer.space.grid.n_nodes < _THREADED_NODES or worker_count(scorer._n_jobs) == 1:
            return
        jobs = [(case, float(self._ceiling(case, worst))) for case in cases]
        jobs = [
            (c, top) for c, top in jobs if not (key in self._memory[c] and self._memory[c][key].covers(top))
        ]
        compute = functools.partial(_compute, scorer, self._vectors[row])
        for (case, _), known in zip(jobs, map_chunks(compute, jobs, n_jobs=scorer._n_jobs), strict=True):
            self._memory[case][key] = known
