"""The DC power flow, and Stott and Alsac's fast decoupled one in its XB form.

B' and B'' share the diagonal of the engine's 2x2 blocks, so one factorisation serves both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security import DataError, Solver
from pp_security.solver import kernel
from pp_security.solver.kernels import (
    LOWEST_VM_PU,
    PQ,
    PV,
    System,
    Work,
    factorize,
    mismatch,
    slot,
    substitute,
    switch_limits,
)

# The worst pair of IEEE 30 takes 38, and a lower cap would file it as a failure.
_MOST_ITERATIONS = 100


class Reactances(NamedTuple):
    """The grid as its series reactances. A branch that is off has no susceptance."""

    ends: np.ndarray
    susceptance: np.ndarray
    shift: np.ndarray
    conductance: np.ndarray  # per node: what its shunts consume
    slack_angle: np.ndarray  # per node

    @staticmethod
    def of(solver: Solver, *, strict: bool = False) -> Reactances:
        """With `strict`, refuse a branch without reactance; otherwise its resistance stands in."""
        grid, state, n = solver.grid, solver.state, len(solver.x)
        branches, sources, on = grid.branches, grid.sources, state.branch_on
        resistive = on & (branches.impedance.imag == 0)
        if strict and resistive.any():
            table = branches.table[resistive][0]
            rows = branches.index[resistive & (branches.table == table)].tolist()
            raise DataError(
                "the reactance is zero, which a DC power flow cannot solve", table=str(table), rows=rows
            )
        reactance = np.where(resistive, branches.impedance.real, branches.impedance.imag) * np.abs(
            branches.ratio
        )
        conductance = np.where(state.shunt_on, state.shunt_admittance.real, 0)
        angle, grids = np.zeros(n), state.source_on & (sources.table == "ext_grid")
        angle[sources.node[grids]] = sources.va_rad[grids]
        return Reactances(
            ends=np.array(branches.nodes, dtype=np.int64, order="C"),
            susceptance=np.where(on, state.branch_share / np.where(on, reactance, 1), 0),
            shift=np.where(on, np.angle(branches.ratio), 0),
            conductance=np.bincount(grid.shunts.node, conductance, n).astype(float),
            slack_angle=angle,
        )

    def as_admittance(self) -> np.ndarray:
        """Two-ports whose current has the DC flow as its real part, at the voltages 1 + j angle."""
        b, moved = self.susceptance, self.susceptance * self.shift
        return np.column_stack([-1j * b - moved, 1j * b, 1j * b + moved, -1j * b])


@kernel(allocates=False)
def _factorise(system: System, grid: Reactances, is_off: np.ndarray, work: Work, magnitudes: bool) -> None:
    pattern, lu = system.pattern, work.lu
    for p in range(len(lu)):
        lu[p, 0] = lu[p, 1] = lu[p, 2] = lu[p, 3] = 0.0
    for row in range(len(is_off)):
        for end in range(0 if is_off[row] else 2):
            i, j = grid.ends[row, end], grid.ends[row, 1 - end]
            if system.kind[i] >= PV:
                lu[pattern.lu_diagonal[i], 0] += grid.susceptance[row]
                lu[slot(pattern.lu_start, pattern.lu_column, i, j), 0] -= grid.susceptance[row]
    for i in range(len(system.kind)):
        if system.kind[i] < PV:
            lu[pattern.lu_diagonal[i], 0] = 1.0
        if system.kind[i] < PQ or not magnitudes:
            lu[pattern.lu_diagonal[i], 3] = 1.0
            continue
        for p in range(pattern.y_start[i], pattern.y_start[i + 1]):
            # Phase shifts stay out of B'': a Dy transformer would otherwise turn its entries' signs.
            y, own = system.y[p], p == pattern.y_diagonal[i]
            turned = (y * work.v[pattern.y_column[p]] * work.v[i].conjugate()).imag
            lu[pattern.y_to_lu[p], 3] = (
                -y.imag if own else -turned / abs(work.v[pattern.y_column[p]] * work.v[i])
            )
    factorize(pattern, lu, work.place)


@kernel(allocates=False)
def dc_flow(system: System, grid: Reactances, is_off: np.ndarray, x: np.ndarray, work: Work) -> bool:
    """Solve for the angles in `x`, and say whether they are finite."""
    _factorise(system, grid, is_off, work, False)
    for i in range(len(x)):
        x[i, 0] = (system.power[i, 0] + system.power[i, 1] + system.power[i, 2]).real - grid.conductance[i]
    for row in range(len(is_off)):
        if not is_off[row]:
            x[grid.ends[row, 0], 0] += grid.susceptance[row] * grid.shift[row]
            x[grid.ends[row, 1], 0] -= grid.susceptance[row] * grid.shift[row]
    for i in range(len(x)):
        x[i, 0], x[i, 1] = x[i, 0] if system.kind[i] >= PV else grid.slack_angle[i], 1.0
    substitute(system.pattern, work.lu, x)
    total = 0.0
    for i in range(len(x)):
        total += abs(x[i, 0])
    return total < np.inf


@kernel(allocates=False)
def fast_decoupled(system: System, grid: Reactances, is_off: np.ndarray, x: np.ndarray, work: Work) -> bool:
    """Iterate from `x` to the tolerance of Newton's method, holding sources at their limits."""
    for i in range(len(x)):
        work.releases[i] = 0
    error, half_steps = mismatch(system, x, work), 0
    while half_steps < 2 * _MOST_ITERATIONS and error < 1e22:
        if error <= 1:
            if not switch_limits(system, x, work, 0.0):
                break
            error, half_steps = mismatch(system, x, work), 0
        if half_steps == 0:
            _factorise(system, grid, is_off, work, True)
        half = half_steps % 2
        for i in range(len(x)):
            work.residual[i, half] /= x[i, 1]
        substitute(system.pattern, work.lu, work.residual)
        for i in range(len(x)):
            x[i, half] -= work.residual[i, half]
        error, half_steps = mismatch(system, x, work), half_steps + 1
    lowest = np.inf
    for i in range(len(x)):
        lowest = min(lowest, x[i, 1])
    return error <= 1 and half_steps < 2 * _MOST_ITERATIONS and lowest > LOWEST_VM_PU
