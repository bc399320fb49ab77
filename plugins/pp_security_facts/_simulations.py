"""Judging one plan under every disturbance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, DataError, PluginError, SecurityError
from pp_security_dynamics import DynamicSystem, Scenario, Trajectory
from pp_security_facts._cost import Sizing, sizes_mvar
from pp_security_facts._disturbances import Disturbance
from pp_security_facts._fixed import AnyDevice, FixedDevice, compensated, fixed, regulated
from pp_security_facts._objectives import USUAL_END_S, Measure, Terms

_MOST_COMPENSATED = 32


@dataclass(frozen=True)
class Performance:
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


class Simulations:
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
        self._compensated: dict[tuple[FixedDevice, ...], Simulations] = {}
        self.system = system
        self.disturbances = tuple(disturbances)
        self.objective = objective
        self.sizing = sizing
        self.scenarios: list[Scenario] = []
        self._measures: list[Measure] = []
        for disturbance in disturbances:
            last_s = disturbance.last_event_s
            usual_s = objective.end_s(last_s) if hasattr(objective, "end_s") else max(USUAL_END_S, last_s + 1)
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

    def of_plan(self, devices: Sequence[AnyDevice]) -> Simulations:
        """Those that start from the power flow with the plan's fixed devices."""
        if not (own := fixed(devices)):
            return self
        if (found := self._compensated.get(own)) is None:
            system = compensated(self.system, own)
            found = Simulations(system, self.disturbances, self.objective, self.sizing, *self._timing)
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

    def performance(self, devices: Sequence[AnyDevice]) -> Performance:
        penalty, shortfall, status = 0.0, 0.0, "stable"
        is_regulated = np.array([not isinstance(device, FixedDevice) for device in devices], dtype=bool)
        sizes = np.tile([getattr(device, "size_mvar", 0.0) for device in devices], (len(self.scenarios), 1))
        try:
            own = self.of_plan(devices)
        except (ConvergenceError, DataError) as error:
            # A run that fails adds at most 3, so this is worse than any plan that can start.
            return Performance(math.inf, sizes, 4.0 * len(self.scenarios), f"no initial state: {error}")
        for number, (scenario, disturbance) in enumerate(zip(own.scenarios, self.disturbances, strict=True)):
            run = scenario.run(regulated(devices))
            sizes[number, is_regulated] = sizes_mvar(run, self.sizing)
            if run.status == "stable":
                penalty += disturbance.weight * own.penalty(number, run)
            else:
                if not shortfall:
                    status = f"{run.status} at {run.stopped_s:g} s in {disturbance.name}"
                shortfall += 2 - run.stopped_s / scenario.end_s + (run.status == "diverged")
        sizes = np.maximum(sizes, self._min_size_mvar)
        return Performance(math.inf if shortfall else penalty, sizes, shortfall, status)
