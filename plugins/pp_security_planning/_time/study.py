"""N-1 at every step of profiles."""

from __future__ import annotations

import os
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import Grid, Solver, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, USUAL_BAND_PU, Limit, required_margins
from pp_security.outages import Elements, Outages, prepare_outages
from pp_security.parallel import clock, is_interrupt, map_chunks, progress_bar, worker_count
from pp_security_planning._criteria import (
    INTACT,
    LEAST_MW,
    USUAL_MARGINS_PERCENT,
    Criteria,
    Ratings,
    RequiredMargin,
)
from pp_security_planning._profiles.profiles import Profiles
from pp_security_planning._profiles.read import ProfilesOption, grid_for, read_profiles
from pp_security_planning._time.blocks import Blocks, Work
from pp_security_planning._time.checkpoint import Checkpoint
from pp_security_planning._time.result import OverTimeResult
from pp_security_planning._time.worst import Summary

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@study
@takes_flow("realistic")
def over_time(
    net: pandapowerNet | Grid,
    *,
    profiles: ProfilesOption = "net",
    step_hours: float | None = None,
    outages: Outages | None = None,
    elements: Elements | None = None,
    allow_load_loss: bool = False,
    margin: bool = False,
    required_margin_percent: RequiredMargin = USUAL_MARGINS_PERCENT,
    ratings: Ratings = None,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    otherwise_vm_pu: tuple[float, float] = USUAL_BAND_PU,
    flow: Flow = None,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> OverTimeResult:
    """Solve the intact grid and each outage at every step of profiles, and find the insecure hours.

    Ctrl-C returns the steps that are done, marked as partial.

    Args:
        net: A pandapower net or a prepared `Grid`.
        profiles: {(table, column): frame or file} with a column per element; a CSV or xlsx file, or a folder;
            or "net" for the net's ConstControl sources, or else its SimBench profiles.
        step_hours: How long a step lasts. By default the usual gap between the time stamps, or else 1.
        outages: Your own outages, as in contingencies. An empty list studies the intact grid alone.
        elements: The tables whose elements go out, besides `outages`. Without either, each branch circuit.
        allow_load_loss: Let a step be secure although an outage cuts off load, as one of a spur always does.
        margin: Also trace the loading margin at each step, and hold it to `required_margin_percent`.
        required_margin_percent: A pair such as 7:4 for the intact grid and after an outage, or one number.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        min_vm_pu: The lowest voltage. "net" is each bus's own; None is no limit.
        max_vm_pu: The highest voltage, likewise.
        max_loading_percent: The highest loading. "net" is each branch's own, or else 100; None is no limit.
        tolerance_percent: By how much of itself a limit may be passed.
        otherwise_vm_pu: The voltage limits of a bus that has none.
        flow: How the grid responds: realistic, runpp, or fields of FlowOptions.
        checkpoint: A file to save progress in. If it exists, the run goes on from it.
        n_jobs: Threads; -1 is every core. Inside joblib's Dask backend, the cluster is used.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    began = clock()
    required = (-np.inf, -np.inf)
    if required_margin_percent is not None:
        required = required_margins(required_margin_percent)
    worker_count(n_jobs)
    read = read_profiles(net, profiles, step_hours=step_hours)
    grid, outages, left_out = prepare_outages(grid_for(net, read), outages)
    intact = Solver(grid, flow=flow)
    criteria = Criteria.of(
        intact,
        outages,
        elements,
        left_out,
        ratings=ratings,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        max_loading_percent=max_loading_percent,
        tolerance_percent=tolerance_percent,
        otherwise=otherwise_vm_pu,
    )
    work = Work(intact, criteria, required if margin else None)
    blocks = Blocks(work, read)
    saved = None if checkpoint is None else Checkpoint(checkpoint, work, read)
    done = _run(blocks, saved, n_jobs, progress)
    return OverTimeResult(
        steps=_step_table(done.steps, criteria, read, allow_load_loss, margin),
        by_element=_element_table(done.checks, criteria, read),
        positions=blocks.positions(len(done.steps)),
        step_hours=read.step_hours,
        n_outages=len(criteria.outages),
        partial=len(done.steps) < len(read),
        notes=(*read.notes, *criteria.notes),
        seconds=clock() - began,
        options={"profiles": profiles if isinstance(profiles, str | os.PathLike) else read.name},
        _grid=intact.grid,
        _profiles=read,
    )


def _run(blocks: Blocks, saved: Checkpoint | None, n_jobs: int | None, progress: bool | None) -> Summary:
    done = (saved.load() if saved else None) or Summary.empty(len(blocks.work.criteria.outward))
    try:
        with (
            progress_bar(len(blocks.profiles), "Over time", unit="step", show=progress) as bar,
            closing(map_chunks(blocks.work, blocks.after(len(done.steps)), n_jobs=n_jobs)) as answers,
        ):
            bar.update(len(done.steps))
            for later in answers:
                done = done.then(later)
                bar.update(len(later.steps))
                if saved:
                    saved.save(done, if_due=True)
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error) or not len(done.steps):
            raise
    finally:
        if saved and len(done.steps):
            saved.save(done)
    return done


def _outages(numbers: np.ndarray, criteria: Criteria) -> np.ndarray:
    return pd.Series([criteria.outage(number) for number in numbers.tolist()], dtype=object).to_numpy()


def _step_table(
    rows: np.ndarray, criteria: Criteria, profiles: Profiles, allow_load_loss: bool, margin: bool
) -> pd.DataFrame:
    table = pd.DataFrame(rows, index=profiles.index[: len(rows)])
    faults = rows["n_violations"] + rows["n_diverged"] + rows["n_short_of_margin"]
    holds = rows["converged"] & (faults == 0) & (rows["shortfall_mw"] <= LEAST_MW)
    loses = (rows["lost_load_mw"] > LEAST_MW) & (not allow_load_loss)
    worst = np.where(holds & loses, rows["lost_load_outage"], rows["worst_outage"])
    table = table.assign(secure=holds & ~loses, worst_outage=_outages(worst, criteria))
    first = ["secure", "max_loading_percent", "min_vm_pu", "max_vm_pu", "worst_outage"]
    unused = ["lost_load_outage", *(() if margin else ("margin_percent", "n_short_of_margin"))]
    return table[first + [name for name in table if name not in first + unused]]


def _element_table(rows: np.ndarray, criteria: Criteria, profiles: Profiles) -> pd.DataFrame:
    limits = (own.checks["limit"] for own in (criteria.normal, criteria.after_outage))
    table = criteria.normal.checks[["element", "element_index", "kind"]].assign(
        value=rows["value"],
        limit=np.where(rows["outage"] == INTACT, *limits),
        step=profiles.index[rows["step"]].to_flat_index(),
        outage=_outages(rows["outage"], criteria),
        hours=rows["n_steps"] * profiles.step_hours,
        intact_hours=rows["n_intact_steps"] * profiles.step_hours,
    )
    is_checked = np.isfinite(rows["excess"])
    is_checked[: len(criteria.normal.is_rated)] &= criteria.normal.is_rated | criteria.after_outage.is_rated
    order = np.lexsort((-rows["excess"], rows["n_steps"] == 0))
    return table.iloc[order[is_checked[order]]].set_index(["element", "element_index", "kind"])
