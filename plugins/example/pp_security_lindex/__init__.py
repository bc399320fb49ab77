"""The L-index of voltage stability, after P. Kessel and H. Glavitsch (1986)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.linalg import spsolve

import pp_security as pps

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["LIndexResult", "l_index"]


@dataclass(frozen=True, kw_only=True, eq=False)
class LIndexResult(pps.Result):
    """`bus` has `l_index` and `vm_pu`, worst first, and NaN for a bus without supply."""

    bus: pd.DataFrame
    max_l_index: float
    weakest_bus: int
    insecure: bool

    def summary(self) -> str:
        verdict = ", which is over the limit" if self.insecure else ""
        return f"The highest L-index is {self.max_l_index:.4f}, at bus {self.weakest_bus}{verdict}."


@pps.study
def l_index(
    net: pandapowerNet | pps.Grid, *, limit: float = 1.0, enforce_q_lims: bool = True
) -> LIndexResult:
    """Rank the buses by their L-index: 0 at no load, and about 1 at voltage collapse.

    Args:
        net: The net, which is not changed.
        limit: The highest index that counts as secure.
        enforce_q_lims: Hold generators at their Q limits. One that is at a limit counts as a load.
    """
    from pp_security.solver.kernels import PV, REF

    if limit <= 0:
        raise pps.OptionError(f"limit must be positive, not {limit}")
    solver = pps.Solver(net, enforce_q_lims=enforce_q_lims).solve()
    grid, v, y = solver.grid, solver.voltages, solver.admittance().tocsr()
    held = np.isin(solver.system.kind[: grid.n_nodes], (PV, REF))
    sources, loads = np.flatnonzero(held), np.flatnonzero(solver.energised & ~held)

    # The index compares each voltage with what it would be if no load drew current.
    index = np.where(held, 0.0, np.nan)
    if len(loads):
        unloaded = spsolve(y[loads][:, loads], -y[loads][:, sources] @ v[sources])
        index[loads] = np.abs(1 - unloaded / v[loads])

    bus = pd.DataFrame({"l_index": grid.by_bus(index), "vm_pu": solver.vm_pu})
    bus = bus.sort_values(["l_index", "bus"], ascending=[False, True])
    worst = float(bus["l_index"].iloc[0])
    return LIndexResult(bus=bus, max_l_index=worst, weakest_bus=int(bus.index[0]), insecure=worst > limit)


@pps.hookimpl
def register_studies() -> list[Callable[..., pps.Result]]:
    return [l_index]
