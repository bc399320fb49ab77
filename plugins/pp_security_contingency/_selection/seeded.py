"""The genetic algorithm that Costa (2012) proposes as future work. He gives the ideas; the rules are ours.

The first population comes from the single outages, a gene moves along the buses, and the local step is a
tabu search. Islanding is told by graph search. The detours, from DC distribution factors, are our addition.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from pp_security.search import Candidate, Search, Stop, require_fraction, require_whole
from pp_security_contingency._run.scan import Scan
from pp_security_contingency._selection.cases import (
    USUAL_TOP,
    case_budget,
    extended,
    most_cut_off,
    note_doomed,
    note_radial,
)
from pp_security_contingency._selection.coupling import carried_power
from pp_security_contingency._selection.genes import Genes
from pp_security_contingency._selection.optimizing import search_cases

# The budget that the lower orders share, when there are three outages or more.
_FOR_LOWER_ORDERS = 0.25
_IDLE_GENERATIONS = 20
_CASES_PER_CHILD = 60


@dataclass(frozen=True, kw_only=True)
class SeededGenetic:
    """A genetic algorithm that starts from the single outages, follows the buses and ends in tabu search.

    Args:
        share: The share of all cases to solve, single outages included. It is at least 25 cases for each of
            `top`, and otherwise at most 30,000. The study's `max_evaluations` replaces it.
        seeded_share: How much of that goes to the cases from which the first population is chosen.
        population: The most severe cases so far, which breed. It is at least twice `top`.
        crossover_rate: The chance that a child takes its genes from two parents.
        mutation_rate: The chance that such a child also makes a move. A child of one parent always does.
        tabu_steps: The steps of each generation's tabu search; 0 for none.
        tabu_tenure: For how many steps an outage that was dropped may not come back.
        detours: Also pair an outage with those that carry its power when it is out, by DC distribution
            factors. Without this, only the single outages and the buses lead the search.
    """

    share: float = 0.038
    seeded_share: float = 0.4
    population: int = 30
    crossover_rate: float = 0.5
    mutation_rate: float = 0.3
    tabu_steps: int = 6
    tabu_tenure: int = 3
    detours: bool = True
    name: str = "genetic_seeded"

    def __post_init__(self) -> None:
        require_fraction(share=self.share, seeded_share=self.seeded_share)
        require_fraction(crossover_rate=self.crossover_rate, mutation_rate=self.mutation_rate)
        require_whole(2, population=self.population)
        require_whole(0, tabu_steps=self.tabu_steps, tabu_tenure=self.tabu_tenure)

    def select(self, scan: Scan) -> None:
        everyone, top = np.arange(len(scan.candidates)), scan.top or USUAL_TOP
        connected = np.flatnonzero(np.isnan(scan.cut_off_mw(everyone[:, None])))
        budget = case_budget(scan, self.share * scan.size, len(connected))
        if scan.order == 1 or scan.size <= budget:
            scan.evaluate_all()
            return
        note_radial(scan, len(everyone) - len(connected))
        # Ties and a small budget favour the outages that carry most, and never the head of the table.
        singles = scan.rng.permutation(connected)
        singles = singles[np.argsort(-carried_power(scan._assessor)[singles].round(8), kind="stable")]
        rated = singles[: budget // 2]
        parents, failed = _worst_first(scan, rated[:, None])
        note_doomed(scan, np.sort(failed[:, 0]))
        left = budget - len(rated)
        genes = Genes(scan, np.append(parents, singles[len(rated) :]), left, detours=self.detours)
        parents, islanding = genes.ranked[:, None], most_cut_off(scan, everyone[:, None], top)
        for order in range(2, scan.order + 1):
            promising = genes.promising(parents, left)
            islanding = most_cut_off(scan, np.vstack([promising, extended(islanding, everyone)]), top)
            failed = extended(failed, genes.ranked, top)[:top]
            promising = genes.connected(promising)
            if order < scan.order:
                tried, untried = np.split(promising, [int(_FOR_LOWER_ORDERS * left / (scan.order - 2))])
                parents = np.vstack([_worst_first(scan, tried)[0], untried])
                left -= len(tried)
        # Such cases take no part in evolution, but a planner must see some.
        shown = np.vstack([islanding, failed])
        left -= len(scan.evaluate(shown[: left // 10]).status)
        if len(promising) and left > 0:
            size = max(self.population, 2 * top)
            search_cases(scan, _Evolution(self, genes, promising, left, size), Stop(max_evaluations=left))


def _worst_first(scan: Scan, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve cases. Those with a solution, the most severe first, and those without."""
    status, severity = scan.evaluate(cases)
    solved = status == "solved"
    return cases[solved][np.argsort(-severity[solved], kind="stable")], cases[~solved]


class _Evolution:
    """One run, as an optimizer. A case that is better by its score is more severe."""

    def __init__(
        self, settings: SeededGenetic, genes: Genes, promising: np.ndarray, budget: int, size: int
    ) -> None:
        self.name, self._settings, self._genes, self._size = settings.name, settings, genes, size
        self._promising, self._n_seeds = promising, max(int(settings.seeded_share * budget), 1)
        # A larger budget buys more children and wider steps, and not only more generations.
        self._n_children = max(budget // _CASES_PER_CHILD, 8)
        self._breadth = max(math.isqrt(budget) // 4, 4)
        self._population: list[Candidate] = []
        self._visited: set[bytes] = set()

    def run(self, search: Search) -> None:
        self._admit(search, self._promising[: self._n_seeds])
        waiting, idle = self._promising[self._n_seeds :], 0
        while idle < _IDLE_GENERATIONS:
            search.next_generation()
            before = search.n_evaluated
            self._tabu_search(search)
            self._admit(search, self._children(search.rng))
            # The next of the promising cases migrate in, which keeps the search from closing in on one area.
            self._admit(search, waiting[: self._n_children])
            waiting = waiting[self._n_children :]
            idle = idle + 1 if search.n_evaluated == before else 0

    def _admit(self, search: Search, cases: np.ndarray) -> list[Candidate]:
        """Solve cases, and let them compete for the population. Returns those with a solution."""
        solved = [member for member in search.score(cases) if not member.failed]
        members = {member.key: member for member in self._population + solved}
        self._population = heapq.nsmallest(self._size, members.values())
        search.report(member.score for member in self._population)
        return solved

    def _leaders(self) -> list[Candidate]:
        """The members above the least severe. Many cases violate nothing, and those point nowhere."""
        return [member for member in self._population if member < self._population[-1]]

    def _children(self, rng: np.random.Generator) -> np.ndarray:
        """Parents win tournaments of two, which is Costa's linear ranking. Crossover swaps whole genes."""
        settings, parents, children = self._settings, self._leaders(), []
        if not parents:
            return self._promising[:0]
        for ranks in rng.integers(len(parents), size=(self._n_children, 2, 2)).min(axis=2):
            child, mate = (parents[rank].vector for rank in ranks)
            crossed = rng.random() < settings.crossover_rate
            if crossed:
                child = child.copy()
                child[rng.integers(len(child))] = mate[rng.integers(len(mate))]
            if not crossed or rng.random() < settings.mutation_rate:
                child = self._genes.mutated(child, rng)
            children.append(child)
        cases = np.sort(children, axis=1)
        return self._genes.connected(cases[(cases[:, 1:] != cases[:, :-1]).all(axis=1)])

    def _tabu_search(self, search: Search) -> None:
        """From the best member not yet visited, step to the best neighbour that is allowed, downhill too
        while that stays within the population.
        """
        current = next((member for member in self._leaders() if member.key not in self._visited), None)
        tabu: deque[int] = deque(maxlen=self._settings.tabu_tenure)
        for _ in range(self._settings.tabu_steps):
            if current is None:
                return
            self._visited.add(current.key)
            record, held = self._population[0], set(current.vector.tolist())
            moves = self._genes.connected(self._genes.neighbours(current.vector, self._breadth))
            allowed = [
                move
                for move in self._admit(search, moves)
                # A new record lifts the ban: the usual rule of aspiration.
                if move.key not in self._visited and (move < record or set(tabu).isdisjoint(move.vector))
            ]
            current = min(allowed, default=None)
            if current is not None:
                if not current < self._population[-1]:
                    return
                tabu.extend(held.difference(current.vector.tolist()))
