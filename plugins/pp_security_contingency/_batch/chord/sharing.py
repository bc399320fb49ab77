"""The units' shares of an imbalance, by the rule of the solver's `share_out`, for a pack of cases at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import BEYOND, DOWN, UP, Controls
from pp_security_contingency._batch.simd import above, larger, load, spread, store, where


@kernel(allocates=False)
def _level(controls: Controls, units: np.ndarray, runs: np.ndarray, side: int, amount: Any) -> Any:
    """The power per weight that gives an amount, and what is left over when all units are at their limits."""
    level = spread(0.0)
    while True:
        free, rest = spread(0.0), amount
        for unit in units:
            weight, room = controls.share_weights[unit, side], controls.share_room[unit, side]
            if weight != 0:
                has_room = above(room, weight * level)
                free += where(runs[unit] & has_room, weight, 0.0)
                rest -= where(runs[unit] & ~has_room, max(room, 0.0), 0.0)
        has_free = above(free, 0.0)
        rises = has_free & above(rest / free, level)
        if not rises:
            return level, where(has_free, 0.0, rest)
        level = where(rises, rest / free, level)


@kernel(allocates=False)
def share_out(
    controls: Controls, units: np.ndarray, runs: np.ndarray, imbalance: Any, terms: np.ndarray
) -> None:
    """Put what some units give of their island's imbalance into the first of their nodes' `terms`.

    `runs` has for each unit the mask of the cases in which it takes part.
    """
    for unit in units:
        store(terms, 2 * controls.share_nodes[unit, 1], 0.0)
    for side in range(DOWN, UP + 1):
        sign = 1.0 if side == UP else -1.0
        if not above(sign * imbalance, 0.0):
            continue
        level, beyond = _level(controls, units, runs, side, larger(sign * imbalance, 0.0))
        is_beyond = above(beyond, 0.0)
        if is_beyond:
            size = spread(0.0)
            for unit in units:
                size += where(runs[unit], controls.share_weights[unit, BEYOND], 0.0)
            beyond = where(is_beyond, beyond / size, 0.0)
        for unit in units:
            asked, room = (
                controls.share_weights[unit, side] * level,
                max(controls.share_room[unit, side], 0.0),
            )
            taken = where(above(asked, room), room, asked) + controls.share_weights[unit, BEYOND] * beyond
            place = 2 * controls.share_nodes[unit, 1]
            store(terms, place, load(terms, place) + where(runs[unit], sign * taken, 0.0))
