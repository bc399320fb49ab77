"""Binary differential evolution, after Silva (2020)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_security.search import Search, Vectors, require_fraction, require_whole
from pp_security_optimizers._population import Generations, best_distinct


@dataclass(frozen=True, kw_only=True)
class BinaryDifferentialEvolution:
    """Silva's binary differential evolution. The defaults are the published settings.

    A mutant is one individual with some bits flipped where two others differ. A gene with a wider range
    moves by the difference of those two, which for a bit is the same flip.

    Args:
        population: Individuals.
        mutation_rate: F, the chance that a differing gene changes.
        crossover_rate: CR. As published, it is the chance that a trial keeps the target's gene.
        usual_crossover: Make CR the chance of taking the mutant's gene, as in other differential evolution.
        patience: Stop after this many generations without a better best.
        generations: Stop after this many in any case.
    """

    population: int = 75
    mutation_rate: float = 0.3
    crossover_rate: float = 0.6
    usual_crossover: bool = False
    patience: int = 7
    generations: int = 100
    name: str = "binary_de"

    def __post_init__(self) -> None:
        require_whole(4, population=self.population)
        require_whole(1, patience=self.patience, generations=self.generations)
        require_fraction(mutation_rate=self.mutation_rate, crossover_rate=self.crossover_rate)

    def run(self, search: Search) -> None:
        """Evolve a uniformly drawn population. The problem's repair keeps any budget."""
        problem = search.problem
        population = best_distinct(search.starts, self.population)
        shape = (self.population - len(population), problem.n_genes)
        population += search.score(search.rng.integers(problem.lower, problem.upper + 1, shape))
        generations = Generations(search, population, self.generations, self.patience)
        for _ in generations:
            trials = search.score(self._trials(search, np.array([member.vector for member in population])))
            # `min` returns the first of equals, so a trial that ties takes the target's place.
            population = [min(trial, target) for trial, target in zip(trials, population, strict=True)]
            generations.report(population)

    def _trials(self, search: Search, targets: Vectors) -> Vectors:
        rng, problem = search.rng, search.problem
        lots = rng.random((len(targets), len(targets)))
        np.fill_diagonal(lots, np.inf)
        alpha, beta, gamma = targets[lots.argsort(axis=1)[:, :3].T]
        step = (beta - gamma) * (rng.random(targets.shape) < self.mutation_rate)
        outside = (alpha + step < problem.lower) | (alpha + step > problem.upper)
        mutants = np.where(outside, alpha - step, alpha + step)
        below = rng.random(targets.shape) < self.crossover_rate
        return np.where(below if self.usual_crossover else ~below, mutants, targets)
