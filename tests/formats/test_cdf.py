import pytest

from formats import sample

LINES = sample.cdf().split("\n")
FIRST_BRANCH = LINES.index("BRANCH DATA FOLLOWS") + 1


def with_branch(row, line):
    return "\n".join(line if n == FIRST_BRANCH + row else old for n, old in enumerate(LINES))


def test_cards_that_ignore_the_columns(read):
    text = with_branch(0, "70 305 1 1 1 0 0.01 0.085 0.088 250 0 0 0 0 0 0 0 0 0 0 0")
    text = text.replace(LINES[0], "01/02/03 My own archive 200.0 2003 W Loose title")
    text = text.replace(LINES[5], "4\tExporter\t1\t1\t0\t1\t0\t-20\t-5\t0\t0\t230\t0\t0\t0\t0\t0\t0")
    net = read(text, "cdf")
    assert net.name == "Loose title"
    assert sample.voltages(net) == pytest.approx(sample.solve(), abs=1e-8)


def test_a_tap_changer_whose_fields_touch(read):
    line = LINES[FIRST_BRANCH + 5]
    line = f"{line[:18]}2{line[19:68]}9001{line[72:]} 0.90001.10000 .01250   0.98   1.02     6"
    net = read(with_branch(5, line), "cdf")
    assert net.trafo.loc[1, ["tap_min", "tap_pos", "tap_max", "controlled_bus"]].tolist() == [-8, 2, 8, 9001]
    assert sample.voltages(net) == pytest.approx(sample.solve(), abs=1e-8)


def test_a_remote_set_point_is_not_put_on_the_generators_bus(read):
    line = f"{LINES[3][:84]} 0.950{LINES[3][90:-1]}4"
    net = read(sample.cdf().replace(LINES[3], line), "cdf")
    assert net.gen.loc[0, ["vm_pu", "controlled_bus"]].tolist() == [1.02, 4]
