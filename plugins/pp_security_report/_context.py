"""What every section is given."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from pp_security import FlowOptions, Grid, Solver
from pp_security.limits import TOLERANCE_PERCENT, Limit, Limits
from pp_security.outages import Elements, Outage, select_outages, single_elements
from pp_security.parallel import clock
from pp_security_cpf import GrowthOption
from pp_security_report._names import Names
from pp_security_report._section import Part

_LEAST_SECONDS = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Criteria:
    """The options of `assess` that say what secure means, checked. `outages` is resolved to a list."""

    intact_margin_percent: float
    outage_margin_percent: float
    max_lost_load_mw: float
    min_vm_pu: Limit
    max_vm_pu: Limit
    ratings: str | os.PathLike[str] | pd.DataFrame | None
    outages: list[Outage] | None
    elements: Elements | None
    growth: GrowthOption
    enforce_q_lims: bool
    controls: Sequence[str]
    max_loading_percent: Limit = "net"
    tolerance_percent: float = TOLERANCE_PERCENT
    flow: FlowOptions = field(default_factory=lambda: FlowOptions(release_q_lims=True))
    allow_remedies: bool = False
    remedy_controls: Any = "all"

    def _kinds(self) -> Elements | None:
        """`elements` as `contingencies` must be given it."""
        return single_elements(self.elements, self.outages)

    def _limit_options(self) -> dict[str, Any]:
        names = ("ratings", "min_vm_pu", "max_vm_pu", "max_loading_percent", "tolerance_percent")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True, kw_only=True, eq=False)
class Context:
    """The grid, the criteria, and what the sections before this one found.

    Attributes:
        grid: Pass it to studies. `grid.net` has the tables.
        names: Labels with the user's own names.
        parts: The earlier sections' parts by name. One that failed or was skipped has no `result`.
        solvable: Whether the intact grid has a solution.
        enforce_q_lims: Whether power flows keep the Q limits. It is False, against the criteria, for a grid
            that has a solution only without them.
        deadline: When this section's share of the time ends, by `clock`.
    """

    grid: Grid
    criteria: Criteria
    names: Names
    parts: Mapping[str, Part]
    solvable: bool
    enforce_q_lims: bool
    seed: int
    n_jobs: int | None
    deadline: float = math.inf
    # Every section gets a copy of the context, and all share this.
    _kept: dict[str, Any] = field(default_factory=dict)

    @property
    def flow(self) -> FlowOptions:
        """What to pass as a study's `flow`."""
        return replace(self.criteria.flow, enforce_q_lims=self.enforce_q_lims)

    @property
    def idle_controllers(self) -> list[int]:
        """The rows of `net.controller` that are in service, and do not act as regulators."""
        grid, idle = self.grid, list(self.grid.other_controllers)
        if grid.has_regulators:
            table = grid.regulators[~grid.regulators["kind"].isin(self.flow.regulator_kinds)]
            idle += table["controller"][table["controller"] >= 0].unique().tolist()
        return idle

    @property
    def intact(self) -> Solver:
        """The intact grid, ready for `after`. Read it; take a `copy` to change it."""
        if "intact" not in self._kept:
            self._kept["intact"] = Solver(self.grid, flow=self.flow).after(())
        return self._kept["intact"]

    @property
    def limits(self) -> Limits:
        """The limits of the intact grid."""
        if "limits" not in self._kept:
            self._kept["limits"] = Limits.of(self.grid, **self.criteria._limit_options())
        return self._kept["limits"]

    @property
    def outages(self) -> list[Outage]:
        """The single outages that the verdict rests on."""
        if "outages" not in self._kept:
            self._kept["outages"] = select_outages(self.intact, self.criteria.outages, self.criteria._kinds())
        return self._kept["outages"]

    @property
    def seconds_left(self) -> float | None:
        """What to pass as a study's `max_seconds`. None without a budget."""
        return None if self.deadline == math.inf else max(self.deadline - clock(), _LEAST_SECONDS)

    @property
    def beyond_q_limits(self) -> bool:
        """Whether the intact grid solves only if generators may leave the Q limits that they should keep."""
        return self.solvable and self.criteria.enforce_q_lims and not self.enforce_q_lims

    def result(self, section: str) -> Any:
        """An earlier section's result, or None."""
        return self.parts[section].result if section in self.parts else None

    def contingency_options(self, **changes: Any) -> dict[str, Any]:
        """The keywords that make `pps.contingencies` follow the criteria and the time left."""
        criteria = self.criteria
        return {
            "outages": criteria.outages,
            "elements": None if "outages" in changes else criteria._kinds(),
            **criteria._limit_options(),
            "flow": self.flow,
            "enforce_q_lims": self.enforce_q_lims,
            "release_q_lims": self.flow.release_q_lims,
            "max_seconds": self.seconds_left,
            "seed": self.seed,
            "n_jobs": self.n_jobs,
            "progress": False,
            **changes,
        }
