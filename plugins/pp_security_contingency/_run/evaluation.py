"""The work on one batch of cases, which runs on any thread or machine: solve, rate, list violations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_security_contingency._batch.engine import Engine
from pp_security_contingency._batch.topology import (
    LIVE_ISLANDS,
    LOST_BUSES,
    LOST_GENERATION,
    LOST_LOAD,
    SHORTFALL,
    SURPLUS,
)
from pp_security_contingency._run.worst_cases import (
    DIVERGED,
    ISLANDED,
    SOLVED,
    VIOLATION,
    WorstCases,
    blank_rows,
)
from pp_security_contingency._severity.baseline import Baseline
from pp_security_contingency._severity.indices import SeverityIndex, rate


class Assessed(NamedTuple):
    """A row per case, and the violations. A violation's `evaluation` is its case's place in the batch."""

    rows: np.ndarray
    violations: np.ndarray


@dataclass(frozen=True, eq=False)
class Assessor:
    """`candidates` has a padded row of element numbers for each outage that cases are combined from."""

    engine: Engine
    index: SeverityIndex
    candidates: np.ndarray
    baseline: Baseline

    def cases(self, vectors: np.ndarray) -> np.ndarray:
        """The elements of each combination of candidates, each once."""
        cases = np.sort(
            self.candidates[vectors].reshape(len(vectors), self.candidates.shape[1] * vectors.shape[1]),
            axis=1,
        )
        cases[:, 1:][cases[:, 1:] == cases[:, :-1]] = len(self.engine.elements)
        return cases

    def assess(self, vectors: np.ndarray) -> Assessed:
        cases = self.cases(vectors)
        solutions = self.engine.solve(cases)
        rows, found = blank_rows(vectors), [np.empty(0, VIOLATION)]
        for places, states in solutions.groups:
            case, check, value = states.violations()
            found.append(violations := np.empty(len(case), VIOLATION))
            violations["evaluation"], violations["check"], violations["value"] = places[case], check, value
            for name, among in (
                ("n_violations", case),
                ("n_new_violations", case[~self.baseline.violated[check]]),
                ("n_worsened_violations", case[self.baseline.is_worsened(check, value)]),
            ):
                rows[name][places] = np.bincount(among, minlength=len(places))
            rows["converged"][places], rows["severity"][places] = True, rate(self.index, states)
            rows["max_loading_percent"][places] = 100 * states._figure("max_loading")
            for name in ("min_vm_pu", "max_vm_pu"):
                rows[name][places] = states._figure(name)
        if self.engine.devices and solutions.moves:
            case, check, value = self.engine.devices.coded(solutions.moves, rows["converged"])
            found.append(moves := np.empty(len(case), VIOLATION))
            moves["evaluation"], moves["check"], moves["value"] = case, check, value
            rows["n_moves"] = np.bincount(case, minlength=len(rows))
        failed, lost = ~rows["converged"], solutions.lost
        rows["fails_in_part"][failed] = list(map(self.engine.fails_in_part, cases[failed]))
        rows["lost_buses"], rows["lost_load_mw"] = lost[:, LOST_BUSES], lost[:, LOST_LOAD]
        rows["lost_generation_mw"] = lost[:, LOST_GENERATION]
        rows["shortfall_mw"], rows["surplus_mw"] = lost[:, SHORTFALL], lost[:, SURPLUS]
        rows["live_islands"] = lost[:, LIVE_ISLANDS]
        is_split = (rows["lost_buses"] > 0) | (rows["live_islands"] > 0)
        rows["status"] = np.where(is_split, ISLANDED, np.where(rows["converged"], SOLVED, DIVERGED))
        return Assessed(rows, np.concatenate(found))

    def screen(self, vectors: np.ndarray) -> np.ndarray:
        """By the linearised equations: severity, highest loading, lowest voltage and reactive losses."""
        states = self.engine.estimate(self.cases(vectors))
        with np.errstate(all="ignore"):
            severity = np.asarray(self.index.severity(states), dtype=float)
        return np.column_stack(
            [severity, *map(states._figure, ("max_loading", "min_vm_pu", "reactive_loss"))]
        )

    def base_severity(self) -> float:
        return float(rate(self.index, self.engine.intact(self.engine.limits))[0])

    def rows_to_keep(self, top: int | None) -> int | None:
        return top

    def finish(self, kept: WorstCases, top: int | None, n_jobs: int | None, deadline: float) -> None:
        """After the scan, replace estimated severities by exact ones. A plain index has no estimates."""

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Further columns of the table of cases."""
        return {}
