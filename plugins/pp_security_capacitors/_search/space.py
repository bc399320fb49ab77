"""Plans as integer vectors, and the moves between them. No power flow is involved."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from pp_security import OptionError
from pp_security.checks import require_amount
from pp_security.parallel import chunked
from pp_security.search import Problem, Vectors, require_whole
from pp_security_capacitors._inputs.banks import Banks

_BLOCK_CELLS = 1 << 19
_MOST_LISTED_PATTERNS = 2_000_000
# Good plans have few sites, and descents add more where they pay.
_MOST_DRAWN_SITES = 6


class PlanSpace(Problem):
    """A vector holds one pattern of `Banks` per site. The caps on sites and money are kept by repair."""

    def __init__(
        self,
        banks: Banks,
        adjacent: list[np.ndarray],
        *,
        max_sites: int | None,
        budget: float | None,
        batch_size: int,
    ) -> None:
        super().__init__(0, np.tile(banks.upper, len(adjacent)), origin=0, batch_size=batch_size)
        require_whole(0, optional=True, max_sites=max_sites)
        self._banks, self._adjacent, self._n_sites = banks, adjacent, len(adjacent)
        # The margin keeps a plan that costs exactly the budget from failing by rounding.
        self._budget = np.inf if budget is None else require_amount("budget", budget) * (1 + 1e-12)
        cheapest = banks.site_cost + banks.cost.min()
        affordable = self._budget / cheapest if cheapest else np.inf
        self._max_sites = int(min(self._n_sites, affordable, np.inf if max_sites is None else max_sites))
        self._block_rows = max(1, min(4096, _BLOCK_CELLS // self.n_genes))

    def _plans(self, vectors: Vectors) -> np.ndarray:
        return vectors.reshape(*vectors.shape[:-1], self._n_sites, self._banks.width)

    def _used(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """The row and the site of each pattern that is not all zero. Most are, so work goes through this."""
        cells = np.flatnonzero(vectors != 0) // self._banks.width
        return np.divmod(cells[np.diff(cells, prepend=-1) > 0], self._n_sites)

    def repair(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Keep the steps from falling as the load rises, and drop random sites and banks past the caps."""
        rows, sites = self._used(vectors)
        given = self._plans(vectors)[rows, sites]
        patterns = self._banks.valid(given)
        if self._max_sites < self._n_sites or self._budget < np.inf:
            over = np.bincount(rows, patterns.any(axis=1)) > self._max_sites
            over |= np.bincount(rows, self._banks.investment(patterns)) > self._budget
            for row in np.flatnonzero(over):
                self._trim(patterns[slice(*np.searchsorted(rows, [row, row + 1]))], rng)
        if not np.array_equal(patterns, given):
            vectors = vectors.copy()
            self._plans(vectors)[rows, sites] = patterns
        return vectors

    def _trim(self, patterns: np.ndarray, rng: np.random.Generator) -> None:
        patterns[rng.permutation(np.flatnonzero(patterns.any(axis=1)))[self._max_sites :]] = 0
        while self._banks.investment(patterns).sum() > self._budget:
            pattern = patterns[rng.choice(np.flatnonzero(patterns.any(axis=1)))]
            steps = self._banks.steps(pattern)
            np.minimum(steps, steps.max() - 1, out=steps)
            pattern *= steps.any()

    def size(self) -> int:
        """How many plans there are within the caps on banks and sites."""
        patterns, sites = self._banks.count(), self._n_sites
        if self._max_sites == sites:
            return (patterns + 1) ** sites
        return sum(math.comb(sites, k) * patterns**k for k in range(self._max_sites + 1))

    def enumerate(self) -> Iterable[Vectors]:
        """Those plans, the fewest sites first."""
        if self._banks.count() > _MOST_LISTED_PATTERNS:
            raise OptionError("one site alone has too many patterns to list; choose another optimizer")
        patterns = self._banks.every()
        yield np.zeros((1, self.n_genes), dtype=np.int64)
        for k in range(1, self._max_sites + 1):
            plans = (
                (sites, choice)
                for sites in itertools.combinations(range(self._n_sites), k)
                for choice in itertools.product(range(len(patterns)), repeat=k)
            )
            for block in map(np.array, chunked(plans, self._block_rows)):
                vectors = np.zeros((len(block), self.n_genes), dtype=np.int64)
                self._plans(vectors)[np.arange(len(block))[:, None], block[:, 0]] = patterns[block[:, 1]]
                yield vectors

    def sample(self, count: int, rng: np.random.Generator) -> Vectors:
        """Plans with a few sites, drawn by the prior."""
        vectors = np.zeros((count, self.n_genes), dtype=np.int64)
        most = min(self._max_sites, _MOST_DRAWN_SITES)
        rows, places = np.nonzero(np.arange(most) < rng.integers(min(1, most), most + 1, (count, 1)))
        sites = self._race(count, rng).argsort(axis=1)[rows, places]
        self._plans(vectors)[rows, sites] = self._banks.draw(len(rows), rng)
        return vectors

    def insert(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Open one more site, drawn by the prior, in each plan that has room."""
        vectors = vectors.copy()
        used = self._plans(vectors).max(axis=2) > 0
        rows = np.flatnonzero(used.sum(axis=1) < self._max_sites)
        sites = np.where(used[rows], np.inf, self._race(len(rows), rng)).argmin(axis=1)
        self._plans(vectors)[rows, sites] = self._banks.draw(len(rows), rng)
        return vectors

    def remove(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Close one random site in each plan."""
        vectors = vectors.copy()
        used = self._plans(vectors).max(axis=2) > 0
        self._plans(vectors)[np.arange(len(used)), (used * rng.random(used.shape)).argmax(axis=1)] = 0
        return vectors

    def mutate(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Open a site, close one, do both, or give one a new pattern."""
        vectors = vectors.copy()
        for vector in vectors:
            plan = self._plans(vector)
            used = np.flatnonzero(plan.any(axis=1))
            kind = rng.integers(len(used) >= self._max_sites, 4) if len(used) else 0
            if kind:
                plan[rng.choice(used)] = self._banks.draw(1, rng)[0] if kind == 3 else 0
            if kind in (0, 2):
                vector[:] = self.insert(vector[None], rng)[0]
        return vectors

    def _race(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A time for each site, whose order is a draw by the prior without repeats."""
        return rng.standard_exponential((count, self._n_sites)) / self.prior[:: self._banks.width]

    def changes(self, vector: Vectors) -> Iterator[Vectors]:
        """The plans that differ at one site: an adjusted one, or a new fixed one of any size."""
        used = self._plans(vector).any(axis=1)
        yield from self._adjustments(vector)
        if used.sum() < self._max_sites:
            yield from self._placed(vector, np.flatnonzero(~used), self._banks.fixed())

    def _local_moves(self, vector: Vectors) -> Iterator[Vectors]:
        """Shift a site to an adjacent bus, add or remove a bank, or make a switched site fixed."""
        batch: list[Vectors] = []
        for moves in itertools.chain(self._shifts(vector), self._adjustments(vector)):
            batch.append(moves)
            if sum(map(len, batch)) >= self._block_rows:
                yield np.concatenate(batch)
                batch = []
        if batch:
            yield np.concatenate(batch)

    def _far_moves(self, vector: Vectors) -> Iterator[Vectors]:
        """Open a site anywhere, or move one anywhere."""
        plan = self._plans(vector)
        used = plan.any(axis=1)
        free = np.flatnonzero(~used)
        if used.sum() < self._max_sites:
            for pattern in self._banks.fixed():
                yield from self._placed(vector, free, pattern[None])
        for site in np.flatnonzero(used):
            yield from self._placed(self._closed(vector, site), free, plan[site, None])

    def _shifts(self, vector: Vectors) -> Iterator[Vectors]:
        plan = self._plans(vector)
        for site in np.flatnonzero(plan.any(axis=1)):
            free = self._adjacent[site][~plan[self._adjacent[site]].any(axis=1)]
            yield from self._placed(self._closed(vector, site), free, plan[site, None])

    def _adjustments(self, vector: Vectors) -> Iterator[Vectors]:
        plan = self._plans(vector)
        for site in np.flatnonzero(plan.any(axis=1)):
            yield from self._placed(vector, np.array([site]), self._banks.adjusted(plan[site]))

    def _closed(self, vector: Vectors, site: np.integer) -> Vectors:
        vector = vector.copy()
        self._plans(vector)[site] = 0
        return vector

    def _placed(self, vector: Vectors, sites: np.ndarray, patterns: np.ndarray) -> Iterator[Vectors]:
        """Blocks of copies of a plan, one for each of the patterns at each of the sites."""
        total = len(sites) * len(patterns)
        for first in range(0, total, self._block_rows):
            site, pattern = np.divmod(np.arange(first, min(first + self._block_rows, total)), len(patterns))
            block = np.repeat(vector[None], len(site), axis=0)
            self._plans(block)[np.arange(len(site)), sites[site]] = patterns[pattern]
            yield block
