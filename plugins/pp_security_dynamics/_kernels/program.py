"""Running block diagrams: one small interpreter serves every model, so none needs compiling.

An instruction works on all units that share a diagram. Its operands are places in one array of registers,
which starts with the diagrams' states.
"""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security_dynamics._kernels.layout import (
    ABOVE,
    ADD,
    DIVIDE,
    EFD,
    GREATER,
    LESSER,
    LIMIT,
    MULTIPLY,
    N_STATES,
    PICK,
    ROOT,
    SPEED,
    SUBTRACT,
    TE,
    TM,
    Model,
    Program,
    Work,
)
from pp_security_dynamics._kernels.network import clip, connect_devices, port_drop, squared, substitute

_MOST_PASSES, _UNDAMPED_PASSES = 60, 12
# Squared mismatches of current, on a unit's own base. A linearisation goes on until rounding stops it.
_SETTLED, _SETTLED_EXACTLY = 1e-12, 1e-28


@kernel(allocates=False)
def _execute(code: np.ndarray, r: np.ndarray, slack: float) -> None:
    for line in range(len(code)):
        operation, count, out = code[line, 0], code[line, 1], code[line, 2]
        a, b, c = code[line, 3], code[line, 4], code[line, 5]
        if operation == MULTIPLY:
            for k in range(count):
                r[out + k] = r[a + k] * r[b + k]
        elif operation == SUBTRACT:
            for k in range(count):
                r[out + k] = r[a + k] - r[b + k]
        elif operation == ADD:
            for k in range(count):
                r[out + k] = r[a + k] + r[b + k]
        elif operation == LIMIT:
            for k in range(count):
                r[out + k] = clip(r[a + k], r[b + k] - slack, r[c + k] + slack)
        elif operation == DIVIDE:
            for k in range(count):
                r[out + k] = r[a + k] / r[b + k]
        elif operation == GREATER:
            for k in range(count):
                r[out + k] = max(r[a + k], r[b + k])
        elif operation == LESSER:
            for k in range(count):
                r[out + k] = min(r[a + k], r[b + k])
        elif operation == ROOT:
            for k in range(count):
                r[out + k] = math.sqrt(max(r[a + k], 0.0))
        elif operation == ABOVE:
            for k in range(count):
                r[out + k] = r[a + k] > r[b + k]
        elif operation == PICK:
            for k in range(count):
                r[out + k] = r[b + k] if r[a + k] else r[c + k]
        else:
            for k in range(count):
                r[out + k] = r[a + k] ** r[b + k]


@kernel(allocates=False)
def _update_currents(program: Program, v: np.ndarray, slack: float, share: float) -> float:
    """Move the currents of inverters and loads towards what these voltages ask for. Returns the mismatch."""
    r, worst = program.registers, 0.0
    for unit in program.injectors:
        r[unit.vm] = math.sqrt(squared(v[unit.node]))
    _execute(program.with_network, r, slack)
    for k in range(len(program.injectors)):
        unit = program.injectors[k]
        if unit.on:
            # The factors hold the unit's initial admittance, so only the difference is injected.
            wanted = (complex(r[unit.out_d], -r[unit.out_q]) * unit.rating + unit.admittance) * v[unit.node]
            change = wanted - program.currents[k]
            program.currents[k] += share * change
            worst = max(worst, squared(change) / unit.rating**2)
    return worst


@kernel(allocates=False)
def solve_with_units(model: Model, work: Work, x: np.ndarray, slack: float, program: Program) -> None:
    """Solve the network, whose right-hand side has all but the diagrams' currents."""
    r = program.registers
    for k in range(len(program.states)):
        r[k] = x[program.first_row + k // N_STATES, k % N_STATES]
    for unit in program.machines:
        r[unit.slip] = x[unit.machine, SPEED]
    _execute(program.before_network, r, slack)
    for unit in program.machines:
        m, emf = model.machines[unit.machine], complex(r[unit.out_d], r[unit.out_q])
        work.emf[unit.machine] = emf
        work.rhs[m.slot] += emf * work.axis[unit.machine] * m.norton
    for k in range(len(work.rhs)):
        program.rhs[k] = work.rhs[k]
    mismatch = _update_currents(program, work.v, slack, 1.0)
    for attempt in range(_MOST_PASSES):
        for k in range(len(work.rhs)):
            work.rhs[k] = program.rhs[k]
        for k in range(len(program.injectors)):
            work.rhs[program.injectors[k].slot] += program.currents[k]
        substitute(model.factors, work.rhs, work.v)
        if len(model.devices):
            connect_devices(model, work, x, slack)
            for node in model.watched:
                work.v[node] -= port_drop(model, work, node)
        before = mismatch
        mismatch = _update_currents(program, work.v, slack, 1.0 if attempt < _UNDAMPED_PASSES else 0.5)
        if mismatch < _SETTLED_EXACTLY or (mismatch < _SETTLED and (slack == 0 or mismatch > before)):
            return
    if slack == 0:
        program.worst_mismatch[0] = max(program.worst_mismatch[0], math.sqrt(mismatch))


@kernel(allocates=False)
def unit_rates(
    model: Model, work: Work, x: np.ndarray, dx: np.ndarray, slack: float, program: Program
) -> None:
    """The derivatives of the diagrams' states, and the acceleration of their machines."""
    r = program.registers
    for unit in program.machines:
        v = work.v[unit.node] * work.axis[unit.machine].conjugate()
        current = (work.emf[unit.machine] - v) * model.machines[unit.machine].admittance
        r[unit.vm], r[unit.vd], r[unit.vq] = math.sqrt(squared(v)), v.real, v.imag
        r[unit.id], r[unit.iq] = current.real, current.imag
        r[unit.remote_vm] = math.sqrt(squared(work.v[unit.remote]))
    for unit in program.injectors:
        r[unit.vd], r[unit.vq] = work.v[unit.node].real, work.v[unit.node].imag
        r[unit.remote_vm] = math.sqrt(squared(work.v[unit.remote]))
    _execute(program.after_network, r, slack)
    for k in range(len(program.states)):
        state = program.states[k]
        rate, low, high = r[state.rate], r[state.low] - slack, r[state.high] + slack
        held = not state.on or (r[k] >= high and rate > 0) or (r[k] <= low and rate < 0)
        dx[program.first_row + k // N_STATES, k % N_STATES] = 0.0 if held else rate
    for unit in program.machines:
        i = unit.machine
        if unit.on:
            dx[i, SPEED] = (r[unit.torque] - work.output[i, TE]) * model.machines[i].inertia_rate
            work.output[i, TM], x[i, EFD] = r[unit.pm], r[unit.efd]


@kernel(allocates=False)
def clamp_units(x: np.ndarray, program: Program) -> None:
    """Put the limited states back within the limits that were last computed."""
    r = program.registers
    for k in range(len(program.states)):
        row, column, state = program.first_row + k // N_STATES, k % N_STATES, program.states[k]
        x[row, column] = clip(x[row, column], r[state.low], r[state.high])
