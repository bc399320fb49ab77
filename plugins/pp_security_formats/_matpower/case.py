"""The matrices of a MATPOWER case, from either kind of file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security_formats._assembly import build_net
from pp_security_formats._assembly.frames import append
from pp_security_formats._case import Case
from pp_security_formats._limits import check_size
from pp_security_formats._matpower.expressions import Matrix
from pp_security_formats._matpower.script import interpret

_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
}
_WHOLE = {"BUS_I", "BUS_TYPE", "BUS_AREA", "ZONE", "GEN_BUS", "F_BUS", "T_BUS"}
_PIECEWISE, _POLYNOMIAL = 1, 2


def parse(case: Case, text: str) -> pandapowerNet:
    fields = interpret(case.source, text)
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            problem = "the file ends without it: it is cut short, or is not a MATPOWER case"
            raise case.fault(text.count("\n") + 1, f"mpc.{name}", problem)
    return build(case, fields)


def build(case: Case, fields: dict[str, Any]) -> pandapowerNet:
    bus, gen, branch = (_table(case, fields, name) for name in ("bus", "gen", "branch"))
    check_size(case.source, len(bus["line"]))
    base_mva = _matrix(case, fields, "baseMVA").values
    if base_mva.size != 1 or not 1e-30 < base_mva.item() < 1e30:
        raise FileError(f"{case.source}: mpc.baseMVA must be one positive number")
    case.base_mva = base_mva.item()
    _refuse(case, "bus", bus, "BUS_TYPE", ~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4)), "is none of 1, 2, 3, 4")

    names = _texts(fields, "bus_name", len(bus["line"]))
    case.columns["bus"] = {"name": names} | _renamed(
        bus,
        "number=BUS_I kind=BUS_TYPE area=BUS_AREA zone=ZONE vn_kv=BASE_KV vm_pu=VM va_degree=VA "
        "min_vm_pu=VMIN max_vm_pu=VMAX",
    )
    for limit in ("min_vm_pu", "max_vm_pu"):
        values = case.columns["bus"][limit]
        case.columns["bus"][limit] = np.where(np.isfinite(values) & (bus["VMAX"] > 0), values, np.nan)
    bus["S"] = bus["PD"] + 1j * bus["QD"]
    case.columns["load"] = _renamed(bus, "bus=BUS_I s_mva=S", bus["S"] != 0)
    case.columns["shunt"] = _renamed(bus, "bus=BUS_I g_mw=GS b_mvar=BS", (bus["GS"] != 0) | (bus["BS"] != 0))
    case.columns["gen"] = {
        "in_service": gen["GEN_STATUS"] > 0,
        "name": _texts(fields, "gen_name", len(gen["line"])),
        "type": _texts(fields, "gentype", len(gen["line"])),
        "fuel": _texts(fields, "genfuel", len(gen["line"])),
        **_renamed(gen, "bus=GEN_BUS p_mw=PG q_mvar=QG vm_pu=VG sn_mva=MBASE"),
        **_renamed(gen, "min_q_mvar=QMIN max_q_mvar=QMAX min_p_mw=PMIN max_p_mw=PMAX"),
    }
    # A line has the ratio 0, except in files that give every branch a ratio.
    no_ratio = 0 if (branch["TAP"] == 0).any() else 1
    case.columns["branch"] = {
        "in_service": branch["BR_STATUS"] != 0,
        "is_trafo": (branch["TAP"] != no_ratio) | (branch["SHIFT"] != 0),
        "ratio": np.where(branch["TAP"] != 0, branch["TAP"], 1.0),
        "emergency_rating_mva": np.where(branch["RATE_C"] > 0, branch["RATE_C"], branch["RATE_B"]),
        **_renamed(branch, "from_bus=F_BUS to_bus=T_BUS r_pu=BR_R x_pu=BR_X b_pu=BR_B shift_degree=SHIFT"),
        **_renamed(branch, "rating_mva=RATE_A rating_b_mva=RATE_B rating_c_mva=RATE_C"),
    }
    net = build_net(case)
    if fields.get("dcline") is not None:
        _add_dclines(net, case, _table(case, fields, "dcline"))
    if fields.get("gencost") is not None:
        _add_costs(net, _matrix(case, fields, "gencost").values[: len(gen["line"])])
    return net


def _matrix(case: Case, fields: dict[str, Any], name: str) -> Matrix:
    value = fields.get(name)
    if value is None:
        raise FileError(f"{case.source} has no mpc.{name}, so it is not a MATPOWER case")
    if isinstance(value, Matrix):
        return value
    if not isinstance(value, float | np.ndarray) or np.ndim(value) > 2:
        raise FileError(f"{case.source}: mpc.{name} is not a matrix of real numbers")
    values = np.atleast_2d(value)
    return Matrix(values, np.zeros(len(values), dtype=int))


def _table(case: Case, fields: dict[str, Any], name: str) -> dict[str, np.ndarray]:
    """A matrix's columns under MATPOWER's names."""
    matrix, columns = _matrix(case, fields, name), _COLUMNS[name].split()
    if not matrix.values.size:
        matrix = Matrix(np.empty((0, len(columns))), np.empty(0, dtype=int))
    if (width := matrix.values.shape[1]) < len(columns):
        raise case.fault(matrix.lines[0], f"mpc.{name}", f"column {width + 1} ({columns[width]}) is missing")
    table = {"line": matrix.lines, **dict(zip(columns, matrix.values.T, strict=False))}
    for column in columns:
        values = table[column]
        if column in _WHOLE:
            is_whole = (np.abs(values) < 2**31) & (values == np.round(values))
            _refuse(case, name, table, column, ~is_whole, "is not a whole number of up to nine digits")
            table[column] = values.astype(np.int64)
        elif not any(word in column for word in ("MIN", "MAX", "RATE", "MBASE")):
            _refuse(case, name, table, column, ~(np.abs(values) < 1e30), "is not a usable number")
            table[column] = np.where(np.abs(values) < 1e-30, 0.0, values)
    return table


def _refuse(case: Case, name: str, table: dict[str, Any], column: str, at_fault: Any, why: str) -> None:
    for row in np.flatnonzero(at_fault)[:1]:
        place = f"mpc.{name} row {row + 1}, column {_COLUMNS[name].split().index(column) + 1} ({column})"
        raise case.fault(table["line"][row], place, f"{table[column][row]:g} {why}")


def _renamed(table: dict[str, np.ndarray], pairs: str, rows: Any = slice(None)) -> dict[str, Any]:
    names = dict(pair.split("=") for pair in f"line=line {pairs}".split())
    return {ours: table[theirs][rows] for ours, theirs in names.items()}


def _texts(fields: dict[str, Any], name: str, count: int) -> list[str | None] | None:
    cells = fields.get(name)
    cells = [cells] if isinstance(cells, str) else cells
    if not isinstance(cells, list) or len(cells) != count:
        return None
    return [cell.strip() or None if isinstance(cell, str) else None for cell in cells]


def _add_dclines(net: pandapowerNet, case: Case, table: dict[str, np.ndarray]) -> None:
    rows = pd.DataFrame(table).replace([np.inf, -np.inf], np.nan)
    held = (net[name][net[name]["in_service"]] for name in ("gen", "ext_grid"))
    set_points = {unit.bus: unit.vm_pu for table in held for unit in table.itertuples()}
    for end in ("F_BUS", "T_BUS"):
        _refuse(case, "dcline", table, end, ~rows[end].isin(net.bus.index), "is not among the buses")
    names = rows["F_BUS"].astype(str) + "-" + rows["T_BUS"].astype(str)
    case.assume(
        "HVDC lines (mpc.dcline) carry no power, as in runpf without toggle_dcline. "
        "They are in net.dcline, out of service",
        *names[rows["BR_STATUS"] > 0],
    )
    append(
        net,
        "dcline",
        rows,
        name=names,
        in_service=False,
        loss_percent=100 * rows["LOSS1"],
        vm_from_pu=rows["F_BUS"].map(set_points).fillna(rows["VF"]),
        vm_to_pu=rows["T_BUS"].map(set_points).fillna(rows["VT"]),
        from_bus=rows["F_BUS"],
        to_bus=rows["T_BUS"],
        p_mw=rows["PF"],
        loss_mw=rows["LOSS0"],
        min_q_from_mvar=rows["QMINF"],
        max_q_from_mvar=rows["QMAXF"],
        max_p_mw=rows["PMAX"],
        min_q_to_mvar=rows["QMINT"],
        max_q_to_mvar=rows["QMAXT"],
    )


def _add_costs(net: pandapowerNet, gencost: np.ndarray) -> None:
    """Costs of active power, as far as pandapower has a form for them. No study here uses them."""
    polynomials, curves = [], []
    costs = gencost.tolist() if gencost.shape[1] > 4 else []
    for table in ("ext_grid", "gen", "sgen"):
        for element, file_row in enumerate(net[table].get("file_row", ())):
            if file_row > len(costs):
                continue
            model, _, _, count, *terms = costs[file_row - 1]
            if model == _POLYNOMIAL and count in (1, 2, 3) and count <= len(terms):
                polynomials.append([element, table, *[0.0, 0.0, *terms[: int(count)]][-3:]])
            elif model == _PIECEWISE and count in range(2, len(terms) // 2 + 1):
                p_mw, cost = np.reshape(terms[: 2 * int(count)], (-1, 2)).T
                if np.isfinite(terms).all() and (np.diff(p_mw) > 0).all():
                    points = np.column_stack([p_mw[:-1], p_mw[1:], np.diff(cost) / np.diff(p_mw)])
                    curves.append([element, table, points.tolist()])
    keep = "element et cp2_eur_per_mw2 cp1_eur_per_mw cp0_eur"
    reactive = dict.fromkeys(("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"), 0.0)
    append(net, "poly_cost", pd.DataFrame(polynomials, columns=keep.split()), keep, **reactive)
    keep = "element et points"
    append(net, "pwl_cost", pd.DataFrame(curves, columns=keep.split()), keep, power_type="p")
