"""The intact grid at its present load."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pp_security.errors import counted
from pp_security_powerflow import power_flow
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import Chart, Finding, Part, Table
from pp_security_report._sections import data_checks
from pp_security_report._sections.intact import (
    describe,
    live_branches,
    read_intact,
    violation_columns,
    worst_first,
)
from pp_security_report._words import megawatts, verb

_MOST_LOADED = 20
# From here on a rating stands for "unlimited", of which `contingencies` warns.
_PLACEHOLDER_MVA = 9000.0


def base_case(context: Context) -> Part:
    grid, names, doubts = context.grid, context.names, list(data_checks.of_net(context))
    figures = {
        "Buses": f"{len(grid.buses):,}",
        "Load": megawatts(data_checks.load_mw(context, supplied=True)),
    }
    if not context.solvable:
        reason = "No power-flow solution was found, so voltages and loadings are unknown."
        return Part(status="failed", reason=reason, findings=doubts, key_figures=figures)
    flow = power_flow(grid, enforce_q_lims=context.enforce_q_lims, release_q_lims=True)
    states, violations = read_intact(context)
    violations, live, vm_pu = worst_first(violations), live_branches(context), states.vm_pu[0]
    rated = live & np.isfinite(states.rating_mva).any(axis=1)
    loading = grid.branches.labels[rated].to_frame(index=False, name=["element", "element_index"])
    loading = loading.assign(percent=states.loading_percent[0][rated], allowed=states.allowed_percent[rated])
    loading = loading.nlargest(_MOST_LOADED, "percent")

    state = f"Voltages run from {np.nanmin(vm_pu):.3f} to {np.nanmax(vm_pu):.3f} pu"
    if len(loading):
        state += f", and the highest loading is {loading['percent'].iloc[0]:,.0f} %"
    findings = [
        _judge(context, violations, bool((states.rating_mva[live] < _PLACEHOLDER_MVA).any())),
        Finding("info", f"{state}. The losses are {megawatts(flow.loss_mw)}."),
        *doubts,
        *data_checks.of_ratings(int(live.sum()), int(rated.sum())),
        *data_checks.of_slacks(context, flow.generator),
    ]
    outside = grid.buses.isin(violations["element_index"][violations["element"] == "bus"])
    most_loaded = names.element_columns(loading).assign(
        loading_percent=loading["percent"], breach=loading["percent"] > loading["allowed"]
    )
    return Part(
        result=flow,
        findings=findings,
        key_figures=figures,
        charts=[Chart("Bus voltages", partial(_charts.voltage_profile, vm_pu, states.vm_limits_pu, outside))],
        tables=[
            Table(
                "violations", "Violated limits", violation_columns(names, violations).reset_index(drop=True)
            ),
            Table("loading", "The most loaded branches", most_loaded.reset_index(drop=True)),
        ],
    )


def _judge(context: Context, violations: pd.DataFrame, rated: bool) -> Finding:
    if len(violations):
        overloads = int((violations["kind"] == "overload").sum())
        kinds = ((len(violations) - overloads, "voltage limit"), (overloads, "rating"))
        broken = " and ".join(counted(number, noun) for number, noun in kinds if number)
        worst = describe(context.names, next(violations.itertuples()))
        lead = ": " if len(violations) == 1 else "; the worst is "
        return Finding(
            "breach", f"Before any outage, {broken} {verb(len(violations), 'be')} violated{lead}{worst}."
        )
    passed = "The intact grid keeps its voltage limits" + " and ratings" * rated
    if context.beyond_q_limits:
        return Finding("info", f"{passed}, but only with generators beyond their reactive limits.")
    return Finding("ok", f"{passed}.")
