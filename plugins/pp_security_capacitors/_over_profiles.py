"""Planning for profiles: search on clustered levels, and check the plan on every step."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, SecurityWarning, Solver
from pp_security_capacitors._inputs.clusters import Clusters, ProfileLevels
from pp_security_capacitors._inputs.limits import DEFAULT_BAND_PU
from pp_security_capacitors._result import CapacitorResult
from pp_security_planning import Profiles, over_time

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_SEARCHES, _STEPS_ADDED = 4, 3
_COLUMNS = ["secure", "min_vm_pu", "max_vm_pu", "max_loading_percent", "excess"]


def plan_over_profiles(
    grid: Grid,
    profiles: Profiles,
    n_clusters: int,
    search: Callable[[ProfileLevels], CapacitorResult],
    **rules: Any,
) -> CapacitorResult:
    """A step that the plan fails becomes a level, and the search runs again. `rules` are for `over_time`."""

    def check(net: pandapowerNet | Grid, steps: np.ndarray) -> pd.DataFrame:
        options: dict[str, Any] = {
            "profiles": profiles.take(steps),
            "outages": [],
            "otherwise_vm_pu": DEFAULT_BAND_PU,
            "tolerance_percent": 0,
            **rules,
        }
        # The search warns of the net's doubtful data once.
        with warnings.catch_warnings(action="ignore", category=SecurityWarning):
            found = over_time(net, progress=False, **options)
        if found.partial:
            raise KeyboardInterrupt
        return found.steps[_COLUMNS].set_axis(steps)

    bare = check(grid, np.arange(len(profiles)))
    clusters = Clusters.of(Solver(grid, flow=rules["flow"]), profiles, n_clusters)
    extremes = [-bare["min_vm_pu"], bare["max_vm_pu"]]
    if rules["max_loading_percent"] is not None:
        extremes.append(bare["max_loading_percent"])
    clusters = clusters.with_own_levels(values.fillna(-np.inf).argmax() for values in extremes)
    for _ in range(_MOST_SEARCHES):
        result = search(clusters.levels())
        steps = _at_every_step(grid, result, clusters.level, check)
        failing = steps[~steps["secure"]].sort_values("excess", ascending=False)
        if failing.empty or not result.feasible or result.partial:
            break
        clusters = clusters.with_own_levels(failing.drop_duplicates("level").index[:_STEPS_ADDED])
    return replace(
        result,
        steps=steps.drop(columns="excess").rename(columns={"secure": "feasible"}).set_axis(profiles.index),
        feasible=result.feasible and failing.empty,
        base_feasible=result.base_feasible and bool(bare["secure"].all()),
    )


def _at_every_step(
    grid: Grid, result: CapacitorResult, level: np.ndarray, check: Callable[[Any, np.ndarray], pd.DataFrame]
) -> pd.DataFrame:
    """Each step with the banks of its own level, or else with those of a level that keeps the limits."""
    settings = result.plan[[f"step_{number}" for number in result.levels.index]].to_numpy().T
    first_alike = [int((settings == own).all(axis=1).argmax()) for own in settings]
    setting = np.array(first_alike)[level]
    grids = {}
    for number in set(first_alike):
        net = copy.copy(grid.net)
        result.apply(net, level=number)
        with warnings.catch_warnings(action="ignore", category=SecurityWarning):
            grids[number] = Grid(net)
    steps = pd.concat([check(own, np.flatnonzero(setting == number)) for number, own in grids.items()])
    steps = steps.sort_index().assign(level=level)
    for number, own in grids.items():
        if len(failing := np.flatnonzero(~steps["secure"].to_numpy() & (setting != number))):
            other = check(own, failing)
            if other["secure"].any():
                steps.loc[other.index[other["secure"]]] = other[other["secure"]].assign(level=number)
    return steps
