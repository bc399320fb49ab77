"""Tap changers, banks and phase shifters along a curve.

A step is taken with the devices standing still, and then they act at its load. Where that ends the curve, or
the step had ended it, the step is taken back and halved. So the margin does not depend on the steps' length.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pp_security.solver.kernels import AT_LIMIT, Regulators, review, solve_regulated
from pp_security_cpf._corrector import NO_LIMIT
from pp_security_cpf._curve import evaluate, update_tangent
from pp_security_cpf._limits import follow_moves

if TYPE_CHECKING:
    from pp_security_cpf._tracer import Tracer

_RESOLUTION, _SHORTEST_STEP = 1e-6, 1e-7


class Snapshot:
    """All that a step or a move changes in a tracer."""

    def __init__(self, tracer: Tracer, regulators: Regulators) -> None:
        system, self._tracer = tracer.system, tracer
        arrays = [*tracer.curve[:4], system.y, system.kind, system.releasable, system.controls.series_stamped]
        arrays += [tracer.limits.admittance, regulators.position, regulators.status, regulators.stamped]
        self._arrays = [(values, values.copy()) for values in (*arrays, *tracer.kinds[-1:])]
        lists: list[list[Any]] = [tracer.points, tracer.kinds, tracer.positions, tracer.events]
        self._lists = [(items, len(items)) for items in lists]
        self._fields: dict[str, Any] = {name: getattr(tracer, name) for name in ("count", "rising", "piece")}
        self.multiplier, self.orientation = tracer.multiplier, tracer.orientation()
        self.position, self.status = regulators.position.copy(), regulators.status.copy()
        self.kind = system.kind.copy()

    def restore(self) -> None:
        tracer = self._tracer
        for values, saved in self._arrays:
            values[:] = saved
        for items, length in self._lists:
            del items[length:]
        vars(tracer).update(self._fields)
        tracer.curve.heading[:] = tracer.curve.tangent
        evaluate(tracer.system, tracer.work, tracer.curve)
        update_tangent(tracer.system, tracer.work, tracer.curve)


def regulated_step(tracer: Tracer, regulators: Regulators, span: tuple[float, float]) -> str | None:
    """One step, and the moves that follow it. Return a reason if the run ends."""
    before = Snapshot(tracer, regulators)
    reason, length = tracer.step(span)
    if reason in ("stalled", "no_collapse"):
        return reason
    if reason is None and length == 0:
        # A tap that holds the same bus as a unit would take it off its limit again, and so on for ever.
        return None
    if not review(tracer.system, regulators, tracer.curve.point[:-1], tracer.work):
        _note_moves(tracer, regulators, before)
        return reason
    resolution = _RESOLUTION * max(abs(tracer.multiplier), 1e-3 * tracer.scale)
    is_short = abs(tracer.multiplier - before.multiplier) < resolution or length < _SHORTEST_STEP
    if reason not in (None, "target"):
        if is_short:
            return reason
    else:
        frozen = Snapshot(tracer, regulators)
        is_solved = _move(tracer, regulators, frozen)
        passed = tracer.first_violation() if is_solved else None
        if is_solved and (passed is None or is_short):
            _keep(tracer, regulators, frozen, before)
            return reason if passed is None else tracer.handle(passed)
        if is_short:
            frozen.restore()
            return tracer.end_at_move()
    before.restore()
    tracer.next_step, tracer.last_limit = length / 2, NO_LIMIT
    return None


def _move(tracer: Tracer, regulators: Regulators, frozen: Snapshot) -> bool:
    """Let the devices act at the present load. Say whether that leaves a solution on the upper branch."""
    if solve_regulated(tracer.system, regulators, tracer.curve.point[:-1], tracer.work) < 0:
        return False
    follow_moves(tracer.limits, regulators)
    tracer.refactorize()
    return tracer.orientation() == frozen.orientation


def _keep(tracer: Tracer, regulators: Regulators, frozen: Snapshot, before: Snapshot) -> None:
    """A whole step of a device is a jump in the curve. A continuous one only corrects the last point."""
    jumps = (regulators.position != frozen.position) & ~regulators.ladders.is_continuous
    tracer.keep_point(replace=not jumps.any())
    tracer.note_switches(frozen.kind)
    _note_moves(tracer, regulators, before)


def _note_moves(tracer: Tracer, regulators: Regulators, before: Snapshot) -> None:
    """A continuous device is listed when it passes a whole position."""
    has_moved = np.floor(regulators.position + 1e-6) != np.floor(before.position + 1e-6)
    is_at_end = (regulators.status == AT_LIMIT) & (before.status != AT_LIMIT)
    for name, devices in (("regulator_move", has_moved), ("regulator_limit", is_at_end)):
        for device in np.flatnonzero(devices).tolist():
            tracer.note(name, device)
