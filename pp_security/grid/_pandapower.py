"""pandapower's own element models. This is the only module that touches its private functions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_security._schema import BRANCH_TABLES
from pp_security.errors import DataError
from pp_security.grid._reading import NO_ROWS, Tables


class _PartialNet(dict[str, Any]):
    """As much of a net as the branch models read."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"net.{name} is missing") from None


def branch_models(
    tables: Tables, name: str, frame: pd.DataFrame, end_kv: Mapping[str, np.ndarray], labels: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Admittance, series impedance and ratio for rows of one table; a trafo3w gives all hv, mv, then lv.

    `end_kv` holds the nominal voltage behind each bus column. `labels` name the rows in an error, if they
    are repeated in the frame.
    """
    from pandapower.pypower.idx_bus import BASE_KV

    # Each end gets a bus of its own, so that the user's indices, which may be huge, size no array.
    count = len(frame)
    replaced = {end: np.arange(place * count, (place + 1) * count) for place, end in enumerate(end_kv)}
    buses = np.zeros((count * len(end_kv), BASE_KV + 1))
    buses[:, BASE_KV] = np.concatenate(list(end_kv.values()))
    net = _PartialNet(
        {k: v for k, v in tables.net.items() if "characteristic" in k and hasattr(v, "columns")}
    )
    if "tap_dependency_table" in frame and "trafo_characteristic_table" in net:
        frame, net["trafo_characteristic_table"] = _own_characteristics(tables, name, frame, labels)
    net.update(dict.fromkeys((*BRANCH_TABLES, "xward"), NO_ROWS), sn_mva=tables.base_mva, f_hz=tables.f_hz)
    net["_options"] = {**tables.options, "mode": "pf", "tdpf": False}
    # A star point has the nominal voltage of the hv bus.
    net["_pd2ppc_lookups"] = {"bus": np.arange(len(buses)), "aux": {"trafo3w": np.arange(count)}}
    case = {"bus": buses, "baseMVA": tables.base_mva}
    with np.errstate(all="ignore"):
        try:
            if name == "trafo" and _is_plain(frame):
                model = _plain_trafos(net, case, frame, replaced)
            else:
                net[name] = frame.drop(columns="max_loading_percent", errors="ignore").assign(
                    df=1.0, **replaced
                )
                model = _any_branches(net, case)
        except (UserWarning, ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise DataError(f"pandapower cannot model it: {error}", table=name) from error
        impedance, impedance_back, charging, charging_back, ratio = model
        admittance = np.column_stack(
            [
                (1 / impedance + charging / 2) / np.abs(ratio) ** 2,
                -1 / impedance / ratio.conj(),
                -1 / impedance_back / ratio,
                1 / impedance_back + charging_back / 2,
            ]
        )
    return admittance, impedance, ratio


def _own_characteristics(
    tables: Tables, name: str, frame: pd.DataFrame, labels: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give each transformer a characteristic of its own, with the one row for its position.

    pandapower looks a value up by the characteristic alone, so that transformers which share one all get the
    last one's tap, and it takes a missing position for the nominal ratio.
    """
    curves, key = tables.net["trafo_characteristic_table"], ["id_characteristic", "step"]
    uses = frame["tap_dependency_table"].to_numpy(dtype=float, na_value=0) != 0
    if (
        not uses.any()
        or not {"id_characteristic_table", "tap_pos"} <= set(frame)
        or not set(key) <= set(curves)
    ):
        return frame, curves
    wanted = frame[["id_characteristic_table", "tap_pos"]].to_numpy(dtype=float, na_value=np.nan)
    uses &= np.isfinite(wanted[:, 0])
    curves = curves.drop_duplicates(key, keep="last")
    known = pd.MultiIndex.from_arrays(curves[key].to_numpy(dtype=float, na_value=np.nan).T)
    found = known.get_indexer(pd.MultiIndex.from_arrays(wanted.T))
    is_needed = frame["in_service"].to_numpy(dtype=bool) | (labels is not None)
    if (missing := uses & (found < 0) & is_needed & np.isfinite(wanted[:, 1])).any():
        problem = f"net.trafo_characteristic_table has no step {wanted[missing][0, 1]:g} for it"
        raise DataError(
            problem, table=name, column="tap_pos", rows=frame.index[missing] if labels is None else labels
        )
    rows = np.flatnonzero(uses & (found >= 0))
    ids = pd.array(np.arange(len(frame)), dtype="Int64")
    ids[~uses] = pd.NA
    return frame.assign(id_characteristic_table=ids), curves.iloc[found[rows]].assign(id_characteristic=rows)


def _any_branches(net: _PartialNet, case: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """The impedance and the charging as each end sees them, and the complex ratio."""
    from pandapower.build_branch import _build_branch_ppc
    from pandapower.pypower import idx_brch as column

    _build_branch_ppc(net, case)

    def pair(real: int, imaginary: int) -> np.ndarray:
        return case["branch"][:, real] + 1j * case["branch"][:, imaginary]

    impedance, charging = pair(column.BR_R, column.BR_X), pair(column.BR_G, column.BR_B)
    return (
        impedance,
        impedance + pair(column.BR_R_ASYM, column.BR_X_ASYM),
        charging,
        charging + pair(column.BR_G_ASYM, column.BR_B_ASYM),
        case["branch"][:, column.TAP] * np.exp(1j * np.deg2rad(case["branch"][:, column.SHIFT])),
    )


def _is_plain(frame: pd.DataFrame) -> bool:
    """One tap changer at most, of today's layout, and no characteristic table."""
    is_current = "tap_changer_type" in frame and "tap_dependency_table" in frame and "tap2_pos" not in frame
    return is_current and not frame["tap_dependency_table"].to_numpy(dtype=float, na_value=0).any()


def _plain_trafos(
    net: _PartialNet, case: dict[str, Any], frame: pd.DataFrame, replaced: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """As `_any_branches`. pandapower's trafo model takes arrays too, and is then many times faster."""
    from pandapower.build_branch import _calc_branch_values_from_trafo_df

    columns = {name: values.to_numpy() for name, values in frame.items()}
    columns |= {"tap_dependency_table": np.zeros(len(frame), dtype=bool), **replaced}
    found = _calc_branch_values_from_trafo_df(net, case, columns)
    r, x, g, b, g_asym, b_asym, tap, shift = (np.asarray(values, dtype=float) for values in found)
    charging = g + 1j * b
    return (
        r + 1j * x,
        r + 1j * x,
        charging,
        charging + g_asym + 1j * b_asym,
        tap * np.exp(1j * np.deg2rad(shift)),
    )


def capability_limits(tables: Tables, name: str, limits_mvar: np.ndarray) -> np.ndarray:
    """Q limits of a gen or sgen table, from the capability curve where a row has one."""
    curves = tables.net.get("q_capability_characteristic")
    if not isinstance(curves, pd.DataFrame) or not tables[name].flags("reactive_capability_curve").any():
        return limits_mvar
    from pandapower.build_gen import _calculate_qmin_qmax_from_q_capability_characteristics

    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            found = _calculate_qmin_qmax_from_q_capability_characteristics(_PartialNet(tables.net), name)
    except (LookupError, TypeError, ValueError) as error:
        problem = f"names no usable row of net.q_capability_characteristic ({error})"
        raise DataError(problem, table=name, column="id_q_capability_characteristic") from error
    on_curve = found.reindex(tables[name].index)[["min_q_mvar", "max_q_mvar"]].to_numpy(dtype=float)
    return np.where(np.isnan(on_curve), limits_mvar, on_curve)
