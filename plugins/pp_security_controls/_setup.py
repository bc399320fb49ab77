"""From a study's options to the controls, the cases and the goal."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Grid, OptionError, Solver
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.limits import Limit
from pp_security.outages import Outage, Outages, resolve_outages
from pp_security.search import require_whole
from pp_security_controls._actions.control import ControlsOption, resolve_kinds
from pp_security_controls._actions.space import Space
from pp_security_controls._criteria.cases import Case
from pp_security_controls._criteria.demands import Demands
from pp_security_controls._criteria.goal import Goal, OwnObjective
from pp_security_controls._criteria.scores import Assessor
from pp_security_controls._criteria.screening import within_reach, worst_outages
from pp_security_controls._search.problem import PlanProblem
from pp_security_cpf import GrowthOption, margin

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Required = float | tuple[float, float] | None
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
        count: Literal["changes", "energised"] = "changes",
        required_margin_percent: Required = None,
        objective: Literal["margin", "cost"] | OwnObjective | None = None,
        growth: GrowthOption = "proportional",
        min_vm_pu: Limit = "net",
        max_vm_pu: Limit = "net",
        emergency_min_vm_pu: float | None = None,
        emergency_max_vm_pu: float | None = None,
        max_loading_percent: Limit | Literal["auto"] = "auto",
        ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
        overloads: Literal["auto", "forbid", "no_worse", "allow"] = "auto",
        flow: Flow = None,
    ) -> None:
        require_whole(0, optional=True, budget=budget)
        assessor, _ = prepare(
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
        super().__init__(assessor, cases=range(len(assessor.cases)), budget=budget)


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
) -> tuple[Assessor, list[str]]:
    """Case 0 is the intact grid. `screening` goes to the ranking of the default outages, which has notes."""
    require_whole(1, n_outages=n_outages)
    if count not in ("changes", "energised"):
        raise OptionError(f"count must be 'changes' or 'energised', not {count!r}")
    if not callable(objective) and objective not in (None, "margin", "cost"):
        raise OptionError(f"objective must be 'margin' or 'cost', or a function, not {objective!r}")
    if overloads not in ("auto", "forbid", "no_worse", "allow"):
        raise OptionError(f"overloads must be 'auto', 'forbid', 'no_worse' or 'allow', not {overloads!r}")
    required, kinds, grid = _percentages(required_margin_percent), resolve_kinds(controls), Grid.of(net)
    listed = None if outages is None else resolve_outages(grid.net, outages)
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
    notes: list[str] = []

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
    return Assessor(
        space, cases, Goal(space, cheapest=cheapest, own=objective if callable(objective) else None), n_jobs
    ), notes


def _percentages(percent: Required) -> np.ndarray:
    """The least margin of the intact grid, and after an outage."""
    many = isinstance(percent, Iterable) and not isinstance(percent, str | Mapping)
    pair: list[Any] = list(percent) if many else [0.0 if percent is None else percent] * 2  # type: ignore[arg-type]
    if len(pair) != 2 or not all(
        isinstance(one, numbers.Real) and not isinstance(one, bool) and 0 <= float(one) < math.inf
        for one in pair
    ):
        raise OptionError(
            "required_margin_percent must be a percentage of zero or more, or a pair such as (7, 4) for the "
            f"intact grid and after an outage, not {percent!r}"
        )
    return np.array(pair, dtype=float)
