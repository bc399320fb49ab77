"""The voltage band and the loading limit that a plan must keep at every level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security import Grid
from pp_security.limits import Limit, voltage_limits
from pp_security_capacitors._levels import amount

DEFAULT_BAND_PU = (0.93, 1.05)


@dataclass(frozen=True, eq=False)
class Limits:
    """`band` has `min_vm_pu` and `max_vm_pu` by bus. Without a loading limit, that is infinite."""

    band: pd.DataFrame
    max_loading_percent: float

    @classmethod
    def of(cls, grid: Grid, min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: float | None) -> Limits:
        band = voltage_limits(grid, min_vm_pu, max_vm_pu, otherwise=DEFAULT_BAND_PU)
        if max_loading_percent is None:
            return cls(band, np.inf)
        return cls(band, amount("max_loading_percent", max_loading_percent, positive=True))
