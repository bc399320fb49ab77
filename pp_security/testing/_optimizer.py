"""The contract of an optimizer."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pp_security.search import Optimizer, Problem, Scores, Stop, Vectors, find_optimizer, minimize
from pp_security.testing._compare import Contract, changed_entries

_BUDGET = 150
_STOP = Stop(max_evaluations=_BUDGET, max_seconds=20.0)
_SHAPES: dict[str, dict[str, Any]] = {
    "binary genes": {"lower": 0, "upper": [1] * 12, "origin": 0},
    "uneven ranges and no origin": {"lower": [-3, 5, 2, 0, -9], "upper": [4, 9, 2, 40, -7]},
    "a budget of changes": {"lower": 0, "upper": [3] * 10, "origin": 0, "max_changes": 2},
    "one gene": {"lower": [0], "upper": [5]},
    "one vector only": {"lower": [2, 2], "upper": [2, 2]},
}


class _Bowl(Problem):
    """A bowl with an infeasible half and scattered failures, which notes all that it is asked."""

    def __init__(self, *, all_fail: bool = False, **shape: Any) -> None:
        super().__init__(**shape)
        self.all_fail = all_fail
        self.asked: list[list[int]] = []

    def evaluate(self, vectors: Vectors) -> Scores:
        self.asked += vectors.tolist()
        objective = ((vectors - (self.lower + 2 * self.upper) / 3) ** 2).sum(axis=1)
        steps = (vectors - self.lower).sum(axis=1)
        failed = (steps % 7 == 5) | self.all_fail
        return Scores(
            np.where(failed, np.nan, objective), np.maximum(steps - (self.upper - self.lower).sum() / 2, 0)
        )


def check_optimizer(optimizer: str | Optimizer) -> None:
    """Run an optimizer, or the one of that name, on small problems of every shape, and check its conduct.

    It must propose vectors and end on each problem, evaluate only through `search.score`, repeat a run from
    its seed, and keep no state between runs.
    """
    method = find_optimizer(optimizer)
    contract = Contract("optimizer", method.name)
    settings = copy.deepcopy(getattr(method, "__dict__", {}))
    shapes = [*_SHAPES.items(), ("failures only", {**_SHAPES["binary genes"], "all_fail": True})]
    for description, shape in shapes:
        runs = [_Bowl(**shape), _Bowl(**shape)]
        for problem in runs:
            with contract.must(f"run on a problem with {description}"):
                result = minimize(problem, method, stop=_STOP, seed=1, n_jobs=1, progress=False)
            contract.require(result.stop_reason != "max_seconds", f"come to an end with {description}")
            contract.require(len(problem.asked) == result.n_evaluated, "evaluate only through search.score")
            contract.require(result.n_evaluated <= _BUDGET, "let a stopping rule end it")
        proposed = result.n_evaluated - (problem.origin is not None)
        contract.require(proposed > 0, f"propose a vector for a problem with {description}")
        contract.require(
            runs[0].asked == runs[1].asked, "repeat a run from its seed, drawing only on search.rng"
        )
    changed = changed_entries(settings, getattr(method, "__dict__", {}))
    contract.require_none(changed, "hold only settings, but a run changed")
