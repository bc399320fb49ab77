"""One step along the curve: as far as it is smooth, or to the first limit or fold."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import LOWEST_VM_PU, System, Work
from pp_security_cpf._corrector import NO_LIMIT, PROBE, correct, locate_fold
from pp_security_cpf._curve import Curve, combine, dot, evaluate, update_tangent
from pp_security_cpf._limits import CROSSED, Limits, headroom

FOLD, STALLED = -2, -3
# The corrector's move over the step's length: steps aim at the first, and are refused above the second.
_AIMED_DRIFT, _MOST_DRIFT = 0.1, 0.4
_SHORTEST = 1e-9
# So short a step stays on its branch, whatever the determinant says. Equal feeders fold at the same point.
_TRUSTED = 1e-4


@kernel(allocates=False)
def advance(
    system: System, work: Work, curve: Curve, limits: Limits, step: float, rising: int, orientation: int
) -> tuple[int, float, float]:
    """Move the point. Return the limit met (or NO_LIMIT, FOLD, STALLED), the length moved, and the next step.

    `rising` is the sign of the multiplier's change. Times the determinant's sign it gives `orientation`, which
    is constant along a curve: if it flips, the corrector has jumped to another one.
    """
    combine(curve.start, curve.point, 0.0, curve.point)
    combine(curve.heading, curve.tangent, 0.0, curve.tangent)
    step = min(step, _longest(curve))
    target, length = _first_ahead(system, curve, limits, step)
    if target != NO_LIMIT and limits.before[target] <= CROSSED:
        return target, 0.0, step
    for _ in range(80):
        combine(curve.point, curve.start, length, curve.heading)
        crossed, share = np.int64(NO_LIMIT), 0.5
        if correct(system, work, curve, limits, target, length):
            moved, drift = _progress(curve)
            if moved > 0 and (drift < _MOST_DRIFT or moved < 100 * _SHORTEST):
                crossed, share = _first_crossed(system, curve, limits)
                length = moved
                if share == 1:
                    share, sign = 0.5, update_tangent(system, work, curve)
                    now_rising = 1 if curve.tangent[-1, 0] > 0 else -1
                    if sign * now_rising == orientation or moved < _TRUSTED:
                        if now_rising == rising:
                            return (
                                target,
                                moved,
                                max(step if target != NO_LIMIT else 0.0, _next(moved, drift)),
                            )
                        if locate_fold(system, work, curve, limits, moved, rising):
                            length = _progress(curve)[0]
                            crossed, share = _first_crossed(system, curve, limits)
                            if share == 1:
                                return FOLD, length, step
        target, length = crossed, length * share
        _return_to_start(system, work, curve)
        if target == NO_LIMIT and length < _SHORTEST:
            break
    return STALLED, 0.0, step


@kernel(allocates=False, inline=True)
def _next(length: float, drift: float) -> float:
    return length * min(3.0, max(0.5, _AIMED_DRIFT / max(drift, 1e-9)))


@kernel(allocates=False)
def _return_to_start(system: System, work: Work, curve: Curve) -> None:
    combine(curve.point, curve.start, 0.0, curve.start)
    evaluate(system, work, curve)
    update_tangent(system, work, curve)


@kernel(allocates=False)
def _longest(curve: Curve) -> float:
    fastest = 0.0
    for i in range(len(curve.heading)):
        for entry in range(2):
            fastest = max(fastest, abs(curve.heading[i, entry]) * curve.per_reach[i, entry])
    return 1 / fastest


@kernel(allocates=False)
def _progress(curve: Curve) -> tuple[float, float]:
    """How far the point is along the heading, and how far to its side for each unit of that."""
    along, squared, lowest = 0.0, 0.0, math.inf
    for i in range(len(curve.point)):
        for entry in range(2):
            move = curve.point[i, entry] - curve.start[i, entry]
            along += curve.metric[i, entry] * move * curve.heading[i, entry]
            squared += curve.metric[i, entry] * move * move
        if i < len(curve.base):
            lowest = min(lowest, curve.point[i, 1])
    return along if lowest > LOWEST_VM_PU else -1.0, math.sqrt(max(squared - along * along, 0.0)) / along


@kernel(allocates=False)
def _first_ahead(system: System, curve: Curve, limits: Limits, step: float) -> tuple[int, float]:
    """The limit that the tangent meets first within a step, and where. Fills `limits.before`."""
    first, length = np.int64(NO_LIMIT), step
    for k in range(len(limits.bound)):
        limits.before[k] = here = headroom(system, curve, limits, k, 0.0)
        if here < math.inf:
            slope = (headroom(system, curve, limits, k, PROBE) - here) / PROBE
            if slope < 0 and here + slope * step < -CROSSED and max(here, 0.0) < -slope * length:
                first, length = k, max(here, 0.0) / -slope
    return first, length


@kernel(allocates=False)
def _first_crossed(system: System, curve: Curve, limits: Limits) -> tuple[int, float]:
    """The limit that the step passed first, and the share of the step before it. The share is 1 if none."""
    first, share = np.int64(NO_LIMIT), 1.0
    for k in range(len(limits.bound)):
        before, after = limits.before[k], headroom(system, curve, limits, k, 0.0)
        if after < min(before, 0.0) - CROSSED:
            # A limit that the step began on cannot be aimed at, since the start itself meets it.
            began_on_it = before <= CROSSED
            part = 0.5 if began_on_it else before / (before - after)
            if part < share:
                first, share = NO_LIMIT if began_on_it else k, part
    return first, share
