"""The table `net.regulator`."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.errors import DataError, OptionError
from pp_security.net_tables import Column, NetTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

UNITS = ("gen", "ext_grid", "svc", "sgen")
TRAFOS = ("trafo", "trafo3w")
MOST_POSITIONS = 2001


def kinds_of(table: pd.DataFrame) -> np.ndarray:
    """For each row, the word of `FlowOptions.regulate` that makes it act."""
    element = table["element"]
    conditions = [element.isin(UNITS), element == "shunt", table["min_p_mw"].notna()]
    return np.select(conditions, ["remote", "shunts", "phase"], "taps").astype(object)


def _check(table: pd.DataFrame) -> None:
    has_voltage, has_power = (table[[f"min_{name}", f"max_{name}"]].notna() for name in ("vm_pu", "p_mw"))
    is_unit = table["element"].isin(UNITS)
    for faulty, column, problem in (
        (has_voltage.any(axis=1) == has_power.any(axis=1), None, "needs a band of either voltage or power"),
        (has_voltage.sum(axis=1) + has_power.sum(axis=1) != 2, None, "needs both ends of its band"),
        (table["min_vm_pu"] > table["max_vm_pu"], "min_vm_pu", "is above max_vm_pu"),
        (table["min_p_mw"] > table["max_p_mw"], "min_p_mw", "is above max_p_mw"),
        (has_power.any(axis=1) & (table["element"] != "trafo"), "min_p_mw", "only a trafo can hold a flow"),
        (is_unit & (table["min_vm_pu"] != table["max_vm_pu"]), "min_vm_pu", "a unit holds one voltage"),
        (
            ~is_unit & (table["slope_pu_per_mvar"] > 0),
            "slope_pu_per_mvar",
            "only a unit or an svc has a slope",
        ),
    ):
        if faulty.any():
            raise DataError(problem, table="regulator", column=column, rows=table.index[faulty].tolist())


REGULATOR = NetTable(
    "regulator",
    [
        Column("name", str, None),
        Column("element", str, choices=(*UNITS, *TRAFOS, "shunt")),
        Column("element_index", int, refers_to="element"),
        Column("bus", int, None, refers_to="bus"),
        Column("min_vm_pu", float, None, positive=True, maximum=3),
        Column("max_vm_pu", float, None, positive=True, maximum=3),
        Column("min_p_mw", float, None),
        Column("max_p_mw", float, None),
        Column("continuous", bool, False),
        Column("share", float, 100.0, positive=True),
        Column("slope_pu_per_mvar", float, 0.0, minimum=0),
        Column("near_bus", int, None, refers_to="bus"),
        Column("bank", int, None),
        Column("n_positions", int, 33, minimum=2, maximum=MOST_POSITIONS),
        Column("in_service", bool, True),
    ],
    unique=("element", "element_index"),
    check=_check,
)


def create_regulator(
    net: pandapowerNet,
    element: str,
    index: int,
    *,
    bus: int | None = None,
    vm_pu: float | tuple[float, float] | None = None,
    p_mw: float | tuple[float, float] | None = None,
    continuous: bool | None = None,
    share: float = 100.0,
    slope_pu_per_mvar: float = 0.0,
    near_bus: int | None = None,
    bank: int | None = None,
    n_positions: int = 33,
    name: str | None = None,
    in_service: bool = True,
) -> int:
    """Make an element regulate, where `FlowOptions.regulate` allows it. Returns its row of `net.regulator`.

    Args:
        net: The net, which is changed.
        element: "gen", "ext_grid", "svc" or "sgen" for a unit; "trafo" or "trafo3w"; or "shunt".
        index: Its row.
        bus: The bus whose voltage is held, or the end at which the flow is measured. By default the element's
            own bus; for a transformer's voltage its lv bus, and for its flow its hv bus.
        vm_pu: A set point, or a band. A unit takes only a set point.
        p_mw: For a phase shifter, the flow into it, likewise.
        continuous: Move freely, and not by whole steps. By default, for a set point. A flow is then held at
            the middle of its band, and a voltage just inside it.
        share: A unit's weight in the Mvar of all that hold one bus.
        slope_pu_per_mvar: How far a unit or svc lets the voltage fall for each Mvar that it gives.
        near_bus: The transformer's terminal on whose side `bus` lies. By default the nearer one.
        bank: Shunts with the same number switch as one bank, in the order of their rows.
        n_positions: The steps of a phase shifter that moves `shift_degree` from the trafo's
            `min_shift_degree` to its `max_shift_degree`. A trafo without these columns moves its tap changer.
        name: A name for people.
        in_service: Whether it acts.
    """
    if (vm_pu is None) == (p_mw is None):
        raise OptionError("a regulator holds either vm_pu or p_mw; give one of them")
    unit, given = ("vm_pu", vm_pu) if p_mw is None else ("p_mw", p_mw)
    band: Any = (given, given) if isinstance(given, numbers.Real) else given
    if not isinstance(band, tuple | list | np.ndarray) or len(band) != 2:
        raise OptionError(f"{unit} must be a number or a pair (least, greatest), not {given!r}")
    ends: dict[str, Any] = {f"min_{unit}": band[0], f"max_{unit}": band[1]}
    return REGULATOR.add(
        net,
        name=name,
        element=element,
        element_index=index,
        bus=bus,
        continuous=band[0] == band[1] if continuous is None else continuous,
        share=share,
        slope_pu_per_mvar=slope_pu_per_mvar,
        near_bus=near_bus,
        bank=bank,
        n_positions=n_positions,
        in_service=in_service,
        **ends,
    )
