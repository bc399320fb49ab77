"""Filling the template. Every text goes through Jinja's autoescape."""

from __future__ import annotations

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2

from pp_security_report._names import printable
from pp_security_report._page.images import image
from pp_security_report._page.tables import shown_table
from pp_security_report._result import AssessResult, Chapter, digest
from pp_security_report._section import UNFINISHED

_MOST_FINDINGS, _MOST_ITEMS = 40, 8
_VERDICTS = {"secure": "Secure", "insecure": "Insecure", "error": "No verdict"}
_LEVELS = {"breach": "Fails", "unfinished": "Open", "caution": "Note", "ok": "Passes", "info": "Info"}
_TONES = {"passes": "ok", "fails": "breach", "open": "unfinished", "not checked": "info"}
_STATUSES = {"cut": "Cut short", "skipped": "Skipped", "failed": "No result", "not_needed": "Not needed"}


def render(result: AssessResult) -> str:
    files = resources.files(__package__)
    template, style, script = (
        files.joinpath(name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "page.js")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    chapters = result._chapters
    leading = digest(result)
    return environment.from_string(template).render(
        result=result,
        verdict=_VERDICTS[result.verdict],
        headline=result.headline.replace("No verdict: ", ""),
        made=f"{result._made:%Y-%m-%d %H:%M} UTC",
        findings=leading[:_MOST_FINDINGS],
        n_findings=len(leading),
        figures=[
            (printable(label, 60), printable(value, 40))
            for chapter in chapters
            for label, value in list(chapter.part.key_figures.items())[:_MOST_ITEMS]
        ],
        criteria=list(result.criteria.head(_MOST_FINDINGS).itertuples()),
        tones=_TONES,
        grid_map=image(result._map),
        sections=[_section(chapter) for chapter in chapters],
        levels=_LEVELS,
        style=style,
        script=script,
        # The browser runs and applies these two and nothing else, and may fetch nothing.
        policy=f"default-src 'none'; img-src data:; style-src {_hash(style)}; script-src {_hash(script)}; "
        "base-uri 'none'; form-action 'none'",
    )


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _section(chapter: Chapter) -> dict[str, Any]:
    part, statements = chapter.part, chapter.statements()
    levels = {level for level, _ in statements}
    state = next((level for level in ("breach", "unfinished", "ok") if level in levels), "info")
    badges = [(state, _LEVELS[state])] if state in ("breach", "ok") else []
    if part.status != "complete":
        badges.append(("unfinished" if part.status in UNFINISHED else "info", _STATUSES[part.status]))
    # Under the section's own heading and badge, the reason is enough.
    if part.status in UNFINISHED and part.reason:
        statements[0] = ("unfinished", printable(part.reason, 1000))
    elif part.status == "not_needed":
        statements.insert(0, ("info", printable(part.reason, 1000)))
    tables = [table for table in part.tables if len(table.rows)]
    return {
        "name": chapter.name,
        "title": printable(chapter.title, 100),
        "state": state,
        "badges": badges,
        "statements": statements[:_MOST_FINDINGS],
        "charts": [image(chart) for chart in part.charts[:_MOST_ITEMS]],
        "tables": [shown_table(chapter.name, table) for table in tables[:_MOST_ITEMS]],
        "abridged": len(statements) > _MOST_FINDINGS or max(len(part.charts), len(tables)) > _MOST_ITEMS,
    }
