"""Load levels from profiles: clusters of steps that are alike, and the extreme steps by themselves."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from pp_security import Solver
from pp_security_capacitors._inputs.levels import HOURS_A_YEAR
from pp_security_planning import Profiles

_STEPS_PER_BLOCK = 2048


class ProfileLevels(NamedTuple):
    """The table of levels, and each element's own power at each of them."""

    table: pd.DataFrame
    powers: Profiles


@dataclass(frozen=True, eq=False)
class Clusters:
    """`totals` has the load's P, the generation's P and the net Q at each step, and `level` its level."""

    profiles: Profiles
    totals: np.ndarray
    nominal: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, solver: Solver, profiles: Profiles, n_clusters: int) -> Clusters:
        blocks = (block.schedule(solver) for block in profiles.blocks(_STEPS_PER_BLOCK))
        totals = np.concatenate([_totals(solver, *schedule) for schedule in blocks])
        nominal = _totals(solver, solver.state.injection_power[None], solver.state.source_p[None])[0]
        # Each by its own spread, so that a large PV plant does not hide what the load does.
        spread = totals.std(axis=0)
        points = totals / np.where(spread > 1e-9 * np.abs(totals).max(), spread, np.inf)
        distinct, level = np.unique(points, axis=0, return_inverse=True)
        if len(distinct) > n_clusters:
            # An empty cluster only means one level less.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                level = kmeans2(points, n_clusters, iter=30, minit="++", rng=0)[1]
        load, generation = totals[:, 0], totals[:, 1]
        extremes = load.argmax(), (load - generation).argmax(), (load - generation).argmin()
        return cls(profiles, totals, nominal, level.ravel()).with_own_levels(extremes)

    def with_own_levels(self, steps: Iterable[int | np.integer]) -> Clusters:
        """With each of some steps as a level by itself. Levels are numbered by rising load."""
        level, chosen = self.level.astype(np.int64), np.unique(list(steps))
        level[chosen] = level.max() + 1 + np.arange(len(chosen))
        level = np.unique(level, return_inverse=True)[1]
        load = np.bincount(level, self.totals[:, 0]) / np.bincount(level)
        return replace(self, level=load.argsort(kind="stable").argsort()[level])

    def levels(self) -> ProfileLevels:
        groups = [np.flatnonzero(self.level == number) for number in range(self.level.max() + 1)]
        means = np.array([self.totals[steps, :2].mean(axis=0) for steps in groups])
        factors = np.divide(means, self.nominal[:2], out=np.ones_like(means), where=self.nominal[:2] > 0)
        columns = {
            "factor": np.maximum(factors[:, 0], 0),
            "hours": np.bincount(self.level) * HOURS_A_YEAR / len(self.level),
            "generation_factor": np.maximum(factors[:, 1], 0),
        }
        return ProfileLevels(pd.DataFrame(columns), self.profiles.means(groups))


def _totals(solver: Solver, injections: np.ndarray, sources: np.ndarray) -> np.ndarray:
    grid, state = solver.grid, solver.state
    injections = np.where(state.injection_on, injections, 0)
    feeds = np.isin(grid.injections.table, ("sgen", "storage"))
    is_gen = state.source_on & (grid.sources.table == "gen")
    generation = injections.real[:, feeds].sum(axis=1) + sources[:, is_gen].sum(axis=1)
    return np.column_stack([-injections.real[:, ~feeds].sum(axis=1), generation, injections.imag.sum(axis=1)])
