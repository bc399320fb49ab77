"""Plans solved by the engine's Newton kernels, and the response of the voltages to one more bank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import PQ, System, Work, factorize, jacobian, solve_with_limits, substitute

_ITERATIONS, _DAMPED_ITERATIONS, _DAMPED_STEP_PU = 12, 25, 0.1


class Base(NamedTuple):
    """The grid without new banks. Every plan starts from it, so no result depends on the one before."""

    power: np.ndarray  # (levels, nodes, 3), as `System.power`
    x: np.ndarray  # (levels, nodes, 2): the solutions
    kind: np.ndarray  # with no source at a limit
    sites: np.ndarray  # the node of each site
    exponent: int  # a bank gives q V^exponent


@kernel
def newton_plans(system: System, work: Work, base: Base, q: np.ndarray, voltages: np.ndarray) -> None:
    """Solve those of `voltages` (plans, levels, nodes) that are NaN, for `q` (plans, sites, levels)."""
    x = np.empty_like(base.x[0])
    for plan in range(len(q)):
        for level in range(len(base.x)):
            if np.isnan(voltages[plan, level, 0].real):
                if not _solve(system, work, base, q[plan], level, x):
                    break
                for i in range(voltages.shape[2]):
                    voltages[plan, level, i] = work.v[i]


@kernel
def linearise(
    system: System,
    work: Work,
    base: Base,
    q: np.ndarray,
    pool: np.ndarray,
    levels: np.ndarray,
    voltages: np.ndarray,
    changes: np.ndarray,
) -> bool:
    """Fill one plan's `voltages` (levels, nodes), and their `changes` (levels, pool, nodes) per unit of q.

    A change is relative: its real part is that of ln |V|, and its imaginary part that of the angle.
    """
    x, step = np.empty_like(base.x[0]), np.empty_like(base.x[0])
    for row, level in enumerate(levels):
        if not _solve(system, work, base, q, level, x):
            return False
        jacobian(system, x, work)
        factorize(system.pattern, work.lu, work.place)
        for i in range(voltages.shape[1]):
            voltages[row, i] = work.v[i]
        for place, site in enumerate(pool):
            node = base.sites[site]
            step.fill(0.0)
            if system.kind[node] >= PQ:
                step[node, 1] = x[node, 1] ** base.exponent
            substitute(system.pattern, work.lu, step)
            for i in range(voltages.shape[1]):
                changes[row, place, i] = complex(step[i, 1] / x[i, 1], step[i, 0])
    return True


@kernel(allocates=False)
def _solve(system: System, work: Work, base: Base, q: np.ndarray, level: int, x: np.ndarray) -> bool:
    for iterations, max_step in ((_ITERATIONS, np.inf), (_DAMPED_ITERATIONS, _DAMPED_STEP_PU)):
        for i in range(len(x)):
            x[i, 0], x[i, 1], system.kind[i] = base.x[level, i, 0], base.x[level, i, 1], base.kind[i]
            for exponent in range(3):
                system.power[i, exponent] = base.power[level, i, exponent]
        for site in range(len(base.sites)):
            system.power[base.sites[site], base.exponent] += 1j * q[site, level]
        if solve_with_limits(system, x, work, iterations, max_step, 0.0) >= 0:
            return True
    return False
