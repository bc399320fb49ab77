"""The critical clearing time of a fault."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, DataError, Grid, OptionError, study
from pp_security.flow import Flow, takes_flow
from pp_security.outages import Outage, as_outage, outage_label
from pp_security.result import new_axes
from pp_security_dynamics._data.events import Fault
from pp_security_dynamics._models.scenario import Scenario, require_positive
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._studies.result import DynamicResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

# A longer fault can be stable where a shorter one is not, so durations are scanned upwards before bisecting.
_SCAN_S = 0.02
_FINEST_S = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class ClearingTimeResult(DynamicResult):
    """How long a fault may last.

    Attributes:
        trials: Each `duration_s` tried, whether it was `stable`, and its `max_spread_degree`.
        seconds: The longest stable duration below the first unstable one. It is 0 if the trip alone loses
            synchronism, and infinite if no duration up to `max_s` does.
        unstable_s: That first unstable duration.
    """

    trials: pd.DataFrame
    seconds: float
    unstable_s: float

    @property
    def insecure(self) -> bool:
        return self.seconds == 0

    def summary(self) -> str:
        fault = f"Fault at {fault_label(self.options.get('bus'), self.options.get('trip'))}"
        if math.isinf(self.seconds):
            return self.with_notes(
                f"{fault}: stable for any duration up to {self.trials['duration_s'].max():g} s"
            )
        if self.unstable_s == 0:
            return self.with_notes(f"{fault}: synchronism is lost even if it clears at once")
        return self.with_notes(f"{fault}: the critical clearing time is {1000 * self.seconds:.1f} ms")

    def plot(self, ax: Axes | None = None) -> Axes:
        """The widest spread of rotor angles against the fault's duration."""
        ax, trials = new_axes(ax), self.trials
        for rows, style, label in ((trials["stable"], "o-", "Stable"), (~trials["stable"], "x", "Unstable")):
            ax.plot(
                1000 * trials.loc[rows, "duration_s"],
                trials.loc[rows, "max_spread_degree"],
                style,
                label=label,
            )
        if math.isfinite(self.seconds):
            ax.axvline(
                1000 * self.seconds, color="grey", linestyle="--", label=f"{1000 * self.seconds:.1f} ms"
            )
        title = self.plot_title("Critical clearing time")
        ax.set(xlabel="Fault duration (ms)", ylabel="Widest spread of rotor angles (°)", title=title)
        ax.grid(alpha=0.3)
        ax.legend()
        return ax


def fault_label(bus: int | None, trip: Outage | None) -> str:
    return f"bus {bus}, opening {outage_label(trip)}" if trip else f"bus {bus}"


def check_search(end_s: float, max_s: float, tolerance_s: float) -> None:
    """Refuse times with which `critical_duration` cannot search."""
    require_positive(end_s=end_s, max_s=max_s, tolerance_s=tolerance_s)
    if max_s >= end_s:
        raise OptionError(f"max_s ({max_s:g}) must be less than end_s ({end_s:g})")


class Critical(NamedTuple):
    seconds: float
    unstable_s: float
    trials: list[tuple[float, bool, float]]


def critical_duration(
    system: DynamicSystem,
    fault: Fault,
    end_s: float,
    max_s: float,
    scan_s: float,
    tolerance_s: float,
    max_angle_degree: float | None = None,
) -> Critical:
    """Lengthen a fault until synchronism is first lost, and bisect there."""
    trials = []

    def is_stable(duration_s: float) -> bool:
        nonlocal system
        trial = replace(fault, duration_s=duration_s)
        run = Scenario(system, trial, end_s=end_s, sample_s=end_s, max_angle_degree=max_angle_degree).run()
        # Buses that the trip parts are then parted once.
        system = run.scenario.system
        if run.status == "diverged":
            raise ConvergenceError(
                f"the simulation of a {duration_s:g} s fault failed at {run.stopped_s:g} s"
            )
        trials.append((duration_s, run.status == "stable", run.max_spread_degree))
        return run.status == "stable"

    stable_s, unstable_s = 0.0, math.inf
    for duration_s in np.linspace(0, max_s, math.ceil(max_s / scan_s) + 1).round(6).tolist():
        if not is_stable(duration_s):
            unstable_s = duration_s
            break
        stable_s = duration_s
    while math.inf > unstable_s - stable_s > max(tolerance_s, _FINEST_S):
        middle_s = round((stable_s + unstable_s) / 2, 6)
        if is_stable(middle_s):
            stable_s = middle_s
        else:
            unstable_s = middle_s
    return Critical(stable_s if math.isfinite(unstable_s) else math.inf, unstable_s, trials)


@study
@takes_flow()
def clearing_time(
    net: pandapowerNet | Grid | DynamicSystem,
    *,
    bus: int,
    trip: Outage | None = None,
    r_pu: float = Fault.r_pu,
    x_pu: float = Fault.x_pu,
    end_s: float = 3.0,
    max_s: float = 1.0,
    tolerance_s: float = 0.0005,
    max_angle_degree: float | None = None,
    data: str | os.PathLike[str] | None = None,
    typical_data: bool = False,
    flow: Flow = None,
) -> ClearingTimeResult:
    """Find how long a three-phase fault may last before the machines lose synchronism.

    Args:
        net: A net with dynamic data, its `Grid`, or a prepared `DynamicSystem`.
        bus: The faulted bus.
        trip: The elements that open as the fault clears, such as "line 3".
        r_pu: The fault's resistance on 100 MVA.
        x_pu: The fault's reactance on 100 MVA.
        end_s: How long each run lasts, from the start of the fault.
        max_s: The longest duration to try.
        tolerance_s: The widest gap left between a stable duration and an unstable one.
        max_angle_degree: The spread of rotor angles that is a loss of synchronism. By default 180, or 90 more
            than the initial spread if that is greater.
        data: A DYR file, a folder of CSV files or a workbook, read over the net's own dynamic data.
        typical_data: Assume typical data for the gens that have none.
        flow: The power flow to start from: runpp, realistic, or fields of FlowOptions.
    """
    check_search(end_s, max_s, tolerance_s)
    system = DynamicSystem.of(net, data=data, typical_data=typical_data, flow=flow)
    trip = as_outage(trip or (), system.grid.net)
    if not len(system.machines):
        raise DataError("the net has no machine that could lose synchronism")
    fault = Fault(bus, time_s=0.0, duration_s=0.0, trip=trip, r_pu=r_pu, x_pu=x_pu)
    found = critical_duration(system, fault, end_s, max_s, _SCAN_S, tolerance_s, max_angle_degree)
    return ClearingTimeResult(
        trials=pd.DataFrame(sorted(found.trials), columns=["duration_s", "stable", "max_spread_degree"]),
        seconds=found.seconds,
        unstable_s=found.unstable_s,
        assumed=system.assumed,
        notes=system.notes,
        options={"bus": bus, "trip": trip},
    )
