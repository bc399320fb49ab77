"""Modal analysis: the classical one on the load buses, and Henriques's on all buses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError, Result, Solver, study
from pp_security.checks import require_whole
from pp_security.errors import listing
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.result import new_axes
from pp_security_areas._linear.eigen import Modes, over_largest, smallest_modes
from pp_security_areas._linear.model import QVModel, solved
from pp_security_areas._plots.buses import label_ticks
from pp_security_cpf import CPFResult, cpf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet


@dataclass(frozen=True, kw_only=True, eq=False)
class _ModeTables(Result):
    modes: pd.DataFrame
    eigenvalues: pd.Series
    participation: pd.DataFrame
    shapes: pd.DataFrame

    def _first_modes(self) -> list[str]:
        lines = []
        for mode, row in self.modes.head(3).iterrows():
            value = f"{row.eigenvalue:.6g}" + (f" {row.imaginary:+.3g}j" if row.imaginary else "")
            buses = listing(self.participation[mode].nlargest(5).index)
            lines.append(f"  mode {mode}: {value} pu, most at buses {buses}")
        return lines

    def plot(self, ax: Axes | None = None, *, modes: int | Iterable[int] | None = None) -> Axes:
        """The shapes of some modes over the buses, by default the first three."""
        chosen = list(self.shapes.columns[:3] if modes is None else np.atleast_1d(np.array(modes)))
        if unknown := [mode for mode in chosen if mode not in self.shapes.columns]:
            raise OptionError(f"there are the modes 1 to {len(self.modes)}, not {listing(unknown)}")
        ax, shapes = new_axes(ax), self.shapes.sort_index()
        few = len(shapes) <= 150
        for place, mode in enumerate(chosen):
            x = np.arange(len(shapes)) + (place - (len(chosen) - 1) / 2) * 0.8 / len(chosen)
            style: dict[str, Any] = {
                "color": f"C{place}",
                "label": f"mode {mode}: {self.eigenvalues[mode]:.4g}",
            }
            if few:
                ax.bar(x, shapes[mode], 0.8 / len(chosen), **style)
            else:
                ax.plot(x, shapes[mode], ".", markersize=3, **style)
        ax.axhline(0, color="0.3", linewidth=0.6)
        label_ticks(ax.xaxis, shapes.index)
        ax.set(xlabel="Bus", ylabel="Voltage change over the largest", title="Mode shapes")
        ax.legend(fontsize="small", title="Eigenvalue (pu)", title_fontsize="small")
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`net.res_bus_<study>`: the participation of each bus, in a column per mode."""
        self.require_rows(net, "bus", net.bus.index.union(self.participation.index))
        return {f"res_bus_{self.study}": self.participation.reindex(net.bus.index).add_prefix("mode_")}


@dataclass(frozen=True, kw_only=True, eq=False)
class QVModesResult(_ModeTables):
    """The weakest modes of the load buses' reduced Jacobian. Tables have a column per mode, from 1.

    Attributes:
        modes: `eigenvalue`, its `imaginary` part, and the `bus` that takes most part.
        eigenvalues: Their real parts by increasing modulus, in pu of `net.sn_mva`. Zero is voltage collapse.
        participation: Of each bus whose voltage is not held. A column sums to 1, counting fused buses once.
        shapes: The right eigenvectors, over their largest entry.
        branch_participation: Each branch's change of reactive loss as the voltages fall, over the largest.
        generator_participation: The same for the reactive output at each bus whose source regulates.
    """

    branch_participation: pd.DataFrame
    generator_participation: pd.DataFrame

    def summary(self) -> str:
        return "\n".join([f"QV modes of {len(self.participation)} load buses", *self._first_modes()])


@dataclass(frozen=True, kw_only=True, eq=False)
class AllBusModesResult(_ModeTables):
    """The modes of Henriques's matrix, in which no bus holds its voltage. They do not measure stability.

    Attributes:
        modes: `eigenvalue`, its `imaginary` part, and the `bus` that takes most part.
        eigenvalues: Their real parts by increasing modulus, in pu of `net.sn_mva`. Negative ones are normal.
        participation: Of each energised bus, in a column per mode.
        shapes: ΔV/V in each mode, over its largest entry.
    """

    def summary(self) -> str:
        title = f"All-bus modes of {len(self.participation)} buses (for areas; they do not measure stability)"
        return "\n".join([title, *self._first_modes()])


@study
@takes_flow()
def qv_modes(
    net: pandapowerNet | Grid | Solver | CPFResult,
    *,
    n_modes: int = 10,
    point: int | Literal["nose"] | None = None,
    enforce_q_lims: bool = False,
    flow: Flow = None,
) -> QVModesResult:
    """Find the weakest QV modes, and the buses, branches and generators that take part in each.

    This is the analysis of Gao, Morison and Kundur. Sources hold their voltages unless they are at a limit.

    Args:
        net: A net, a prepared `Grid`, a `Solver` with its changes and limits, or the result of `pps.cpf`.
        n_modes: How many modes, or all if the grid has fewer.
        point: "nose" for the critical point of the PV curve, or the number of one of its points. A result of
            `pps.cpf` is taken at its critical point by default. For a net, the curve is traced first with
            `flow`, and with Q limits.
        enforce_q_lims: Hold generators at their reactive limits at the present point.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
    """
    require_whole(1, n_modes=n_modes)
    if point is not None and isinstance(net, Solver):
        raise OptionError("point needs a net or the result of pps.cpf; a Solver is at one point already")
    if point is not None or isinstance(net, CPFResult):
        rules = resolve_flow(None, flow, enforce_q_lims=True, release_q_lims=True)
        curve = net if isinstance(net, CPFResult) else cpf(net, flow=rules)
        net = curve.solver_at(None if isinstance(point, str) else point)
    model = QVModel(solved(net, flow))
    if model.is_held.all():
        raise DataError("every energised bus has its voltage held by a source, so there is no QV mode")
    modes = smallest_modes(model._classical, n_modes, left=True)
    states = _falling(modes)
    losses = _reactive_losses(model, states, modes.index)
    outputs = model._by_source_bus(model._source_outputs(states), modes.index)
    return QVModesResult(
        **_tables(model, modes, ~model.is_held, 1.0),
        branch_participation=_over_largest_size(losses),
        generator_participation=_over_largest_size(outputs),
        options={"enforce_q_lims": model.solver.enforce_q_lims},
    )


@study
@takes_flow()
def all_bus_modes(
    net: pandapowerNet | Grid | Solver, *, n_modes: int = 10, enforce_q_lims: bool = False, flow: Flow = None
) -> AllBusModesResult:
    """Find the modes of the QV matrix over all buses, whose shapes outline voltage control areas.

    No source holds its voltage in this matrix of Henriques. For voltage stability, use `qv_modes`.

    Args:
        net: A net, a prepared `Grid`, or a `Solver` with its changes and limits.
        n_modes: How many modes, or all if the grid has fewer.
        enforce_q_lims: Hold generators at their reactive limits in the power flow.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
    """
    require_whole(1, n_modes=n_modes)
    model = QVModel(solved(net, flow))
    model._all_bus.require_regular()
    modes = smallest_modes(model._all_bus, n_modes, left=True)
    tables = _tables(model, modes, np.ones(len(model), dtype=bool), model.vm_pu)
    return AllBusModesResult(**tables)


def _tables(model: QVModel, modes: Modes, keep: np.ndarray, scale: np.ndarray | float) -> dict[str, Any]:
    def by_bus(rows: np.ndarray) -> pd.DataFrame:
        values = np.zeros((len(model), len(rows)))
        values[keep] = rows.T
        return model.by_bus(values, modes.index, keep)

    participation = (modes.right * modes.left).real + 0.0
    leading = model.buses[keep][np.round(participation, 9).argmax(axis=1)]
    columns = {"eigenvalue": modes.values.real, "imaginary": modes.values.imag, "bus": leading}
    table = pd.DataFrame(columns, index=modes.index)
    return {
        "modes": table,
        "eigenvalues": table.eigenvalue.copy(),
        "participation": by_bus(participation),
        "shapes": by_bus(over_largest(modes.right / scale)),
    }


def _falling(modes: Modes) -> np.ndarray:
    """The change of every angle and magnitude in each mode, with the largest voltage change at -1."""
    peak = np.abs(modes.right).argmax(axis=1)
    rows = np.arange(len(peak))
    shapes = modes.right / modes.right[rows, peak, None]
    states = modes.matrix.states(shapes.real) + 1j * modes.matrix.states(shapes.imag)
    return -(states / states[rows, modes.matrix.nodes[peak], 1][:, None, None]).real


def _reactive_losses(model: QVModel, states: np.ndarray, columns: pd.Index) -> pd.DataFrame:
    """The change of each energised element's reactive loss. The windings of a trafo3w are added."""
    solver, branches = model.solver, model.grid.branches
    y, x = solver.state.branch_admittance.copy(), solver.x
    v = x[:, 1] * np.exp(1j * x[:, 0])
    ends, change = v[branches.nodes], np.zeros((len(states), len(branches)))
    for control, start, end in solver.system.controls.series_nodes:
        row = np.flatnonzero((branches.table == "tcsc") & (branches.nodes == (start, end)).all(axis=1))[0]
        y[row] = x[control, 0] * np.array([1j, -1j, -1j, 1j])
        change[:, row] -= states[:, control, 0] * abs(v[start] - v[end]) ** 2

    def currents(voltages: np.ndarray) -> np.ndarray:
        return y[:, ::2] * voltages[:, :1] + y[:, 1::2] * voltages[:, 1:]

    present = currents(ends)
    for row, state in zip(change, states, strict=True):
        moved = (v * (1j * state[:, 0] + state[:, 1] / x[:, 1]))[branches.nodes]
        row += (moved * present.conj() + ends * currents(moved).conj()).imag.sum(axis=1)
    shown = solver.live_branches & ~np.isin(branches.table, ("xward", "ssc"))
    labels = [branches.table[shown].astype(object), branches.index[shown]]
    index = pd.MultiIndex.from_arrays(labels, names=["table", "index"])
    return pd.DataFrame(change.T[shown], index=index, columns=columns).groupby(level=[0, 1]).sum()


def _over_largest_size(table: pd.DataFrame) -> pd.DataFrame:
    largest = table.abs().max()
    # A mode that no source or branch notices leaves rounding alone, which must not be scaled up.
    return table / largest.where(largest > 1e-9 * largest.max(), np.inf) + 0.0
