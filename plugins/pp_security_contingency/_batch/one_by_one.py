"""Cases that get a factorisation of their own, still in compiled code."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import (
    AT_MAX,
    AT_MIN,
    DEAD,
    PV,
    System,
    Work,
    at_limit,
    is_settled,
    solve_persistently,
    solve_regulated,
    unbalanced,
)
from pp_security_contingency._batch.chord.arrays import SOLVED, UNSOLVED, Batch
from pp_security_contingency._batch.decoupled import Reactances, dc_flow, fast_decoupled
from pp_security_contingency._batch.outage_changes import Effects, put_back, take_out
from pp_security_contingency._batch.regulation import Moves, record_and_return, stop_devices
from pp_security_contingency._batch.simd import WIDTH
from pp_security_contingency._batch.topology import SHORTFALL, SURPLUS, Graph, Trail, clear, cut_off

NEWTON, FAST_DECOUPLED, DC = range(3)


@kernel(allocates=False)
def _start(x0: np.ndarray, batch: Batch, c: int, changed: System, x: np.ndarray) -> None:
    """From the intact grid, or from the point and the limits at which the chord method left the case."""
    pack, lane = divmod(c, WIDTH)
    resumes = batch.progress[pack, lane] != UNSOLVED
    for i in range(len(x)):
        e, f = batch.v[pack, i, 0, lane], batch.v[pack, i, 1, lane]
        if resumes and e == e:
            x[i, 0], x[i, 1] = math.atan2(f, e), math.sqrt(e * e + f * f)
        else:
            x[i, 0], x[i, 1] = x0[i, 0], x0[i, 1]
    if not resumes:
        return
    for island in range(batch.imbalance.shape[1]):
        x[changed.controls.slack_nodes[island, 0], 0] = batch.imbalance[pack, island, lane]
    for k, i in enumerate(batch.holder_nodes):
        if changed.kind[i] == PV or at_limit(changed.kind[i]):
            low, high = batch.limit_masks[pack, k, 0] >> lane & 1, batch.limit_masks[pack, k, 1] >> lane & 1
            changed.kind[i] = AT_MIN if low else AT_MAX if high else PV


@kernel(allocates=False)
def solve_each(
    intact: System,
    x0: np.ndarray,
    graph: Graph,
    effects: Effects,
    reactances: Reactances | None,
    changed: System,
    x: np.ndarray,
    work: Work,
    trail: Trail,
    touched: np.ndarray,
    batch: Batch,
    chosen: np.ndarray,
    method: int,
    moves: Moves | None,
) -> None:
    """Solve the chosen cases, each from where it stands in `v` if that is near a solution.

    `reactances` is None for Newton's method, and `moves` without regulators, which spares compiling.
    """
    cases, v, progress, lost = batch.cases, batch.v, batch.progress, batch.lost
    must_settle = method != DC and is_settled(intact, x0)
    for c in chosen:
        own, lane = v[c // WIDTH], c % WIDTH
        n_dead = cut_off(graph, effects, trail, cases[c], lost[c])
        count = take_out(effects, cases[c], changed, touched)
        for k in range(n_dead):
            changed.kind[trail.found[k]] = DEAD
        _start(x0, batch, c, changed, x)
        if reactances is not None:
            if method == DC:
                solved = dc_flow(changed, reactances, trail.is_off, x, work)
            else:
                solved = fast_decoupled(changed, reactances, trail.is_off, x, work)
        elif moves is None:
            solved = solve_persistently(changed, x, work) >= 0
        else:
            stop_devices(moves, trail.is_off)
            solved = solve_regulated(changed, moves.own, x, work) >= 0
            record_and_return(moves, c, intact, changed)
        # Sources that cannot settle mean a collapse at a limit, unless they cannot in the intact grid either.
        solved = solved and (not must_settle or is_settled(changed, x))
        progress[c // WIDTH, lane] = SOLVED if solved else UNSOLVED
        if solved:
            lost[c, SHORTFALL], lost[c, SURPLUS] = unbalanced(changed, x)
        for i in range(len(x)):
            voltage = complex(1.0, x[i, 0]) if method == DC else work.v[i]
            alive = solved and changed.kind[i] != DEAD
            own[i, 0, lane], own[i, 1, lane] = (voltage.real, voltage.imag) if alive else (math.nan, math.nan)
            changed.kind[i] = intact.kind[i]
        put_back(intact, changed, touched, count)
        clear(effects, trail, cases[c], n_dead)


@kernel(allocates=False)
def note_shortfalls(
    intact: System,
    graph: Graph,
    effects: Effects,
    changed: System,
    x: np.ndarray,
    trail: Trail,
    touched: np.ndarray,
    batch: Batch,
    chosen: np.ndarray,
) -> None:
    """For cases that the chord method has solved: what the units cannot make up, in per unit."""
    for c in chosen:
        n_dead = cut_off(graph, effects, trail, batch.cases[c], batch.lost[c])
        count = take_out(effects, batch.cases[c], changed, touched)
        for i in trail.found[:n_dead]:
            changed.kind[i] = DEAD
        for island in range(batch.imbalance.shape[1]):
            x[changed.controls.slack_nodes[island, 0], 0] = batch.imbalance[c // WIDTH, island, c % WIDTH]
        batch.lost[c, SHORTFALL], batch.lost[c, SURPLUS] = unbalanced(changed, x)
        for i in trail.found[:n_dead]:
            changed.kind[i] = intact.kind[i]
        put_back(intact, changed, touched, count)
        clear(effects, trail, batch.cases[c], n_dead)
