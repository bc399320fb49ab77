import sys

import numpy as np
import pytest

from pp_security import OptionError
from pp_security.search import Scores, Stop, minimize
from search.problems import Function

CENTRE = np.array([0, 9, 3, 7, 0, 9, 5, 1])


def bowl(vectors):
    return Scores(((vectors - CENTRE) ** 2).sum(axis=1), violation=vectors[:, 6] - 4)


@pytest.mark.parametrize("name", ["pymoo_ga", "pymoo_nsga2"])
def test_it_finds_the_constrained_optimum_among_a_hundred_million(name):
    result = minimize(Function(bowl, 0, [9] * 8, origin=0), name, seed=1, stop=Stop(target=1))
    assert result.vector.tolist() == [0, 9, 3, 7, 0, 9, 4, 1]


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymoo", None)
    with pytest.raises(OptionError, match=r"pp-security\[pymoo\]"):
        minimize(Function(bowl, 0, [9] * 8), "pymoo_ga", seed=1)
