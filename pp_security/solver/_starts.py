"""Points to start Newton's method from, and what to try when it fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import ConvergenceError
from pp_security.solver._balance import share_out
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._linear import Factors
from pp_security.solver._lu import factorize, substitute
from pp_security.solver._newton import (
    is_physical,
    mark_unsettled,
    newton,
    solve_persistently,
    solve_with_limits,
    switch_limits,
    take_step,
)
from pp_security.solver._outer.loop import solve_regulated
from pp_security.solver._refresh import has_no_range
from pp_security.solver._state import total
from pp_security.solver._system import AT_MAX, AT_MIN, DEAD, PQ, PV, REF, System, Work, at_limit

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver

_ITERATIONS, _DAMPED_ITERATIONS, _DAMPED_STEP_PU = 15, 40, 0.1
# Of the sources past a limit, only those that are this share as far as the worst go to it in one round.
_WORST_FIRST = 0.7


def from_here(system: System, x: np.ndarray, work: Work) -> bool:
    return solve_persistently(system, x, work) >= 0


def solve(solver: Solver, *, thorough: bool) -> bool:
    """Solve, and let the regulators act. A failure leaves the last solution and positions in place."""
    system, x, regulators = solver.system, solver.x, solver.regulators
    if not solver.energised.any():
        return False
    last, last_kind = x.copy(), system.kind.copy()
    solved = (solver._warm and _from_last_solution(solver)) or from_scratch(solver, thorough=thorough)
    if solved and regulators is not None and solver._binding is not None:
        solved = solve_regulated(system, regulators, x, solver.work) >= 0
        if solved:
            solver._binding.keep(regulators, solver.state)
        else:
            solver._stale.add("admittance")
    if not solved:
        x[:], system.kind[:] = last, last_kind
    elif (bound := has_no_range(system) & at_limit(system.kind)).any():
        system.kind[bound] = np.where(x[system.regulated[bound], 1] > system.vm_set[bound], AT_MIN, AT_MAX)
    return solved


def _from_last_solution(solver: Solver) -> bool:
    system, x, free_kind = solver.system, solver.x, solver._free_kind
    # Limits that cannot be released would make the answer depend on earlier solutions.
    system.kind[:] = np.where(at_limit(system.kind) & system.releasable, system.kind, free_kind)
    x[system.kind == DEAD] = (0.0, 1.0)
    x[system.kind == REF, 0] = solver._angle[system.kind == REF]
    if not from_here(system, x, solver.work) or unsettled(system, x).any():
        return False
    # Only a fresh start tries both ends of a tcsc's range.
    return bool((system.kind == free_kind)[solver.grid.n_nodes :].all())


def unsettled(system: System, x: np.ndarray) -> np.ndarray:
    """Nodes at a limit whose voltage says that they should regulate."""
    found = np.empty(len(x), dtype=bool)
    mark_unsettled(system, x, found)
    return found


def from_scratch(solver: Solver, *, thorough: bool) -> bool:
    """Solve first with each unit holding its own bus, and bring in remote control afterwards."""
    system, x, work = solver.system, solver.x, solver.work
    if solver._remote is None:
        return _locally(solver, thorough)
    remote = system.regulated.copy(), system.vm_set.copy(), system.droop.copy()
    nodes = solver._remote.node[solver._remote_acts]
    system.regulated[nodes], system.vm_set[:], system.droop[:] = nodes, solver._local_vm_set, (1.0, 0.0)
    try:
        found = _locally(solver, thorough)
    finally:
        system.regulated[:], system.vm_set[:], system.droop[:] = remote
    if found:
        system.kind[:] = np.where(
            system.releasable | (solver._free_kind == DEAD), system.kind, solver._free_kind
        )
    else:
        x[:], system.kind[:] = next(starts(solver)), solver._free_kind
    return _into_limits(system, x, work, thorough)


def _locally(solver: Solver, thorough: bool) -> bool:
    """Solve first with no limits and each tcsc fixed, and bring those in afterwards."""
    system, x, work = solver.system, solver.x, solver.work
    system.kind[:] = solver._free_kind
    series = [k for k, nodes in enumerate(system.controls.series_nodes) if system.kind[nodes[0]] == PV]
    system.kind[system.controls.series_nodes[:, 0]] = DEAD
    if _first_solution(solver, thorough):
        for k in series:
            _engage_series(system, x, work, k)
        if _into_limits(system, x, work, thorough):
            return True
    return thorough and bool(np.isfinite(system.q_limits).any()) and _with_limits_from_the_start(solver)


def _into_limits(system: System, x: np.ndarray, work: Work, thorough: bool) -> bool:
    start, kinds = x.copy(), system.kind.copy()
    if from_here(system, x, work):
        return True
    # Switching every overloaded source at once can pass through a state with no solution.
    x[:], system.kind[:] = start, kinds
    if (
        thorough
        and solve_with_limits(system, x, work, _DAMPED_ITERATIONS, _DAMPED_STEP_PU, _WORST_FIRST) >= 0
    ):
        return True
    x[:], system.kind[:] = start, kinds
    return thorough and _with_pivoting(system, x, work, limits=True)


def _with_limits_from_the_start(solver: Solver) -> bool:
    """For a grid whose solution without limits is far from that with them, or does not exist.

    Units without a range are fixed at once. From the state that the net carries, so are those that it has at
    a limit.
    """
    system, x, work = solver.system, solver.x, solver.work
    system.kind[:] = solver._free_kind
    kinds = np.where(has_no_range(system), AT_MAX, system.kind)
    direct = next(starts(solver))
    stored = list(_stored(solver, direct))[-1:]
    if not stored and np.array_equal(kinds, system.kind):
        return False
    for start in (*stored, direct):
        x[:], system.kind[:] = start, kinds
        if start is not direct:
            mismatch(system, x, work)
            work.releases[:] = 0
            switch_limits(system, x, work, 0.0)
        if solve_with_limits(system, x, work, _DAMPED_ITERATIONS, _DAMPED_STEP_PU, _WORST_FIRST) >= 0:
            return True
    return False


def _first_solution(solver: Solver, thorough: bool) -> bool:
    system, x, work = solver.system, solver.x, solver.work
    tried, strained = [], None
    for start in starts(solver):
        tried.append(start)
        x[:] = start
        if newton(system, x, work, _ITERATIONS, np.inf) >= 0:
            if not _past_right_angle(solver):
                return True
            strained = x.copy() if strained is None else strained
        elif not thorough and len(tried) > 1:
            break
    if strained is not None:
        x[:] = strained
        return True
    for start in tried if thorough else ():
        x[:] = start
        if newton(system, x, work, _DAMPED_ITERATIONS, _DAMPED_STEP_PU) >= 0:
            return True
    x[:] = tried[0]
    return thorough and _with_pivoting(system, x, work, limits=False)


def _past_right_angle(solver: Solver) -> bool:
    """Whether a branch is beyond the top of its power curve: a solution, but hardly the one meant."""
    branches, on = solver.grid.branches, solver.state.branch_on
    ends = solver.work.v[branches.nodes[on]]
    live = solver.energised[branches.nodes[on, 0]]
    return bool(((ends[:, 0] * (ends[:, 1] * branches.ratio[on]).conj()).real[live] < 0).any())


def starts(solver: Solver) -> Iterator[np.ndarray]:
    """runpp's start, so as to find the same solution as runpp; then others."""
    system, grid, n = solver.system, solver.grid, solver.grid.n_nodes
    kind = system.kind[:n]
    holds = (kind == PV) | (kind == REF)
    flat = np.column_stack([solver._angle, system.vm_set])
    flat[:n, 1][kind >= PQ] = system.vm_set[:n][holds].mean()
    flat[system.controls.series_nodes[:, 0], 0] = _series_start(solver)
    injected = scheduled_p(solver)
    injected += shared_imbalance(solver, injected, flat)
    direct = _with_dc_angles(solver, flat, injected)
    results_first = grid.options["init"] == "results"
    if results_first:
        yield from _stored(solver, direct)
    yield direct

    # A DC flow has no losses, and sends the power that should cover them to the slack, however far that is.
    demand, island = np.maximum(-injected, 0), solver.islands
    surplus = np.maximum(total(island, injected, n), 0) / np.maximum(total(island, demand, n), 1e-12)
    if surplus.any():
        yield _with_dc_angles(solver, flat, injected - demand * surplus[island])
    if not results_first:
        yield from _stored(solver, direct)
    yield _with_dc_angles(solver, flat, np.zeros(n))


def scheduled_p(solver: Solver) -> np.ndarray:
    """The active power into each live node at nominal voltage."""
    grid, state = solver.grid, solver.state
    shunts = total(
        grid.shunts.node[state.shunt_on], state.shunt_admittance[state.shunt_on].real, grid.n_nodes
    )
    return (solver.system.power[: grid.n_nodes].sum(axis=1).real - shunts) * solver.energised


def shared_imbalance(solver: Solver, injected: np.ndarray, start: np.ndarray) -> np.ndarray:
    """What the units that share an imbalance would give without losses, by node. It also enters `start`."""
    system, island = solver.system, solver.islands
    controls = system.controls
    for control, reference in zip(controls.slack_nodes[:, 0], solver._supply.references, strict=False):
        start[control, 0] = -injected[island == island[reference]].sum()
        share_out(system, control, start[control, 0])
    return total(controls.share_nodes[:, 1], controls.taken, len(injected))


def _stored(solver: Solver, otherwise: np.ndarray) -> Iterator[np.ndarray]:
    """The voltages that the net carries."""
    for stored in solver.grid._stored_voltages():
        if (start := from_buses(solver, stored, otherwise)) is not None:
            yield start


def from_buses(solver: Solver, voltages: np.ndarray, otherwise: np.ndarray) -> np.ndarray | None:
    """A start from each bus's angle and magnitude. Other nodes follow a neighbour's change of angle."""
    grid, kind = solver.grid, solver.system.kind
    known = np.isfinite(voltages).all(axis=1) & (voltages[:, 1] > 0) & (kind[grid.bus_node] >= PV)
    if not known.any():
        return None
    start, settled = otherwise.copy(), kind < PV
    start[grid.bus_node[known]], settled[grid.bus_node[known]] = voltages[known], True
    for near, far in (grid.branches.nodes.T, grid.branches.nodes.T[::-1]):
        follows = solver.state.branch_on & settled[near] & ~settled[far]
        start[far[follows], 0] = (start[near, 0] - otherwise[near, 0] + otherwise[far, 0])[follows]
    return start


def _series_start(solver: Solver) -> np.ndarray:
    rows, state = solver._layout.series_rows, solver.state
    limits = solver.system.controls.series_settings[:, 1:].T
    return np.where(state.branch_on[rows], np.clip(state.branch_admittance[rows, 0].imag, *limits), 0.0)


def _with_dc_angles(solver: Solver, flat: np.ndarray, injected: np.ndarray) -> np.ndarray:
    system, work, branches, on = solver.system, solver.work, solver.grid.branches, solver.state.branch_on
    pattern, n = system.pattern, len(system.kind)
    # The impedance's size stands in for its reactance, which may be zero.
    impedance, ends = branches.impedance[on], branches.nodes[on]
    susceptance = np.where(impedance.imag < 0, -1, 1) / np.abs(impedance * branches.ratio[on])
    entries = pattern.y_to_lu[solver._layout.branch_entries[on]]
    values = total(entries.ravel(), np.outer(susceptance, [1, -1, -1, 1]).ravel(), len(work.lu))
    fixed = system.kind < PV
    fixed[len(injected) :] = True
    fixed[solver._supply.references] = True
    work.lu[:] = 0.0
    work.lu[:, 0] = np.where(np.repeat(fixed, np.diff(pattern.lu_start)), 0.0, values)
    work.lu[pattern.lu_diagonal[fixed], 0] = work.lu[pattern.lu_diagonal, 3] = 1.0
    # Within half a turn, so that parallel paths of 330 and -30 degrees agree.
    shifted = susceptance * np.angle(branches.ratio[on])
    start = np.zeros((n, 2))
    start[:, 0] = total(ends[:, 0], shifted, n) - total(ends[:, 1], shifted, n)
    start[: len(injected), 0] += injected
    start[fixed, 0] = flat[fixed, 0]
    factorize(pattern, work.lu, work.place)
    substitute(pattern, work.lu, start)
    start[:, 1] = flat[:, 1]
    return start


def _engage_series(system: System, x: np.ndarray, work: Work, k: int) -> None:
    """Let a tcsc regulate, or leave it at the limit that comes nearest to its set point.

    Its flow has a pole where it resonates with the grid, so start from both sides of that.
    """
    control, solved = system.controls.series_nodes[k, 0], x.copy()
    least, greatest = system.controls.series_settings[k, 1:]
    nearest, nearest_error = solved, np.inf
    for susceptance in (solved[control, 0], least, greatest):
        x[:], x[control, 0], system.kind[control] = solved, susceptance, DEAD
        if newton(system, x, work, _ITERATIONS, np.inf) < 0:
            continue
        if abs(work.excess[control].real) < nearest_error:
            nearest, nearest_error = x.copy(), abs(work.excess[control].real)
        system.kind[control] = PV
        if (
            newton(system, x, work, _DAMPED_ITERATIONS, _DAMPED_STEP_PU) >= 0
            and least <= x[control, 0] <= greatest
        ):
            return
    x[:], system.kind[control] = nearest, DEAD


def _with_pivoting(system: System, x: np.ndarray, work: Work, *, limits: bool) -> bool:
    """Newton's method through SuperLU, for a Jacobian that cannot be factorised in the fixed order."""
    work.releases[:] = 0
    iteration, needed = 0, False
    while (error := mismatch(system, x, work)) < 1e22 and iteration < _DAMPED_ITERATIONS:
        if error <= 1:
            if not limits or not switch_limits(system, x, work, 0.0):
                return bool(is_physical(x))
            iteration = 0
            continue
        jacobian(system, x, work)
        try:
            factors = Factors(system.pattern, work.lu)
        except ConvergenceError:
            return False
        if not (needed := needed or factors.pivoted):
            return False
        take_step(x, factors.solve(work.residual), _DAMPED_STEP_PU)
        iteration += 1
    return False
