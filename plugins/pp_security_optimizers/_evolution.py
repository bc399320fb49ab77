"""One run of Costa's genetic algorithm."""

from __future__ import annotations

import bisect
import itertools
import random
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pp_security.search import Search
from pp_security_optimizers._chromosomes import Encoding

if TYPE_CHECKING:
    from pp_security_optimizers._genetic import GeneticAlgorithm

Score = tuple[float, float]
Population = dict[int, Score]

# The mutation rate rises by a point after this many attempts per place in the population.
_ATTEMPTS_PER_RISE = 8
_RISES = 100
# A small or mostly failing space may not have enough usable chromosomes, so both ways to fill give up.
_DRAWS_PER_PLACE = 200
_UNFILLED_GENERATIONS = 3


def rank_probabilities(size: int, reserve: float) -> NDArray[np.float64]:
    """Linear ranking, with a share `reserve` spread evenly."""
    return reserve / size + (1 - reserve) * np.arange(size, 0, -1) / (size * (size + 1) / 2)


class Suppression:
    """Bans, for a while, the traits that the elite has held for too long."""

    def __init__(self, count: int, streak: int, duration: int) -> None:
        self._count, self._streak, self._duration = count, streak, duration
        self._held_for: dict[Hashable, int] = {}
        self.banned: dict[Hashable, int] = {}  # generations left

    def update(self, elite_traits: Iterable[Iterable[Hashable]]) -> None:
        holders = Counter(itertools.chain.from_iterable(elite_traits))
        held = {trait: self._held_for.get(trait, 0) + 1 for trait, n in holders.items() if n >= self._count}
        self.banned = {trait: left - 1 for trait, left in self.banned.items() if left > 1}
        self.banned |= {trait: self._duration for trait, streak in held.items() if streak >= self._streak}
        self._held_for = {trait: streak for trait, streak in held.items() if streak < self._streak}


class Evolution:
    """The state of a run. Most children have been seen before, so they are looked up by their bits."""

    def __init__(self, settings: GeneticAlgorithm, search: Search) -> None:
        self._settings, self._search = settings, search
        # Single draws cost a tenth of NumPy's.
        self._random = random.Random(int(search.rng.integers(2**63)))
        self._encoding = Encoding(search.problem, self._random)
        self._scores: dict[int, Score | None] = {}  # None: invalid or failed
        self._suppression = Suppression(*settings.suppression) if settings.suppression else None
        self._wheels: dict[int, list[float]] = {}
        self._size = settings.population

    def run(self) -> None:
        settings = self._settings
        starts = [self._encoding.encode(start.vector.tolist()) for start in sorted(self._search.starts)]
        population = self._random_population(starts)
        if not population:
            return
        self._size = max(len(population), 2)
        self._search.report(population.values())
        best, idle, unfilled = min(population.values()), 0, 0
        for generation in range(1, settings.generations + 1):
            self._search.next_generation()
            if settings.epidemic is not None and idle >= settings.epidemic:
                population = self._random_population([]) or population
                self._search.report(population.values())
                best, idle = min(population.values()), 0
                continue
            population = self._next_population(population, generation) or population
            self._search.report(population.values())
            leader = min(population.values())
            best, idle = (leader, 0) if leader < best else (best, idle + 1)
            unfilled = unfilled + 1 if len(population) < self._size else 0
            if unfilled >= _UNFILLED_GENERATIONS:
                return

    def _random_population(self, starts: list[int]) -> Population:
        search, population = self._search, self._usable(starts[: self._size])
        draws_left = _DRAWS_PER_PLACE * self._size
        while len(population) < self._size and draws_left > 0:
            count = self._size - len(population)
            drawn = search.problem.repair(search.problem.sample(count, search.rng), search.rng)
            population |= self._usable([self._encoding.encode(vector) for vector in drawn.tolist()])
            draws_left -= count
        return population

    def _next_population(self, population: Population, generation: int) -> Population:
        settings = self._settings
        ranked = sorted(population, key=population.__getitem__)
        following = {member: population[member] for member in ranked[: min(settings.elite, self._size - 1)]}
        if self._suppression:
            self._suppression.update(map(self._encoding.traits, following))
        if settings.local_search and generation % settings.local_search[0] == 0:
            _, generated, inserted = settings.local_search
            found = self._usable(list(itertools.islice(self._exchanges(ranked), generated)))
            winners = [c for c in sorted(found, key=found.__getitem__) if c not in following]
            following |= {c: found[c] for c in winners[: min(inserted, self._size - len(following))]}
        self._fill(following, ranked)
        return following

    def _exchanges(self, ranked: list[int]) -> Iterator[int]:
        """The local search's chromosomes: two from each pair of ranks, (1, 2), (1, 3) and so on."""
        masks = self._encoding.swap_masks
        for first, second in itertools.combinations(ranked if masks else (), 2):
            difference = (first ^ second) & masks[int(self._random.random() * len(masks))]
            yield first ^ difference
            yield second ^ difference

    def _fill(self, population: Population, ranked: list[int]) -> None:
        """Breed until the population is full. New chromosomes wait, to be scored together."""
        scores, traits = self._scores, self._encoding.traits
        banned = self._suppression.banned.keys() if self._suppression else None
        waiting: dict[int, None] = {}
        missing = self._size - len(population)
        for child in self._children(ranked) if missing else ():
            if child in population or child in waiting or (banned and not banned.isdisjoint(traits(child))):
                continue
            if child not in scores:
                waiting[child] = None
            elif (score := scores[child]) is not None:
                population[child] = score
            if len(population) + len(waiting) == self._size:
                population |= self._usable(list(waiting))
                waiting.clear()
                if len(population) == self._size:
                    return
        population |= self._usable(list(waiting))

    def _children(self, ranked: list[int]) -> Iterator[int]:
        """Select, cross or copy, and mutate, at a rate that rises the longer this goes on."""
        settings, encoding, draw, spin = self._settings, self._encoding, self._random.random, bisect.bisect
        if len(ranked) not in self._wheels:
            chances = rank_probabilities(len(ranked), settings.selection_reserve)
            self._wheels[len(ranked)] = chances.cumsum()[:-1].tolist()
        wheel, n_bits = self._wheels[len(ranked)], encoding.n_bits
        multipoint, swap = encoding.multipoint_masks, encoding.swap_masks or encoding.multipoint_masks
        crossover_rate = settings.crossover_rate
        multipoint_rate = crossover_rate * settings.multipoint_share
        for rise in range(_RISES):
            mutation_rate = settings.mutation_rate + rise / 100
            for _ in range(_ATTEMPTS_PER_RISE * self._size):
                child = ranked[spin(wheel, draw())]
                if (lot := draw()) < crossover_rate:
                    masks = multipoint if lot < multipoint_rate else swap
                    child ^= (child ^ ranked[spin(wheel, draw())]) & masks[int(draw() * len(masks))]
                if draw() < mutation_rate:
                    child ^= 1 << int(draw() * n_bits)
                yield child

    def _usable(self, chromosomes: list[int]) -> Population:
        """Those that are valid and do not fail, with their scores."""
        scores, search = self._scores, self._search
        new = [chromosome for chromosome in chromosomes if chromosome not in scores]
        if new:
            vectors = np.array([self._encoding.decode(chromosome) for chromosome in new])
            valid = np.ones(len(new), dtype=bool) if self._settings.repair else search.valid(vectors)
            scores.update(dict.fromkeys(new))
            for chromosome, scored in zip(
                itertools.compress(new, valid), search.score(vectors[valid]), strict=True
            ):
                scores[chromosome] = None if scored.failed else scored.score
        return {chromosome: score for chromosome in chromosomes if (score := scores[chromosome]) is not None}
