"""What a contingency study found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Result
from pp_security.errors import listing
from pp_security.outages import check_outages, outage_label
from pp_security.result import new_axes
from pp_security.search import require_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_NAMED = 3
_ENDINGS = {
    "interrupted": "interrupted, so partial",
    "max_seconds": "out of time, so not exhaustive",
    "max_evaluations": "budget spent, so not exhaustive",
}


def _title(case: pd.Series) -> str:
    """What its list calls a case, or else its elements."""
    name = case.get("name")
    return outage_label(case["outage"]) if pd.isna(name) else "".join(filter(str.isprintable, name))[:60]


def _titles(cases: pd.DataFrame) -> list[str]:
    return [_title(case) for _, case in cases.iterrows()]


@dataclass(frozen=True, kw_only=True, eq=False)
class ContingencyResult(Result):
    """The cases that were solved, worst first: diverged, then islanded, then solved ones by severity.

    Attributes:
        cases: `outage`, `status`, `severity`, extremes of voltage and loading, counts of violations, what is
            lost, whether the part that keeps a slack `converged`, and the number of its `evaluation`.
            If the outages have labels, also `name`.
        violations: For each of those cases, each element past its limit, and whether that is `new`, or
            `worsened` from the intact grid.
        cut_off: For each of those cases, each `bus` that goes dark, with its gross `load_mw`.
        moves: For each of those cases, each tap changer, bank or phase shifter that moved or no longer holds
            its band: its `setting` in the intact grid (`before`) and `after`, and its `status`.
        generations: If an optimizer chose the cases, the `best` (most severe), `mean` and `worst` member of
            each generation, for `pp_security.search.plot_generations`.
        base_violations: Those of the intact grid, by its normal limits.
        index, selector: Their names.
        base_severity: The index of the intact grid.
        n_possible: How many cases there are of this order.
        n_evaluated: The power flows solved, with those of a lower order that guided the selector.
        n_screened: The linear estimates made.
        n_solved, n_islanded, n_diverged: The evaluated cases by status, also those that `top` left out.
        n_violating, n_newly_violating: How many of them violate a limit, and one that the intact grid keeps.
        n_worsening, n_short: How many worsen a violation of the intact grid, and leave a shortfall.
        exhaustive: Whether every case was solved. If not, worse ones may exist.
        partial: Whether Ctrl-C ended the run.
        stop_reason: "finished", "max_evaluations", "max_seconds" or "interrupted".
        notes: What to bear in mind when reading the tables.
    """

    cases: pd.DataFrame
    violations: pd.DataFrame
    base_violations: pd.DataFrame
    index: str
    selector: str
    order: int
    base_severity: float
    n_possible: int
    n_evaluated: int
    n_screened: int
    n_solved: int
    n_islanded: int
    n_diverged: int
    n_violating: int
    n_newly_violating: int
    exhaustive: bool
    partial: bool
    stop_reason: str
    notes: tuple[str, ...]
    seconds: float
    _loses_supply: bool
    cut_off: pd.DataFrame = field(default_factory=pd.DataFrame)
    n_worsening: int = 0
    n_short: int = 0
    moves: pd.DataFrame = field(default_factory=pd.DataFrame)
    generations: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def insecure(self) -> bool:
        """Whether a case has no solution, loses load, leaves a shortfall or violates a limit."""
        return bool(self.n_diverged or self._loses_supply or self.n_short or self.n_violating)

    @property
    def solved(self) -> pd.DataFrame:
        """The cases that neither diverge nor split the grid, worst first."""
        return self.cases[self.cases["status"] == "solved"]

    @property
    def share_scanned_percent(self) -> float:
        return 100 * self.n_evaluated / self.n_possible

    def by_element(self) -> pd.DataFrame:
        """Each violated element with its worst value, the outage behind that, and the number of cases."""
        keys, table = ["element", "element_index", "kind"], self.violations
        excess = (table["value"] / table["limit"] - 1).abs()
        table = table.assign(n_cases=table.groupby(keys)["case"].transform("size"))
        worst = table.iloc[np.argsort(-excess.to_numpy(), kind="stable")].drop_duplicates(keys)
        return worst.set_index(keys)[["value", "limit", "base_value", "new", "n_cases", "outage", "worsened"]]

    def summary(self) -> str:
        count = self.n_solved + self.n_islanded + self.n_diverged
        standing = _ENDINGS.get(self.stop_reason, "exhaustive" if self.exhaustive else "not exhaustive")
        lines = [f"N-{self.order} by {self.index}: {count:,} of {self.n_possible:,} cases ({standing})"]
        of = {
            status: self.cases[self.cases["status"] == status].head(_NAMED)
            for status in ("diverged", "islanded")
        }
        if self.n_diverged:
            more = ", ..." if self.n_diverged > len(of["diverged"]) else ""
            lines.append(f"{self.n_diverged:,} diverged: {listing(_titles(of['diverged']))}{more}")
        if self.n_islanded:
            case = of["islanded"].iloc[0]
            buses = self.cut_off["bus"][self.cut_off["case"] == case.name] if len(self.cut_off) else []
            lines.append(
                f"{self.n_islanded:,} islanded; {_title(case)} cuts off "
                f"{case.lost_load_mw:.5g} MW of load and {case.lost_generation_mw:.5g} MW of generation"
                + (f" (bus {listing(buses, _NAMED)})" if len(buses) else "")
                + (", and splits off a part that lives on" if case.live_islands else "")
                + ("" if case.converged else ", and the rest has no solution")
            )
        if self.n_short:
            case = self.cases.loc[self.cases["shortfall_mw"].idxmax()]
            example = f"; after {_title(case)} the units lack {case.shortfall_mw:.5g} MW"
            # With `top`, none of them may be among the rows that are kept.
            lines.append(f"{self.n_short:,} with a shortfall{example if case.shortfall_mw > 0 else ''}")
        lines.append(f"{self.n_solved:,} solved, the worst:" if self.n_solved else "0 solved")
        lines += [f"  {self._describe(case)}" for _, case in self.solved.head(_NAMED).iterrows()]
        lines.append(
            f"cases with violations: {self.n_violating:,}, with new ones: {self.n_newly_violating:,}"
            + (f", with worsened ones: {self.n_worsening:,}; " if self.n_worsening else "; ")
            + f"violations in the intact grid: {len(self.base_violations):,}"
        )
        if len(self.moves):
            cases = self.moves.groupby(self.moves["status"] == "in_band")["case"].nunique()
            lines.append(
                f"cases in which regulators move: {self.moves['case'].nunique():,}; "
                f"in which one cannot hold its band: {cases.get(False, 0):,}"
            )
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes)])

    @staticmethod
    def _describe(case: Any) -> str:
        rating = (
            f"margin {case.margin_percent:.2f} %"
            if hasattr(case, "margin_percent")
            else f"severity {case.severity:.5g}"
        )
        loading = (
            ""
            if np.isnan(case.max_loading_percent)
            else f", highest loading {case.max_loading_percent:.1f} %"
        )
        return f"{_title(case)}: {rating}, lowest voltage {case.min_vm_pu:.4f} pu{loading}"

    def plot(self, ax: Axes | None = None, *, n: int = 15) -> Axes:
        """The `n` most severe cases as bars, and the counts of failures in the title."""
        require_whole(1, n=n)
        ax, by_margin = new_axes(ax), "margin_percent" in self.cases
        shown = self.cases[np.isfinite(self.cases["severity"])].nlargest(n, "severity")
        if len(self.solved) < self.n_solved:
            # Below the last solved case that `top` kept, the ranking has gaps.
            shown = shown[shown["severity"] >= self.solved["severity"].min()]
        values, places = (
            shown["margin_percent" if by_margin else "severity"].to_numpy(),
            np.arange(len(shown)),
        )
        for status, colour in (("diverged", "C3"), ("islanded", "C1"), ("solved", "C0")):
            if (own := (shown["status"] == status).to_numpy()).any():
                ax.barh(places[own], values[own], color=colour, label=status)
        base = (shown["margin_percent"] + shown["severity"]).mean() if by_margin else self.base_severity
        ax.axvline(base, color="0.2", linestyle="--", label="intact grid")
        ax.set_yticks(places, [title.replace("$", r"\$") for title in _titles(shown)])
        ax.set(
            xlabel="Loading margin (%)" if by_margin else f"Severity ({self.index})",
            ylim=(len(shown) - 0.4, -0.6),
            title=f"N-{self.order}: {self.n_diverged:,} diverged, {self.n_islanded:,} islanded, "
            f"{self.n_solved:,} solved",
        )
        ax.legend(loc="upper right" if by_margin else "lower right")
        ax.grid(axis="x", alpha=0.3)
        ax.set_axisbelow(True)
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`res_contingency` and `res_contingency_violation`, with outages as text."""
        check_outages(net, self.cases["outage"])
        labels = np.array([outage_label(outage) for outage in self.cases["outage"]], dtype=object)
        return {
            "res_contingency": self.cases.assign(outage=labels),
            "res_contingency_violation": self.violations.assign(outage=labels[self.violations["case"]]),
        }
