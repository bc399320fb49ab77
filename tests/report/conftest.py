from types import SimpleNamespace

import pytest

import pp_security as pps
from report.grids import hostile


@pytest.fixture
def add_sections():
    def add(*sections):
        pps.register(SimpleNamespace(register_report_sections=pps.hookimpl(lambda: sections)), "own sections")

    add()
    yield add
    pps.unregister("own sections")


@pytest.fixture(scope="session")
def hostile_result():
    return pps.assess(hostile())


@pytest.fixture(scope="session")
def ieee14_result():
    return pps.assess(pps.cases.load("ieee14"), skip="plan")
