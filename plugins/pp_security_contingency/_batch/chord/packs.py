"""A batch of cases, pack by pack: set each case up, iterate, and keep what can be trusted."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, PQ, PV, System
from pp_security_contingency._batch.chord.arrays import UNSOLVED, WAITING, Base, Batch, Pack
from pp_security_contingency._batch.chord.compensation import MOST_NODES, prepare
from pp_security_contingency._batch.chord.iteration import iterate
from pp_security_contingency._batch.chord.switching import toggle
from pp_security_contingency._batch.outage_changes import Effects, put_back, take_out
from pp_security_contingency._batch.simd import ALL, WIDTH, above, load_pair, store_pair, where
from pp_security_contingency._batch.topology import Graph, Trail, clear, cut_off

# Acceleration can settle on the lower side of the nose, so Newton's method decides cases that sag this far.
_LOWEST_TRUSTED = 0.7


@kernel(allocates=False)
def _reset(base: Base, pack: Pack) -> None:
    """To the intact grid in every case."""
    for i in range(len(pack.masks)):
        pack.masks[i, 0] = pack.masks[i, 1] = ALL
    for unit in base.units:
        pack.runs[unit] = ALL
    for k in range(len(base.holders.node)):
        i, pack.outputs.is_fixed[k] = base.holders.node[k], 0
        store_pair(pack.outputs.limits, k, base.system.q_limits[i, 0], base.system.q_limits[i, 1])
    for case in range(WIDTH):
        pack.corrections.n_nodes[case] = pack.switched.size[case] = 0


@kernel(allocates=False)
def _keep_changes(
    base: Base, changed: System, pack: Pack, case: int, touched: np.ndarray, limit_masks: np.ndarray
) -> bool:
    """Keep a case's changed equations, and say whether they are few enough to compensate for.

    Dead nodes keep the rows of the intact grid. No live row depends on them, and the matrix stays regular.
    """
    own, start, kept, bit = pack.corrections, changed.pattern.y_start, 0, 1 << case
    for i in touched:
        if not pack.masks[i, 1] & bit or changed.kind[i] < PV:
            continue
        if kept == MOST_NODES:
            return False
        k = base.holders.row[i]
        if k >= 0:
            has_no_source = changed.kind[i] == PQ
            changed.kind[i] = base.system.kind[i]
            for side in range(2):
                pack.outputs.limits[k, side, case] = 0.0 if has_no_source else changed.q_limits[i, side]
            if has_no_source:
                pack.outputs.is_fixed[k] |= bit
                limit_masks[k, 0], limit_masks[k, 1] = limit_masks[k, 0] | bit, limit_masks[k, 1] & ~bit
        own.nodes[case, kept], pack.kind[case, kept] = i, changed.kind[i]
        pack.masks[i, 0] &= ALL ^ bit
        for order in range(3):
            pack.power[case, kept, order] = changed.power[i, order]
        for p in range(np.int64(start[i]), np.int64(start[i + 1])):
            pack.y_rows[case, kept, p - start[i]] = changed.y[p]
        kept += 1
    own.n_nodes[case] = kept
    prepare(base.triangles, base.system, changed, base.v, own, case)
    return True


@kernel(allocates=False)
def _enter_limits(base: Base, pack: Pack, limit_masks: np.ndarray, active: int) -> int:
    """Compensate for the limits that differ from the base's. Return the mask of the cases that can go on."""
    holders = base.holders
    for unit in base.units:
        pack.runs[unit] &= pack.masks[base.system.controls.share_nodes[unit, 1], 1]
    for k in range(len(holders.node)):
        alive, limited = (
            np.int64(pack.masks[holders.node[k], 1]),
            np.int64(limit_masks[k, 0] | limit_masks[k, 1]),
        )
        pack.outputs.is_fixed[k] |= ALL ^ alive
        differs = (limited if holders.kind[k] == PV else ~limited) & alive & active
        for case in range(WIDTH if differs else 0):
            if differs >> case & 1 and not toggle(
                base.paths, holders, k, pack.corrections, pack.switched, case
            ):
                active ^= 1 << case
    return active


@kernel(allocates=False)
def _start(base: Base, v: np.ndarray, imbalance: np.ndarray, waiting: int) -> None:
    """From the base's voltages. In a later round, move each case as the intact grid has moved."""
    for i in range(len(v)):
        if not len(base.shift):
            store_pair(v, i, base.v[i].real, base.v[i].imag)
            continue
        e, f = load_pair(v, i)
        shift, known = base.shift[i], above(e * e + f * f, 0.0)
        moved_e = where(known, e * shift.real - f * shift.imag, base.v[i].real)
        moved_f = where(known, f * shift.real + e * shift.imag, base.v[i].imag)
        store_pair(v, i, where(waiting, moved_e, e), where(waiting, moved_f, f))
    _add_imbalance(base, imbalance, waiting, 1.0)


@kernel(allocates=False)
def _add_imbalance(base: Base, imbalance: np.ndarray, cases: int, sign: float) -> None:
    for island in range(len(imbalance)):
        for case in range(WIDTH):
            imbalance[island, case] += sign * base.imbalance[island] * (cases >> case & 1)


@kernel(allocates=False)
def _finish(
    base: Base, pack: Pack, v: np.ndarray, imbalance: np.ndarray, progress: np.ndarray, taken: int
) -> None:
    """Put NaN at dead nodes, and withdraw those of the cases taken that are not to be trusted."""
    for control in base.system.controls.slack_nodes:
        pack.masks[control[0], 1] = 0
    trusted = ALL
    for i in range(len(v)):
        e, f = load_pair(v, i)
        alive = np.int64(pack.masks[i, 1]) * (base.system.kind[i] != DEAD)
        lowest = _LOWEST_TRUSTED**2 * (base.v[i].real ** 2 + base.v[i].imag ** 2)
        trusted &= above(e * e + f * f, lowest) | ~alive
        if alive != ALL:
            store_pair(v, i, where(alive, e, math.nan), where(alive, f, math.nan))
    for case in range(WIDTH):
        if (taken & ~trusted) >> case & 1:
            progress[case] = UNSOLVED
        if progress[case] == WAITING:
            _add_imbalance(base, imbalance, 1 << case, -1.0)


@kernel(allocates=False)
def solve_packs(
    base: Base,
    graph: Graph,
    effects: Effects,
    changed: System,
    pack: Pack,
    trail: Trail,
    touched: np.ndarray,
    batch: Batch,
    steps: int,
) -> None:
    """Take up to `steps` steps on each case that is WAITING. `changed` is a copy of `base.system`."""
    for number in range(len(batch.v)):
        progress, limit_masks, waiting, active = batch.progress[number], batch.limit_masks[number], 0, 0
        _reset(base, pack)
        for case in range(WIDTH):
            if progress[case] != WAITING:
                continue
            c, bit = number * WIDTH + case, 1 << case
            progress[case], waiting = UNSOLVED, waiting | bit
            n_dead = cut_off(graph, effects, trail, batch.cases[c], batch.lost[c])
            for i in trail.found[:n_dead]:
                pack.masks[i, 0] &= ALL ^ bit
                pack.masks[i, 1] &= ALL ^ bit
            for element in batch.cases[c]:
                if 0 <= effects.source[element] < len(pack.runs):
                    pack.runs[effects.source[element]] &= ALL ^ bit
            count = take_out(effects, batch.cases[c], changed, touched)
            active |= _keep_changes(base, changed, pack, case, touched[:count], limit_masks) * bit
            put_back(base.system, changed, touched, count)
            clear(effects, trail, batch.cases[c], n_dead)
        if waiting or not len(base.shift):
            v, imbalance = batch.v[number], batch.imbalance[number]
            _start(base, v, imbalance, waiting)
            iterate(base, pack, batch, number, _enter_limits(base, pack, limit_masks, active), steps)
            _finish(base, pack, v, imbalance, progress, waiting)
