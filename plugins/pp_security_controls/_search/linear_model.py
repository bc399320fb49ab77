"""A linear model around one plan, which tells a local search the moves to try first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_security.search import Vectors
from pp_security_controls._criteria.goal import Tally
from pp_security_controls._criteria.scores import Scorer

_CRITICAL_CASES = 5
_LONGEST_PATH = 128


def worst_first(scorer: Scorer, vector: Vectors, cases: Sequence[int]) -> list[int]:
    """The cases by how near they come to deciding a plan's score. Those far from it keep their order."""
    excess_pu, loading = scorer.figures(vector, cases, near_worst=True).T
    required = np.array([scorer.cases[case].required for case in cases])
    room = loading - required if scorer.goal.cheapest or (loading < required).any() else loading
    most_excess = (excess_pu > 0) & (excess_pu == np.nan_to_num(excess_pu).max())
    order = np.lexsort((np.where(np.isnan(room), -np.inf, room), ~most_excess, ~np.isnan(excess_pu)))
    return [cases[place] for place in order]


class MoveRanking:
    """Predicts the scores of moves from the sensitivities of the few worst cases.

    Args:
        order: The cases, worst first.
        lower, upper, budget: What a vector must keep to.
    """

    def __init__(
        self,
        scorer: Scorer,
        centre: Vectors,
        order: Sequence[int],
        lower: Vectors,
        upper: Vectors,
        budget: float,
    ) -> None:
        self._space = space = scorer.space
        self._goal, self._centre, self._budget = scorer.goal, centre, budget
        settings = np.arange(space.values.shape[1])
        # Every move, as a gene and the setting that it goes to.
        self._genes, self._settings = np.nonzero((settings >= lower[:, None]) & (settings <= upper[:, None]))
        figures = scorer.figures(centre, order[:_CRITICAL_CASES], near_worst=True)
        matters = (figures[:, 0] != 0) | (figures[:, 1] != np.inf)
        critical = [order[place] for place in np.flatnonzero(matters).tolist()]
        self._required = [scorer.cases[case].required for case in critical]
        self._figures, self._slopes = figures[matters], np.zeros((len(critical), 2, len(centre)))
        for slopes, loading, case in zip(self._slopes, self._figures[:, 1], critical, strict=True):
            trial = scorer.trial(centre, case)
            slopes[0] = trial.excess_slopes(space.effects)
            slopes[1] = trial.loading_slopes(space.effects) if np.isfinite(loading) else 0.0

    def gains(self) -> np.ndarray:
        """For each control, the most that it promises to add to the worst case's loading."""
        space, traceable = self._space, np.flatnonzero(np.isfinite(self._figures[:, 1]))
        slopes = self._slopes[traceable[0], 1] if len(traceable) else np.zeros(len(self._centre))
        steps = space.values - space.values[space.genes, self._centre, None]
        return (slopes[:, None] * steps).max(axis=1) + 0.0

    def _predict(self, base: Vectors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The violation (infinite over the budget), objective and cost after each move from `base`."""
        space, genes = self._space, self._genes

        def change(table: np.ndarray) -> np.ndarray:
            return table[genes, self._settings] - table[genes, base[genes]]

        here = self._goal.tally(base[None])
        moved = (self._settings != space.present[genes]).astype(int) - (base != space.present)[genes]
        tally = Tally.start(
            here.cost + change(space.costs),
            here.resort_cost + change(self._goal.resort_costs),
            here.n_changes + moved,
        )
        offset = space.values[space.genes, base] - space.values[space.genes, self._centre]
        figures = (self._figures + self._slopes @ offset)[..., None]
        figures = figures + self._slopes[..., genes] * change(space.values)
        for (excess_pu, loading), required in zip(figures, self._required, strict=True):
            tally.add_voltages(slice(None), np.where(loading < 1, np.nan, np.fmax(excess_pu, 0)))
            tally.add_loading(slice(None), np.maximum(loading, 0), required)
        violation, objective = self._goal.scores(tally)
        violation[space.used(base) + change(space.units) > self._budget] = np.inf
        return violation, objective, tally.cost

    def _moved(self, base: Vectors, moves: np.ndarray) -> Vectors:
        vectors = np.tile(base, (len(moves), 1))
        vectors[np.arange(len(moves)), self._genes[moves]] = self._settings[moves]
        return vectors

    def _best(self, base: Vectors, count: int, but: int = -1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The most promising moves from `base`, with their violations and objectives."""
        violation, objective, _ = self._predict(base)
        real = (self._settings != base[self._genes]) & (self._genes != but)
        moves = np.flatnonzero(real & np.isfinite(violation))
        moves = moves[np.lexsort((objective[moves], violation[moves]))[:count]]
        return moves, violation[moves], objective[moves]

    def leaps(self) -> list[Vectors]:
        """Stops on the way of a greedy descent in the model: its end, then half way, a quarter, and so on."""
        path = [self._centre]
        while len(path) <= _LONGEST_PATH:
            violation, objective, cost = self._predict(path[-1])
            stay = np.flatnonzero(self._settings == path[-1][self._genes])[0]
            move = np.lexsort((objective, violation))[0]
            if not (violation[move], objective[move]) < (violation[stay], objective[stay] - 1e-9):
                break
            if self._goal.cheapest and violation[move] < violation[stay]:
                move = np.argmax((violation[stay] - violation) / np.maximum(cost - cost[stay], 1e-12))
            path.append(self._moved(path[-1], np.array([move]))[0])
        steps = len(path) - 1
        return [path[steps >> halvings] for halvings in range(steps.bit_length() - 1)]

    def singles(self, count: int) -> Vectors:
        return self._moved(self._centre, self._best(self._centre, count)[0])

    def exchanges(self, count: int) -> Vectors:
        """Take one change back, wholly or by a step, and make any other."""
        centre, origin, found = self._centre, self._space.origin, []
        for gene in np.flatnonzero(centre != origin).tolist():
            for setting in dict.fromkeys([origin[gene], centre[gene] + np.sign(origin[gene] - centre[gene])]):
                base = centre.copy()
                base[gene] = setting
                found += [
                    (*score, base, move) for move, *score in zip(*self._best(base, count, gene), strict=True)
                ]
        best = sorted(found, key=lambda entry: entry[:2])[:count]
        vectors = [self._moved(base, np.array([move]))[0] for *_, base, move in best]
        return np.array(vectors, dtype=np.int64).reshape(-1, len(centre))
