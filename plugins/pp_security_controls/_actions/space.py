"""The usable controls of a grid as genes: a gene's value numbers its control's settings, lowest first."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_security import FlowOptions, Grid, OptionError, PluginError
from pp_security.errors import listing, warn
from pp_security.search import Vectors
from pp_security_controls._actions.control import Cells, Control, ControlKind, controls_of
from pp_security_controls._actions.effects import Effects, Probe
from pp_security_controls._actions.kinds import ShuntStep
from pp_security_controls._actions.switching import Switch

_NO_TAP_EFFECT = (
    "moving it has no effect in pandapower; "
    "check tap_changer_type, tap_side, tap_neutral and tap_step_percent"
)
_LABELS = {"kind": object, "element": object, "element_index": "int64", "name": object, "column": object}


class NoControlError(OptionError):
    """The net has no control of the kinds that were asked for."""


class Space:
    """Tables have a row per gene and a column per setting, padded with the last setting.

    Attributes:
        present: The vector of the present state.
        origin: The vector that uses none of the budget.
        values, costs, units: Each setting's value, its cost, and what it takes of the budget.
        ignored: The controls that were left out, and why.
    """

    def __init__(
        self, grid: Grid, kinds: Sequence[ControlKind], *, energised: bool, flow: FlowOptions
    ) -> None:
        self.grid, self._flow = grid, flow
        self.controls: list[Control] = []
        self._kinds: list[str] = []
        self._collect(kinds)
        settings = [settings_of(control) for control in self.controls]
        self.upper = np.array([len(values) - 1 for values, _ in settings])
        self.genes = np.arange(len(settings))
        self.values, self.costs = (self._padded(column) for column in zip(*settings, strict=True))
        is_present = self.values == np.array([control.present for control in self.controls])[:, None]
        self.present = is_present.argmax(axis=1)
        self.units = (~is_present).astype(np.int64)
        if energised:
            banks = np.array([isinstance(control, ShuntStep) for control in self.controls])
            self.units[banks] = np.ceil(np.abs(self.values[banks]))
        self.origin = self.units.argmin(axis=1)
        self.last_resort = np.array([control.last_resort for control in self.controls])

    def _collect(self, kinds: Sequence[ControlKind]) -> None:
        probe = Probe(self.grid)
        effects = []
        ignored = []
        for kind, control in controls_of(self.grid, kinds, self._flow):
            movable = len(settings_of(control)[0]) > 1
            if movable and not isinstance(control, Switch) and (effect := probe.effect(control)):
                self.controls.append(control)
                self._kinds.append(kind)
                effects.append(effect)
            else:
                ignored.append((*self._label(kind, control), _why_not(control, movable)))
        self.ignored = pd.DataFrame(ignored, columns=[*_LABELS, "reason"]).astype(_LABELS)
        reasons = [
            f"{listing(rows.element + ' ' + rows.element_index.astype(str))}: {reason}"
            for reason, rows in self.ignored.groupby("reason", sort=False)
        ]
        if not self.controls:
            names = " or ".join(repr(kind.name) for kind in kinds)
            problem = f"there are no candidates: the net has no usable control of the kind {names}"
            advice = "A row must be in service, and be `controllable` or named in the kind's index"
            raise NoControlError(". ".join([problem, *(reasons or [advice])]))
        for text in reasons:
            if text.endswith(_NO_TAP_EFFECT):
                warn(f"left out the tap of {text}")
        self.effects = Effects(self.grid, effects)

    def _padded(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(row, (0, self.upper.max() + 1 - len(row)), mode="edge") for row in rows])

    def _label(self, kind: str, control: Control) -> tuple[Any, ...]:
        name = self.grid.net[control.table].get("name", {}).get(control.index)
        return kind, control.table, control.index, None if pd.isna(name) else str(name), control.column

    def used(self, vectors: Vectors) -> np.ndarray:
        """How much of the budget each vector takes."""
        return self.units[self.genes, vectors].sum(axis=-1)

    def changes(self, vector: Vectors) -> list[tuple[Control, float]]:
        """The controls that a vector moves, each with its new value."""
        moved = np.flatnonzero(vector != self.present)
        return [(self.controls[gene], float(self.values[gene, vector[gene]])) for gene in moved]

    def cells(self, vector: Vectors) -> Cells:
        return {k: v for control, value in self.changes(vector) for k, v in control.cells(value).items()}

    def describe(self, genes: np.ndarray) -> pd.DataFrame:
        """What some genes stand for."""
        rows = [self._label(self._kinds[gene], self.controls[gene]) for gene in genes]
        table = pd.DataFrame(rows, columns=list(_LABELS)).astype(_LABELS)
        buses = []
        for gene in genes:
            frame = self.grid.net[self.controls[gene].table]
            column = next((name for name in ("bus", "hv_bus", "from_bus") if name in frame), None)
            buses.append(None if column is None else frame.at[self.controls[gene].index, column])
        table.insert(4, "bus", pd.array(buses, dtype="Int64"))
        return table.assign(before=self.values[genes, self.present[genes]])

    def plan(self, vector: Vectors) -> pd.DataFrame:
        moved = np.flatnonzero(vector != self.present)
        at = moved, vector[moved]
        return self.describe(moved).assign(after=self.values[at], cost=self.costs[at])


def settings_of(control: Control) -> tuple[np.ndarray, np.ndarray]:
    """A control's distinct values with the present one, rising, and their costs."""
    place = f"the control of {control.table} {control.index}"
    try:
        values = np.array([control.present, *control.values], dtype=float)
        costs = np.array([0.0, *np.broadcast_to(np.asarray(control.costs, dtype=float), len(values) - 1)])
    except (TypeError, ValueError):
        raise PluginError(f"{place} needs numbers as values, and one cost or a cost for each") from None
    if not (np.isfinite(values).all() and np.isfinite(costs).all() and (costs >= 0).all()):
        raise OptionError(f"{place} needs finite values, and costs of zero or more")
    values, first = np.unique(values, return_index=True)
    return values, costs[first]


def _why_not(control: Control, movable: bool) -> str:
    if isinstance(control, Switch):
        return "a switch changes the grid's nodes, so only remedies operates it"
    if control.column == "tap_pos":
        return _NO_TAP_EFFECT if movable else "tap_min and tap_max give it no other position"
    return "changing it has no effect" if movable else "it has no other setting"


class Twins:
    """Tells which plans make the same grid: banks at one bus count only by their sum."""

    def __init__(self, space: Space, in_outages: set[tuple[str, int]]) -> None:
        grid = space.grid
        nodes = {
            gene: int(grid.shunts.node[grid.shunts.find("shunt", control.index)[0]])
            for gene, control in enumerate(space.controls)
            if isinstance(control, ShuntStep) and ("shunt", control.index) not in in_outages
        }
        if any(table == "bus" for table, _ in in_outages):
            # The outage of a bus may part the buses of a node.
            nodes = {}
        sizes = Counter(nodes.values())
        pooled = sorted((gene for gene in nodes if sizes[nodes[gene]] > 1), key=nodes.__getitem__)
        self._pooled = np.array(pooled, dtype=np.int64)
        self._alone = np.setdiff1d(space.genes, pooled)
        self._starts = np.unique([nodes[gene] for gene in pooled], return_index=True)[1]
        self._admittance = np.array(
            [[grid.step_admittance(space.controls[g].index, v) for v in space.values[g]] for g in pooled]
        )
        self._type = np.min_scalar_type(space.upper.max())

    def keys(self, vectors: Vectors) -> list[bytes]:
        packed = vectors[:, self._alone].astype(self._type, order="C").view(np.uint8)
        if len(self._pooled):
            each = self._admittance[np.arange(len(self._pooled)), vectors[:, self._pooled]]
            sums = np.add.reduceat(each, self._starts, axis=1).round(12) + 0.0
            packed = np.hstack([packed, np.ascontiguousarray(sums).view(np.uint8)])
        return [row.tobytes() for row in packed]
