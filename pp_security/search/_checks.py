"""Checks on the settings of problems, optimizers and stopping rules."""

from __future__ import annotations

import numbers
import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_security.errors import OptionError


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def require_whole(minimum: int, /, *, optional: bool = False, **settings: Any) -> None:
    """Refuse, by its name, a setting that is not a whole number of at least `minimum`."""
    for name, value in settings.items():
        whole = is_number(value) and isinstance(value, numbers.Integral)
        if not (whole and value >= minimum) and not (optional and value is None):
            raise OptionError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def require_fraction(**settings: Any) -> None:
    """Refuse, by its name, a setting that is not a number from 0 to 1."""
    for name, value in settings.items():
        if not (is_number(value) and 0 <= value <= 1):
            raise OptionError(f"{name} must be a number from 0 to 1, not {value!r}")


def resolve_seed(seed: int | None) -> int:
    """The seed to use and record: the one given, or a fresh one for None."""
    require_whole(0, optional=True, seed=seed)
    return secrets.randbits(32) if seed is None else int(seed)


def integers(name: str, values: Any) -> NDArray[np.int64]:
    """A new integer array, refusing what a cast would change."""
    try:
        given = np.asarray(values)
        with np.errstate(invalid="ignore"):
            whole = given.astype(np.int64)
        if np.array_equal(whole, given):
            return whole
    except (TypeError, ValueError, OverflowError):
        pass
    raise OptionError(f"{name} must hold whole numbers, in rows of one length")


def weights(prior: Any, length: int) -> NDArray[np.float64]:
    """A prior as positive weights. A zero becomes a weight so small that it is drawn last."""
    try:
        values = np.ones(length) if prior is None else np.array(prior, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (length,) or not np.isfinite(values).all() or values.min() < 0 or not values.any():
        raise OptionError(f"prior must be {length} finite weights, none negative and not all zero")
    return np.maximum(values / values.max(), 1e-12)
