"""Cases that get a factorisation of their own, still in compiled code."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, System, Work, solve_persistently, solve_regulated, unbalanced
from pp_security_contingency._batch.chord import SOLVED, UNSOLVED
from pp_security_contingency._batch.decoupled import Reactances, dc_flow, fast_decoupled
from pp_security_contingency._batch.outage_changes import Effects, put_back, take_out
from pp_security_contingency._batch.regulation import Moves, record_and_return, stop_devices
from pp_security_contingency._batch.simd import WIDTH
from pp_security_contingency._batch.topology import SHORTFALL, SURPLUS, Graph, Trail, clear, cut_off

NEWTON, FAST_DECOUPLED, DC = range(3)


@kernel(allocates=False)
def _start(x0: np.ndarray, v: np.ndarray, lane: int, resume: bool, x: np.ndarray) -> None:
    for i in range(len(x)):
        e, f = v[i, 0, lane], v[i, 1, lane]
        if resume and e == e:
            x[i, 0], x[i, 1] = math.atan2(f, e), math.sqrt(e * e + f * f)
        else:
            x[i, 0], x[i, 1] = x0[i, 0], x0[i, 1]


@kernel(allocates=False)
def solve_each(
    intact: System,
    x0: np.ndarray,
    graph: Graph,
    effects: Effects,
    reactances: Reactances,
    changed: System,
    x: np.ndarray,
    work: Work,
    trail: Trail,
    touched: np.ndarray,
    cases: np.ndarray,
    chosen: np.ndarray,
    method: int,
    v: np.ndarray,
    progress: np.ndarray,
    lost: np.ndarray,
    moves: Moves | None,
) -> None:
    """Solve the chosen cases, each from where it stands in `v` if that is near a solution."""
    for c in chosen:
        own, lane = v[c // WIDTH], c % WIDTH
        n_dead = cut_off(graph, effects, trail, cases[c], lost[c])
        count = take_out(effects, cases[c], changed, touched)
        for k in range(n_dead):
            changed.kind[trail.found[k]] = DEAD
        _start(x0, own, lane, progress[c // WIDTH, lane] != UNSOLVED, x)
        if method == DC:
            solved = dc_flow(changed, reactances, trail.is_off, x, work)
        elif method == FAST_DECOUPLED:
            solved = fast_decoupled(changed, reactances, trail.is_off, x, work)
        elif moves is None:
            solved = solve_persistently(changed, x, work) >= 0
        else:
            stop_devices(moves, trail.is_off)
            solved = solve_regulated(changed, moves.own, x, work) >= 0
            record_and_return(moves, c, intact, changed)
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
