"""Compiling the batch's largest kernel in another process."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from pp_security import Solver, cases
from pp_security.limits import Limits
from pp_security.solver import compiling_ahead
from pp_security_contingency._batch.chord.arrays import Batch, Pack, frozen_base
from pp_security_contingency._batch.chord.packs import solve_packs
from pp_security_contingency._batch.losses import Losses
from pp_security_contingency._batch.outage_changes import build_effects
from pp_security_contingency._batch.topology import Trail


def compiling_outage_kernels() -> AbstractContextManager[None]:
    """A context for a study that will solve outages later. On first use, a second core prepares for that."""
    return compiling_ahead(solve_packs, compile_for_no_case)


def compile_for_no_case() -> None:
    """Only the arguments' types matter. So nothing is solved, which would compile Newton's method too."""
    solver = Solver(cases.load("ieee14"))
    grid, source_p = solver.grid, solver.state.source_p
    effects = build_effects(solver, [], source_p, Limits.of(grid))
    graph, base = Losses(solver, effects, source_p).graph, frozen_base(solver.system, solver.x, grid.n_nodes)
    scratch = Pack.of(base), Trail.of(grid.n_nodes, len(grid.branches)), np.zeros(0, dtype=np.int64)
    batch = Batch.of(np.zeros((0, 1), dtype=np.int64), grid.n_nodes, base)
    solve_packs(base, graph, effects, base.system, *scratch, batch, 0)
