"""The nodes whose sources hold a voltage within Q limits, in a pack of cases.

In the factors, such a node balances Q + gain V while it holds its voltage, and Q alone at a limit. The gain
is so high that a step all but meets the set point, and the residual is exact. So reaching or leaving a limit
changes one entry of the matrix, which `switching` compensates for.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import AT_MAX, AT_MIN, PV, Q_TOLERANCES, VM_TOLERANCE_PU, System, at_limit
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.simd import above, larger, load, load_pair, spread, store, where

# In times the node's own admittance. It costs as many digits of a step, and none of the answer.
_GAIN = 1e5


class Holders(NamedTuple):
    """A row per node that has Q limits or holds from afar."""

    node: np.ndarray
    held: np.ndarray  # the node whose voltage it holds
    kind: np.ndarray  # in the intact grid
    gain: np.ndarray
    droop: np.ndarray  # (holders, 2), as in `System`
    b_limits: np.ndarray
    stiffness: np.ndarray  # the size of its own admittance
    row: np.ndarray  # per node: its row here, or -1

    @staticmethod
    def nodes_of(system: System, n_nodes: int) -> np.ndarray:
        is_special = np.isfinite(system.q_limits).any(axis=1)
        if len(system.droop):
            is_special |= system.droop[:, 1] > 0
        return np.flatnonzero((((system.kind == PV) & is_special) | at_limit(system.kind))[:n_nodes])

    @staticmethod
    def of(system: System, nodes: np.ndarray) -> Holders:
        droop = system.droop[nodes] if len(system.droop) else np.tile([1.0, 0.0], (len(nodes), 1))
        stiffness = np.maximum(np.abs(system.y[system.pattern.y_diagonal[nodes]]), 1e-6)
        gain = np.divide(droop[:, 0], droop[:, 1], out=_GAIN * stiffness, where=droop[:, 1] > 0)
        row = np.full(len(system.kind), -1)
        row[nodes] = np.arange(len(nodes))
        held = system.regulated[nodes].astype(np.int64)
        return Holders(nodes, held, system.kind[nodes], gain, droop, system.b_limits[nodes], stiffness, row)

    def at_limits(self) -> np.ndarray:
        """(holders, 2): the masks of the cases at the lower and the upper limit, if none has changed."""
        return (simd.ALL * (self.kind[:, None] == [AT_MIN, AT_MAX])).astype(np.uint8)


class Outputs(NamedTuple):
    """Scratch arrays with a row per holder."""

    now: np.ndarray  # (holders, 2, WIDTH): its Q, and the voltage that it holds
    before: np.ndarray  # the same, one step earlier
    limits: np.ndarray  # (holders, 2, WIDTH): `System.q_limits` in each case
    bounds: np.ndarray  # the same at the present voltage
    is_fixed: np.ndarray  # the mask of the cases in which it is dead or has lost all its sources
    wanted: np.ndarray  # (holders, 2): the masks of the limits that `review` asks for

    @staticmethod
    def of(count: int) -> Outputs:
        now, before, limits, bounds = (simd.zeros(count, 2) for _ in range(4))
        return Outputs(now, before, limits, bounds, np.zeros(count, np.uint8), np.zeros((count, 2), np.uint8))


@kernel(allocates=False, inline=True)
def _past_set_point(system: System, holders: Holders, k: int, vm: Any, q: Any) -> Any:
    return holders.droop[k, 0] * (vm - system.vm_set[holders.node[k]]) + holders.droop[k, 1] * q


@kernel(allocates=False)
def residual_of(system: System, holders: Holders, outputs: Outputs, k: int, low: int, high: int) -> Any:
    """The right-hand side of a holder's row, with the cases of two masks at their limits."""
    q, vm = load_pair(outputs.now, k)
    least, greatest = load_pair(outputs.bounds, k)
    holding = _past_set_point(system, holders, k, vm, q) * (holders.gain[k] / holders.droop[k, 0])
    return where(low | high, q - where(low, least, greatest), holding)


@kernel(allocates=False)
def holder_mismatch(
    system: System,
    holders: Holders,
    outputs: Outputs,
    limit_masks: np.ndarray,
    masks: np.ndarray,
    v: np.ndarray,
    terms: np.ndarray,
) -> Any:
    """Put each holder's residual into `terms`, and return the worst in tolerances, squared.

    `masks` has for each node the cases in which it is unchanged, and those in which it lives. The Q of a
    changed node must be in `outputs.now` already.
    """
    start, column, y, power = system.pattern.y_start, system.pattern.y_column, system.y, system.power
    worst = spread(0.0)
    for k in range(len(holders.node)):
        i, real, imag = holders.node[k], spread(0.0), spread(0.0)
        for p in range(start[i], start[i + 1]):
            e, f = load_pair(v, column[p])
            real += y[p].real * e - y[p].imag * f
            imag += y[p].real * f + y[p].imag * e
        e, f = load_pair(v, i)
        squared = e * e + f * f
        vm = simd.sqrt(squared)
        scheduled = power[i, 0].imag + vm * power[i, 1].imag + squared * power[i, 2].imag
        q = where(masks[i, 0], f * real - e * imag - scheduled, load(outputs.now, 2 * k))
        if holders.held[k] != i:
            e, f = load_pair(v, holders.held[k])
            vm = simd.sqrt(e * e + f * f)
        simd.store_pair(outputs.now, k, q, vm)
        for side in range(2):
            bound = load(outputs.limits, 2 * k + side) + holders.b_limits[k, side] * squared
            store(outputs.bounds, 2 * k + side, bound)
        low, high = np.int64(limit_masks[k, 0]), np.int64(limit_masks[k, 1])
        residual = where(masks[i, 1], residual_of(system, holders, outputs, k, low, high), 0.0)
        store(terms, 2 * i + 1, residual)
        error = residual * where(low | high, 1.0, holders.droop[k, 0] / holders.gain[k]) * system.weight[i]
        worst = larger(error * error, worst)
    return worst


@kernel(allocates=False)
def review(
    system: System, holders: Holders, outputs: Outputs, limit_masks: np.ndarray, doubt_pu: Any, drift: Any
) -> tuple[int, int]:
    """Apply the rules of `switch_limits` to points that are not yet solutions, and fill `outputs.wanted`.

    A holder's Q may be off by `doubt_pu`, and by `drift` times its last change. Return the masks of the
    cases in which some holder clearly wants to switch, and of those in which one is too near to tell.
    """
    switching, unclear = 0, 0
    for k in range(len(holders.node)):
        i, low, high = holders.node[k], np.int64(limit_masks[k, 0]), np.int64(limit_masks[k, 1])
        q, vm = load_pair(outputs.now, k)
        last_q, last_vm = load_pair(outputs.before, k)
        simd.store_pair(outputs.before, k, q, vm)
        least, greatest = load_pair(outputs.bounds, k)
        free, reaches, leaves = simd.ALL ^ np.int64(outputs.is_fixed[k]), 0, 0
        holding, limited = free & ~(low | high), free & (low | high) * system.releasable[i]
        if holding:
            beyond = larger(q - greatest, least - q) - Q_TOLERANCES / system.weight[i]
            doubt = doubt_pu + drift * larger(q - last_q, last_q - q)
            reaches = holding & above(beyond, doubt)
            unclear |= holding & above(beyond + doubt, 0.0) & ~reaches
        if limited:
            past = _past_set_point(system, holders, k, vm, where(low, least, greatest))
            past = where(low, 0.0 - past, past) - VM_TOLERANCE_PU
            doubt = doubt_pu / holders.stiffness[k] + drift * larger(vm - last_vm, last_vm - vm)
            leaves = limited & above(past, holders.droop[k, 0] * doubt)
            unclear |= limited & above(past + holders.droop[k, 0] * doubt, 0.0) & ~leaves
        is_over = above(q, greatest)
        outputs.wanted[k, 0] = (low & ~leaves) | (reaches & ~is_over)
        outputs.wanted[k, 1] = (high & ~leaves) | (reaches & is_over)
        switching |= reaches | leaves
    return switching, unclear
