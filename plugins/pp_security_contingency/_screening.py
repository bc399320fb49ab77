"""The default selector for two or more outages at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_security_contingency._scan import Scan, combinations


@dataclass(frozen=True)
class Screening:
    """Linear screening of every connected case, then AC on the worst."""

    name: str = "screening"

    def select(self, scan: Scan) -> None:
        vectors = np.concatenate(list(combinations(len(scan.candidates), scan.order)))
        vectors = vectors[np.isnan(scan.cut_off_mw(vectors))]
        scan.evaluate(vectors[np.argsort(-scan.estimate(vectors).severity)[: len(vectors) // 40]])
