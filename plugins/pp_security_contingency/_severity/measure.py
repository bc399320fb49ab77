"""Flows, violations and the sums behind the built-in indices, in one pass over solved cases."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.limits import Limits
from pp_security.solver import kernel
from pp_security_contingency._batch.decoupled import Reactances
from pp_security_contingency._batch.outage_changes import Effects
from pp_security_contingency._batch.simd import WIDTH, above, larger, load_pair, spread, sqrt, store, where

FIGURES = (
    "flow_mw",
    "flow_mva",
    "flow_loading",
    "max_loading",
    "reactive_loss",
    "voltage_band",
    "voltage_limits",
    "min_vm_pu",
    "max_vm_pu",
)
# Costa's indices have no tolerance, but rounding must not decide a flow that is exactly at its rating.
OVERLOADED = 1 + 1e-6
VM_MARGIN_PU = 1e-8


class Monitor(NamedTuple):
    """What is watched. Checks are numbered as in `Limits.checks`."""

    ends: np.ndarray
    admittance: np.ndarray
    weights: np.ndarray  # (branches, 3, 2): at each end 1 / rating², for the indices, for current and for MVA
    allowed: np.ndarray  # the square of the loading above which each branch is overloaded
    bus_node: np.ndarray
    vm_limits: np.ndarray  # (buses, 2)
    vm_thresholds: np.ndarray  # the same with the tolerance
    band: np.ndarray  # (2,): the one band of the voltage index
    is_dc: bool


def monitor_of(solver: Solver, limits: Limits, band_pu: tuple[float, float], *, is_dc: bool) -> Monitor:
    """For a solver on the limits' grid or on one with other nodes, in the rows of the limits' grid."""
    grid, own_branches = solver.grid, limits.grid.branches
    ends, admittance = grid.branches.nodes, _admittance(solver, is_dc)
    if len(ends) != len(own_branches):
        # A switch with an impedance is no branch once it is open, or one of its buses is out.
        rows = grid.branches.labels.get_indexer(own_branches.labels)
        ends, admittance = np.vstack([ends, [0, 0]])[rows], np.vstack([admittance, np.zeros(4)])[rows]
    threshold, by_current = limits.checks["threshold"].to_numpy(), limits.by_current[:, None]
    per_mva, squared = (grid.base_mva / limits.rating_mva) ** 2, limits.per_rating**2
    return Monitor(
        ends=np.array(ends, dtype=np.int64, order="C"),
        admittance=np.ascontiguousarray(admittance),
        weights=np.stack([per_mva, by_current * squared, ~by_current * squared], axis=1),
        allowed=(threshold[: len(ends)] / 100) ** 2,
        bus_node=grid.bus_node.astype(np.int64),
        vm_limits=limits.vm_pu.copy(),
        vm_thresholds=np.array(threshold[len(ends) :][: limits.vm_pu.size].reshape(2, -1).T, order="C"),
        band=np.array(band_pu, dtype=float),
        is_dc=is_dc,
    )


def _admittance(solver: Solver, is_dc: bool) -> np.ndarray:
    """That of all of a row's circuits, since one that is left is loaded as each of those would be."""
    state, branches = solver.state, solver.grid.branches
    if is_dc:
        return Reactances.of(solver).as_admittance() / state.branch_share[:, None]
    admittance = np.where(state.branch_on[:, None], state.branch_admittance, 0) / state.branch_share[:, None]
    if len(solver.system.controls.series_nodes):
        rows = np.flatnonzero(branches.table == "tcsc")
        v, power = solver.voltages[branches.nodes[rows]], solver.branch_power()[rows, 0]
        with np.errstate(all="ignore"):
            series = np.nan_to_num((power / v[:, 0]).conj() / (v[:, 0] - v[:, 1]))
        admittance[rows] = np.outer(series, [1, -1, -1, 1])
    return admittance


class Found(NamedTuple):
    """Violations. `total` goes on past the arrays' length, so that the caller can make room and try again."""

    total: np.ndarray
    case: np.ndarray
    check: np.ndarray
    value: np.ndarray

    @staticmethod
    def with_room(size: int) -> Found:
        return Found(
            np.zeros(1, dtype=np.int64), np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
        )


@kernel(allocates=False)
def _report(found: Found, first_case: int, mask: int, check: int, values: Any) -> None:
    for lane in range(WIDTH):
        if mask >> lane & 1:
            k = found.total[0]
            if k < len(found.case):
                found.case[k], found.check[k], found.value[k] = first_case + lane, check, values[lane]
            found.total[0] += 1


@kernel(allocates=False, inline=True)
def _end_flow(own: complex, other: complex, e: Any, f: Any, far_e: Any, far_f: Any, is_dc: bool) -> Any:
    """P², S², I² and Q at one end of a branch."""
    real = own.real * e - own.imag * f + other.real * far_e - other.imag * far_f
    if is_dc:
        return real * real, real * real, real * real, spread(0.0)
    imag = own.real * f + own.imag * e + other.real * far_f + other.imag * far_e
    p, q = e * real + f * imag, f * real - e * imag
    return p * p, p * p + q * q, real * real + imag * imag, q


@kernel(allocates=False)
def _branches(
    monitor: Monitor, v: np.ndarray, off: np.ndarray, first: int, wanted: int, out: np.ndarray, found: Found
) -> None:
    y, weights, limit = monitor.admittance, monitor.weights, OVERLOADED**2
    flow_mw, flow_mva, flow_loading, highest, loss = spread(0), spread(0), spread(0), spread(0), spread(0)
    for row in range(len(y)):
        e, f = load_pair(v, monitor.ends[row, 0])
        far_e, far_f = load_pair(v, monitor.ends[row, 1])
        p, s, i, q = _end_flow(y[row, 0], y[row, 1], e, f, far_e, far_f, monitor.is_dc)
        far_p, far_s, far_i, far_q = _end_flow(y[row, 3], y[row, 2], far_e, far_f, e, f, monitor.is_dc)
        live = above(s, -1.0) & ~np.int64(off[row])
        mva = larger(s * weights[row, 0, 0], far_s * weights[row, 0, 1])
        loading = larger(
            i * weights[row, 1, 0] + s * weights[row, 2, 0],
            far_i * weights[row, 1, 1] + far_s * weights[row, 2, 1],
        )
        highest, loss = larger(where(live, loading, 0.0), highest), loss + where(live, q + far_q, 0.0)
        overloaded = above(loading, monitor.allowed[row]) & live
        if overloaded | (above(mva, limit) & live):
            mw = larger(p * weights[row, 0, 0], far_p * weights[row, 0, 1])
            flow_mw += where(above(mw, limit) & live, mw, 0.0)
            flow_mva += where(above(mva, limit) & live, mva, 0.0)
            flow_loading += where(overloaded, loading, 0.0)
            _report(found, first, overloaded & wanted, row, 100.0 * sqrt(loading))
    for place, figure in enumerate((flow_mw, flow_mva, flow_loading, sqrt(highest), loss)):
        store(out, place, figure)


@kernel(allocates=False)
def _buses(monitor: Monitor, v: np.ndarray, first: int, wanted: int, out: np.ndarray, found: Found) -> None:
    limits, n_branches, n_buses = monitor.vm_limits, len(monitor.ends), len(monitor.bus_node)
    band, own, lowest, highest = spread(0), spread(0), spread(math.inf), spread(-math.inf)
    for bus in range(n_buses):
        e, f = load_pair(v, monitor.bus_node[bus])
        vm = e if monitor.is_dc else sqrt(e * e + f * f)
        lowest, highest = where(above(lowest, vm), vm, lowest), larger(vm, highest)
        if monitor.is_dc:
            continue
        outside = larger(monitor.band[0] - vm, vm - monitor.band[1])
        band += where(above(outside, VM_MARGIN_PU), outside * outside, 0.0)
        under, over = above(monitor.vm_thresholds[bus, 0] - vm, 0.0), above(vm, monitor.vm_thresholds[bus, 1])
        if under | over:
            outside = larger(limits[bus, 0] - vm, vm - limits[bus, 1])
            own += where(under | over, outside * outside, 0.0)
            _report(found, first, under & wanted, n_branches + bus, vm)
            _report(found, first, over & wanted, n_branches + n_buses + bus, vm)
    for place, figure in enumerate((band, own, lowest, highest)):
        store(out, 5 + place, figure)


@kernel(allocates=False)
def measure(
    monitor: Monitor, v: np.ndarray, off: np.ndarray, wanted: np.ndarray, out: np.ndarray, found: Found
) -> None:
    """Fill `out`, of shape (packs, FIGURES, WIDTH), and list the violations in the masks `wanted`."""
    for pack in range(len(v)):
        _branches(monitor, v[pack], off[pack], pack * WIDTH, np.int64(wanted[pack]), out[pack], found)
        _buses(monitor, v[pack], pack * WIDTH, np.int64(wanted[pack]), out[pack], found)


@kernel(allocates=False)
def mark_off(effects: Effects, cases: np.ndarray, off: np.ndarray) -> None:
    """Set each case's bit in `off`, of shape (packs, branches), at the branches that it takes out."""
    for c in range(len(cases)):
        for element in cases[c]:
            for p in range(effects.start[element], effects.start[element + 1]):
                if effects.share[element] == 1:
                    off[c // WIDTH, effects.branch[p]] |= 1 << (c % WIDTH)
