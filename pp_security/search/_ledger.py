"""What a search keeps for its result: counts, the best vectors, each improvement and each generation."""

from __future__ import annotations

import math
from typing import TypeAlias

import pandas as pd

from pp_security.parallel import clock
from pp_security.search._generations import Row, generation_row, generation_table
from pp_security.search._space import Vectors

Score: TypeAlias = tuple[float, float]  # (violation, objective), so that tuples compare as scores do
FAILED: Score = (math.inf, math.inf)


class Ledger:
    """Keeps the best `keep` vectors, or all for None. Of equal scores, the one found first leads."""

    def __init__(self, keep: int | None) -> None:
        self.n_evaluated = self.n_failed = self.generation = self.best_at = 0
        self.best = FAILED
        self._keep = keep
        self._cutoff = FAILED
        self._kept: list[tuple[Score, int, int, tuple[int, ...]]] = []
        self._improvements: list[tuple[int, int, float, float, float]] = []
        self._generations: list[Row] = []
        # This generation's members: those that the optimizer reports, or else all that it proposes.
        self.reported: list[Score] = []
        self.proposed: dict[bytes, Score] = {}
        self._began = clock()

    @property
    def seconds(self) -> float:
        return clock() - self._began

    def enter(self, score: Score, batch: Vectors, row: int) -> None:
        self.n_evaluated += 1
        if score < self._cutoff:
            self._kept.append((score, self.n_evaluated, self.generation, tuple(batch[row].tolist())))
            if score < self.best:
                self.best, self.best_at = score, self.n_evaluated
                self._improvements.append((self.best_at, self.generation, self.seconds, score[1], score[0]))
            if self._keep is not None and len(self._kept) >= 2 * self._keep:
                self._kept = sorted(self._kept)[: self._keep]
                self._cutoff = self._kept[-1][0]
        elif score == FAILED:
            self.n_failed += 1

    def next_generation(self) -> None:
        self._generations += self._present_generation()
        self.reported, self.proposed = [], {}
        self.generation += 1

    def _present_generation(self) -> list[Row]:
        members = self.reported or self.proposed.values()
        return [generation_row(self.generation, self.n_evaluated, members)] if members else []

    def generations(self) -> pd.DataFrame:
        return generation_table(self._generations + self._present_generation())

    def archive(self) -> pd.DataFrame:
        rows = [
            (vector, objective, violation, evaluation, generation)
            for (violation, objective), evaluation, generation, vector in sorted(self._kept)[: self._keep]
        ]
        return pd.DataFrame(rows, columns=["vector", "objective", "violation", "evaluation", "generation"])

    def history(self) -> pd.DataFrame:
        columns = ["evaluation", "generation", "seconds", "objective", "violation"]
        return pd.DataFrame(self._improvements, columns=columns)
