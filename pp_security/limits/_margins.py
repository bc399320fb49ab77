"""The loading margins that a grid must keep."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pp_security.checks import is_number
from pp_security.errors import OptionError


def required_margins(given: Any) -> tuple[float, float]:
    """A study's `required_margin_percent`, one number or a pair: for the intact grid, and after an outage."""
    is_pair = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    pair = tuple(given) if is_pair else (given, given)
    if len(pair) != 2 or not all(is_number(one) and 0 <= one < math.inf for one in pair):
        raise OptionError(
            f"required_margin_percent must be zero or more, or a pair such as (7, 4), not {given!r}"
        )
    return float(pair[0]), float(pair[1])
