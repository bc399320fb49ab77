import math
import warnings

import numpy as np
import pytest

import pp_security as pps
from formats import sample
from formats.sample import BASE_MVA, BRANCHES, BUSES, card


def with_cards(*names):
    return sample.pwf(*([name, *sample.PWF_CARDS[name]] for name in names))


def changed(number, **values):
    return [bus._replace(**values) if bus.number == number else bus for bus in BUSES]


@pytest.mark.parametrize(
    ("name", "slack_mw", "loss_mw", "vm_pu", "va_degree"),
    [
        ("9barras2", 178.7, 3.75, 0.0005, 0.34),
        ("9bus", 142.5, 2.49, 0.0008, 0.06),
        ("d_16barras_Med", 175.8, 3.83, 0.0033, 0.05),
        ("d_33barras", 918.4, 133.39, 0.0046, 0.45),
        ("d_107barras", 996.0, 334.28, 0.0266, 0.72),
        ("500bus", 888.2, 92.08, 0.0007, 0.49),
    ],
)
@pytest.mark.filterwarnings("ignore:.*tap control")
def test_samples_agree_with_their_stored_states(reference_data, name, slack_mw, loss_mw, vm_pu, va_degree):
    path = reference_data / f"formats/{name}.pwf"
    cards = path.read_text().partition("\nDBAR")[2].partition("99999")[0].split("\n")[2:-1]
    stored = {int(line[:5]): (int(line[24:28]) / 1000, float(line[28:32])) for line in cards}
    net = pps.read_net(path)
    sample.voltages(net)
    errors = (net.res_bus.loc[list(stored), ["vm_pu", "va_degree"]] - np.array(list(stored.values()))).abs()
    assert len(errors) == len(net.bus)
    assert errors.vm_pu.max() < vm_pu + 5e-5
    assert errors.va_degree.max() < va_degree + 5e-3
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(slack_mw, abs=0.05)
    assert net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() == pytest.approx(loss_mw, abs=0.005)
    assert pps.power_flow(net).loss_mw == pytest.approx(loss_mw, abs=0.005)


def test_the_syntax_sample_names_its_missing_circuits(reference_data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = pps.read_net(reference_data / "formats/9barras1.pwf")
    text = " ".join(str(warning.message) for warning in caught)
    assert all(word in text for word in ("1-3 #2", "3-4 #3"))
    # The banks, and at buses 1 and 2 the reactors of their transformers.
    drawn = (net.shunt.q_mvar * net.shunt.step).groupby(net.shunt.bus).sum()
    assert drawn.to_dict() == {1: 180 + 73, 2: -2223 + 136, 6: -1400}


def test_implied_decimals_and_a_blank_circuit(read):
    text = sample.pwf(
        ["DLIN", card(5, 70, 15, 305, 26, 150, 32, 1200, 38, 8000), card(5, 305, 15, 8, 32, 2500, 43, 990)]
    )
    net = read(text, "pwf")
    more = [sample.Branch(70, 305, 0.015, 0.12, 8 / BASE_MVA), sample.Branch(305, 8, 0, 0.25, ratio=0.99)]
    assert sample.voltages(net) == pytest.approx(sample.solve(branches=BRANCHES + more), abs=1e-8)
    assert net.line.circuit.iloc[-1] == "3"


def test_later_records_change_and_remove_earlier_ones(read):
    circuits = [card(5, 70, 8, "E", 15, 305, 17, 2), card(5, 4, 8, "M", 15, 70, 17, 2, 18, "L")]
    net = read(sample.pwf(["DBAR", card(5, 56, 6, "M", 63, 40.0)], ["DLIN", *circuits]), "pwf")
    branches = [branch._replace(on=branch.start != 305 or branch.end != 70) for branch in BRANCHES]
    assert sample.voltages(net) == pytest.approx(sample.solve(changed(56, p_load=40), branches), abs=1e-8)
    for record, message in ((card(5, 57, 6, "M"), "no earlier record"), (card(5, 56), "56 is there twice")):
        with pytest.raises(pps.FileError, match=message):
            read(sample.pwf(["DBAR", record]), "pwf")


def test_a_line_open_at_one_end_still_charges(read):
    net = read(sample.pwf(["DLIN", card(5, 70, 8, "M", 10, "D", 15, 305, 17, 1)]), "pwf")
    expected = sample.solve([*BUSES, sample.Bus(1, "", 1, 230)], [BRANCHES[0]._replace(end=1), *BRANCHES[1:]])
    del expected[1]
    assert sample.voltages(net) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("row", "side"), [(4, "lv"), (5, "hv"), (8, "hv")])
def test_tap_ranges(read, row, side):
    branch = BRANCHES[row]
    control = card(5, branch.start, 8, "M", 15, branch.end, 17, 1, 48, 0.92, 53, 1.1, 64, -branch.end, 74, 12)
    net = read(sample.pwf(["DLIN", control]), "pwf")
    assert sample.voltages(net) == pytest.approx(sample.solve(), abs=1e-8)
    trafo = net.trafo.dropna(subset="tap_pos").iloc[0]
    assert (trafo.tap_side, trafo.tap_max - trafo.tap_min, trafo.controlled_bus) == (side, 11, branch.end)
    for position, ratio in ((trafo.tap_min, 0.92), (trafo.tap_max, 1.1)):
        net.trafo.loc[trafo.name, "tap_pos"] = position
        expected = sample.solve(branches=[b._replace(ratio=ratio) if b is branch else b for b in BRANCHES])
        # Capacitive charging is a pair of shunts, which do not follow the tap.
        assert sample.voltages(net) == pytest.approx(expected, abs=1e-3 if branch.b > 0 else 1e-8)


def test_line_shunts_trip_with_their_line(read):
    net = read(with_cards("DSHL"), "pwf")
    reactors = [(305, -30j / BASE_MVA), (70, -12j / BASE_MVA)]
    assert sample.voltages(net) == pytest.approx(sample.solve(end_shunts=reactors), abs=1e-8)
    net.impedance.loc[net.impedance.name == "70-305 #1", "in_service"] = False
    assert sample.voltages(net) == pytest.approx(sample.solve(branches=BRANCHES[1:]), abs=1e-8)


def test_switched_banks(read):
    net = read(with_cards("DBSH"), "pwf")
    banks = net.shunt[net.shunt.bus == 56]
    assert banks[["q_mvar", "step", "max_step"]].to_numpy().tolist() == [[-6, 2, 4], [15, 0, 1]]
    assert banks[["controllable", "controlled_bus", "min_vm_pu"]].iloc[0].tolist() == [True, 8, 0.95]
    assert sample.voltages(net) == pytest.approx(sample.solve(changed(56, b_mvar=12)), abs=1e-8)


@pytest.mark.parametrize("mvar", [0.0, 15.0, 40.0, -20.0])
def test_a_fixed_bank_gives_its_initial_injection(read, mvar):
    net = read(sample.pwf(["DBSH", card(5, 8, 18, "F", 41, mvar), *sample.PWF_CARDS["DBSH"][1:]]), "pwf")
    assert sample.voltages(net) == pytest.approx(sample.solve(changed(8, b_mvar=mvar)), abs=1e-8)
    assert (net.shunt.step <= net.shunt.max_step).all()


def test_extra_loads_generator_data_and_series_compensators(read):
    net = read(with_cards("DCAI", "DGER", "DCSC"), "pwf")
    expected = sample.solve(changed(8, p_load=33, q_load=12), [*BRANCHES, sample.Branch(70, 4, 0, -0.5)])
    assert sample.voltages(net) == pytest.approx(expected, abs=1e-8)
    assert net.gen.loc[0, ["min_p_mw", "max_p_mw", "slack_weight"]].tolist() == [10, 120, 0.4]
    assert net.line.rating_mva.iloc[-1] == 400


def test_voltage_dependent_loads(read):
    with pytest.warns(pps.SecurityWarning, match="DCAR"):
        net = read(with_cards("DCAR"), "pwf")
    solved, buses = sample.voltages(net), []
    for bus in BUSES:
        v = abs(solved[bus.number]) if bus.number in (56, 8) else 1
        buses.append(bus._replace(p_load=bus.p_load * (0.5 + 0.3 * v + 0.2 * v**2), q_load=bus.q_load * v**2))
    assert solved == pytest.approx(sample.solve(buses), abs=1e-7)


def test_a_static_compensator_holds_its_bus(read):
    net = read(with_cards("DCER"), "pwf")
    assert sample.voltages(net) == pytest.approx(sample.solve(changed(8, kind=2)), abs=1e-8)
    assert net.gen.loc[1, ["min_q_mvar", "max_q_mvar"]].tolist() == [-50, 80]


def test_an_hvdc_link_is_its_converters_power(read):
    with pytest.warns(pps.SecurityWarning, match="DELO: HVDC .* link 1"):
        net = read(with_cards("DELO", "DCBA", "DCLI", "DCNV", "DCCV"), "pwf")
    assert net.ward.bus.tolist() == [70, 305]
    assert net.ward.ps_mw.tolist() == pytest.approx([50, -(50 - 8 * 0.25**2)])
    # The textbook's approximation: the power factor is the DC voltage over its no-load value.
    no_load_kv = (200 + 3 / math.pi * 2 * 24 * 0.25) / math.cos(math.radians(15))
    assert net.ward.qs_mvar[0] == pytest.approx(50 * math.tan(math.acos(200 / no_load_kv)), rel=0.03)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["DCTR", card(5, 56, 13, 4, 16, 1, 46, "C")], "DCTR"),
        (["DINJ", *sample.PWF_CARDS["DINJ"]], "DINJ"),
        (["DELO", *sample.PWF_CARDS["DELO"]], "HVDC .* left out"),
        (["DCLI", *sample.PWF_CARDS["DCLI"]], "HVDC .* left out: DCLI"),
        (["DGEI", card(5, 12)], "DGEI"),
        (["DMOT", card(5, 8)], "DMOT"),
        (["DANC", "AREA     1"], "DANC is not modelled"),
        (["ULOG", "2", "case.sav"], "not carried out: ULOG"),
    ],
)
def test_what_is_not_modelled_is_named(read, extra, message):
    with pytest.warns(pps.SecurityWarning, match=message):
        read(sample.pwf(extra), "pwf")


def test_a_switched_line_bank_trips_with_its_line(read):
    lines = read(sample.pwf(), "pwf").line
    index = lines.index[lines.in_service & (lines.from_bus == 305)][0]
    first, second = 305, int(lines.to_bus[index])
    bank = [
        "DBSH",
        card(5, first, 13, second, 16, int(lines.circuit[index]), 18, "D"),
        card(2, 10, 11, 1, 15, 1, 22, -15.0),
        "FBAN",
    ]
    net = read(sample.pwf(bank), "pwf")
    without_bank = pps.Solver(read(sample.pwf(), "pwf"))
    assert abs(pps.Solver(net).vm_pu - without_bank.vm_pu).max() > 1e-4
    assert pps.Solver(net).after(("line", index)).vm_pu.tolist() == pytest.approx(
        without_bank.after(("line", index)).vm_pu.tolist(), nan_ok=True
    )
