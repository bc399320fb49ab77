"""What a control is, and the hook through which kinds of control are registered."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pp_security import DataError, FlowOptions, Grid, OptionError, PluginError, Solver, hookspec
from pp_security.errors import listing, suggestion, warn
from pp_security.registry import default_registry
from pp_security_controls._actions.regulated import regulated_places

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Cells = dict[tuple[str, int, str], Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Span:
    """The range and the price of a control that can take any value, for `remedies`.

    Attributes:
        low, high: The range of the control's value.
        cost, cost_per_unit: For changing it at all, and for each unit of its value, up or down.
        curve: The running cost at each of an array of values. A change also costs the difference.
    """

    low: float
    high: float
    cost: float = 0.0
    cost_per_unit: float = 0.0
    curve: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Control(ABC):
    """One number of the net that a plan may change. Subclass it and write `set`.

    Attributes:
        table, index, column: Where the number stands in the net.
        present: Its value now. Keeping it is always allowed, and free.
        values: What it may become.
        costs: The cost of going to each of `values`, or one cost for all.
        last_resort: Use it only where the other controls cannot meet the limits, and as little as possible.
        span: With one, `remedies` takes the control as continuous, and leaves `values` and `costs` aside.
    """

    table: str
    index: int
    column: str
    present: float
    values: Sequence[float]
    costs: float | Sequence[float] = 1.0
    last_resort: bool = False
    span: Span | None = None

    @abstractmethod
    def set(self, solver: Solver, value: float) -> None:
        """Make the change in a solver."""

    def cells(self, value: float) -> Cells:
        """The same change in the net, by (table, index, column)."""
        return {(self.table, self.index, self.column): value}


@runtime_checkable
class ControlKind(Protocol):
    """A family of controls. As a dataclass, its fields can be set from a mapping and the command line."""

    @property
    def name(self) -> str:
        """What users choose it by."""

    def controls(self, grid: Grid) -> Iterable[Control]:
        """Its controls in a grid. `grid.net` has the tables."""


class Hooks:
    @hookspec
    def register_control_kinds(self) -> list[ControlKind]:
        """Kinds of control for `select_controls` and `remedies`, with default settings. All answers count."""
        raise NotImplementedError


ControlsOption = str | ControlKind | Sequence[str | ControlKind] | Mapping[str, Any]

# Where two kinds offer the same control, the earlier has it.
_FIRST = ("redispatch", "phase_shifter")


def resolve_kinds(controls: ControlsOption) -> list[ControlKind]:
    """The kinds that a `controls` option stands for."""
    if isinstance(controls, str) and controls == "all":
        names = default_registry().names("register_control_kinds")
        controls = [*(name for name in _FIRST if name in names), *sorted(set(names) - set(_FIRST))]
    if isinstance(controls, str):
        controls = [name.strip() for name in controls.split(",")]
    if isinstance(controls, Mapping):
        kinds = [_configured(_find(name), settings) for name, settings in controls.items()]
    elif isinstance(controls, Iterable):
        kinds = [_find(choice) for choice in controls]
    else:
        kinds = [_find(controls)]
    if not kinds:
        raise OptionError("controls is empty: name at least one kind of control, such as 'shunt'")
    return kinds


def _find(choice: Any) -> ControlKind:
    kind = default_registry().get("register_control_kinds", choice, kind="control kind")
    if isinstance(kind, type):
        raise OptionError(f"a control kind must be an object, not a class: write {kind.__name__}()")
    if not isinstance(kind, ControlKind):
        raise OptionError(
            f"{choice!r} is not a kind of control. Give names such as ['shunt', 'tap'], or choose rows "
            "as in {'shunt': [1, 2]}"
        )
    return kind


def _configured(kind: Any, settings: Any) -> ControlKind:
    """A kind with other settings: a mapping of its fields, or just the rows that it may use."""
    if settings is None or settings is True or (isinstance(settings, str) and settings == "all"):
        return kind
    fields = dict(settings) if isinstance(settings, Mapping) else {"index": settings}
    known = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in fields:
        if name not in known:
            raise OptionError(f"the control {kind.name!r} has no setting {name!r}. {suggestion(name, known)}")
    return dataclasses.replace(kind, **fields) if fields else kind


def controls_of(grid: Grid, kinds: Sequence[ControlKind], flow: FlowOptions) -> list[tuple[str, Control]]:
    """Each control with the name of its kind. One that two kinds offer goes to the first."""
    found: dict[tuple[str, int, str], tuple[str, Control]] = {}
    for kind in kinds:
        for control in kind.controls(grid):
            if not isinstance(control, Control):
                raise PluginError(f"the control kind {kind.name!r} gave {control!r}, which is no Control")
            place = control.table, control.index, control.column
            if place in found and found[place][0] == kind.name:
                raise OptionError("controls holds the {2} of {0} {1} twice".format(*place))
            found.setdefault(place, (kind.name, control))
    if theirs := sorted(regulated_places(grid, flow) & set(found)):
        names = listing(dict.fromkeys(f"{table} {index}" for table, index, _ in theirs))
        warn(f"regulators move the taps, steps or set points of {names}, so the plan leaves those alone")
    for place in theirs:
        del found[place]
    return list(found.values())


def edited_tables(net: pandapowerNet, cells: Cells) -> dict[str, pd.DataFrame]:
    """Copies of the tables that hold the cells, with the new values."""
    columns: dict[tuple[str, str], dict[int, Any]] = {}
    for (table, index, column), value in cells.items():
        if table not in net or index not in net[table].index:
            raise DataError("is in the plan, but not in this net", table=table, rows=[index])
        columns.setdefault((table, column), {})[index] = value
    tables = {table: net[table].copy() for table in dict.fromkeys(table for table, _ in columns)}
    for (table, column), by_index in columns.items():
        frame, values = tables[table], list(by_index.values())
        if column in frame and pd.api.types.is_bool_dtype(frame[column]):
            values = [bool(value) for value in values]
        elif column in frame and pd.api.types.is_integer_dtype(frame[column]):
            if any(value != int(value) for value in values):
                frame[column] = frame[column].astype(float)
            else:
                values = list(np.array(values, dtype=frame[column].to_numpy().dtype))
        frame.loc[list(by_index), column] = values
    return tables
