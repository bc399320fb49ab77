"""CGMES, UCTE, SQLite and old JSON; formats that are not read; and what a small file may expand to."""

import json
import math
import random
import sqlite3
import struct
import zlib

import pandapower as pp
import pytest

import pp_security as pps
from formats import other_layouts as layouts
from formats import sample
from formats.test_every_format import EXPECTED, WORDS, mutate, survives
from pp_security.readers import check_import

# P = V1 V2 sin(d) / X, and V2 = V1 cos(d) at unity power factor.
ANGLE = math.asin(2 * 500 * 10 / 400**2) / 2
SOUTH_KV = 400 * math.cos(ANGLE)
CGMES = layouts.cgmes(SOUTH_KV, -math.degrees(ANGLE))


def assert_solves(net):
    assert (380 * pps.power_flow(net).bus.vm_pu).tolist() == pytest.approx([400, SOUTH_KV])


def test_ucte(read):
    for content, suffix in (
        (layouts.UCTE, "uct"),
        (layouts.UCTE.replace("\n", "\r\n\r\n").encode("cp1252"), "txt"),
    ):
        assert_solves(net := read(content, suffix))
        assert net.bus.name[0] == "Köln"
    with pytest.raises(pps.FileError, match="line 8, ##L field 'node 2'"):
        read(layouts.UCTE.replace("1 DSOUTH11", "1 DSOUTH12"), "uct")
    with pytest.raises(pps.FileError, match="line 8, ##L field 'X'"):
        read(layouts.UCTE.replace("  10.", "  1O."), "uct")


@pytest.mark.slow
def test_cgmes_from_a_zip_or_from_loose_files(read, tmp_path):
    pytest.importorskip("lxml")
    model = {name: text for name, text in CGMES.items() if name != "bd.xml"}
    with pytest.raises(pps.FileError, match="boundary set"):
        read(layouts.zipped(model), "zip")
    with pytest.raises(pps.FileError, match="lacks the CGMES profiles TP, SSH"):
        read(layouts.zipped({"eq.xml": CGMES["eq.xml"]}), "zip")
    assert_solves(net := read(layouts.zipped({"inner.zip": layouts.zipped(CGMES)}), "zip"))
    assert check_import(net).reproduced
    pps.write_net(net, tmp_path / "saved.json")
    assert_solves(pps.read_net(tmp_path / "saved.json"))
    (tmp_path / "case.zip").unlink()
    for name, text in CGMES.items():
        (tmp_path / name).write_text(text)
    assert_solves(pps.read_net(tmp_path / "sv.xml"))


def test_a_mutated_cgmes_model_gives_a_net_or_our_error(read):
    pytest.importorskip("lxml")
    draw = random.Random(0)
    for name in [*CGMES] * 3:
        edit = draw.choice("wwcidlr"), draw.randrange(10**6), draw.randrange(10**6), draw.choice(WORDS)
        assert survives(read, layouts.zipped(CGMES | {name: mutate(CGMES[name], *edit)}), "zip"), (name, edit)
    with pytest.raises(pps.FileError, match="DOCTYPE"):
        read('<!DOCTYPE r [<!ENTITY a "b">]>' + CGMES["eq.xml"], "xml")


@pytest.mark.slow
def test_sqlite(read, tmp_path):
    pp.to_sqlite(read(sample.raw(), "raw"), str(path := tmp_path / "net.db"))
    before = path.read_bytes()
    assert sample.voltages(pps.read_net(path)) == pytest.approx(EXPECTED, abs=1e-8)
    assert path.read_bytes() == before
    function = json.dumps(_record("os", "function", "getcwd"))
    for statement, message in (
        (
            f"""CREATE TABLE extra AS SELECT 0 AS "index", '{function}' AS object""",
            "os.getcwd",
        ),
        ("CREATE TABLE wide (a, b AS (zeroblob(1000)))", "computes a column"),
    ):
        database = sqlite3.connect(path)
        database.execute(statement)
        database.close()
        with pytest.raises(pps.FileError, match=message):
            pps.read_net(path)


def test_a_controller_as_pandapower_2_1_wrapped_it(read):
    net = read(sample.raw(), "raw")
    pp.control.ConstControl(net, "load", "p_mw", 0)
    saved = json.loads(pp.to_json(net))
    table = json.loads(saved["_object"]["controller"]["_object"])
    record = table["data"][0][0]
    inner = {
        "_module": record["_module"],
        "_class": record["_class"],
        "_state": json.loads(record["_object"]),
    }
    record["_object"] = json.dumps(inner)
    saved["_object"]["controller"]["_object"] = json.dumps(table)
    assert read(json.dumps(saved), "json").controller.object[0].variable == "p_mw"


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (b"FuP_pHySPCD%\0\0", "raw", "binary saved case .* Save it there as RAW"),
        ("title\n!", "epc", "PSLF case"),
        ('{"per_unit": true, "bus": []}', "json", "PowerModels"),
        ('<iidm:network xmlns:iidm="x"/>', "xml", "PowSyBl"),
        ("CONTINGENCY A", "con", "outages="),
        ("function chgtab = c\nchgtab = [1 0 3 1 11 1 0];", "m", "change table"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, suffix, message):
    with pytest.raises(pps.FileError, match=message):
        read(content, suffix)


def _mat(body):
    packed = zlib.compress(struct.pack("<II", 14, len(body)) + body)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


def _record(module, name, content, **extras):
    return {"_module": module, "_class": name, "_object": content, **extras}


SMALL_FILES = {
    "mat-bytes": lambda: _mat(bytes(30_000_000)),
    "mat-elements": lambda: _mat(bytes(8_000_000)),
    "m": lambda: "a=[" + ("1 " * 100 + ";\n") * 500 + "];\n" + "".join(f"b{n}=-a;\n" for n in range(5000)),
    "json-texts": lambda: json.dumps(_record("numpy", "array", ["x" * 100_000] + [""] * 20_000)),
    "json-rows": lambda: json.dumps(
        _record("pandas", "DataFrame", json.dumps([{n: 1} for n in range(20_000)]))
    ),
    "json-nets": lambda: json.dumps([_record("pandapower", "pandapowerNet", {})] * 1000),
    "zip": lambda: layouts.zipped({"a.xml": "<a/>" * 2_000_000}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_FILES)
def test_a_small_file_may_not_expand_without_limit(read, name):
    with pytest.raises(pps.FileError, match="limit for a file of its size"):
        read(SMALL_FILES[name](), name.partition("-")[0])


def test_short_rows_under_a_wide_header_are_not_padded(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook(write_only=True)
    sheet = book.create_sheet("bus")
    for row in [["name", *[None] * 16_000, "x"], *[[1]] * 1000]:
        sheet.append(row)
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(pps.FileError, match="limit for a file of its size"):
        pps.read_net(tmp_path / "wide.xlsx")
    (tmp_path / "wide.csv").write_text(",".join(f"c{n}" for n in range(3000)) + "\n1" * 3000)
    with pytest.raises(pps.FileError, match="limit"):
        pps.read_table(tmp_path / "wide.csv", required=["c0"])
