"""Sparse LU of 2x2 blocks on a fixed pattern, without pivoting between blocks."""

from __future__ import annotations

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._system import Pattern


@kernel(allocates=False)
def factorize(pattern: Pattern, lu: np.ndarray, place: np.ndarray) -> int:
    """Factorise in place and return the determinant's sign. Diagonal blocks of U are stored inverted."""
    start, column, diagonal = pattern.lu_start, pattern.lu_column, pattern.lu_diagonal
    sign = 1
    for i in range(len(diagonal)):
        for p in range(start[i], start[i + 1]):
            place[column[p]] = p
        for p in range(start[i], diagonal[i]):
            k = column[p]
            d = diagonal[k]
            l0 = lu[p, 0] * lu[d, 0] + lu[p, 1] * lu[d, 2]
            l1 = lu[p, 0] * lu[d, 1] + lu[p, 1] * lu[d, 3]
            l2 = lu[p, 2] * lu[d, 0] + lu[p, 3] * lu[d, 2]
            l3 = lu[p, 2] * lu[d, 1] + lu[p, 3] * lu[d, 3]
            lu[p, 0], lu[p, 1], lu[p, 2], lu[p, 3] = l0, l1, l2, l3
            for q in range(np.uint32(d + 1), start[k + 1]):
                t = place[column[q]]
                u0, u1, u2, u3 = lu[q, 0], lu[q, 1], lu[q, 2], lu[q, 3]
                t0, t1, t2, t3 = lu[t, 0], lu[t, 1], lu[t, 2], lu[t, 3]
                lu[t, 0], lu[t, 1] = t0 - l0 * u0 - l1 * u2, t1 - l0 * u1 - l1 * u3
                lu[t, 2], lu[t, 3] = t2 - l2 * u0 - l3 * u2, t3 - l2 * u1 - l3 * u3
        d = diagonal[i]
        a, b, c, e = lu[d, 0], lu[d, 1], lu[d, 2], lu[d, 3]
        determinant = a * e - b * c
        if determinant == 0:
            # Factors of a nearby matrix serve Newton's method better than infinities.
            nudge = 1e-8 * (1 + abs(a) + abs(b) + abs(c) + abs(e))
            a, e = a + nudge, e + nudge
            determinant = a * e - b * c
        if determinant < 0:
            sign = -sign
        scale = 1 / determinant
        lu[d, 0], lu[d, 1], lu[d, 2], lu[d, 3] = e * scale, -b * scale, -c * scale, a * scale
    return sign


@kernel(allocates=False)
def substitute(pattern: Pattern, lu: np.ndarray, x: np.ndarray) -> None:
    """Replace the right-hand side `x`, of shape (n, 2), by the solution."""
    start, column, diagonal = pattern.lu_start, pattern.lu_column, pattern.lu_diagonal
    for i in range(len(diagonal)):
        a, b = x[i, 0], x[i, 1]
        for p in range(start[i], diagonal[i]):
            j = column[p]
            a -= lu[p, 0] * x[j, 0] + lu[p, 1] * x[j, 1]
            b -= lu[p, 2] * x[j, 0] + lu[p, 3] * x[j, 1]
        x[i, 0], x[i, 1] = a, b
    for i in range(len(diagonal) - 1, -1, -1):
        a, b, d = x[i, 0], x[i, 1], diagonal[i]
        for p in range(np.uint32(d + 1), start[i + 1]):
            j = column[p]
            a -= lu[p, 0] * x[j, 0] + lu[p, 1] * x[j, 1]
            b -= lu[p, 2] * x[j, 0] + lu[p, 3] * x[j, 1]
        x[i, 0], x[i, 1] = lu[d, 0] * a + lu[d, 1] * b, lu[d, 2] * a + lu[d, 3] * b


@kernel(allocates=False)
def substitute_transposed(pattern: Pattern, lu: np.ndarray, x: np.ndarray) -> None:
    """As `substitute`, for the transposed matrix."""
    start, column, diagonal = pattern.lu_start, pattern.lu_column, pattern.lu_diagonal
    for i in range(len(diagonal)):
        d = diagonal[i]
        a, b = lu[d, 0] * x[i, 0] + lu[d, 2] * x[i, 1], lu[d, 1] * x[i, 0] + lu[d, 3] * x[i, 1]
        x[i, 0], x[i, 1] = a, b
        for p in range(np.uint32(d + 1), start[i + 1]):
            j = column[p]
            x[j, 0] -= lu[p, 0] * a + lu[p, 2] * b
            x[j, 1] -= lu[p, 1] * a + lu[p, 3] * b
    for i in range(len(diagonal) - 1, -1, -1):
        a, b = x[i, 0], x[i, 1]
        for p in range(start[i], diagonal[i]):
            j = column[p]
            x[j, 0] -= lu[p, 0] * a + lu[p, 2] * b
            x[j, 1] -= lu[p, 1] * a + lu[p, 3] * b
