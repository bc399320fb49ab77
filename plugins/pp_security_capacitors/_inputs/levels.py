"""Load levels: from pairs, a side table or a load profile."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_security import OptionError, read_table
from pp_security.checks import require_amount, require_whole
from pp_security.errors import listing, warn

Levels: TypeAlias = Sequence[tuple[float, float]] | str | os.PathLike[str] | pd.DataFrame

HOURS_A_YEAR = 8760.0
PEAK_ALL_YEAR = ((1.0, HOURS_A_YEAR),)
MOST_LEVELS = 200
_LEAP_YEAR_HOURS = 8784
# The tables that each of a level's two factors scales. Wards and storage stay as they are.
SCALED_TABLES = {
    "factor": ("load", "motor", "asymmetric_load"),
    "generation_factor": ("sgen", "asymmetric_sgen", "gen"),
}

_OPTIONAL = {"generation_factor": float, "energy_price_per_mwh": float}
_ALIASES = {
    "load_factor": "factor",
    "scaling": "factor",
    "duration_h": "hours",
    "duration": "hours",
    "price_per_mwh": "energy_price_per_mwh",
    "energy_price": "energy_price_per_mwh",
    "price": "energy_price_per_mwh",
}


def read_levels(levels: Levels, energy_price_per_mwh: float) -> pd.DataFrame:
    """A checked table with `factor`, `hours`, `generation_factor` and `energy_price_per_mwh`."""
    defaults = {
        "generation_factor": 1.0,
        "energy_price_per_mwh": require_amount("energy_price_per_mwh", energy_price_per_mwh),
    }
    if isinstance(levels, str | os.PathLike | pd.DataFrame):
        required = {"factor": float, "hours": float}
        table = read_table(levels, required=required, optional=_OPTIONAL, aliases=_ALIASES)
    else:
        table = _from_pairs(levels)
    table = table.reindex(columns=["factor", "hours", *defaults]).fillna(defaults).rename_axis("level")
    if table.empty:
        raise OptionError("levels is empty: give at least one (factor, hours)")
    if len(table) > MOST_LEVELS:
        raise OptionError(
            f"{len(table):,} levels are past the limit of {MOST_LEVELS}. "
            "Condense a load profile with pp_security_capacitors.levels_from_profile"
        )
    for column, values in table.items():
        usable = np.isfinite(values) & (values > 0 if column == "hours" else values >= 0)
        if not usable.all():
            rule = "above zero" if column == "hours" else "not negative"
            faults = listing(f"level {level} has {value:g}" for level, value in values[~usable].items())
            raise OptionError(f"levels: {column} must be finite and {rule}, but {faults}")
    if (hours := table["hours"].sum()) > _LEAP_YEAR_HOURS + 1:
        warn(
            f"the hours of the levels add up to {hours:,.0f}, more than a year, so yearly costs are too high"
        )
    return table


def _from_pairs(levels: Any) -> pd.DataFrame:
    try:
        values = np.array([np.asarray(pair, dtype=float).reshape(2) for pair in levels]).reshape(-1, 2)
    except (TypeError, ValueError):
        raise OptionError(
            "levels must be a list of (factor, hours) such as [(0.6, 1000), (1.0, 7760)], a DataFrame, or a "
            f"CSV or xlsx file, not {repr(levels)[:80]}"
        ) from None
    return pd.DataFrame(values, columns=["factor", "hours"])


def rising_order(levels: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """The levels from lightest to heaviest, and whether each is heavier than the last in every respect.

    It is not if generation rises with the load: then a bank may have to go off as the load grows.
    """
    order = np.lexsort((levels.energy_price_per_mwh, -levels.generation_factor, levels.factor))
    return order, bool((np.diff(levels.generation_factor.to_numpy()[order]) <= 0).all())


def levels_from_profile(
    factors: Iterable[float], n_levels: int = 5, *, step_hours: float = 1.0
) -> list[tuple[float, float]]:
    """Condense a load profile into `(factor, hours)` levels, lightest first.

    The lowest and the highest factor stay levels of their own, so that limits are checked at the extremes.
    The others fall into bands of equal width. Each band gets its root mean square, since losses go with the
    square of the load.

    Args:
        factors: The load multiplier in each time step.
        n_levels: The most levels to make; at least 3.
        step_hours: The hours of a year that one time step stands for: 365 for the 24 hours of a typical day.
    """
    require_whole(3, n_levels=n_levels)
    step_hours = require_amount("step_hours", step_hours, positive=True)
    try:
        values = np.array(list(factors), dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("factors must be a list of finite numbers that are not negative")
    distinct, band = np.unique(values, return_inverse=True)
    if len(distinct) > n_levels:
        edges = np.linspace(distinct[0], distinct[-1], n_levels - 1)
        band = np.searchsorted(edges, values) + (values == distinct[-1])
    groups = [values[band == number] for number in np.unique(band)]
    return [(float(np.sqrt(np.mean(group**2))), len(group) * step_hours) for group in groups]
