"""The verdict, and the result that holds it."""

from __future__ import annotations

import dataclasses
import datetime
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pp_security import Result, SecurityError
from pp_security.errors import counted
from pp_security.files import atomic_path
from pp_security.result import new_axes
from pp_security_report._assumptions import assumptions, versions
from pp_security_report._context import Context
from pp_security_report._map import grid_map
from pp_security_report._names import printable
from pp_security_report._section import UNFINISHED, Chart, Part
from pp_security_report._words import first_sentence, verb

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_LEVELS = ("breach", "unfinished", "caution", "ok", "info")
_MARKS = {"breach": "FAIL", "unfinished": "OPEN", "caution": "note", "ok": "ok"}
_ENDINGS = {"cut": "cut short", "skipped": "skipped"}
_WIDTH, _CAUTIONS_PRINTED, _REMEDIES_PRINTED = 100, 4, 3


@dataclass(frozen=True, eq=False)
class Chapter:
    """A section that has had its turn."""

    name: str
    title: str
    part: Part
    seconds: float

    def statements(self) -> list[tuple[str, str]]:
        """Level and text of each finding. An unfinished part says so first, and passes no check."""
        part, unfinished = self.part, self.part.status in UNFINISHED
        found: list[tuple[str, str]] = [
            ("info" if unfinished and f.level == "ok" else f.level, f.text) for f in part.findings
        ]
        if unfinished:
            found.insert(0, ("unfinished", _unfinished([self])))
        return [(level, printable(text, 1000)) for level, text in found]


def _unfinished(alike: Sequence[Chapter]) -> str:
    """One sentence for parts that ended in the same way."""
    *others, last = (f'"{chapter.title}"' for chapter in alike)
    titles = f"{', '.join(others)} and {last}" if others else last
    status, reason = alike[0].part.status, alike[0].part.reason or "No reason was given."
    ending = "failed" if status == "failed" else f"{'were' if others else 'was'} {_ENDINGS[status]}"
    return f"{titles} {ending}: {reason[:1].lower() + reason[1:] if reason[1:2].islower() else reason}"


def _marked(mark: str, text: str) -> str:
    """One entry of the short verdict. A figure stays on one line with its unit."""
    bound = text.replace(" %", "\0%").replace(" pu", "\0pu").replace(" MW", "\0MW")
    filled = textwrap.fill(bound, _WIDTH, initial_indent=f"  {mark:6}", subsequent_indent=" " * 8)
    return filled.replace("\0", " ")


def digest(result: AssessResult) -> list[tuple[str, str, str]]:
    """Level, section and text of the findings that bear on the verdict, without repeating a reason."""
    alike: dict[tuple[str, str], list[Chapter]] = {}
    for chapter in result._chapters:
        if chapter.part.status in UNFINISHED:
            alike.setdefault((chapter.part.status, chapter.part.reason), []).append(chapter)
    rows = [row for row in result.findings.itertuples(index=False, name=None) if row[0] in _MARKS]
    rows = [row for row in rows if row[0] != "unfinished"]
    rows += [("unfinished", group[0].name, printable(_unfinished(group), 1000)) for group in alike.values()]
    return sorted(rows, key=lambda row: _LEVELS.index(row[0]))


@dataclass(frozen=True, kw_only=True, eq=False)
class AssessResult(Result):
    """The verdict on a grid, with the findings and the results behind it.

    Attributes:
        verdict: "insecure" if a criterion is broken, "secure" if none is and every part finished, and
            otherwise "error".
        headline: The verdict in a sentence.
        complete: Whether every part finished. If not, an insecure grid may have more faults than were found.
        partial: Whether Ctrl-C ended the run.
        findings: `level`, `section` and `text`, the gravest first. The level "unfinished" marks a part that
            failed, or was cut or skipped.
        criteria: A row for each criterion: its `verdict` (passes, fails, open or not checked), what was
            `found`, and its `section`.
        sections: By name, each section's `title`, `status`, `reason` and `seconds`.
        assumptions: What the verdict rests on, by topic.
        versions: Of Python and the packages that made the numbers.
    """

    title: str
    verdict: Literal["secure", "insecure", "error"]
    headline: str
    complete: bool
    partial: bool
    seconds: float
    findings: pd.DataFrame
    sections: pd.DataFrame
    criteria: pd.DataFrame
    assumptions: pd.Series
    versions: Mapping[str, str]
    _chapters: Sequence[Chapter]
    _made: datetime.datetime
    _map: Chart

    @property
    def insecure(self) -> bool:
        """Whether a criterion is broken. Its opposite is not `secure`, since a part may have failed."""
        return self.verdict == "insecure"

    @property
    def secure(self) -> bool:
        return self.verdict == "secure"

    @property
    def parts(self) -> dict[str, Any]:
        """Each section's own result by name, or None where it has none."""
        return {chapter.name: chapter.part.result for chapter in self._chapters}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Its own tables, and every table of the page in full, as `<section>_<table>`."""
        shown = {f"{c.name}_{table.name}": table.rows for c in self._chapters for table in c.part.tables}
        return super().tables() | shown

    def summary(self) -> str:
        """The verdict, the first sentence of each finding that bears on it, and the first few remedies."""
        name = f"{self.title}: " if self.title else ""
        lines = textwrap.wrap(f"{name}{self.verdict.upper()}. {self.headline}", _WIDTH)
        leading = digest(self)
        for level, mark in _MARKS.items():
            texts = [first_sentence(text) for own, _, text in leading if own == level]
            if level == "caution" and len(texts) > _CAUTIONS_PRINTED + 1:
                texts[_CAUTIONS_PRINTED:] = [f"The report has {len(texts) - _CAUTIONS_PRINTED} more notes."]
            lines += [_marked(mark, text) for text in texts]
        remedies = self.findings.query("section == 'remedies' and level == 'info'")["text"]
        lines += [_marked("fix", text) for text in remedies.head(_REMEDIES_PRINTED)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The PV curves, or without them the report's first chart."""
        for chapter in sorted(self._chapters, key=lambda chapter: chapter.name != "margin"):
            for chart in chapter.part.charts:
                chart.draw(ax := new_axes(ax))
                return ax
        raise SecurityError("no part of the assessment got far enough to have a plot")

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one page that needs no network, also written to `path` if given."""
        from pp_security_report._page import render

        text = render(self)
        if path is not None:
            with atomic_path(path) as scratch:
                scratch.write_text(text, encoding="utf-8", newline="\n")
        return text

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The values and all of `tables()` as JSON text, also written to `path` if given."""
        # JSON holds a result's fields, and the sections' tables are not known until they have run.
        fields = {**self.values(), **self.tables()}
        namespace = {"insecure": self.insecure}
        flat = dataclasses.make_dataclass(
            "Flat", fields, bases=(Result,), namespace=namespace, frozen=True, kw_only=True
        )
        return flat(study=self.study, options=self.options, **fields).to_json(path)

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`net.res_assess`, the findings; and the corrective plan, if one was found that meets its limits."""
        plan = self.parts.get("plan")
        return {**(plan.changes(net) if plan and plan.feasible else {}), "res_assess": self.findings.copy()}


def conclude(
    chapters: Sequence[Chapter],
    context: Context,
    title: str,
    max_seconds: float | None,
    seconds: float,
    interrupted: bool,
) -> AssessResult:
    rows = [(level, chapter.name, text) for chapter in chapters for level, text in chapter.statements()]
    rows.sort(key=lambda row: _LEVELS.index(row[0]))
    breaches, unfinished, cautions = (sum(row[0] == level for row in rows) for level in _LEVELS[:3])
    sections = pd.DataFrame(
        [(c.title, c.part.status, printable(c.part.reason), c.seconds) for c in chapters],
        index=pd.Index([chapter.name for chapter in chapters], name="section"),
        columns=["title", "status", "reason", "seconds"],
    )
    return AssessResult(
        title=title,
        verdict="insecure" if breaches else "error" if unfinished else "secure",
        headline=_headline(breaches, unfinished, cautions),
        complete=not unfinished,
        partial=interrupted,
        seconds=seconds,
        findings=pd.DataFrame(rows, columns=["level", "section", "text"]).rename_axis("finding"),
        sections=sections,
        criteria=_criteria(chapters),
        _map=grid_map(dataclasses.replace(context, parts={c.name: c.part for c in chapters})),
        assumptions=pd.Series(assumptions(context, max_seconds), name="assumption").rename_axis("topic"),
        versions=versions(),
        _chapters=tuple(chapters),
        _made=datetime.datetime.now(datetime.UTC),
        options={"seed": context.seed},
    )


def _criteria(chapters: Sequence[Chapter]) -> pd.DataFrame:
    """Every breach and every part that the verdict waits for has a row, also if its section names no
    criterion.
    """
    rows = []
    for chapter in chapters:
        part, verdicts = chapter.part, []
        for criterion in part.criteria:
            verdict = "not checked" if criterion.holds is None else "passes" if criterion.holds else "fails"
            verdicts.append("open" if verdict == "passes" and part.status in UNFINISHED else verdict)
            rows.append(
                (printable(criterion.name, 100), verdicts[-1], printable(criterion.found, 200), chapter.name)
            )
        breaches = [finding.text for finding in part.findings if finding.level == "breach"]
        if breaches and "fails" not in verdicts:
            rows.append(
                (
                    printable(chapter.title, 100),
                    "fails",
                    printable(first_sentence(breaches[0]), 200),
                    chapter.name,
                )
            )
        elif part.status in UNFINISHED and not verdicts:
            rows.append((printable(chapter.title, 100), "open", printable(part.reason, 200), chapter.name))
    return pd.DataFrame(rows, columns=["criterion", "verdict", "found", "section"], dtype=object)


def why_no_plan(result: AssessResult) -> str | None:
    """Why there is nothing to write into the net, if there is not."""
    plan = result.parts.get("plan")
    if plan is not None and plan.feasible and len(plan.plan):
        return None
    reason = "None was found that meets the limits." if plan else result.sections["reason"].get("plan", "")
    text = f"there is no plan. {reason}".strip()
    if result.parts.get("remedies") is not None:
        text += " The remedies are each for one outage; `remedies --mode preventive` finds one plan for all."
    return text


def _headline(breaches: int, unfinished: int, cautions: int) -> str:
    open_parts = f"{counted(unfinished, 'part')} did not finish"
    if breaches:
        more = f", and {open_parts}, so there may be more" if unfinished else ""
        return f"{counted(breaches, 'check')} {verb(breaches, 'fail')}{more}."
    if unfinished:
        return f"No verdict: {open_parts}, so the grid is not shown to be secure."
    if cautions:
        return f"Every check is passed, subject to {counted(cautions, 'note')}."
    return "Every check is passed."
