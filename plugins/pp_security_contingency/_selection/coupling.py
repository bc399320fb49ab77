"""Which pairs of outages are worse together than apart, by DC distribution factors.

Each candidate stands for one transfer: the flow of its heaviest branch between that branch's ends, or a
device's power between its node and the slack. Two outages interact as far as each moves power onto the other.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_security.parallel import clock
from pp_security.solver.kernels import PV
from pp_security_contingency._batch.engine import Engine
from pp_security_contingency._run.evaluation import Assessor

_PAIRS_PER_BLOCK = 500_000
_RADIAL = 1e-7


def _transfers(assessor: Assessor, susceptance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each candidate: its two nodes, the last number being the slack; its susceptance; and its power."""
    engine, effects, grid = assessor.engine, assessor.engine.effects, assessor.engine.grid
    power = engine.intact(engine.limits).power_mva[0] / grid.base_mva
    flow = np.append((power[:, 0] - power[:, 1]) / 2, 0)
    branch = np.full(len(effects.node), -1)
    for number, (table, index) in enumerate(engine.elements):
        if table == "bus":
            rows = np.flatnonzero((effects.ends == grid.nodes(index)).any(axis=1))
        else:
            rows = effects.branch[effects.start[number] : effects.start[number + 1]]
        if len(rows):
            branch[number] = rows[np.abs(flow[rows]).argmax()]
    ends = np.vstack([effects.ends, [-1, -1]])[branch]
    ends[:, 0] = np.where(branch < 0, effects.node, ends[:, 0])
    carried = np.where(branch < 0, -effects.power.sum(axis=1), flow[branch])
    heaviest = np.abs(carried[assessor.candidates]).argmax(axis=1)
    element = assessor.candidates[np.arange(len(heaviest)), heaviest]
    return ends[element] % (len(engine.x) + 1), np.append(susceptance, 0)[branch[element]], carried[element]


def carried_power(assessor: Assessor) -> np.ndarray:
    """How much active power each candidate carries in the intact grid, in per unit."""
    return np.abs(_transfers(assessor, assessor.engine.reactances.susceptance)[2])


def _incidence(engine: Engine, ends: np.ndarray) -> sparse.csr_matrix:
    """+1 and -1 at the two ends of each row, over the nodes whose angle is free."""
    shape, rows = (len(ends), len(engine.x) + 1), np.repeat(np.arange(len(ends)), 2)
    whole = sparse.csr_matrix((np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), shape=shape)
    is_free = (engine.system.kind >= PV) & ~engine.losses.graph.is_slack
    return whole[:, np.flatnonzero(is_free[: engine.grid.n_nodes])]


def _interactions(assessor: Assessor, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks (first, scores) over the pairs of chosen candidates.

    `scores[kind, i, j]` is for chosen[i] with chosen[first + j], and is -1 unless i < first + j. The kinds
    are the power, and the angle across an open branch, that the two outages add to what each does alone.
    """
    engine = assessor.engine
    # Magnitudes keep the matrix definite where series capacitors would not.
    susceptance = np.abs(engine.reactances.susceptance)
    links = _incidence(engine, engine.effects.ends)
    if not links.shape[1]:
        return
    factors = splu((links.T @ sparse.diags(susceptance) @ links).tocsc(), "MMD_AT_PLUS_A")
    ends, own, power = (values[chosen] for values in _transfers(assessor, susceptance))
    ports, count = _incidence(engine, ends), len(chosen)
    thevenin, outside, gain = np.zeros((3, count), dtype=np.float32)
    alone = np.zeros(count, dtype=np.complex64)
    width = max(_PAIRS_PER_BLOCK // max(count, 1), 8)
    for first in range(0, count, width):
        new, seen = slice(first, first + width), slice(first + width)
        mutual = ports[seen] @ factors.solve(ports[new].T.toarray())
        share = 1 - own[new] * mutual[new].diagonal()
        per_share = np.where(share > _RADIAL, 1 / np.maximum(share, _RADIAL), 0)
        thevenin[new], outside[new] = mutual[new].diagonal(), share
        gain[new], alone[new] = own[new] * per_share, power[new] * per_share
        mutual = mutual.astype(np.float32)
        onto_a, onto_b = gain[seen, None] * mutual, gain[new] * mutual
        feedback = 1 / np.maximum(1 - onto_a * onto_b, np.float32(_RADIAL))
        a = (alone[seen, None] + onto_a * alone[new]) * feedback
        b = (alone[new] + onto_b * alone[seen, None]) * feedback
        added_a, added_b = np.abs(a - alone[seen, None]), np.abs(b - alone[new])
        moved = np.maximum(added_a * outside[seen, None], added_b * outside[new])
        across_a = added_a * thevenin[seen, None] + np.abs(mutual * b)
        across_b = added_b * thevenin[new] + np.abs(mutual * a)
        scores = np.stack([moved, np.maximum(across_a, across_b)])
        scores[:, new][:, *np.tril_indices(scores.shape[2])] = -1
        yield first, scores


def coupled_pairs(assessor: Assessor, chosen: np.ndarray, count: int, deadline: float) -> list[np.ndarray]:
    """Three lists of pairs: the `count` that add most power, those that add most angle, and those that meet.

    The first two are strongest first. Past the deadline they hold the best of the pairs seen by then.
    """
    pairs, scores = [np.empty((0, 2), dtype=np.int64)] * 2, [np.empty(0, dtype=np.float32)] * 2
    for first, block in _interactions(assessor, chosen):
        for kind, values in enumerate(block):
            i, j = np.nonzero(values > (scores[kind][-1] if len(scores[kind]) >= count else 0))
            merged = np.concatenate([scores[kind], values[i, j]])
            best = np.argsort(-merged, kind="stable")[:count]
            scores[kind], pairs[kind] = (
                merged[best],
                np.vstack([pairs[kind], np.column_stack([i, first + j])])[best],
            )
        if clock() > deadline:
            break
    ends = _transfers(assessor, assessor.engine.reactances.susceptance)[0][chosen]
    links = abs(_incidence(assessor.engine, ends))
    meeting = sparse.triu(links @ links.T, k=1).tocoo()
    adjacent = np.column_stack([meeting.row, meeting.col])
    return [chosen[found] for found in (*pairs, adjacent[np.lexsort(adjacent.T)][:count])]
