"""An optimizer of `pp_security.search` as a selector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from joblib import parallel_config

from pp_security.search import Optimizer, Search, Stop, SubsetProblem, Vectors, as_quantity, minimize
from pp_security_contingency._run.scan import Scan, ScanEnded


class _WorstOutage(SubsetProblem):
    """As in Costa's dissertation, a case that islands or diverges takes no part in the search."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(len(scan.candidates), scan.order, batch_size=4096)
        self._scan = scan

    def evaluate(self, vectors: Vectors) -> np.ndarray:
        status, severity = self._scan.evaluate(vectors)
        return np.where(status == "solved", -severity, np.nan)


class _UntilScanEnds:
    """Ends the search in order when the scan's budget is spent, so that its generations are kept."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.name, self._optimizer = optimizer.name, optimizer
        self.ended: ScanEnded | None = None

    def run(self, search: Search) -> None:
        try:
            self._optimizer.run(search)
        except ScanEnded as ended:
            self.ended = ended


def search_cases(scan: Scan, optimizer: Optimizer, stop: Stop | None = None) -> None:
    """Let an optimizer maximise the severity."""
    guarded = _UntilScanEnds(optimizer)
    # The scan keeps the cases, so the search must stay in this process, whatever backend is set.
    with parallel_config(backend="threading"):
        result = minimize(_WorstOutage(scan), guarded, stop=stop, seed=scan.seed, n_jobs=1, progress=False)
    scan.generations = as_quantity(result.generations, "severity", sign=-1)
    if guarded.ended:
        raise guarded.ended
    if result.partial:
        raise KeyboardInterrupt


@dataclass(frozen=True)
class Optimizing:
    """Any optimizer of `pp_security.search`, maximising the severity."""

    optimizer: Optimizer

    @property
    def name(self) -> str:
        return self.optimizer.name

    def select(self, scan: Scan) -> None:
        search_cases(scan, self.optimizer)
