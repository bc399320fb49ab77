"""One linear program: the cheapest step that keeps linearised limits, or comes nearest to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

# A rule by nodes, unlike one by the clock, gives the same plan each time.
_WHOLE_NUMBERS = {"node_limit": 200, "mip_rel_gap": 0.005}


@dataclass(frozen=True, eq=False)
class Program:
    """Find a step d with `slopes` d <= `room` and `balance` d = 0.

    Attributes:
        knots, costs: A row for each variable: steps, rising from the least to the greatest, and what each
            costs. Between them the cost is linear.
        repeats: Whether a row restates another's limit, and so does not add to a step's violation.
        penalty: What it costs to pass a row by one.
    """

    knots: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray
    room: np.ndarray
    balance: np.ndarray
    repeats: np.ndarray
    penalty: float

    def part(self, variables: np.ndarray, rows: np.ndarray) -> Program:
        """With some of the rows, and the other variables standing still."""
        return Program(
            self.knots[variables],
            self.costs[variables],
            self.slopes[rows][:, variables],
            self.room[rows],
            self.balance[:, variables],
            self.repeats[rows],
            self.penalty,
        )

    def costs_at(self, change: np.ndarray) -> np.ndarray:
        """What each variable costs at a step."""
        widths = np.diff(self.knots, axis=1)
        filled = np.clip((change[:, None] - self.knots[:, :-1]) / np.maximum(widths, 1e-300), 0.0, 1.0)
        return self.costs[:, 0] + (filled * np.diff(self.costs, axis=1)).sum(axis=1)

    def step(self, change: np.ndarray, prices: np.ndarray | None = None) -> Step:
        gain = (self.costs_at(np.zeros(len(change))) - self.costs_at(change)).sum()
        passed = (self.slopes @ change - self.room)[~self.repeats]
        return Step(change, float(gain), float(passed.clip(0).sum()), prices)


@dataclass(frozen=True, eq=False)
class Choice:
    """Which variables may leave `home`: at most `most` of the `candidates`, each at its `price`."""

    candidates: np.ndarray
    home: np.ndarray
    price: np.ndarray
    most: float


@dataclass(frozen=True, eq=False)
class Step:
    """The answer to a program.

    Attributes:
        gain: What it saves against no step.
        violation: What the rows are still passed by.
        prices: The shadow price of each row, and then of each balance. Whole numbers have none.
    """

    change: np.ndarray
    gain: float
    violation: float
    prices: np.ndarray | None


class _Matrices:
    """A program as HiGHS takes it: `within` x <= `upper`, `equal` x = `target`.

    The columns are the steps, their segments, what each row is passed by, and the choices.
    """

    def __init__(self, program: Program, choice: Choice | None) -> None:
        knots, (n_rows, n) = program.knots, program.slopes.shape
        widths = np.diff(knots, axis=1)
        real = widths > 1e-12
        prices = np.where(real, np.diff(program.costs, axis=1) / np.where(real, widths, 1.0), -np.inf)
        # Segments are filled cheapest first, so a curve that bends down is taken as straight there.
        prices = np.maximum.accumulate(prices, axis=1)
        owner, prices, widths = np.nonzero(real)[0], prices[real], widths[real]
        fees = choice.price if choice else np.empty(0)
        # Midway between the prices and the penalty, so that HiGHS's tolerances blur neither.
        usual = np.abs(prices[prices != 0]).mean() if prices.any() else program.penalty
        self.unit = max(usual, 1e-7 * program.penalty)
        self.objective = (
            np.concatenate([np.zeros(n), prices, np.full(n_rows, program.penalty), fees]) / self.unit
        )
        self.low = np.concatenate([knots[:, 0], np.zeros(len(self.objective) - n)])
        self.high = np.concatenate([knots[:, -1], widths, np.full(n_rows, np.inf), np.ones(len(fees))])
        self.first_choice = n + len(owner) + n_rows

        rows = np.arange(n_rows)
        variables = np.arange(n)
        n_balances = len(program.balance)
        self.equal = self._matrix(
            n_balances + n,
            _entries(program.balance),
            (n_balances + variables, variables, np.ones(n)),
            (n_balances + owner, n + np.arange(len(owner)), np.full(len(owner), -1.0)),
        )
        self.target = np.concatenate([np.zeros(n_balances), knots[:, 0]])
        entries = [_entries(program.slopes), (rows, n + len(owner) + rows, np.full(n_rows, -1.0))]
        upper = [program.room]
        if choice:
            chosen, count = choice.candidates, len(fees)
            flags = self.first_choice + np.arange(count)
            for side, sign in enumerate((-1.0, 1.0)):
                places = n_rows + side * count + np.arange(count)
                reach = np.abs(knots[chosen, -side] - choice.home)
                entries += [(places, chosen, np.full(count, sign)), (places, flags, -reach)]
                upper.append(sign * choice.home)
            entries.append((np.full(count, n_rows + 2 * count), flags, np.ones(count)))
            upper.append(np.array([choice.most]))
        self.upper = np.concatenate(upper)
        self.within = self._matrix(len(self.upper), *entries)

    def _matrix(self, n_rows: int, *entries: tuple[np.ndarray, ...]) -> sparse.coo_array:
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.coo_array((values, (rows, columns)), shape=(n_rows, len(self.objective)))


def _entries(dense: np.ndarray) -> tuple[np.ndarray, ...]:
    rows, columns = np.nonzero(np.abs(dense) > 1e-9)
    return rows, columns, dense[rows, columns]


def solve(program: Program) -> Step | None:
    """None if HiGHS finds nothing."""
    if not len(program.knots):
        return program.step(
            np.empty(0), np.append(program.penalty * (program.room < 0), np.zeros(len(program.balance)))
        )
    given = _Matrices(program, None)
    found = linprog(
        given.objective,
        given.within,
        given.upper,
        given.equal,
        given.target,
        np.column_stack([given.low, given.high]),
        options={"presolve": False},
    )
    if found.x is None:
        return None
    marginals = np.concatenate([found.ineqlin.marginals, found.eqlin.marginals[: len(program.balance)]])
    return program.step(found.x[: len(program.knots)], -given.unit * marginals)


def solve_whole(program: Program, whole: np.ndarray, choice: Choice | None = None) -> Step | None:
    """With whole numbers for the variables of the mask `whole`."""
    given = _Matrices(program, choice)
    integrality = np.zeros(len(given.objective))
    integrality[: len(whole)] = whole
    integrality[given.first_choice :] = 1
    found = milp(
        given.objective,
        integrality=integrality,
        bounds=Bounds(given.low, given.high),
        constraints=[
            LinearConstraint(given.within, -np.inf, given.upper),
            LinearConstraint(given.equal, given.target, given.target),
        ],
        options=dict(_WHOLE_NUMBERS),
    )
    if found.x is None:
        return None
    change = found.x[: len(whole)]
    if choice:
        stays = found.x[given.first_choice :] < 0.5
        change[choice.candidates[stays]] = choice.home[stays]
    return program.step(change)
