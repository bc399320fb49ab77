"""Problems whose answers are known without a power flow. The benchmark uses them too."""

import itertools

import numpy as np
import pandas as pd

from pp_security.search import Problem, Scores, SubsetProblem


class Function(Problem):
    """Scores with a given function of a batch, and remembers what it was asked."""

    def __init__(self, function, lower, upper, **options):
        super().__init__(lower, upper, **options)
        self.function = function
        self.asked = []

    def evaluate(self, vectors):
        return self.function(vectors)

    def record(self, vectors, scores):
        self.asked += map(tuple, vectors.tolist())


class Subsets(SubsetProblem):
    def __init__(self, function, n_items, k, **options):
        super().__init__(n_items, k, **options)
        self.function = function
        self.asked = []

    evaluate, record = Function.evaluate, Function.record


def rugged(vectors):
    """A fixed pseudo-random number in [0, 1) for each vector."""
    return np.sin((vectors * np.sqrt(np.arange(2, vectors.shape[1] + 2) + 0.5)).sum(axis=1) * 99) * 1e3 % 1


def rugged_with_trouble(vectors):
    """A fifth of the vectors fail and half of the others are infeasible."""
    lot = rugged(vectors + 7)
    return Scores(np.where(lot < 0.2, np.nan, rugged(vectors)), np.maximum(lot - 0.6, 0))


def brute_force(function, vectors):
    """(violation, objective, vector) of all that do not fail, best first."""
    vectors = np.array(list(vectors))
    answer = function(vectors)
    objective, violation, _ = answer if isinstance(answer, Scores) else Scores(answer)
    rows = zip(np.broadcast_to(violation, len(vectors)), objective, map(tuple, vectors.tolist()), strict=True)
    return sorted(row for row in rows if np.isfinite(row[1]))


def box(lower, upper):
    return itertools.product(*(range(low, high + 1) for low, high in zip(lower, upper, strict=True)))


def coupled_budget(seed, n_genes=16, budget=6):
    """Switch on at most `budget` units, whose gains interact in pairs."""
    coupling = np.random.default_rng(seed).normal(size=(n_genes, n_genes))
    coupling = 0.3 * coupling - np.diag(np.abs(coupling.diagonal()) + 1)
    return Function(
        lambda x: np.einsum("ni,ij,nj->n", x, coupling, x), 0, [1] * n_genes, origin=0, max_changes=budget
    )


class Ieee30Outages(SubsetProblem):
    """Outages of order k on the IEEE 30-bus grid, looked up in the oracle. The worst has the least score."""

    def __init__(self, reference_data, column, k):
        super().__init__(41, k)
        oracle = pd.read_csv(reference_data / "contingency-selection" / "oracle_ieee30.csv")
        singles, rows = oracle[oracle.order == 1], oracle[oracle.order == k]
        number = {branch: n for n, branch in enumerate(zip(singles.element_1, singles.index_1, strict=True))}
        places = [
            [number[branch] for branch in zip(rows[f"element_{n}"], rows[f"index_{n}"], strict=True)]
            for n in range(1, k + 1)
        ]
        self.table = np.full((41,) * k, np.nan)
        self.table[tuple(places)] = -rows[column]

    def evaluate(self, vectors):
        return self.table[tuple(vectors.T)]

    def statistics(self, results, top=10):
        """Mean capture, mean share scanned and share of runs with the worst, in percent."""
        ranking = np.sort(self.table.ravel())
        rows = [
            (
                min(top, (result.archive.objective <= ranking[top - 1]).sum()) / top,
                result.n_evaluated / self.size(),
                result.objective == ranking[0],
            )
            for result in results
        ]
        return 100 * np.mean(rows, axis=0)


class KundurPlans(Problem):
    """No device, or one of two types, on each of six sites, scored by Delboni's norm."""

    def __init__(self, reference_data, cost_divisor):
        super().__init__(0, [2] * 6, origin=0)
        plans = pd.read_csv(reference_data / "facts-placement" / "reference" / "kundur_all_plans.csv")
        code = {"svc": 1, "statcom": 2, "tcsc": 1, "sssc": 2}
        vectors = plans.iloc[:, :6].map(lambda device: code.get(device, 0)).to_numpy()
        self.table = np.full((3,) * 6, np.nan)
        self.table[tuple(vectors.T)] = np.hypot(plans.ifq, plans.investment_kbrl / cost_divisor)

    def evaluate(self, vectors):
        return self.table[tuple(vectors.T)]


def parabola():
    """Delboni's worked example, the greatest -x^2 - 30x + 451, with x in thousandths."""
    return Function(lambda v: ((v / 1000) ** 2 + 30 * (v / 1000) - 451)[:, 0], [-50_000], [50_000])
