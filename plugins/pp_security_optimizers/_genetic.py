"""The settings of Costa's (2012) genetic algorithm, and its six published presets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_security import OptionError
from pp_security.errors import suggestion
from pp_security.search import Search, require_fraction, require_whole
from pp_security_optimizers._evolution import Evolution, rank_probabilities

_COLUMNS = (
    "generations",
    "population",
    "elite",
    "crossover_rate",
    "multipoint_share",
    "mutation_rate",
    "selection_reserve",
    "epidemic",
    "suppression",
    "local_search",
)
# Tables 15, 16, 24, 26, 43 and 46 of the dissertation.
PRESETS: dict[str, tuple[Any, ...]] = {
    "ieee30_flow_n1": (8, 12, 3, 0.8, 0.5, 0.05, 0.1, None, None, None),
    "ieee30_voltage_n1": (60, 10, 3, 0.9, 1.0, 0.01, 0.1, None, (1, 2, 1), None),
    "ieee30_flow_n2": (10000, 18, 13, 1.0, 1.0, 0.05, 0.36, None, None, (1, 5, 1)),
    "ieee30_voltage_n2": (100, 24, 2, 0.7, 0.5, 0.02, 0.1, 14, None, (5, 5, 3)),
    "large_flow_n2": (260, 1000, 900, 0.85, 1.0, 0.01, 0.05, None, None, (5, 4000, 5)),
    "large_voltage_n2": (9000, 45, 9, 0.9, 0.8, 0.12, 0.45, 80, None, (40, 30, 5)),
}


@dataclass(frozen=True, kw_only=True)
class GeneticAlgorithm:
    """Costa's genetic algorithm on bit strings. The defaults are the preset "ieee30_voltage_n2".

    Args:
        generations: How many to run (nge).
        population: Distinct chromosomes in each (tpp).
        elite: The best ones that are carried over (tpe).
        crossover_rate: The chance that a child has two parents (fcr).
        multipoint_share: The share of crossovers that cut anywhere; the rest exchange whole genes (fpc).
        mutation_rate: The chance that one bit of a child flips (tmt). It rises while children are refused.
        selection_reserve: The share of selection that is uniform rather than by rank (psi).
        epidemic: Replace everyone after this many generations without a better best (gsa), or None.
        suppression: (cnt, gss, ges), or None. What `cnt` of the elite hold for `gss` generations in a row
            is refused in children for `ges` generations.
        local_search: (ibl, igb, iip), or None. Every `ibl` generations the leaders exchange genes to make
            `igb` chromosomes, and the best `iip` join the next generation.
        repair: Repair an invalid child. As published, it is thrown away.
    """

    generations: int = 100
    population: int = 24
    elite: int = 2
    crossover_rate: float = 0.7
    multipoint_share: float = 0.5
    mutation_rate: float = 0.02
    selection_reserve: float = 0.1
    epidemic: int | None = 14
    suppression: tuple[int, int, int] | None = None
    local_search: tuple[int, int, int] | None = (5, 5, 3)
    repair: bool = False
    name: str = "genetic"

    def __post_init__(self) -> None:
        require_whole(0, generations=self.generations, elite=self.elite)
        require_whole(2, population=self.population)
        require_whole(1, optional=True, epidemic=self.epidemic)
        require_fraction(crossover_rate=self.crossover_rate, multipoint_share=self.multipoint_share)
        require_fraction(mutation_rate=self.mutation_rate, selection_reserve=self.selection_reserve)
        if self.elite >= self.population:
            raise OptionError(f"elite ({self.elite}) must be less than population ({self.population})")
        for name, triple in (("suppression", self.suppression), ("local_search", self.local_search)):
            if triple is not None and not (isinstance(triple, tuple | list) and len(triple) == 3):
                raise OptionError(f"{name} must be three whole numbers or None, not {triple!r}")
            parts: dict[str, Any] = {f"{name}[{place}]": value for place, value in enumerate(triple or ())}
            require_whole(1, **parts)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> GeneticAlgorithm:
        """A published setting, such as "ieee30_flow_n2" or "large_voltage_n2", with any changes to it."""
        if name not in PRESETS:
            raise OptionError(f"unknown preset {name!r}. {suggestion(name, PRESETS)}")
        settings = dict(zip(_COLUMNS, PRESETS[name], strict=True))
        return cls(**{**settings, "name": f"genetic_{name}", **changes})

    def selection_probabilities(self) -> NDArray[np.float64]:
        """The chance that each rank is chosen as a parent, best first."""
        return rank_probabilities(self.population, self.selection_reserve)

    def run(self, search: Search) -> None:
        """Evolve a population for the set number of generations."""
        Evolution(self, search).run()
