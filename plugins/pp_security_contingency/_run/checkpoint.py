"""A run's progress in a file, so that it can go on after a kill. It holds arrays and JSON, never code."""

from __future__ import annotations

import json
import os
import time
import zipfile
import zlib
from typing import Any

import numpy as np

from pp_security import FileError, OptionError
from pp_security.files import atomic_path, check_writable
from pp_security_contingency._run.evaluation import Assessor
from pp_security_contingency._run.fingerprint import Fingerprint
from pp_security_contingency._run.worst_cases import WorstCases, row_type

_FORMAT, _FIRST_FORMAT = "pp_security contingencies 2", "pp_security contingencies 1"
SECONDS_BETWEEN_SAVES = 10.0
# Saving a long table must not take over the run.
_LEAST_WORK_PER_SAVE = 20
# Before a run goes on, the worst rows and as many others are solved again.
_SAMPLE, _ROWS_PER_BATCH = 16, 256
_COMPARED = (
    *("status", "converged", "severity", "min_vm_pu", "max_vm_pu", "max_loading_percent"),
    *("n_violations", "n_new_violations", "lost_load_mw", "lost_generation_mw"),
)


class Checkpoint:
    """`header` and `arrays` are what the file held at the start, and empty if there was none."""

    def __init__(self, path: str | os.PathLike[str], study: Fingerprint) -> None:
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"checkpoint must be the path of a file, not {path!r}")
        self.path, self._study = check_writable(path), study
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if self.path.exists() and self.path.stat().st_size:
            self._read()

    def _read(self) -> None:
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                self.arrays = {name: saved[name] for name in saved.files}
            self.header = json.loads(self.arrays.pop("header").item())
            known = self.header["format"] in (_FORMAT, _FIRST_FORMAT)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            known = False
        if not known:
            raise FileError(
                f"{self.path} is not a checkpoint of contingencies, or is damaged. Name another file"
            )
        self._is_first_format = self.header["format"] == _FIRST_FORMAT
        if self.header.get("study") != (
            self._study.first_format if self._is_first_format else self._study.inputs
        ):
            raise self._foreign()

    def _foreign(self) -> FileError:
        return FileError(
            f"the checkpoint {self.path} is of another net or other options. Delete it or name another"
        )

    def restore(self, worst: WorstCases, assessor: Assessor) -> None:
        """Take back the saved cases, once a sample of the saved rows has been solved again and agrees."""
        saved, violations = self.arrays["rows"], self.arrays["violations"]
        rows = np.zeros(len(saved), row_type(worst.order))
        for name in saved.dtype.names or ():
            rows[name] = saved[name]
        worst.counts |= self.header["counts"]
        is_outdated = np.zeros(len(rows), dtype=bool)
        if self._is_first_format:
            is_outdated = _complete_first_format(rows, violations, worst, assessor)
        is_chosen, others = is_outdated.copy(), np.flatnonzero(~is_outdated)
        is_chosen[others[:_SAMPLE]] = is_chosen[others[:: max(len(others) // _SAMPLE, 1)]] = True
        # An index's attributes may be its settings or only its memory, and its answers tell which.
        is_chosen |= self.header.get("attributes", self._study.attributes) != self._study.attributes
        kept = [violations[~np.isin(violations["evaluation"], rows["evaluation"][is_outdated])]]
        chosen = np.flatnonzero(is_chosen)
        for first in range(0, len(chosen), _ROWS_PER_BATCH):
            places = chosen[first : first + _ROWS_PER_BATCH]
            fresh, found = assessor.assess(rows["vector"][places].astype(np.int64))
            stale = is_outdated[places]
            if not (_agree(rows[places], fresh) | stale).all():
                raise self._foreign()
            fresh["evaluation"], found = rows["evaluation"][places], found[stale[found["evaluation"]]]
            found["evaluation"] = fresh["evaluation"][found["evaluation"]]
            worst.count(rows[places[stale]], -1)
            worst.count(fresh[stale])
            rows[places[stale]] = fresh[stale]
            kept.append(found)
        worst.rows, worst.violations = [rows], kept

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        began = time.monotonic()
        text = json.dumps(
            {"format": _FORMAT, "study": self._study.inputs, "attributes": self._study.attributes, **header}
        )
        with atomic_path(self.path) as scratch, scratch.open("wb") as stream:
            np.savez(stream, header=np.array(text), **arrays)
        self._due = began + max(SECONDS_BETWEEN_SAVES, _LEAST_WORK_PER_SAVE * (time.monotonic() - began))


def _agree(saved: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    alike = [np.isclose(saved[name], fresh[name], rtol=1e-5, atol=1e-5, equal_nan=True) for name in _COMPARED]
    return np.all(alike, axis=0)


def _complete_first_format(
    rows: np.ndarray, violations: np.ndarray, worst: WorstCases, assessor: Assessor
) -> np.ndarray:
    """Count the worsened violations, which that format lacks, and mark the rows that it judged otherwise.

    It netted lost load against what fed in, let no part live without its slack, and had no tolerance.
    """
    baseline, check, value = assessor.baseline, violations["check"], violations["value"]
    by_evaluation = np.argsort(rows["evaluation"])
    row = by_evaluation[np.searchsorted(rows["evaluation"][by_evaluation], violations["evaluation"])]
    rows["n_worsened_violations"] = np.bincount(row[baseline.is_worsened(check, value)], minlength=len(rows))
    worst.counts["worsening"] = int(np.count_nonzero(rows["n_worsened_violations"]))
    is_outdated = rows["lost_buses"] > 0
    is_outdated |= (rows["lost_load_mw"] != 0) | (rows["lost_generation_mw"] != 0)
    threshold = assessor.engine.limits.checks["threshold"].to_numpy()[check]
    is_outdated[row[baseline.outward[check] * (value - threshold) <= 0]] = True
    was_violated = baseline.outward * (baseline.value - baseline.normal.checks["limit"].to_numpy()) > 0
    is_outdated[row[(was_violated & ~baseline.violated)[check]]] = True
    return is_outdated
