"""Back onto the curve from a predicted point: across the heading, at a limit, or at a fold."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import System, Work, substitute
from pp_security_cpf._curve import TRUSTED, Curve, combine, dot, evaluate, on_same_curve, update_tangent
from pp_security_cpf._limits import Limits, headroom

# Typed, since numba would compile a kernel a second time for a literal argument.
NO_LIMIT: Any = np.int64(-1)
# The move along a tangent from which a slope is taken.
PROBE = 1e-6
_ITERATIONS = 25
# Old factors are kept while each iteration leaves less than this of the error.
_SLOW = 0.15
_FOLD_TOLERANCE = 1e-6


@kernel(allocates=False)
def correct(system: System, work: Work, curve: Curve, limits: Limits, target: int, length: float) -> bool:
    """Pseudo-arc-length corrector. With a `target` it also slides along the curve until that limit is met.

    The bordered system is solved by block elimination: the plain Newton step, plus as much of the tangent as
    puts the point back in its hyperplane. Near a fold both are huge, and their sum is not.
    """
    point, last, renewed, slid = curve.point, np.inf, 0, 0.0
    for _ in range(_ITERATIONS):
        error = evaluate(system, work, curve)
        if target != NO_LIMIT:
            error = max(error, abs(headroom(system, curve, limits, target, 0.0)))
        if error <= 1:
            return True
        if not error < 1e22 or (renewed >= 2 and error > last) or renewed > 5:
            return False
        if error > _SLOW * last:
            update_tangent(system, work, curve)
            renewed += 1
        last = error
        substitute(system.pattern, work.lu, work.residual)
        combine(point, point, -1.0, work.residual)
        back = dot(curve, work.residual, curve.heading) / dot(curve, curve.tangent, curve.heading)
        combine(point, point, back, curve.tangent)
        if target != NO_LIMIT:
            here = headroom(system, curve, limits, target, 0.0)
            slide = PROBE * here / (here - headroom(system, curve, limits, target, PROBE))
            slid += slide
            if not abs(slid) <= length + PROBE:
                return False
            combine(point, point, slide, curve.tangent)
    return False


@kernel(allocates=False)
def locate_fold(
    system: System, work: Work, curve: Curve, limits: Limits, length: float, rising: int, modes: int
) -> bool:
    """The multiplier has turned within `length` of the start: move to where its slope is zero.

    This is regula falsi with the Anderson-Björck scaling.
    """
    kept, kept_slope = 0.0, max(rising * curve.heading[-1, 0], 1e-300)
    here, slope = length, rising * curve.tangent[-1, 0]
    tolerance = _FOLD_TOLERANCE * (kept_slope - slope)
    highest = max(rising * curve.start[-1, 0], rising * curve.point[-1, 0])
    for _ in range(40):
        if abs(slope) <= tolerance or abs(here - kept) < 1e-9:
            return rising * curve.point[-1, 0] >= highest - 1e-7 * abs(highest) or length < TRUSTED
        guess = here - slope * (here - kept) / (slope - kept_slope)
        combine(
            curve.point, curve.point, (guess - here) / dot(curve, curve.tangent, curve.heading), curve.tangent
        )
        if not correct(system, work, curve, limits, NO_LIMIT, length):
            return False
        update_tangent(system, work, curve)
        if not on_same_curve(system, work, curve, length, modes):
            return False
        new_slope = rising * curve.tangent[-1, 0]
        if new_slope * slope < 0:
            kept, kept_slope = here, slope
        else:
            kept_slope *= 1 - new_slope / slope if abs(new_slope) < abs(slope) else 0.5
        here, slope = guess, new_slope
    return False
