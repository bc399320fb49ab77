"""Search over integer vectors: a `Problem` scores them, and an `Optimizer` proposes them."""

from pp_security.checks import require_fraction, require_whole
from pp_security.search._checks import resolve_seed
from pp_security.search._generations import as_quantity, plot_generations
from pp_security.search._minimize import Optimizer, find_optimizer, minimize
from pp_security.search._parameter_study import ParameterStudyResult, parameter_study
from pp_security.search._problem import Problem, Scores
from pp_security.search._result import SearchResult
from pp_security.search._search import Candidate, ScoreCache, Search, Stop
from pp_security.search._space import Vectors
from pp_security.search._subsets import SubsetProblem

__all__ = [
    "Candidate",
    "Optimizer",
    "ParameterStudyResult",
    "Problem",
    "ScoreCache",
    "Scores",
    "Search",
    "SearchResult",
    "Stop",
    "SubsetProblem",
    "Vectors",
    "as_quantity",
    "find_optimizer",
    "minimize",
    "parameter_study",
    "plot_generations",
    "require_fraction",
    "require_whole",
    "resolve_seed",
]
