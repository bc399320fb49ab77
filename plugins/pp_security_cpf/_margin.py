"""The loading margin of a solver as it stands: finding a start, and tracing to the end."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_security import ConvergenceError, Grid, OptionError, Solver
from pp_security.errors import warn
from pp_security.limits import Limit, loading_limits, node_limits, placeholder_trafos, voltage_limits
from pp_security.solver.kernels import PQ, PV, REF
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
    """

    max_loading: float
    margin_mw: float
    stop_reason: str
    settled: bool
    voltages: np.ndarray
    per_p: np.ndarray
    per_q: np.ndarray
    per_vm_set: np.ndarray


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
    schedule = Schedule(solver, direction_of(solver, growth), enforce_p_lims=enforce_p_lims)
    bounds = read_bounds(solver.grid, min_vm_pu, max_vm_pu, max_loading_percent)
    start = find_start(solver, schedule, bounds, _COARSE_STEP_PU, watch=None)
    return margin_at(start, start.reason or start.tracer.run(highest=stop_at))


@dataclass(frozen=True)
class Start:
    solver: Solver
    tracer: Tracer
    settled: bool
    reason: str | None = None  # set if a bound is violated here and at every lower load


def margin_at(start: Start, reason: str) -> Margin:
    tracer, n = start.tracer, start.solver.grid.n_nodes
    point, kind, slack_nodes = (
        tracer.curve.point,
        tracer.system.kind[:n].copy(),
        tracer.system.controls.slack_nodes,
    )
    sensitivity, per_event = tracer.sensitivity()
    if start.reason:
        sensitivity[:] = np.nan
    per_p = sensitivity[:n, 0] * (kind >= PV)
    per_p[slack_nodes[:, 1]] = sensitivity[slack_nodes[:, 0], 0] * (
        tracer.system.kind[slack_nodes[:, 0]] == PV
    )
    if reason == "limit_induced":
        kind[tracer.events[-1].subject] = PQ
    per_vm_set = sensitivity[:n, 1] * ((kind == PV) | (kind == REF))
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
        per_q=sensitivity[:n, 1] * (kind >= PQ),
        per_vm_set=per_vm_set,
    )


def find_start(
    solver: Solver,
    schedule: Schedule,
    bounds: tuple[np.ndarray | None, np.ndarray | None],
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
        tracer = Tracer(candidate, schedule, build_limits(candidate, *bounds), multiplier, step_pu, watch)
        violated = tracer.first_violation() if any(bound is not None for bound in bounds) else None
        start = Start(
            candidate, tracer, candidate.settled, None if violated is None else tracer.handle(violated)
        )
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


def read_bounds(
    grid: Grid, min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: Limit
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The least and greatest voltage per node, and the greatest loading per branch as a fraction."""
    vm_bounds = loading = None
    if min_vm_pu is not None or max_vm_pu is not None:
        vm_bounds = node_limits(grid, voltage_limits(grid, min_vm_pu, max_vm_pu))
        for side, (name, given) in enumerate((("min_vm_pu", min_vm_pu), ("max_vm_pu", max_vm_pu))):
            if given == "net" and np.isinf(vm_bounds[:, side]).all():
                raise OptionError(f"{name}='net' needs limits in the column net.bus.{name}")
    if max_loading_percent is not None:
        loading, unrated = loading_limits(grid, max_loading_percent) / 100, placeholder_trafos(grid)
        if not np.isfinite(grid.branches.rated_current).any():
            raise OptionError("max_loading_percent needs ratings, and no branch of this net has one")
        if unrated.any():
            loading[unrated] = np.inf
            warn(f"{unrated.sum()} transformers have the placeholder sn_mva = 99.999, and count as unrated")
    return vm_bounds, loading
