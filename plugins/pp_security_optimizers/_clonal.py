"""Clonal selection, after Delboni (2013)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_security import OptionError
from pp_security.search import Candidate, Search, Vectors, require_fraction, require_whole
from pp_security_optimizers._population import best_distinct


@dataclass(frozen=True, kw_only=True)
class ClonalSelection:
    """Delboni's immune search over plans. The defaults are the published settings.

    A plan is the set of genes that differ from the problem's origin. Fresh antibodies hold one change, and
    each clone gains or loses one. A problem with no origin supplies `sample` and `mutate` for these instead.

    Args:
        antibodies: The population.
        clones: Clones of each antibody.
        memory: The best distinct plans that pass to the next generation.
        patience: Stop when one plan has led for this many generations, its first included.
        swap_rate: The share of moves that are a removal followed by an insertion.
        generations: Stop after this many in any case.
    """

    antibodies: int = 10
    clones: int = 20
    memory: int = 3
    patience: int = 3
    swap_rate: float = 0.0
    generations: int = 200
    name: str = "clonal"

    def __post_init__(self) -> None:
        require_whole(1, antibodies=self.antibodies, clones=self.clones, memory=self.memory)
        require_whole(1, patience=self.patience, generations=self.generations)
        require_fraction(swap_rate=self.swap_rate)
        if self.memory > self.antibodies:
            raise OptionError(f"memory ({self.memory}) cannot exceed antibodies ({self.antibodies})")

    @classmethod
    def improved(cls) -> ClonalSelection:
        """The preset that waits ten generations and makes one move in three a swap."""
        return cls(patience=10, swap_rate=1 / 3, name="clonal_improved")

    def run(self, search: Search) -> None:
        """Clone, mutate and select until the leader holds."""
        memory = best_distinct(search.starts, self.memory)
        leader, led_for = b"", 0
        for _ in range(self.generations):
            search.next_generation()
            parents = memory + search.score(_fresh(search, self.antibodies - len(memory)))
            clones = np.repeat([parent.vector for parent in parents], self.clones, axis=0)
            memory = best_distinct(parents + search.score(self._moved(search, clones)), self.memory)
            leader, led_for = memory[0].key, led_for + 1 if memory[0].key == leader else 1
            if led_for >= self.patience:
                return

    def _moved(self, search: Search, clones: Vectors) -> Vectors:
        problem, rng = search.problem, search.rng
        if problem.origin is None:
            return problem.mutate(clones, rng)
        room = min(problem.max_changes, int((problem.upper > problem.lower).sum()))
        full = (clones != problem.origin).sum(axis=1) >= room
        swap = rng.random(len(clones)) < self.swap_rate
        removal = swap | full | (rng.random(len(clones)) < 0.5)
        clones[removal] = problem.remove(clones[removal], rng)
        insertion = swap | ~removal | (clones == problem.origin).all(axis=1)
        clones[insertion] = problem.insert(clones[insertion], rng)
        return clones


def _fresh(search: Search, count: int) -> Vectors:
    problem = search.problem
    if problem.origin is None:
        return problem.sample(count, search.rng)
    return problem.insert(np.tile(problem.origin, (count, 1)), search.rng)


@dataclass(frozen=True, kw_only=True)
class Clonalg:
    """The general CLONALG of Delboni's tutorial chapter, for genes that are quantities.

    The defaults are those of its worked example. Each antibody gives way to its best clone, and better
    antibodies mutate by smaller steps.

    Args:
        antibodies: The population, N.
        clone_factor: Beta: each antibody has round(beta N) clones.
        by_rank: Give rank i only round(beta N / i) clones, as for pattern learning.
        survivors: How many pass to the next generation. Random antibodies take the other places.
        generations: How many to run.
    """

    antibodies: int = 10
    clone_factor: float = 1.0
    by_rank: bool = False
    survivors: int = 8
    generations: int = 10
    name: str = "clonalg"

    def __post_init__(self) -> None:
        require_whole(1, antibodies=self.antibodies, survivors=self.survivors, generations=self.generations)
        if self.survivors > self.antibodies:
            raise OptionError(f"survivors ({self.survivors}) cannot exceed antibodies ({self.antibodies})")
        if (
            not isinstance(self.clone_factor, int | float)
            or not 0.5 / self.antibodies < self.clone_factor <= 100
        ):
            raise OptionError(
                f"clone_factor must give at least one clone and be at most 100, not {self.clone_factor!r}"
            )

    def clone_counts(self) -> list[int]:
        """The number of clones at each rank, best first."""
        ranks = range(1, self.antibodies + 1)
        return [round(self.clone_factor * self.antibodies / (rank if self.by_rank else 1)) for rank in ranks]

    def run(self, search: Search) -> None:
        """Mature the population for a fixed number of generations."""
        ranks = np.repeat(np.arange(self.antibodies), self.clone_counts())
        population: list[Candidate] = best_distinct(search.starts, self.survivors)
        for _ in range(self.generations):
            search.next_generation()
            population += search.score(search.problem.sample(self.antibodies - len(population), search.rng))
            population.sort()
            clones = np.array([antibody.vector for antibody in population])[ranks]
            mutated = search.score(_hypermutated(search, clones, (ranks + 1) / self.antibodies))
            for rank, clone in zip(ranks, mutated, strict=True):
                population[rank] = min(population[rank], clone)
            search.report(antibody.score for antibody in population)
            population = best_distinct(population, self.survivors)


def _hypermutated(search: Search, clones: Vectors, strength: np.ndarray) -> Vectors:
    """Step one gene of each clone, by up to `strength` of its range, uniformly on a log scale."""
    problem, rng = search.problem, search.rng
    width = problem.upper - problem.lower
    rows, genes = np.arange(len(clones)), rng.choice(np.flatnonzero(width), len(clones))
    steps = ((1 + strength * width[genes]) ** rng.random(len(clones))).astype(np.int64)
    steps *= rng.choice([-1, 1], len(clones))
    ahead = clones[rows, genes] + steps
    outside = (ahead < problem.lower[genes]) | (ahead > problem.upper[genes])
    clones[rows, genes] += np.where(outside, -steps, steps)
    return clones
