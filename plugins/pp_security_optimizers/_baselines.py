"""Exhaustive, greedy and local search, and the default that chooses between them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

from pp_security import OptionError
from pp_security.search import Candidate, Optimizer, Search, find_optimizer, require_whole

# Draws tried for a first vector that can be scored at all.
_DRAWS, _DRAWS_AT_ONCE = 256, 8


@dataclass(frozen=True, kw_only=True)
class Exhaustive:
    """Score every vector, which proves the optimum.

    Args:
        max_size: A larger space is refused, unless the search has a limit on evaluations or time.
    """

    max_size: int = 2_000_000
    name: str = "exhaustive"

    def __post_init__(self) -> None:
        require_whole(1, max_size=self.max_size)

    def run(self, search: Search) -> None:
        """Score the problem's enumeration."""
        limited = search.stop.max_evaluations is not None or search.stop.max_seconds is not None
        if search.size > self.max_size and not limited:
            size = f"{search.size:,}" if search.size < 10**15 else "over 10^15"
            raise OptionError(
                f"exhaustive search of {size} vectors is past the limit of {self.max_size:,}. "
                "Choose another optimizer, set a budget, or pass Exhaustive(max_size=...)"
            )
        search.exhaust()


@dataclass(frozen=True, kw_only=True)
class Greedy:
    """From the origin, make the best change to one gene, again and again until none helps."""

    name: str = "greedy"

    def run(self, search: Search) -> None:
        """Descend once, looking at every single change before each step."""
        current = search.origin or first_candidate(search)
        while True:
            search.next_generation()
            batches = (search.score(batch) for batch in search.problem.changes(current.vector))
            best = min(itertools.chain.from_iterable(batches), default=current)
            if not best < current:
                return
            current = best


@dataclass(frozen=True, kw_only=True)
class LocalSearch:
    """Descend through the problem's neighbourhood to a local optimum.

    Args:
        restarts: Further descents from random vectors, after the one from the best start.
    """

    restarts: int = 0
    name: str = "local_search"

    def __post_init__(self) -> None:
        require_whole(0, restarts=self.restarts)

    def run(self, search: Search) -> None:
        """Descend from the best start, and then from each random one."""
        descend = Descent(search)
        search.next_generation()
        descend(first_candidate(search))
        for _ in range(self.restarts):
            search.next_generation()
            descend(random_candidate(search))


@dataclass(frozen=True, kw_only=True)
class IteratedLocalSearch:
    """Descend, kick the local optimum with a few random moves, and descend again.

    A new optimum replaces the present one unless it is worse. The kicks grow while they fail.

    Args:
        patience: Stop after this many rounds in a row without a new best.
        max_kick: The most moves in a kick. The first has two.
        restart_after: Begin again from a random vector after this many fruitless kicks.
        max_rounds: Stop after this many rounds in any case.
    """

    patience: int = 60
    max_kick: int = 5
    restart_after: int = 12
    max_rounds: int = 2000
    name: str = "iterated_local_search"

    def __post_init__(self) -> None:
        require_whole(1, patience=self.patience, restart_after=self.restart_after, max_rounds=self.max_rounds)
        require_whole(2, max_kick=self.max_kick)

    def run(self, search: Search) -> None:
        """Alternate kicks and descents."""
        descend = Descent(search)
        best = current = descend(first_candidate(search))
        idle = fruitless = 0
        for _ in range(self.max_rounds):
            search.next_generation()
            if fruitless >= self.restart_after or current.failed:
                current, fruitless = descend(random_candidate(search)), 0
            else:
                kicked = current.vector[None]
                for _ in range(2 + fruitless % (self.max_kick - 1)):
                    kicked = search.problem.mutate(kicked, search.rng)
                found = descend(search.score(kicked)[0])
                fruitless = 0 if found < current else fruitless + 1
                current = min(found, current)
            best, idle = (current, 0) if current < best else (best, idle + 1)
            if idle >= self.patience:
                return


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Exhaustive search when the space is small and the budget covers it, and another optimizer otherwise.

    Args:
        max_size: The largest space to search exhaustively. Set it by the cost of an evaluation.
        otherwise: The optimizer for larger spaces, or its name.
    """

    max_size: int = 5000
    otherwise: str | Optimizer = field(default_factory=IteratedLocalSearch)
    name: str = "auto"

    def __post_init__(self) -> None:
        require_whole(0, max_size=self.max_size)

    def run(self, search: Search) -> None:
        """Choose, and run the choice."""
        otherwise = find_optimizer(self.otherwise)
        if search.size > min(self.max_size, search.stop.max_evaluations or self.max_size):
            otherwise.run(search)
            return
        if search.stop.max_seconds is not None or search.stop.stall is not None:
            # These rules may cut the enumeration short, and its first part is no better than any other.
            otherwise.run(search)
        search.exhaust()


class Descent:
    """Descents to local optima. One that meets the path of an earlier descent takes that one's end."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._ends: dict[bytes, Candidate] = {}

    def __call__(self, current: Candidate) -> Candidate:
        search, path = self._search, []
        while current.key not in self._ends:
            path.append(current.key)
            for batch in search.problem.neighbours(current.vector):
                best = min(search.score(batch), default=current)
                if best < current:
                    current = best
                    break
            else:
                # A copy, because a row keeps its whole batch in memory.
                self._ends[current.key] = Candidate(current.vector.copy(), current.key, current.score)
        end = self._ends[current.key]
        self._ends.update(dict.fromkeys(path, end))
        return end


def first_candidate(search: Search) -> Candidate:
    """The best of the origin and the starts, or a random vector if none of them could be scored."""
    given = [c for c in (search.origin, *search.starts) if c is not None and not c.failed]
    return min(given) if given else random_candidate(search)


def random_candidate(search: Search) -> Candidate:
    """A random vector, drawn again for a while if it fails."""
    found = search.score(search.problem.sample(1, search.rng))[0]
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        if not found.failed:
            break
        found = min(search.score(search.problem.sample(_DRAWS_AT_ONCE, search.rng)))
    return found
