"""The steps that are done, in a file that only the same run can go on from."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import time
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_security import FileError
from pp_security.files import atomic_path, check_writable
from pp_security_planning._profiles.profiles import Profiles
from pp_security_planning._time.blocks import Work
from pp_security_planning._time.worst import CHECK, STEP, Summary

_FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 10.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], work: Work, profiles: Profiles) -> None:
        self._path, self._saved_at = check_writable(path), time.monotonic()
        digest = hashlib.sha256()
        for part in _inputs(work, profiles):
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        self._fingerprint = digest.hexdigest()

    def load(self) -> Summary | None:
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                if saved["over_time_format"] > _FORMAT_VERSION:
                    raise FileError(
                        f"{self._path} was written by a later pp_security; upgrade to go on from it"
                    )
                if saved["fingerprint"] != self._fingerprint:
                    raise FileError(
                        f"{self._path} is the checkpoint of a run with another net, other profiles or other "
                        "options. Delete it, or name another file"
                    )
                return Summary(saved["steps"].astype(STEP), saved["checks"].astype(CHECK))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise FileError(f"{self._path} is not a checkpoint of over_time") from error

    def save(self, done: Summary, *, if_due: bool = False) -> None:
        if if_due and time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
            return
        with atomic_path(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, over_time_format=_FORMAT_VERSION, fingerprint=self._fingerprint, **done._asdict())
        self._saved_at = time.monotonic()


def _inputs(work: Work, profiles: Profiles) -> Iterator[Any]:
    grid, criteria = work.intact.grid, work.criteria
    yield from (work.intact.flow, work.required_margins, work.block_size, criteria.outages, grid.base_mva)
    for group in (grid.branches, grid.injections, grid.sources, grid.shunts):
        yield from (getattr(group, field.name) for field in dataclasses.fields(group))
    yield from (grid.bus_node, grid.node_in_service, grid.regulators.to_csv() if grid.has_regulators else "")
    for limits in (criteria.normal, criteria.after_outage):
        yield from (limits.per_rating, limits.by_current, limits.checks["threshold"].to_numpy())
        yield limits.switches.rated_current
        if len(interfaces := limits.interfaces):
            yield from (interfaces.rating_mw, interfaces.of_ends.indptr, interfaces.of_ends.indices)
    for block in profiles.blocks(work.block_size):
        yield from block.schedule(work.intact)
