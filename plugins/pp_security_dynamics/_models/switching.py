"""What events do to the network."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pp_security import Grid, OptionError, UnsupportedError
from pp_security.outages import net_after, net_table
from pp_security_dynamics._data import events
from pp_security_dynamics._kernels.layout import BASE_MVA
from pp_security_dynamics._models.machines import Machines
from pp_security_dynamics._models.network import TIE_ADMITTANCE, Network, Topology, factorise

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True, eq=False)
class Stage:
    """The grid between two events.

    Attributes:
        machines: The kernels' records, with each machine's status, island and power order.
        anchors: The least and greatest angle of the infinite buses in each island that has machines.
        admittance: Each branch's four entries, zero if it is open.
        conducts: Whether each branch is closed at both ends.
        circuit_share: The share of each branch's parallel circuits that is in service.
        unit_on, unit_step: For each unit with standard models, its status and the change of its power order.
        faulted: Whether a fault is on.
    """

    topology: Topology
    machines: np.ndarray
    anchors: np.ndarray
    admittance: np.ndarray
    conducts: np.ndarray
    circuit_share: np.ndarray
    unit_on: np.ndarray
    unit_step: np.ndarray
    faulted: bool


def breakers_to_open(grid: Grid, steps: Iterable[events.Event]) -> list[int]:
    """The switches that fuse buses into one node, and that these events open."""
    opened: list[tuple[str, int]] = []
    for event in steps:
        if isinstance(event, events.Trip):
            opened += event.element
        elif isinstance(event, events.Switch) and not event.closed:
            opened.append(("switch", event.switch))
    if not any(table in ("bus", "switch") for table, _ in opened):
        return []
    net = grid.net
    switches = net["switch"][(net["switch"]["et"] == "b") & net["switch"]["closed"].astype(bool)]
    wanted = switches.index.isin([index for table, index in opened if table == "switch"])
    for bus in (index for table, index in opened if table == "bus"):
        in_service = net_after(net, ("bus", bus))["bus"]["in_service"]
        wanted |= in_service[switches["bus"]].to_numpy() != in_service[switches["element"]].to_numpy()
    usable = net["bus"].index[net["bus"]["in_service"].astype(bool)]
    wanted &= (switches["bus"].isin(usable) & switches["element"].isin(usable)).to_numpy()
    return [index for index in switches.index[wanted].tolist() if ("switch", index) not in grid.branches]


class Switching:
    """The status of every element, as events change it one after another."""

    def __init__(self, network: Network, machines: Machines, known: dict[bytes, Topology]) -> None:
        self._network, self._grid, self._machines, self._known = network, network.grid, machines, known
        self._on = {group: on.copy() for group, on in network.on.items()}
        self._open_ends = np.zeros((len(self._grid.branches), 2), dtype=bool)
        self._ties: dict[int, tuple[int, int]] = {}
        self._closed: dict[int, bool] = {}
        self._faults: dict[int, complex] = {}
        self._admittance = {group: values.copy() for group, values in network.admittance.items()}
        self._added = np.zeros(self._grid.n_nodes, dtype=complex)
        self._p_ref = machines.records["p_ref"].copy()
        self._share = np.ones(len(self._grid.branches))
        self._members = machines.members
        self._unit_step = np.zeros(len(self._members))
        for member in self._members:
            # A machine's own admittance is in its record.
            held = -member.power_mva.conjugate() / BASE_MVA / network.vm_squared[member.node]
            self._admittance[member.group][member.row] = 0 if member.kind == "machine" else held
        self.removed: list[tuple[str, int]] = []

    def apply(self, event: events.Event) -> None:
        match event:
            case events.Fault():
                self._fault(event)
            case events.ClearFault():
                if self._faults.pop(self._node(event.bus), None) is None:
                    raise OptionError(f"bus {event.bus} has no fault to clear at {event.time_s:g} s")
            case events.Trip() | events.Close():
                for element in event.element:
                    self._set_status(element, isinstance(event, events.Close), event.time_s)
            case events.Switch():
                self._switch(event)
            case events.LoadStep():
                node = self._node(event.bus)
                self._added[node] += (
                    complex(event.p_mw, -event.q_mvar) / BASE_MVA / self._network.vm_squared[node]
                )
            case events.GenerationStep():
                for element in event.element:
                    self._step_generation(element, event)

    def _node(self, bus: int) -> int:
        node = int(self._grid.nodes(bus)[0])
        if not self._grid.node_in_service[node]:
            raise OptionError(f"bus {bus} is out of service, so nothing can happen there")
        return node

    def _fault(self, event: events.Fault) -> None:
        node, sources = self._node(event.bus), self._grid.sources
        infinite = self._infinite_on()
        if len(there := infinite[sources.node[infinite] == node]):
            problem = f"is an infinite bus, so a fault at bus {event.bus} would do nothing. Give it a machine"
            raise UnsupportedError(problem, table="ext_grid", rows=sources.index[there].tolist())
        if node in self._faults:
            raise OptionError(f"bus {event.bus} is faulted already at {event.time_s:g} s")
        self._faults[node] = 1 / complex(event.r_pu, event.x_pu)

    def _set_status(self, element: tuple[str, int], on: bool, time_s: float) -> None:
        table, index = element
        if on and table in ("gen", "ext_grid", "bus"):
            raise UnsupportedError("cannot be brought into service during a run", table=table, rows=[index])
        if net_table(table) != table:
            self._switch_circuit(element, on, time_s)
            return
        if table == "switch":
            self._switch(events.Switch(switch=index, closed=on, time_s=time_s))
            return
        self._record_status(element, on)
        if table == "bus":
            self._trip_bus(index)
            return
        groups = [name for name in self._on if element in getattr(self._grid, name)]
        if not groups:
            raise OptionError(f"net.{table} has no row {index}")
        for position, name in enumerate(groups):
            rows = getattr(self._grid, name).find(table, index)
            if not position and (self._on[name][rows] == on).all():
                status = "in service; if a switch keeps it open, close that" if on else "out of service"
                raise OptionError(f"at {time_s:g} s, {table} {index} is already {status}")
            nodes = self._grid.branches.nodes if name == "branches" else getattr(self._grid, name).node
            usable = (
                np.isfinite(self._admittance[name][rows]).all()
                and self._grid.node_in_service[nodes[rows]].all()
            )
            if on and not usable:
                raise OptionError(
                    f"{table} {index} cannot close: it lacks data, or its bus is out of service"
                )
            self._on[name][rows] = on
            if name == "branches":
                own = np.isin(self._grid.shunt_branch, rows)
                self._on["shunts"][own] = self._grid.shunts.in_service[own] & on

    def _switch_circuit(self, element: tuple[str, int], on: bool, time_s: float) -> None:
        """One of a row's parallel circuits. The last to go, and the first to return, switches the row."""
        table, index = net_table(element[0]), element[1]
        if (table, index) not in self._grid.branches:
            raise OptionError(f"net.{table} has no row {index}")
        row = self._grid.branches.find(table, index)[0]
        count = int(self._grid.net[table].at[index, "parallel"])
        running = round(self._share[row] * count) if self._on["branches"][row] else 0
        left = running + (1 if on else -1)
        if not 0 <= left <= count:
            status = "in service" if on else "out of service"
            raise OptionError(f"at {time_s:g} s, every circuit of {table} {index} is already {status}")
        if not running or not left:
            self._set_status((table, index), on, time_s)
        if left:
            self._share[row] = left / count
            self._record_status(element, left == count)

    def _record_status(self, element: tuple[str, int], on: bool) -> None:
        self.removed = [other for other in self.removed if other != element]
        if not on:
            self.removed.append(element)

    def _trip_bus(self, bus: int) -> None:
        node, grid = self._node(bus), self._grid
        # As in runpp, a line to a bus that is out of service stays charged from its other end.
        at_bus = grid.branches.nodes == node
        self._open_ends |= at_bus
        self._on["branches"] &= ~at_bus.any(axis=1) | (grid.branches.table == "line")
        self._on["sources"] &= grid.sources.node != node
        self._on["injections"] &= grid.injections.node != node
        owned = np.flatnonzero(grid.shunt_branch >= 0)
        self._on["shunts"][owned] &= self._on["branches"][grid.shunt_branch[owned]]
        self._ties = {switch: ends for switch, ends in self._ties.items() if node not in ends}

    def _switch(self, event: events.Switch) -> None:
        index, switches, branches = event.switch, self._grid.net["switch"], self._grid.branches
        if index not in switches.index:
            raise OptionError(f"net.switch has no row {index}")
        bus, element, kind, was_closed = switches.loc[index, ["bus", "element", "et", "closed"]]
        if self._closed.get(index, bool(was_closed)) == event.closed:
            status = "closed" if event.closed else "open"
            raise OptionError(f"at {event.time_s:g} s, switch {index} is already {status}")
        self._closed[index] = event.closed
        self._record_status(("switch", index), event.closed)
        if ("switch", index) in branches:
            self._on["branches"][branches.find("switch", index)] = event.closed
        elif kind != "b":
            rows = branches.find(_SWITCHED_TABLES[kind], int(element))
            position, end = np.argwhere(branches.buses[rows] == bus)[0]
            if was_closed:
                self._open_ends[rows[position], end] = not event.closed
            else:
                self._tie(event, self._node(int(bus)), int(branches.nodes[rows[position], end]))
        elif was_closed:
            raise OptionError(
                f"switch {index} is at a bus that is out of service, so nothing can happen there"
            )
        elif "z_ohm" in switches and switches.at[index, "z_ohm"] > 0:
            problem = "has a z_ohm, so it must be closed at the start to take part in a run"
            raise UnsupportedError(problem, table="switch", rows=[index])
        else:
            self._tie(event, self._node(int(bus)), self._node(int(element)))

    def _tie(self, event: events.Switch, one: int, other: int) -> None:
        if event.closed:
            self._ties[event.switch] = (one, other)
        else:
            self._ties.pop(event.switch, None)

    def _step_generation(self, element: tuple[str, int], event: events.GenerationStep) -> None:
        machines, injections = self._machines, self._grid.injections
        unit = machines.linked.position.get(element) if machines.linked else None
        if unit is not None and self._units_on()[unit] and element[0] not in ("load", "motor"):
            self._unit_step[unit] += event.p_mw / self._members[unit].sn_mva
        elif element in machines.position and self._machines_on()[machines.position[element]]:
            self._p_ref[machines.position[element]] += (
                event.p_mw / machines.sn_mva[machines.position[element]]
            )
        elif element[0] == "sgen" and self._on["injections"][row := injections.find(*element)[0]]:
            vm_squared = self._network.vm_squared[injections.node[row]]
            self._admittance["injections"][row] -= event.p_mw / BASE_MVA / vm_squared
        else:
            name = f"{element[0]} {element[1]}"
            raise OptionError(
                f"at {event.time_s:g} s, {name} is not a running machine or sgen, so it cannot step"
            )

    def _infinite_on(self) -> np.ndarray:
        """The rows among the grid's sources of the infinite buses that have not tripped."""
        infinite = self._machines.infinite
        return infinite[self._on["sources"][infinite]]

    def _units_on(self) -> np.ndarray:
        return np.array([self._on[member.group][member.row] for member in self._members], dtype=bool)

    def _machines_on(self) -> np.ndarray:
        machines = self._machines
        on = np.zeros(len(machines.keys), dtype=bool)
        on[: len(machines.source)] = self._on["sources"][machines.source]
        if linked := machines.linked:
            on[linked.ports["machine"][linked.is_machine]] = self._units_on()[linked.is_machine]
        return on

    def _two_ports(self) -> np.ndarray:
        y = np.where(self._on["branches"][:, None], self._admittance["branches"] * self._share[:, None], 0)
        for row in np.flatnonzero(self._open_ends.any(axis=1) & self._on["branches"]):
            # With one end open, a branch is a shunt at the other.
            matrix, (start_open, end_open) = y[row].copy(), self._open_ends[row]
            y[row] = 0
            if start_open != end_open:
                kept = 3 if start_open else 0
                y[row, kept] = matrix[kept] - matrix[1] * matrix[2] / matrix[3 - kept]
        return y

    def stage(self) -> Stage:
        """The present stage. A topology that is known already is not factorised again."""
        grid = self._grid
        machines = self._machines
        y = self._two_ports()
        conducts = self._on["branches"] & ~self._open_ends.any(axis=1)
        records = machines.records.copy()
        running = records["on"] = self._machines_on()
        to_earth = self._added.copy()
        for name in ("injections", "shunts", "sources"):
            on = self._on[name]
            np.add.at(to_earth, getattr(grid, name).node[on], self._admittance[name][on])
        np.add.at(to_earth, grid.branches.nodes[~conducts], y[~conducts][:, ::3])
        np.add.at(to_earth, records["node"][running], records["norton"][running])
        for node, admittance in self._faults.items():
            to_earth[node] += admittance
        ties = np.array(list(self._ties.values()), dtype=np.int64).reshape(-1, 2)
        ends = np.concatenate([grid.branches.nodes[conducts], ties])
        two_ports = np.concatenate([y[conducts], np.tile(TIE_ADMITTANCE, (len(ties), 1))])
        infinite = grid.sources.node[self._infinite_on()]
        fixed_v = np.zeros(grid.n_nodes, dtype=complex)
        fixed_v[infinite] = self._network.v[infinite]

        key = b"|".join(part.tobytes() for part in (conducts, self._share, ties, to_earth, running, infinite))
        if (topology := self._known.get(key)) is None:
            topology = self._known[key] = factorise(
                ends, two_ports, to_earth, records["node"][running], fixed_v
            )
        islands, records["island"] = np.unique(topology.island[records["node"]], return_inverse=True)
        records["slot"] = np.where(running, topology.slot[records["node"]], grid.n_nodes)
        records["p_ref"] = self._p_ref
        anchors = np.tile([np.inf, -np.inf], (len(islands), 1))
        for node in infinite:
            here = islands == topology.island[node]
            angle = machines.node_angle[node] - machines.node_offset[node]
            anchors[here, 0] = np.minimum(anchors[here, 0], angle)
            anchors[here, 1] = np.maximum(anchors[here, 1], angle)
        return Stage(
            topology=topology,
            machines=records,
            anchors=anchors,
            admittance=y,
            conducts=conducts,
            circuit_share=self._share.copy(),
            unit_on=self._units_on(),
            unit_step=self._unit_step.copy(),
            faulted=bool(self._faults),
        )
