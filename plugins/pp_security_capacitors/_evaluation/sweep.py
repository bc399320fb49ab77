"""The backward/forward sweep for radial feeders (Shirmohammadi et al., 1988).

It is written for two-ports, so line charging, shunts, taps and phase shifts need no cases of their own. For a
plain line, `to_parent` and `from_parent` are 1 and `impedance` is the line's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pp_security import Solver
from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, LOWEST_VM_PU, PQ, REF

_TOLERANCE_PU = 1e-10
_MOST_SWEEPS = 40


class Tree(NamedTuple):
    """The nodes below the slacks, parents first. Those of feeder f are at `first[f]:first[f + 1]`."""

    node: np.ndarray
    parent: np.ndarray
    to_parent: np.ndarray  # the share of a node's current that its parent sees
    from_parent: np.ndarray  # its voltage per volt at the parent, with no current
    impedance: np.ndarray
    first: np.ndarray
    feeder_of: np.ndarray  # by node


def build_tree(solver: Solver, kind: np.ndarray) -> Tree | None:
    """The feeders of a solved grid whose nodes are of these kinds, or None if a sweep cannot solve it."""
    n = solver.grid.n_nodes
    if not np.isin(kind[:n], (DEAD, REF, PQ)).all() or (kind[n:] != DEAD).any():
        return None
    is_load = kind[:n] == PQ
    ends = solver.grid.branches.nodes[solver.state.branch_on]
    links = np.unique(np.sort(ends[is_load[ends].any(axis=1) & (ends[:, 0] != ends[:, 1])], axis=1), axis=0)
    if len(links) != is_load.sum():
        return None
    # One root above all slacks makes the forest a tree.
    slacks = np.flatnonzero(kind[:n] == REF)
    edges = np.concatenate([links, np.column_stack([np.full(len(slacks), n), slacks])])
    graph = sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), shape=(n + 1, n + 1))
    order, above = depth_first_order(graph, n, directed=False)
    node = order[1:][is_load[order[1:]]].astype(np.int64)
    parent = above[node].astype(np.int64)

    y = solver.admittance()
    up, down = np.asarray(y[parent, node]).ravel(), np.asarray(y[node, parent]).ravel()
    seen = y.diagonal()  # becomes the admittance of each node with all that hangs from it
    with np.errstate(all="ignore"):
        for k in reversed(range(len(node))):
            seen[parent[k]] -= up[k] * down[k] / seen[node[k]]
        impedance = 1 / seen[node]
    is_head = ~is_load[parent]
    feeder_of = np.zeros(n, dtype=np.int64)
    feeder_of[node] = np.cumsum(is_head) - 1
    first = np.append(np.flatnonzero(is_head), len(node))
    unsigned = node.astype(np.uint32), parent.astype(np.uint32)
    return Tree(*unsigned, -up * impedance, -down * impedance, impedance, first, feeder_of)


@kernel
def sweep_plans(
    tree: Tree, power: np.ndarray, sites: np.ndarray, q: np.ndarray, exponent: int, voltages: np.ndarray
) -> None:
    """Update `voltages` (plans, levels, nodes) from the base case's to those with `q` (plans, sites, levels).

    A bank gives q V^exponent. Feeders meet only at a slack, so those without a bank are left as they are.
    A level that does not converge gets NaN.
    """
    current = np.zeros(voltages.shape[2], dtype=np.complex128)
    touched = np.zeros(len(tree.first) - 1, dtype=np.bool_)
    for level in range(len(power)):
        own = power[level].copy()
        for plan in range(len(q)):
            touched[:] = False
            for site, node in enumerate(sites):
                own[node, exponent] = power[level, node, exponent] + 1j * q[plan, site, level]
                touched[tree.feeder_of[node]] |= q[plan, site, level] != 0
            for feeder in range(len(touched)):
                if touched[feeder] and not _sweep(tree, feeder, own, voltages[plan, level], current):
                    voltages[plan, level] = np.nan
                    break


@kernel(allocates=False)
def _sweep(tree: Tree, feeder: int, power: np.ndarray, v: np.ndarray, current: np.ndarray) -> bool:
    first, last = tree.first[feeder], tree.first[feeder + 1]
    for _ in range(_MOST_SWEEPS):
        lowest = math.inf
        for k in range(first, last):
            i = tree.node[k]
            square = v[i].real ** 2 + v[i].imag ** 2
            injected = power[i, 0] + power[i, 1] * math.sqrt(square) + power[i, 2] * square
            current[i] = injected.conjugate() * v[i] * (1 / square)
            lowest = min(lowest, square)
        for k in range(last - 1, first, -1):
            current[tree.parent[k]] += tree.to_parent[k] * current[tree.node[k]]
        moved = 0.0
        for k in range(first, last):
            i = tree.node[k]
            new = tree.from_parent[k] * v[tree.parent[k]] + tree.impedance[k] * current[i]
            moved += (new - v[i]).real ** 2 + (new - v[i]).imag ** 2
            v[i] = new
        if moved < (last - first) * _TOLERANCE_PU**2:
            return lowest > LOWEST_VM_PU**2
    return False
