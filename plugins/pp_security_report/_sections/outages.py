"""Single and double outages, judged by what they break at the present load."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_security.errors import counted, listing
from pp_security.outages import net_table
from pp_security_contingency import ContingencyResult, contingencies
from pp_security_report._context import Context
from pp_security_report._section import Criterion, Finding, Part, Table
from pp_security_report._sections.intact import (
    UNSOLVABLE,
    describe,
    violation_columns,
    worst_first,
    worst_of_each,
)
from pp_security_report._sections.remedies import find_remedies, without_shedding
from pp_security_report._words import megawatts, verb

NO_OUTAGES = Part(status="not_needed", reason="The grid has no branch in service, and no generator to spare.")
_NAMED, _WORST_PAIRS = 3, 25
# Sums of loads that cancel leave this much.
_ROUNDING_MW = 1e-9
# Pairs times nodes that take a few seconds. A rule by size, unlike one by the clock, is reproducible.
_MOST_WORK_TO_EXHAUST = 2.5e6
_RADIAL_SHARE = 0.7
_COUNTS = ["n_new_violations", "n_worsened_violations"]
_COLUMNS = ["min_vm_pu", "max_vm_pu", "max_loading_percent", *_COUNTS, "lost_load_mw", "shortfall_mw"]


def single_outages(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    if not context.outages:
        return NO_OUTAGES
    result = contingencies(context.grid, **context.contingency_options())
    cases, total = result.cases, len(result.cases)
    sheds = cases["lost_load_mw"] > context.criteria.max_lost_load_mw + _ROUNDING_MW
    failing = sheds | ~cases["converged"] | _violating(cases) | (cases["shortfall_mw"] > 0)
    scope = f"of {counted(total, 'single outage')}"
    if not result.exhaustive:
        scope += " studied"
    remedied = _remedied(context, cases, failing)
    failing, sheds = failing & ~remedied, sheds & ~remedied
    charged = replace(
        result,
        cases=cases[~remedied],
        violations=result.violations[~result.violations["case"].isin(cases.index[remedied])],
    )
    findings = [
        *_troubles(context, charged, scope),
        *_shortfalls(context, charged.cases, scope),
        *_losses(context, charged, sheds[~remedied], scope),
        *_islands(context, cases),
    ]
    if number := int(remedied.sum()):
        text = f"{number:,} {scope} {'passes' if number == 1 else 'pass'} only with a remedy."
        findings.append(Finding("caution", f"{text} Whether the grid lasts until that acts is not checked."))
    if not failing.any():
        limit = (
            "violates a further limit, worsens a violation"
            if len(result.base_violations)
            else "violates a limit"
        )
        load = "more load than is allowed" if context.criteria.max_lost_load_mw else "load"
        passed = f"None {scope} leaves the grid without a solution, {limit} or cuts off {load}"
        passed += ", once remedies have acted." if remedied.any() else "."
        findings.insert(0, Finding("info" if context.beyond_q_limits else "ok", passed))
    # The other notes repeat the base case's, or are about the order of the rows.
    doubts = [note for note in result.notes if note.startswith(("out of service", "rows with parallel"))]
    findings += [Finding("caution", f"{note[0].upper()}{note[1:]}.") for note in doubts]
    left = result.n_possible - total
    reasons = [f"Time ran out with {left:,} of {result.n_possible:,} outages not solved."] if left else []
    if context._kept.get("has_undone_outages"):
        reasons.append("The list has contingencies that cannot be done, so those are not studied.")
    return Part(
        result=result,
        findings=findings,
        criteria=_criteria(charged.cases, sheds, total),
        status="cut" if reasons or not result.exhaustive else "complete",
        reason=" ".join(reasons),
        key_figures={
            "Single outages that fail": f"{failing.sum():,} of {total:,}{' studied' if left else ''}"
        },
        tables=[
            Table("cases", "Outages, the worst first", _case_rows(context, cases, failing)),
            Table("violations", "Limits that outages violate", _violation_rows(context, result)),
            Table("cut_off", "Load that outages cut off", _cut_off_rows(context, result)),
        ],
    )


def _remedied(context: Context, cases: pd.DataFrame, failing: pd.Series) -> pd.Series:
    """The cases that pass by a remedy. It also leaves the failing outages, worst first, for the later
    parts.
    """
    context._kept["failing"] = cases["outage"][failing].tolist()
    if context.criteria.allow_remedies and failing.any() and not context.beyond_q_limits:
        context._kept["remedied"] = without_shedding(find_remedies(context, context._kept["failing"]))
    remedied = context._kept.get("remedied", ())
    return pd.Series([outage in remedied for outage in cases["outage"]], index=cases.index, dtype=bool)


def _criteria(cases: pd.DataFrame, sheds: pd.Series, total: int) -> list[Criterion]:
    failures = {
        "A solution after each outage": ~cases["converged"],
        "Limits after an outage": _violating(cases),
        "Generation after an outage": cases["shortfall_mw"] > 0,
        "Supply after an outage": sheds,
    }
    return [
        Criterion(name, not fails.any(), f"{fails.sum():,} of {total:,} outages {verb(fails.sum(), 'fail')}")
        for name, fails in failures.items()
    ]


def double_outages(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    if not context.outages:
        return NO_OUTAGES
    if (singles := context.result("n1")) is None:
        return Part(status="skipped", reason="It needs the single outages.")
    # Paired with anything, an outage that fails alone would fill the list and say nothing new.
    survived = sorted(singles.solved["outage"])
    if len(survived) < 2:
        reason = "Fewer than two single outages leave the grid whole and solved, so there is no pair to add."
        return Part(status="not_needed" if singles.exhaustive else "skipped", reason=reason)
    affordable = math.comb(len(survived), 2) * context.grid.n_nodes <= _MOST_WORK_TO_EXHAUST
    result = contingencies(
        context.grid,
        order=2,
        top=_WORST_PAIRS,
        selector="exhaustive" if affordable else "screening",
        **context.contingency_options(outages=survived),
    )
    solved = result.n_solved + result.n_islanded + result.n_diverged
    text = (
        f"The pairs are drawn from the {len(survived):,} outages that alone leave the grid whole and solved. "
    )
    if result.exhaustive:
        text += f"All {result.n_possible:,} were solved."
    else:
        text += f"Screening chose {solved:,} of the {result.n_possible:,} to solve, so worse ones may exist."
    if any(net_table(kind) != kind for outage in survived for kind, _ in outage):
        text += " Two circuits of one `parallel` row are not among them."
    reason = f"Time ran out after {counted(solved, 'pair')}." if result.stop_reason == "max_seconds" else ""
    if not singles.exhaustive:
        reason = f"It pairs only the single outages that were solved in time. {reason}".strip()
    title = f"The worst pairs, up to {_WORST_PAIRS} of each outcome"
    return Part(
        result=result,
        findings=[*_pair_findings(context, result, solved), Finding("info", text)],
        status="cut" if reason else "complete",
        reason=reason,
        tables=[Table("cases", title, _case_rows(context, result.cases).drop(columns="breach"))],
    )


def _violating(cases: pd.DataFrame) -> pd.Series:
    return cases[_COUNTS].sum(axis=1) > 0


def _troubles(context: Context, result: ContingencyResult, scope: str) -> Iterator[Finding]:
    names, cases = context.names, result.cases
    if number := len(unsolved := cases["outage"][~cases["converged"]]):
        text = f"{number:,} {scope} {verb(number, 'leave')} the grid without a power-flow solution"
        yield Finding("breach", f"{text}: {listing(map(names.outage, unsolved), _NAMED)}.")
    if number := int(_violating(cases).sum()):
        further = "a further limit" if len(result.base_violations) else "a limit"
        deeds = [f"{verb(number, 'violate')} {further}"] if result.n_newly_violating else []
        if result.n_worsening:
            deeds.append(f"{verb(number, 'worsen')} a violation")
        yield Finding("breach", f"{number:,} {scope} {' or '.join(deeds)}{_worst(context, result)}.")


def _worst(context: Context, result: ContingencyResult) -> str:
    found = result.violations[result.violations["new"] | result.violations["worsened"]]
    clauses = [
        f"losing {context.names.outage(violation.outage)} puts {describe(context.names, violation)}"
        for violation in worst_of_each(found)
    ]
    return f"; at worst, {', and '.join(clauses)}" if clauses else ""


def _shortfalls(context: Context, cases: pd.DataFrame, scope: str) -> Iterator[Finding]:
    if number := int((cases["shortfall_mw"] > 0).sum()):
        worst = cases.loc[cases["shortfall_mw"].idxmax()]
        label, size = context.names.outage(worst["outage"]), megawatts(worst["shortfall_mw"])
        text = f"{number:,} {scope} {verb(number, 'leave')} a shortfall of generation; at worst, after losing"
        yield Finding("breach", f"{text} {label} the units are {size} short of the load.")
    if number := int((cases["surplus_mw"] > 0).sum()):
        worst = cases.loc[cases["surplus_mw"].idxmax()]
        label, size = context.names.outage(worst["outage"]), megawatts(worst["surplus_mw"])
        text = f"After {counted(number, 'outage')} the units cannot go low enough, so some would have to trip"
        yield Finding("caution", f"{text}; losing {label} leaves {size} too much.")


def _losses(context: Context, result: ContingencyResult, sheds: pd.Series, scope: str) -> Iterator[Finding]:
    cases, allowed_mw = result.cases, context.criteria.max_lost_load_mw
    if not (dark := cases["lost_load_mw"] > _ROUNDING_MW).any():
        return
    worst, number = cases.loc[cases["lost_load_mw"].idxmax()], int(sheds.sum() or dark.sum())
    amount = "load, as is allowed"
    if sheds.any():
        amount = f"more than {megawatts(allowed_mw)} of load" if allowed_mw else "load"
    label, size = context.names.outage(worst["outage"]), megawatts(worst["lost_load_mw"])
    text = f"{number:,} {scope} {verb(number, 'cut')} off {amount}; at worst, losing {label} takes {size}"
    buses = result.cut_off[(result.cut_off["case"] == worst.name) & (result.cut_off["load_mw"] > 0)]
    if len(buses):
        labels = (context.names.label("bus", bus) for bus in buses.nlargest(len(buses), "load_mw")["bus"])
        text += f" at {listing(labels, _NAMED)}"
    text += "."
    if sheds.any() and (cases["status"] == "islanded").mean() >= _RADIAL_SHARE:
        text = f"The grid is mostly radial: {text}"
    if sheds.any() and not context.criteria.allow_remedies:
        text += " Switching to restore supply counts only with the option allow_remedies."
    if sheds.any():
        text += " If that is by design, accept it with the option max_lost_load_mw."
    yield Finding("breach" if sheds.any() else "caution", text)


def _islands(context: Context, cases: pd.DataFrame) -> Iterator[Finding]:
    if number := len(splits := cases["outage"][cases["live_islands"] > 0]):
        text = f"{counted(number, 'outage')} {verb(number, 'split')}"
        text += " off a part that is taken to live on its own units"
        labels = listing(map(context.names.outage, splits), _NAMED)
        yield Finding("caution", f"{text}: {labels}. Whether it survives the split is not checked.")
    units = (cases["lost_load_mw"] <= _ROUNDING_MW) & (cases["lost_generation_mw"] > _ROUNDING_MW)
    if number := int(units.sum()):
        most = megawatts(cases["lost_generation_mw"][units].max())
        text = f"{counted(number, 'outage')} {verb(number, 'take')} generation but no load, up to {most}."
        takers = "The units or the outside grid make" if context.flow.may_share else "The slack makes"
        yield Finding("info", f"{text} {takers} up for it.")


def _pair_findings(context: Context, result: ContingencyResult, solved: int) -> Iterator[Finding]:
    names, cases = context.names, result.cases
    if number := result.n_diverged:
        first = names.outage(cases["outage"].iloc[0])
        text = f"{counted(number, 'pair')} {verb(number, 'leave')} the grid without a solution"
        yield Finding("info", f"{text}{':' if number == 1 else ', such as'} {first}.")
    if number := result.n_newly_violating:
        text = f"{counted(number, 'pair')} {verb(number, 'violate')} a limit that the intact grid keeps"
        yield Finding("info", f"{text}{_worst(context, result)}.")
    if (cases["lost_load_mw"] > _ROUNDING_MW).any():
        worst = cases.loc[cases["lost_load_mw"].idxmax()]
        text = f"Losing {names.outage(worst['outage'])} cuts off {megawatts(worst['lost_load_mw'])} of load."
        yield Finding("info", text)
    elif solved and cases["converged"].all() and not result.n_newly_violating:
        yield Finding("info", "Every pair that was tried has a solution, and violates no further limit.")


def outcomes(cases: pd.DataFrame) -> np.ndarray:
    split = cases["status"] == "islanded"
    words = ["split, no solution", "no solution", "split"]
    return np.select([split & ~cases["converged"], ~cases["converged"], split], words, "solved").astype(
        object
    )


def _case_rows(context: Context, cases: pd.DataFrame, failing: pd.Series | bool = False) -> pd.DataFrame:
    rows = context.names.outage_columns(cases["outage"]).assign(outcome=outcomes(cases))
    rows = rows.join(cases[_COLUMNS]).assign(breach=failing)
    rows[_COUNTS] = rows[_COUNTS].astype("Int64").where(cases["converged"], axis=0)
    # Hundreds of radial spurs would otherwise push the violations off the page.
    violating = _violating(cases) | (cases["shortfall_mw"] > 0)
    severity = cases["severity"].where(violating, 0)
    order = np.lexsort((-cases["lost_load_mw"], -severity, ~violating, cases["converged"], ~rows["breach"]))
    return rows.iloc[order].reset_index(drop=True)


def _violation_rows(context: Context, result: ContingencyResult) -> pd.DataFrame:
    found = result.violations[result.violations["new"] | result.violations["worsened"]]
    found = worst_first(replace(result, violations=found).by_element().reset_index())
    rows = violation_columns(context.names, found).assign(
        before=found["base_value"],
        n_outages=found["n_cases"],
        worst_outage=list(map(context.names.outage, found["outage"])),
    )
    return rows.reset_index(drop=True)


def _cut_off_rows(context: Context, result: ContingencyResult) -> pd.DataFrame:
    found = result.cut_off[result.cut_off["load_mw"] > _ROUNDING_MW]
    found = found.assign(total=found["case"].map(result.cases["lost_load_mw"]))
    found = found.sort_values(["total", "case", "load_mw"], ascending=[False, True, False], kind="stable")
    labels = {outage: context.names.outage(outage) for outage in set(found["outage"])}
    columns = {
        "outage": [labels[outage] for outage in found["outage"]],
        "bus": found["bus"].to_numpy(),
        "name": [context.names.name("bus", bus) for bus in found["bus"]],
        "load_mw": found["load_mw"].to_numpy(),
    }
    return pd.DataFrame(columns)
