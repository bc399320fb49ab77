"""A large program, solved over the few variables and rows that matter.

A variable joins when the shadow prices show that it is worth an action, and a row when a step passes it.
That keeps HiGHS quick on a large grid, and keeps trifling actions out of a plan.
"""

from __future__ import annotations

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
_PASSED = 1e-7


class Shortlist:
    """The variables and rows of a program that are in use.

    Attributes:
        variables, rows: Masks.
    """

    def __init__(self, program: Program, home: np.ndarray, variables: np.ndarray, local: np.ndarray) -> None:
        """`home` is the step that undoes the plan. A `local` variable never joins as one of a crowd."""
        self._program, self._local = program, local
        self._at_home, self._at_rest = program.costs_at(home), program.costs_at(np.zeros(len(home)))
        self.variables = variables | (home != 0) | (len(home) <= _FEW_VARIABLES)
        self.rows = (program.room < 1e-3) & ~program.repeats

    def solve(self, *, grows: bool = True) -> Step | None:
        """The best step. Unless the list `grows`, no variable joins."""
        program, step, batch = self._program, None, _FIRST_BATCH
        for _ in range(_ROUNDS):
            self._add_rows_within_reach()
            if (found := solve(program.part(self.variables, self.rows))) is None:
                break
            step = self._of_all(found)
            passed = self._passed(step)
            joining = self._worth_joining(step)[:batch] if grows else []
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

    def burden(self, step: Step) -> np.ndarray:
        """What a unit of each variable costs through the rows, at a step's shadow prices."""
        assert step.prices is not None
        prices, balances = np.split(step.prices, [len(self.rows)])
        return prices @ self._program.slopes + balances @ self._program.balance

    def cost(self, step: Step) -> float:
        """The size of the plan's cost after a step, as a measure for what is trifling."""
        costs = self._program.costs_at(step.change) - self._at_home
        return max(abs(costs.sum()), _LEAST_NET_SHARE * np.abs(costs).sum())

    def _worth_joining(self, step: Step) -> np.ndarray:
        """The best first. What the shadow prices promise is the most that a variable can save."""
        program = self._program
        promise = self._at_rest - (program.costs + self.burden(step)[:, None] * program.knots).min(axis=1)
        promise[self.variables] = 0.0
        stake = self.cost(step) + program.penalty * step.violation + 1e-9
        # Many faint effects of distant voltage controls add up in the linear model, and not in the grid.
        promise[self._local & (promise < _WORTH_ONE * stake)] = 0.0
        order = np.argsort(-promise, kind="stable")
        promise = promise[order]
        left_out = np.cumsum(promise[::-1])[::-1]
        return order[(promise >= _WORTH_ONE * stake) | (left_out > _WORTH_ALL * stake)]
