"""Secondary voltage control: the units of each area hold its pilot bus."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, DataError, Grid, OptionError, Result, Solver, study
from pp_security.errors import counted, listing
from pp_security.flow import Flow, resolve_flow
from pp_security.regulators import REGULATOR
from pp_security.result import new_axes
from pp_security_areas._studies.areas import voltage_areas
from pp_security_areas._studies.result import VoltageAreasResult
from pp_security_cpf import CPFResult, GrowthOption, cpf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_LIMITS = {"enforce_q_lims": True, "release_q_lims": True}


@dataclass(frozen=True, kw_only=True, eq=False)
class SecondaryControlResult(Result):
    """Regulators that make each area's units hold its pilot bus, and what they do to the margin.

    Attributes:
        units: Each unit's `area`, `pilot_bus`, the `vm_pu` that it holds there and its `share`; and its
            present output and terminal voltage, without the control and with it.
        margin_percent, margin_without_percent: The loading margin with the control, and without.
        curve, curve_without: The two results of `cpf`.
        notes: The areas that are left as they are, and why.
    """

    units: pd.DataFrame
    margin_percent: float
    margin_without_percent: float
    notes: tuple[str, ...]
    _curves: tuple[CPFResult, CPFResult]

    @property
    def curve(self) -> CPFResult:
        return self._curves[0]

    @property
    def curve_without(self) -> CPFResult:
        return self._curves[1]

    def _margins(self) -> str:
        own, other = self.margin_percent, self.margin_without_percent
        return f"margin {own:.2f} % with the control, and {other:.2f} % without"

    def summary(self) -> str:
        units, terminal = self.units, self.units["terminal_vm_pu"]
        lines = [
            f"Secondary voltage control of {counted(units['area'].nunique(), 'area')} by "
            f"{counted(len(units), 'unit')}: pilot buses {listing(units['pilot_bus'].unique())}",
            self._margins(),
            f"the units' own buses are then at {terminal.min():.3f} to {terminal.max():.3f} pu",
        ]
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """The PV curves of the pilot buses, with the control and without."""
        ax = new_axes(ax)
        for colour, bus in enumerate(self.units["pilot_bus"].unique()[:10]):
            for result, style, label in zip(self._curves, ("-", "--"), (f"bus {bus}", None), strict=True):
                ax.plot(result.curve["loading"], result.vm_pu[bus], style, color=f"C{colour}", label=label)
        ax.plot([], [], "--", color="0.4", label="without the control")
        ax.set(xlabel="Load multiplier", ylabel="Pilot bus (pu)", title=self._margins().capitalize())
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """Rows of `net.regulator`, in place of any that these units have."""
        return _entries(net, self.units)


def _entries(net: pandapowerNet, units: pd.DataFrame) -> dict[str, Any]:
    old = REGULATOR.read(net)
    kept = old[~pd.MultiIndex.from_frame(old[["element", "element_index"]]).isin(units.index)]
    columns = {
        "name": [f"area {area}" for area in units["area"]],
        "element": units.index.get_level_values(0),
        "element_index": units.index.get_level_values(1),
        "bus": units["pilot_bus"].to_numpy(),
        **dict.fromkeys(("min_vm_pu", "max_vm_pu"), units["vm_pu"].to_numpy()),
        "continuous": True,
        "share": units["share"].to_numpy(),
    }
    first = int(old.index.max()) + 1 if len(old) else 0
    new = REGULATOR.checked(pd.DataFrame(columns, index=range(first, first + len(units))))
    return REGULATOR.changes(net, pd.concat([kept, new]) if len(kept) else new)


@study
def secondary_control(
    net: pandapowerNet | Grid,
    *,
    areas: VoltageAreasResult | None = None,
    vm_pu: Mapping[int, float] | None = None,
    growth: GrowthOption = "proportional",
    flow: Flow = None,
) -> SecondaryControlResult:
    """Let each area's units hold its pilot bus, and give the loading margin with and without that control.

    Units share the Mvar in proportion to their upper Q limits. A slack goes on holding its own bus.

    Args:
        net: A net or a prepared `Grid`.
        areas: A result of `voltage_areas`. By default, that of its default method.
        vm_pu: Set points by pilot bus. By default each is held at its present voltage.
        growth: How the load grows, as in `cpf`.
        flow: How the grid responds. By default with Q limits. Units with a regulator always act here.
    """
    grid = Grid.of(net)
    rules = resolve_flow(grid, flow, _LIMITS)
    rules = resolve_flow(None, {"regulate": sorted({"remote", *rules.regulator_kinds})}, rules)
    before = Solver(grid, flow=rules).solve()
    areas = voltage_areas(before) if areas is None else areas
    if not isinstance(areas, VoltageAreasResult) or not areas.bus.index.equals(grid.buses):
        raise OptionError("areas must be the result of pps.voltage_areas for this net")
    units, notes = _units(before, areas, dict(vm_pu or {}))
    controlled = copy.copy(grid.net)
    controlled.update(_entries(grid.net, units))
    after = Solver(controlled, flow=rules)
    if not after.try_solve():
        raise ConvergenceError("with this control the power flow has no solution. Try other areas or vm_pu")
    for suffix, solver in (("_without", before), ("", after)):
        own = solver.tables()["generator"].loc[units.index]
        units[f"q{suffix}_mvar"] = own["q_mvar"]
        units[f"terminal_vm{suffix}_pu"] = solver.vm_pu[own["bus"]].to_numpy()
    curves = cpf(after, growth=growth), cpf(before, growth=growth)
    for curve, word in zip(curves, ("with", "without"), strict=True):
        if curve.stop_reason in ("no_collapse", "stalled"):
            notes.append(f"the margin {word} the control is a lower bound, since no collapse was found")
    return SecondaryControlResult(
        units=units,
        margin_percent=curves[0].margin_percent,
        margin_without_percent=curves[1].margin_percent,
        notes=tuple(notes),
        _curves=curves,
        options={"flow": rules},
    )


def _units(
    solver: Solver, areas: VoltageAreasResult, vm_pu: dict[int, float]
) -> tuple[pd.DataFrame, list[str]]:
    grid, sources, pilots = solver.grid, solver.grid.sources, areas.areas["pilot_bus"]
    if unknown := [bus for bus in vm_pu if bus not in set(pilots)]:
        raise OptionError(f"vm_pu names {listing(unknown)}, but the pilot buses are {listing(pilots)}")
    limits = np.sort(sources.q_limits, axis=1) + sources.b_limits
    slacks = sources.node[sources.is_slack & solver.state.source_on]
    can_act = solver.state.source_on & np.isin(sources.table, ("gen", "svc")) & ~np.isin(sources.node, slacks)
    can_act &= solver.energised[sources.node] & (limits[:, 1] > limits[:, 0])
    # A unit that can only absorb counts by its range, and one without limits as the largest.
    size = np.where(limits[:, 1] > 0, limits[:, 1], np.ptp(limits, axis=1))
    largest = size[np.isfinite(size)].max(initial=0) or 1.0
    columns = {"area": areas.bus["area"][sources.bus].array, "size": np.minimum(size, largest)}
    units = pd.DataFrame(columns, index=sources.labels)[can_act].dropna(subset="area")
    is_a_slack = np.isin(grid.nodes(pilots), slacks)
    units = units[~units["area"].isin(pilots.index[is_a_slack])].astype({"area": "int64"})
    if units.empty:
        raise DataError("no area has a gen or an svc, other than a slack, that could hold its pilot bus")
    units["pilot_bus"] = pilots[units["area"]].to_numpy(dtype=np.int64)
    units["vm_pu"] = [vm_pu.get(bus, solver.vm_pu[bus]) for bus in units["pilot_bus"]]
    units["share"] = 100 * units["size"] / units.groupby("area")["size"].transform("sum")
    idle = pilots.index.difference(units["area"])
    notes = [f"no unit can hold the pilot bus of area {listing(idle)}"] if len(idle) else []
    return units.drop(columns="size").sort_values("area", kind="stable"), notes
