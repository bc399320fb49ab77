"""Checked profiles, and the power of each element at their steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_security import Solver

if TYPE_CHECKING:
    from pandapower import pandapowerNet

COLUMNS = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "scaling"),
}
Steps = slice | np.ndarray


class Profile(NamedTuple):
    """One column of some elements. Many may share a shape, so each has a column of `shapes` and a factor."""

    table: str
    column: str
    elements: np.ndarray
    shapes: np.ndarray  # (steps, shapes)
    shape: np.ndarray
    factor: np.ndarray

    def values(self) -> np.ndarray:
        """(steps, elements)."""
        return self.shapes[:, self.shape] * self.factor


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """Values for the net's own columns at each step. Make them with `read_profiles`.

    Attributes:
        index: The steps' labels.
        times: The times that they stand for, if any.
        step_hours: How long each step lasts.
        controllers: The rows of `net.controller` that the values came from.
    """

    index: pd.Index
    times: pd.Index | None
    step_hours: float
    parts: tuple[Profile, ...]
    controllers: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    @property
    def name(self) -> str:
        """What a result records in place of the values."""
        return ", ".join(dict.fromkeys(f"{part.table}.{part.column}" for part in self.parts))

    def take(self, steps: Steps) -> Profiles:
        """Those of some steps, by position."""
        parts = tuple(part._replace(shapes=part.shapes[steps]) for part in self.parts)
        times = None if self.times is None else self.times[steps]
        return replace(self, index=self.index[steps], times=times, parts=parts)

    def means(self, groups: list[np.ndarray]) -> Profiles:
        """With one step for each group of steps, at its mean."""
        parts = tuple(
            part._replace(shapes=np.array([part.shapes[steps].mean(axis=0) for steps in groups]))
            for part in self.parts
        )
        return replace(self, index=pd.RangeIndex(len(groups)), times=None, parts=parts)

    def blocks(self, size: int) -> Iterator[Profiles]:
        return (self.take(slice(first, first + size)) for first in range(0, len(self), size))

    def write(self, net: pandapowerNet, position: int) -> None:
        """Put one step into a net's tables."""
        for part in self.take(np.array([position])).parts:
            table = net[part.table]
            table[part.column] = table[part.column].astype(float)
            table.loc[part.elements, part.column] = part.values()[0]

    def schedule(self, solver: Solver) -> tuple[np.ndarray, np.ndarray]:
        """The two arguments of `Solver.set_schedule`, with a row per step."""
        grid, injections = solver.grid, solver.grid.injections
        power = np.tile(
            injections.limited_power if solver.enforce_q_lims else injections.power, (len(self), 1)
        )
        source_p = np.tile(grid.sources.p, (len(self), 1))
        for table in dict.fromkeys(part.table for part in self.parts):
            frame, columns = grid.net[table], {}
            for column in COLUMNS[table]:
                columns[column] = np.tile(frame[column].to_numpy(float, na_value=0.0), (len(self), 1))
            for part in (part for part in self.parts if part.table == table):
                columns[part.column][:, frame.index.get_indexer(part.elements)] = part.values()
            if table in ("gen", "sgen") and grid.options["enforce_p_lims"]:
                columns["p_mw"] = _clipped(frame, columns["p_mw"], "p_mw")
            scale = columns["scaling"] / grid.base_mva
            if table == "gen":
                source_p[:, grid.sources.find(table, frame.index)] = columns["p_mw"] * scale
                continue
            rows = injections.find(table, frame.index)
            if table == "sgen" and solver.enforce_q_lims:
                columns["q_mvar"] = _clipped(frame, columns["q_mvar"], "q_mvar")
            power[:, rows] = (columns["p_mw"] + 1j * columns["q_mvar"]) * (
                scale if table == "sgen" else -scale
            )
        return power, source_p


def _clipped(frame: pd.DataFrame, values: np.ndarray, column: str) -> np.ndarray:
    least, most = frame.reindex(columns=[f"min_{column}", f"max_{column}"]).to_numpy(float, na_value=np.nan).T
    return np.fmin(np.fmax(values, least), most)
