"""What holds for all the formats, on one grid written in each."""

import codecs
import re
import unicodedata
import warnings
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_security as pps
from formats import sample
from pp_security.readers import MAX_FILE_BYTES, write_net
from pp_security_formats import _limits

EXPECTED = sample.solve()
TABLES = ("bus", "line", "trafo", "impedance", "load", "gen", "sgen", "ext_grid", "shunt")
every_format = pytest.mark.parametrize("suffix", sample.TEXTS)


def assert_same_tables(net, other):
    for table in TABLES:
        pd.testing.assert_frame_equal(net[table], other[table], check_index_type=False, rtol=1e-10, obj=table)


@every_format
def test_runpp_gives_the_independent_solution(read, suffix):
    assert sample.voltages(read(sample.TEXTS[suffix], suffix)) == pytest.approx(EXPECTED, abs=1e-8)


@pytest.mark.parametrize("name", sample.RICH_TEXTS)
@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
def test_power_flow_agrees_with_runpp_on_every_kind_of_record(read, name):
    net = read(sample.RICH_TEXTS[name], name.partition("-")[0])
    ours = pps.power_flow(net).bus.dropna(subset="vm_pu")
    assert (ours.vm_pu * np.exp(1j * np.radians(ours.va_degree))).to_dict() == pytest.approx(
        sample.voltages(net), abs=1e-7
    )


@every_format
def test_data_for_later_studies_is_kept(read, suffix):
    net = read(sample.TEXTS[suffix], suffix)
    assert net.bus.index[:7].tolist() == [70, 12, 305, 4, 9001, 56, 8]
    assert net.bus.loc[9001, ["name", "area", "vn_kv"]].tolist() == ["Mill", 2, 138]
    assert net.sn_mva == sample.BASE_MVA
    assert net.load.set_index("bus").p_mw[4] == -20
    assert net.sgen[["bus", "p_mw", "q_mvar"]].to_numpy().tolist() == [[9001, 15, 4]]
    assert net.gen[["bus", "min_q_mvar", "max_q_mvar"]].to_numpy().tolist() == [[12, -40, 60]]
    assert net.line.loc[:1, ["name", "circuit"]].to_numpy().tolist() == [
        ["70-305 #1", "1"],
        ["305-70 #2", "2"],
    ]
    assert net.line.loc[0, ["rating_mva", "emergency_rating_mva"]].tolist() == [250, 300]
    assert net.line.loc[1, ["rating_mva", "emergency_rating_mva", "max_i_ka"]].isna().all()
    assert (net.bus.vn_kv[net.trafo.hv_bus].to_numpy() > net.bus.vn_kv[net.trafo.lv_bus].to_numpy()).all()
    if suffix != "cdf":
        assert net.bus.loc[4, ["min_vm_pu", "max_vm_pu"]].tolist() == [0.92, 1.08]
        assert not net.bus.in_service[99]
        assert net.line.in_service.tolist()[-2:] == [False, False]


def test_loading_percent_follows_the_ratings(read):
    net = read(sample.TEXTS["m"], "m")
    sample.voltages(net, trafo_loading="power")
    flow = net.res_line.loc[0]
    ends = np.hypot([flow.p_from_mw, flow.p_to_mw], [flow.q_from_mvar, flow.q_to_mvar])
    assert flow.loading_percent == pytest.approx(100 * max(ends / [flow.vm_from_pu, flow.vm_to_pu]) / 250)
    flow = net.res_trafo.loc[0]
    assert flow.loading_percent == pytest.approx(100 * np.hypot(flow.p_lv_mw, flow.q_lv_mvar) / 120, rel=0.02)
    assert np.isnan([net.res_line.loading_percent[1], net.res_trafo.loading_percent[2]]).all()


@pytest.mark.parametrize("row", [1, 6, 7, 9])
def test_an_outage_takes_the_charging_with_it(read, row):
    net = read(sample.TEXTS["m"], "m")
    for table in ("line", "trafo", "impedance"):
        net[table].loc[net[table].file_row == row, "in_service"] = False
    rest = sample.BRANCHES[: row - 1] + sample.BRANCHES[row:]
    assert sample.voltages(net) == pytest.approx(sample.solve(branches=rest), abs=1e-8)


def test_the_net_can_be_extended(read):
    net = read(sample.TEXTS["raw"], "raw")
    bus = pp.create_bus(net, 20)
    pp.create_transformer(net, 8, bus, "25 MVA 110/20 kV")
    pp.create_shunt(net, bus, 1.0)
    assert 0.5 < abs(sample.voltages(net)[bus]) < 0.7


@every_format
@pytest.mark.parametrize("target", ["json", "xlsx"])
def test_round_trip(read, tmp_path, suffix, target):
    net = read(sample.TEXTS[suffix], suffix)
    write_net(net, path := tmp_path / f"net.{target}")
    assert_same_tables(pps.read_net(path), net)
    theirs = (pp.from_json if target == "json" else pp.from_excel)(str(path))
    assert sample.voltages(theirs) == pytest.approx(EXPECTED, abs=1e-8)


def with_tabs(text):
    """What an editor does that replaces blanks with tabs."""
    stops = ([line[n : n + 8] for n in range(0, len(line), 8)] for line in text.split("\n"))
    return "\n".join("".join(re.sub("  +$", "\t", s) if len(s) == 8 else s for s in line) for line in stops)


@pytest.mark.slow
@every_format
def test_files_as_people_save_them(read, suffix):
    text = sample.TEXTS[suffix]
    clean = read(text, suffix)
    assert clean.bus.name[305] == "Conceição"
    junk = b"return\n" * (suffix == "m") + b"notes \xff\x00 'x [\n"
    for content in (
        codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode() + b"\x1a",
        text.encode("utf-16"),
        text.encode("utf-16-be"),
        text.replace("\n", "\r").encode("cp1252"),
        text.encode("cp850"),
        unicodedata.normalize("NFD", text).replace("BUS DATA", "BUS\xa0DATA"),
        (text if suffix == "raw" else with_tabs(text)).encode() + junk,
    ):
        assert_same_tables(read(content, suffix.upper()), clean)
    assert_same_tables(read(text, "txt"), clean)


def test_options(read):
    text = sample.matpower().replace("Conceição", "Москва").replace("ã", "a").replace("ú", "u")
    net = read(text.encode("cp1251"), "dat", format="matpower", encoding="cp1251", f_hz=50)
    assert (net.bus.name[305], net.f_hz) == ("Москва", 50)
    assert sample.voltages(net) == pytest.approx(EXPECTED, abs=1e-8)
    with pytest.warns(pps.SecurityWarning, match="Give encoding="):
        read(text.encode("cp1251"), "m")
    for options, message in (
        ({"encodng": "utf-8"}, "Did you mean 'encoding'"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"format": "matpwer"}, "Did you mean 'matpower'"),
        ({"f_hz": -50}, "f_hz must be"),
    ):
        with pytest.raises(pps.OptionError, match=message):
            read(text, "m", **options)


@every_format
def test_a_cut_file_is_refused_with_its_line(read, suffix):
    text = sample.TEXTS[suffix]
    last = {"m": "];\nmpc.bus_name", "pwf": "FIM", "cdf": "-999\nLOSS", "raw": "0 / END OF SWITCHED"}[suffix]
    for end in range(20, text.index(last), 23):
        with pytest.raises(pps.FileError, match=r"line \d+|cut short"):
            read(text[:end], suffix)


@every_format
def test_a_bad_number_is_named_by_line_and_field(read, suffix):
    lines = sample.TEXTS[suffix].split("\n")
    number = next(n for n, line in enumerate(lines) if "-20" in line)
    lines[number] = lines[number].replace("-20", "-2x")
    field = {"m": "column 3", "pwf": "'Pl'", "cdf": "'load MW'", "raw": "'PL'"}[suffix]
    with pytest.raises(pps.FileError, match=f"line {number + 1}, .*{field}"):
        read("\n".join(lines), suffix)


@every_format
def test_an_unknown_bus_is_named(read, suffix):
    before, _, after = sample.TEXTS[suffix].rpartition("9001")
    with pytest.raises(
        pps.FileError, match=f"line {before.count(chr(10)) + 1}, .*9002 is not among the buses"
    ):
        read(f"{before}9002{after}", suffix)


@every_format
def test_too_many_buses(read, monkeypatch, suffix):
    monkeypatch.setattr(_limits, "MAX_BUSES", 5)
    with pytest.raises(pps.FileError, match="more than 5 buses"):
        read(sample.TEXTS[suffix], suffix)


def test_files_that_are_not_grids(read, tmp_path):
    with (tmp_path / "huge.raw").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, message in (("huge.raw", "limit is 500 MB"), ("absent.m", "no such file"), ("", "is a folder")):
        with pytest.raises(pps.FileError, match=message):
            pps.read_net(tmp_path / name)
    for content, suffix, message in (
        ("", "m", "is empty"),
        ("x", "p", "pickle"),
        ("x", "doc", "no known format"),
    ):
        with pytest.raises(pps.FileError, match=message):
            read(content, suffix)


def test_a_plugin_adds_a_reader(read):
    def read_names(path, *, kv=20.0):
        net = pp.create_empty_network()
        pp.create_buses(net, 2, kv, name=path.read_text().split())
        return net

    readers = [
        pps.Reader("names", ("NAMES",), read_names),
        pps.Reader("other-json", (".json",), read_names, lambda head: head.startswith("north")),
        pps.Reader("broken", (".broken",), lambda path: None),
    ]
    pps.register(SimpleNamespace(register_readers=pps.hookimpl(lambda: readers)), "test-readers")
    try:
        assert read("north south", "names", kv=10).bus.vn_kv.tolist() == [10, 10]
        assert read("north south", "json").bus.name.tolist() == ["north", "south"]
        with pytest.raises(pps.PluginError, match="not a pandapower net"):
            read("x", "broken")
    finally:
        pps.unregister("test-readers")


WORDS = ["", "0", "-1", "4", "1e308", "1e-308", "99999", "NaN", "Inf", ".", "-", "'", '"', "[", "]", "(", ")"]
WORDS += [
    ",",
    ";",
    "/",
    "%",
    "...",
    "\n",
    "\t",
    "\x00",
    "é",
    "D",
    "E",
    "M",
    "Q",
    "FIM",
    "end",
    "if",
    "9" * 400,
]
EDITS = st.tuples(
    st.sampled_from("wwwwciddlr"), st.integers(0, 10**6), st.integers(0, 10**6), st.sampled_from(WORDS)
)


def mutate(text, kind, here, there, word):
    if kind == "w":
        words = list(re.finditer(r"[\w.-]+", text))
        found = words[here % len(words)]
        return text[: found.start()] + word.rjust(len(found[0])) + text[found.end() :]
    if kind in "lr":
        lines = text.split("\n")
        lines[here % len(lines)] = lines[there % len(lines)] if kind == "r" else ""
        return "\n".join(lines)
    here %= len(text)
    return text[:here] + word * (kind != "d") + text[here + {"c": len(word), "i": 0, "d": there % 9}[kind] :]


def survives(read, text, suffix):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", pps.SecurityWarning)
            net = read(text, suffix)
    except pps.FileError as error:
        # read_net wraps a reader's crash in a FileError, which must not count.
        return not str(error).startswith("cannot read")
    return len(net.bus) > 0 and all(
        net[table].bus.isin(net.bus.index).all() for table in ("load", "gen", "shunt")
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", sample.RICH_TEXTS)
@settings(max_examples=35)
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_a_mutated_file_gives_a_net_or_our_error(read, name, edits):
    text = sample.RICH_TEXTS[name]
    for edit in edits:
        text = mutate(text, *edit)
    assert survives(read, text, name.partition("-")[0])
