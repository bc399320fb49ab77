"""What a reader says of limits and ratings, and of what trips with a branch, reaches the verdict."""

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from random_nets import solved

BUSES = "1,'A',138,3\n2,'B',138,1\n3,'C',13.8,1\n"
LINES = "1,2,'1',0.005,0.08,0,100,120\n1,2,'2',0.005,0.08,0,100,120\n"


def trafo(circuit, magnetising="0,0"):
    return f"2,3,0,'{circuit}',1,1,1,{magnetising},2,'T',1\n0,0.1,100\n1.0,0,0,60,70,80\n1.0,0\n"


def read(tmp_path, *, flags="0,0", trafos=None, generator="1,'1',0,0,999,-999,0.95\n"):
    sections = [BUSES, "3,'1',1,1,1,50,15\n", "", generator, LINES, trafos or trafo(1) + trafo(2)]
    (tmp_path / "grid.raw").write_text(f"0,100.0,33,{flags},60.0\nt\nt\n" + "0 /\n".join([*sections, "Q\n"]))
    return pps.read_net(tmp_path / "grid.raw")


def loading(net):
    return pps.power_flow(net).branch.loading_percent


@pytest.mark.parametrize(
    ("flags", "currents"), [("0,0", []), ("1,0", ["trafo"]), ("0,1", ["line"]), ("1,1", ["line", "trafo"])]
)
def test_the_header_says_which_ratings_are_currents(tmp_path, flags, currents):
    net = read(tmp_path, flags=flags)
    reference = solved(net)
    by_power = {
        "line": np.hypot(reference.res_line.p_from_mw, reference.res_line.q_from_mvar),
        "trafo": solved(net, trafo_loading="power").res_trafo.loading_percent,
    }
    for table, expected in by_power.items():
        expected = reference[f"res_{table}"].loading_percent if table in currents else expected
        np.testing.assert_allclose(loading(net)[table], expected, rtol=1e-6)


@pytest.mark.parametrize("saved_by_version_1", [False, True])
@pytest.mark.parametrize(
    ("table", "column", "factor"),
    [
        ("line", "df", 0.4),
        ("line", "max_i_ka", 0.4),
        ("line", "parallel", 2),
        ("trafo", "sn_mva", 0.5),
        ("trafo", "df", 0.5),
    ],
)
def test_a_later_edit_takes_effect(tmp_path, table, column, factor, saved_by_version_1):
    net = read(tmp_path, flags="1,1")
    if saved_by_version_1:
        net[table] = net[table].drop(columns="imported_mva")
    net[table][column] *= factor
    np.testing.assert_allclose(loading(net)[table], solved(net)[f"res_{table}"].loading_percent, rtol=1e-6)


def test_an_emergency_rating_follows_an_edit_and_the_files_columns_can_be_edited_too(tmp_path):
    net = read(tmp_path)
    before = (
        pps.contingencies(net, outages="line 0", max_loading_percent=1)
        .violations.query("element == 'line'")
        .value
    )
    net.line["max_i_ka"] *= 2
    net.line["emergency_rating_mva"] *= 2
    after = (
        pps.contingencies(net, outages="line 0", max_loading_percent=1)
        .violations.query("element == 'line'")
        .value
    )
    assert after.tolist() == pytest.approx((before / 4).tolist())


def test_no_limit_and_no_rating_is_invented(tmp_path):
    windings = "1,2,3,'1',1,1,1,0,0,2,'T',1\n0,.02,100,0,.03,100,0,.04,100,1,0\n" + "1,0,0,0,0,0\n" * 3
    net = read(tmp_path, trafos=windings, generator="1,'1',0,0\n")
    assert net.bus[["min_vm_pu", "max_vm_pu"]].isna().all(axis=None)
    assert net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].isna().all(axis=None)
    assert loading(net).filter(like="trafo3w").isna().all()
    notes = " ".join(pps.assess(net, skip=["n2", "areas"]).findings.text)
    assert "lack voltage limits" in notes
    assert "3 of 5 branches have no rating" in notes
    net.trafo3w["sn_lv_mva"] = 40.0
    assert loading(net).filter(like="trafo3w").notna().tolist() == [False, False, True]


@pytest.mark.parametrize("through_json", [False, True])
def test_the_magnetising_branch_trips_with_its_transformer(tmp_path, through_json):
    net = read(tmp_path, trafos=trafo(1, "0.002,-0.05") + trafo(2, "0.002,-0.05"))
    if through_json:
        net = pp.from_json_string(pp.to_json(net))
    expected = solved(read(tmp_path, trafos=trafo(2, "0.002,-0.05"))).res_bus.vm_pu.min()
    assert pps.contingencies(net, outages="trafo 0").cases.min_vm_pu[0] == pytest.approx(expected)
    net.trafo.loc[0, "in_service"] = False
    assert pps.power_flow(net).bus.vm_pu.min() == pytest.approx(expected)
