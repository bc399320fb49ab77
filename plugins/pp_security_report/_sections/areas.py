"""The voltage control areas, and the reactive reserve of each."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import counted
from pp_security_areas import VoltageAreasResult, voltage_areas
from pp_security_report._context import Context
from pp_security_report._section import Chart, Finding, Part, Table
from pp_security_report._sections.intact import UNSOLVABLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["n_buses", "n_sources", "load_mw", "reserve_mvar", "n_ties"]


def areas(context: Context) -> Part:
    if not context.solvable:
        return UNSOLVABLE
    result, names = voltage_areas(context.grid, flow=context.flow), context.names
    found, pilots = result.areas, result.areas["pilot_bus"]
    text = f"The grid forms {counted(len(found), 'voltage control area')}."
    if len(found) > 1:
        reserve = found["reserve_mvar"][np.isfinite(found["reserve_mvar"])]
        if len(reserve):
            least = reserve.idxmin()
            text += (
                f" Area {least}, around {names.label('bus', pilots[least])}, has the least reactive reserve: "
                f"{reserve[least]:z,.0f} Mvar."
            )
        if (curve := context.result("margin")) is not None:
            text += f" The weakest bus lies in area {result.bus['area'][curve.weak_buses.index[0]]}."
    rows = found[["pilot_bus"]].assign(name=[names.name("bus", bus) for bus in pilots]).join(found[_COLUMNS])
    note = "A pilot bus is the one whose voltage stands best for its area. A slack's reserve is unlimited."
    return Part(
        result=result,
        findings=[Finding("info", text)],
        charts=[Chart("The areas, at the net's coordinates if it has any", partial(_map, result))],
        tables=[Table("list", "Areas", rows, note)],
    )


def _map(result: VoltageAreasResult, ax: Axes) -> None:
    result.plot(ax).set_title("")
