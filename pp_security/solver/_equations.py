"""The power-flow equations and their derivatives, in polar form."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver._balance import share_out
from pp_security.solver._compile import kernel
from pp_security.solver._pattern import slot
from pp_security.solver._system import DEAD, PQ, PV, System, Work, at_limit, limit_side


@kernel(allocates=False, inline=True)
def q_limit(system: System, i: int, side: int, vm: float) -> float:
    """The least (side 0) or greatest (side 1) Q that the sources of a node give at a voltage."""
    return system.q_limits[i, side] + system.b_limits[i, side] * vm * vm


@kernel(allocates=False, inline=True)
def regulation_error(system: System, i: int, vm: float, q: float) -> float:
    """How far `vm`, the voltage that a node regulates, is above its sources' aim when they give `q`."""
    if len(system.droop) == 0:
        return vm - system.vm_set[i]
    return system.droop[i, 0] * (vm - system.vm_set[i]) + system.droop[i, 1] * q


@kernel(allocates=False, inline=True)
def q_weight(system: System, i: int) -> float:
    """How much of a node's Q balance is in its second equation."""
    if system.kind[i] >= PQ:
        return 1.0
    return system.droop[i, 1] if len(system.droop) > 0 and system.kind[i] != DEAD else 0.0


@kernel(allocates=False)
def mismatch(system: System, x: np.ndarray, work: Work) -> float:
    """Fill `work.v`, `drawn`, `excess` and `residual`. Return the worst residual over its tolerance."""
    start, column = system.pattern.y_start, system.pattern.y_column
    y, power, v, excess = system.y, system.power, work.v, work.excess
    for i in range(len(v)):
        v[i] = complex(x[i, 1] * math.cos(x[i, 0]), x[i, 1] * math.sin(x[i, 0]))
    _stamp_series(system, x)
    for i in range(len(v)):
        current, vm = 0j, x[i, 1]
        for p in range(start[i], start[i + 1]):
            current += y[p] * v[column[p]]
        work.drawn[i] = v[i] * current.conjugate()
        excess[i] = work.drawn[i] - (power[i, 0] + vm * (power[i, 1] + vm * power[i, 2]))
    _control_mismatch(system, x, work)
    worst, total = 0.0, 0.0
    for i in range(len(v)):
        kind, first, second = system.kind[i], 0.0, 0.0
        if kind >= PV:
            first = excess[i].real
        if kind == PQ:
            second = excess[i].imag
        elif at_limit(kind):
            second = excess[i].imag - q_limit(system, i, limit_side(kind), x[i, 1])
        elif kind != DEAD:
            second = regulation_error(system, i, x[system.regulated[i], 1], excess[i].imag)
        work.residual[i, 0], work.residual[i, 1] = first, second
        worst = max(worst, max(abs(first), abs(second)) * system.weight[i])
        total += first + second
    # max() drops a NaN, and a sum keeps it.
    return worst if total == total else math.inf


@kernel(allocates=False)
def jacobian(system: System, x: np.ndarray, work: Work) -> None:
    """Fill `work.lu` with the derivatives of `residual`, at the point that `mismatch` last saw."""
    pattern, y, v, lu = system.pattern, system.y, work.v, work.lu
    for i in range(len(v)):
        for p in range(pattern.lu_start[i], pattern.lu_start[i + 1]):
            lu[p, 0] = lu[p, 1] = lu[p, 2] = lu[p, 3] = 0.0
        for p in range(pattern.y_start[i], pattern.y_start[i + 1]):
            j, q = pattern.y_column[p], pattern.y_to_lu[p]
            term, per_vm = v[i] * (y[p] * v[j]).conjugate(), 1 / x[j, 1]
            lu[q, 0], lu[q, 1], lu[q, 2], lu[q, 3] = (
                term.imag,
                term.real * per_vm,
                -term.real,
                term.imag * per_vm,
            )
        d, drawn, vm = pattern.lu_diagonal[i], work.drawn[i], x[i, 1]
        slope = drawn * (1 / vm) - system.power[i, 1] - 2 * vm * system.power[i, 2]
        lu[d, 0] -= drawn.imag
        lu[d, 1] += slope.real
        lu[d, 2] += drawn.real
        lu[d, 3] += slope.imag
    _control_jacobian(system, x, work)
    for i in range(len(v)):
        kind, d = system.kind[i], pattern.lu_diagonal[i]
        if at_limit(kind):
            lu[d, 3] -= 2 * x[i, 1] * system.b_limits[i, limit_side(kind)]
        elif kind < PQ:
            per_vm, per_q = 1.0, 0.0
            if len(system.droop) > 0 and kind != DEAD:
                per_vm, per_q = system.droop[i, 0], system.droop[i, 1]
            held = system.regulated[i] if kind != DEAD else np.uint32(i)
            for p in range(pattern.lu_start[i], pattern.lu_start[i + 1]):
                lu[p, 2] *= per_q
                lu[p, 3] = per_q * lu[p, 3] + (per_vm if pattern.lu_column[p] == held else 0.0)
                if kind < PV:
                    lu[p, 0], lu[p, 1] = 1.0 if p == d else 0.0, 0.0


@kernel(allocates=False)
def _stamp_series(system: System, x: np.ndarray) -> None:
    """Bring Y up to date with the susceptance of each controllable tcsc."""
    pattern, controls = system.pattern, system.controls
    for k in range(len(controls.series_nodes)):
        susceptance = x[controls.series_nodes[k, 0], 0]
        change = 1j * (susceptance - controls.series_stamped[k])
        controls.series_stamped[k] = susceptance
        for entry in range(4):
            i, j = controls.series_nodes[k, 1 + entry // 2], controls.series_nodes[k, 1 + entry % 2]
            system.y[slot(pattern.y_start, pattern.y_column, i, j)] += change if entry % 3 == 0 else -change


@kernel(allocates=False)
def _control_mismatch(system: System, x: np.ndarray, work: Work) -> None:
    controls, v, excess = system.controls, work.v, work.excess
    for k in range(len(controls.series_nodes)):
        c, f, t = controls.series_nodes[k, 0], controls.series_nodes[k, 1], controls.series_nodes[k, 2]
        excess[c] = x[c, 0] * (v[f] * v[t].conjugate()).imag - controls.series_settings[k, 0]
    for k in range(len(controls.slack_nodes)):
        c, reference = controls.slack_nodes[k, 0], controls.slack_nodes[k, 1]
        if system.kind[c] != DEAD:
            share_out(system, c, x[c, 0])
            pull = controls.slack_settings[k, 1] * (x[reference, 0] - controls.slack_settings[k, 0])
            excess[c] = pull
            excess[reference] += pull
    for k in range(len(controls.taken)):
        excess[controls.share_nodes[k, 1]] -= controls.taken[k]


@kernel(allocates=False)
def _control_jacobian(system: System, x: np.ndarray, work: Work) -> None:
    controls, v, lu = system.controls, work.v, work.lu
    start, column = system.pattern.lu_start, system.pattern.lu_column
    for k in range(len(controls.series_nodes)):
        c = controls.series_nodes[k, 0]
        for end in range(2):
            i, j = controls.series_nodes[k, 1 + end], controls.series_nodes[k, 2 - end]
            per_susceptance = -1j * v[i] * (v[i] - v[j]).conjugate()
            p = slot(start, column, i, c)
            lu[p, 0], lu[p, 2] = per_susceptance.real, per_susceptance.imag
            product, sign, p = x[c, 0] * v[i] * v[j].conjugate(), 1 - 2 * end, slot(start, column, c, i)
            lu[p, 0], lu[p, 1] = sign * product.real, sign * product.imag / x[i, 1]
            if end == 1:
                lu[system.pattern.lu_diagonal[c], 0] = per_susceptance.real
    for k in range(len(controls.shares)):
        p = slot(start, column, controls.share_nodes[k, 1], controls.share_nodes[k, 0])
        lu[p, 0] -= controls.shares[k]
    for k in range(len(controls.slack_nodes)):
        c, reference = controls.slack_nodes[k, 0], controls.slack_nodes[k, 1]
        if system.kind[c] != DEAD:
            lu[slot(start, column, c, reference), 0] = controls.slack_settings[k, 1]
            lu[system.pattern.lu_diagonal[reference], 0] += controls.slack_settings[k, 1]
