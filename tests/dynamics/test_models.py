"""Standard models against their transfer functions, the released tables, and PSS/E's curves."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
from scipy import signal

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics import psse
from dynamics.records import RECORDS, write_case
from dynamics.systems import _empty, case, single_machine
from pp_security.registry import default_registry
from pp_security_dynamics import blocks


def values(model, **changes):
    names = default_registry().collect("register_dynamic_models")[model].parameters.split()
    return dict(zip(names, map(float, RECORDS[model].replace("'", "").split()), strict=True)) | changes


def alone(p_mw):
    """A unit of 100 MVA with a load at its terminals."""
    net = copy.deepcopy(_empty())
    pp.create_bus(net, 20.0)
    pp.create_gen(net, 0, p_mw, slack=True, sn_mva=100)
    pp.create_load(net, 0, p_mw)
    return net


def lag(s, seconds):
    return 1 / (1 + s * seconds)


def _fed_back(forward, s, p):
    return forward / (1 + forward * s * p.kf * lag(s, p.tf))


def _dc(s, p):
    lead = (1 + s * p.tc) * lag(s, p.tb) if hasattr(p, "tb") else 1
    return lag(s, p.tr) * _fed_back(lead * p.ka * lag(s, p.ta) / (p.ke + s * p.te), s, p)


def _st1(s, p):
    second = (1 + s * p.tc1) * lag(s, p.tb1) if hasattr(p, "tb1") else 1
    return lag(s, p.tr) * _fed_back(second * (1 + s * p.tc) * lag(s, p.tb) * p.ka * lag(s, p.ta), s, p)


def _st4(s, p):
    """The source voltage KP V multiplies the output, which feeds V back a second time."""
    inner = (p.kpm + p.kim / s) * p.kp
    return (lag(s, p.tr) * (p.kpr + p.kir / s) * lag(s, p.ta) * inner - 1) / (1 + inner * p.kg)


def _steam(s, p):
    stages = lag(s, p.t4) * (p.k1 + lag(s, p.t5) * (p.k3 + lag(s, p.t6) * p.k5))
    return p.k * (1 + s * p.t2) * lag(s, p.t1) * lag(s, p.t3) * stages


def _hydro(s, p):
    gate, control = 0.6 / p.at + p.qnl, (1 + s * p.tr) / (p.r_temporary * p.tr * s) * lag(s, p.tf)
    water = (1 - (gate - p.qnl) * p.tw * s) / (1 + gate * p.tw * s / 2)
    return control / (1 + control * p.r) * lag(s, p.tg) * p.at * water + p.dturb * gate


@pytest.mark.parametrize(
    ("model", "changes", "gain", "order"),
    [
        ("IEEET1", {}, _dc, 5),
        ("EXDC1", {}, _dc, 6),
        ("EXST1", {}, _st1, 5),
        ("ESST1A", {}, _st1, 6),
        ("ESST4B", {"kc": 0}, _st4, 4),
        ("ESST4B", {"kc": 0, "kg": 0.15, "kim": 4}, _st4, 5),
    ],
)
def test_an_exciter_on_open_circuit_has_the_poles_of_its_transfer_function(model, changes, gain, order):
    net, parameters = alone(0.0), values(model, **changes)
    dyn.create_model(net, "GENROU", "gen", 0, **values("GENROU", s10=0, x2=0.3, xq1=0.3))
    dyn.create_model(net, model, "gen", 0, **parameters)
    s = pps.small_signal(net).eigenvalues.to_numpy()
    s = s[np.abs(s + 1 / 0.6) > 1e-6]  # the q axis, which no control reaches
    assert len(s) + (s.imag > 0).sum() == order
    assert gain(s, SimpleNamespace(**parameters)) == pytest.approx(-(1 + 7 * s), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "changes", "gain", "order"),
    [
        ("TGOV1", {}, lambda s, p: lag(s, p.t1) * (1 + s * p.t2) * lag(s, p.t3) / p.r + p.dt, 3),
        ("HYGOV", {}, _hydro, 5),
        ("IEEEG1", {}, _steam, 6),
        ("WSIEG1", {}, _steam, 6),
    ],
)
def test_a_governor_on_its_own_load_has_the_poles_of_its_transfer_function(model, changes, gain, order):
    net, parameters = alone(60.0), values(model, **changes)
    dyn.create_model(net, "GENCLS", "gen", 0, h=4, d=0, x_source=0.3)
    dyn.create_model(net, model, "gen", 0, **parameters)
    s = pps.small_signal(net).eigenvalues.to_numpy()
    assert len(s) + (s.imag > 0).sum() == order
    assert gain(s, SimpleNamespace(**parameters)) == pytest.approx(-8 * s, rel=1e-4)


def _ggov1_unit(**changes):
    net = alone(60.0)
    dyn.create_model(net, "GENCLS", "gen", 0, h=4, d=0, x_source=0.001)
    dyn.create_model(net, "GGOV1", "gen", 0, **values("GGOV1", **changes))
    return net


def test_ggov1_follows_the_step_response_of_its_transfer_function():
    p, s = SimpleNamespace(**values("GGOV1")), np.poly1d([1, 0])
    pid = (p.kpgov * s + p.kigov) * (1 + p.tdgov * s) + p.kdgov * s**2
    top = pid * p.kturb * (1 + p.tc * s)
    bottom = s * (1 + p.tdgov * s) * (1 + p.tact * s) * (1 + p.tb * s)
    # 2 H s dw = G (-dw - R dP / (1 + s Tpelec)) - dP
    measured = 1 + p.tpelec * s
    system = (-(top * p.r + bottom * measured)).coeffs, ((8 * s * bottom + top) * measured).coeffs
    time_s, response = signal.step(system, T=np.arange(0, 20, 0.1))
    result = pps.simulate(_ggov1_unit(), events=dyn.LoadStep(0, p_mw=1, time_s=0), end_s=20)
    slip = np.interp(time_s, result.frequency_hz.index, result.frequency_hz["gen", 0] / 50 - 1)
    assert slip == pytest.approx(0.01 * response, abs=0.01 * np.abs(0.01 * response).max())


def test_ggov1_settles_at_its_load_limit():
    result = pps.simulate(_ggov1_unit(ldref=0.62), events=dyn.LoadStep(0, p_mw=3), end_s=80)
    assert result.pm_mw["gen", 0].iloc[-1] == pytest.approx(62, abs=0.02)


@pytest.mark.parametrize(
    "models",
    [
        ["GENCLS", "GAST"],
        ["GENROU", "IEEET1", "TGOV1", "STAB1"],
        ["GENROU", "EXDC1", "IEEEG1"],
        ["GENROU", "ESAC1A", "WSIEG1"],
        ["GENSAL", "EXAC1", "HYGOV"],
        ["GENSAL", "SCRX"],
        ["GENROU", "EXST1", "GGOV1", "IEEEST"],
        ["GENROU", "ESST1A", "IEEEST"],
        ["GENROU", "ESST4B", "GGOV1"],
        ["REGCA1", "REECA1", "REPCA1"],
        ["REGCA1", "REECB1", "REPCA1"],
    ],
    ids="-".join,
)
@pytest.mark.filterwarnings("ignore:.*source_x_pu")
def test_each_model_starts_flat_has_stable_modes_and_returns_from_a_fault(tmp_path, models):
    raw, dyr = write_case(tmp_path, models)
    system = pickle.loads(pickle.dumps(dyn.DynamicSystem(pps.read_net(raw), data=dyr)))
    result = pps.simulate(system, events=dyn.Fault(3, duration_s=0.08), end_s=30)
    assert np.ptp(result.vm_pu.loc[:1.0].to_numpy(), axis=0).max() < 1e-7
    assert result.vm_pu.iloc[-1].to_numpy() == pytest.approx(result.vm_pu.iloc[0].to_numpy(), abs=2e-3)
    assert not result.insecure
    modes = pps.small_signal(system)
    assert modes.stable
    states = " ".join(modes.participation.index.get_level_values("state"))
    assert all(name.lower() in states for name in models if name != "GENCLS")


def test_diagrams_and_released_tables_agree_with_devices_and_mix_on_one_unit():
    native, drawn = case("wscc9"), case("wscc9")
    for net in (native, drawn):
        dyn.create_facts(net, "statcom", "bus", 8)
        dyn.create_governor(net, "gen", net.gen.index[0], r_pu=0.05, t1_s=0.4, t2_s=2, t3_s=7)
    governor = drawn.pop("governor")
    for row in drawn.machine.itertuples():
        parameters = {"h": row.h_s, "d": row.d_pu, "x_source": row.xd1_pu, "sn_mva": row.sn_mva}
        dyn.create_model(drawn, "GENCLS", row.element, row.element_index, **parameters)
    drawn["governor"] = governor
    assert drawn.machine.empty
    one, other = (pps.simulate(net, events=dyn.Fault(7, duration_s=0.08)) for net in (native, drawn))
    for curve in ("vm_pu", "delta_degree", "pm_mw", "facts_q_mvar"):
        expected = getattr(one, curve)
        assert getattr(other, curve)[expected.columns].to_numpy() == pytest.approx(
            expected.to_numpy(), abs=1e-6
        )


@pytest.mark.parametrize(("shares", "exponent"), [({}, 2), ({"p_current": 1}, 1), ({"p_power": 1}, 0)])
def test_a_zip_load_follows_its_voltage(shares, exponent):
    net = single_machine()
    bus = pp.create_bus(net, 100.0)
    line = pp.create_line_from_parameters(net, 0, bus, 1.0, 0.0, 10.0, 0.0, 1.0)
    dyn.create_model(net, "ZIP", "load", pp.create_load(net, bus, 40.0), **shares)
    result = pps.simulate(net, events=dyn.Fault(0, duration_s=0.1, x_pu=0.8), end_s=2)
    ratio = result.vm_pu[bus] / result.vm_pu[bus].iloc[0]
    assert ratio.min() < 0.9
    assert result.branch_p_mw["line", line].to_numpy() == pytest.approx(
        40 * ratio.to_numpy() ** exponent, abs=1e-3
    )


def test_an_sgen_without_data_is_a_current_limited_inverter_and_says_so():
    net = single_machine()
    pp.create_sgen(net, 0, 18.0, sn_mva=20.0)
    net.machine["h_s"] = 1e4
    result = pps.simulate(net, events=dyn.Fault(0, duration_s=0.3, x_pu=0.45), end_s=2)
    vm, output = result.vm_pu[0][1.3], result.signals["sgen", 0].loc[1.3] / 20
    iq = 2 * (0.9 - vm)
    assert 0.9 / vm > np.sqrt(1.1**2 - iq**2)
    assert output.q_mvar / vm == pytest.approx(iq, abs=1e-3)
    assert output.p_mw / vm == pytest.approx(np.sqrt(1.1**2 - iq**2) * min(1, vm / 0.4 - 1), abs=1e-3)
    assert result.assumed
    assert "inverter is assumed for 1 unit" in result.summary()


def test_reeca1_gives_the_reactive_current_of_its_gain_in_a_dip_and_holds_it():
    net = single_machine()
    pp.create_sgen(net, 0, 1.0, sn_mva=10.0)
    dyn.create_model(net, "REGCA1", "sgen", 0, **values("REGCA1"))
    dyn.create_model(net, "REECA1", "sgen", 0, **values("REECA1", thld=0.4, iqfrz=0.25))
    dyn.create_model(net, "GENCLS", "gen", 0, h=0, d=0, x_source=0.3, sn_mva=100)
    result = pps.simulate(net, events=dyn.Fault(0, duration_s=0.5, x_pu=0.3), end_s=3)
    vm = result.vm_pu[0]
    iq = result.signals["sgen", 0, "q_mvar"] / 10 / vm
    assert iq[1.5] == pytest.approx(2 * (1 - vm[1.5] - 0.05), abs=1e-3)
    assert (iq[1.85], iq[2.5]) == pytest.approx((0.25, 0.0), abs=1e-3)


def test_a_plugin_adds_a_model_and_a_faulty_one_is_named():
    def droop(p, u):
        return u.lag("power", u.pm0 - blocks.deadband(u.slip, -p.band, p.band) / p.r, 0.5)

    class Plugin:
        @pps.hookimpl
        def register_dynamic_models(self):
            wrong = dyn.DynamicModel("WRONG", "governor", "r", lambda p, u: u.slip / p.r)
            return [dyn.DynamicModel("DROOP", "governor", "r band", droop), wrong]

    net = alone(60.0)
    dyn.create_model(net, "GENCLS", "gen", 0, h=4, d=0, x_source=0.001)
    pps.register(Plugin, "droop")
    try:
        dyn.create_model(net, "DROOP", "gen", 0, r=0.05, band=0.001)
        result = pps.simulate(net, events=dyn.LoadStep(0, p_mw=2), end_s=20)
        assert result.frequency_hz.iloc[-1, 0] == pytest.approx(50 * (1 - 0.001 - 0.05 * 0.02), abs=1e-4)
        dyn.create_model(net, "WRONG", "gen", 0, r=0.05)
        with pytest.raises(pps.PluginError, match="WRONG does not start"):
            pps.simulate(net)
    finally:
        pps.unregister("droop")
    with pytest.raises(pps.DataError, match="unknown model 'WRONG'"):
        pps.simulate(net)


@pytest.mark.parametrize("name", psse.CASES)
def test_the_curves_of_psse_are_met(reference_data, name):
    shares = psse.errors(reference_data / "dynamics-psse", name)
    assert all(0 <= share < 1 for share in shares.values()), shares


@pytest.mark.parametrize(
    ("raw", "dyr"),
    [("savnw", "savnw"), ("tamu500_v23", "tamu500"), ("wecc240", "wecc240"), ("ACTIVSg2000", "ACTIVSg2000")],
)
@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
def test_real_files_start_flat_and_ride_through_a_line_trip(reference_data, raw, dyr):
    folder = reference_data / "real-files"
    net = pps.read_net(folder / f"{raw}.raw")
    system = dyn.DynamicSystem(net, data=folder / f"{dyr}.dyr", flow="realistic")
    twins = net.line.index[net.line.duplicated(["from_bus", "to_bus"]) & net.line.in_service]
    line = psse.line_flows_mw(system)[twins].idxmax()
    result = pps.simulate(system, events=dyn.Trip(("line", line)), sample_s=0.05)
    assert np.nanmax(np.ptp(result.vm_pu.loc[:1.0].to_numpy(), axis=0)) < 1e-7
    assert result.stable
    assert not result.n_lost_buses
    assert 1e-5 < np.nanmax(np.abs(result.vm_pu.iloc[-1] - result.vm_pu.iloc[0])) < 0.1
