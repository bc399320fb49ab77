"""What every parser produces: a grid in per unit, with the line that each row came from."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from pp_security.errors import FileError, listing, warn

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
USUAL_TAP_POSITIONS = 33
RATINGS = ("rating_mva", "emergency_rating_mva", "rating_b_mva", "rating_c_mva")
UNIT_LIMITS = ("min_q_mvar", "max_q_mvar", "min_p_mw", "max_p_mw")

# Each table's columns, with the value that a row has when its parser gives none.
_EVERY_ROW = {"line": 0, "name": None, "in_service": True}
_BRANCH = {
    "from_bus": 0,
    "to_bus": 0,
    "circuit": None,
    "r_pu": 0.0,
    "x_pu": 0.0,
    "b_pu": 0.0,
    # The ratio and the shift stand at the from bus and the impedance beyond them, as in MATPOWER.
    "is_trafo": False,
    "ratio": 1.0,
    "shift_degree": 0.0,
    "min_ratio": nan,
    "max_ratio": nan,
    "tap_positions": USUAL_TAP_POSITIONS,
    "min_shift_degree": nan,
    "max_shift_degree": nan,
    "controlled_bus": 0,
    # Its control holds that bus's voltage, or the MW into the branch there, within a band. NaN is no control.
    "band_low": nan,
    "band_high": nan,
    "holds_flow": False,
    "holds_its_own_side": False,
    "continuous": False,
    # False if the file switches the control off.
    "regulates": True,
    # Admittances at the two buses that trip with the branch.
    "y_from_pu": 0j,
    "y_to_pu": 0j,
    "from_closed": True,
    "to_closed": True,
    # In the unit of the file, which does not say which that is.
    "length": nan,
    **dict.fromkeys(RATINGS, nan),
}
_COLUMNS: dict[str, dict[str, Any]] = {
    "bus": {
        "number": 0,
        "kind": PQ,
        "vn_kv": 0.0,
        "vm_pu": 1.0,
        "va_degree": 0.0,
        "area": 1,
        "zone": 1,
        "area_name": None,
        **dict.fromkeys(("min_vm_pu", "max_vm_pu", "emergency_min_vm_pu", "emergency_max_vm_pu"), nan),
    },
    # Constant power, current and impedance, each as drawn at 1 pu.
    "load": {"bus": 0, "unit": None, "s_mva": 0j, "current_mva": 0j, "impedance_mva": 0j},
    "gen": {
        "bus": 0,
        "unit": None,
        "type": None,
        "fuel": None,
        "p_mw": 0.0,
        "q_mvar": 0.0,
        # NaN is the voltage that the file stores for the bus.
        "vm_pu": nan,
        "controlled_bus": 0,
        "share": nan,
        "slope_pu_per_mvar": 0.0,
        "regulates": True,
        # A compensator holds the voltage of a PQ bus too, and is never the slack. A fixed unit holds none.
        "is_compensator": False,
        "is_fixed": False,
        "slack_weight": 0.0,
        **dict.fromkeys((*UNIT_LIMITS, "sn_mva"), nan),
        # For dynamics: the stored Q of a unit that holds a voltage, and its impedance on its own base.
        **dict.fromkeys(("scheduled_q_mvar", "source_r_pu", "source_x_pu"), nan),
    },
    "shunt": {
        "bus": 0,
        "unit": None,
        # One step at 1 pu. A capacitor is positive.
        "g_mw": 0.0,
        "b_mvar": 0.0,
        "step": 1.0,
        "max_step": 1,
        "controllable": False,
        "controlled_bus": 0,
        "min_vm_pu": nan,
        "max_vm_pu": nan,
        "continuous": False,
        "regulates": True,
        # The number, from 1, of the branch that it trips with.
        "branch_row": 0,
    },
    # Power drawn by what is neither load nor generation, such as a converter.
    "ward": {"bus": 0, "s_mva": 0j},
    "branch": _BRANCH,
    # Three rows make a transformer, each a branch from its bus to the star point.
    "winding": _BRANCH,
}
_DTYPES = {bool: bool, int: "int64", float: float, complex: complex, type(None): object}


@dataclass
class Case:
    """A parsed file. A parser gives each table as rows, by `add`, or whole, in `columns`."""

    source: Path
    name: str
    base_mva: float = 100.0
    f_hz: float | None = None
    # Whether the ratings of transformers, and of the other branches, are currents in MVA at nominal voltage.
    trafos_rated_by_current: bool = False
    lines_rated_by_current: bool = False
    # The solver settings of a RAW file.
    settings: dict[str, int] = field(default_factory=dict)
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {name: [] for name in _COLUMNS})
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    _assumptions: dict[str, list[Any]] = field(default_factory=dict)
    _approximated_buses: dict[str, list[int]] = field(default_factory=dict)

    def add(self, table: str, line: int, **values: Any) -> dict[str, Any]:
        self.rows[table].append(row := {"line": line, **values})
        return row

    def table(self, name: str) -> pd.DataFrame:
        given, rows = self.columns.get(name, {}), self.rows[name]
        index = pd.RangeIndex(len(given["line"]) if given else len(rows))
        table = {}
        for column, default in {**_EVERY_ROW, **_COLUMNS[name]}.items():
            values = given.get(column, default) if given else [row.get(column, default) for row in rows]
            values = [None] * len(index) if values is None else values
            table[column] = pd.Series(values, index, dtype=_DTYPES[type(default)])
        return pd.DataFrame(table)

    def fault(self, line: int, place: str, problem: str) -> FileError:
        """`line` is 0 in a binary file."""
        return FileError(f"{self.source}{f', line {line}' if line else ''}, {place}: {problem}")

    def assume(self, assumption: str, *places: Any) -> None:
        """Note what was assumed, for one warning that lists all the places."""
        if places:
            self._assumptions.setdefault(assumption, []).extend(places)

    def approximate(self, assumption: str, place: Any, *buses: int) -> None:
        """As `assume`, for a model whose error shows as a mismatch at these buses."""
        self.assume(assumption, place)
        self._approximated_buses.setdefault(assumption, []).extend(buses)

    @contextlib.contextmanager
    def tolerating(self, is_idle: bool) -> Iterator[None]:
        """Around the reading of a record. If it takes no part in the solution, a fault only leaves it out."""
        sizes = {table: len(rows) for table, rows in self.rows.items()} if is_idle else {}
        try:
            yield
        except FileError as error:
            if not is_idle:
                raise
            for table, size in sizes.items():
                del self.rows[table][size:]
            fault = str(error).removeprefix(f"{self.source}, ")
            self.assume("faulty records that take no part in the solution are left out", f"({fault})")

    def report(self, mismatch_at: Callable[[list[int]], str]) -> None:
        for assumption, places in self._assumptions.items():
            buses = self._approximated_buses.get(assumption)
            size = mismatch_at(buses) if buses else ""
            warn(f"{self.source.name}: {assumption}: {listing(dict.fromkeys(places))}{size}")
