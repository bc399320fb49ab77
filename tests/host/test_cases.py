import json
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from pp_security.cases import _catalog, from_tables
from pp_security.outages import stored_outages
from pp_security.readers import empty_net


def solved(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    return net


def injections_pu(buses, branches, net):
    """Bus powers by the textbook pi model, at the voltages that runpp found."""
    v = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    current = 1j * buses.set_index("bus").b_shunt_mvar / 100 * v
    for row in branches.fillna({"tap_pu": 1.0}).itertuples():
        y, half, inner = 1 / complex(row.r_pu, row.x_pu), 0.5j * row.b_total_pu, v[row.from_bus] / row.tap_pu
        current[row.from_bus] += ((y + half) * inner - y * v[row.to_bus]) / row.tap_pu
        current[row.to_bus] += (y + half) * v[row.to_bus] - y * inner
    return v * np.conj(current)


def assert_balanced(buses, branches, net):
    table = buses.set_index("bus")
    error = (
        injections_pu(buses, branches, net)
        - (table.p_gen_mw - table.p_load_mw - 1j * table.q_load_mvar) / 100
    )
    assert np.abs(error[table.type == "PQ"]).max() < 1e-7
    assert np.abs(error[table.type == "PV"].to_numpy().real).max() < 1e-7
    held = table.vm_pu[table.type != "PQ"]
    np.testing.assert_allclose(net.res_bus.vm_pu[held.index], held)


@pytest.fixture
def tables():
    buses = pd.DataFrame(
        [
            (70, "REF", 230, 1.03, 0, 0, 0, 0),
            (5, "PV", 20, 1.01, 60, 4, 1, 0),
            (31, "PQ", 230, None, 10, 90, 30, 12),
            (2, "PQ", 230, None, 0, -8, 5, -6),
            (9, "PQ", 69, None, 0, 25, 9, 0),
        ],
        columns=["bus", "type", "vn_kv", "vm_pu", "p_gen_mw", "p_load_mw", "q_load_mvar", "b_shunt_mvar"],
    )
    branches = pd.DataFrame(
        [
            (70, 31, 0.01, 0.1, 0.2, None),
            (31, 70, 0.01, 0.12, 0.0, 1.0),
            (5, 31, 0.002, 0.06, 0.0, 1.04),
            (31, 2, 0.003, -0.02, 0.0, 0.98),
            (2, 70, 0.02, 0.2, 0.15, 0.95),
            (2, 9, 0.0, 0.1, 0.0, 1.0),
            (2, 31, 0.0, -0.3, 0.0, 1.0),
        ],
        columns=["from_bus", "to_bus", "r_pu", "x_pu", "b_total_pu", "tap_pu"],
    )
    return buses, branches


def test_builder_is_the_pi_model(tables):
    net = solved(from_tables(*tables))
    assert_balanced(*tables, net)
    assert [list(net[table].index) for table in ("line", "trafo", "impedance")] == [[0, 1, 6], [2, 3, 5], [4]]
    assert list(net.line.name) == ["70-31 #1", "31-70 #2", "2-31 #2"]
    assert (net.trafo.hv_bus[2], net.trafo.lv_bus[2]) == (31, 5)


def test_only_given_ratings_give_a_loading(tables):
    buses, branches = tables
    net = solved(from_tables(buses, branches.assign(max_i_ka=[0.5, None, 2.0, *[None] * 4])))
    assert net.res_line.loading_percent[0] == pytest.approx(100 * net.res_line.i_ka[0] / 0.5)
    assert net.res_trafo.loading_percent[2] == pytest.approx(100 * net.res_trafo.i_lv_ka[2] / 2.0)
    assert net.res_line.loading_percent.count() == net.res_trafo.loading_percent.count() == 1


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (0, "bus", 70, "same bus"),
        (0, "type", "PX", "not allowed"),
        (0, "vm_pu", None, "row 5: a slack or PV bus needs vm_pu"),
        (0, "p_load_mw", "many", "p_load_mw, row 1: must be a number"),
        (1, "to_bus", 99, "row 1: there is no bus 99"),
        (1, "x_pu", None, "x_pu or x_ohm is required"),
    ],
)
def test_builder_names_a_bad_cell(tables, table, column, value, message):
    tables[table][column] = tables[table][column].astype(object)
    tables[table].loc[1, column] = value
    with pytest.raises(pps.DataError, match=message):
        from_tables(*tables)


def test_builder_warns_of_a_misspelt_column(tables):
    with pytest.warns(pps.SecurityWarning, match="Did you mean 'q_load_mvar'"):
        from_tables(tables[0].rename(columns={"q_load_mvar": "q_load_mvr"}), tables[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", pps.cases.names())
def test_every_case_is_credited_and_solves_after_saving(name):
    assert pps.cases.describe(name).credit
    net = pps.cases.load(name)
    saved = pp.from_json_string(pp.to_json(net))
    assert solved(net).res_bus.vm_pu.between(0.8, 1.2).all()
    np.testing.assert_allclose(solved(saved).res_bus.loc[net.bus.index], net.res_bus, atol=1e-7)
    assert stored_outages(saved) == stored_outages(net)


@pytest.mark.slow
def test_runpp_finds_the_town_rated_and_each_failing_line_cleared_by_its_remedy():
    def is_sound(net):
        net = solved(net, enforce_q_lims=True)
        loading = pd.concat([net.res_line[net.line.in_service], net.res_trafo]).loading_percent
        return (loading <= 100.01).all() and net.res_bus.vm_pu.between(0.95, 1.05).all()

    town = pps.cases.load("town")
    assert is_sound(town)
    result = pps.remedies(town, outages="line 4, line 5")
    for line in (4, 5):
        bare, mended = pps.cases.load("town"), pps.cases.load("town")
        bare.line.loc[line, "in_service"] = False
        result.apply(mended, outage=("line", line))
        assert not is_sound(bare)
        assert is_sound(mended)


def test_ieee14_gives_table_5_of_silva():
    net = solved(pps.cases.load("ieee14"), enforce_q_lims=True)
    vm_pu = [1, 0.9878, 0.9635, 0.9562, 0.9577, 1, 0.9843, 1, 0.9794, 0.975, 0.9836, 0.9837, 0.9781, 0.9594]
    np.testing.assert_allclose(net.res_bus.vm_pu, vm_pu, atol=1e-4)
    np.testing.assert_allclose(net.res_bus.va_degree[[2, 8, 14]], [-5.7151, -15.1175, -18.2357], atol=5e-3)
    assert list(net.shunt.index[net.shunt.controllable]) == list(range(1, 16))
    assert [net.line.name[o[0][1]] for o in stored_outages(net)] == ["2-4", "6-12", "7-9", "10-11", "13-14"]


def test_brazil107_gives_the_printed_state(reference_data):
    printed = pd.read_csv(reference_data / "corrective-control/brazil107_buses.csv", index_col="bus")
    net = solved(pps.cases.load("brazil107"), enforce_q_lims=True)
    # The annex prints 0.01 pu and whole degrees. Bus 4530 is an unloaded stub, so its voltage must be that
    # of bus 4532, and the annex's 1.02 beside 1.04 cannot follow from the annex's own data.
    assert (net.res_bus.vm_pu - printed.vm_printed_pu).drop(4530).abs().max() < 0.01
    assert net.res_bus.vm_pu[4530] == pytest.approx(net.res_bus.vm_pu[4532])
    assert (net.res_bus.va_degree - 24 - printed.va_printed_deg).abs().max() < 1
    assert list(net.shunt.query("controllable and step == 1").index) == [8, 12]
    assert len(stored_outages(net, "published")) == 13


@pytest.mark.parametrize(
    ("name", "factor", "loss_kw", "tolerance", "min_vm_pu"),
    [("feeder34", 1.1, 271.6757, 4e-4, 0.9355), ("feeder136", 1.5, 753.2673, 1e-6, 0.8904)],
)
def test_feeders_give_the_losses_of_yamamoto(name, factor, loss_kw, tolerance, min_vm_pu):
    net = pps.cases.load(name)
    net.load.scaling = factor
    assert 1000 * solved(net).res_line.pl_mw.sum() == pytest.approx(loss_kw, rel=tolerance)
    assert net.res_bus.vm_pu.min() == pytest.approx(min_vm_pu, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "source"),
    [("areas10", "bus10_low"), ("areas18", "bus18_low"), ("areas14", "ieee14"), ("new_england39",) * 2],
)
def test_area_cases_give_the_eigenvalues_of_henriques(reference_data, name, source):
    """The thesis prints no power flow, but the spectrum of the reduced QV matrix depends on all of it."""
    from pandapower.pypower.dSbus_dV import dSbus_dV

    expected = json.loads((reference_data / "voltage-control-areas/expected.json").read_text())
    state = solved(pps.cases.load(name))._ppc["internal"]
    by_vm, by_va = (part.toarray() for part in dSbus_dV(state["Ybus"], state["V"]))
    free = np.setdiff1d(np.arange(len(by_vm)), state["ref"])
    reduced = by_vm.imag - by_va.imag[:, free] @ np.linalg.solve(
        by_va.real[np.ix_(free, free)], by_vm.real[free]
    )
    published = expected["cases"][source]["eigenvalues"]["published_moduli"]
    np.testing.assert_allclose(np.sort(np.abs(np.linalg.eigvals(reduced))), published, rtol=1e-5)


@pytest.mark.parametrize("name", ["ieee118", "brazil730"])
def test_builder_takes_third_party_tables(reference_data, name):
    folder = reference_data / "voltage-control-areas" / name
    buses, branches = pd.read_csv(folder / "buses.csv"), pd.read_csv(folder / "branches.csv")
    assert_balanced(buses, branches, solved(from_tables(buses, branches)))


@pytest.mark.parametrize("name", ["kundur", "wscc9", "ieee14"])
def test_builder_takes_tables_with_voltage_levels(reference_data, name):
    folder = reference_data / "facts-placement"
    net = solved(
        from_tables(pd.read_csv(folder / name / "bus.csv"), pd.read_csv(folder / name / "branch.csv"))
    )
    expected = pd.read_csv(folder / "reference/power_flow.csv").query("system == @name").set_index("bus")
    np.testing.assert_allclose(net.res_bus.vm_pu[expected.index], expected.vm_pu, atol=1e-5)


def test_a_folder_is_a_case(tmp_path, monkeypatch):
    shutil.copytree(_catalog._DATA / "areas10", tmp_path / "mine")
    (tmp_path / "mine/machine.csv").write_text("element,element_index,h_s\ngen,2,6.5\n")
    monkeypatch.setattr(_catalog, "_DATA", tmp_path)
    assert pps.cases.names() == ["mine"]
    net = pps.cases.load("mine")
    assert net.machine.h_s[0] == 6.5
    assert net.pp_security_format.to_numpy().tolist() == [["machine", 1]]


def test_unknown_case():
    with pytest.raises(pps.OptionError, match="Did you mean 'ieee14'"):
        pps.cases.load("ieee41")


def test_the_quick_empty_net_is_pandapowers_and_shares_nothing():
    settings = {"name": "a", "f_hz": 60.0, "sn_mva": 100}
    pp.create_bus(empty_net(), 20.0)
    assert pp.to_json(empty_net(**settings)) == pp.to_json(pp.create_empty_network(**settings))
