"""How plans are ranked."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security import OptionError, Solver
from pp_security.search import Vectors
from pp_security_controls._actions.space import Space

# Three tiers of violation, each outweighing all of the next: cases that have no operating point, voltages
# outside their limits, and margin short of the required. The last two count in whole quanta, so that a plan
# does not grow for the sake of a rounding error.
_PER_UNSOLVED, _PER_VM_QUANTUM, _MOST_SHORTFALL = 1e8, 10.0, 9.0
_VM_QUANTUM_PU, _LOADING_QUANTUM = 1e-4, 1e-6
# A loading beyond this is as good as no collapse at all.
_MOST_LOADING = 1000.0
# For an objective of unknown scale.
_OWN_TIE, _OWN_DEMERIT = 1e-12, 1e9


@dataclass(frozen=True, eq=False)
class PlanOutcome:
    """What an objective of your own is given: one plan, under which every case has a solution.

    Attributes:
        solvers: The intact grid and then each outage, under the plan.
        worst_loading: The least load multiplier at collapse.
    """

    cost: float
    n_changes: int
    worst_loading: float
    solvers: Sequence[Solver]

    @property
    def vm_pu(self) -> pd.Series:
        """The intact grid's voltages, by bus."""
        return self.solvers[0].vm_pu

    @property
    def loss_mw(self) -> float:
        """The intact grid's losses."""
        return self.solvers[0].loss_mw


OwnObjective = Callable[[PlanOutcome], float]


@dataclass
class Tally:
    """What is known so far of a batch of plans. Each further case can only make it worse."""

    cost: np.ndarray
    resort_cost: np.ndarray
    n_changes: np.ndarray
    unsolved: np.ndarray
    excess_pu: np.ndarray
    shortfall: np.ndarray
    trapped: np.ndarray
    loading: np.ndarray

    @classmethod
    def start(cls, cost: np.ndarray, resort_cost: np.ndarray, n_changes: np.ndarray) -> Tally:
        unsolved, excess_pu, shortfall, trapped = np.zeros((4, len(cost)))
        loading = np.full(len(cost), np.inf)
        return cls(cost, resort_cost, n_changes, unsolved, excess_pu, shortfall, trapped, loading)

    @property
    def demerits(self) -> np.ndarray:
        """What counts before the objective: the use of last resorts, and then runpp's disapproval."""
        return 2 * self.resort_cost + self.trapped

    def add_voltages(
        self, rows: np.ndarray | slice, excess_pu: np.ndarray, trapped: np.ndarray | bool = False
    ) -> None:
        self.trapped[rows] = np.maximum(self.trapped[rows], trapped)
        self.unsolved[rows] += np.isnan(excess_pu)
        self.excess_pu[rows] = np.fmax(self.excess_pu[rows], excess_pu)

    def add_loading(self, rows: np.ndarray | slice, loading: np.ndarray, required: float) -> None:
        # A case with no curve at all counts twice, and leaves the other cases to tell plans apart.
        self.unsolved[rows] += np.isnan(loading)
        self.shortfall[rows] = np.fmax(self.shortfall[rows], required - loading)
        self.loading[rows] = np.fmin(self.loading[rows], loading)


class Goal:
    """Turns a tally into the violation and the objective that a search minimises."""

    def __init__(self, space: Space, *, cheapest: bool, own: OwnObjective | None = None) -> None:
        self.space, self.cheapest, self.own = space, cheapest, own
        costs, moved = space.costs, space.values != space.values[space.genes, space.present, None]
        self._least_cost = costs[costs > 0].min() if costs.any() else 1.0
        self._most_cost = costs.max(axis=1).sum() + self._least_cost
        # In units of the cheapest such action, so that even a free one counts as 1.
        resort = np.maximum(costs, self._least_cost) * (moved & space.last_resort[:, None])
        self.resort_costs = resort / resort[resort > 0].min() if resort.any() else resort

    def tally(self, vectors: Vectors) -> Tally:
        at = self.space.genes, vectors
        n_changes = (vectors != self.space.present).sum(axis=1)
        return Tally.start(self.space.costs[at].sum(axis=1), self.resort_costs[at].sum(axis=1), n_changes)

    def own_score(self, tally: Tally, row: int, solvers: Sequence[Solver]) -> float:
        """The user's objective for one plan, after the same demerits as the others have."""
        assert self.own is not None
        outcome = PlanOutcome(
            float(tally.cost[row]), int(tally.n_changes[row]), float(tally.loading[row]), solvers
        )
        value = self.own(outcome)
        if not isinstance(value, numbers.Real) or not np.isfinite(value):
            raise OptionError(f"the objective must give one finite number for a plan, not {value!r}")
        return float(value) + _OWN_TIE * tally.n_changes[row] + _OWN_DEMERIT * tally.demerits[row]

    def scores(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        violation = (
            _PER_UNSOLVED * tally.unsolved
            + _PER_VM_QUANTUM * np.ceil(tally.excess_pu / _VM_QUANTUM_PU)
            + np.minimum(_LOADING_QUANTUM * np.ceil(tally.shortfall / _LOADING_QUANTUM), _MOST_SHORTFALL)
        )
        loading = np.minimum(tally.loading, _MOST_LOADING)
        if self.cheapest:
            # Ties go to fewer changes, and then to the larger margin.
            ties = 1e-4 * self._least_cost * (tally.n_changes - loading / (1 + loading))
            return violation, tally.cost + ties + self._most_cost * tally.demerits
        ties = _LOADING_QUANTUM * (tally.n_changes + tally.cost / self._most_cost)
        return violation, ties - loading + _MOST_LOADING * tally.demerits
