"""Counting, listing and drawing the vectors of a space."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pp_security.parallel import chunked

Vectors: TypeAlias = NDArray[np.int64]

_BLOCK_CELLS = 1 << 19
_BLOCK_ROWS = 4096


def block_rows(n_genes: int) -> int:
    """How many vectors to build at once, so that wide ones stay within a few MB."""
    return max(1, min(_BLOCK_ROWS, _BLOCK_CELLS // n_genes))


def in_blocks(rows: Iterable[Sequence[int]], n_genes: int) -> Iterator[Vectors]:
    return (np.array(block, dtype=np.int64) for block in chunked(rows, block_rows(n_genes)))


def count_within(n_values: list[int], max_changes: int) -> int:
    """How many vectors differ from a given one in at most `max_changes` genes."""
    if max_changes >= sum(n > 1 for n in n_values):
        return math.prod(n_values)
    with_exactly = [1] + [0] * max_changes
    for n in n_values:
        for changes in range(max_changes, 0, -1):
            with_exactly[changes] += with_exactly[changes - 1] * (n - 1)
    return sum(with_exactly)


def list_within(ranges: list[range], origin: list[int], max_changes: int) -> Iterator[list[int]]:
    """Those vectors, the fewest changes first, so that a tie goes to the smaller plan."""
    others = {
        gene: [v for v in span if v != origin[gene]] for gene, span in enumerate(ranges) if len(span) > 1
    }
    for changes in range(min(max_changes, len(others)) + 1):
        for genes in itertools.combinations(others, changes):
            for values in itertools.product(*(others[gene] for gene in genes)):
                vector = origin.copy()
                for gene, value in zip(genes, values, strict=True):
                    vector[gene] = value
                yield vector


def with_values(vector: Vectors, genes: Vectors, values: Vectors) -> Iterator[Vectors]:
    """Blocks of copies of `vector`, in which copy i has `values[i]` at `genes[i]`."""
    rows = block_rows(len(vector))
    for first in range(0, len(genes), rows):
        part = slice(first, first + rows)
        block = np.tile(vector, (len(genes[part]), 1))
        block[np.arange(len(block)), genes[part]] = values[part]
        yield block


def race(
    allowed: NDArray[np.bool_], weight: NDArray[np.float64] | float, rng: np.random.Generator
) -> NDArray:
    """Random finishing times, infinite where not allowed. Their order is a weighted draw with no repeats."""
    return np.where(allowed, rng.standard_exponential(allowed.shape) / weight, np.inf)


def first_places(times: NDArray, counts: NDArray | int) -> NDArray[np.bool_]:
    """Mark the `counts` earliest finishers of each row."""
    return (times.argsort(axis=1).argsort(axis=1) < np.reshape(counts, (-1, 1))) & np.isfinite(times)
