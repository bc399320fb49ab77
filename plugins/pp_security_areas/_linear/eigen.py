"""The eigenvalues of smallest modulus of a reduced matrix, with their vectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from pp_security import ConvergenceError, OptionError
from pp_security_areas._linear.reduced import Reduced, in_blocks, unit_rows

_SMALL = 150  # up to here a dense solution is the quicker
_MOST_ENTRIES = 10_000_000
_SPARE = 4  # so that the right and the left run both hold a pair or a cluster at the cut
_WIDEST_SPREAD = 1e7


@dataclass(frozen=True)
class Modes:
    """Eigenvalues by increasing modulus, with a row of `right` and of `left` for each; `left @ right.T` is I.

    `matrix` can be solved with: it is the given one, shifted if that is singular or nearly so.
    """

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    matrix: Reduced

    @property
    def index(self) -> pd.Index:
        return pd.Index(np.arange(1, len(self.values) + 1), name="mode")


def smallest_modes(
    matrix: Reduced, count: int, *, left: bool = False, parts: list[np.ndarray] | None = None
) -> Modes:
    """The `count` smallest modes of some independent parts, or of all. `left` is zero unless asked for."""
    parts = matrix.independent_parts() if parts is None else parts
    count = min(count, sum(map(len, parts)))
    if count * len(matrix.nodes) > _MOST_ENTRIES:
        most = _MOST_ENTRIES // len(matrix.nodes)
        raise OptionError(f"{count} modes of {len(matrix.nodes)} buses are too many; ask for at most {most}")
    if not _near_singular(matrix):
        return _modes(matrix, 0.0, count, left, parts)
    # The inverse of a singular matrix drowns every mode but one in rounding. A shift moves only eigenvalues.
    shift = -1e-4 * float(matrix.stiffness.min())
    return _modes(matrix.shifted(shift), shift, count, left, parts)


def _near_singular(matrix: Reduced) -> bool:
    try:
        matrix.require_regular()
    except ConvergenceError:
        return True
    probe = matrix.solve(2 + np.cos(np.arange(len(matrix.nodes)))[None])
    largest = np.abs(matrix.solve(probe / np.abs(probe).max())).max()
    return bool(largest * matrix.stiffness.min() > _WIDEST_SPREAD)


def _modes(matrix: Reduced, shift: float, count: int, left: bool, parts: list[np.ndarray]) -> Modes:
    found = []
    for part in parts:
        own = Reduced(matrix.pattern, matrix.blocks, matrix.nodes[part], matrix.singular)
        own.factors = matrix.factors
        solve = _dense if len(part) <= max(_SMALL, 3 * (count + _SPARE)) else _arnoldi
        inverses, rights, lefts = solve(own, count, left)
        with np.errstate(all="ignore"):
            found += [(1 / mu + shift, part, r, w) for mu, r, w in zip(inverses, rights, lefts, strict=True)]
    found = sorted(found, key=lambda mode: (abs(mode[0]), -mode[0].imag))[:count]
    right_rows, left_rows = np.zeros((2, count, len(matrix.nodes)), dtype=complex)
    values = np.empty(count, dtype=complex)
    for row, (value, part, r, w) in enumerate(found):
        if 0 < abs(value.imag) <= 1e-9 * abs(value):
            # Rounding has made a complex pair of a double eigenvalue. Its two parts span the same plane.
            value, r, w = (
                (value.real, r.real, 2 * w.real) if value.imag > 0 else (value.real, r.imag, -2 * w.imag)
            )
        values[row], right_rows[row, part], left_rows[row, part] = value, r, w
    return Modes(values, right_rows, left_rows, matrix)


def _dense(matrix: Reduced, count: int, left: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(matrix.nodes)
    columns = np.vstack([matrix.solve(unit_rows(rows, n)) for rows in in_blocks(n, matrix.size)])
    inverses, rights = linalg.eig(columns.T)
    lefts = np.linalg.inv(rights) if left else np.zeros((n, n))
    order = np.argsort(-np.abs(inverses), kind="stable")[: count + _SPARE]
    return inverses[order], rights.T[order], lefts[order]


def _arnoldi(matrix: Reduced, count: int, left: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(matrix.nodes)

    def largest(transposed: bool, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        def times(q: np.ndarray) -> np.ndarray:
            return matrix.states(q.reshape(1, n), transposed=transposed)[0, matrix.nodes, 1]

        start = np.random.default_rng(0).standard_normal(n)
        try:
            values, vectors = eigs(LinearOperator((n, n), times, dtype=float), wanted, v0=start, tol=1e-11)
        except ArpackError as error:
            raise ConvergenceError(f"the eigenvalue iteration did not converge: {error}") from None
        return values, vectors.T

    inverses, rights = largest(False, count + _SPARE // 2)
    lefts = np.zeros_like(rights)
    if left:
        others, candidates = largest(True, count + _SPARE)
        for row, value in enumerate(inverses):
            # Equal eigenvalues share a space, in which the left vectors must be matched to the right ones.
            gaps = np.abs(others - value)
            mine = np.flatnonzero(np.abs(inverses - value) <= 1e-7 * abs(value))
            theirs = candidates[gaps <= gaps.min() + 1e-7 * abs(value)]
            lefts[row] = (np.linalg.pinv(theirs @ rights[mine].T) @ theirs)[mine == row][0]
    return inverses, rights, lefts


def over_largest(rows: np.ndarray) -> np.ndarray:
    """The real part of each row over its entry of largest modulus; the first of them, if there is a tie."""
    if not rows.size:
        return rows.real
    size = np.abs(rows)
    first = (size >= (1 - 1e-9) * size.max(axis=1, keepdims=True)).argmax(axis=1)
    peak = rows[np.arange(len(rows)), first][:, None]
    return (rows / np.where(peak == 0, 1, peak)).real + 0.0
