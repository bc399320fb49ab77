"""The result of `remedies`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Result
from pp_security.errors import counted, listing
from pp_security.net_tables import require_net
from pp_security.outages import Outage, as_outage, net_after, outage_label
from pp_security.result import new_axes
from pp_security_controls._actions.control import Cells, edited_tables
from pp_security_controls._remedies import words
from pp_security_controls._remedies.outcome import Outcome, Plan
from pp_security_controls._remedies.setting import Setting
from pp_security_controls._remedies.situation import ROUNDING_MW
from pp_security_controls._tables import outage_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_ELEMENT = {"element": object, "element_index": "int64"}
_CASES = {
    "status": object,
    "cost": float,
    "shed_mw": float,
    "n_actions": "int64",
    "lost_load_before_mw": float,
    "lost_load_mw": float,
    "check": object,
    "solves_before": bool,
}
_ACTIONS = {"kind": object, **_ELEMENT, "column": object} | dict.fromkeys(
    ("before", "after", "power_mw", "cost"), float
)
_BALANCING = _ELEMENT | dict.fromkeys(("before_mw", "after_mw", "cost"), float)
_VIOLATIONS = {"kind": object, **_ELEMENT, "value": float, "limit": float}
_ORDER = ("no_solution", "not_cleared", "unconfirmed", "not_studied", "cleared", "secure")
_SHOWN, _BARS = 5, 25


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RemediesResult(Result):
    """What to do about each outage. The empty outage is the intact grid, which a preventive plan acts on.

    Attributes:
        cases: A row for each outage, the gravest first: `status`, `cost`, `shed_mw`, `n_actions`, the load
            that is cut off before and after the remedy, runpp's `check`, and in words the `remedy` and what
            `remains`.
        actions: A row for each change: `outage`, `kind`, `element`, `element_index`, `column`, `before`,
            `after`, the `power_mw` that it adds to the grid, and its `cost`.
        balancing: What the slack, or the unit in its place, gives before and after each remedy.
        violations, violations_before: The limits that are violated with the remedy and without.
        mode: "curative" or "preventive".
        cost, shed_mw: Of the preventive plan, or the most that a curative remedy takes.
        partial: Whether Ctrl-C cut the study short.
        notes: What was not checked or not used.
    """

    cases: pd.DataFrame
    actions: pd.DataFrame
    balancing: pd.DataFrame
    violations: pd.DataFrame
    violations_before: pd.DataFrame
    mode: str
    cost: float
    shed_mw: float
    partial: bool
    notes: tuple[str, ...]
    _grid: Grid
    _cells: Mapping[frozenset[Any], Cells]

    @property
    def insecure(self) -> bool:
        """True if some case is not shown to be secure or cleared."""
        return not self.cases["status"].isin(("secure", "cleared")).all()

    @cached_property
    def _rows(self) -> dict[str, dict[frozenset[Any], list[Any]]]:
        found: dict[str, dict[frozenset[Any], list[Any]]] = {}
        for name in ("cases", "actions", "violations", "violations_before"):
            found[name] = {}
            for row in getattr(self, name).itertuples():
                found[name].setdefault(frozenset(row.outage), []).append(row)
        return found

    def _key(self, outage: Any) -> frozenset[Any]:
        key = frozenset(as_outage(outage, self._grid.net) if outage not in (None, ()) else ())
        if key not in self._rows["cases"]:
            raise OptionError(f"{outage_label(tuple(key))} is not among the cases of this study")
        return key

    def describe(self, outage: Any = None, label: words.Label = words.plain_label) -> tuple[str, str, str]:
        """In words: what fails in a case, its remedy, and what remains. `label(table, index)` names an
        element.
        """
        return self._describe(self._key(outage), label)

    def _describe(self, key: frozenset[Any], label: words.Label) -> tuple[str, str, str]:
        case, actions = self._rows["cases"][key][0], self._rows["actions"].get(key, [])
        faults = []
        for name, lost_mw in (
            ("violations_before", case.lost_load_before_mw),
            ("violations", case.lost_load_mw),
        ):
            found = self._rows[name].get(key, [])
            texts = [f"{words.power(lost_mw)} of load has no supply"] if lost_mw > ROUNDING_MW else []
            if found:
                texts.append(words.joined([words.violation_text(found[0], label)], len(found), "violation"))
            faults.append("; ".join(texts))
        if not case.solves_before:
            faults[0] = faults[0] or "there is no solution"
        if case.status == "no_solution":
            faults[1] = faults[1] or "there is no solution"
        elif case.status == "unconfirmed":
            faults[1] = "runpp does not confirm the remedy"
        remedy = words.joined(
            [words.action_text(row, label) for row in actions[:_SHOWN]], len(actions), "action"
        )
        return faults[0], remedy, faults[1]

    def summary(self) -> str:
        """How many cases fail, how many are cleared, and the gravest of them."""
        cases, status = self.cases, self.cases["status"]
        failing, cleared = cases[status != "secure"], status == "cleared"
        if failing.empty:
            return "\n".join(
                [f"No action is needed: none of {counted(len(cases), 'case')} fails.", *self.notes]
            )
        verb = "fails" if len(failing) == 1 else "fail"
        lines = [f"{len(failing):,} of {counted(len(cases), 'case')} {verb}."]
        if self.mode == "preventive":
            if plan := self._describe(frozenset(), words.plain_label)[1]:
                lines[0] += f" A plan at a cost of {self.cost:.6g} clears {cleared.sum():,}."
                lines.append(f"  Plan: {plan}.")
            else:
                lines[0] += " No plan helps."
            if self.shed_mw > 0:
                lines.append(f"  It sheds {words.power(self.shed_mw)} of load.")
        else:
            shedding = int((cleared & (cases["shed_mw"] > 0)).sum())
            lines[0] += (
                f" Cleared: {cleared.sum() - shedding:,} without shedding load, and {shedding:,} with."
            )
        for name, text in (
            (("no_solution", "not_cleared"), "Not cleared"),
            (("unconfirmed",), "Not confirmed by runpp"),
            (("not_studied",), "Not studied"),
        ):
            if number := int(status.isin(name).sum()):
                lines[0] += f" {text}: {number:,}."
        shown = failing if self.mode == "curative" else failing[failing["status"] != "cleared"]
        for case in shown[shown["status"] != "not_studied"].head(_SHOWN).itertuples():
            remedy = [case.remedy or "no action helps"] if self.mode == "curative" else []
            remains = [f"it remains that {case.remains}"] if case.remains else []
            lines.append(f"  {outage_label(case.outage)}: {'; '.join([*remedy, *remains])}.")
        return "\n".join([*lines, *self.notes])

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The preventive plan, or the only curative case; with several of those, `net.res_remedies`."""
        if self.mode == "preventive":
            return edited_tables(net, self._cells[frozenset()])
        if len(self.cases) == 1:
            return self._state(net, self.cases["outage"].iloc[0])
        return {"res_remedies": self.cases.assign(outage=self.cases["outage"].map(outage_label))}

    def _state(self, net: pandapowerNet, outage: Outage) -> dict[str, pd.DataFrame]:
        # From the studied net, so that applying twice loses no second circuit.
        studied = self._grid.net
        cells: Cells = {}
        for name, table in net_after(studied, outage).items():
            if isinstance(table, pd.DataFrame) and table is not studied[name]:
                for column in {"in_service", "closed", "parallel"} & set(table):
                    differs = table[column][table[column] != studied[name][column]]
                    cells |= {(name, index, column): value for index, value in differs.items()}
        return edited_tables(net, cells | self._cells.get(frozenset(outage), {}))

    def apply(self, net: pandapowerNet, *, outage: Any = None) -> None:
        """Write the preventive plan; or the state after an `outage` and its remedy, ready for `runpp`.

        That state is the outage itself, the outputs with which the units have responded, and the actions.
        """
        require_net(net)
        if outage is None:
            net.update(dict(self.changes(net)))
        elif self.mode == "preventive":
            raise OptionError("a preventive plan is the same for every outage: call apply(net)")
        else:
            net.update(self._state(net, self._rows["cases"][self._key(outage)][0].outage))

    def plot(self, ax: Axes | None = None) -> Axes:
        """The power that each remedy moves, by kind; for a preventive plan, that of each action."""
        ax, actions = new_axes(ax), self.actions
        if self.mode == "preventive":
            rows = actions["element"] + " " + actions["element_index"].astype(str)
        else:
            rows = actions["outage"].map(outage_label)
        moves_power = bool(actions["power_mw"].any())
        sizes = actions["power_mw"].abs() if moves_power else pd.Series(1.0, actions.index)
        table = sizes[sizes > 0].groupby([rows, actions["kind"]]).sum().unstack(fill_value=0.0)
        table = table.loc[table.sum(axis=1).nlargest(_BARS).index[::-1]] if len(table) else table
        left = np.zeros(len(table))
        for kind, widths in table.items():
            ax.barh(table.index, widths, left=left, label=str(kind).replace("_", " "))
            left = left + widths.to_numpy()
        if len(table):
            ax.legend()
        else:
            ax.barh(["no action"], [0.0])
        title = "The preventive plan" if self.mode == "preventive" else "The largest remedies, by outage"
        ax.set(xlabel="Power moved (MW)" if moves_power else "Actions", title=title)
        return ax


def _table(rows: Sequence[tuple[Outage, Any]], columns: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame([row for _, row in rows], columns=list(columns)).astype(columns)
    table.insert(0, "outage", outage_column([outage for outage, _ in rows]))
    return table


def build_result(
    setting: Setting,
    outcomes: Sequence[Outcome],
    plan: Plan | None,
    left_out: Sequence[str],
    *,
    partial: bool,
) -> RemediesResult:
    """`plan` is the preventive one, and `left_out` the notes on a contingency file."""
    outcomes = sorted(
        outcomes,
        key=lambda one: (_ORDER.index(one.status(setting)), -one.plan.shed_mw, -one.lost_mw, -one.plan.cost),
    )
    plans = {(): plan} if plan else {one.outage: one.plan for one in outcomes}
    rows = []
    for one in outcomes:
        own = plan or one.plan
        figures = own.cost, own.shed_mw, len(own.actions), one.lost_before_mw, one.lost_mw
        rows.append((one.outage, (one.status(setting), *figures, one.check, one.before is not None)))
    cases = _table(rows, _CASES)
    result = RemediesResult(
        cases=cases,
        actions=_table([(outage, row) for outage, own in plans.items() for row in own.actions], _ACTIONS),
        balancing=_table(
            [(outage, row) for outage, own in plans.items() for row in own.balancing], _BALANCING
        ),
        violations=_table([(one.outage, row) for one in outcomes for row in one.after or ()], _VIOLATIONS),
        violations_before=_table(
            [(one.outage, row) for one in outcomes for row in one.before or ()], _VIOLATIONS
        ),
        mode="preventive" if plan else "curative",
        cost=max((own.cost for own in plans.values() if own.actions), default=0.0),
        shed_mw=max((own.shed_mw for own in plans.values()), default=0.0),
        partial=partial,
        notes=(*left_out, *_notes(setting, outcomes, partial, preventive=plan is not None)),
        _grid=setting.grid,
        _cells={frozenset(outage): own.cells for outage, own in plans.items()},
    )
    texts = [result._describe(frozenset(one.outage), words.plain_label) for one in outcomes]
    cases["remedy"] = pd.Series([text[1] for text in texts], dtype=object)
    cases["remains"] = pd.Series([text[2] for text in texts], dtype=object)
    return result


def _notes(setting: Setting, outcomes: Sequence[Outcome], partial: bool, *, preventive: bool) -> list[str]:
    notes, lines = [], setting.grid.net.line
    if partial or setting.was_hurried:
        notes.append(
            f"{'Ctrl-C' if partial else 'The time limit'} ended the search, so better remedies may exist."
        )
    limits = setting.rules(()).limits
    if (limits.is_rated & ~limits.by_current).any():
        notes.append(
            "Ratings in MVA are kept as such. runpp's loading_percent is of the current, and differs."
        )
    if len(unrated := limits.unchecked(setting.intact)):
        notes.append(f"Overloads are not checked in {counted(len(unrated), 'branch')} without a real rating.")
    if worse := [outage_label(one.outage) for one in outcomes if preventive and one.has_worsened]:
        notes.append(f"The plan does not clear these, and makes them worse: {listing(worse)}.")
    offered = {control.index for control in setting.offer.controls if control.table == "line"}
    spare = [index for index in lines.index[~lines["in_service"].astype(bool)] if index not in offered]
    if spare and any(one.lost_mw > 0 for one in outcomes):
        notes.append(
            f"Lines that are out of service were not used: {listing(spare)}. "
            "Allow them with Switching(spare_lines=True)."
        )
    return notes
