"""Power system stabilisers. Each returns the signal that its exciter adds."""

from __future__ import annotations

from pp_security_dynamics._diagrams.signals import Value, initial
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit


def _input(p: Parameters, u: Unit) -> Value:
    if p.mode == 2:
        u.note("it measures the frequency of its own bus", p.remote_bus != 0)
        return u.frequency()
    if p.mode == 3:
        return u.p
    if p.mode == 4:
        return u.pm - u.p
    if p.mode == 5:
        return u.vm_of(p.remote_bus)
    if p.mode == 6:
        return u.washout("derivative", u.vm_of(p.remote_bus), 1.0, 0.0)
    u.note("its input code is unknown, so it measures speed", p.mode != 1)
    return u.slip


def ieeest(p: Parameters, u: Unit) -> Value:
    signal = _input(p, u)
    poles = (p.a1 + p.a3, p.a2 + p.a4 + p.a1 * p.a3, p.a1 * p.a4 + p.a2 * p.a3, p.a2 * p.a4)
    signal = u.transfer("filter", signal - initial(signal), (p.a5, p.a6), poles)
    signal = u.lead_lag("lead_2", u.lead_lag("lead_1", signal, p.t1, p.t2), p.t3, p.t4)
    # By convention, a T5 of zero turns the washout into a lag.
    signal = u.washout("washout", signal, p.t5, p.t6) if p.t5 else u.lag("washout", signal, p.t6)
    output = u.limit("output", signal * p.ks, p.lsmin, p.lsmax)
    output = output * (u.vm < p.vcu) if p.vcu else output
    return output * (u.vm > p.vcl) if p.vcl else output


def stab1(p: Parameters, u: Unit) -> Value:
    signal = u.washout("washout", u.slip, p.k_t * p.t, p.t)
    signal = u.lead_lag("lead_2", u.lead_lag("lead_1", signal, p.t1_t3 * p.t3, p.t3), p.t2_t4 * p.t4, p.t4)
    return u.limit("output", signal, -p.hlim, p.hlim)


MODELS = (
    DynamicModel(
        "IEEEST",
        "stabiliser",
        "mode remote_bus a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 t5 t6 ks lsmax lsmin vcu vcl",
        ieeest,
        defaults=dict.fromkeys(("remote_bus", "a1", "a2", "a3", "a4", "a5", "a6", "vcu", "vcl"), 0.0),
    ),
    DynamicModel("STAB1", "stabiliser", "k_t t t1_t3 t3 t2_t4 t4 hlim", stab1, positive="t"),
)
