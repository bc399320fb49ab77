"""Synchronous machines. In the names, 1 is transient, 2 subtransient, and a last 0 open circuit."""

from __future__ import annotations

import numpy as np

from pp_security_dynamics._diagrams.blocks import saturation
from pp_security_dynamics._diagrams.signals import Signal, Value, greater, root
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit


def _torque(p: Parameters, u: Unit) -> Value:
    return (u.pm - u.slip * p.d) / (u.slip + 1)


def _axis(
    u: Unit, axis: str, emf0: Value, current: Signal, x: Value, x1: Value, p: Parameters, t20: Value
) -> tuple[Signal, Value, Value]:
    """A transient winding and a damper. `current` is the one that weakens their flux.

    Returns the transient voltage, the subtransient one, and the excitation that the first needs.
    """
    leak = x1 - p.xl
    transient = u.state(f"e1{'q' if axis == 'd' else 'd'}", emf0 + (x1 - p.x2) * current.start)
    if x1 == p.x2:
        return transient, transient, transient + current * (x - x1)
    damper = u.state(f"psi_{axis}", transient.start - leak * current.start)
    gap = transient - damper
    damper_current = gap - current * leak
    u.integrate(damper, damper_current / t20)
    needed = transient + (current + damper_current * ((x1 - p.x2) / leak**2)) * (x - x1)
    return transient, damper + gap * ((p.x2 - p.xl) / leak), needed


def gencls(p: Parameters, u: Unit) -> None:
    impedance = p.ra + 1j * p.x_source
    emf = u.connect(p.h, impedance, u.v0 + impedance * u.i0)
    u.drive(0.0, emf.imag, u.pm - u.slip * p.d, emf.imag)


def genrou(p: Parameters, u: Unit) -> None:
    def saturated(flux: Value) -> Value:
        return saturation(flux, 1.0, p.s10, 1.2, p.s12) / greater(flux, 0.01)

    impedance, q_share = p.ra + 1j * p.x2, (p.xq - p.xl) / (p.xd - p.xl)
    behind = u.v0 + impedance * u.i0
    q_axis = behind * (1 + saturated(np.abs(behind)) * q_share) + 1j * (p.xq - p.x2) * u.i0
    emf = u.connect(p.h, impedance, q_axis)

    e1q, eq, d_needed = _axis(u, "d", emf.imag, u.id, p.xd, p.xd1, p, p.td20)
    e1d, ed, q_needed = _axis(u, "q", emf.real, -u.iq, p.xq, p.xq1, p, p.tq20)
    extra = saturated(root(ed**2 + eq**2))
    ifd = d_needed + eq * extra
    efd = u.field(ifd)
    u.integrate(e1q, (efd - ifd) / p.td10)
    u.integrate(e1d, (q_needed + ed * extra * q_share) / -p.tq10)
    u.drive(ed, eq, _torque(p, u), efd)


def gensal(p: Parameters, u: Unit) -> None:
    emf = u.connect(p.h, p.ra + 1j * p.x2, u.v0 + (p.ra + 1j * p.xq) * u.i0)
    e1q, eq, needed = _axis(u, "d", emf.imag, u.id, p.xd, p.xd1, p, p.td20)
    ed = u.lag("psi_q", u.iq * (p.xq - p.x2), p.tq20)
    ifd = needed + saturation(e1q, 1.0, p.s10, 1.2, p.s12)
    efd = u.field(ifd)
    u.integrate(e1q, (efd - ifd) / p.td10)
    u.drive(ed, eq, _torque(p, u), efd)


_OPTIONAL = {"ra": 0.0, "d": 0.0, "s10": 0.0, "s12": 0.0}
MODELS = (
    DynamicModel(
        "GENCLS", "machine", "h d", gencls, positive="x_source", defaults={"ra": 0.0, "x_source": np.nan}
    ),
    DynamicModel(
        "GENROU",
        "machine",
        "td10 td20 tq10 tq20 h d xd xq xd1 xq1 x2 xl s10 s12",
        genrou,
        positive="td10 td20 tq10 tq20 h xd xq xd1 xq1 x2",
        defaults=_OPTIONAL,
    ),
    DynamicModel(
        "GENSAL",
        "machine",
        "td10 td20 tq20 h d xd xq xd1 x2 xl s10 s12",
        gensal,
        positive="td10 td20 tq20 h xd xq xd1 x2",
        defaults=_OPTIONAL,
    ),
)
