"""The differential equations of machines, their controls, and FACTS devices.

`slack` widens every limit: it is zero in a simulation, and infinite for a linearisation.
"""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security_dynamics._kernels.layout import (
    ANGLE,
    E1D,
    E1Q,
    EFD,
    EXCITER,
    LEAD_1,
    LEAD_2,
    PSI_D,
    PSI_Q,
    SPEED,
    SSSC,
    STATCOM,
    SVC,
    TE,
    TM,
    TURBINE,
    VALVE,
    WASHOUT,
    XC,
    Model,
    Program,
    Q,
    U,
    Work,
)
from pp_security_dynamics._kernels.network import (
    clip,
    compensation,
    connect_devices,
    port_drop,
    squared,
    substitute,
)
from pp_security_dynamics._kernels.program import solve_with_units, unit_rates

# An SSSC's reactance follows u / |I| with a short lag and a floor under |I|, which avoid an algebraic loop
# and the pole at zero current.
_SSSC_LAG_S = 0.02
_SSSC_LEAST_CURRENT_PU = 0.05


@kernel(allocates=False, inline=True)
def _non_windup(state: float, target: float, rate: float, low: float, high: float) -> float:
    if (state >= high and target > high) or (state <= low and target < low):
        return 0.0
    return (target - clip(state, low, high)) * rate


@kernel(allocates=False, inline=True)
def _loop(loop: np.record, signal: float, x: np.ndarray, dx: np.ndarray, row: int, slack: float) -> float:
    washed = signal - x[row, WASHOUT]
    first = x[row, LEAD_1] + loop.lead_1 * (washed - x[row, LEAD_1])
    second = x[row, LEAD_2] + loop.lead_2 * (first - x[row, LEAD_2])
    dx[row, WASHOUT] = washed * loop.washout_rate
    dx[row, LEAD_1] = (washed - x[row, LEAD_1]) * loop.rate_1
    dx[row, LEAD_2] = (first - x[row, LEAD_2]) * loop.rate_2
    return clip(loop.gain * second, loop.low - slack, loop.high + slack)


@kernel(allocates=False, inline=True)
def _windings(m: np.record, current: complex, efd: float, x: np.ndarray, dx: np.ndarray, i: int) -> None:
    sd = x[i, E1Q] - x[i, PSI_D] - m.xd1_leak * current.real
    sq = x[i, E1D] - x[i, PSI_Q] + m.xq1_leak * current.imag
    dx[i, PSI_D], dx[i, PSI_Q] = sd * m.rate_d2, sq * m.rate_q2
    dx[i, E1Q] = (efd - x[i, E1Q] - m.xd_drop * (current.real + sd * m.kd)) * m.rate_d1
    dx[i, E1D] = (m.xq_drop * (current.imag - sq * m.kq) - x[i, E1D]) * m.rate_q1


@kernel(allocates=False, inline=True)
def _exciter(m: np.record, error: float, x: np.ndarray, dx: np.ndarray, i: int, slack: float) -> float:
    low, high = m.efd_min - slack, m.efd_max + slack
    led = x[i, EXCITER] + m.exciter_lead * (error - x[i, EXCITER])
    dx[i, EXCITER] = (error - x[i, EXCITER]) * m.exciter_rate
    dx[i, EFD] = _non_windup(x[i, EFD], m.exciter_gain * led, m.efd_rate, low, high)
    return clip(x[i, EFD], low, high)


@kernel(allocates=False, inline=True)
def _governor(m: np.record, x: np.ndarray, dx: np.ndarray, i: int, slack: float) -> float:
    low, high = m.valve_min - slack, m.valve_max + slack
    dx[i, VALVE] = _non_windup(x[i, VALVE], m.p_ref - x[i, SPEED] * m.droop_gain, m.valve_rate, low, high)
    opening = clip(x[i, VALVE], low, high) - x[i, TURBINE]
    dx[i, TURBINE] = opening * m.turbine_rate
    return x[i, TURBINE] + m.turbine_lead * opening


@kernel(allocates=False)
def _machine_rates(model: Model, work: Work, x: np.ndarray, dx: np.ndarray, slack: float) -> None:
    for i in range(len(model.machines)):
        m, slip = model.machines[i], x[i, SPEED]
        if not m.on:
            continue
        v, emf, efd = work.v[m.node], work.emf[i], x[i, EFD]
        current = (emf - v * work.axis[i].conjugate()) * m.admittance
        if m.has_exciter:
            error = m.v_ref - math.sqrt(squared(v))
            if model.loops[i].gain != 0:
                error += _loop(model.loops[i], slip, x, dx, i, slack)
            efd = _exciter(m, error, x, dx, i, slack)
        if m.round_rotor:
            _windings(m, current, efd, x, dx, i)
        tm = _governor(m, x, dx, i, slack) if m.has_governor else m.p_ref
        te = emf.real * current.real + emf.imag * current.imag
        dx[i, ANGLE], dx[i, SPEED] = model.omega_rad_s * slip, (tm - te - m.damping * slip) * m.inertia_rate
        work.output[i, TM], work.output[i, TE] = tm, te


@kernel(allocates=False, inline=True)
def _signal_power(model: Model, work: Work, device: np.record) -> float:
    start = work.v[device.signal_start]
    current = device.signal_y_start * start + device.signal_y_end * work.v[device.signal_end]
    if device.signal_port < len(model.devices):
        current += model.devices[device.signal_port].turn.conjugate() * work.current[device.signal_port]
    return (start * current.conjugate()).real


@kernel(allocates=False)
def _device_rates(model: Model, work: Work, x: np.ndarray, dx: np.ndarray, slack: float) -> None:
    for p in range(len(model.devices)):
        device, row = model.devices[p], len(model.machines) + p
        start, end = work.v[device.start], work.v[device.end]
        low, high = device.u_min - slack, device.u_max + slack
        if device.kind == SVC or device.kind == STATCOM:
            error = device.set_point - math.sqrt(squared(start))
            work.output[row, Q] = -(start * work.current[p].conjugate()).imag
        else:
            current = device.y_start * start + device.y_end * end + device.turn.conjugate() * work.current[p]
            error = device.sign * (device.set_point - (start * current.conjugate()).real)
            xc = compensation(device, x, row, slack)
            i_squared = squared(device.turn * start - end) / squared(device.impedance - 1j * xc) * device.on
            work.output[row, Q] = xc * i_squared
            if device.kind == SSSC:
                wanted = clip(x[row, U], low, high) / math.sqrt(i_squared + _SSSC_LEAST_CURRENT_PU**2)
                wanted = clip(wanted, device.xc_min - slack, device.xc_max + slack)
                dx[row, XC] = (wanted - x[row, XC]) / _SSSC_LAG_S
        if model.loops[row].gain != 0:
            signal = _signal_power(model, work, device) - device.signal_p
            error += _loop(model.loops[row], signal, x, dx, row, slack)
        dx[row, U] = _non_windup(x[row, U], device.gain * error * device.on, device.rate, low, high)


@kernel(allocates=False)
def rates(
    model: Model, work: Work, x: np.ndarray, dx: np.ndarray, slack: float, program: Program | None
) -> None:
    """Solve the network, and write the derivative of each state in use into `dx`.

    With devices, `work.v` is right only at the watched nodes.
    """
    for k in range(len(work.rhs)):
        work.rhs[k] = model.factors.fixed[k]
    for i in range(len(model.machines)):
        m = model.machines[i]
        axis = complex(math.sin(x[i, ANGLE]), -math.cos(x[i, ANGLE]))
        emf = complex(
            x[i, PSI_Q] + m.gq * (x[i, E1D] - x[i, PSI_Q]), x[i, PSI_D] + m.gd * (x[i, E1Q] - x[i, PSI_D])
        )
        work.axis[i], work.emf[i] = axis, emf
        work.rhs[m.slot] += emf * axis * m.norton
    if program is not None:
        solve_with_units(model, work, x, slack, program)
        _device_rates(model, work, x, dx, slack)
        _machine_rates(model, work, x, dx, slack)
        unit_rates(model, work, x, dx, slack, program)
        return
    substitute(model.factors, work.rhs, work.v)
    if len(model.devices):
        connect_devices(model, work, x, slack)
        for k in range(len(model.watched)):
            work.v[model.watched[k]] -= port_drop(model, work, model.watched[k])
        _device_rates(model, work, x, dx, slack)
    _machine_rates(model, work, x, dx, slack)


@kernel(allocates=False)
def clamp(model: Model, x: np.ndarray) -> None:
    """Put the limited states back within their limits after a step."""
    for i in range(len(model.machines)):
        m = model.machines[i]
        x[i, EFD] = clip(x[i, EFD], m.efd_min, m.efd_max)
        x[i, VALVE] = clip(x[i, VALVE], m.valve_min, m.valve_max)
    for p in range(len(model.devices)):
        row = len(model.machines) + p
        x[row, U] = clip(x[row, U], model.devices[p].u_min, model.devices[p].u_max)
