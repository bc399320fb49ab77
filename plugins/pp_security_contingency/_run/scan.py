"""What a selector works with: it names combinations of outages, and the scan solves and keeps them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_security import Grid, OptionError
from pp_security.outages import Outage
from pp_security.parallel import chunked, clock, map_chunks
from pp_security_contingency._batch.topology import LOST_BUSES, LOST_GENERATION, LOST_LOAD
from pp_security_contingency._run.checkpoint import Checkpoint
from pp_security_contingency._run.evaluation import Assessor
from pp_security_contingency._run.worst_cases import STATUSES, WorstCases

# A batch is solved in one call, and a chunk of batches goes to a worker.
_MOST_CASES_PER_BATCH, _SLOW_CASES_PER_BATCH = 1024, 16
_MOST_BATCHES_PER_CHUNK, _LEAST_CHUNKS_PER_BLOCK = 12, 24
_CASES_PER_BLOCK = 32_768
_MOST_CASES, _MOST_ROWS = 10**9, 5_000_000


class ScanEnded(BaseException):
    """A budget is spent. It passes through a selector's own `except Exception`."""


class Outcomes(NamedTuple):
    """For each case: "solved", "islanded" or "diverged", and its severity, infinite without a solution."""

    status: np.ndarray
    severity: np.ndarray


class Estimates(NamedTuple):
    """For each case, to second order in the outage. Loading and losses are in per unit."""

    severity: np.ndarray
    max_loading: np.ndarray
    min_vm_pu: np.ndarray
    reactive_loss: np.ndarray


def combinations(n: int, k: int) -> Iterator[np.ndarray]:
    """Every choice of k out of n, in blocks."""
    pieces, count = [], 0
    for head in itertools.combinations(range(n - 1), k - 1):
        last = np.arange(head[-1] + 1 if head else 0, n)
        pieces.append(np.column_stack([np.tile(np.array(head, dtype=np.int64), (len(last), 1)), last]))
        if (count := count + len(last)) >= _CASES_PER_BLOCK:
            yield np.concatenate(pieces)
            pieces, count = [], 0
    if count:
        yield np.concatenate(pieces)


def _each(work: Callable[[np.ndarray], Any], batches: list[np.ndarray]) -> list[Any]:
    return list(map(work, batches))


class Scan:
    """One run. A *vector* is a row of different numbers into `candidates`; their order does not matter.

    When a budget is spent, the methods leave the selector, which need not watch for that.

    Attributes:
        grid: The intact grid.
        order: How many candidates make a case.
        size: How many cases there are.
        top: How many of the worst the user wants, or None.
        index_name: The name of the severity index.
        seed: The seed of the run, and `rng` a generator made from it.
        max_evaluations: The user's budget, or None.
        notes: Remarks for the result, which a selector may add to.
        generations: For the result, from a selector that searches: see `SearchResult.generations`.
    """

    def __init__(
        self,
        assessor: Assessor,
        order: int,
        top: int | None,
        *,
        seed: int,
        max_evaluations: int | None,
        deadline: float,
        n_jobs: int | None,
        checkpoint: Checkpoint | None,
        bar: Any,
    ) -> None:
        self.grid: Grid = assessor.engine.grid
        self.order, self.top, self.max_evaluations = order, top, max_evaluations
        self.size = math.comb(len(assessor.candidates), order)
        self.index_name, self.seed, self.rng = assessor.index.name, seed, np.random.default_rng(seed)
        self._assessor, self._deadline, self._n_jobs = assessor, deadline, n_jobs
        self._checkpoint, self._bar = checkpoint, bar
        self._worst = WorstCases(order, assessor.rows_to_keep(top))
        self._known: dict[tuple[int, ...], tuple[int, float]] = {}
        self.notes: list[str] = []
        self.generations = pd.DataFrame()
        self._swept = self._n_screened = 0
        self._consistent = True
        engine = assessor.engine
        self._batch_size = (
            _SLOW_CASES_PER_BATCH if engine.is_slow else engine._batch_size(_MOST_CASES_PER_BATCH)
        )
        if checkpoint and checkpoint.header:
            self._restore(checkpoint)

    @cached_property
    def candidates(self) -> list[Outage]:
        """The outages that cases are combined from."""
        return list(map(self._assessor.engine.outage, self._assessor.candidates))

    @property
    def seconds_left(self) -> float:
        """Of the user's time budget; infinite without one."""
        return self._deadline - clock()

    def evaluate(self, vectors: ArrayLike) -> Outcomes:
        """Solve cases, each only the first time that it is named.

        Vectors may be shorter than `order`. Those count towards the budget, but are no rows of the result.
        """
        keys = list(map(tuple, self._checked(vectors).tolist()))
        new = np.array([key for key in dict.fromkeys(keys) if key not in self._known], dtype=np.int64)
        allowed = new[: self._allowance()]
        if len(allowed):
            self._solve([self._by_size(allowed)], self._remember)
        if len(allowed) < len(new):
            raise ScanEnded("max_evaluations")
        status, severity = np.array([self._known[key] for key in keys]).reshape(-1, 2).T
        return Outcomes(np.array(STATUSES)[status.astype(int)], severity)

    def evaluate_all(self) -> None:
        """Solve every case that is left, as a stream."""
        most = min(self.size, self.max_evaluations or self.size)
        if self.seconds_left == math.inf and most > (_MOST_CASES if self.top else _MOST_ROWS):
            advice = "a budget or another selector" if self.top else "top=, to keep only the worst"
            raise OptionError(
                f"there are {self.size:,} cases of order {self.order}, which is too many. Give {advice}"
            )
        self._bar.total = most
        self._solve(self._unswept(), self._advance)
        if self._worst.n_cases < self.size:
            raise ScanEnded("max_evaluations")

    def estimate(self, vectors: ArrayLike) -> Estimates:
        """Two fixed steps on each case, which is no evaluation. It does not see buses or slacks go out."""
        answers = [np.empty((0, len(Estimates._fields)))]
        with self._mapped(self._assessor.screen, [self._checked(vectors)]) as results:
            for answer in results:
                answers.append(answer)
                self._n_screened += len(answer)
                self._watch_clock()
        return Estimates(*np.concatenate(answers).T)

    def cut_off_mw(self, vectors: ArrayLike) -> np.ndarray:
        """By graph search alone: the load plus generation that each case cuts off; NaN for no bus."""
        lost = self._assessor.engine.lost(self._assessor.cases(self._checked(vectors)))
        return np.where(lost[:, LOST_BUSES] > 0, lost[:, LOST_LOAD] + lost[:, LOST_GENERATION], np.nan)

    def _checked(self, vectors: ArrayLike) -> np.ndarray:
        given, n = np.asarray(vectors), len(self._assessor.candidates)
        if not given.size:
            return np.empty((0, self.order), dtype=np.int64)
        if given.ndim != 2 or given.dtype.kind not in "iu" or given.shape[1] > self.order:
            raise OptionError(f"a selector must name cases as rows of at most {self.order} whole numbers")
        rows = np.sort(given, axis=1).astype(np.int64, order="C")
        if rows.min() < 0 or rows.max() >= n or (rows[:, 1:] == rows[:, :-1]).any():
            raise OptionError(f"a selector must name different candidates from 0 to {n - 1} in each case")
        return rows

    def _allowance(self) -> int | None:
        return (
            None if self.max_evaluations is None else max(self.max_evaluations - self._worst.n_evaluated, 0)
        )

    def _by_size(self, vectors: np.ndarray) -> np.ndarray:
        """Cases that are solved side by side wait for the slowest, so put like with like."""
        size = self._assessor.engine.size[self._assessor.candidates].sum(axis=1)
        return vectors[np.argsort(-size[vectors].sum(axis=1), kind="stable")]

    def _chunks(self, blocks: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Workers run only a few chunks ahead, so long chunks keep them busy while one retries a failure."""
        size, prompt = self._batch_size, self._assessor.engine.is_slow or self._deadline < math.inf
        for block in blocks:
            batches = [block[first : first + size] for first in range(0, len(block), size)]
            length = min(len(batches) // _LEAST_CHUNKS_PER_BLOCK, _MOST_BATCHES_PER_CHUNK)
            yield from chunked(batches, 1 if prompt else max(length, 1))

    def _unswept(self) -> Iterator[np.ndarray]:
        done, allowed = self._swept, self._allowance()
        for block in combinations(len(self._assessor.candidates), self.order):
            if self._known:
                block = block[[key not in self._known for key in map(tuple, block.tolist())]]
            if done < len(block) and allowed != 0:
                yield (rest := self._by_size(block)[done:][:allowed])
                allowed = allowed and allowed - len(rest)
            if allowed == 0:
                return
            done = max(done - len(block), 0)

    @contextmanager
    def _mapped(
        self, work: Callable[[np.ndarray], Any], blocks: Iterable[np.ndarray]
    ) -> Iterator[Iterator[Any]]:
        """The answers batch by batch. A lone chunk, as a genetic algorithm makes, stays here."""
        chunks = self._chunks(blocks)
        first = list(itertools.islice(chunks, 2))
        if len(first) < 2:
            yield (work(batch) for chunk in first for batch in chunk)
            return
        answers = map_chunks(partial(_each, work), itertools.chain(first, chunks), n_jobs=self._n_jobs)
        with closing(answers):
            yield itertools.chain.from_iterable(answers)

    def _solve(self, blocks: Iterable[np.ndarray], note: Callable[[np.ndarray], None]) -> None:
        with self._mapped(self._assessor.assess, blocks) as results:
            for rows, violations in results:
                self._consistent = False
                self._worst.add(rows, violations)
                note(rows)
                self._consistent = True
                self._bar.update(len(rows))
                if self._checkpoint and self._checkpoint.due:
                    self._save()
                self._watch_clock()

    def _remember(self, rows: np.ndarray) -> None:
        outcomes = zip(rows["status"].tolist(), rows["severity"].tolist(), strict=True)
        self._known.update(zip(map(tuple, rows["vector"].tolist()), outcomes, strict=True))

    def _advance(self, rows: np.ndarray) -> None:
        self._swept += len(rows)

    def _watch_clock(self) -> None:
        if self.seconds_left <= 0 and self._worst.n_cases < self.size:
            raise ScanEnded("max_seconds")

    def _save(self) -> None:
        """After a Ctrl-C in the middle of the bookkeeping, the last file stays."""
        if self._checkpoint and self._consistent:
            rows, violations = self._worst.settle(self._worst.top)
            known = [
                (*key, *[-1] * (self.order - len(key)), *outcome) for key, outcome in self._known.items()
            ]
            header = {"seed": self.seed, "swept": self._swept, "counts": self._worst.counts}
            self._checkpoint.save(header, {"rows": rows, "violations": violations, "known": np.array(known)})

    def _restore(self, checkpoint: Checkpoint) -> None:
        worst, arrays = self._worst, checkpoint.arrays
        self._swept = checkpoint.header["swept"]
        checkpoint.restore(worst, self._assessor)
        for *key, status, severity in arrays["known"].tolist():
            self._known[tuple(int(number) for number in key if number >= 0)] = (int(status), severity)
        self._bar.update(worst.n_evaluated)
