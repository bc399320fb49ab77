"""Following the curve from event to event, and what each event does."""

from __future__ import annotations

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.solver.kernels import AT_MIN, DEAD, PQ, PV, REF, substitute_transposed
from pp_security_cpf._corrector import NO_LIMIT
from pp_security_cpf._curve import Curve, evaluate, growth_of_equations, unstable_modes, update_tangent
from pp_security_cpf._limits import (
    CROSSED,
    CURRENT,
    MULTIPLIER,
    REACTIVE,
    SUSCEPTANCE,
    VOLTAGE,
    Limits,
    headroom,
)
from pp_security_cpf._schedule import Schedule
from pp_security_cpf._stepping import FOLD, STALLED, advance

COLLAPSES = ("nose", "limit_induced")
_Q_EVENTS = ("q_min", "q_max")
_RADIANS_PER_PU = 8.0
# Past these there is no collapse to find, as with loads of constant impedance.
_VM_RANGE_PU, _SHORT_CIRCUIT_POWERS = (0.05, 3.0), 10.0
_MOST_SWITCHES_ON_THE_SPOT = 4

Watch = Literal["all"] | int | None


class Event(NamedTuple):
    point: int
    name: str
    subject: int  # a node; for "p_min" and "p_max" a unit of the schedule; for "loading" a branch; else -1


class Tracer:
    """Traces from a solved solver, which it leaves as it was.

    Attributes:
        points, kinds: With `watch="all"`, each point and its nodes' kinds. With a node to watch, `points` has
            its voltage and the multiplier.
    """

    def __init__(
        self,
        solver: Solver,
        schedule: Schedule,
        limits: Limits,
        multiplier: float,
        step_pu: float,
        watch: Watch,
    ) -> None:
        system, n = solver.system, solver.grid.n_nodes
        self.system, self.work = system.copy(), solver.work
        self.schedule, self.limits, self._watch = schedule, limits, watch
        base, growth, *self._piece = schedule.line(multiplier, 1)
        self.curve = Curve(base, growth, *np.zeros((6, len(solver.x) + 1, 2)))
        self.curve.point[:-1], self.curve.point[-1, 0] = solver.x, multiplier

        # The multiplier's own scale: the rise at which some node's added load equals its short-circuit power.
        stiffness = np.add.reduceat(np.abs(system.y), system.pattern.y_start[:-1].astype(np.intp))
        # A bus that is an island by itself has no short-circuit power to compare with.
        n_branches = np.bincount(
            solver.grid.branches.nodes[solver.state.branch_on].ravel(), minlength=len(stiffness)
        )
        counts = (system.kind > REF) & (n_branches > 0)
        steepest = (np.abs(growth).sum(axis=1) / np.maximum(stiffness, 1e-12))[counts].max(initial=0)
        scale = 1 / steepest if steepest else 1.0
        self._farthest = multiplier + _SHORT_CIRCUIT_POWERS * scale
        # Angles move together across a large grid, and would drown the few voltages that collapse.
        self.curve.metric[:n], self.curve.metric[-1, 0] = (0.1 / np.sqrt(n), 1.0), (0.1 / scale) ** 2
        self.curve.per_reach[:n] = 1 / (_RADIANS_PER_PU * step_pu), 1 / step_pu
        self.curve.per_reach[-1, 0] = 1 / (4 * step_pu * scale)

        self.rising, self._step, self._on_the_spot = 1, np.inf, Counter[int]()
        self.refactorize()
        self.determinant_sign = self._orientation()
        self.points: list[np.ndarray] = []
        self.kinds: list[np.ndarray] = []
        self.count, self.last_limit = 0, NO_LIMIT
        self._keep_point()
        self.events = [
            Event(0, _Q_EVENTS[system.kind[i] - AT_MIN], i) for i in np.flatnonzero(system.kind > PQ).tolist()
        ]
        if len(schedule.bends):
            self.events += [Event(0, *unit) for unit in schedule.stopped(multiplier, or_before=True)]

    @property
    def multiplier(self) -> float:
        return float(self.curve.point[-1, 0])

    def _orientation(self) -> int:
        """The determinant's sign, times that of the multiplier's change."""
        return (-1) ** unstable_modes(self.system, self.work) * (1 if self.curve.tangent[-1, 0] > 0 else -1)

    def refactorize(self) -> None:
        """After the equations change: new factors, and a tangent along which the multiplier keeps its way."""
        self.curve.heading[:] = 0.0
        self.curve.heading[-1, 0] = self.rising
        evaluate(self.system, self.work, self.curve)
        update_tangent(self.system, self.work, self.curve)

    def _keep_point(self) -> None:
        if self._watch == "all":
            self.points.append(self.curve.point.copy())
            self.kinds.append(self.system.kind.copy())
        elif self._watch is not None:
            self.points.append(np.array([self.curve.point[self._watch, 1], self.multiplier]))
        self.count += 1

    def _set_kind(self, node: int, kind: int) -> None:
        for kinds in (self.system.kind, *self.kinds[-1:]):
            kinds[node] = kind

    def drop_bounds(self) -> None:
        """Stop watching voltages and loadings."""
        keep = ~np.isin(self.limits.watched[:, 0], (VOLTAGE, CURRENT))
        kept = {name: getattr(self.limits, name)[keep] for name in ("watched", "bound", "before")}
        self.limits = self.limits._replace(**kept)

    def _note(self, name: str, subject: int = -1) -> None:
        self.events.append(Event(self.count - 1, name, int(subject)))

    def stop_at_switch(self, index: int) -> str:
        """Note that a switch's rating ends the curve here."""
        self._note("switch_loading", index)
        self.last_limit = NO_LIMIT
        return "loading_limit"

    def first_violation(self) -> int | None:
        """The voltage or loading bound that the present point is furthest beyond, if any."""
        rows = np.flatnonzero(np.isin(self.limits.watched[:, 0], (VOLTAGE, CURRENT)))
        room = np.array([headroom(self.system, self.curve, self.limits, k, 0.0) for k in rows.tolist()])
        return int(rows[room.argmin()]) if len(rows) and room.min() < -CROSSED else None

    def run(self, lowest: float = -np.inf, highest: float = np.inf) -> str:
        """Go on until the multiplier turns or leaves a range, or a bound is met. Return the reason."""
        system, curve, limits = self.system, self.curve, self.limits
        for _ in range(2000 + 20 * len(limits.bound)):
            limits.bound[0], limits.bound[1] = max(lowest, self._piece[0]), min(highest, self._piece[1])
            met, moved, self._step = advance(system, self.work, curve, limits, self._step, self.rising)
            self.last_limit = met
            if met == STALLED:
                break
            if moved:
                self._keep_point()
                self._on_the_spot.clear()
            if met == FOLD:
                return self._turn("nose")
            if met == NO_LIMIT:
                vm_pu = curve.point[:-1, 1]
                if (
                    vm_pu.min() < _VM_RANGE_PU[0]
                    or vm_pu.max() > _VM_RANGE_PU[1]
                    or self.multiplier > self._farthest
                ):
                    return "no_collapse"
            elif reason := self.handle(met, (lowest, highest)):
                return reason
        return "stalled"

    def _turn(self, name: str, subject: int = -1) -> str:
        self.rising = -self.rising
        self._note(name if self.rising < 0 else "turn", subject)
        return name

    def handle(self, limit: int, span: tuple[float, float] = (-np.inf, np.inf)) -> str | None:
        """Act on a limit that has been met. Return a reason if it ends the run."""
        what, side, subject = self.limits.watched[limit].tolist()
        self.last_limit = limit
        if what == VOLTAGE:
            self._note(("min_vm", "max_vm")[side], subject)
            return "voltage_limit"
        if what == CURRENT:
            self._note("loading", subject // 2)
            return "loading_limit"
        if what == MULTIPLIER:
            if self.limits.bound[limit] == span[side]:
                return "target"
            self._bend(self._piece[side])
            return None
        if what == SUSCEPTANCE:
            self._note("tcsc_limit", subject)
            self._set_kind(subject, DEAD)
            self.refactorize()
            return None
        return self._switch(subject, side)

    def _bend(self, multiplier: float) -> None:
        self.curve.base[:], self.curve.growth[:], *self._piece = self.schedule.line(multiplier, self.rising)
        for name, unit in self.schedule.stopped(multiplier):
            self._note(name if self.rising > 0 else "p_release", unit)
        self.refactorize()

    def _switch(self, node: int, side: int) -> str | None:
        """A source reaches or leaves a Q limit.

        The curve keeps its orientation through the corner. So if the determinant changes sign there, the only
        way on that respects the limit has the multiplier going back: the collapse is limit-induced.
        """
        kind = self.system.kind
        self._note(_Q_EVENTS[side] if kind[node] == PV else "q_release", node)
        self._set_kind(node, AT_MIN + side if kind[node] == PV else PV)
        self._on_the_spot[node] += 1
        if self._on_the_spot[node] >= _MOST_SWITCHES_ON_THE_SPOT:
            self.system.releasable[node] = False
        before = self._orientation()
        self.refactorize()
        if self._orientation() == before:
            return None
        self.curve.tangent[:] *= -1
        return self._turn("limit_induced", node)

    def sensitivity(self) -> tuple[np.ndarray, float]:
        """How the multiplier at the event that ended the run moves with each equation's scheduled value.

        If that event is a voltage meeting a value, the second result is how it moves with that value.
        """
        system, curve, limits = self.system, self.curve, self.limits
        adjoint = np.zeros_like(curve.point)
        what, side, subject = limits.watched[self.last_limit].tolist()
        if self.last_limit == FOLD:
            # The Jacobian is singular, so any right-hand side comes out as its left null vector.
            adjoint[:] = curve.tangent
        elif self.last_limit < 0 or what == MULTIPLIER:
            return np.full_like(adjoint[:-1], np.nan), np.nan
        elif what == CURRENT:
            here = headroom(system, curve, limits, self.last_limit, 0.0)
            for node in limits.ends[subject]:
                for entry in range(2):
                    nudged = curve._replace(tangent=np.zeros_like(adjoint))
                    nudged.tangent[node, entry] = 1.0
                    adjoint[node, entry] = headroom(system, nudged, limits, self.last_limit, 1e-8) - here
        else:
            adjoint[subject, 1] = 1.0
            if what == REACTIVE and system.kind[subject] == PV:
                # At a corner both hold: take the limit as the equation, and the voltage as the event.
                system = system._replace(kind=system.kind.copy())
                system.kind[subject] = AT_MIN + side
                update_tangent(system, self.work, curve._replace(tangent=curve.tangent.copy()))
        substitute_transposed(system.pattern, self.work.lu, adjoint[:-1])
        growth = np.zeros_like(adjoint)
        growth_of_equations(system, curve, growth)
        if system is not self.system:
            update_tangent(self.system, self.work, curve._replace(tangent=curve.tangent.copy()))
        with np.errstate(all="ignore"):
            per_event = 1 / np.vdot(adjoint[:-1], growth[:-1])
            return -adjoint[:-1] * per_event, per_event
