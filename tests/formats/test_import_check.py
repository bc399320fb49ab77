"""How well a net reproduces the solved state in its file."""

import numpy as np
import pytest

import pp_security as pps
from formats import sample
from formats.test_every_format import EXPECTED, assert_same_tables
from pp_security.cli import main
from pp_security.readers import check_import

pytestmark = pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")


@pytest.fixture
def solved(monkeypatch):
    """The sample's writers, with the independent solution as the stored state."""
    state = {n: {"vm": round(abs(v), 5), "va": round(np.angle(v, deg=True), 4)} for n, v in EXPECTED.items()}
    monkeypatch.setattr(sample, "BUSES", [bus._replace(**state.get(bus.number, {})) for bus in sample.BUSES])
    return sample


def test_a_file_that_was_never_solved_has_no_check(read):
    assert check_import(read(sample.raw(), "raw")) is None
    assert check_import(pps.cases.load("ieee14")) is None


def test_a_solved_state_is_reproduced_also_when_rounded(read, solved):
    net = read(solved.raw(), "raw")
    assert check_import(net).reproduced
    net.bus = net.bus.round({"stored_vm_pu": 3, "stored_va_degree": 0})
    assert check_import(net).reproduced


def test_a_load_added_after_solving_is_found(read, solved):
    check = check_import(read(solved.raw(load=["56,'2',1,1,1,7,3"]), "raw"))
    assert not check.reproduced
    assert check.bus.index[~check.bus.balanced].tolist() == [56]
    assert "bus 56 (7.0 MW, 3.0 Mvar)" in check.summary()


def test_a_changed_ratio_is_traced_to_its_transformer(read, solved):
    net = read(solved.raw(), "raw")
    net.trafo.loc[1, "vn_hv_kv"] *= 1.01
    assert check_import(net).trafos == (1,)


def test_an_approximate_model_gives_its_mismatch(read, solved):
    with pytest.warns(
        pps.SecurityWarning, match=r"HVDC links .* mismatch there is up to -49\.5 MW .*bus 305"
    ):
        read(solved.raw(two_terminal_dc=sample.RAW_RECORDS["two_terminal_dc"]), "raw")


def test_convert_and_assess_show_it(solved, tmp_path, capsys):
    (path := tmp_path / "grid.raw").write_text(solved.raw(load=["56,'2',1,1,1,7,3"]), encoding="utf-8")
    assert main(["convert", str(path), str(tmp_path / "grid.json")]) == 0
    assert "bus 56 (7.0 MW" in capsys.readouterr().out
    report = pps.assess(pps.read_net(path), outages=["line 0"], skip=["n2", "areas"], controls=[])
    assert report.findings.text.str.contains("bus 56 (7.0 MW", regex=False).any()


@pytest.mark.parametrize(
    "name",
    [
        "ieee14_hvdc_v35.raw",
        "ieee118_v23.raw",
        "tamu500_v23.raw",
        "go_617.raw",
        "ieee14_v35.rawx",
        "cgmes_small.zip",
    ],
)
def test_public_files_are_reproduced(reference_data, name):
    check = check_import(pps.read_net(reference_data / "real-files" / name))
    assert check.reproduced
    assert (check.bus.vm_pu - check.bus.stored_vm_pu).abs().max() < 2e-4


@pytest.mark.parametrize("name", ["ieee14_v35", "ieee14_completed_v35"])
def test_public_rawx_files_equal_their_twins(reference_data, name):
    net, twin = (pps.read_net(reference_data / f"real-files/{name}.{suffix}") for suffix in ("rawx", "raw"))
    assert_same_tables(net, twin)
    assert net.ward.equals(twin.ward)


def test_the_region_behind_the_capacitor_commutated_link_has_its_stored_voltage(reference_data):
    bus = check_import(pps.read_net(reference_data / "real-files/brazil_247.pwf")).bus
    assert bus.vm_pu[7054] == pytest.approx(bus.stored_vm_pu[7054], abs=0.003)
