"""Reading a net's tables as checked arrays."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_security.errors import DataError, UnsupportedError, listing, warn
from pp_security.net_tables import require_net

_DC_TABLES = ("bus_dc", "line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "source_dc", "load_dc")

# What `pp.set_user_pf_options` may store that changes the answer, with runpp's defaults.
_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "delta_q": 0.0,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "init": "auto",
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2.0,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}

NO_ROWS = pd.DataFrame()


class Table:
    """One table of the net. Only rows in service must hold usable numbers."""

    def __init__(self, net: Mapping[str, Any], name: str) -> None:
        frame = net.get(name)
        self.name = name
        self.frame: pd.DataFrame = frame if isinstance(frame, pd.DataFrame) else NO_ROWS
        labels = self.frame.index
        if not labels.is_unique:
            raise DataError("the index is repeated", table=name, rows=labels[labels.duplicated()].unique())
        if len(labels) and labels.inferred_type != "integer":
            raise DataError("the index must hold whole numbers", table=name)
        self.index = labels.to_numpy(dtype=np.int64)
        self.in_service = np.ones(len(labels), dtype=bool)
        if name != "switch" and len(labels):
            self.in_service = self.numbers("in_service") != 0

    def __len__(self) -> int:
        return len(self.index)

    def refuse(self, faulty: np.ndarray, problem: str, column: str | None = None) -> None:
        """Raise if a row in service is faulty."""
        if (faulty := faulty & self.in_service).any():
            raise DataError(problem, table=self.name, column=column, rows=self.index[faulty].tolist())

    def numbers(self, column: str, default: Any = None) -> np.ndarray:
        """A column as floats. With a default it may be absent or have gaps; without, it must be finite."""
        if column not in self.frame:
            if default is None and len(self):
                raise DataError("the column is missing", table=self.name, column=column)
            return np.full(len(self), default, dtype=float)
        try:
            values = self.frame[column].to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            values = pd.to_numeric(self.frame[column], errors="coerce").to_numpy(float, na_value=np.nan)
            self.refuse(np.isnan(values) & self.frame[column].notna().to_numpy(), "not a number", column)
        if default is not None:
            return np.where(np.isnan(values), default, values)
        self.refuse(~np.isfinite(values), "a number is needed, but it is NaN or infinite", column)
        return values

    def positive(self, column: str, default: Any = None) -> np.ndarray:
        values = self.numbers(column, default)
        self.refuse(values <= 0, "must be greater than zero", column)
        return values

    def flags(self, column: str) -> np.ndarray:
        return self.numbers(column, 0.0) != 0

    def limits(self, least: str, greatest: str) -> np.ndarray:
        """Two columns side by side, infinite where there is no limit."""
        return np.column_stack([self.numbers(least, -np.inf), self.numbers(greatest, np.inf)])

    def positions(self, column: str, target: Table, rows: np.ndarray | None = None) -> np.ndarray:
        """Where in `target` the rows named by a column are. Only those in the mask `rows` must exist."""
        if not len(self):
            return np.empty(0, dtype=np.int64)
        if column not in self.frame:
            raise DataError("the column is missing", table=self.name, column=column)
        labels = self.frame[column].to_numpy()
        found = target.frame.index.get_indexer(
            labels.astype(np.int64) if labels.dtype.kind == "u" else labels
        )
        if (lost := (found < 0) if rows is None else (found < 0) & rows).any():
            problem = f"net.{target.name} has no row {listing(labels[lost].tolist())}"
            raise DataError(problem, table=self.name, column=column, rows=self.index[lost].tolist())
        return found

    def piece(self, **columns: Any) -> dict[str, Any]:
        """This table's share of a group of elements."""
        return {"table": self.name, "index": self.index, "in_service": self.in_service, **columns}


class Tables(dict[str, Table]):
    """The net's tables, read on first use, with its base values and power-flow options."""

    def __init__(self, net: Mapping[str, Any]) -> None:
        self.net = net
        stored = net.get("user_pf_options") or {}
        self.options: dict[str, Any] = {name: stored.get(name, value) for name, value in _OPTIONS.items()}
        self.base_mva, self.f_hz = _base(net, "sn_mva"), _base(net, "f_hz")
        if self.options["calculate_voltage_angles"] == "auto":
            ends = np.intersect1d(net["line"].from_bus, net["line"].to_bus)
            self.options["calculate_voltage_angles"] = bool((net["bus"].vn_kv.reindex(ends) > 70).any())

    def __missing__(self, name: str) -> Table:
        self[name] = Table(self.net, name)
        return self[name]


def _base(net: Mapping[str, Any], name: str) -> float:
    value = net.get(name)
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise DataError(f"net.{name} must be a number greater than zero, not {value!r}")
    return float(value)


def snapshot(net: Any) -> dict[str, Any]:
    """A private copy of the net's content. Empty tables, which are most, are only copied by `restore`."""
    require_net(net)
    saved: dict[str, Any] = {}
    for name, value in net.items():
        if not isinstance(value, pd.DataFrame):
            if not name.startswith("_"):
                saved[name] = copy.copy(value)
        elif len(value.index) and (name == "res_bus" or not name.startswith(("res_", "_"))):
            saved[name] = value.copy()
        else:
            saved[name] = _EmptyTable(value)
    return saved


class _EmptyTable:
    def __init__(self, like: pd.DataFrame) -> None:
        self.like = like


def restore(saved: Mapping[str, Any]) -> Any:
    """A pandapower net from a snapshot. It shares the snapshot's tables."""
    from pandapower import pandapowerNet

    net = pandapowerNet.__new__(pandapowerNet)
    object.__setattr__(net, "_allow_invalid_attributes", False)
    net.update({k: v.like.iloc[:0].copy() if isinstance(v, _EmptyTable) else v for k, v in saved.items()})
    net.update(
        _ppc=None, _is_elements=None, _pd2ppc_lookups=dict.fromkeys(("bus", "ext_grid", "gen", "branch"))
    )
    return net


def check_scope(tables: Tables) -> None:
    """Refuse what would change the answer and is not modelled."""
    if not len(tables["bus"]):
        raise DataError("the net is empty: it has no buses")
    for name in _DC_TABLES:
        if isinstance(tables.net.get(name), pd.DataFrame) and tables[name].in_service.any():
            problem = "DC grids are not modelled. Replace each converter by a dcline, gen or load"
            raise UnsupportedError(
                problem, table=name, rows=tables[name].index[tables[name].in_service].tolist()
            )
    if (tables.net.get("user_pf_options") or {}).get("tdpf"):
        raise UnsupportedError("net.user_pf_options asks for tdpf, and line heating is not modelled")


def warn_of_controllers(rows: Sequence[int], *, could_act: bool) -> None:
    if rows:
        advice = "pass flow={'regulate': True}, or call" if could_act else "call"
        warn(
            f"net.controller, rows {listing(rows)}: controllers are not run, so taps and set points stay as "
            f"they are. To settle them, {advice} pandapower.control.run_control(net)"
        )
