"""A plan's before and after."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_security.outages import outage_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pp_security_controls._result import ControlsResult

_BEFORE, _AFTER, _LIMIT = "0.6", "C0", "C3"
_MOST_LABELS = 30


def _margins(result: ControlsResult, ax: Axes) -> None:
    table = result.margins
    rows = np.arange(len(table))
    before = result._margin_percent(table.loading_before)
    ax.barh(rows - 0.2, before, height=0.4, color=_BEFORE, label="Before")
    ax.barh(rows + 0.2, table.margin_percent, height=0.4, color=_AFTER, label="With the plan")
    if table.required_percent.any():
        ax.vlines(table.required_percent, rows - 0.5, rows + 0.5, color=_LIMIT, label="Required")
    if len(faulty := table[table.status.isin(["no_solution", "voltage_violation", "overload"])]):
        where = faulty.margin_percent.fillna(0), faulty.index + 0.2
        ax.plot(*where, "x", color=_LIMIT, label="Violation or no solution")
    every = -(-len(rows) // _MOST_LABELS)
    ax.set_yticks(rows[::every], [outage_label(outage) for outage in table.outage[::every]])
    ax.set(xlabel="Loading margin (%)", ylim=(len(rows) - 0.4, -0.6), title="Margin in each case")


def _voltages(result: ControlsResult, ax: Axes) -> None:
    table = result.bus.sort_index()
    places = np.arange(len(table))
    ax.plot(places, table.vm_before_pu, ".", color=_BEFORE, label="Before")
    ax.plot(places, table.vm_pu, ".", color=_AFTER, label="With the plan")
    limits = table[["min_vm_pu", "max_vm_pu"]].where(lambda vm_pu: vm_pu > 0)
    for number, (_, limit) in enumerate(limits.dropna(axis=1, how="all").items()):
        ax.step(places, limit, where="mid", color=_LIMIT, linewidth=1, label=None if number else "Limits")
    every = -(-3 * len(places) // _MOST_LABELS)
    ax.set_xticks(places[::every], table.index[::every].astype(str))
    ax.set(xlabel="Bus", ylabel="Voltage (pu)", title="Voltages of the intact grid")


def _curves(result: ControlsResult, ax: Axes) -> None:
    before, after = result.curves()
    bus = before.weak_buses.index[0]
    for traced, color, label in ((before, _BEFORE, "Before"), (after, _AFTER, "With the plan")):
        ax.plot(traced.curve.loading, traced.vm_pu[bus], color=color, marker="o", markevery=[-1], label=label)
    title = f"PV curve: {outage_label(result.worst_outage)}"
    ax.set(xlabel="Load multiplier", ylabel=f"Voltage of bus {bus} (pu)", title=title)


def _sweep(result: ControlsResult, ax: Axes) -> None:
    sweep, margins = result.sweep, result._margin_percent(result.sweep_margins)
    ax.plot(margins.index, margins.to_numpy(), color="0.85", linewidth=1)[0].set_label("Each case")
    worst = result._margin_percent(sweep.worst_loading)
    ax.plot(worst.index, worst, "o-", color=_AFTER, label="Worst case")
    if not sweep.feasible.all():
        missed = worst[~sweep.feasible]
        ax.plot(missed.index, missed, "x", color=_LIMIT, markersize=10, label="Misses the limits")
    ax.axhline(
        result._margin_percent(result.worst_loading_before),
        color=_BEFORE,
        linestyle="--",
        label="Worst case now",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Budget", ylabel="Loading margin (%)", title="Margin by budget")


KINDS = {"margins": _margins, "voltages": _voltages, "curves": _curves, "sweep": _sweep}
