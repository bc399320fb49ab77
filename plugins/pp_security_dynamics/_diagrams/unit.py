"""A model, and the unit on which its diagram is drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from pp_security import PluginError
from pp_security_dynamics._diagrams.blocks import Blocks
from pp_security_dynamics._diagrams.signals import Signal, Value, constant, greater, initial

Parameters = SimpleNamespace

SOURCE_KINDS = ("machine", "converter", "load")
KINDS = (*SOURCE_KINDS, "exciter", "governor", "stabiliser", "electrical", "plant")
_COLUMNS = {"element", "element_index", "model", "in_service", "assumed", "instead", "bus", "unit", "sn_mva"}
# Below this voltage an inverter has no angle to follow, and its current falls as an admittance's does.
_LEAST_VM_PU = 0.3
_FREQUENCY_FILTER_S = 0.04
_START_TOLERANCE = 1e-6


@dataclass(frozen=True)
class DynamicModel:
    """A block diagram, for the hook `register_dynamic_models`.

    Args:
        name: As in DYR files, in capitals.
        kind: "machine", "exciter", "governor" or "stabiliser"; an inverter's "converter", "electrical" or
            "plant" control; or "load".
        parameters: Their names in the order of a DYR record, separated by spaces.
        diagram: Called with the parameters and a `Unit`. A control returns its output.
        positive: The parameters that must be above zero.
        defaults: Values for parameters that may be left out, or that no DYR record holds.
    """

    name: str
    kind: str
    parameters: str
    diagram: Callable[[Parameters, Unit], Any]
    _: KW_ONLY
    positive: str = ""
    defaults: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in KINDS or self.name != self.name.upper():
            raise PluginError(f"the model {self.name!r} needs a name in capitals, and a kind of {KINDS}")
        if taken := _COLUMNS.intersection(self.names):
            raise PluginError(f"the model {self.name} cannot call a parameter {min(taken)!r}")

    @property
    def names(self) -> list[str]:
        """Every parameter."""
        return list(dict.fromkeys([*self.parameters.split(), *self.defaults]))


class Unit(Blocks):
    """What a diagram reads and drives, in per unit of the unit's rating.

    Attributes:
        v0, i0: The initial terminal voltage and output current, as phasors.
        vm, p, q: The terminal voltage and output.
        vd, vq, id, iq: A machine's voltage and current on its rotor's axes.
        slip: A machine's speed less 1.
        step: What `GenerationStep` events have added to the power order.
        efd0, ifd: For an exciter: the field voltage to start from, and the field current.
        pm0, pm: For a governor, the power to start from; for a stabiliser, the mechanical power.
        ip0, iq0: For an electrical control: the current commands to start from.
        p_ref0, q_ref0: For a plant control: the references to start from.
    """

    efd0: Value
    ifd: Value
    pm0: Value
    pm: Value
    ip0: Value
    iq0: Value
    p_ref0: Value
    q_ref0: Value

    def __init__(
        self,
        models: Mapping[str, tuple[DynamicModel, Parameters]],
        v0: np.ndarray,
        i0: np.ndarray,
        sn_mva: np.ndarray,
        f_hz: float,
        vm_at: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(len(v0))
        self._models = dict(models)
        self._vm_at = vm_at
        self._f_hz = f_hz
        self.v0, self.i0, self.sn_mva = constant(v0), constant(i0), constant(sn_mva)
        self.inputs: dict[str, Signal] = {}
        self.outputs: dict[str, Value] = {}
        self.shown: dict[str, Value] = {}
        self.rotor: dict[str, Value] = {}
        self.remote_bus: np.ndarray | None = None
        self.step = self._input("step", np.zeros(self.count), from_network=False)
        self.slip = self._input("slip", np.zeros(self.count), from_network=False)
        self.vm = self._input("vm", np.abs(v0))
        self.vd, self.vq = self._input("vd", v0.real), self._input("vq", v0.imag)

    def _input(self, name: str, start: np.ndarray, from_network: bool = True) -> Signal:
        signal = self.inputs[name] = Signal(start)
        signal.needs_network = from_network
        return signal

    def draw(self) -> None:
        """Draw the machine, converter or load, which calls for its controls."""
        self._draw(next(kind for kind in SOURCE_KINDS if kind in self._models))
        for model, _ in self._models.values():
            self.model = model.name
            self.note("nothing in its unit takes its output, so it is left out")

    def _draw(self, kind: str) -> Any:
        outer, (model, parameters) = self.model, self._models.pop(kind)
        self.model = model.name
        output = model.diagram(parameters, self)
        self.model = outer
        return output

    def control(self, kind: str, *at_rest: Value) -> Any:
        """The output of the unit's control of this kind, which must start at `at_rest`; or else that."""
        outputs = at_rest
        if kind in self._models:
            name, drawn = self._models[kind][0].name, self._draw(kind)
            outputs = drawn if isinstance(drawn, tuple) else (drawn,)
            if drawn is None or len(outputs) != len(at_rest):
                raise PluginError(f"the diagram of {name} must return {len(at_rest)} signal(s)")
            for output, wanted in zip(outputs, at_rest, strict=True):
                if (np.abs(np.asarray(initial(output) - initial(wanted))) > _START_TOLERANCE).any():
                    raise PluginError(f"the output of {name} does not start where the power flow needs it")
        return outputs if len(outputs) > 1 else outputs[0]

    def show(self, name: str, signal: Value) -> None:
        """Record a signal, for `SimulationResult.signals`."""
        self.shown[name] = signal

    def connect(self, h_s: Value, impedance: Value, q_axis: Value) -> Value:
        """Make the unit a rotor behind an impedance. Returns that voltage at the start, as Ed + j Eq."""
        angle = np.angle(q_axis / self.v0)
        self.rotor = {"h_s": h_s, "impedance": impedance, "angle": angle}
        to_rotor = 1j * np.exp(-1j * np.angle(q_axis))
        v, current = self.v0 * to_rotor, self.i0 * to_rotor
        self.vd, self.vq = self._input("vd", v.real), self._input("vq", v.imag)
        self.id, self.iq = self._input("id", current.real), self._input("iq", current.imag)
        self.p, self.q = self.vd * self.id + self.vq * self.iq, self.vq * self.id - self.vd * self.iq
        emf = v + impedance * current
        self.pm0 = (emf * current.conj()).real
        self.pm = self.control("governor", self.pm0 + self.step)
        return emf

    def field(self, ifd: Value) -> Value:
        """The field voltage that the exciter gives a machine with this field current."""
        self.ifd, self.efd0 = ifd, initial(ifd)
        self.show("ifd_pu", ifd)
        return self.control("exciter", self.efd0)

    def drive(self, ed: Value, eq: Value, torque: Value, efd: Value) -> None:
        """Set a machine's internal voltage, and the torque that drives it."""
        self.outputs = {"out_d": ed, "out_q": eq, "torque": torque, "pm": self.pm, "efd": efd}

    def admit(self, g: Value, b: Value) -> None:
        """Make the unit give the powers g vm² and b vm²."""
        self.outputs = {"out_d": g, "out_q": b}
        self.p, self.q = self.vm**2 * g, self.vm**2 * b

    def inject(self, ip: Value, iq: Value) -> None:
        """Make the unit give an active and a reactive current."""
        vm = greater(self.vm, _LEAST_VM_PU)
        self.admit(ip / vm, iq / vm)

    def vm_of(self, bus: Value) -> Value:
        """The voltage of another bus, or for bus 0 the unit's own. A unit can measure one such bus."""
        if not bus:
            return self.vm
        known = self.remote_bus is None or bool(bus == self.remote_bus)
        if not known or not constant(start := self._vm_at(np.asarray(bus))) > 0:
            self.note("its remote bus cannot be measured, so it measures its own")
            return self.vm
        self.remote_bus = np.asarray(bus)
        return self.inputs["remote_vm"] if "remote_vm" in self.inputs else self._input("remote_vm", start)

    def frequency(self) -> Value:
        """The terminal frequency less 1, from the turning of the voltage against a filtered copy."""
        d = self.lag("frequency_d", self.vd, _FREQUENCY_FILTER_S)
        q = self.lag("frequency_q", self.vq, _FREQUENCY_FILTER_S)
        turn = (self.vq * d - self.vd * q) / greater(self.vd * d + self.vq * q, _LEAST_VM_PU**2)
        # A machine's axes turn with its rotor.
        return self.slip + turn / (2 * np.pi * self._f_hz * _FREQUENCY_FILTER_S)
