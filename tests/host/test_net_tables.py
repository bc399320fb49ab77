import copy
import dataclasses
import math

import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from pp_security.net_tables import Column, NetTable
from pp_security.readers import write_net
from pp_security.testing import changed_entries


def check_order(rows):
    if (wrong := rows.trip_s < rows.delay_s).any():
        raise pps.DataError("trips before its delay", table="relay", rows=rows.index[wrong])


RELAY = NetTable(
    "relay",
    [
        Column("element", str, choices=("line", "trafo")),
        Column("element_index", int, refers_to="element"),
        Column("bus", int, None, refers_to="bus"),
        Column("name", str, None),
        Column("delay_s", float, 0.1, positive=True, maximum=10),
        Column("trip_s", float, math.inf, minimum=0),
        Column("reach_pu", float, None),
        Column("armed", bool, True),
        Column("tested", bool, None),
    ],
    unique=["element", "element_index"],
    check=check_order,
)


@pytest.fixture(scope="module")
def pristine():
    net = pps.cases.load("ieee14")
    RELAY.add(net, element="Line", element_index=4, name="007", bus=2, tested=False)
    RELAY.add(net, index=7, element="trafo", element_index=8.0, armed=False, trip_s=2, reach_pu=0.8)
    return net


@pytest.fixture
def net(pristine):
    return copy.deepcopy(pristine)


def test_rows_are_typed_and_defaults_filled(net):
    assert RELAY.add(net, element="line", element_index=5) == 8
    table = RELAY.read(net)
    assert list(map(str, table.dtypes)) == [column.dtype for column in RELAY.columns]
    assert list(table.element) == ["line", "trafo", "line"]
    assert list(table.trip_s) == [math.inf, 2, math.inf]
    assert list(table.name) == ["007", None, None]
    pd.testing.assert_frame_equal(table, net.relay)


def test_a_net_without_the_table_reads_empty_and_stays_so(net):
    del net["relay"]
    assert list(RELAY.read(net)) == [column.name for column in RELAY.columns]
    assert "relay" not in net


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_table_survives_a_file(net, tmp_path, suffix):
    net.relay["owner"] = ["north", "south"]
    write_net(net, tmp_path / f"net.{suffix}")
    saved = pps.read_net(tmp_path / f"net.{suffix}")
    pd.testing.assert_frame_equal(RELAY.read(saved), RELAY.read(net))
    RELAY.add(saved, element="line", element_index=5, owner="east")
    assert list(RELAY.read(saved).owner) == ["north", "south", "east"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"element": "lien"}, "Did you mean 'line'"),
        ({"element_index": None}, "element_index, row 8: a value is required"),
        ({"element_index": 5.5}, "whole number"),
        ({"element_index": True}, "whole number"),
        ({"element_index": 8}, r"net\.line has no row 8"),
        ({"element_index": 4}, "rows 0, 8: these rows have the same element and element_index"),
        ({"bus": 99}, r"net\.bus has no row 99"),
        ({"delay_s": 0}, "positive"),
        ({"delay_s": 11}, "at most 10"),
        ({"trip_s": -1}, "at least 0"),
        ({"reach_pu": math.inf}, "finite"),
        ({"reach_pu": [1, 2]}, "a number"),
        ({"armed": "perhaps"}, "True or False"),
        ({"trip_s": 0.05}, "trips before its delay"),
        ({"delay": 1}, "Did you mean 'delay_s'"),
        ({"index": 7}, "used twice"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(net, pristine, values, message):
    with pytest.raises(pps.SecurityError, match=message):
        RELAY.add(net, **{"element": "line", "element_index": 5, **values})
    assert not changed_entries(pristine, net)


def test_read_finds_later_damage(net):
    net.line = net.line.drop(4)
    with pytest.raises(pps.DataError) as raised:
        RELAY.read(net)
    assert (raised.value.table, raised.value.column, raised.value.rows) == ("relay", "element_index", (0,))


def test_newer_format_is_refused_and_older_upgraded(net):
    def double(table, version):
        return table.assign(delay_s=table.delay_s * (version + 1))

    newer = dataclasses.replace(RELAY, version=2, upgrade=double)
    newer.add(net, element="line", element_index=5, delay_s=0.5)
    saved = pp.from_json_string(pp.to_json(net))
    assert list(newer.read(saved).delay_s) == [0.2, 0.2, 0.5]
    for use in (RELAY.read, lambda net: RELAY.add(net, element="line", element_index=6)):
        with pytest.raises(pps.UnsupportedError, match="format version 2"):
            use(saved)


def test_changes_leaves_the_net_alone(net, pristine):
    entries = RELAY.changes(net, RELAY.read(net).iloc[:1])
    assert not changed_entries(pristine, net)
    net.update(entries)
    assert list(RELAY.read(net).index) == [0]
