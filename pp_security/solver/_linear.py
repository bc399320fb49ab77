"""The Jacobian as a labelled matrix, and as factors for sensitivities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_security.errors import ConvergenceError, OptionError
from pp_security.solver._lu import factorize, substitute, substitute_transposed
from pp_security.solver._system import Pattern, System, Work

_LARGEST_DENSE = 5000


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Derivatives of the injections in per unit, by angles in radians and magnitudes in per unit.

    Attributes:
        matrix: Sparse, with the P rows before the Q rows and the angle columns before the magnitude columns.
        equations: ("p" or "q", bus) for each row. Fused buses appear once, under the lowest index. A node
            inside an element is named after it, as in "trafo3w 0".
        unknowns: ("va" or "vm", bus) for each column.
        nodes: The node of each row, which is also that of the column with the same number.
    """

    matrix: sparse.csr_matrix
    equations: pd.MultiIndex
    unknowns: pd.MultiIndex
    nodes: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """The matrix as a dense table, for up to 5,000 rows."""
        if len(self.nodes) > _LARGEST_DENSE:
            raise OptionError(f"{len(self.nodes)} rows are too many for a dense table; use .matrix")
        return pd.DataFrame(self.matrix.toarray(), index=self.equations, columns=self.unknowns)


def as_sparse(pattern: Pattern, blocks: np.ndarray) -> sparse.csr_matrix:
    """The blocks as one matrix, in which node i has the rows and columns 2i and 2i + 1."""
    n = 2 * len(pattern.lu_diagonal)
    structure = (pattern.lu_column.astype(np.int32), pattern.lu_start.astype(np.int32))
    matrix = sparse.bsr_matrix((blocks.reshape(-1, 2, 2), *structure), shape=(n, n)).tocsr()
    matrix.eliminate_zeros()
    return matrix


class Factors:
    """Factors of a matrix of 2x2 blocks on a grid's pattern, from SuperLU if ours prove inaccurate."""

    def __init__(self, pattern: Pattern, blocks: np.ndarray) -> None:
        self._pattern, self._lu = pattern, blocks.copy()
        self._pivoted: SuperLU | None = None
        factorize(pattern, self._lu, np.zeros(len(pattern.lu_diagonal), dtype=np.uint32))
        matrix = as_sparse(pattern, blocks)
        probe = np.cos(np.arange(matrix.shape[0]))
        answer = self.solve(probe.reshape(-1, 2)).ravel()
        with np.errstate(all="ignore"):
            backward_error = np.abs(matrix @ answer - probe) / (abs(matrix) @ np.abs(answer) + 1)
        if not (backward_error < 1e-9).all():
            try:
                self._pivoted = splu(matrix.tocsc())
            except RuntimeError as error:
                raise ConvergenceError("the Jacobian is singular at this point") from error

    @property
    def pivoted(self) -> bool:
        """Whether the fixed order failed, so that SuperLU stands in."""
        return self._pivoted is not None

    def solve(self, change: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The change of (angle, magnitude) per node for a change of injected (P, Q), all in per unit.

        `change` has the shape (nodes, 2), or (cases, nodes, 2). Where a source holds the voltage, the second
        entry is a change of its set point; at a reference node, the first is a change of its angle.
        """
        n = len(self._pattern.lu_diagonal)
        if change.ndim not in (2, 3) or change.shape[-1] != 2 or change.shape[-2] > n:
            raise OptionError(f"the shape must be (nodes, 2) or (cases, nodes, 2), not {change.shape}")
        cases = np.zeros((len(change) if change.ndim == 3 else 1, n, 2))
        cases[:, : change.shape[-2]] = change
        if self._pivoted is not None:
            cases = self._pivoted.solve(cases.reshape(-1, 2 * n).T, "T" if transposed else "N").T.reshape(
                -1, n, 2
            )
        else:
            for case in cases:
                (substitute_transposed if transposed else substitute)(self._pattern, self._lu, case)
        return cases[:, : change.shape[-2]].reshape(change.shape)


def inertia(system: System, work: Work) -> int:
    """The negative modes of a factorised Jacobian. It is nearly symmetric, so its pivots count them.

    Both modes of a pivot count, since at a series capacitor they change places as sources switch.
    """
    a, b, c, d = work.lu[system.pattern.lu_diagonal].T
    return int(np.where(a * d < b * c, 1, 2 * (a + d < 0)).sum())
