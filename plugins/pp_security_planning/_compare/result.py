"""The differences between two results, as tables, a plot and a page."""

from __future__ import annotations

import base64
import html
import io
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pp_security import Result
from pp_security.files import atomic_path
from pp_security.result import new_axes
from pp_security_planning._compare.findings import INTACT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CHANGES = ("appeared", "grew", "unknown", "shrank", "vanished", "unchanged")
_COLOURS = ("#b2182b", "#ef8a62", "#999999", "#67a9cf", "#2166ac", "#cccccc")
_NAMED, _ROWS_ON_THE_PAGE = 3, 200
_STYLE = (
    "body{font-family:sans-serif;max-width:60em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "pre{white-space:pre-wrap}table{border-collapse:collapse}"
    "td,th{padding:3px 10px;text-align:right;border-bottom:1px solid #ddd}"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class CompareResult(Result):
    """What differs between two results of one study.

    Attributes:
        violations: Each violation of either side, by `case`, `element` and `kind`, with its value `before`
            and `after`. Its `change` is one of appeared, grew, shrank, vanished, unchanged and unknown.
        figures: Margins, limits, capacities and counts, with whether the `effect` is better or worse.
        compared: The study's name.
        verdict_before, verdict_after: Empty for a study that gives none.
    """

    violations: pd.DataFrame
    figures: pd.DataFrame
    compared: str
    verdict_before: str
    verdict_after: str
    notes: tuple[str, ...]

    def _that(self, change: str) -> pd.DataFrame:
        return self.violations[self.violations["change"] == change]

    @property
    def appeared(self) -> pd.DataFrame:
        return self._that("appeared")

    @property
    def vanished(self) -> pd.DataFrame:
        return self._that("vanished")

    @property
    def grew(self) -> pd.DataFrame:
        return self._that("grew")

    @property
    def shrank(self) -> pd.DataFrame:
        return self._that("shrank")

    @property
    def insecure(self) -> bool:
        """Whether the grid is not shown to be secure after the change, in a study that gives a verdict."""
        return self.verdict_after not in ("secure", "")

    def summary(self) -> str:
        verdicts = f": {self.verdict_before} -> {self.verdict_after}" if self.verdict_after else ""
        counts = [f"{count:,} {change}" for change in CHANGES if (count := len(self._that(change)))]
        lines = [
            f"Before and after, by {self.compared}{verdicts}",
            f"violations: {', '.join(counts) or 'none'}",
        ]
        for row in pd.concat([self.appeared, self.grew]).head(_NAMED).itertuples():
            values = " -> ".join(f"{value:.5g}" for value in (row.before, row.after) if pd.notna(value))
            what = " ".join(filter(None, (row.element, row.kind.replace("_", " "), f"({row.case})", values)))
            lines.append(f"{row.change}: {what}")
        moved = self.figures[self.figures["effect"] != ""]
        is_detail = ~moved["subject"].isin(["", INTACT]).to_numpy()
        for row in pd.concat([moved[~is_detail], moved[is_detail]]).head(2 * _NAMED).itertuples():
            name = f"{row.figure} ({row.subject})" if row.subject else row.figure
            lines.append(f"{name}: {row.before:.5g} -> {row.after:.5g}, {row.effect}")
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """How many violations changed in each way; without any, each figure after against before."""
        ax = new_axes(ax)
        if len(self.violations):
            bars = ax.barh(CHANGES, [len(self._that(change)) for change in CHANGES], color=_COLOURS)
            ax.bar_label(bars, padding=3)
            ax.invert_yaxis()
            ax.set_xlabel("Violations")
        else:
            for name, rows in self.figures.groupby("figure", sort=False):
                ax.scatter(rows["before"], rows["after"], label=name)
            ax.axline((0, 0), slope=1, color="0.6", lw=1, label="unchanged")
            ax.set(xlabel="Before", ylabel="After")
            ax.legend(fontsize="small")
        ax.set_title(self.summary().partition("\n")[0])
        return ax

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """One page that needs no network, also written to `path` if given."""
        from matplotlib.figure import Figure

        figure, image = Figure(figsize=(7, 3), layout="constrained"), io.BytesIO()
        self.plot(figure.add_subplot())
        figure.savefig(image, format="png", dpi=110)
        encoded = base64.b64encode(image.getvalue()).decode()
        title, _, rest = self.summary().partition("\n")
        parts = [
            f"<h1>{html.escape(title)}</h1><pre>{html.escape(rest)}</pre>",
            f'<img alt="The changes" src="data:image/png;base64,{encoded}">',
        ]
        tables = {
            f"Violations: {change}": self._that(change).drop(columns="change") for change in CHANGES[:-1]
        }
        for name, rows in (tables | {"Figures": self.figures[self.figures["change"] != "unchanged"]}).items():
            if len(rows):
                cut = f", the first {_ROWS_ON_THE_PAGE} shown" if len(rows) > _ROWS_ON_THE_PAGE else ""
                shown = rows.head(_ROWS_ON_THE_PAGE)
                body = shown.to_html(index=False, border=0, na_rep="", float_format="{:.5g}".format)
                parts.append(f"<h2>{name} ({len(rows):,}{cut})</h2>{body}")
        head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
        text = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>\n'
        if path is not None:
            with atomic_path(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return text
