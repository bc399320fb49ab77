"""Where a required margin is missed: what to switch."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pandas as pd

from pp_security import OptionError
from pp_security.errors import listing
from pp_security.outages import Outage
from pp_security_controls import ControlsResult, select_controls
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import UNFINISHED, Chart, Finding, Part, Table
from pp_security_report._sections.intact import UNSOLVABLE
from pp_security_report._sections.outage_margins import margins_of
from pp_security_report._words import count, margin_text, verb

_MOST_OUTAGES, _MOST_PLANS = 8, 2000
# Switching wins a few points of margin. An outage far beyond that would draw the whole search to itself.
_REACH_PERCENT = 10.0
_SETTINGS = {"step": "step", "tap_pos": "tap position", "vm_pu": "set point (pu)", "p_mw": "power (MW)"}


def plan(context: Context) -> Part:
    criteria, names = context.criteria, context.names
    if not context.solvable or context.beyond_q_limits:
        reason = "It needs a solution of the base case within the reactive limits."
        return Part(status="skipped", reason=reason) if context.solvable else UNSOLVABLE
    margin_parts = [context.parts[name] for name in ("margin", "n1_margin")]
    if not any(finding.level == "breach" for part in margin_parts for finding in part.findings):
        if any(part.status in UNFINISHED for part in margin_parts):
            return Part(status="skipped", reason="It is not known whether a required margin is missed.")
        return Part(status="not_needed", reason="No required margin is missed. A plan is made only for that.")
    if not criteria.enforce_q_lims:
        return Part(status="not_needed", reason="Plans keep the reactive limits, which this run ignores.")
    outages, beyond_reach, n_others = _choose_outages(context)
    intact_missed = context.result("margin").margin_percent < criteria.intact_margin_percent
    gaps = list(_left_out(context, beyond_reach, n_others))
    if not criteria.controls or not (outages or intact_missed):
        return Part(status="not_needed", reason="There is nothing that switching could mend.", findings=gaps)
    try:
        result = select_controls(
            context.grid,
            outages=outages,
            controls=criteria.controls,
            required_margin_percent=(criteria.intact_margin_percent, criteria.outage_margin_percent),
            growth=criteria.growth,
            min_vm_pu=criteria.min_vm_pu or "net",
            max_vm_pu=criteria.max_vm_pu or "net",
            seed=context.seed,
            max_seconds=context.seconds_left,
            max_evaluations=_MOST_PLANS,
            n_jobs=context.n_jobs,
            progress=False,
        )
    except OptionError as error:
        if "no usable control" not in str(error):
            raise
        return Part(
            status="not_needed", reason=f"The net has no control to plan with: {listing(criteria.controls)}."
        )

    margins = names.outage_columns(result.margins["outage"]).assign(
        margin_before_percent=100 * (result.margins["loading_before"] - 1),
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
    timed_out = result.stop_reason == "max_seconds"
    return Part(
        result=result,
        findings=[*_describe(result, margins), *gaps],
        status="cut" if timed_out else "complete",
        reason=f"Time ran out after {count(result.n_evaluated, 'plan')}, so a better one may exist."
        * timed_out,
        charts=[Chart("Margins now and with the plan", draw)],
        tables=[
            Table("changes", "What to change", changes.reset_index(drop=True)),
            Table("margins", "The cases that were planned for", margins.reset_index(drop=True)),
        ],
    )


def _choose_outages(context: Context) -> tuple[list[Outage], list[Outage], int]:
    """Those to plan for, those beyond reach, and how many more miss the margin."""
    if (result := context.result("n1_margin")) is None:
        return [], [], 0
    required, percent = context.criteria.outage_margin_percent, margins_of(result).sort_values(kind="stable")
    outages = result.cases["outage"][percent.index]
    far = percent < required - _REACH_PERCENT
    near = list(outages[~far & (percent < required)])
    return near[:_MOST_OUTAGES], list(outages[far]), len(near[_MOST_OUTAGES:])


def _left_out(context: Context, beyond_reach: list[Outage], n_others: int) -> Iterator[Finding]:
    if number := len(beyond_reach):
        yield Finding(
            "info",
            f"Not planned for: {count(number, 'outage')} that {verb(number, 'fall')} short by "
            f"more than {_REACH_PERCENT:g} points, which is likely to take redispatch, load shedding or "
            f"reinforcement. See {listing(map(context.names.outage, beyond_reach), 3)}.",
        )
    if n_others:
        yield Finding("info", f"Not planned for: {count(n_others, 'milder outage')} with too small a margin.")


def _describe(result: ControlsResult, margins: pd.DataFrame) -> Iterator[Finding]:
    n_outages, size = len(margins) - 1, count(len(result.plan), "change")
    scope = "the intact grid" + f" and {count(n_outages, 'outage')}" * bool(n_outages)
    before, after = (margin_text(100 * (x - 1)) for x in (result.worst_loading_before, result.worst_loading))
    effect = f"the least of their margins from {before} to {after}"
    if result.feasible:
        text = f"A plan of {size} restores the required margin for {scope}. It takes {effect}."
    else:
        text = f"No plan was found that gives {scope} the required margin within the voltage limits."
        if len(result.plan):
            text += f" The nearest, of {size}, takes {effect}."
        if number := len(result.violations):
            text += f" Over these cases it leaves {count(number, 'voltage')} outside the limits."
    yield Finding("caution", text)
    if len(result.plan):
        check = "runpp confirms its voltages" if result.verified else "runpp does NOT confirm its voltages"
        rest = "Ratings and the other outages were not checked, so assess the changed net again."
        yield Finding(
            "info" if result.verified else "caution", f"The plan is a proposal, and {check}. {rest}"
        )
