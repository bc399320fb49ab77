"""What a change did."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_security
from pp_security import FileError, OptionError, Result, read_result, study
from pp_security.cli import command, load_network
from pp_security.errors import counted, listing
from pp_security.flow import Flow
from pp_security_planning._compare.findings import Findings, Violation
from pp_security_planning._compare.result import CHANGES, CompareResult

# Options whose difference changes what is asked of the grid.
_CRITERIA = ("min_vm_pu", "max_vm_pu", "max_loading_percent", "order", "index", "solver", "emergency_limits")
_HIGHER_IS_BETTER = ("margin", "limit_mw", "capacity_mw", "min_vm_pu", "savings")
_LOWER_IS_BETTER = (
    "insecure_hours",
    "max_loading_percent",
    "violating",
    "n_diverged",
    "n_short",
    "loss",
    "cost",
)
_RESULT_MARK = b'"pp_security"'


@command(operands=("before", "after"))
@study
def compare(
    before: Any,
    after: Any,
    *,
    run: str = "assess",
    run_options: Mapping[str, Any] | None = None,
    tolerance_percent: float = 0.1,
    flow: Flow = None,
) -> CompareResult:
    """Show what a change did to the violations, the margins and the verdict.

    Each side is a result, a saved result, a net or a grid file. A net is studied first.

    Args:
        before: The state before the change.
        after: The state after it.
        run: The study to run on nets. Beside a result, that result's study is run.
        run_options: Options for that study.
        tolerance_percent: A value that moves by less than this share of itself is unchanged.
        flow: How the grid responds in that study. By default as in the result beside it, or the study's own.
    """
    if not 0 <= tolerance_percent < math.inf:
        raise OptionError(
            f"tolerance_percent must be a finite number of 0 or more, not {tolerance_percent!r}"
        )
    sides = [_opened(side) for side in (before, after)]
    results = [side for side in sides if isinstance(side, Result)]
    if len(results) == 2 and (results[0].study != results[1].study or flow is not None or run_options):
        raise OptionError(
            f"two results of one study are needed, not of {results[0].study!r} and {results[1].study!r}"
            if results[0].study != results[1].study
            else "flow and run_options are for nets, and both sides are results already"
        )
    if results:
        run, flow = results[0].study, flow or results[0].options.get("flow")
    options = {**({} if flow is None else {"flow": flow}), **(run_options or {})}
    first, second = (
        side if isinstance(side, Result) else getattr(pp_security, run.replace("-", "_"))(side, **options)
        for side in sides
    )
    old = Findings(first)
    new = Findings(second)
    share = tolerance_percent / 100
    violations = _violations(old, new, share)
    return CompareResult(
        violations=violations,
        figures=_figures(old, new, share),
        compared=first.study,
        verdict_before=old.verdict,
        verdict_after=new.verdict,
        notes=(*_dropped(old, new), *_notes(first, second, violations)),
        options={"after": after if isinstance(after, str | os.PathLike) else "", "run": first.study},
    )


def _opened(side: Any) -> Any:
    if not isinstance(side, str | os.PathLike):
        return side
    file = Path(side).expanduser()
    if file.suffix.lower() == ".json" and file.is_file():
        try:
            with file.open("rb") as opened:
                is_result = opened.read(200).lstrip(b"{ \t\r\n").startswith(_RESULT_MARK)
        except OSError as error:
            raise FileError(f"cannot read {side}: {error.strerror}") from error
        if is_result:
            return read_result(file)
    return load_network(os.fspath(side))


def _sees(findings: Findings, key: Violation) -> bool:
    """Whether that violation would be listed if it were there."""
    known = findings.solved if key.element or key.kind == "shortfall" else findings.listed
    return known is None or key.case in known


def _violations(old: Findings, new: Findings, share: float) -> pd.DataFrame:
    rows = []
    for key in old.violations | new.violations:
        (before, old_limit), (after, limit) = (own.violations.get(key, (np.nan,) * 2) for own in (old, new))
        if key not in old.violations:
            change = "appeared"
        elif key not in new.violations:
            change, limit = "vanished" if _sees(new, key) else "unknown", old_limit
        else:
            further = abs(after - np.nan_to_num(limit)) - abs(before - np.nan_to_num(old_limit))
            is_moved = abs(further) > share * abs(before)
            change = "unchanged" if not is_moved else "grew" if further > 0 else "shrank"
        rows.append((change, *key, before, after, limit))
    table = pd.DataFrame(rows, columns=["change", *Violation._fields, "before", "after", "limit"])
    table = table.astype(dict.fromkeys(("before", "after", "limit"), float))
    moved = (table["after"].fillna(table["limit"]) - table["before"].fillna(table["limit"])).abs()
    size = (moved / table["limit"].where(table["limit"] > 0, 100.0)).fillna(np.inf)
    return table.iloc[np.lexsort((-size, table["change"].map(CHANGES.index)))].reset_index(drop=True)


def _figures(old: Findings, new: Findings, share: float) -> pd.DataFrame:
    rows = []
    for name, subject in old.figures | new.figures:
        before, after = (own.figures.get((name, subject), np.nan) for own in (old, new))
        if np.isnan(before) and np.isnan(after):
            continue
        change, effect = "unknown", ""
        if math.isclose(before, after, rel_tol=share, abs_tol=1e-9):
            change = "unchanged"
        elif not np.isnan(after - before):
            change = "grew" if after > before else "shrank"
            if name == "max_loading" or any(word in name for word in _HIGHER_IS_BETTER):
                effect = "better" if after > before else "worse"
            elif any(word in name for word in _LOWER_IS_BETTER):
                effect = "worse" if after > before else "better"
        rows.append((name, subject, before, after, after - before, change, effect))
    return pd.DataFrame(
        rows, columns=["figure", "subject", "before", "after", "difference", "change", "effect"]
    )


def _dropped(old: Findings, new: Findings) -> list[str]:
    if not (new.verdict and new.outages and (dropped := sorted(old.outages - new.outages))):
        return []
    outages = counted(len(dropped), "outage")
    return [f"the verdict after does not cover {outages} studied before: {listing(dropped)}"]


def _notes(first: Result, second: Result, violations: pd.DataFrame) -> tuple[str, ...]:
    def rules(result: Result) -> dict[str, Any]:
        flow = result.options.get("flow")
        fields = dict(flow) if isinstance(flow, Mapping) else dict(getattr(flow, "__dict__", {}))
        fields = {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
        plain = {name: result.options.get(name) for name in _CRITERIA}
        return fields | {k: v for k, v in plain.items() if isinstance(v, str | int | float | None)}

    notes = []
    old = rules(first)
    new = rules(second)
    if different := [name for name in old if name in new and name != "type" and old[name] != new[name]]:
        notes.append(f"the two runs differ in their options, and not only in the grid: {listing(different)}")
    for side, result in (("before", first), ("after", second)):
        values = result.values()
        if values.get("partial") or not values.get("complete", True) or not values.get("exhaustive", True):
            notes.append(f"the run {side} did not cover everything, so it may lack violations")
    if count := int((violations["change"] == "unknown").sum()):
        notes.append(
            f"of {count:,} violations nothing is known now, as their outage is unsolved or not listed"
        )
    return tuple(notes)
