"""The loading margin that each single outage leaves."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, OptionError, Solver
from pp_security.errors import counted
from pp_security.parallel import clock
from pp_security_contingency import ContingencyResult, check_margins
from pp_security_cpf import margin
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import Chart, Criterion, Finding, Part, Table
from pp_security_report._sections.intact import BEYOND_Q_LIMITS, UNSOLVABLE
from pp_security_report._sections.outages import NO_OUTAGES, outcomes
from pp_security_report._words import margin_text, verb

_BARS = 12
_ROUNDING_PERCENT = 1e-9
# On a grid of this many buses a curve is dear, and fewer of the lowest margins are sought.
_MANY_BUSES, _FEWER_BARS = 1000, 5


def outage_margins(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    if not context.outages:
        return NO_OUTAGES
    if context.beyond_q_limits:
        return Part(status="skipped", reason=BEYOND_Q_LIMITS)
    curve, singles = context.result("margin"), context.result("n1")
    if curve is None or singles is None:
        return Part(status="skipped", reason="It needs the loading margin and the single outages.")
    required = context.criteria.outage_margin_percent
    intact = math.nan if curve.stop_reason == "no_collapse" else curve.margin_percent
    n_bars = _BARS if len(context.grid.buses) < _MANY_BUSES else _FEWER_BARS
    result, n_doubtful = _checked(context, singles, n_bars)

    cases = result.cases.assign(margin_percent=margins_of(result))
    cases = cases.sort_values("margin_percent", kind="stable")
    exhaustive = len(cases) == result.n_possible
    short = cases["margin_percent"] < required
    # Where all loads grow, an outage without a curve has left nothing to collapse.
    is_explained = (cases["lost_load_mw"] > 0) | (
        (cases["live_islands"] > 0) & isinstance(context.criteria.growth, str)
    )
    unknown = int((cases["traced"] & cases["margin_percent"].isna() & ~is_explained).sum())
    # Only a curve that was lost leaves a bound that is below what is required.
    is_lost = ~cases["traced"] & (cases["least_margin_percent"] < required - _ROUNDING_PERCENT)
    n_lost, gaps = int(is_lost.sum()), []
    if not exhaustive:
        gaps.append(f"Time ran out after {len(cases):,} of {result.n_possible:,} outages.")
    if n_doubtful:
        gaps.append(f"Time ran out with {counted(n_doubtful, 'doubtful margin')} only estimated.")
    if unknown:
        gaps.append(f"No curve could be traced for {counted(unknown, 'outage')}.")
    if n_lost:
        gaps.append(f"The curve was lost before the required margin for {counted(n_lost, 'outage')}.")
    reason = " ".join(gaps)
    short &= ~is_lost
    rows = context.names.outage_columns(cases["outage"]).assign(
        outcome=outcomes(cases),
        margin_percent=cases["margin_percent"].where(cases["traced"] | cases["converged"]),
        method=np.where(cases["traced"], "traced", "estimated").astype(object),
        at_least_percent=cases["least_margin_percent"].where(cases["margin_percent"].notna()),
        min_vm_pu=cases["min_vm_pu"],
        breach=short,
    )
    note = (
        "A negative margin is the share of the load that must go before there is a solution; -∞ means that "
        "no lower load has one. A blank means that no load is left to grow, or that an outage without a "
        "solution was not traced. An outage whose margin is only estimated was shown to keep at least the "
        "figure beside it, if there is one."
    )
    bars = cases[np.isfinite(cases["margin_percent"]) & cases["traced"]].head(n_bars)
    labels = list(map(context.names.outage, bars["outage"]))
    draw = partial(_charts.outage_margins, labels, bars["margin_percent"].to_numpy(), intact, required)
    least = cases["margin_percent"][~is_lost].min()
    findings = list(_judge(context, cases[~is_lost], short[~is_lost], exhaustive and not n_lost))
    holds = not any(finding.level == "breach" for finding in findings)
    may_be_less = bool(reason) or not (cases["traced"] | cases["converged"]).all()
    shown = "" if math.isnan(least) else margin_text(least, required)
    if shown and may_be_less:
        shown = f"at most {shown}"
    found = shown and f"The least is {shown}"
    return Part(
        result=result,
        findings=findings,
        criteria=[Criterion(f"Margin of {required:g} % after an outage", holds, found)],
        status="failed" if unknown or n_lost else "cut" if reason else "complete",
        reason=reason,
        key_figures={"Margin after an outage": shown} if shown else {},
        charts=[Chart("The outages that leave the least margin", draw)] if len(bars) else [],
        tables=[Table("cases", "Outages, the least margin first", rows.reset_index(drop=True), note)],
    )


def margins_of(result: ContingencyResult) -> pd.Series:
    """Each case's margin. One that solves but has no curve, as when all load is cut off, has NaN."""
    percent = result.cases["margin_percent"]
    return percent.mask(np.isneginf(percent) & result.cases["converged"])


def _trace_remedied(context: Context, cases: pd.DataFrame) -> tuple[dict[int, float], int]:
    """An outage that passes by its remedy needs the margin with that remedy, and with the load that it
    resupplies.

    Returns the multiplier of each such case, and how many the time did not allow.
    """
    remedied, loadings = context._kept.get("remedied", ()), dict[int, float]()
    rows = cases.index[[outage in remedied for outage in cases["outage"]]]
    for case in rows:
        if clock() > context.deadline:
            break
        net = copy.copy(context.grid.net)
        context._kept["remedies"].apply(net, outage=cases.at[case, "outage"])
        try:
            loadings[case] = margin(Solver(net, flow=context.flow), context.criteria.growth).max_loading
        except (ConvergenceError, OptionError):
            loadings[case] = -math.inf
    return loadings, len(rows) - len(loadings)


def _checked(context: Context, singles: ContingencyResult, n_lowest: int) -> tuple[ContingencyResult, int]:
    """The single outages with their margins, and how many of those the time left in doubt."""
    remedied, n_untraced = _trace_remedied(context, singles.cases)
    cases = singles.cases.copy()
    # So that a curve that could not be traced is not put down to load that is no longer lost.
    cases.loc[list(remedied), ["converged", "lost_load_mw", "live_islands"]] = [True, 0.0, 0]
    result = check_margins(
        context.intact,
        replace(singles, cases=cases),
        context.criteria.outage_margin_percent,
        growth=context.criteria.growth,
        lowest=n_lowest,
        known=remedied,
        n_jobs=context.n_jobs,
        max_seconds=context.seconds_left,
    )
    is_open = result.cases["least_margin_percent"].isna() & result.cases["converged"]
    return result, max(int(is_open.sum()) if result.stop_reason == "max_seconds" else 0, n_untraced)


def _judge(context: Context, cases: pd.DataFrame, short: pd.Series, exhaustive: bool) -> Iterator[Finding]:
    required, known = context.criteria.outage_margin_percent, cases.dropna(subset="margin_percent")
    if not len(known):
        if exhaustive:
            yield Finding("info", "No outage leaves a load whose margin could be traced.")
        return
    worst = known.iloc[0]
    label, size = context.names.outage(worst["outage"]), margin_text(worst["margin_percent"], required)
    if not worst["traced"]:
        size = f"about {size}"
    if not (number := int(short.sum())):
        among = "after a single outage" if exhaustive else "among the outages studied"
        text = f"The least margin {among} is {size}, against the {required:g} % required."
        yield Finding("ok", f"{text} It is left by losing {label}.")
        return
    unsized = int((~cases["converged"] & ~cases["traced"]).sum())
    if not (worst["converged"] or worst["traced"]):
        size = "no solution"
    elif worst["margin_percent"] < 0:
        shed = margin_text(-worst["margin_percent"])
        size = (
            "no solution at any load" if shed == "none" else f"no solution until {shed} of the load is shed"
        )
    estimated = int((short & ~cases["traced"]).sum()) - unsized
    text = f"{number:,} of {counted(len(cases), 'single outage')}{'' if exhaustive else ' studied'} "
    text += f"{verb(number, 'leave')} less than the {required:g} % margin required; "
    text += f"at worst, losing {label} leaves {size}."
    if estimated:
        text = f"About {text} Of these, {estimated:,} {verb(estimated, 'be')} estimated."
    if unsized:
        text += f" How much must be shed was not traced for {unsized:,} without a solution."
    yield Finding("breach" if estimated < number else "info", text)
