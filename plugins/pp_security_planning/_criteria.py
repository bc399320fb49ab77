"""The outages and limits that a planning study keeps, and one pass over them for any operating point."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pp_security import OptionError, Solver
from pp_security.errors import counted, warn
from pp_security.limits import USUAL_BAND_PU, Limits
from pp_security.outages import Elements, Outage, Outages, select_outages
from pp_security_contingency import LOST_LOAD, SHORTFALL, Engine, Settings, States

Ratings: TypeAlias = str | os.PathLike[str] | pd.DataFrame | None
RequiredMargin: TypeAlias = float | tuple[float, float] | None

# The number of the intact grid among the outages.
INTACT = -1
# Less load lost or power lacking than this is rounding.
LEAST_MW = 1e-6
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
        listed, notes = select_outages(intact, outages, elements), [*left_out, *later.doubts]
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

    def outage(self, number: int) -> Outage:
        return () if number == INTACT else self.outages[number]

    def limits(self, number: int) -> Limits:
        return self.normal if number == INTACT else self.after_outage

    @cached_property
    def _numbered(self) -> tuple[list[tuple[str, int]], np.ndarray]:
        """The elements that go out, and a padded row of their numbers for each outage."""
        elements = list(dict.fromkeys(element for outage in self.outages for element in outage))
        place = {element: number for number, element in enumerate(elements)}
        cases = np.full((len(self.outages), max([1, *map(len, self.outages)])), len(elements))
        for row, outage in zip(cases, self.outages, strict=True):
            row[: len(outage)] = [place[element] for element in outage]
        return elements, cases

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


def required_margins(given: RequiredMargin) -> tuple[float, float] | None:
    """For the intact grid and after an outage, in percent."""
    if given is None:
        return None
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2 or not all(isinstance(x, numbers.Real) and 0 <= float(x) < np.inf for x in pair):
        raise OptionError(f"required_margin_percent must be one or two numbers of 0 or more, not {given!r}")
    return float(pair[0]), float(pair[1])


def describe(kind: str, element: str, index: Any) -> str:
    """A limit in words, such as "overload of line 3"."""
    if not element:
        return kind.replace("_", " ")
    return f"{kind} {'at' if element == 'bus' else 'of'} {element} {index}"
