"""The work on one block of steps, which runs on any thread or machine, and the cutting into blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security_planning._criteria import LEAST_MW, Criteria
from pp_security_planning._margins import doubtful_outages, margin_percent
from pp_security_planning._profiles.profiles import Profiles
from pp_security_planning._time import side_by_side
from pp_security_planning._time.kernels import LANES
from pp_security_planning._time.worst import Summary, Worst

_CELLS_PER_BLOCK, _MOST_PACKS, _STEPS_ONE_BY_ONE = 1_500_000, 32, 96
_ROUNDING = 1e-7

# The profiles, and the solver that the first step starts from if regulators have moved.
Block = tuple[Profiles, Solver | None]


@dataclass(frozen=True, eq=False)
class Work:
    intact: Solver
    criteria: Criteria
    required_margins: tuple[float, float] | None

    @property
    def is_fast(self) -> bool:
        return self.required_margins is None and side_by_side.applies(self.intact, self.criteria)

    @property
    def block_size(self) -> int:
        """It does not depend on the number of workers, so neither do the results."""
        packs = _CELLS_PER_BLOCK // (len(self.criteria.outward) * LANES)
        return LANES * int(np.clip(packs, 1, _MOST_PACKS)) if self.is_fast else _STEPS_ONE_BY_ONE

    def __call__(self, block: Block) -> Summary:
        profiles, solver = block[0], block[1] or self.intact
        injections, sources = profiles.schedule(solver)
        worst, left = Worst(len(profiles), self.criteria), np.arange(len(profiles))
        if self.is_fast:
            left = side_by_side.solve_block(solver, self.criteria, injections, sources, worst)
        for step in left.tolist():
            worst.clear(step)
            if solved := _advanced(solver, injections[step], sources[step]):
                solver = solved
                self._solve_outages(solver, worst, step)
        return worst.summary()

    def _solve_outages(self, intact: Solver, worst: Worst, step: int) -> None:
        criteria, row = self.criteria, worst.steps[step]
        row["converged"], worst.intact[step] = True, criteria.normal.values(intact)
        row["shortfall_mw"] = intact.shortfall_mw
        if self.required_margins is not None:
            row["margin_percent"] = margin_percent(intact)
            row["n_short_of_margin"] = row["margin_percent"] < self.required_margins[0]
        if not (count := len(criteria.outages)):
            return
        lost, diverged = np.zeros((count, 2)), np.ones(count, dtype=bool)
        furthest = np.full(len(criteria.outward), -np.inf)
        for solved, states in criteria.solve(criteria.engine(intact), np.arange(count), lost):
            diverged[solved] = False
            values = states.check_values * criteria.outward
            here = np.fmax.reduce(values, axis=0)
            further = here > furthest + _ROUNDING
            first = (values >= here - _ROUNDING).argmax(axis=0)
            furthest[further], worst.by[step, further] = here[further], solved[first[further]]
        worst.after[step] = np.where(np.isinf(furthest), np.nan, furthest * criteria.outward)
        row["lost_load_mw"], row["lost_load_outage"] = lost[:, 0].max(), lost[:, 0].argmax()
        if lost[:, 1].max() > max(row["shortfall_mw"], LEAST_MW):
            row["shortfall_mw"], row["worst_outage"] = lost[:, 1].max(), lost[:, 1].argmax()
        if short := self._short_of_margin(intact, diverged):
            row["n_short_of_margin"] += len(short)
            row["worst_outage"] = min(short, key=short.__getitem__)
        if diverged.any():
            row["n_diverged"], row["worst_outage"] = diverged.sum(), diverged.argmax()

    def _short_of_margin(self, intact: Solver, diverged: np.ndarray) -> dict[int, float]:
        if self.required_margins is None:
            return {}
        required = self.required_margins[1]
        doubtful = doubtful_outages(intact, self.criteria, required)
        margins = {
            number: margin_percent(intact.after(self.criteria.outage(number)), required + 1)
            for number in doubtful[~diverged[doubtful]].tolist()
        }
        return {number: margin for number, margin in margins.items() if margin < required}


def _advanced(solver: Solver, injections: np.ndarray, sources: np.ndarray) -> Solver | None:
    """The next step, from the last that had a solution. Regulators start where that left them."""
    trial = solver.copy()
    trial.set_schedule(injections, sources)
    return trial if trial.try_solve() else None


@dataclass
class Blocks:
    """Regulators tie each step to the last, so the intact grid runs ahead to give each block its start."""

    work: Work
    profiles: Profiles
    _rows: list[np.ndarray] = field(default_factory=list)
    _columns: list[str] = field(default_factory=list)

    def after(self, n_done: int) -> Iterator[Block]:
        solver, size = self.work.intact, self.work.block_size
        for number, profiles in enumerate(self.profiles.blocks(size)):
            start = None
            if solver.regulators is not None:
                start, solver = solver, self._run_through(solver, profiles)
            if number * size >= n_done:
                yield profiles, start

    def _run_through(self, solver: Solver, profiles: Profiles) -> Solver:
        known: dict[bytes, np.ndarray] = {}
        for injections, sources in zip(*profiles.schedule(solver), strict=True):
            if (solved := _advanced(solver, injections, sources)) is None:
                self._rows.append(self._rows[-1] if self._rows else np.empty(0))
                continue
            solver = solved
            if (key := solver.state.position.tobytes()) not in known:
                devices = solver.regulation().query("device >= 0")
                known[key] = devices["after"].to_numpy()
                names = zip(devices.index, devices["setting"], strict=True)
                self._columns = [f"{table}.{index}.{setting}" for (table, index), setting in names]
            self._rows.append(known[key])
        return solver

    def positions(self, count: int) -> pd.DataFrame:
        """Of each regulator at the first steps."""
        if not self._columns:
            return pd.DataFrame()
        rows = [row if len(row) else np.full(len(self._columns), np.nan) for row in self._rows[:count]]
        return pd.DataFrame(rows, index=self.profiles.index[:count], columns=self._columns)
