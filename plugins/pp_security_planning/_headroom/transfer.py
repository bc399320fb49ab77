"""The transfer limit between two parts of the grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, Limit
from pp_security.outages import Elements, Outages
from pp_security.search import require_whole
from pp_security_cpf import Transfer, direction_of
from pp_security_planning._criteria import INTACT, Criteria, Ratings, RequiredMargin, required_margins
from pp_security_planning._headroom.crossing import first_crossing
from pp_security_planning._headroom.results import TransferLimitResult, bound_table
from pp_security_planning._headroom.search import Bound, Path, Today, state_after
from pp_security_planning._margins import doubtful_outages, margin_percent

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# A margin that is too small today may fall by this many points more.
_WORSE_MARGIN = 1.0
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
    required_margin_percent: RequiredMargin = (7.0, 4.0),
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
        elements: The tables whose elements go out, besides `outages`. Without either, every branch.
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
    required, intact = required_margins(required_margin_percent), Solver(net, flow=flow)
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
    end = Bound(min(room_mw, today.ceiling_mw), INTACT, "generation" if room_mw < today.ceiling_mw else "none")
    alone = path.bound_of(INTACT, end.mw, today.size_mw / 4) or end
    margins = _Margins(path, required)
    alone = margins.bound_of(INTACT, alone.mw) or alone
    bounds = {bound.outage: bound for bound in _ranked(path, alone.mw, top)}
    least = min([alone, *bounds.values()], key=lambda bound: (not bound.blocked, bound.mw))
    while True:
        least = path.confirmed(least)
        bounds[least.outage] = least
        lower = margins.bounds_below(least)
        if not lower:
            break
        bounds |= {bound.outage: bound for bound in lower}
        least = min(lower)
    for outage, bound in bounds.items():
        if bound is not least:
            bounds[outage] = margins.bound_of(outage, bound.mw) or bound
    least = min([least, *bounds.values()], key=lambda bound: (not bound.blocked, bound.mw))
    ranked = sorted(bounds.values(), key=lambda bound: (bound is not least, not bound.blocked, bound.mw))
    ranked = [bound for bound in ranked if bound.outage != INTACT][:top]
    rows = [bounds.get(INTACT, alone), *ranked]
    rows.sort(key=lambda bound: (bound is not least, not bound.blocked, bound.mw))
    table = bound_table(rows, criteria, "limit_mw")
    limit_mw = float(table["limit_mw"].iloc[0])
    return TransferLimitResult(
        by_outage=table,
        dispatch=_dispatch(today.base, injections, sources, limit_mw if np.isfinite(limit_mw) else 0.0),
        existing=today.allowance.existing(),
        limit_mw=limit_mw,
        intact_limit_mw=float(table["limit_mw"][table["outage"].map(len) == 0].iloc[0]),
        sending_room_mw=float(room_mw),
        binding={name: value for name, value in least.row(criteria, "limit_mw").items() if name != "limit_mw"},
        n_outages=len(criteria.outages),
        notes=(*today.notes(), *margins.notes()),
    )


def _ranked(path: Path, most_mw: float, top: int) -> list[Bound]:
    """The limits of the first `top` outages to fail, or of more. Halving sorts out those that fail late."""
    if not path.criteria.outages or most_mw <= 0:
        return []
    low, high, failing = 0.0, most_mw, path.failing(most_mw)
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


class _Margins:
    """The limits that the required margin sets."""

    def __init__(self, path: Path, required: tuple[float, float] | None) -> None:
        self._path, self._required = path, required
        self._short_today: set[int] = set()

    def bound_of(self, outage: int, most_mw: float) -> Bound | None:
        if self._required is None or most_mw <= 0:
            return None
        path, required = self._path, self._required[outage != INTACT]

        def margin_at(mw: float) -> float | None:
            state = state_after(path.at(mw), path.criteria, outage)
            return None if state is None else min(margin_percent(state, 2 * required + 1), 1e3)

        if (at_most := margin_at(most_mw)) is not None and at_most >= required:
            return None
        if (now := margin_at(0.0)) is None:
            return None
        if is_short := now < required:
            self._short_today.add(outage)
        least = now - _WORSE_MARGIN if is_short else required

        def excess_at(mw: float) -> np.ndarray | None:
            found = at_most if mw == most_mw else margin_at(mw)
            return None if found is None else np.array([least - found])

        found = first_crossing(excess_at, np.array([least - now]), most_mw, most_mw, path.today.least_mw)
        return found and Bound(found.mw, outage, "margin", already_violated=is_short)

    def bounds_below(self, bound: Bound) -> list[Bound]:
        """Those of the outages that lack the margin at a bound."""
        path = self._path
        if self._required is None or bound.blocked or not bound.mw or (intact := path.at(bound.mw)) is None:
            return []
        doubtful = doubtful_outages(intact, path.criteria, self._required[1])
        found: list[Bound] = []
        for outage in doubtful[~path.today.allowance.today.diverged[doubtful]].tolist():
            if lower := self.bound_of(outage, min([bound, *found], key=lambda known: known.mw).mw):
                found.append(lower)
        return found

    def notes(self) -> list[str]:
        if self._required is None:
            return ["the loading margin is not checked"]
        count = len(self._short_today)
        return [f"the required margin is lacking even today, in at least {count} of the cases"] if count else []


def _dispatch(base: Solver, injections: np.ndarray, sources: np.ndarray, mw: float) -> pd.DataFrame:
    """What each element adds at the limit, in its own table's sign."""
    grid, parts = base.grid, []
    for group, rate in ((grid.sources, sources + 0j), (grid.injections, injections)):
        moves = rate != 0
        added = (rate * np.where(group.table == "load", -1, 1) * mw * grid.base_mva)[moves]
        columns = {"bus": group.bus[moves], "added_mw": added.real + 0.0, "added_mvar": added.imag + 0.0}
        parts.append(pd.DataFrame(columns, index=group.labels[moves]))
    return pd.concat(parts)
