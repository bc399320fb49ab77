"""Finding and loading the bundled cases."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security.cases._elements import from_elements
from pp_security.cases._per_unit import from_tables
from pp_security.errors import OptionError, suggestion
from pp_security.net_tables import version_record

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_DATA = Path(__file__).parent / "data"


@dataclass(frozen=True)
class CaseInfo:
    """What a bundled case is, and whose data it holds."""

    name: str
    title: str
    description: str
    credit: str

    def __str__(self) -> str:
        return f"{self.name}: {self.title}\n\n{self.description}\n\nCredit: {self.credit}"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(file.parent.name for file in _DATA.glob("*/case.toml"))


def describe(name: str) -> CaseInfo:
    """The title, description and credit of a bundled case."""
    settings = _settings(name)
    return CaseInfo(name, *(" ".join(settings[key].split()) for key in ("title", "description", "credit")))


def load(name: str) -> pandapowerNet:
    """A new net of a bundled case. A published one has the source's bus numbers as its index."""
    settings = _settings(name)
    files = sorted((_DATA / name).glob("*.csv"))
    tables = {file.stem: pd.read_csv(file, float_precision="round_trip") for file in files}
    bases = {key: settings[key] for key in ("sn_mva", "vn_kv", "f_hz") if key in settings}
    if settings.get("layout") == "elements":
        return from_elements(tables, name=name, **bases)
    net = from_tables(tables.pop("bus"), tables.pop("branch"), name=name, **bases)
    if "capacitor" in tables:
        _add_capacitors(net, tables.pop("capacitor"))
    if tables:
        net.update(tables)
        net.update(version_record(net, dict.fromkeys(tables, 1) | settings.get("format_versions", {})))
    return net


def _settings(name: str) -> dict[str, Any]:
    if name not in names():
        raise OptionError(f"unknown case {name!r}. {suggestion(name, names())}")
    return tomllib.loads((_DATA / name / "case.toml").read_text(encoding="utf-8"))


def _add_capacitors(net: pandapowerNet, capacitors: pd.DataFrame) -> None:
    """Switchable capacitors take their published numbers as index, and the fixed shunts follow them."""
    import pandapower as pp

    numbers, buses = capacitors["capacitor"].to_numpy(), capacitors["bus"].to_numpy()
    net.shunt.index = pd.Index(range(numbers.max() + 1, numbers.max() + 1 + len(net.shunt)), dtype="int64")
    pp.create_shunts(
        net,
        buses,
        q_mvar=-capacitors["b_step_mvar"].to_numpy(dtype=float),
        vn_kv=net.bus.loc[buses, "vn_kv"].to_numpy(),
        step=capacitors["step"].to_numpy(),
        max_step=capacitors["max_step"].to_numpy(),
        name=[f"capacitor {number}" for number in numbers],
        index=numbers,
    )
    net.shunt = net.shunt.sort_index()
    net.shunt["controllable"] = net.shunt.index.isin(numbers)
