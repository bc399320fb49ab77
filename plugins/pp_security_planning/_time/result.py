"""What a run over time found."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Result
from pp_security.errors import counted, suggestion
from pp_security.outages import outage_label
from pp_security.result import new_axes
from pp_security_planning._criteria import LEAST_MW, describe, outage_texts
from pp_security_planning._profiles.profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

# Over so few days, automatic ticks would fall on hours.
_MOST_DAYS_TICKED = 8
_LABELS = {
    "max_loading_percent": "Highest loading (%)",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_vm_pu": "Highest voltage (pu)",
    "margin_percent": "Loading margin (%)",
    "lost_load_mw": "Load cut off (MW)",
    "secure": "Secure",
}
_NAMED = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class OverTimeResult(Result):
    """Security at each step.

    Attributes:
        steps: Under the profiles' index: whether the step is `secure`, the extremes over the intact grid and
            all outages, the `worst_outage`, the intact grid's own extremes, and what fails.
        by_element: For each limit, the gravest first: its worst `value`, the `step` and `outage` of that,
            and the `hours` and `intact_hours` in which it is violated.
        positions: Of each tap changer, bank and phase shifter in the intact grid at each step.
        partial: Whether Ctrl-C ended the run before the last step.
    """

    steps: pd.DataFrame
    by_element: pd.DataFrame
    positions: pd.DataFrame
    step_hours: float
    n_outages: int
    partial: bool
    notes: tuple[str, ...]
    seconds: float
    _grid: Grid
    _profiles: Profiles

    @property
    def insecure(self) -> bool:
        """Whether some step is insecure, or was never reached."""
        return self.partial or not self.steps["secure"].all()

    @property
    def insecure_hours(self) -> float:
        return float((~self.steps["secure"]).sum() * self.step_hours)

    @property
    def _headline(self) -> str:
        return f"Insecure in {self.insecure_hours:,.6g} of {len(self.steps) * self.step_hours:,.6g} h"

    def summary(self) -> str:
        steps = self.steps
        lines = [
            f"{self._headline}: {counted(len(steps), 'step')}, {counted(self.n_outages, 'outage')}"
            + (" (interrupted, so partial)" if self.partial else "")
        ]
        intact_violates = steps["n_intact_violations"] > 0
        lost_mw = steps["lost_load_mw"]
        causes = {
            "the intact grid has no solution": ~steps["converged"],
            "the intact grid violates a limit": intact_violates,
            "only an outage violates a limit": (steps["n_violations"] > 0) & ~intact_violates,
            "an outage has no solution": steps["n_diverged"] > 0,
            "the units cannot make up the power": steps["shortfall_mw"] > LEAST_MW,
            "the required margin is lacking": np.asarray(steps.get("n_short_of_margin", 0)) > 0,
            f"an outage cuts off load, up to {lost_mw.max():.4g} MW": lost_mw > LEAST_MW,
        }
        lines += [
            f"{own.sum() * self.step_hours:,.6g} h: {cause}" for cause, own in causes.items() if own.any()
        ]
        violated = self.by_element[self.by_element["hours"] > 0]
        for (element, index, kind), row in violated.head(_NAMED).iterrows():
            when = f"after {outage_label(row.outage)}" if row.outage else "intact"
            lines.append(
                f"{describe(kind, element, index)} in {row.hours:,.6g} h; at worst {row.value:.4g} "
                f"against {row.limit:.4g}, at {row.step}, {when}"
            )
        lines.append(
            f"loading up to {steps['max_loading_percent'].max():.1f} %, "
            f"voltages from {steps['min_vm_pu'].min():.4f} to {steps['max_vm_pu'].max():.4f} pu"
        )
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def net_at(self, step: Any = None, *, position: int | None = None) -> pandapowerNet:
        """A copy of the net at one step, by label or position, with the regulators where they were."""
        if (step is None) == (position is None):
            raise OptionError("give either a step's label or its position")
        if position is None:
            try:
                found = np.atleast_1d(np.arange(len(self.steps))[self.steps.index.get_loc(step)])
            except (KeyError, TypeError, pd.errors.InvalidIndexError):
                found = np.empty(0, dtype=np.int64)
            if len(found) != 1:
                raise OptionError(
                    f"{counted(len(found), 'step')} match {step!r}; position= picks one by its place"
                )
            position = int(found[0])
        if not isinstance(position, int | np.integer) or not -len(self.steps) <= position < len(self.steps):
            raise OptionError(f"position must be a whole number below {len(self.steps)}, not {position!r}")
        position %= len(self.steps)
        net = copy.deepcopy(self._grid.net)
        self._profiles.write(net, position)
        for name, value in self.positions.iloc[position].dropna().items() if len(self.positions) else ():
            table, index, setting = name.split(".")
            net[table][setting] = net[table][setting].astype(float)
            net[table].loc[int(index), setting] = value
        return net

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["duration", "calendar"] = "duration",
        column: str = "max_loading_percent",
    ) -> Axes:
        """A column of `steps` as a duration curve, or by day and hour."""
        known = [name for name in _LABELS if name in self.steps]
        if column not in known:
            raise OptionError(f"cannot plot {column!r}. {suggestion(column, known)}")
        if kind not in ("duration", "calendar"):
            raise OptionError(f"kind must be 'duration' or 'calendar', not {kind!r}")
        ax = new_axes(ax)
        (self._duration if kind == "duration" else self._calendar)(ax, column)
        ax.set_title(self._headline)
        return ax

    def _duration(self, ax: Axes, column: str) -> None:
        curves = {"with outages": column, "intact": f"intact_{column}"}
        if curves["intact"] not in self.steps:
            curves = {"": column}
        for label, name in curves.items():
            worst_first = self.steps[name].astype(float).dropna().sort_values(ascending=_is_lower(column))
            ax.stairs(
                worst_first,
                np.arange(len(worst_first) + 1) * self.step_hours,
                baseline=None,
                label=label,
                lw=1.6,
            )
        if len(curves) > 1:
            ax.legend()
        ax.set(xlabel="Hours at this value or worse", ylabel=_LABELS[column])
        ax.grid(alpha=0.3)

    def _calendar(self, ax: Axes, column: str) -> None:
        times, count = self._profiles.times, len(self.steps)
        if isinstance(times, pd.DatetimeIndex):
            local = times[:count].tz_localize(None)
            first = local.min().normalize()
            hours = np.asarray((local - first) / pd.Timedelta(hours=1))
            days = first + pd.to_timedelta(np.arange(int(hours.max() // 24) + 2), unit="D")
        else:
            hours = np.arange(count) * self.step_hours
            days = np.arange(int(hours.max() // 24) + 2)
        slots = int(np.clip(round(24 / self.step_hours), 1, 288))
        cell = np.floor(hours * slots / 24 + 1e-6).astype(int)
        cells = np.full((len(days) - 1) * slots, np.nan)
        (np.fmin if _is_lower(column) else np.fmax).at(cells, cell, self.steps[column].to_numpy(dtype=float))
        colours = "RdYlBu" if _is_lower(column) else "RdYlBu_r"
        mesh = ax.pcolormesh(days, np.linspace(0, 24, slots + 1), cells.reshape(-1, slots).T, cmap=colours)
        ax.figure.colorbar(mesh, ax=ax, label=_LABELS[column])
        ax.set(xlabel="Day", ylabel="Hour", yticks=range(0, 25, 6))
        if len(days) <= _MOST_DAYS_TICKED:
            ax.set_xticks(days[:-1], days[:-1].strftime("%Y-%m-%d") if hasattr(days, "strftime") else None)
        ax.tick_params(axis="x", labelrotation=30)

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`res_over_time`, with outages as text."""
        return {"res_over_time": self.steps.assign(worst_outage=outage_texts(self.steps["worst_outage"]))}


def _is_lower(column: str) -> bool:
    return column in ("min_vm_pu", "margin_percent", "secure")
