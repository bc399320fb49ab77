"""Each branch as the pandapower element that has just its admittances, so that its outage is right too."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security_formats._assembly.frames import append, groups, optional_bus
from pp_security_formats._case import RATINGS, Case

_NO_IMPEDANCE_PU, _SMALL_IMPEDANCE_PU = 1e-8, 1e-6
_KEPT = "name in_service circuit file_row rating_b_mva rating_c_mva"


def add_branches(net: pandapowerNet, case: Case, branch: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """Returns a label for each bus, shared by those that closed switches join; and the transformers."""
    branch = _prepared(net, branch)
    branch["by_current"] = np.where(
        branch["is_trafo"], case.trafos_rated_by_current, case.lines_rated_by_current
    )
    has_shunts = (branch["y_from_pu"] != 0) | (branch["y_to_pu"] != 0)
    one_level = (branch["from_kv"] == branch["to_kv"]) & (branch["ratio"] == 1)
    # A trafo row cannot be capacitive, and an impedance row has neither a tap changer nor a shift.
    needs_trafo = (
        (branch["shift_degree"] != 0) | _has_tap_changer(branch) | branch["min_shift_degree"].notna()
    )
    is_trafo = needs_trafo | ((branch["b_pu"] <= 0) & (branch["is_trafo"] | ~(one_level | has_shunts)))
    is_plain = ~is_trafo & one_level & ~has_shunts
    is_short = np.hypot(branch["r_pu"], branch["x_pu"]) < _NO_IMPEDANCE_PU
    is_switch = is_short & is_plain & (branch["b_pu"] == 0)
    _lengthen(case, branch, is_short & ~is_switch)

    _add_lines(net, branch[is_plain & ~is_switch])
    trafos = _add_trafos(net, branch[is_trafo])
    _add_impedances(net, case, branch[~is_plain & ~is_trafo])
    rows = branch[is_switch]
    closed = rows["in_service"] & rows["from_closed"] & rows["to_closed"]
    in_ka = rows["rating_mva"] / (math.sqrt(3) * rows["from_kv"])
    ends = {"bus": rows["from_bus"], "element": rows["to_bus"]}
    append(
        net, "switch", rows, "name circuit file_row", et="b", closed=closed, z_ohm=0.0, in_ka=in_ka, **ends
    )
    return groups(net.bus.index, rows[closed]), trafos


def _prepared(net: pandapowerNet, branch: pd.DataFrame) -> pd.DataFrame:
    ends = branch[["from_bus", "to_bus"]]
    parallels = branch.groupby([ends.min(axis=1), ends.max(axis=1)])["line"]
    circuit = branch["circuit"].where(branch["circuit"].notna(), (parallels.cumcount() + 1).astype(str))
    suffix = (" #" + circuit).where(parallels.transform("size") > 1, "")
    label = ends["from_bus"].astype(str) + "-" + ends["to_bus"].astype(str) + suffix
    return branch.assign(
        circuit=circuit,
        label=label,
        name=branch["name"].where(branch["name"].notna(), label),
        from_kv=branch["from_bus"].map(net.bus["vn_kv"]),
        to_kv=branch["to_bus"].map(net.bus["vn_kv"]),
        **{name: branch[name].where(branch[name].between(0, np.inf, "neither")) for name in RATINGS},
    )


def _lengthen(case: Case, branch: pd.DataFrame, short: pd.Series) -> None:
    branch.loc[short, "x_pu"] = _SMALL_IMPEDANCE_PU
    places = branch["label"][short & branch["in_service"]]
    case.assume(f"these branches have no impedance, and get a reactance of {_SMALL_IMPEDANCE_PU} pu", *places)


def _ratings(rows: pd.DataFrame, *, twice: bool = True) -> dict[str, pd.Series]:
    """The file's ratings. With `twice`, pandapower's own columns also hold the normal one.

    `imported_mva` is then what those say now, so that a later edit of them can be told, and followed.
    """
    columns = {name: rows[name] for name in RATINGS[:2]}
    if twice:
        columns["imported_mva"] = rows["rating_mva"]
    if rows["by_current"].any():
        columns["rated_by_current"] = rows["by_current"]
    return columns


def _add_lines(net: pandapowerNet, rows: pd.DataFrame) -> None:
    base_ohm = rows["from_kv"] ** 2 / net.sn_mva
    index = append(
        net,
        "line",
        rows,
        f"{_KEPT} from_bus to_bus length",
        length_km=1.0,
        r_ohm_per_km=rows["r_pu"] * base_ohm,
        x_ohm_per_km=rows["x_pu"] * base_ohm,
        c_nf_per_km=rows["b_pu"] / base_ohm / (2 * math.pi * net.f_hz) * 1e9,
        g_us_per_km=0.0,
        max_i_ka=rows["rating_mva"] / (math.sqrt(3) * rows["from_kv"]),
        **_ratings(rows),
    )
    _open_ends(net, rows, "l", index)


def _open_ends(net: pandapowerNet, rows: pd.DataFrame, kind: str, index: np.ndarray) -> None:
    for end in ("from", "to"):
        is_open = ~rows[f"{end}_closed"].to_numpy()
        place = {"bus": rows[f"{end}_bus"][is_open], "element": index[is_open]}
        append(net, "switch", rows[is_open], "name", et=kind, closed=False, z_ohm=0.0, **place)


def _add_impedances(net: pandapowerNet, case: Case, rows: pd.DataFrame) -> None:
    """The pi equivalent, which takes in a ratio and any admittance at either end."""
    ratio, half = rows["ratio"].to_numpy(), 0.5j * rows["b_pu"].to_numpy()
    z = (rows["r_pu"] + 1j * rows["x_pu"]).to_numpy()
    y_from = ((1 - ratio) / z + half) / ratio**2 + rows["y_from_pu"].to_numpy()
    y_to = (ratio - 1) / (ratio * z) + half + rows["y_to_pu"].to_numpy()
    half_open = rows["in_service"] & (rows["from_closed"] != rows["to_closed"])
    case.assume(
        "these branches are open at one end, and are taken as open at both", *rows["label"][half_open]
    )
    append(
        net,
        "impedance",
        rows.assign(in_service=rows["in_service"] & rows["from_closed"] & rows["to_closed"]),
        f"{_KEPT} from_bus to_bus",
        **dict.fromkeys(("rft_pu", "rtf_pu"), z.real * ratio),
        **dict.fromkeys(("xft_pu", "xtf_pu"), z.imag * ratio),
        gf_pu=y_from.real,
        bf_pu=y_from.imag,
        gt_pu=y_to.real,
        bt_pu=y_to.imag,
        sn_mva=net.sn_mva,
        **_ratings(rows, twice=False),
    )


def _has_tap_changer(rows: pd.DataFrame) -> pd.Series:
    return (rows["max_ratio"] > rows["min_ratio"]) & (rows["min_ratio"] > 0) & (rows["tap_positions"] > 1)


def _tap_changer(rows: pd.DataFrame, side: Any) -> dict[str, Any]:
    """Whole positions span the range, with 0 nearest to a ratio of 1. The present one may lie between two."""
    present = _has_tap_changer(rows)
    step = ((rows["max_ratio"] - rows["min_ratio"]) / (rows["tap_positions"] - 1)).where(present)
    lowest = ((rows["min_ratio"] - 1) / step).round() + 0.0
    return {
        "tap_side": np.where(present, side, np.array(None)),
        "tap_changer_type": np.where(present, "Ratio", np.array(None)),
        "tap_step_percent": 100 * step,
        "tap_step_degree": 0 * step,
        "tap_min": lowest,
        "tap_max": lowest + rows["tap_positions"] - 1,
        "tap_neutral": (lowest + (1 - rows["min_ratio"]) / step).round(10) + 0.0,
        "tap_pos": (lowest + (rows["ratio"] - rows["min_ratio"]) / step).round(10) + 0.0,
    }


def _add_trafos(net: pandapowerNet, rows: pd.DataFrame) -> pd.DataFrame:
    # pandapower refers the impedance to the tapped voltages, so it is the same whichever side has the tap.
    steps_down = rows["from_kv"] >= rows["to_kv"]
    from_kv = rows["from_kv"] * rows["ratio"].mask(_has_tap_changer(rows), 1.0)
    sn_mva = rows["rating_mva"].fillna(net.sn_mva)
    # Inductive charging is a magnetising branch: the pi section becomes runpp's T section.
    z, y = (rows["r_pu"] + 1j * rows["x_pu"]).to_numpy(), 1j * np.minimum(rows["b_pu"].to_numpy(), 0)
    z, y = z / (1 + z * y / 4), y * (1 + z * y / 4)
    direction = np.where(steps_down, 1, -1)
    bounds = np.sort(rows[["min_shift_degree", "max_shift_degree"]].to_numpy() * direction[:, None])
    index = append(
        net,
        "trafo",
        rows.assign(
            controlled_bus=optional_bus(rows["controlled_bus"]),
            min_shift_degree=bounds[:, 0],
            max_shift_degree=bounds[:, 1],
        ),
        f"{_KEPT} controlled_bus min_shift_degree max_shift_degree",
        hv_bus=rows["from_bus"].where(steps_down, rows["to_bus"]),
        lv_bus=rows["to_bus"].where(steps_down, rows["from_bus"]),
        vn_hv_kv=from_kv.where(steps_down, rows["to_kv"]),
        vn_lv_kv=rows["to_kv"].where(steps_down, from_kv),
        sn_mva=sn_mva,
        vk_percent=100 * np.copysign(np.abs(z), z.imag) * sn_mva / net.sn_mva,
        vkr_percent=100 * z.real * sn_mva / net.sn_mva,
        pfe_kw=1e3 * y.real * net.sn_mva + 0.0,
        i0_percent=100 * np.abs(y) * net.sn_mva / sn_mva,
        shift_degree=direction * rows["shift_degree"] + 0.0,
        # runpp divides the loading by df, so an unrated transformer has none.
        df=rows["rating_mva"] / sn_mva,
        **_tap_changer(rows, np.where(steps_down, "hv", "lv")),
        **_ratings(rows),
    )
    _open_ends(net, rows, "t", index)
    rows = rows.assign(element="trafo", element_index=index, has_tap_changer=_has_tap_changer(rows))
    half = 0.5j * np.maximum(rows["b_pu"], 0)
    _add_end_shunts(net, rows, "from", rows["y_from_pu"] + half / rows["ratio"] ** 2)
    _add_end_shunts(net, rows, "to", rows["y_to_pu"] + half)
    return rows


def _add_end_shunts(net: pandapowerNet, rows: pd.DataFrame, end: str, y_pu: pd.Series) -> None:
    rows, s_mva = rows[y_pu != 0], y_pu[y_pu != 0].to_numpy().conj() * net.sn_mva
    append(
        net,
        "shunt",
        rows,
        name="transformer " + rows["label"],
        branch_element=rows["element"],
        branch_index=rows["element_index"].astype(float),
        bus=rows[f"{end}_bus"],
        vn_kv=rows[f"{end}_kv"],
        p_mw=s_mva.real,
        q_mvar=s_mva.imag,
        step=1,
        max_step=1,
        controllable=False,
        in_service=rows["in_service"] & rows[f"{end}_closed"],
    )


def tie_line_shunts(net: pandapowerNet, shunt: pd.DataFrame) -> None:
    """Name its branch for each of the case's own shunts, the first of `net.shunt`, that trips with one."""
    file_rows = shunt["branch_row"].reset_index(drop=True)
    for table in ("line", "trafo", "impedance"):
        if file_rows.any() and len(net[table]):
            found = file_rows.map(pd.Series(net[table].index, net[table]["file_row"])).dropna()
            net.shunt.loc[found.index, "branch_element"] = pd.Series(table, found.index, dtype=object)
            net.shunt.loc[found.index, "branch_index"] = found.astype(float)


def add_three_winding_trafos(net: pandapowerNet, case: Case, winding: pd.DataFrame) -> pd.DataFrame:
    """Returns the windings."""
    if winding.empty:
        return winding
    unit = np.arange(len(winding)) // 3
    label = winding["from_bus"].astype(str).groupby(unit).transform("-".join)
    rows = winding.assign(
        unit=unit,
        label=label,
        name=winding["name"].where(winding["name"].notna(), label),
        from_kv=winding["from_bus"].map(net.bus["vn_kv"]),
        **{name: winding[name].where(winding[name] > 0) for name in RATINGS},
    )
    _lengthen(case, rows, rows["x_pu"].abs() < _SMALL_IMPEDANCE_PU)
    rows = rows.sort_values(["unit", "from_kv"], ascending=[True, False]).reset_index(drop=True)
    live = rows["in_service"].groupby(rows["unit"]).transform("any")
    rows["side"] = np.tile(["hv", "mv", "lv"], len(rows) // 3)
    # pandapower has one tap changer for the three windings. A controlled one comes first.
    is_active = rows["band_low"].notna() & rows["regulates"]
    merit = _has_tap_changer(rows) * (1 + (rows["controlled_bus"] != 0) + is_active)
    tapped = rows.loc[merit.groupby(rows["unit"]).idxmax()]
    rows["has_tap_changer"] = rows.index.isin(tapped.index) & (merit > 0)
    rows["vn_kv"] = rows["from_kv"] * rows["ratio"].mask(rows["has_tap_changer"], 1.0)
    rows["sn_mva"] = rows["rating_mva"].fillna(net.sn_mva)

    sides = {side: rows[rows["side"] == side].reset_index(drop=True) for side in ("hv", "mv", "lv")}
    columns: dict[str, Any] = {}
    for (side, own), other in zip(sides.items(), (sides["mv"], sides["lv"], sides["hv"]), strict=True):
        r_pu, x_pu = own["r_pu"] + other["r_pu"], own["x_pu"] + other["x_pu"]
        if (x_pu <= 0).any():
            line = own["line"][x_pu <= 0].iloc[0]
            raise case.fault(line, "transformer", "the reactance between two windings must be positive")
        percent = 100 * np.minimum(own["sn_mva"], other["sn_mva"]) / net.sn_mva
        columns |= {
            f"{side}_bus": own["from_bus"],
            f"vn_{side}_kv": own["vn_kv"],
            f"sn_{side}_mva": own["sn_mva"],
            f"vk_{side}_percent": np.hypot(r_pu, x_pu) * percent,
            f"vkr_{side}_percent": r_pu * percent,
            f"rating_{side}_mva": own["rating_mva"],
            f"imported_{side}_mva": own["sn_mva"],
            f"emergency_rating_{side}_mva": own["emergency_rating_mva"],
        }
        if case.trafos_rated_by_current:
            columns["rated_by_current"] = True
        if side != "hv":
            columns[f"shift_{side}_degree"] = sides["hv"]["shift_degree"] - own["shift_degree"]
    index = append(
        net,
        "trafo3w",
        tapped.assign(in_service=live, controlled_bus=optional_bus(tapped["controlled_bus"])),
        "name in_service circuit controlled_bus",
        pfe_kw=0.0,
        i0_percent=0.0,
        **columns,
        **_tap_changer(tapped, tapped["side"]),
    )
    _open_ends(net, rows.assign(from_closed=rows["in_service"] | ~live), "t3", np.repeat(index, 3))
    rows = rows.assign(element="trafo3w", element_index=np.repeat(index, 3))
    _add_end_shunts(net, rows, "from", rows["y_from_pu"])
    return rows
