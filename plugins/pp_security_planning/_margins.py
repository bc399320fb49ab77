"""Loading margins, as far as a required one needs them."""

from __future__ import annotations

import numpy as np

from pp_security import ConvergenceError, Solver
from pp_security.solver.kernels import PV
from pp_security_cpf import direction_of, margin
from pp_security_planning._criteria import Criteria

# The load at which outages are screened lies this far beyond the required margin, in percent.
_CAUTION_PERCENT = 0.5


def margin_percent(state: Solver, enough: float = np.inf) -> float:
    """As `cpf` finds it, but traced no further than `enough`. It is infinite if nothing can grow."""
    direction = direction_of(state, "proportional")
    growth = state.scheduled_power(direction.injections, direction.sources)
    if not growth[state.system.kind >= PV].any():
        return np.inf
    try:
        return margin(state.copy(), stop_at=1 + enough / direction.percent_per_step).margin_percent
    except ConvergenceError:
        return -100.0


def doubtful_outages(intact: Solver, criteria: Criteria, required: float) -> np.ndarray:
    """The outages that may lack a margin: those without a solution at a little more load than it asks."""
    stressed = intact.for_continuation().copy()
    direction, state = direction_of(stressed, "proportional"), stressed.state
    steps = (required + _CAUTION_PERCENT) / direction.percent_per_step
    stressed.set_schedule(
        state.injection_power + steps * direction.injections, state.source_p + steps * direction.sources
    )
    if not criteria.outages or not stressed.try_solve(thorough=False):
        return np.arange(len(criteria.outages))
    return np.flatnonzero(criteria.scan(criteria.engine(stressed)).diverged)
