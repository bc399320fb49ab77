"""What a run is penalised for: Delboni's index, its fault-flow variant, and poor damping."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.checks import is_number
from pp_security.errors import suggestion
from pp_security.limits import USUAL_BAND_PU, Limit, node_limits, voltage_limits
from pp_security.outages import as_outage
from pp_security.registry import default_registry
from pp_security_dynamics import DynamicSystem, Fault, Linearisation, Scenario, Trajectory, damping_ratio
from pp_security_facts._disturbances import Disturbance

Terms: TypeAlias = Mapping[str, float | pd.Series]
"""Penalties by term: a number, or a Series over the elements that cause it."""

Measure: TypeAlias = Callable[[Trajectory], Terms | float]


class Preparing(Protocol):
    """An objective that does its set-up once for each disturbance.

    It may also have `end_s(last_event_s)`, the length of run that it needs, and `devices`, the default types.
    """

    def prepare(self, scenario: Scenario, disturbance: Disturbance) -> Measure: ...


Objective: TypeAlias = Measure | Preparing
"""A function from a run that reached its end to penalties of zero or more, or an object that prepares one."""

_TERMS = "abcdefghijk"
# The base of the index's powers, and of the devices' settings.
BASE_MVA = 100.0
USUAL_END_S = 20.0
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "tcsc")


def require_amounts(owner: str, **values: Any) -> None:
    for name, value in values.items():
        if not (is_number(value) and 0 <= value < math.inf):
            raise OptionError(f"{owner}: {name} must be a number, zero or more, not {value!r}")


def monitored_nodes(system: DynamicSystem, buses: Sequence[int] | None) -> np.ndarray:
    """The nodes of these buses, or of all, that have a voltage at the start. Fused buses count once."""
    nodes = pd.unique(system.grid.bus_node if buses is None else system.grid.nodes(buses))
    return nodes[system.energised[nodes]]


def monitored_branches(system: DynamicSystem, elements: Any) -> np.ndarray:
    """The rows of these branches among the grid's, or of all."""
    branches = system.grid.branches
    if elements is None:
        return np.flatnonzero(np.isin(branches.table, _BRANCH_TABLES))
    return np.array([row for pair in as_outage(elements) for row in branches.find(*pair)], dtype=np.int64)


def _names(labels: pd.MultiIndex) -> pd.Index:
    return pd.Index([f"{table} {index}" for table, index in labels], dtype=object)


@dataclass(frozen=True, kw_only=True)
class QualityIndex:
    """Delboni's lack-of-quality index, IFQ: eleven terms, named a to k. Times count from the run's start.

    Args:
        first_swing_end_s: Terms a and g run from the clearing up to here, and b and h from here to the end.
        window_s: The window of terms d, e, f, i, j and k.
        first_swing_vm_pu: Term a counts the buses that fall below this.
        later_vm_pu: Term b does the same for the later swings.
        max_drift: Term c counts the buses whose last voltage differs from the first by more than this share.
        min_vm_pu: Term e counts the buses below this in the window. "net" is each bus's own, or else 0.95.
        max_vm_pu: Term f counts those above this. "net" is each bus's own, or else 1.05.
        first_swing_speed_pu: Term g counts the machines that fall below this, 57 Hz of 60.
        later_speed_pu: Term h does the same for the later swings, 59.5 Hz of 60.
        vm_swing_pu: Term d counts the voltages whose standard deviation is above this, and i adds those up.
        accelerating_pu: Term j adds up each machine's RMS accelerating power above this, on 100 MVA.
        branch_swing_pu: Term k adds up each branch's standard deviation of active power above this.
        weights: A factor for any term, such as {"g": 0, "e": 2}. The others have 1.
        buses: The buses to monitor, or None for all.
        machines: The machines to monitor, as `(table, index)` pairs, or None for all.
        branches: The branches to monitor, likewise.
    """

    first_swing_end_s: float = 3.0
    window_s: tuple[float, float] = (9.5, 10.5)
    first_swing_vm_pu: float = 0.6
    later_vm_pu: float = 0.8
    max_drift: float = 0.1
    min_vm_pu: Limit = 0.95
    max_vm_pu: Limit = 1.05
    first_swing_speed_pu: float = 57 / 60
    later_speed_pu: float = 59.5 / 60
    vm_swing_pu: float = 0.02
    accelerating_pu: float = 0.02
    branch_swing_pu: float = 0.02
    weights: Mapping[str, float] = field(default_factory=dict)
    buses: Sequence[int] | None = None
    machines: Any = None
    branches: Any = None
    name: ClassVar[str] = "quality_index"

    def __post_init__(self) -> None:
        limits = {
            name: value for name, value in vars(self).items() if name.endswith(("_pu", "_end_s", "drift"))
        }
        del limits["min_vm_pu"], limits["max_vm_pu"]
        require_amounts(self.name, **limits)
        if not isinstance(self.weights, Mapping):
            raise OptionError(f"weights must map terms to factors, such as {{'e': 2}}, not {self.weights!r}")
        for term, weight in self.weights.items():
            if term not in tuple(_TERMS):
                raise OptionError(f"the index has no term {term!r}. {suggestion(term, _TERMS)}")
            require_amounts("weights", **{term: weight})
        if np.shape(self.window_s) != (2,):
            raise OptionError(f"window_s must be a start and an end, not {self.window_s!r}")
        require_amounts("window_s", start=self.window_s[0], end=self.window_s[1])

    def end_s(self, last_event_s: float) -> float:
        return max(USUAL_END_S, self.window_s[1])

    def prepare(self, scenario: Scenario, disturbance: Disturbance) -> Measure:
        """The measure of this scenario's runs."""
        start_s, end_s = self.window_s
        inside = scenario.uniform & (scenario.time_s > start_s) & (scenario.time_s <= end_s)
        if end_s > scenario.end_s or inside.sum() < 2:
            problem = f"the index's window, {start_s:g} to {end_s:g} s, must lie within the run"
            raise OptionError(f"{problem}. Change end_s, or pass objective=QualityIndex(window_s=...)")
        if not scenario.cleared_s < self.first_swing_end_s < scenario.end_s:
            raise OptionError(
                f"the first swing runs from {scenario.cleared_s:g} s to first_swing_end_s, "
                f"{self.first_swing_end_s:g} s, which must lie within the run. Set it in QualityIndex"
            )
        system, known = scenario.system, list(scenario.system.machines)
        nodes = monitored_nodes(system, self.buses)
        branches = monitored_branches(system, disturbance.branches or self.branches)
        wanted = known if self.machines is None else as_outage(self.machines)
        for table, index in set(wanted).difference(known):
            raise OptionError(f"{table} {index} is not a running machine, so it cannot be monitored")
        machines = np.array([known.index(key) for key in wanted], dtype=np.int64)
        labels = (
            pd.Index([f"bus {bus}" for bus in system.grid.node_bus[nodes]], dtype=object),
            _names(system.machines[machines]),
            _names(system.grid.branches.labels[branches]),
        )
        band = voltage_limits(system.grid, self.min_vm_pu, self.max_vm_pu, otherwise=USUAL_BAND_PU)
        return functools.partial(
            self._measure, nodes, node_limits(system.grid, band)[nodes], machines, branches, labels
        )

    def _measure(
        self,
        nodes: np.ndarray,
        band: np.ndarray,
        machines: np.ndarray,
        branches: np.ndarray,
        labels: Sequence[pd.Index],
        run: Trajectory,
    ) -> Terms:
        first = run.window(run.scenario.cleared_s, self.first_swing_end_s)
        later, window = run.window(self.first_swing_end_s, math.inf), run.window(*self.window_s)
        vm, speed, even = run.vm_pu, run.speed_pu, run.uniform[window]
        settled = vm[window][:, nodes]
        vm_swing = settled[even].std(axis=0)
        accelerating = np.nan_to_num(run.pm_mw[window] - run.pe_mw[window])[even][:, machines] / BASE_MVA
        accelerating = np.sqrt((accelerating**2).mean(axis=0))
        branch_swing = run.branch_power_mva(branches, window).real[even].std(axis=0) / BASE_MVA
        at_buses = {
            "a": vm[first].min(axis=0)[nodes] < self.first_swing_vm_pu,
            "b": vm[later].min(axis=0)[nodes] < self.later_vm_pu,
            "c": np.abs(vm[0, nodes] - vm[-1, nodes]) > self.max_drift * vm[0, nodes],
            "d": vm_swing > self.vm_swing_pu,
            "e": settled.min(axis=0) < band[:, 0],
            "f": settled.max(axis=0) > band[:, 1],
            "i": vm_swing * (vm_swing > self.vm_swing_pu),
        }
        at_machines = {
            "g": np.fmin.reduce(speed[first])[machines] < self.first_swing_speed_pu,
            "h": np.fmin.reduce(speed[later])[machines] < self.later_speed_pu,
            "j": accelerating * (accelerating > self.accelerating_pu),
        }
        at_branches = {"k": branch_swing * (branch_swing > self.branch_swing_pu)}
        terms: dict[str, Any] = dict.fromkeys(_TERMS, 0.0)
        for group, index in zip((at_buses, at_machines, at_branches), labels, strict=True):
            for term, values in group.items():
                if values.any():
                    terms[term] = pd.Series(values * float(self.weights.get(term, 1.0)), index)
        return terms


@dataclass(frozen=True, kw_only=True)
class FaultFlow:
    """Delboni's variant for fault contributions: the sum of the branches' peak apparent powers, on 100 MVA.

    Args:
        branches: The branches to monitor, as `(table, index)` pairs. A disturbance's own replace them. With
            neither, they are the branches at its faulted buses, each measured at its far end.
        skip_s: Leave out this much after the first event, such as the time until breakers part. Devices
            start at zero output, so none can lower the flow of the first instant.
    """

    branches: Any = None
    skip_s: float = 0.0
    name: ClassVar[str] = "fault_flow"
    devices: ClassVar[tuple[str, ...]] = ("sssc",)

    def __post_init__(self) -> None:
        require_amounts(self.name, skip_s=self.skip_s)

    def end_s(self, last_event_s: float) -> float:
        return last_event_s + 0.25

    def prepare(self, scenario: Scenario, disturbance: Disturbance) -> Measure:
        """The measure of this scenario's runs."""
        grid, chosen = scenario.system.grid, disturbance.branches or self.branches
        rows = monitored_branches(scenario.system, chosen)
        faulted = grid.nodes([event.bus for event in scenario.events if isinstance(event, Fault)])
        at_fault = np.isin(grid.branches.nodes[rows], faulted)
        if chosen is None:
            rows, at_fault = rows[at_fault.any(axis=1)], at_fault[at_fault.any(axis=1)]
        if not len(rows):
            raise OptionError(
                f"{disturbance.name!r} has no fault and names no branches, so nothing is monitored"
            )
        if scenario.events[0].time_s + self.skip_s >= scenario.end_s - 1e-6:
            raise OptionError(f"skip_s={self.skip_s:g} leaves nothing of the run")
        # Next to no power crosses a faulted bus, whatever the current.
        return functools.partial(self._measure, rows, at_fault[:, 0], _names(grid.branches.labels[rows]))

    def _measure(self, rows: np.ndarray, to_end: np.ndarray, labels: pd.Index, run: Trajectory) -> Terms:
        window = run.window(run.scenario.events[0].time_s + self.skip_s, math.inf)
        peaks = [np.abs(run.branch_power_mva(rows, window, end)).max(axis=0) for end in ("from", "to")]
        return {"peak": pd.Series(np.where(to_end, peaks[1], peaks[0]) / BASE_MVA, labels)}


@dataclass(frozen=True, kw_only=True)
class Damping:
    """The modes' shortfall of damping, in percentage points, on the grid that each disturbance leaves.

    That grid's power flow is solved without the tripped elements, and the devices are at rest on it.

    Args:
        target_ratio: A mode adds 100 times what its damping ratio lacks of this.
    """

    target_ratio: float = 0.1
    name: ClassVar[str] = "damping"

    def __post_init__(self) -> None:
        require_amounts(self.name, target_ratio=self.target_ratio)
        if self.target_ratio >= 1:
            raise OptionError(f"target_ratio is a fraction, such as 0.05 for 5 %, not {self.target_ratio!r}")

    def end_s(self, last_event_s: float) -> float:
        return last_event_s + 10.0

    def prepare(self, scenario: Scenario, disturbance: Disturbance) -> Measure:
        """The measure of this scenario's runs."""
        return functools.partial(self._measure, scenario.final_system)

    def _measure(self, system: DynamicSystem, run: Trajectory) -> Terms:
        values = Linearisation(system, run.devices[len(system.devices) :]).eigenvalues()
        shortfall = 100 * (self.target_ratio - damping_ratio(values))
        names = [f"mode at {value.imag / (2 * np.pi):.2f} Hz" for value in values[shortfall > 0]]
        return {"shortfall": pd.Series(shortfall[shortfall > 0], names, dtype=float)}


def find_objective(objective: Any) -> Any:
    """An objective from its name, from a mapping of `type` and settings, or itself."""
    settings = dict(objective) if isinstance(objective, Mapping) else {}
    choice = settings.pop("type", QualityIndex.name) if isinstance(objective, Mapping) else objective
    registry = default_registry()
    # A saved result's options name the class.
    by_class = {
        type(known).__name__: known for known in registry.collect("register_facts_objectives").values()
    }
    found = registry.get("register_facts_objectives", by_class.get(str(choice), choice), kind="objective")
    if isinstance(found, type) or not (callable(found) or hasattr(found, "prepare")):
        raise OptionError(
            f"objective must be a name, a function of a run, or an object with prepare, not {found!r}"
        )
    names = [one.name for one in fields(found)] if is_dataclass(found) else []
    for name in settings.keys() - set(names):
        raise OptionError(f"the objective {choice!r} has no setting {name!r}. {suggestion(name, names)}")
    return replace(found, **settings) if settings else found
