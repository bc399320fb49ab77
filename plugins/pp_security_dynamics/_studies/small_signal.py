"""The small-signal study and its result."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, study
from pp_security.errors import counted
from pp_security.flow import Flow, takes_flow
from pp_security.outages import Outage, as_outage
from pp_security.result import new_axes
from pp_security_dynamics._models.modes import Linearisation, damping_ratio
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._studies.result import DynamicResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

# Slower growth than this is within the error of the linearisation.
_GROWTH_PER_S = 1e-6
_LEAST_ROTOR_SHARE, _LEAST_SWING_HZ = 0.3, 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class SmallSignalResult(DynamicResult):
    """The modes of the linearised system.

    Attributes:
        modes: One row for each real eigenvalue or conjugate pair, least damped first: `real_per_s`,
            `imag_rad_per_s`, `frequency_hz`, `damping_ratio`, the `dominant` state, and `electromechanical`,
            which marks modes above 0.1 Hz with 30 % or more of their participation in angles and speeds.
        participation: States `(table, index, state)` by modes. Each column sums to 1.
        shape_pu, shape_degree: Machines by electromechanical modes: each speed's swing against the largest.
        stable: Whether no mode grows.
        min_damping_ratio: Of the oscillatory modes, or NaN if there is none.
    """

    modes: pd.DataFrame
    participation: pd.DataFrame
    shape_pu: pd.DataFrame
    shape_degree: pd.DataFrame
    stable: bool
    min_damping_ratio: float

    @property
    def insecure(self) -> bool:
        return not self.stable

    @property
    def eigenvalues(self) -> pd.Series:
        """The modes as complex numbers."""
        return self.modes["real_per_s"] + 1j * self.modes["imag_rad_per_s"]

    def summary(self) -> str:
        growing = int((self.modes["real_per_s"] > _GROWTH_PER_S).sum())
        verdict = "none grows" if self.stable else f"unstable, with {growing} growing"
        lines = [f"Small signal: {counted(len(self.modes), 'mode')}; {verdict}"]
        shown = self.modes[(self.modes["frequency_hz"] > 0) | (self.modes["real_per_s"] > _GROWTH_PER_S)]
        for mode in shown.head(3).itertuples():
            damping = round(100 * mode.damping_ratio, 2) + 0.0
            lines.append(f"{mode.frequency_hz:.3f} Hz, damping {damping:.2f} %, mostly {mode.dominant}")
        return self.with_notes(*lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The slower modes in the complex plane, with the line of 5 % damping."""
        ax, modes = new_axes(ax), self.modes
        swings = modes["electromechanical"]
        left = min(-1.0, 1.5 * modes.loc[swings, "real_per_s"].min()) if swings.any() else -np.inf
        near = modes["real_per_s"] >= left
        for rows, marker, label in (
            (near & ~swings, "x", "Other"),
            (near & swings, "o", "Electromechanical"),
        ):
            ax.plot(modes.loc[rows, "real_per_s"], modes.loc[rows, "frequency_hz"], marker, label=label)
        top_hz = 1.1 * max(0.1, modes.loc[near, "frequency_hz"].max())
        ax.plot([0, -0.05 * 2 * np.pi * top_hz], [0, top_hz], "--", color="grey", label="5 % damping")
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(xlabel="Real part (1/s)", ylabel="Frequency (Hz)", title=self.plot_title("Modes"))
        ax.grid(alpha=0.3)
        ax.legend()
        return ax


@study
@takes_flow()
def small_signal(
    net: pandapowerNet | Grid | DynamicSystem,
    *,
    outage: Outage | None = None,
    data: str | os.PathLike[str] | None = None,
    typical_data: bool = False,
    flow: Flow = None,
) -> SmallSignalResult:
    """Find the modes of oscillation, their damping, and the machines that take part in them.

    Args:
        net: A net with dynamic data, its `Grid`, or a prepared `DynamicSystem`.
        outage: Elements to take out first, such as "line 3". The power flow is solved without them.
        data: A DYR file, a folder of CSV files or a workbook, read over the net's own dynamic data.
        typical_data: Assume typical data for the gens that have none.
        flow: The power flow to start from: runpp, realistic, or fields of FlowOptions.
    """
    system = DynamicSystem.of(net, data=data, typical_data=typical_data, flow=flow)
    if outage is not None:
        system = system.without(as_outage(outage, system.grid.net))
    linear = Linearisation(system)
    if not linear.matrix.size:
        raise DataError("the net has no machine or FACTS device, so it has no modes")
    values, right, participation = linear.modes()
    states, index = linear.states, pd.RangeIndex(len(values), name="mode")
    frequency_hz, ratio = values.imag / (2 * np.pi), damping_ratio(values)
    rotor_share = (participation[linear.speeds] + participation[linear.speeds - 1]).sum(axis=0)
    swings = (frequency_hz > _LEAST_SWING_HZ) & (rotor_share >= _LEAST_ROTOR_SHARE)
    # Rounded, so that equal shares of a rotor's angle and speed always name the same one.
    dominant = states[np.round(participation, 6).argmax(axis=0)]
    modes = {
        "real_per_s": values.real,
        "imag_rad_per_s": values.imag,
        "frequency_hz": frequency_hz,
        "damping_ratio": ratio,
        "electromechanical": swings,
        "dominant": [" ".join(map(str, state)) for state in dominant],
    }
    shape = right[linear.speeds][:, swings]
    if shape.size:
        shape = shape / shape[np.abs(shape).argmax(axis=0), np.arange(shape.shape[1])]
    # From -90 to 270 degrees, so that rounding does not flip a machine in opposition between 180 and -180.
    shape_degree = np.angle(shape * -1j, deg=True) + 90
    return SmallSignalResult(
        modes=pd.DataFrame(modes, index),
        participation=pd.DataFrame(participation, states, index),
        shape_pu=pd.DataFrame(np.abs(shape), system.machines, index[swings]),
        shape_degree=pd.DataFrame(shape_degree, system.machines, index[swings]),
        stable=bool((values.real <= _GROWTH_PER_S).all()),
        min_damping_ratio=float(ratio[frequency_hz > 0].min()) if frequency_hz.any() else np.nan,
        assumed=system.assumed,
        notes=system.notes,
    )
