"""The voltage band and the loading limit that a plan must keep at every level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security import Grid
from pp_security.checks import require_amount
from pp_security.errors import listing, warn
from pp_security.limits import Limit, Limits

DEFAULT_BAND_PU = (0.93, 1.05)


def plan_limits(grid: Grid, min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: float | None) -> Limits:
    if max_loading_percent is not None:
        max_loading_percent = require_amount("max_loading_percent", max_loading_percent, positive=True)
    limits = Limits.of(
        grid,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        max_loading_percent=max_loading_percent,
        otherwise=DEFAULT_BAND_PU,
    )
    couplers = np.delete(limits.switches.index, breakers(limits)[0])
    if max_loading_percent is not None and len(couplers):
        warn(
            f"no plan is checked against the in_ka of couplers without impedance: switch {listing(couplers)}"
        )
    return limits


def band_of(limits: Limits) -> pd.DataFrame:
    return pd.DataFrame(limits.vm_pu, index=limits.grid.buses, columns=["min_vm_pu", "max_vm_pu"])


def breakers(limits: Limits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rated switches that are loaded by a branch end: their rows, the branches and the ends."""
    switches = limits.switches
    others = (switches.of_injections, switches.of_shunts, switches.of_sources)
    is_alone = (switches.of_ends.getnnz(axis=1) == 1) & (sum(shares.getnnz(axis=1) for shares in others) == 0)
    rows = np.flatnonzero(is_alone & ~switches.in_loop)
    at_lines = rows[switches.far_end[rows] >= 0]
    ends = np.append(switches.of_ends.indices[switches.of_ends.indptr[rows]], switches.far_end[at_lines])
    return np.append(rows, at_lines), ends // 2, ends % 2
