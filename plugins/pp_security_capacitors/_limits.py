"""The voltage band and the loading limit that a plan must keep at every level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError
from pp_security_capacitors._levels import amount

DEFAULT_BAND_PU = {"min_vm_pu": 0.93, "max_vm_pu": 1.05}


@dataclass(frozen=True, eq=False)
class Limits:
    """`band` has `min_vm_pu` and `max_vm_pu` by bus. Without a loading limit, that is infinite."""

    band: pd.DataFrame
    max_loading_percent: float

    @classmethod
    def of(
        cls, grid: Grid, min_vm_pu: float | None, max_vm_pu: float | None, max_loading_percent: float | None
    ) -> Limits:
        given = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu}
        band = pd.DataFrame({name: _side(grid, name, value) for name, value in given.items()}, grid.buses)
        if (crossed := band.min_vm_pu > band.max_vm_pu).any():
            bus, (low, high) = band.index[crossed][0], band[crossed].iloc[0]
            raise OptionError(f"min_vm_pu ({low:g}) is above max_vm_pu ({high:g}) at bus {bus}")
        if max_loading_percent is None:
            return cls(band, np.inf)
        return cls(band, amount("max_loading_percent", max_loading_percent, positive=True))

    def by_node(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The tightest band among each node's buses. A node inside an element has none."""
        low, high = np.full(grid.n_nodes, -np.inf), np.full(grid.n_nodes, np.inf)
        np.maximum.at(low, grid.bus_node, self.band.min_vm_pu.to_numpy())
        np.minimum.at(high, grid.bus_node, self.band.max_vm_pu.to_numpy())
        return low, high


def _side(grid: Grid, name: str, given: float | None) -> np.ndarray:
    if given is not None:
        return np.full(len(grid.buses), np.inf if given == np.inf else amount(name, given))
    stored = grid.net.bus.get(name, pd.Series(np.nan, grid.buses))
    values = pd.to_numeric(stored, errors="coerce").astype(float)
    if (faulty := values.isna() & stored.notna()).any():
        raise DataError("not a number", table="bus", column=name, rows=stored.index[faulty])
    return values.fillna(DEFAULT_BAND_PU[name]).to_numpy()
