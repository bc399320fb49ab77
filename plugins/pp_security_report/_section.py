"""What a section of the report is, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

import pandas as pd

from pp_security import PluginError, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pp_security_report._context import Context

Level = Literal["breach", "caution", "ok", "info"]
Status = Literal["complete", "not_needed", "cut", "skipped", "failed"]

UNFINISHED = ("cut", "skipped", "failed")


@dataclass(frozen=True)
class Finding:
    """One statement in plain words.

    Attributes:
        level: A "breach" makes the grid insecure. A "caution" qualifies the verdict, "ok" is a check that
            was passed, and "info" is the rest.
        text: Plain text. Its first sentence should stand alone, since the short verdict prints only that.
    """

    level: Level
    text: str

    def __post_init__(self) -> None:
        _require(self.level in get_args(Level), f"a finding's level is one of {get_args(Level)}")
        _require(isinstance(self.text, str), "a finding's text must be a string")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows to show and export, the most important first, since the page holds only the first hundred.

    Attributes:
        name: It is exported as `<section>_<name>`.
        rows: Its index is shown if that has a name. A boolean column `breach` marks rows. Suffixes such as
            `_mw` and `_pu` become units. Text is never taken for HTML.
    """

    name: str
    title: str
    rows: pd.DataFrame
    note: str = ""

    def __post_init__(self) -> None:
        _require(str(self.name).isidentifier(), f"the table name {self.name!r} must be an identifier")
        _require(isinstance(self.rows, pd.DataFrame), "a table's rows must be a DataFrame")


@dataclass(frozen=True)
class Chart:
    """A plot. `draw(ax)` is called only when the page is made, so a result's `plot` method will do."""

    caption: str
    draw: Callable[[Axes], object]


@dataclass(frozen=True)
class Criterion:
    """A row of the verdict: what is required, whether it holds, and what was found. None is not checked."""

    name: str
    holds: bool | None
    found: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """What a section found.

    Attributes:
        result: The study's own result, which becomes `AssessResult.parts[name]`.
        key_figures: Text by label, for the head of the page.
        criteria: Its rows of the verdict. They only show it: the findings decide.
        status: "cut", "skipped" and "failed" keep the verdict from being secure.
        reason: A sentence that explains any status but "complete".
    """

    findings: Sequence[Finding] = ()
    result: Result | None = None
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    key_figures: Mapping[str, str] = field(default_factory=dict)
    status: Status = "complete"
    reason: str = ""
    criteria: Sequence[Criterion] = ()

    def __post_init__(self) -> None:
        _require(self.status in get_args(Status), f"a part's status is one of {get_args(Status)}")
        _require(isinstance(self.key_figures, Mapping), "a part's key_figures must be a mapping")
        for name, kind in (
            ("findings", Finding),
            ("tables", Table),
            ("charts", Chart),
            ("criteria", Criterion),
        ):
            items = getattr(self, name)
            fits = isinstance(items, Sequence) and all(isinstance(item, kind) for item in items)
            _require(fits, f"a part's {name} must be a list of {kind.__name__}")


@dataclass(frozen=True)
class Section:
    """One part of the report.

    Attributes:
        name: An identifier, for `skip=` and the result's `parts`.
        run: Does the work. What it raises is reported in its place, and its `SecurityWarning`s are cautions.
        position: Its place in the run and on the page. The built-in ones have 10 to 70.
        time_share: The share of the remaining time budget that it is offered.
        optional: Whether users may skip it.
    """

    name: str
    title: str
    run: Callable[[Context], Part]
    position: float = 100
    time_share: float = 0.5
    optional: bool = True

    def __post_init__(self) -> None:
        _require(str(self.name).isidentifier(), f"the section name {self.name!r} must be an identifier")
        _require(0 < self.time_share <= 1, "a section's time_share must be above 0 and at most 1")


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise PluginError(rule)
