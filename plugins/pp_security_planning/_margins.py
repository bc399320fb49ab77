"""Loading margins, as far as a required one needs them."""

from __future__ import annotations

import numpy as np

from pp_security import ConvergenceError, Solver
from pp_security.solver.kernels import PV
from pp_security_contingency import OutageMargins
from pp_security_cpf import direction_of, margin
from pp_security_planning._criteria import Criteria


def margin_percent(state: Solver, enough: float = np.inf) -> float:
    """As `cpf` finds it, but traced no further than `enough`. It is infinite if nothing can grow."""
    if not _can_grow(state):
        return np.inf
    per_step = direction_of(state, "proportional").percent_per_step
    try:
        return margin(state.copy(), stop_at=1 + enough / per_step).margin_percent
    except ConvergenceError:
        return -100.0


def doubtful_outages(intact: Solver, criteria: Criteria, required: float) -> np.ndarray:
    """The outages that must be traced to know whether they keep a margin."""
    if not criteria.outages or not _can_grow(intact):
        return np.arange(len(criteria.outages))
    margins, cases = OutageMargins.of(intact, criteria.outages)
    return np.flatnonzero(margins.doubtful(cases, 1 + required / margins.intact.percent_per_step))


def _can_grow(state: Solver) -> bool:
    direction = direction_of(state, "proportional")
    growth = state.scheduled_power(direction.injections, direction.sources)
    return bool(growth[state.system.kind >= PV].any())
