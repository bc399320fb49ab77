"""The intact grid at its present load."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pp_security.errors import counted, warn
from pp_security_powerflow import power_flow
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import Chart, Criterion, Finding, Part, Table
from pp_security_report._sections import data_checks
from pp_security_report._sections.intact import describe, violation_columns, worst_first, worst_of_each
from pp_security_report._words import first_sentence, megawatts, verb

_MOST_LOADED = 20
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


def base_case(context: Context) -> Part:
    grid, names, doubts = context.grid, context.names, list(data_checks.of_net(context))
    for message in (*context._kept.get("warnings", ()), *context.limits.doubts):
        warn(message)
    figures = {
        "Buses": f"{len(grid.buses):,}",
        "Load": megawatts(data_checks.load_mw(context, supplied=True)),
    }
    if not context.solvable:
        reason = "No power-flow solution was found, so voltages and loadings are unknown."
        return Part(status="failed", reason=reason, findings=doubts, key_figures=figures)
    flow, limits, intact = power_flow(grid, flow=context.flow), context.limits, context.intact
    values, violations = limits.values(intact), worst_first(limits.violations(intact))
    vm_pu = intact.vm_pu.to_numpy()
    live = intact.live_branches
    rated = (limits.checks["kind"] == "overload").to_numpy(copy=True)
    rated[: len(live)] = live & limits.is_rated
    loading = limits.checks.assign(percent=values, breach=limits.exceeded(values))[rated]
    loading = loading.nlargest(_MOST_LOADED, "percent")
    n_branches = int((live & np.isin(grid.branches.table, _BRANCH_TABLES)).sum())
    n_unrated = int((live & np.isin(grid.branches.table, _BRANCH_TABLES) & ~limits.is_rated).sum())

    state = f"Voltages run from {np.nanmin(vm_pu):.3f} to {np.nanmax(vm_pu):.3f} pu"
    if len(loading):
        state += f", and the highest loading is {loading['percent'].iloc[0]:,.0f} %"
    findings = [
        _judge(
            context, violations, len(limits.unchecked(intact)) < n_branches and limits.switch_percent < np.inf
        ),
        Finding("info", f"{state}. The losses are {megawatts(flow.loss_mw)}."),
        *doubts,
        *data_checks.of_ratings(context, n_branches, n_unrated),
        *data_checks.of_units(context),
    ]
    outside = grid.buses.isin(violations["element_index"][violations["element"] == "bus"])
    most_loaded = names.element_columns(loading).assign(
        loading_percent=loading["percent"], limit_percent=loading["limit"], breach=loading["breach"]
    )
    return Part(
        result=flow,
        findings=findings,
        criteria=_criteria(context, violations, vm_pu, loading["percent"], findings[1:]),
        key_figures=figures,
        charts=[Chart("Bus voltages", partial(_charts.voltage_profile, vm_pu, limits.vm_pu, outside))],
        tables=[
            Table(
                "violations", "Violated limits", violation_columns(names, violations).reset_index(drop=True)
            ),
            Table("loading", "The most loaded branches", most_loaded.reset_index(drop=True)),
        ],
    )


def _criteria(
    context: Context, violations: pd.DataFrame, vm_pu: np.ndarray, percent: pd.Series, checks: list[Finding]
) -> list[Criterion]:
    is_overload = violations["kind"] == "overload"
    breaches = [one.text for one in checks if one.level == "breach"]
    # Voltages that need generators beyond their Q limits show nothing.
    kept = None if context.beyond_q_limits else True
    highest = f"At most {percent.max():,.0f} %" if len(percent) else "No branch has a rating"
    return [
        Criterion(
            "Voltages of the intact grid",
            is_overload.all() and kept,
            f"{np.nanmin(vm_pu):.3f} to {np.nanmax(vm_pu):.3f} pu",
        ),
        Criterion(
            "Loadings of the intact grid", (not is_overload.any() and kept) if len(percent) else None, highest
        ),
        Criterion("Supply in the intact grid", not breaches, first_sentence(breaches[0]) if breaches else ""),
    ]


def _judge(context: Context, violations: pd.DataFrame, rated: bool) -> Finding:
    if len(violations):
        overloads = int((violations["kind"] == "overload").sum())
        kinds = ((len(violations) - overloads, "voltage limit"), (overloads, "rating"))
        broken = " and ".join(counted(number, noun) for number, noun in kinds if number)
        worst_ones = worst_of_each(violations)
        worst = ", and ".join(describe(context.names, violation) for violation in worst_ones)
        lead = ": " if len(violations) == len(worst_ones) else f"; the worst {verb(len(worst_ones), 'be')} "
        return Finding(
            "breach", f"Before any outage, {broken} {verb(len(violations), 'be')} violated{lead}{worst}."
        )
    passed = "The intact grid keeps its voltage limits"
    if rated:
        passed += " and ratings"
    if context.beyond_q_limits:
        return Finding("info", f"{passed}, but only with generators beyond their reactive limits.")
    return Finding("ok", f"{passed}.")
