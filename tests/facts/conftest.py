import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import case
from facts.two_areas import SMALL


@pytest.fixture(scope="session")
def system():
    return dyn.DynamicSystem(case("kundur", ["pss"]))


@pytest.fixture(scope="session")
def result(system):
    return pps.place_facts(system, **SMALL, cost_divisor=1e5)
