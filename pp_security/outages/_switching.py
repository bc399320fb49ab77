"""What an outage takes out, in the terms of the net's tables."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security._schema import BRANCH_ENDS, SWITCH_KINDS, status_column
from pp_security.outages._forms import CIRCUITS, Element, Outage, as_outage, check_outages, net_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Disconnectors and load switches cannot interrupt a fault. A switch of any other type, or of none, can.
_NO_BREAKERS = ("DS", "LS", "LBS")


def with_busbars(net: pandapowerNet, outage: Outage) -> Outage:
    """The outage, and each bus that no breaker separates from one of its buses."""
    reached = {index for table, index in outage if table == "bus"}
    if not reached or net.switch.empty or "type" not in net.switch:
        return outage
    switches = net.switch[(net.switch["et"] == "b") & net.switch["closed"].astype(bool)]
    ties = switches[switches["type"].astype(str).str.strip().str.upper().isin(_NO_BREAKERS)]
    in_service = net.bus.index[net.bus["in_service"].astype(bool)]
    ties = ties[ties["bus"].isin(in_service) & ties["element"].isin(in_service)]
    while True:
        touching = ties[ties["bus"].isin(reached) | ties["element"].isin(reached)]
        further = {*touching["bus"].tolist(), *touching["element"].tolist()} - reached
        if not further:
            return tuple(dict.fromkeys([*outage, *(("bus", bus) for bus in sorted(reached))]))
        reached |= further


def net_after(net: pandapowerNet, outage: Any) -> pandapowerNet:
    """A net in which an outage has happened, as `Solver.after` switches it. Nothing is redispatched.

    It shares the tables that do not change with `net`, so take a `copy.deepcopy` before editing it.
    """
    outage = as_outage(outage, net)
    check_outages(net, [outage])
    changed = copy.copy(net)

    def edit(element: Element, column: str, value: Any) -> None:
        table, index = element
        if changed[table] is net[table]:
            changed[table] = net[table].copy()
        changed[table].loc[index, column] = value

    for kind, index in with_busbars(net, outage):
        table = net_table(kind)
        if kind in CIRCUITS and (circuits := net[table].at[index, "parallel"]) > 1:
            edit((table, index), "parallel", circuits - 1)
        else:
            edit((table, index), status_column(table), False)
    for index in _shunts_without_their_branch(changed):
        edit(("shunt", index), "in_service", False)
    return changed


def _shunts_without_their_branch(net: pandapowerNet) -> list[int]:
    """The shunts that belong to a branch which is out, or open at their end."""
    if not {"branch_element", "branch_index"} <= set(net.shunt):
        return []
    found = []
    opened = net.switch[~net.switch["closed"].astype(bool)]
    open_ends = set(zip(opened["et"], opened["element"], opened["bus"], strict=True))
    for shunt in net.shunt.dropna(subset=["branch_element", "branch_index"]).itertuples():
        table, index = net.get(shunt.branch_element), int(shunt.branch_index)
        if not isinstance(table, pd.DataFrame) or index not in table.index:
            continue
        is_out = not table.at[index, "in_service"]
        if shunt.branch_element in ("trafo", "impedance"):
            ends = table.loc[index, list(BRANCH_ENDS[shunt.branch_element])]
            is_out |= not net.bus.loc[ends.tolist(), "in_service"].all()
        switch_kind = SWITCH_KINDS.get(shunt.branch_element)
        if is_out or (switch_kind, index, shunt.bus) in open_ends:
            found.append(shunt.Index)
    return found
