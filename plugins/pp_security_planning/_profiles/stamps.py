"""Time stamps as people write them."""

from __future__ import annotations

import datetime
import re
import warnings

import numpy as np
import pandas as pd

_DATE = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d)\.?,?"
_MIDNIGHT = r"(?<=[ T])24(?=:00)"
_ZONE = r"\d:\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_CLOCK = r"^\d{1,2}:\d\d(?::\d\d)?$"
_HOUR = pd.Timedelta(hours=1)


def read_stamps(labels: pd.Index) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """The times that labels stand for, or None if they are not all times. A time of day is a timedelta."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return None if labels.hasnans else labels
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if not all(isinstance(label, str | datetime.date | datetime.time) for label in labels):
        return None
    text = pd.Series([str(label).strip() for label in labels]).str.replace(
        r"(?<=\d)h(?=\d\d)", ":", regex=True
    )
    if text.str.match(_CLOCK).all():
        return pd.TimedeltaIndex(pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00")))
    if not text.str.contains(r"\d\D+\w+\W+\d").all():
        return None
    # Meters write the end of a day as 24:00.
    days = pd.to_timedelta(text.str.contains(_MIDNIGHT).astype(int), unit="D")
    text = text.str.replace(_MIDNIGHT, "00", regex=True)
    readings = [_parsed(_year_first(text, day_first)) for day_first in (True, False)]
    found = [pd.DatetimeIndex(stamps + days) for stamps in readings if stamps is not None]
    # 01/02 is read in the way that makes the steps most even, and else with the day first.
    return min(found, key=_unevenness, default=None)


def _year_first(text: pd.Series, day_first: bool) -> pd.Series:
    def rewritten(match: re.Match[str]) -> str:
        first, second, year = match.groups()
        day, month = (first, second) if day_first else (second, first)
        return f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}"

    return text.str.replace(_DATE, rewritten, regex=True)


def _parsed(text: pd.Series) -> pd.Series | None:
    # Offsets change with summer time, and one index has one zone.
    utc = bool(text.str.contains(_ZONE).any())
    if (text.str.extract(r"^\d{4}-(\d\d)-")[0].astype(float) > 12).any():
        return None
    for form in ("ISO8601", "mixed"):
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(text, format=form, errors="coerce", utc=utc)
        if stamps.dtype.kind == "M" and stamps.notna().all():
            return stamps
    return None


def _unevenness(stamps: pd.DatetimeIndex) -> tuple[int, float]:
    gaps = gaps_hours(stamps)
    return (int((gaps != np.median(gaps)).sum()), float(np.abs(gaps).sum())) if len(gaps) else (0, 0.0)


def gaps_hours(stamps: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
    return np.asarray((stamps[1:] - stamps[:-1]) / _HOUR, dtype=float)
