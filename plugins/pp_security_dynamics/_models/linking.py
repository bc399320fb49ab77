"""From drawn diagrams to the instructions and registers that the interpreter runs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pp_security import DataError, PluginError
from pp_security_dynamics._diagrams.signals import Signal, StateVariable, Value, initial
from pp_security_dynamics._diagrams.unit import Unit
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._models.network import Network
from pp_security_dynamics._models.units import Member, Units

if TYPE_CHECKING:
    from pp_security_dynamics._models.switching import Stage

_INPUTS = ("slip", "step", "vm", "vd", "vq", "id", "iq", "remote_vm")
_AT_REST_PER_S = 1e-6


def _states(roots: Iterable[Value]) -> list[StateVariable]:
    """The states that these values depend on. Any other has no effect, and is left out."""
    found = []
    seen = set()
    waiting = list(roots)
    while waiting:
        if isinstance(signal := waiting.pop(), Signal) and id(signal) not in seen:
            seen.add(id(signal))
            waiting += signal.operands
            if isinstance(signal, StateVariable):
                if signal.rate is None:
                    raise PluginError(f"the state {signal.name} is never given a derivative")
                found.append(signal)
                waiting += [signal.rate, signal.low, signal.high]
    return found


def _refuse(members: list[Member], faulty: np.ndarray, problem: str) -> None:
    if faulty.any():
        member = members[int(faulty.argmax())]
        names = ", ".join(row["model"] for row in member.models.values())
        problem = f"{problem} on the power flow. Check the parameters of {names}"
        raise DataError(problem, table=member.key[0], rows=[member.key[1]])


class _Linker:
    """Gives each value its registers, and each operation its instruction."""

    def __init__(self, n_states: int) -> None:
        self.values, self.size = [np.zeros(n_states)], n_states
        self.code: dict[str, list[tuple[int, ...]]] = {"before": [], "with": [], "after": []}
        self.places: dict[int, int] = {}

    def place(self, value: Value, count: int, phase: str = "after") -> int:
        """The first of a value's registers. What is not yet computed is computed in this phase."""
        if isinstance(value, Signal) and id(value) in self.places:
            return self.places[id(value)]
        operands = [self.place(one, count, phase) for one in getattr(value, "operands", ())]
        at, self.size = self.size, self.size + count
        self.values.append(np.zeros(count) + initial(value))
        if isinstance(value, Signal):
            self.places[id(value)] = at
            if value.operation is not None:
                when = "before" if phase == "with" and not value.needs_network else phase
                self.code[when].append((value.operation, count, at, *operands, 0, 0)[:6])
        return at


class Linked:
    """All diagrams of a system as one program. It keeps no signal, so it pickles.

    Attributes:
        members: The units, in the order of `ports`.
        rotors: For each machine among them, its inertia, impedance, initial angle and field voltage.
        x: The initial states, filled up to whole rows.
        state_labels, shown_labels: `(table, index, name)` of each state and each recorded signal.
    """

    def __init__(self, units: Units, network: Network) -> None:
        self.members = [member for members, _ in units.drawn for member in members]
        self.ports = np.zeros(len(self.members), layout.PORT)
        self.rotors: dict[tuple[str, int], dict[str, complex]] = {}
        self.state_labels: list[tuple[str, int, str]] = []
        self.shown_labels: list[tuple[str, int, str]] = []
        for members, unit in units.drawn:
            if not unit.outputs:
                raise PluginError(f"{members[0].models['source']['model']} must call drive, inject or admit")
            if members[0].kind != "load":
                unit.shown = {"p_mw": unit.p * unit.sn_mva, "q_mvar": unit.q * unit.sn_mva, **unit.shown}
        states = [_states([*unit.outputs.values(), *unit.shown.values()]) for _, unit in units.drawn]
        count = sum(len(own) * unit.count for own, (_, unit) in zip(states, units.drawn, strict=True))
        linker, first = _Linker(count), 0
        self._states, self._owner = np.zeros(count, layout.STATE), np.zeros(count, dtype=np.int64)
        self._shown: list[int] = []
        self._shown_owner: list[int] = []
        for (members, unit), own in zip(units.drawn, states, strict=True):
            self._link(linker, network, members, unit, own, first)
            first += unit.count
        self._registers = np.concatenate(linker.values)
        self._code = [np.array(lines, dtype=np.uint64).reshape(-1, 6) for lines in linker.code.values()]
        filled = np.append(self._registers[:count], np.zeros(-count % layout.N_STATES))
        self.x = filled.reshape(-1, layout.N_STATES)
        self.is_machine = np.array([member.kind == "machine" for member in self.members], dtype=bool)
        self.position = {member.key: k for k, member in enumerate(self.members)}

    def _link(
        self,
        linker: _Linker,
        network: Network,
        members: list[Member],
        unit: Unit,
        states: list[StateVariable],
        first: int,
    ) -> None:
        count, each = unit.count, np.arange(unit.count)
        ports, is_machine = self.ports[first : first + count], members[0].kind == "machine"
        for state in states:
            at = linker.places[id(state)] = len(self.state_labels)
            linker.values[0][at : at + count] = state.start
            self._owner[at : at + count] = first + each
            self.state_labels += [(*member.key, state.name) for member in members]
        for name in _INPUTS:
            ports[name] = linker.place(unit.inputs.get(name, 0.0), count) + each
        for name, value in unit.outputs.items():
            to_network = name in ("out_d", "out_q")
            if to_network and is_machine and getattr(value, "needs_network", False):
                raise PluginError("a machine's internal voltage must follow from its states alone")
            _refuse(members, ~np.isfinite(np.zeros(count) + np.asarray(initial(value))), "cannot start")
            ports[name] = linker.place(value, count, "with" if to_network else "after") + each
        for state in states:
            rate = np.zeros(count) + np.asarray(initial(state.rate))
            _refuse(members, ~(np.abs(rate) < _AT_REST_PER_S), f"{state.name} does not start at rest")
            at = linker.places[id(state)]
            for name in ("rate", "low", "high"):
                self._states[name][at : at + count] = linker.place(getattr(state, name), count) + each
        for name, value in unit.shown.items():
            self._shown += (linker.place(value, count) + each).tolist()
            self._shown_owner += (first + each).tolist()
            self.shown_labels += [(*member.key, name) for member in members]

        ports["node"] = ports["remote"] = [member.node for member in members]
        if unit.remote_bus is not None:
            ports["remote"] = network.grid.nodes(unit.remote_bus.astype(np.int64))
        ports["rating"] = unit.sn_mva / layout.BASE_MVA
        ports["admittance"] = -np.asarray(unit.i0 / unit.v0) * ports["rating"]
        if is_machine:
            rotor = {**unit.rotor, "efd": initial(unit.outputs["efd"])}
            columns = {name: np.broadcast_to(np.asarray(value), count) for name, value in rotor.items()}
            for k, member in enumerate(members):
                self.rotors[member.key] = {name: values[k] for name, values in columns.items()}

    @property
    def n_states(self) -> int:
        return len(self._states)

    def program(self, stage: Stage, first_row: int, log: np.ndarray | None) -> layout.Program:
        """A program with registers of its own, for one stage. Its states start at `first_row` of x."""
        ports = self.ports.copy()
        states = self._states.copy()
        registers = self._registers.copy()
        ports["on"] = stage.unit_on & stage.topology.live[ports["node"]]
        ports["slot"] = np.where(ports["on"], stage.topology.slot[ports["node"]], stage.topology.slot[-1])
        states["on"] = ports["on"][self._owner]
        registers[ports["step"]] = stage.unit_step
        injectors = ports[~self.is_machine]
        return layout.Program(
            before_network=self._code[0],
            with_network=self._code[1],
            after_network=self._code[2],
            registers=registers,
            states=states,
            first_row=first_row,
            machines=ports[self.is_machine],
            injectors=injectors,
            currents=np.zeros(len(injectors), dtype=complex),
            rhs=np.zeros(len(stage.topology.slot), dtype=complex),
            worst_mismatch=np.zeros(1),
            shown=np.array(self._shown, dtype=np.int64),
            shown_scale=np.where(ports["on"][self._shown_owner], 1.0, np.nan),
            log=np.empty((0, 0)) if log is None else log,
        )
