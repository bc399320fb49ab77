"""What the checks share: comparing nets and values, and reporting a broken rule."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pp_security.errors import PluginError
from pp_security.result._json import plain


def changed_entries(before: Mapping[str, Any], after: Mapping[str, Any], tolerance: float = 0.0) -> list[str]:
    """The names of the public entries in which two nets differ, by more than a tolerance for numbers."""
    names = [name for name in {**before, **after} if not name.startswith("_")]
    return [
        name
        for name in names
        if name not in before or name not in after or not _same(before[name], after[name], tolerance)
    ]


def _same(one: Any, other: Any, tolerance: float) -> bool:
    if isinstance(one, pd.DataFrame) and isinstance(other, pd.DataFrame) and one.equals(other):
        return True
    return _close(plain(one), plain(other), tolerance)


def _close(one: Any, other: Any, tolerance: float) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_close(one[key], other[key], tolerance) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(
            _close(a, b, tolerance) for a, b in zip(one, other, strict=True)
        )
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance)
    return bool(one == other)


class Contract:
    """Reports the rules that one thing breaks."""

    def __init__(self, kind: str, name: str) -> None:
        self._subject = f"the {kind} {name!r}"

    def require(self, holds: object, rule: str) -> None:
        if not holds:
            raise PluginError(f"{self._subject} must {rule}")

    def require_none(self, faults: list[str], rule: str) -> None:
        self.require(not faults, f"{rule}: {', '.join(faults)}")

    @contextmanager
    def must(self, rule: str) -> Iterator[None]:
        """An error inside the block breaks this rule."""
        try:
            yield
        except Exception as error:
            raise PluginError(f"{self._subject} must {rule}: {type(error).__name__}: {error}") from error
