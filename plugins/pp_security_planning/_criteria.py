"""The outages and limits that a planning study keeps, and one pass over them for any operating point."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security.errors import counted, warn
from pp_security.limits import USUAL_BAND_PU, Limits
from pp_security.outages import Elements, Outage, Outages, outage_label, select_outages, single_elements
from pp_security_contingency import LOST_LOAD, SHORTFALL, Engine, Settings, States, number_elements

Ratings: TypeAlias = str | os.PathLike[str] | pd.DataFrame | None
RequiredMargin: TypeAlias = float | tuple[float, float] | None

# The number of the intact grid among the outages.
INTACT = -1
# Less load lost or power lacking than this is rounding.
LEAST_MW = 1e-6
# For the intact grid, and after an outage.
USUAL_MARGINS_PERCENT = (7.0, 4.0)
# A voltage this far out of its band is about as grave as a loading this far above its limit.
_VOLTAGE_SCALE_PU, _LOADING_SCALE_PERCENT = 0.1, 100.0
_CELLS_PER_BATCH = 500_000


class Found(NamedTuple):
    """One pass over outages. The first three have a row per violation, and the others one per outage."""

    outage: np.ndarray
    check: np.ndarray
    value: np.ndarray
    diverged: np.ndarray
    lost_load_mw: np.ndarray
    shortfall_mw: np.ndarray


@dataclass(frozen=True, eq=False)
class Criteria:
    """What must hold. Outages are numbered as in `outages`, and checks as in `Limits.checks`."""

    outages: list[Outage]
    normal: Limits
    after_outage: Limits
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        intact: Solver,
        outages: Outages | None,
        elements: Elements | None,
        left_out: tuple[str, ...],
        **limits: Any,
    ) -> Criteria:
        """`left_out` is what `prepare_outages` notes of a contingency file."""
        normal, later = (Limits.of(intact.grid, after_outage=after, **limits) for after in (False, True))
        listed = select_outages(intact, outages, single_elements(elements, outages, generators=False))
        notes = [*left_out, *later.doubts]
        for doubt in later.doubts:
            warn(doubt)
        if not later.doubts and len(unrated := later.unchecked(intact)):
            notes.append(f"no rating, so no overload is seen, in {counted(len(unrated), 'branch')}")
        if not listed:
            notes.append("no outage is studied, only the intact grid")
        return cls(listed, normal, later, tuple(notes))

    @cached_property
    def outward(self) -> np.ndarray:
        """For each check, -1 if it is a lower limit, and else 1."""
        return np.where(self.normal.checks["kind"] == "undervoltage", -1.0, 1.0)

    @cached_property
    def is_loading(self) -> np.ndarray:
        """For each check, whether it is of a loading, and not of a voltage."""
        return (self.normal.checks["kind"] == "overload").to_numpy()

    @property
    def scale(self) -> np.ndarray:
        """For each check, what an excess is divided by to compare it with others."""
        return np.where(self.is_loading, _LOADING_SCALE_PERCENT, _VOLTAGE_SCALE_PU)

    def outage(self, number: int) -> Outage:
        return () if number == INTACT else self.outages[number]

    def limits(self, number: int) -> Limits:
        return self.normal if number == INTACT else self.after_outage

    @cached_property
    def _numbered(self) -> tuple[list[tuple[str, int]], np.ndarray]:
        return number_elements(self.outages)

    def engine(self, intact: Solver) -> Engine:
        """For the outages of a solved operating point."""
        settings = Settings("newton", intact.flow, USUAL_BAND_PU)
        return Engine(intact.grid, self._numbered[0], settings, self.after_outage, intact)

    def cut_off(self, intact: Solver) -> np.ndarray:
        """For each bus, whether some outage leaves it without supply."""
        buses = intact.grid.buses
        found = buses.isin([index for outage in self.outages for kind, index in outage if kind == "bus"])
        if self.outages:
            found[self.engine(intact).cut_off_buses(self._numbered[1])[1]] = True
        return found

    def solve(
        self, engine: Engine, chosen: np.ndarray, lost: np.ndarray, *, estimate: bool = False
    ) -> Iterator[tuple[np.ndarray, States]]:
        """The numbers and states of the outages that solve. `lost` gets their lost load and shortfall."""
        size = max(8, _CELLS_PER_BATCH // len(self.outward))
        for first in range(0, len(chosen), size):
            batch = chosen[first : first + size]
            if estimate:
                yield batch, engine.estimate(self._numbered[1][batch])
                continue
            solutions = engine.solve(self._numbered[1][batch])
            lost[batch] = solutions.lost[:, [LOST_LOAD, SHORTFALL]]
            for rows, states in solutions.groups:
                yield batch[rows], states

    def scan(self, engine: Engine, chosen: np.ndarray | None = None, *, estimate: bool = False) -> Found:
        """Solve some outages, by default all, and list what they violate."""
        count = len(self.outages)
        chosen = np.arange(count) if chosen is None else chosen
        lost, diverged = np.zeros((count, 2)), np.isin(np.arange(count), chosen)
        parts = [(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))]
        for solved, states in self.solve(engine, chosen, lost, estimate=estimate):
            case, check, value = states.violations()
            parts.append((solved[case], check, value))
            diverged[solved] = False
        outage, check, value = map(np.concatenate, zip(*parts, strict=True))
        return Found(outage, check, value, diverged, lost[:, 0], lost[:, 1])


def outage_texts(outages: Iterable[Outage]) -> list[str]:
    """For a table in the net, where the intact grid is blank."""
    return [outage_label(outage) if outage else "" for outage in outages]


def describe(kind: str, element: str, index: Any) -> str:
    """A limit in words, such as "overload of line 3"."""
    if not element:
        return kind.replace("_", " ")
    return f"{kind} {'at' if element == 'bus' else 'of'} {element} {index}"
