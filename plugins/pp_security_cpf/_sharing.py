"""A step that many Q limits share.

The sources switch while the point is corrected, so the step ends on the curve without having stopped at each
corner. It is kept only if no collapse can lie inside it. Else it shrinks, until the limits come one by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver.kernels import (
    LOWEST_VM_PU,
    PQ,
    PV,
    System,
    Work,
    at_limit,
    inertia,
    limit_kind,
    substitute,
)
from pp_security_cpf._corrector import NO_LIMIT, PROBE, correct
from pp_security_cpf._curve import Curve, dot, evaluate, update_tangent
from pp_security_cpf._limits import CROSSED, REACTIVE, Limits, fill_headroom

# A shared step costs about as much as this many plain ones.
_FEWEST_LIMITS = 4
_MOST_ROUNDS = 12
# Limits make voltages fall faster than predicted. This is how much further than a step's reach they may go.
_MOST_OVERREACH = 1.5
_AFTER_SUCCESS, _AFTER_REFUSAL, _AFTER_PLAIN_STEP = 1.5, 0.4, 1.1


class Switch(NamedTuple):
    multiplier: float  # interpolated
    node: int
    kind: int  # what the node becomes


class SharedStep(NamedTuple):
    met: int  # the limit at which it ends, or NO_LIMIT
    length: float
    switches: list[Switch]


class _Outlook(NamedTuple):
    """The limits as a point sees them along its tangent."""

    multiplier: float
    rise: float  # of the multiplier, per length
    room: np.ndarray
    slope: np.ndarray

    def zero_at(self, rows: np.ndarray) -> np.ndarray:
        """The multiplier at which the tangent meets each of some limits, ahead or behind."""
        with np.errstate(all="ignore"):
            return self.multiplier - self.rise * self.room[rows] / self.slope[rows]


class Sharing:
    """Takes shared steps up a curve, each at most `reach` times as long as a plain step may be."""

    def __init__(self, system: System, work: Work, curve: Curve, reach: float) -> None:
        self._system, self._work, self._curve, self._reach = system, work, curve, reach
        self._length = np.inf

    def step(self, limits: Limits, longest: float) -> SharedStep | None:
        """Move the point, or leave all as it is and return None if the next limit needs a step of its own."""
        system, curve = self._system, self._curve
        # A limit that is never released depends on the order of events, so it is always located.
        shares = limits.watched[:, 0] == REACTIVE
        shares[shares] = system.releasable[limits.watched[shares, 2]]
        if shares.sum() < _FEWEST_LIMITS:
            return None
        start = self._outlook(limits)
        with np.errstate(all="ignore"):
            distance = np.where(start.slope < 0, np.maximum(start.room, 0) / -start.slope, np.inf)
        first_other = int(np.where(shares, np.inf, distance).argmin())
        longest = min(longest, self._reach / np.abs(curve.tangent * curve.per_reach).max())
        kind, modes = system.kind.copy(), inertia(system, self._work)
        curve.start[:], curve.heading[:] = curve.point, curve.tangent
        while True:
            length = min(self._length, longest, distance[first_other])
            target = first_other if length == distance[first_other] else NO_LIMIT
            ahead = shares & (distance < length)
            if ahead.sum() < _FEWEST_LIMITS:
                self._length = float(self._length) * _AFTER_PLAIN_STEP
                return None
            curve.point[:] = curve.start + length * curve.heading
            was_limited = self._settle(limits, shares, ahead, target, length)
            if was_limited is not None and self._holds(was_limited | at_limit(kind), modes):
                end = self._outlook(limits)
                if not (end.room < np.minimum(start.room, 0) - CROSSED).any():
                    self._length = length * min(_AFTER_SUCCESS, self._reach / self._share_of_reach())
                    return SharedStep(int(target), length, _switches(limits, kind, system.kind, start, end))
            self._length = _AFTER_REFUSAL * length
            curve.point[:], system.kind[:] = curve.start, kind
            self._factorize()

    def _room(self, limits: Limits, along: float = 0.0) -> np.ndarray:
        room = np.empty(len(limits.bound))
        fill_headroom(self._system, self._curve, limits, along, room)
        return room

    def _outlook(self, limits: Limits) -> _Outlook:
        room = self._room(limits)
        with np.errstate(invalid="ignore"):
            slope = (self._room(limits, PROBE) - room) / PROBE
        return _Outlook(self._curve.point[-1, 0], self._curve.tangent[-1, 0], room, slope)

    def _factorize(self) -> None:
        evaluate(self._system, self._work, self._curve)
        update_tangent(self._system, self._work, self._curve)

    def _share_of_reach(self) -> float:
        curve = self._curve
        return float(np.abs((curve.point - curve.start) * curve.per_reach).max())

    def _settle(
        self, limits: Limits, shares: np.ndarray, passed: np.ndarray, target: int, length: float
    ) -> np.ndarray | None:
        """Switch and correct in turn. Return the nodes that were at a limit meanwhile, or None on failure."""
        system, work, curve = self._system, self._work, self._curve
        was_limited = np.zeros(len(system.kind), dtype=bool)
        for _ in range(_MOST_ROUNDS):
            _, side, node = limits.watched[passed].T
            system.kind[node] = np.where(system.kind[node] == PV, limit_kind(side), PV)
            was_limited[node] = True
            # One Newton step shows most of the next switches, so only the last round goes to the tolerance.
            self._factorize()
            substitute(system.pattern, work.lu, work.residual)
            back = dot(curve, work.residual, curve.heading) / dot(curve, curve.tangent, curve.heading)
            curve.point[:-1] -= work.residual
            curve.point[:] += back * curve.tangent
            if target != NO_LIMIT:
                here = self._outlook(limits)
                curve.point[:] -= here.room[target] / here.slope[target] * curve.tangent
            if not self._share_of_reach() < 2 * _MOST_OVERREACH:
                return None
            passed = shares & (self._room(limits) < -CROSSED)
            if not passed.any():
                if not correct(system, work, curve, limits, target, length):
                    return None
                passed = shares & (self._room(limits) < -CROSSED)
                if not passed.any():
                    return was_limited
        return None

    def _holds(self, was_limited: np.ndarray, modes: int) -> bool:
        """Whether the curve rises all the way from the start to the point. Leaves the point's own factors.

        A source that holds its voltage only takes a row and a column out of the nearly symmetric Jacobian.
        So if no mode has turned with all those sources at a limit at once, none has in any order of events.
        """
        system, curve = self._system, self._curve
        is_near = self._share_of_reach() < _MOST_OVERREACH and curve.point[:-1, 1].min() > LOWEST_VM_PU
        if not (is_near and curve.point[-1, 0] > curve.start[-1, 0]):
            return False
        if len(free := np.flatnonzero(was_limited & (system.kind == PV))):
            system.kind[free] = PQ
            self._factorize()
            system.kind[free] = PV
            if inertia(system, self._work) != modes:
                return False
        self._factorize()
        return inertia(system, self._work) == modes and curve.tangent[-1, 0] > 0


def _switches(
    limits: Limits, before: np.ndarray, after: np.ndarray, start: _Outlook, end: _Outlook
) -> list[Switch]:
    """What switched between two points, in order.

    Each point's tangent tells where, with an error that grows as the square of the distance from it.
    """
    rows = np.flatnonzero(limits.watched[:, 0] == REACTIVE)
    _, side, node = limits.watched[rows].T
    was_there, is_there = before[node] == limit_kind(side), after[node] == limit_kind(side)
    changed = was_there != is_there
    rows, node, kind = rows[changed], node[changed], np.where(is_there, limit_kind(side), PV)[changed]
    span = end.multiplier - start.multiplier
    forward, backward = ((outlook.zero_at(rows) - start.multiplier) / span for outlook in (start, end))
    # A tangent that points away from the limit, or a node that was at its other limit, tells nothing.
    forward[~(start.slope[rows] < 0)] = np.nan
    backward[~(end.slope[rows] > 0)] = np.nan
    forward, backward = np.where(np.isnan([forward, backward]), [backward, forward], [forward, backward])
    forward, backward = np.nan_to_num([forward, backward], nan=0.5).clip(0, 1)
    middle = (forward + backward) / 2
    share = forward + (backward - forward) * middle**2 / (middle**2 + (1 - middle) ** 2)
    # A source that crosses its whole range leaves one limit before it meets the other.
    released_at = np.zeros(len(before))
    released_at[node[kind == PV]] = share[kind == PV]
    share = np.maximum(share, released_at[node])
    return [
        Switch(float(start.multiplier + share[k] * span), int(node[k]), int(kind[k]))
        for k in np.lexsort((kind, share))
    ]
