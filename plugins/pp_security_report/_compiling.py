"""The time spent on compiling, which a first run does not charge to its budget."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from numba.core import event


@dataclass
class Compiling:
    seconds: float = 0.0


@contextmanager
def timed_compiling() -> Iterator[Compiling]:
    """`seconds` is known once the block has ended. Loading a kernel from the cache does not count."""
    compiling = Compiling()
    with event.install_timer("numba:compile", lambda seconds: setattr(compiling, "seconds", seconds)):
        yield compiling
