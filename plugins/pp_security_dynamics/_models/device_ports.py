"""FACTS devices as ports of the factorised network, so that no plan needs a factorisation of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_security import OptionError, UnsupportedError
from pp_security_dynamics._data.facts import Device
from pp_security_dynamics._data.tables import lead_lag
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._models.machines import Machines, loop_states
from pp_security_dynamics._models.network import Network
from pp_security_dynamics._models.switching import Stage

_KINDS = {"svc": layout.SVC, "tcsc": layout.TCSC, "sssc": layout.SSSC, "statcom": layout.STATCOM}
_LEAST_FLOW_PU = 1e-7


def series_obstacle(network: Network, branch: int) -> str | None:
    """Why a branch cannot take a series device, if it cannot."""
    branches = network.grid.branches
    z, ratio, y = branches.impedance[branch], branches.ratio[branch], branches.admittance[branch]
    if not z.imag > 0:
        return "a series device needs a branch with a positive reactance"
    if not np.isclose(y[2] * ratio * z, -1):
        return "a series device needs a branch whose impedance is the same in both directions"
    return None


class Port:
    """One device on one network, at rest. `branch` and `signal` are rows of the grid's branches, or -1."""

    def __init__(self, network: Network, device: Device) -> None:
        grid = network.grid
        self.record, self.loop = np.zeros(1, layout.DEVICE), np.zeros(1, layout.LOOP)
        self.branch = self.signal = -1
        record = self.record[0]
        record["kind"], record["gain"], record["rate"] = _KINDS[device.device], device.k_pu, 1 / device.t_s
        record["u_min"], record["u_max"] = device.u_min_pu or 0.0, device.u_max_pu or 0.0
        if device.is_series:
            self._in_series(network, device)
        else:
            node = grid.nodes(device.element_index)[0]
            record["start"], record["end"], record["turn"] = node, grid.n_nodes, 1.0
            record["set_point"] = np.sqrt(network.vm_squared[node])
        if device.damping_k_pu:
            self._damp(network, device)

    def _in_series(self, network: Network, device: Device) -> None:
        branches, record = network.grid.branches, self.record[0]
        self.branch = int(branches.find(*device.site)[0])
        if obstacle := series_obstacle(network, self.branch):
            raise UnsupportedError(obstacle, table=device.element, rows=[device.element_index])
        z = record["impedance"] = branches.impedance[self.branch] * layout.BASE_MVA / network.grid.base_mva
        record["start"], record["end"] = branches.nodes[self.branch]
        record["turn"] = 1 / branches.ratio[self.branch]
        record["xc_min"] = (device.xc_min_fraction or 0.0) * z.imag
        record["xc_max"] = (device.xc_max_fraction or 0.0) * z.imag
        if device.device == "tcsc":
            record["u_min"], record["u_max"] = record["xc_min"], record["xc_max"]
        p = record["set_point"] = _initial_power(network, self.branch)
        # With no flow to hold, the sign would be that of rounding noise.
        record["sign"] = np.sign(p) if abs(p) > _LEAST_FLOW_PU else 0.0

    def _damp(self, network: Network, device: Device) -> None:
        branches, record, loop = network.grid.branches, self.record[0], self.loop[0]
        self.signal = self.branch
        if device.damping_element is not None and device.damping_element_index is not None:
            self.signal = int(branches.find(device.damping_element, device.damping_element_index)[0])
        record["signal_start"], record["signal_end"] = branches.nodes[self.signal]
        p = record["signal_p"] = _initial_power(network, self.signal)
        # The signal is the flow in its initial direction, whichever end the net calls "from".
        loop["gain"] = device.damping_k_pu * (-1 if p < -_LEAST_FLOW_PU else 1)
        loop["washout_rate"] = 1 / device.damping_tw_s
        loop["lead_1"], loop["rate_1"] = lead_lag(device.damping_t1_s, device.damping_t2_s)
        loop["lead_2"], loop["rate_2"] = lead_lag(device.damping_t3_s, device.damping_t4_s)
        loop["high"] = device.damping_max_pu or np.inf
        loop["low"] = -loop["high"]


def _initial_power(network: Network, branch: int) -> float:
    if not network.on["branches"][branch]:
        return 0.0
    v = network.v[network.grid.branches.nodes[branch]]
    return float((v[0] * (network.admittance["branches"][branch, :2] @ v).conjugate()).real)


class Assembly:
    """Machines and a set of devices, with the devices in the kernels' order.

    Attributes:
        place: Where each device, in the order given, stands in the kernels' order.
        x: The initial state.
    """

    def __init__(
        self, network: Network, machines: Machines, devices: Sequence[Device], ports: Sequence[Port]
    ) -> None:
        sites = [device.site for device in devices]
        for site in sites:
            if sites.count(site) > 1:
                raise OptionError(f"{site[0]} {site[1]} can hold only one FACTS device")
        order = sorted(range(len(devices)), key=lambda k: devices[k].device == "statcom")
        self.place = np.argsort(np.array(order, dtype=np.int64))
        self._machines, self._omega_rad_s = machines, 2 * np.pi * network.grid.f_hz
        ports = [ports[k] for k in order]
        self.branch = np.array([port.branch for port in ports], dtype=np.int64)
        self._signal = np.array([port.signal for port in ports], dtype=np.int64)
        self.records = records = np.zeros(len(ports), layout.DEVICE)
        self.loops = np.zeros(len(machines.keys) + len(ports), layout.LOOP)
        self.loops[: len(machines.keys)] = machines.loops
        branches = self.branch.tolist()
        for k, port in enumerate(ports):
            records[k], self.loops[len(machines.keys) + k] = port.record[0], port.loop[0]
            records[k]["signal_port"] = (
                branches.index(port.signal) if port.signal >= 0 and port.signal in branches else len(ports)
            )
        read = [
            machines.records["node"],
            *([machines.linked.ports[end] for end in ("node", "remote")] if machines.linked else []),
            *(records[end] for end in ("start", "end", "signal_start", "signal_end")),
        ]
        watched = np.unique(np.concatenate(read))
        self._watched = watched[watched < network.grid.n_nodes]
        self._n_nodes = network.grid.n_nodes
        self.x = np.concatenate([machines.x, np.zeros((len(ports), layout.N_STATES))])
        self.first_unit_row, self._v = len(self.x), network.v
        if machines.linked:
            self.x = np.concatenate([self.x, machines.linked.x])

    def work(self) -> layout.Work:
        work = layout.Work.of(self._n_nodes, len(self._machines.keys), len(self.records), len(self.x))
        work.v[:-1] = self._v
        return work

    def program(self, stage: Stage, log: np.ndarray | None = None) -> layout.Program | None:
        linked = self._machines.linked
        return linked.program(stage, self.first_unit_row, log) if linked else None

    def in_use(self) -> np.ndarray:
        """Which states move."""
        devices = np.zeros((len(self.records), layout.N_STATES), dtype=bool)
        devices[:, layout.U], devices[:, layout.XC] = True, self.records["kind"] == layout.SSSC
        devices[:, layout.WASHOUT :] = loop_states(self.loops[len(self._machines.keys) :])
        linked = self._machines.linked
        units = np.arange(self.x[self.first_unit_row :].size) < (linked.n_states if linked else 0)
        return np.concatenate([self._machines.in_use, devices, units.reshape(-1, layout.N_STATES)])

    def model(self, stage: Stage) -> layout.Model:
        """The equations of a stage. A device on an open branch or a dead bus is bypassed."""
        records, topology = self.records.copy(), stage.topology
        response = np.empty((self._n_nodes + 1, len(records)), dtype=complex)
        for k, (record, branch, signal) in enumerate(zip(records, self.branch, self._signal, strict=True)):
            record["on"] = topology.live[record["start"]] and (branch < 0 or stage.conducts[branch])
            if branch >= 0:
                record["y_start"], record["y_end"] = stage.admittance[branch, :2]
                record["impedance"] /= stage.circuit_share[branch]
            if signal >= 0:
                record["signal_y_start"], record["signal_y_end"] = stage.admittance[signal, :2]
            response[:, k] = topology.response(
                int(record["start"]), int(record["end"]), complex(record["turn"])
            )
        impedance = records["turn"][:, None] * response[records["start"]] - response[records["end"]]
        return layout.Model(
            topology.factors,
            stage.machines,
            records,
            self.loops,
            response,
            impedance,
            self._watched,
            stage.anchors,
            self._omega_rad_s,
        )
