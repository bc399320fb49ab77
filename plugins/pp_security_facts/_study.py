"""The placement study."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pp_security import Grid, study
from pp_security.flow import Flow, takes_flow
from pp_security.parallel import worker_count
from pp_security.search import Optimizer, Stop, as_quantity, find_optimizer, minimize, resolve_seed
from pp_security_dynamics import DynamicSystem
from pp_security_facts import _report
from pp_security_facts._candidates import BranchCriterion, Candidates, DeviceTypes
from pp_security_facts._cost import Prices, ScoreForm, Sizing
from pp_security_facts._disturbances import Disturbances
from pp_security_facts._objectives import Objective
from pp_security_facts._problem import FactsProblem
from pp_security_facts._result import FactsResult

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Left to its own rule, the local search scores tens of thousands of plans on thirty sites.
_AUTO_EVALUATIONS = 5000


@study
@takes_flow()
def place_facts(
    net: pandapowerNet | Grid | DynamicSystem,
    *,
    disturbances: Disturbances | None = None,
    candidates: Candidates | None = None,
    branch_criterion: BranchCriterion = "transfer",
    devices: DeviceTypes | None = None,
    objective: str | Mapping[str, Any] | Objective = "quality_index",
    cost_divisor: float = 1e4,
    score_form: ScoreForm = "norm",
    sizing: Sizing = "peak",
    min_size_mvar: float | None = None,
    prices: Prices | Mapping[str, Any] | None = None,
    budget: float | None = None,
    max_devices: int | None = None,
    end_s: float | None = None,
    step_s: float | None = None,
    data: str | os.PathLike[str] | None = None,
    typical_data: bool = False,
    flow: Flow = None,
    optimizer: str | Optimizer = "auto",
    seed: int | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> FactsResult:
    """Choose the FACTS devices that best improve the response to disturbances, for their price.

    Each plan is scored by simulating every disturbance, after Delboni (2013). Devices in `net.facts` take
    part and cost nothing.

    Args:
        net: A net with dynamic data, its `Grid`, or a prepared `DynamicSystem`.
        disturbances: A list of events or `Disturbance`s, each simulated by itself, or a CSV or xlsx table of
            events. By default, the three worst of faults on the twelve most loaded meshed branches.
        candidates: Sites such as "bus 7, line 3", or a table of them. A number picks that many buses and as
            many branches, by sensitivities and trials; the default is 3.
        branch_criterion: What ranks the branches that are tried: their "transfer" factors, or the change that
            their "outage" makes in the monitored flows.
        devices: The types allowed, or a mapping of them to their settings. By default svc, statcom, tcsc and
            sssc; fixed ones are capacitor, reactor and series_capacitor.
        objective: "quality_index", "fault_flow", "damping", or a plugin's. A mapping gives its `type` and
            settings.
        cost_divisor: The investment that weighs as much as one point of penalty. inf ignores cost.
        score_form: Whether penalty and investment are joined by their norm, as published, or by their sum.
        sizing: A device's size: its peak output after the clearing, its final output, or its rating.
        min_size_mvar: The least size that is built, and paid for. By default 20, or a tenth of the load if
            that is less.
        prices: `per_mvar` and `fixed` by device type, `currency`, and its `exchange_rate` for the default
            prices, which are the thesis's in kBRL.
        budget: The most that a plan may cost.
        max_devices: The most new devices.
        end_s: When each run ends. By default 20 s, or what the objective needs.
        step_s: The integration step. By default 5 ms, divided further where a plan's fastest mode needs it.
        data: A DYR file, a folder of CSV files or a workbook, read over the net's own dynamic data.
        typical_data: Assume typical data for the gens that have none.
        flow: The power flow to start from: runpp, realistic, or fields of FlowOptions.
        optimizer: "auto" scores every plan if there are up to 5,000, and else runs iterated local search.
            "clonal" is Delboni's immune search. Any registered optimizer works.
        seed: Fixes the search. By default one is drawn and recorded.
        max_evaluations: The most plans that the search may score. With no limit given, "auto" has 5,000.
        max_seconds: The longest that the search may run.
        n_jobs: Threads for the search; -1 is every core.
        progress: Whether to draw a bar. By default it appears in a terminal or notebook.
    """
    method, seed = find_optimizer(optimizer), resolve_seed(seed)
    if method.name == "auto" and max_evaluations is None and max_seconds is None:
        max_evaluations = _AUTO_EVALUATIONS
    stop = Stop(max_evaluations=max_evaluations, max_seconds=max_seconds)
    worker_count(n_jobs)
    problem = FactsProblem(
        net,
        disturbances=disturbances,
        candidates=candidates,
        devices=devices,
        objective=objective,
        cost_divisor=cost_divisor,
        score_form=score_form,
        sizing=sizing,
        min_size_mvar=min_size_mvar,
        branch_criterion=branch_criterion,
        prices=prices,
        budget=budget,
        max_devices=max_devices,
        end_s=end_s,
        step_s=step_s,
        data=data,
        typical_data=typical_data,
        flow=flow,
    )
    search = minimize(
        problem, method, stop=stop, seed=seed, n_jobs=n_jobs, progress=progress, description="Plans"
    )
    vector = _report.best_plan(problem)
    best, names = problem.outcomes[vector], [disturbance.name for disturbance in problem.disturbances]
    history = search.history.rename(columns={"objective": "score"})
    history.loc[history["violation"] > 1, "score"] = math.inf
    return FactsResult(
        **_report.plan_tables(problem, vector),
        **_report.search_tables(problem),
        **_report.comparison_tables(problem, vector),
        history=history,
        generations=as_quantity(search.generations, "score"),
        score=best.score,
        penalty=best.penalty,
        investment=best.investment,
        bare_penalty=problem.outcomes[(0,) * problem.n_genes].penalty,
        currency=problem.prices.currency,
        feasible=not best.violation,
        proven=search.proven,
        partial=search.partial,
        n_evaluated=search.n_evaluated,
        stop_reason=search.stop_reason,
        assumed=problem.system.assumed,
        notes=problem.system.notes,
        options={"seed": seed, "disturbances": problem.disturbances, "prices": problem.prices},
        _devices=tuple(problem.devices(vector)),
        _scenarios=dict(zip(names, problem._simulations.scenarios, strict=True)),
        _planned=dict(
            zip(names, problem._simulations.of_plan(problem.devices(vector)).scenarios, strict=True)
        ),
    )
