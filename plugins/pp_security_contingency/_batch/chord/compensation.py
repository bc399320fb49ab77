"""The base case's factors, corrected for an outage in place of a new factorisation.

An outage changes the Jacobian's rows at a few nodes: J = LU + E D. With W = L⁻¹E and V = D U⁻¹, Woodbury's
identity puts the whole correction between the forward and the backward substitution (mid-compensation).
W and V are nonzero only on the paths from those nodes to the root of the elimination tree, so it is cheap.
Here the lanes are the changed rows, in groups of `WIDTH`. The unknowns are angle and relative magnitude.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import PQ, PV, System, Work, factorize, jacobian, mismatch
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.simd import WIDTH, load, load_pair, spread, store, store_pair, total

GROUPS = 4
_MOST_ROWS = GROUPS * WIDTH
MOST_NODES = _MOST_ROWS // 2


class Triangles(NamedTuple):
    """L and U by rows, without their diagonals, in 2x2 blocks."""

    l_start: np.ndarray
    l_column: np.ndarray
    lower: np.ndarray
    u_start: np.ndarray
    u_column: np.ndarray
    upper: np.ndarray
    mirrored: np.ndarray  # for each block (i, j) of U, the block (j, i) of L
    pivot: np.ndarray  # the inverse of each diagonal block of U
    depth: np.ndarray  # the length of each node's path to its root in the elimination tree

    @staticmethod
    def of(system: System, x: np.ndarray, nodes: np.ndarray, held: np.ndarray, gain: np.ndarray) -> Triangles:
        """The Jacobian's factors, with a gain times a held voltage added to the Q balance of some nodes."""
        pattern, work, n = system.pattern, Work.like(system.pattern), len(x)
        row, column = np.repeat(np.arange(n), np.diff(pattern.lu_start)), pattern.lu_column.astype(np.int64)
        mismatch(system, x, work)
        jacobian(system, x, work)
        work.lu[np.searchsorted(row * n + column, nodes * n + held), 3] += gain
        work.lu[:, 1::2] *= x[column, 1:]
        factorize(pattern, work.lu, work.place)
        lower, upper = np.flatnonzero(column < row), np.flatnonzero(column > row)
        mirror = lower[np.argsort(column[lower], kind="stable")]
        l_start, u_start = (
            np.searchsorted(row[part], np.arange(n + 1)).astype(np.uint32) for part in (lower, upper)
        )
        triangles = Triangles(
            *(l_start, pattern.lu_column[lower], work.lu[lower]),
            *(u_start, pattern.lu_column[upper], work.lu[upper]),
            mirrored=work.lu[mirror],
            pivot=work.lu[pattern.lu_diagonal],
            depth=np.zeros(n + 1, dtype=np.int64),
        )
        _fill_depth(triangles)
        return triangles


class Corrections(NamedTuple):
    """For each case of a pack: its changed nodes, their paths, and W, V and (I + V W)⁻¹ along those."""

    n_nodes: np.ndarray
    nodes: np.ndarray
    length: np.ndarray
    path: np.ndarray
    w: np.ndarray  # (case, group, place on the path, 2, WIDTH)
    v: np.ndarray
    inverse: np.ndarray  # (case, row, group, WIDTH)
    place: np.ndarray  # scratch: where a node is on the path that is being built, or -1
    small: np.ndarray  # scratch: (2, group, WIDTH)
    amounts: np.ndarray  # scratch: (group, WIDTH), how much of each column of W is added

    @staticmethod
    def of(triangles: Triangles, most_starts: int) -> Corrections:
        n = len(triangles.pivot)
        room = min(n, most_starts * int(triangles.depth.max()))
        shapes = (WIDTH, (WIDTH, MOST_NODES), WIDTH, (WIDTH, room))
        counts, nodes, length, path = (np.zeros(shape, dtype=np.int64) for shape in shapes)
        w, v = (simd.empty(WIDTH, GROUPS, room, 2) for _ in range(2))
        inverse, small = simd.zeros(WIDTH, _MOST_ROWS, GROUPS), simd.zeros(2, GROUPS)
        return Corrections(
            counts, nodes, length, path, w, v, inverse, np.full(n, -1), small, simd.zeros(GROUPS)
        )


@kernel(allocates=False, inline=True)
def parent(triangles: Triangles, i: int) -> int:
    first = triangles.u_start[i]
    return int(triangles.u_column[first]) if first < triangles.u_start[i + 1] else -1


@kernel(allocates=False)
def _fill_depth(triangles: Triangles) -> None:
    for i in range(len(triangles.pivot) - 1, -1, -1):
        triangles.depth[i] = triangles.depth[parent(triangles, i)] + 1


@kernel(allocates=False, inline=True)
def groups_of(own: Corrections, case: int) -> int:
    return (2 * own.n_nodes[case] + WIDTH - 1) // WIDTH


@kernel(allocates=False)
def _climb(triangles: Triangles, path: np.ndarray, place: np.ndarray, length: int, node: int) -> int:
    """Add the way from a node to the root, keeping the path in rising order."""
    added, i = 0, node
    while i >= 0 and place[i] < 0:
        added, i = added + 1, parent(triangles, i)
    for k in range(length - 1, -1, -1):
        path[k + added] = path[k]
    old, i = added, node
    for k in range(length + added):
        if i >= 0 and place[i] < 0 and (old == length + added or i < path[old]):
            path[k], place[i], i = i, 0, parent(triangles, i)
        else:
            path[k], old = path[old], old + 1
    return length + added


@kernel(allocates=False)
def _add_rows(
    system: System, v0: np.ndarray, i: int, sign: float, place: np.ndarray, out: np.ndarray, lane: int
) -> None:
    """Add a node's two rows of the Jacobian to two lanes. Entries off the path cancel, and are skipped."""
    start, column = system.pattern.y_start, system.pattern.y_column
    q_sign, drawn, vm = sign if system.kind[i] >= PQ else 0.0, 0j, abs(v0[i])
    for p in range(start[i], start[i + 1]):
        term, k = v0[i] * (system.y[p] * v0[column[p]]).conjugate(), place[column[p]]
        drawn += term
        if k >= 0:
            out[k, 0, lane] += sign * term.imag
            out[k, 1, lane] += sign * term.real
            out[k, 0, lane + 1] -= q_sign * term.real
            out[k, 1, lane + 1] += q_sign * term.imag
    slope, k = drawn - vm * (system.power[i, 1] + 2 * vm * system.power[i, 2]), place[i]
    out[k, 0, lane] -= sign * drawn.imag
    out[k, 1, lane] += sign * slope.real
    out[k, 0, lane + 1] += q_sign * drawn.real
    out[k, 1, lane + 1] += q_sign * slope.imag + (sign * vm if system.kind[i] == PV else 0.0)


@kernel(allocates=False)
def sweep_path(
    triangles: Triangles, path: np.ndarray, length: int, place: np.ndarray, w: np.ndarray, v: np.ndarray
) -> None:
    """Replace w by L⁻¹ w and v by v U⁻¹."""
    lower, upper, pivot = triangles.mirrored, triangles.upper, triangles.pivot
    for k in range(length):
        i = path[k]
        w0, w1 = load_pair(w, k)
        a, b = load_pair(v, k)
        v0, v1 = a * pivot[i, 0] + b * pivot[i, 2], a * pivot[i, 1] + b * pivot[i, 3]
        store_pair(v, k, v0, v1)
        for p in range(triangles.u_start[i], triangles.u_start[i + 1]):
            j = place[triangles.u_column[p]]
            a, b = load_pair(w, j)
            store_pair(w, j, a - w0 * lower[p, 0] - w1 * lower[p, 1], b - w0 * lower[p, 2] - w1 * lower[p, 3])
            a, b = load_pair(v, j)
            store_pair(v, j, a - v0 * upper[p, 0] - v1 * upper[p, 2], b - v0 * upper[p, 1] - v1 * upper[p, 3])


@kernel(allocates=False)
def _invert(matrix: np.ndarray, size: int, swaps: np.ndarray) -> None:
    """Gauss-Jordan in place with row pivoting, on a (row, group, WIDTH) array."""
    groups = (size + WIDTH - 1) // WIDTH
    for c in range(size):
        group, lane, best = c // WIDTH, c % WIDTH, c
        for r in range(c + 1, size):
            best = r if abs(matrix[r, group, lane]) > abs(matrix[best, group, lane]) else best
        swaps[0, group, lane] = best
        scale, matrix[best, group, lane] = 1 / matrix[best, group, lane], 1.0
        for g in range(groups):
            chosen = load(matrix, best * GROUPS + g) * scale
            store(matrix, best * GROUPS + g, load(matrix, c * GROUPS + g))
            store(matrix, c * GROUPS + g, chosen)
        for r in range(size):
            if r != c:
                factor = matrix[r, group, lane]
                for g in range(groups):
                    kept = simd.where(1 << lane if g == group else 0, 0.0, load(matrix, r * GROUPS + g))
                    store(matrix, r * GROUPS + g, kept - factor * load(matrix, c * GROUPS + g))
    for c in range(size - 1, -1, -1):
        g, lane = c // WIDTH, c % WIDTH
        h, other = divmod(int(swaps[0, g, lane]), WIDTH)
        for r in range(size):
            matrix[r, g, lane], matrix[r, h, other] = matrix[r, h, other], matrix[r, g, lane]


@kernel(allocates=False)
def prepare(
    triangles: Triangles, intact: System, changed: System, v0: np.ndarray, own: Corrections, case: int
) -> None:
    """Work out the correction for one case of the pack, whose changed nodes are already listed."""
    path, place, count, length = own.path[case], own.place, own.n_nodes[case], 0
    start, column = intact.pattern.y_start, intact.pattern.y_column
    for k in range(count):
        i = own.nodes[case, k]
        for p in range(start[i], start[i + 1]):
            differs = column[p] == i or changed.y[p] != intact.y[p] or changed.kind[i] != intact.kind[i]
            if differs and place[column[p]] < 0:
                length = _climb(triangles, path, place, length, np.int64(column[p]))
    own.length[case], groups = length, groups_of(own, case)
    for k in range(length):
        place[path[k]] = k
    for g in range(groups):
        w, v = own.w[case, g], own.v[case, g]
        for k in range(length):
            store_pair(w, k, 0.0, 0.0)
            store_pair(v, k, 0.0, 0.0)
        for row in range(g * WIDTH, min(2 * count, (g + 1) * WIDTH), 2):
            i, lane = own.nodes[case, row // 2], row % WIDTH
            w[place[i], 0, lane] = w[place[i], 1, lane + 1] = 1.0
            _add_rows(changed, v0, i, 1.0, place, v, lane)
            _add_rows(intact, v0, i, -1.0, place, v, lane)
        sweep_path(triangles, path, length, place, w, v)
    for k in range(length):
        place[path[k]] = -1
    matrix = own.inverse[case]
    for row in range(2 * count):
        v, lane = own.v[case, row // WIDTH], row % WIDTH
        for g in range(groups):
            w, first, second = own.w[case, g], spread(0.0), spread(0.0)
            for k in range(length):
                first += v[k, 0, lane] * load(w, 2 * k)
                second += v[k, 1, lane] * load(w, 2 * k + 1)
            store(matrix, row * GROUPS + g, first + second)
        matrix[row, row // WIDTH, lane] += 1.0
    _invert(matrix, 2 * count, own.small)


@kernel(allocates=False)
def times_inverse(own: Corrections, case: int, vector: np.ndarray, product: np.ndarray) -> None:
    """(I + V W)⁻¹ times a vector, both of the shape (group, WIDTH)."""
    rows, groups, matrix = 2 * own.n_nodes[case], groups_of(own, case), own.inverse[case]
    for row in range(groups * WIDTH):
        amount = 0.0
        for g in range(groups if row < rows else 0):
            used = (1 << min(rows - g * WIDTH, WIDTH)) - 1
            amount += total(simd.where(used, load(matrix, row * GROUPS + g) * load(vector, g), 0.0))
        product[row // WIDTH, row % WIDTH] = amount


@kernel(allocates=False)
def find_amounts(own: Corrections, case: int, residual: np.ndarray, y: np.ndarray) -> None:
    """Put (I + V W)⁻¹ (residual - V y) into `amounts`. y is L⁻¹ of the other nodes' residuals."""
    path = own.path[case]
    for g in range(groups_of(own, case)):
        v, first, second = own.v[case, g], load(residual, case * GROUPS + g), spread(0.0)
        for k in range(own.length[case]):
            first -= load(v, 2 * k) * y[path[k], 0, case]
            second -= load(v, 2 * k + 1) * y[path[k], 1, case]
        store(own.small, g, first + second)
    times_inverse(own, case, own.small[0], own.amounts)


@kernel(allocates=False)
def add_amounts(own: Corrections, case: int, y: np.ndarray) -> None:
    """Add W times `amounts` to one case of y."""
    path = own.path[case]
    for g in range(groups_of(own, case)):
        w, amounts = own.w[case, g], load(own.amounts, g)
        for k in range(own.length[case]):
            y[path[k], 0, case] += total(load(w, 2 * k) * amounts)
            y[path[k], 1, case] += total(load(w, 2 * k + 1) * amounts)
