"""Plans for profiles of load and PV, checked by runpp at their steps."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from planning_nets import at_step
from pp_security.readers import empty_net


def feeder_and_days():
    net = empty_net()
    pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2, 3):
        pp.create_line_from_parameters(net, bus - 1, bus, 6, 0.4, 0.4, 0, 0.4)
        pp.create_load(net, bus, 1.0, 0.6)
    pp.create_sgen(net, 3, 4.0)
    hour = np.arange(96)
    load = pd.DataFrame({k: 0.7 + 0.35 * np.sin((hour - 13 - k) / 24 * 2 * np.pi) for k in range(3)})
    sun = np.maximum(np.sin((hour - 6) / 24 * 2 * np.pi), 0) * np.repeat([1.0, 0.2, 0.7, 0.9], 24)
    return net, {("load", "scaling"): load, ("sgen", "p_mw"): pd.DataFrame({0: 4 * sun})}


@pytest.mark.slow
def test_the_plan_keeps_load_and_pv_apart_and_holds_at_every_step():
    net, profiles = feeder_and_days()
    result = pps.place_capacitors(
        net, profiles=profiles, n_clusters=3, max_banks=5, seed=1, max_evaluations=2000
    )
    levels, steps = result.levels, result.steps
    assert (result.feasible, result.verified, result.base_feasible) == (True, True, False)
    assert levels.hours.sum() == pytest.approx(8760)
    assert levels.hours @ levels.generation_factor / 8760 == pytest.approx(
        profiles["sgen", "p_mw"][0].mean() / 4
    )
    assert levels.factor.max() == pytest.approx(profiles["load", "scaling"].mean(axis=1).max())
    assert levels.generation_factor.min() == 0
    assert levels.generation_factor.max() > 0.9
    assert steps.feasible.all()
    for step in {*range(0, 96, 11), steps.min_vm_pu.idxmin(), steps.max_vm_pu.idxmax()}:
        result.apply(planned := copy.deepcopy(net), level=steps.level[step])
        pp.runpp(planned := at_step(planned, profiles, step), numba=False)
        assert planned.res_bus.vm_pu.between(0.95, 1.05).all()
        assert planned.res_bus.vm_pu.min() == pytest.approx(steps.min_vm_pu[step])
    assert "all 96 steps" in result.summary()


def test_steps_that_no_bank_can_mend_are_counted():
    net, profiles = feeder_and_days()
    profiles["sgen", "p_mw"].loc[36, 0] = 9.0
    result = pps.place_capacitors(net, profiles=profiles, n_clusters=2, seed=1, max_evaluations=300)
    assert result.insecure
    assert not result.steps.feasible[36]


def test_levels_beside_profiles_are_refused():
    net, profiles = feeder_and_days()
    with pytest.raises(pps.OptionError, match="cannot be combined"):
        pps.place_capacitors(net, profiles=profiles, levels=[(1.0, 10.0)])
