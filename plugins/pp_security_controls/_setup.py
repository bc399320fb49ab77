"""From a study's options to the controls, the cases and the goal."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pp_security import ConvergenceError, Grid, Solver
from pp_security.checks import require_choice
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.limits import Limit, required_margins
from pp_security.outages import Outage, Outages, prepare_outages
from pp_security.search import require_whole
from pp_security_controls._actions.control import ControlsOption, resolve_kinds
from pp_security_controls._actions.space import Space
from pp_security_controls._criteria.cases import Case
from pp_security_controls._criteria.demands import Demands
from pp_security_controls._criteria.goal import Goal, OwnObjective
from pp_security_controls._criteria.scores import Scorer
from pp_security_controls._criteria.screening import within_reach, worst_outages
from pp_security_controls._search.problem import PlanProblem
from pp_security_cpf import GrowthOption, margin

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Required = float | tuple[float, float] | None
Count = Literal["changes", "energised"]
Objective = Literal["margin", "cost"]
Overloads = Literal["auto", "forbid", "no_worse", "allow"]
USUAL_FLOW = {"enforce_q_lims": True, "release_q_lims": True}


class ControlProblem(PlanProblem):
    """The problem that `select_controls` solves for one budget, to hand to `pp_security.search.minimize`.

    The options are those of `select_controls`. There is a gene for each control, whose value numbers its
    settings, lowest first. The objective is minus the worst loading, or the cost, with a small term for each
    change that breaks ties. Large terms are added for a last resort, and for a plan that runpp would find
    outside the voltage limits. A violation above zero means a case with no solution, a voltage out of limits
    or too small a margin.

    Every score is exact, so optimizers can be compared on it. It remembers the curves that it has traced,
    which makes later searches faster and never changes them.
    """

    @takes_flow(USUAL_FLOW)
    def __init__(
        self,
        net: pandapowerNet | Grid,
        *,
        outages: Outages | None = None,
        n_outages: int = 10,
        controls: ControlsOption = "shunt",
        budget: int | None = None,
        count: Count = "changes",
        required_margin_percent: Required = None,
        objective: Objective | OwnObjective | None = None,
        growth: GrowthOption = "proportional",
        min_vm_pu: Limit = "net",
        max_vm_pu: Limit = "net",
        emergency_min_vm_pu: float | None = None,
        emergency_max_vm_pu: float | None = None,
        max_loading_percent: Limit | Literal["auto"] = "auto",
        ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
        overloads: Overloads = "auto",
        flow: Flow = None,
    ) -> None:
        require_whole(0, optional=True, budget=budget)
        scorer, _ = prepare(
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
            changes_nothing=budget == 0,
        )
        super().__init__(scorer, cases=range(len(scorer.cases)), budget=budget)


def prepare(
    net: pandapowerNet | Grid,
    *,
    outages: Outages | None,
    n_outages: int,
    controls: ControlsOption,
    count: str,
    required_margin_percent: Required,
    objective: str | OwnObjective | None,
    growth: GrowthOption,
    bounds: tuple[Limit, Limit],
    emergency: tuple[float | None, float | None],
    max_loading_percent: Any,
    ratings: Any,
    overloads: str,
    flow: Flow,
    changes_nothing: bool,
    n_jobs: int | None = None,
    **screening: Any,
) -> tuple[Scorer, list[str]]:
    """Case 0 is the intact grid. `screening` goes to the ranking of the default outages, which has notes."""
    require_whole(1, n_outages=n_outages)
    require_choice("count", count, Count)
    require_choice("overloads", overloads, Overloads)
    if objective is not None and not callable(objective):
        require_choice("objective", objective, Objective, besides=", or a function")
    required = required_margins(0.0 if required_margin_percent is None else required_margin_percent)
    kinds = resolve_kinds(controls)
    grid, listed, left_out = prepare_outages(Grid.of(net), outages)
    low, high = (usual if other is None else other for usual, other in zip(bounds, emergency, strict=True))
    # With no margin to win, keeping the limits is the whole question.
    only_limits = objective == "cost" and required_margin_percent is None
    if overloads == "auto":
        asked = only_limits or ratings is not None or max_loading_percent not in ("auto", None)
        overloads = "forbid" if asked else "no_worse"
    demanded = {
        "assumed": "forbid" if only_limits else "allow" if count == "energised" else "no_worse",
        "overloads": overloads,
        "ratings": ratings,
        "max_loading_percent": "net" if max_loading_percent == "auto" else max_loading_percent,
    }
    now = Demands.of(grid, bounds, after_outage=False, **demanded)
    later = Demands.of(grid, (low, high), after_outage=True, **demanded)
    space = Space(grid, kinds, energised=count == "energised", flow=resolve_flow(grid, flow))
    if isinstance(growth, Mapping) and isinstance(growth.get("bus"), pd.DataFrame):
        growth = Grid.of(growth)  # once, and not for every curve

    intact = Solver(grid, flow=flow)
    if not intact.try_solve():
        raise ConvergenceError(
            "the base case has no solution within the Q limits, so there is nothing to plan from. "
            "pps.cpf(net) tells how much load the grid can carry"
        )
    # This also refuses a wrong growth, before the outages are screened.
    per_step = margin(intact.copy(), growth, stop_at=1.0).percent_per_step
    cases = [Case.of(intact, (), growth, now, required[0], per_step)]
    notes = list(left_out)

    def case_of(outage: Outage) -> Case:
        return Case.of(intact, outage, growth, later, required[1], per_step)

    if listed is None:
        listed, notes = worst_outages(
            grid,
            n_outages,
            growth,
            lambda outage: changes_nothing or within_reach(space, case_of(outage), cases[0]),
            flow=flow,
            n_jobs=n_jobs,
            **screening,
        )
    cases += [case_of(outage) for outage in listed if outage]
    cheapest = objective == "cost" or (objective is None and required_margin_percent is not None)
    goal = Goal(space, cheapest=cheapest, own=objective if callable(objective) else None)
    return Scorer(space, cases, goal, n_jobs), notes
