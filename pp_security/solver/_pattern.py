"""The sparse pattern of a grid's equations, worked out once."""

from __future__ import annotations

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._system import Pattern


@kernel(allocates=False)
def slot(start: np.ndarray, column: np.ndarray, i: int, j: int) -> int:
    """Where the entry (i, j) of a compressed-row pattern is. It must exist."""
    low, high = int(np.int64(start[i])), int(np.int64(start[i + 1])) - 1
    while low < high:
        middle = (low + high) // 2
        if column[middle] < j:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(allocates=False)
def _fill(start: np.ndarray, column: np.ndarray, scratch: np.ndarray, found: np.ndarray) -> int:
    """Write the (row, column) pairs of L that fit into `found`, and return how many there are.

    Row i of L is the union of the paths from its neighbours up the elimination tree.
    """
    parent, visited = scratch[0], scratch[1]
    count = 0
    for i in range(len(parent)):
        parent[i], visited[i] = -1, i
        for p in range(start[i], start[i + 1]):
            j = column[p]
            while j < i and visited[j] != i:
                visited[j] = i
                if count < len(found):
                    found[count, 0], found[count, 1] = i, j
                count += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    return count


def _symmetric_keys(edges: np.ndarray, n: int) -> np.ndarray:
    """Row times n plus column, sorted, for each edge both ways and for the diagonal."""
    i, j = edges.T
    keys = np.sort(np.concatenate([i * n + j, j * n + i, np.arange(n) * (n + 1)]))
    return keys[np.diff(keys, prepend=-1) != 0]


def _compressed(keys: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        np.searchsorted(keys, np.arange(n + 1) * n),
        keys % n,
        np.searchsorted(keys, np.arange(n) * (n + 1)),
    )


def build_pattern(n: int, branches: np.ndarray, couplings: np.ndarray) -> tuple[Pattern, np.ndarray]:
    """The pattern for nodes eliminated in their own order, and the four entries of Y of each branch.

    `couplings` are pairs of nodes that meet in the Jacobian though no branch joins them.
    """
    y_keys = _symmetric_keys(branches, n)
    keys = _symmetric_keys(np.concatenate([branches, couplings]), n) if len(couplings) else y_keys
    start, column, _ = _compressed(keys, n)
    scratch, lower = np.empty((2, n), dtype=np.int64), np.empty((2 * len(keys), 2), dtype=np.int64)
    while (count := _fill(start, column, scratch, lower)) > len(lower):
        lower = np.empty((count, 2), dtype=np.int64)
    lu_keys = _symmetric_keys(lower[:count], n)
    arrays = (*_compressed(y_keys, n), np.searchsorted(lu_keys, y_keys), *_compressed(lu_keys, n))
    entries = np.searchsorted(y_keys, branches[:, [0, 0, 1, 1]] * n + branches[:, [0, 1, 0, 1]])
    # Unsigned indices spare numba its check for negative ones.
    return Pattern(*(values.astype(np.uint32) for values in arrays)), entries
