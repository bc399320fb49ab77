"""Turbines and their governors. Each returns the mechanical power."""

from __future__ import annotations

import numpy as np

from pp_security_dynamics._diagrams.blocks import deadband
from pp_security_dynamics._diagrams.signals import Signal, Value, greater, initial, lesser
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit

# A closed gate would leave the head undefined.
_LEAST_GATE = 0.01
# GGOV1's acceleration limiter is defined on the fuel demand of one time step before.
_GGOV1_STEP_S = 0.01


def tgov1(p: Parameters, u: Unit) -> Value:
    valve = u.lag("valve", u.pm0 + u.step - u.slip / p.r, p.t1, p.vmin, p.vmax)
    return u.lead_lag("turbine", valve, p.t2, p.t3) - u.slip * p.dt


def gast(p: Parameters, u: Unit) -> Value:
    exhaust = u.state("exhaust", u.pm0)
    _, load_limit = u.bounds("load", u.pm0, -np.inf, p.at + (p.at - exhaust) * p.kt)
    demand = u.limit("load", u.pm0 + u.step - u.slip / p.r, high=load_limit)
    fuel = u.lag("fuel", u.lag("valve", demand, p.t1, p.vmin, p.vmax), p.t2)
    u.follow(exhaust, fuel, p.t3)
    return fuel - u.slip * p.dturb


def hygov(p: Parameters, u: Unit) -> Value:
    gate0 = u.pm0 / p.at + p.qnl
    if not gate0 > _LEAST_GATE:
        u.note("its gate starts closed, so its power is constant")
        return u.pm0 + u.step
    wanted, filtered = u.state("wanted_gate", gate0, p.gmin, p.gmax), u.state("filter", 0.0)
    change = ((gate0 + u.step / p.at - wanted) * p.r - u.slip - filtered) / u.loop_lag(p.tf)
    u.integrate(filtered, change)
    u.integrate(wanted, u.limit("gate speed", (change + filtered / p.tr) / p.r_temporary, -p.velm, p.velm))
    gate, flow = u.lag("gate", wanted, p.tg), u.state("flow", gate0)
    head = (flow / greater(gate, _LEAST_GATE)) ** 2
    u.integrate(flow, (1 - head) / p.tw)
    return (flow - p.qnl) * head * p.at - u.slip * gate * p.dturb


def _steam(p: Parameters, u: Unit, slip: Value) -> Value:
    u.note("the low-pressure shaft's machine is not driven by it", p.jbus != 0)
    share = p.k1 + p.k3 + p.k5 + p.k7
    valve = u.state("valve", u.pm0 / share, p.pmin, p.pmax)
    order = (u.pm0 + u.step) / share - u.lead_lag("lead", slip, p.t2, p.t1) * p.k
    u.integrate(valve, u.limit("valve speed", (order - valve) / p.t3, p.uc, p.uo))
    steam, power = valve, 0.0
    for stage, (lag_s, part) in enumerate(((p.t4, p.k1), (p.t5, p.k3), (p.t6, p.k5), (p.t7, p.k7)), 1):
        steam = u.lag(f"stage_{stage}", steam, lag_s)
        power = power + steam * part
    return power


def ieeeg1(p: Parameters, u: Unit) -> Value:
    return _steam(p, u, u.slip)


def wsieg1(p: Parameters, u: Unit) -> Value:
    bent = sum(getattr(p, f"gv{k}") != getattr(p, f"pgv{k}") for k in range(1, 6))
    u.note(
        "hysteresis, backlash and the valve's curve are left out", (p.err != 0) | (p.db2 != 0) | (bent > 0)
    )
    low = u.pm0 / (p.k1 + p.k3 + p.k5 + p.k7)
    # IBLOCK puts a limit of zero at the initial opening.
    pmin = low if (p.iblock == 1 or p.iblock == 3) and not p.pmin else p.pmin
    pmax = low if p.iblock >= 2 and not p.pmax else p.pmax
    return _steam(Parameters(**vars(p) | {"pmin": pmin, "pmax": pmax}), u, deadband(u.slip, -p.db1, p.db1))


def _tracking_pi(u: Unit, name: str, error: Value, kp: Value, ki: Value, chosen: Signal) -> Value:
    """A PI behind a low-value gate. Its integral follows the gate's output, so it takes over smoothly."""
    if not ki:
        return error * kp + chosen.start
    integral = u.state(name, chosen.start)
    u.integrate(integral, (chosen - integral) * (ki / kp) if kp else error * ki)
    return error * kp + integral


def ggov1(p: Parameters, u: Unit) -> Value:
    scale = p.trate / u.sn_mva if p.trate > 0 else 1.0
    fuel0, speed = u.pm0 / scale / p.kturb + p.wfnl, u.slip + 1
    valve, last = u.state("valve", fuel0), u.state("demand", fuel0)
    fuel = valve * speed if p.flag else valve

    power, order = u.lag("pe", u.p / scale, p.tpelec), u.step / scale
    if p.rselect == 1:
        droop = (initial(power) + order - power) * p.r
    else:
        opening = valve if p.rselect == -1 else last
        droop = (fuel0 + order / p.kturb - opening) * p.r if p.rselect else 0.0
    reset = u.pi("mw", initial(power) + order - power, 0.0, p.kimw, 0.0, -1.1 * p.r, 1.1 * p.r)
    error = u.limit("error", deadband(droop + reset - u.slip, -p.db, p.db), p.minerr, p.maxerr)
    derivative = u.washout("derivative", error, p.kdgov, p.tdgov)
    demand = _tracking_pi(u, "integral", error, p.kpgov, p.kigov, last - derivative) + derivative

    if p.kpload:
        heat = u.lead_lag("shield", fuel * speed**p.dm if p.dm < 0 else fuel, p.tsa, p.tsb)
        _, most = u.bounds("load", fuel0, -np.inf, p.ldref / p.kturb + p.wfnl)
        room = most - u.lag("exhaust", heat, p.tfload)
        demand = u.limit("load", demand, high=_tracking_pi(u, "load", room, p.kpload, p.kiload, last))
    if p.ka * p.aset > 0:
        room = p.aset - u.washout("acceleration", u.slip, 1.0, p.ta)
        demand = lesser(demand, last + room * (p.ka * _GGOV1_STEP_S))
    demand = u.limit("valve", demand, p.vmin, p.vmax)
    u.follow(last, demand, _GGOV1_STEP_S)
    u.integrate(valve, u.limit("valve speed", (demand - valve) / u.loop_lag(p.tact), p.rclose, p.ropen))

    u.note("the engine's delay is a first-order Padé approximation", p.teng > 0)
    burnt = u.lead_lag("engine", (fuel - p.wfnl) * p.kturb, -p.teng / 2, p.teng / 2)
    return (u.lead_lag("turbine", burnt, p.tc, p.tb) - u.slip * np.maximum(p.dm, 0)) * scale


_IEEEG1 = "jbus m k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8"
MODELS = (
    DynamicModel("TGOV1", "governor", "r t1 vmax vmin t2 t3 dt", tgov1, positive="r", defaults={"dt": 0.0}),
    DynamicModel("GAST", "governor", "r t1 t2 t3 at kt vmax vmin dturb", gast, positive="r"),
    DynamicModel(
        "HYGOV",
        "governor",
        "r r_temporary tr tf tg velm gmax gmin tw at dturb qnl",
        hygov,
        positive="r_temporary tr tw at",
    ),
    DynamicModel("IEEEG1", "governor", _IEEEG1, ieeeg1, positive="t3", defaults={"jbus": 0, "m": 0}),
    DynamicModel(
        "WSIEG1",
        "governor",
        f"{_IEEEG1} db1 err db2 gv1 pgv1 gv2 pgv2 gv3 pgv3 gv4 pgv4 gv5 pgv5 iblock",
        wsieg1,
        positive="t3",
    ),
    DynamicModel(
        "GGOV1",
        "governor",
        "rselect flag r tpelec maxerr minerr kpgov kigov kdgov tdgov vmax vmin tact kturb wfnl tb tc teng "
        "tfload kpload kiload ldref dm ropen rclose kimw aset ka ta trate db tsa tsb rup rdown",
        ggov1,
        positive="kturb",
    ),
)
