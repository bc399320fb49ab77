"""The manual's examples run, its links lead somewhere, and its reference follows the code."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pp_security.cli import main
from pp_security.registry import default_registry

ROOT = Path(__file__).parents[2]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


def without_code(page):
    return re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python\n" in text_of(p)], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch, fresh_registry):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "examples.py"
    script.write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)), encoding="utf-8"
    )
    runpy.run_path(str(script), run_name="examples")


@pytest.mark.parametrize(("page", "exit_code"), [(README, 0), (DOCS / "start" / "first-assessment.md", 1)])
def test_the_first_command_prints_what_the_page_shows(page, exit_code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = re.search(r"pp-security (assess .*)", text_of(page))[1]
    shown = re.search(r"```text\n(.*?)```", text_of(page), re.DOTALL)[1]
    assert main(shlex.split(command)) == exit_code
    printed = capsys.readouterr().out
    assert [excerpt for excerpt in shown.split("  ...\n") if excerpt not in printed] == []
    assert (tmp_path / "town-assessment.html").is_file()


def links_of(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!https?://)([^)]+)\)", without_code(page)):
        file, _, anchor = target.partition("#")
        yield (page.parent / file).resolve() if file else page, anchor


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", without_code(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_leads_somewhere():
    broken = [
        (name_of(page), linked.name, anchor)
        for page in PAGES
        for linked, anchor in links_of(page)
        if not linked.exists() or (anchor and anchor not in anchors_of(linked))
    ]
    assert broken == []


def test_every_page_and_picture_can_be_reached_from_the_readme():
    reached, waiting = set(), [README]
    while waiting:
        if (page := waiting.pop()) not in reached:
            reached.add(page)
            waiting += [linked for linked, _ in links_of(page)] if page in PAGES else []
    assert {*PAGES, *(DOCS / "images").iterdir()} - reached == set()


def test_every_hook_and_all_that_is_registered_is_named():
    manual, hooks = "\n".join(map(text_of, PAGES)), text_of(DOCS / "reference" / "hooks.md")
    for plugin in default_registry().plugins():
        for hook, names in plugin.provides.items():
            assert f"`{hook}`" in hooks
            assert [name for name in names if name not in manual] == []


@pytest.mark.slow
def test_the_generated_pages_are_not_stale_and_describe_every_column():
    check = [sys.executable, DOCS / "tools" / "reference.py", "--check"]
    run = subprocess.run(check, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
