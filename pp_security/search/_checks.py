"""The seed, the vectors and the prior that a search is given, checked."""

from __future__ import annotations

import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_security.checks import require_whole
from pp_security.errors import OptionError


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
