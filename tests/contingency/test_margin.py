import copy

import numpy as np
import pytest

import pp_security as pps
from pp_security_contingency import MarginIndex
from random_nets import network, random_net


@pytest.mark.slow
@pytest.mark.parametrize("growth", ["proportional", "slack"])
def test_traced_margins_are_those_of_cpf(growth):
    net = pps.cases.load("ieee14")
    result = pps.contingencies(net, index=MarginIndex(growth), elements=["line", "gen", "bus"], top=3)
    intact = pps.cpf(net, growth=growth).margin_percent
    assert result.cases.traced.all()
    for case in result.cases[np.isfinite(result.cases.severity)].itertuples():
        changed = copy.deepcopy(net)
        changed[case.outage[0][0]].loc[case.outage[0][1], "in_service"] = False
        assert case.margin_percent == pytest.approx(pps.cpf(changed, growth=growth).margin_percent, abs=1e-3)
        assert case.severity == pytest.approx(intact - case.margin_percent, abs=1e-3)
    diverged = result.cases[result.cases.status == "diverged"]
    assert len(diverged)
    assert (diverged.margin_percent < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lambda: network("case30"), lambda: pps.cases.load("brazil107"), lambda: random_net(1)]
)
def test_the_top_is_that_of_tracing_everything(build):
    grid = pps.Grid(build())
    everything = pps.contingencies(grid, index=MarginIndex(traced=1000)).solved
    assert everything.traced.all()
    top = pps.contingencies(grid, index="margin", top=6, n_jobs=2).solved
    np.testing.assert_allclose(top.margin_percent, everything.margin_percent[:6], atol=1e-6)
    estimated = pps.contingencies(grid, index=MarginIndex(traced=0)).solved
    assert not estimated.traced.any()
    both = everything.merge(estimated, on="outage")
    assert both.severity_x.corr(both.severity_y) > 0.9


def test_the_worst_pairs_by_margin():
    grid = pps.Grid(network("case30"))
    everything = pps.contingencies(grid, order=2, index="margin", top=5)
    screened = pps.contingencies(grid, order=2, index="margin", top=5, selector="screening")
    assert screened.n_evaluated < everything.n_evaluated / 3
    assert screened.solved.outage.tolist() == everything.solved.outage.tolist()
    assert screened.plot().get_xlabel() == "Loading margin (%)"


def test_what_has_no_margin_is_refused():
    net = pps.cases.load("ieee14")
    with pytest.raises(pps.OptionError, match="needs solver='newton'"):
        pps.contingencies(net, index="margin", solver="dc")
    with pytest.raises(pps.OptionError, match="unknown growth"):
        pps.contingencies(net, index=MarginIndex("sideways"))
