"""Capacitor placement as a `Problem` that any optimizer can search."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver
from pp_security.checks import require_amount, require_choice
from pp_security.flow import Flow, takes_flow
from pp_security.limits import Limit
from pp_security.parallel import chunked
from pp_security.search import Scores, SearchResult, Vectors
from pp_security_capacitors._evaluation import meters
from pp_security_capacitors._evaluation.check import RunppCheck
from pp_security_capacitors._evaluation.flows import Flows
from pp_security_capacitors._evaluation.objectives import (
    BUILT_IN,
    Objective,
    Outcomes,
    find_objective,
    judge,
    slopes_at,
)
from pp_security_capacitors._evaluation.regulated import RegulatedFlows, has_acting_regulators
from pp_security_capacitors._inputs.banks import Banks
from pp_security_capacitors._inputs.clusters import ProfileLevels
from pp_security_capacitors._inputs.levels import PEAK_ALL_YEAR, Levels, read_levels, rising_order
from pp_security_capacitors._inputs.limits import plan_limits
from pp_security_capacitors._inputs.sites import adjacent_sites, candidate_buses
from pp_security_capacitors._report import report
from pp_security_capacitors._result import CapacitorResult
from pp_security_capacitors._search.linear_model import Guide
from pp_security_capacitors._search.space import PlanSpace
from pp_security_optimizers import biased_prior

if TYPE_CHECKING:
    from pandapower import pandapowerNet

BankModel = Literal["shunt", "constant_q"]
PowerFlow = Literal["auto", "sweep", "newton"]

# Violations are rounded up to this, so that the nearest plan buys no bank for a gain too small to measure.
_VIOLATION_STEP_PU = 1e-4
_VOLTAGES_PER_BATCH = 200_000
_POOL_SITES, _POOL_NEAR, _POOL_DRAWN, _MOST_POOLS = 24, 4, 36, 4


class CapacitorProblem(PlanSpace):
    """The problem that `place_capacitors` searches, for `pp_security.search.minimize`.

    It takes that study's options, apart from those of the search. A vector holds, for each candidate bus in
    turn, its step at each level and then, if there are several, the number of its bank size.

    Args:
        guided: Let `neighbours` begin with the moves that a local model of the grid favours. That work is
            not counted as evaluations, so pass False to compare optimizers on power flows alone.

    Attributes:
        buses: The candidate buses.
        levels: The load levels as a table.
        power_flow: "sweep" or "newton".
    """

    @takes_flow()
    def __init__(
        self,
        net: pandapowerNet | Grid,
        *,
        levels: Levels | ProfileLevels = PEAK_ALL_YEAR,
        bank_mvar: float | Sequence[float] = 0.3,
        bank_cost: float | Sequence[float] = 900.0,
        site_cost: float = 1000.0,
        switch_cost: float = 300.0,
        energy_price_per_mwh: float = 60.0,
        capital_recovery_factor: float = 1.0,
        min_vm_pu: Limit = "net",
        max_vm_pu: Limit = "net",
        max_loading_percent: float | None = None,
        candidates: Sequence[int] | None = None,
        forbidden: Sequence[int] | None = None,
        max_banks: int = 10,
        max_sites: int | None = None,
        budget: float | None = None,
        bank_model: BankModel = "shunt",
        enforce_q_lims: bool = False,
        flow: Flow = None,
        power_flow: PowerFlow = "auto",
        objective: str | Objective = "cost",
        guided: bool = True,
        far_moves: bool = True,
    ) -> None:
        for name, value, choices in (
            ("bank_model", bank_model, BankModel),
            ("power_flow", power_flow, PowerFlow),
        ):
            require_choice(name, value, choices)
        table, powers = levels if isinstance(levels, ProfileLevels) else (levels, None)
        self.levels = read_levels(table, energy_price_per_mwh)
        self._recovery = require_amount("capital_recovery_factor", capital_recovery_factor)
        self._objective = find_objective(objective)
        order, monotone = rising_order(self.levels)
        banks = Banks(
            bank_mvar=bank_mvar,
            bank_cost=bank_cost,
            site_cost=site_cost,
            switch_cost=switch_cost,
            max_banks=max_banks,
            order=order,
            monotone=monotone,
        )
        grid = Grid.of(net)
        limits = plan_limits(grid, min_vm_pu, max_vm_pu, max_loading_percent)
        solver = Solver(grid, flow=flow)
        self.buses = candidate_buses(solver, candidates, forbidden)
        nodes = grid.nodes(self.buses)
        batch_size = int(np.clip(_VOLTAGES_PER_BATCH // (grid.n_nodes * len(order)), 4, 256))
        super().__init__(
            banks, adjacent_sites(solver, nodes), max_sites=max_sites, budget=budget, batch_size=batch_size
        )
        exponent = 2 if bank_model == "shunt" else 0
        self._regulated = None
        if has_acting_regulators(solver):
            if power_flow == "sweep":
                raise OptionError("power_flow='sweep' runs no regulators; use 'auto'")
            self._regulated = RegulatedFlows(solver.copy(), self.levels, nodes, exponent, powers)
        # The guide only proposes plans, and does so with the regulators standing still.
        still = Solver(grid, flow=replace(solver.flow, regulate=False)) if self._regulated else solver
        self._flows = Flows(still, self.levels, nodes, exponent, power_flow, powers)
        self.power_flow = "newton" if self._regulated else self._flows.method
        self._meters = meters.meters_of(solver, limits)
        self._check = RunppCheck(grid, self.levels, limits, bank_model, solver.flow, powers)
        self.prior = self._biased_start().repeat(banks.width)
        # The guide makes the far moves itself, unless the objective may depend on what it does not model.
        self._has_far_moves = far_moves and not (guided and self._objective in BUILT_IN)
        self._guide: Guide | None = None
        if guided:
            empty = self.outcomes(np.zeros((1, self.n_genes), dtype=np.int64))
            slopes = slopes_at(self._objective, empty, 1e-3 * banks.mvar.max(), banks.cost.max() or 1.0)
            self._guide = Guide(self._flows, self._meters, banks, slopes)

    def vector(
        self, steps: Mapping[int, int | Sequence[int]], bank_mvar: Mapping[int, float] | None = None
    ) -> Vectors:
        """The vector of a plan given as `{bus: banks}` or `{bus: [banks at each level]}`.

        Args:
            steps: The plan.
            bank_mvar: The size of the banks at each bus, where it is not the first one.
        """
        vector, banks = np.zeros(self.n_genes, dtype=np.int64), self._banks
        for bus, given in steps.items():
            if bus not in self.buses:
                raise OptionError(f"bus {bus!r} is not a candidate")
            counts = np.atleast_1d(given)
            whole = counts.dtype.kind in "iu" and counts.shape in ((1,), (banks.n_levels,))
            if not whole or counts.min() < 0 or counts.max() > banks.max_banks:
                raise OptionError(
                    f"bus {bus} needs a whole number of banks from 0 to max_banks ({banks.max_banks}), or "
                    f"one for each of the {banks.n_levels} levels, not {given!r}"
                )
            size = np.flatnonzero(np.isclose(banks.mvar, (bank_mvar or {}).get(bus, banks.mvar[0])))
            if not len(size):
                raise OptionError(f"the size of the banks at bus {bus} is not one of {banks.mvar.tolist()}")
            self._plans(vector)[self.buses.get_loc(bus)] = banks.pattern(counts[None], size[0] * counts.any())
        return vector

    def outcomes(self, vectors: Vectors) -> Outcomes:
        """Solve a batch of plans at every level."""
        rows, sites = self._used(vectors)
        patterns = self._plans(vectors)[rows, sites]
        mvar = np.zeros((len(vectors), self._n_sites, len(self.levels)))
        mvar[rows, sites] = self._banks.connected_mvar(patterns)
        if self._regulated:
            readings = self._regulated.readings(self._meters, mvar)
        else:
            readings = meters.measure(self._meters, self._flows.solve(mvar))
        return Outcomes(
            levels=self.levels,
            capital_recovery_factor=self._recovery,
            investment=np.bincount(rows, self._banks.investment(patterns), len(vectors)).astype(float),
            mvar=mvar,
            loss_mw=readings[meters.LOSS] * self._flows.base_mva,
            min_vm_pu=readings[meters.MIN_VM],
            max_vm_pu=readings[meters.MAX_VM],
            deviation_pu=readings[meters.DEVIATION],
            max_loading_percent=100 * readings[meters.LOADING],
            violation=readings[meters.VIOLATION],
        )

    def evaluate(self, vectors: Vectors) -> Scores:
        """The objective, and the violation summed over the levels."""
        outcomes = self.outcomes(vectors)
        violation = np.ceil(outcomes.violation.sum(axis=1) / _VIOLATION_STEP_PU) * _VIOLATION_STEP_PU
        return Scores(judge(self._objective, outcomes), violation)

    def result(self, found: SearchResult | Vectors) -> CapacitorResult:
        """The study's result for a search or for any vector, checked with `runpp`."""
        search = found if isinstance(found, SearchResult) else None
        vector = np.asarray(found.vector if isinstance(found, SearchResult) else found)
        fits = vector.shape == (self.n_genes,) and vector.dtype.kind in "iu"
        if not fits or ((vector < 0) | (vector > self.upper)).any():
            raise OptionError(f"a vector of {self.n_genes} whole numbers within their ranges is needed")
        outcomes = self.outcomes(vector[None])
        plan = self._table(self._plans(vector))
        objective = float(judge(self._objective, outcomes)[0])
        return report(plan, self._banks, self._check, outcomes, objective, self.power_flow, search)

    def _table(self, plan: np.ndarray) -> pd.DataFrame:
        banks = self._banks
        used = banks.steps(plan).any(axis=1)
        steps, mvar = banks.steps(plan[used]), banks.mvar[banks.size(plan[used])]
        columns = {
            "banks": steps.max(axis=1),
            "bank_mvar": mvar,
            "mvar": steps.max(axis=1) * mvar,
            "switched": steps.max(axis=1) > steps.min(axis=1),
            "investment": banks.investment(plan[used]),
            **{f"step_{level}": steps[:, level] for level in range(banks.n_levels)},
        }
        return pd.DataFrame(columns, index=self.buses[used])

    def neighbours(self, vector: Vectors) -> Iterator[Vectors]:
        """Yamamoto's three moves, with the guide's around them, and then the far ones."""
        yield from self._guided_moves(vector, self._guide) if self._guide else self._local_moves(vector)
        if self._has_far_moves:
            yield from self._far_moves(vector)

    def _guided_moves(self, vector: Vectors, guide: Guide) -> Iterator[Vectors]:
        """The guide's moves near the plan's sites, Yamamoto's three, and then the guide's wider ones."""
        plan, pools = self._plans(vector), self._pools(vector)

        def proposals(pool: np.ndarray, in_pairs: bool = False) -> Vectors:
            plans = guide.proposals(plan, pool, self._budget, self._max_sites, in_pairs=in_pairs)
            return plans.reshape(-1, self.n_genes)

        nearest = next(pools)
        yield proposals(nearest)
        yield from self._local_moves(vector)
        yield from map(proposals, pools)
        if plan.any(axis=1).sum() > 1:
            yield proposals(nearest, in_pairs=True)

    def _pools(self, vector: Vectors) -> Iterator[np.ndarray]:
        """Groups of sites to model together: the plan's own with their surroundings, and then with others."""
        # The draw follows from the plan, so that a plan always has the same neighbours.
        rng = np.random.default_rng(zlib.crc32(vector.tobytes()))
        own = rng.permutation(np.flatnonzero(self._plans(vector).any(axis=1)))[:_POOL_SITES].tolist()
        near, most_near = list(own), (1 + _POOL_NEAR) * len(own)
        for site in near:
            if len(near) >= most_near:
                break
            near += [other for other in self._adjacent[site].tolist() if other not in near]
        queue = list(dict.fromkeys(near + self._race(1, rng)[0].argsort().tolist()))
        first = len(near) + _POOL_DRAWN // 2
        yield np.array(queue[:first], dtype=np.int64)
        for group in itertools.islice(chunked(queue[first:], _POOL_DRAWN), _MOST_POOLS - 1):
            yield np.array(own + group, dtype=np.int64)

    def _biased_start(self) -> np.ndarray:
        """Yamamoto's weights, from a trial of one fixed bank at each bus."""
        empty, one_bank = np.zeros(self.n_genes, dtype=np.int64), self._banks.fixed()[:1]
        trials = (
            self.evaluate(block[first : first + self.batch_size])
            for block in self._placed(empty, np.arange(self._n_sites), one_bank)
            for first in range(0, len(block), self.batch_size)
        )
        objective, violation = np.hstack([np.array(trial[:2]) for trial in trials])
        return biased_prior(np.lexsort((objective, violation)).argsort())
