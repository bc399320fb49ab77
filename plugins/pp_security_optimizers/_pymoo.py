"""pymoo's GA and NSGA-II (Blank and Deb, 2020) on our problems. pymoo is imported only when one runs."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_security import OptionError
from pp_security.search import Candidate, Search, require_whole
from pp_security_optimizers._population import Generations, best_distinct

# pymoo subtracts scores, so a failed evaluation needs a finite one.
_WORST = 1e100
# A wide spread, since a child that rounds back to its parent is wasted.
_ETA = 3.0


@dataclass(frozen=True, kw_only=True)
class PymooGA:
    """pymoo's genetic algorithm, with rounded simulated binary crossover and polynomial mutation.

    It needs the extra `pp-security[pymoo]`. The first population is the problem's starts and samples.

    Args:
        population: Individuals.
        patience: Stop after this many generations without a better best.
        generations: Stop after this many in any case.
    """

    population: int = 50
    patience: int = 25
    generations: int = 500
    name: str = "pymoo_ga"

    def __post_init__(self) -> None:
        require_whole(4, population=self.population)
        require_whole(1, patience=self.patience, generations=self.generations)

    def run(self, search: Search) -> None:
        """Step pymoo's algorithm from outside, so that the search's cache and stopping rules apply."""
        if importlib.util.find_spec("pymoo") is None:
            raise OptionError(f"the optimizer {self.name!r} needs pymoo: pip install 'pp-security[pymoo]'")
        known = best_distinct([*search.starts, *filter(None, [search.origin])], self.population)
        drawn = search.score(search.problem.sample(self.population, search.rng))
        first = best_distinct(known + drawn, self.population)
        algorithm = self._set_up(search, first)
        generations = Generations(search, first, self.generations, self.patience)
        population = first
        for _ in generations:
            # There are no offspring once mating finds nothing that the population lacks.
            if (offspring := algorithm.ask()) is None:
                return
            scored = search.score(offspring.get("X"))
            violation = np.minimum([[member.score[0]] for member in scored], _WORST)
            objectives = np.clip(self._objectives(search, scored), -_WORST, _WORST)
            offspring.set(
                "X", np.array([member.vector for member in scored]), "F", objectives, "G", violation
            )
            algorithm.tell(infills=offspring)
            known_now = {member.vector.tobytes(): member for member in [*population, *scored]}
            survivors = algorithm.pop.get("X").astype(np.int64)
            population = [known_now[vector.tobytes()] for vector in survivors]
            generations.report(population)

    def _set_up(self, search: Search, first: list[Candidate]) -> Any:
        from pymoo.core.problem import Problem
        from pymoo.core.termination import NoTermination
        from pymoo.operators.crossover.sbx import SBX
        from pymoo.operators.mutation.pm import PM
        from pymoo.operators.repair.rounding import RoundingRepair

        rounded = {"eta": _ETA, "vtype": float, "repair": RoundingRepair()}
        algorithm = self._algorithm()(
            pop_size=self.population,
            sampling=np.array([member.vector for member in first]),
            crossover=SBX(**rounded),
            mutation=PM(**rounded),
        )
        # Half a step of room at each end gives the end values the same chance as the others.
        ranges = {"xl": search.problem.lower - 0.499, "xu": search.problem.upper + 0.499}
        n_objectives = self._objectives(search, first).shape[1]
        shape = Problem(n_var=search.problem.n_genes, n_obj=n_objectives, n_ieq_constr=1, vtype=int, **ranges)
        algorithm.setup(shape, termination=NoTermination(), seed=int(search.rng.integers(2**32)))
        return algorithm

    def _algorithm(self) -> Any:
        from pymoo.algorithms.soo.nonconvex.ga import GA

        return GA

    def _objectives(self, search: Search, scored: list[Candidate]) -> np.ndarray:
        return np.array([[member.score[1]] for member in scored])


@dataclass(frozen=True, kw_only=True)
class PymooNSGA2(PymooGA):
    """pymoo's NSGA-II (Deb and others, 2002), with the settings of `PymooGA`.

    Its second objective is a plan's size, the number of genes that differ from the origin, so it keeps the
    best plan of each size. A problem without an origin has only the first.
    """

    name: str = "pymoo_nsga2"

    def _algorithm(self) -> Any:
        from pymoo.algorithms.moo.nsga2 import NSGA2

        return NSGA2

    def _objectives(self, search: Search, scored: list[Candidate]) -> np.ndarray:
        first, origin = super()._objectives(search, scored), search.problem.origin
        if origin is None:
            return first
        return np.column_stack([first, [(member.vector != origin).sum() for member in scored]])
