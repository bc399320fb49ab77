"""The curves of one run, as arrays."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from pp_security_dynamics._data.facts import Device
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._kernels.network import branch_power
from pp_security_dynamics._models.device_ports import Assembly

if TYPE_CHECKING:
    from pp_security_dynamics._models.scenario import Scenario


class Trajectory:
    """What `Scenario.run` returns. Every curve has a row for each sample.

    Machine curves have a column for each of `system.machines`, which is NaN once the machine has tripped.

    Attributes:
        scenario: What was run.
        devices: The system's own devices, and then those given to `run`.
        status: "stable", "lost_synchronism", or "diverged" for a numerical failure.
        stopped_s: When the run ended.
        max_spread_degree: The widest spread of rotor angles within an island.
        time_s: The samples.
        uniform: Which of them lie on the uniform grid.
        voltages: Complex, by the grid's nodes, and zero where there is no supply.
    """

    def __init__(
        self,
        scenario: Scenario,
        devices: tuple[Device, ...],
        assembly: Assembly,
        trace: layout.Trace,
        count: int,
        status: str,
        stopped_s: float,
        max_spread_degree: float,
        signals: np.ndarray,
        mismatches: list[float],
    ) -> None:
        self._signals, self._mismatches = signals[:count], mismatches
        self.scenario, self.devices, self.status = scenario, devices, status
        self.stopped_s, self.max_spread_degree = stopped_s, max_spread_degree
        self.time_s = scenario.time_s[:count]
        self.uniform = scenario.uniform[:count]
        self.voltages = trace.v[:count]
        self._angle, self._slip, self._tm, self._te, self._efd = trace.machines[:, :count]
        self._u, self._q = trace.devices[:, :count]
        self._current, self._spread, self._assembly = trace.current[:count], trace.spread[:count], assembly

    def window(self, start_s: float, end_s: float) -> slice:
        """The samples after `start_s`, up to and including `end_s`."""
        first, last = np.searchsorted(self.time_s, [start_s + 1e-9, end_s + 1e-9])
        return slice(int(first), int(last))

    @property
    def n_lost_buses(self) -> int:
        """How many buses had supply at the start and have none at the end."""
        system = self.scenario.system
        return int((system.energised & ~self.voltages[-1:].all(axis=0))[system.grid.bus_node].sum())

    @cached_property
    def vm_pu(self) -> np.ndarray:
        """Voltage magnitudes by the grid's nodes."""
        return np.abs(self.voltages)

    @property
    def delta_degree(self) -> np.ndarray:
        """Rotor angles, in the frame of the power flow's angles."""
        return np.rad2deg(self._angle)

    @property
    def spread_degree(self) -> np.ndarray:
        """The widest spread of rotor angles within an island, without transformers' vector groups."""
        return np.rad2deg(self._spread)

    @property
    def speed_pu(self) -> np.ndarray:
        return 1 + self._slip

    @property
    def pm_mw(self) -> np.ndarray:
        """Mechanical power."""
        return self._tm * self.scenario.system._machines.sn_mva

    @property
    def pe_mw(self) -> np.ndarray:
        """Air-gap power, which is the output and the stator's loss."""
        return self._te * self.scenario.system._machines.sn_mva

    @property
    def efd_pu(self) -> np.ndarray:
        """Field voltage, or the internal voltage of a classical machine."""
        return self._efd

    @property
    def facts_u_pu(self) -> np.ndarray:
        """Each device's control state: a susceptance, a current, a reactance or a voltage on 100 MVA."""
        return self._u[:, self._assembly.place]

    @property
    def facts_q_mvar(self) -> np.ndarray:
        """The reactive power that each device gives."""
        return self._q[:, self._assembly.place] * layout.BASE_MVA

    def branch_power_mva(
        self, branches: np.ndarray, samples: slice = slice(None), end: Literal["from", "to"] = "from"
    ) -> np.ndarray:
        """Complex power into one end of these rows of `grid.branches`, over a window of samples."""
        first, last, _ = samples.indices(len(self.time_s))
        scenario, step = self.scenario, 1 if end == "from" else -1
        nodes = scenario.system.grid.branches.nodes[branches, ::step].astype(np.uint32, order="C")
        power = np.empty((max(last - first, 0), len(nodes)), dtype=complex)
        for stage, kept in zip(scenario._stages, scenario._samples, strict=True):
            low, high = max(kept[0], first), min(kept[-1] + 1, last)
            if low < high:
                admittance = np.ascontiguousarray(stage.admittance[branches, ::step]) * layout.BASE_MVA
                branch_power(self.voltages[low:high], nodes, admittance, power[low - first : high - first])
        for port, (branch, turn) in enumerate(
            zip(self._assembly.branch, self._assembly.records["turn"], strict=True)
        ):
            for column in np.flatnonzero(np.equal(branches, branch)):
                v = self.voltages[first:last, nodes[column, 0]] * (turn if end == "from" else -1)
                power[:, column] += v * self._current[first:last, port].conj() * layout.BASE_MVA
        return power
