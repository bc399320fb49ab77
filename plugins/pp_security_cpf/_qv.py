"""QV curves: the reactive power that a bus needs for each voltage."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Grid, OptionError, Result, Solver, study
from pp_security.errors import counted, listing, warn
from pp_security.flow import Flow, takes_flow
from pp_security.parallel import chunked, map_chunks, progress_bar
from pp_security.result import new_axes
from pp_security.solver.kernels import AT_MAX, AT_MIN, DEAD, PV
from pp_security_cpf._bounds import Bounds
from pp_security_cpf._limits import build_limits
from pp_security_cpf._schedule import ReactiveLoad
from pp_security_cpf._tracer import COLLAPSES, Tracer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_STEP_PU = 0.025
# How far a curve is drawn above the present voltage, and below that of the collapse.
_ABOVE_PU, _BELOW_PU = 0.05, 0.1
_BUSES_PER_CHUNK = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class QVCurvesResult(Result):
    """Reactive margins and QV curves.

    Attributes:
        margins: By bus, least first. `margin_mvar` is the reactive load that the bus can take before
            collapse, and `critical_vm_pu` its voltage then. `status` is "nose", "limit_induced" or
            "regulator_induced"; "held" for a bus with an unlimited source, whose margin is infinite;
            "no_collapse" or "stalled", where the margin is a lower bound; or "dead" or "no_solution", where
            there is none.
        curves: `vm_pu` and `q_mvar` by (bus, point), from high voltage to low. `q_mvar` is injected.
    """

    margins: pd.DataFrame
    curves: pd.DataFrame

    def summary(self) -> str:
        found = self.margins.dropna(subset="margin_mvar").head(5)
        least = listing(f"bus {bus}: {mvar:.5g} Mvar" for bus, mvar in found.margin_mvar.items())
        return f"Reactive margins of {counted(len(self.margins), 'bus')}\n  least: {least or 'none found'}"

    def plot(self, ax: Axes | None = None, *, buses: Iterable[int] | None = None) -> Axes:
        """The curves of some buses, by default the five with the least margin."""
        traced = self.curves.index.unique("bus")
        shown = self.margins.index[self.margins.index.isin(traced)][:5] if buses is None else list(buses)
        if unknown := [bus for bus in shown if bus not in traced]:
            raise OptionError(f"there is no curve for the buses {listing(unknown)}")
        ax = new_axes(ax)
        for bus in shown:
            curve, row = self.curves.loc[bus], self.margins.loc[bus]
            (line,) = ax.plot(curve.vm_pu, curve.q_mvar, label=f"bus {bus}: {row.margin_mvar:.4g} Mvar")
            ax.plot(row.critical_vm_pu, -row.margin_mvar, "o", color=line.get_color())
        ax.axhline(0, color="0.5", linestyle=":")
        ax.set(xlabel="Voltage (pu)", ylabel="Injected reactive power (Mvar)", title="QV curves")
        ax.grid(alpha=0.3)
        if len(shown):
            ax.legend(fontsize="small")
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`net.res_bus_qv`: the margins, empty for buses that were not studied."""
        self.require_rows(net, "bus", net.bus.index.union(self.margins.index))
        return {"res_bus_qv": self.margins.reindex(net.bus.index)}


class _BusCurve(NamedTuple):
    status: str
    margin: float = np.nan
    critical_vm_pu: float = np.nan
    points: np.ndarray = np.empty((0, 2))  # voltage and injected Q


@study
@takes_flow({"enforce_q_lims": True, "release_q_lims": True})
def qv_curves(
    net: pandapowerNet | Grid,
    *,
    buses: Sequence[int] | int | None = None,
    enforce_q_lims: bool = True,
    release_q_lims: bool = True,
    distributed_slack: bool | None = None,
    flow: Flow = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> QVCurvesResult:
    """Trace the QV curve of each bus, and give the reactive load that it can take before collapse.

    If the grid has no solution, a negative margin is the reactive power that would restore one from that bus.

    Args:
        net: A pandapower net or a prepared `Grid`.
        buses: The buses to study. By default, all.
        enforce_q_lims: Hold generators at their reactive limits. A slack has none.
        release_q_lims: Let a generator at a limit regain control when its voltage crosses the set point.
        distributed_slack: Share the slack's power by slack_weight. By default, as stored in the net.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. Its keywords override it.
        n_jobs: Threads to use; -1 for every core.
        progress: Show a progress bar. By default, in a terminal or a notebook.
    """
    solver = Solver(net, flow=flow).for_continuation()
    grid = solver.grid
    chosen = grid.buses if buses is None else pd.Index(np.atleast_1d(buses).tolist(), name="bus").unique()
    if not len(chosen):
        raise OptionError("buses is empty; leave it out to study every bus")
    nodes = grid.nodes(chosen)
    solved = solver.try_solve() and solver.settled
    distinct, found = np.unique(nodes).tolist(), []
    with progress_bar(len(distinct), "QV curves", unit="bus", show=progress) as bar:
        trace = functools.partial(_trace_nodes, solver, solved)
        for part in map_chunks(trace, chunked(distinct, _BUSES_PER_CHUNK), n_jobs=n_jobs):
            found += part
            bar.update(len(part))
    curves = [found[k] for k in np.searchsorted(distinct, nodes)]
    if not solved and not any(len(curve.points) for curve in curves):
        raise ConvergenceError(
            "the power flow has no solution, and reactive power at these buses restores none"
        )
    if stalled := [bus for bus, curve in zip(chosen, curves, strict=True) if curve.status == "stalled"]:
        warn(f"the curves of buses {listing(stalled)} could not be followed to collapse")

    margins = {
        "margin_mvar": [curve.margin * grid.base_mva for curve in curves],
        "critical_vm_pu": [curve.critical_vm_pu for curve in curves],
        "vm_pu": np.abs(solver.voltages[nodes]) if solved else np.nan,
        "status": [curve.status for curve in curves],
    }
    sizes = [len(curve.points) for curve in curves]
    labels = [chosen.repeat(sizes), np.concatenate([np.arange(size) for size in sizes])]
    points = np.concatenate([curve.points for curve in curves]) * [1, grid.base_mva]
    return QVCurvesResult(
        margins=pd.DataFrame(margins, index=chosen).sort_values("margin_mvar", kind="stable"),
        curves=pd.DataFrame(
            points, pd.MultiIndex.from_arrays(labels, names=["bus", "point"]), ["vm_pu", "q_mvar"]
        ),
    )


def _trace_nodes(shared: Solver, solved: bool, nodes: list[int]) -> list[_BusCurve]:
    solver = shared.copy()
    return [_trace_node(solver, solved, node) for node in nodes]


def _trace_node(solver: Solver, solved: bool, node: int) -> _BusCurve:
    system, grid = solver.system, solver.grid
    if system.kind[node] == DEAD:
        return _BusCurve("dead")
    holder = np.flatnonzero((system.regulated == node) & (system.kind <= PV))
    if len(system.droop):
        # A unit cannot send unlimited Mvar to a distant bus, but it takes up whatever is drawn at its own.
        holder = np.flatnonzero(system.kind[node : node + 1] <= PV) + node
    unlimited = np.isinf(system.q_limits[holder]).any(axis=0)
    if unlimited[1]:
        return _BusCurve("held", np.inf) if solved else _BusCurve("no_solution")
    support = 0.0
    if not solved:
        solver = solver.copy()
        if np.isnan(support := _restore(solver, node)):
            return _BusCurve("no_solution")

    def tracer(sign: int) -> Tracer:
        bounds = np.tile([-np.inf, np.inf], (grid.n_nodes, 1))
        bounds[node] = 0.0, solver.x[node, 1] + _ABOVE_PU
        limits = build_limits(solver, Bounds(bounds, None))
        return Tracer(solver, ReactiveLoad(solver, node, sign), limits, 0.0, _STEP_PU, watch=node)

    above = np.empty((0, 2))
    if not unlimited[0]:
        (rising := tracer(-1)).run()
        above = np.array(rising.points)[:0:-1]
    falling = tracer(1)
    status = falling.run()
    margin, critical_vm_pu = falling.multiplier - support, float(falling.curve.point[node, 1])
    if status in COLLAPSES:
        falling.limits.bound[-2] = critical_vm_pu - _BELOW_PU
        critical = len(falling.points) - 1
        falling.run(lowest=0.0)
        # Further on, another part of the grid may collapse and lift this voltage again.
        lifted = np.flatnonzero(np.diff([point[0] for point in falling.points[critical:]]) > 0)
        if len(lifted):
            del falling.points[critical + lifted[0] + 1 :]
    points = np.concatenate([above, np.array(falling.points) * [1, -1]]) + np.array([0, support])
    is_named = status in (*COLLAPSES, "regulator_induced", "stalled")
    return _BusCurve(status if is_named else "no_collapse", margin, critical_vm_pu, points)


def _restore(solver: Solver, node: int) -> float:
    """Solve with a condenser at the node, then put its output in its place. Return that, or NaN."""
    grid, free = solver.grid, solver.system.kind[node]
    bus, vm_pu = int(grid.node_bus[node]), float(solver.system.vm_set[node])
    limits = solver.system.q_limits[node] + solver.system.b_limits[node] * vm_pu**2
    solver.hold_voltage(bus, vm_pu)
    if not solver.try_solve():
        return np.nan
    x, kind, support = solver.x.copy(), solver.system.kind.copy(), solver.work.excess[node].imag
    kind[node] = free
    if free == PV:
        kind[node] = AT_MAX if support > limits[1] else AT_MIN if support < limits[0] else PV
        support -= np.clip(support, *limits)
    solver.hold_voltage(bus, None)
    solver.set_injection(bus, q_mvar=support * grid.base_mva)
    solver.adopt(x, kind)
    return float(support)
