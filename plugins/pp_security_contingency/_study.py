"""The contingency study: from its options to a run, and from the run to a result."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import FlowOptions, Grid, OptionError, Solver, study
from pp_security.errors import counted, listing, warn
from pp_security.flow import Flow, resolve_flow
from pp_security.limits import TOLERANCE_PERCENT, USUAL_BAND_PU, Limit, Limits
from pp_security.outages import (
    Elements,
    Outage,
    Outages,
    elements_in_service,
    net_table,
    outage_label,
    prepare_outages,
    select_outages,
)
from pp_security.parallel import clock, is_interrupt, progress_bar, worker_count
from pp_security.registry import default_registry
from pp_security.search import Optimizer, require_whole, resolve_seed
from pp_security_contingency._batch.engine import Engine, Settings
from pp_security_contingency._batch.outage_changes import number_elements
from pp_security_contingency._result import ContingencyResult
from pp_security_contingency._run.checkpoint import Checkpoint
from pp_security_contingency._run.evaluation import Assessor
from pp_security_contingency._run.fingerprint import Fingerprint
from pp_security_contingency._run.scan import Scan, ScanEnded
from pp_security_contingency._run.tables import case_table, cut_off_table, move_table, violation_table
from pp_security_contingency._selection.selectors import Selector, find_selector
from pp_security_contingency._severity.baseline import Baseline
from pp_security_contingency._severity.indices import SeverityIndex, VoltageIndex
from pp_security_contingency._severity.margin import MarginAssessor, MarginIndex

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
    elements: Elements | None = None,
    index: str | SeverityIndex | MarginIndex = "violations",
    selector: str | Selector | Optimizer = "auto",
    top: int | None = None,
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    loading: Literal["auto", "current", "mva"] = "auto",
    emergency_limits: bool = True,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    solver: Literal["newton", "fast_decoupled", "dc"] = "newton",
    enforce_q_lims: bool | None = None,
    release_q_lims: bool | None = None,
    distributed_slack: bool | None = None,
    flow: Flow = None,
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
        outages: Your own outages: a list, a file (CSV, xlsx, PSS/E .con, MATPOWER change table or
            ANAREDE DCTG), the name of a list in the net, or pandapower's
            nminus1_cases. Each may hold several elements, by index or by name, such as the circuits on one
            tower. With an order above 1 they are combined.
        elements: The tables whose elements go out, besides `outages`. Without either, "default": line, trafo,
            trafo3w and impedance. Also line_circuit and trafo_circuit, for one circuit of each row, and
            generator.
        index: What to rank by: violations, flow_mw, flow_mva, flow_loading, voltage, voltage_limits, margin,
            or a plugin's index.
        selector: Which cases to solve: auto, exhaustive, screening, genetic, genetic_seeded, or any
            optimizer. auto solves all single outages, and screens when there are over 5,000 combinations.
        top: Keep only this many of the worst cases of each status.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        loading: Judge branches by current or by MVA. auto takes each rating in the unit that it was given in.
        emergency_limits: After an outage, use emergency ratings and voltage limits where there are any.
        min_vm_pu: The lowest voltage. "net" is each bus's own, or else 0.95; None is no limit.
        max_vm_pu: The highest voltage. "net" is each bus's own, or else 1.05; None is no limit.
        max_loading_percent: The highest loading. "net" is each branch's own, or else 100; None is no limit.
        tolerance_percent: By how much of itself a limit may be passed.
        solver: newton and fast_decoupled give the same AC solution; dc gives active flows only.
        enforce_q_lims: Hold generators at their reactive limits. By default as in runpp, but on for margin.
        release_q_lims: Let a generator at a limit regain control. By default only for margin.
        distributed_slack: Share the imbalance by `slack_weight`. By default as stored in the net.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. The three above override it.
        max_evaluations: Stop after this many power flows.
        max_seconds: Stop after about this long.
        checkpoint: A file to save progress in. If it exists, the run goes on from it.
        seed: Fixes a random selector's result, whatever `n_jobs`. By default one is drawn and recorded.
        n_jobs: Threads; -1 is every core. Inside joblib's Dask backend, the cluster is used.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    began = clock()
    _check_numbers(order, top, max_evaluations, max_seconds)
    worker_count(n_jobs)
    rating, chooser, grid = find_index(index), find_selector(selector), Grid.of(net)
    given = {
        "enforce_q_lims": enforce_q_lims,
        "release_q_lims": release_q_lims,
        "distributed_slack": distributed_slack,
    }
    rules = _flow_options(grid, rating, solver, flow, given)
    grid, own, left_out = prepare_outages(grid, outages)
    intact = Solver(grid, flow=rules)
    listed, notes = _candidates(intact, own, elements, order)
    notes += left_out
    normal, after_outage = (
        Limits.of(
            grid,
            after_outage=after,
            ratings=ratings,
            loading=loading,
            max_loading_percent=max_loading_percent,
            min_vm_pu=min_vm_pu,
            max_vm_pu=max_vm_pu,
            tolerance_percent=tolerance_percent,
        )
        for after in (False, emergency_limits)
    )
    for doubt in after_outage.doubts if not isinstance(rating, VoltageIndex | MarginIndex) else ():
        warn(doubt)
    notes += [*after_outage.doubts, *_unchecked(intact, after_outage, solver)]
    low, high = np.where([min_vm_pu == "net", max_vm_pu == "net"], USUAL_BAND_PU, normal.vm_pu[0]).tolist()
    settings = Settings(solver, rules, (low, high))

    numbered, candidates = number_elements(listed)
    engine = Engine(grid, numbered, settings, after_outage, intact)
    baseline = Baseline.of(engine, normal)
    if isinstance(rating, MarginIndex):
        assessor: Assessor = MarginAssessor.of(engine, rating, candidates, baseline)
    else:
        assessor = Assessor(engine, rating, candidates, baseline)
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, Fingerprint.of(assessor, rating, chooser, order, top))
    base_severity = assessor.base_severity()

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
            ending = _until_stopped(assessor.finish, scan._worst, top, n_jobs, deadline)
            reason = ending if ending == "interrupted" else reason

    worst = scan._worst
    rows, found = worst.settle(top)
    violations, moves = found[found["check"] >= 0], found[found["check"] < 0]
    cases = case_table(assessor, rows, listed)
    cut_off = cut_off_table(assessor, rows, cases)
    return ContingencyResult(
        cases=cases,
        violations=violation_table(assessor, violations, cases),
        base_violations=baseline.table(),
        cut_off=cut_off,
        moves=move_table(assessor, moves, cases),
        generations=scan.generations,
        index=rating.name,
        selector=chooser.name,
        order=order,
        base_severity=base_severity,
        n_possible=scan.size,
        n_evaluated=worst.n_evaluated,
        n_screened=scan._n_screened,
        n_solved=worst.counts["solved"],
        n_islanded=worst.counts["islanded"],
        n_diverged=worst.counts["diverged"],
        n_violating=worst.counts["violating"],
        n_newly_violating=worst.counts["newly_violating"],
        n_worsening=worst.counts["worsening"],
        n_short=worst.counts["short"],
        exhaustive=worst.n_cases == scan.size,
        partial=reason == "interrupted",
        stop_reason=reason,
        notes=(*notes, *scan.notes, *_remarks(cases, len(violations), len(cut_off), rating.name)),
        seconds=clock() - began,
        _loses_supply=bool(worst.counts["load_lost"] or worst.counts["unsolved_islanded"]),
        options={"seed": seed, "flow": rules} | {name: getattr(rules, name) for name in given},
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


def _flow_options(grid: Grid, index: Any, solver: str, flow: Flow, given: dict[str, Any]) -> FlowOptions:
    if solver == "dc" and isinstance(index, VoltageIndex):
        raise OptionError("solver='dc' gives no voltages, so it cannot rank by a voltage index")
    if solver == "dc" and given["enforce_q_lims"]:
        raise OptionError("solver='dc' has no reactive power, so it cannot enforce Q limits")
    by_margin = isinstance(index, MarginIndex)
    rules = resolve_flow(grid, flow, {"enforce_q_lims": by_margin, "release_q_lims": by_margin}, **given)
    if rules.distributed_slack and solver != "newton":
        raise OptionError("a distributed slack needs solver='newton'; or pass distributed_slack=False")
    if rules.may_share and solver != "newton":
        raise OptionError(f"balance and live islands need solver='newton', not {solver!r}")
    if rules.regulate and solver != "newton":
        raise OptionError(f"regulate needs solver='newton', not {solver!r}")
    return replace(rules, enforce_q_lims=False) if solver == "dc" else rules


def _unchecked(intact: Solver, limits: Limits, solver: str) -> list[str]:
    notes = []
    if solver == "dc" and len(limits.switches):
        notes.append("solver='dc' does not check the in_ka of switches without an impedance")
    if idle := intact.grid.idle_regulators(intact.flow.regulator_kinds):
        notes.append(f"{counted(idle, 'regulator')} stood still. With flow='realistic' all act")
    # Placeholders have a note of their own.
    if not limits.doubts and len(unrated := limits.unchecked(intact)):
        notes.append(f"no rating, so no overload is seen, in {counted(len(unrated), 'branch')}")
    return notes


def _candidates(
    intact: Solver, outages: Outages | None, elements: Elements | None, order: int
) -> tuple[list[Outage], list[str]]:
    """The outages that cases are combined from, and notes on those that may not be what is meant."""
    grid, notes = intact.grid, []
    listed = select_outages(intact, outages, elements)
    if outages is not None or isinstance(elements, Mapping):
        named = dict.fromkeys((net_table(kind), index) for outage in listed for kind, index in outage)
        live = set(elements_in_service(intact, {table for table, _ in named}))
        if idle := [outage_label(element) for element in named if element not in live]:
            notes.append(f"out of service or without supply already: {listing(idle)}")
    if not listed:
        empty = "outages is empty" if outages is not None else "no element of those tables is in service"
        raise OptionError(f"there is nothing to take out: {empty}")
    bundles = {t: set(grid.net[t].index[grid.net[t]["parallel"] > 1]) for t in ("line", "trafo")}
    if whole := [e for e in dict.fromkeys(e for o in listed for e in o) if e[1] in bundles.get(e[0], ())]:
        names = listing(map(outage_label, whole))
        notes.append(
            f"rows with parallel > 1 lose all their circuits at once: {names}. "
            "For one circuit, write line_circuit or trafo_circuit"
        )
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


def _remarks(cases: pd.DataFrame, n_listed: int, n_cut_off: int, index_name: str) -> list[str]:
    remarks, solved = [], cases["severity"][cases["status"] == "solved"]
    if len(solved) and not solved.any():
        remarks.append(
            f"{index_name} is zero in every solved case, so these are in order of loading and voltage"
        )
    if "traced" in cases and not cases["traced"].all():
        remarks.append(f"{(~cases['traced']).sum():,} margins are estimates; see the column traced")
    if n_listed < (total := cases["n_violations"].sum()):
        remarks.append(f"of {total:,} violations, only the {n_listed:,} of the most severe cases are listed")
    if n_cut_off < (total := cases["lost_buses"].sum()):
        remarks.append(f"of {total:,} buses that are cut off, only {n_cut_off:,} are listed")
    return remarks
