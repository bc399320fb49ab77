"""What happens to the grid, and when: as objects, mappings, or the rows of a table."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import pandas as pd

from pp_security import FileError, OptionError, read_table
from pp_security.errors import suggestion, warn
from pp_security.outages import as_outage
from pp_security_dynamics._data.facts import filled


@dataclass(frozen=True)
class Event:
    """Base of the events. Each has `time_s`, which is 1 s unless given."""

    _: KW_ONLY
    time_s: float = 1.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(type(self).__name__, field.name, value))


@dataclass(frozen=True)
class Fault(Event):
    """A three-phase fault at a bus.

    Args:
        bus: Where.
        duration_s: How long it lasts. With None it stays until a `ClearFault`.
        trip: The elements that open as it clears, written as an outage.
        r_pu: Its resistance on 100 MVA.
        x_pu: Its reactance on 100 MVA.
    """

    bus: int
    _: KW_ONLY
    duration_s: float | None = None
    trip: Any = ()
    r_pu: float = 0.0
    x_pu: float = 0.001

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r_pu == self.x_pu == 0:
            raise OptionError("Fault: r_pu and x_pu cannot both be zero. x_pu=1e-6 is as good as bolted")
        if self.trip and self.duration_s is None:
            raise OptionError("Fault: trip opens as the fault clears, so it needs duration_s")


@dataclass(frozen=True)
class ClearFault(Event):
    """The end of the fault at a bus."""

    bus: int


@dataclass(frozen=True)
class Trip(Event):
    """The loss of branches, machines, loads, sgens, shunts or a bus, written as an outage."""

    element: Any


@dataclass(frozen=True)
class Close(Event):
    """Branches, shunts, loads or sgens come into service."""

    element: Any


@dataclass(frozen=True)
class Switch(Event):
    """A row of `net.switch` opens or closes."""

    switch: int
    _: KW_ONLY
    closed: bool


@dataclass(frozen=True)
class LoadStep(Event):
    """More load at a bus: an admittance that takes this power at the bus's initial voltage."""

    bus: int
    _: KW_ONLY
    p_mw: float = 0.0
    q_mvar: float = 0.0


@dataclass(frozen=True)
class GenerationStep(Event):
    """A change of a machine's power order, or of an sgen's output at its initial voltage."""

    element: Any
    _: KW_ONLY
    p_mw: float


Events: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Event | Iterable[Event | Mapping[str, Any]]
"""What `read_events` takes: the annotation for a study's `events` option."""

_KINDS: dict[str, type[Event]] = {
    "fault": Fault,
    "clear_fault": ClearFault,
    "trip": Trip,
    "close": Close,
    "switch": Switch,
    "load_step": LoadStep,
    "generation_step": GenerationStep,
}
_COLUMNS: Mapping[str, type] = {
    **dict.fromkeys(("kind", "type", "trip", "element"), str),
    **dict.fromkeys(("bus", "element_index", "switch"), int),
    **dict.fromkeys(("time_s", "duration_s", "r_pu", "x_pu", "p_mw", "q_mvar"), float),
    "closed": bool,
}


def _checked(event: str, name: str, value: Any) -> Any:
    if name in ("trip", "element"):
        outage = as_outage(() if value is None else value)
        if name == "element" and not outage:
            raise OptionError(f"{event} needs an element, such as ('line', 3)")
        return outage
    if name == "closed":
        if value not in (True, False):
            raise OptionError(f"{event}: closed must be True or False, not {value!r}")
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"{event}: {name} must be a finite number, not {value!r}")
    if name in ("bus", "switch"):
        if not float(value).is_integer():
            raise OptionError(f"{event}: {name} must be a whole number, not {value!r}")
        return math.floor(value)
    if value < 0 and name not in ("p_mw", "q_mvar"):
        raise OptionError(f"{event}: {name} must not be negative, not {value!r}")
    return float(value)


def _from_mapping(given: Mapping[str, Any]) -> Event:
    fields = filled({str(name).replace("-", "_"): value for name, value in given.items()})
    word = fields.pop("kind", None) or fields.pop("type", None)
    if word is None:
        raise OptionError(f"the event {fields!r} needs a kind. {suggestion('', _KINDS)}")
    letters = "".join(filter(str.isalpha, str(word).lower()))
    kind = next((kind for kind in _KINDS.values() if kind.__name__.lower() == letters), None)
    if kind is None:
        raise OptionError(f"unknown kind of event {word!r}. {suggestion(word, _KINDS)}")
    if "element_index" in fields:
        fields["element"] = (fields.get("element"), fields.pop("element_index"))
    known = {field.name: field.default for field in dataclasses.fields(kind)}
    for name in fields:
        if name not in known:
            raise OptionError(f"a {word} event has no {name!r}. {suggestion(name, known)}")
    for name, default in known.items():
        if default is dataclasses.MISSING and name not in fields:
            raise OptionError(f"a {word} event needs {name}")
    return kind(**fields)


def read_event_table(source: str | os.PathLike[str] | pd.DataFrame, **columns: type) -> pd.DataFrame:
    """A table of events, with the types of any `columns` of your own. Others are dropped with a warning."""
    known = {**_COLUMNS, **columns}
    table = read_table(source, optional=known)
    label = "the table" if isinstance(source, pd.DataFrame) else source
    if table.empty:
        raise (OptionError if isinstance(source, pd.DataFrame) else FileError)(f"{label} lists no event")
    for name in table.columns.difference([*known, "comment"]):
        # read_table has named the near misses.
        if not difflib.get_close_matches(name, known.keys() - set(table), cutoff=0.85):
            warn(f"{label}: the column {name!r} is not used. {suggestion(name, known)}")
    return table[table.columns.intersection(list(known))]


def read_events(events: Events | Mapping[str, Any] | None) -> tuple[Event, ...]:
    """Events in order of time, from one event, a list, a DataFrame, or a CSV or xlsx file.

    A mapping or a row has `kind`, such as "fault" or "load_step", and the fields of that class.
    """
    if isinstance(events, pd.DataFrame) and not events.map(pd.api.types.is_scalar).all(axis=None):
        # Cells that hold pairs or lists are objects already, and no text to be read.
        events = events.to_dict("records")
    if isinstance(events, str | os.PathLike | pd.DataFrame):
        rows = read_event_table(events, name=str).drop(columns="name", errors="ignore")
        try:
            return read_events(rows.to_dict("records"))
        except OptionError as error:
            if isinstance(events, pd.DataFrame):
                raise
            raise FileError(f"{events}: {error}") from None
    if events is None:
        return ()
    is_many = isinstance(events, Iterable) and not isinstance(events, Mapping)
    items: Any = events if is_many else [events]
    found = []
    for item in items:
        if not isinstance(item, Mapping | Event) or type(item) is Event:
            example = "Fault(8, duration_s=0.1) or {'kind': 'fault', 'bus': 8, 'duration_s': 0.1}"
            raise OptionError(f"{item!r} is not an event, such as {example}")
        found.append(item if isinstance(item, Event) else _from_mapping(item))
    return tuple(sorted(found, key=lambda event: event.time_s))


def timeline(events: Iterable[Event]) -> dict[float, list[Event]]:
    """The events at each instant, in order, with the clearing of timed faults spelt out."""
    steps: list[Event] = []
    for event in events:
        steps.append(event)
        if isinstance(event, Fault) and event.duration_s is not None:
            cleared_s = event.time_s + event.duration_s
            steps.append(ClearFault(event.bus, time_s=cleared_s))
            if event.trip:
                steps.append(Trip(event.trip, time_s=cleared_s))
    instants: dict[float, list[Event]] = {}
    for step in steps:
        instants.setdefault(round(step.time_s, 6), []).append(step)
    return dict(sorted(instants.items()))
