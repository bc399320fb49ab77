"""The four kinds of element that a power flow knows, as read-only arrays in per unit of the net's base."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pp_security.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class Elements:
    """Row k comes from `net[table[k]].loc[index[k]]`. `part` names a winding or an end, else it is empty."""

    table: np.ndarray
    index: np.ndarray
    part: np.ndarray
    in_service: np.ndarray

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            getattr(self, field.name).setflags(write=False)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<{len(self)} {type(self).__name__.lower()}>"

    @classmethod
    def _join(cls, pieces: Sequence[Mapping[str, Any]], blank: Mapping[str, Any]) -> Self:
        """Stack one piece per table. `blank` gives each column's type and default."""
        blank = {"table": "", "index": 0, "part": "", "in_service": False, **blank}
        ends = np.cumsum([0, *(len(piece["index"]) for piece in pieces)])
        columns = {}
        for name, default in blank.items():
            dtype = "U16" if isinstance(default, str) else np.asarray(default).dtype
            columns[name] = np.empty((ends[-1], *np.shape(default)), dtype)
            for piece, start, end in zip(pieces, ends, ends[1:], strict=False):
                columns[name][start:end] = piece.get(name, default)
        return cls(**columns)

    @cached_property
    def _rows(self) -> dict[tuple[str, int], list[int]]:
        rows: dict[tuple[str, int], list[int]] = {}
        for row, key in enumerate(zip(self.table.tolist(), self.index.tolist(), strict=True)):
            rows.setdefault(key, []).append(row)
        return rows

    def __contains__(self, element: tuple[str, int]) -> bool:
        return element in self._rows

    def find(self, table: str, index: int | Iterable[int]) -> np.ndarray:
        """The rows of one or more elements, in the order given. A trafo3w has three, and a dcline two."""
        wanted = list(index) if isinstance(index, Iterable) else [index]
        unknown = [label for label in wanted if (table, label) not in self._rows]
        if unknown:
            raise DataError(f"not among the net's {type(self).__name__.lower()}", table=table, rows=unknown)
        return np.array([row for label in wanted for row in self._rows[table, label]], dtype=np.int64)

    @cached_property
    def labels(self) -> pd.MultiIndex:
        """A unique `(table, index)` for each row. A part joins the table's name, as in "trafo3w_mv"."""
        names = self.table.astype(object)
        parted = self.part != ""
        names[parted] = names[parted] + "_" + self.part[parted].astype(object)
        return pd.MultiIndex.from_arrays([names, self.index], names=["table", "index"])


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Elements):
    """Two-ports: line, trafo, trafo3w windings, impedance, switch, tcsc, and the insides of xward and ssc.

    An end at an open switch has a node of its own, so the branch is still charged from its other end.
    """

    nodes: np.ndarray  # (k, 2): from and to
    buses: np.ndarray  # (k, 2): the user's bus at each end, or -1 inside an element
    admittance: np.ndarray  # (k, 4): Yff, Yft, Ytf, Ytt. NaN for an out-of-service row with unusable data
    impedance: np.ndarray  # series r + jx
    ratio: np.ndarray  # complex turns ratio at the from end
    rated_current: np.ndarray  # (k, 2): where pandapower's loading_percent is 100, or infinity

    def _end_at(self, table: str, index: int, bus: int) -> tuple[int, int] | None:
        """The row and the end by which an element meets a bus. None if it does not, or is no branch."""
        for row in self._rows.get((table, index), ()):
            for end in (0, 1):
                if self.buses[row, end] == bus:
                    return row, end
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Injections(Elements):
    """Scheduled power: load, sgen, storage, motor, ward, xward, asymmetric_load and asymmetric_sgen."""

    node: np.ndarray
    bus: np.ndarray
    power: np.ndarray  # complex, at 1 pu, with scaling; positive into the grid
    limited_power: np.ndarray  # the same with an sgen's Q inside its limits
    zip_shares: np.ndarray  # (k, 3): constant power, current and impedance; real for P, imaginary for Q
    p_limits: np.ndarray  # (k, 2): an sgen's least and greatest P
    slack_weight: np.ndarray

    def _power_at(self, nominal: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
        """What powers at 1 pu become at the magnitudes (..., nodes), by the ZIP shares."""
        factor = (self.zip_shares * vm_pu[..., self.node, None] ** np.arange(3)).sum(axis=-1)
        return nominal.real * factor.real + 1j * nominal.imag * factor.imag


@dataclass(frozen=True, eq=False, repr=False)
class Sources(Elements):
    """What holds a voltage: ext_grid, gen, the ends of a dcline, svc, ssc, and the inside of an xward."""

    node: np.ndarray
    bus: np.ndarray
    regulated_node: np.ndarray  # differs from `node` only for a controllable ssc
    p: np.ndarray  # with scaling; positive into the grid
    vm_pu: np.ndarray
    va_rad: np.ndarray  # used for a slack
    is_slack: np.ndarray
    slack_weight: np.ndarray
    p_limits: np.ndarray  # (k, 2)
    q_limits: np.ndarray  # (k, 2): least and greatest Q, infinite where there is none
    b_limits: np.ndarray  # (k, 2): an svc's range, whose Q is b V²; zero for the others


@dataclass(frozen=True, eq=False, repr=False)
class Shunts(Elements):
    """Admittances to earth: shunt, ward, xward, an svc that does not regulate, and trafo3w star losses."""

    node: np.ndarray
    bus: np.ndarray
    admittance: np.ndarray  # g + jb; a capacitor has b > 0
