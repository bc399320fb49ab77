"""MkDocs hooks: the generated pages in the navigation, and equations that need no script or web font."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

DOCS = Path(__file__).parents[1]


def on_config(config: Any) -> None:
    config.nav = _expanded(config.nav)


def _expanded(entry: Any) -> Any:
    """A folder in the navigation stands for its pages, with its index first."""
    if isinstance(entry, dict):
        return {title: _expanded(value) for title, value in entry.items()}
    if isinstance(entry, list):
        return [_expanded(item) for item in entry]
    if not entry.endswith("/"):
        return entry
    pages = sorted((DOCS / entry).glob("*.md"), key=lambda page: (page.stem != "index", _title(page)))
    return [entry + page.name for page in pages]


def _title(page: Path) -> str:
    return page.read_text(encoding="utf-8").partition("\n")[0]


def on_page_markdown(markdown: str, **_: object) -> str:
    """Turn each fence marked `math`, which git hosts render by themselves, into MathML."""
    return re.sub(
        r"^```math\n(.*?)\n```$",
        lambda fence: f'<div class="equation">{convert(fence[1], display="block")}</div>',
        markdown,
        flags=re.DOTALL | re.MULTILINE,
    )
