"""A run's progress in a file, so that it can go on after a kill. It holds arrays and JSON, never code."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import time
import zipfile
import zlib
from typing import Any

import numpy as np

from pp_security import FileError, OptionError
from pp_security.files import atomic_path, check_writable
from pp_security_contingency._assessor import Assessor

_FORMAT = "pp_security contingencies 1"
SECONDS_BETWEEN_SAVES = 10.0
# Saving a long table must not take over the run.
_LEAST_WORK_PER_SAVE = 20


def fingerprint(assessor: Assessor, *choices: Any) -> str:
    """A digest of all that decides the rows. Numbers are rounded, so a net saved as JSON still fits."""
    engine, digest = assessor.engine, hashlib.sha256()
    system, limits = engine.system, engine.limits
    numbers = (system.y, system.power, system.vm_set, system.q_limits, engine.reactances.slack_angle)
    for values in (*numbers, system.controls.shares, limits.weights(1.0), limits.by_check(), limits.band_pu):
        digest.update((np.ascontiguousarray(values).view(float).round(9).astype(np.float32) + 0).tobytes())
    digest.update(assessor.candidates.tobytes() + engine.effects.ends.tobytes() + system.kind.tobytes())
    digest.update(repr([engine.elements, engine.settings, *map(_describe, choices)]).encode())
    return digest.hexdigest()


def _describe(choice: Any) -> Any:
    """Settings without the addresses that a default repr holds."""
    if hasattr(choice, "name"):
        fields = dataclasses.fields(choice) if dataclasses.is_dataclass(choice) else ()
        return [choice.name, *(_describe(getattr(choice, field.name)) for field in fields)]
    return type(choice).__name__ if " at 0x" in repr(choice) else repr(choice)


class Checkpoint:
    """`header` and `arrays` are what the file held at the start, and empty if there was none."""

    def __init__(self, path: str | os.PathLike[str], study: str) -> None:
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
            known = self.header["format"] == _FORMAT
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            known = False
        if not known:
            raise FileError(
                f"{self.path} is not a checkpoint of contingencies, or is damaged. Name another file"
            )
        if self.header["study"] != self._study:
            raise FileError(
                f"the checkpoint {self.path} is of another net or other options. Delete it or name another"
            )

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        began = time.monotonic()
        text = json.dumps({"format": _FORMAT, "study": self._study, **header})
        with atomic_path(self.path) as scratch, scratch.open("wb") as stream:
            np.savez(stream, header=np.array(text), **arrays)
        self._due = began + max(SECONDS_BETWEEN_SAVES, _LEAST_WORK_PER_SAVE * (time.monotonic() - began))
