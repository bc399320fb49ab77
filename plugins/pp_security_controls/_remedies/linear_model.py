"""The linear program for a step from a solved point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_security_controls._criteria.rules import shared_parts
from pp_security_controls._criteria.sensitivities import Quantities
from pp_security_controls._remedies.program import Choice, Program, Step, solve_whole
from pp_security_controls._remedies.reactive import Reactive
from pp_security_controls._remedies.shortlist import Shortlist
from pp_security_controls._remedies.situation import Point, Situation
from pp_security_controls._remedies.step_costs import Axes, StepCosts

# A limit is watched from this excess on: 95 % of a rating, or 0.01 pu from a voltage limit.
_NEAR = -0.05
_NEW_ROWS, _CASES_PER_LIMIT, _WEAK_BUSES, _FURTHER_CANDIDATES = 40, 2, 5, 12
_TANGENTS_RAD = (-0.5, -0.15, -0.03, 0.03, 0.15, 0.5)
# A repair aims inside a limit by this share of what it is passed by, up to the second figure.
_DEEPER, _MOST_DEEPER = 0.2, 3e-4


def watch(situation: Situation, point: Point) -> None:
    """Add the limits that are near or passed, each in the few cases that strain it most."""
    cases = situation.cases
    over = np.array(
        [
            np.full(len(case.bound), -np.inf) if excess is None else excess - case.bound
            for case, excess in zip(cases, point.excess, strict=True)
        ]
    )
    for row, case in zip(over, cases, strict=True):
        row[case.watched] = -np.inf
    if len(cases) > _CASES_PER_LIMIT:
        over[over < np.partition(over, -_CASES_PER_LIMIT, axis=0)[-_CASES_PER_LIMIT]] = -np.inf
    for row, case in zip(over, cases, strict=True):
        near = np.flatnonzero(row > (_NEAR if len(cases) == 1 else _NEAR / 4))
        case.watched[near[np.argsort(-row[near], kind="stable")[:_NEW_ROWS]]] = True


class LinearModel:
    """The watched limits as linear functions of some controls, and then of the balancing units' MW.

    A stepped control is counted in its steps, and a continuous one in shares of its range.

    Attributes:
        genes: The controls that are variables.
        drop: The rows of `slopes` that give the fall of the weakest voltages, if the point is `fragile`.
    """

    def __init__(self, situation: Situation, point: Point, free: np.ndarray, *, fragile: bool) -> None:
        self._situation, self._point, offer = situation, point, situation.offer
        self.genes = genes = np.flatnonzero(free & ~np.isin(offer.source, point.units))
        self._stepped = offer.is_stepped[genes]
        self._size = ((situation.high - situation.low) / offer.n_steps)[genes]
        self._base_mva = situation.setting.grid.base_mva
        self._reactive = Reactive(situation, point, genes, fragile=fragile)
        self._centre = self._reactive.centre
        self._home = self._offsets(situation.home)
        self._is_tangent: list[bool] = []
        slopes, room, drops = [], [], []
        for place in range(len(situation.cases)):
            if point.excess[place] is not None:
                own_slopes, own_room, drop = self._linearise(place, fragile)
                slopes.append(own_slopes)
                room.append(own_room)
                drops.append(drop)
        self._add_unit_limits(slopes, room)
        self._slopes = np.vstack(slopes)
        self._room = np.concatenate(room)
        self.drop = np.vstack(drops)

    def _linearise(self, place: int, fragile: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        situation, point = self._situation, self._point
        case, solver, excess = situation.cases[place], point.solvers[place], point.excess[place]
        assert excess is not None
        rows = np.flatnonzero(case.watched & np.isfinite(excess))
        weak = _weakest(situation, point, place) if fragile else np.empty(0, dtype=np.int64)
        units = point.units if place == 0 else point.units[:0]
        nodes = self._reactive.nodes if place == 0 else units
        solver = self._reactive.solver if place == 0 else solver
        case.strained |= case.watched & (excess > case.bound)
        round_rows = rows[(rows < case.rules.n_branches) & case.strained[rows]]
        first_across = len(rows) + len(weak)
        first_q = first_across + len(round_rows)
        count = first_q + len(nodes) + len(units)
        slopes = np.empty((0, len(self.genes) + len(point.units)))
        if count:
            quantities = Quantities(solver, count)
            quantities.add_limits(rows, case.rules, excess, situation.offer.max_p_mw)
            for number, node in enumerate(weak.tolist(), len(rows)):
                quantities.add_voltage(number, node, -1.0)
            quantities.add_across(first_across, round_rows, case.rules, excess)
            quantities.add_reactive(first_q, nodes)
            for number, unit in enumerate(units.tolist(), count - len(units)):
                quantities.add_balance(number, unit)
            by_control, by_power = quantities.slopes(situation.offer.effects)
            by_unit = (
                by_power[:, solver.grid.sources.node[point.units]].real * solver.state.source_on[point.units]
            )
            # The last row is the shortfall, which no unit's schedule changes.
            by_unit[: len(rows)][rows == len(excess) - 1] = 0.0
            slopes = np.hstack([by_control[:, self.genes] * self._size, by_unit])
        if place == 0:
            self._q_slopes = slopes[first_q : first_q + len(nodes)]
            self._balance = slopes[count - len(units) :]
            # A slack that holds its angle has no say in the equations: its output is what is left.
            own = self._balance[:, len(self.genes) :]
            own -= np.diag(np.abs(np.diag(own)) < 0.5)
        # A voltage that a unit holds right on its limit may stay there.
        aim = np.where(np.abs(excess - case.bound) < 1e-9, case.bound, case.aim)
        # A rating is a circle in P and Q. Further tangents keep a step from sliding along the first.
        along, across = slopes[np.searchsorted(rows, round_rows)], slopes[first_across:first_q]
        tangents = [np.cos(angle) * along + np.sin(angle) * across for angle in _TANGENTS_RAD]
        room = [1 + aim[round_rows] - np.cos(angle) * (1 + excess[round_rows]) for angle in _TANGENTS_RAD]
        self._is_tangent += [False] * len(rows) + [True] * len(round_rows) * len(tangents)
        return (
            np.vstack([slopes[: len(rows)], *tangents]),
            np.concatenate([aim[rows] - excess[rows], *room]),
            slopes[len(rows) : first_across],
        )

    def _add_unit_limits(self, slopes: list[np.ndarray], room: list[np.ndarray]) -> None:
        point, n = self._point, len(self.genes)
        limits = (self._situation.unit_limits[point.units] - point.outputs_mw[:, None]) / self._base_mva
        if len(controls := shared_parts(point.solvers[0])[:, 0]) and self._situation.shared_mw:
            leeway = 0.5 * self._situation.shared_mw / self._base_mva
            limits[-len(controls) :] += leeway * np.array([-1, 1]) - point.solvers[0].x[controls, :1]
        for side, sign in enumerate((-1.0, 1.0)):
            bounded = np.isfinite(limits[:, side])
            slopes.append(sign * np.eye(len(point.units), n + len(point.units), n)[bounded])
            room.append(sign * limits[bounded, side])
            bounded = np.isfinite(self._reactive.room[:, side])
            slopes.append(sign * self._q_slopes[bounded])
            room.append(self._reactive.room[bounded, side])

    def _offsets(self, plan: np.ndarray) -> np.ndarray:
        """A plan as a step from the point."""
        offer, genes = self._situation.offer, self.genes
        offsets = (plan - self._centre)[genes] / self._size
        steps = offer.positions(plan) - offer.positions(self._point.plan)
        offsets[self._stepped] = np.trunc(steps[genes[self._stepped]])
        return offsets

    def plan(self, step: Step) -> np.ndarray:
        situation, genes = self._situation, self.genes
        plan, change = self._centre.copy(), step.change[: len(genes)]
        plan[genes] = np.clip(plan[genes] + change * self._size, situation.low[genes], situation.high[genes])
        plan[genes[self._stepped]] = self._point.plan[genes[self._stepped]]
        for place in np.flatnonzero(self._stepped & (change.round() != 0)).tolist():
            values = situation.offer.settings[genes[place]][0]
            plan[genes[place]] = values[
                np.searchsorted(values, self._point.plan[genes[place]]) + round(change[place])
            ]
        held = genes[self._reactive.places]
        plan[held] = self._reactive.set_points(plan[held], self._q_slopes @ step.change)
        at_home = genes[np.abs(plan - situation.home)[genes] < 1e-7 * self._size]
        plan[at_home] = situation.home[at_home]
        return plan

    def _program(self, radius: np.ndarray, drop_pu: float, repair: bool) -> Program:
        situation, point, genes = self._situation, self._point, self.genes
        low = self._offsets(np.maximum(situation.low, self._centre - radius))
        high = self._offsets(np.minimum(situation.high, self._centre + radius))
        axes = Axes(genes, self._centre[genes], self._size, low, self._home, high)
        costs = StepCosts(situation, point, axes, self._reactive.idle, self._balance)
        knots, prices = costs.of_any_change() if repair else costs.of_the_plan()
        room = self._room
        if repair:
            # What the last step missed by, the next may miss by too.
            room = room + np.clip(_DEEPER * room, -_MOST_DEEPER, 0.0)
        holds_drop = self.drop if np.isfinite(drop_pu) else self.drop[:0]
        repeats = np.zeros(len(room) + len(holds_drop), dtype=bool)
        repeats[: len(self._is_tangent)] = self._is_tangent
        return Program(
            knots=knots,
            costs=prices,
            slopes=np.vstack([self._slopes, holds_drop]),
            room=np.concatenate([room, np.full(len(holds_drop), drop_pu)]),
            balance=self._balance,
            repeats=repeats,
            penalty=costs.penalty,
        )

    def step(self, radius: np.ndarray, listed: np.ndarray, drop_pu: float, *, repair: bool) -> Step | None:
        """The best step within `radius` of each control. With `repair`, the least that keeps the limits.

        `listed` is a mask of the controls to start with. Those that prove useful are entered in it.
        """
        if not len(self.genes):
            return None
        program = self._program(radius, drop_pu, repair)
        situation, point, genes = self._situation, self._point, self.genes
        units_home = (situation.dispatch_mw[point.units] - point.outputs_mw) / self._base_mva
        shortlist = Shortlist(
            program,
            np.append(self._home, units_home),
            self._with_units(listed[genes], True),
            is_action=self._with_units(~self._reactive.idle, False),
            is_local=self._with_units(situation.offer.power_mw[genes] == 0, False),
        )
        step = shortlist.solve() if repair else shortlist.solve_with_fees(situation.pricing.fee, point.fee)
        listed[genes] = shortlist.variables[: len(genes)]
        step = step and shortlist.rounded(step, self._with_units(self._stepped, False))
        return step and replace(step, gain=shortlist.gain(step))

    def hold_q_limits(self, step: Step) -> bool:
        """Have later models hold the Q limits of the set points that a step moves. True if any is new."""
        new = self.genes[self._reactive.unheld & (np.abs(step.change[: len(self.genes)]) > 1e-7)]
        self._situation.holds_q[new] = True
        return bool(len(new))

    def _with_units(self, by_gene: np.ndarray, value: bool) -> np.ndarray:
        return np.append(by_gene, np.full(len(self._point.units), value))

    def select(self, most: float) -> np.ndarray | None:
        """The plan with the best few actions: at most `most`, and none that is not worth its fixed cost."""
        offer, genes = self._situation.offer, self.genes
        program = self._program(np.full(len(offer.controls), np.inf), np.inf, False)
        n = len(genes)
        home = self._home
        # Besides what has moved, what could do most for the limits that bind, balanced by the slack.
        binding = self._slopes[self._room < 1e-3]
        net = binding[:, :n] + binding[:, n:] @ self._balance[:, :n]
        ends = program.knots[:n, [0, -1]] - home[:, None]
        relief = np.maximum(-net.sum(axis=0)[:, None] * ends, 0).max(axis=1)
        moved = np.abs(net).sum(axis=0) * np.abs(home)
        candidates = np.union1d(
            np.argsort(-relief, kind="stable")[:_FURTHER_CANDIDATES],
            np.flatnonzero(home)[np.argsort(-moved[home != 0], kind="stable")][
                : int(min(most, n)) + 2 * _FURTHER_CANDIDATES
            ],
        )
        knots, costs = program.knots.copy(), program.costs.copy()
        others = np.setdiff1d(np.arange(n), candidates)
        knots[others], costs[others] = home[others, None], 0.0
        fees = offer.fixed[genes[candidates]] * offer.weight[genes[candidates]]
        whole = self._with_units(self._stepped, False)
        step = solve_whole(
            replace(program, knots=knots, costs=costs),
            whole,
            Choice(candidates, home[candidates], fees, most),
        )
        return None if step is None else self.plan(step)


def _weakest(situation: Situation, point: Point, place: int) -> np.ndarray:
    """The nodes whose voltage is lowest, or has fallen most since the intact grid."""
    solver, setting = point.solvers[place], situation.setting
    vm_pu = np.abs(solver.voltages)[solver.grid.bus_node]
    usual = np.abs(setting.intact.voltages)[setting.grid.bus_node] if setting.solves else 1.0
    nodes = solver.grid.bus_node[
        np.argsort(vm_pu - usual, kind="stable")[: int(np.isfinite(vm_pu - usual).sum())]
    ]
    return np.array(list(dict.fromkeys(nodes.tolist()))[:_WEAK_BUSES], dtype=np.int64)
