"""The net's tables of machines and their controls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import DataError
from pp_security.net_tables import Column, NetTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

KEY = ["element", "element_index"]
_OWNER = [
    Column("element", str, choices=("gen", "ext_grid")),
    Column("element_index", int, refers_to="element"),
]
_ASSUMED = Column("assumed", bool, False)
_CONTROL_FLAGS = [Column("in_service", bool, True), _ASSUMED]
_ROUND_ROTOR = ("xd_pu", "xq_pu", "xq1_pu", "x2_pu", "td10_s", "tq10_s", "td20_s", "tq20_s")


def refuse(table: str, rows: pd.DataFrame, faulty: np.ndarray, column: str | None, problem: str) -> None:
    if faulty.any():
        raise DataError(problem, table=table, column=column, rows=rows.index[faulty])


def numbers(rows: pd.DataFrame, column: str) -> np.ndarray:
    return rows[column].to_numpy(dtype=float)


def check_order(table: str, rows: pd.DataFrame, low: str, high: str) -> None:
    refuse(table, rows, numbers(rows, low) > numbers(rows, high), low, f"must not be above {high}")


def check_lead_lag(table: str, rows: pd.DataFrame, lead: str, lag: str) -> None:
    improper = (numbers(rows, lag) == 0) & (numbers(rows, lead) != 0)
    refuse(table, rows, improper, lag, f"must be positive, unless {lead} is zero too")


def check_around_zero(table: str, rows: pd.DataFrame, low: str, high: str) -> None:
    refuse(table, rows, numbers(rows, low) > 0, low, "must not be positive, as the output starts at zero")
    refuse(table, rows, numbers(rows, high) < 0, high, "must not be negative, as the output starts at zero")


def time_constants(*names: str) -> list[Column]:
    """The columns of lead-lags, which are left out while both of their constants are zero."""
    return [Column(name, float, 0.0, minimum=0) for name in names]


def lead_lag(lead_s: Any, lag_s: Any) -> tuple[Any, Any]:
    """The kernels' `lead` and `rate` of (1 + s lead) / (1 + s lag). Equal constants need no state."""
    absent = np.equal(lead_s, lag_s)
    lag_s = np.where(absent, 1.0, lag_s)
    return np.where(absent, 1.0, lead_s / lag_s), np.where(absent, 0.0, 1 / lag_s)


def _check_machines(rows: pd.DataFrame) -> None:
    round_rotor = rows["model"].to_numpy() == "round_rotor"
    for column in _ROUND_ROTOR:
        blank = np.isnan(numbers(rows, column))
        refuse("machine", rows, round_rotor & blank, column, "a round_rotor machine needs a value")
    for low, high in (("xd1_pu", "xd_pu"), ("xq1_pu", "xq_pu"), ("x2_pu", "xd1_pu"), ("x2_pu", "xq1_pu")):
        above = numbers(rows, low) > numbers(rows, high)
        refuse("machine", rows, round_rotor & above, low, f"must not be above {high}")
    leaky = numbers(rows, "xl_pu") >= numbers(rows, "x2_pu")
    refuse("machine", rows, round_rotor & leaky, "xl_pu", "must be below x2_pu")


def _check_exciters(rows: pd.DataFrame) -> None:
    check_lead_lag("exciter", rows, "ta_s", "tb_s")
    check_order("exciter", rows, "efd_min_pu", "efd_max_pu")


def _check_governors(rows: pd.DataFrame) -> None:
    check_lead_lag("governor", rows, "t2_s", "t3_s")
    check_order("governor", rows, "valve_min_pu", "valve_max_pu")


def _check_stabilisers(rows: pd.DataFrame) -> None:
    check_lead_lag("pss", rows, "t1_s", "t2_s")
    check_lead_lag("pss", rows, "t3_s", "t4_s")
    check_around_zero("pss", rows, "vs_min_pu", "vs_max_pu")


MACHINE = NetTable(
    "machine",
    [
        *_OWNER,
        Column("model", str, choices=("classical", "round_rotor")),
        Column("sn_mva", float, positive=True),
        Column("h_s", float, positive=True),
        Column("d_pu", float, 0.0, minimum=0),
        Column("ra_pu", float, 0.0, minimum=0),
        Column("xl_pu", float, 0.0, minimum=0),
        *(Column(name, float, None, positive=True) for name in _ROUND_ROTOR[:2]),
        Column("xd1_pu", float, positive=True),
        *(Column(name, float, None, positive=True) for name in _ROUND_ROTOR[2:]),
        _ASSUMED,
    ],
    unique=KEY,
    check=_check_machines,
)
EXCITER = NetTable(
    "exciter",
    [
        *_OWNER,
        Column("model", str, "sexs", choices=("sexs",)),
        Column("k_pu", float, positive=True),
        *time_constants("ta_s", "tb_s"),
        Column("te_s", float, positive=True),
        Column("efd_min_pu", float, None),
        Column("efd_max_pu", float, None),
        *_CONTROL_FLAGS,
    ],
    unique=KEY,
    check=_check_exciters,
)
GOVERNOR = NetTable(
    "governor",
    [
        *_OWNER,
        Column("model", str, "tgov1", choices=("tgov1",)),
        Column("r_pu", float, positive=True),
        Column("t1_s", float, positive=True),
        *time_constants("t2_s", "t3_s"),
        Column("valve_min_pu", float, None),
        Column("valve_max_pu", float, None),
        *_CONTROL_FLAGS,
    ],
    unique=KEY,
    check=_check_governors,
)
PSS = NetTable(
    "pss",
    [
        *_OWNER,
        Column("model", str, "stab1", choices=("stab1",)),
        Column("k_pu", float),
        Column("tw_s", float, positive=True),
        *time_constants("t1_s", "t2_s", "t3_s", "t4_s"),
        Column("vs_min_pu", float, None),
        Column("vs_max_pu", float, None),
        *_CONTROL_FLAGS,
    ],
    unique=KEY,
    check=_check_stabilisers,
)


def create_machine(net: pandapowerNet, element: str, element_index: int, **columns: Any) -> int:
    """Give a gen or an ext_grid a machine in `net.machine`, and return the row's index.

    Args:
        net: The net, which is changed.
        element: "gen" or "ext_grid".
        element_index: Its index.
        **columns: `sn_mva`, `h_s` and `xd1_pu`, and optionally `d_pu` and `ra_pu`, in per unit of `sn_mva`.
            A round rotor also has `xd_pu`, `xq_pu`, `xq1_pu`, `x2_pu`, `xl_pu`, `td10_s`, `tq10_s`, `td20_s`
            and `tq20_s`. `model` is "round_rotor" if any of those is given, and otherwise "classical".
    """
    return MACHINE.add(net, element=element, element_index=element_index, **with_model(columns))


def with_model(columns: dict[str, Any]) -> dict[str, Any]:
    """A machine's columns, with the model that they imply if they name none."""
    round_rotor = any(np.any(pd.notna(columns.get(name))) for name in _ROUND_ROTOR)
    return {"model": "round_rotor" if round_rotor else "classical"} | columns


def create_exciter(net: pandapowerNet, element: str, element_index: int, **columns: Any) -> int:
    """Give a round-rotor machine an exciter in `net.exciter`, and return the row's index.

    The columns are `k_pu` and `te_s`, and optionally `ta_s`, `tb_s`, `efd_min_pu` and `efd_max_pu`.
    """
    return EXCITER.add(net, element=element, element_index=element_index, **columns)


def create_governor(net: pandapowerNet, element: str, element_index: int, **columns: Any) -> int:
    """Give a machine a governor in `net.governor`, and return the row's index.

    The columns are `r_pu` and `t1_s`, and optionally `t2_s`, `t3_s`, `valve_min_pu` and `valve_max_pu`.
    """
    return GOVERNOR.add(net, element=element, element_index=element_index, **columns)


def create_pss(net: pandapowerNet, element: str, element_index: int, **columns: Any) -> int:
    """Give a machine's exciter a stabiliser in `net.pss`, and return the row's index.

    The columns are `k_pu` and `tw_s`, and optionally `t1_s` to `t4_s`, `vs_min_pu` and `vs_max_pu`.
    """
    return PSS.add(net, element=element, element_index=element_index, **columns)


def read(table: NetTable, net: pandapowerNet) -> pd.DataFrame | None:
    """The checked table, or None if the net has no rows in it."""
    stored = net.get(table.name)
    return None if stored is None or (isinstance(stored, pd.DataFrame) and stored.empty) else table.read(net)


def keys(rows: pd.DataFrame | None) -> list[tuple[str, int]]:
    if rows is None:
        return []
    return list(zip(rows["element"].tolist(), rows["element_index"].tolist(), strict=True))


def merged(table: NetTable, net: pandapowerNet, rows: pd.DataFrame) -> dict[str, Any]:
    """The net's entries with these rows in the table. One for the same element is replaced in place."""
    rows, old = table.checked(rows.reset_index(drop=True), net), table.read(net)
    place = dict(zip(keys(old), old.index, strict=True))
    first = int(old.index.max()) + 1 if len(old) else 0
    free = iter(range(first, first + len(rows)))
    rows.index = pd.Index([place[key] if key in place else next(free) for key in keys(rows)], dtype="int64")
    kept = old.drop(index=rows.index, errors="ignore")
    parts = [part.astype(object) for part in (kept, rows)]
    return table.changes(net, pd.concat(parts).sort_index().infer_objects())
