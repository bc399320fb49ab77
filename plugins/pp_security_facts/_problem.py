"""FACTS placement as a problem for any optimizer."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from pp_security import Grid, OptionError
from pp_security.errors import warn
from pp_security.flow import Flow
from pp_security.search import Problem, Scores, Vectors, require_whole
from pp_security_dynamics import DynamicSystem
from pp_security_facts import _candidates
from pp_security_facts._candidates import BranchCriterion, Candidates, DeviceTypes
from pp_security_facts._cost import Prices, ScoreForm, Sizing, least_size_mvar, plan_score
from pp_security_facts._disturbances import Disturbance, Disturbances, read_disturbances, trial_faults
from pp_security_facts._fixed import AnyDevice
from pp_security_facts._objectives import find_objective, require_amounts
from pp_security_facts._simulations import Simulations

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SCREENED_DISTURBANCES, _SCREENED_SITES = 3, 3
# About how many node voltages a batch computes in the 50 ms that a search wants it to take.
_VOLTAGES_PER_BATCH = 500_000


class Outcome(NamedTuple):
    """How one plan fares. `penalty` and `score` are infinite, and `status` says why, if a run failed.

    `violation` is 0 if feasible, below 1 if only over the budget, and above 1 if a run failed.
    """

    violation: float
    score: float
    investment: float
    penalty: float
    status: str

    @property
    def rank(self) -> tuple[float, float, float]:
        """Less is better."""
        return self.violation, self.score, self.investment


class FactsProblem(Problem):
    """A gene for each site: 0 for no device, or else the number of one of `sites[gene].devices`, from 1.

    It takes the options of `pps.place_facts` that describe the problem, and serves any number of searches.

    Attributes:
        system: The prepared `DynamicSystem`.
        disturbances: As read, or as screened.
        sites: Each with `element`, `element_index` and `devices`.
        outcomes: The `Outcome` of every vector that a search has evaluated, by its tuple.
    """

    def __init__(
        self,
        net: pandapowerNet | Grid | DynamicSystem,
        *,
        disturbances: Disturbances | None = None,
        candidates: Candidates | None = None,
        branch_criterion: BranchCriterion = "transfer",
        devices: DeviceTypes | None = None,
        objective: Any = "quality_index",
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
    ) -> None:
        _check(cost_divisor, score_form, sizing, budget, branch_criterion)
        require_amounts("place_facts", min_size_mvar=0 if min_size_mvar is None else min_size_mvar)
        require_whole(0, optional=True, max_devices=max_devices)
        self.cost_divisor = float(cost_divisor)
        self.score_form = score_form
        self.budget = budget
        self.prices, objective = _prices(prices), find_objective(objective)
        types = _candidates.device_types(devices, objective)
        given = None if disturbances is None else read_disturbances(disturbances)
        self.system = system = DynamicSystem.of(net, data=data, typical_data=typical_data, flow=flow)
        min_size_mvar = least_size_mvar(system) if min_size_mvar is None else min_size_mvar
        settings = (objective, sizing, end_s, step_s, min_size_mvar)
        self.disturbances = given or _worst(
            Simulations(system, trial_faults(system, system.power_flow()), *settings)
        )
        self._simulations = Simulations(system, self.disturbances, *settings)
        candidates = _SCREENED_SITES if candidates is None else candidates
        if isinstance(candidates, numbers.Integral):
            require_whole(1, candidates=candidates)
            self.sites = _candidates.screened_sites(
                self._simulations, system.power_flow(), int(candidates), types, branch_criterion
            )
        else:
            self.sites = _candidates.given_sites(system, candidates, types)
        kinds = [device.device for site in self.sites for device in site.devices]
        self.prices.costs(kinds, np.zeros(len(kinds)))
        self.outcomes: dict[tuple[int, ...], Outcome] = {}

        # As in the thesis, a random device is as likely to be in series as in shunt.
        at_bus = np.array([site.element == "bus" for site in self.sites])
        voltages = system.grid.n_nodes * sum(len(scenario.time_s) for scenario in self._simulations.scenarios)
        super().__init__(
            0,
            [len(site.devices) for site in self.sites],
            origin=0,
            max_changes=max_devices,
            prior=1 / np.where(at_bus, at_bus.sum(), (~at_bus).sum()),
            batch_size=min(64, math.ceil(_VOLTAGES_PER_BATCH / voltages)),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "outcomes": {}}

    def devices(self, vector: ArrayLike) -> list[AnyDevice]:
        """The plan that a vector stands for."""
        genes = np.asarray(vector).tolist()
        return [site.devices[gene - 1] for site, gene in zip(self.sites, genes, strict=True) if gene]

    def outcome(self, vector: ArrayLike) -> Outcome:
        """Simulate one plan under every disturbance, and score it."""
        devices = self.devices(vector)
        found = self._simulations.performance(devices)
        investment = float(self.prices.costs([device.device for device in devices], found.sizes_mvar).sum())
        score = plan_score(found.penalty, investment, self.cost_divisor, self.score_form)
        if not found.shortfall and self.budget is not None and investment > self.budget:
            return Outcome(1 - self.budget / investment, score, investment, found.penalty, "over_budget")
        return Outcome(found.shortfall, score, investment, found.penalty, found.status)

    def evaluate(self, vectors: Vectors) -> Scores:
        outcomes = [self.outcome(vector) for vector in vectors]
        # The search takes an infinite objective for a failure, and could not then climb towards stability.
        objective = [outcome.score if math.isfinite(outcome.score) else 0.0 for outcome in outcomes]
        return Scores(objective, [outcome.violation for outcome in outcomes], outcomes)

    def record(self, vectors: Vectors, scores: Scores) -> None:
        self.outcomes.update(zip(map(tuple, vectors.tolist()), scores.details, strict=True))


def _check(cost_divisor: float, score_form: str, sizing: str, budget: float | None, criterion: str) -> None:
    if not isinstance(cost_divisor, numbers.Real) or not cost_divisor > 0:
        raise OptionError(f"cost_divisor must be positive, or inf to ignore cost, not {cost_divisor!r}")
    if budget is not None and not (isinstance(budget, numbers.Real) and budget >= 0):
        raise OptionError(f"budget must be zero or more, not {budget!r}")
    for name, value, choices in (
        ("score_form", score_form, get_args(ScoreForm)),
        ("sizing", sizing, get_args(Sizing)),
        ("branch_criterion", criterion, get_args(BranchCriterion)),
    ):
        if value not in choices:
            raise OptionError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def _prices(given: Prices | Mapping[str, Any] | None) -> Prices:
    if isinstance(given, Mapping) and given.keys() <= {"type", *(field.name for field in fields(Prices))}:
        return Prices(**{name: value for name, value in given.items() if name != "type"})
    if not isinstance(given, Prices | None):
        raise OptionError(
            f"prices must be Prices, or a mapping of per_mvar, fixed and its other fields, not {given!r}"
        )
    return given or Prices()


def _worst(trials: Simulations) -> tuple[Disturbance, ...]:
    """The stable trials of greatest penalty. One that no device can cure would leave no plan feasible."""
    penalties = [trials.penalty(number, scenario.run()) for number, scenario in enumerate(trials.scenarios)]
    ranked = sorted(range(len(penalties)), key=lambda number: -round(penalties[number], 6))
    stable = [number for number in ranked if math.isfinite(penalties[number])]
    if stable and (lost := [trials.disturbances[number].name for number in ranked if number not in stable]):
        warn(f"left out, as they lose synchronism: {'; '.join(lost)}. Give them as disturbances to cure them")
    return tuple(trials.disturbances[number] for number in (stable or ranked)[:_SCREENED_DISTURBANCES])
