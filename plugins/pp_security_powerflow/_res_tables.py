"""A power-flow result in the layout of pandapower's `res_*` tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security_powerflow._study import PowerFlowResult

_PQ = ["p_mw", "q_mvar"]
_CONSUMERS = ("load", "storage", "motor", "asymmetric_load")


def res_tables(result: PowerFlowResult, net: pandapowerNet) -> dict[str, pd.DataFrame]:
    """Columns that the result lacks are NaN, so that no figure of an earlier solution stays behind."""
    tables = {}
    for name, values in _by_table(result, net):
        result.require_rows(net, name, values.index)
        columns = net[f"res_{name}"].columns if f"res_{name}" in net else pd.Index([])
        columns = columns if len(columns) else values.columns
        tables[f"res_{name}"] = values.reindex(index=net[name].index, columns=columns).astype(float)
    return tables


def _rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[table.index.get_level_values("table") == name].droplevel("table")


def _with_current(branches: pd.DataFrame) -> pd.DataFrame:
    return branches.assign(i_ka=np.maximum(branches.i_from_ka, branches.i_to_ka))


def _ends(branches: pd.DataFrame, first: str, second: str) -> pd.DataFrame:
    return branches.rename(columns=lambda c: c.replace("_from_", f"_{first}_").replace("_to_", f"_{second}_"))


def _by_table(result: PowerFlowResult, net: pandapowerNet) -> Iterator[tuple[str, pd.DataFrame]]:
    def with_voltage(values: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
        return values.assign(**{c: result.bus[c].reindex(buses).to_numpy() for c in ("vm_pu", "va_degree")})

    yield "bus", result.bus
    for name in ("line", "impedance", "tcsc"):
        yield name, _with_current(_rows(result.branch, name))
    yield "trafo", _ends(_rows(result.branch, "trafo"), "hv", "lv")
    yield "trafo3w", _trafo3w(result.branch)
    # Only a switch with an impedance has a flow of its own.
    yield "switch", _with_current(_rows(result.branch, "switch")).reindex(net.switch.index)
    for name in ("gen", "ext_grid"):
        units = _rows(result.generator, name)
        yield name, with_voltage(units[_PQ], units.bus)
    for name in (*_CONSUMERS, "sgen", "asymmetric_sgen"):
        yield name, _rows(result.injection, name)[_PQ] * (-1 if name in _CONSUMERS else 1)
    shunts = _rows(result.shunt, "shunt")
    yield "shunt", with_voltage(shunts[_PQ], shunts.bus)
    for name in ("ward", "xward"):
        fixed, inner = _rows(result.injection, name), _inner(result, name)
        power = (
            (_rows(result.shunt, name)[_PQ] - fixed[_PQ]).add(inner[_PQ], fill_value=0).reindex(fixed.index)
        )
        yield name, with_voltage(power, fixed.bus).join(inner.drop(columns=_PQ))
    inner = _inner(result, "ssc")
    yield "ssc", with_voltage(inner, _rows(result.generator, "ssc").bus[inner.index])
    regulating, fixed = _rows(result.generator, "svc"), _rows(result.shunt, "svc")
    units = pd.concat(
        [regulating[["bus", "q_mvar"]] * [1, -1], fixed[["bus", "q_mvar"]].astype({"bus": int})]
    )
    yield "svc", with_voltage(units, units.bus)
    yield "dcline", _dclines(result)


def _inner(result: PowerFlowResult, name: str) -> pd.DataFrame:
    names = {"p_from_mw": "p_mw", "q_from_mvar": "q_mvar"}
    names |= {"vm_to_pu": "vm_internal_pu", "va_to_degree": "va_internal_degree"}
    return _rows(result.branch, name)[list(names)].rename(columns=names)


def _trafo3w(branch: pd.DataFrame) -> pd.DataFrame:
    hv, mv, lv = (_rows(branch, f"trafo3w_{side}") for side in ("hv", "mv", "lv"))
    sides = [_ends(hv, "hv", "internal"), _ends(mv, "star", "mv"), _ends(lv, "star", "lv")]
    return pd.concat([side.filter(regex="_(hv|mv|lv|internal)_") for side in sides], axis=1).assign(
        pl_mw=hv.pl_mw + mv.pl_mw + lv.pl_mw,
        ql_mvar=hv.ql_mvar + mv.ql_mvar + lv.ql_mvar,
        loading_percent=np.maximum.reduce([side.loading_percent.to_numpy() for side in sides]),
    )


def _dclines(result: PowerFlowResult) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for end in ("from", "to"):
        units = _rows(result.generator, f"dcline_{end}")
        angle = result.bus.va_degree.reindex(units.bus).set_axis(units.index)
        columns |= {f"p_{end}_mw": -units.p_mw, f"q_{end}_mvar": -units.q_mvar}
        columns |= {f"vm_{end}_pu": units.vm_pu, f"va_{end}_degree": angle}
    return pd.DataFrame(columns).assign(pl_mw=columns["p_from_mw"] + columns["p_to_mw"])
