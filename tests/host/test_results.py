import csv
import dataclasses
import json
import math
import os
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pp_security as pps
from pp_security.files import atomic_path

NAMES = ["=1+1", "<script>alert(1)</script>", "@São;\n'x'", "#N/A"]


@dataclass(frozen=True, kw_only=True)
class Finding(pps.Result):
    bus: pd.DataFrame
    curve: pd.DataFrame
    weak: pd.Series
    events: pd.DataFrame
    margin_mw: float
    gap: float
    reason: str
    insecure: bool
    _state: object = None


@pytest.fixture
def result():
    bus = pd.DataFrame(
        {
            "vm_pu": [0.1 + 0.2, math.nan, math.inf, -1e-300],
            "name": NAMES,
            "area": pd.array([1, None, 2, 2], dtype="Int64"),
            "held": [True, False, True, True],
            "outage": [(("line", 3),), (("line", 3), ("trafo", 0)), (), None],
            "mode": [1 + 2j, 0j, -1j, 3],
            "status": pd.Categorical(["ok", "diverged", "ok", "ok"]),
        },
        index=pd.Index([30, 4, 17, 2], name="bus"),
    )
    index = pd.MultiIndex.from_tuples([("line", 3), ("trafo", 0)], names=["element", "index"])
    return Finding(
        study="probe",
        options={"seed": 7, "buses": [4, 30], "label": NAMES[0]},
        bus=bus,
        curve=pd.DataFrame([[1.0, 0.9], [0.8, 0.7]], index=index, columns=[30, 4]),
        weak=pd.Series([0.5, 0.25], index=[4, 30], name="share"),
        events=pd.DataFrame({"at": pd.Series(dtype=float), "kind": pd.Series(dtype=object)}),
        margin_mw=math.inf,
        gap=math.nan,
        reason=NAMES[1],
        insecure=True,
        _state=object,
    )


def assert_same(saved, result):
    for name in ("bus", "curve", "events"):
        pd.testing.assert_frame_equal(getattr(saved, name), getattr(result, name), check_exact=True)
    pd.testing.assert_series_equal(saved.weak, result.weak)
    assert (saved.study, saved.options, saved.reason) == (result.study, result.options, result.reason)
    assert (saved.margin_mw, math.isnan(saved.gap), saved.insecure) == (math.inf, True, True)


def test_json_is_strict_and_reads_back(result, tmp_path):
    text = result.to_json(tmp_path / "result.json")
    assert "_state" not in json.loads(text, parse_constant=pytest.fail)
    saved = pps.read_result(tmp_path / "result.json")
    assert_same(saved, result)
    assert_same(pickle.loads(pickle.dumps(saved)), result)
    assert saved.to_json() == text


def test_format_version_1_stays_readable(result):
    assert_same(pps.read_result(Path(__file__).parent / "data/result_v1.json"), result)


def test_tables_of_awkward_shapes_read_back(result, tmp_path):
    tables = {
        "bus": pd.DataFrame({"x": [1.0, 2.0]}, index=pd.Index([0.5, math.nan])),
        "curve": pd.DataFrame({"x": []}, index=pd.MultiIndex.from_arrays([[], []], names=["a", "b"])),
        "events": pd.DataFrame(
            {"at": pd.to_datetime(["2020-01-01", "2020-01-02"]), "x": pd.array([1.5, None], dtype="Float64")},
            index=pd.to_datetime(["2021-05-01", "2021-05-02"]),
        ),
    }
    dataclasses.replace(result, weak=pd.Series([1, 2]), **tables).to_json(tmp_path / "result.json")
    saved = pps.read_result(tmp_path / "result.json")
    for name, table in tables.items():
        pd.testing.assert_frame_equal(getattr(saved, name), table)
    pd.testing.assert_series_equal(saved.weak, pd.Series([1, 2]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (lambda text: text[:200], "not a result"),
        (lambda text: "[]", "not a result"),
    ],
)
def test_unreadable_results(result, tmp_path, damage, message):
    (tmp_path / "result.json").write_text(damage(result.to_json()))
    with pytest.raises(pps.FileError, match=message):
        pps.read_result(tmp_path / "result.json")


def test_text_stays_text_in_csv(result, tmp_path):
    result.save(tmp_path / "tables")
    assert {file.stem for file in (tmp_path / "tables").iterdir()} == {*result.tables(), "summary"}
    with (tmp_path / "tables/bus.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == [f"'{NAMES[0]}", NAMES[1], f"'{NAMES[2]}", NAMES[3]]
    assert [float(rows[k]["vm_pu"]) for k in (0, 3)] == [0.1 + 0.2, -1e-300]
    assert [row["outage"] for row in rows] == ["line 3", "line 3 + trafo 0", "intact", ""]
    summary = (tmp_path / "tables/summary.csv").read_text(encoding="utf-8")
    assert "option label,'=1+1" in summary


def test_text_stays_text_in_excel(result, tmp_path):
    result.save(tmp_path / "result.XLSX")
    book = openpyxl.load_workbook(tmp_path / "result.XLSX")
    assert book.sheetnames == ["summary", *result.tables()]
    assert [(cell.value, cell.data_type) for cell in book["bus"]["C"][1:]] == [(name, "s") for name in NAMES]
    assert book["bus"]["B2"].value == pytest.approx(0.3)


def test_text_stays_text_in_html(result, tmp_path):
    labelled = dataclasses.replace(result, study=NAMES[1], curve=pd.DataFrame({NAMES[1]: [1]}, [NAMES[1]]))
    labelled.save(tmp_path / "page.html")
    for page in (labelled._repr_html_(), (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert "<script" not in page
        assert "&lt;script&gt;alert(1)" in page


def test_a_saved_page_cuts_nothing_short(result):
    name = "a long name " * 20 + "with an end"
    page = dataclasses.replace(result, curve=pd.DataFrame({"name": [name] * 70})).to_html()
    assert page.count(name) == 70


def test_result_is_frozen_with_a_short_repr(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.reason = ""
    assert repr(result).splitlines()[-1] == "Tables (rows): bus (4), curve (2), weak (2)"
    assert not pps.Result().insecure


def test_a_field_cannot_hide_a_method():
    with pytest.raises(pps.PluginError, match="summary"):

        class Clash(pps.Result):
            summary: pd.DataFrame


def test_plot_and_apply(result, tmp_path):
    result.save(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_array_equal(result.plot().lines[0].get_xdata(), result.bus.index)
    net = pps.cases.load("areas10")
    result.apply(net)
    assert net.res_probe.equals(result.bus)
    assert net.res_probe is not result.bus


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_loses_nothing(tmp_path, failure):
    file = tmp_path / "kept.json"
    file.write_text("old")

    def write():
        with atomic_path(file) as scratch:
            scratch.write_text("half")
            raise failure

    with pytest.raises((KeyboardInterrupt, pps.FileError)):
        write()
    assert (file.read_text(), os.listdir(tmp_path)) == ("old", ["kept.json"])


def test_a_write_keeps_links_and_permissions(result, tmp_path):
    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.touch(mode=0o600)
    link.symlink_to(real)
    result.save(link)
    assert link.is_symlink()
    assert (real.stat().st_mode & 0o777, real.read_text(encoding="utf-8")) == (0o600, result.to_json())


@pytest.mark.parametrize("name", ["absent/result.json", "result.docx", "x" * 300 + ".json"])
def test_bad_destinations(result, tmp_path, name):
    with pytest.raises(pps.FileError, match="cannot write"):
        result.save(tmp_path / name)
    assert not os.listdir(tmp_path)


def test_errors_survive_a_worker_process():
    error = pickle.loads(
        pickle.dumps(pps.UnsupportedError("is odd", table="line", column="df", rows=range(10)))
    )
    assert str(error) == "net.line.df, rows 0, 1, 2, 3, 4, 5, 6, 7 and 2 more: is odd"
    assert (type(error), error.table, len(error.rows)) == (pps.UnsupportedError, "line", 10)
