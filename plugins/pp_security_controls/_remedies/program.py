"""One linear program: the cheapest step that keeps linearised limits, or comes nearest to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

# Passing a limit by this share costs as much as using every control in full.
_WORTH_EVERYTHING = 1e-3
# A rule by nodes, unlike one by the clock, gives the same plan each time.
_WHOLE_NUMBERS = {"node_limit": 200, "mip_rel_gap": 0.005}


@dataclass(frozen=True, eq=False)
class Program:
    """Find a step d with `slopes` d <= `room` and `balance` d = 0.

    Attributes:
        knots, costs: A row for each variable: steps, rising from the least to the greatest, and what each
            costs. Between them the cost is linear.
        repeats: The rows that restate another's limit, and so do not add to a step's violation.
    """

    knots: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray
    room: np.ndarray
    balance: np.ndarray
    repeats: np.ndarray


@dataclass(frozen=True, eq=False)
class Choice:
    """Which variables may leave `home`: at most `most` of the `candidates`, each at its `price`."""

    candidates: np.ndarray
    home: np.ndarray
    price: np.ndarray
    most: float


@dataclass(frozen=True, eq=False)
class Step:
    """`gain` is what it saves against no step, and `violation` what the rows are still passed by."""

    change: np.ndarray
    gain: float
    violation: float


def solve(program: Program, whole: np.ndarray | None = None, choice: Choice | None = None) -> Step | None:
    """With whole numbers for the variables of the mask `whole`. None if HiGHS finds nothing."""
    knots, (n_rows, n) = program.knots, program.slopes.shape
    widths = np.diff(knots, axis=1)
    real = widths > 1e-12
    prices = np.where(real, np.diff(program.costs, axis=1) / np.where(real, widths, 1.0), -np.inf)
    # Segments are filled cheapest first, so a curve that bends down is taken as straight there.
    prices = np.maximum.accumulate(prices, axis=1)
    owner, prices, widths = np.nonzero(real)[0], prices[real], widths[real]
    unit = np.abs(prices[prices != 0]).mean() if prices.any() else 1.0
    chosen = choice.candidates if choice else np.empty(0, dtype=np.int64)
    fees = choice.price if choice else np.empty(0)
    penalty = max((np.abs(prices) @ widths + fees.sum()) / unit, 1.0) / _WORTH_EVERYTHING

    # The columns are the steps, their segments, what each row is passed by, and the choices.
    first_slack, first_choice = n + len(owner), n + len(owner) + n_rows
    dense = np.vstack([program.slopes, program.balance])
    rows, columns = np.nonzero(np.abs(dense) > 1e-9)
    entries = [
        (rows, columns, dense[rows, columns]),
        (np.arange(n_rows), first_slack + np.arange(n_rows), np.full(n_rows, -1.0)),
        (len(dense) + np.arange(n), np.arange(n), np.ones(n)),
        (len(dense) + owner, n + np.arange(len(owner)), np.full(len(owner), -1.0)),
    ]
    zeros = np.zeros(len(program.balance))
    lower, upper = [np.full(n_rows, -np.inf), zeros, knots[:, 0]], [program.room, zeros, knots[:, 0]]
    if choice:
        count, flags = len(chosen), first_choice + np.arange(len(chosen))
        for side, sign in enumerate((-1.0, 1.0)):
            places = len(dense) + n + side * count + np.arange(count)
            reach = np.abs(knots[chosen, -side] - choice.home)
            entries += [(places, chosen, np.full(count, sign)), (places, flags, -reach)]
            upper.append(sign * choice.home)
        entries.append((np.full(count, len(dense) + n + 2 * count), flags, np.ones(count)))
        upper.append(np.array([choice.most]))
        lower.append(np.full(2 * count + 1, -np.inf))
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    objective = np.concatenate([np.zeros(n), prices / unit, np.full(n_rows, penalty), fees / unit])
    shape = sum(map(len, upper)), len(objective)
    integrality = np.zeros(len(objective))
    integrality[:n], integrality[first_choice:] = 0 if whole is None else whole, 1
    found = milp(
        objective,
        integrality=integrality,
        bounds=Bounds(
            np.concatenate([knots[:, 0], np.zeros(len(objective) - n)]),
            np.concatenate([knots[:, -1], widths, np.full(n_rows, np.inf), np.ones(len(chosen))]),
        ),
        constraints=LinearConstraint(
            sparse.csc_array((values, (rows, columns)), shape=shape),
            np.concatenate(lower),
            np.concatenate(upper),
        ),
        options=dict(_WHOLE_NUMBERS) if integrality.any() else {"presolve": False},
    )
    if found.x is None:
        return None
    change = found.x[:n]
    if choice:
        stays = found.x[first_choice:] < 0.5
        change[chosen[stays]] = choice.home[stays]
    starts = knots[:, :-1][real]
    standing_still = prices @ np.clip(-starts, 0, widths)
    gain = standing_still - prices @ found.x[n:first_slack]
    return Step(
        change, float(gain), float(np.delete(found.x[first_slack:first_choice], program.repeats).sum())
    )
