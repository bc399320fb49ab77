"""Single and double outages, judged by what they break at the present load."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_security.errors import counted, listing
from pp_security_contingency import ContingencyResult, contingencies
from pp_security_report._context import Context
from pp_security_report._section import Finding, Level, Part, Table
from pp_security_report._sections.intact import (
    UNSOLVABLE,
    describe,
    has_outages,
    violation_columns,
    worst_first,
)
from pp_security_report._words import megawatts, verb

NO_OUTAGES = Part(status="not_needed", reason="The grid has no branch in service.")
_NAMED, _WORST_PAIRS = 3, 25
# Sums of loads that cancel leave this much.
_ROUNDING_MW = 1e-9
# Pairs times nodes that take a few seconds. A rule by size, unlike one by the clock, is reproducible.
_MOST_WORK_TO_EXHAUST = 2.5e6
_RADIAL_SHARE, _SELF_SUPPLY_SHARE = 0.7, 0.5
_COLUMNS = ["min_vm_pu", "max_vm_pu", "max_loading_percent", "n_new_violations", "lost_load_mw"]


def single_outages(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    if not has_outages(context):
        return NO_OUTAGES
    result = contingencies(context.grid, **context.contingency_options())
    cases, total = result.cases, len(result.cases)
    sheds = cases["lost_load_mw"] > context.criteria.max_lost_load_mw + _ROUNDING_MW
    failing = sheds | ~cases["converged"] | (cases["n_new_violations"] > 0)
    scope = f"of {counted(total, 'single outage')}" + " studied" * (not result.exhaustive)
    findings = [*_troubles(context, result, scope, "breach"), *_losses(context, cases, sheds, scope)]
    if not failing.any():
        passed = f"None {scope} leaves the grid without a solution, violates a further limit or cuts off "
        passed += "more load than is allowed." if context.criteria.max_lost_load_mw else "load."
        passed = passed if len(result.base_violations) else passed.replace(" further", "")
        findings.insert(0, Finding("info" if context.beyond_q_limits else "ok", passed))
    if len(result.base_violations):
        text = (
            "Limits that the intact grid already violates are not counted again here, even if they get worse."
        )
        findings.append(Finding("info", text))
    # The other notes repeat the base case's, or are about the order of the rows.
    doubts = [note for note in result.notes if note.startswith(("out of service", "rows with parallel"))]
    findings += [Finding("caution", f"{note[0].upper()}{note[1:]}.") for note in doubts]
    left = result.n_possible - total
    return Part(
        result=result,
        findings=findings,
        status="complete" if result.exhaustive else "cut",
        reason=f"Time ran out with {left:,} of {result.n_possible:,} outages not solved." * bool(left),
        key_figures={"Single outages that fail": f"{failing.sum():,} of {total:,}" + " studied" * bool(left)},
        tables=[
            Table("cases", "Outages, the worst first", _case_rows(context, cases, failing)),
            Table("violations", "Limits that outages violate", _violation_rows(context, result)),
        ],
    )


def double_outages(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    if not has_outages(context):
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
        **context.contingency_options(outages=survived, elements=None),
    )
    solved = result.n_solved + result.n_islanded + result.n_diverged
    text = (
        f"The pairs are drawn from the {len(survived):,} outages that alone leave the grid whole and solved. "
    )
    if result.exhaustive:
        text += f"All {result.n_possible:,} were solved."
    else:
        text += f"Screening chose {solved:,} of the {result.n_possible:,} to solve, so worse ones may exist."
    reason = f"Time ran out after {counted(solved, 'pair')}." * (result.stop_reason == "max_seconds")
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


def _troubles(context: Context, result: ContingencyResult, scope: str, level: Level) -> Iterator[Finding]:
    names, cases = context.names, result.cases
    if number := len(unsolved := cases["outage"][~cases["converged"]]):
        text = f"{number:,} {scope} {verb(number, 'leave')} the grid without a power-flow solution"
        yield Finding(level, f"{text}: {listing(map(names.outage, unsolved), _NAMED)}.")
    if number := result.n_newly_violating:
        limit = "a further limit" if len(result.base_violations) else "a limit"
        yield Finding(
            level, f"{number:,} {scope} {verb(number, 'violate')} {limit}{_worst(context, result)}."
        )


def _worst(context: Context, result: ContingencyResult) -> str:
    for violation in worst_first(result.violations[result.violations["new"]]).head(1).itertuples():
        label = context.names.outage(violation.outage)
        return f"; at worst, losing {label} puts {describe(context.names, violation)}"
    return ""


def _losses(context: Context, cases: pd.DataFrame, sheds: pd.Series, scope: str) -> Iterator[Finding]:
    allowed_mw, islanded = context.criteria.max_lost_load_mw, cases["status"] == "islanded"
    dark = cases["lost_load_mw"] > _ROUNDING_MW
    if dark.any():
        worst = cases.loc[cases["lost_load_mw"].idxmax()]
        number = int(sheds.sum() or dark.sum())
        amount = f"more than {megawatts(allowed_mw)} of load" if allowed_mw and sheds.any() else "load"
        label, size = context.names.outage(worst["outage"]), megawatts(worst["lost_load_mw"])
        amount += "" if sheds.any() else ", as is allowed"
        text = f"{number:,} {scope} {verb(number, 'cut')} off {amount}; "
        # The most load is then lost by the model's rule, where real units might keep their island alive.
        if worst["lost_generation_mw"] > _SELF_SUPPLY_SHARE * worst["lost_load_mw"]:
            text += (
                f"at worst, losing {label} separates {size} from the slack. That part has "
                f"{megawatts(worst['lost_generation_mw'])} of generation, but is not studied as an island."
            )
        else:
            text += f"at worst, losing {label} takes {size}."
        if sheds.any() and islanded.mean() >= _RADIAL_SHARE:
            text = f"The grid is mostly radial: {text} No switching to restore supply is modelled."
        text += " If that is by design, accept it with the option max_lost_load_mw." * bool(sheds.any())
        yield Finding("breach" if sheds.any() else "caution", text)
    if number := int((units := islanded & ~dark & (cases["lost_generation_mw"] > _ROUNDING_MW)).sum()):
        most = megawatts(cases["lost_generation_mw"][units].max())
        text = f"{counted(number, 'outage')} {verb(number, 'cut')} off generation but no load, up to {most}."
        yield Finding("info", f"{text} The slack is taken to make up for it.")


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
    rows["n_new_violations"] = rows["n_new_violations"].astype("Int64").where(cases["converged"])
    # Hundreds of radial spurs would otherwise push the violations off the page.
    violating = cases["n_new_violations"] > 0
    severity = cases["severity"].where(violating, 0)
    order = np.lexsort((-cases["lost_load_mw"], -severity, ~violating, cases["converged"], ~rows["breach"]))
    return rows.iloc[order].reset_index(drop=True)


def _violation_rows(context: Context, result: ContingencyResult) -> pd.DataFrame:
    found = result.by_element().reset_index()
    found = worst_first(found[found["new"].astype(bool)])
    rows = violation_columns(context.names, found).assign(
        n_outages=found["n_cases"], worst_outage=list(map(context.names.outage, found["outage"]))
    )
    return rows.reset_index(drop=True)
