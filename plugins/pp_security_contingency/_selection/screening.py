"""The default selector for two or more outages at once.

A pool of promising cases comes from the single outages, from DC distribution factors and from adjacency. Each
gets a second-order estimate. Several rankings then take turns in naming the cases to solve, since each is
blind to something, and the last of the budget goes to the neighbours of the worst that were found.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_security.parallel import clock
from pp_security.search import require_fraction, require_whole
from pp_security_contingency._run.scan import Estimates, Scan, combinations
from pp_security_contingency._selection.cases import (
    USUAL_TOP,
    case_budget,
    case_keys,
    extended,
    first_places,
    interleaved,
    most_cut_off,
    note_doomed,
    note_radial,
    without,
)
from pp_security_contingency._selection.coupling import coupled_pairs

# Shares of the budget. What a stage does not need goes back to the rankings.
_FOR_RANKINGS, _FOR_NEIGHBOURS, _FOR_DOOMED = 0.65, 0.2, 0.12
_NEIGHBOUR_ROUNDS, _FIRST_ROUND = 3, 32
# Shares of the time that is left, under a time budget.
_TIME_FOR_COUPLING, _TIME_FOR_ESTIMATES = 0.25, 0.5
_ESTIMATES_PER_LOOK_AT_THE_CLOCK = 4096


@dataclass(frozen=True)
class Screening:
    """Estimates for a pool of cases, AC power flows for the worst of those, and a search around them.

    Args:
        share: The share of the connected cases to solve, single outages included. It is at least 25 cases for
            each of `top`, and otherwise at most 30,000. The study's `max_evaluations` replaces it.
        pool: How many cases get an estimate, besides the neighbours of the worst.
        doomed: The most pairs to solve that hold an outage which has no solution even alone.
    """

    share: float = 0.025
    pool: int = 60_000
    doomed: int = 200
    name: str = "screening"

    def __post_init__(self) -> None:
        require_fraction(share=self.share)
        require_whole(1, pool=self.pool)
        require_whole(0, doomed=self.doomed)

    def select(self, scan: Scan) -> None:
        _Selection(scan, self).run()


def _ranks(values: np.ndarray) -> np.ndarray:
    """1 for the largest. Equal values share their last rank, so a plateau of zeros says nothing."""
    falling = -np.nan_to_num(values, nan=np.inf)
    return np.searchsorted(np.sort(falling), falling, side="right")


def _in_turns(weighted: Sequence[tuple[np.ndarray, float]]) -> np.ndarray:
    """The order in which rankings name their rows, each taking turns in proportion to its weight."""
    turns = np.array([_ranks(values) / weight for values, weight in weighted])
    return np.lexsort((turns.sum(axis=0), turns.min(axis=0)))


class _Selection:
    def __init__(self, scan: Scan, settings: Screening) -> None:
        self.scan, self.settings, self.top = scan, settings, scan.top or USUAL_TOP
        self.everyone = np.arange(len(scan.candidates))
        self.solved = np.empty(0, dtype=np.uint64)
        self.found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def run(self) -> None:
        scan = self.scan
        cut_off = scan.cut_off_mw(self.everyone[:, None])
        connected = np.flatnonzero(np.isnan(cut_off))
        wanted = self.settings.share * math.comb(len(connected), scan.order)
        self.budget = case_budget(scan, wanted, len(connected))
        note_radial(scan, len(self.everyone) - len(connected))
        self._rate_singles(connected)
        worst, islanding = self.singles[:, None], most_cut_off(scan, self.everyone[:, None], self.top)
        for order in range(min(scan.order, 2), scan.order + 1):
            pool, strength = self._build_pool(order, worst)
            if order > 1:
                islanding = most_cut_off(
                    scan, np.vstack([pool, extended(islanding, self.everyone)]), self.top
                )
            is_last, left = order == scan.order, self.budget - len(self.solved)
            kept = np.isnan(scan.cut_off_mw(pool))
            worst = self._search(
                pool[kept],
                strength[:, kept],
                islanding[: left // 10 * is_last],
                left // (1 if is_last else 4),
            )

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        """The severities, NaN for a failure."""
        status, severity = self.scan.evaluate(vectors)
        self.solved, kept = np.append(self.solved, case_keys(vectors)), status == "solved"
        self.found.setdefault(vectors.shape[1], []).append((vectors[kept], severity[kept]))
        return np.where(kept, severity, np.nan)

    def _solve_first(self, vectors: np.ndarray, count: float) -> None:
        """In growing rounds, so that a budget which ends early has gone to the head of the list."""
        fresh = without(vectors, self.solved)[: max(int(count), 0)]
        first = 0
        while first < len(fresh):
            self._solve(fresh[first : (first := 2 * first + _FIRST_ROUND)])

    def _rate_singles(self, connected: np.ndarray) -> None:
        """Each single outage's severity, the error of its estimate, and whether it has no solution."""
        guess = self.scan.estimate(connected[:, None])
        severity = guess.severity
        if self.scan.order > 1 and 2 * len(connected) <= self.budget:
            severity = self._solve(connected[:, None])
        self.alone, self.error = np.zeros((2, len(self.everyone)))
        with np.errstate(invalid="ignore"):
            self.alone[connected], self.error[connected] = severity, np.nan_to_num(severity - guess.severity)
        self.is_doomed = np.isnan(self.alone)
        note_doomed(self.scan, np.flatnonzero(self.is_doomed))
        order = _in_turns(
            [(severity, 3), (guess.reactive_loss, 1), (guess.max_loading, 1), (-guess.min_vm_pu, 1)]
        )
        self.connected, self.singles = connected, connected[order][~self.is_doomed[connected[order]]]

    def _build_pool(self, order: int, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cases, the most promising first, and how high each stands in the two lists of coupled pairs."""
        size, none = max(self.settings.pool, 2 * self.budget), np.empty((0, order), dtype=np.int64)
        lists = [none, none]
        if order == 2:
            deadline = clock() + _TIME_FOR_COUPLING * self.scan.seconds_left
            lists = coupled_pairs(self.scan._assessor, self.singles, size // 2, deadline)
            lists = [np.sort(pairs, axis=1) for pairs in lists]
        lists.append(self.singles[:, None] if order == 1 else extended(parents, self.singles, size))
        vectors = interleaved(lists)
        if math.comb(len(self.singles), order) <= size:
            vectors = np.vstack(
                [vectors, *(np.sort(self.singles[b], axis=1) for b in combinations(len(self.singles), order))]
            )
        pool = vectors[first_places(vectors)][:size]
        strength = np.zeros((2, len(pool)))
        for kind, pairs in enumerate(lists[:2]):
            _, places, standing = np.intersect1d(case_keys(pool), case_keys(pairs), return_indices=True)
            strength[kind, places] = len(pairs) - standing
        return pool, strength

    def _ranked(self, vectors: np.ndarray, strength: np.ndarray | None = None) -> np.ndarray:
        """The vectors, or as many from the front as there is time to estimate, in the order to solve them."""
        deadline, parts = clock() + _TIME_FOR_ESTIMATES * self.scan.seconds_left, []
        for first in range(0, max(len(vectors), 1), _ESTIMATES_PER_LOOK_AT_THE_CLOCK):
            parts.append(
                np.array(self.scan.estimate(vectors[first : first + _ESTIMATES_PER_LOOK_AT_THE_CLOCK]))
            )
            if clock() > deadline:
                break
        guess = Estimates(*np.hstack(parts))
        vectors = vectors[: len(guess.severity)]
        rankings = [
            (guess.severity, 4.0),
            (guess.severity + self.error[vectors].sum(axis=1), 4.0),
            (self.alone[vectors].sum(axis=1), 1.0),
            (-guess.min_vm_pu, 1.0),
            (guess.max_loading, 0.5),
            (guess.reactive_loss, 0.5),
            *((row[: len(vectors)], 1.0) for row in ([] if strength is None else strength)),
        ]
        return vectors[_in_turns(rankings)]

    def _doomed(self, order: int) -> np.ndarray:
        """Pairs that hold an outage without a solution, those first whose other outage may relieve it.

        They seldom have a solution and are slow to give up on, so only some are solved, and last of all.
        """
        if not order == self.scan.order == 2:
            return np.empty((0, order), dtype=np.int64)
        pairs = extended(np.flatnonzero(self.is_doomed)[:, None], self.connected, self.settings.pool // 4)
        pairs = pairs[np.isnan(self.scan.cut_off_mw(pairs))]
        return pairs[np.argsort(self.scan.estimate(pairs).reactive_loss, kind="stable")]

    def _worst(self, order: int) -> np.ndarray:
        found = self.found.get(order, [(np.empty((0, order), dtype=np.int64), np.empty(0))])
        vectors, severity = map(np.concatenate, zip(*found, strict=True))
        return vectors[np.argsort(-severity, kind="stable")]

    def _search(
        self, pool: np.ndarray, strength: np.ndarray, islanding: np.ndarray, budget: int
    ) -> np.ndarray:
        """Spend a budget on one order. Returns its solved cases, worst first, as parents for the next."""
        order, end = pool.shape[1], len(self.solved) + budget
        queue = self._ranked(pool, strength)
        self._solve_first(queue, min(_FIRST_ROUND, budget // 2))
        self._solve_first(islanding, end - len(self.solved))
        self._solve_first(queue, _FOR_RANKINGS * (end - len(self.solved)))
        pooled = case_keys(pool)
        for _ in range(_NEIGHBOUR_ROUNDS if order > 1 else 0):
            leaders = self._worst(order)[: self.top]
            stems = np.vstack([np.delete(leaders, place, axis=1) for place in range(order)])
            new = extended(stems[first_places(stems)], self.singles, self.settings.pool // _NEIGHBOUR_ROUNDS)
            new = without(new, pooled)
            pooled = np.append(pooled, case_keys(new))
            new = self._ranked(new[np.isnan(self.scan.cut_off_mw(new))])
            # A case is near the leaders if all but one of its outages lead.
            nearby = queue[np.isin(queue, leaders).sum(axis=1) >= order - 1]
            for vectors in (new, nearby):
                self._solve_first(
                    vectors, min(_FOR_NEIGHBOURS * budget / _NEIGHBOUR_ROUNDS / 2, end - len(self.solved))
                )
        doomed = self._doomed(order)[: min(int(_FOR_DOOMED * budget), self.settings.doomed)]
        self._solve_first(queue, end - len(self.solved) - len(doomed))
        self._solve_first(doomed, end - len(self.solved))
        return self._worst(order)
