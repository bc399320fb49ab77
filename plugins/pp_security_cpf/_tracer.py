"""Following the curve from event to event, and what each event does."""

from __future__ import annotations

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.solver.kernels import (
    DEAD,
    PV,
    REF,
    at_limit,
    limit_kind,
    limit_side,
    substitute_transposed,
)
from pp_security_cpf._corrector import NO_LIMIT
from pp_security_cpf._curve import (
    TRUSTED,
    Curve,
    evaluate,
    growth_of_equations,
    unstable_modes,
    update_tangent,
)
from pp_security_cpf._limits import (
    CURRENT,
    MULTIPLIER,
    REACTIVE,
    SUSCEPTANCE,
    VOLTAGE,
    Limits,
    headroom,
    worst_bound,
)
from pp_security_cpf._regulation import regulated_step
from pp_security_cpf._schedule import Schedule
from pp_security_cpf._sharing import Sharing
from pp_security_cpf._stepping import FOLD, STALLED, advance

COLLAPSES = ("nose", "limit_induced")
_Q_EVENTS = ("q_min", "q_max")
_RADIANS_PER_PU = 8.0
# Past these there is no collapse to find, as with loads of constant impedance.
_VM_RANGE_PU, _SHORT_CIRCUIT_POWERS = (0.05, 3.0), 10.0
_MOST_SWITCHES_ON_THE_SPOT = 4
# A smaller pivot stands for zero. A curve whose Jacobian stays singular for many steps is lost.
_LEAST_PIVOT_PU, _LEVEL_TANGENT, _MOST_SINGULAR_STEPS = 1e-7, 1e-3, 20

Watch = Literal["all"] | int | None


class Event(NamedTuple):
    point: int
    name: str
    subject: int  # a node; or as the name says, a unit of the schedule, a branch or a regulator; else -1
    multiplier: float = np.nan  # if it lies inside the step that ends at the point


def _q_event(kind: int) -> str:
    """The name of the event by which a node becomes of this kind."""
    return _Q_EVENTS[limit_side(kind)] if at_limit(kind) else "q_release"


class Tracer:
    """Traces from a solved solver, which it leaves as it was.

    Attributes:
        points, kinds, positions: With `watch="all"`, each point, its nodes' kinds and where the regulators
            stand. With a node to watch, `points` has its voltage and the multiplier.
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
        self._regulators = solver.regulators and solver.regulators.copy()
        self.schedule, self.limits, self._watch = schedule, limits, watch
        base, growth, *self.piece = schedule.line(multiplier, 1)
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
        self.scale = scale = 1 / steepest if steepest else 1.0
        self._farthest = multiplier + _SHORT_CIRCUIT_POWERS * scale
        # Angles move together across a large grid, and would drown the few voltages that collapse.
        self.curve.metric[:n], self.curve.metric[-1, 0] = (0.1 / np.sqrt(n), 1.0), (0.1 / scale) ** 2
        self.curve.per_reach[:n] = 1 / (_RADIANS_PER_PU * step_pu), 1 / step_pu
        self.curve.per_reach[-1, 0] = 1 / (4 * step_pu * scale)

        self.rising = 1
        self.next_step = np.inf
        self._on_the_spot = Counter[int]()
        self._n_singular_steps = 0
        self._has_turned = False
        self._sharing: Sharing | None = None
        self.refactorize()
        self.determinant_sign = self.orientation()
        self.points: list[np.ndarray] = []
        self.kinds: list[np.ndarray] = []
        self.positions: list[np.ndarray | None] = []
        self.count, self.last_limit = 0, NO_LIMIT
        self.keep_point()
        self.events = [
            Event(0, _q_event(system.kind[i]), i) for i in np.flatnonzero(at_limit(system.kind)).tolist()
        ]
        if len(schedule.bends):
            self.events += [Event(0, *unit) for unit in schedule.stopped(multiplier, or_before=True)]

    @property
    def multiplier(self) -> float:
        return float(self.curve.point[-1, 0])

    @property
    def position(self) -> np.ndarray | None:
        """Where the regulators stand."""
        return None if self._regulators is None else self._regulators.position.copy()

    def share_steps(self, reach: float = 1.0) -> None:
        """From now on, let Q limits that come close together share a step, up to the first turn.

        Tap changers and banks act between steps, so where there are any, each limit keeps its own step.
        """
        if self._regulators is None:
            self._sharing = Sharing(self.system, self.work, self.curve, reach)

    def orientation(self) -> int:
        """The determinant's sign, times that of the multiplier's change."""
        return (-1) ** unstable_modes(self.system, self.work) * (1 if self.curve.tangent[-1, 0] > 0 else -1)

    @property
    def _is_singular(self) -> bool:
        """A zero pivot may come from the order alone. Then the multiplier still moves along the tangent."""
        if abs(self.curve.tangent[-1, 0]) > _LEVEL_TANGENT:
            return False
        inverse_pivots = self.work.lu[self.system.pattern.lu_diagonal]
        return not np.abs(inverse_pivots).max() < 1 / _LEAST_PIVOT_PU

    def refactorize(self) -> None:
        """After the equations change: new factors, and a tangent along which the multiplier keeps its way."""
        self.curve.heading[:] = 0.0
        self.curve.heading[-1, 0] = self.rising
        evaluate(self.system, self.work, self.curve)
        update_tangent(self.system, self.work, self.curve)

    def keep_point(self, *, replace: bool = False) -> None:
        if replace:
            self.count -= 1
            del self.points[-1:], self.kinds[-1:], self.positions[-1:]
        if self._watch == "all":
            self.points.append(self.curve.point.copy())
            self.kinds.append(self.system.kind.copy())
            self.positions.append(self.position)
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

    def note(self, name: str, subject: int = -1) -> None:
        self.events.append(Event(self.count - 1, name, int(subject)))

    def stop_at_switch(self, index: int) -> str:
        """Note that a switch's rating ends the curve here."""
        self.note("switch_loading", index)
        self.last_limit = NO_LIMIT
        return "loading_limit"

    def first_violation(self) -> int | None:
        """The voltage or loading bound that the present point is furthest beyond, if any."""
        return None if (worst := worst_bound(self.system, self.curve, self.limits)) < 0 else worst

    def note_switches(self, before: np.ndarray) -> None:
        """Note the sources that a power flow has taken to a Q limit or off it."""
        kind = self.system.kind
        for node in np.flatnonzero((kind != before) & (at_limit(kind) | at_limit(before))).tolist():
            self.note(_q_event(kind[node]), node)

    def end_at_move(self) -> str:
        """The regulators' next move leaves no solution. The grid is near a fold, whose mode stands for it."""
        self.note("regulator_induced")
        self.last_limit = FOLD
        return "regulator_induced"

    def run(self, lowest: float = -np.inf, highest: float = np.inf) -> str:
        """Go on until the multiplier turns or leaves a range, or a bound is met. Return the reason.

        Regulators act until the first turn. On the lower branch a tap changer would work the wrong way.
        """
        regulators, span = None if self._has_turned else self._regulators, (lowest, highest)
        n_devices = 0 if regulators is None else len(regulators.position)
        for _ in range(2000 + 20 * len(self.limits.bound) + 50 * n_devices):
            reason = self.step(span)[0] if regulators is None else regulated_step(self, regulators, span)
            if reason:
                self._has_turned |= self.rising < 0
                return reason
        return "stalled"

    def step(self, span: tuple[float, float]) -> tuple[str | None, float]:
        """Take one step. Return a reason if it ends the run, and its length."""
        system, curve, limits = self.system, self.curve, self.limits
        limits.bound[0], limits.bound[1] = max(span[0], self.piece[0]), min(span[1], self.piece[1])
        sharing = self._sharing if self.rising > 0 and not self._has_turned else None
        if shared := sharing and sharing.step(limits, self.next_step):
            met, moved, switches = shared
            self.events += [Event(self.count, _q_event(kind), node, at) for at, node, kind in switches]
            self.next_step = max(self.next_step, 2 * moved)
        else:
            met, moved, self.next_step = advance(
                system, self.work, curve, limits, self.next_step, self.rising
            )
        self.last_limit = met
        is_creeping = met == NO_LIMIT and moved < 10 * TRUSTED and self._is_singular
        self._n_singular_steps = self._n_singular_steps + 1 if is_creeping else 0
        if met == STALLED or self._n_singular_steps > _MOST_SINGULAR_STEPS:
            return "stalled", 0.0
        if moved:
            self.keep_point()
            self._on_the_spot.clear()
        if met == FOLD:
            return self._turn("nose"), moved
        if met != NO_LIMIT:
            return self.handle(met, span), moved
        vm_pu = curve.point[:-1, 1]
        is_far = vm_pu.min() < _VM_RANGE_PU[0] or vm_pu.max() > _VM_RANGE_PU[1]
        return "no_collapse" if is_far or self.multiplier > self._farthest else None, moved

    def _turn(self, name: str, subject: int = -1) -> str:
        self.rising = -self.rising
        self.note(name if self.rising < 0 else "turn", subject)
        return name

    def handle(self, limit: int, span: tuple[float, float] = (-np.inf, np.inf)) -> str | None:
        """Act on a limit that has been met. Return a reason if it ends the run."""
        what, side, subject = self.limits.watched[limit].tolist()
        self.last_limit = limit
        if what == VOLTAGE:
            self.note(("min_vm", "max_vm")[side], subject)
            return "voltage_limit"
        if what == CURRENT:
            self.note("loading", subject // 2)
            return "loading_limit"
        if what == MULTIPLIER:
            if self.limits.bound[limit] == span[side]:
                return "target"
            self._bend(self.piece[side])
            return None
        if what == SUSCEPTANCE:
            self.note("tcsc_limit", subject)
            self._set_kind(subject, DEAD)
            self.refactorize()
            return None
        return self._switch(subject, side)

    def _bend(self, multiplier: float) -> None:
        self.curve.base[:], self.curve.growth[:], *self.piece = self.schedule.line(multiplier, self.rising)
        for name, unit in self.schedule.stopped(multiplier):
            self.note(name if self.rising > 0 else "p_release", unit)
        self.refactorize()

    def _switch(self, node: int, side: int) -> str | None:
        """A source reaches or leaves a Q limit.

        The curve keeps its orientation through the corner. So if the determinant changes sign there, the only
        way on that respects the limit has the multiplier going back: the collapse is limit-induced. So it is
        if the determinant vanishes, as when the only unit of an island of one bus runs out.
        """
        kind = self.system.kind
        self._set_kind(node, limit_kind(side) if kind[node] == PV else PV)
        self.note(_q_event(kind[node]), node)
        self._on_the_spot[node] += 1
        if self._on_the_spot[node] >= _MOST_SWITCHES_ON_THE_SPOT:
            self.system.releasable[node] = False
        before = self.orientation()
        self.refactorize()
        if self.orientation() == before and not self._is_singular:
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
            adjoint[system.regulated[subject] if what == REACTIVE else subject, 1] = 1.0
            if what == REACTIVE and system.kind[subject] == PV:
                # At a corner both hold: take the limit as the equation, and the voltage as the event.
                system = system._replace(kind=system.kind.copy())
                system.kind[subject] = limit_kind(side)
                update_tangent(system, self.work, curve._replace(tangent=curve.tangent.copy()))
        substitute_transposed(system.pattern, self.work.lu, adjoint[:-1])
        growth = np.zeros_like(adjoint)
        growth_of_equations(system, curve, growth)
        if system is not self.system:
            update_tangent(self.system, self.work, curve._replace(tangent=curve.tangent.copy()))
        with np.errstate(all="ignore"):
            per_event = 1 / np.vdot(adjoint[:-1], growth[:-1])
            return -adjoint[:-1] * per_event, per_event
