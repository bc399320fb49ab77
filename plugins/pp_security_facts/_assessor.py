"""Judging one plan under every disturbance."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, DataError, OptionError, PluginError, SecurityError
from pp_security.errors import suggestion
from pp_security.registry import default_registry
from pp_security_dynamics import DynamicSystem, Scenario, Trajectory
from pp_security_facts._cost import Sizing, sizes_mvar
from pp_security_facts._disturbances import Disturbance
from pp_security_facts._fixed import AnyDevice, FixedDevice, compensated, fixed, regulated
from pp_security_facts._objectives import Measure, Terms

_MOST_COMPENSATED = 32


@dataclass(frozen=True)
class Assessment:
    """What the simulations say of a plan.

    Attributes:
        penalty: The weighted sum over the disturbances, or infinity if a run did not reach its end.
        sizes_mvar: Disturbances by devices.
        shortfall: Zero if every run reached its end. Otherwise over 1, and less the later the runs failed.
        status: "stable", or what went wrong first, and in which disturbance.
    """

    penalty: float
    sizes_mvar: np.ndarray
    shortfall: float
    status: str


def find_objective(objective: Any) -> Any:
    """An objective from its name, from a mapping of `type` and settings, or itself."""
    settings = dict(objective) if isinstance(objective, Mapping) else {}
    choice = settings.pop("type", "quality_index") if isinstance(objective, Mapping) else objective
    registry = default_registry()
    # A saved result's options name the class.
    by_class = {
        type(known).__name__: known for known in registry.collect("register_facts_objectives").values()
    }
    found = registry.get("register_facts_objectives", by_class.get(str(choice), choice), kind="objective")
    if isinstance(found, type) or not (callable(found) or hasattr(found, "prepare")):
        raise OptionError(
            f"objective must be a name, a function of a run, or an object with prepare, not {found!r}"
        )
    names = [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
    for name in settings.keys() - set(names):
        raise OptionError(f"the objective {choice!r} has no setting {name!r}. {suggestion(name, names)}")
    return dataclasses.replace(found, **settings) if settings else found


class Assessor:
    """A scenario and a measure for each disturbance, prepared once for all plans."""

    def __init__(
        self,
        system: DynamicSystem,
        disturbances: Sequence[Disturbance],
        objective: Any,
        sizing: Sizing,
        end_s: float | None,
        step_s: float | None,
        min_size_mvar: float = 0.0,
    ) -> None:
        self._timing, self._min_size_mvar = (end_s, step_s), min_size_mvar
        self._compensated: dict[tuple[FixedDevice, ...], Assessor] = {}
        self.system, self.disturbances, self.objective, self.sizing = (
            system,
            tuple(disturbances),
            objective,
            sizing,
        )
        self.scenarios: list[Scenario] = []
        self._measures: list[Measure] = []
        for disturbance in disturbances:
            last_s = disturbance.last_event_s
            usual_s = objective.end_s(last_s) if hasattr(objective, "end_s") else max(20.0, last_s + 1)
            try:
                scenario = Scenario(
                    system, disturbance.events, end_s=usual_s if end_s is None else end_s, step_s=step_s
                )
                measure = (
                    objective.prepare(scenario, disturbance) if hasattr(objective, "prepare") else objective
                )
            except SecurityError as error:
                error.args = (f"{disturbance.name}: {error}",)
                raise
            self.scenarios.append(scenario)
            self._measures.append(measure)

    def of_plan(self, devices: Sequence[AnyDevice]) -> Assessor:
        """The assessor whose runs start from the power flow with the plan's fixed devices."""
        if not (own := fixed(devices)):
            return self
        if (found := self._compensated.get(own)) is None:
            system = compensated(self.system, own)
            found = Assessor(system, self.disturbances, self.objective, self.sizing, *self._timing)
            kept = self._compensated if len(self._compensated) < _MOST_COMPENSATED else {}
            self._compensated = kept | {own: found}
        return found

    def terms(self, number: int, run: Trajectory) -> Terms:
        """The objective's terms for a run of one disturbance, which must have reached its end."""
        terms = self._measures[number](run)
        return terms if isinstance(terms, Mapping) else {"penalty": terms}

    def penalty(self, number: int, run: Trajectory) -> float:
        """The sum of those terms, without the disturbance's weight; infinite if the run failed."""
        if run.status != "stable":
            return math.inf
        terms = self.terms(number, run).values()
        total = float(sum(term.to_numpy().sum() if isinstance(term, pd.Series) else term for term in terms))
        if not 0 <= total < math.inf:
            raise PluginError(f"an objective must give a finite penalty of zero or more, not {total}")
        return total

    def assess(self, devices: Sequence[AnyDevice]) -> Assessment:
        penalty, shortfall, status = 0.0, 0.0, "stable"
        is_regulated = np.array([not isinstance(device, FixedDevice) for device in devices], dtype=bool)
        sizes = np.tile([getattr(device, "size_mvar", 0.0) for device in devices], (len(self.scenarios), 1))
        try:
            own = self.of_plan(devices)
        except (ConvergenceError, DataError) as error:
            # Worse than any run can be.
            return Assessment(math.inf, sizes, 4.0 * len(self.scenarios), f"no initial state: {error}")
        for number, (scenario, disturbance) in enumerate(zip(own.scenarios, self.disturbances, strict=True)):
            run = scenario.run(regulated(devices))
            sizes[number, is_regulated] = sizes_mvar(run, self.sizing)
            if run.status == "stable":
                penalty += disturbance.weight * own.penalty(number, run)
            else:
                status = status if shortfall else f"{run.status} at {run.stopped_s:g} s in {disturbance.name}"
                shortfall += 2 - run.stopped_s / scenario.end_s + (run.status == "diverged")
        sizes = np.maximum(sizes, self._min_size_mvar)
        return Assessment(math.inf if shortfall else penalty, sizes, shortfall, status)
