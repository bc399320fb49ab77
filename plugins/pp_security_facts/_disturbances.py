"""The disturbances that a plan is judged by."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_security import FileError, OptionError, Solver
from pp_security.errors import suggestion
from pp_security.outages import as_outage, outage_label
from pp_security_dynamics import DynamicSystem, Event, Fault, read_event_table, read_events

_SCREENED_BRANCHES, _SCREENING_FAULT_S = 12, 0.1
SERIES_TABLES = ("line", "trafo", "impedance")
_SETTINGS = ("name", "weight", "branches")
_OWN_COLUMNS = {"disturbance": str, "name": str, "weight": float, "branches": str}


@dataclass(frozen=True)
class Disturbance:
    """A sequence of events, simulated by itself.

    Args:
        events: What `pp_security_dynamics.read_events` takes.
        name: For the result's tables. By default it describes the first event.
        weight: What its penalty is multiplied by.
        branches: The branches to monitor under it, written as an outage. They replace the objective's.
    """

    events: Any
    _: KW_ONLY
    name: str = ""
    weight: float = 1.0
    branches: Any = ()

    def __post_init__(self) -> None:
        events = read_events(self.events)
        if not events:
            raise OptionError("a disturbance needs at least one event")
        if not isinstance(self.weight, numbers.Real) or not 0 <= self.weight < math.inf:
            raise OptionError(f"a disturbance's weight must be zero or more, not {self.weight}")
        object.__setattr__(self, "events", events)
        object.__setattr__(self, "name", str(self.name) or _described(events[0]))
        object.__setattr__(self, "branches", as_outage(self.branches))

    @property
    def last_event_s(self) -> float:
        return float(max(event.time_s + (getattr(event, "duration_s", None) or 0.0) for event in self.events))


Disturbances: TypeAlias = (
    str | os.PathLike[str] | pd.DataFrame | Disturbance | Event | Iterable[Mapping[str, Any] | Any]
)


def _described(event: Event) -> str:
    kind = "".join(
        f" {letter.lower()}" if letter.isupper() else letter for letter in type(event).__name__
    ).strip()
    if hasattr(event, "bus"):
        trip = getattr(event, "trip", ())
        return f"{kind} at bus {event.bus}" + (f", trip {outage_label(trip)}" if trip else "")
    return f"{kind} {outage_label(event.element)}" if hasattr(event, "element") else kind


def read_disturbances(given: Disturbances) -> tuple[Disturbance, ...]:
    """Disturbances with distinct names.

    Each item of a list is one: a `Disturbance`, a mapping of its fields, an event, or a list of events. A
    mapping of names to those works too. In a table of events, rows that share a value of `disturbance` belong
    together, and without that column each row stands alone.
    """
    if isinstance(given, pd.DataFrame) and not given.map(pd.api.types.is_scalar).all(axis=None):
        # The command line makes a table of any list of mappings, also of those that hold lists.
        given = [row.dropna().to_dict() for _, row in given.iterrows()]
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        found = _from_table(given)
    else:
        found = []
        for item in given if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]:
            if isinstance(item, Mapping) and _holds_names(item):
                found += [dataclasses.replace(_one(value), name=name) for name, value in item.items()]
            else:
                found.append(_one(item))
    if not found:
        raise OptionError("disturbances is empty. Leave it out to have faults screened for you")
    names = [disturbance.name for disturbance in found]
    return tuple(
        dataclasses.replace(item, name=f"{item.name} #{number + 1}") if names.count(item.name) > 1 else item
        for number, item in enumerate(found)
    )


def _holds_names(item: Mapping[str, Any]) -> bool:
    nested = all(isinstance(value, Mapping | Event | Disturbance | list | tuple) for value in item.values())
    return nested and "events" not in item


def _one(item: Any) -> Disturbance:
    if isinstance(item, Disturbance):
        return item
    if not isinstance(item, Mapping):
        return Disturbance(item)
    own = {name: item[name] for name in _SETTINGS if name in item}
    rest = {name: value for name, value in item.items() if name not in own}
    if "events" not in rest:
        return Disturbance(rest, **own)
    for name in rest.keys() - {"events", "type"}:
        raise OptionError(f"a disturbance has no {name!r}. {suggestion(name, _SETTINGS)}")
    return Disturbance(rest["events"], **own)


def _from_table(source: str | os.PathLike[str] | pd.DataFrame) -> list[Disturbance]:
    table = read_event_table(source, **_OWN_COLUMNS)
    key = next((column for column in ("disturbance", "name") if column in table), None)
    groups: dict[str | int, list[int]] = {}
    for row in table.index:
        stands_alone = key is None or pd.isna(table.at[row, key])
        groups.setdefault(row if stands_alone else table.at[row, key], []).append(row)
    found = []
    try:
        for name, rows in groups.items():
            fields: dict[str, Any] = {"name": name if isinstance(name, str) else ""}
            for column in table.columns.intersection(["weight", "branches"]):
                if len(values := table.loc[rows, column].dropna().unique()) > 1:
                    raise OptionError(f"the rows of {name!r} disagree on {column}")
                if len(values):
                    fields[column] = values[0]
            events = table.loc[rows].drop(columns=list(_OWN_COLUMNS), errors="ignore").to_dict("records")
            found.append(Disturbance(events, **fields))
    except OptionError as error:
        if isinstance(source, pd.DataFrame):
            raise
        raise FileError(f"{source}: {error}") from None
    return found


def trial_faults(system: DynamicSystem, solver: Solver) -> list[Disturbance]:
    """A fault at the sending end of each of the most loaded branches whose loss splits nothing."""
    branches, power = system.grid.branches, solver.branch_power().real
    solver = solver.copy()
    n_islands, found = len(set(solver.islands)), []
    usable = solver.state.branch_on & system.energised[branches.nodes[:, 0]]
    usable &= np.isin(branches.table, SERIES_TABLES)
    for row in sorted(np.flatnonzero(usable), key=lambda row: -round(power[row].max(), 9)):
        element = (str(branches.table[row]), int(branches.index[row]))
        solver.set_in_service(*element, False)
        splits = len(set(solver.islands)) > n_islands
        solver.set_in_service(*element, True)
        ends = [
            end for end in np.argsort(-power[row]) if branches.nodes[row, end] not in system.infinite_nodes
        ]
        if ends and not splits:
            fault = Fault(branches.buses[row, ends[0]], duration_s=_SCREENING_FAULT_S, trip=element)
            found.append(Disturbance(fault))
        if len(found) == _SCREENED_BRANCHES:
            break
    if not found:
        raise OptionError(
            "every branch of this net is radial, so no fault can be screened. Give disturbances"
        )
    return found
