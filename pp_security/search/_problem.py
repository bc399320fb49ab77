"""What an optimizer may know of a problem."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pp_security.checks import require_whole
from pp_security.errors import OptionError, listing
from pp_security.search import _space
from pp_security.search._checks import integers, weights
from pp_security.search._space import Vectors

MAX_VALUES = 1_000_000
# A gene with up to this many values may be a list of kinds, so it tries them all. A wider one is a quantity.
_FEW_VALUES = 64
_ALL_STEPS = np.arange(1, _FEW_VALUES)
_STRIDES = np.array([*range(1, 16), *(1 << power for power in range(4, 20))])


class Scores(NamedTuple):
    """The scores of a batch, one per vector. Less violation wins, and then the smaller objective.

    A violation of 0 is feasible. NaN or +inf in either marks a failed evaluation, which loses to all others.
    `details` is anything else that the evaluation found; it is handed to `Problem.record`.
    """

    objective: ArrayLike
    violation: ArrayLike = 0.0
    details: Any = None


class Problem(ABC):
    """A minimisation over integer vectors. Subclass it and write `evaluate`; the rest has defaults.

    A batch, `vectors`, is an int64 array with one vector per row. No method may change its argument.

    Args:
        lower: Each gene's least value, or one number for all.
        upper: Each gene's greatest value, included, or one number for all.
        origin: The vector that changes nothing, such as the empty plan or the present state. It is scored
            first, and plans grow from it. Give it whenever the problem has one.
        max_changes: The most genes that may differ from `origin`.
        prior: A weight per gene: how likely random draws are to change it.
        starts: Promising vectors. They are scored first, and optimizers begin from them.
        batch_size: The most vectors in one call of `evaluate`. Calls are the unit of parallel work, and
            stopping rules are checked between them, so aim at 10 to 100 ms a call.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        origin: ArrayLike | None = None,
        max_changes: int | None = None,
        prior: ArrayLike | None = None,
        starts: ArrayLike = (),
        batch_size: int = 64,
    ) -> None:
        self.lower, self.upper = _ranges(lower, upper)
        self.n_genes = len(self.lower)
        require_whole(0, optional=True, max_changes=max_changes)
        require_whole(1, batch_size=batch_size)
        if origin is None and max_changes is not None:
            raise OptionError("max_changes counts changes from origin, so origin must be given too")
        self.origin: Vectors | None = None
        if origin is not None:
            given = integers("origin", origin)
            vector = given if given.ndim else np.full(self.n_genes, given)
            self.origin = self._inside("origin", [vector])[0]
        self.max_changes = self.n_genes if max_changes is None else min(int(max_changes), self.n_genes)
        self.prior = weights(prior, self.n_genes)
        self.starts = self._inside("starts", starts)
        self.batch_size = int(batch_size)

    @abstractmethod
    def evaluate(self, vectors: Vectors) -> Scores | ArrayLike:
        """Score a batch of valid, canonical vectors: `Scores`, or the objectives alone.

        It may run on several threads at once or on another machine, so keep nothing in `self` here.
        """

    def record(self, vectors: Vectors, scores: Scores) -> None:  # noqa: B027
        """Receive each evaluated batch, in order, on the calling thread: the place to keep details."""

    def repair(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Make vectors that lie within the ranges valid. A valid vector must come back unchanged.

        By default, randomly chosen changes beyond `max_changes` are undone.
        """
        if self.origin is None or self.max_changes == self.n_genes:
            return vectors
        changed = vectors != self.origin
        over = np.flatnonzero(changed.sum(axis=1) > self.max_changes)
        if len(over):
            kept = _space.first_places(_space.race(changed[over], 1.0, rng), self.max_changes)
            vectors = vectors.copy()
            vectors[over] = np.where(kept, vectors[over], self.origin)
        return vectors

    def canonical(self, vectors: Vectors) -> Vectors:
        """For each valid vector, the one that stands for all that mean the same. Only it is evaluated."""
        return vectors

    def size(self) -> int:
        """How many distinct valid vectors there are. It may say too many, but never too few."""
        n_values = (self.upper - self.lower + 1).tolist()
        return math.prod(n_values) if self.origin is None else _space.count_within(n_values, self.max_changes)

    def enumerate(self) -> Iterable[Vectors]:
        """Batches that hold every valid vector or an equivalent. Repeats and invalid ones may occur."""
        ranges = [range(low, high + 1) for low, high in zip(self.lower, self.upper, strict=True)]
        if self.origin is None:
            return _space.in_blocks(itertools.product(*ranges), self.n_genes)
        within = _space.list_within(ranges, self.origin.tolist(), self.max_changes)
        return _space.in_blocks(within, self.n_genes)

    def sample(self, count: int, rng: np.random.Generator) -> Vectors:
        """Random vectors: uniform, or with an origin a uniform number of changes at genes drawn by prior."""
        if self.origin is None:
            return rng.integers(self.lower, self.upper + 1, (count, self.n_genes))
        origins = np.tile(self.origin, (count, 1))
        movable = np.broadcast_to(self.upper > self.lower, origins.shape)
        most = self._most_changes()
        counts = rng.integers(min(1, most), most + 1, count)
        rows, genes = np.nonzero(_space.first_places(_space.race(movable, self.prior, rng), counts))
        return self._redraw(origins, rows, genes, rng)

    def changes(self, vector: Vectors) -> Iterator[Vectors]:
        """Batches of the vectors that differ from `vector` in one gene."""
        allowed = self.upper > self.lower
        if self.origin is not None and (vector != self.origin).sum() >= self.max_changes:
            allowed &= vector != self.origin
        yield from self._single_changes(vector, allowed)

    def neighbours(self, vector: Vectors) -> Iterator[Vectors]:
        """Batches of the vectors one move away, the most promising kind of move first.

        A local search moves to the best of the first batch that holds an improvement, and builds no more.
        By default: `changes`, and then each way to undo one change and make another elsewhere.
        """
        yield from self.changes(vector)
        if self.origin is not None:
            free = (vector == self.origin) & (self.upper > self.lower)
            for gene in np.flatnonzero(vector != self.origin):
                undone = vector.copy()
                undone[gene] = self.origin[gene]
                yield from self._single_changes(undone, free)

    def mutate(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """One random move for each vector: a new value for a gene, an insertion, a removal, or both."""
        movable = np.broadcast_to(self.upper > self.lower, vectors.shape)
        if self.origin is None:
            return self._redraw(vectors, *_pick(movable, self.prior, rng), rng)
        changed = vectors != self.origin
        # An empty plan can only grow, and a full one cannot.
        full = changed.sum(axis=1) >= self._most_changes()
        kind = np.where(changed.any(axis=1), rng.integers(full.astype(int), 4), 0)
        insertion, removal, swap, new_value = (kind == number for number in range(4))
        moved = self._redraw(vectors, *_pick(changed & new_value[:, None], 1.0, rng), rng)
        moved[removal | swap] = self.remove(moved[removal | swap], rng)
        moved[insertion | swap] = self.insert(moved[insertion | swap], rng)
        return moved

    def insert(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Change one more gene from the origin, drawn by prior, in each vector that has room for it."""
        free = (vectors == self.origin) & (self.upper > self.lower)
        free &= (vectors != self.origin).sum(axis=1, keepdims=True) < self.max_changes
        return self._redraw(vectors, *_pick(free, self.prior, rng), rng)

    def remove(self, vectors: Vectors, rng: np.random.Generator) -> Vectors:
        """Undo one random change from the origin in each vector that has one."""
        vectors = vectors.copy()
        if self.origin is not None:
            rows, genes = _pick(vectors != self.origin, 1.0, rng)
            vectors[rows, genes] = self.origin[genes]
        return vectors

    def _most_changes(self) -> int:
        return min(self.max_changes, int((self.upper > self.lower).sum()))

    def _redraw(self, vectors: Vectors, rows: Vectors, genes: Vectors, rng: np.random.Generator) -> Vectors:
        """A copy in which each of the given cells takes any other value."""
        vectors = vectors.copy()
        values = rng.integers(self.lower[genes], self.upper[genes])
        vectors[rows, genes] = values + (values >= vectors[rows, genes])
        return vectors

    def _single_changes(self, vector: Vectors, allowed: NDArray[np.bool_]) -> Iterator[Vectors]:
        widths = self.upper - self.lower
        wide = widths >= _FEW_VALUES
        # A wide gene offers all its strides at once, or a descent would cross its range step by step.
        for kind, steps in ((wide, _STRIDES), (~wide, _ALL_STEPS[:1]), (~wide, _ALL_STEPS[1:])):
            genes = np.flatnonzero(allowed & kind)
            if len(genes) and len(steps := steps[steps <= widths[genes].max()]):
                values = vector[genes, None] + np.concatenate([steps, -steps])
                inside = (values >= self.lower[genes, None]) & (values <= self.upper[genes, None])
                yield from _space.with_values(vector, genes[np.nonzero(inside)[0]], values[inside])

    def _inside(self, name: str, given: Any) -> Vectors:
        vectors = integers(name, given)
        if not len(np.atleast_1d(vectors)):
            return np.empty((0, self.n_genes), dtype=np.int64)
        if vectors.ndim != 2 or vectors.shape[1] != self.n_genes:
            kind = "a vector" if name == "origin" else "a list of vectors"
            raise OptionError(f"{name} must be {kind} of {self.n_genes} genes")
        outside = np.flatnonzero(((vectors < self.lower) | (vectors > self.upper)).any(axis=0))
        if len(outside):
            raise OptionError(f"{name} is outside the range of gene {listing(outside)}")
        return vectors


def _ranges(lower: ArrayLike, upper: ArrayLike) -> tuple[Vectors, Vectors]:
    low, high = integers("lower", lower), integers("upper", upper)
    shapes = {low.shape, high.shape} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise OptionError("lower and upper must give one range per gene, for at least one gene")
    low, high = np.broadcast_to(low, shape).copy(), np.broadcast_to(high, shape).copy()
    if (low > high).any():
        raise OptionError(f"lower exceeds upper at gene {listing(np.flatnonzero(low > high))}")
    too_wide = np.flatnonzero(high.astype(float) - low >= MAX_VALUES)
    if len(too_wide):
        raise OptionError(f"gene {listing(too_wide)} has more than {MAX_VALUES:,} values")
    return low, high


def _pick(
    allowed: NDArray[np.bool_], weight: NDArray[np.float64] | float, rng: np.random.Generator
) -> tuple[Vectors, Vectors]:
    """The rows that allow any gene, and a weighted draw of one allowed gene in each."""
    rows = np.flatnonzero(allowed.any(axis=1))
    return rows, _space.race(allowed[rows], weight, rng).argmin(axis=1)
