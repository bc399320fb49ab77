"""How the intact grid fares, which tells a new violation from an old one, and from one made worse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security.limits import Limits
from pp_security_contingency._batch.engine import Engine

# Nearly every outage moves an old violation a little. It counts as worse from this share of its limit on.
_WORSE_LOADING_PERCENT, _WORSE_VOLTAGE_PERCENT = 1.0, 0.2


@dataclass(frozen=True, eq=False)
class Baseline:
    """A row for each of `Limits.checks`."""

    normal: Limits
    value: np.ndarray
    violated: np.ndarray  # by the normal limits
    outward: np.ndarray  # -1 for a lower limit, and else 1
    worse_beyond: np.ndarray  # times `outward`, by the limits after an outage

    @staticmethod
    def of(engine: Engine, normal: Limits) -> Baseline:
        later, checks = engine.limits, engine.limits.checks
        value, later_value = (engine.intact(limits).check_values[0] for limits in (normal, later))
        is_loading, outward = checks["kind"] == "overload", np.where(checks["kind"] == "undervoltage", -1, 1)
        is_checked = is_loading.to_numpy() | (engine.settings.solver != "dc")
        percent = np.maximum(
            np.where(is_loading, _WORSE_LOADING_PERCENT, _WORSE_VOLTAGE_PERCENT), later.tolerance_percent
        )
        further = outward * later_value + checks["limit"].abs().to_numpy() * percent / 100
        worse_beyond = np.where(later.exceeded(later_value), further, -np.inf)
        return Baseline(normal, value, normal.exceeded(value) & is_checked, outward, worse_beyond)

    def is_worsened(self, check: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Of violations after an outage, those that the intact grid has too, but clearly milder."""
        return self.violated[check] & (self.outward[check] * value > self.worse_beyond[check])

    def table(self) -> pd.DataFrame:
        found = self.normal.checks.assign(value=self.value)[self.violated]
        return found[["kind", "element", "element_index", "value", "limit"]].reset_index(drop=True)
