"""The hook, and parts that fail, run out of time or are interrupted."""

import sys

import pandas as pd
import pytest

import pp_security as pps
from pp_security.errors import warn
from pp_security.parallel import clock
from pp_security_report import Chart, Finding, Part, Section, Table, _study
from report.grids import corridor, texts


def raising(error):
    def run(*_):
        raise error

    return run


def test_a_third_party_section_sees_earlier_parts_and_decides(add_sections):
    def losses(context):
        warn("prices are assumed")
        flow = context.result("base_case")
        rows = pd.DataFrame({"drop_pu": 1 - flow.bus.vm_pu})
        finding = Finding("breach", f"{context.names.label('bus', flow.bus.vm_pu.idxmin())} sags.")
        return Part(findings=[finding], result=flow, tables=[Table("drops", "Drops", rows)])

    add_sections(Section("sag", "Sag", losses, position=15))
    result = pps.assess(corridor())
    assert result.insecure
    assert list(result.parts)[:3] == ["base_case", "sag", "margin"]
    assert 'bus 3 "Town" sags.' in result.summary()
    assert texts(result, "caution", "sag") == "Prices are assumed."
    assert result.tables()["sag_drops"].index.tolist() == [7, 3]
    assert "Drop (pu)" in result.to_html()
    assert pps.assess(corridor(), skip="sag").secure


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (raising(ZeroDivisionError("oops")), "unexpected ZeroDivisionError: oops"),
        (raising(pps.ConvergenceError("no luck")), "no luck"),
        (lambda _: None, "not a Part"),
        (lambda _: Part(findings=["fine"]), "list of Finding"),
        (lambda _: Part(findings=[Finding("good", "Fine.")]), "level"),
    ],
)
def test_a_failure_is_reported_in_its_place_and_the_rest_goes_on(add_sections, run, words):
    add_sections(Section("own", "Own", run, position=15))
    result = pps.assess(corridor())
    assert result.verdict == "error"
    assert words in texts(result, "unfinished", "own")
    assert result.sections.status["n1_margin"] == "complete"
    assert result.parts["own"] is None
    assert pps.assess(corridor(99)).insecure


def test_a_section_cannot_silently_replace_a_built_in(add_sections):
    add_sections(Section("n1", "Mine", lambda _: Part()))
    result = pps.assess(corridor())
    assert result.verdict == "error"
    assert "claimed by" in result.sections.reason["n1"]


def test_a_cut_part_passes_no_check(add_sections):
    part = Part(findings=[Finding("ok", "Fine so far.")], status="cut", reason="Time ran out.")
    add_sections(Section("own", "Own", lambda _: part))
    result = pps.assess(corridor())
    assert result.verdict == "error"
    assert "Fine so far" not in result.summary()


def test_a_spent_budget_skips_the_rest():
    result = pps.assess(corridor(), max_seconds=1e-9)
    assert result.verdict == "error"
    assert result.sections.status.tolist() == ["complete", *["skipped"] * 8]
    assert texts(result, "unfinished").count("time budget") == 8
    assert result.summary().count("time budget") == 1


def test_a_scan_that_runs_out_of_time_says_how_far_it_got(monkeypatch):
    from pp_security_report import Context

    monkeypatch.setattr(Context, "seconds_left", 1e-6)
    net = corridor(circuits=1)
    net.line = net.line.loc[[20] * 1100].reset_index(drop=True)
    result = pps.assess(net, skip="n2")
    assert result.verdict == "error"
    assert result.sections.status[["n1", "n1_margin", "plan"]].tolist() == ["cut", "cut", "skipped"]
    assert (
        f"{1100 - len(result.parts['n1'].cases)} of 1,100 outages not solved" in result.sections.reason["n1"]
    )
    assert not texts(result, "ok", "n1") + texts(result, "ok", "n1_margin")


def test_margins_that_the_time_leaves_in_doubt_pass_no_check(monkeypatch):
    section = sys.modules["pp_security_report._sections.outage_margins"]
    check = section.check_margins
    monkeypatch.setattr(
        section, "check_margins", lambda *given, **rest: check(*given, **rest | {"max_seconds": 1e-9})
    )
    result = pps.assess(corridor())
    assert result.verdict == "error"
    assert result.sections.reason["n1_margin"] == "Time ran out with 2 doubtful margins only estimated."


def test_a_section_is_offered_its_share_of_the_time(add_sections):
    seen = []
    run = lambda context: seen.append((context.seconds_left, clock())) or Part()  # noqa: E731
    add_sections(Section("own", "Own", run, time_share=0.25))
    began = clock()
    pps.assess(corridor(), max_seconds=4000)
    pps.assess(corridor(), max_seconds=None)
    assert 1000 - (seen[0][1] - began) <= seen[0][0] <= 1000
    assert seen[1][0] is None


def test_the_verdict_gets_the_budget_before_the_advice(monkeypatch, add_sections):
    ran, run = [], _study._run
    monkeypatch.setattr(_study, "_run", lambda section, own: ran.append(section.name) or run(section, own))
    result = pps.assess(corridor())
    assert ran == ["base_case", "margin", "n1", "n1_margin", "faults", "areas", "remedies", "n2", "plan"]
    assert result.sections.index[2] == "areas"

    add_sections(Section("own", "Own", lambda context: Part(result=context.result("areas")), position=35))
    assert pps.assess(corridor()).parts["own"] is not None


def test_ctrl_c_keeps_what_was_found(add_sections):
    add_sections(Section("own", "Own", raising(KeyboardInterrupt()), position=25))
    result = pps.assess(corridor())
    assert (result.verdict, result.partial) == ("error", True)
    assert result.sections.status.tolist() == ["complete", "complete", "cut", *["skipped"] * 7]


def test_a_plot_that_fails_leaves_the_page(add_sections):
    add_sections(Section("own", "Own", lambda _: Part(charts=[Chart("Mine", raising(KeyError("<b>")))])))
    page = pps.assess(corridor()).to_html()
    assert "could not be drawn. KeyError: &#39;&lt;b&gt;&#39;" in page


def test_the_page_is_bounded(add_sections):
    rows = pd.DataFrame({f"c{k}": ["x" * 1000] * 2000 for k in range(20)})
    cloud = Chart("Cloud", lambda ax: ax.scatter(range(20_000), range(20_000)))
    part = Part(
        findings=[Finding("caution", "y" * 5000)] * 500, tables=[Table("t", "T", rows)], charts=[cloud]
    )
    add_sections(Section("own", "Own", lambda _: part))
    page = pps.assess(corridor()).to_html()
    assert len(page) < 600_000
    assert "the first 100 of 2,000 rows and the first 16 columns" in page
