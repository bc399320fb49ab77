"""Interfaces: sets of branches whose active flows add up to a sum with a limit."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_security._schema import BRANCH_ENDS, BRANCH_TABLES
from pp_security.errors import DataError, OptionError
from pp_security.net_tables import Column, NetTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security.grid import Grid

_INTERFACES = NetTable(
    "interface",
    [
        Column("name", str, None),
        Column("rating_mw", float, positive=True),
        Column("emergency_rating_mw", float, None, positive=True),
        Column("in_service", bool, True),
    ],
)
_BRANCHES = NetTable(
    "interface_branch",
    [
        Column("interface", int, refers_to="interface"),
        Column("element", str, choices=BRANCH_TABLES),
        Column("element_index", int, refers_to="element"),
        Column("bus", int, refers_to="bus"),
    ],
    unique=("interface", "element", "element_index", "bus"),
)


def create_interface(
    net: pandapowerNet,
    branches: Iterable[tuple[Any, ...]],
    *,
    rating_mw: float,
    emergency_rating_mw: float | None = None,
    name: str | None = None,
) -> int:
    """Limit the sum of some branches' active flows, in either direction. Returns the interface's index.

    Args:
        net: The net, which gains rows in `interface` and `interface_branch`.
        branches: Each is `(table, index, bus)`, for the flow out of that bus into the branch. Without a bus,
            it is the from bus or the hv bus.
        rating_mw: The limit.
        emergency_rating_mw: The limit after an outage, if that is another.
        name: A name for people.
    """
    changed = copy.copy(net)
    index = _INTERFACES.add(changed, name=name, rating_mw=rating_mw, emergency_rating_mw=emergency_rating_mw)
    rows = [(index, *_metered_end(net, branch)) for branch in branches]
    if not rows:
        raise OptionError("an interface needs at least one branch")
    _BRANCHES.extend(changed, pd.DataFrame(rows, columns=["interface", "element", "element_index", "bus"]))
    net.update({key: table for key, table in changed.items() if key.startswith(("interface", "pp_security"))})
    return index


def _metered_end(net: pandapowerNet, branch: Any) -> tuple[str, int, int]:
    if not isinstance(branch, tuple | list) or len(branch) not in (2, 3) or branch[0] not in BRANCH_ENDS:
        raise OptionError(
            f"an interface takes (table, index, bus) of {', '.join(BRANCH_ENDS)}, not {branch!r}"
        )
    table, index, *given = branch
    if index not in net[table].index:
        raise DataError("named in an interface, but not in the net", table=table, rows=[index])
    ends = net[table].loc[index, list(BRANCH_ENDS[table])].tolist()
    if given and given[0] not in ends:
        raise OptionError(f"{table} {index} does not end at bus {given[0]}")
    return table, index, (given or ends)[0]


@dataclass(frozen=True, eq=False)
class Interfaces:
    """A row per interface in service."""

    index: np.ndarray
    rating_mw: np.ndarray
    of_ends: sparse.csr_matrix  # the columns 2b and 2b + 1 are the ends of branch b

    def __len__(self) -> int:
        return len(self.index)

    def loading_percent(self, power_mva: np.ndarray) -> np.ndarray:
        """(cases, interfaces), for the power into the branches' ends, (cases, branches, 2)."""
        flow_mw = self.of_ends @ power_mva.real.reshape(len(power_mva), self.of_ends.shape[1]).T
        return 100 * np.abs(flow_mw.T) / self.rating_mw


def read_interfaces(grid: Grid, *, after_outage: bool) -> Interfaces:
    branches = grid.branches
    if "interface" not in grid._tables.net:
        return Interfaces(np.empty(0, dtype=np.int64), np.empty(0), sparse.csr_matrix((0, 2 * len(branches))))
    table, members = _INTERFACES.read(grid.net), _BRANCHES.read(grid.net)
    table = table[table["in_service"]]
    of_ends = sparse.lil_matrix((len(table), 2 * len(branches)))
    for member in members[members["interface"].isin(table.index)].itertuples():
        if not (place := branches._end_at(member.element, member.element_index, member.bus)):
            problem = "is no end of the branch"
            raise DataError(problem, table="interface_branch", column="bus", rows=[member.Index])
        row, end = place
        of_ends[table.index.get_loc(member.interface), 2 * row + end] = 1.0
    rating = table["emergency_rating_mw"].fillna(table["rating_mw"]) if after_outage else table["rating_mw"]
    return Interfaces(table.index.to_numpy(), rating.to_numpy(), of_ends.tocsr())
