"""N-1 over profiles, against runpp at sampled steps."""

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import pp_security as pps
from planning_nets import at_step, day, extremes, ring
from pp_security.cli import main
from pp_security.limits import create_interface
from pp_security_planning import read_profiles
from pp_security_planning._time import side_by_side
from pp_security_planning._time.blocks import Work
from random_nets import random_net

FIGURES = ["max_loading_percent", "min_vm_pu", "max_vm_pu"]


def with_a_limited_gen():
    net = ring()
    pp.create_gen(net, 3, 5.0, 1.01, min_q_mvar=-3, max_q_mvar=3)
    return net


@pytest.mark.parametrize("build", [ring, with_a_limited_gen])
def test_sampled_steps_agree_with_runpp(build):
    net, profiles = build(), day()
    result = pps.over_time(net, profiles=profiles, flow={"release_q_lims": False})
    assert result.steps.index.equals(profiles["load", "p_mw"].index)
    assert set(result.steps.secure) == {True, False}
    assert result.insecure_hours == (~result.steps.secure).sum() / 2
    for position in (0, 12, 37):
        found, row = (
            extremes(at_step(net, profiles, position), enforce_q_lims=True),
            result.steps.iloc[position],
        )
        expected = found.loading.max(), found.lowest.min(), found.highest.max()
        assert row[FIGURES].tolist() == pytest.approx(expected, rel=1e-6)
        assert row.secure == (expected[0] <= 100 and expected[1] >= 0.9)
        assert row.worst_outage == (("line", found.loading.idxmax()),)
    worst = result.by_element.xs("overload", level="kind").iloc[0]
    found = extremes(result.net_at(worst.step), enforce_q_lims=True)
    assert (worst.value, worst.outage) == (
        pytest.approx(found.loading.max()),
        (("line", found.loading.idxmax()),),
    )
    assert worst.value == result.steps.max_loading_percent.max()
    assert result.plot().get_legend()
    assert result.plot(kind="calendar", column="min_vm_pu").collections


@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
@pytest.mark.parametrize("seed", range(4))
def test_steps_side_by_side_equal_steps_one_by_one(seed, monkeypatch):
    net, rng = random_net(seed), np.random.default_rng(seed)
    for table in ("svc", "ssc", "tcsc"):
        net[table]["in_service"] = False
    net.switch["in_ka"] = np.nan
    profiles = {
        "load.scaling": pd.DataFrame(rng.uniform(0.5, 1.1, (16, len(net.load))), columns=net.load.index)
    }
    options = {"profiles": profiles, "flow": "runpp", "elements": ["default", "load", "sgen", "line_circuit"]}
    fast = pps.over_time(net, **options)
    monkeypatch.setattr(side_by_side, "applies", lambda *_: False)
    slow = pps.over_time(net, **options)
    pd.testing.assert_frame_equal(*(r.steps.drop(columns="worst_outage") for r in (fast, slow)), atol=1e-4)


def test_a_step_without_a_solution_is_an_insecure_row():
    profiles = day()
    profiles["load", "p_mw"].iloc[[3, 4], 0] = [560.0, 5000.0]
    steps = pps.over_time(ring(), profiles=profiles, max_loading_percent=None, min_vm_pu=None).steps
    assert np.flatnonzero(~steps.secure).tolist() == [3, 4]
    assert steps.n_diverged.iloc[3] > 0
    assert np.flatnonzero(~steps.converged).tolist() == [4]


def test_load_on_a_spur_is_lost_unless_that_is_allowed():
    net = ring()
    line = pp.create_line_from_parameters(net, 0, spur := pp.create_bus(net, 110), 5, 0.1, 0.4, 10, 1.0)
    profiles = {("load", "p_mw"): pd.DataFrame({pp.create_load(net, spur, 1.0): np.arange(20.0)})}
    steps = pps.over_time(net, profiles=profiles).steps
    assert steps.lost_load_mw.tolist() == pytest.approx(range(20))
    assert steps.secure.tolist() == [True] + [False] * 19
    assert steps.worst_outage[5] == (("line", line),)
    assert not pps.over_time(net, profiles=profiles, allow_load_loss=True).insecure


def test_the_margin_is_that_of_cpf_and_is_held_after_outages():
    net, profiles = ring(), {key: frame.iloc[[12, 36]] for key, frame in day().items()}
    least = [
        pps.contingencies(at_step(net, profiles, k), index="margin").cases.margin_percent.min()
        for k in (0, 1)
    ]
    free = {"max_loading_percent": None, "min_vm_pu": None}
    steps = pps.over_time(
        net, profiles=profiles, margin=True, required_margin_percent=least[0] + 1, **free
    ).steps
    assert steps.margin_percent.iloc[0] == pytest.approx(
        pps.cpf(at_step(net, profiles, 0)).margin_percent, rel=1e-4
    )
    assert steps.secure.tolist() == [False, least[1] > least[0] + 1]


def test_taps_carry_their_positions_as_in_a_loop_of_run_control():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 10.0, 0.0)
    DiscreteTapControl(net, 0, 0.98, 1.02)
    # The last steps are in a later block than the peak that moved the tap.
    profiles = {("load", "q_mvar"): pd.DataFrame({0: [2.0] * 94 + [12.0] + [3.0] * 5})}
    result = pps.over_time(net, profiles=profiles, outages=[], n_jobs=2)
    for position in (0, 94, 95, 99):
        net.load.loc[0, "q_mvar"] = profiles["load", "q_mvar"].iloc[position, 0]
        pp.runpp(net, run_control=True, numba=False)
        assert result.net_at(position).trafo.tap_pos[0] == net.trafo.tap_pos[0]
        assert result.steps.min_vm_pu[position] == pytest.approx(net.res_bus.vm_pu.min())
    assert result.positions.iloc[99, 0] != result.positions.iloc[0, 0]


def test_an_interface_is_checked_at_every_step():
    net, profiles = ring(), day()
    create_interface(net, [("line", 0), ("line", 4)], rating_mw=5)
    result = pps.over_time(net, profiles=profiles, outages=[("line", 3)])
    for position in (3, 12, 36):
        step = at_step(net, profiles, position)
        step.line.loc[3, "in_service"] = False
        pp.runpp(step, numba=False)
        flow_mw = abs(step.res_line.p_from_mw[[0, 4]].sum())
        assert result.by_element.query("element == 'interface'").value.max() >= 100 * flow_mw / 5 - 1e-4
        assert flow_mw < 5 or not result.steps.secure.iloc[position]


def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    options = {"profiles": day(2500), "checkpoint": tmp_path / "year.npz"}
    whole, solve, sizes = pps.over_time(ring(), profiles=day(2500)), Work.__call__, []

    def interrupted_once(work, block):
        sizes.append(len(block[0]))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return solve(work, block)

    monkeypatch.setattr(Work, "__call__", interrupted_once)
    assert pps.over_time(ring(), **options).partial
    resumed = pps.over_time(ring(), **options)
    assert sizes == [2048, 452, 452]
    pd.testing.assert_frame_equal(resumed.steps, whole.steps)
    pd.testing.assert_frame_equal(resumed.by_element, whole.by_element)
    with pytest.raises(pps.FileError, match="another net"):
        pps.over_time(ring(), **options, min_vm_pu=0.95)
    options["checkpoint"].write_text("notes")
    with pytest.raises(pps.FileError, match="not a checkpoint"):
        pps.over_time(ring(), **options)


def test_dask_gives_the_same_steps_and_capacities():
    distributed = pytest.importorskip("distributed")
    here = pps.over_time(ring(), profiles=day(2500)).steps, pps.connection_capacity(ring()).bus
    cluster = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**cluster), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(pps.over_time(ring(), profiles=day(2500)).steps, here[0])
        pd.testing.assert_frame_equal(pps.connection_capacity(ring()).bus, here[1])


def in_const_controls(net, profiles, _):
    for (table, column), frame in profiles.items():
        ConstControl(net, table, column, list(frame), list(frame), DFData(frame / 2), scale_factor=2)
    return "net"


def in_simbench_form(net, profiles, _):
    load, time = profiles["load", "p_mw"], profiles["load", "p_mw"].index.strftime("%d.%m.%Y %H:%M")
    shapes = {"a_pload": load[0] / 30, "b_pload": load[1] / 20, "b_qload": 1.0}
    shapes["a_qload"] = profiles["load", "q_mvar"][0] / 7.5
    net.load["profile"], net.sgen["profile"] = ["a", "b"], "wind"
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, **shapes}).reset_index(drop=True),
        "renewables": pd.DataFrame({"time": time, "wind": profiles["sgen", "p_mw"][0].to_numpy() / 20}),
    }
    return "net"


def in_one_csv(net, profiles, folder):
    columns = {f"{t}.{net[t].name[i]}.{c}": frame[i] for (t, c), frame in profiles.items() for i in frame}
    pd.DataFrame(columns).to_csv(folder / "year.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
    return folder / "year.csv"


def in_a_workbook(net, profiles, folder):
    with pd.ExcelWriter(folder / "year.xlsx") as book:
        for key, frame in profiles.items():
            frame.to_excel(book, sheet_name=".".join(key))
    return folder / "year.xlsx"


def in_a_folder(net, profiles, folder):
    for key, frame in profiles.items():
        frame.rename_axis(None).to_csv(folder / f"{'_'.join(key)}.csv")
    return folder


@pytest.mark.parametrize("put", [in_const_controls, in_simbench_form, in_one_csv, in_a_workbook, in_a_folder])
def test_every_source_gives_the_same_steps(put, tmp_path):
    net = ring()
    result = pps.over_time(net, profiles=put(net, day(), tmp_path))
    expected = pps.over_time(ring(), profiles=day()).steps
    assert result.steps.index.tolist() == expected.index.tolist()
    assert result.steps[FIGURES].to_numpy() == pytest.approx(expected[FIGURES].to_numpy())
    assert result.step_hours == 0.5


@pytest.mark.parametrize(
    ("header", "rows", "last", "hours"),
    [
        ("time", ["01/02/2024 23:00", "01/02/2024 24:00", "02/02/2024 01:00"], "2024-02-02 01:00", 1),
        ("time", ["1/2/2024 11:00 PM", "1/3/2024 12:00 AM", "1/3/2024 1:00 AM"], "2024-01-03 01:00", 1),
        ("when", ["31.12.23 23:45", "01.01.24 00:00", "01.01.24 00:15"], "2024-01-01 00:15", 0.25),
        ("", ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], "2024-03-31 01:00Z", 1),
        ("Date;Time", ["5 Jan 2024;23:30", "6 Jan 2024;00:00"], "2024-01-06 00:00", 0.5),
        ("data", ["01/03/2024", "02/03/2024", "03/03/2024"], "2024-03-03", 24),
    ],
)
def test_time_stamps_as_people_write_them(header, rows, last, hours, tmp_path):
    (file := tmp_path / "p.csv").write_text("\n".join([f"{header};load 0 p_mw", *(f"{r};1,5" for r in rows)]))
    profiles = read_profiles(ring(), file)
    assert (profiles.index[-1], profiles.step_hours, profiles.notes) == (pd.Timestamp(last), hours, ())


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ("net", "no profiles"),
        ({("load", "p_mw"): pd.DataFrame({7: [1.0]})}, "given for 7"),
        ({("load", "p_mw"): pd.DataFrame({0: [1.0, "n/a"]})}, "load 0 at the step 1"),
        ({("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0]})}, "not modelled"),
        ({"load.p_mw": pd.DataFrame({0: [1.0]}), "sgen.p_mw": pd.DataFrame({0: [1.0, 2.0]})}, "other steps"),
        ({"load.p_mw": pd.DataFrame({0: [1.0], "north": [2.0]})}, "twice"),
        ({"load.p_mw": pd.DataFrame({0: []})}, "no steps"),
        (pd.DataFrame({"demand": [1.0]}), "names no table"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_bad_profiles_are_named(profiles, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.over_time(ring(), profiles=profiles)


def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net := ring(), "ring.json")
    in_one_csv(net, day(), tmp_path)
    day()["load", "p_mw"].to_csv("towns.csv")
    assert (
        main(["over-time", "ring.json", "--profiles", "year.csv", "--out", "a.json", "--out", "a.xlsx"]) == 1
    )
    assert pps.read_result("a.json").steps.index.tolist() == day()["load", "p_mw"].index.tolist()
    assert main(["over-time", "ring.json", "--profiles", "load.p_mw=towns.csv", "--min-vm-pu", "1"]) == 1
    assert (
        main(["transfer-limit", "ring.json", "--from-areas", "1", "--to-areas", "2", "--out", "t.xlsx"]) == 0
    )
    assert main(["connection-capacity", "ring.json", "--kind", "generation", "--out", "map.png"]) == 0
    assert "Transfer limit" in capsys.readouterr().out


def test_a_step_length_that_read_profiles_do_not_have_is_refused():
    net = ring()
    profiles = read_profiles(net, day())
    assert read_profiles(net, profiles, step_hours=0.5) is profiles
    with pytest.raises(pps.OptionError, match="step_hours already"):
        pps.over_time(net, profiles=profiles, step_hours=2)
