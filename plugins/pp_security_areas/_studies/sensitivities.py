"""How voltages and reactive outputs answer an injection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Result, Solver, study
from pp_security.checks import as_list
from pp_security.errors import counted, listing
from pp_security.flow import Flow, takes_flow
from pp_security.result import new_axes
from pp_security_areas._linear.model import QVModel, solved
from pp_security_areas._linear.reduced import in_blocks
from pp_security_areas._plots.buses import draw_alpha_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_MOST_BUSES_WHOLE = 2000
_WEAKEST_KEPT = 100
_MOST_ENTRIES = 20_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class SensitivitiesResult(Result):
    """Each matrix has a column for the bus that injects, and a row for the bus that answers.

    Attributes:
        bus: Each chosen bus's answer to its own injection, and whether its voltage is `held`.
        dv_dq: Voltage change in pu per Mvar injected.
        dv_dp: Voltage change in pu per MW injected, which the slack takes up.
        generator_map: Mvar of output per Mvar injected, at each bus whose source regulates.
        alpha_percent: The size of each entry of `generator_map`, in percent of its column's largest.
    """

    bus: pd.DataFrame
    dv_dq: pd.DataFrame
    dv_dp: pd.DataFrame
    generator_map: pd.DataFrame
    alpha_percent: pd.DataFrame

    def summary(self) -> str:
        weakest = self.bus.dv_dq_pu_per_mvar[~self.bus.held].nlargest(3)
        found = listing(f"bus {bus}: {value:.4g}" for bus, value in weakest.items())
        lines = [
            f"Sensitivities at {counted(len(self.bus), 'bus')}",
            f"  largest dV/dQ in pu/Mvar: {found or 'none'}",
        ]
        if (shown := self.dv_dq.shape[1]) < len(self.bus):
            lines.append(f"  the matrices hold the {shown} most sensitive buses; choose others with buses=")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The generator map: for each load bus, the sources that answer it most."""
        free = ~self.bus.held[self.alpha_percent.columns].to_numpy()
        return draw_alpha_map(new_axes(ax), self.alpha_percent.loc[:, free | ~free.any()])

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`net.res_bus_sensitivity`: each bus's own dV/dQ and dV/dP, empty where it was not studied."""
        self.require_rows(net, "bus", net.bus.index.union(self.bus.index))
        return {"res_bus_sensitivity": self.bus.drop(columns="held").reindex(net.bus.index)}


@study
@takes_flow()
def sensitivities(
    net: pandapowerNet | Grid | Solver,
    *,
    buses: Sequence[int] | int | None = None,
    observed: Sequence[int] | int | None = None,
    map_per: Literal["injection", "susceptance"] = "injection",
    enforce_q_lims: bool = False,
    flow: Flow = None,
) -> SensitivitiesResult:
    """Give dV/dQ, dV/dP and the reactive answer of each source, for injections at some buses.

    Args:
        net: A net, a prepared `Grid`, or a `Solver` with its changes and limits.
        buses: Where to inject. By default at every energised bus; past 2,000 of them, the matrices keep the
            100 most sensitive.
        observed: The buses whose voltages are given. By default, every energised bus.
        map_per: What the generator map answers: 1 Mvar of injection, or a capacitor of 1 Mvar at 1 pu, as in
            the tables of Henriques.
        enforce_q_lims: Hold generators at their reactive limits. One that is at a limit holds no voltage.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
    """
    model = QVModel(solved(net, flow))
    chosen, rows = _chosen(model, buses, "buses"), _chosen(model, observed, "observed")
    own, base = np.zeros((len(model), 2)), model.grid.base_mva
    own[~model.is_held] = model._regular.inverse_diagonal / base
    at = model.positions(chosen)
    columns = {"dv_dq_pu_per_mvar": own[at, 1], "dv_dp_pu_per_mw": own[at, 0], "held": model.is_held[at]}
    bus = pd.DataFrame(columns, index=chosen)
    if buses is None and len(chosen) > _MOST_BUSES_WHOLE:
        chosen = bus.dv_dq_pu_per_mvar.abs().nlargest(_WEAKEST_KEPT).index
        at = model.positions(chosen)
    if len(chosen) * max(len(rows), len(model._regulators)) > _MOST_ENTRIES:
        raise OptionError(
            f"{len(chosen)} buses by {len(rows)} observed ones exceed {_MOST_ENTRIES:,} values. Choose fewer "
            "with buses= or observed=; leave out buses= to get every bus's own sensitivity"
        )
    dv_dp, dv_dq, outputs = _responses(model, at, model.positions(rows))
    if map_per == "susceptance":
        outputs *= model.vm_pu[at] ** 2
    chosen = chosen.rename("injection_bus")
    generator_map = model._by_source_bus(outputs, chosen)
    return SensitivitiesResult(
        bus=bus,
        dv_dq=pd.DataFrame(dv_dq / base, index=rows, columns=chosen),
        dv_dp=pd.DataFrame(dv_dp / base, index=rows, columns=chosen),
        generator_map=generator_map,
        alpha_percent=100 * (generator_map.abs() / generator_map.abs().max()),
    )


def _chosen(model: QVModel, buses: Iterable[int] | int | None, option: str) -> pd.Index:
    everything = model.grid.buses
    if buses is None:
        return everything[model.positions(everything) >= 0]
    wanted = as_list(buses)
    if not wanted:
        raise OptionError(f"{option} is empty")
    model.grid.nodes(wanted)
    chosen = pd.Index(wanted, dtype=np.int64, name="bus").unique()
    if len(dead := chosen[model.positions(chosen) < 0]):
        raise OptionError(
            f"{option}: out of service or without supply, so without a voltage: {listing(dead)}"
        )
    return chosen


def _responses(model: QVModel, at: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ΔV at `rows` for P and for Q at each of `at`, and the sources' ΔQ for Q, all in per unit."""
    matrix, nodes = model._regular, model.nodes[at]
    dv = np.empty((2, len(rows), len(at)))
    outputs = np.empty((len(model._regulators), len(at)))
    for block in in_blocks(len(at), matrix.size):
        for part in (0, 1):
            change = np.zeros((len(block), matrix.size, 2))
            change[np.arange(len(block)), nodes[block], part] = 1.0
            states = matrix.factors.solve(model._as_injections(change))
            dv[part][:, block] = states[:, model.nodes[rows], 1].T
        outputs[:, block] = model._source_outputs(states)
    # A source at the bus itself backs off by the injection.
    outputs -= model._regulators[:, None] == nodes
    dv[:, model._is_fixed[rows]] = 0.0
    return dv[0], dv[1], outputs
