"""Newton's method, and the outer loop that holds sources at their limits."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._equations import jacobian, mismatch, q_limit, regulation_error
from pp_security.solver._lu import factorize, substitute
from pp_security.solver._system import AT_MAX, AT_MIN, DEAD, PV, System, Work, at_limit, limit_side

# A node without load also balances at zero volts, and that is no solution.
LOWEST_VM_PU = 0.02
# A node that has left its limit this often stays there, so the outer loop cannot cycle.
MOST_RELEASES = 4
_MOST_ABOVE_SET_POINT_PU = 0.1
VM_TOLERANCE_PU = 1e-8
Q_TOLERANCES = 10.0
_QUICK_ITERATIONS, _WATCHFUL_ITERATIONS, _WATCHFUL_STEP_PU = 15, 60, 0.05


@kernel(allocates=False)
def newton(system: System, x: np.ndarray, work: Work, max_iterations: int, max_step: float) -> int:
    """Solve from `x`, in place, with the kinds as they are. Return the iterations taken, or -1.

    A step is shortened so that no magnitude moves more than `max_step` pu; pass infinity for plain Newton.
    """
    for iteration in range(max_iterations + 1):
        error = mismatch(system, x, work)
        if error <= 1:
            return iteration if is_physical(x) else -1
        if iteration == max_iterations or error > 1e22:
            break
        jacobian(system, x, work)
        factorize(system.pattern, work.lu, work.place)
        substitute(system.pattern, work.lu, work.residual)
        take_step(x, work.residual, max_step)
    return -1


@kernel(allocates=False)
def is_physical(x: np.ndarray) -> bool:
    lowest = math.inf
    for i in range(len(x)):
        lowest = min(lowest, x[i, 1])
    return lowest > LOWEST_VM_PU


@kernel(allocates=False)
def take_step(x: np.ndarray, step: np.ndarray, max_step: float) -> None:
    largest = 0.0
    for i in range(len(x)):
        largest = max(largest, abs(step[i, 1]))
    scale = max_step / largest if largest > max_step else 1.0
    for i in range(len(x)):
        x[i, 0] -= scale * step[i, 0]
        x[i, 1] -= scale * step[i, 1]


@kernel(allocates=False, inline=True)
def _overshoot(system: System, x: np.ndarray, work: Work, i: int) -> float:
    """How far a PV node's Q is above (positive) or below (negative) its range."""
    q, slack = work.excess[i].imag, Q_TOLERANCES / system.weight[i]
    over, under = q - q_limit(system, i, 1, x[i, 1]), q - q_limit(system, i, 0, x[i, 1])
    return over if over > slack else under if under < -slack else 0.0


@kernel(allocates=False)
def wants_control(system: System, x: np.ndarray, i: int) -> bool:
    """Whether the voltage that a node at a Q limit regulates has crossed its set point."""
    side = limit_side(system.kind[i])
    past = regulation_error(system, i, x[system.regulated[i], 1], q_limit(system, i, side, x[i, 1]))
    return (past if side else -past) > VM_TOLERANCE_PU


@kernel(allocates=False, inline=True)
def _regains_control(system: System, x: np.ndarray, i: int) -> bool:
    return at_limit(system.kind[i]) and system.releasable[i] and wants_control(system, x, i)


@kernel(allocates=False)
def mark_unsettled(system: System, x: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(found)):
        found[i] = _regains_control(system, x, i)


@kernel(allocates=False)
def is_settled(system: System, x: np.ndarray) -> bool:
    """False if some source was left at a Q limit, although its voltage says that it should regulate."""
    n_unsettled = 0
    for i in range(len(x)):
        n_unsettled += _regains_control(system, x, i)
    return n_unsettled == 0


@kernel(allocates=False)
def switch_limits(system: System, x: np.ndarray, work: Work, share: float) -> int:
    """After a solution, change the kinds that it contradicts, and return how many.

    Nodes past a limit go to it, if they overshoot by at least `share` of the worst. Nodes at a limit
    regain control if their voltage has crossed the set point. Zero `work.releases` before the first call.
    """
    kind, controls = system.kind, system.controls
    worst, changed = 0.0, 0
    for i in range(len(kind)):
        if kind[i] == PV:
            worst = max(worst, abs(_overshoot(system, x, work, i)))
    for i in range(len(kind)):
        if kind[i] == PV and worst > 0:
            overshoot = _overshoot(system, x, work, i)
            if abs(overshoot) > share * worst:
                kind[i] = AT_MAX if overshoot > 0 else AT_MIN
                changed += 1
        elif work.releases[i] < MOST_RELEASES and _regains_control(system, x, i):
            kind[i] = PV
            work.releases[i] += 1
            changed += 1
    for k in range(len(controls.series_nodes)):
        c = controls.series_nodes[k, 0]
        allowed = min(max(x[c, 0], controls.series_settings[k, 1]), controls.series_settings[k, 2])
        if kind[c] == PV and allowed != x[c, 0]:
            kind[c], x[c, 0] = DEAD, allowed
            changed += 1
    return changed


@kernel(allocates=False)
def solve_with_limits(
    system: System, x: np.ndarray, work: Work, max_iterations: int, max_step: float, share: float
) -> int:
    """`newton` and `switch_limits` in turn until nothing switches. Return all the iterations, or -1."""
    for i in range(len(x)):
        work.releases[i] = 0
    total = 0
    while True:
        iterations = newton(system, x, work, max_iterations, max_step)
        if iterations < 0:
            return -1
        total += iterations
        if switch_limits(system, x, work, share) == 0:
            return -1 if _is_stuck_high(system, x) else total


@kernel(allocates=False)
def _is_stuck_high(system: System, x: np.ndarray) -> bool:
    """Whether a source that kept switching was left at its upper limit, far above its set point.

    The equations have such a root beyond a collapse, with voltages up to 2 pu. No regulator would stay there.
    """
    for i in range(len(x)):
        is_high = x[system.regulated[i], 1] > system.vm_set[i] + _MOST_ABOVE_SET_POINT_PU
        if is_high and system.kind[i] == AT_MAX and _regains_control(system, x, i):
            return True
    return False


@kernel(allocates=False)
def solve_watchfully(system: System, x: np.ndarray, work: Work, share: float) -> int:
    """As `solve_with_limits`, but in short steps, with the limits applied on the way.

    Without its limits, a unit that cannot reach the bus that it holds has no solution to converge to.
    """
    for i in range(len(x)):
        work.releases[i] = 0
    for iteration in range(_WATCHFUL_ITERATIONS):
        error = mismatch(system, x, work)
        if iteration and switch_limits(system, x, work, share):
            error = mismatch(system, x, work)
        elif error <= 1:
            break
        if not error < 1e22 or not is_physical(x):
            return -1
        jacobian(system, x, work)
        factorize(system.pattern, work.lu, work.place)
        substitute(system.pattern, work.lu, work.residual)
        take_step(x, work.residual, _WATCHFUL_STEP_PU)
    return solve_with_limits(system, x, work, _QUICK_ITERATIONS, np.inf, share)


@kernel(allocates=False)
def solve_persistently(system: System, x: np.ndarray, work: Work) -> int:
    """`solve_with_limits`; and where a remote control defeats it, `solve_watchfully` from the same start."""
    if len(system.droop) == 0:
        return solve_with_limits(system, x, work, _QUICK_ITERATIONS, np.inf, 0.0)
    for i in range(len(x)):
        work.start[i, 0], work.start[i, 1], work.start[i, 2] = x[i, 0], x[i, 1], system.kind[i]
    iterations = solve_with_limits(system, x, work, _QUICK_ITERATIONS // 2, np.inf, 0.0)
    if iterations >= 0:
        return iterations
    for i in range(len(x)):
        x[i, 0], x[i, 1], system.kind[i] = work.start[i, 0], work.start[i, 1], work.start[i, 2]
    return solve_watchfully(system, x, work, 0.0)
