"""A search of a local model of the grid, which proposes compound moves for real power flows to judge.

Levels are in rising order here, and a pattern always ends with its size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel

# Entries of `State.totals`.
_MERIT, _SPARE_MONEY, _SPARE_SITES = range(3)


class Model(NamedTuple):
    """For a change d in Mvar, the objective moves by gradient d + d' curvature d, and values by slope d."""

    curvature: np.ndarray  # (levels, sites, sites)
    slope: np.ndarray  # (levels, sites, values)
    low: np.ndarray  # the band of each value
    high: np.ndarray
    mvar: np.ndarray  # by size
    bank_cost: np.ndarray
    site_cost: float
    switch_cost: float
    max_banks: int
    monotone: bool
    per_money: float  # the objective's slope by the investment
    penalty: float  # and what a unit outside a band counts for
    least_gain: float


class State(NamedTuple):
    plan: np.ndarray  # (sites, levels + 1)
    gradient: np.ndarray  # (levels, sites)
    value: np.ndarray  # (levels, values)
    outside: np.ndarray  # (levels,): the sum of the excesses over the bands
    totals: np.ndarray


class _Scratch(NamedTuple):
    merit: np.ndarray  # (levels, steps): of one site's step at one level; a lower bound unless `exact`
    exact: np.ndarray
    path: np.ndarray  # (levels, steps): the least merit of the levels so far, within this step
    pull: np.ndarray  # (levels, sites): the slope of `State.outside`
    pattern: np.ndarray
    best: np.ndarray


@kernel
def propose(
    model: Model, start: State, sites: np.ndarray, patterns: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` best plans met, and their merits, which are infinite for places left empty.

    From the start, and from each forced move, the sites answer one at a time, each with its best pattern, for
    as long as that helps. A move gives `sites` (moves, k) their `patterns` (moves, k, pattern), skipping any
    site of -1. Its first site does not answer, or that would undo the move.
    """
    shape = (len(start.value), model.max_banks + 1)
    pattern = np.zeros_like(start.plan[0])
    scratch = _Scratch(
        np.empty(shape),
        np.empty(shape, np.bool_),
        np.empty(shape),
        start.gradient.copy(),
        pattern,
        pattern.copy(),
    )
    plans, merits = np.zeros((count, *start.plan.shape), dtype=np.int64), np.full(count, np.inf)
    for move in range(-1, len(sites)):
        state = State(
            start.plan.copy(),
            start.gradient.copy(),
            start.value.copy(),
            start.outside.copy(),
            start.totals.copy(),
        )
        held = sites[move, 0] if move >= 0 else -1
        if held >= 0:
            for k in range(sites.shape[1]):
                if sites[move, k] >= 0:
                    _move(model, state, sites[move, k], patterns[move, k])
            _keep(model, state, plans, merits)
        for _ in range(len(start.plan)):
            site = _best_answer(model, state, held, scratch)
            if site < 0:
                break
            _move(model, state, site, scratch.best)
            _keep(model, state, plans, merits)
    return plans, merits


@kernel(allocates=False)
def _keep(model: Model, state: State, plans: np.ndarray, merits: np.ndarray) -> None:
    merit, worst = state.totals[_MERIT], 0
    if state.totals[_SPARE_MONEY] < 0:
        return
    for place in range(len(merits)):
        if abs(merits[place] - merit) < model.least_gain:
            return
        if merits[place] > merits[worst]:
            worst = place
    if merit < merits[worst]:
        merits[worst] = merit
        for site in range(plans.shape[1]):
            _copy(state.plan[site], plans[worst, site])


@kernel(allocates=False)
def _move(model: Model, state: State, site: int, pattern: np.ndarray) -> None:
    (before, was_used), (after, is_used) = _price(model, state.plan[site]), _price(model, pattern)
    merit = model.per_money * (after - before)
    for level in range(len(state.value)):
        d = pattern[level] * model.mvar[pattern[-1]] - _present(model, state, site, level)
        if d != 0:
            outside = _outside(model, state, site, level, d)[0]
            merit += _smooth(model, state, site, level, d) + model.penalty * (outside - state.outside[level])
            state.outside[level] = outside
            for other in range(len(state.plan)):
                state.gradient[level, other] += 2 * d * model.curvature[level, site, other]
            for row in range(len(model.low)):
                state.value[level, row] += d * model.slope[level, site, row]
    state.totals[_MERIT] += merit
    state.totals[_SPARE_MONEY] -= after - before
    state.totals[_SPARE_SITES] -= is_used - was_used
    _copy(pattern, state.plan[site])


@kernel(allocates=False)
def _best_answer(model: Model, state: State, held: int, scratch: _Scratch) -> int:
    """The site whose new pattern, left in `scratch.best`, helps most; or -1."""
    _fill_pull(model, state, scratch.pull)
    # Past the budget, any answer that returns within it is welcome.
    best, best_site = -model.least_gain if state.totals[_SPARE_MONEY] >= 0 else np.inf, -1
    for site in range(len(state.plan)):
        price, used = _price(model, state.plan[site])
        if site == held or (not used and state.totals[_SPARE_SITES] < 1):
            continue
        for size in range(len(model.mvar)):
            _fill_bounds(model, state, site, size, scratch)
            # Exact entries cost a pass over all values, so only those that could win are made exact.
            while True:
                merit = _cheapest(model, size, state.totals[_SPARE_MONEY] + price, scratch)
                merit -= model.per_money * price
                if not merit < best:
                    break
                if not _make_exact(model, state, site, scratch):
                    best, best_site = merit, site
                    _copy(scratch.pattern, scratch.best)
                    break
    return best_site


@kernel(allocates=False)
def _fill_pull(model: Model, state: State, pull: np.ndarray) -> None:
    for level in range(len(pull)):
        for site in range(pull.shape[1]):
            pull[level, site] = 0.0
        for row in range(len(model.low) if state.outside[level] > 0 else 0):
            value = state.value[level, row]
            if not model.low[row] <= value <= model.high[row]:
                sign = 1.0 if value > model.high[row] else -1.0
                for site in range(pull.shape[1]):
                    pull[level, site] += sign * model.slope[level, site, row]


@kernel(allocates=False, inline=True)
def _fill_bounds(model: Model, state: State, site: int, size: int, scratch: _Scratch) -> None:
    """The excess is convex in the step, so its tangent bounds it from below."""
    for level in range(len(state.value)):
        present, outside = _present(model, state, site, level), state.outside[level]
        for step in range(model.max_banks + 1):
            d = step * model.mvar[size] - present
            relief = max(d * scratch.pull[level, site], -outside)
            scratch.merit[level, step] = _smooth(model, state, site, level, d) + model.penalty * relief
            scratch.exact[level, step] = d == 0


@kernel(allocates=False)
def _make_exact(model: Model, state: State, site: int, scratch: _Scratch) -> bool:
    """Make exact the bounds that `scratch.pattern` uses, and say whether there were any.

    The tangent at each raises the bounds of the other steps.
    """
    found, mvar = False, model.mvar[scratch.pattern[-1]]
    for level in range(len(state.value)):
        chosen, present = scratch.pattern[level], _present(model, state, site, level)
        if not scratch.exact[level, chosen]:
            outside, pull = _outside(model, state, site, level, chosen * mvar - present)
            for step in range(model.max_banks + 1):
                if not scratch.exact[level, step]:
                    excess = outside + (step - chosen) * mvar * pull - state.outside[level]
                    merit = _smooth(model, state, site, level, step * mvar - present) + model.penalty * excess
                    scratch.merit[level, step] = max(merit, scratch.merit[level, step])
            scratch.exact[level, chosen] = found = True
    return found


@kernel(allocates=False, inline=True)
def _cheapest(model: Model, size: int, money: float, scratch: _Scratch) -> float:
    """The least merit of an affordable pattern, which is left in `scratch.pattern`."""
    merit, path, last = scratch.merit, scratch.path, len(scratch.merit) - 1
    best, best_banks, best_is_fixed = np.inf, 0, True
    for banks in range(model.max_banks + 1):
        price = banks * model.bank_cost[size] + model.site_cost if banks else 0.0
        if price > money:
            break
        fixed = switched = 0.0
        for level in range(last + 1):
            fixed += merit[level, banks]
            own = merit[level, banks] + (switched if model.monotone else 0.0)
            path[level, banks] = min(own, path[level, banks - 1]) if banks else own
            switched = path[level, banks] + (0.0 if model.monotone else switched)
        fixed += model.per_money * price
        switched += model.per_money * (price + model.switch_cost)
        if fixed < best:
            best, best_banks, best_is_fixed = fixed, banks, True
        if switched < best and price + model.switch_cost <= money:
            best, best_banks, best_is_fixed = switched, banks, False
    step = best_banks
    for level in range(last, -1, -1):
        step = step if model.monotone else best_banks
        while not best_is_fixed and step and path[level, step] == path[level, step - 1]:
            step -= 1
        scratch.pattern[level] = step
    scratch.pattern[-1] = size
    return best


@kernel(allocates=False)
def _outside(model: Model, state: State, site: int, level: int, d: float) -> tuple[float, float]:
    """The sum of the excesses after a change at one site, and its slope there."""
    total = pull = 0.0
    for row in range(len(model.low)):
        slope = model.slope[level, site, row]
        value = state.value[level, row] + d * slope
        if value < model.low[row]:
            total, pull = total + model.low[row] - value, pull - slope
        elif value > model.high[row]:
            total, pull = total + value - model.high[row], pull + slope
    return total, pull


@kernel(allocates=False, inline=True)
def _smooth(model: Model, state: State, site: int, level: int, d: float) -> float:
    return d * (state.gradient[level, site] + d * model.curvature[level, site, site])


@kernel(allocates=False, inline=True)
def _present(model: Model, state: State, site: int, level: int) -> float:
    return state.plan[site, level] * model.mvar[state.plan[site, -1]]


@kernel(allocates=False, inline=True)
def _price(model: Model, pattern: np.ndarray) -> tuple[float, int]:
    """A pattern's investment, and 1 if it has a bank."""
    most = least = pattern[0]
    for level in range(1, len(pattern) - 1):
        most, least = max(most, pattern[level]), min(least, pattern[level])
    if most == 0:
        return 0.0, 0
    return most * model.bank_cost[pattern[-1]] + model.site_cost + model.switch_cost * (most > least), 1


@kernel(allocates=False, inline=True)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]
