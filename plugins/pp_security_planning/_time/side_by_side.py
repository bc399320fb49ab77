"""The fast way through a block of steps: outage by outage, with all steps at once.

It serves grids whose equations keep their form from step to step. The others are solved step by step.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_security import Solver
from pp_security.limits import Limits
from pp_security.solver.kernels import DEAD, PV, factorize, jacobian, mismatch
from pp_security_planning._criteria import INTACT, LEAST_MW, Criteria
from pp_security_planning._time.kernels import LANES, Extremes, Meters, record, solve_steps
from pp_security_planning._time.worst import Worst

# Below this, a factorisation for each outage costs more than it saves.
_LEAST_STEPS = 16


def applies(intact: Solver, criteria: Criteria) -> bool:
    """Whether no Q limit, regulator or unit's P limit can act, and the nodes stay as they are."""
    has_units = (intact.state.source_on & ~intact.grid.sources.is_slack).any()
    changes_nodes = any(kind in ("bus", "switch") for outage in criteria.outages for kind, _ in outage)
    has_further_checks = len(criteria.normal.switches) or len(criteria.normal.interfaces)
    if changes_nodes or has_further_checks or (has_units and intact.flow.may_share):
        return False
    return _keeps_its_form(intact)


def _keeps_its_form(state: Solver) -> bool:
    system = state.system
    return bool(
        state.regulators is None
        and not len(system.droop)
        and (system.kind[state.grid.n_nodes :] == DEAD).all()
        and (system.regulated == np.arange(len(system.kind))).all()
        and not np.isfinite(system.q_limits[system.kind >= PV]).any()
    )


def solve_block(
    solver: Solver, criteria: Criteria, injections: np.ndarray, sources: np.ndarray, worst: Worst
) -> np.ndarray:
    """Fill `worst`, and return the steps that are still to be solved."""
    count = len(injections)
    grid = solver.grid
    mean = solver.copy()
    everything = np.arange(count)
    mean.set_schedule(injections.mean(axis=0), sources.mean(axis=0))
    if count < _LEAST_STEPS or not mean.try_solve(thorough=False):
        return everything
    block = _Block(mean, injections, sources)
    intact = block.extremes()
    block.solve(mean, INTACT, criteria.normal, intact)
    block.start_from_here()
    after, base = block.extremes(), mean.after(()).solve()
    # A ward's shunt counts as load too.
    steady_mw = mean.demand_mw() - np.maximum(-mean.state.injection_power.real, 0) * grid.base_mva
    demand_mw = np.maximum(-injections.real, 0) * grid.base_mva + steady_mw
    served = _served(mean)
    for number, outage in enumerate(criteria.outages):
        state = base.after(outage)
        if not (state.energised.any() and _keeps_its_form(state) and state.try_solve(thorough=False)):
            return everything
        block.solve(state, number, criteria.after_outage, after)
        lost_mw = demand_mw[:, served & ~_served(state)].sum(axis=1)
        more = lost_mw > worst.steps["lost_load_mw"] + LEAST_MW
        worst.steps["lost_load_mw"][more], worst.steps["lost_load_outage"][more] = lost_mw[more], number

    def by_check(loading: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        packed = np.concatenate([loading, lowest[:, grid.bus_node], highest[:, grid.bus_node]], axis=1)
        return packed.transpose(0, 2, 1).reshape(-1, packed.shape[1])[:count]

    for values, found in ((worst.intact, intact), (worst.after, after)):
        is_seen = np.isfinite(found.lowest)
        voltages = (np.sqrt(np.where(is_seen, squares, np.nan)) for squares in (found.lowest, found.highest))
        values[:] = by_check(100 * np.sqrt(found.loading), *voltages)
    if criteria.outages:
        worst.by[:] = by_check(after.loading_by, after.lowest_by, after.highest_by)
    else:
        worst.after[:] = np.nan
    worst.steps["converged"] = True
    return np.flatnonzero(block.failed.ravel()[:count])


def _served(state: Solver) -> np.ndarray:
    return state.state.injection_on & state.energised[state.grid.injections.node]


class _Block:
    """The steps in packs, of which the last is filled up with copies of the last step."""

    def __init__(self, mean: Solver, injections: np.ndarray, sources: np.ndarray) -> None:
        self._mean, packs = mean, -(-len(injections) // LANES)
        steps = np.minimum(np.arange(packs * LANES), len(injections) - 1)
        self._injections, self._sources = injections[steps], sources[steps]
        self._v = np.zeros((packs, mean.grid.n_nodes, 2, LANES))
        self._start = np.zeros_like(self._v)
        self._start_mean = np.ones(mean.grid.n_nodes, dtype=complex)
        self._start[:, :, 0] = 1.0
        self._intact_power = self._power(mean)
        self.failed = np.zeros((packs, LANES), dtype=bool)

    def extremes(self) -> Extremes:
        return Extremes.of(len(self._v), len(self._mean.grid.branches), self._mean.grid.n_nodes)

    def start_from_here(self) -> None:
        """An outage changes each step's voltages much as it changes those of the mean."""
        self._start = self._v.copy()
        self._start_mean = np.nan_to_num(self._mean.voltages, nan=1.0)

    def _power(self, state: Solver) -> np.ndarray:
        grid, on = state.grid, state.state
        shares = grid.injections.zip_shares * on.injection_on[:, None]

        def by_node(nodes: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            links = sparse.csr_matrix((weights, (nodes, np.arange(len(nodes)))), (grid.n_nodes, len(nodes)))
            return (links @ values.T).reshape(grid.n_nodes, -1, LANES).transpose(1, 0, 2)

        power = np.zeros((len(self._v), 3 if shares[:, 1:].any() else 1, grid.n_nodes, 2, LANES))
        for order in range(power.shape[1]):
            for place, part in enumerate((np.real, np.imag)):
                weights, values = part(shares[:, order]), part(self._injections)
                power[:, order, :, place] = by_node(grid.injections.node, weights, values)
        power[:, 0, :, 0] += by_node(grid.sources.node, 1.0 * on.source_on, self._sources)
        return power

    def solve(self, state: Solver, number: int, limits: Limits, worst: Extremes) -> None:
        """All steps in the switching state of a solver that is solved at their mean."""
        system, work, on, intact = state.system, state.work, state.state, self._mean.state
        ratio = np.nan_to_num(state.voltages) / self._start_mean
        mismatch(system, state.x, work)
        jacobian(system, state.x, work)
        work.lu[:, 1::2] *= np.where(system.kind == DEAD, 1.0, state.x[:, 1])[system.pattern.lu_column, None]
        factorize(system.pattern, work.lu, work.place)
        is_same = (on.injection_on == intact.injection_on).all() and (on.source_on == intact.source_on).all()
        power = self._intact_power if is_same else self._power(state)
        solve_steps(system, work.lu, power, self._start, ratio, self._v, self.failed)
        ends, squared = state.grid.branches.nodes.astype(np.int64), limits.per_rating**2
        meters = Meters(
            rows=np.flatnonzero(on.branch_on & state.energised[ends[:, 0]] & limits.is_rated),
            ends=np.ascontiguousarray(ends),
            admittance=np.ascontiguousarray(on.branch_admittance / on.branch_share[:, None]),
            per_current=np.ascontiguousarray(squared * limits.by_current[:, None]),
            per_power=np.ascontiguousarray(squared * ~limits.by_current[:, None]),
        )
        record(system.kind, meters, self._v, number, worst, self.failed)
