"""The net's tables of FACTS devices, and of the settings that each type has by default."""

from __future__ import annotations

import dataclasses
import math
import numbers as number_types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import OptionError
from pp_security.errors import suggestion
from pp_security.net_tables import Column, NetTable, require_net
from pp_security_dynamics._data import tables
from pp_security_dynamics._data.tables import numbers, refuse
from pp_security_dynamics._kernels.layout import BASE_MVA

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SHUNT_DEVICES = ("svc", "statcom")
SERIES_DEVICES = ("tcsc", "sssc")
SERIES_TABLES = ("line", "trafo", "impedance")

_SLOPE_PU = 0.05
_RATING_PER_LOAD, _LARGEST_RATING_MVAR = 0.15, 200.0
_KIND = Column("device", str, choices=SHUNT_DEVICES + SERIES_DEVICES)
_LIMITS = [
    Column("u_min_pu", float, None),
    Column("u_max_pu", float, None),
    Column("xc_min_fraction", float, None),
    Column("xc_max_fraction", float, None, maximum=0.95),
]
_DAMPING = [
    Column("damping_k_pu", float, 0.0),
    Column("damping_element", str, None, choices=SERIES_TABLES),
    Column("damping_element_index", int, None, refers_to="damping_element"),
    Column("damping_tw_s", float, 10.0, positive=True),
    *tables.time_constants("damping_t1_s", "damping_t2_s", "damping_t3_s", "damping_t4_s"),
    Column("damping_max_pu", float, None, positive=True),
]


def _check_devices(rows: pd.DataFrame) -> None:
    kind = rows["device"].to_numpy()
    shunt, at_bus = np.isin(kind, SHUNT_DEVICES), rows["element"].to_numpy() == "bus"
    refuse("facts", rows, shunt & ~at_bus, "element", "an svc or statcom stands at a bus")
    refuse("facts", rows, ~shunt & at_bus, "element", "a tcsc or sssc stands in a line, trafo or impedance")
    for needed, limits in (
        (kind != "tcsc", ("u_min_pu", "u_max_pu")),
        (~shunt, ("xc_min_fraction", "xc_max_fraction")),
    ):
        for column in limits:
            refuse(
                "facts", rows, needed & np.isnan(numbers(rows, column)), column, "this device needs a value"
            )
        tables.check_around_zero("facts", rows, *limits)
    tables.check_lead_lag("facts", rows, "damping_t1_s", "damping_t2_s")
    tables.check_lead_lag("facts", rows, "damping_t3_s", "damping_t4_s")
    named, numbered = (rows[name].notna().to_numpy() for name in ("damping_element", "damping_element_index"))
    refuse("facts", rows, named != numbered, "damping_element", "goes together with damping_element_index")
    blind = shunt & (numbers(rows, "damping_k_pu") != 0) & ~named
    refuse("facts", rows, blind, "damping_element", "a shunt device's damping loop needs a branch to measure")


FACTS = NetTable(
    "facts",
    [
        _KIND,
        Column("element", str, choices=("bus", *SERIES_TABLES)),
        Column("element_index", int, refers_to="element"),
        Column("k_pu", float, minimum=0),
        Column("t_s", float, positive=True),
        *_LIMITS,
        *_DAMPING,
        Column("name", str, None),
        Column("in_service", bool, True),
    ],
    unique=tables.KEY,
    check=_check_devices,
)
FACTS_TYPE = NetTable(
    "facts_type",
    [_KIND, Column("k_pu", float, None, minimum=0), Column("t_s", float, None, positive=True), *_LIMITS],
    unique=["device"],
)


@dataclass(frozen=True)
class Device:
    """A checked row of `net.facts`, with None for a blank. `make_devices` makes them."""

    device: str
    element: str
    element_index: int
    k_pu: float
    t_s: float
    u_min_pu: float | None
    u_max_pu: float | None
    xc_min_fraction: float | None
    xc_max_fraction: float | None
    damping_k_pu: float
    damping_element: str | None
    damping_element_index: int | None
    damping_tw_s: float
    damping_t1_s: float
    damping_t2_s: float
    damping_t3_s: float
    damping_t4_s: float
    damping_max_pu: float | None

    @property
    def site(self) -> tuple[str, int]:
        """The bus or branch, as `(table, index)`."""
        return self.element, self.element_index

    @property
    def is_series(self) -> bool:
        return self.device in SERIES_DEVICES

    def __str__(self) -> str:
        return f"{self.device} at {self.element} {self.element_index}"


def as_devices(rows: pd.DataFrame | None) -> tuple[Device, ...]:
    """The rows in service of a checked table."""
    if rows is None:
        return ()
    names = [field.name for field in dataclasses.fields(Device)]
    records = rows.loc[rows["in_service"], names].to_dict("records")
    return tuple(Device(**filled(record, keep=True)) for record in records)


def filled(row: Mapping[str, Any], *, keep: bool = False) -> dict[str, Any]:
    """A row without its blank cells, or with None in them."""
    blank = {name for name, cell in row.items() if pd.api.types.is_scalar(cell) and pd.isna(cell)}
    return {name: None if name in blank else cell for name, cell in row.items() if keep or name not in blank}


def _rated(rating_mvar: Any) -> dict[str, float]:
    if not isinstance(rating_mvar, number_types.Real) or not 0 < float(rating_mvar) < math.inf:
        raise OptionError(f"rating_mvar must be a positive number, not {rating_mvar!r}")
    rating = float(rating_mvar) / BASE_MVA
    return {"k_pu": rating / _SLOPE_PU, "u_min_pu": -rating, "u_max_pu": rating}


def _type_settings(net: pandapowerNet) -> dict[str, dict[str, Any]]:
    """The settings of each type: `net.facts_type`, over values scaled to the net's load."""
    require_net(net)
    loads = net["load"]
    load_mw = float((loads["p_mw"].abs() * loads["scaling"])[loads["in_service"].astype(bool)].sum())
    rating_mvar = float(f"{min(_RATING_PER_LOAD * load_mw, _LARGEST_RATING_MVAR):.2g}") or BASE_MVA
    shunt, size = {"t_s": 0.05, **_rated(rating_mvar)}, rating_mvar / BASE_MVA
    series = {"t_s": 0.1, "xc_max_fraction": 0.5}
    settings: dict[str, dict[str, Any]] = {
        "svc": shunt,
        "statcom": dict(shunt),
        "tcsc": {**series, "k_pu": 0.2 / size**2, "xc_min_fraction": -0.2},
        "sssc": {**series, "k_pu": 0.2 / size, "xc_min_fraction": -0.5, "u_min_pu": -0.1, "u_max_pu": 0.1},
    }
    if (stored := tables.read(FACTS_TYPE, net)) is not None:
        for row in stored[[column.name for column in FACTS_TYPE.columns]].to_dict("records"):
            settings[row.pop("device")] |= filled(row)
    return settings


def completed(net: pandapowerNet, rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Rows of `net.facts` whose blank settings come from `rating_mvar`, or else from their type."""
    settings, done = _type_settings(net), []
    for row in map(filled, rows):
        kind = str(row.get("device")).strip().lower()
        if kind not in settings:
            raise OptionError(f"unknown FACTS device {row.get('device')!r}. {suggestion(kind, settings)}")
        if "rating_mvar" in row and kind in SERIES_DEVICES:
            raise OptionError(f"a {kind} has no rating_mvar; give xc_min_fraction and xc_max_fraction")
        rated = _rated(row.pop("rating_mvar")) if "rating_mvar" in row else {}
        done.append(settings[kind] | rated | row)
    return done


def create_facts(net: pandapowerNet, device: str, element: str, element_index: int, **columns: Any) -> int:
    """Add a FACTS device to `net.facts`, and return the row's index.

    Args:
        net: The net, which is changed.
        device: "svc" or "statcom" at a bus; "tcsc" or "sssc" in a branch.
        element: "bus", "line", "trafo" or "impedance".
        element_index: Its index.
        **columns: Columns of `net.facts`, in per unit of 100 MVA. Those left out come from
            `net.facts_type`, or are scaled to the net's load. `rating_mvar` sets a shunt device's limits, and
            a slope of 5 %.
    """
    row = {"device": device, "element": element, "element_index": element_index, **columns}
    return FACTS.add(net, **completed(net, [row])[0])


def make_devices(net: pandapowerNet, rows: Iterable[Mapping[str, Any]]) -> list[Device]:
    """Devices for `Scenario.run`, from mappings of what `create_facts` takes. The net is not changed."""
    names = [column.name for column in FACTS.columns]
    table = pd.DataFrame(completed(net, rows), dtype=object)
    for name in table.columns.difference(names):
        raise OptionError(
            f"a FACTS device has no setting {name!r}. {suggestion(name, [*names, 'rating_mvar'])}"
        )
    # Alternatives for one site may stand side by side here.
    return list(as_devices(dataclasses.replace(FACTS, unique=()).checked(table, net)))


def device_changes(net: pandapowerNet, devices: Iterable[Device]) -> dict[str, Any]:
    """The entries of the net, for `net.update`, that put these devices into `net.facts`.

    A row for the same site is replaced.
    """
    return tables.merged(FACTS, net, pd.DataFrame(map(dataclasses.asdict, devices), dtype=object))
