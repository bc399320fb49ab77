import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from contingency.helpers import recorded, same_tables
from pp_security.limits import Limits
from pp_security_contingency import FlowIndex, VoltageIndex
from random_nets import network, random_net, solved, two_buses


def listed(table):
    return {(row.kind, row.element, row.element_index): row for row in table.itertuples()}


def violations_by_runpp(net):
    net = solved(net)
    vm_pu, loading = net.res_bus.vm_pu, net.res_line.loading_percent
    return {
        **{("overload", "line", i): value for i, value in loading[loading > 100].items()},
        **{("undervoltage", "bus", i): value for i, value in vm_pu[vm_pu < net.bus.min_vm_pu].items()},
        **{("overvoltage", "bus", i): value for i, value in vm_pu[vm_pu > net.bus.max_vm_pu].items()},
    }


def test_violations_are_those_of_runpp():
    net = network("case30")
    net.bus.loc[[3, 18], ["min_vm_pu", "max_vm_pu"]] = [[0.9, 0.97], [0.96, 1.1]]
    result, before = pps.contingencies(net, top=4), violations_by_runpp(net)
    assert listed(result.base_violations).keys() == before.keys()
    assert set(result.violations.kind) == {"overload", "undervoltage", "overvoltage"}
    for number, case in result.cases.iterrows():
        net.line.in_service = net.line.index != case.outage[0][1]
        expected, ours = violations_by_runpp(net), listed(result.violations[result.violations.case == number])
        assert {key: row.value for key, row in ours.items()} == pytest.approx(expected)
        assert {key for key, row in ours.items() if row.new} == expected.keys() - before.keys()
        assert (case.n_violations, case.n_new_violations) == (
            len(expected),
            len(expected.keys() - before.keys()),
        )
    worst = result.by_element().loc["line", 9, "overload"]
    assert worst.value == result.violations.query("element == 'line' and element_index == 9").value.max()
    assert result.insecure


def test_ratings_by_column_and_by_file(tmp_path):
    net, outage = network("case9"), (("line", 8),)
    plain = recorded(net, outages=[outage])[1][outage]
    mva = plain["power"].abs().max(axis=1)["line", 1]
    (path := tmp_path / "ratings.csv").write_text(
        "\ufeffElement;Index;Rating (MVA);Emergency rating (MVA)\nLine;1;25,0;50,0\n"
    )
    from_file = pps.contingencies(net, outages=[outage], ratings=path)
    net.line.loc[1, ["rating_mva", "emergency_rating_mva"]] = 25, 50
    same_tables(from_file, pps.contingencies(net, outages=[outage]))

    def loading(**options):
        return recorded(net, outages=[outage], **options)[1][outage]["loading"]["line", 1]

    assert loading() == pytest.approx(100 * mva / 50)
    assert loading(emergency_limits=False) == pytest.approx(100 * mva / 25)
    assert loading(loading="current") == pytest.approx(plain["loading"]["line", 1] * 250 / 50)
    side = pd.DataFrame({"element": ["line"], "element_index": [1], "rating_mva": [200.0]})
    assert loading(ratings=side) == pytest.approx(100 * mva / 200)
    assert loading(ratings=side.assign(rating_mva=0)) == 0
    assert ("overload", "line", 1) in listed(from_file.base_violations)


def test_transformers_are_rated_by_their_power_whatever_their_ratio():
    net = random_net(1)
    first, three = net.trafo.index[0], net.trafo3w.index[0]
    net.trafo3w["rating_mv_mva"] = 5.0
    seen = recorded(net, outages=["intact"], loading="mva")[1][()]
    for key, rating in ((("trafo", first), 63), (("trafo3w_hv", three), 40), (("trafo3w_mv", three), 5)):
        ends = seen["power"].loc[key].abs()
        carried = {"trafo": ends.max(), "trafo3w_hv": ends[0], "trafo3w_mv": ends[1]}[key[0]]
        assert seen["loading"][key] == pytest.approx(100 * carried / rating)


def test_voltage_limits_by_bus_in_emergency_and_for_all():
    net = network("case9")
    net.bus["min_vm_pu"] = [0.9] * 8 + [0.99]
    net.bus["emergency_min_vm_pu"] = [np.nan] * 8 + [0.98]

    def limits(**options):
        found = pps.contingencies(net, outages=("line", 1), **options).violations
        return dict(zip(found.element_index, found.limit, strict=True))

    assert limits() == {8: 0.98}
    assert limits(emergency_limits=False) == {8: 0.99}
    assert set(limits(min_vm_pu=0.995).values()) == {0.995}
    pp.create_line_from_parameters(net, 4, pp.create_bus(net, 345), 1, 1, 10, 0, 1)
    assert limits()[9] == 0.95


@pytest.mark.parametrize("solver", ["newton", "dc"])
def test_the_compiled_sums_equal_the_formulas(solver):
    net = random_net(2)
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 0.08, 1.0
    grid = pps.Grid(net)
    makers = [lambda e, q=quantity: FlowIndex(q, e) for quantity in ("mw", "mva", "loading")]
    makers += [lambda e, own=own: VoltageIndex(own, e) for own in (False, True)] * (solver != "dc")
    for make in makers:
        compiled, plain = (
            pps.contingencies(grid, index=make(exponent), solver=solver, max_vm_pu=1.01).cases.sort_values(
                "evaluation"
            )
            for exponent in (2, 2 + 1e-12)
        )
        assert compiled.severity.max() > 1
        np.testing.assert_allclose(compiled.severity, plain.severity, rtol=1e-8)


def test_placeholder_ratings():
    net = network("case14")
    net.trafo.loc[0, ["vk_percent", "sn_mva"]] = (
        net.trafo.vk_percent[0] * 99.999 / net.trafo.sn_mva[0],
        99.999,
    )
    with pytest.warns(pps.SecurityWarning, match="19 branches are rated 9000 MVA or more and 1 transformer "):
        result, seen = recorded(net, outages=["intact"])
    assert seen[()]["loading"]["trafo", 0] == 0
    assert "placeholder" in result.summary()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"element": ["line"], "element_index": [77], "rating_mva": [5]}, "not branches of the net.*line 77"),
        ({"element": ["line"] * 2, "element_index": [1, 1], "rating_mva": [5, 6]}, "listed twice"),
        ({"element": ["line"], "element_index": [1], "rating_mva": [-5]}, "negative"),
        ({"element": ["line"], "element_index": [1]}, "needs a column"),
    ],
)
def test_bad_ratings_are_named(row, message):
    with pytest.raises(pps.DataError, match=message):
        pps.contingencies(network("case9"), ratings=pd.DataFrame(row))


def test_bad_columns_are_named():
    net = network("case9")
    net.line["rating_mva"] = ["high", *[100] * 8]
    with pytest.raises(pps.DataError, match=r"net.line.rating_mva, row 0: not a number"):
        pps.contingencies(net)


def doubled(**columns):
    net = two_buses(x_pu=0.2)
    net.line = net.line.loc[[0, 0]].reset_index(drop=True).assign(**columns)
    return net


def test_the_allowed_loading_is_the_nets_own_or_the_options():
    net = doubled(max_i_ka=0.35, max_loading_percent=[60.0, 0.0])
    alone = solved(doubled(max_i_ka=0.35, in_service=[True, False])).res_line.loading_percent[0]
    assert 60 < alone < 100

    def overloads(**options):
        found = pps.contingencies(net, min_vm_pu=None, **options).violations
        return found[["element_index", "value", "limit"]].to_numpy().tolist()

    assert overloads() == [[0, pytest.approx(alone), 60]]
    assert [row[2] for row in overloads(max_loading_percent=70)] == [70, 70]
    assert overloads(max_loading_percent=None) == []
    assert pps.assess(net, min_vm_pu=None, skip=["areas", "n2"]).insecure


def test_none_lifts_a_voltage_limit():
    assert set(pps.contingencies(doubled(), min_vm_pu=0.97).violations.kind) == {"undervoltage"}
    assert pps.contingencies(doubled(), min_vm_pu=None).violations.empty
    assert pps.assess(doubled(), min_vm_pu=None, skip=["areas", "n2"]).secure


def test_a_bundle_of_circuits_is_noted():
    net = doubled(parallel=[2, 1])
    assert "lose all their circuits at once: line 0" in pps.contingencies(net).notes[0]
    assert (
        pps.assess(net, outages=[("line", 0)], skip=["areas", "n2"])
        .findings.text.str.contains("parallel > 1")
        .any()
    )


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"rating_mva": [90, 90], "Emergency (MVA)": [40, 40]}, "'emergency_mva' is not used"),
        ({"rating_mva": [90, 90], "rate_b": [40, 40]}, "'rate_b' is not used"),
        ({"rating_mva": [90, "#N/A"]}, "have no number, and keep the net's own rating: line 1"),
    ],
)
def test_a_rating_that_is_passed_over_is_named(columns, words):
    table = pd.DataFrame({"element": "line", "element_index": [0, 1], "owner": "A", **columns})
    with pytest.warns(pps.SecurityWarning, match=words):
        Limits.of(network("case9"), ratings=table)
