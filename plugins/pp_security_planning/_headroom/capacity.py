"""How much load or generation each bus can take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, Limit
from pp_security.outages import Elements, Outages, prepare_outages
from pp_security.parallel import chunked, map_chunks, progress_bar, worker_count
from pp_security_areas import Sketch
from pp_security_planning._criteria import INTACT, Criteria, Ratings
from pp_security_planning._headroom.results import ConnectionCapacityResult, bound_table
from pp_security_planning._headroom.search import Bound, Path, Today

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BUSES_PER_CHUNK = 16


@study
@takes_flow("realistic")
def connection_capacity(
    net: pandapowerNet | Grid,
    *,
    buses: Sequence[int] | None = None,
    kind: Literal["load", "generation"] = "load",
    power_factor: float = 1.0,
    reactive: Literal["absorbs", "supplies"] = "absorbs",
    outages: Outages | None = None,
    elements: Elements | None = None,
    max_mw: float | None = None,
    ratings: Ratings = None,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    flow: Flow = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ConnectionCapacityResult:
    """Find how much new load or generation each bus can take, intact and after each outage.

    Each bus is studied by itself, so the capacities cannot be added up.

    Args:
        net: A pandapower net or a prepared `Grid`.
        buses: The buses to study; by default all.
        kind: What is connected.
        power_factor: Its cos phi, above 0 and up to 1.
        reactive: Whether it absorbs reactive power, as most loads do, or supplies it.
        outages: Your own outages, as in contingencies. An empty list studies the intact grid alone.
        elements: The tables whose elements go out, besides `outages`. Without either, each branch circuit.
        max_mw: Look no further than this.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        min_vm_pu: The lowest voltage. "net" is each bus's own, or else 0.95; None is no limit.
        max_vm_pu: The highest voltage. "net" is each bus's own, or else 1.05; None is no limit.
        max_loading_percent: The highest loading. "net" is each branch's own, or else 100; None is no limit.
        tolerance_percent: By how much of itself a limit may be passed.
        flow: How the grid responds: realistic, runpp, or fields of FlowOptions. Its `balance` also says
            who makes up the new power.
        n_jobs: Threads; -1 is every core. Inside joblib's Dask backend, the cluster is used.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    if not 0 < power_factor <= 1:
        raise OptionError(f"power_factor must be above 0 and at most 1, not {power_factor!r}")
    if max_mw is not None and not 0 < max_mw < math.inf:
        raise OptionError(f"max_mw must be a finite number above zero, not {max_mw!r}")
    worker_count(n_jobs)
    grid, outages, left_out = prepare_outages(Grid.of(net), outages)
    intact = Solver(grid, flow=flow)
    grid = intact.grid
    asked = (
        grid.buses if buses is None else pd.Index(np.ravel(np.array(buses, dtype=object)).tolist()).unique()
    )
    if not len(asked):
        raise OptionError("buses is empty")
    nodes = grid.nodes(asked)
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
    q_per_mw = math.tan(math.acos(power_factor)) * (1 if reactive == "supplies" else -1)
    work = _Connection(today, 1.0 if kind == "generation" else -1.0, q_per_mw, max_mw)
    # Buses that closed switches join share one answer.
    distinct = np.unique(nodes[intact.energised[nodes]])
    found: list[Bound] = []
    chunks = chunked(grid.node_bus[distinct].tolist(), _BUSES_PER_CHUNK)
    with (
        progress_bar(len(distinct), "Capacity", unit="bus", show=progress) as bar,
        closing(map_chunks(work, chunks, n_jobs=n_jobs)) as answers,
    ):
        for bounds in answers:
            found += bounds
            bar.update(len(bounds))
    by_node = dict(zip(distinct.tolist(), found, strict=True))
    dead = Bound(0.0, INTACT, "no_supply")
    table = bound_table([by_node.get(node, dead) for node in nodes.tolist()], criteria, "capacity_mw")
    table.index = pd.Index(asked, name="bus")
    table["firm"] = (intact.energised[grid.bus_node] & ~criteria.cut_off(today.base))[
        grid.buses.get_indexer(asked)
    ]
    notes = today.notes()
    switches = criteria.normal.switches
    if len(switches) and (np.bincount(grid.bus_node)[switches.node] > 1).any():
        notes.append("the new power is not counted in rated couplers without impedance at its own busbar")
    return ConnectionCapacityResult(
        bus=table,
        existing=today.allowance.existing(),
        kind=kind,
        n_outages=len(criteria.outages),
        notes=tuple(notes),
        _sketch=Sketch.of_solver(intact),
    )


@dataclass(frozen=True, eq=False)
class _Connection:
    """The work on some buses, which runs on any thread or machine."""

    today: Today
    p_per_mw: float
    q_per_mw: float
    max_mw: float | None

    def __call__(self, buses: list[int]) -> list[Bound]:
        found: list[Bound] = []
        for bus in buses:
            found.append(self._bound(bus, found[-1] if found else None))
        return found

    def _bound(self, bus: int, last: Bound | None) -> Bound:
        def change(solver: Solver, mw: float) -> None:
            solver.set_injection(bus, p_mw=self.p_per_mw * mw, q_mvar=self.q_per_mw * mw)

        today, path = self.today, Path(self.today, change)
        end = Bound(self.max_mw, INTACT, "max_mw") if self.max_mw else Bound(today.ceiling_mw, INTACT, "none")
        bound = path.bound_of(INTACT, end.mw, today.size_mw / 8) or end
        # Neighbouring nodes often have the same worst outage.
        if last is not None and last.outage != INTACT:
            bound = path.lowered(bound, [last.outage])
        return path.confirmed(bound)
