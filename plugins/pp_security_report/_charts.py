"""The built-in sections' plots. Labels hold users' names, so none of them is read as mathtext."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security_cpf import CPFResult
from pp_security_report._names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _RED, _GREY = "#2563a8", "#c0362c", "#8b95a3"
_CURVE_COLOURS = (_BLUE, "#d9822b", "#2a9d8f", "#8e5ea2", "#6b7280")
_LONGEST_LABEL = 34


def _finish(ax: Axes, grid: Any = "both", columns: int = 4) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, alpha=0.25)
    ax.set_axisbelow(True)
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    for text in ax.legend(ncols=columns, frameon=False, fontsize="small", **place).get_texts():
        text.set_parse_math(False)


def voltage_profile(vm_pu: np.ndarray, limits_pu: np.ndarray, outside: np.ndarray, ax: Axes) -> None:
    order = np.flatnonzero(np.isfinite(vm_pu))
    order = order[np.argsort(vm_pu[order], kind="stable")]
    rank, size = np.arange(1, len(order) + 1), 4 if len(order) < 200 else 2
    dense = len(order) > 500
    ax.plot(
        np.tile(rank, 2),
        limits_pu[order].T.ravel(),
        "_",
        color=_GREY,
        ms=float(np.clip(350 / len(order), 2, 14)),
        label="limits",
        rasterized=dense,
    )
    for shown, colour, label in ((~outside[order], _BLUE, "within"), (outside[order], _RED, "outside")):
        if shown.any():
            style = {"color": colour, "ms": size + (colour == _RED), "label": label, "rasterized": dense}
            ax.plot(rank[shown], vm_pu[order][shown], "o", **style)  # type: ignore[arg-type]
    # Wide limits, such as 0 and 2, would flatten the profile.
    ax.set_ylim(
        max(ax.get_ylim()[0], vm_pu[order[0]] - 0.21),
        min(ax.get_ylim()[1], vm_pu[order[-1]] + 0.21),
    )
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Buses, from the lowest voltage to the highest", ylabel="Voltage (pu)")
    _finish(ax, "y")


def pv_curves(result: CPFResult, labels: Mapping[int, str], required_percent: float, ax: Axes) -> None:
    added = result.percent_per_step * (result.curve["loading"].to_numpy() - 1)
    for (bus, label), colour in zip(labels.items(), _CURVE_COLOURS, strict=False):
        vm_pu = result.vm_pu[bus].to_numpy()
        ax.plot(added, vm_pu, color=colour, label=printable(label, _LONGEST_LABEL))
        ax.plot(added[-1], vm_pu[-1], "o", color=colour, ms=4)
    ax.axvline(0, color=_GREY, linestyle=":", label="present load")
    ax.axvline(required_percent, color=_RED, linestyle="--", lw=1, label=f"required, {required_percent:g} %")
    ax.set(xlabel="Added load (%)", ylabel="Voltage (pu)")
    _finish(ax, columns=4 if max(map(len, labels.values())) < 18 else 3)


def _bar_axes(ax: Axes, labels: Sequence[str]) -> np.ndarray:
    places = np.arange(len(labels))
    short = [printable(label, _LONGEST_LABEL) for label in labels]
    ax.set_yticks(places, short, parse_math=False, fontsize="small")
    ax.set(xlabel="Loading margin (%)", ylim=(max(len(labels), 5) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    return places


def outage_margins(
    labels: Sequence[str], margins: np.ndarray, intact_percent: float, required_percent: float, ax: Axes
) -> None:
    colours = np.where(margins < required_percent, _RED, _BLUE)
    bars = ax.barh(_bar_axes(ax, labels), margins, color=colours, height=0.68)
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
    ax.axvline(required_percent, color=_RED, linestyle="--", lw=1, label=f"required, {required_percent:g} %")
    if np.isfinite(intact_percent):
        ax.axvline(intact_percent, color=_GREY, linestyle=":", label="intact grid")
    ax.margins(x=0.1)
    _finish(ax, "x")


def plan_margins(labels: Sequence[str], margins: pd.DataFrame, ax: Axes) -> None:
    places = _bar_axes(ax, labels)
    ax.barh(places - 0.19, margins["margin_before_percent"], 0.36, color=_GREY, label="now")
    ax.barh(places + 0.19, margins["margin_percent"], 0.36, color=_BLUE, label="with the plan")
    ax.vlines(margins["required_percent"], places - 0.5, places + 0.5, color=_RED, label="required")
    _finish(ax, "x")
