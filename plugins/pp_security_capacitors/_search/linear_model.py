"""A model of the losses and limits around one plan, from the Jacobian there."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_security_capacitors._evaluation.flows import Flows
from pp_security_capacitors._evaluation.meters import Meters
from pp_security_capacitors._evaluation.objectives import Slopes
from pp_security_capacitors._inputs.banks import Banks
from pp_security_capacitors._search.proposals import Model, State, propose

_PROPOSALS = 16
_MOST_FORCED_SITES, _PARTNERS = 12, 2
# Buses watched for each side of the band: all of the tightest, and ever fewer of the others.
_WATCHED = 64
# In prices of a small site. The penalty makes 1e-6 pu past a limit worse than several more sites.
_PENALTY, _LEAST_GAIN = 1e7, 1e-7


class Guide:
    """Proposes plans near a given one. It only saves power flows: each proposal is then solved in full."""

    def __init__(self, flows: Flows, meters: Meters, banks: Banks, slopes: Slopes) -> None:
        self._flows, self._meters, self._banks = flows, meters, banks
        n_nodes = flows.n_nodes
        self._ranks = _thinning(len(meters.nodes), _WATCHED)
        self._per_loss = slopes.per_mw[banks.order, None, None] * flows.base_mva
        self._per_square = slopes.per_square_pu[banks.order, None, None] / len(meters.nodes)
        self._per_money = slopes.per_money
        # Row 2k + e gives the current into end e of branch k.
        rows, columns = np.arange(meters.ends.size).repeat(2), np.tile(meters.ends, 2).ravel()
        entries = meters.admittance.ravel()
        admittance = sparse.csr_matrix((entries, (meters.ends.ravel()[rows], columns)), (n_nodes, n_nodes))
        self._conductance = ((admittance + admittance.conj().T) / 2).tocsr()  # the loss is V^H G V
        loading = entries * np.maximum(meters.per_rating, meters.per_breaker).ravel()[rows]
        self._loading = sparse.csr_matrix((loading, (rows, columns)), (meters.ends.size, n_nodes))
        # About what one small site is worth to the objective.
        self._scale = (
            slopes.per_money * (banks.site_cost + banks.cost.max())
            + slopes.per_mw.sum() * 0.01 * banks.mvar.max()
            + slopes.per_square_pu.sum() * 1e-4
        ) or 1.0

    def proposals(
        self, plan: np.ndarray, pool: np.ndarray, budget: float, max_sites: int, *, in_pairs: bool = False
    ) -> np.ndarray:
        """Promising plans that differ from `plan` (sites, pattern) only at the sites in `pool`.

        The model's search begins with a change to one site, or with `in_pairs` to two.
        """
        banks, order = self._banks, self._banks.order
        responses = self._flows.responses(banks.connected_mvar(plan), pool, order)
        if responses is None:
            return np.empty((0, *plan.shape), dtype=np.int64)
        voltages, relative = responses
        relative *= 1 / self._flows.base_mva
        changes = relative * voltages[:, None]
        gradient, curvature = self._objective_terms(voltages, relative, changes)
        value, slope, low, high = self._limit_terms(voltages, relative, changes, pool)
        model = Model(
            curvature=curvature,
            slope=slope,
            low=low,
            high=high,
            mvar=banks.mvar,
            bank_cost=banks.cost,
            site_cost=banks.site_cost,
            switch_cost=banks.switch_cost,
            max_banks=banks.max_banks,
            monotone=banks.monotone,
            per_money=self._per_money,
            penalty=_PENALTY * self._scale,
            least_gain=_LEAST_GAIN * self._scale,
        )
        used = plan.any(axis=1)
        outside = np.maximum(np.maximum(low - value, value - high), 0).sum(axis=1)
        totals = np.array([0.0, budget - banks.investment(plan[used]).sum(), max_sites - used.sum()])
        start = State(self._rising(plan[pool]), gradient, value, outside, totals)

        moves = self._pair_moves(plan[pool], curvature.sum(axis=0)) if in_pairs else self._moves(plan[pool])
        found, merits = propose(model, start, *moves, _PROPOSALS)
        found = found[np.isfinite(merits)].reshape(-1, banks.n_levels + 1)
        patterns = banks.pattern(found[:, np.argsort(order)], found[:, -1]).reshape(
            -1, len(pool), banks.width
        )
        plans = np.repeat(plan[None], len(patterns), axis=0)
        plans[:, pool] = patterns
        return plans

    def _moves(self, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each adjustment of each site."""
        own = np.flatnonzero(plan.any(axis=1))[:_MOST_FORCED_SITES]
        adjusted = [self._banks.adjusted(plan[site]) for site in own]
        sites = own.repeat(np.array([len(patterns) for patterns in adjusted], dtype=int))
        return sites.reshape(-1, 1), self._rising(np.vstack([plan[:0], *adjusted])[:, None])

    def _pair_moves(self, plan: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Adjust or shift a site, and close one that it interacts with, which is then placed afresh.

        Where a limit binds, no move of one site is both feasible and cheaper, but these often are.
        """
        used, closed = plan.any(axis=1), np.zeros_like(plan[0])
        own, free, alone = np.flatnonzero(used), np.flatnonzero(~used), curvature.diagonal()
        sites, patterns = [], []
        for site in own[:_MOST_FORCED_SITES]:
            others = own[own != site]
            distance = alone[free] - 2 * curvature[site, free]
            for partner in others[np.argsort(-curvature[site, others], kind="stable")[:_PARTNERS]]:
                for pattern in self._banks.adjusted(plan[site]):
                    sites.append((site, partner, -1))
                    patterns.append((pattern, closed, closed))
                for target in free[np.argsort(distance, kind="stable")[:4]]:
                    sites.append((site, partner, target))
                    patterns.append((closed, closed, plan[site]))
        shaped = np.array(patterns, dtype=np.int64).reshape(-1, 3, len(closed))
        return np.array(sites, dtype=np.int64).reshape(-1, 3), self._rising(shaped)

    def _rising(self, patterns: np.ndarray) -> np.ndarray:
        parts = [patterns[..., self._banks.order], self._banks.size(patterns)[..., None]]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))

    def _objective_terms(
        self, voltages: np.ndarray, relative: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient is exact. The curvature takes the voltages as linear in the banks."""
        flat = changes.reshape(-1, changes.shape[2])
        # Viewed as real pairs, a product of two rows is the real part of their inner product.
        drawn = np.ascontiguousarray((self._conductance @ flat.T).T).reshape(changes.shape).view(float)
        gradient = 2 * self._per_loss * (drawn @ voltages.view(float)[:, :, None])
        curvature = self._per_loss * (drawn @ changes.view(float).transpose(0, 2, 1))
        if self._per_square.any():
            vm = np.abs(voltages[:, self._meters.nodes])
            slope = relative.real[:, :, self._meters.nodes] * vm[:, None]
            gradient += 2 * self._per_square * (slope @ (vm - 1)[:, :, None])
            curvature += self._per_square * (slope @ slope.transpose(0, 2, 1))
        return gradient[:, :, 0].copy(), curvature

    def _limit_terms(
        self, voltages: np.ndarray, relative: np.ndarray, changes: np.ndarray, pool: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The value, slope, and low and high limit of each bus voltage and of each loading near its limit."""
        meters = self._meters
        vm = np.abs(voltages[:, meters.nodes])
        watched = np.zeros(len(meters.nodes), dtype=bool)
        watched[np.searchsorted(meters.nodes, self._flows.sites[pool])] = True
        for margin in (vm - meters.low, meters.high - vm):
            watched[margin.min(axis=0).argsort(kind="stable")[self._ranks]] = True
        vm, nodes = vm[:, watched], meters.nodes[watched]
        terms = [vm, relative.real[:, :, nodes] * vm[:, None], meters.low[watched], meters.high[watched]]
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


def _thinning(total: int, count: int) -> np.ndarray:
    """About `count` of the ranks below `total`, dense at first and sparse at the end."""
    if total <= 2 * count:
        return np.arange(total)
    return np.unique(np.geomspace(count // 4, total + count // 4 - 1, count).astype(int)) - count // 4
