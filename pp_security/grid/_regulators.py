"""A grid's regulators: the net's own and its controllers', in one table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_security.grid._reading import Tables
from pp_security.regulators._table import REGULATOR, TRAFOS, kinds_of


def read_regulators(tables: Tables, of_controllers: list[dict[str, Any]]) -> pd.DataFrame:
    """Those in service, with their `kind`, their `bus` filled in, and the `controller` that they stand for.

    A row whose element or bus has been dropped from the net is left out, as pandapower's tools do not know
    the table.
    """
    own = tables.net.get("regulator")
    stored = REGULATOR._stored(tables.net) if isinstance(own, pd.DataFrame) else pd.DataFrame()
    table = REGULATOR.checked(stored).assign(controller=-1)
    table = table[table["in_service"]]
    if of_controllers:
        translated = REGULATOR.checked(
            pd.DataFrame(of_controllers).drop_duplicates(["element", "element_index"])
        )
        table = pd.concat([table, translated]) if len(table) else translated
    table = table.drop_duplicates(["element", "element_index"]).reset_index(drop=True)
    table["kind"] = kinds_of(table)
    own_bus = np.full(len(table), np.nan)
    for (element, kind), rows in table.groupby(["element", "kind"]):
        column = "hv_bus" if kind == "phase" else "lv_bus" if element in TRAFOS else "bus"
        if len(tables[element]):
            own_bus[rows.index] = tables[element].frame[column].reindex(rows["element_index"])
    bus = table["bus"].astype(float).fillna(pd.Series(own_bus))
    exists = np.isfinite(own_bus) & bus.isin(tables["bus"].index)
    return table.assign(bus=bus)[exists].astype({"bus": "int64"}).reset_index(drop=True)
