"""Telling quickly that a case has no solution, where trying every start would take hundreds of iterations.

Newton's method, damped by Deuflhard's natural monotonicity test, follows the path on which all mismatches
shrink in proportion. That path leads from the intact grid's voltages to the solution, or else to a fold,
where the Jacobian turns singular and no step is short enough.
"""

from __future__ import annotations

import numpy as np

from pp_security.solver.kernels import System, Work, factorize, jacobian, mismatch, substitute, switch_limits

_SHORTEST_STEP, _MOST_STEPS, _MOST_FOLDS = 1 / 64, 60, 3
# A step in radians or per unit below which the limits can be judged.
_SMALL_STEP = 1e-4


def collapses(system: System, x: np.ndarray, work: Work) -> bool:
    """Whether the way from `x` ends at a fold that no source can leave. False also when in doubt."""
    work.releases[:] = 0
    share, folds = 1.0, 0
    for _ in range(_MOST_STEPS):
        mismatch(system, x, work)
        jacobian(system, x, work)
        factorize(system.pattern, work.lu, work.place)
        step = _newton_step(system, work).copy()
        if not np.isfinite(step).all():
            return False
        share = _longest_share(system, x, work, step, min(1.0, 2 * share))
        x -= share * step
        if share and np.abs(step).max() > _SMALL_STEP:
            continue
        mismatch(system, x, work)
        folds += not share
        if not switch_limits(system, x, work, 0.0) or folds == _MOST_FOLDS:
            return not share
        share = 1.0
    return False


def _newton_step(system: System, work: Work) -> np.ndarray:
    substitute(system.pattern, work.lu, work.residual)
    return work.residual


def _longest_share(system: System, x: np.ndarray, work: Work, step: np.ndarray, share: float) -> float:
    """The share of a step after which the same factors ask for a shorter one, or zero if there is none."""
    length = np.linalg.norm(step)
    while share >= _SHORTEST_STEP:
        mismatch(system, x - share * step, work)
        if np.linalg.norm(_newton_step(system, work)) <= max((1 - share / 4) * length, _SMALL_STEP):
            return share
        share /= 2
    return 0.0
