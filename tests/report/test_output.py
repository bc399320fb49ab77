"""The command line and the exports."""

import base64
import csv
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import openpyxl
import pandapower as pp
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pp_security as pps
from pp_security.cli import main
from report.grids import HOSTILE, corridor, with_capacitor


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(net, *words):
        pp.to_json(net, "my grid.json")
        return main(["assess", "my grid.json", *words]), *capsys.readouterr()

    return run


def files():
    return sorted(path.name for path in Path().iterdir() if path.name != "my grid.json")


@pytest.mark.parametrize(
    ("p_mw", "words", "code", "verdict"),
    [(40, [], 0, "SECURE"), (99, [], 1, "INSECURE"), (40, ["--max-seconds", "1e-9"], 2, "ERROR")],
)
def test_the_verdict_the_page_and_the_exit_code(run, p_mw, words, code, verdict):
    found, out, err = run(corridor(p_mw), *words)
    assert found == code
    assert out.startswith(f"my grid: {verdict}.")
    assert out.endswith(f"Wrote {Path('my grid-assessment.html').resolve()}\n")
    assert len(out.splitlines()) <= 12
    assert files() == ["my grid-assessment.html"]
    assert err.startswith("error: ") == (code == 2)


@pytest.mark.slow
def test_asking_for_an_output_replaces_the_default(run):
    code, out, _ = run(corridor(99), "--json", "--required-margin-percent", "7:0.5")
    assert (code, json.loads(out)["verdict"], files()) == (0, "secure", [])
    assert "Circuit 2" in run(corridor(), "--table", "n1_cases")[1]
    run(corridor(), "--out", "own.html", "--out", "curves.png", "--title", "North")
    assert files() == ["curves.png", "own.html"]
    assert "<h1>North</h1>" in Path("own.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_options_as_flags_and_the_plan_applied(run):
    assert run(corridor(circuits=1), "--max-lost-load-mw", "inf", "--skip", "areas,n2")[0] == 0
    assert run(with_capacitor(corridor(99)), "--apply", "mended.json")[0] == 1
    assert main(["assess", "mended.json", "--max-seconds", "none"]) == 0


def test_unusable_data_is_one_line_and_no_page(run):
    net = corridor()
    net.load["p_mw"] = float("nan")
    code, out, err = run(net)
    assert (code, out, files(), err.count("\n")) == (2, "", [], 1)
    assert "net.load.p_mw" in err


def test_help_gives_defaults_as_they_are_typed(capsys):
    main(["assess", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "(default: 7.0:4.0)" in text
    assert "assessment.html" in text


def test_json_holds_every_table(hostile_result, tmp_path):
    hostile_result.save(tmp_path / "result.json")
    saved = pps.read_result(tmp_path / "result.json")
    assert (saved.study, saved.verdict, saved.insecure) == ("assess", "insecure", True)
    assert list(saved.tables()) == list(hostile_result.tables())
    assert set(saved.n1_cases.name) == set(HOSTILE[:4])


def test_names_stay_text_in_spreadsheets(hostile_result, tmp_path):
    hostile_result.save(tmp_path / "tables")
    hostile_result.save(tmp_path / "book.xlsx")
    cells = [
        cell
        for path in (tmp_path / "tables").iterdir()
        for row in csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
        for cell in row
    ]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    book = [cell for sheet in openpyxl.load_workbook(tmp_path / "book.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in book if cell.value == "=1+1"} == {"s"}
    assert not [cell for cell in book if cell.data_type == "f"]


def test_names_stay_text_in_plots_and_on_a_terminal(hostile_result):
    before = dict(matplotlib.rcParams)
    page = hostile_result.to_html()
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (before, [])
    plots = [base64.b64decode(data) for data in re.findall(r"svg\+xml;base64,([^\"]+)", page)]
    assert len(plots) == page.count("<figure>") == 6
    drawn = " ".join(text for plot in plots for text in ElementTree.fromstring(plot).itertext())
    assert HOSTILE[3] in drawn
    assert "<script>" in drawn
    assert "\x1b" not in hostile_result.summary() + page


@pytest.mark.filterwarnings("ignore:Glyph")
def test_dollars_are_no_formula_on_the_users_own_axes(hostile_result):
    ax = hostile_result.plot(Figure().add_subplot())
    ax.figure.draw_without_rendering()
    assert any(HOSTILE[3] in text.get_text() for text in ax.get_legend().get_texts())
