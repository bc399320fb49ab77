"""Grid-following inverters: the WECC converter, electrical and plant controls, and a typical one."""

from __future__ import annotations

import numpy as np

from pp_security_dynamics._diagrams.blocks import between, curve, deadband, ramp
from pp_security_dynamics._diagrams.signals import Value, greater, initial, lesser, pick, root
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit

_LEAST_VM_PU = 0.01
_NO_LIMIT_PU = 99.0
_EXPIRED_S = 1e-4
_SAMPLING_S = 0.01


def regca1(p: Parameters, u: Unit) -> None:
    current = u.v0 * u.i0.conj() / u.vm.start
    gain, absorbed = ramp(u.vm, p.lvpnt0, p.lvpnt1), greater(u.vm - p.volim, 0.0) * p.khv
    u.ip0, u.iq0 = current.real / initial(gain), current.imag + initial(absorbed)
    most = np.inf
    if p.lvplsw:
        measured = u.lag("vm", u.vm, p.tfltr)
        most = pick(measured > p.brkpt, _NO_LIMIT_PU, ramp(measured, p.zerox, p.brkpt) * p.lvpl1)
    ip, iq = u.state("ip", u.ip0, high=most), u.state("iq", u.iq0)
    u.inject(ip * gain, greater(iq - absorbed, lesser(iq, p.iolim)))

    ip_wanted, iq_wanted = u.control("electrical", u.ip0 + u.step / u.vm.start, u.iq0)
    lag_s = u.loop_lag(p.tg)
    u.integrate(ip, u.limit("ip rate", (ip_wanted - ip) / lag_s, high=p.rrpwr))
    # Only the recovery towards the initial reactive output is limited.
    low, high = (-np.inf, p.iqrmax) if current.imag >= 0 else (p.iqrmin, np.inf)
    u.integrate(iq, u.limit("iq rate", (iq_wanted - iq) / lag_s, low, high))


def _frozen_lag(u: Unit, name: str, signal: Value, lag_s: Value, running: Value) -> Value:
    state = u.state(name, signal)
    u.integrate(state, (signal - state) / u.loop_lag(lag_s) * running)
    return state


def _after(u: Unit, name: str, dip: Value, seconds: Value) -> Value:
    """1 for some time after a dip has ended, and otherwise 0."""
    left = u.state(name, dip * seconds, dip * seconds)
    counting = left > _EXPIRED_S
    u.integrate(left, -counting)
    return counting * (1 - dip)


def _dip(p: Parameters, u: Unit) -> tuple[Value, Value, Value]:
    """The measured voltage, whether it dips or swells, and the reactive current that this calls for."""
    vm = u.lag("vm", u.vm_of(p.remote_bus), p.trv)
    error = (p.vref0 if p.vref0 else initial(vm)) - vm
    support = between(deadband(error, p.dbd1, p.dbd2) * p.kqv, p.iql1, p.iqh1)
    return greater(vm, _LEAST_VM_PU), greater(u.vm < p.vdip, u.vm > p.vup), support


def _commands(
    p: Parameters, u: Unit, vm: Value, dip: Value, support: Value, ip_most: Value, iq_most: Value
) -> tuple[Value, Value]:
    """The active and reactive paths and the current limit, which REECA1 and REECB1 share."""
    running, vm0, iq0 = 1 - dip, initial(vm), u.iq0 - initial(support)
    _, imax = u.bounds("current", np.hypot(u.ip0, u.iq0), -np.inf, p.imax)
    _, ip_most = u.bounds("current", np.abs(u.ip0), -np.inf, lesser(ip_most, imax))
    _, iq_most = u.bounds("current", np.abs(u.iq0), -np.inf, lesser(iq_most, imax))
    u.p_ref0 = u.ip0 * vm0
    u.q_ref0 = (u.q.start if p.vflag else vm0 - p.vbias) if p.qflag else iq0 * vm0
    p_ref, q_ref = u.control("plant", u.p_ref0 + u.step, u.q_ref0)
    if p.pfflag and np.abs(u.p.start) > 1e-6:
        q_ref = u.lag("pe", u.p, p.tp) * (u.q_ref0 / u.p.start)

    order = u.state("p_order", u.p_ref0, p.pmin, p.pmax)
    u.integrate(order, u.limit("p rate", (p_ref - order) / u.loop_lag(p.tpord), p.dpmin, p.dpmax) * running)
    ip_least = -ip_most if u.ip0 < 0 else 0.0
    ip = between(order / vm, ip_least, ip_most)
    if p.pqflag:
        iq_most = lesser(iq_most, root(imax**2 - ip**2))

    if not p.qflag:
        iq = _frozen_lag(u, "iq", q_ref / vm, p.tiq, running)
    else:
        if p.vflag:
            error = u.limit("q", q_ref, p.qmin, p.qmax) - u.q
            v_ref = u.pi("q", error, p.kqp, p.kqi, vm0, p.vmin, p.vmax, running)
        else:
            v_ref = u.limit("v", q_ref + p.vbias, p.vmin, p.vmax)
        iq = u.pi("v", v_ref - vm, p.kvp, p.kvi, iq0, -iq_most, iq_most, running)
    iq = between(iq + support, -iq_most, iq_most)
    if p.pqflag:
        return ip, iq
    room = root(imax**2 - iq**2)
    return between(ip, -room, room), iq


def reecb1(p: Parameters, u: Unit) -> tuple[Value, Value]:
    vm, dip, support = _dip(p, u)
    return _commands(p, u, vm, dip, support, p.imax, p.imax)


def reeca1(p: Parameters, u: Unit) -> tuple[Value, Value]:
    def most(axis: str) -> Value:
        points = [(getattr(p, f"v{axis}{k}"), getattr(p, f"i{axis}{k}")) for k in range(1, 5)]
        return curve(vm, points) if any(current for _, current in points) else p.imax

    u.note("it has no drive train, so PFLAG has no effect", p.pflag != 0)
    vm, dip, injection = _dip(p, u)
    support = injection * dip
    if p.thld:
        support = support + _after(u, "hold_q", dip, np.abs(p.thld)) * (p.iqfrz if p.thld > 0 else injection)
    ip, iq = _commands(p, u, vm, dip, support, most("p"), most("q"))
    if p.thld2 > 0:
        in_dip = _frozen_lag(u, "ip_in_dip", ip, _SAMPLING_S, dip)
        ip = pick(_after(u, "hold_p", dip, p.thld2), lesser(ip, in_dip), ip)
    return ip, iq


def repca1(p: Parameters, u: Unit) -> tuple[Value, Value]:
    u.note("it measures its unit's output in place of the branch's flow", p.from_bus != 0)
    vm = u.vm_of(p.remote_bus)
    if not p.refflag:
        measured = u.q
    elif p.vcflag:
        ip, iq = u.p / greater(vm, _LEAST_VM_PU), u.q / greater(vm, _LEAST_VM_PU)
        measured = root((vm - ip * p.rc - iq * p.xc) ** 2 + (ip * p.xc - iq * p.rc) ** 2)
    else:
        measured = vm + u.q * p.kc
    error = deadband(initial(measured) - u.lag("measured", measured, p.tfltr), p.dbd1, p.dbd2)
    error = u.limit("error", error, p.emin, p.emax)
    q_ref = u.pi("q", error, p.kp, p.ki, u.q_ref0, p.qmin, p.qmax, vm > p.vfrz)
    q_ref = u.lead_lag("lead", q_ref, p.tft, p.tfv)
    if not p.fflag:
        return u.p_ref0 + u.step, q_ref

    fall = deadband(-u.frequency(), p.fdbd1, p.fdbd2)
    droop = greater(fall, 0.0) * p.dup + lesser(fall, 0.0) * p.ddn
    error = u.limit("p error", u.p.start + u.step + droop - u.lag("pe", u.p, p.tp), p.femin, p.femax)
    return u.lag("p_ref", u.pi("p", error, p.kpg, p.kig, u.p_ref0, p.pmin, p.pmax), p.tg), q_ref


def typical_inverter(p: Parameters, u: Unit) -> None:
    """Constant P and Q within a current limit. Outside a band it adds reactive current, which comes first."""
    power, vm0 = u.v0 * u.i0.conj(), u.vm.start
    # Where the output stands in for the rating, a higher order must raise that too.
    imax = (greater(u.step, 0.0) * p.unrated + 1) * np.maximum(p.imax, 1.05 * np.abs(u.i0))
    vm = greater(u.lag("vm", u.vm, p.trv), _LEAST_VM_PU)
    iq = between(power.imag / vm + deadband(vm0 - vm, -p.band, p.band) * p.kqv, -imax, imax)
    room = root(imax**2 - iq**2)
    ip = between((power.real + u.step) / vm, -room, room)
    gain = ramp(u.vm, p.lvpnt0 * np.minimum(vm0, 1), p.lvpnt1 * np.minimum(vm0, 1))
    u.inject(u.lag("ip", ip, p.tg) * gain, u.lag("iq", iq, p.tg))


_DIP = "vdip vup trv dbd1 dbd2 kqv iqh1 iql1 vref0"
_Q_PATH = "tp qmax qmin vmax vmin kqp kqi kvp kvi"
_P_PATH = "tiq dpmax dpmin pmax pmin imax tpord"
_CURVES = " ".join(f"v{axis}{k} i{axis}{k}" for axis in "qp" for k in range(1, 5))
_TYPICAL = {"imax": 1.1, "kqv": 2.0, "band": 0.1, "tg": 0.02, "trv": 0.02, "lvpnt0": 0.4, "lvpnt1": 0.8}
MODELS = (
    DynamicModel(
        "REGCA1",
        "converter",
        "lvplsw tg rrpwr brkpt zerox lvpl1 volim lvpnt1 lvpnt0 iolim tfltr khv iqrmax iqrmin accel",
        regca1,
    ),
    DynamicModel(
        "REECA1",
        "electrical",
        f"remote_bus pfflag vflag qflag pflag pqflag {_DIP} iqfrz thld thld2 {_Q_PATH} vbias {_P_PATH} "
        + _CURVES,
        reeca1,
        positive="imax",
    ),
    DynamicModel(
        "REECB1",
        "electrical",
        f"remote_bus pfflag vflag qflag pqflag {_DIP} {_Q_PATH} {_P_PATH}",
        reecb1,
        positive="imax",
        defaults={"vbias": 0.0},
    ),
    DynamicModel(
        "REPCA1",
        "plant",
        "remote_bus from_bus to_bus circuit vcflag refflag fflag tfltr kp ki tft tfv vfrz rc xc kc emax emin "
        "dbd1 dbd2 qmax qmin kpg kig tp fdbd1 fdbd2 femax femin pmax pmin tg ddn dup",
        repca1,
    ),
    DynamicModel(
        "INVERTER",
        "converter",
        " ".join(_TYPICAL),
        typical_inverter,
        positive="imax tg",
        defaults=_TYPICAL | {"unrated": 0.0},
    ),
)
