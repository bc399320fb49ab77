"""From the plans that were found to the result, with each checked by runpp."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_security.outages import outage_label
from pp_security.search import Vectors
from pp_security_controls._criteria.cases import Trial
from pp_security_controls._criteria.check import Checker
from pp_security_controls._criteria.scores import Scorer
from pp_security_controls._result import ControlsResult
from pp_security_controls._search.linear_model import MoveRanking, worst_first
from pp_security_controls._search.searches import Found
from pp_security_controls._tables import (
    bus_table,
    margins_table,
    outage_column,
    overloads_table,
    violations_table,
)

_SEARCH_COLUMNS = ["n_changes", "cost", "feasible", "proven", "verified", "changes"]


def build_result(
    scorer: Scorer,
    by_budget: Sequence[Found],
    by_outage: Sequence[Found],
    *,
    is_sweep: bool,
    partial: bool,
    notes: Sequence[str],
    options: dict[str, Any],
) -> ControlsResult:
    """The main plan is that of the last budget. `by_outage` starts with case 1."""
    space = scorer.space
    best = by_budget[-1]
    cases = range(len(scorer.cases))
    trials = [scorer.trial(best.vector, case) for case in cases]
    margins = margins_table(scorer, cases, trials)
    plan = space.plan(best.vector)
    checker = Checker(space.grid)
    verified = checker.check("plan", space.cells(best.vector), trials)
    swept = by_budget if is_sweep else []
    sweep, sweep_margins = _sweep(scorer, swept, checker, {best.vector.tobytes(): verified})
    per_outage = _per_outage(scorer, by_outage, checker)
    outages = [case.outage for case in scorer.cases]
    worst = _worst(margins.max_loading.to_numpy())
    return ControlsResult(
        options=options,
        plan=plan,
        margins=margins,
        violations=violations_table(trials),
        tolerated=violations_table(trials, tolerated=True),
        overloads=overloads_table(trials),
        bus=bus_table(scorer.trial(space.present, 0), trials[0]),
        sweep=sweep,
        sweep_margins=sweep_margins,
        sweep_plans=_plans(
            scorer, swept, "budget", pd.Series([found.budget for found in swept], dtype="int64")
        ),
        per_outage=per_outage,
        per_outage_plans=_plans(scorer, by_outage, "outage", per_outage.outage),
        controls=_controls(scorer),
        ignored=space.ignored,
        check=checker.table(),
        generations=best.generations,
        worst_loading=float(margins.max_loading[worst]),
        worst_loading_before=float(np.min(margins.loading_before.to_numpy())),
        worst_outage=outages[worst],
        cost=float(plan.cost.sum()),
        feasible=best.feasible,
        proven=best.proven,
        verified=verified,
        partial=partial,
        stop_reason=best.stop_reason,
        n_evaluated=sum(found.n_evaluated for found in (*by_budget, *by_outage)),
        notes=tuple(notes),
        _grid=space.grid,
        _growth=scorer.cases[0].growth,
        _flow=scorer.cases[0].start.flow,
        _percent_per_step=scorer.cases[0].percent_per_step,
        _cells={
            None: space.cells(best.vector),
            **{found.budget: space.cells(found.vector) for found in swept},
            **{
                frozenset(o): space.cells(found.vector)
                for o, found in zip(outages[1:], by_outage, strict=False)
            },
        },
    )


def _worst(loading: np.ndarray) -> int:
    """A case with no margin at all is the worst."""
    return int(np.nan_to_num(loading, nan=-np.inf).argmin())


def _describe(scorer: Scorer, found: Found, verified: bool) -> list[Any]:
    space, changes = scorer.space, scorer.space.changes(found.vector)
    text = ", ".join(
        f"{control.table} {control.index} {control.column} {value:g}" for control, value in changes
    )
    cost = float(space.costs[space.genes, found.vector].sum())
    return [len(changes), cost, found.feasible, found.proven, verified, text]


def _sweep(
    scorer: Scorer, swept: Sequence[Found], checker: Checker, verified: dict[bytes, bool]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    cases = range(len(scorer.cases))
    rows = []
    matrix = []
    for found in swept:
        loading = scorer.figures(found.vector, cases)[:, 1]
        worst, key = _worst(loading), found.vector.tobytes()
        if key not in verified:
            trials = [scorer.trial(found.vector, case) for case in cases]
            name, cells = f"budget {found.budget}", scorer.space.cells(found.vector)
            verified[key] = checker.check(name, cells, _deciding(trials, worst))
        rows.append([loading[worst], scorer.cases[worst].outage, *_describe(scorer, found, verified[key])])
        matrix.append(loading)
    budgets = pd.Index([found.budget for found in swept], name="budget", dtype="int64")
    labels = pd.Index([outage_label(case.outage) for case in scorer.cases], name="outage")
    return (
        pd.DataFrame(rows, index=budgets, columns=["worst_loading", "worst_outage", *_SEARCH_COLUMNS]),
        pd.DataFrame(matrix, index=budgets, columns=labels, dtype=float),
    )


def _deciding(trials: Sequence[Trial], worst: int) -> list[Trial]:
    """The intact grid, the case of least margin, and the one that comes nearest to a voltage limit."""
    room = np.array([np.fmin.reduce(((t.vm_pu[:, None] - t.case.band) * [1, -1]).ravel()) for t in trials])
    return [trials[case] for case in dict.fromkeys([0, worst, _worst(room)])]


def _per_outage(scorer: Scorer, by_outage: Sequence[Found], checker: Checker) -> pd.DataFrame:
    rows, space = [], scorer.space
    for case, found in enumerate(by_outage, start=1):
        trial = scorer.trial(found.vector, case)
        before = scorer.figures(space.present, [case])[0, 1]
        verified = checker.check("per outage", space.cells(found.vector), [trial])
        rows.append([before, trial.loading, *_describe(scorer, found, verified)])
    table = pd.DataFrame(rows, columns=["loading_before", "max_loading", *_SEARCH_COLUMNS])
    table.insert(0, "outage", outage_column([case.outage for case in scorer.cases[1 : len(rows) + 1]]))
    return table


def _plans(scorer: Scorer, plans: Sequence[Found], name: str, labels: pd.Series) -> pd.DataFrame:
    """Several plans in one table, told apart by a first column."""
    vectors: list[Vectors] = [found.vector for found in plans]
    tables = [scorer.space.plan(vector) for vector in vectors]
    filled = [table for table in tables if len(table)] or [scorer.space.plan(scorer.space.present)]
    joined = pd.concat(filled, ignore_index=True)
    joined.insert(0, name, labels.repeat([len(table) for table in tables]).reset_index(drop=True))
    return joined


def _controls(scorer: Scorer) -> pd.DataFrame:
    space, cases = scorer.space, range(len(scorer.cases))
    order = worst_first(scorer, space.present, cases)
    by_margin = np.argsort(np.nan_to_num(scorer.figures(space.present, order)[:, 1], nan=np.inf))
    ranking = MoveRanking(scorer, space.present, [order[by_margin[0]]], 0 * space.upper, space.upper, np.inf)
    return (
        space.describe(space.genes)
        .assign(lowest=space.values[:, 0], highest=space.values[:, -1], loading_gain=ranking.gains())
        .rename_axis("gene")
    )
