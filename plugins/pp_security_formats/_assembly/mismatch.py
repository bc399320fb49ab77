"""The size of the error that an approximate model leaves, where the file's solved state tells it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from pandapower import pandapowerNet

from pp_security.errors import DataError
from pp_security.readers import ImportCheck, check_import


def mismatch_sentence(net: pandapowerNet) -> Callable[[list[int]], str]:
    """A function that words the largest mismatch among some buses. It checks the net when first called."""

    @cache
    def checked() -> ImportCheck | None:
        try:
            return check_import(net, solve=False)
        except DataError:
            return None

    def sentence(buses: list[int]) -> str:
        if (check := checked()) is None or (rows := check.bus[check.bus.index.isin(buses)]).empty:
            return ""
        rows = rows if rows["balanced"].all() else rows[~rows["balanced"]]
        worst = rows.loc[np.hypot(rows["p_mismatch_mw"], rows["q_mismatch_mvar"]).idxmax()]
        size = f"{worst['p_mismatch_mw']:z,.1f} MW and {worst['q_mismatch_mvar']:z,.1f} Mvar"
        text = f". At the voltages in the file, the mismatch there is up to {size} (bus {worst.name})"
        return f"{text}, no more than the file's rounding can cause" if worst["balanced"] else text

    return sentence
