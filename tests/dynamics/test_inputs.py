"""Tables, files, events and the command line."""

import copy
import json
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import case, single_machine
from pp_security.cli import main
from pp_security.testing import check_study
from random_nets import network

TABLES = ["machine", "exciter", "governor"]
FAULT = dyn.Fault(8, duration_s=0.1, trip=("line", 9))
SPELT_OUT = [
    {"kind": "fault", "bus": 8},
    {"kind": "Clear fault", "bus": 8, "time_s": 1.1},
    {"kind": "trip", "element": "line", "element_index": 9, "time_s": 1.1},
]


@pytest.fixture(scope="module")
def kundur():
    return dyn.DynamicSystem(case("kundur"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "options"),
    [
        ("simulate", {"events": FAULT, "end_s": 1.5}),
        ("small_signal", {}),
        ("clearing_time", {"bus": 7, "trip": "line 6", "tolerance_s": 0.01}),
    ],
)
def test_contract(study, options):
    net = case("kundur")
    dyn.create_facts(net, "svc", "bus", 7)
    assert not check_study(study, net, options).assumed


def test_every_way_to_write_events_gives_the_same_run(kundur, tmp_path):
    expected = pps.simulate(kundur, events=FAULT, end_s=2)
    (tmp_path / "events.csv").write_text(
        "Kind;Bus;Duration (s);Trip\nFault;8;0,1;line 9\n", encoding="utf-16"
    )
    pd.DataFrame(SPELT_OUT).to_excel(tmp_path / "events.xlsx", index=False)
    saved = json.loads(expected.to_json())["options"]["events"]
    for events in (
        SPELT_OUT[::-1],
        pd.DataFrame(SPELT_OUT),
        tmp_path / "events.csv",
        f"{tmp_path}/events.xlsx",
        saved,
    ):
        pd.testing.assert_frame_equal(pps.simulate(kundur, events=events, end_s=2).vm_pu, expected.vm_pu)


def test_a_column_that_means_nothing_is_named():
    with pytest.warns(pps.SecurityWarning, match="'duration' is not used. Did you mean 'duration_s'"):
        assert dyn.read_events(pd.DataFrame([{"kind": "fault", "bus": 8, "duration": 0.1}])) == (
            dyn.Fault(8),
        )


def test_samples_lie_on_a_grid_and_on_both_sides_of_events(kundur):
    result = pps.simulate(kundur, events=dyn.Fault(8, duration_s=0.083), end_s=1.27, sample_s=0.25, buses=[8])
    times = [0, 0.25, 0.5, 0.75, 1, 1 + 1e-7, 1.083, 1.083 + 1e-7, 1.25, 1.27]
    assert result.vm_pu.index.tolist() == pytest.approx(times, abs=1e-12)
    assert (result.vm_pu[8] < 0.1).tolist() == [False] * 5 + [True] * 2 + [False] * 3
    assert result.branch_p_mw.columns.tolist() == [("line", index) for index in (6, 7, 8, 9)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": {"kind": "falt", "bus": 8}}, "Did you mean 'fault'"),
        ({"events": {"kind": "fault", "bus": 8, "duration": 0.1}}, "Did you mean 'duration_s'"),
        ({"events": {"kind": "fault"}}, "needs bus"),
        ({"events": {"bus": 8}}, "needs a kind"),
        ({"events": {"kind": "fault", "bus": 8, "duration_s": -1}}, "must not be negative"),
        ({"events": {"kind": "fault", "bus": 8, "trip": "line 9"}}, "needs duration_s"),
        ({"events": [("fault", 8)]}, "is not an event"),
        ({"events": dyn.Fault(99)}, "no row 99"),
        ({"events": dyn.ClearFault(8)}, "no fault to clear"),
        ({"events": dyn.Trip("line 99")}, "net.line has no row 99"),
        ({"events": [dyn.Trip("line 9"), dyn.Trip("line 9", time_s=2)]}, "already out of service"),
        ({"events": dyn.Close("gen 1")}, "cannot be brought into service"),
        ({"events": dyn.GenerationStep("load 7", p_mw=1)}, "not a running machine or sgen"),
        ({"events": dyn.Fault(8, time_s=100)}, r"every event \(100 s\)"),
        ({"end_s": 0}, "end_s must be a positive number"),
        ({"end_s": 1e9}, "at most 10,000,000 steps"),
        ({"buses": [99]}, "no row 99"),
    ],
)
def test_bad_options(kundur, options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.simulate(kundur, **options)


def test_what_cannot_be_modelled_is_refused_by_name():
    net = single_machine()
    pp.create_switch(net, 0, pp.create_bus(net, 100), "b", index=4)
    with pytest.raises(pps.UnsupportedError, match=r"net.ext_grid, row 0: is an infinite bus"):
        pps.simulate(net, events=dyn.Fault(1))
    assert pps.simulate(net, events=dyn.Switch(4, closed=False)).n_lost_buses == 1
    net.line.loc[1, "x_ohm_per_km"] = -400.0
    dyn.create_facts(net, "tcsc", "line", 1)
    with pytest.raises(pps.UnsupportedError, match=r"net.line, row 1: .*positive reactance"):
        pps.simulate(net)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("machine", "h_s", 0.0, "net.machine.h_s, row 1: must be positive"),
        ("machine", "xq_pu", np.nan, "net.machine.xq_pu, row 1: a round_rotor machine needs a value"),
        ("machine", "x2_pu", 0.5, "net.machine.x2_pu, row 1: must not be above xd1_pu"),
        ("machine", "element_index", 77, "net.gen has no row 77"),
        ("machine", "model", "classical", "net.exciter, row 1: a classical machine has no field winding"),
        ("exciter", "efd_max_pu", 2.0, "net.exciter.efd_max_pu, row 1: .* field voltage of 2.776"),
        ("exciter", "tb_s", 0, "net.exciter.tb_s, row 1: must be positive, unless ta_s"),
        ("governor", "valve_max_pu", 0.5, "net.governor.valve_max_pu, row 1: the power flow needs"),
    ],
)
def test_bad_data_is_named(table, column, value, message):
    net = case("ieee14")
    net[table][column] = net[table][column].astype(object)
    net[table].loc[1, column] = value
    with pytest.raises(pps.DataError, match=message):
        pps.simulate(net)


def test_a_gen_without_data_is_named_unless_it_is_off():
    net = case("wscc9")
    net.machine = net.machine.drop(2)
    with pytest.raises(pps.DataError, match=r"net.gen, row 3: has no machine"):
        pps.small_signal(net)
    net.gen.loc[3, "in_service"] = False
    assert pps.small_signal(net).shape_pu.index.tolist() == [("ext_grid", 1), ("gen", 2)]


def test_a_control_out_of_service_is_absent():
    net = case("kundur")
    net.pss["in_service"] = False
    np.testing.assert_allclose(
        pps.small_signal(net).eigenvalues, pps.small_signal(case("kundur", ["pss"])).eigenvalues
    )


@pytest.mark.parametrize(
    ("arguments", "columns", "message"),
    [
        (("upfc", "bus", 7), {}, "unknown FACTS device"),
        (("svc", "line", 6), {}, "stands at a bus"),
        (("svc", "bus", 7), {"damping_k_pu": 1}, "needs a branch to measure"),
        (("svc", "bus", 7), {"u_min_pu": 0.1}, "must not be positive"),
        (("tcsc", "line", 6), {"xc_max_fraction": 1}, "at most 0.95"),
        (("tcsc", "line", 6), {"rating_mvar": 10}, "has no rating_mvar"),
    ],
)
def test_a_bad_device_is_not_created(arguments, columns, message):
    net = case("kundur")
    with pytest.raises(pps.SecurityError, match=message):
        dyn.create_facts(net, *arguments, **columns)
    assert "facts" not in net


def test_typical_data_fills_only_the_gaps_and_is_flagged_everywhere():
    net = case("ieee14")
    for table in TABLES:
        net[table] = net[table][net[table].element_index != 3]
    own = net.machine.copy()
    assert pps.simulate(net, typical_data=True, end_s=0.1).assumed
    assert len(net.machine) == 4
    assert dyn.add_typical_data(net) == [("gen", 3)]
    assert dyn.add_typical_data(net) == []
    pd.testing.assert_frame_equal(net.machine.loc[own.index, own.columns], own, check_dtype=False)
    net = pp.from_json_string(pp.to_json(net))
    for result in (
        pps.simulate(net, end_s=0.1),
        pps.small_signal(net),
        pps.clearing_time(net, bus=5, max_s=0.02),
    ):
        assert result.assumed
        assert "Typical data is assumed for 1 of 5 machines" in result.summary()
        assert "typical data" in result.plot().get_title()


@pytest.mark.parametrize("model", ["classical", "round_rotor"])
def test_typical_data_gives_a_stable_grid(model):
    net = network("case39")
    dyn.add_typical_data(net, model=model, ext_grids=True)
    assert pps.small_signal(net).stable
    assert pps.simulate(net, events=dyn.Fault(15, duration_s=0.05)).stable


def test_typical_data_suits_units_that_absorb_much_reactive_power():
    assert pps.small_signal(network("case24_ieee_rts"), typical_data=True).stable


def test_data_loads_from_a_workbook_and_from_a_folder_by_bus(tmp_path):
    source, net = case("ieee14"), case("ieee14", TABLES)
    expected = pps.small_signal(source).eigenvalues
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        for table in TABLES:
            source[table].to_excel(book, sheet_name=f"{table}s".title(), index=False)
            by_bus = source[table].filter(regex="_").rename(columns={"element_index": "Bus"})
            (tmp_path / "csv").mkdir(exist_ok=True)
            by_bus.to_csv(
                tmp_path / "csv" / f"{table}.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig"
            )
    np.testing.assert_allclose(pps.small_signal(net, data=tmp_path / "data.xlsx").eigenvalues, expected)
    assert "machine" not in net
    for _ in range(2):
        dyn.load_dynamics(net, tmp_path / "csv")
        assert net.machine.index.tolist() == [0, 1, 2, 3, 4]
        np.testing.assert_allclose(pps.small_signal(net).eigenvalues, expected)


def test_devices_load_with_the_settings_of_their_type():
    net = case("kundur")
    rows = [
        {"device": "SVC", "bus": 7, "rating_mvar": 50},
        {"device": "tcsc", "element": "line", "element_index": 6},
    ]
    dyn.load_dynamics(net, facts=pd.DataFrame(rows))
    assert net.facts[["device", "element_index", "k_pu"]].to_numpy().tolist() == [
        ["svc", 7, 10],
        ["tcsc", 6, 0.05],
    ]


def test_a_refused_file_loads_nothing(tmp_path):
    source, net = case("ieee14"), case("ieee14", TABLES)
    source.exciter.assign(te_s=-1).to_csv(tmp_path / "avr.csv", index=False)
    with pytest.raises(pps.FileError, match=r"avr.csv: .*te_s.*must be positive"):
        dyn.load_dynamics(net, machine=source.machine, exciter=tmp_path / "avr.csv")
    assert "machine" not in net
    with pytest.raises(pps.FileError, match="holds no file or sheet named machine"):
        dyn.load_dynamics(net, tmp_path)
    pp.create_gen(net, 2, 1.0, 1.03, index=20)
    by_bus = source.machine.drop(columns="element").rename(columns={"element_index": "bus"})
    with pytest.raises(pps.DataError, match="bus 2 has gen 2, gen 20"):
        dyn.load_dynamics(net, machine=by_bus)
    with pytest.warns(pps.SecurityWarning, match="Did you mean 'efd_max_pu'"):
        dyn.load_dynamics(net, exciter=source.exciter.rename(columns={"efd_max_pu": "efd_max"}))


def test_a_system_is_a_snapshot_that_pickles():
    net = case("kundur")
    system = dyn.DynamicSystem(net)
    net.machine["h_s"] = 1.0
    scenario = dyn.Scenario(system, FAULT, end_s=2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scenario)).run().vm_pu, scenario.run().vm_pu)
    assert copy.copy(system).net.machine.h_s.min() > 6


def test_the_command_line_takes_events_as_flags_and_from_toml(kundur, tmp_path, capsys):
    def run(*arguments):
        code = main([*map(str, arguments), "--json"])
        return code, json.loads(capsys.readouterr().out)

    expected = pps.simulate(kundur, events=FAULT, end_s=2).max_spread_degree
    (tmp_path / "run.toml").write_text(
        '[[simulate.events]]\nkind = "fault"\nbus = 8\nduration_s = 0.1\ntrip = ["line", 9]\n'
    )
    for options in (
        ["--events", "kind=fault,bus=8,duration_s=0.1,trip=line 9"],
        ["--events", "kind=fault,bus=8,duration_s=0.1", "--events", "kind=trip,element=line 9,time_s=1.1"],
        ["--options", tmp_path / "run.toml"],
    ):
        code, answer = run("simulate", "kundur", "--end-s", 2, *options)
        assert (code, answer["max_spread_degree"]) == (0, pytest.approx(expected))
    assert run("simulate", "wscc9", "--events", "kind=fault,bus=7,duration_s=0.5")[0] == 1
    assert run("clearing-time", "wscc9", "--bus", 7, "--trip", "line 5")[1]["seconds"] == pytest.approx(
        0.1626, abs=1e-3
    )
    assert run("small-signal", "ieee14", "--typical-data")[1]["assumed"]
