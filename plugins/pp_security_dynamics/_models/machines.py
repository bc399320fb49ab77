"""Machines and their controls, set at rest on the power flow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import DataError
from pp_security.net_tables import NetTable
from pp_security_dynamics._data import tables
from pp_security_dynamics._data.tables import lead_lag
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._models.linking import Linked
from pp_security_dynamics._models.network import Network
from pp_security_dynamics._models.units import Units, needs_units

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# RK4 loses less than 0.04 % of a swing's amplitude in a step that spans this much of its phase.
_SWING_RAD_PER_STEP = 0.6


class _Rows:
    """The rows of a table that belong to running machines. `at` is the position of each one's machine."""

    def __init__(self, table: NetTable, frame: pd.DataFrame, position: dict[tuple[str, int], int]) -> None:
        at = np.array([position.get(key, -1) for key in tables.keys(frame)], dtype=np.int64)
        self.used = (at >= 0) & (frame["in_service"].to_numpy() if "in_service" in frame else True)
        self.name, self.frame, self.at = table.name, frame, at[self.used]

    def __getitem__(self, column: str) -> np.ndarray:
        return self.frame[column].to_numpy()[self.used]

    def refuse(self, faulty: np.ndarray, column: str | None, problem: str) -> None:
        if faulty.any():
            raise DataError(problem, table=self.name, column=column, rows=self.frame.index[self.used][faulty])

    def limits(self, low: str, high: str, start: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
        """Limits that hold the initial value. Assumed ones give way to it, and the user's must fit."""
        least = np.where(np.isnan(self[low]), -np.inf, self[low])
        greatest = np.where(np.isnan(self[high]), np.inf, self[high])
        for column, outside in ((low, start < least - 1e-6), (high, start > greatest + 1e-6)):
            if (outside := outside & ~self["assumed"]).any():
                problem = f"the power flow needs {what} of {start[outside][0]:.4g} pu, past this limit"
                self.refuse(outside, column, problem)
        return np.minimum(least, start), np.maximum(greatest, start)


class Machines:
    """The running machines, in the order of `net.machine`, and then those that standard models describe.

    Attributes:
        keys: Each one's `(table, index)`.
        source: The row among the grid's sources of each one that `net.machine` alone describes.
        members, linked: The units that have standard models, and their program or None.
        bus, power_mva: Where each one stands, and its initial output.
        infinite: The rows among the grid's sources that are infinite buses.
        records, loops, x: Parameters and initial states for the kernels.
        in_use: Which of the states move.
        assumed: Whether any of a machine's data is typical.
        longest_step_s: The longest step that follows the fastest possible swing accurately.
    """

    def __init__(self, net: pandapowerNet, network: Network) -> None:
        sources = network.grid.sources
        running = np.flatnonzero(network.on["sources"] & network.is_unit)
        owners = zip(sources.table[running].tolist(), sources.index[running].tolist(), strict=True)
        source = dict(zip(owners, running.tolist(), strict=True))
        units = Units(net, network) if needs_units(net) else None
        self.unit_notes = units.notes if units else []
        self.linked = Linked(units, network) if units and units.members else None
        self.members = self.linked.members if self.linked else []
        for member in self.members:
            source.pop(member.key, None)
        frame = tables.MACHINE.read(net)
        known = tables.keys(frame)
        self.keys = [key for key in known if key in source]
        self.position = {key: position for position, key in enumerate(self.keys)}
        bare = [key for key in source if key not in self.position]
        if missing := [index for table, index in bare if table == "gen"]:
            problem = (
                "has no machine in net.machine. Give it one with create_machine or load_dynamics of "
                "pp_security_dynamics, or assume typical data with typical_data=True"
            )
            raise DataError(problem, table="gen", rows=missing)
        self.source = np.array([source[key] for key in self.keys], dtype=np.int64)
        self.infinite = np.array([source[key] for key in bare], dtype=np.int64)

        count = len(self.keys)
        self.records, self.loops = np.zeros(count, layout.MACHINE), np.zeros(count, layout.LOOP)
        self.x = np.zeros((count, layout.N_STATES))
        self.in_use = np.zeros(self.x.shape, dtype=bool)
        rows = _Rows(tables.MACHINE, frame, self.position)
        self.index, self.assumed = frame.index[rows.used], rows["assumed"]
        self.sn_mva, self.h_s = rows["sn_mva"], rows["h_s"]
        self.node_angle, self.node_offset = network.angles()
        self._start(rows, network)
        for table, attach in (
            (tables.EXCITER, self._exciters),
            (tables.GOVERNOR, self._governors),
            (tables.PSS, self._stabilisers),
        ):
            if (controls := tables.read(table, net)) is not None:
                orphans = _Rows(table, controls, dict.fromkeys(bare, 0))
                orphans.refuse(orphans.at == 0, None, "its ext_grid has no machine in net.machine")
                rows = _Rows(table, controls, self.position)
                self.assumed[rows.at] |= rows["assumed"]
                attach(rows)
        self.bus = sources.bus[self.source]
        self.power_mva = network.source_power[self.source] * layout.BASE_MVA
        if self.linked and self.linked.rotors:
            self._add_rotors(self.linked, network, int(frame.index.max()) + 1 if len(frame) else 0)

        # No machine swings faster than it would against an infinite bus at its own terminals.
        m, v = self.records, network.v[self.records["node"]]
        behind = v + (self.power_mva / self.sn_mva / v).conj() / m["admittance"]
        swing_squared = (
            2 * np.pi * network.grid.f_hz * np.abs(behind * v * m["admittance"]) * m["inertia_rate"]
        )
        self.longest_step_s = _SWING_RAD_PER_STEP / float(np.sqrt(swing_squared.max(initial=1.0)))

    @property
    def inertia_mws(self) -> np.ndarray:
        """Each rotor's kinetic energy."""
        return self.h_s * self.sn_mva

    def _add_rotors(self, linked: Linked, network: Network, first_index: int) -> None:
        """The kernels turn these rotors, and their diagrams do the rest. An H of zero is an infinite one."""
        members = [member for member in linked.members if member.kind == "machine"]
        members.sort(key=lambda member: member.key)
        rotors = pd.DataFrame([linked.rotors[member.key] for member in members])
        m, x = np.zeros(len(members), layout.MACHINE), np.zeros((len(members), layout.N_STATES))
        sn_mva = np.array([member.sn_mva for member in members])
        h_s = np.where(rotors["h_s"] > 0, rotors["h_s"], np.inf)
        node = m["node"] = [member.node for member in members]
        m["admittance"] = 1 / rotors["impedance"].to_numpy()
        m["norton"], m["inertia_rate"] = m["admittance"] * sn_mva / layout.BASE_MVA, 0.5 / h_s
        m["angle_offset"], m["efd_min"], m["efd_max"] = self.node_offset[node], -np.inf, np.inf
        x[:, layout.ANGLE], x[:, layout.EFD] = self.node_angle[node] + rotors["angle"], rotors["efd"]
        for member in members:
            self.position[member.key] = linked.ports["machine"][linked.position[member.key]] = len(self.keys)
            self.keys.append(member.key)
        added = {
            "records": m,
            "x": x,
            "loops": np.zeros(len(m), layout.LOOP),
            "in_use": np.tile(np.arange(layout.N_STATES) <= layout.SPEED, (len(m), 1)),
            "sn_mva": sn_mva,
            "h_s": h_s,
            "assumed": [member.assumed for member in members],
            "power_mva": [member.power_mva for member in members],
            "bus": [getattr(network.grid, member.group).bus[member.row] for member in members],
        }
        for name, values in added.items():
            own = getattr(self, name)
            # Without the type, numpy would pack the records.
            setattr(self, name, np.concatenate([own, values], dtype=own.dtype))
        self.index = self.index.append(pd.RangeIndex(first_index, first_index + len(m)))

    def _start(self, rows: _Rows, network: Network) -> None:
        m, x = self.records, self.x
        node, rating = network.grid.sources.node[self.source], self.sn_mva / layout.BASE_MVA
        round_rotor, xd1, ra = rows["model"] == "round_rotor", rows["xd1_pu"], rows["ra_pu"]
        # A classical machine is a round rotor whose reactances are all x'd, and whose fluxes stand still.
        xd, xq, xq1, x2 = (np.where(round_rotor, rows[c], xd1) for c in ("xd_pu", "xq_pu", "xq1_pu", "x2_pu"))
        xl = np.where(round_rotor, rows["xl_pu"], 0.0)
        m["node"], m["round_rotor"], m["angle_offset"] = node, round_rotor, self.node_offset[node]
        m["admittance"], m["norton"] = 1 / (ra + 1j * x2), rating / (ra + 1j * x2)
        m["inertia_rate"], m["damping"] = 0.5 / self.h_s, rows["d_pu"]
        for axis, synchronous, transient in (("d", xd, xd1), ("q", xq, xq1)):
            leak = transient - xl
            m[f"x{axis}_drop"], m[f"x{axis}1_leak"] = synchronous - transient, leak
            m[f"g{axis}"], m[f"k{axis}"] = (x2 - xl) / leak, (transient - x2) / leak**2
            for order in "12":
                m[f"rate_{axis}{order}"] = np.where(round_rotor, 1 / rows[f"t{axis}{order}0_s"], 0.0)
        m["efd_min"] = m["valve_min"] = -np.inf
        m["efd_max"] = m["valve_max"] = np.inf

        v = network.v[node]
        current = (network.source_power[self.source] / rating / v).conj()
        x[:, layout.ANGLE] = self.node_angle[node] + np.angle(1 + (ra + 1j * xq) * current / v)
        to_rotor = 1j * np.exp(-1j * x[:, layout.ANGLE])
        v_dq, i_dq = v * to_rotor, current * to_rotor
        x[:, layout.E1Q] = v_dq.imag + ra * i_dq.imag + xd1 * i_dq.real
        x[:, layout.E1D] = (xq - xq1) * i_dq.imag
        x[:, layout.PSI_D] = x[:, layout.E1Q] - (xd1 - xl) * i_dq.real
        x[:, layout.PSI_Q] = x[:, layout.E1D] + (xq1 - xl) * i_dq.imag
        x[:, layout.EFD] = x[:, layout.E1Q] + (xd - xd1) * i_dq.real
        m["p_ref"], m["v_ref"] = (v * current.conj()).real + ra * np.abs(current) ** 2, np.abs(v)
        self.in_use[:, [layout.ANGLE, layout.SPEED]] = True
        self.in_use[round_rotor, layout.E1Q : layout.PSI_Q + 1] = True

    def _exciters(self, rows: _Rows) -> None:
        m, at = self.records, rows.at
        problem = (
            "a classical machine has no field winding. Make it a round_rotor, or set in_service to False"
        )
        rows.refuse(~m["round_rotor"][at], None, problem)
        efd = self.x[at, layout.EFD]
        m["has_exciter"][at], m["exciter_gain"][at], m["efd_rate"][at] = True, rows["k_pu"], 1 / rows["te_s"]
        m["exciter_lead"][at], m["exciter_rate"][at] = lead_lag(rows["ta_s"], rows["tb_s"])
        m["efd_min"][at], m["efd_max"][at] = rows.limits("efd_min_pu", "efd_max_pu", efd, "a field voltage")
        self.x[at, layout.EXCITER] = efd / rows["k_pu"]
        m["v_ref"][at] += efd / rows["k_pu"]
        self.in_use[at, layout.EFD], self.in_use[at, layout.EXCITER] = True, m["exciter_rate"][at] > 0

    def _governors(self, rows: _Rows) -> None:
        m, at = self.records, rows.at
        tm = m["p_ref"][at]
        m["has_governor"][at] = True
        m["droop_gain"][at] = 1 / rows["r_pu"]
        m["valve_rate"][at] = 1 / rows["t1_s"]
        m["turbine_lead"][at], m["turbine_rate"][at] = lead_lag(rows["t2_s"], rows["t3_s"])
        m["valve_min"][at], m["valve_max"][at] = rows.limits("valve_min_pu", "valve_max_pu", tm, "an opening")
        self.x[at, layout.VALVE] = self.x[at, layout.TURBINE] = tm
        self.in_use[at, layout.VALVE], self.in_use[at, layout.TURBINE] = True, m["turbine_rate"][at] > 0

    def _stabilisers(self, rows: _Rows) -> None:
        loops, at = self.loops, rows.at
        loops["gain"][at] = rows["k_pu"] * self.records["has_exciter"][at]
        loops["washout_rate"][at] = 1 / rows["tw_s"]
        loops["lead_1"][at], loops["rate_1"][at] = lead_lag(rows["t1_s"], rows["t2_s"])
        loops["lead_2"][at], loops["rate_2"][at] = lead_lag(rows["t3_s"], rows["t4_s"])
        loops["low"][at], loops["high"][at] = rows.limits(
            "vs_min_pu", "vs_max_pu", np.zeros(len(at)), "a signal"
        )
        self.in_use[:, layout.WASHOUT :] = loop_states(loops)


def loop_states(loops: np.ndarray) -> np.ndarray:
    """Which of each loop's three states move."""
    rates = np.column_stack([loops[name] for name in ("washout_rate", "rate_1", "rate_2")])
    return (rates > 0) & (loops["gain"] != 0)[:, None]
