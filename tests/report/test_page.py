"""The written page, in a real browser."""

import base64
import math
import os
import shutil

import pandas as pd
import pytest

import pp_security as pps
from pp_security_report import Part, Section, Table
from report.browser import Browser
from report.grids import HOSTILE, corridor


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None or os.name != "posix":
        pytest.skip("Chromium is not installed")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def show(browser, tmp_path):
    def show(result, **options):
        result.to_html(path := tmp_path / "report.html")
        browser.open(path, **options)
        return path

    return show


def requests(browser):
    urls = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    return [url for url in urls if not url.startswith("data:")]


def test_the_page_is_whole_and_asks_for_nothing(browser, show, ieee14_result):
    path = show(ieee14_result)
    assert browser.each("#verdict strong", "e.innerText") == ["Insecure"]
    assert browser.each("section", "e.id")[0] == "findings"
    assert browser.each("img", "e.naturalWidth > 0") == [True] * 5
    assert all(browser.each("a", "!!document.querySelector(e.getAttribute('href'))"))
    assert browser.each("#verdict", "getComputedStyle(e).color") == ["rgb(255, 255, 255)"]
    assert pps.__version__ in browser.each("#assumptions", "e.innerText")[0]
    assert requests(browser) == [path.as_uri()]
    assert not browser.seen("Log.entryAdded") + browser.seen("Runtime.exceptionThrown")


def test_the_policy_blocks_even_the_file_next_door(browser, show, ieee14_result, tmp_path):
    (tmp_path / "other.js").write_text("window.loaded = true")
    show(ieee14_result)
    outcome = browser.value(
        "new Promise(done => { const s = document.createElement('script'); s.src = 'other.js';"
        "s.onload = () => done('loaded'); s.onerror = () => done('blocked'); document.body.append(s) })"
    )
    assert outcome == "blocked"


def test_sorting(browser, show, add_sections):
    rows = pd.DataFrame(
        {
            "outage": ["line 10", "line 9", "line 100", "", "line 2", "line 11"],
            "power_mw": [9.0, math.nan, 1200.0, -math.inf, -3.0, 80.0],
        }
    )
    add_sections(Section("own", "Own", lambda _: Part(tables=[Table("rows", "Rows", rows)])))
    show(pps.assess(corridor()))

    def click(column):
        browser.each(f"#table-own_rows th:nth-child({column}) button", "e.click()")
        return browser.each(f"#table-own_rows td:nth-child({column})", "e.textContent")

    assert click(2) == ["-∞", "-3.0", "9.0", "80.0", "1,200.0", ""]
    assert click(2) == ["1,200.0", "80.0", "9.0", "-3.0", "-∞", ""]
    assert click(1) == ["line 2", "line 9", "line 10", "line 11", "line 100", ""]
    assert browser.each("#table-own_rows td:nth-child(2)", "e.textContent")[:3] == ["-3.0", "", "9.0"]
    assert browser.each("#table-own_rows th", "e.getAttribute('aria-sort')") == ["ascending", None]


def test_filtering(browser, show, add_sections):
    rows = pd.DataFrame({"outage": ["line 1", "line 12", "trafo 1"], "name": ["North", "South", "Northwest"]})
    add_sections(Section("own", "Own", lambda _: Part(tables=[Table("rows", "Rows", rows)])))
    show(pps.assess(corridor()))

    def type_in(text):
        browser.each("#section-own input", f"(e.value = '{text}', e.dispatchEvent(new Event('input')))")
        return browser.each("#table-own_rows tbody tr", "e.offsetHeight > 0")

    assert type_in("line 1") == [True, False, False]
    assert type_in("NORTH") == [True, False, True]
    assert browser.each("#section-own output", "e.value") == ["2 of 3 rows"]
    assert type_in("") == [True] * 3


def test_names_stay_text(browser, show, hostile_result):
    path = show(hostile_result)
    assert set(browser.each("#table-n1_cases td:nth-child(2)", "e.textContent")) == set(HOSTILE[:4])
    assert browser.each("h1", "e.textContent") == ["</title>" + HOSTILE[0]]
    assert len(browser.each("script", "1")) == 1
    assert browser.each("img", "e.naturalWidth > 0") == [True] * 6
    assert requests(browser) == [path.as_uri()]
    assert not browser.seen("Log.entryAdded")


def test_an_unfinished_part_is_never_shown_as_passed(browser, show):
    show(pps.assess(corridor(), max_seconds=1e-9))
    assert browser.each("#verdict strong", "e.innerText") == ["No verdict"]
    assert browser.each("#section-n1 .tag", "e.innerText") == ["Skipped"]
    assert "time budget" in browser.each("#section-n1", "e.innerText")[0]


@pytest.mark.slow
def test_on_a_phone_and_on_paper(browser, show, ieee14_result):
    show(ieee14_result, width=360)
    assert browser.value("document.documentElement.scrollWidth") <= 360
    browser.call(
        "Emulation.setDeviceMetricsOverride", width=700, height=800, deviceScaleFactor=1, mobile=False
    )
    browser.call("Emulation.setEmulatedMedia", media="print")
    clipped = browser.each(".scroll", "e.scrollHeight > e.clientHeight || e.scrollWidth > e.clientWidth")
    browser.call("Emulation.setEmulatedMedia", media="")
    assert clipped
    assert not any(clipped)
    assert base64.b64decode(browser.call("Page.printToPDF")["data"]).startswith(b"%PDF")
