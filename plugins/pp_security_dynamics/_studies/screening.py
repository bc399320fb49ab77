"""Many faults: whether each is survived, and how long it may last."""

from __future__ import annotations

import dataclasses
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Grid, OptionError, SecurityError, study
from pp_security.errors import counted
from pp_security.flow import Flow, takes_flow
from pp_security.outages import Outage, as_outage, check_outages, elements_in_service, net_table
from pp_security.parallel import map_chunks, worker_count
from pp_security.result import new_axes
from pp_security_dynamics._data.events import Event, Fault, read_events
from pp_security_dynamics._models.scenario import Scenario, require_positive
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._studies.clearing import check_search, critical_duration, fault_label
from pp_security_dynamics._studies.criteria import DynamicCriteria, as_criteria, judge, starting_notes
from pp_security_dynamics._studies.result import DynamicResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_BRANCHES = ("line_circuit", "trafo_circuit", "trafo3w", "impedance")
_SCAN_S, _FIRST_SWINGS_S, _SAMPLE_S = 0.05, 3.0, 0.02
_RANK = {"lost_synchronism": 0, "violation": 1, "diverged": 2, "secure": 3, "not_run": 4}
_STATUS_WORDS = {"violation": "with a violation"}
_MOST_BARS = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class FaultScreeningResult(DynamicResult):
    """The faults, worst first: by `status`, and then by `margin_s`.

    Attributes:
        faults: Each one's `bus`, `trip` and `duration_s`. Its `status` with that duration: "secure",
            "violation", "lost_synchronism", "diverged" or "not_run", with the `violations` in words and the
            criteria `not_checked`. `critical_s` is its critical clearing time: infinite beyond `max_s`, and
            NaN if it was not found. `margin_s` is that less the duration.
        complete: Whether every fault was run to a verdict.
    """

    faults: pd.DataFrame
    complete: bool

    @property
    def insecure(self) -> bool:
        """A fault that was not run to a verdict counts against the grid."""
        return bool((self.faults["status"] != "secure").any())

    def summary(self) -> str:
        faults = self.faults
        counts = faults["status"].value_counts(sort=False)
        found = ", ".join(
            f"{count} {_STATUS_WORDS.get(status, status.replace('_', ' '))}"
            for status, count in counts.items()
        )
        lines = [f"Fault screening: {counted(len(faults), 'fault')}; {found}"]
        for row in faults.head(3).itertuples():
            critical = f"{1000 * row.critical_s:.0f} ms critical" if math.isfinite(row.critical_s) else ""
            found = "; ".join(filter(None, (critical, row.violations))) or row.status
            lines.append(f"{fault_label(row.bus, row.trip)}: {found}")
        return self.with_notes(*lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The shortest critical clearing times, beside the faults' durations."""
        ax = new_axes(ax)
        rows = self.faults[np.isfinite(self.faults["critical_s"])].nsmallest(_MOST_BARS, "critical_s")[::-1]
        places = np.arange(len(rows))
        for secure, color, label in ((True, "C0", "Secure"), (False, "C3", "Not secure")):
            if (own := ((rows["status"] == "secure") == secure).to_numpy()).any():
                ax.barh(places[own], 1000 * rows["critical_s"][own], color=color, label=label)
        ax.plot(1000 * rows["duration_s"], places, "k|", markersize=10, label="Fault duration")
        ax.set_yticks(places, [fault_label(row.bus, row.trip) for row in rows.itertuples()], fontsize="small")
        title = "Shortest critical clearing times" if len(rows) else "No critical clearing time was found"
        ax.set(xlabel="Time (ms)", title=self.plot_title(title))
        ax.grid(axis="x", alpha=0.3)
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return ax


def _at_ends(system: DynamicSystem, outage: Outage, duration_s: float) -> list[Fault]:
    """A fault at each end of the first element, or on it if it is a bus. None at an infinite bus."""
    grid, (kind, index) = system.grid, outage[0]
    if kind == "bus":
        buses = [index]
    elif (net_table(kind), index) in grid.branches:
        ends = grid.branches.buses[grid.branches.find(net_table(kind), index)].ravel().tolist()
        buses = [bus for bus in dict.fromkeys(ends) if bus >= 0]
    else:
        raise OptionError(f"{kind} {index} is no branch or bus. Give a fault with its bus and trip")
    nodes = grid.nodes(buses)
    usable = system.energised[nodes] & ~np.isin(nodes, system.infinite_nodes)
    return [Fault(bus, duration_s=duration_s, trip=outage) for bus in np.array(buses)[usable].tolist()]


def _all_branches(system: DynamicSystem) -> list[Outage]:
    """The most loaded first, since a time limit cuts the list's end."""
    solver = system.power_flow()
    power, branches = np.abs(solver.branch_power()).max(axis=1), solver.grid.branches
    elements = elements_in_service(solver, _BRANCHES)
    elements.sort(key=lambda one: -round(power[branches.find(net_table(one[0]), one[1])].max(), 6))
    return [(element,) for element in elements]


def _faults(system: DynamicSystem, given: Any, duration_s: float) -> Iterator[Fault]:
    if given is None:
        given = _all_branches(system)
    elif isinstance(given, os.PathLike | pd.DataFrame) or (
        isinstance(given, str) and os.path.splitext(given)[1]
    ):
        given = read_events(given)
    elif isinstance(given, str):
        given = [part for part in given.replace(";", ",").split(",") if part.strip()]
    elif (
        isinstance(given, Mapping)
        or not isinstance(given, Iterable)
        or (isinstance(given, tuple) and len(given) == 2 and str(given[0]).isidentifier())
    ):
        given = [given]
    for item in given:
        if isinstance(item, int | np.integer) or (isinstance(item, str) and item.strip().isdecimal()):
            item = Fault(int(item))
        if isinstance(item, Mapping):
            (item,) = read_events({"kind": "fault", "duration_s": duration_s, **item})
        if isinstance(item, Fault):
            system.grid.nodes(item.bus)
            check_outages(system.grid.net, [item.trip])
            yield item if item.duration_s is not None else dataclasses.replace(item, duration_s=duration_s)
        elif isinstance(item, Event):
            raise OptionError(f"only faults are screened, not {item!r}")
        else:
            check_outages(system.grid.net, [outage := as_outage(item, system.grid.net)])
            if not (faults := _at_ends(system, outage, duration_s)) and isinstance(item, str):
                raise OptionError(f"{item} has no end with supply that is not an infinite bus")
            yield from faults


def _verdict(system: DynamicSystem, criteria: DynamicCriteria, end_s: float, fault: Fault) -> dict[str, Any]:
    try:
        run = Scenario(system, fault, end_s=end_s, sample_s=_SAMPLE_S).run()
    except ConvergenceError as error:
        return {"status": "diverged", "violations": str(error)}
    except SecurityError as error:
        error.args = (f"the fault at {fault_label(fault.bus, fault.trip)}: {error}",)
        raise
    checks = judge(run, criteria)
    violated = checks[checks["status"] == "violated"]
    return {
        "status": run.status if run.status != "stable" else "violation" if len(violated) else "secure",
        "violations": "; ".join(f"{name}: {text}" for name, text in violated["detail"].items()),
        "not_checked": ", ".join(checks.index[checks["status"] == "not_checked"]),
        "n_lost_buses": run.n_lost_buses,
    }


def _critical(
    system: DynamicSystem, max_s: float, tolerance_s: float, end_s: float, case: tuple[Fault, str]
) -> dict[str, Any]:
    fault, status = case
    if status in ("diverged", "not_run") or not len(system.machines):
        return {}
    # A loss that only the long run shows must not leave a critical time above the duration.
    if status == "lost_synchronism":
        max_s = fault.duration_s or 0.0
    else:
        end_s = min(end_s, max(_FIRST_SWINGS_S, max_s + 1))
    try:
        found = critical_duration(system, fault, end_s, max_s, _SCAN_S, tolerance_s)
    except ConvergenceError:
        return {}
    return {"critical_s": found.seconds}


def _in_time(deadline: float, work: Any, case: Any) -> dict[str, Any]:
    return work(case) if time.time() < deadline else {}


@study
@takes_flow("realistic")
def screen_faults(
    net: pandapowerNet | Grid | DynamicSystem,
    *,
    faults: str | os.PathLike[str] | pd.DataFrame | Iterable[Any] | None = None,
    duration_s: float = 0.1,
    end_s: float = 10.0,
    max_s: float = 0.5,
    tolerance_s: float = 0.002,
    criteria: DynamicCriteria | Mapping[str, Any] | None = None,
    data: str | os.PathLike[str] | None = None,
    typical_data: bool = False,
    flow: Flow = None,
    max_seconds: float | None = None,
    n_jobs: int | None = None,
) -> FaultScreeningResult:
    """Simulate many three-phase faults, and rank them by verdict and critical clearing time.

    Args:
        net: A net with dynamic data, its `Grid`, or a prepared `DynamicSystem`.
        faults: Branches such as "line 3", each faulted at both ends and then opened; bus numbers; faults as
            for `simulate`; or a table of those. By default every branch, one circuit at a time.
        duration_s: The clearing time of a fault that states none.
        end_s: How long the run that gives a verdict lasts, from the start of the fault.
        max_s: The longest critical clearing time to look for.
        tolerance_s: How closely it is found.
        criteria: Fields of `DynamicCriteria`: the limits on voltage, frequency and damping.
        data: A DYR file, a folder of CSV files or a workbook, read over the net's own dynamic data.
        typical_data: Assume typical data for the gens that have none.
        flow: The power flow to start from: realistic, runpp, or fields of FlowOptions.
        max_seconds: The time budget, about. Verdicts come first, and then the clearing times.
        n_jobs: Threads; -1 is every core.
    """
    check_search(end_s, max_s, tolerance_s)
    require_positive(duration_s=duration_s, max_seconds=None if max_seconds == math.inf else max_seconds)
    worker_count(n_jobs)
    limits, deadline = as_criteria(criteria), time.time() + (max_seconds or math.inf)
    system = DynamicSystem.of(net, data=data, typical_data=typical_data, flow=flow)
    listed = [dataclasses.replace(fault, time_s=0.0) for fault in _faults(system, faults, duration_s)]
    if not (listed := list(dict.fromkeys(listed))):
        raise OptionError("there is no fault to screen")

    blank = {
        "status": "not_run",
        "critical_s": np.nan,
        "violations": "",
        "not_checked": "",
        "n_lost_buses": 0,
    }
    rows = [{"bus": f.bus, "trip": f.trip, "duration_s": f.duration_s, **blank} for f in listed]
    work = partial(_in_time, deadline, partial(_verdict, system, limits, end_s))
    for row, found in zip(rows, map_chunks(work, listed, n_jobs=n_jobs), strict=True):
        row |= found
    order = sorted(range(len(rows)), key=lambda k: _RANK[rows[k]["status"]])
    work = partial(_in_time, deadline, partial(_critical, system, max_s, tolerance_s, end_s))
    cases = [(listed[k], rows[k]["status"]) for k in order]
    for k, found in zip(order, map_chunks(work, cases, n_jobs=n_jobs), strict=True):
        rows[k] |= found

    table = pd.DataFrame(rows)
    table.insert(5, "margin_s", table["critical_s"] - table["duration_s"])
    ranked = table.iloc[np.lexsort((table["margin_s"], table["status"].map(_RANK)))]
    return FaultScreeningResult(
        faults=ranked.reset_index(drop=True),
        complete=not table["status"].isin(["not_run", "diverged"]).any(),
        assumed=system.assumed,
        notes=starting_notes(system, limits),
        options={"criteria": limits},
    )
