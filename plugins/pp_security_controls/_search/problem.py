"""The choice of controls as a problem for any optimizer."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.search import Problem, Scores, Vectors
from pp_security_controls._criteria.scores import Score, Scorer
from pp_security_controls._search.linear_model import MoveRanking, worst_first
from pp_security_controls._tables import margins_table

_MOVES_AT_ONCE = 8
# A plan that fails on its voltages costs about this share of one that needs a curve.
_CHEAP = 0.1


class PlanProblem(Problem):
    """The plans within a budget, for some of a scorer's cases."""

    def __init__(
        self,
        scorer: Scorer,
        *,
        cases: Sequence[int],
        budget: int | None,
        lazy: bool = False,
        last_resort: bool = True,
        starts: Sequence[Vectors] = (),
        searched_budget: int = -1,
    ) -> None:
        """With `lazy`, plans that cannot win get bounds for scores; see `_racing`.

        Enumeration skips the plans within `searched_budget`, whose best must be among the `starts`.
        """
        self._scorer, self._space = scorer, scorer.space
        self._cases = list(cases)
        self._lazy = lazy
        self._searched_budget = searched_budget
        self._budget = math.inf if budget is None else budget
        space, fixed = self._space, scorer.space.last_resort & (not last_resort)
        lower, upper = np.where(fixed, space.origin, 0), np.where(fixed, space.origin, space.upper)
        self._order = worst_first(scorer, space.origin, cases)
        gains = MoveRanking(scorer, space.origin, self._order[:2], lower, upper, self._budget).gains()
        super().__init__(
            lower,
            upper,
            origin=space.origin,
            max_changes=budget,
            prior=gains + (gains.mean() or 1.0),
            starts=list(starts),
            batch_size=int(np.clip(scorer.affordable // 500, 1, 64)),
        )
        self._breadth = int(np.clip(scorer.affordable // 100, 12, 200))
        self._bar: Score | None = None
        self._scores: dict[bytes, Score] = {}
        self._best: tuple[Score, Vectors] | None = None
        self._defeats: Counter[int] = Counter()
        self._effort = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scores": {}}

    def plan(self, vector: Sequence[int] | Vectors) -> pd.DataFrame:
        """The changes that a vector stands for, as in the result of `select_controls`."""
        return self._space.plan(self._checked(vector))

    def margins(self, vector: Sequence[int] | Vectors) -> pd.DataFrame:
        """A vector's margin and voltages in every case, as in the result of `select_controls`."""
        trials = [self._scorer.trial(self._checked(vector), case) for case in self._cases]
        return margins_table(self._scorer, self._cases, trials)

    def _checked(self, vector: Sequence[int] | Vectors) -> Vectors:
        given = np.asarray(vector)
        whole = given.shape == self.lower.shape and given.dtype.kind in "iub"
        if not whole or (given < 0).any() or (given > self._space.upper).any():
            raise OptionError(
                f"a vector must be {self.n_genes} whole numbers, each from 0 to its gene's upper"
            )
        return given.astype(np.int64)

    def evaluate(self, vectors: Vectors) -> Scores:
        found = self._scorer.scores(vectors, self._order, self._bar)
        return Scores(found.objective, found.violation, details=(found.lost_at, found.traced))

    def record(self, vectors: Vectors, scores: Scores) -> None:
        lost_at, traced = scores.details
        self._effort += np.where(traced, 1.0, _CHEAP).sum()
        if self._lazy:
            self._defeats.update(lost_at.tolist())
            pairs = list(
                zip(np.ravel(scores.violation).tolist(), np.ravel(scores.objective).tolist(), strict=True)
            )
            self._scores.update(zip(map(self._key, vectors), pairs, strict=True))
            if self._best is None or min(pairs) < self._best[0]:
                self._best = min(pairs), vectors[pairs.index(min(pairs))].copy()

    @staticmethod
    def _key(vector: Vectors) -> bytes:
        return vector.astype(np.uint16).tobytes()

    @contextlib.contextmanager
    def _racing(self, rival: Vectors | None) -> Iterator[None]:
        """While a batch is scored in here, a plan is dropped as soon as it has lost to the rival.

        Enumeration and descent only ask whether a plan beats the rival, so they lose nothing. The rival has
        been scored, so a dropped plan can never come out best. The bar and the order change only between
        batches, which keeps the scores the same for any number of threads.
        """
        if rival is not None and self._lazy:
            self._bar = self._scores.get(self._key(rival))
            order = worst_first(self._scorer, rival, self._order)
            self._order = sorted(order, key=lambda case: -self._defeats[case])
            self._defeats.clear()
        try:
            yield
        finally:
            self._bar = None

    def repair(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Where the budget counts energised units, also switch random units off until it is kept."""
        vectors, space = super().repair(vectors, rng), self._space
        over = np.flatnonzero(space.used(vectors) > self._budget)
        if len(over):
            vectors = vectors.copy()
        for row in over:
            vector = vectors[row]
            while space.used(vector) > self._budget:
                gene = rng.choice(np.flatnonzero(vector != space.origin))
                vector[gene] += np.sign(space.origin[gene] - vector[gene])
        return vectors

    def enumerate(self) -> Iterator[Vectors]:
        size = 8 * self.batch_size
        for block in super().enumerate():
            used = self._space.used(block)
            block = block[(used > self._searched_budget) & (used <= self._budget)]
            for first in range(0, len(block), size):
                with self._racing(None if self._best is None else self._best[1]):
                    yield block[first : first + size]

    def changes(self, vector: Vectors) -> Iterator[Vectors]:
        for batch in super().changes(vector):
            with self._racing(vector):
                yield batch

    def neighbours(self, vector: Vectors) -> Iterator[Vectors]:
        """Moves in the order that the sensitivities suggest: several at once, single ones, then exchanges."""
        self._order = worst_first(self._scorer, vector, self._order)
        ranking = MoveRanking(self._scorer, vector, self._order, self.lower, self.upper, self._budget)
        self._defeats.clear()
        for batch in self._moves(ranking):
            with self._racing(vector):
                yield batch

    def _moves(self, ranking: MoveRanking) -> Iterable[Vectors]:
        yield from (leap[None] for leap in ranking.leaps())
        for kind in (ranking.singles, ranking.exchanges):
            moves, enough = kind(int(self._breadth / _CHEAP)), self._effort + self._breadth
            first = 0
            while first < len(moves) and self._effort < enough:
                # The first moves often win, and each winner needs every case. Later ones go to the threads.
                count = int(np.clip(first // 2, 1, _MOVES_AT_ONCE))
                yield moves[first : first + count]
                first += count
