"""A reduced QV matrix, used through the sparse factors of the Jacobian and never formed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security import ConvergenceError
from pp_security.solver import Factors, kernel
from pp_security.solver.kernels import Pattern, factorize, slot

_BLOCK_ENTRIES = 1_000_000


def in_blocks(count: int, width: int) -> Iterator[np.ndarray]:
    """The numbers below `count`, in runs short enough that a row of `width` for each takes little memory."""
    step = max(1, _BLOCK_ENTRIES // max(width, 1))
    for start in range(0, count, step):
        yield np.arange(start, min(start + step, count))


def unit_rows(positions: np.ndarray, width: int) -> np.ndarray:
    rows = np.zeros((len(positions), width))
    rows[np.arange(len(positions)), positions] = 1.0
    return rows


class Reduced:
    """The matrix that maps ΔV to ΔQ at `nodes` when every other equation of the Jacobian stays satisfied.

    Args:
        pattern: The solver's pattern.
        blocks: The Jacobian's 2x2 blocks on it.
        nodes: The nodes that keep their row and column.
        singular: What to tell the user if the matrix has no inverse.
    """

    def __init__(self, pattern: Pattern, blocks: np.ndarray, nodes: np.ndarray, singular: str) -> None:
        self.pattern, self.blocks, self.nodes, self.singular = pattern, blocks, nodes, singular
        self.size = len(pattern.lu_diagonal)
        self.stiffness = np.abs(blocks[pattern.lu_diagonal[nodes]]).max(axis=1, initial=0.0)

    @cached_property
    def factors(self) -> Factors:
        try:
            return Factors(self.pattern, self.blocks)
        except ConvergenceError:
            raise ConvergenceError(self.singular) from None

    def shifted(self, shift: float) -> Reduced:
        """The matrix less `shift` times the identity."""
        blocks = self.blocks.copy()
        blocks[self.pattern.lu_diagonal[self.nodes], 3] -= shift
        return Reduced(self.pattern, blocks, self.nodes, self.singular)

    def states(self, q: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The (cases, all nodes, 2) changes of angle and magnitude for (cases, `nodes`) injections of Q."""
        change = np.zeros((len(q), self.size, 2))
        change[:, self.nodes, 1] = q
        return self.factors.solve(change, transposed=transposed)

    def solve(self, q: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The inverse, or its transpose, times each row of `q`."""
        answer = np.empty(q.shape)
        for rows in in_blocks(len(q), self.size):
            answer[rows] = self.states(q[rows], transposed=transposed)[:, self.nodes, 1]
        return answer

    def require_regular(self) -> None:
        """Raise if the smallest eigenvalue cannot be told from zero."""
        if not len(self.nodes):
            return
        probe = 2 + np.cos(np.arange(len(self.nodes)))[None]
        with np.errstate(all="ignore"):
            for _ in range(2):
                probe = self.solve(probe / np.abs(probe).max())
        rounding = max(1e-14 * self.stiffness.mean(), 1e-11 * self.stiffness.min())
        if not np.abs(probe).max() * rounding < 1:
            raise ConvergenceError(self.singular)

    def independent_parts(self) -> list[np.ndarray]:
        """Positions in `nodes`, in groups with no coupling between them, such as islands."""
        pattern = self.pattern
        rows = np.repeat(np.arange(self.size), np.diff(pattern.lu_start).astype(np.int64))
        columns = pattern.lu_column.astype(np.int64)
        coupled = self.blocks.any(axis=1) & (rows != columns)
        # A slack that holds both of its unknowns passes nothing on from one feeder to the next.
        coupled &= np.isin(columns, rows[coupled])
        graph = sparse.csr_matrix(
            (np.ones(coupled.sum()), (rows[coupled], columns[coupled])), (self.size,) * 2
        )
        part = connected_components(graph, directed=False)[1][self.nodes]
        return [np.flatnonzero(part == label) for label in np.unique(part)]

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        """Each node's ΔV for its own ΔP and for its own ΔQ, as (`nodes`, 2)."""
        if not self.factors.pivoted:
            lu = self.blocks.copy()
            factorize(self.pattern, lu, np.zeros(self.size, dtype=np.uint32))
            inverse = _inverse_on_pattern(self.pattern, lu.reshape(-1, 2, 2))
            return inverse[self.pattern.lu_diagonal[self.nodes], 1]
        diagonal = np.empty((len(self.nodes), 2))
        for rows in in_blocks(len(self.nodes), self.size):
            states = self.states(unit_rows(rows, len(self.nodes)), transposed=True)
            diagonal[rows] = states[np.arange(len(rows)), self.nodes[rows]]
        return diagonal


@kernel(allocates=False, inline=True)
def _subtract_product(
    target: np.ndarray, t: int, left: np.ndarray, a: int, right: np.ndarray, b: int
) -> None:
    for row in range(2):
        for column in range(2):
            target[t, row, column] -= left[a, row, 0] * right[b, 0, column]
            target[t, row, column] -= left[a, row, 1] * right[b, 1, column]


@kernel
def _inverse_on_pattern(pattern: Pattern, lu: np.ndarray) -> np.ndarray:
    """The inverse's blocks where the factors have one, by Takahashi's recurrences from the last row up."""
    start, column, diagonal = pattern.lu_start, pattern.lu_column, pattern.lu_diagonal
    inverse, scaled = np.zeros(lu.shape), np.zeros(lu.shape)
    for i in range(len(diagonal) - 1, -1, -1):
        d, end = np.int64(diagonal[i]), np.int64(start[i + 1])
        for p in range(d + 1, end):
            _subtract_product(scaled, p, lu, d, lu, p)
        for p in range(d + 1, end):
            j = np.int64(column[p])
            below = np.int64(slot(start, column, j, i))
            for q in range(d + 1, end):
                k = np.int64(column[q])
                kj, ki = np.int64(slot(start, column, k, j)), np.int64(slot(start, column, k, i))
                _subtract_product(inverse, p, scaled, q, inverse, kj)
                _subtract_product(inverse, ki, inverse, kj, lu, below)
        for row in range(2):
            for entry in range(2):
                inverse[d, row, entry] = lu[d, row, entry]
                for p in range(d + 1, end):
                    inverse[p, row, entry] *= -1  # `scaled` holds the negative of U over its pivot
        for p in range(d + 1, end):
            _subtract_product(
                inverse, d, inverse, p, lu, np.int64(slot(start, column, np.int64(column[p]), i))
            )
    return inverse
