"""A model of the losses and limits around one plan, from the Jacobian there."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_security_capacitors._banks import Banks
from pp_security_capacitors._flows import Flows
from pp_security_capacitors._meters import Meters
from pp_security_capacitors._proposals import Model, State, propose

_PROPOSALS = 16
_MOST_FORCED_SITES = 12
# In prices of a small site. The penalty makes 1e-6 pu past a limit worse than several more sites.
_PENALTY, _LEAST_GAIN = 1e7, 1e-7


class Guide:
    """Proposes plans near a given one. It only saves power flows: each proposal is then solved in full.

    Args:
        per_mw: The objective's slope by the losses of each level.
        per_money: Its slope by the investment.
    """

    def __init__(
        self, flows: Flows, meters: Meters, banks: Banks, n_nodes: int, per_mw: np.ndarray, per_money: float
    ) -> None:
        self._flows, self._meters, self._banks = flows, meters, banks
        self._per_loss, self._per_money = per_mw * flows.base_mva, per_money
        # Row 2k + e gives the current into end e of branch k.
        rows, columns = np.arange(meters.ends.size).repeat(2), np.tile(meters.ends, 2).ravel()
        entries = meters.admittance.ravel()
        admittance = sparse.csr_matrix((entries, (meters.ends.ravel()[rows], columns)), (n_nodes, n_nodes))
        self._conductance = ((admittance + admittance.conj().T) / 2).tocsr()  # the loss is V^H G V
        loading = entries * meters.per_rating.ravel()[rows]
        self._loading = sparse.csr_matrix((loading, (rows, columns)), (meters.ends.size, n_nodes))
        site = per_money * (banks.site_cost + banks.cost.max())
        self._scale = (site + 0.01 * np.abs(per_mw).sum() * banks.mvar.max()) or 1.0

    def proposals(self, plan: np.ndarray, pool: np.ndarray, budget: float, max_sites: int) -> np.ndarray:
        """Promising plans that differ from `plan` (sites, pattern) only at the sites in `pool`."""
        banks, order = self._banks, self._banks.order
        responses = self._flows.responses(banks.connected_mvar(plan), pool)
        if responses is None:
            return np.empty((0, *plan.shape), dtype=np.int64)
        voltages, relative = (part[order] for part in responses)
        relative *= 1 / self._flows.base_mva
        changes = relative * voltages[:, None]
        gradient, curvature = self._loss_terms(voltages, changes)
        value, slope, low, high = self._limit_terms(voltages, relative, changes)
        model = Model(
            *(curvature, slope, low, high, banks.mvar, banks.cost, banks.site_cost, banks.switch_cost),
            *(banks.max_banks, banks.monotone, self._per_money),
            *(_PENALTY * self._scale, _LEAST_GAIN * self._scale),
        )
        used = plan.any(axis=1)
        outside = np.maximum(np.maximum(low - value, value - high), 0).sum(axis=1)
        totals = np.array([0.0, budget - banks.investment(plan[used]).sum(), max_sites - used.sum()])
        start = State(self._rising(plan[pool]), gradient, value, outside, totals)

        forced = np.flatnonzero(used[pool])[:_MOST_FORCED_SITES]
        moves = [banks.adjusted(plan[site]) for site in pool[forced]]
        sites = np.repeat(forced, [len(patterns) for patterns in moves]) if moves else forced
        found, merits = propose(model, start, sites, self._rising(np.vstack([plan[:0], *moves])), _PROPOSALS)
        found = found[np.isfinite(merits)].reshape(-1, banks.n_levels + 1)
        patterns = banks.pattern(found[:, np.argsort(order)], found[:, -1]).reshape(
            -1, len(pool), banks.width
        )
        plans = np.repeat(plan[None], len(patterns), axis=0)
        plans[:, pool] = patterns
        return plans

    def _rising(self, patterns: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(
            np.column_stack([patterns[:, self._banks.order], self._banks.size(patterns)])
        )

    def _loss_terms(self, voltages: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient is exact. The curvature takes the voltages as linear in the banks."""
        flat = changes.reshape(-1, changes.shape[2])
        # Viewed as real pairs, a product of two rows is the real part of their inner product.
        drawn = np.ascontiguousarray((self._conductance @ flat.T).T).reshape(changes.shape).view(float)
        weight = self._per_loss[self._banks.order, None, None]
        gradient = 2 * weight * (drawn @ voltages.view(float)[:, :, None])
        return gradient[:, :, 0].copy(), weight * (drawn @ changes.view(float).transpose(0, 2, 1))

    def _limit_terms(
        self, voltages: np.ndarray, relative: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The value, slope, and low and high limit of each bus voltage and of each loading near its limit."""
        meters = self._meters
        vm = np.abs(voltages[:, meters.nodes])
        terms = [vm, relative.real[:, :, meters.nodes] * vm[:, None], meters.low, meters.high]
        if np.isfinite(meters.max_loading):
            currents = (self._loading @ voltages.T).T
            peaks = np.abs(currents).max(axis=0).reshape(-1, 2)
            near = np.flatnonzero(peaks.max(axis=1) > meters.max_loading / 2)
            rows = 2 * near + peaks[near].argmax(axis=1)
            moved = (self._loading[rows] @ changes.reshape(-1, changes.shape[2]).T).T
            along = np.exp(-1j * np.angle(currents[:, None, rows]))
            slope = (moved.reshape(*changes.shape[:2], len(rows)) * along).real
            limits = np.full(len(rows), -np.inf), np.full(len(rows), meters.max_loading)
            more = [np.abs(currents[:, rows]), slope, *limits]
            terms = [np.concatenate(pair, axis=-1) for pair in zip(terms, more, strict=True)]
        return tuple(map(np.ascontiguousarray, terms))
