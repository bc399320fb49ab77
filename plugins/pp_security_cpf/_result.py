"""The result of a continuation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import OptionError, Result, Solver
from pp_security.errors import listing
from pp_security.result import new_axes
from pp_security_cpf._schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_ENDINGS = {
    "nose": "collapse at the nose",
    "limit_induced": "limit-induced collapse",
    "regulator_induced": "collapse when the regulators next move",
    "voltage_limit": "a voltage limit",
    "loading_limit": "a loading limit",
    "p_limit": "the units of the transfer have no room left",
    "target": "the multiplier asked for, with no collapse",
    "no_collapse": "no collapse in this direction",
    "stalled": "the curve could not be followed further",
}
_AXES = {"loading": "Load multiplier", "load_mw": "Load (MW)", "added_mw": "Added power (MW)"}


@dataclass(frozen=True, kw_only=True, eq=False)
class CPFResult(Result):
    """PV curves and the loading margin.

    Attributes:
        max_loading: The load multiplier at the critical point. 1 is the present load.
        margin_percent: `margin_mw` as a share of the present load: of the loads that grow, or towards a
            forecast of all. Negative if the present load lies beyond the critical point.
        growing: What grows, in words.
        margin_mw: The load added until the critical point, or the power transferred.
        stop_reason: What the critical point is: "nose", "limit_induced", "regulator_induced",
            "voltage_limit", "loading_limit", "p_limit", "target", "no_collapse" or "stalled".
        critical_point: Its row in `curve` and `vm_pu`. Rows after it are the lower branch.
        curve: `loading`, `load_mw`, `added_mw` and `min_vm_pu` at each point.
        vm_pu: Points by buses.
        events: What happened, in order. Limits that bind from the start are at point 0. For a regulator,
            `setting` is where it has moved to. On a large grid many Q limits share a step: their `loading`
            is then `interpolated`, and `point` is the end of that step.
        weak_buses: Supplied buses, weakest first, by how fast their voltage moves at the critical point.
        sensitivity: MW of margin gained per MW and per Mvar injected at each bus.
    """

    max_loading: float
    margin_percent: float
    margin_mw: float
    stop_reason: str
    critical_point: int
    curve: pd.DataFrame
    vm_pu: pd.DataFrame
    events: pd.DataFrame
    weak_buses: pd.DataFrame
    sensitivity: pd.DataFrame
    _states: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]
    _schedule: Schedule
    growing: str = ""

    @property
    def percent_per_step(self) -> float:
        """The margin in percent that one step of the multiplier is worth: 100 for plain growth."""
        return self._schedule.direction.percent_per_step

    def solver_at(self, point: int | None = None) -> Solver:
        """A solved `Solver` at a point, by default the critical one, for its flows or its Jacobian."""
        point = self.critical_point if point is None else point
        if not isinstance(point, int | np.integer) or not -len(self._states) <= point < len(self._states):
            raise OptionError(f"the curve has the points 0 to {len(self._states) - 1}, not {point!r}")
        state, kind, positions = self._states[point]
        return self._schedule.solver_at(state[-1, 0]).adopt(state[:-1], kind, positions)

    def summary(self) -> str:
        ending, causes = _ENDINGS[self.stop_reason], ("limit_induced", "min_vm", "max_vm", "loading")
        upper = self.events[self.events.point <= self.critical_point]
        if len(cause := upper[upper.event.isin(causes)]):
            ending += f" ({listing(cause.element + ' ' + cause.element_index.astype(str), 3)})"
        lowest = f"lowest voltage there {self.curve.min_vm_pu[self.critical_point]:.3f} pu"
        if self.stop_reason != "no_collapse":
            lowest = f"weakest buses: {listing(self.weak_buses.index[:5])}; {lowest}"
        elif self.max_loading < 1:
            ending = _ENDINGS["stalled"]
        lines = [
            self._headline(),
            f"  ends at the multiplier {self.max_loading:.5f}: {ending}",
            f"  {lowest}",
        ]
        reactive = upper[upper.event.str.startswith("q_")].drop_duplicates(
            ["element", "element_index"], keep="last"
        )
        if at_limit := int((reactive.event != "q_release").sum()):
            lines.append(f"  sources at a reactive limit there: {at_limit}")
        moves = upper[upper.event.str.startswith("regulator_") & (upper.element != "")]
        if len(moves):
            counts = moves.drop_duplicates(["event", "element", "element_index"]).event.value_counts()
            lines.append(
                f"  regulators that moved on the way: {counts.get('regulator_move', 0)}; "
                f"that ran out of range: {counts.get('regulator_limit', 0)}"
            )
        return "\n".join(lines)

    def _headline(self) -> str:
        if self.max_loading < 1 and self.stop_reason in ("no_collapse", "stalled"):
            return f"No loading margin: no solution was found at the present load, as {self.growing}"
        if self.stop_reason == "no_collapse":
            amount = f"{self.margin_percent:,.0f} % ({self._amount(',.6g')})"
            return f"No collapse was found, so the loading margin is at least {amount}, as {self.growing}"
        at_least = "at least " if self.stop_reason in ("target", "stalled") else ""
        return (
            f"Loading margin {at_least}{self.margin_percent:.2f} % ({self._amount('.6g')}), as {self.growing}"
        )

    def _amount(self, form: str) -> str:
        """The margin in MW. Loads that feed in on balance feed in more as they grow."""
        added_mw = self._schedule.direction.added_mw
        if added_mw < 0:
            return f"{abs(self.margin_mw):{form}} MW {'more' if self.margin_mw <= 0 else 'less'} net infeed"
        return f"{self.margin_mw:{form}} MW" if added_mw else "no change in the net load"

    def plot(
        self,
        ax: Axes | None = None,
        *,
        buses: Iterable[int] | None = None,
        x: Literal["loading", "load_mw", "added_mw"] | None = None,
    ) -> Axes:
        """The PV curves of some buses, by default the five weakest, with the limits met on the way.

        `x` is the column of `curve` to draw them against; by default the load in MW, if that changes.
        """
        x = x or ("load_mw" if np.ptp(self.curve.load_mw) > 0 else "loading")
        shown = list(self.weak_buses.index[:5] if buses is None else np.atleast_1d(list(buses)))
        if x not in _AXES:
            raise OptionError(f"x must be one of {listing(_AXES)}, not {x!r}")
        if unknown := [bus for bus in shown if bus not in self.vm_pu.columns]:
            raise OptionError(f"net.bus has no row {listing(unknown)}")
        ax, along, end = new_axes(ax), self.curve[x].to_numpy(), self.critical_point
        for bus in shown:
            vm_pu = self.vm_pu[bus].to_numpy()
            (upper,) = ax.plot(along[: end + 1], vm_pu[: end + 1], label=f"bus {bus}")
            ax.plot(along[end:], vm_pu[end:], "--", color=upper.get_color(), linewidth=1)
        if shown:
            vm_pu = self.vm_pu[shown[0]].to_numpy()
            met = self.events.point[self.events.event.str.match("[pq]_m") & (self.events.point > 0)].unique()
            if len(met):
                size = 5 if len(met) < 40 else 2
                ax.plot(
                    along[met],
                    vm_pu[met],
                    "o",
                    color="0.25",
                    mfc="white",
                    ms=size,
                    label="a unit meets a limit",
                )
            ax.plot(along[end], vm_pu[end], "k*", ms=12, label=self.stop_reason.replace("_", " "))
        if np.ptp(self.curve.loading) > 0:
            far = int(self.curve.loading.argmax())
            now = along[0] + (1 - self.curve.loading[0]) * (along[far] - along[0]) / np.ptp(
                self.curve.loading[: far + 1]
            )
            ax.axvline(now, color="0.5", linestyle=":", label="present load")
        title = f"PV curves: margin {self.margin_percent:.2f} % ({self._amount('.5g')})"
        ax.set(xlabel=_AXES[x], ylabel="Voltage (pu)", title=title)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", ncols=2 if len(along) > end + 1 else 1)
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`net.res_bus_cpf`: each bus's voltage, participation and sensitivities at the critical point."""
        self.require_rows(net, "bus", self.sensitivity.index)
        return {"res_bus_cpf": self.weak_buses.join(self.sensitivity, how="right").reindex(net.bus.index)}
