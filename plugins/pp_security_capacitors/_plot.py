"""Voltage profiles before and after a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pp_security_capacitors._result import CapacitorResult

_MOST_LEVELS = 5


def plot_profiles(result: CapacitorResult, buses: pd.Index, ax: Axes, level: int | None) -> Axes:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    bus = result.bus.loc[buses].dropna(how="all", subset=result.bus.columns[2:])
    rising = result.levels.factor.sort_values(kind="stable").index
    spread = np.linspace(0, len(rising) - 1, min(len(rising), _MOST_LEVELS)).round().astype(int)
    places = np.arange(len(bus))
    for color, shown in enumerate(rising[spread] if level is None else [level]):
        label = f"level {shown}, load {result.levels.factor[shown]:.3g}"
        ax.plot(
            places, bus[f"base_vm_pu_{shown}"], color=f"C{color}", linestyle="--", linewidth=0.9, alpha=0.7
        )
        ax.plot(places, bus[f"vm_pu_{shown}"], color=f"C{color}", label=label)
        on = result.plan.index[result.plan[f"step_{shown}"] > 0].intersection(bus.index)
        ax.plot(
            bus.index.get_indexer(on),
            bus.loc[on, f"vm_pu_{shown}"],
            "^",
            color=f"C{color}",
            mec="black",
            zorder=3,
        )
    ax.plot([], [], color="grey", linestyle="--", linewidth=0.9, label="before")
    if len(result.plan):
        ax.plot([], [], "^", color="white", mec="black", label="banks on")

    # A limit far from every voltage would only flatten the curves.
    low, high = ax.get_ylim()
    band = bus[["min_vm_pu", "max_vm_pu"]]
    band = band.where((band > low - 0.03) & (band < high + 0.03)).dropna(axis=1, how="all")
    for number, (_, limit) in enumerate(band.items()):
        ax.step(places, limit, where="mid", color="black", linestyle=":", label=None if number else "limit")
    ax.autoscale(axis="y")

    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: str(bus.index[int(x)]) if x in places else ""))
    verdict = "" if result.feasible else "; limits not met"
    title = f"Yearly cost {result.base_cost:,.0f} before, {result.total_cost:,.0f} after{verdict}"
    ax.set(xlabel="Bus, along the feeders", ylabel="Voltage (pu)", title=title)
    ax.legend(fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.11), frameon=False)
    return ax
