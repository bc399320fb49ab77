"""The searches of one study: budget after budget, first without the last resorts, under one time limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_security.parallel import clock
from pp_security.search import Optimizer, Stop, Vectors, minimize
from pp_security_controls._criteria.scores import Scorer
from pp_security_controls._search.problem import PlanProblem
from pp_security_optimizers import Auto, IteratedLocalSearch

_LEAST_SECONDS = 1e-3


@dataclass(frozen=True, eq=False)
class Found:
    """The best plan of a search."""

    vector: Vectors
    budget: int | None
    feasible: bool
    proven: bool
    stop_reason: str
    n_evaluated: int
    generations: pd.DataFrame


def default_optimizer(scorer: Scorer) -> Optimizer:
    """Exhaustive where that takes seconds, and else as many descents as fit into a like time."""
    descents = scorer.affordable // (8 * (len(scorer.cases) + 10))
    patience = int(np.clip(descents, 3, 60))
    return Auto(max_size=scorer.affordable, otherwise=IteratedLocalSearch(patience=patience))


@dataclass
class Searches:
    """`left` counts the plans still to be found, which share the time until the `deadline`."""

    scorer: Scorer
    optimizer: Optimizer
    seed: int
    left: int
    deadline: float | None
    max_evaluations: int | None
    n_jobs: int | None
    progress: bool | None
    interrupted: bool = False

    def sweep(self, cases: Sequence[int], budgets: Sequence[int | None], label: str = "") -> list[Found]:
        """A plan for each of the rising budgets, each starting from the last. Fewer after Ctrl-C."""
        found: list[Found] = []
        plain = full = None
        has_resorts = bool(self.scorer.space.last_resort.any())
        for budget in budgets:
            if self.interrupted:
                break
            name = label or ("Controls" if budget is None else f"Budget {budget}")
            best = plain = self._search(cases, budget, name, plain, None, share=0.5 if has_resorts else 1.0)
            if has_resorts and not plain.feasible:
                best = replace(plain, proven=False)
                if not self.interrupted:
                    full = self._search(cases, budget, f"{name}, last resort", full, plain, share=1.0)
                    best = replace(full, n_evaluated=full.n_evaluated + plain.n_evaluated)
            found.append(best)
            self.left -= 1
        return found

    def _search(
        self,
        cases: Sequence[int],
        budget: int | None,
        description: str,
        smaller: Found | None,
        without_resorts: Found | None,
        share: float,
    ) -> Found:
        starts = [known.vector for known in (smaller, without_resorts) if known is not None]
        # The best plan of a smaller budget stands for all of them, if they have all been scored.
        searched = smaller.budget if smaller and smaller.stop_reason == "exhausted" else None
        problem = PlanProblem(
            self.scorer,
            cases=cases,
            budget=budget,
            lazy=True,
            last_resort=without_resorts is not None,
            starts=starts,
            searched_budget=-1 if searched is None else searched,
        )
        seconds = None
        if self.deadline is not None:
            seconds = max(share * (self.deadline - clock()) / self.left, _LEAST_SECONDS)
        # Only the empty plan can score below zero by cost, and if it is feasible nothing is cheaper.
        target = 0.0 if self.scorer.goal.cheapest else None
        result = minimize(
            problem,
            self.optimizer,
            stop=Stop(max_evaluations=self.max_evaluations, max_seconds=seconds, target=target),
            seed=self.seed,
            keep=1,
            n_jobs=self.n_jobs,
            progress=self.progress,
            description=description,
        )
        self.interrupted |= result.partial
        # A search that was cut short may not have reached its starts.
        vectors = np.array([*starts, self.scorer.space.origin if result.vector is None else result.vector])
        scores = self.scorer.scores(vectors, cases)
        best = np.lexsort((scores.objective, scores.violation))[0]
        feasible = bool(scores.violation[best] == 0)
        proven = result.proven or result.stop_reason == "target"
        return Found(
            vectors[best],
            budget,
            feasible,
            proven,
            result.stop_reason,
            result.n_evaluated,
            result.generations,
        )
