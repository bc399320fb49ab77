"""The solution curve as kernels see it: a point, its tangent, and the geometry between them.

A point has a row (angle, magnitude) per node, and a last row (multiplier, 0).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import (
    PV,
    System,
    Work,
    factorize,
    jacobian,
    mismatch,
    q_weight,
    substitute,
)

# So short a step stays on its curve, whatever the pivots say. Equal feeders, for one, fold at the same point.
TRUSTED = 1e-4
_LEAST_COSINE, _STRAIGHT_COSINE = 0.8, 0.999


class Curve(NamedTuple):
    base: np.ndarray  # the scheduled power is base + multiplier * growth, in the form of `System.power`
    growth: np.ndarray
    point: np.ndarray
    tangent: np.ndarray  # of unit length, from the factors that `Work.lu` now holds
    start: np.ndarray  # the point and the tangent at which the present step began
    heading: np.ndarray
    metric: np.ndarray  # each entry's weight in lengths and angles
    per_reach: np.ndarray  # one over the most that each entry may move in a step


@kernel(allocates=False)
def dot(curve: Curve, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += curve.metric[i, 0] * a[i, 0] * b[i, 0] + curve.metric[i, 1] * a[i, 1] * b[i, 1]
    return total


@kernel(allocates=False)
def combine(target: np.ndarray, a: np.ndarray, scale: float, b: np.ndarray) -> None:
    """target = a + scale * b, over the rows of b."""
    for i in range(len(b)):
        target[i, 0], target[i, 1] = a[i, 0] + scale * b[i, 0], a[i, 1] + scale * b[i, 1]


@kernel(allocates=False)
def evaluate(system: System, work: Work, curve: Curve) -> float:
    """`mismatch` at the point, under the load that its multiplier stands for."""
    multiplier = curve.point[-1, 0]
    for i in range(len(curve.base)):
        for order in range(3):
            base, growth = curve.base[i, order], curve.growth[i, order]
            system.power[i, order] = complex(
                base.real + multiplier * growth.real, base.imag + multiplier * growth.imag
            )
    return mismatch(system, curve.point[:-1], work)


@kernel(allocates=False)
def growth_of_equations(system: System, curve: Curve, out: np.ndarray) -> None:
    """Minus the derivative of each residual by the multiplier."""
    for i in range(len(curve.growth)):
        vm = curve.point[i, 1]
        power = curve.growth[i, 0] + vm * (curve.growth[i, 1] + vm * curve.growth[i, 2])
        out[i, 0], out[i, 1] = power.real, power.imag * q_weight(system, i)
    for i in range(len(curve.growth)):
        if system.kind[i] < PV:
            out[i, 0] = 0.0


@kernel(allocates=False)
def update_tangent(system: System, work: Work, curve: Curve) -> None:
    """Factorise where `evaluate` last stood, and find the tangent on the side of `heading`."""
    tangent = curve.tangent
    jacobian(system, curve.point[:-1], work)
    factorize(system.pattern, work.lu, work.place)
    growth_of_equations(system, curve, tangent)
    substitute(system.pattern, work.lu, tangent[:-1])
    tangent[-1, 0] = 1.0
    scale = math.copysign(1 / math.sqrt(dot(curve, tangent, tangent)), dot(curve, tangent, curve.heading))
    for i in range(len(tangent)):
        tangent[i, 0] *= scale
        tangent[i, 1] *= scale


@kernel(allocates=False)
def unstable_modes(system: System, work: Work) -> int:
    """The negative pivots. The Jacobian is nearly symmetric, so they count its negative modes."""
    count, lu = 0, work.lu
    for d in system.pattern.lu_diagonal:
        count += lu[d, 0] * lu[d, 3] < lu[d, 1] * lu[d, 2]
    return count


@kernel(allocates=False)
def on_same_curve(system: System, work: Work, curve: Curve, length: float, modes: int) -> bool:
    """Whether the point, with its new tangent, can lie on the curve through the start, which had `modes`.

    Close to collapse, other curves run nearby on which some other part of the grid is on its lower branch.
    Along one curve a mode changes sign exactly where the multiplier turns.
    """
    turned = curve.tangent[-1, 0] * curve.heading[-1, 0] < 0
    onward = turned or (curve.point[-1, 0] - curve.start[-1, 0]) * curve.heading[-1, 0] > 0
    cosine, flipped = dot(curve, curve.tangent, curve.heading), abs(unstable_modes(system, work) - modes)
    if cosine > _STRAIGHT_COSINE:
        # Two pivots can flip together with no mode behind them. On a straight piece that is no jump.
        flipped %= 2
    return length < TRUSTED or (onward and cosine > _LEAST_COSINE and flipped == turned)
