"""What to do about each outage that fails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from pp_security.errors import counted, listing
from pp_security.outages import Outage
from pp_security_controls import RemediesResult, remedies
from pp_security_report._context import Context
from pp_security_report._section import Finding, Part, Table
from pp_security_report._sections.intact import BEYOND_Q_LIMITS, UNSOLVABLE
from pp_security_report._words import megawatts, sentence, verb

_TOLD = 5
_OUTCOMES = {
    "secure": "passes",
    "not_cleared": "no remedy",
    "no_solution": "no remedy",
    "unconfirmed": "unconfirmed",
    "not_studied": "not studied",
}


def find_remedies(context: Context, outages: Sequence[Outage]) -> RemediesResult:
    """For the outages that fail, and the intact grid if it does. They are sought once."""
    if "remedies" not in context._kept:
        criteria = context.criteria
        context._kept["remedies"] = remedies(
            context.grid,
            outages=[(), *outages] if _intact_fails(context) else list(outages),
            controls=criteria.remedy_controls,
            existing="tolerate",
            savings="ignore",
            max_lost_load_mw=criteria.max_lost_load_mw,
            flow=context.flow,
            max_seconds=context.seconds_left,
            n_jobs=context.n_jobs,
            progress=False,
            **criteria._limit_options(),
        )
    return context._kept["remedies"]


def without_shedding(result: RemediesResult) -> set[Outage]:
    """The outages that are cleared without shedding load."""
    cases = result.cases
    return set(cases["outage"][(cases["status"] == "cleared") & (cases["shed_mw"] == 0)]) - {()}


def _intact_fails(context: Context) -> bool:
    return not context.limits.violations(context.intact).empty


def remedies_section(context: Context) -> Part:
    if not context.solvable or context.beyond_q_limits:
        return Part(status="skipped", reason=BEYOND_Q_LIMITS) if context.solvable else UNSOLVABLE
    if context.outages and "failing" not in context._kept:
        return Part(status="skipped", reason="It needs the single outages.")
    failing = context._kept.get("failing", [])
    if not failing and not _intact_fails(context):
        return Part(status="not_needed", reason="No limit is violated, and no outage fails.")
    result = find_remedies(context, failing)
    cases, names = result.cases, context.names
    texts = pd.DataFrame(
        [result.describe(outage, names.label) for outage in cases["outage"]],
        columns=["failure", "remedy", "remains"],
    )
    sheds = cases["shed_mw"] > 0
    outcome = (
        cases["status"].map(_OUTCOMES).fillna(sheds.map({True: "cleared by shedding", False: "cleared"}))
    )
    rows = pd.concat(
        [names.outage_columns(cases["outage"])[["outage", "name"]], outcome.rename("outcome"), texts], axis=1
    )
    rows = rows.assign(shed_mw=cases["shed_mw"].where(sheds), breach=~outcome.isin(("cleared", "passes")))
    changes = pd.concat(
        [names.outage_columns(result.actions["outage"])[["outage"]], names.element_columns(result.actions)],
        axis=1,
    )
    changes = changes.join(result.actions[["kind", "column", "before", "after", "cost"]])
    left = int((cases["status"] == "not_studied").sum())
    n_none = int(outcome.isin(("no remedy", "unconfirmed")).sum())
    return Part(
        result=result,
        findings=[*_count(context, cases, outcome), *_tell(context, cases, texts)],
        status="cut" if left else "complete",
        reason=f"Time ran out with {left:,} of {len(cases):,} failures not studied." if left else "",
        key_figures={
            "Failures without a remedy": f"{n_none:,} of {len(cases) - left:,}{' studied' if left else ''}"
        },
        tables=[
            Table("cases", "Each failure and its remedy", rows),
            Table("actions", "Every action", changes),
        ],
    )


def _count(context: Context, cases: pd.DataFrame, outcome: pd.Series) -> Iterator[Finding]:
    if not (total := int((outcome != "not studied").sum())):
        return
    none = cases["outage"][outcome.isin(("no remedy", "unconfirmed"))]
    parts = []
    if number := int((outcome == "cleared").sum()):
        parts.append(f"{number:,} {verb(number, 'be')} cleared without shedding load")
    if number := int((shedding := outcome == "cleared by shedding").sum()):
        subject = f"{number:,}" if parts else f"{number:,} {verb(number, 'be')} cleared"
        parts.append(f"{subject} only by shedding up to {megawatts(cases['shed_mw'][shedding].max())}")
    parts.append(
        f"{len(none):,} {verb(len(none), 'have')} no remedy" if len(none) else "none is without a remedy"
    )
    if len(parts) > 1:
        parts[-1] = f"and {parts[-1]}"
    text = f"Of {counted(total, 'failure')}{' studied' if total < len(cases) else ''}, {', '.join(parts)}."
    if len(none):
        text += f" None was found for {listing(map(context.names.outage, none), 3)}."
    if (outcome == "cleared").any() and not context.criteria.allow_remedies:
        text += " With the option allow_remedies, an outage that is cleared without shedding passes."
    yield Finding("caution", text)


def _tell(context: Context, cases: pd.DataFrame, texts: pd.DataFrame) -> Iterator[Finding]:
    """The intact grid's remedy and the first few others, in full sentences."""
    cleared = cases[cases["status"] == "cleared"]
    for row in sorted(cleared.index, key=lambda row: bool(cleared.at[row, "outage"]))[:_TOLD]:
        outage = cleared.at[row, "outage"]
        when = f"After losing {context.names.outage(outage)}" if outage else "In the intact grid"
        remedy = texts.at[row, "remedy"] or "none is needed"
        yield Finding("info", sentence(f"{when}, {texts.at[row, 'failure']}. Remedy: {remedy}"))
