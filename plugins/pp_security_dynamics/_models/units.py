"""The units that standard models describe: gathered from the net, and drawn in groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security import DataError
from pp_security.errors import counted, listing
from pp_security_dynamics._data import dyr, models
from pp_security_dynamics._data.models import UNIT_MODEL, Key, Row
from pp_security_dynamics._diagrams.signals import UnitsDiffer, constant
from pp_security_dynamics._diagrams.unit import DynamicModel, Parameters, Unit
from pp_security_dynamics._kernels.layout import BASE_MVA
from pp_security_dynamics._models.network import Network

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_LEAST_RATING_MVA = 1e-3


@dataclass
class Member:
    """One running unit. `group` and `row` place it among the grid's "sources" or "injections"."""

    key: Key
    group: str
    row: int
    node: int
    power_mva: complex
    models: dict[str, Row]
    kind: str
    sn_mva: float = np.nan

    @property
    def assumed(self) -> bool:
        return any(row.get("assumed") for row in self.models.values())


class Units:
    """The running units that have a standard model, and the sgens that get a typical one.

    Attributes:
        drawn: Groups of members, each with the diagram that they share.
        notes: Sentences on what is assumed or left out.
    """

    def __init__(self, net: pandapowerNet, network: Network) -> None:
        self._network, self._known = network, models.known_models()
        stored = models.read_rows(net)
        self.members = self._running(self._by_unit(net, stored))
        self._rate(net)
        self._share_reactive_power(net)
        alike: dict[tuple[str, ...], list[Member]] = {}
        for member in self.members:
            alike.setdefault(tuple(sorted(row["model"] for row in member.models.values())), []).append(member)
        self.drawn = [drawn for members in alike.values() for drawn in self._draw(members)]
        self.notes = [*dyr.remarks(stored.values()), *self._remarks()]

    def _by_unit(self, net: pandapowerNet, stored: dict[int, Row]) -> dict[Key, dict[str, Row]]:
        units: dict[Key, dict[str, Row]] = {}
        for index, row in stored.items():
            if "instead" in row or not row["in_service"]:
                continue
            try:
                row = models.checked(row, self._known)
                model, slots = self._known[row["model"]], units.setdefault(models.key_of(row), {})
                if slots.setdefault(models.slot(model), row) is not row:
                    raise ValueError(f"its unit has another {model.kind}")
            except ValueError as error:
                raise DataError(str(error), table=UNIT_MODEL.name, rows=[index]) from None
        for row in models.table_rows(net, set(units)):
            model, key = self._known[row["model"]], models.key_of(row)
            if (other := units[key].setdefault(models.slot(model), row)) is not row:
                problem = f"has {other['model']} in net.unit_model and another {model.kind} besides. Drop one"
                raise DataError(problem, table=key[0], rows=[key[1]])
        return units

    def _running(self, units: dict[Key, dict[str, Row]]) -> list[Member]:
        network, members = self._network, []
        for group, power in (("sources", network.source_power), ("injections", network.injection_power)):
            elements = getattr(network.grid, group)
            wanted = np.isin(elements.table, ["sgen", *{table for table, _ in units}])
            for row in np.flatnonzero(wanted & network.on[group] & network.energised[elements.node]).tolist():
                key = (str(elements.table[row]), int(elements.index[row]))
                slots = units.get(key, {})
                if key[0] == "sgen" and "source" not in slots and power[row]:
                    typical = {"model": "INVERTER", "assumed": True, **self._known["INVERTER"].defaults}
                    slots = slots | {"source": typical}
                if "source" in slots:
                    kind, node = self._known[slots["source"]["model"]].kind, int(elements.node[row])
                    members.append(Member(key, group, row, node, power[row] * BASE_MVA, slots, kind))
                elif slots and key[0] not in ("gen", "sgen"):
                    problem = "has controls in net.unit_model, but no machine or converter"
                    raise DataError(problem, table=key[0], rows=[key[1]])
        return members

    def _rate(self, net: pandapowerNet) -> None:
        ratings = _column(net, self.members, "sn_mva")
        for member, sn_mva in zip(self.members, ratings, strict=True):
            source, output_mva = member.models["source"], max(abs(member.power_mva), _LEAST_RATING_MVA)
            member.sn_mva = source.get("sn_mva", sn_mva)
            if member.kind == "load":
                member.sn_mva = output_mva
            elif source.get("assumed") and "sn_mva" not in source:
                member.sn_mva = float(np.fmax(sn_mva, output_mva))
                source["unrated"] = float(not sn_mva >= output_mva)
            elif not member.sn_mva > 0:
                problem = f"needs a rating, as the base of its {source['model']}"
                raise DataError(problem, table=member.key[0], column="sn_mva", rows=[member.key[1]])

    def _share_reactive_power(self, net: pandapowerNet) -> None:
        """A power flow fixes only the sum at a bus. Units start from the shares that their file stored."""
        at_node: dict[int, list[tuple[Member, float]]] = {}
        for member, q_mvar in zip(self.members, _column(net, self.members, "scheduled_q_mvar"), strict=True):
            if member.group == "sources" and np.isfinite(q_mvar):
                at_node.setdefault(member.node, []).append((member, q_mvar))
        for sharing in at_node.values():
            rest_mvar = sum(member.power_mva.imag - q_mvar for member, q_mvar in sharing)
            total_mva = sum(member.sn_mva for member, _ in sharing)
            for member, q_mvar in sharing:
                share_mvar = q_mvar + rest_mvar * member.sn_mva / total_mva
                member.power_mva = complex(member.power_mva.real, share_mvar)

    def _draw(self, members: list[Member]) -> Iterator[tuple[list[Member], Unit]]:
        network = self._network
        parts: dict[str, tuple[DynamicModel, Parameters]] = {}
        for where, first in members[0].models.items():
            model = self._known[first["model"]]
            values = np.array([[m.models[where][name] for m in members] for name in model.names], dtype=float)
            parts[model.kind] = model, Parameters(**dict(zip(model.names, constant(values), strict=True)))
        v = network.v[[m.node for m in members]]
        sn_mva = np.array([m.sn_mva for m in members])
        current = (np.array([member.power_mva for member in members]) / sn_mva / v).conj()
        unit = Unit(parts, v, current, sn_mva, network.grid.f_hz, self._vm_at)
        try:
            # What is not finite is refused by name when the diagram is linked.
            with np.errstate(all="ignore"):
                unit.draw()
        except UnitsDiffer as differ:
            for side in (True, False):
                yield from self._draw(
                    [m for m, is_so in zip(members, differ.truth, strict=True) if is_so == side]
                )
        else:
            yield members, unit

    def _vm_at(self, buses: np.ndarray) -> np.ndarray:
        grid = self._network.grid
        place = grid.buses.get_indexer(buses.astype(np.int64))
        return np.where(place >= 0, np.abs(self._network.v[grid.bus_node[place]]), 0.0)

    def _remarks(self) -> Iterator[str]:
        kinds = Counter(member.kind for member in self.members if member.assumed)
        if count := kinds["converter"]:
            yield f"A typical current-limited inverter is assumed for {counted(count, 'unit')}."
        concerned: dict[tuple[str, str], list[str]] = {}
        for members, unit in self.drawn:
            for remark, where in unit.notes.items():
                names = ("{} {}".format(*members[k].key) for k in np.flatnonzero(where))
                concerned.setdefault(remark, []).extend(names)
        for (model, text), units in sorted(concerned.items()):
            yield f"{model} ({counted(len(units), 'unit')}: {listing(units)}): {text}."


def _column(net: pandapowerNet, members: list[Member], name: str) -> list[float]:
    cells = {
        table: pd.to_numeric(net[table][name], errors="coerce").astype(float).to_dict()
        for table in {member.key[0] for member in members}
        if name in net[table]
    }
    return [cells.get(table, {}).get(index, np.nan) for table, index in (member.key for member in members)]


def needs_units(net: pandapowerNet) -> bool:
    return bool(len(net["sgen"])) or UNIT_MODEL.name in net
