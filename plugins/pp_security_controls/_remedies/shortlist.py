"""A large program, solved over the few variables and rows that matter.

A variable joins when the shadow prices show that it is worth an action, and a row when a step passes it.
That keeps HiGHS quick on a large grid, and keeps trifling actions out of a plan.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_security_controls._remedies.program import Program, Step, solve, solve_whole

_ROUNDS, _FIRST_BATCH = 12, 10
# A program of up to this many variables has them all from the start, and one of this many entries its rows.
_FEW_VARIABLES, _FEW_ENTRIES = 12, 1500
# Shares of the plan's cost: what one variable must promise to save, or else all that are left out together.
_WORTH_ONE, _WORTH_ALL = 0.01, 0.05
# Savings that are set against the costs count for at least this share.
_LEAST_NET_SHARE = 0.1
_PASSED = _MOVED = 1e-7
# A fee is spread over no less than this share of a variable's reach.
_LEAST_SIZE = 0.01


class Shortlist:
    """The variables and rows of a program that are in use.

    Attributes:
        variables, rows: Masks.
    """

    def __init__(
        self,
        program: Program,
        home: np.ndarray,
        variables: np.ndarray,
        *,
        is_action: np.ndarray,
        is_local: np.ndarray,
    ) -> None:
        """`home` is the step that undoes the plan. A local variable never joins as one of a crowd."""
        self._program, self._home, self._is_action, self._is_local = program, home, is_action, is_local
        self._plain, self._at_home = program, program.costs_at(home)
        self._fee = 0.0
        self.variables = variables | (home != 0) | (len(home) <= _FEW_VARIABLES)
        self.rows = (program.room < 1e-3) & ~program.repeats

    def solve_with_fees(self, fee_of: Callable[[float], float], fee: float) -> Step | None:
        """The best step, if each action also costs a `fee`, which `fee_of` gives for a plan's cost.

        A fee is no linear cost. It is spread over the size that the action has, so a small one is dear, and
        goes unless it is needed. New actions are sized by a first answer.
        """
        self._spread(fee, np.zeros(len(self._home)))
        if (step := self.solve(fee=fee_of(0.0))) is None:
            return None
        steps, acts = [step], self._acts(step.change)
        self._fee = fee_of(self._cost(step))
        if acts.sum() > 1 and (acts & (self._home == 0)).any():
            self._spread(self._fee, step.change)
            steps += filter(None, [self.solve(grows=False)])
        return min(steps, key=lambda one: self._plain.penalty * one.violation - self.gain(one))

    def gain(self, step: Step) -> float:
        """What a step saves against none, with each action's whole fee."""
        fewer = self._acts(np.zeros(len(self._home))).sum() - self._acts(step.change).sum()
        return self._plain.step(step.change).gain + self._fee * fewer

    def _acts(self, change: np.ndarray) -> np.ndarray:
        return self._is_action & (np.abs(change - self._home) > _MOVED)

    def _spread(self, fee: float, change: np.ndarray) -> None:
        away = np.abs(self._plain.knots - self._home[:, None])
        size, reach = np.abs(change - self._home), away.max(axis=1)
        size = np.maximum(np.where(size > _MOVED, size, reach), _LEAST_SIZE * reach + _MOVED)
        fees = (fee * self._is_action / size)[:, None] * away
        self._program = replace(self._plain, costs=self._plain.costs + fees)

    def solve(self, *, grows: bool = True, fee: float = 0.0) -> Step | None:
        """The best step. If the list `grows`, variables join that promise more than the `fee`."""
        program, step, batch = self._program, None, _FIRST_BATCH
        for _ in range(_ROUNDS):
            self._add_rows_within_reach()
            if (found := solve(program.part(self.variables, self.rows))) is None:
                break
            step = self._of_all(found)
            passed = self._passed(step)
            joining = self._worth_joining(step, fee)[:batch] if grows else np.empty(0, dtype=np.int64)
            if not (passed.any() or len(joining)):
                break
            self.rows |= passed
            self.variables[joining] = True
            batch += len(joining) // 2
        return step

    def rounded(self, step: Step, whole: np.ndarray) -> Step | None:
        """With whole numbers for a mask of variables. Only those beside the fractional answer are tried."""
        if not (whole & (np.abs(step.change - step.change.round()) > 1e-6)).any():
            return step
        program = self._program
        ends = np.floor(step.change + 1e-6)[:, None], np.ceil(step.change - 1e-6)[:, None]
        knots = np.where(whole[:, None], np.clip(program.knots, *ends), program.knots)
        costs = np.column_stack([program.costs_at(column) for column in knots.T])
        near = replace(program, knots=knots, costs=costs)
        while found := solve_whole(near.part(self.variables, self.rows), whole[self.variables]):
            found = self._of_all(found)
            if not (passed := self._passed(found)).any():
                break
            self.rows |= passed
        return found

    def _add_rows_within_reach(self) -> None:
        """Where they are few, a row too many costs less than solving again."""
        slopes, ends = self._program.slopes[:, self.variables], self._program.knots[self.variables]
        reached = np.maximum(slopes * ends[:, 0], slopes * ends[:, -1]).sum(axis=1) > self._program.room
        if reached.sum() * len(ends) <= _FEW_ENTRIES:
            self.rows |= reached

    def _passed(self, step: Step) -> np.ndarray:
        return ~self.rows & (self._program.slopes @ step.change > self._program.room + _PASSED)

    def _of_all(self, part: Step) -> Step:
        change, prices = np.zeros(len(self.variables)), None
        change[self.variables] = part.change
        if part.prices is not None:
            prices = np.zeros(len(self.rows) + len(self._program.balance))
            prices[np.append(self.rows, np.ones(len(self._program.balance), dtype=bool))] = part.prices
        return self._program.step(change, prices)

    def _cost(self, step: Step) -> float:
        """The size of the plan's cost after a step, as a measure for what is trifling."""
        costs = self._plain.costs_at(step.change) - self._at_home
        return max(abs(costs.sum()), _LEAST_NET_SHARE * np.abs(costs).sum())

    def _worth_joining(self, step: Step, fee: float) -> np.ndarray:
        """The best first. What the shadow prices promise is the most that a variable can save."""
        assert step.prices is not None
        program, (prices, balances) = self._plain, np.split(step.prices, [len(self.rows)])
        burden = prices @ program.slopes + balances @ program.balance
        promise = self._at_home - fee - (program.costs + burden[:, None] * program.knots).min(axis=1)
        promise[self.variables | (promise < 0)] = 0.0
        stake = self._cost(step) + program.penalty * step.violation + 1e-9
        # Many faint effects of distant voltage controls add up in the linear model, and not in the grid.
        promise[self._is_local & (promise < _WORTH_ONE * stake)] = 0.0
        order = np.argsort(-promise, kind="stable")
        promise = promise[order]
        left_out = np.cumsum(promise[::-1])[::-1]
        return order[(promise >= _WORTH_ONE * stake) | (left_out > _WORTH_ALL * stake)]
