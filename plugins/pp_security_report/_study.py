"""The study: check the options, run each section within its time, and judge."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security import (
    ConvergenceError,
    Grid,
    OptionError,
    PluginError,
    SecurityError,
    SecurityWarning,
    Solver,
    study,
)
from pp_security.cli import command
from pp_security.errors import listing, suggestion
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.limits import TOLERANCE_PERCENT, Limit, Limits, required_margins
from pp_security.outages import Elements, Outages, prepare_outages
from pp_security.parallel import clock, is_interrupt, progress_bar, worker_count
from pp_security.registry import default_registry
from pp_security.search import resolve_seed
from pp_security_contingency import compiling_outage_kernels
from pp_security_controls import resolve_kinds
from pp_security_cpf import GrowthOption, margin
from pp_security_report._context import Context, Criteria
from pp_security_report._names import Names, printable
from pp_security_report._result import AssessResult, Chapter, conclude, why_no_plan
from pp_security_report._section import Finding, Part, Section
from pp_security_report._sections import ADVICE, BUILT_IN
from pp_security_report._words import sentence

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_HOOK = "register_report_sections"


@command(
    default_out="{network}-assessment.html",
    summary_only=True,
    network_option="title",
    error=lambda result: result.headline if result.verdict == "error" else None,
    nothing_to_apply=why_no_plan,
)
@study
@takes_flow("realistic")
def assess(
    net: pandapowerNet | Grid,
    *,
    required_margin_percent: float | tuple[float, float] = (7.0, 4.0),
    max_lost_load_mw: float = 0.0,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: Limit = "net",
    tolerance_percent: float = TOLERANCE_PERCENT,
    ratings: str | os.PathLike[str] | pd.DataFrame | None = None,
    outages: Outages | None = None,
    elements: Elements | None = None,
    growth: GrowthOption = "proportional",
    enforce_q_lims: bool = True,
    flow: Flow = None,
    controls: str | Sequence[str] = ("shunt", "tap", "set_point"),
    allow_remedies: bool = False,
    remedy_controls: str | Sequence[str] | Mapping[str, Any] = "all",
    skip: str | Sequence[str] = (),
    max_seconds: float | None = 90.0,
    title: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AssessResult:
    """Say whether the grid is secure, and why, in a short verdict and a report on one page.

    It checks the data and the base case, the loading margin, the control areas, every single outage by its
    violations and its margin, and the worst double outages. It finds a remedy for each outage that fails, and
    where a margin is missed, it plans a correction.

    The verdict is insecure if any criterion is broken, secure if none is and every part has finished, and
    otherwise error.

    Args:
        net: A pandapower net or a prepared `Grid`.
        required_margin_percent: The least loading margin: a pair such as 7:4 for the intact grid and after an
            outage, or one number for both. The default is the Brazilian rule.
        max_lost_load_mw: The most load that a single outage may cut off. inf accepts a radial grid.
        min_vm_pu: The lowest voltage. "net" takes each bus's own limit, or else 0.95; None sets no limit.
        max_vm_pu: The highest voltage, likewise, or else 1.05.
        max_loading_percent: The highest loading. "net" takes each branch's own limit, or else 100.
        tolerance_percent: By how much of itself a voltage or loading limit may be passed.
        ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
        outages: Your own single contingencies: a list, a file, the name of a list in the net, or pandapower's
            nminus1_cases. Elements may go by their names.
        elements: The tables whose elements go out, such as line,trafo,bus, besides `outages`. Without either,
            "default": each branch circuit and each generator.
        growth: How the load grows, as in `cpf`.
        enforce_q_lims: Hold generators at their reactive limits, in every part.
        flow: How the grid responds: realistic, which is the default, runpp, or fields of FlowOptions.
        controls: The kinds of control that a plan may use, as in `select_controls`.
        allow_remedies: Let an outage pass if a remedy clears it without shedding load.
        remedy_controls: The kinds of action that a remedy may use, as `controls` in `remedies`.
        skip: Optional sections to leave out: areas, remedies, n2, plan, faults, or a plugin's.
        max_seconds: The time budget, about; none for no limit. What it cuts is named in the report.
        title: The grid's name in the report. By default `net.name`.
        seed: It fixes the searches for double outages and for a plan.
        n_jobs: Threads; -1 is every core, which the command line takes by default.
        progress: Whether to draw a bar. By default it appears for a long run in a terminal or notebook.
    """
    began = clock()
    if max_seconds is not None and not max_seconds > 0:
        raise OptionError(f"max_seconds must be above zero, not {max_seconds!r}")
    if not max_lost_load_mw >= 0:
        raise OptionError(f"max_lost_load_mw must be zero or more, not {max_lost_load_mw!r}")
    ahead = compiling_outage_kernels() if worker_count(n_jobs) > 1 else nullcontext()
    required, seed = required_margins(required_margin_percent), resolve_seed(seed)
    sections, unwanted = _find_sections(), _names("skip", skip)
    _check_skip(unwanted, sections)
    for kind in (kinds := _names("controls", controls)):
        default_registry().get("register_control_kinds", kind, kind="kind of control")
    resolve_kinds(remedy_controls)

    with ahead:
        with _collected_warnings() as messages:
            grid = Grid.of(net)
            grid, listed, _ = prepare_outages(grid, outages)
            criteria = Criteria(
                intact_margin_percent=required[0],
                outage_margin_percent=required[1],
                max_lost_load_mw=max_lost_load_mw,
                min_vm_pu=min_vm_pu,
                max_vm_pu=max_vm_pu,
                ratings=ratings,
                outages=listed,
                elements=elements,
                growth=growth,
                enforce_q_lims=enforce_q_lims,
                controls=kinds,
                max_loading_percent=max_loading_percent,
                tolerance_percent=tolerance_percent,
                flow=resolve_flow(grid, flow),
                allow_remedies=allow_remedies,
                remedy_controls=remedy_controls,
            )
            context = _first_context(grid, criteria, seed, n_jobs)
        # The base case words the controllers' warning itself.
        context._kept["warnings"] = [
            message for message in messages if not message.startswith("net.controller")
        ]
        context._kept["has_undone_outages"] = getattr(listed, "n_undone", 0) > 0
        with progress_bar(len(sections), "assess", unit="part", show=progress) as bar:
            chapters, interrupted = _run_all(
                sections, unwanted, context, began + (max_seconds or math.inf), bar
            )
    name = printable(title or grid.net.get("name") or "", 80)
    return conclude(chapters, context, name, max_seconds, clock() - began, interrupted)


def _names(option: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple | set) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"{option} must be a name or a list of names, not {given!r}")
    return names


def _find_sections() -> list[Section]:
    """In order. One that cannot be had, as when two plugins claim its name, fails in its place."""
    registry, built_in = default_registry(), {section.name: section for section in BUILT_IN}
    sections = []
    for name in sorted({*registry.names(_HOOK), *built_in}):
        try:
            section = registry.get(_HOOK, name, kind="section")
            if not isinstance(section, Section):
                raise PluginError(f"{_HOOK} must give Section objects, not {type(section).__name__}")
        except SecurityError as error:
            failure = Part(status="failed", reason=sentence(str(error)))
            stand_in = Section(name if name.isidentifier() else "plugin", name, lambda _, part=failure: part)  # type: ignore[misc]
            section = replace(built_in.get(name, stand_in), run=stand_in.run)
        sections.append(section)
    return sorted(sections, key=lambda section: section.position)


def _check_skip(unwanted: Sequence[str], sections: Sequence[Section]) -> None:
    optional = [section.name for section in sections if section.optional]
    for name in set(unwanted) - set(optional):
        if any(section.name == name for section in sections):
            raise OptionError(f"the verdict rests on {name!r}. These can be skipped: {listing(optional)}")
        raise OptionError(f"unknown section {name!r}. {suggestion(name, optional)}")


def _first_context(grid: Grid, criteria: Criteria, seed: int, n_jobs: int | None) -> Context:
    """Solve the intact grid, and try the options on it: a wrong one is an error, and not a failed part."""
    solver = Solver(grid, flow=criteria.flow)
    within_limits = solver.try_solve()
    solvable = within_limits or (
        criteria.enforce_q_lims and Solver(grid, flow=criteria.flow, enforce_q_lims=False).try_solve()
    )
    context = Context(
        grid=grid,
        criteria=criteria,
        names=Names(grid.net),
        parts={},
        solvable=solvable,
        enforce_q_lims=criteria.enforce_q_lims and (within_limits or not solvable),
        seed=seed,
        n_jobs=n_jobs,
    )
    if within_limits:
        context._kept["intact"] = solver.after(())
    Limits.of(grid, after_outage=True, **criteria._limit_options())
    if not context.outages and (criteria.outages is not None or criteria.elements not in (None, "default")):
        empty = (
            "outages is empty" if criteria.elements is None else "no element of those tables is in service"
        )
        raise OptionError(f"there is nothing to take out: {empty}")
    if not (isinstance(criteria.growth, str) and criteria.growth in ("proportional", "slack")):
        with suppress(ConvergenceError):
            margin(solver, criteria.growth, stop_at=1.001)
    return context


def _run_all(
    sections: Sequence[Section], unwanted: Sequence[str], context: Context, deadline: float, bar: Any
) -> tuple[list[Chapter], bool]:
    """The chapters, and whether Ctrl-C ended the run."""
    chapters: list[Chapter] = []
    warned: set[str] = set()
    interrupted = False
    for section in _in_running_order(sections):
        bar.set_postfix_str(section.title, refresh=False)
        bar.update(0)
        began = clock()
        if section.name in unwanted:
            part = Part(status="not_needed", reason="Left out on request.")
        elif interrupted:
            part = Part(status="skipped", reason="Ctrl-C had ended the run.")
        elif began >= deadline and chapters:
            part = Part(status="skipped", reason="The time budget was already spent.")
        else:
            earlier = {chapter.name: chapter.part for chapter in chapters}
            own = replace(context, parts=earlier, deadline=began + section.time_share * (deadline - began))
            with _collected_warnings() as messages:
                part, interrupted = _run(section, own)
            cautions = [Finding("caution", sentence(m)) for m in dict.fromkeys(messages) if m not in warned]
            part = replace(part, findings=[*part.findings, *cautions])
            warned.update(messages)
        chapters.append(Chapter(section.name, section.title, part, clock() - began))
        bar.update(1)
    places = {section.name: place for place, section in enumerate(sections)}
    return sorted(chapters, key=lambda chapter: places[chapter.name]), interrupted


def _in_running_order(sections: Sequence[Section]) -> Iterator[Section]:
    """Parts that only advise wait for those of the verdict, but not for a plugin's, which may read them."""
    waiting: list[Section] = []
    for section in sections:
        if section not in BUILT_IN:
            yield from waiting
            waiting = []
        if section in ADVICE:
            waiting.append(section)
        else:
            yield section
    yield from waiting


def _run(section: Section, context: Context) -> tuple[Part, bool]:
    stopped = "Ctrl-C ended this part early."
    try:
        part = section.run(context)
        if not isinstance(part, Part):
            raise PluginError(f"the section {section.name!r} returned {type(part).__name__}, not a Part")
    except (Exception, KeyboardInterrupt) as error:
        if is_interrupt(error):
            return Part(status="cut", reason=stopped), True
        expected = isinstance(error, SecurityError)
        reason = str(error) if expected else f"unexpected {type(error).__name__}: {error}"
        return Part(status="failed", reason=sentence(reason)), False
    # Searches catch Ctrl-C themselves, and say so in their result.
    if getattr(part.result, "partial", False) is True:
        return replace(part, status="cut", reason=stopped), True
    return part, False


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Gather the text of each `SecurityWarning`, and let other warnings through."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", SecurityWarning)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, SecurityWarning):
                messages.append(str(message))
            else:
                show(message, category, *place, **more)

        warnings.showwarning = collect
        yield messages
