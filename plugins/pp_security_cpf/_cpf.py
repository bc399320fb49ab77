"""The continuation study."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver, study
from pp_security.errors import warn
from pp_security.flow import Flow, takes_flow
from pp_security.limits import Limit
from pp_security_cpf._bounds import read_bounds
from pp_security_cpf._events import event_table
from pp_security_cpf._growth import GrowthOption, direction_of
from pp_security_cpf._margin import Start, find_start, margin_at, trace_to_the_end
from pp_security_cpf._result import CPFResult
from pp_security_cpf._schedule import Schedule
from pp_security_cpf._tracer import COLLAPSES, Tracer

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_TURNS = 50
# Up to this many sources with Q limits, it costs little to give each event a point of its own.
_MOST_SOURCES_ONE_BY_ONE = 100
# Events inside a shared step are interpolated, so it goes only this share of `max_step_pu`.
_SHARED_REACH = 0.25


@study
@takes_flow({"enforce_q_lims": True, "release_q_lims": True})
def cpf(
    net: pandapowerNet | Grid | Solver,
    *,
    growth: GrowthOption = "proportional",
    enforce_q_lims: bool = True,
    release_q_lims: bool = True,
    stop_at: Literal["nose", "full"] | float = "nose",
    enforce_p_lims: bool = False,
    min_vm_pu: Limit = None,
    max_vm_pu: Limit = None,
    max_loading_percent: Limit = None,
    distributed_slack: bool | None = None,
    flow: Flow = None,
    max_step_pu: float = 0.025,
) -> CPFResult:
    """Trace the PV curves to voltage collapse, and give the loading margin.

    A grid with no solution at its present load gets a negative margin, traced from a lower load.

    Args:
        net: A pandapower net, a prepared `Grid`, or a `Solver`, which keeps its changes and its own options.
        growth: "proportional" (load P and Q, gen and sgen P), "slack" (loads only), the fields of a Growth
            (loads, buses, zones, generation) or of a Transfer (from_buses, to_buses, from_zones, to_zones),
            or a target net, which is reached at the multiplier 2.
        enforce_q_lims: Hold generators at their reactive limits. A slack has none.
        release_q_lims: Let a generator at a limit regain control when its voltage crosses the set point.
        stop_at: "nose" for the collapse point, "full" to go on along the lower branch, or a load multiplier.
        enforce_p_lims: Stop each gen and sgen at its min_p_mw or max_p_mw. The slack takes the rest.
        min_vm_pu: Stop when a bus falls to this voltage. "net" takes each bus's own limit.
        max_vm_pu: Stop when a bus rises to this voltage. "net" takes each bus's own limit.
        max_loading_percent: Stop when a branch reaches this loading. "net" takes each branch's own, or 100.
        distributed_slack: Share the slack's power by slack_weight. By default, as stored in the net.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. Its keywords override it.
        max_step_pu: The most that a voltage moves between points. It does not affect the margin.
    """
    if not isinstance(stop_at, str) and not stop_at > 1:
        raise OptionError(
            f"stop_at is a load multiplier, where 1 is the present load, so {stop_at} is too low"
        )
    if not 1e-3 <= max_step_pu <= 0.2:
        raise OptionError(f"max_step_pu must be between 0.001 and 0.2, not {max_step_pu}")
    solver = (net.copy() if isinstance(net, Solver) else Solver(net, flow=flow)).for_continuation()
    grid = solver.grid
    schedule = Schedule(solver, direction_of(solver, growth), enforce_p_lims=enforce_p_lims)
    bounds = read_bounds(grid, min_vm_pu, max_vm_pu, max_loading_percent)
    start = find_start(solver, schedule, bounds, max_step_pu, watch="all")
    tracer = start.tracer
    if np.isfinite(solver.system.q_limits).any(axis=1).sum() > _MOST_SOURCES_ONE_BY_ONE:
        tracer.share_steps(_SHARED_REACH)
    end = margin_at(start, trace_to_the_end(start, bounds, np.inf if isinstance(stop_at, str) else stop_at))
    critical_point, weak_buses = tracer.count - 1, _weak_buses(solver, tracer)
    _warn_of_doubts(start, end.stop_reason)
    if stop_at == "full" and end.stop_reason in COLLAPSES:
        _trace_lower_branch(tracer)

    loading = np.array([point[-1, 0] for point in tracer.points])
    vm_pu = np.array([point[grid.bus_node, 1] for point in tracer.points])
    vm_pu[:, ~solver.energised[grid.bus_node]] = np.nan
    points = pd.RangeIndex(len(loading), name="point")
    curve = {
        "loading": loading,
        "load_mw": _load_mw(solver, schedule, loading),
        "added_mw": (loading - 1) * schedule.direction.added_mw + 0.0,
        "min_vm_pu": np.nanmin(vm_pu, axis=1),
    }
    mw_per_pu = np.where(solver.energised, schedule.direction.added_mw / grid.base_mva, np.nan)
    sensitivity = {"mw_per_mw": end.per_p * mw_per_pu + 0.0, "mw_per_mvar": end.per_q * mw_per_pu + 0.0}
    return CPFResult(
        max_loading=end.max_loading,
        margin_percent=end.margin_percent,
        growing=schedule.direction.growing,
        margin_mw=end.margin_mw,
        stop_reason=end.stop_reason,
        critical_point=critical_point,
        curve=pd.DataFrame(curve, index=points),
        vm_pu=pd.DataFrame(vm_pu, index=points, columns=grid.buses, copy=False),
        events=event_table(start.solver, tracer, loading, partial(_load_mw, solver, schedule)),
        weak_buses=weak_buses,
        sensitivity=pd.DataFrame({k: v[grid.bus_node] for k, v in sensitivity.items()}, index=grid.buses),
        _states=list(zip(tracer.points, tracer.kinds, tracer.positions, strict=True)),
        _schedule=schedule,
    )


def _warn_of_doubts(start: Start, reason: str) -> None:
    multiplier = start.tracer.multiplier
    if not start.settled:
        warn("no state was found in which every source agrees with its Q limits; some start held at a limit")
    if start.reason:
        warn(f"a {reason.replace('_', ' ')} is violated now and at every lower load, so nothing was traced")
    if reason == "stalled":
        warn(f"the curve was lost past the multiplier {multiplier:.6g}; the margin is at least that")


def _trace_lower_branch(tracer: Tracer) -> None:
    """Back down to the load at which the curve began. The bounds apply to the upper branch only."""
    tracer.drop_bounds()
    for _ in range(_MOST_TURNS):
        if (reason := tracer.run(lowest=tracer.points[0][-1, 0])) not in COLLAPSES:
            break
    if reason not in ("target", "no_collapse"):
        warn(f"the lower branch could not be followed past the multiplier {tracer.multiplier:.6g}")


def _load_mw(solver: Solver, schedule: Schedule, loading: np.ndarray) -> np.ndarray:
    """The supplied load, at nominal voltage."""
    injections = solver.grid.injections
    counted = (injections.table == "load") | (
        (schedule.direction.injections != 0) & (injections.table != "sgen")
    )
    counted &= solver.state.injection_on & solver.energised[injections.node]
    now, rate = (
        solver.state.injection_power.real[counted].sum(),
        schedule.direction.injections.real[counted].sum(),
    )
    return -(now + (loading - 1) * rate) * solver.grid.base_mva


def _weak_buses(solver: Solver, tracer: Tracer) -> pd.DataFrame:
    """Buses by how fast their voltage moves at the end of the curve, which at a nose is the collapse mode."""
    grid, live = solver.grid, solver.energised[solver.grid.bus_node]
    nodes, buses = grid.bus_node[live], grid.buses[live]
    speed, vm_pu = np.abs(tracer.curve.tangent[nodes, 1]), tracer.curve.point[nodes, 1]
    participation = speed / speed.max() if speed.max() > 1e-12 else np.zeros(len(nodes))
    order = np.lexsort((buses, vm_pu.round(9), -participation.round(9)))
    columns = {
        "participation": participation,
        "vm_pu": vm_pu,
        "vm_drop_pu": tracer.points[0][nodes, 1] - vm_pu,
    }
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, index=buses[order])
