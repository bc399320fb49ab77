"""The decoupling check: one area's reactive load follows a curve, and power flows show who notices."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, DataError, Grid, OptionError, Result, Solver, read_table, study
from pp_security.errors import listing
from pp_security.flow import Flow, takes_flow
from pp_security.result import new_axes
from pp_security.solver.kernels import REF
from pp_security_areas._linear.model import LOAD_TABLES, QVModel, solved
from pp_security_areas._methods.decoupled import decoupled
from pp_security_areas._methods.given import given
from pp_security_areas._studies.result import VoltageAreasResult
from pp_security_areas._studies.tables import area_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

# A made-up day by the hour, from half the present load at night to all of it at 18:00.
_DAY = 0.75 + 0.25 * np.cos((np.arange(24) - 18) * np.pi / 12)


@dataclass(frozen=True, kw_only=True, eq=False)
class AreaDecouplingResult(Result):
    """Voltages along a curve of one area's reactive load.

    Attributes:
        bus: Whether each energised bus is `inside`, and its `swing_pu`: its highest less its lowest voltage,
            over the curve and the present point.
        curve: `factor`, the area's `load_mvar`, and `status` ("solved" or "diverged") at each point.
        vm_pu: Points by buses.
        area: The area whose load moved.
        leakage: The share of the summed swing that falls outside, counting fused buses once.
    """

    bus: pd.DataFrame
    curve: pd.DataFrame
    vm_pu: pd.DataFrame
    area: Any
    leakage: float
    _present: pd.Series

    def _swings(self, inside: bool) -> pd.Series:
        return self.bus.swing_pu[self.bus.inside == inside].nlargest(3)

    def summary(self) -> str:
        lines = [
            f"Reactive load of area {self.area} over {len(self.curve)} points: leakage {self.leakage:.3g}"
        ]
        for inside, word in ((True, "inside"), (False, "outside")):
            for bus, swing in self._swings(inside).head(1).items():
                lines.append(f"  largest swing {word}: {swing:.3g} pu at bus {bus}")
        if len(failed := self.curve.index[self.curve.status != "solved"]):
            lines.append(f"  points without a solution: {listing(failed)}")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None, *, buses: Sequence[int] | None = None) -> Axes:
        """The voltage change at some buses, by default the three that move most inside and outside."""
        chosen = [*self._swings(True).index, *self._swings(False).index] if buses is None else list(buses)
        if unknown := [bus for bus in chosen if bus not in self.bus.index]:
            raise OptionError(f"there is no voltage for the buses {listing(unknown)}")
        ax = new_axes(ax)
        for bus in chosen:
            style, word = ("-", "inside") if self.bus.inside[bus] else ("--", "outside")
            ax.plot(self.vm_pu[bus] - self._present[bus], style, marker=".", label=f"bus {bus}, {word}")
        ax.set(
            xlabel="Point of the curve",
            ylabel="Voltage change (pu)",
            title=f"Reactive load of area {self.area}",
        )
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        return ax


@study
@takes_flow()
def area_decoupling(
    net: pandapowerNet | Grid,
    *,
    areas: str | VoltageAreasResult | pd.Series | Mapping[int, Any] | None = None,
    area: int | str | None = None,
    curve: Sequence[float] | str | os.PathLike[str] | pd.DataFrame | None = None,
    freeze: Sequence[int | str] | int | str | None = None,
    enforce_q_lims: bool = False,
    flow: Flow = None,
) -> AreaDecouplingResult:
    """Move the reactive load of one area along a curve, and follow the voltages inside and outside it.

    Args:
        net: A net or a prepared `Grid`.
        areas: A result of `voltage_areas`, a column of `net.bus`, or an area for each bus. By default, the
            areas of `voltage_areas(net)`.
        area: The area whose load moves. By default, the one with the most reactive load.
        curve: Factors on the present reactive load, or a table with a column `factor`. By default, a smooth
            day of 24 points between 0.5 and 1.
        freeze: Areas whose sources keep their present reactive output. A slack goes on regulating.
        enforce_q_lims: Hold generators at their reactive limits.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
    """
    factors = _factors(curve)
    model = QVModel(solved(net, flow))
    found = decoupled(model) if areas is None else given(model, areas=areas)
    labels = list(found.columns["label"].values()) if found.columns else list(range(1, found.area.max() + 2))
    solver, injections = model.solver.copy(), model.grid.injections
    is_load = np.isin(injections.table, LOAD_TABLES) & solver.state.injection_on
    load_area = np.where(is_load, area_at(model, found.area, injections.bus), -1)
    power, source_p = solver.state.injection_power.copy(), solver.state.source_p.copy()
    sizes = np.bincount(load_area + 1, np.abs(np.nan_to_num(power.imag)), len(labels) + 1)[1:]
    number = int(sizes.argmax()) if area is None else _number(labels, area, "area")
    if not sizes[number]:
        raise DataError(f"area {labels[number]} has no reactive load to move")
    if freeze is not None:
        frozen = [_number(labels, one, "freeze") for one in np.atleast_1d(np.array(freeze, dtype=object))]
        _freeze(
            solver, np.isin(area_at(model, found.area, model.grid.sources.bus), frozen) & model._source_on
        )

    moving, vm_pu = load_area == number, np.full((len(factors), len(model)), np.nan)
    for row, factor in zip(vm_pu, factors, strict=True):
        solver.set_schedule(np.where(moving, power.real + 1j * factor * power.imag, power), source_p)
        if solver.try_solve():
            row[:] = solver.x[model.nodes, 1]
    if (diverged := np.isnan(vm_pu[:, 0])).all():
        raise ConvergenceError("the power flow has no solution at any point of the curve")
    swing, inside = np.ptp(np.vstack([vm_pu[~diverged], model.vm_pu]), axis=0), found.area == number
    points = pd.Index(np.arange(len(factors)), name="point")
    load_mvar = -power.imag[moving].sum() * model.grid.base_mva * factors
    status = np.where(diverged, "diverged", "solved").astype(object)
    return AreaDecouplingResult(
        bus=model.by_bus(np.column_stack([inside, swing]), ["inside", "swing_pu"]).astype({"inside": bool}),
        curve=pd.DataFrame({"factor": factors, "load_mvar": load_mvar, "status": status}, index=points),
        vm_pu=model.by_bus(vm_pu.T, points).T,
        area=labels[number],
        leakage=float(swing[~inside].sum() / swing.sum()) if swing.max() > 1e-10 else np.nan,
        _present=model.solver.vm_pu,
    )


def _factors(curve: Any) -> np.ndarray:
    if isinstance(curve, str | os.PathLike | pd.DataFrame):
        curve = read_table(curve, required={"factor": float}).factor
    try:
        factors = _DAY if curve is None else np.atleast_1d(np.array(curve, dtype=float))
    except (TypeError, ValueError):
        factors = np.empty(0)
    if factors.ndim != 1 or not len(factors) or not np.isfinite(factors).all():
        raise OptionError("curve must be a list of finite factors, or a table with a column 'factor'")
    return factors


def _number(labels: list[Any], label: Any, option: str) -> int:
    for number, known in enumerate(labels):
        if known == label or str(known) == str(label):
            return number
    raise OptionError(f"{option}: there is no area {label!r}. The areas are {listing(labels, 20)}")


def _freeze(solver: Solver, sources: np.ndarray) -> None:
    """Close the reactive range of these sources' nodes on their present output."""
    output, system, node = solver.source_power().imag, solver.system, solver.grid.sources.node
    is_reference = (system.kind[node] == REF) | np.isin(node, system.controls.slack_nodes[:, 1])
    nodes = node[sources & ~is_reference]
    system.q_limits[nodes] = np.bincount(node, output)[nodes, None]
    system.b_limits[nodes], system.releasable[nodes] = 0.0, False
