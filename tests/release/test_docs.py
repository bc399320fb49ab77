"""The manual's examples run, its links lead somewhere, and it names all that is registered."""

import re
import runpy
from pathlib import Path

import pytest

from pp_security.registry import default_registry

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def without_code(page):
    return re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)


@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python\n" in text_of(p)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch, fresh_registry):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "examples.py"
    script.write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)), encoding="utf-8"
    )
    runpy.run_path(str(script), run_name="examples")


@every_page
def test_links(page):
    broken = []
    for target in re.findall(r"\]\((?!https?://)([^)]+)\)", without_code(page)):
        file, _, anchor = target.partition("#")
        linked = (page.parent / file).resolve() if file else page
        headings = (
            re.findall(r"^#+ (.*)", without_code(linked), re.MULTILINE) if anchor and linked.is_file() else []
        )
        anchors = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
        if not linked.exists() or (anchor and anchor not in anchors):
            broken.append(target)
    assert broken == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


def test_every_hook_and_all_that_is_registered_is_named():
    manual, reference = "\n".join(map(text_of, PAGES)), text_of(ROOT / "docs" / "plugins.md")
    for plugin in default_registry().plugins():
        for hook, names in plugin.provides.items():
            assert f"`{hook}`" in reference
            assert [name for name in names if name.removeprefix("genetic_") not in manual] == []
