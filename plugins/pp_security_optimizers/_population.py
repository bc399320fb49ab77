"""What the population methods share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pp_security.search import Candidate, Search


def best_distinct(candidates: Iterable[Candidate], count: int) -> list[Candidate]:
    """The best `count` different candidates. Of equal scores the earlier one leads."""
    return sorted({candidate.key: candidate for candidate in candidates}.values())[:count]


class Generations:
    """Counts generations, up to `limit` or until `patience` in a row have not improved the best."""

    def __init__(self, search: Search, population: list[Candidate], limit: int, patience: int) -> None:
        self._search, self._limit, self._patience = search, limit, patience
        self._best = min(population)
        self._idle = 0
        search.report(member.score for member in population)

    def __iter__(self) -> Iterator[int]:
        for generation in range(self._limit):
            if self._idle >= self._patience:
                return
            self._search.next_generation()
            yield generation

    def report(self, population: list[Candidate]) -> None:
        self._search.report(member.score for member in population)
        best = min(population)
        self._best, self._idle = (best, 0) if best < self._best else (self._best, self._idle + 1)
