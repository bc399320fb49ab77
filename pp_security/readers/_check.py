"""The check on import: how well a net reproduces the solved state that its file holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security.errors import counted, listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security.grid import Grid

_STORED = ["stored_vm_pu", "stored_va_degree"]
_CLOSE_PU, _CLOSE_DEGREE = 0.002, 0.5
# Programs stop at a mismatch of up to 1 MW. In a small grid it is this share of the load.
_LEFT_MW, _LEFT_SHARE = 1.0, 0.005
# Ratios and impedances are rounded too.
_ROUNDING_FACTOR = 1.5
_NAMED = 3


@dataclass(frozen=True, eq=False)
class ImportCheck:
    """A net beside the state in its file. Taps and banks stay where the file has them.

    Attributes:
        bus: For each supplied bus, `stored_vm_pu` and the solved `vm_pu`; `va_error_degree`; the power that
            it lacks at the stored voltages, `p_mismatch_mw` and `q_mismatch_mvar`; and whether it is
            `balanced`, in that rounding explains those.
        solved: Whether the net has a power-flow solution.
        with_q_limits: Whether the nearer solution is the one with reactive limits.
        reproduced: Whether every bus is balanced, and solved within 0.002 pu and 0.5 degrees, plus rounding.
        trafos: The transformers whose ends have opposite and similar reactive mismatches, the worst first.
    """

    bus: pd.DataFrame
    solved: bool
    with_q_limits: bool
    reproduced: bool
    trafos: tuple[int, ...] = ()

    def summary(self) -> str:
        """Sentences on the solution, and on the balance at the stored voltages."""
        return f"{self._solution()} {self._balance()}"

    def __str__(self) -> str:
        return self.summary()

    def _solution(self) -> str:
        if not self.solved:
            return "The file holds a solved state, but no power-flow solution of the net was found."
        gap, angle = (self.bus["vm_pu"] - self.bus["stored_vm_pu"]).abs(), self.bus["va_error_degree"].abs()
        how = "with reactive limits" if self.with_q_limits else "without reactive limits"
        sizes = f"{gap.max():.4f} pu (bus {gap.idxmax()}) and {angle.max():.2f} degrees"
        if self.reproduced:
            return f"The net reproduces the state in its file: solved {how}, it is within {sizes}."
        return f"The net differs from the state in its file: solved {how}, it is up to {sizes} away."

    def _balance(self) -> str:
        faulty = self.bus[~self.bus["balanced"]]
        if faulty.empty:
            cause = "" if self.reproduced else ", so the cause is a set point, a limit or the rounding itself"
            return f"The stored voltages balance every bus within their rounding{cause}."
        size = np.hypot(faulty["p_mismatch_mw"], faulty["q_mismatch_mvar"])
        worst = listing(
            f"bus {row.Index} ({row.p_mismatch_mw:z,.1f} MW, {row.q_mismatch_mvar:z,.1f} Mvar)"
            for row in faulty.loc[size.nlargest(_NAMED).index].itertuples()
        )
        cause = "The data was changed after solving, or a device is modelled otherwise."
        if self.trafos:
            cause += f" See the ratio and the magnetising admittance of trafo {listing(self.trafos, _NAMED)}."
        count = counted(len(faulty), "bus")
        return f"The stored voltages leave {count} out of balance, most of all {worst}. {cause}"


def check_import(net: pandapowerNet | Grid, *, solve: bool = True) -> ImportCheck | None:
    """Compare a net from `read_net` with the solved state in its file. None if the file holds none.

    Args:
        net: The net, or a `Grid` of it.
        solve: If False, only the balance at the stored voltages is checked, and `solved` is False.
    """
    from pp_security.flow import FlowOptions
    from pp_security.grid import Grid
    from pp_security.readers._mismatch import half_last_digit, mismatch_at
    from pp_security.solver import Solver

    stored = (net.net if isinstance(net, Grid) else net).bus.reindex(columns=_STORED)
    stored = stored.apply(pd.to_numeric, errors="coerce")
    # A file that was never solved has one angle everywhere, except perhaps at the slack.
    angles = stored["stored_va_degree"].dropna()
    if angles.nunique() < 2 or (len(angles) > 2 and (angles != angles.mode()[0]).sum() < 2):
        return None
    grid = Grid.of(net)
    solvers = [Solver(grid, flow=FlowOptions(enforce_q_lims=on, release_q_lims=on)) for on in (False, True)]
    vm_pu, va_degree = stored.loc[grid.buses].to_numpy(dtype=float).T
    vm_error, va_error = half_last_digit(vm_pu), half_last_digit(va_degree, by_width=True)
    v, node = vm_pu * np.exp(1j * np.radians(va_degree)), grid.bus_node
    is_known = ~np.isnan(v) & solvers[0].energised[node]
    if not is_known.any():
        return None

    def by_node(values: np.ndarray, otherwise: float) -> np.ndarray:
        result = np.full(grid.n_nodes, otherwise, dtype=values.dtype)
        result[node[is_known]] = values[is_known]
        return result

    found = mismatch_at(
        solvers[0], by_node(v, np.nan), by_node(vm_error, 0), by_node(np.radians(va_error), 0)
    )
    lacking, rounding = (values[node] * grid.base_mva for values in found)
    left_mw = min(_LEFT_MW, _LEFT_SHARE * float(solvers[0].demand_mw().sum()) or _LEFT_MW)
    allowed = _ROUNDING_FACTOR * rounding + left_mw * (1 + 1j)
    balanced = (np.abs(lacking.real) <= allowed.real) & (np.abs(lacking.imag) <= allowed.imag)

    solutions = {n: solver.voltages[node] for n, solver in enumerate(solvers) if solve and solver.try_solve()}
    gaps = {n: np.abs(np.abs(solved) - vm_pu)[is_known] for n, solved in solutions.items()}
    nearest = min(gaps, key=lambda n: round(float(np.nanmax(gaps[n])), 6), default=-1)
    solved = solutions.get(nearest, np.full(len(v), np.nan + 0j))
    angle = _angle_errors(solved * v.conj(), solvers[0].islands[node])
    is_close = (np.abs(np.abs(solved) - vm_pu) <= _CLOSE_PU + vm_error) & (
        np.abs(angle) <= _CLOSE_DEGREE + va_error
    )
    columns = {
        "stored_vm_pu": vm_pu,
        "vm_pu": np.abs(solved),
        "va_error_degree": angle,
        "p_mismatch_mw": lacking.real,
        "q_mismatch_mvar": lacking.imag,
        "balanced": balanced,
    }
    table = pd.DataFrame(columns, grid.buses)[is_known]
    return ImportCheck(
        bus=table,
        solved=nearest >= 0,
        with_q_limits=nearest == 1,
        reproduced=bool((is_close & balanced)[is_known].all()),
        trafos=_misfit_trafos(grid.net.trafo, table),
    )


def _misfit_trafos(trafo: pd.DataFrame, bus: pd.DataFrame) -> tuple[int, ...]:
    """A wrong ratio drives reactive power from one end to the other."""
    lacking = bus["q_mismatch_mvar"].where(~bus["balanced"])
    trafo = trafo[trafo["in_service"].astype(bool)]
    high, low = (trafo[end].map(lacking).astype(float) for end in ("hv_bus", "lv_bus"))
    sizes = high.abs()[(high + low).abs() < 0.25 * high.abs()]
    return tuple(sizes.sort_values(ascending=False, kind="stable").index.tolist())


def _angle_errors(turn: np.ndarray, islands: np.ndarray) -> np.ndarray:
    """The angles of `turn` about their mean in each island, since a file's reference may be any."""
    mean = np.zeros(islands.max() + 1, dtype=complex)
    np.add.at(mean, islands, np.nan_to_num(turn))
    return np.angle(turn * mean[islands].conj(), deg=True)
