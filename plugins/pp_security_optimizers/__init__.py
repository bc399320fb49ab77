"""Optimizers for `pp_security.search`. They know nothing of power systems, so each runs on every problem."""

from pp_security import hookimpl
from pp_security.search import Optimizer
from pp_security_optimizers._baselines import Auto, Exhaustive, Greedy, IteratedLocalSearch, LocalSearch
from pp_security_optimizers._brkga import BRKGA, biased_prior
from pp_security_optimizers._clonal import Clonalg, ClonalSelection
from pp_security_optimizers._differential import BinaryDifferentialEvolution
from pp_security_optimizers._genetic import PRESETS as _PRESETS
from pp_security_optimizers._genetic import GeneticAlgorithm
from pp_security_optimizers._pymoo import PymooGA, PymooNSGA2

__all__ = [
    "BRKGA",
    "Auto",
    "BinaryDifferentialEvolution",
    "ClonalSelection",
    "Clonalg",
    "Exhaustive",
    "GeneticAlgorithm",
    "Greedy",
    "IteratedLocalSearch",
    "LocalSearch",
    "PymooGA",
    "PymooNSGA2",
    "biased_prior",
]


@hookimpl
def register_optimizers() -> list[Optimizer]:
    """Each method with its default settings, and the presets."""
    return [
        Auto(),
        Exhaustive(),
        Greedy(),
        LocalSearch(),
        IteratedLocalSearch(),
        GeneticAlgorithm(),
        *(GeneticAlgorithm.preset(name) for name in _PRESETS),
        BinaryDifferentialEvolution(),
        BRKGA(),
        ClonalSelection(),
        ClonalSelection.improved(),
        Clonalg(),
        PymooGA(),
        PymooNSGA2(),
    ]
