"""The biased random-key genetic algorithm, after Yamamoto (2021)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pp_security import OptionError
from pp_security.search import Candidate, Search, Vectors, require_fraction, require_whole
from pp_security_optimizers._baselines import Descent
from pp_security_optimizers._population import Generations, best_distinct

Keys = NDArray[np.float64]

_LEAST_POPULATION, _MOST_POPULATION = 20, 1000


def biased_prior(costs: ArrayLike) -> NDArray[np.float64]:
    """Yamamoto's weights: 4 for the cheapest 20 % of the sites, 2 for the next 30 % and 1 for the rest."""
    places = np.argsort(np.asarray(costs, dtype=float), kind="stable").argsort()
    return np.select([5 * places < len(places), 2 * places < len(places)], [4.0, 2.0], 1.0)


@dataclass(frozen=True, kw_only=True)
class BRKGA:
    """Yamamoto's biased random-key genetic algorithm. The shares and the bias are the published ones.

    A chromosome has a key in [0, 1) per gene. The decoder cuts that interval into equal parts, one per value,
    and applies the problem's repair. The first population and the mutants come from `problem.sample`, which
    is where a prior biases them, and the local moves are `problem.neighbours`.

    Args:
        population: Individuals. Published: three per bus. None is three per gene, within 20 to 1000.
        elite_share: The share that is copied. Published: 0.05, and 0.1 on the large feeder.
        mutant_share: The share that is drawn afresh in each generation.
        elite_bias: The chance that a child takes a key from its elite parent.
        local_search: How many of each generation's best descend to a local optimum; 0 for none.
        patience: Stop after this many generations without a better best.
        generations: Stop after this many in any case.
    """

    population: int | None = None
    elite_share: float = 0.05
    mutant_share: float = 0.35
    elite_bias: float = 0.7
    local_search: int = 1
    patience: int = 30
    generations: int = 1000
    name: str = "brkga"

    def __post_init__(self) -> None:
        require_whole(2, optional=True, population=self.population)
        require_whole(0, local_search=self.local_search)
        require_whole(1, patience=self.patience, generations=self.generations)
        require_fraction(
            elite_share=self.elite_share, mutant_share=self.mutant_share, elite_bias=self.elite_bias
        )
        if self.elite_share + self.mutant_share > 1:
            raise OptionError("elite_share and mutant_share must add up to at most 1")

    def run(self, search: Search) -> None:
        """Evolve the keys."""
        problem, rng = search.problem, search.rng
        size = self.population or min(max(3 * problem.n_genes, _LEAST_POPULATION), _MOST_POPULATION)
        n_elite = min(max(round(self.elite_share * size), 1), size - 1)
        n_mutants = min(round(self.mutant_share * size), size - n_elite)
        n_children = size - n_elite - n_mutants
        descend = Descent(search)
        members = best_distinct(search.starts, size)
        members += search.score(problem.sample(size - len(members), rng))
        keys, members = self._ranked(search, descend, rng.random((size, problem.n_genes)), members)
        generations = Generations(search, members, self.generations, self.patience)
        for _ in generations:
            from_elite = rng.random((n_children, problem.n_genes)) < self.elite_bias
            elite, others = rng.integers(n_elite, size=n_children), rng.integers(n_elite, size, n_children)
            children = np.where(from_elite, keys[elite], keys[others])
            newcomers = np.concatenate([_decode(search, children), problem.sample(n_mutants, rng)])
            members = members[:n_elite] + search.score(newcomers)
            keys = np.concatenate([keys[:n_elite], children, rng.random((n_mutants, problem.n_genes))])
            keys, members = self._ranked(search, descend, keys, members)
            generations.report(members)

    def _ranked(
        self, search: Search, descend: Descent, keys: Keys, members: list[Candidate]
    ) -> tuple[Keys, list[Candidate]]:
        """Improve the leaders and sort, with keys that decode to what was in fact scored."""
        order = sorted(range(len(members)), key=members.__getitem__)
        for place in order[: self.local_search]:
            members[place] = descend(members[place])
        order.sort(key=members.__getitem__)
        keys, members = keys[order], [members[place] for place in order]
        problem, vectors = search.problem, np.array([member.vector for member in members])
        n_values = problem.upper - problem.lower + 1
        moved = (vectors - problem.lower + keys * n_values % 1) / n_values
        return np.where(_decode(search, keys) == vectors, keys, moved), members


def _decode(search: Search, keys: Keys) -> Vectors:
    problem = search.problem
    return problem.lower + (keys * (problem.upper - problem.lower + 1)).astype(np.int64)
