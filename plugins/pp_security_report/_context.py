"""What every section is given."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_security import Grid
from pp_security.limits import Limit
from pp_security.outages import Outage
from pp_security_cpf import GrowthOption
from pp_security_report._names import Names
from pp_security_report._section import Part

# What `contingencies` takes for a bus without limits of its own.
USUAL_BAND_PU = (0.95, 1.05)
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
    elements: str | Sequence[str] | None
    growth: GrowthOption
    enforce_q_lims: bool
    controls: Sequence[str]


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
        deadline: When this section's share of the time ends, by `time.monotonic`.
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

    @property
    def seconds_left(self) -> float | None:
        """What to pass as a study's `max_seconds`. None without a budget."""
        return None if self.deadline == math.inf else max(self.deadline - time.monotonic(), _LEAST_SECONDS)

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
            "elements": criteria.elements,
            "ratings": criteria.ratings,
            "min_vm_pu": criteria.min_vm_pu,
            "max_vm_pu": criteria.max_vm_pu,
            "enforce_q_lims": self.enforce_q_lims,
            "release_q_lims": True,
            "max_seconds": self.seconds_left,
            "seed": self.seed,
            "n_jobs": self.n_jobs,
            "progress": False,
            **changes,
        }
