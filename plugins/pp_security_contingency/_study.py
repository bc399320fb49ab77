"""The contingency study: from its options to a run, and from the run to a result."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, study
from pp_security.errors import listing, warn
from pp_security.limits import Limit
from pp_security.outages import Outage, Outages, outage_label, resolve_outages
from pp_security.parallel import is_interrupt, progress_bar, worker_count
from pp_security.registry import default_registry
from pp_security.search import Optimizer, require_whole, resolve_seed
from pp_security_contingency._assessor import Assessor
from pp_security_contingency._catalog import BRANCH_TABLES, in_service
from pp_security_contingency._checkpoint import Checkpoint, fingerprint
from pp_security_contingency._engine import Engine, Settings
from pp_security_contingency._indices import SeverityIndex, VoltageIndex
from pp_security_contingency._limits import read_limits
from pp_security_contingency._margin import MarginAssessor, MarginIndex
from pp_security_contingency._result import ContingencyResult
from pp_security_contingency._scan import Scan, ScanEnded
from pp_security_contingency._selectors import Selector, find_selector
from pp_security_contingency._tables import Checks, case_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_ORDER = 20
# Under a time budget, the scan leaves this share of it for tracing margins.
_SHARE_FOR_TRACING = 0.4


@study
def contingencies(
    net: pandapowerNet | Grid,
    *,
    order: int = 1,
    outages: Outages | None = None,
    elements: str | Sequence[str] | None = None,
    index: str | SeverityIndex | MarginIndex = "violations",
    selector: str | Selector | Optimizer = "auto",
    top: int | None = None,
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    loading: Literal["auto", "current", "mva"] = "auto",
    emergency_limits: bool = True,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    solver: Literal["newton", "fast_decoupled", "dc"] = "newton",
    enforce_q_lims: bool | None = None,
    release_q_lims: bool | None = None,
    distributed_slack: bool | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ContingencyResult:
    """Solve outages, one or several at a time, and rank them by severity.

    Every case gets a status: solved, islanded or diverged. Ctrl-C returns what was found, marked as partial.

    Args:
        net: A pandapower net or a prepared `Grid`.
        order: How many outages happen together: the k of N-k.
        outages: Your own outages: a list, a file, or the name of a list in the net. Each may hold several
            elements, such as the circuits on one tower. With an order above 1 they are combined.
        elements: Without `outages`, the tables whose elements go out. By default line, trafo, trafo3w and
            impedance; also gen, sgen, ext_grid, load, shunt and bus.
        index: What to rank by: violations, flow_mw, flow_mva, flow_loading, voltage, voltage_limits, margin,
            or a plugin's index.
        selector: Which cases to solve: auto, exhaustive, screening, genetic, or any optimizer. auto solves
            all single outages, and screens when there are over 5,000 combinations.
        top: Keep only this many of the worst cases of each status.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        loading: Judge branches by current or by MVA. auto takes each rating in the unit that it was given in.
        emergency_limits: After an outage, use emergency ratings and voltage limits where there are any.
        min_vm_pu: The lowest voltage. "net" is each bus's own, or else 0.95; None is no limit.
        max_vm_pu: The highest voltage. "net" is each bus's own, or else 1.05; None is no limit.
        max_loading_percent: The highest loading. "net" is each branch's own, or else 100; None is no limit.
        solver: newton and fast_decoupled give the same AC solution; dc gives active flows only.
        enforce_q_lims: Hold generators at their reactive limits. By default as in runpp, but on for margin.
        release_q_lims: Let a generator at a limit regain control. By default only for margin.
        distributed_slack: Share the imbalance by `slack_weight`. By default as stored in the net.
        max_evaluations: Stop after this many power flows.
        max_seconds: Stop after about this long.
        checkpoint: A file to save progress in. If it exists, the run goes on from it.
        seed: Fixes a random selector's result, whatever `n_jobs`. By default one is drawn and recorded.
        n_jobs: Threads; -1 is every core. Inside joblib's Dask backend, the cluster is used.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    began = time.monotonic()
    _check_numbers(order, top, max_evaluations, max_seconds)
    worker_count(n_jobs)
    rating, chooser, grid = find_index(index), find_selector(selector), Grid.of(net)
    settings = _settings(grid, rating, solver, enforce_q_lims, release_q_lims, distributed_slack)
    listed, notes = _candidates(grid, outages, elements, order)
    normal, after_outage, doubts = read_limits(
        grid, ratings, min_vm_pu, max_vm_pu, max_loading_percent, loading, emergency_limits
    )
    if doubts and not isinstance(rating, VoltageIndex | MarginIndex):
        warn(doubts)

    numbers = {element: number for number, element in enumerate(dict.fromkeys(e for o in listed for e in o))}
    width = max(1, *map(len, listed))
    candidates = np.array([[numbers[e] for e in o] + [len(numbers)] * (width - len(o)) for o in listed])
    engine = Engine(grid, list(numbers), settings, after_outage)
    checks = Checks.of(engine, normal)
    if isinstance(rating, MarginIndex):
        assessor: Assessor = MarginAssessor.of(engine, rating, candidates, checks.violated)
    else:
        assessor = Assessor(engine, rating, candidates, checks.violated)
    base_severity = assessor.base_severity()

    saved = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, fingerprint(assessor, rating, chooser, order, top))
    )
    seed = resolve_seed(saved.header.get("seed") if saved and seed is None else seed)
    deadline = began + (max_seconds or math.inf)
    scan_deadline = deadline - (max_seconds or 0) * _SHARE_FOR_TRACING * isinstance(rating, MarginIndex)
    with progress_bar(max_evaluations, f"N-{order}", show=progress) as bar:
        scan = Scan(
            assessor,
            order,
            top,
            seed=seed,
            max_evaluations=max_evaluations,
            deadline=scan_deadline,
            n_jobs=n_jobs,
            checkpoint=saved,
            bar=bar,
        )
        reason = _until_stopped(chooser.select, scan)
        scan._save()
        if reason != "interrupted":
            ending = _until_stopped(assessor.finish, scan._ledger, top, n_jobs, deadline)
            reason = ending if ending == "interrupted" else reason

    ledger = scan._ledger
    rows, violations = ledger.settle(top)
    cases = case_table(assessor, rows)
    return ContingencyResult(
        cases=cases,
        violations=checks.of_cases(violations, cases, after_outage),
        base_violations=checks.of_base(),
        index=rating.name,
        selector=chooser.name,
        order=order,
        base_severity=base_severity,
        n_possible=scan.size,
        n_evaluated=ledger.n_evaluated,
        n_screened=scan._n_screened,
        n_solved=ledger.counts["solved"],
        n_islanded=ledger.counts["islanded"],
        n_diverged=ledger.counts["diverged"],
        n_violating=ledger.counts["violating"],
        n_newly_violating=ledger.counts["newly_violating"],
        exhaustive=ledger.n_cases == scan.size,
        partial=reason == "interrupted",
        stop_reason=reason,
        notes=(*notes, *scan.notes, *filter(None, [doubts]), *_remarks(cases, len(violations), rating.name)),
        seconds=time.monotonic() - began,
        _loses_supply=bool(ledger.counts["load_lost"] or ledger.counts["unsolved_islanded"]),
        options={"seed": seed, **vars(settings)},
    )


def find_index(choice: Any) -> SeverityIndex | MarginIndex:
    found = default_registry().get("register_severity_indices", choice, kind="severity index")
    if isinstance(found, type) or not isinstance(found, SeverityIndex | MarginIndex):
        raise OptionError(f"index must be a name, or an object with `name` and `severity`, not {found!r}")
    return found


def _check_numbers(
    order: int, top: int | None, max_evaluations: int | None, max_seconds: float | None
) -> None:
    require_whole(1, order=order)
    require_whole(1, optional=True, top=top, max_evaluations=max_evaluations)
    if order > MOST_ORDER:
        raise OptionError(f"order must be at most {MOST_ORDER}, not {order}. List larger outages in outages=")
    if max_seconds is not None and not 0 < max_seconds < math.inf:
        raise OptionError(f"max_seconds must be a finite number above zero, not {max_seconds!r}")


def _settings(
    grid: Grid, index: Any, solver: str, enforce: bool | None, release: bool | None, distributed: bool | None
) -> Settings:
    by_margin, stored = isinstance(index, MarginIndex), grid.options
    if solver == "dc" and isinstance(index, VoltageIndex):
        raise OptionError("solver='dc' gives no voltages, so it cannot rank by a voltage index")
    if solver == "dc" and enforce:
        raise OptionError("solver='dc' has no reactive power, so it cannot enforce Q limits")
    settings = Settings(
        solver=solver,
        enforce_q_lims=bool(
            (by_margin or stored["enforce_q_lims"]) and solver != "dc" if enforce is None else enforce
        ),
        release_q_lims=bool(by_margin if release is None else release),
        distributed_slack=bool(stored["distributed_slack"] if distributed is None else distributed),
    )
    if settings.distributed_slack and solver != "newton":
        raise OptionError("a distributed slack needs solver='newton'; or pass distributed_slack=False")
    return settings


def _candidates(
    grid: Grid, outages: Outages | None, elements: Any, order: int
) -> tuple[list[Outage], list[str]]:
    """The outages that cases are combined from, and notes on those that may not be what is meant."""
    notes = []
    if outages is None:
        listed: list[Outage] = [
            (element,) for element in in_service(grid, BRANCH_TABLES if elements is None else elements)
        ]
    elif elements is not None:
        raise OptionError("give outages or elements, not both")
    else:
        listed = resolve_outages(grid.net, outages)
        named = dict.fromkeys(element for outage in listed for element in outage)
        live = set(in_service(grid, {table for table, _ in named}))
        if idle := [outage_label(element) for element in named if element not in live]:
            notes.append(f"out of service or without supply already: {listing(idle)}")
    if not listed:
        empty = "outages is empty" if outages is not None else "no element of those tables is in service"
        raise OptionError(f"there is nothing to take out: {empty}")
    bundles = {t: set(grid.net[t].index[grid.net[t]["parallel"] > 1]) for t in ("line", "trafo")}
    if whole := [e for e in dict.fromkeys(e for o in listed for e in o) if e[1] in bundles.get(e[0], ())]:
        names = listing(map(outage_label, whole))
        notes.append(f"rows with parallel > 1 lose all their circuits at once, unless split up: {names}")
    if len(listed) < order:
        raise OptionError(f"order is {order}, but there are {len(listed)} outages to choose from")
    return listed, notes


def _until_stopped(work: Any, *arguments: Any) -> str:
    try:
        work(*arguments)
    except ScanEnded as ended:
        return str(ended)
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        return "interrupted"
    return "finished"


def _remarks(cases: pd.DataFrame, n_listed: int, index_name: str) -> list[str]:
    remarks, solved = [], cases["severity"][cases["status"] == "solved"]
    if len(solved) and not solved.any():
        remarks.append(
            f"{index_name} is zero in every solved case, so these are in order of loading and voltage"
        )
    if "traced" in cases and not cases["traced"].all():
        remarks.append(f"{(~cases['traced']).sum():,} margins are estimates; see the column traced")
    if n_listed < (total := cases["n_violations"].sum()):
        remarks.append(f"of {total:,} violations, only the {n_listed:,} of the most severe cases are listed")
    return remarks
