"""Where a required margin is missed: what to switch."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from pp_security.errors import counted, listing
from pp_security.limits import USUAL_BAND_PU, voltage_limits
from pp_security.outages import Outage
from pp_security.parallel import clock
from pp_security_controls import ControlsResult, NoControlError, select_controls
from pp_security_cpf import cpf
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import UNFINISHED, Chart, Finding, Part, Table
from pp_security_report._sections.data_checks import assumed_limits
from pp_security_report._sections.intact import BEYOND_Q_LIMITS, UNSOLVABLE
from pp_security_report._sections.outage_margins import margins_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_OUTAGES, _MOST_PLANS = 10, 500
# Switching wins a few points of margin. An outage far beyond that would draw the whole search to itself.
_REACH_PERCENT = 10.0
# With none, a voltage that is outside its limits would forbid nearly every change.
_LEEWAY_PU = 0.01
# Before and after the plan, and about as much again for runpp.
_CURVES_PER_CASE = 4
_WIDE_BAND_PU = (0.9, 1.1)
_SETTINGS = {"step": "step", "tap_pos": "tap position", "vm_pu": "set point (pu)", "p_mw": "power (MW)"}


def plan(context: Context) -> Part:
    criteria, names = context.criteria, context.names
    if not context.solvable or context.beyond_q_limits:
        return Part(status="skipped", reason=BEYOND_Q_LIMITS) if context.solvable else UNSOLVABLE
    margin_parts = [context.parts[name] for name in ("margin", "n1_margin")]
    if not any(finding.level == "breach" for part in margin_parts for finding in part.findings):
        if any(part.status in UNFINISHED for part in margin_parts):
            return Part(status="skipped", reason="It is not known whether a required margin is missed.")
        return Part(status="not_needed", reason="No required margin is missed. A plan is made only for that.")
    if not criteria.enforce_q_lims:
        return Part(status="not_needed", reason="Plans keep the reactive limits, which this run ignores.")
    short = _short_margins(context)
    # First the outages that still have a solution, and then also those that have none but are within reach.
    tiers = [short[short >= least] for least in (0, criteria.outage_margin_percent - _REACH_PERCENT)]
    attempts = list(dict.fromkeys(tuple(tier.index[:_MOST_OUTAGES]) for tier in tiers if len(tier)))
    if not attempts and context.result("margin").margin_percent < criteria.intact_margin_percent:
        attempts = [()]
    if not criteria.controls or not attempts:
        reason = "Switching is unlikely to mend it." if criteria.controls else "No control may be used."
        return Part(status="not_needed", reason=reason, findings=list(_left_out(context, short, [])))
    if not _affordable(context, 1 + len(attempts[0])):
        return Part(status="skipped", reason="Too little time is left to trace and check even one plan.")
    try:
        result, timed_out, widened = _search_bands(context, attempts)
    except NoControlError:
        reason = f"The net has no control of these kinds: {listing(criteria.controls)}."
        return Part(status="not_needed", reason=reason)

    margins = names.outage_columns(result.margins["outage"]).assign(
        margin_before_percent=context.result("margin").percent_per_step
        * (result.margins["loading_before"] - 1),
        margin_percent=result.margins["margin_percent"],
        required_percent=result.margins["required_percent"],
        min_vm_pu=result.margins["min_vm_pu"],
        breach=~(result.margins["margin_percent"] >= result.margins["required_percent"]),
    )
    changes = names.element_columns(result.plan).assign(
        setting=result.plan["column"].replace(_SETTINGS),
        before=result.plan["before"],
        after=result.plan["after"],
    )
    draw = partial(_charts.plan_margins, list(map(names.outage, result.margins["outage"])), margins)
    return Part(
        result=result,
        findings=[
            *_describe(result, margins, len(short), widened),
            *_left_out(context, short, list(result.margins["outage"])),
        ],
        status="cut" if timed_out else "complete",
        reason="Time ran out, so a better plan may exist." if timed_out else "",
        charts=[Chart("Margins now and with the plan", draw)],
        tables=[
            Table("changes", "What to change", changes.reset_index(drop=True)),
            Table("margins", "The cases that were planned for", margins.reset_index(drop=True)),
        ],
    )


def _affordable(context: Context, n_cases: int) -> bool:
    """Scoring the present state and checking a plan cannot be cut short, so they must fit."""
    if context.seconds_left is None:
        return True
    began = clock()
    cpf(context.grid, growth=context.criteria.growth, flow=context.flow)
    return _CURVES_PER_CASE * n_cases * (clock() - began) < context.deadline - clock()


def _short_margins(context: Context) -> pd.Series:
    """The margins that are too small by outage, the least first."""
    if (result := context.result("n1_margin")) is None:
        return pd.Series(dtype=float)
    percent = margins_of(result).set_axis(pd.Index(list(result.cases["outage"]), tupleize_cols=False))
    return percent[percent < context.criteria.outage_margin_percent].sort_values(kind="stable")


def _search_bands(context: Context, attempts: list[tuple[Outage, ...]]) -> tuple[ControlsResult, bool, bool]:
    """Limits that are only assumed should not hide a plan. Also returns whether it needs wider ones."""
    result, timed_out = _search(context, attempts, USUAL_BAND_PU)
    if result.feasible or result.partial or not assumed_limits(context).any(axis=None):
        return result, timed_out, False
    if clock() > context.deadline:
        return result, True, False
    wider, timed_out = _search(context, attempts, _WIDE_BAND_PU)
    widened = wider.feasible or wider.partial
    return wider if widened else result, timed_out, widened


def _search(
    context: Context, attempts: list[tuple[Outage, ...]], band_pu: tuple[float, float]
) -> tuple[ControlsResult, bool]:
    """The plan of the last attempt that succeeds, or the first one's nearest; and whether time ran out."""
    criteria = context.criteria
    kept: list[ControlsResult] = []
    for outages in attempts:
        if kept and clock() > context.deadline:
            return kept[-1], True
        result = select_controls(
            _with_limits_to_keep(context, list(outages), band_pu),
            outages=list(outages),
            controls=criteria.controls,
            required_margin_percent=(criteria.intact_margin_percent, criteria.outage_margin_percent),
            growth=criteria.growth,
            min_vm_pu=None if criteria.min_vm_pu is None else "net",
            max_vm_pu=None if criteria.max_vm_pu is None else "net",
            max_loading_percent=criteria.max_loading_percent,
            ratings=criteria.ratings,
            overloads="no_worse",
            flow=context.flow,
            seed=context.seed,
            max_seconds=context.seconds_left,
            max_evaluations=_MOST_PLANS,
            n_jobs=context.n_jobs,
            progress=False,
        )
        if result.feasible or result.partial or not kept:
            kept.append(result)
        if not result.feasible or result.partial:
            break
    return kept[-1], result.stop_reason == "max_seconds"


def _with_limits_to_keep(
    context: Context, outages: list[Outage], band_pu: tuple[float, float]
) -> pandapowerNet:
    """A copy whose limits are the report's, widened to the voltages that are outside them already.

    The search ranks voltages before margins, so it would otherwise give up margin to mend those.
    """
    criteria, net = context.criteria, copy.deepcopy(context.grid.net)
    net["controller"] = net["controller"].drop(context.idle_controllers)  # The report has warned of them.
    net["bus"] = net.bus.drop(columns=["min_vm_nminus1_pu", "max_vm_nminus1_pu"], errors="ignore")
    intact = context.result("base_case").bus["vm_pu"]
    after = pd.Series(dtype=float)
    if outages:
        found = context.result("n1").violations
        found = found[(found["element"] == "bus") & found["outage"].map(set(outages).__contains__)]
        after = found.set_index("element_index")["value"]
    for prefix, vm_pu in (("", intact), ("emergency_", after)):
        bounds = criteria.min_vm_pu, criteria.max_vm_pu
        limits = voltage_limits(context.grid, *bounds, otherwise=band_pu, emergency=bool(prefix))
        reached = vm_pu.groupby(level=0).agg(["min", "max"]).reindex(limits.index)
        low, high = limits["min_vm_pu"], limits["max_vm_pu"]
        net.bus[f"{prefix}min_vm_pu"] = low.mask(reached["min"] < low, reached["min"] - _LEEWAY_PU)
        net.bus[f"{prefix}max_vm_pu"] = high.mask(reached["max"] > high, reached["max"] + _LEEWAY_PU)
    return net


def _left_out(context: Context, short: pd.Series, planned: list[Outage]) -> Iterator[Finding]:
    if others := [outage for outage in short.index if outage not in planned]:
        text = (
            f"Not planned for: {counted(len(others), 'outage')} with too small a margin, which may take "
            "redispatch, load shedding or reinforcement. "
            f"See {listing(map(context.names.outage, others), 3)}."
        )
        yield Finding("info", text)


def _describe(
    result: ControlsResult, margins: pd.DataFrame, n_short: int, widened: bool
) -> Iterator[Finding]:
    n_outages, size = len(margins) - 1, counted(len(result.plan), "change")
    scope = f"the intact grid and {counted(n_outages, 'outage')}" if n_outages else "the intact grid"
    if n_outages < n_short:
        scope = f"the intact grid and {n_outages} of the {counted(n_short, 'outage')} short of it"
    before, after = (
        f"{margins[name].min(skipna=False):.2f} %" for name in ("margin_before_percent", "margin_percent")
    )
    effect = f"the least of their margins from {before} to {after}"
    if result.feasible:
        if widened:
            scope += ", if buses without limits may run from {:g} to {:g} pu".format(*_WIDE_BAND_PU)
        text = f"A plan of {size} gives the required margin to {scope}. It takes {effect}."
    else:
        text = f"No plan was found that keeps the voltage limits and gives the required margin to {scope}."
        if len(result.plan):
            text += f" The nearest, of {size}, takes {effect}."
        if number := len(result.violations):
            text += f" Over these cases it leaves {counted(number, 'voltage')} outside the limits."
    yield Finding("caution", text)
    if len(result.plan):
        check = "runpp confirms its voltages" if result.verified else "runpp does NOT confirm its voltages"
        rest = (
            f"A voltage that is outside its limits already may go up to {_LEEWAY_PU} pu further. "
            "It makes no overload in these cases, and none worse. "
            "The other outages were not checked, so assess "
            "the changed net again."
        )
        yield Finding(
            "info" if result.verified else "caution", f"The plan is a proposal, and {check}. {rest}"
        )
