import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, networks
from pandapower.timeseries import DFData
from pandapower.toolbox import nets_equal

import pp_security as pps
from formats import sample
from pp_security.cli import main
from pp_security.readers import write_net

containers = pytest.mark.parametrize("suffix", ["json", "xlsx"])


class OwnControl(control.basic_controller.Controller):
    def __init__(self, net):
        super().__init__(net)
        self.gain = np.float64(2.5)


@pytest.fixture(scope="module")
def rich_net():
    net = networks.example_multivoltage()
    net.bus.loc[0:3, "name"] = ["=A1+1", "NA", "007", "São João"]
    net.bus.loc[0, "geo"] = '{"coordinates": [1.5, 2.5], "type": "Point"}'
    control.ContinuousTapControl(net, 1, 1.0)
    control.ConstControl(
        net, "load", "p_mw", 0, profile_name="a", data_source=DFData(pd.DataFrame({"a": [1.5]}))
    )
    control.SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 2.5]])
    pp.create_group(net, "line", [[0, 1]], name="corridor")
    pp.create_std_type(net, {**net.std_types["line"]["NAYY 4x50 SE"], "max_i_ka": 9.0}, "own cable")
    pp.set_user_pf_options(net, max_iteration=25)
    net["machine"] = pd.DataFrame(
        {"unit": ["1", None], "h_s": [3.5, np.nan], "clearing_time": [1e9, 2e9]}, [7, 3]
    )
    net["study_year"] = 2030
    return net


@pytest.mark.slow
@containers
def test_a_saved_net_opens_whole(rich_net, tmp_path, suffix):
    write_net(rich_net, path := tmp_path / f"net.{suffix}")
    net = pps.read_net(path)
    assert nets_equal(net, rich_net)
    pd.testing.assert_frame_equal(net.machine, rich_net.machine)
    assert net.bus.name[:4].tolist() == ["=A1+1", "NA", "007", "São João"]
    assert json.loads(net.bus.geo[0])["coordinates"] == [1.5, 2.5]
    assert (net.study_year, net.std_types["line"]["own cable"]["max_i_ka"]) == (2030, 9)
    assert (net.pwl_cost.points[0], net.group.element_index.iloc[0]) == ([[0, 10, 2.5]], [0, 1])
    assert net.characteristic.object[0](1.5) == pytest.approx(2.25)
    assert net.controller.object[1].data_source.df.a[0] == 1.5
    sample.voltages(net, run_control=True)
    assert net.res_bus.vm_pu[net.trafo.lv_bus[1]] == pytest.approx(1.0, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mv_oberrhein.json", "power_system_test_case_jsons/case14.json"])
def test_pandapowers_own_files_of_older_versions(name):
    path = Path(networks.__file__).parent / name
    assert nets_equal(pps.read_net(path), pp.from_json(str(path)))


def test_a_net_of_version_2_is_brought_up_to_date(read):
    net = networks.example_simple()
    expected = sample.voltages(net)
    net.version = net.format_version = "2.14.0"
    net.load = net.load.rename(
        columns={"const_z_p_percent": "const_z_percent", "const_i_p_percent": "const_i_percent"}
    )
    net.load = net.load.drop(columns=["const_z_q_percent", "const_i_q_percent"])
    net["bus_geodata"] = pd.DataFrame({"x": [3.0], "y": [4.0], "coords": [None]})
    net["line_geodata"] = pd.DataFrame({"coords": [[[0.0, 0.0], [1.0, 1.0]]]})
    opened = read(pp.to_json(net), "json")
    assert json.loads(opened.bus.geo[0])["coordinates"] == [3, 4]
    assert sample.voltages(opened) == pytest.approx(expected)


@containers
def test_a_users_class_is_built_only_if_it_is_imported(tmp_path, monkeypatch, suffix):
    net = pp.create_empty_network()
    pp.create_bus(net, 20)
    monkeypatch.setattr(OwnControl, "__module__", "own_controls")
    OwnControl(net)
    write_net(net, path := tmp_path / f"net.{suffix}")
    (tmp_path / "own_controls.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(pps.SecurityWarning, match=r"own_controls\.OwnControl is kept as plain data"):
        write_net(pps.read_net(path), path)
    monkeypatch.setitem(sys.modules, "own_controls", sys.modules[__name__])
    assert pps.read_net(path).controller.object[0].gain == 2.5


def record(module, name, content, **extras):
    return {"_module": module, "_class": name, "_object": content, **extras}


CONTROLLER = ("pandapower.control.basic_controller", "Controller")
NEEDLESS = [
    record("this", "anything", 1),
    record("math", "function", "sqrt"),
    record("builtins", "eval", "1 + 1"),
    record("numpy", "load", "array.npy"),
    record("numpy", "void", 10**12),
    record("pandapower.file_io", "from_pickle", "net.p"),
    record("pandas", "DataFrame", "/other/table.json", orient="split"),
    record("pandas", "DataFrame", "{}", engine="pyarrow"),
    record("pandas", "DataFrame", '{"a": {"0": 1}}', dtype={"a": "S999999999"}),
    record(*CONTROLLER, json.dumps({"index; 1": 0})),
    record(*CONTROLLER, json.dumps({"inner": record("this", "anything", 1)})),
]


@pytest.mark.parametrize("needless", NEEDLESS, ids=lambda r: f"{r['_module']}.{r['_class']}")
def test_what_no_net_needs_is_refused_wherever_it_stands(read, tmp_path, needless):
    table = json.dumps({"columns": ["object"], "index": [0], "data": [[needless]]})
    for place in (needless, record("pandas.core.frame", "DataFrame", table, orient="split")):
        with pytest.raises(pps.FileError, match="no net needs"):
            read(json.dumps(record("pandapower.auxiliary", "pandapowerNet", {"extra": place})), "json")
    book = openpyxl.Workbook()
    book.active.title = "bus"
    book.active.append([None, "object"])
    book.active.append([0, json.dumps(needless)])
    book.save(tmp_path / "net.xlsx")
    with pytest.raises(pps.FileError, match="no net needs"):
        pps.read_net(tmp_path / "net.xlsx")
    assert "this" not in sys.modules


def test_a_workbook_that_was_edited(read, tmp_path):
    net = read(sample.matpower(), "m")
    write_net(net, path := tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(path)
    sheet = book["bus"]
    sheet["C1"] = "Vn kV "
    sheet.insert_rows(1, 2)
    sheet.insert_cols(1)
    sheet["A1"] = "Our buses"
    book.save(path)
    pd.testing.assert_frame_equal(pps.read_net(path).bus, net.bus)
    for cell, value, message in (
        ("D5", "13,8", "column 'vn_kv': '13,8', in the row with index 12"),
        ("B5", "twelve", "the index 'twelve' is not a whole number"),
        ("D3", "kv", "the column 'vn_kv' is missing"),
    ):
        sheet[cell] = value
        book.save(path)
        with pytest.raises(pps.FileError, match=message):
            pps.read_net(path)


def test_numpy_false_stays_false(read):
    net = pp.create_empty_network()
    net["flag"] = np.False_
    assert read(pp.to_json(net), "json").flag is False


def test_files_that_are_not_nets(read, rich_net):
    for content, suffix, message in (
        (pp.to_json(rich_net)[:5000], "json", r"line \d+, column \d+"),
        ('{"a": 1}', "json", "not a net"),
        ("[" * 100_000, "json", "Recursion"),
        ("bus;kv", "xlsx", "not an xlsx workbook"),
    ):
        with pytest.raises(pps.FileError, match=message):
            read(content, suffix)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    net = pp.create_empty_network()
    net["a_table_whose_name_is_too_long_for_excel"] = pd.DataFrame({"a": [1]})
    (path := tmp_path / "net.xlsx").write_text("old")
    with pytest.raises(pps.FileError, match="Use JSON"):
        write_net(net, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_what_excel_cannot_hold_is_named(tmp_path):
    net = pp.create_empty_network()
    net["notes"] = {"author": "unknown"}
    with pytest.warns(pps.SecurityWarning, match=r"net\.notes"):
        write_net(net, tmp_path / "net.xlsx")


@containers
def test_convert(tmp_path, capsys, suffix):
    source, target = tmp_path / "GRID.PWF", tmp_path / f"grid.{suffix}"
    source.write_bytes(sample.pwf(["DMOT", "    8"]).encode("cp850"))
    assert main(["convert", str(source), str(target), "--f-hz", "50"]) == 0
    output = capsys.readouterr()
    assert ("8 bus" in output.out, "DMOT" in output.err) == (True, True)
    net = pps.read_net(target)
    assert (net.f_hz, net.bus.name[12]) == (50, "Itaúba")
    assert sample.voltages(net) == pytest.approx(sample.solve(), abs=1e-8)
    for bad_target in (tmp_path / "grid.m", target, tmp_path / "absent/grid.json"):
        assert main(["convert", str(target), str(bad_target)]) == 2
        assert "cannot write" in capsys.readouterr().err
