"""A plan as rows of `net.shunt`."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import DataError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# The name tells a plan's own rows from the banks that were there when it was made, in any file format.
_NAME, _NAME_PATTERN = "capacitor plan {number}, bus {bus}", r"^capacitor plan (\d{1,9}), bus -?\d+$"


def _plan_numbers(shunt: pd.DataFrame) -> pd.Series:
    names = shunt.get("name", pd.Series("", shunt.index)).astype(str)
    return names.str.extract(_NAME_PATTERN)[0].astype(float).fillna(0)


def next_plan_number(net: pandapowerNet) -> int:
    """One more than that of any plan whose banks are in the net."""
    return int(max(_plan_numbers(net.shunt), default=0)) + 1


def shunt_table(net: pandapowerNet, plan: pd.DataFrame, number: int, level: int) -> pd.DataFrame:
    """A new `net.shunt` with the plan at a level's steps, in place of earlier rows of that plan number."""
    import pandapower as pp

    if len(missing := plan.index.difference(net.bus.index)):
        raise DataError("the plan has banks there, but this net has no such bus", table="bus", rows=missing)
    own = _plan_numbers(net.shunt) == number
    scratch = copy.copy(net)
    scratch.shunt = net.shunt[~own].copy()
    if plan.empty:
        return scratch.shunt
    if "controllable" not in scratch.shunt:
        scratch.shunt["controllable"] = True
    first = int(max(net.shunt.index, default=-1)) + 1
    pp.create_shunts(
        scratch,
        plan.index.to_numpy(),
        q_mvar=-plan.bank_mvar.to_numpy(),
        vn_kv=net.bus.vn_kv[plan.index].to_numpy(),
        step=plan[f"step_{level}"].to_numpy(),
        max_step=plan.banks.to_numpy(),
        name=[_NAME.format(number=number, bus=bus) for bus in plan.index],
        index=np.r_[net.shunt.index[own], first : first + len(plan)][: len(plan)],
        controllable=plan.switched.to_numpy(),
    )
    place = net.shunt.index.get_indexer(scratch.shunt.index)
    return scratch.shunt.iloc[np.argsort(np.where(place < 0, len(net.shunt), place), kind="stable")]
