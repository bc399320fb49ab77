"""Load that an outage cuts off is supplied again by switching."""

import copy
import itertools

import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_security as pps
from controls.remedy_nets import (
    after,
    corridor,
    is_radial,
    keeps_limits,
    moves,
    only,
    supplies_all,
)
from pp_security_controls import Switching

LINE = ("line", 0)


@pytest.mark.parametrize(
    ("build", "lines"),
    [
        (pn.create_cigre_network_mv, [1, 2, 4, 7, 10]),
        pytest.param(pn.create_cigre_network_mv, None, marks=pytest.mark.slow, id="cigre-every-line"),
        pytest.param(pn.mv_oberrhein, None, marks=pytest.mark.slow, id="oberrhein-every-line"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_open_rings_are_resupplied_as_by_an_exhaustive_search(build, lines):
    net, band = build(), (0.9, 1.1)
    net.load["scaling"] *= 0.7
    ties = net.switch.index[~net.switch.closed].tolist()
    outages = [("line", index) for index in lines or net.line.index]
    options = {"min_vm_pu": band[0], "max_vm_pu": band[1]}
    result = pps.remedies(net, outages=outages, controls=Switching(index=ties), **options)
    choices = [chosen for count in range(len(ties) + 1) for chosen in itertools.combinations(ties, count)]
    for case in result.cases.itertuples():
        fewest = None
        for closed in choices:
            trial = copy.copy(net)
            trial.switch, trial.line = net.switch.copy(), net.line.copy()
            trial.switch.loc[list(closed), "closed"] = True
            trial.line.loc[case.outage[0][1], "in_service"] = False
            if is_radial(trial) and not pp.topology.unsupplied_buses(trial) & set(net.load.bus):
                pp.runpp(trial, numba=False)
                if keeps_limits(trial, band):
                    fewest = len(closed)
                    break
        assert (case.status in ("cleared", "secure")) == (fewest is not None)
        assert fewest in (None, case.n_actions)
        assert is_radial(after(net, result, case.outage))
    assert (result.cases.status == "cleared").sum() >= 2


def test_load_is_moved_to_another_feeder_and_the_grid_stays_radial():
    net = pn.create_cigre_network_mv(with_der="all")
    result = pps.remedies(net, outages="line 0")
    mended = after(net, result, "line 0")
    assert (is_radial(mended), supplies_all(mended), keeps_limits(mended)) == (True, True, True)
    assert only(result).lost_load_before_mw > 4


def test_a_faulted_switch_and_a_spare_line_stay_as_they_are():
    net = corridor(p_mw=50.0)
    net.line.loc[1, "in_service"] = False
    result = pps.remedies(net, outages=[LINE])
    assert only(result).lost_load_mw == 50
    assert "spare_lines" in result.summary()
    assert moves(pps.remedies(net, outages=[LINE], controls=Switching(spare_lines=True))) == {("line", 1): 1}
    pp.create_switch(net, 0, 0, "l")
    assert only(pps.remedies(net, outages="switch 0")).status == "not_cleared"
