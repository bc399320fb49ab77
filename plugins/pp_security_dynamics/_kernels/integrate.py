"""Classical Runge-Kutta with a guard on its step, and the linearisation of the same equations."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security_dynamics._kernels.layout import (
    ANGLE,
    DIVERGED,
    EFD,
    FINISHED,
    LOST_SYNCHRONISM,
    N_STATES,
    SPEED,
    STEP_TOO_LARGE,
    TE,
    TM,
    Model,
    Program,
    Q,
    Trace,
    U,
    Work,
)
from pp_security_dynamics._kernels.models import clamp, rates
from pp_security_dynamics._kernels.network import port_drop, squared
from pp_security_dynamics._kernels.program import clamp_units

# The method is stable while step times eigenvalue stays below 2.6 in every direction.
_STABLE_RADIUS = 2.3
_PROBE_ITERATIONS = 32
_STEPS_BETWEEN_PROBES = 250
_NUDGE = 1e-6
_ABSURD_VM_PU = 20.0


@kernel(allocates=False, inline=True)
def _shifted(x: np.ndarray, scale: float, slope: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(x)):
        for state in range(N_STATES):
            out[row, state] = x[row, state] + scale * slope[row, state]


@kernel(allocates=False)
def _fastest_mode(model: Model, work: Work, x: np.ndarray, program: Program | None) -> float:
    """The largest eigenvalue's size, by power iteration. Limits are lifted, as they would hide a blow-up."""
    base, nudged, direction, trial = work.slopes[0], work.slopes[1], work.slopes[2], work.slopes[4]
    rates(model, work, x, base, np.inf, program)
    for row in range(len(x)):
        for state in range(N_STATES):
            direction[row, state] = math.cos(row * N_STATES + state)
    size, growth = 1.0, 0.0
    for iteration in range(_PROBE_ITERATIONS):
        _shifted(x, _NUDGE / size, direction, trial)
        rates(model, work, trial, nudged, np.inf, program)
        _shifted(nudged, -1.0, base, direction)
        size = 1e-60
        for row in range(len(x)):
            for state in range(N_STATES):
                size += direction[row, state] ** 2
        size = math.sqrt(size)
        if 4 * iteration >= _PROBE_ITERATIONS:
            growth += math.log(size / _NUDGE)
    return math.exp(growth / (0.75 * _PROBE_ITERATIONS))


@kernel(allocates=False)
def _step(model: Model, work: Work, x: np.ndarray, step_s: float, program: Program | None) -> None:
    """Advance `x`, whose derivative is in the first slope."""
    k, trial = work.slopes, work.slopes[4]
    for stage in range(3):
        _shifted(x, step_s if stage == 2 else step_s / 2, k[stage], trial)
        rates(model, work, trial, k[stage + 1], 0.0, program)
    for row in range(len(x)):
        for s in range(N_STATES):
            x[row, s] += step_s / 6 * (k[0, row, s] + 2 * (k[1, row, s] + k[2, row, s]) + k[3, row, s])
    clamp(model, x)
    if program is not None:
        clamp_units(x, program)


@kernel(allocates=False)
def _spread(model: Model, work: Work, x: np.ndarray) -> float:
    """The widest spread of rotor angles within an island, or NaN if the numbers have blown up."""
    extremes, widest = work.extremes, 0.0
    for island in range(len(model.anchors)):
        extremes[island, 0], extremes[island, 1] = model.anchors[island, 0], model.anchors[island, 1]
    for i in range(len(model.machines)):
        m = model.machines[i]
        if m.on:
            if not math.isfinite(x[i, SPEED]):
                return np.nan
            low = extremes[m.island, 0] = min(extremes[m.island, 0], x[i, ANGLE] - m.angle_offset)
            high = extremes[m.island, 1] = max(extremes[m.island, 1], x[i, ANGLE] - m.angle_offset)
            widest = max(widest, high - low)
    for node in model.watched:
        if not squared(work.v[node]) < _ABSURD_VM_PU**2:
            return np.nan
    return widest


@kernel(allocates=False)
def _record(model: Model, work: Work, x: np.ndarray, trace: Trace, sample: int) -> None:
    for node in range(trace.v.shape[1]):
        trace.v[sample, node] = work.v[node] - port_drop(model, work, node)
    for k in range(len(model.watched)):
        trace.v[sample, model.watched[k]] = work.v[model.watched[k]]
    for i in range(len(model.machines)):
        values = (x[i, ANGLE], x[i, SPEED], work.output[i, TM], work.output[i, TE], x[i, EFD])
        for k in range(len(values)):
            trace.machines[k, sample, i] = values[k] if model.machines[i].on else np.nan
    for p in range(len(model.devices)):
        row = len(model.machines) + p
        trace.devices[0, sample, p], trace.devices[1, sample, p] = x[row, U], work.output[row, Q]
        trace.current[sample, p] = work.current[p]


@kernel(allocates=False)
def integrate(
    model: Model,
    work: Work,
    x: np.ndarray,
    times_s: np.ndarray,
    samples: np.ndarray,
    trace: Trace,
    longest_step_s: float,
    most_substeps: int,
    angle_limit_rad: float,
    program: Program | None,
) -> tuple[int, int, float, float]:
    """Step through `times_s`, recording each time whose entry of `samples` is not negative.

    `work.slopes` must be zero on entry. Returns the status, the position reached, the shortest safe step
    met, and the widest spread of angles.
    """
    safe_s = shortest_s = longest_step_s
    widest = 0.0
    for k in range(len(times_s)):
        if k % _STEPS_BETWEEN_PROBES == 0:
            safe_s = min(longest_step_s, _STABLE_RADIUS / _fastest_mode(model, work, x, program))
            shortest_s = min(shortest_s, safe_s)
        rates(model, work, x, work.slopes[0], 0.0, program)
        spread = _spread(model, work, x)
        if math.isnan(spread):
            return DIVERGED, k, shortest_s, widest
        widest = max(widest, spread)
        if samples[k] >= 0:
            _record(model, work, x, trace, samples[k])
            trace.spread[samples[k]] = spread
            if program is not None:
                for j in range(len(program.shown)):
                    program.log[samples[k], j] = program.registers[program.shown[j]] * program.shown_scale[j]
        if spread >= angle_limit_rad:
            return LOST_SYNCHRONISM, k, shortest_s, widest
        if k + 1 < len(times_s):
            step_s = times_s[k + 1] - times_s[k]
            if not step_s <= safe_s * most_substeps:
                return STEP_TOO_LARGE, k, shortest_s, widest
            substeps = math.ceil(step_s / safe_s)
            for substep in range(substeps):
                if substep:
                    rates(model, work, x, work.slopes[0], 0.0, program)
                _step(model, work, x, step_s / substeps, program)
    return FINISHED, len(times_s) - 1, shortest_s, widest


@kernel(allocates=False)
def linearise(
    model: Model, work: Work, x: np.ndarray, states: np.ndarray, matrix: np.ndarray, program: Program | None
) -> None:
    """Fill the state matrix by central differences. `states` has the place in `x` of each one in use."""
    above, below = work.slopes[0], work.slopes[1]
    for j in range(len(states)):
        row, column = states[j, 0], states[j, 1]
        value = x[row, column]
        x[row, column] = value + _NUDGE
        rates(model, work, x, above, np.inf, program)
        x[row, column] = value - _NUDGE
        rates(model, work, x, below, np.inf, program)
        x[row, column] = value
        for i in range(len(states)):
            matrix[i, j] = (above[states[i, 0], states[i, 1]] - below[states[i, 0], states[i, 1]]) / (
                2 * _NUDGE
            )
