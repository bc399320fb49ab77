"""The net's table of standard models, with a row for each model of each unit."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import DataError, OptionError, PluginError
from pp_security.errors import suggestion
from pp_security.net_tables import Column, NetTable, require_net
from pp_security.registry import default_registry
from pp_security_dynamics._data import tables
from pp_security_dynamics._diagrams.unit import SOURCE_KINDS, DynamicModel

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Key = tuple[str, int]
Row = dict[str, Any]

HOOK = "register_dynamic_models"
# A row with `instead` records what was read but is not modelled. Further columns hold the parameters.
UNIT_MODEL = NetTable(
    "unit_model",
    [
        Column("element", str, None, choices=("gen", "ext_grid", "sgen", "storage", "load", "motor")),
        Column("element_index", int, None, refers_to="element"),
        Column("model", str),
        Column("sn_mva", float, None, positive=True),
        Column("in_service", bool, True),
        Column("assumed", bool, False),
        Column("instead", str, None),
    ],
)
# The tables that hold the plain models, beside `net.unit_model`.
_TABLE_OF_SLOT = {
    "source": tables.MACHINE,
    "exciter": tables.EXCITER,
    "governor": tables.GOVERNOR,
    "stabiliser": tables.PSS,
}
_NO_LIMIT = 1e9


def known_models() -> dict[str, DynamicModel]:
    models = default_registry().collect(HOOK)
    for name, model in models.items():
        if not isinstance(model, DynamicModel):
            raise PluginError(f"{HOOK} must give DynamicModel objects, and {name!r} is none")
    return models


def slot(model: DynamicModel) -> str:
    """A unit has one model in each slot."""
    return "source" if model.kind in SOURCE_KINDS else model.kind


def _parted(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The declared columns, and the parameters, which are too many to be copied one by one."""
    declared = table.columns.isin([column.name for column in UNIT_MODEL.columns])
    return table.loc[:, declared], table.loc[:, ~declared]


def read_rows(net: pandapowerNet) -> dict[int, Row]:
    """The rows of `net.unit_model` by index, without their blank cells."""
    stored, narrow = net.get(UNIT_MODEL.name), copy.copy(net)
    if isinstance(stored, pd.DataFrame):
        narrow[UNIT_MODEL.name], parameters = _parted(stored)
    if (table := tables.read(UNIT_MODEL, narrow)) is None:
        return {}
    table = table.join(parameters)
    names = table.columns.to_numpy()
    cells = table.to_numpy(dtype=object)
    given = table.notna().to_numpy()
    return {
        int(index): dict(zip(names[has], row[has], strict=True))
        for index, row, has in zip(table.index, cells, given, strict=True)
    }


def key_of(row: Row) -> Key:
    return row.get("element", ""), int(row.get("element_index", -1))


def checked(row: Row, models: Mapping[str, DynamicModel]) -> Row:
    """The row with its defaults. A ValueError says what is wrong with it."""
    name = str(row.get("model", "")).strip().upper()
    if name not in models:
        raise ValueError(f"unknown model {name!r}. {suggestion(name, models)}")
    if "element" not in row or "element_index" not in row:
        raise ValueError(f"{name} needs element and element_index")
    model = models[name]
    if model.kind == "machine" and row["element"] not in ("gen", "ext_grid", "sgen"):
        raise ValueError(f"{name} is a machine, which a {row['element']} cannot be")
    row = {**model.defaults, **row, "model": name}
    for parameter in model.names:
        value = row.get(parameter, np.nan)
        if not isinstance(value, float | numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{name} needs a finite number for {parameter}, not {value!r}")
    for parameter in model.positive.split():
        if row[parameter] <= 0:
            raise ValueError(f"{parameter} of {name} must be positive, not {row[parameter]:g}")
    if model.kind == "machine" and row.get("h", 0) < 0:
        raise ValueError(f"h of {name} must not be negative")
    return row


def model_changes(net: pandapowerNet, rows: list[Row], whole_units: bool = False) -> dict[str, Any]:
    """The net's entries with these checked rows. Each replaces what its unit has in the same slot.

    With `whole_units`, a unit that is given a machine or converter loses all that it had.
    """
    models = known_models()

    def place(row: Row) -> tuple[Key, str]:
        name = row["model"].upper()
        return key_of(row), name if "instead" in row or name not in models else slot(models[name])

    taken = {place(row) for row in rows}
    renewed = {key for key, where in taken if where == "source" and whole_units}
    kept = [row for row in read_rows(net).values() if place(row) not in taken and key_of(row) not in renewed]
    declared, parameters = _parted(pd.DataFrame([*kept, *rows]))
    changes = UNIT_MODEL.changes(net, declared)
    changes[UNIT_MODEL.name] = changes[UNIT_MODEL.name].join(parameters)
    for where, table in _TABLE_OF_SLOT.items():
        if (old := tables.read(table, net)) is not None:
            gone = np.array([key in renewed or (key, where) in taken for key in tables.keys(old)])
            if gone.any():
                changes[table.name] = old[~gone]
    return changes


def create_model(
    net: pandapowerNet, model: str, element: str, element_index: int | Iterable[int], **parameters: Any
) -> None:
    """Give one unit or several a model in `net.unit_model`. It replaces their model of the same kind.

    Args:
        net: The net, which is changed.
        model: Its name, such as "ESST4B" or "ZIP".
        element: "gen", "ext_grid", "sgen", "storage", "load" or "motor".
        element_index: One index, or several.
        **parameters: The model's own, in per unit of the rating. That is the element's `sn_mva`, unless the
            machine or converter is given one here.
    """
    require_net(net)
    models = known_models()
    if (name := str(model).upper()) in models:
        allowed = [*models[name].names, "sn_mva", "in_service", "assumed"]
        for unknown in parameters.keys() - set(allowed):
            raise OptionError(f"{name} has no parameter {unknown!r}. {suggestion(unknown, allowed)}")
    indices = list(element_index) if isinstance(element_index, Iterable) else [element_index]
    rows = [{"model": model, "element": element, "element_index": index, **parameters} for index in indices]
    net.update(model_changes(net, checked_rows(rows)) if rows else {})


def checked_rows(rows: list[Row]) -> list[Row]:
    models, done = known_models(), []
    for position, row in enumerate(rows):
        try:
            done.append(checked(row, models))
        except ValueError as error:
            raise DataError(str(error), table=UNIT_MODEL.name, rows=[position]) from None
    return done


def units_with(net: pandapowerNet, table: NetTable) -> set[Key]:
    """The units that have a row in this table, or a model of the same kind in `net.unit_model`."""
    rows = [row for row in read_rows(net).values() if "instead" not in row and row["in_service"]]
    names = {name for name, model in known_models().items() if _TABLE_OF_SLOT.get(slot(model)) is table}
    standard = {key_of(row) for row in rows if row["model"].upper() in names}
    return standard.union(tables.keys(tables.read(table, net)))


def has_dynamic_data(net: pandapowerNet) -> bool:
    """Whether the net holds a machine or a standard model."""
    return any(len(net.get(table.name, ())) for table in (tables.MACHINE, UNIT_MODEL))


def as_standard(table: str, row: Row) -> Row:
    """A row of `net.machine`, `exciter`, `governor` or `pss` as the standard model with its equations."""

    def value(name: str, blank: float = 0.0) -> float:
        return blank if pd.isna(row.get(name)) else float(row[name])

    def ratio(lead: str, lag: str) -> float:
        return value(lead) / value(lag) if value(lag) else 1.0

    plain = {name.rsplit("_", 1)[0]: value(name) for name in row if name.endswith(("_pu", "_s"))}
    if table == "machine":
        name = "GENCLS" if row["model"] == "classical" else "GENROU"
        own = {"model": name, "x_source": value("xd1_pu"), "sn_mva": row["sn_mva"], "s10": 0.0, "s12": 0.0}
    elif table == "exciter":
        own = {"model": "SEXS", "ta_tb": ratio("ta_s", "tb_s")}
        own |= {"emin": value("efd_min_pu", -_NO_LIMIT), "emax": value("efd_max_pu", _NO_LIMIT)}
    elif table == "governor":
        own = {"model": "TGOV1", "dt": 0.0}
        own |= {"vmin": value("valve_min_pu", -_NO_LIMIT), "vmax": value("valve_max_pu", _NO_LIMIT)}
    else:
        own = {"model": "IEEEST", "mode": 1, "t5": value("tw_s"), "t6": value("tw_s"), "ks": value("k_pu")}
        own |= {"lsmin": value("vs_min_pu", -_NO_LIMIT), "lsmax": value("vs_max_pu", _NO_LIMIT)}
    model = known_models()[own["model"]]
    values = {**model.defaults, **plain, **own}
    kept = {name: values[name] for name in (*model.names, "model", "sn_mva") if name in values}
    return kept | {name: row[name] for name in (*tables.KEY, "assumed")}


def table_rows(net: pandapowerNet, units: set[Key]) -> list[Row]:
    """What the four tables of machines and controls hold for these units, as standard models."""
    return [
        as_standard(table.name, row)
        for table in _TABLE_OF_SLOT.values()
        if units and (frame := tables.read(table, net)) is not None
        for row in frame.to_dict("records")
        if key_of(row) in units and row.get("in_service", True)
    ]
