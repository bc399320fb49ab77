"""What the selectors that build their own lists of cases share. A case is a sorted row of candidates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_security.errors import listing
from pp_security.outages import outage_label
from pp_security_contingency._run.scan import Scan

USUAL_TOP = 10
_LEAST_CASES_PER_TOP, _MOST_CASES = 25, 30_000
_KEY_BASE = np.uint64(2_000_003)


def case_budget(scan: Scan, wanted: float, n_singles: int) -> int:
    """How many power flows to solve: the user's number, or else `wanted` within bounds."""
    top = scan.top or USUAL_TOP
    least = _LEAST_CASES_PER_TOP * top * max(scan.order - 1, 1) + n_singles + top
    return scan.max_evaluations or max(round(min(wanted, _MOST_CASES)), least)


def case_keys(vectors: np.ndarray) -> np.ndarray:
    """A number for each vector. It is unique up to three outages, and beyond that as good as unique."""
    return (vectors.astype(np.uint64) + 1) @ _KEY_BASE ** np.arange(vectors.shape[1], dtype=np.uint64)


def first_places(vectors: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(case_keys(vectors), return_index=True)[1])


def without(vectors: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return vectors[~np.isin(case_keys(vectors), keys)]


def extended(parents: np.ndarray, additions: np.ndarray, count: int | None = None) -> np.ndarray:
    """Parents with one addition each. With `count`, about that many, by the product of the two ranks."""
    reach = np.full(len(parents), len(additions))
    if count is not None and reach.sum() > count:
        products = np.geomspace(1, reach.sum(), 200)
        reaches = (
            np.minimum(product // np.arange(1, len(parents) + 1), len(additions)) for product in products
        )
        reach = next((r for r in reaches if r.sum() >= count), reach).astype(np.int64)
    parent = np.repeat(np.arange(len(parents)), reach)
    addition = np.arange(len(parent)) - np.repeat(np.cumsum(reach) - reach, reach)
    order = np.argsort((parent + 1) * (addition + 1), kind="stable")
    vectors = np.sort(np.column_stack([parents[parent], additions[addition]])[order], axis=1)
    vectors = vectors[(vectors[:, 1:] != vectors[:, :-1]).all(axis=1)]
    return vectors[first_places(vectors)]


def interleaved(lists: Sequence[np.ndarray]) -> np.ndarray:
    """The first case of each list, then the second of each, and so on."""
    turn = np.concatenate([np.arange(len(part)) for part in lists])
    return np.vstack(lists)[np.argsort(turn, kind="stable")]


def most_cut_off(scan: Scan, vectors: np.ndarray, count: int) -> np.ndarray:
    """Of the cases that island, those that cut off most power."""
    vectors = vectors[first_places(vectors)]
    cut_off = scan.cut_off_mw(vectors)
    return vectors[np.argsort(-cut_off, kind="stable")[: min(count, int(np.isfinite(cut_off).sum()))]]


def note_radial(scan: Scan, count: int) -> None:
    if count:
        scan.notes.append(f"{count:,} outages island even alone; only the worst islanding cases were solved")


def note_doomed(scan: Scan, doomed: np.ndarray) -> None:
    if len(doomed):
        names = listing(outage_label(scan.candidates[number]) for number in doomed)
        scan.notes.append(f"these fail even alone, so few of the cases that hold them were solved: {names}")
