"""The loading margin of a solver as it stands: finding a start, and tracing to the end."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_security import ConvergenceError, Solver
from pp_security.limits import Limit
from pp_security.solver.kernels import PQ, PV, REF
from pp_security_cpf._bounds import NO_BOUNDS, Bounds, first_switch_overload, read_bounds, worst_switch
from pp_security_cpf._growth import GrowthOption, direction_of
from pp_security_cpf._limits import build_limits
from pp_security_cpf._schedule import Schedule
from pp_security_cpf._tracer import Tracer, Watch

# Where to look for a start if the present load offers none.
_LOWER_LOADS = (0.95, 0.85, 0.7, 0.5, 0.3, 0.1, 0.0)
_COARSE_STEP_PU = 0.1


@dataclass(frozen=True, eq=False)
class Margin:
    """Where a curve ends. The arrays are per node, and in per unit.

    Attributes:
        max_loading: The load multiplier there.
        margin_mw: The load added until there.
        stop_reason: As in `CPFResult`.
        settled: False if the curve starts with a source that was left at a Q limit to stop it from cycling.
        voltages: Complex voltages there, NaN at dead nodes.
        per_p, per_q: The derivative of `max_loading` by the P and by the Q injected at each node.
        per_vm_set: Its derivative by the set point of each node that holds its voltage there.
        percent_per_step: The share of the load, in percent, that one step of the multiplier adds.
    """

    max_loading: float
    margin_mw: float
    stop_reason: str
    settled: bool
    voltages: np.ndarray
    per_p: np.ndarray
    per_q: np.ndarray
    per_vm_set: np.ndarray
    percent_per_step: float = 100.0

    @property
    def margin_percent(self) -> float:
        """As in `CPFResult`."""
        return self.percent_per_step * (self.max_loading - 1)


def margin(
    solver: Solver,
    growth: GrowthOption = "proportional",
    *,
    stop_at: float = np.inf,
    enforce_p_lims: bool = False,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
) -> Margin:
    """`cpf` for searches: it traces a `Solver` with its changes and its Q-limit rules, and builds no tables.

    The solver is left at its own load, solved if it can be. `ConvergenceError` means that no lower load
    has a solution either.
    """
    solver = solver.for_continuation()
    schedule = Schedule(solver, direction_of(solver, growth), enforce_p_lims=enforce_p_lims)
    bounds = read_bounds(solver.grid, min_vm_pu, max_vm_pu, max_loading_percent)
    start = find_start(solver, schedule, bounds, _COARSE_STEP_PU, watch=None)
    start.tracer.share_steps()
    return margin_at(start, trace_to_the_end(start, bounds, stop_at))


def solver_at_loading(
    solver: Solver, multiplier: float, growth: GrowthOption = "proportional"
) -> Solver | None:
    """A solved `Solver` at a load multiplier on the curve of `margin`, or None if that ends before."""
    solver = solver.for_continuation()
    schedule = Schedule(solver, direction_of(solver, growth))
    start = find_start(solver, schedule, NO_BOUNDS, _COARSE_STEP_PU, watch=None)
    tracer = start.tracer
    tracer.share_steps()
    if trace_to_the_end(start, NO_BOUNDS, multiplier) != "target":
        return None
    loaded = schedule.solver_at(tracer.multiplier)
    return loaded.adopt(tracer.curve.point[:-1], tracer.system.kind, tracer.position)


@dataclass(frozen=True)
class Start:
    solver: Solver
    tracer: Tracer
    settled: bool
    reason: str | None = None  # set if a bound is violated here and at every lower load


def trace_to_the_end(start: Start, bounds: Bounds, stop_at: float) -> str:
    """Run the start's tracer, and return why it stopped."""
    if (highest := start.tracer.schedule.direction.highest) < stop_at:
        reason = trace_to_the_end(start, bounds, highest)
        return "p_limit" if reason == "target" else reason
    tracer, ratings = start.tracer, bounds.ratings
    if start.reason:
        return start.reason
    if ratings is not None and len(ratings.switches):
        limits = build_limits(start.solver, bounds)
        scout = Tracer(start.solver, tracer.schedule, limits, tracer.multiplier, _COARSE_STEP_PU, None)
        scout.share_steps()
        scout.run(highest=stop_at)
        met = first_switch_overload(ratings, tracer.schedule, tracer.multiplier, scout.multiplier)
        tracer.refactorize()
        if met:
            reason = tracer.run(highest=met[0])
            return tracer.stop_at_switch(met[1]) if reason == "target" else reason
    return tracer.run(highest=stop_at)


def margin_at(start: Start, reason: str) -> Margin:
    tracer, n = start.tracer, start.solver.grid.n_nodes
    point, kind = tracer.curve.point, tracer.system.kind[:n].copy()
    sensitivity, per_event = tracer.sensitivity()
    if start.reason:
        sensitivity[:] = np.nan
    per_p = sensitivity[:n, 0] * (kind >= PV)
    if reason == "limit_induced":
        kind[tracer.events[-1].subject] = PQ
    holds, droop = (kind == PV) | (kind == REF), tracer.system.droop
    per_vm_set = sensitivity[:n, 1] * holds * (droop[:n, 0] if len(droop) else 1.0)
    per_q = sensitivity[:n, 1] * ((kind >= PQ) + holds * (droop[:n, 1] if len(droop) else 0.0))
    if reason == "limit_induced":
        # There the event is that node's voltage meeting its set point.
        per_vm_set[tracer.events[-1].subject] = per_event
    return Margin(
        max_loading=tracer.multiplier,
        margin_mw=(tracer.multiplier - 1) * tracer.schedule.direction.added_mw,
        stop_reason=reason,
        settled=start.settled,
        voltages=np.where(start.solver.energised, point[:n, 1] * np.exp(1j * point[:n, 0]), np.nan),
        per_p=per_p,
        per_q=per_q,
        per_vm_set=per_vm_set,
        percent_per_step=tracer.schedule.direction.percent_per_step,
    )


def find_start(
    solver: Solver,
    schedule: Schedule,
    bounds: Bounds,
    step_pu: float,
    watch: Watch,
) -> Start:
    """The present load if it has a sound solution inside the bounds, else a lower one that has.

    A solution is suspect if its sources do not settle, or if its determinant is negative, which usually marks
    a lower branch. It is used only if no lower load does better.
    """
    if not solver.energised.any():
        raise ConvergenceError("no slack is left in service")
    schedule.check_grows()
    fallback: Start | None = None
    for multiplier, candidate in _solved_loads(solver, schedule):
        excess, switch = worst_switch(bounds.ratings, candidate)
        tracer = Tracer(candidate, schedule, build_limits(candidate, bounds), multiplier, step_pu, watch)
        violated = tracer.first_violation() if any(bound is not None for bound in bounds) else None
        reason = None if violated is None else tracer.handle(violated)
        if reason is None and excess > 0:
            reason = tracer.stop_at_switch(switch)
        start = Start(candidate, tracer, candidate.settled, reason)
        if start.settled and not start.reason and tracer.determinant_sign > 0:
            return start
        if fallback is None or (not start.reason, start.settled) > (not fallback.reason, fallback.settled):
            fallback = start
    if fallback is None:
        raise ConvergenceError(
            "the power flow has no solution, at the present load or at any lower one in this direction"
        )
    return fallback


def _solved_loads(solver: Solver, schedule: Schedule) -> Iterator[tuple[float, Solver]]:
    found = solver.try_solve()
    if found:
        yield 1.0, solver
    for thorough in (False, True):
        for multiplier in _LOWER_LOADS:
            if (lower := schedule.solver_at(multiplier)).try_solve(thorough=thorough):
                found = True
                yield multiplier, lower
        if found:
            return
