"""How much more load the intact grid can carry, and where it gives way."""

from __future__ import annotations

from functools import partial

from pp_security.errors import listing
from pp_security_cpf import CPFResult, cpf
from pp_security_report import _charts
from pp_security_report._context import Context
from pp_security_report._section import Chart, Criterion, Finding, Part, Table
from pp_security_report._words import margin_text, megawatts

COLLAPSES = ("nose", "limit_induced", "regulator_induced")
_CURVES, _WEAK_BUSES = 4, 30


def loading_margin(context: Context) -> Part:
    criteria, names = context.criteria, context.names
    result = cpf(context.grid, growth=criteria.growth, flow=criteria.flow)
    required, collapses = criteria.intact_margin_percent, result.stop_reason in COLLAPSES
    weak = result.weak_buses.head(_WEAK_BUSES).join(result.sensitivity["mw_per_mvar"])
    weak.insert(0, "name", [names.name("bus", bus) for bus in weak.index])
    # Buses that a switch joins have one curve.
    apart = weak.drop_duplicates(["participation", "vm_pu"]).index
    labels = {bus: names.label("bus", bus) for bus in apart[:_CURVES]}
    findings = [_judge(context, result, required)]
    if collapses:
        text = f"The weakest buses are {listing(labels.values())}."
        if units := _limiting_units(context, result):
            text += f" The collapse is set off by the reactive limit of {units}."
        findings.append(Finding("info", text))
    lost = result.stop_reason == "stalled" and result.margin_percent < required
    shown = margin_text(result.margin_percent, required)
    if not collapses:
        shown = f"at least {shown}"
    return Part(
        result=result,
        findings=findings,
        criteria=[Criterion(f"Loading margin of {required:g} %", findings[0].level != "breach", shown)],
        status="failed" if lost else "complete",
        reason="The PV curve was lost before it reached the required margin." if lost else "",
        key_figures={"Loading margin": shown},
        charts=[
            Chart("PV curves of the weakest buses", partial(_charts.pv_curves, result, labels, required))
        ],
        tables=[
            Table(
                "weak_buses",
                "The weakest buses",
                weak.rename_axis("bus"),
                "At the end of the curve. Participation is how fast a voltage falls there, at most 1. "
                "The last column is the margin that one Mvar injected at the bus would add.",
            )
        ],
    )


def _judge(context: Context, result: CPFResult, required: float) -> Finding:
    percent, needed = result.margin_percent, f"the {required:g} % required"
    size = f"{margin_text(abs(percent), required)} ({megawatts(abs(result.margin_mw))})"
    if result.stop_reason == "no_collapse":
        return Finding(
            "ok", f"The voltage does not collapse as {result.growing}; it was followed for {size}."
        )
    if result.stop_reason == "stalled":
        known = f"The loading margin is at least {margin_text(percent, required)}, against {needed}."
        return Finding("ok" if percent >= required else "info", known)
    if percent < 0:
        text = f"The grid cannot carry its present load: the voltage collapses {size} below it"
        if units := _limiting_units(context, result):
            text += f", at the reactive limit of {units}"
        return Finding("breach", f"{text}.")
    if percent < required:
        return Finding(
            "breach",
            f"The load can grow by only {size} before the voltage collapses, short of {needed}, "
            f"as {result.growing}.",
        )
    return Finding(
        "ok",
        f"The load can grow by {size} before the voltage collapses, against {needed}, as {result.growing}.",
    )


def _limiting_units(context: Context, result: CPFResult) -> str:
    units = result.events[result.events["event"] == "limit_induced"]
    return listing(map(context.names.label, units["element"], units["element_index"]), 3)
