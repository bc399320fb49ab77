"""The genetic algorithm's bit strings, held as Python integers of any length."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import random
from collections.abc import Hashable, Iterable, Sequence

from pp_security.search import Problem, SubsetProblem

_MOST_MASKS = 100_000
_DRAWN_MASKS = 1024


class Encoding:
    """The genes' binary codes side by side, each as long as its range needs."""

    def __init__(self, problem: Problem, rng: random.Random) -> None:
        widths = [int(width).bit_length() for width in problem.upper - problem.lower]
        shifts = [0, *itertools.accumulate(widths)]
        self.n_bits = shifts.pop()
        self._fields = [
            (shift, (1 << width) - 1, low)
            for shift, width, low in zip(shifts, widths, problem.lower.tolist(), strict=True)
        ]
        self._unordered = isinstance(problem, SubsetProblem)
        self._origin = [None] * problem.n_genes if problem.origin is None else problem.origin.tolist()
        borders = tuple(shift for shift, width in zip(shifts, widths, strict=True) if width)[1:]
        k = len(borders) + 1
        # A mask marks the bits that a child takes from its second parent.
        self.multipoint_masks = _masks(tuple(range(1, self.n_bits)), k, 3 * k, self.n_bits, rng)
        self.swap_masks = _masks(borders, 1, k - 1, self.n_bits, rng) if borders else ()

    def encode(self, vector: Iterable[int]) -> int:
        return sum(
            (value - low) << shift for value, (shift, _, low) in zip(vector, self._fields, strict=True)
        )

    def decode(self, chromosome: int) -> list[int]:
        """The vector. A code that its gene does not use gives a value above the range."""
        return [low + (chromosome >> shift & mask) for shift, mask, low in self._fields]

    def traits(self, chromosome: int) -> set[Hashable]:
        """What suppression counts: a subset's items, or else each (gene, value) away from the origin."""
        vector = self.decode(chromosome)
        if self._unordered:
            return set(vector)
        genes = enumerate(zip(vector, self._origin, self._fields, strict=True))
        return {(gene, value) for gene, (value, origin, (_, mask, _)) in genes if mask and value != origin}


def _masks(places: tuple[int, ...], least: int, most: int, n_bits: int, rng: random.Random) -> Sequence[int]:
    """Every mask with `least` to `most` cuts at the given places, or a fair sample if there are too many."""
    counts = range(min(least, len(places)), min(most, len(places)) + 1)
    # The logarithm of the number of masks with each count of cuts, which may be past a float's range.
    n = len(places)
    logs = [math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(n - count + 1) for count in counts]
    top = max(logs)
    weights = [math.exp(value - top) for value in logs]
    if top + math.log(sum(weights)) <= math.log(_MOST_MASKS):
        return _all_masks(places, counts, n_bits)
    return [
        _mask(rng.sample(places, count), n_bits) for count in rng.choices(counts, weights, k=_DRAWN_MASKS)
    ]


@functools.lru_cache(maxsize=4)
def _all_masks(places: tuple[int, ...], counts: range, n_bits: int) -> tuple[int, ...]:
    return tuple(_mask(cuts, n_bits) for count in counts for cuts in itertools.combinations(places, count))


def _mask(cuts: Iterable[int], n_bits: int) -> int:
    """Each cut changes parent for all the bits from there up."""
    return functools.reduce(operator.xor, (-1 << cut for cut in cuts), 0) & ((1 << n_bits) - 1)
