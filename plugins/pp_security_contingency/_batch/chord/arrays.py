"""What the chord method works on: the intact grid, one thread's scratch, and a batch of cases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver.kernels import (
    AT_MAX,
    DEAD,
    PQ,
    PV,
    REF,
    Controls,
    System,
    Work,
    at_limit,
    limit_side,
    newton,
    switch_limits,
)
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.chord.compensation import MOST_NODES, Corrections, Triangles
from pp_security_contingency._batch.chord.holders import Holders, Outputs
from pp_security_contingency._batch.chord.switching import Paths, Switched
from pp_security_contingency._batch.simd import WIDTH
from pp_security_contingency._batch.topology import N_LOSSES

# How far a case has come. From NEAR, Newton's method goes on where the chord method stopped. A case that is
# WAITING goes on from the next base.
UNSOLVED, NEAR, SOLVED, WAITING = range(4)
_MOST_BASES = 8


class Base(NamedTuple):
    """A solution of the intact grid, with its factors. In `system`, every holder has the kind AT_MAX."""

    system: System
    v: np.ndarray
    shift: np.ndarray  # the factor that takes each voltage here from the base before; empty for the first
    imbalance: np.ndarray  # of each island whose units share it
    triangles: Triangles
    holders: Holders
    paths: Paths
    units: np.ndarray  # the rows of `Controls.share_nodes` that have a weight, island by island
    first_unit: np.ndarray
    has_share: np.ndarray  # per node
    has_zip: bool
    is_last: bool
    in_rounds: bool  # whether limits are applied only where a solution without them would break them

    @staticmethod
    def of(solved: System, x: np.ndarray, holder_nodes: np.ndarray) -> Base:
        system, controls, holders = solved.copy(), solved.controls, Holders.of(solved, holder_nodes)
        system.kind[holder_nodes], system.b_limits[:] = AT_MAX, 0.0
        is_holding = holders.kind == PV
        triangles = Triangles.of(
            system, x, holders.node[is_holding], holders.held[is_holding], holders.gain[is_holding]
        )
        control_nodes, (island, node) = controls.slack_nodes[:, 0], controls.share_nodes.T
        units = np.flatnonzero(controls.share_weights.any(axis=1) & (system.kind[node] != DEAD))
        units = units[np.argsort(island[units], kind="stable")]
        return Base(
            system=system,
            v=x[:, 1] * np.exp(1j * x[:, 0]),
            shift=np.empty(0, dtype=complex),
            imbalance=x[control_nodes, 0],
            triangles=triangles,
            holders=holders,
            paths=Paths.of(triangles, holders, x[:, 1].copy()),
            units=units,
            first_unit=np.append(np.searchsorted(island[units], control_nodes), len(units)),
            has_share=np.isin(np.arange(len(x)), node[units]),
            has_zip=bool(system.power[:, 1:].any()),
            is_last=True,
            in_rounds=False,
        )


def frozen_base(solved: System, x: np.ndarray, n_nodes: int) -> Base:
    """For estimates: limits that bind and the units' shares join the schedule, and nothing switches."""
    system, controls = solved.copy(), solved.controls
    for node in np.flatnonzero(at_limit(system.kind)):
        side = limit_side(system.kind[node])
        system.power[node, ::2] += 1j * np.array([system.q_limits[node, side], system.b_limits[node, side]])
        system.kind[node] = PQ
    np.add.at(system.power[:, 0], controls.share_nodes[:, 1], controls.taken)
    references = controls.slack_nodes[system.kind[controls.slack_nodes[:, 0]] != DEAD, 1]
    system.kind[references], system.kind[n_nodes:] = REF, DEAD
    system = system._replace(controls=Controls(*(values[:0] for values in controls)))
    if len(system.droop):
        system = system._replace(regulated=np.arange(len(x), dtype=np.uint32), droop=system.droop[:0])
    return Base.of(system, x, np.empty(0, dtype=np.int64))


def exact_bases(solved: System, x: np.ndarray, n_nodes: int, *, releases: bool) -> list[Base]:
    """One base if limits are released, since the way to them then does not matter.

    Otherwise it does, and a case must take runpp's: solve, switch all that are past a limit, and repeat. Each
    round has the same round of the intact grid as its base, from which it differs by few limits.
    """
    nodes = Holders.nodes_of(solved, n_nodes)
    bases = [Base.of(solved, x, nodes)._replace(in_rounds=not releases)]
    system, x, work = solved.copy(), x.copy(), Work.like(solved.pattern)
    while not releases and len(nodes) and len(bases) < _MOST_BASES:
        newton(system, x, work, 0, np.inf)
        if not switch_limits(system, x, work, 0.0) or newton(system, x, work, 15, np.inf) < 0:
            break
        bases[-1], base = bases[-1]._replace(is_last=False), Base.of(system, x, nodes)
        bases.append(base._replace(shift=base.v / bases[-1].v, in_rounds=True))
    return bases


class Batch(NamedTuple):
    """Where each of some cases stands."""

    cases: np.ndarray
    v: np.ndarray  # (packs, nodes, 2, WIDTH)
    progress: np.ndarray  # (packs, WIDTH)
    lost: np.ndarray  # (cases, N_LOSSES)
    holder_nodes: np.ndarray
    limit_masks: np.ndarray  # (packs, holders, 2): the masks of the cases at the lower and the upper limit
    imbalance: np.ndarray  # (packs, islands, WIDTH)

    @staticmethod
    def of(cases: np.ndarray, n_nodes: int, base: Base | None) -> Batch:
        """Without a base, the cases are left to other methods."""
        packs = -(-len(cases) // WIDTH)
        return Batch(
            cases,
            simd.empty(packs, n_nodes, 2),
            np.full((packs, WIDTH), UNSOLVED, dtype=np.int8),
            np.zeros((len(cases), N_LOSSES)),
            base.holders.node if base else np.empty(0, dtype=np.int64),
            np.tile(base.holders.at_limits() if base else np.empty((0, 2), dtype=np.uint8), (packs, 1, 1)),
            simd.zeros(packs, len(base.imbalance) if base else 0),
        )

    @property
    def is_solved(self) -> np.ndarray:
        return self.progress.ravel()[: len(self.cases)] == SOLVED


class Pack(NamedTuple):
    """Scratch arrays for one thread."""

    corrections: Corrections
    switched: Switched
    outputs: Outputs
    masks: np.ndarray  # (nodes, 2): the cases in which it is alive and unchanged, and those in which it lives
    runs: np.ndarray  # per unit that shares: the mask of the cases in which it does
    y_rows: np.ndarray  # (case, changed node, neighbour): the changed nodes' rows of Y
    power: np.ndarray  # (case, changed node, 3)
    kind: np.ndarray  # (case, changed node)
    residual: np.ndarray  # (case, 2 MOST_NODES): at the changed nodes
    worst: np.ndarray  # (WIDTH,): each case's mismatch in tolerances
    terms: np.ndarray  # (nodes, 2, WIDTH): what the units there give of an imbalance; a holder's residual
    z: np.ndarray  # (nodes, 2, WIDTH): the chord step
    last_z: np.ndarray
    last_step: np.ndarray

    @staticmethod
    def of(base: Base) -> Pack:
        n, degree = len(base.v), int(np.diff(base.system.pattern.y_start).max())
        return Pack(
            Corrections.of(base.triangles, MOST_NODES * degree),
            Switched.of(len(base.holders.node)),
            Outputs.of(len(base.holders.node)),
            np.zeros((n, 2), dtype=np.uint8),
            np.zeros(len(base.system.controls.shares), dtype=np.uint8),
            np.zeros((WIDTH, MOST_NODES, degree), dtype=complex),
            np.zeros((WIDTH, MOST_NODES, 3), dtype=complex),
            np.zeros((WIDTH, MOST_NODES), dtype=np.int8),
            np.zeros((WIDTH, 2 * MOST_NODES)),
            simd.zeros(),
            *(simd.empty(n, 2) for _ in range(4)),
        )
