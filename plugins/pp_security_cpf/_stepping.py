"""One step along the curve: as far as it is smooth, or to the first limit or fold."""

from __future__ import annotations

import math

from pp_security.solver import kernel
from pp_security.solver.kernels import LOWEST_VM_PU, System, Work
from pp_security_cpf._corrector import NO_LIMIT, PROBE, correct, locate_fold
from pp_security_cpf._curve import Curve, combine, evaluate, on_same_curve, unstable_modes, update_tangent
from pp_security_cpf._limits import CROSSED, Limits, headroom

FOLD, STALLED = -2, -3
# The corrector's move over the step's length: steps aim at the first, and are refused above the second.
_AIMED_DRIFT, _MOST_DRIFT = 0.1, 0.4
_SHORTEST = 1e-9


@kernel(allocates=False)
def advance(
    system: System, work: Work, curve: Curve, limits: Limits, step: float, rising: int
) -> tuple[int, float, float]:
    """Move the point. Return the limit met (or NO_LIMIT, FOLD, STALLED), the length moved, and the next step.

    `rising` is the sign of the multiplier's change.
    """
    combine(curve.start, curve.point, 0.0, curve.point)
    combine(curve.heading, curve.tangent, 0.0, curve.tangent)
    modes, step = unstable_modes(system, work), min(step, _longest(curve))
    target, length = _first_ahead(system, curve, limits, step)
    if target != NO_LIMIT and limits.before[target] <= CROSSED:
        return target, 0.0, step
    for _ in range(80):
        met, length, share, drift = _attempt(system, work, curve, limits, target, length, rising, modes)
        if share == 1:
            return met, length, max(0.0 if met == NO_LIMIT else step, _next(length, drift))
        target, length = met, length * share
        _return_to_start(system, work, curve)
        if target == NO_LIMIT and length < _SHORTEST:
            break
    return STALLED, 0.0, step


@kernel(allocates=False)
def _attempt(
    system: System,
    work: Work,
    curve: Curve,
    limits: Limits,
    target: int,
    length: float,
    rising: int,
    modes: int,
) -> tuple[int, float, float, float]:
    """Predict and correct. Return what was met, the length, the share of it that holds, and the drift.

    With a share under 1 the step must be tried again at that share, aimed at what was met.
    """
    refused = NO_LIMIT, length, 0.5, 0.0
    combine(curve.point, curve.start, length, curve.heading)
    if not correct(system, work, curve, limits, target, length):
        return refused
    moved, drift = _progress(curve)
    if not moved > 0 or (drift > _MOST_DRIFT and moved > 100 * _SHORTEST):
        return refused
    crossed, share = _first_crossed(system, curve, limits)
    if share < 1:
        return crossed, moved, share, drift
    update_tangent(system, work, curve)
    if not on_same_curve(system, work, curve, moved, modes):
        return refused
    if rising * curve.tangent[-1, 0] > 0:
        return target, moved, 1.0, drift
    if not locate_fold(system, work, curve, limits, moved, rising, modes):
        return refused
    crossed, share = _first_crossed(system, curve, limits)
    return crossed if share < 1 else FOLD, _progress(curve)[0], share, drift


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
    first, length = NO_LIMIT, step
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
    first, share = NO_LIMIT, 1.0
    for k in range(len(limits.bound)):
        before, after = limits.before[k], headroom(system, curve, limits, k, 0.0)
        if after < min(before, 0.0) - CROSSED:
            # A limit that the step began on cannot be aimed at, since the start itself meets it.
            began_on_it = before <= CROSSED
            part = 0.5 if began_on_it else before / (before - after)
            if part < share:
                first, share = NO_LIMIT if began_on_it else k, part
    return first, share
