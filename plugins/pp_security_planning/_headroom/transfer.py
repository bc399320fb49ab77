"""The transfer limit between two parts of the grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, Limit, required_margins
from pp_security.outages import Elements, Outages, prepare_outages
from pp_security.search import require_whole
from pp_security_cpf import Transfer, direction_of
from pp_security_planning._criteria import INTACT, USUAL_MARGINS_PERCENT, Criteria, Ratings, RequiredMargin
from pp_security_planning._headroom.margin_bounds import MarginBounds
from pp_security_planning._headroom.results import TransferLimitResult, bound_table
from pp_security_planning._headroom.search import Bound, Path, Today

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_HALVINGS = 12


@study
@takes_flow("realistic")
def transfer_limit(
    net: pandapowerNet | Grid,
    *,
    from_areas: Sequence[Any] | None = None,
    to_areas: Sequence[Any] | None = None,
    from_zones: Sequence[Any] | None = None,
    to_zones: Sequence[Any] | None = None,
    from_buses: Sequence[int] | None = None,
    to_buses: Sequence[int] | None = None,
    outages: Outages | None = None,
    elements: Elements | None = None,
    required_margin_percent: RequiredMargin = USUAL_MARGINS_PERCENT,
    enforce_p_lims: bool = True,
    top: int = 5,
    ratings: Ratings = None,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    flow: Flow = None,
) -> TransferLimitResult:
    """Find how much more power can go from one part of the grid to another, intact and after each outage.

    The sending side's units rise, and the receiving side's loads grow; if it has none, its units fall.

    Args:
        net: A pandapower net or a prepared `Grid`.
        from_areas: The sending side, as values of `net.bus.area`.
        to_areas: The receiving side, likewise.
        from_zones: The sending side, as values of `net.bus.zone`.
        to_zones: The receiving side, likewise.
        from_buses: The sending side, as buses.
        to_buses: The receiving side, likewise.
        outages: Your own outages, as in contingencies. An empty list studies the intact grid alone.
        elements: The tables whose elements go out, besides `outages`. Without either, each branch circuit.
        required_margin_percent: The loading margin to keep: a pair such as 7:4 for the intact grid and after
            an outage, one number for both, or None.
        enforce_p_lims: Units share by their room below `max_p_mw`, and the transfer ends with that room.
            Otherwise they share by their output, and show what the network alone could carry.
        top: How many outages to rank.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        min_vm_pu: The lowest voltage. "net" is each bus's own, or else 0.95; None is no limit.
        max_vm_pu: The highest voltage. "net" is each bus's own, or else 1.05; None is no limit.
        max_loading_percent: The highest loading. "net" is each branch's own, or else 100; None is no limit.
        tolerance_percent: By how much of itself a limit may be passed.
        flow: How the grid responds: realistic, runpp, or fields of FlowOptions.
    """
    require_whole(1, top=top)
    grid, outages, left_out = prepare_outages(Grid.of(net), outages)
    required = None if required_margin_percent is None else required_margins(required_margin_percent)
    intact = Solver(grid, flow=flow)
    transfer = Transfer(
        from_areas=from_areas,
        to_areas=to_areas,
        from_zones=from_zones,
        to_zones=to_zones,
        from_buses=from_buses,
        to_buses=to_buses,
    )
    if not direction_of(intact, transfer).added_mw > 0:
        raise OptionError("the receiving side of the transfer has no load to grow and no generation to lower")
    criteria = Criteria.of(
        intact,
        outages,
        elements,
        left_out,
        ratings=ratings,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        max_loading_percent=max_loading_percent,
        tolerance_percent=tolerance_percent,
    )
    today = Today(intact, criteria)
    direction = direction_of(today.base, transfer)
    if enforce_p_lims and direction.within_p_limits is not None:
        direction = direction.within_p_limits
    injections, sources = direction.injections / direction.added_mw, direction.sources / direction.added_mw

    def change(solver: Solver, mw: float) -> None:
        state = solver.state
        solver.set_schedule(state.injection_power + mw * injections, state.source_p + mw * sources)

    path, room_mw = Path(today, change), (direction.highest - 1) * direction.added_mw
    end = Bound(
        min(room_mw, today.ceiling_mw), INTACT, "generation" if room_mw < today.ceiling_mw else "none"
    )
    margins = MarginBounds(path, required)
    bounds = _bounds(path, margins, end, top)
    table = bound_table(bounds, criteria, "limit_mw")
    limit_mw = float(table["limit_mw"].iloc[0])
    return TransferLimitResult(
        by_outage=table,
        dispatch=_dispatch(today.base, injections, sources, limit_mw if np.isfinite(limit_mw) else 0.0),
        existing=margins.added_to(today.allowance.existing()),
        limit_mw=limit_mw,
        intact_limit_mw=float(table["limit_mw"][table["outage"].map(len) == 0].iloc[0]),
        sending_room_mw=float(room_mw),
        binding=table.drop(columns="limit_mw").iloc[0].to_dict(),
        n_outages=len(criteria.outages),
        notes=(*today.notes(), *(() if required else ["the loading margin is not checked"])),
    )


def _bounds(path: Path, margins: MarginBounds, end: Bound, top: int) -> list[Bound]:
    """Those of the intact grid and of the first outages. The lowest comes first, and holds for all."""
    alone = path.bound_of(INTACT, end.mw, path.today.size_mw / 4) or end
    alone = margins.bound_of(INTACT, alone.mw) or alone
    bounds = {INTACT: alone} | {bound.outage: bound for bound in _ranked(path, alone.mw, top)}
    bounds |= {n: lower for n, bound in bounds.items() if (lower := margins.bound_of(n, bound.reported_mw))}
    while True:
        least = path.confirmed(min(bounds.values(), key=lambda bound: bound.reported_mw))
        bounds[least.outage] = least
        if not (short := margins.bounds_below(least)):
            break
        bounds |= {bound.outage: bound for bound in short}
    ranked = sorted(bounds.values(), key=lambda bound: (bound is not least, bound.reported_mw))
    kept = [bound.outage for bound in ranked if bound.outage != INTACT][:top]
    return [bound for bound in ranked if bound.outage in (INTACT, *kept)]


def _ranked(path: Path, most_mw: float, top: int) -> list[Bound]:
    """The limits of the first `top` outages to fail, or of more. Halving sorts out those that fail late."""
    if not path.criteria.outages or most_mw <= 0:
        return []
    low = 0.0
    high = most_mw
    failing = path.failing(most_mw)
    early: dict[int, float] = {}
    for _ in range(_MOST_HALVINGS):
        if len(early) + len(failing) <= 2 * top:
            break
        middle = (low + high) / 2
        sooner = path.failing(middle, failing)
        if len(early) + len(sooner) >= top:
            high, failing = middle, sooner
        else:
            early |= dict.fromkeys(sooner.tolist(), middle)
            low, failing = middle, failing[~np.isin(failing, sooner)]
    early |= dict.fromkeys(failing[: 2 * top].tolist(), high)
    return [bound for outage, mw in early.items() if (bound := path.bound_of(outage, mw))]


def _dispatch(base: Solver, injections: np.ndarray, sources: np.ndarray, mw: float) -> pd.DataFrame:
    """What each element adds at the limit, in its own table's sign."""
    grid, parts = base.grid, []
    for group, rate in ((grid.sources, sources + 0j), (grid.injections, injections)):
        moves = rate != 0
        added = (rate * np.where(group.table == "load", -1, 1) * mw * grid.base_mva)[moves]
        columns = {"bus": group.bus[moves], "added_mw": added.real + 0.0, "added_mvar": added.imag + 0.0}
        parts.append(pd.DataFrame(columns, index=group.labels[moves]))
    return pd.concat(parts)
