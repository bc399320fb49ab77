"""How far a stored state is from balancing each node, and how much of that its rounding explains."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

if TYPE_CHECKING:
    from pp_security.solver import Solver

_MOST_DECIMALS = 6


class Mismatch(NamedTuple):
    """Per node, in per unit, as P + jQ. A part that a source sets freely is zero."""

    power: np.ndarray  # what the node lacks: the flow into its branches, less its elements' injection
    rounding: np.ndarray


def half_last_digit(values: np.ndarray, *, by_width: bool = False) -> np.ndarray:
    """How far each value may be from what was rounded. In a fixed column, a wider one has fewer decimals."""
    values = np.nan_to_num(values)
    decimals = np.full(len(values), _MOST_DECIMALS)
    for count in reversed(range(_MOST_DECIMALS)):
        decimals[np.abs(values - values.round(count)) < 1e-9] = count
    width = (values < 0) * 1 + (np.abs(values) >= 1) + (np.abs(values) >= 10) + (np.abs(values) >= 100)
    # Only a column of four characters has so few decimals that the width counts.
    if by_width and (width + decimals <= 4).all():
        return 0.5 * 10.0 ** -np.clip(3 - width, 0, decimals.max())
    return np.full(len(values), 0.5 * 10.0 ** -max(decimals.max(), 1 if by_width else 3))


def mismatch_at(solver: Solver, v: np.ndarray, vm_error: np.ndarray, va_error: np.ndarray) -> Mismatch:
    """`v` has a voltage per node, or NaN. Nodes inside an element get theirs from the nodes around them."""
    grid, state, live, y = solver.grid, solver.state, solver.energised, _admittance(solver)
    sources, injections = grid.sources, grid.injections
    has_source = _at_nodes(solver, sources.node, state.source_on * 1.0) != 0
    is_inner = live & (grid.node_bus < 0) & ~has_source
    is_unknown = live & np.isnan(v) & ~is_inner
    v = np.where(live & ~np.isnan(v), v, 0)
    vm_error, va_error = vm_error.copy(), va_error.copy()
    if is_inner.any():
        v[is_inner] = splu(y[is_inner][:, is_inner].tocsc()).solve(-(y[is_inner] @ v))
        vm_error[is_inner], va_error[is_inner] = vm_error.max(), va_error.max()
        is_unknown |= is_inner & (abs(y) @ is_unknown > 0)
    nominal = np.where(state.injection_on, state.injection_power, 0)
    injected = _at_nodes(solver, injections.node, injections._power_at(nominal, np.abs(v)))
    injected += _at_nodes(solver, sources.node, np.where(state.source_on, state.source_p, 0))
    lacking = v * (y @ v).conj() - injected
    is_judged = live & ~is_unknown & ~is_inner & (abs(y) @ is_unknown == 0)
    has_slack = _at_nodes(solver, sources.node, (state.source_on & sources.is_slack) * 1.0) != 0
    power = lacking.real * ~has_slack + 1j * lacking.imag * ~has_source
    return Mismatch(np.where(is_judged, power, 0), _rounding(y, v, vm_error, va_error))


def _at_nodes(solver: Solver, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(solver.grid.n_nodes, dtype=complex)
    np.add.at(sums, nodes, values)
    return sums


def _admittance(solver: Solver) -> sparse.csr_matrix:
    """`Solver.admittance` needs a solution, and a net that was read wrongly may have none."""
    grid, state = solver.grid, solver.state
    ends, values = grid.branches.nodes[state.branch_on], state.branch_admittance[state.branch_on]
    places = ends[:, [0, 0, 1, 1]].ravel(), ends[:, [0, 1, 0, 1]].ravel()
    shunts = _at_nodes(solver, grid.shunts.node, np.where(state.shunt_on, state.shunt_admittance, 0))
    return (sparse.coo_matrix((values.ravel(), places), (grid.n_nodes,) * 2) + sparse.diags(shunts)).tocsr()


def _rounding(y: sparse.csr_matrix, v: np.ndarray, vm_error: np.ndarray, va_error: np.ndarray) -> np.ndarray:
    """The most that errors of these sizes change each node's power, to first order and a little beyond."""
    terms = sparse.diags(v) @ (y @ sparse.diags(v)).conj()
    own = sparse.diags(v * (y @ v).conj())
    by_angle, by_magnitude = 1j * (own - terms), own + terms
    p, q = (
        abs(part(by_angle)) @ va_error + abs(part(by_magnitude)) @ vm_error
        for part in (lambda matrix: matrix.real, lambda matrix: matrix.imag)
    )
    return p + 1j * q + (1 + 1j) * (abs(terms) @ va_error**2)
