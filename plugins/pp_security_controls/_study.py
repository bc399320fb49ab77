"""The study."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pp_security import Grid, OptionError, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import Limit
from pp_security.outages import Outages, outage_label
from pp_security.parallel import clock, worker_count
from pp_security.search import Optimizer, Stop, find_optimizer, require_whole, resolve_seed
from pp_security_controls._actions.control import ControlsOption
from pp_security_controls._criteria.goal import OwnObjective
from pp_security_controls._report import build_result
from pp_security_controls._result import ControlsResult
from pp_security_controls._search.searches import Searches, default_optimizer
from pp_security_controls._setup import USUAL_FLOW, Count, Objective, Overloads, Required, prepare
from pp_security_cpf import GrowthOption

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SHARE_FOR_SCREENING = 0.4


@study
@takes_flow(USUAL_FLOW)
def select_controls(
    net: pandapowerNet | Grid,
    *,
    outages: Outages | None = None,
    n_outages: int = 10,
    controls: ControlsOption = "shunt",
    budget: int | Literal["all"] | Sequence[int] | None = None,
    count: Count = "changes",
    required_margin_percent: Required = None,
    objective: Objective | OwnObjective | None = None,
    per_outage: bool = False,
    growth: GrowthOption = "proportional",
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    emergency_min_vm_pu: float | None = None,
    emergency_max_vm_pu: float | None = None,
    max_loading_percent: Limit | Literal["auto"] = "auto",
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    overloads: Overloads = "auto",
    flow: Flow = None,
    optimizer: str | Optimizer = "auto",
    seed: int | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ControlsResult:
    """Choose the controls that raise the worst loading margin, or reach required margins at the least cost.

    One plan serves the intact grid and all the outages. By default, generators keep their Q limits.

    Args:
        net: A net or a `Grid`.
        outages: The outages to withstand: a list, a stored list's name or a file. By default the worst
            single outages by margin that the controls can give a solution.
            An empty list plans for the intact grid alone.
        n_outages: How many outages the default takes.
        controls: The kinds of control: shunt, tap, set_point, redispatch, load_shedding, or another of
            `remedies`.
            A mapping gives each kind its rows, as in shunt=1,2,3, or a table of its settings.
        budget: The most controls that may change; by default all may. "all" or a list sweeps budgets.
        count: What the budget counts: controls that change, or shunt steps that are energised afterwards.
        required_margin_percent: The least margin: one number, or a pair such as 7:4 for the intact grid and
            after an outage.
        objective: The largest worst margin, the least cost, or a function of a `PlanOutcome` to minimise. It
            is the cost if a margin is required.
        per_outage: Also find a plan for each outage alone, to be applied after it.
        growth: How the load grows, as in `cpf`.
        min_vm_pu: The lowest voltage at the present load, before and after an outage. "net" takes each bus's
            own limit, or else 0.95, and None sets no limit.
        max_vm_pu: The highest voltage, likewise, or else 1.05.
        emergency_min_vm_pu: Another lowest voltage for after an outage.
        emergency_max_vm_pu: Another highest voltage for after an outage.
        max_loading_percent: The highest loading, which makes the ratings constraints. "net" is each branch's
            own.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva. Likewise.
        overloads: Whether a plan must clear them, only make none worse, or may ignore them. They are always
            reported. "auto" forbids them if ratings are asked for, or if the cost is all that is asked for.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions.
        optimizer: A registered optimizer. "auto" is exhaustive where that takes seconds, and else a local
            search led by sensitivities.
        seed: It fixes the result, whatever n_jobs. By default one is drawn, and recorded in the options.
        max_seconds: The time for the whole study, about. The runpp check of the plans comes on top.
        max_evaluations: The most plans that each search may score.
        n_jobs: The number of threads; -1 for every core.
        progress: Show progress bars. By default they appear in long runs in a terminal or notebook.
    """
    began = clock()
    Stop(max_evaluations=max_evaluations, max_seconds=max_seconds)
    worker_count(n_jobs)
    method = find_optimizer(optimizer)
    seed = resolve_seed(seed)
    budgets = _budgets(budget)
    scorer, notes = prepare(
        net,
        outages=outages,
        n_outages=n_outages,
        controls=controls,
        count=count,
        required_margin_percent=required_margin_percent,
        objective=objective,
        growth=growth,
        bounds=(min_vm_pu, max_vm_pu),
        emergency=(emergency_min_vm_pu, emergency_max_vm_pu),
        max_loading_percent=max_loading_percent,
        ratings=ratings,
        overloads=overloads,
        flow=flow,
        changes_nothing=budgets == [0],
        max_seconds=max_seconds and _SHARE_FOR_SCREENING * max_seconds,
        n_jobs=n_jobs,
        progress=progress,
    )
    budgets = budgets or list(range(scorer.space.units.max(axis=1).sum() + 1))
    cases = range(len(scorer.cases))
    alone = cases[1:] if per_outage else range(0)
    searches = Searches(
        scorer,
        default_optimizer(scorer) if optimizer == "auto" else method,
        seed=seed,
        left=len(budgets) + len(alone),
        deadline=None if max_seconds is None else began + max_seconds,
        max_evaluations=max_evaluations,
        n_jobs=n_jobs,
        progress=progress,
    )
    by_budget, by_outage = searches.sweep(cases, budgets), []
    for case in alone:
        by_outage += searches.sweep([case], budgets[-1:], outage_label(scorer.cases[case].outage))
    options = {
        "seed": seed,
        "objective": scorer.goal.own or ("cost" if scorer.goal.cheapest else "margin"),
        "outages": [case.outage for case in scorer.cases[1:]],
    }
    is_sweep = isinstance(budget, Iterable)
    return build_result(
        scorer,
        by_budget,
        by_outage,
        is_sweep=is_sweep,
        partial=searches.interrupted,
        notes=notes,
        options=options,
    )


def _budgets(budget: Any) -> list[int | None]:
    """The budgets in rising order. Empty for "all"."""
    if isinstance(budget, str) and budget == "all":
        return []
    if isinstance(budget, str) or not isinstance(budget, Iterable):
        require_whole(0, optional=True, budget=budget)
        return [None if budget is None else int(budget)]
    if not (given := list(budget)):
        raise OptionError("budget is an empty list")
    for one in given:
        require_whole(0, budget=one)
    return [*sorted({int(one) for one in given})]
