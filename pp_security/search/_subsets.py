"""Choosing k of n things."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from pp_security.checks import require_whole
from pp_security.errors import OptionError
from pp_security.search import _space
from pp_security.search._checks import weights
from pp_security.search._problem import Problem
from pp_security.search._space import Vectors


class SubsetProblem(Problem):
    """A problem whose vectors are `k` different items out of `range(n_items)`, in any order.

    `evaluate` sees them sorted. `prior` has a weight per item; the other options are those of `Problem`.
    """

    def __init__(
        self,
        n_items: int,
        k: int,
        *,
        prior: ArrayLike | None = None,
        starts: ArrayLike = (),
        batch_size: int = 64,
    ) -> None:
        require_whole(1, n_items=n_items, k=k)
        if k > n_items:
            raise OptionError(f"cannot choose {k} out of {n_items} items")
        super().__init__(0, np.full(k, n_items - 1), starts=starts, batch_size=batch_size)
        self.n_items = int(n_items)
        self.item_prior = weights(prior, n_items)

    def repair(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Replace each repeated item by one that the vector lacks."""
        ordered = np.sort(vectors, axis=1)
        broken = np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(axis=1))
        if len(broken):
            vectors = vectors.copy()
        for row in broken:
            repeats = np.ones(self.n_genes, dtype=bool)
            repeats[np.unique(vectors[row], return_index=True)[1]] = False
            vectors[row, repeats] = self._draw_absent(vectors[row], int(repeats.sum()), rng)
        return vectors

    def canonical(self, vectors: Vectors) -> Vectors:
        """The items in rising order."""
        return np.sort(vectors, axis=1)

    def size(self) -> int:
        """The number of subsets."""
        return math.comb(self.n_items, self.n_genes)

    def enumerate(self) -> Iterable[Vectors]:
        """Every subset once."""
        return _space.in_blocks(itertools.combinations(range(self.n_items), self.n_genes), self.n_genes)

    def sample(self, count: int, rng: np.random.Generator) -> Vectors:
        """Random subsets, their items drawn by prior."""
        share = self.item_prior / self.item_prior.sum()
        return self.repair(rng.choice(self.n_items, (count, self.n_genes), p=share), rng)

    def changes(self, vector: Vectors) -> Iterator[Vectors]:
        """Each way to exchange one item for one that the vector lacks."""
        absent = np.setdiff1d(np.arange(self.n_items), vector)
        for gene in range(self.n_genes):
            yield from _space.with_values(vector, np.full(len(absent), gene), absent)

    def mutate(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Exchange one random item of each vector for another, drawn by prior."""
        vectors = vectors.copy()
        if self.n_genes < self.n_items:
            for vector, gene in zip(vectors, rng.integers(self.n_genes, size=len(vectors)), strict=True):
                vector[gene] = self._draw_absent(vector, 1, rng)[0]
        return vectors

    def _draw_absent(self, vector: Vectors, count: int, rng: np.random.Generator) -> Vectors:
        absent = np.ones(self.n_items, dtype=bool)
        absent[vector] = False
        return np.argpartition(_space.race(absent, self.item_prior, rng), count - 1)[:count]
