"""Switching and steps, as a problem for the search layer. Every vector is solved in full AC."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pp_security import ConvergenceError
from pp_security.search import Problem, Scores, Stop, Vectors, minimize
from pp_security_controls._criteria.sensitivities import Quantities
from pp_security_controls._remedies.case import BOUND_ROUNDING
from pp_security_controls._remedies.situation import Point, Situation
from pp_security_optimizers import Exhaustive, LocalSearch

# Power flows: a space of up to the first is searched whole, and a descent gets the second.
_EXHAUSTIVE, _MOST_FLOWS = 1000, 400
_SHORTLIST, _STEPPED_SHORTLIST, _FEW_PLANS = 4, 4, 10
# Each outweighs all of the next: load without supply, a case without a solution, and violated limits.
_PER_DARK_SHARE, _PER_UNSOLVED = 1e9, 1e3


class Switchings(Problem):
    """A gene for each control of `genes`, whose value numbers its settings.

    Attributes:
        points: The plans that were solved.
    """

    def __init__(self, situation: Situation, genes: np.ndarray, most: int | None, rival: float) -> None:
        """A plan that costs as much as the `rival` is not solved."""
        self._situation, self._genes, self._rival = situation, genes, rival
        self._settings = [situation.offer.settings[gene][0] for gene in genes.tolist()]
        self._place = {gene: place for place, gene in enumerate(genes.tolist())}
        origin = [
            np.searchsorted(values, situation.home[g])
            for values, g in zip(self._settings, genes, strict=True)
        ]
        self._home = np.array(origin, dtype=np.int64)
        super().__init__(
            0, [len(values) - 1 for values in self._settings], origin=self._home, max_changes=most
        )
        self._most = math.inf if most is None else most
        self.points: dict[bytes, Point] = {}

    def _plan(self, vector: Vectors) -> np.ndarray:
        plan = self._situation.home.copy()
        for place in np.flatnonzero(vector != self._home).tolist():
            plan[self._genes[place]] = self._settings[place][vector[place]]
        return plan

    def evaluate(self, vectors: Vectors) -> Scores:
        # The search is run on one thread, so this may keep what it finds.
        situation, scores = self._situation, np.full((2, len(vectors)), np.inf)
        plans = [self._plan(vector) for vector in vectors]
        costs = [situation.offer.costs(situation.home, plan).sum() for plan in plans]
        for row in np.argsort(costs, kind="stable").tolist():
            changes = (vectors[row] != self._home).any()
            if changes and (costs[row] >= self._rival or situation.setting.out_of_time):
                continue
            if (point := situation.evaluate(plans[row]) if changes else situation.start) is None:
                continue
            self.points[vectors[row].tobytes()] = point
            violation = self._violation(point)
            scores[:, row] = costs[row] + 1e-6 * point.n_actions, violation
            if not violation:
                self._rival = min(self._rival, costs[row] + 1e-9)
        return Scores(*scores)

    def _violation(self, point: Point) -> float:
        setting, solver = self._situation.setting, point.solvers[0]
        # A bus without load can be the way to one with.
        n_dark = (~solver.energised[solver.grid.bus_node]).sum() if point.dark_mw else 0
        dark = point.dark_mw / max(setting.demand_mw.sum(), 1e-9) + 1e-5 * n_dark
        return (
            _PER_DARK_SHARE * dark
            + _PER_UNSOLVED * point.n_unsolved
            + min(point.violation, _PER_UNSOLVED / 2)
        )

    def _flipped(self, vector: Vectors, moves: list[tuple[int, ...]]) -> Vectors:
        vectors = np.tile(vector, (len(moves), 1))
        for row, genes in zip(vectors, moves, strict=True):
            places = [self._place[gene] for gene in genes]
            row[places] = 1 - row[places]
        return vectors[(vectors != self._home).sum(axis=1) <= self._most]

    def neighbours(self, vector: Vectors) -> Iterator[Vectors]:
        """Ties that resupply; then one change less; then what the violations point to."""
        if (point := self.points.get(vector.tobytes())) is None:
            return
        wiring, solver = self._situation.setting.wiring, point.solvers[0]
        usable, closed = np.isin(wiring.genes, self._genes), point.plan[wiring.genes] == 1
        batches: list[list[tuple[int, ...]]] = []
        if point.dark_mw:
            ties = wiring.genes[usable & wiring.resupplies(solver, point.plan)]
            batches.append([(gene,) for gene in ties.tolist()])
        changed = np.flatnonzero((vector != self._home) & self._situation.offer.is_switch[self._genes])
        if len(changed) > 1:
            batches.append([(gene,) for gene in self._genes[changed].tolist()])
        for moves in batches:
            if len(vectors := self._flipped(vector, moves)):
                yield vectors
        if point.violation:
            usable &= wiring.live_ends(solver).all(axis=1)
            vectors = self._reliefs(vector, point, usable & ~closed, usable & closed)
            if len(vectors):
                yield vectors

    def _reliefs(self, vector: Vectors, point: Point, ties: np.ndarray, closed: np.ndarray) -> Vectors:
        wiring = self._situation.setting.wiring
        near, by_switch, by_control = _diagnose(self._situation, point)
        moves: list[tuple[int, ...]] = []
        if (ties & wiring.is_radial[wiring.ends].any(axis=1)).any():
            moves += wiring.exchanges(point.solvers[0], ties, closed, near)
        meshed = ~wiring.is_radial[wiring.ends].all(axis=1)
        for group in (ties, closed & meshed):
            helpful = np.flatnonzero(group & (by_switch <= 0))
            best = helpful[np.argsort(by_switch[helpful], kind="stable")[:_SHORTLIST]]
            moves += [(gene,) for gene in wiring.genes[best].tolist()]
        vectors = [self._flipped(vector, moves)]
        stepped = np.flatnonzero(self._situation.offer.is_stepped[self._genes])
        reach = np.abs(by_control * (self._situation.high - self._situation.low))[self._genes[stepped]]
        for place in stepped[np.argsort(-reach, kind="stable")[:_STEPPED_SHORTLIST]].tolist():
            vectors.append(np.tile(vector, (len(self._settings[place]), 1)))
            vectors[-1][:, place] = np.arange(len(self._settings[place]))
        found = np.vstack(vectors)
        return found[(found != self._home).sum(axis=1) <= self._most]


def _diagnose(situation: Situation, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The buses at the violations, and to first order what each switching and each control adds to those."""
    wiring, offer = situation.setting.wiring, situation.offer
    near = np.zeros(len(wiring.is_radial), dtype=bool)
    by_switch, by_control = np.zeros(len(wiring.genes)), np.zeros(len(offer.controls))
    for case, solver, excess in zip(situation.cases, point.solvers, point.excess, strict=True):
        if excess is None:
            near[:] = True
            continue
        rules, grid = case.rules, solver.grid
        rows = np.flatnonzero(excess > case.bound + BOUND_ROUNDING)
        rows = rows[np.argsort(-excess[rows], kind="stable")[:10]]
        if not len(rows):
            continue
        at_buses = rows[(rows >= rules.n_branches) & (rows < rules.n_branches + 2 * rules.n_buses)]
        near[(at_buses - rules.n_branches) % rules.n_buses] = True
        near |= grid.buses.isin(rules.limits.grid.branches.buses[rows[rows < rules.n_branches]].ravel())
        near |= rows.max() >= rules.n_branches + 2 * rules.n_buses
        quantities = Quantities(solver, len(rows))
        quantities.add_limits(rows, rules, excess, offer.max_p_mw)
        try:
            slopes, by_power = (part.sum(axis=0) for part in quantities.slopes(offer.effects))
        except ConvergenceError:
            continue
        by_control += slopes
        by_switch += wiring.estimates(solver, by_power, point.plan, near)
    return near, by_switch, by_control


def search(situation: Situation, most: int | None, rival: float, *, steps: bool) -> list[Point]:
    """Plans of switching alone, or with `steps` of stepped controls too; the best first."""
    offer = situation.offer
    every = np.flatnonzero(situation.usable & ~offer.is_smooth & ~offer.is_resort)
    flows = len(situation.cases) * math.prod(len(offer.settings[gene][0]) for gene in every[:64].tolist())
    genes = every if steps or flows <= _EXHAUSTIVE else every[offer.is_switch[every]]
    if not len(genes) or most == 0:
        return []
    problem = Switchings(situation, genes, most, rival)
    most_plans = max(_MOST_FLOWS // len(situation.cases), _FEW_PLANS)
    if np.isfinite(rival) and not situation.setting.wiring.is_radial[situation.setting.wiring.ends].any():
        # In a meshed grid, only the switchings that the sensitivities favour stand a chance against it.
        most_plans = _FEW_PLANS
    stop = Stop(max_evaluations=None if flows <= _EXHAUSTIVE else most_plans)
    found = minimize(
        problem,
        Exhaustive() if flows <= _EXHAUSTIVE else LocalSearch(),
        stop=stop,
        seed=0,
        keep=1,
        n_jobs=1,
        progress=False,
    )
    if found.partial:
        raise KeyboardInterrupt
    return sorted(problem.points.values(), key=lambda point: (round(point.dark_mw, 9), *point.rank))
