import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_security as pps
from pp_security.outages import (
    OUTAGE_TABLES,
    as_outage,
    create_outage,
    outage_label,
    outage_lists,
    read_outages,
    resolve_outages,
    stored_outages,
)
from random_nets import network

SINGLE, DOUBLE = (("line", 5),), (("line", 6), ("trafo", 28))


@pytest.fixture(scope="module")
def net():
    return pps.cases.load("brazil107")


@pytest.mark.parametrize(
    "value", [("line", 5), ["line", np.int64(5)], [["line", 5.0]], "Line5", " line:5 ", "line 5 + line 5"]
)
def test_spellings_of_one_outage(value):
    assert as_outage(value) == SINGLE
    assert type(as_outage(value)[0][1]) is int


@given(st.lists(st.tuples(st.sampled_from(OUTAGE_TABLES), st.integers(0, 10**9)), unique=True, max_size=4))
def test_label_and_json_read_back(pairs):
    assert as_outage(outage_label(pairs)) == as_outage(json.loads(json.dumps(pairs))) == tuple(pairs)


@pytest.mark.parametrize(
    "value",
    [3, None, "", "line", "line 3 +", ("line", 1.5), ("line", True), ("line", np.nan), (3, "line"), {}],
)
def test_what_is_not_an_outage(value):
    with pytest.raises(pps.OptionError, match="outage"):
        as_outage(value)


def test_label_with_names(net):
    assert outage_label(DOUBLE, net) == "line 6 (100-101 #2) + trafo 28 (134-12)"


@pytest.mark.parametrize(
    ("outages", "expected"),
    [
        (("line", 5), [SINGLE]),
        ([("line", 5), DOUBLE, DOUBLE[::-1]], [SINGLE, DOUBLE]),
        ("line 5, line 6 + trafo 28", [SINGLE, DOUBLE]),
        (iter(["line 5"]), [SINGLE]),
        ([], []),
    ],
)
def test_resolve(net, outages, expected):
    assert resolve_outages(net, outages) == expected


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ([("line", 28), ("line", 999)], r"net\.line, rows 28, 999"),
        ([("lines", 5)], "Did you mean 'line'"),
        ("publishd", "Did you mean 'published'"),
        ("absent.csv", "no such file"),
        (5, "not int"),
    ],
)
def test_resolve_refuses(net, outages, message):
    with pytest.raises(pps.SecurityError, match=message):
        resolve_outages(net, outages)


def test_stored_lists_survive_json(net):
    net = copy.deepcopy(net)
    create_outage(net, DOUBLE, name="tower 12", list_name="towers")
    create_outage(net, "line 5", list_name="towers")
    with pytest.raises(pps.DataError):
        create_outage(net, "line 7 + line 999", list_name="towers")
    saved = pp.from_json_string(pp.to_json(net))
    assert outage_lists(saved) == ["published", "towers"]
    assert resolve_outages(saved, "towers") == [DOUBLE, SINGLE]
    assert len(stored_outages(saved)) == 14

    saved.line = saved.line.drop(10)
    assert resolve_outages(saved, "towers") == [DOUBLE, SINGLE]
    with pytest.raises(pps.DataError, match=r"net\.line, row 10"):
        stored_outages(saved, "published")


@pytest.mark.parametrize(
    "text",
    [
        "outage\nline 5\nline 6 + trafo 28\n",
        "name,outage\nA,line 5\nB,line 6 + trafo 28\n",
        "outage,element,element_index\n1,line,5\n2,line,6\n2,trafo,28\n",
        "Winter list\n\nName;Table;Index\n;Line;5\n\ntorre São;LINE;6,0\ntorre São;trafo;28\n",
        "contingency,from_bus,to_bus,circuit\n1,100,101,1\n2,101,100,2\n2,12,134,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_csv_layouts(net, tmp_path, text, encoding):
    (tmp_path / "list.csv").write_text(text, encoding=encoding)
    assert resolve_outages(net, tmp_path / "list.csv") == [SINGLE, DOUBLE]


def test_workbook(tmp_path):
    rows = pd.DataFrame({"Outage": [1, 2, 2], "Element": ["line", "line", "trafo"], "Index": [5, 6, 28]})
    rows.to_excel(tmp_path / "list.xlsx", index=False)
    assert read_outages(tmp_path / "list.xlsx") == [SINGLE, DOUBLE]


def test_published_list_by_bus_numbers(net, reference_data):
    file = reference_data / "corrective-control/brazil107_contingencies.csv"
    assert read_outages(file, net) == stored_outages(net)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from_bus,to_bus\n100,101\n", "entry 1: buses 100 and 101 are joined by the circuits 1, 2"),
        ("from_bus,to_bus\n12,134\n12,16\n", "entry 2: no branch joins buses 12 and 16"),
        ("element,element_index\nline,5\nline,\n", "entry 2: it needs element and element_index"),
        ("element,element_index\nline,five\n", "five"),
        ("element,element_index\n", "list.csv"),
    ],
)
def test_bad_files(net, tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(pps.FileError, match=message):
        read_outages(tmp_path / "list.csv", net)


def named_net():
    net = network("case9")
    net.line["name"] = [
        "North",
        "106-110 #1",
        "A + B",
        "HV1 Line 1.2",
        "twice",
        "twice",
        "L5",
        None,
        "Süd, alt",
    ]
    net.gen["name"] = ["North", "Big one"]
    return net


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("106-110 #1", [[("line", 1)]]),
        ("A + B", [[("line", 2)]]),
        ("hv1  line 1.2", [[("line", 3)]]),
        ("L5, Big one + line 7", [[("line", 6)], [("gen", 1), ("line", 7)]]),
        ("Süd, alt", [[("line", 8)]]),
        (("gen", "North"), [[("gen", 0)]]),
        (["line North", "line_circuit L5"], [[("line", 0)], [("line_circuit", 6)]]),
        ({"line": {"index": [0, 2]}, "gen": [1]}, [[("line", 0)], [("line", 2)], [("gen", 1)]]),
    ],
)
def test_elements_go_by_their_names_too(written, expected):
    assert resolve_outages(named_net(), written) == [tuple(outage) for outage in expected]


@pytest.mark.parametrize(
    ("written", "words"),
    [(["twice"], "line 4, line 5"), (["North"], "line 0, gen 0"), (["Big on"], "Did you mean 'big one'")],
)
def test_a_name_that_is_not_one_elements_is_refused(written, words):
    with pytest.raises(pps.OptionError, match=words):
        resolve_outages(named_net(), written)


def test_a_file_names_elements(tmp_path):
    (tmp_path / "list.csv").write_text("outage,element,element_name\n1,gen,North\n1,,L5\n")
    assert resolve_outages(named_net(), tmp_path / "list.csv") == [(("gen", 0), ("line", 6))]


def test_a_list_is_added_to_the_default_set():
    net = named_net()
    assert len(pps.contingencies(net, outages="L5 + Big one", elements="default").cases) == 10
    assert len(pps.contingencies(net, elements={"line": {"index": [0, 1]}}).cases) == 2
    assert len(pps.assess(net, outages="L5 + Big one", elements="default").parts["n1"].cases) == 13
