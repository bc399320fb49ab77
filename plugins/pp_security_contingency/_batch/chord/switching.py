"""Compensation for the holders that are at a limit in a case and not in the intact grid, or the reverse.

Each changes one entry of the matrix, on top of the outage's rows. Woodbury's identity then needs the inverse
of a matrix with a row per switched holder, which is bordered as one joins and shrunk as one leaves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import PV
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.chord.compensation import (
    GROUPS,
    Corrections,
    Triangles,
    groups_of,
    parent,
    sweep_path,
    times_inverse,
)
from pp_security_contingency._batch.chord.holders import Holders
from pp_security_contingency._batch.simd import WIDTH, load, load_pair, spread, store, store_pair, total

# With more, a factorisation of the case's own is cheaper.
_MOST_SWITCHED = 512
_NODES_PER_CHUNK = WIDTH // 2


class Paths(NamedTuple):
    """For each holder, the column L⁻¹e of its Q and the row eᵀU⁻¹ of the voltage that it holds.

    Both lie on its path in the elimination tree. That is stored from the root on, in whole chunks, so what
    two paths share is the start of each.
    """

    start: np.ndarray
    length: np.ndarray
    node: np.ndarray
    w: np.ndarray  # (places, 2)
    v: np.ndarray

    @staticmethod
    def of(triangles: Triangles, holders: Holders, vm: np.ndarray) -> Paths:
        length = triangles.depth[np.minimum(holders.node, holders.held)]
        start = np.append(0, np.cumsum(length + -length % _NODES_PER_CHUNK))
        w, v = (simd.zeros(start[-1] // _NODES_PER_CHUNK).reshape(-1, 2) for _ in range(2))
        paths, longest = Paths(start, length, np.full(start[-1], -1), w, v), length.max(initial=0)
        scratch = np.empty(longest, dtype=np.int64), np.empty(len(vm), dtype=np.int64)
        _fill_paths(triangles, holders, vm, paths, *scratch, simd.empty(2, longest, 2))
        return paths


class Switched(NamedTuple):
    """For each case of a pack. Vectors are zero from `size` to the end of their last chunk."""

    size: np.ndarray
    holder: np.ndarray  # (case, place)
    inverse: np.ndarray  # (case, row, columns)
    reads: np.ndarray  # (case, place, GROUPS, WIDTH): its voltage per unit of each of the outage's rows
    moves: np.ndarray  # the same shape: what those rows take per unit of its Q
    vectors: np.ndarray  # scratch: (4, columns)

    @staticmethod
    def of(n_holders: int) -> Switched:
        chunks = -(-min(n_holders, _MOST_SWITCHED) // WIDTH)
        room = chunks * WIDTH
        return Switched(
            np.zeros(WIDTH, dtype=np.int64),
            np.zeros((WIDTH, room), dtype=np.int64),
            simd.empty(WIDTH, room, chunks).reshape(WIDTH, room, room),
            simd.empty(WIDTH, room, GROUPS),
            simd.empty(WIDTH, room, GROUPS),
            simd.zeros(4, chunks).reshape(4, room),
        )


@kernel(allocates=False)
def _fill_paths(
    triangles: Triangles,
    holders: Holders,
    vm: np.ndarray,
    paths: Paths,
    path: np.ndarray,
    place: np.ndarray,
    lanes: np.ndarray,
) -> None:
    w, v = lanes[0], lanes[1]
    for k in range(len(holders.node)):
        i, length = min(holders.node[k], holders.held[k]), paths.length[k]
        for step in range(length):
            path[step], place[i] = i, step
            store_pair(w, step, 0.0, 0.0)
            store_pair(v, step, 0.0, 0.0)
            i = parent(triangles, i)
        w[place[holders.node[k]], 1, 0] = 1.0
        v[place[holders.held[k]], 1, 0] = vm[holders.held[k]]
        sweep_path(triangles, path, length, place, w, v)
        for step in range(length):
            p = paths.start[k] + length - 1 - step
            paths.node[p] = path[step]
            for entry in range(2):
                paths.w[p, entry], paths.v[p, entry] = w[step, entry, 0], v[step, entry, 0]


@kernel(allocates=False)
def add_column(paths: Paths, k: int, amount: float, case: int, y: np.ndarray) -> None:
    """Add to one case of y, which is past the forward substitution, an amount in a holder's row."""
    for p in range(paths.start[k], paths.start[k] + paths.length[k]):
        y[paths.node[p], 0, case] += amount * paths.w[p, 0]
        y[paths.node[p], 1, case] += amount * paths.w[p, 1]


@kernel(allocates=False)
def _coupling(paths: Paths, a: int, b: int) -> tuple[float, float]:
    """In the intact grid: the voltage that `a` holds per unit of the Q of `b`, and the reverse."""
    p, q, end = paths.start[a], paths.start[b], paths.start[a] + min(paths.length[a], paths.length[b])
    there, back, last = spread(0.0), spread(0.0), _NODES_PER_CHUNK - 1
    while p + last < end and paths.node[p + last] == paths.node[q + last]:
        there += load(paths.v, p // _NODES_PER_CHUNK) * load(paths.w, q // _NODES_PER_CHUNK)
        back += load(paths.w, p // _NODES_PER_CHUNK) * load(paths.v, q // _NODES_PER_CHUNK)
        p, q = p + _NODES_PER_CHUNK, q + _NODES_PER_CHUNK
    first, second = total(there), total(back)
    while p < end and paths.node[p] == paths.node[q]:
        first += paths.v[p, 0] * paths.w[q, 0] + paths.v[p, 1] * paths.w[q, 1]
        second += paths.w[p, 0] * paths.v[q, 0] + paths.w[p, 1] * paths.v[q, 1]
        p, q = p + 1, q + 1
    return first, second


@kernel(allocates=False)
def _dot(a: np.ndarray, b: np.ndarray, chunks: int) -> float:
    found = spread(0.0)
    for chunk in range(chunks):
        found += load(a, chunk) * load(b, chunk)
    return total(found)


@kernel(allocates=False)
def _add(target: np.ndarray, factor: float, source: np.ndarray, chunks: int) -> None:
    for chunk in range(chunks):
        store(target, chunk, load(target, chunk) + factor * load(source, chunk))


@kernel(allocates=False)
def _meet_outage(paths: Paths, k: int, own: Corrections, switched: Switched, case: int) -> None:
    """Fill `reads` and `moves` for a holder that is about to take the next place."""
    place, path = switched.size[case], own.path[case]
    for g in range(groups_of(own, case)):
        w, v, reads, felt = own.w[case, g], own.v[case, g], spread(0.0), spread(0.0)
        p, end = paths.start[k], paths.start[k] + paths.length[k]
        for step in range(own.length[case] - 1, -1, -1):
            if p < end and path[step] == paths.node[p]:
                first, second = load_pair(w, step)
                reads += paths.v[p, 0] * first + paths.v[p, 1] * second
                first, second = load_pair(v, step)
                felt += paths.w[p, 0] * first + paths.w[p, 1] * second
                p += 1
        store(switched.reads[case, place], g, reads)
        store(own.small[0], g, felt)
    times_inverse(own, case, own.small[0], switched.moves[case, place])


@kernel(allocates=False)
def _join(paths: Paths, k: int, gain: float, own: Corrections, switched: Switched, case: int) -> float:
    """Border the inverse with a holder whose entry changes by `gain`. Return the pivot."""
    count, inverse, groups = switched.size[case], switched.inverse[case], groups_of(own, case)
    column, row = switched.vectors[0], switched.vectors[1]
    down, across = switched.vectors[2], switched.vectors[3]
    reads, moves, chunks = switched.reads[case], switched.moves[case], count // WIDTH + 1
    _meet_outage(paths, k, own, switched, case)
    switched.holder[case, count] = k
    for chunk in range(chunks):
        store(column, chunk, 0.0)
        store(across, chunk, 0.0)
        store(inverse[count], chunk, 0.0)
    for j in range(count + 1):
        there, back = _coupling(paths, switched.holder[case, j], k)
        for g in range(groups):
            there -= total(load(reads[j], g) * load(moves[count], g))
            back -= total(load(reads[count], g) * load(moves[j], g))
        column[j], row[j] = there, back
    pivot = 1 / gain + row[count]
    for j in range(count):
        if count % WIDTH == 0:
            store(inverse[j], chunks - 1, 0.0)
        down[j] = _dot(inverse[j], column, chunks)
        _add(across, row[j], inverse[j], chunks)
        pivot -= row[j] * down[j]
    down[count] = across[count] = -1.0
    for j in range(count + 1):
        _add(inverse[j], down[j] / pivot, across, chunks)
    switched.size[case] += 1
    return pivot


@kernel(allocates=False)
def _leave(switched: Switched, case: int, place: int) -> float:
    """Shrink the inverse by one holder, whose place the last one takes. Return one over its pivot."""
    last, inverse = switched.size[case] - 1, switched.inverse[case]
    own, chunks = inverse[place, place], last // WIDTH + 1
    for j in range(last + 1):
        if j != place:
            _add(inverse[j], -inverse[j, place] / own, inverse[place], chunks)
            inverse[j, place] = inverse[j, last]
            inverse[j, last] = 0.0
    for chunk in range(chunks):
        store(inverse[place], chunk, load(inverse[last], chunk))
    for g in range(GROUPS):
        store(switched.reads[case, place], g, load(switched.reads[case, last], g))
        store(switched.moves[case, place], g, load(switched.moves[case, last], g))
    switched.holder[case, place], switched.size[case] = switched.holder[case, last], last
    return own


@kernel(allocates=False)
def toggle(paths: Paths, holders: Holders, k: int, own: Corrections, switched: Switched, case: int) -> bool:
    """Let a holder reach or leave its limit in one case, and say whether the chord method can go on.

    It cannot if the determinant changes sign, as it does where a limit brings on a collapse.
    """
    gain = -holders.gain[k] if holders.kind[k] == PV else holders.gain[k]
    for place in range(switched.size[case]):
        if switched.holder[case, place] == k:
            return _leave(switched, case, place) * gain > 0
    if switched.size[case] == switched.holder.shape[1]:
        return False
    return _join(paths, k, gain, own, switched, case) * gain > 0


@kernel(allocates=False)
def correct_for_switches(
    paths: Paths, switched: Switched, own: Corrections, case: int, y: np.ndarray
) -> None:
    """Add the switched holders' part to y, and take what that does to the outage's rows off `own.amounts`."""
    count, groups, voltage = switched.size[case], groups_of(own, case), switched.vectors[0]
    chunks = (count + WIDTH - 1) // WIDTH
    for chunk in range(chunks):
        store(voltage, chunk, 0.0)
    for j in range(count):
        k, first, second = switched.holder[case, j], 0.0, 0.0
        for p in range(paths.start[k], paths.start[k] + paths.length[k]):
            first += paths.v[p, 0] * y[paths.node[p], 0, case]
            second += paths.v[p, 1] * y[paths.node[p], 1, case]
        for g in range(groups):
            first += total(load(switched.reads[case, j], g) * load(own.amounts, g))
        voltage[j] = first + second
    for j in range(count):
        q = -_dot(switched.inverse[case, j], voltage, chunks)
        add_column(paths, switched.holder[case, j], q, case, y)
        for g in range(groups):
            store(own.amounts, g, load(own.amounts, g) - q * load(switched.moves[case, j], g))
