"""The older and newer layouts of RAW and PWF, RAWX, and files as other programs write them."""

import random

import pytest

import pp_security as pps
from formats import other_layouts as layouts
from formats import sample
from formats.sample import BUSES, card
from formats.test_every_format import EXPECTED, WORDS, assert_same_tables, mutate, survives

TEXTS = {
    "raw-23": layouts.raw_23(["305,9001,'1',9001,1.1,0.9,1.02,0.98,0.0125"], ["8,1,1.05,0.95,0,0,2,4"]),
    "raw-29": layouts.raw_29(", 29", ["8,1,1.05,0.95,0,'',0,2,4"]),
    "raw-30": layouts.raw_29(", 30", ["8,1,1.05,0.95,0,100,'',0,2,4"]),
    "raw-36": layouts.raw_36(),
    "rawx": layouts.rawx(),
    "pwf-old": layouts.pwf_four_digits(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_each_layout_gives_the_independent_solution(read, name):
    net = read(TEXTS[name], name.partition("-")[0])
    assert sample.voltages(net) == pytest.approx(EXPECTED, abs=1e-8)
    assert net.line.rating_mva[0] == 250
    if name.startswith("raw-"):
        assert net.shunt[net.shunt.controllable][["q_mvar", "max_step"]].to_numpy().tolist() == [[-4, 2]]
    assert len(read(TEXTS[name], "txt").bus) == len(net.bus)


@pytest.mark.parametrize("bank", ["8,1,1.05,0.95,0,'',8,2,4", "8,1,1.05,0.95,0,100,'',8,2,4"])
def test_versions_29_and_30_need_no_number_in_the_header(read, bank):
    with pytest.warns(pps.SecurityWarning, match="states no version"):
        net = read(layouts.raw_29("", [bank]), "raw")
    buses = [bus._replace(b_mvar=8) if bus.number == 8 else bus for bus in BUSES]
    assert sample.voltages(net) == pytest.approx(sample.solve(buses), abs=1e-8)


def test_the_adjustment_data_of_version_23_becomes_a_regulator(read):
    net = read(TEXTS["raw-23"], "raw")
    regulator = net.regulator[net.regulator.element == "trafo"].iloc[0]
    assert regulator[["bus", "min_vm_pu", "max_vm_pu"]].tolist() == [9001, 0.98, 1.02]
    assert net.trafo.loc[regulator.element_index, ["tap_min", "tap_max"]].tolist() == [-8, 8]


def test_version_36_has_rating_sets_and_bypasses(read):
    net = read(TEXTS["raw-36"], "raw")
    assert net.switch.in_ka[0] == pytest.approx(800 / 3**0.5 / 230)
    assert (net.line.length[0], net.load.p_mw.iloc[-1]) == (12.5, 3)
    with pytest.warns(pps.SecurityWarning, match="no impedance"):
        assert read(TEXTS["raw-36"].replace("1,0,2,12.5", "1,1,2,12.5", 1), "raw").line.r_ohm_per_km[0] == 0


def test_rawx_equals_its_raw_twin_and_names_the_line_of_a_fault(read):
    assert_same_tables(read(TEXTS["rawx"], "json"), read(sample.raw(35), "raw"))
    line = TEXTS["rawx"].partition("-20")[0].count("\n") + 1
    with pytest.raises(pps.FileError, match=f"line {line}, load field 'PL'"):
        read(TEXTS["rawx"].replace("-20", '"x"', 1), "rawx")


@pytest.mark.parametrize("written", ["'ST JOHN''S'", "'ST JOHN'S'", '"ST JOHN\'S"', '""ST JOHN\'S""'])
def test_quotation_marks_in_a_name(read, written):
    assert read(sample.raw().replace("'Mill        '", written), "raw").bus.name[9001] == "ST JOHN'S"


def test_a_comment_may_stand_in_for_the_closing_q(read):
    text = sample.raw().replace("0 / END OF INDUCTION_MACHINE DATA\nQ", "// written by another program")
    assert sample.voltages(read(text, "raw")) == pytest.approx(EXPECTED, abs=1e-8)


def test_a_branch_from_a_bus_to_itself_is_its_charging(read):
    with pytest.warns(pps.SecurityWarning, match="from a bus to itself"):
        net = read(sample.raw(branch=["8,8,'1',0.01,0.1,0.02"]), "raw")
    expected = sample.solve([bus._replace(b_mvar=4) if bus.number == 8 else bus for bus in BUSES])
    assert sample.voltages(net) == pytest.approx(expected, abs=1e-8)


def test_a_switching_device_beside_an_open_winding(read):
    windings = ["8,305,56,'T',1,1,1,0,0,2,'',3", "0,0.1,100,0,0.15,100,0,0.2,100", "1", "1", "1"]
    net = read(sample.raw(34, switching_device=["4,305,'S',0.0001"], transformer=windings), "raw")
    assert net.switch[["et", "closed"]].to_numpy().tolist() == [["b", True], ["t3", False]]


@pytest.mark.parametrize(
    "extra",
    [
        {"load": ["777,'1',0,1,1,5,1"]},
        {"branch": ["8,777,'1',0,0.1,0,0,0,0,0,0,0,0,0"]},
        {"transformer": ["8,305,0,'9',7,1,1,0,0,2,'',0", "0,0.1", "1", "1"]},
        {"area": ["x,70"]},
        {"impedance_correction": ["5,x,1"]},
        {"multi_section_line": ["70,8,'&1',1,777"]},
    ],
)
def test_a_faulty_record_that_changes_nothing_is_a_warning(read, extra):
    with pytest.warns(pps.SecurityWarning, match=r"left out: \(?line \d+"):
        net = read(sample.raw(**extra), "raw")
    assert sample.voltages(net) == pytest.approx(EXPECTED, abs=1e-8)


def test_the_same_record_in_service_is_an_error(read):
    with pytest.raises(pps.FileError, match="777 is not among the buses"):
        read(sample.raw(load=["777,'1',1,1,1,5,1"]), "raw")


def test_a_multi_section_line_trips_as_one(read, tmp_path):
    sections = ["70,500,'1',0,0.1", "4,500,'1',0,0.1"]
    net = read(
        sample.raw(bus=["500,'DUMMY',230"], branch=sections, multi_section_line=["70,4,'&1',1,500"]), "raw"
    )
    both = tuple(("line", index) for index in net.line.index[-2:])
    (path := tmp_path / "list.con").write_text("CONTINGENCY A\nOPEN LINE FROM BUS 4 TO BUS 70 CKT &1\nEND\n")
    for outages in (None, [both[1]], path):
        touching = [
            one for one in pps.contingencies(net, outages=outages).cases.outage if set(one) & set(both)
        ]
        assert list(map(set, touching)) == [set(both)]


def test_shifted_columns_of_pwf(read):
    with pytest.warns(pps.SecurityWarning, match="a column to the left.*DBAR.*DLIN"):
        net = read(layouts.pwf_without_columns((53, 74), (59,)), "pwf")
    assert_same_tables(net, read(sample.pwf(), "pwf"))
    assert_same_tables(read(TEXTS["pwf-old"], "pwf"), net)


def test_a_shifted_area_number_and_a_blank_base(read):
    net = read(sample.pwf(["DARE", card(4, 2, 23, "South")]).replace("BASE   200.", "BASE       "), "pwf")
    assert (net.bus.area_name[9001], net.sn_mva) == ("South", 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TEXTS, "uct"])
def test_a_mutated_file_gives_a_net_or_our_error(read, name):
    draw = random.Random(name)
    for _ in range(25):
        text = TEXTS.get(name, layouts.UCTE)
        for _ in range(draw.randint(1, 3)):
            edit = draw.choice("wwwwciddlr"), draw.randrange(10**6), draw.randrange(10**6), draw.choice(WORDS)
            text = mutate(text, *edit)
        assert survives(read, text, name.partition("-")[0]), text
