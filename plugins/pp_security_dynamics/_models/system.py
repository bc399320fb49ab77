"""A net with its dynamic data, prepared once for many runs."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import Grid, Solver
from pp_security.errors import listing, warn
from pp_security.flow import Flow, resolve_flow
from pp_security.outages import Outage, as_outage, net_after
from pp_security_dynamics._data import facts, filling, tables
from pp_security_dynamics._data.facts import Device
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._models.device_ports import Assembly, Port, series_obstacle
from pp_security_dynamics._models.machines import Machines
from pp_security_dynamics._models.network import Network, Topology
from pp_security_dynamics._models.switching import Switching

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_TOPOLOGIES = 64


class DynamicSystem:
    """Machines, controls and FACTS devices at rest on the net's power flow.

    The dynamic studies accept one in place of the net, which saves its preparation. It can be shared among
    threads, and pickled.

    Args:
        net: A net or a `Grid`. It is not changed.
        data: A DYR file, folder or workbook for `load_dynamics`, read over the net's own tables.
        typical_data: Assume typical data for the gens that have none.
        flow: The options of the power flow, as in `Solver`. By default those of runpp.

    Attributes:
        grid: The prepared grid.
        flow: The `FlowOptions` in force.
        devices: The devices in service in `net.facts`, which take part in every run.
        assumed: Whether any running machine or inverter has typical data.
        notes: Sentences on what is assumed or simplified, which every result repeats.
    """

    def __init__(
        self,
        net: pandapowerNet | Grid,
        *,
        data: str | os.PathLike[str] | None = None,
        typical_data: bool = False,
        flow: Flow = None,
    ) -> None:
        self.grid = self._intact = Grid.of(net)
        self.flow = resolve_flow(self.grid, flow)
        self._outage: Outage = ()
        source = net.net if isinstance(net, Grid) else net
        self._data: dict[str, pd.DataFrame] = {}
        if data is not None or typical_data:
            before, source = source, copy.copy(source)
            if data is not None:
                filling.load_dynamics(source, data)
            if typical_data:
                filling.fill_typical(source, self.power_flow(), "round_rotor", ext_grids=False)
            self._data = {name: table for name, table in source.items() if table is not before.get(name)}
        self._prepare(source, Network(self.power_flow()))
        if held := self._held_note():
            warn(held)

    def _prepare(self, net: pandapowerNet, network: Network) -> None:
        self._network = network
        self.grid = network.grid
        self._machines = Machines(net, network)
        self.devices = facts.as_devices(tables.read(facts.FACTS, net))
        self._topologies: dict[bytes, Topology] = {}
        self._ports: dict[Device, Port] = {}
        self.assumed = any(self._machines.assumed) or any(unit.assumed for unit in self._machines.members)
        notes = (self._typical_note(), *self._machines.unit_notes, self._asymmetric_note(), self._held_note())
        self.notes = tuple(filter(None, notes))

    @classmethod
    def of(
        cls,
        net: pandapowerNet | Grid | DynamicSystem,
        *,
        data: str | os.PathLike[str] | None = None,
        typical_data: bool = False,
        flow: Flow = None,
    ) -> DynamicSystem:
        """The system of a net, or the argument itself if it is one already. Studies start with this."""
        if isinstance(net, DynamicSystem):
            flow = resolve_flow(net, flow)
            if data is None and flow == net.flow:
                return net
            whole = copy.copy(net._intact.net)
            whole.update(net._data)
            system = cls(whole, data=data, typical_data=typical_data, flow=flow)
            return system.without(net._outage) if net._outage else system
        return cls(net, data=data, typical_data=typical_data, flow=flow)

    def __repr__(self) -> str:
        sizes = (
            f"{len(self.grid.buses)} buses, {len(self._machines.keys)} machines, {len(self.devices)} devices"
        )
        return f"<DynamicSystem: {sizes}>"

    @property
    def net(self) -> pandapowerNet:
        """The net with the dynamic data in use, for reading."""
        net = net_after(self._intact.net, self._outage)
        net.update(self._data)
        return net

    @property
    def machines(self) -> pd.MultiIndex:
        """The `(table, index)` of each running machine."""
        keys = self._machines.keys
        levels = [np.array([key[0] for key in keys], object), np.array([key[1] for key in keys], np.int64)]
        return pd.MultiIndex.from_arrays(levels, names=self.grid.sources.labels.names)

    @property
    def energised(self) -> np.ndarray:
        """For each of the grid's nodes, whether it has a voltage at the start."""
        return self._network.energised

    @property
    def infinite_nodes(self) -> np.ndarray:
        """The nodes of the ext_grids that have no machine."""
        return self.grid.sources.node[self._machines.infinite]

    def power_flow(self) -> Solver:
        """A new solver at the operating point."""
        solver = Solver(self._intact, flow=self.flow)
        return (solver.after(self._outage) if self._outage else solver).solve()

    def rating_mvar(self, device: Device) -> float:
        """A device's greatest output: at 1 pu, or at its branch's rated current, or else its initial one."""
        reach = max(device.u_max_pu or 0.0, -(device.u_min_pu or 0.0))
        if not device.is_series:
            return reach * layout.BASE_MVA
        port, branches = Port(self._network, device), self.grid.branches
        record = port.record[0]
        rated = branches.rated_current[port.branch, 1] * self.grid.base_mva / layout.BASE_MVA
        start, end = self._network.v[branches.nodes[port.branch]]
        current = rated if np.isfinite(rated) else abs((record["turn"] * start - end) / record["impedance"])
        voltage = max(record["xc_max"], -record["xc_min"]) * current
        return float(
            (min(voltage, reach) if device.device == "sssc" else voltage) * current * layout.BASE_MVA
        )

    def takes_series_device(self, table: str, index: int) -> bool:
        """Whether a branch is one whose reactance a tcsc or sssc can change."""
        if table not in facts.SERIES_TABLES:
            return False
        return series_obstacle(self._network, int(self.grid.branches.find(table, index)[0])) is None

    def without(self, elements: Iterable[tuple[str, int]]) -> DynamicSystem:
        """The same machines and devices, at rest on the power flow with these elements out of service."""
        system = copy.copy(self)
        system._outage = as_outage([*self._outage, *elements], self._intact.net)
        system._prepare(system.net, Network(system.power_flow()))
        return system

    def _with_breakers(self, switches: list[int]) -> DynamicSystem:
        """The system in which these switches, which fuse buses here, can open."""
        if not switches:
            return self
        system = copy.copy(self)
        system._prepare(self.net, self._network.with_breakers(switches))
        return system

    def initial_state(self) -> pd.DataFrame:
        """Each running machine's output, rotor angle and field voltage, under its index in `net.machine`.

        Those with standard models are numbered on from there. A classical machine's `efd_pu`
        is its internal voltage.
        """
        machines, labels, power_mva = self._machines, self.machines, self._machines.power_mva
        columns = {
            "element": labels.get_level_values(0).to_numpy(dtype=object),
            "element_index": labels.get_level_values(1).to_numpy(),
            "bus": machines.bus,
            "p_mw": power_mva.real,
            "q_mvar": power_mva.imag,
            "delta_degree": np.rad2deg(machines.x[:, layout.ANGLE]),
            "efd_pu": machines.x[:, layout.EFD],
            "assumed": machines.assumed,
        }
        return pd.DataFrame(columns, index=machines.index)

    def _switching(self) -> Switching:
        if len(self._topologies) > _MOST_TOPOLOGIES:
            self._topologies = {}
        return Switching(self._network, self._machines, self._topologies)

    def _assembly(self, devices: tuple[Device, ...]) -> Assembly:
        for device in devices:
            if device not in self._ports:
                self._ports[device] = Port(self._network, device)
        return Assembly(self._network, self._machines, devices, [self._ports[device] for device in devices])

    def _typical_note(self) -> str:
        count = int(self._machines.assumed.sum())
        share = f"{count} of {len(self._machines.keys)} machines"
        return f"Typical data is assumed for {share}, so the figures are only indicative." if count else ""

    def _asymmetric_note(self) -> str:
        injections = self.grid.injections
        running = self._network.on["injections"] & self.energised[injections.node]
        count = int((running & (injections.table == "asymmetric_sgen")).sum())
        return f"Asymmetric sgens ({count}) are negative constant-admittance loads." if count else ""

    def _held_note(self) -> str:
        """Name the power-flow controls that have no dynamic model. A device of ours at their bus is one."""
        sources, branches, network = self.grid.sources, self.grid.branches, self._network
        modelled = [device.element_index for device in self.devices if not device.is_series]
        stands_in = np.isin(sources.table, ("svc", "ssc")) & np.isin(sources.bus, modelled)
        held = network.on["sources"] & ~network.is_unit & ~stands_in
        names = [
            f"{table} {index}" for table, index in zip(sources.table[held], sources.index[held], strict=True)
        ]
        for index in branches.index[(branches.table == "tcsc") & network.on["branches"]]:
            if self.grid.net["tcsc"].at[index, "controllable"]:
                names.append(f"tcsc {index}")
        text = f"{listing(dict.fromkeys(names))}: no dynamic model, so held at the power flow's admittance."
        return text if names else ""
