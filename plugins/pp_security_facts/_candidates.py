"""Where devices may go: the user's sites, or those that sensitivities and trials single out."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, OptionError, Solver, read_table
from pp_security.errors import suggestion, warn
from pp_security.outages import as_outage
from pp_security.solver import kernels
from pp_security_dynamics import Device, DynamicSystem, make_devices
from pp_security_facts._disturbances import SERIES_TABLES
from pp_security_facts._fixed import FIXED_DEVICES, AnyDevice, make_fixed
from pp_security_facts._objectives import BASE_MVA, monitored_branches, monitored_nodes
from pp_security_facts._simulations import Simulations

Candidates: TypeAlias = int | str | os.PathLike[str] | pd.DataFrame | Iterable[Any]
DeviceTypes: TypeAlias = Sequence[str] | Mapping[str, Mapping[str, Any]]
BranchCriterion: TypeAlias = Literal["transfer", "outage"]

_REGULATED = {"svc": "shunt", "statcom": "shunt", "tcsc": "series", "sssc": "series"}
_FAMILY = _REGULATED | {kind: "shunt" if at == "bus" else "series" for kind, at in FIXED_DEVICES.items()}
_REMARKS = ("name", "comment", "sensitivity", "penalty_alone")
_TRIED_PER_KEPT = 4
_MOST_MONITORED = 200


@dataclass(frozen=True)
class Site:
    """A bus or a branch, and the devices that compete for it.

    Attributes:
        sensitivity: Its static effect on what the disturbances move, as a share of the best of its kind.
        penalty_alone: The least penalty of one device here by itself. Both are NaN for the user's sites.
    """

    element: str
    element_index: int
    devices: tuple[AnyDevice, ...]
    sensitivity: float = np.nan
    penalty_alone: float = np.nan


def device_types(given: DeviceTypes | None, objective: Any) -> dict[str, Mapping[str, Any]]:
    """The allowed types, each with the settings that replace its defaults."""
    given = getattr(objective, "devices", tuple(_REGULATED)) if given is None else given
    if isinstance(given, Mapping):
        types = {str(name).lower(): settings for name, settings in given.items()}
    else:
        types = {str(name).lower(): {} for name in np.atleast_1d(np.array(given, dtype=object))}
    if not types:
        raise OptionError("devices is empty, so there is nothing to place")
    for name, settings in types.items():
        if name not in _FAMILY:
            raise OptionError(f"unknown FACTS device {name!r}. {suggestion(name, _FAMILY)}")
        if not isinstance(settings, Mapping):
            raise OptionError(
                f"the settings of {name} must be a mapping, such as {{'k_pu': 20}}, not {settings!r}"
            )
    return types


def _sites(system: DynamicSystem, rows: Iterable[Mapping[str, Any]], types: Mapping[str, Any]) -> list[Site]:
    """A row that names no device stands for each allowed type that fits its site."""
    wanted = []
    for row in rows:
        element = str(row.get("element")).strip().lower()
        family = "shunt" if element == "bus" else "series"
        named = [str(row["device"]).strip().lower()] if "device" in row else None
        kinds = named or [
            kind for kind in types if _FAMILY[kind] == family and FIXED_DEVICES.get(kind, element) == element
        ]
        wanted += [{**types.get(kind, {}), **row, "device": kind} for kind in kinds]
    by_site: dict[tuple[str, int], list[AnyDevice]] = {}
    made = iter(make_devices(system.net, [row for row in wanted if row["device"] not in FIXED_DEVICES]))
    devices = [
        make_fixed(system, row) if row["device"] in FIXED_DEVICES else next(made, None) for row in wanted
    ]
    # A row that is not in service makes no device.
    for device in dict.fromkeys(filter(None, devices)):
        by_site.setdefault(device.site, []).append(device)
    return [Site(*site, tuple(devices)) for site, devices in by_site.items()]


def _obstacle(system: DynamicSystem, element: str, index: int) -> str | None:
    grid = system.grid
    if any(device.site == (element, index) for device in system.devices):
        return "it has a device already"
    if element == "bus":
        node = grid.nodes(index)[0]
        if node in system.infinite_nodes:
            return "it is an infinite bus"
        return None if system.energised[node] else "it has no supply"
    row = grid.branches.find(element, index)[0]
    if not (grid.branches.in_service[row] and system.energised[grid.branches.nodes[row]].all()):
        return "it is out of service"
    return (
        None if system.takes_series_device(element, index) else "its impedance does not suit a series device"
    )


def given_sites(system: DynamicSystem, candidates: Any, types: Mapping[str, Any]) -> list[Site]:
    """Sites from bus numbers, pairs, text such as "line 3", mappings, or a table with their settings."""
    if isinstance(candidates, str) and not os.path.splitext(candidates)[1]:
        candidates = [part.strip() for part in candidates.replace(";", ",").split(",") if part.strip()]
    elif isinstance(candidates, str | os.PathLike | pd.DataFrame):
        columns = {"element": str, "element_index": int, "bus": int, "device": str, "devices": str}
        table = read_table(
            candidates, optional=columns, aliases={"table": "element", "index": "element_index"}
        )
        known = ["bus", "devices", "rating_mvar", "xc_fraction", *(field.name for field in fields(Device))]
        for name in table.columns.difference([*known, *_REMARKS]):
            warn(f"the candidates' column {name!r} is not used. {suggestion(name, known)}")
        candidates = table[table.columns.intersection(known)].to_dict("records")
    elif not isinstance(candidates, Iterable):
        raise OptionError(f"candidates must be a count, a list of sites or a table, not {candidates!r}")
    items = [candidates] if isinstance(candidates, Mapping) else list(candidates)
    is_lone_pair = len(items) == 2 and isinstance(items[0], str) and items[0].isalpha()
    sites = _sites(
        system, [row for item in ([items] if is_lone_pair else items) for row in _rows(item)], types
    )
    if not sites:
        raise OptionError("no candidate site suits the allowed devices")
    for site in sites:
        if obstacle := _obstacle(system, site.element, site.element_index):
            raise OptionError(f"{site.element} {site.element_index} cannot be a candidate: {obstacle}")
    return sites


def _rows(item: Any) -> list[dict[str, Any]]:
    if isinstance(item, numbers.Integral) or (isinstance(item, str) and item.isdecimal()):
        item = {"bus": item}
    if not isinstance(item, Mapping):
        return [{"element": table, "element_index": index} for table, index in as_outage(item)]
    if item.keys() <= {"bus", *SERIES_TABLES}:
        listed = {table: np.atleast_1d(indices).tolist() for table, indices in item.items()}
        return [{"element": table, "element_index": index} for table in listed for index in listed[table]]
    row = {name: cell for name, cell in item.items() if not (pd.api.types.is_scalar(cell) and pd.isna(cell))}
    if "bus" in row:
        row |= {"element": "bus", "element_index": row.pop("bus")}
    kinds = row.pop("devices", ())
    if isinstance(kinds, str):
        kinds = kinds.split(",")
    return [row | {"device": kind} for kind in kinds] or [row]


def screened_sites(
    simulations: Simulations, solver: Solver, count: int, types: Mapping[str, Any], criterion: BranchCriterion
) -> list[Site]:
    """Of a longer list by sensitivity, the `count` buses and `count` branches that help most alone."""
    system, grid = simulations.system, simulations.system.grid
    vm_moved, flow_moved = _movements(simulations)
    shunts = _sites(system, [{"element": "bus", "element_index": grid.buses[0]}], types)
    gain = max((getattr(device, "k_pu", 0.0) for site in shunts for device in site.devices), default=0.0)
    by_node = _bus_effects(solver, vm_moved * bool(shunts), gain * BASE_MVA / grid.base_mva)
    by_branch = (_outage_effects if criterion == "outage" else _branch_effects)(solver, flow_moved)
    opened = {element for scenario in simulations.scenarios for element in scenario.removed}
    series_tables = {FIXED_DEVICES.get(kind) for kind in types if _FAMILY[kind] == "series"}
    families = {
        "shunt": {("bus", int(bus)): by_node[node] for node, bus in enumerate(grid.node_bus) if bus >= 0},
        "series": dict(zip(grid.branches.labels.tolist(), by_branch, strict=True)),
    }
    kept: list[Site] = []
    for family, effect in families.items():
        if family not in map(_FAMILY.get, types):
            continue
        best = max(effect.values(), default=0.0) or 1.0
        shortlist: list[tuple[str, int]] = []
        # Rounded, so that twins keep the same order whatever the rounding errors.
        for site in sorted(effect, key=lambda site: (-round(effect[site] / best, 6), site)):
            if (
                len(shortlist) < _TRIED_PER_KEPT * count
                and site not in opened
                and (family == "shunt" or bool(series_tables & {None, site[0]}))
                and not _obstacle(system, *site)
            ):
                shortlist.append(site)
        tried = []
        for found in _sites(system, [{"element": e, "element_index": i} for e, i in shortlist], types):
            trials = (simulations.performance([device]) for device in found.devices)
            shortfall, penalty = min((trial.shortfall, trial.penalty) for trial in trials)
            share = effect[found.element, found.element_index] / best
            ranked = Site(found.element, found.element_index, found.devices, share, penalty)
            tried.append(((shortfall, round(penalty, 6)), ranked))
        kept += [ranked for _, ranked in sorted(tried, key=lambda pair: pair[0])[:count]]
    if not kept:
        raise OptionError("the net has no site that suits the allowed devices")
    return kept


def _movements(simulations: Simulations) -> tuple[np.ndarray, np.ndarray]:
    """How far the disturbances move each monitored node's voltage and branch's flow, without new devices."""
    system, objective = simulations.system, simulations.objective
    nodes = monitored_nodes(system, getattr(objective, "buses", None))
    vm_moved, flow_moved = np.zeros(system.grid.n_nodes), np.zeros(len(system.grid.branches))
    for scenario, disturbance in zip(simulations.scenarios, simulations.disturbances, strict=True):
        rows = monitored_branches(system, disturbance.branches or getattr(objective, "branches", None))
        run = scenario.run()
        after = run.window(scenario.events[0].time_s, np.inf)
        if after.start < after.stop:
            # A run that parts fused buses has a grid of its own.
            grid = scenario.system.grid
            vm_pu = run.vm_pu[:, grid.nodes(system.grid.node_bus[nodes])]
            own_rows = np.flatnonzero(grid.branches.labels.isin(system.grid.branches.labels))[rows]
            drift = np.abs(vm_pu[after] - vm_pu[0])
            vm_moved[nodes] += disturbance.weight * drift.mean(axis=0)
            flow_moved[rows] += disturbance.weight * run.branch_power_mva(own_rows, after).real.std(axis=0)
    return vm_moved, flow_moved


def _bus_effects(solver: Solver, vm_moved: np.ndarray, gain: float) -> np.ndarray:
    """The weighted sum of dV/dQ for each node, times the Q that a regulator of this gain would give there.

    dV/dQ alone is greatest on the weakest stub, where a regulator gives little and helps only itself.
    """
    factors, n = solver.factorize(), solver.grid.n_nodes
    is_free = solver.system.kind[:n] >= kernels.PQ
    change = np.column_stack([np.zeros(n), vm_moved * is_free])
    effect = np.abs(factors.solve(change, transposed=True)[:, 1]) * is_free
    for node in np.flatnonzero(effect):
        change = np.zeros((n, 2))
        change[node, 1] = 1.0
        effect[node] /= 1 + gain * abs(factors.solve(change)[node, 1])
    return effect


def _branch_effects(solver: Solver, flow_moved: np.ndarray) -> np.ndarray:
    """For each branch, its own flow times the weighted sum of its |PTDF| on the flows that move most."""
    factors = solver.factorize()
    branches = solver.grid.branches
    n = solver.grid.n_nodes
    is_free = solver.system.kind[:n] >= kernels.PV
    ends = branches.nodes
    effect = np.zeros(len(branches))
    for row in np.argsort(-flow_moved)[:_MOST_MONITORED]:
        if flow_moved[row] > 0 and solver.state.branch_on[row]:
            change = np.zeros((n, 2))
            change[ends[row], 0] = np.array([1, -1]) * is_free[ends[row]] / abs(branches.impedance[row])
            ptdf = factors.solve(change, transposed=True)[:, 0] * is_free
            effect += flow_moved[row] * np.abs(ptdf[ends[:, 0]] - ptdf[ends[:, 1]])
    return effect * np.abs(solver.branch_power()[:, 0].real)


def _outage_effects(solver: Solver, flow_moved: np.ndarray) -> np.ndarray:
    """For each branch, the weighted sum of the changes that its loss causes in the other branches' P and Q.

    A branch whose loss cuts buses off has no path in parallel to shift flow to, and gets zero.
    """
    branches, before = solver.grid.branches, solver.branch_power()[:, 0]
    effect = np.zeros(len(branches))
    for row in np.flatnonzero(solver.state.branch_on & np.isin(branches.table, SERIES_TABLES)):
        try:
            after = solver.after((str(branches.table[row]), int(branches.index[row]))).solve()
        except ConvergenceError:
            # The grid cannot do without it.
            effect[row] = np.inf
            continue
        parts = [len(np.unique(one.islands[one.energised])) for one in (solver, after)]
        if after.energised.sum() == solver.energised.sum() and parts[0] == parts[1]:
            change = np.abs(after.branch_power()[:, 0] - before)
            change[row] = 0.0
            effect[row] = flow_moved @ np.nan_to_num(change)
    return np.minimum(effect, effect.max(where=np.isfinite(effect), initial=0.0) or 1.0)
