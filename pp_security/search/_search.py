"""One run of a search: the cache, the counts and the stopping rules that every optimizer shares."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from pp_security.checks import is_number, require_whole
from pp_security.errors import OptionError, PluginError
from pp_security.parallel import clock, map_chunks
from pp_security.search._ledger import FAILED, Ledger, Score
from pp_security.search._problem import Problem, Scores
from pp_security.search._space import Vectors

StopReason: TypeAlias = Literal[
    "finished", "exhausted", "max_evaluations", "max_seconds", "stall", "target", "interrupted"
]

_LONGEST_KEY_BYTES = 256


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Rules that end a search before its optimizer would. The first one met wins.

    Args:
        max_evaluations: The most distinct vectors to score. It is kept exactly.
        max_seconds: Wall time. It is the one rule under which a seed does not fix the result.
        stall: Distinct vectors in a row that fail to improve on the best.
        target: An objective that is good enough, when a feasible vector reaches it.
    """

    max_evaluations: int | None = None
    max_seconds: float | None = None
    stall: int | None = None
    target: float | None = None

    def __post_init__(self) -> None:
        require_whole(1, optional=True, max_evaluations=self.max_evaluations, stall=self.stall)
        if self.max_seconds is not None and not (is_number(self.max_seconds) and self.max_seconds > 0):
            raise OptionError(f"max_seconds must be a positive number, not {self.max_seconds!r}")
        if self.target is not None and not is_number(self.target):
            raise OptionError(f"target must be a number, not {self.target!r}")


class ScoreCache:
    """Scores shared by searches whose problems have the same ranges and score a vector alike."""

    def __init__(self) -> None:
        self._scores: dict[bytes, Score] = {}
        self._ranges: bytes | None = None

    def __len__(self) -> int:
        return len(self._scores)

    def _scores_for(self, problem: Problem) -> dict[bytes, Score]:
        ranges = problem.lower.tobytes() + problem.upper.tobytes()
        if self._ranges not in (None, ranges):
            raise OptionError("the cache holds the scores of a problem with other ranges")
        self._ranges = ranges
        return self._scores


class Candidate:
    """A scored vector. Candidates sort best first, and equivalent vectors have the same `key`."""

    __slots__ = ("key", "score", "vector")

    def __init__(self, vector: Vectors, key: bytes, score: Score) -> None:
        self.vector = vector
        self.key = key
        self.score = score  # (violation, objective)

    def __lt__(self, other: Candidate) -> bool:
        return self.score < other.score

    def __repr__(self) -> str:
        return f"Candidate({self.vector}, violation={self.score[0]:g}, objective={self.score[1]:g})"

    @property
    def failed(self) -> bool:
        """Whether the problem could not score it."""
        return self.score == FAILED


class SearchEnded(BaseException):
    """Unwinds the optimizer. It is no Exception, so that an optimizer's own handlers let it pass."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


class Search:
    """An optimizer's view of a run. `minimize` makes it.

    Attributes:
        problem: What to minimise.
        rng: The only source of randomness that an optimizer may use.
        stop: The stopping rules, which `score` and `next_generation` enforce by leaving the optimizer.
        size: `problem.size()`.
        origin: The problem's origin, scored, or None.
        starts: The problem's starts, scored.
    """

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        *,
        seed: int,
        stop: Stop,
        cache: ScoreCache | None,
        n_jobs: int | None,
        bar: tqdm[Any],
    ) -> None:
        self.problem, self.stop = problem, stop
        self.rng = np.random.default_rng(seed)
        self.size = problem.size()
        self.origin: Candidate | None = None
        self.starts: list[Candidate] = []
        self._ledger, self._n_jobs, self._bar = ledger, n_jobs, bar
        self._seen: dict[bytes, Score] = {}
        self._shared = None if cache is None else cache._scores_for(problem)
        self._deadline = clock() + (stop.max_seconds or math.inf)
        self._gene_type = np.min_scalar_type(int((problem.upper - problem.lower).max()))

    @property
    def n_evaluated(self) -> int:
        """How many distinct vectors have been scored."""
        return self._ledger.n_evaluated

    def score(self, vectors: ArrayLike) -> list[Candidate]:
        """Clip a batch to the ranges, repair it and score it: one candidate per row, in canonical form.

        No vector is evaluated twice. Large batches run in parallel.
        """
        batch = self._clipped(vectors)
        if not len(batch):
            return []
        batch = self._checked("repair", self.problem.repair(batch, self.rng), batch)
        self._check_changes(batch)
        batch = self._checked("canonical", self.problem.canonical(batch), batch)
        keys, seen = self._keys(batch), self._seen
        new: dict[bytes, int] = {}
        for row, key in enumerate(keys):
            if key not in seen:
                new.setdefault(key, row)
        if new:
            self._score_new(batch, keys, list(new.values()))
        self._check_time()
        scores = [seen[key] for key in keys]
        self._ledger.proposed.update(zip(keys, scores, strict=True))
        return list(map(Candidate, batch, keys, scores))

    def valid(self, vectors: ArrayLike) -> NDArray[np.bool_]:
        """Which vectors lie within the ranges and need no repair."""
        return (self.problem.repair(self._clipped(vectors), self.rng) == np.asarray(vectors)).all(axis=1)

    def next_generation(self) -> None:
        """Mark the start of a generation or a round, for the history."""
        self._check_time()
        self._ledger.next_generation()

    def report(self, scores: Iterable[tuple[float, float]]) -> None:
        """Give the `Candidate.score` of each member of this generation's population, for the result.

        Without it, a generation's members are all the vectors that it passes to `score`.
        """
        self._ledger.reported = list(scores)

    def exhaust(self) -> NoReturn:
        """Score all of `problem.enumerate()` and end the search, with its optimum proven."""
        if self.size < min(self.stop.max_evaluations or math.inf, sys.maxsize):
            self._bar.total = self.size
        for batch in self.problem.enumerate():
            self.score(batch)
        raise SearchEnded("exhausted")

    def _begin(self) -> None:
        if self.problem.origin is not None:
            self.origin = self.score([self.problem.origin])[0]
        self.starts = self.score(self.problem.starts)

    def _clipped(self, vectors: ArrayLike) -> Vectors:
        batch, problem = np.asarray(vectors), self.problem
        if not batch.size:
            return np.empty((0, problem.n_genes), dtype=np.int64)
        if batch.ndim != 2 or batch.shape[1] != problem.n_genes or batch.dtype.kind not in "iub":
            raise PluginError(
                f"a batch must be integers with {problem.n_genes} columns, "
                f"not {batch.dtype} of shape {batch.shape}"
            )
        return np.minimum(np.maximum(batch.astype(np.int64, copy=False), problem.lower), problem.upper)

    def _checked(self, method: str, answer: ArrayLike, given: Vectors) -> Vectors:
        batch, problem = np.asarray(answer, dtype=np.int64), self.problem
        if batch.shape != given.shape:
            raise PluginError(
                f"{type(problem).__name__}.{method} must return one vector for each it is given"
            )
        if batch is not given and ((batch < problem.lower) | (batch > problem.upper)).any():
            raise PluginError(f"{type(problem).__name__}.{method} returned a vector outside the ranges")
        return batch

    def _check_changes(self, batch: Vectors) -> None:
        # A vector from outside the space would count toward `size`, and so toward a false proof.
        problem = self.problem
        limited = problem.max_changes < problem.n_genes
        if limited and (batch != problem.origin).sum(axis=1).max() > problem.max_changes:
            raise PluginError(f"{type(problem).__name__}.repair left over max_changes; call super().repair")

    def _keys(self, batch: Vectors) -> list[bytes]:
        # The cast wraps round, but no range is wider than the type, so different values stay different.
        packed = batch.astype(self._gene_type, order="C")
        width = packed.shape[1] * packed.itemsize
        keys = packed.view(f"V{width}").ravel().tolist()
        if width <= _LONGEST_KEY_BYTES:
            return keys
        return [hashlib.sha256(key).digest() for key in keys]

    def _score_new(self, batch: Vectors, keys: list[bytes], rows: list[int]) -> None:
        problem, shared = self.problem, self._shared
        if self.stop.max_evaluations is not None:
            rows = rows[: self.stop.max_evaluations - self.n_evaluated]
        parts = [
            rows[first : first + problem.batch_size] for first in range(0, len(rows), problem.batch_size)
        ]
        unknown = [[row for row in part if keys[row] not in shared] for part in parts] if shared else parts
        evaluate = functools.partial(_evaluate, problem)
        jobs = (batch[part] for part in unknown if part)
        answers = (
            map_chunks(evaluate, jobs, n_jobs=self._n_jobs) if len(parts) > 1 else (evaluate(j) for j in jobs)
        )
        known = self._seen if shared is None else shared
        with contextlib.closing(answers):
            for part, evaluated in zip(parts, unknown, strict=True):
                if evaluated:
                    scores = next(answers)
                    problem.record(batch[evaluated], scores)
                    known.update(zip([keys[row] for row in evaluated], _comparable(scores), strict=True))
                for row in part:
                    score = self._seen[keys[row]] = self._ledger.proposed[keys[row]] = known[keys[row]]
                    self._ledger.enter(score, batch, row)
                self._advance(len(part))
                self._check_rules()

    def _advance(self, count: int) -> None:
        if not self._bar.disable:
            violation, objective = self._ledger.best
            best = f"violation {violation:.4g}" if violation else f"best {objective:.6g}"
            self._bar.set_postfix_str(best, refresh=False)
            self._bar.update(count)

    def _check_rules(self) -> None:
        ledger, stop = self._ledger, self.stop
        if ledger.n_evaluated >= self.size:
            raise SearchEnded("exhausted")
        if stop.target is not None and ledger.best <= (0.0, stop.target):
            raise SearchEnded("target")
        if ledger.n_evaluated == stop.max_evaluations:
            raise SearchEnded("max_evaluations")
        if stop.stall is not None and ledger.n_evaluated - ledger.best_at >= stop.stall:
            raise SearchEnded("stall")
        self._check_time()

    def _check_time(self) -> None:
        if clock() >= self._deadline:
            raise SearchEnded("max_seconds")


def _evaluate(problem: Problem, vectors: Vectors) -> Scores:
    answer = problem.evaluate(vectors)
    given = answer if isinstance(answer, Scores) else Scores(answer)
    try:
        objective, violation = np.asarray(given.objective, dtype=float), np.zeros(len(vectors))
        violation[:] = given.violation
        if objective.shape == violation.shape:
            return Scores(objective, violation, given.details)
    except (TypeError, ValueError):
        pass
    raise PluginError(
        f"{type(problem).__name__}.evaluate must return one objective for each of its {len(vectors)} "
        "vectors, alone or as Scores(objective, violation)"
    )


def _comparable(scores: Scores) -> Iterable[Score]:
    pairs = zip(np.asarray(scores.violation).tolist(), np.asarray(scores.objective).tolist(), strict=True)
    # NaN fails both comparisons.
    return [(v if v > 0 else 0.0, f) if v < math.inf and f < math.inf else FAILED for v, f in pairs]
