"""The wording of violations, and of a base case that the other parts cannot build on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_security_report._names import Names
from pp_security_report._section import Part
from pp_security_report._words import against

UNSOLVABLE = Part(status="skipped", reason="The base case has no solution.")
BEYOND_Q_LIMITS = "The base case has no solution within the reactive limits."


def worst_first(violations: pd.DataFrame) -> pd.DataFrame:
    """By the distance from the limit, where 0.01 pu of voltage weighs as much as 5 % of overload."""
    excess = (violations["value"] / violations["limit"] - 1).abs()
    weighted = excess.where(violations["kind"] == "overload", 5 * excess)
    return violations.iloc[np.argsort(-weighted.to_numpy(), kind="stable")]


def worst_of_each(violations: pd.DataFrame) -> list[Any]:
    """The highest loading and the worst voltage, the graver first, so that neither hides the other."""
    is_overload = violations["kind"] == "overload"
    both = [violations[is_overload].nlargest(1, "value"), worst_first(violations[~is_overload]).head(1)]
    return list(worst_first(violations.loc[[label for rows in both for label in rows.index]]).itertuples())


def describe(names: Names, violation: Any) -> str:
    label, value, limit = (
        names.label(violation.element, violation.element_index),
        violation.value,
        violation.limit,
    )
    if violation.kind == "overload":
        return f"{label} at {against(value, limit, 0)} % of its rating, above the limit of {limit:g} %"
    side = "below" if violation.kind == "undervoltage" else "above"
    return f"{label} at {against(value, limit, 3)} pu, {side} {limit:g}"


def violation_columns(names: Names, violations: pd.DataFrame) -> pd.DataFrame:
    """Voltages and loadings in columns of their own, so that each has one unit and can be sorted."""
    overload, value = violations["kind"] == "overload", violations["value"]
    return names.element_columns(violations).assign(
        kind=violations["kind"],
        vm_pu=value.mask(overload),
        limit_pu=violations["limit"].mask(overload),
        loading_percent=value.where(overload),
        limit_percent=violations["limit"].where(overload),
    )
