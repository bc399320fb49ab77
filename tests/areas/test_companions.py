import copy
import itertools
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pp_security as pps
from areas.grids import awkward
from pp_security.cli import main
from pp_security.testing import check_study
from random_nets import network


@pytest.fixture(scope="module")
def england():
    return pps.Grid(pps.cases.load("new_england39"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sensitivities", {}),
        ("qv_modes", {}),
        ("all_bus_modes", {}),
        ("voltage_areas", {}),
        ("voltage_areas", {"method": "mode_shape", "sub_areas": True}),
        ("area_sweep", {}),
        ("area_decoupling", {}),
        ("compare_areas", {"load_levels": [0.5, 50], "outages": [("line", 37)]}),
    ],
)
def test_contract(name, options):
    net = awkward()
    for table in ("bus", "line", "gen"):  # as JSON does
        net[table] = net[table].sort_index()
    check_study(name, net, options)


def test_sweep_equals_single_runs(england):
    sweep = pps.area_sweep(england, method="row_angle", values=[0.982, 0.995, 0.99999])
    assert sweep.sweep.areas.tolist() == [6, 8, 0]
    for value, row in sweep.sweep.iterrows():
        single = pps.voltage_areas(england, method="row_angle", min_cosine=value)
        assert single.bus.area.equals(sweep.bus[value])
        assert [row.coverage, row.leakage] == pytest.approx([single.coverage, single.leakage], nan_ok=True)
        assert row.without_source == (single.areas.n_sources == 0).sum()
        assert row.scattered == (~single.areas.connected).sum()
        assert single.plot(Figure().add_subplot()).has_data()
    assert pps.area_sweep(england).sweep.areas.tolist() == list(range(1, 11))


def test_load_curve_equals_runpp(england, tmp_path):
    areas = pps.voltage_areas(england, n_areas=3)
    (tmp_path / "curve.csv").write_text("hour;factor\n0;0,4\n1;500\n2;1,2\n")
    result = pps.area_decoupling(england, areas=areas, area=1, curve=tmp_path / "curve.csv", freeze=[3])
    assert result.curve.status.tolist() == ["solved", "diverged", "solved"]
    net = copy.deepcopy(england.net)
    pp.runpp(net)
    frozen = net.gen.bus.map(areas.bus.area).eq(3).astype(bool)
    pp.create_sgens(
        net, net.gen.bus[frozen], net.gen.p_mw[frozen].to_numpy(), net.res_gen.q_mvar[frozen].to_numpy()
    )
    net.gen.loc[frozen, "in_service"] = False
    net.load.loc[net.load.bus.map(areas.bus.area) == 1, "q_mvar"] *= 1.2
    pp.runpp(net, init="results")
    assert frozen.any()
    np.testing.assert_allclose(result.vm_pu.loc[2], net.res_bus.vm_pu, atol=1e-7)
    for options, message in (
        ({"area": 9}, "no area 9"),
        ({"curve": [np.nan]}, "finite"),
        ({"freeze": 9}, "freeze"),
    ):
        with pytest.raises(pps.OptionError, match=message):
            pps.area_decoupling(england, **options)


def test_adjusted_rand_equals_a_count_of_pairs(england):
    first, second = pps.voltage_areas(england, n_areas=3), pps.voltage_areas(england, method="mode_shape")
    pairs = list(itertools.combinations(first.bus.index, 2))
    a, b = (
        np.array([(r.bus.area[i] == r.bus.area[j]) is np.True_ for i, j in pairs]) for r in (first, second)
    )
    chance = a.sum() * b.sum() / len(pairs)
    expected = ((a & b).sum() - chance) / ((a.sum() + b.sum()) / 2 - chance)
    assert first.compare(second).adjusted_rand == pytest.approx(expected)

    renamed = first.bus.area.map({1: "x", 2: "y", 3: "z"})
    assert first.compare(renamed).adjusted_rand == 1
    bus = renamed.index[renamed == "x"][0]
    renamed[bus] = "y"
    changed, sizes = first.compare(renamed), first.areas.n_buses
    assert changed.moved.index.tolist() == [bus]
    assert changed.areas.match.tolist() == ["x", "y", "z"]
    assert changed.areas.jaccard.tolist() == pytest.approx([1 - 1 / sizes[1], sizes[2] / (sizes[2] + 1), 1])


def test_comparison_across_cases_equals_separate_studies(england):
    outages = [("line", 3), ("bus", 16), ("ext_grid", int(england.net.ext_grid.index[0]))]
    result = pps.compare_areas(england, load_levels=[0.6, 9], outages=outages, methods="row_angle", n_areas=4)
    assert result.cases.status.tolist() == [
        "solved",
        "solved",
        "diverged",
        "solved",
        "islanded",
        "islanded",
        "solved",
    ]
    base, light, cut = (copy.deepcopy(england.net) for _ in range(3))
    light.load["scaling"] = light.gen["scaling"] = 0.6
    cut.line.loc[3, "in_service"] = False
    areas = pps.voltage_areas(base, n_areas=4)
    for name, net in (("load 0.6", light), ("line 3", cut)):
        alone, row = pps.voltage_areas(net, n_areas=4), result.cases.loc[name]
        kept = pps.voltage_areas(net, method="given", areas=areas)
        expected = [areas.compare(alone).adjusted_rand, alone.leakage, kept.leakage]
        assert [row.adjusted_rand, row.leakage, row.base_leakage] == pytest.approx(expected)
        assert (result.bus[name] != result.bus.base).sum() == row.n_moved == len(areas.compare(alone).moved)
    too_few = pps.compare_areas(england, outages=("bus", 16), n_areas=10).cases.iloc[1]
    assert (too_few.status, "impossible" in too_few.reason) == ("no_areas", True)
    with pytest.raises(pps.OptionError, match="nothing to compare"):
        pps.compare_areas(england)


def drawn_points(result, **options):
    ax = result.plot(Figure().add_subplot(), **options)
    return np.vstack([dots.get_offsets() for dots in ax.collections[2:4]])


def test_the_map_uses_geodata_and_does_without():
    net = network("case14")
    given = sorted(json.loads(geo)["coordinates"] for geo in net.bus.geo)
    result = pps.voltage_areas(net)
    assert sorted(drawn_points(result).tolist()) == given
    assert sorted(drawn_points(result, geodata=False).tolist()) != given
    net.bus.loc[[3, 8], "geo"] = [None, "not JSON"]
    assert sum(point in given for point in drawn_points(pps.voltage_areas(net)).tolist()) == 12
    points = drawn_points(pps.voltage_areas(awkward()))
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(1), axis=0)) == 12


@pytest.mark.slow
def test_command_line(tmp_path, capsys):
    out = tmp_path / "areas.csv"
    options = ["--method", "mode_shape", "--sigma", "0.2", "--coverage", "0.8", "--out", str(out)]
    assert main(["voltage-areas", "areas14", *options]) == 0
    assert pd.read_csv(out).groupby("area").size().sort_values().tolist() == [3, 5, 6]
    assert main(["qv-modes", "ieee14", "--point", "nose", "--n-modes", "2"]) == 0
    assert main(["sensitivities", "ieee14", "--buses", "9,14"]) == 0
    assert main(["area-sweep", "ieee14", "--values", "2,3"]) == 0
    assert main(["compare-areas", "ieee14", "--load-levels", "0.8", "--outages", "published"]) == 0
    assert main(["area-decoupling", "ieee14", "--area", "1", "--curve", "0.5,0.8", "--freeze", "2"]) == 0
    assert "over 2 points" in capsys.readouterr().out
