"""Outages as genes that know their buses, so that no move depends on how the outages are numbered."""

from __future__ import annotations

import numpy as np

from pp_security.parallel import clock
from pp_security_contingency._run.scan import Scan
from pp_security_contingency._selection.cases import extended, first_places, interleaved
from pp_security_contingency._selection.coupling import coupled_pairs

_PAIRS_PER_GENE, _DETOURS_PER_SEED = 30, 8
# The share of the time that is left, under a time budget.
_TIME_FOR_COUPLING = 0.25


class Genes:
    """The outages that cases are bred from.

    Attributes:
        ranked: All of them, the most severe alone first.
        adjacent: For each candidate, those that share a bus with it.
        detours: For each candidate, those that carry its power between its buses when it is out, or whose
            power it carries, the strongest first. They come from DC distribution factors.
    """

    def __init__(self, scan: Scan, ranked: np.ndarray, n_pairs: int, *, detours: bool) -> None:
        self.ranked, self._scan = ranked, scan
        deadline = clock() + _TIME_FOR_COUPLING * scan.seconds_left
        count = max(n_pairs, _PAIRS_PER_GENE * len(ranked))
        by_power, by_angle, meeting = coupled_pairs(scan._assessor, ranked, count, deadline)
        self._meeting = np.sort(meeting, axis=1)
        coupled = np.sort(interleaved([by_power, by_angle]), axis=1)[: None if detours else 0]
        self._coupled = coupled[first_places(coupled)]
        self.adjacent = self._partners(self._meeting)
        self.detours = self._partners(self._coupled)

    def _partners(self, pairs: np.ndarray) -> list[np.ndarray]:
        """Each candidate's partners, in the order of the pairs."""
        own, other = pairs.ravel(), pairs[:, ::-1].ravel()
        counts = np.bincount(own, minlength=len(self._scan.candidates))
        return np.split(other[np.argsort(own, kind="stable")], np.cumsum(counts)[:-1])

    def connected(self, cases: np.ndarray) -> np.ndarray:
        """The cases that cut off no bus. A graph search tells, with no power flow."""
        return cases[np.isnan(self._scan.cut_off_mw(cases))]

    def promising(self, parents: np.ndarray, count: int) -> np.ndarray:
        """Cases of one more outage than the parents, which come worst first. The most promising lead."""
        with_worst = extended(parents, self.ranked, count)
        if parents.shape[1] == 1:
            # Coupled pairs count twice: two lists went into them.
            cases = interleaved([self._coupled[::2], self._coupled[1::2], with_worst, self._meeting])
        else:
            leaders = parents[: count // _DETOURS_PER_SEED + 1]
            nearby = [self._grown(parent, self._near(parent, _DETOURS_PER_SEED)) for parent in leaders]
            cases = interleaved([with_worst, np.vstack([with_worst[:0], *nearby])])
        return cases[first_places(cases)]

    def _near(self, genes: np.ndarray, breadth: int) -> np.ndarray:
        return np.concatenate([part for g in genes for part in (self.detours[g][:breadth], self.adjacent[g])])

    @staticmethod
    def _grown(stem: np.ndarray, additions: np.ndarray) -> np.ndarray:
        additions = additions[(additions[:, None] != stem).all(axis=1)]
        return np.sort(np.column_stack([np.tile(stem, (len(additions), 1)), additions]), axis=1)

    def neighbours(self, case: np.ndarray, breadth: int) -> np.ndarray:
        """Each way to replace one gene: across a bus or a detour of the case, or by one of the worst."""
        additions = np.concatenate([self._near(case, breadth), self.ranked[: breadth // 2]])
        cases = np.vstack([self._grown(np.delete(case, place), additions) for place in range(len(case))])
        return cases[first_places(cases)]

    def mutated(self, case: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One move of the kinds of `neighbours`, which may reach to the end of each list."""
        place, other = rng.choice(len(case), 2, replace=False)
        lists = (self.adjacent[case[place]], self.detours[case[other]], self.ranked)
        choices = lists[rng.integers(len(lists))]
        if not len(choices):
            choices = self.ranked
        # Adjacent outages have no order. In the other lists a rank's chance falls as its inverse.
        is_ranked = choices is not lists[0]
        rank = int((len(choices) + 1) ** rng.random()) - 1 if is_ranked else rng.integers(len(choices))
        child = case.copy()
        child[place] = choices[rank]
        return child
