"""The study."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pp_security import Grid, OptionError, study
from pp_security.cli import command
from pp_security.errors import warn
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, Limit
from pp_security.outages import Elements, Outages, prepare_outages, select_outages, single_elements
from pp_security.parallel import clock, is_interrupt, progress_bar, worker_count
from pp_security.search import require_whole
from pp_security_controls._actions.control import ControlsOption, resolve_kinds
from pp_security_controls._remedies.confirm import Confirmer
from pp_security_controls._remedies.curative import cure_all
from pp_security_controls._remedies.preventive import Prevention
from pp_security_controls._remedies.result import RemediesResult, build_result
from pp_security_controls._remedies.screening import screen
from pp_security_controls._remedies.setting import Setting

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def _why_not_applied(result: RemediesResult) -> str | None:
    if result.mode == "curative" and len(result.cases) > 1:
        return "each outage has a remedy of its own. Name one with --outages, or use --mode preventive"
    return None if len(result.actions) else "there is no action to apply"


@command(nothing_to_apply=_why_not_applied)
@study
@takes_flow("realistic")
def remedies(
    net: pandapowerNet | Grid,
    *,
    outages: Outages | None = None,
    elements: Elements | None = None,
    controls: ControlsOption = "all",
    mode: Literal["curative", "preventive"] = "curative",
    max_actions: int | None = None,
    existing: Literal["clear", "tolerate"] = "clear",
    savings: Literal["seek", "ignore"] = "seek",
    max_lost_load_mw: float = 0.0,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    flow: Flow = None,
    verify: bool = True,
    max_seconds: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> RemediesResult:
    """Find the cheapest action that clears each outage that fails, or one plan that makes all of them safe.

    An outage fails if it violates a limit, cuts off load, or leaves no solution or too little generation.

    Args:
        net: A net or a `Grid`.
        outages: A list, a stored list's name or a file. An empty list is the intact grid alone.
        elements: The tables whose elements go out, besides `outages`. Without either, each branch circuit and
            each generator, as in `assess`, and the intact grid if that fails.
        controls: The kinds of action: all, or some of redispatch, curtailment, storage, phase_shifter, tap,
            shunt, set_point, reactive_power, switch, load_shedding and a plugin's. A mapping gives each kind
            its rows or its settings.
        mode: Act after each outage, or once on the intact grid.
        max_actions: The most actions in a remedy.
        existing: Whether a remedy must also clear what the intact grid violates, or only keep it from
            worsening.
        savings: Whether a remedy also moves a dispatch that is far from the economic one towards it, or
            only keeps the limits.
        max_lost_load_mw: The most load that an outage may leave without supply.
        min_vm_pu: The lowest voltage. "net" takes each bus's own limit, or else 0.95; None sets no limit.
        max_vm_pu: The highest voltage, likewise, or else 1.05.
        max_loading_percent: The highest loading. "net" takes each branch's own limit, or else 100.
        tolerance_percent: By how much of itself a limit may be passed before an outage fails.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        flow: How the grid responds: realistic, which is the default, runpp, or fields of FlowOptions.
        verify: Have runpp confirm each remedy on a copy of the net.
        max_seconds: The time for the search, about. Solving every outage once is not cut short.
        n_jobs: Threads for solving the outages; -1 is every core.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    began = clock()
    require_whole(0, optional=True, max_actions=max_actions)
    if max_seconds is not None and not max_seconds > 0:
        raise OptionError(f"max_seconds must be above zero, not {max_seconds!r}")
    if not max_lost_load_mw >= 0:
        raise OptionError(f"max_lost_load_mw must be zero or more, not {max_lost_load_mw!r}")
    worker_count(n_jobs)
    kinds = resolve_kinds(controls)
    grid, outages, left_out = prepare_outages(Grid.of(net), outages)
    limit_options = {
        "min_vm_pu": min_vm_pu,
        "max_vm_pu": max_vm_pu,
        "max_loading_percent": max_loading_percent,
        "tolerance_percent": tolerance_percent,
        "ratings": ratings,
    }
    setting = Setting(
        grid,
        kinds,
        resolve_flow(grid, flow),
        limit_options,
        tolerates=existing == "tolerate",
        seeks_savings=savings == "seek",
        max_actions=max_actions,
        max_lost_load_mw=max_lost_load_mw,
        deadline=began + (max_seconds or math.inf),
    )
    for doubt in setting.rules(()).limits.doubts:
        warn(doubt)
    listed = select_outages(setting.intact, outages, single_elements(elements, outages))
    outcomes = screen(setting, grid, list(dict.fromkeys([(), *listed])), n_jobs, hurried=mode == "curative")
    if (
        mode == "curative"
        and listed
        and () not in listed
        and (outages is not None or not outcomes[()].failed)
    ):
        del outcomes[()]
    confirmer, partial = Confirmer(setting) if verify else None, False
    failing = [outcome for outcome in outcomes.values() if outcome.failed]
    prevention = Prevention(setting, outcomes, n_jobs) if mode == "preventive" else None
    for outcome in failing:
        outcome.studied = False
    try:
        total = None if prevention else len(failing)
        with progress_bar(total, "Remedies", unit="step", show=progress) as bar:
            if prevention:
                prevention.run(bar)
            else:
                cure_all(setting, failing, confirmer, bar)
    except (KeyboardInterrupt, SystemError) as error:
        if not (partial := is_interrupt(error)):
            raise
    plan = prevention.conclude(confirmer, is_cut_short=partial or setting.was_hurried) if prevention else None
    return build_result(setting, list(outcomes.values()), plan, left_out, partial=partial)
