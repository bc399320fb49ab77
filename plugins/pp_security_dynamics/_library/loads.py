"""Static loads."""

from __future__ import annotations

import numpy as np

from pp_security_dynamics._diagrams.signals import Value, greater
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit


def zip_load(p: Parameters, u: Unit) -> None:
    """Shares of constant power and current, and impedance for the rest. Below `v_min` it all is one."""
    vm0 = u.vm.start
    ratio = vm0 / greater(u.vm, np.minimum(p.v_min, vm0))
    admittance = u.v0 * u.i0.conj() / vm0**2

    def scaled(power: Value, current: Value) -> Value:
        return ratio**2 * power + ratio * current + (1 - power - current)

    g = admittance.real + u.step / vm0**2
    u.admit(g * scaled(p.p_power, p.p_current), admittance.imag * scaled(p.q_power, p.q_current))


_DEFAULTS = {"p_power": 0.0, "p_current": 0.0, "q_power": 0.0, "q_current": 0.0, "v_min": 0.7}
MODELS = (DynamicModel("ZIP", "load", " ".join(_DEFAULTS), zip_load, positive="v_min", defaults=_DEFAULTS),)
