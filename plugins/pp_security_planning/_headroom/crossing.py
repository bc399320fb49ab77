"""Where the first of many values passes zero, as the added power grows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The bracket is closed to this share of the power.
_PRECISION = 1e-3
_MOST_GROWTH, _OVERSHOOT = 16.0, 1.02

# The excess of each check at a power, or None if there is no solution.
Excess = Callable[[float], np.ndarray | None]


class Crossing(NamedTuple):
    """The most power that was found to pass, and the check that fails just above; None for no solution."""

    mw: float
    check: int | None


def fails(excess: np.ndarray | None) -> bool:
    return excess is None or bool(excess.max() > 0)


def first_crossing(
    excess_at: Excess, at_zero: np.ndarray, probe_mw: float, most_mw: float, least_mw: float
) -> Crossing | None:
    """Try `probe_mw`, and go on up to `most_mw` while all is well. None means that `most_mw` passes."""
    low = 0.0
    at_low = at_zero
    high = min(probe_mw, most_mw)
    while not fails(at_high := excess_at(high)):
        if high >= most_mw:
            return None
        assert at_high is not None
        rises = at_high > at_low
        ahead = (-at_high[rises] / (at_high - at_low)[rises]).min(initial=np.inf) * (high - low)
        low, at_low = high, at_high
        high = min(_OVERSHOOT * (high + ahead), _MOST_GROWTH * high, most_mw)
    # Regula falsi on each check. An end that stays counts for less each time, so that both ends move.
    weights, last_failed = [1.0, 1.0], None
    while high - low > (width := max(_PRECISION * high, least_mw)):
        share = 0.5
        if at_high is not None and min(weights) > 0.1:
            share = _shares(weights[0] * at_low, weights[1] * at_high).min()
        width = min(0.9 * width, (high - low) / 2)
        mw = float(np.clip(low + share * (high - low), low + width, high - width))
        failed = fails(at_mw := excess_at(mw))
        if failed:
            high, at_high = mw, at_mw
        else:
            assert at_mw is not None
            low, at_low = mw, at_mw
        weights[failed] = 1.0
        weights[not failed] = weights[not failed] / 2 if failed == last_failed else 1.0
        last_failed = failed
    return Crossing(low, None if at_high is None else int(_shares(at_low, at_high).argmin()))


def _shares(at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
    """How far along the bracket each check that fails at its top passes zero."""
    at_low = np.minimum(at_low, 0)
    return np.divide(at_low, at_low - at_high, out=np.full(len(at_low), np.inf), where=at_high > 0)
