"""What may stand at one site, and its price.

A site's *pattern* is its step (banks connected) at each level, followed by the number of its bank size if
there are several sizes. Arrays of patterns have that along their last axis.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from pp_security import OptionError
from pp_security.checks import as_list, require_amount, require_whole

MOST_BANKS = 100
_MOST_REMEMBERED = 2000


class Banks:
    """The bank sizes, their prices, and the rule that steps never fall along `order` if `monotone`."""

    def __init__(
        self,
        *,
        bank_mvar: float | Sequence[float],
        bank_cost: float | Sequence[float],
        site_cost: float,
        switch_cost: float,
        max_banks: int,
        order: np.ndarray,
        monotone: bool,
    ) -> None:
        self.mvar = _amounts("bank_mvar", bank_mvar, positive=True)
        self.cost = _amounts("bank_cost", bank_cost, positive=False)
        if len(self.mvar) != len(self.cost):
            raise OptionError(
                f"bank_cost must give one price for each size in bank_mvar: {len(self.mvar)}, "
                f"not {len(self.cost)}"
            )
        self.site_cost = require_amount("site_cost", site_cost)
        self.switch_cost = require_amount("switch_cost", switch_cost)
        require_whole(1, max_banks=max_banks)
        if max_banks > MOST_BANKS:
            raise OptionError(f"max_banks is limited to {MOST_BANKS}, not {max_banks}; use larger banks")
        self.max_banks, self.order, self.monotone = int(max_banks), order, monotone
        self.n_levels, self.n_sizes = len(order), len(self.mvar)
        self.upper = np.array(
            [self.max_banks] * self.n_levels + ([self.n_sizes - 1] if self.n_sizes > 1 else [])
        )
        self.width = len(self.upper)
        self._adjusted: dict[bytes, np.ndarray] = {}

    def steps(self, patterns: np.ndarray) -> np.ndarray:
        return patterns[..., : self.n_levels]

    def size(self, patterns: np.ndarray) -> np.ndarray:
        return patterns[..., -1] if self.n_sizes > 1 else np.zeros(patterns.shape[:-1], dtype=np.int64)

    def connected_mvar(self, patterns: np.ndarray) -> np.ndarray:
        return self.steps(patterns) * self.mvar[self.size(patterns), None]

    def investment(self, patterns: np.ndarray) -> np.ndarray:
        most, least = self.steps(patterns).max(axis=-1), self.steps(patterns).min(axis=-1)
        banks = most * self.cost[self.size(patterns)]
        return banks + self.site_cost * (most > 0) + self.switch_cost * (most > least)

    def pattern(self, steps: np.ndarray, size: np.ndarray | int) -> np.ndarray:
        """Patterns from a row of steps each; a single column of steps makes fixed sites."""
        patterns = np.empty((len(steps), self.width), dtype=np.int64)
        patterns[:, -1] = size
        patterns[:, : self.n_levels] = steps
        return patterns

    def valid(self, patterns: np.ndarray) -> np.ndarray:
        """A copy within the ranges, in which what is on at a level stays on at the heavier ones."""
        patterns = np.clip(patterns, 0, self.upper)
        if self.monotone:
            patterns[:, self.order] = np.maximum.accumulate(patterns[:, self.order], axis=1)
        return patterns * self.steps(patterns).any(axis=1, keepdims=True)

    def count(self) -> int:
        """How many valid patterns have a bank."""
        most, levels = self.max_banks, self.n_levels
        return self.n_sizes * (
            (math.comb(most + levels, most) if self.monotone else (most + 1) ** levels) - 1
        )

    def every(self) -> np.ndarray:
        """Those patterns."""
        counts = range(self.max_banks + 1)
        rows: Iterable[tuple[int, ...]] = (
            itertools.combinations_with_replacement(counts, self.n_levels)
            if self.monotone
            else itertools.product(counts, repeat=self.n_levels)
        )
        steps = np.array(list(rows))[1:, np.argsort(self.order)]
        return np.concatenate([self.pattern(steps, size) for size in range(self.n_sizes)])

    def fixed(self) -> np.ndarray:
        """Every pattern that is the same at all levels."""
        counts = np.arange(1, self.max_banks + 1)[:, None]
        return np.concatenate([self.pattern(counts, size) for size in range(self.n_sizes)])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random patterns with a bank: small sites more often than large ones, and two in three fixed."""
        banks = np.exp(rng.random((count, 1)) * np.log(self.max_banks + 1)).astype(np.int64)
        steps = np.sort(rng.integers(banks + 1, size=(count, self.n_levels)), axis=1)
        steps[:, -1:] = banks
        steps = steps[:, np.argsort(self.order)] if self.monotone else rng.permuted(steps, axis=1)
        steps = np.where(rng.random((count, 1)) < 2 / 3, banks, steps)
        return self.pattern(steps, rng.integers(self.n_sizes, size=count))

    def adjusted(self, pattern: np.ndarray) -> np.ndarray:
        """Small changes to one site: a bank more or fewer, made fixed, halved, closed, or another size."""
        key = pattern.tobytes()
        if (known := self._adjusted.get(key)) is None:
            if len(self._adjusted) >= _MOST_REMEMBERED:
                self._adjusted.clear()
            known = self._adjusted[key] = self._adjust(pattern)
        return known

    def _adjust(self, pattern: np.ndarray) -> np.ndarray:
        steps, size = self.steps(pattern), int(self.size(pattern))
        same = np.ones_like(steps)
        rank = np.argsort(self.order)
        # Under the monotone rule a change at one level carries over to those that would contradict it.
        ahead = rank >= rank[:, None] if self.monotone else np.eye(self.n_levels, dtype=bool)
        raised = np.where(ahead, np.maximum(steps, steps[:, None] + 1), steps)
        lowered = np.where(ahead.T, np.minimum(steps, steps[:, None] - 1), steps)
        whole = [0 * same, steps + 1, steps - 1, steps // 2, *(same * count for count in np.unique(steps))]
        changed = [self.pattern(np.vstack([*whole, raised, lowered]), size)]
        for other in range(self.n_sizes):
            alike = steps * self.mvar[size] / self.mvar[other]
            changed.append(self.pattern(np.array([np.floor(alike + 1e-9), np.ceil(alike - 1e-9)]), other))
        distinct = dict.fromkeys(map(tuple, self.valid(np.concatenate(changed)).tolist()))
        return np.array([row for row in distinct if row != tuple(pattern.tolist())], dtype=np.int64)


def _amounts(name: str, values: float | Sequence[float], *, positive: bool) -> np.ndarray:
    listed = as_list(values)
    if not listed:
        raise OptionError(f"{name} is empty")
    return np.array([require_amount(name, value, positive=positive) for value in listed])
