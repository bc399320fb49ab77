"""Faults on every branch, for a net that has dynamic data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import counted
from pp_security.outages import outage_label
from pp_security_dynamics import FaultScreeningResult, has_dynamic_data, screen_faults
from pp_security_report._context import Context
from pp_security_report._section import Chart, Finding, Part, Table
from pp_security_report._sections.intact import UNSOLVABLE

if TYPE_CHECKING:
    from collections.abc import Iterator

_DURATION_S = 0.1
_OUTCOMES = {"lost_synchronism": "Synchronism is lost", "violation": "A dynamic criterion is broken"}


def faults(context: Context) -> Part:
    net = context.grid.net
    if not has_dynamic_data(net):
        return Part(status="not_needed", reason="The net has no dynamic data, so no fault was simulated.")
    if not context.solvable:
        return UNSOLVABLE
    result = screen_faults(
        context.grid,
        duration_s=_DURATION_S,
        flow=context.flow,
        max_seconds=context.seconds_left,
        n_jobs=context.n_jobs,
    )
    rows = result.faults.assign(
        trip=[outage_label(trip, net) for trip in result.faults["trip"]],
        breach=result.faults["status"].isin(list(_OUTCOMES)),
    )
    n_open, shortest_s = rows["status"].isin(["not_run", "diverged"]).sum(), rows["critical_s"].min()
    note = (
        f"Each branch has a three-phase fault at each end, and opens after {1000 * _DURATION_S:g} ms. That "
        "time and the criteria are the defaults of screen_faults, and not the grid's own."
    )
    return Part(
        result=result,
        findings=[*_findings(result, context), *(Finding("caution", text) for text in result.notes)],
        tables=[Table("list", "Faults, worst first", rows, note)],
        charts=[Chart("How long the worst faults may last", result.plot)] if np.isfinite(shortest_s) else [],
        key_figures={"Shortest clearing time": f"{1000 * shortest_s:.0f} ms"}
        if np.isfinite(shortest_s)
        else {},
        status="cut" if n_open else "complete",
        reason=f"No verdict for {n_open} of {len(rows)} faults: time ran out, or a run failed."
        if n_open
        else "",
    )


def _findings(result: FaultScreeningResult, context: Context) -> Iterator[Finding]:
    rows = result.faults
    for status, outcome in _OUTCOMES.items():
        if len(failed := rows[rows["status"] == status]):
            worst = failed.iloc[0]
            where = f"{context.names.label('bus', worst['bus'])}, opening "
            where += outage_label(worst["trip"], context.grid.net)
            text = f"{outcome} after {len(failed)} of {counted(len(rows), 'fault')}"
            yield Finding("breach", f"{text}; the first is at {where} ({worst['violations']}).")
    if not result.insecure:
        yield Finding("ok", f"The grid rides through {counted(len(rows), 'fault')} on its branches.")
