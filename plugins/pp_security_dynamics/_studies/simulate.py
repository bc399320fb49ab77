"""The time-domain study and its result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, study
from pp_security.errors import suggestion, warn
from pp_security.flow import Flow, takes_flow
from pp_security.result import new_axes
from pp_security_dynamics._data.events import Events
from pp_security_dynamics._models.scenario import Scenario
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._models.trajectory import Trajectory
from pp_security_dynamics._studies.criteria import DynamicCriteria, as_criteria, judge, starting_notes
from pp_security_dynamics._studies.result import DynamicResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_AXIS_LABELS = {
    "relative_delta_degree": "Rotor angle from the reference (°)",
    "delta_degree": "Rotor angle (°)",
    "spread_degree": "Spread of rotor angles (°)",
    "frequency_hz": "Rotor frequency (Hz)",
    "pe_mw": "Air-gap power (MW)",
    "pm_mw": "Mechanical power (MW)",
    "efd_pu": "Field voltage (pu)",
    "vm_pu": "Voltage (pu)",
    "va_degree": "Voltage angle (°)",
    "branch_p_mw": "Active power at the from end (MW)",
    "branch_q_mvar": "Reactive power at the from end (Mvar)",
    "facts_u_pu": "Control state (pu)",
    "facts_q_mvar": "Reactive output (Mvar)",
}
_MOST_CURVES = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulationResult(DynamicResult):
    """Curves indexed by `time_s`. Columns are buses, or `(table, index)` of machines, branches and sites.

    Each event has a sample at its instant, which shows the state before it, and one 0.1 microseconds later.

    Attributes:
        vm_pu, va_degree: Bus voltages. The magnitude is zero without supply, and NaN if there never is any.
        delta_degree: Rotor angles in the power flow's frame. Like all machine curves, NaN after a trip.
        frequency_hz: Rotor speeds.
        pe_mw, pm_mw: Air-gap and mechanical power.
        efd_pu: Field voltages.
        spread_degree: The widest spread of rotor angles within an island.
        branch_p_mw, branch_q_mvar: Power into the from end of each branch.
        facts_u_pu, facts_q_mvar: Each device's control state and reactive output.
        signals: By `(table, index, name)`, for units with standard models: `p_mw` and `q_mvar` at the
            terminals, and what their diagrams show, such as `ifd_pu`.
        initial_state: Each machine's output, angle and field voltage at the start.
        status: "stable", "lost_synchronism", or "diverged" for a numerical failure.
        stable: Whether the run reached its end without losing synchronism. `insecure` is the verdict.
        criteria: Each criterion's `status`, which is "met", "violated" or "not_checked", with its `value`,
            `limit` and a `detail` in words.
        stopped_s: When the run ended.
        max_spread_degree: The peak of `spread_degree`, over every step.
        n_lost_buses: How many buses had supply at the start and have none at the end.
    """

    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    delta_degree: pd.DataFrame
    frequency_hz: pd.DataFrame
    pe_mw: pd.DataFrame
    pm_mw: pd.DataFrame
    efd_pu: pd.DataFrame
    spread_degree: pd.Series
    branch_p_mw: pd.DataFrame
    branch_q_mvar: pd.DataFrame
    facts_u_pu: pd.DataFrame
    facts_q_mvar: pd.DataFrame
    initial_state: pd.DataFrame
    status: str
    stable: bool
    stopped_s: float
    max_spread_degree: float
    n_lost_buses: int
    _weights: np.ndarray | None
    signals: pd.DataFrame = field(default_factory=pd.DataFrame)
    criteria: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["status", "detail"]))

    @classmethod
    def of(
        cls, run: Trajectory, buses: Sequence[int] | None = None, criteria: DynamicCriteria | None = None
    ) -> SimulationResult:
        """Label a run's curves: of every bus and branch, or of these buses and the branches at them."""
        system, criteria = run.scenario.system, criteria or DynamicCriteria()
        grid = system.grid
        machines = system.machines
        time_s = pd.Index(run.time_s, name="time_s")
        shown = grid.buses if buses is None else pd.Index(buses, name="bus")
        nodes = grid.bus_node if buses is None else grid.nodes(buses)
        wanted = ~np.isin(grid.branches.table, ("xward", "ssc"))
        branches = np.flatnonzero(wanted & (buses is None or np.isin(grid.branches.buses, shown).any(axis=1)))
        branch_labels = grid.branches.labels[branches]
        sites = [[device.site[level] for device in run.devices] for level in (0, 1)]
        devices = pd.MultiIndex.from_arrays(
            [np.array(sites[0], object), np.array(sites[1], np.int64)], names=machines.names
        )
        v, power = run.voltages[:, nodes], run.branch_power_mva(branches)
        vm_pu = np.abs(v)
        va_degree = np.where(vm_pu > 0, np.angle(v, deg=True), np.nan)
        vm_pu[:, ~run.scenario.ever_energised[nodes]] = np.nan
        curves = {
            "vm_pu": (vm_pu, shown),
            "va_degree": (va_degree, shown),
            "frequency_hz": (run.speed_pu * grid.f_hz, machines),
            **{name: (getattr(run, name), machines) for name in ("delta_degree", "pe_mw", "pm_mw", "efd_pu")},
            "branch_p_mw": (power.real, branch_labels),
            "branch_q_mvar": (power.imag, branch_labels),
            **{name: (getattr(run, name), devices) for name in ("facts_u_pu", "facts_q_mvar")},
        }
        linked, inertia = system._machines.linked, system._machines.inertia_mws
        names = [*machines.names, "signal"]
        shown_signals = pd.MultiIndex.from_tuples(linked.shown_labels if linked else [], names=names)
        return cls(
            study="simulate",
            **{name: pd.DataFrame(values, time_s, columns) for name, (values, columns) in curves.items()},
            spread_degree=pd.Series(run.spread_degree, time_s, name="spread_degree"),
            signals=pd.DataFrame(run._signals, time_s, shown_signals).sort_index(axis=1),
            initial_state=system.initial_state(),
            status=run.status,
            stable=run.status == "stable",
            stopped_s=run.stopped_s,
            max_spread_degree=run.max_spread_degree,
            n_lost_buses=run.n_lost_buses,
            criteria=judge(run, criteria),
            assumed=system.assumed,
            notes=starting_notes(system, criteria),
            _weights=None if len(system.infinite_nodes) or np.isinf(inertia).any() else inertia,
        )

    @property
    def insecure(self) -> bool:
        return not self.stable or self.n_lost_buses > 0 or bool(self._with_status("violated"))

    def _with_status(self, status: str) -> dict[str, str]:
        rows = self.criteria[self.criteria["status"] == status]
        return {name.replace("_", " "): detail for name, detail in rows["detail"].items()}

    @property
    def relative_delta_degree(self) -> pd.DataFrame:
        """Rotor angles from the centre of inertia of the machines that last. An infinite bus fixes them."""
        if self._weights is None or self.delta_degree.empty:
            return self.delta_degree
        weights = self._weights * self.delta_degree.iloc[-1].notna().to_numpy()
        centre = self.delta_degree.fillna(0.0).to_numpy() @ weights / (weights.sum() or 1.0)
        return self.delta_degree.sub(centre, axis=0)

    def summary(self) -> str:
        course = "in synchronism" if self.delta_degree.shape[1] else "no machine; simulated"
        headline = {
            "stable": f"{course} up to {self.stopped_s:g} s",
            "lost_synchronism": f"synchronism is lost at {self.stopped_s:g} s",
            "diverged": f"numerical failure at {self.stopped_s:g} s, which says nothing about stability",
        }[self.status]
        lines = [f"Simulation: {'insecure; ' if self.stable and self.insecure else ''}{headline}"]
        for status in ("violated", "not_checked") if self.stable else ():
            found = self._with_status(status)
            lines += [f"{name} {status.replace('_', ' ')}: {detail}" for name, detail in found.items()]
        if not self.frequency_hz.empty:
            low, high = self.frequency_hz.min().min(), self.frequency_hz.max().max()
            lines.append(
                f"rotor angles spread up to {self.max_spread_degree:.1f}°; {low:.3f} to {high:.3f} Hz"
            )
        if not self.vm_pu.empty and len(last := self.vm_pu.iloc[-1].dropna()):
            lowest, highest = (f"{last[bus]:.4f} pu (bus {bus})" for bus in (last.idxmin(), last.idxmax()))
            lines.append(f"last voltages from {lowest} to {highest}")
        if self.n_lost_buses:
            lines.append(f"buses left without supply: {self.n_lost_buses}")
        return self.with_notes(*lines)

    def plot(self, ax: Axes | None = None, kind: str | None = None) -> Axes:
        """Draw the ten columns of a curve that move most: by default the rotor angles from their reference.

        Args:
            ax: The axes, or None for a new figure.
            kind: The name of a table of curves, such as "vm_pu" or "frequency_hz".
        """
        curve = kind or ("vm_pu" if self.delta_degree.empty else "relative_delta_degree")
        if curve not in _AXIS_LABELS:
            raise OptionError(f"unknown kind of plot {curve!r}. {suggestion(curve, _AXIS_LABELS)}")
        ax, table = new_axes(ax), pd.DataFrame(getattr(self, curve))
        moves = (table.max() - table.min()).fillna(0.0).to_numpy()
        for position in np.sort(np.argsort(-moves)[:_MOST_CURVES]):
            name = table.columns[position]
            if isinstance(name, tuple):
                label = " ".join(map(str, name))
            else:
                label = name if name == curve else f"bus {name}"
            ax.plot(table.index, table.iloc[:, position], linewidth=1.2, label=label)
        title = self.status.replace("_", " ").capitalize()
        if self.stable:
            title = "In synchronism" if self.delta_degree.shape[1] else "No machine"
            title += ", insecure" if self.insecure else ""
        ax.set(xlabel="Time (s)", ylabel=_AXIS_LABELS[curve], title=self.plot_title(title))
        ax.grid(alpha=0.3)
        if table.shape[1]:
            ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return ax


@study
@takes_flow()
def simulate(
    net: pandapowerNet | Grid | DynamicSystem,
    *,
    events: Events | None = None,
    end_s: float = 10.0,
    step_s: float | None = None,
    sample_s: float = 0.01,
    buses: Sequence[int] | None = None,
    max_angle_degree: float | None = None,
    criteria: DynamicCriteria | Mapping[str, Any] | None = None,
    data: str | os.PathLike[str] | None = None,
    typical_data: bool = False,
    flow: Flow = None,
) -> SimulationResult:
    """Simulate the machines' response to faults and switching, from the net's power flow.

    Args:
        net: A net with dynamic data, its `Grid`, or a prepared `DynamicSystem`.
        events: Events, mappings such as kind=fault,bus=8,duration_s=0.1, or a CSV or xlsx table of them.
        end_s: When the run ends.
        step_s: The integration step; one that is too large is refused. By default 5 ms, divided further
            where the fastest mode needs it.
        sample_s: The time between the samples of the curves, rounded to whole steps.
        buses: Keep the curves of only these buses, and of the branches at them.
        max_angle_degree: The spread of rotor angles that ends the run as a loss of synchronism. By default
            180, or 90 more than the initial spread if that is greater.
        criteria: Fields of `DynamicCriteria`: the limits on voltage, frequency and damping.
        data: A DYR file, a folder of CSV files or a workbook, read over the net's own dynamic data.
        typical_data: Assume typical data for the gens that have none.
        flow: The power flow to start from: runpp, realistic, or fields of FlowOptions.
    """
    limits = as_criteria(criteria)
    system = DynamicSystem.of(net, data=data, typical_data=typical_data, flow=flow)
    if buses is not None:
        system.grid.nodes(buses)
        buses = list(dict.fromkeys(np.atleast_1d(buses).tolist()))
    scenario = Scenario(
        system, events, end_s=end_s, step_s=step_s, sample_s=sample_s, max_angle_degree=max_angle_degree
    )
    run = scenario.run()
    if run.status == "diverged":
        warn(
            f"the simulation failed numerically at {run.stopped_s:g} s. Look for a tiny time constant, "
            "a huge gain, or a device or capacitor large enough to resonate with the network"
        )
    return replace(SimulationResult.of(run, buses, limits), options={"events": scenario.events})
