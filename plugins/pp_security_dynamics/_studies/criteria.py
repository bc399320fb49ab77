"""What a run must meet to be secure."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.errors import counted, suggestion
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._models.trajectory import Trajectory

# Swings smaller than this are over, whatever their damping.
_LEAST_SWING_PU = 2e-5
# Each of the two windows that show the decay must hold about one slow swing.
_LEAST_WINDOW_S, _LEAST_SAMPLES = 2.0, 20
_FINAL_WINDOW_S = 1.0
_RIPPLE_PU = 0.01
_MOST_MISMATCH_PU = 0.01


@dataclass(frozen=True, kw_only=True)
class DynamicCriteria:
    """Limits on a run, beside synchronism. The defaults are ours; put your grid code's in their place.

    Args:
        recovery_s: The time after each event in which voltages may still be low.
        recovery_vm_pu: The least voltage from then on.
        min_vm_pu, max_vm_pu: The band of the voltages at the end.
        frequency_percent: How far an island's frequency may ever be from nominal.
        final_frequency_percent: How far it may be at the end.
        min_damping_ratio: Of the rotor swings that are left late in the run.
    """

    recovery_s: float = 2.0
    recovery_vm_pu: float = 0.8
    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    frequency_percent: float = 2.0
    final_frequency_percent: float = 1.0
    min_damping_ratio: float = 0.03

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
                raise OptionError(f"the criterion {name} must be a number, not {value!r}")
            if value < 0 and name != "min_damping_ratio":
                raise OptionError(f"the criterion {name} must not be negative, not {value!r}")


def as_criteria(given: DynamicCriteria | Mapping[str, Any] | None) -> DynamicCriteria:
    if isinstance(given, DynamicCriteria | None):
        return given or DynamicCriteria()
    names = [field.name for field in dataclasses.fields(DynamicCriteria)]
    if not isinstance(given, Mapping):
        raise OptionError(f"criteria must be a mapping, such as {{'min_vm_pu': 0.85}}, not {given!r}")
    settings = {name: value for name, value in given.items() if name != "type"}
    for name in settings.keys() - set(names):
        raise OptionError(f"there is no criterion {name!r}. {suggestion(name, names)}")
    return DynamicCriteria(**settings)


def starting_notes(system: DynamicSystem, criteria: DynamicCriteria) -> tuple[str, ...]:
    """The system's notes, after those on what fails the criteria whatever the event."""
    return *_voltage_note(system, criteria), *_damping_note(system, criteria), *system.notes


def _voltage_note(system: DynamicSystem, criteria: DynamicCriteria) -> Iterator[str]:
    grid = system.grid
    vm_pu = np.abs(system._network.v)[grid.bus_node]
    beyond = _outside_band(vm_pu, criteria) * system.energised[grid.bus_node]
    if not beyond.any():
        return
    worst = int(beyond.argmax())
    note = (
        f"Before any event, the power flow has {counted(int((beyond > 0).sum()), 'bus')} outside "
        f"{criteria.min_vm_pu:g} to {criteria.max_vm_pu:g} pu (bus {grid.buses[worst]} is at "
        f"{vm_pu[worst]:.3f} pu), so even a harmless event can fail the final voltage."
    )
    if system.flow.enforce_q_lims:
        note += " That power flow holds the units at their Q limits."
    yield note


def _damping_note(system: DynamicSystem, criteria: DynamicCriteria) -> Iterator[str]:
    machines = system._machines
    records = machines.records[: len(machines.source)]
    number = int(((records["round_rotor"] == 0) & (records["damping"] == 0)).sum())
    if number and criteria.min_damping_ratio > 0:
        yield (
            f"With d_pu = 0 in {counted(number, 'classical machine')}, the model lacks damping, "
            "so even a harmless event can fail that criterion."
        )


def _outside_band(vm_pu: np.ndarray, criteria: DynamicCriteria) -> np.ndarray:
    """How far each voltage is outside the final band, where that is more than a ripple."""
    beyond = np.abs(vm_pu - np.clip(vm_pu, criteria.min_vm_pu, criteria.max_vm_pu))
    return np.where(beyond > _RIPPLE_PU, beyond, 0.0)


class Check(NamedTuple):
    criterion: str
    status: str
    value: float
    limit: float
    detail: str


def _check(criterion: str, holds: bool, value: float, limit: float, detail: str) -> Check:
    return Check(criterion, "met" if holds else "violated", float(value), limit, detail)


def _unchecked(criterion: str, reason: str) -> Check:
    return Check(criterion, "not_checked", np.nan, np.nan, reason)


def judge(run: Trajectory, criteria: DynamicCriteria) -> pd.DataFrame:
    """A row for each criterion, whose `status` is "met", "violated" or "not_checked"."""
    checks = [_synchronism(run)]
    if run.status == "stable":
        nodes, islands = _judged_parts(run)
        checks += [*_voltages(run, nodes, criteria), *_frequencies(run, islands, criteria)]
        checks += [_damping(run, islands, criteria), *_network_solution(run)]
    return pd.DataFrame(checks).set_index("criterion")


def _synchronism(run: Trajectory) -> Check:
    if not len(run.scenario.system.machines):
        return _unchecked("synchronism", "the grid has no synchronous machine")
    if run.status == "diverged":
        return _unchecked("synchronism", "the run failed numerically")
    spread, limit = run.max_spread_degree, run.scenario.max_angle_degree
    return _check("synchronism", run.status == "stable", spread, limit, f"angles spread by {spread:.0f}°")


def _judged_parts(run: Trajectory) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray | None]]]:
    """The buses' nodes that are supplied at the end, and the machines of each island with their inertias.

    A part that is cut off without load is a unit that has tripped, and is not judged. The inertias are None
    where an infinite bus holds the frequency.
    """
    system, stage = run.scenario.system, run.scenario._stages[-1]
    network, island, machines = system._network, stage.topology.island, stage.machines
    drawing = network.on["injections"] & (network.injection_power.real < 0)
    serving = np.isin(island, island[np.append(system.grid.injections.node[drawing], system.infinite_nodes)])
    judged = stage.topology.live & (serving if serving.any() else True)
    inertia, groups = system._machines.inertia_mws, []
    counted = machines["on"] & judged[machines["node"]]
    for label in np.unique(machines["island"][counted]):
        own = np.flatnonzero(counted & (machines["island"] == label))
        held = np.isfinite(stage.anchors[label, 0]) or np.isinf(inertia[own]).any()
        groups.append((own, None if held else inertia[own] / inertia[own].sum()))
    return np.flatnonzero(judged & (system.grid.node_bus >= 0)), groups


def _ends_early(run: Trajectory, criteria: DynamicCriteria) -> bool:
    since_s = run.stopped_s - run.scenario._times[-1][0]
    return bool(run.scenario.events) and since_s < criteria.recovery_s


def _too_early(criterion: str, criteria: DynamicCriteria) -> Check:
    return _unchecked(criterion, f"the run ends within {criteria.recovery_s:g} s of an event")


def _voltages(run: Trajectory, nodes: np.ndarray, criteria: DynamicCriteria) -> Iterator[Check]:
    if not len(nodes):
        yield _unchecked("final_voltage", "no bus has supply")
        return
    buses, time_s, scenario = run.scenario.system.grid.node_bus[nodes], run.time_s, run.scenario
    since_s = np.concatenate(
        [
            time_s[kept[0] : kept[-1] + 1] - times_s[0]
            for kept, times_s in zip(scenario._samples, scenario._times, strict=True)
        ]
    )
    late = np.flatnonzero((since_s >= criteria.recovery_s) & (time_s > scenario.cleared_s))
    if len(late):
        vm_pu = np.abs(run.voltages[np.ix_(late, nodes)])
        # A bus that an event brings back had no voltage to recover before.
        sample, node = np.unravel_index(np.where(vm_pu > 0, vm_pu, np.inf).argmin(), vm_pu.shape)
        least, limit = vm_pu[sample, node], criteria.recovery_vm_pu
        detail = f"bus {buses[node]} is at {least:.3f} pu at {time_s[late[sample]]:.2f} s"
        yield _check("voltage_recovery", least >= limit, least, limit, detail)
    last = np.abs(run.voltages[-1, nodes])
    if _ends_early(run, criteria):
        # In mid-swing the band means nothing, but a voltage that has not come back is no pass.
        if (least := last.min()) < criteria.recovery_vm_pu:
            detail = f"bus {buses[last.argmin()]} ends at {least:.3f} pu"
            yield _check("final_voltage", False, least, criteria.recovery_vm_pu, detail)
        else:
            yield _too_early("final_voltage", criteria)
        return
    start = np.abs(run.voltages[0, nodes])
    first = np.clip(start, criteria.min_vm_pu, criteria.max_vm_pu)
    # A set point on the band's edge must not fail for a ripple.
    low = np.minimum(criteria.min_vm_pu, first - _RIPPLE_PU)
    high = np.maximum(criteria.max_vm_pu, first + _RIPPLE_PU)
    room = np.minimum(last - low, high - last)
    worst = int(room.argmin())
    limit = low[worst] if last[worst] - low[worst] == room[worst] else high[worst]
    detail = f"bus {buses[worst]} ends at {last[worst]:.3f} pu"
    if start[worst] and _outside_band(start[worst], criteria):
        detail += f", and began at {start[worst]:.3f}"
    yield _check("final_voltage", room[worst] >= 0, last[worst], limit, detail)


def _frequencies(
    run: Trajectory, islands: list[tuple[np.ndarray, np.ndarray | None]], criteria: DynamicCriteria
) -> Iterator[Check]:
    centres = [run._slip[:, own] @ weights for own, weights in islands if weights is not None]
    if not centres:
        yield _unchecked("frequency", "an infinite bus holds it" if islands else "no machine sets it")
        return
    slip, f_hz = np.column_stack(centres), run.scenario.system.grid.f_hz
    final = slip[run.window(run.stopped_s - _FINAL_WINDOW_S, run.stopped_s)].mean(axis=0)
    for name, values, percent, verb in (
        ("frequency", slip.ravel(), criteria.frequency_percent, "reaches"),
        ("final_frequency", final, criteria.final_frequency_percent, "ends at"),
    ):
        if name == "final_frequency" and _ends_early(run, criteria):
            yield _too_early(name, criteria)
            return
        worst = values[np.abs(values).argmax()]
        value_hz, limit_hz = f_hz * (1 + worst), f_hz * (1 + math.copysign(percent / 100, worst))
        yield _check(name, 100 * abs(worst) <= percent, value_hz, limit_hz, f"it {verb} {value_hz:.2f} Hz")


def _damping(
    run: Trajectory, islands: list[tuple[np.ndarray, np.ndarray | None]], criteria: DynamicCriteria
) -> Check:
    """The decay of the swings from the second third of the time after the last event to the last third."""
    if not islands:
        return _unchecked("damping", "no machine swings")
    window_s = (run.stopped_s - run.scenario._times[-1][0]) / 3
    windows = [run.window(run.stopped_s - k * window_s, run.stopped_s - (k - 1) * window_s) for k in (2, 1)]
    if window_s < _LEAST_WINDOW_S - 1e-9 or windows[1].stop - windows[1].start < _LEAST_SAMPLES:
        return _unchecked(
            "damping", f"it needs finely sampled {3 * _LEAST_WINDOW_S:g} s after the last event"
        )
    swings = np.hstack(
        [
            run._slip[:, own] - (0.0 if weights is None else (run._slip[:, own] @ weights)[:, None])
            for own, weights in islands
        ]
    )
    earlier, later = (swings[window] - swings[window].mean(axis=0) for window in windows)
    if np.abs(later).max() < _LEAST_SWING_PU:
        return _check("damping", True, np.nan, criteria.min_damping_ratio, "the swings have died out")
    decay_per_s = np.log((earlier**2).mean() / (later**2).mean()) / (2 * window_s)
    slopes = np.diff(later, axis=0) / np.diff(run.time_s[windows[1]])[:, None]
    natural_rad_s = np.sqrt((slopes**2).mean() / (later**2).mean())
    ratio, limit = float(np.clip(decay_per_s / natural_rad_s, -1, 1)), criteria.min_damping_ratio
    detail = f"swings of {natural_rad_s / (2 * np.pi):.2f} Hz have a damping of {100 * ratio:z.1f} %"
    return _check("damping", ratio >= limit, ratio, limit, detail)


def _network_solution(run: Trajectory) -> Iterator[Check]:
    """Inverters and constant-power loads can ask for currents that no voltage agrees with."""
    stages = list(zip(run.scenario._stages, run._mismatches, strict=True))
    for faulted in (False, True):
        mismatch = max((worst for stage, worst in stages if stage.faulted == faulted), default=0.0)
        if mismatch > _MOST_MISMATCH_PU:
            detail = f"the current of an inverter or load was at times {mismatch:.2g} pu from a solution"
            if faulted:
                yield _unchecked("network_solution_in_fault", detail)
            else:
                yield _check("network_solution", False, mismatch, _MOST_MISMATCH_PU, detail)
