"""The prepared grid that every study works on."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security._schema import status_column
from pp_security.checks import as_list
from pp_security.errors import DataError, OptionError, listing
from pp_security.grid import _branches, _devices
from pp_security.grid._elements import Branches, Injections, Shunts, Sources
from pp_security.grid._reading import Tables, check_scope, restore, snapshot, warn_of_controllers
from pp_security.grid._regulators import read_regulators
from pp_security.grid._topology import Topology, elimination_rank
from pp_security.regulators._controllers import translate

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class Grid:
    """A checked, unchanging picture of a net as arrays. Later edits of the net do not reach it.

    Every study accepts one in place of the net, which saves the conversion.

    A node is a set of buses joined by closed switches, or a point inside an element, such as a star point.
    Nodes are numbered for a sparse factorisation, so go through `nodes` and `by_bus` to reach buses.

    Attributes:
        base_mva: The base of all per-unit values, `net.sn_mva`.
        buses: The net's bus index.
        bus_node: The node of each bus.
        node_bus: The lowest bus of each node, or -1 for a node inside an element.
        node_kv: The nominal voltage of each node.
        node_in_service: False for the node of a bus that is out of service.
        shunt_branch: For each of `shunts`, the row of the branch that it trips with, or -1.
        other_controllers: The rows of `net.controller` that are in service and are no regulators.
        options: The power-flow options stored in the net, over runpp's defaults.
    """

    def __init__(self, net: pandapowerNet) -> None:
        self._convert(snapshot(net))
        is_slack = self.sources.is_slack & self.sources.in_service
        if not self.node_in_service[self.sources.node[is_slack]].any():
            raise DataError(
                "the net has no slack: it needs an ext_grid, or a gen with slack=True, in service"
            )
        warn_of_controllers(self.other_controllers, could_act=False)

    @classmethod
    def of(cls, net: pandapowerNet | Grid) -> Grid:
        """The grid of a net, or the argument itself if it is one already. Studies start with this."""
        return net if isinstance(net, Grid) else cls(net)

    def _convert(self, saved: dict[str, Any]) -> None:
        self._tables = tables = Tables(saved)
        check_scope(tables)
        topology = Topology(tables)
        branches = list(_branches.read_branches(tables, topology))
        self.n_nodes = len(topology.node_kv)
        edges = np.concatenate([np.empty((0, 2), dtype=np.int64), *(piece["nodes"] for piece in branches)])
        # An ssc holds the voltage of its bus, so its own node has a pivot only after that bus is eliminated.
        rank = elimination_rank(edges, self.n_nodes, last=topology.inner["ssc"])

        def renumbered(pieces: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
            return [{k: rank[v] if "node" in k else v for k, v in piece.items()} for piece in pieces]

        self.branches = Branches._join(renumbered(branches), _branches.BLANK)
        injections = renumbered(_devices.read_injections(tables, topology))
        self.injections = Injections._join(injections, _devices.BLANK_INJECTION)
        self.sources = Sources._join(
            renumbered(_devices.read_sources(tables, topology)), _devices.BLANK_SOURCE
        )
        shunts = Shunts._join(renumbered(_devices.read_shunts(tables, topology)), _devices.BLANK_SHUNT)
        self.shunts, self.shunt_branch = _devices.attach_to_branches(tables, shunts, self.branches)

        self.base_mva, self.f_hz = tables.base_mva, tables.f_hz
        self.options: Mapping[str, Any] = dict(tables.options)
        self.buses = pd.Index(topology.bus.index, name="bus")
        self.bus_node = rank[topology.bus_node]
        order = np.argsort(rank)
        self.node_kv, self.node_in_service = topology.node_kv[order], topology.node_in_service[order]
        self.node_bus = np.full(self.n_nodes, -1, dtype=np.int64)
        descending = np.argsort(-topology.bus.index)
        self.node_bus[self.bus_node[descending]] = topology.bus.index[descending]
        for values in (self.bus_node, self.node_kv, self.node_in_service, self.node_bus):
            values.setflags(write=False)
        self._of_controllers, self.other_controllers = translate(saved)
        self._derived: dict[Any, Any] = {}

    def __repr__(self) -> str:
        return f"<Grid: {len(self.buses)} buses, {self.n_nodes} nodes, {len(self.branches)} branches>"

    @cached_property
    def net(self) -> pandapowerNet:
        """The net as it was converted, for reading. Take a `copy.deepcopy` to change it or run runpp."""
        return restore(self._tables.net)

    def idle_regulators(self, kinds: frozenset[str]) -> int:
        """How many regulators stand still when those of some kinds act."""
        return int((~self.regulators["kind"].isin(kinds)).sum()) if self.has_regulators else 0

    @cached_property
    def regulators(self) -> pd.DataFrame:
        """The rows of `net.regulator` in service, and those that stand for a controller, with `kind`."""
        return read_regulators(self._tables, self._of_controllers)

    @property
    def has_regulators(self) -> bool:
        """Whether there may be any. It is far quicker than reading them."""
        return bool(self._of_controllers) or isinstance(self._tables.net.get("regulator"), pd.DataFrame)

    def _warn_of_idle_controllers(self, acting: frozenset[str]) -> None:
        """Only for the first solver on this grid. A study may make later ones with other options."""
        if self._of_controllers and self._derived.setdefault("first_flow", token := object()) is token:
            idle = self.regulators.loc[~self.regulators["kind"].isin(acting), "controller"]
            warn_of_controllers(idle[idle >= 0].unique().tolist(), could_act=True)

    def nodes(self, buses: int | Iterable[int]) -> np.ndarray:
        """The nodes of one or more buses."""
        wanted = as_list(buses)
        found = self.buses.get_indexer(pd.Index(wanted, tupleize_cols=False))
        if (found < 0).any():
            unknown = [
                repr(bus) if isinstance(bus, str) else bus for bus in np.array(wanted, object)[found < 0]
            ]
            raise OptionError(f"net.bus has no row {listing(unknown)}")
        return self.bus_node[found]

    def by_bus(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        """Values per node as a Series over the net's buses. Fused buses repeat their node's value."""
        return pd.Series(values[self.bus_node], index=self.buses, name=name)

    def without(self, elements: Iterable[tuple[str, int]]) -> Grid:
        """A new grid with the `(table, index)` elements out of service, or open if they are switches.

        This converts again, so it serves what `Solver.set_in_service` cannot do: buses and switches.
        The new grid may be left with no slack.
        """
        saved = dict(self._tables.net)
        for table, index in elements:
            if not isinstance(saved.get(table), pd.DataFrame) or index not in saved[table].index:
                raise OptionError(f"net.{table} has no row {index}")
            saved[table] = saved[table].copy()
            saved[table].loc[index, status_column(table)] = False
        grid = Grid.__new__(Grid)
        grid._convert(saved)
        return grid

    def tap_admittance(self, table: str, index: int, tap_pos: float) -> np.ndarray:
        """What `branches.admittance` would hold for a trafo or trafo3w with its tap at another position."""
        if table not in ("trafo", "trafo3w") or (table, index) not in self.branches:
            raise OptionError(f"({table!r}, {index}) is not a trafo or trafo3w of this net")
        key = (table, index, _finite(tap_pos, "tap_pos"))
        if key not in self._derived:
            self._derived[key] = _branches.model_at_tap(self._tables, *key)
        return self._derived[key].copy()

    def step_admittance(self, index: int, step: float) -> complex:
        """What `shunts.admittance` would hold for a row of `net.shunt` at another step."""
        row = self.shunts.find("shunt", index)[0]
        key = ("shunt", index, _finite(step, "step"))
        if key not in self._derived:
            steps = self._tables["shunt"].numbers("step").copy()
            steps[row] = step
            self._derived[key] = complex(_devices.shunt_admittance(self._tables, steps)[row])
        return self._derived[key]

    def _admittance_per_step(self) -> np.ndarray:
        """For each row of `net.shunt`; NaN if its steps come from a table."""
        is_tabulated = self._tables["shunt"].flags("step_dependency_table")
        return np.where(is_tabulated, np.nan, _devices.shunt_admittance(self._tables, 1.0 * ~is_tabulated))

    def _series_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """For each controllable tcsc: its branch row; and its P set point, least and greatest susceptance."""
        table = self._tables["tcsc"]
        if not len(table):
            return np.empty(0, dtype=np.int64), np.empty((0, 3))
        rows, controllable = self.branches.find("tcsc", table.index), table.flags("controllable")
        ohm_per_unit = self.node_kv[self.branches.nodes[rows, :1]] ** 2 / self.base_mva
        set_point = table.numbers("set_p_to_mw") / self.base_mva
        settings = np.column_stack([set_point, _branches.thyristor_range(table) * ohm_per_unit])
        return rows[controllable], settings[controllable]

    def _stored_voltages(self) -> Iterator[np.ndarray]:
        """Angle and magnitude per bus, NaN where unknown: the last results, then the state in a file."""
        for name, prefix in (("res_bus", ""), ("bus", "stored_")):
            table, columns = self._tables.net.get(name), [f"{prefix}va_degree", f"{prefix}vm_pu"]
            if isinstance(table, pd.DataFrame) and table.index.is_unique and columns[1] in table:
                values = table.reindex(index=self.buses, columns=columns).apply(
                    pd.to_numeric, errors="coerce"
                )
                yield values.to_numpy(dtype=float, na_value=np.nan) * [np.pi / 180, 1]


def _finite(value: float, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {value!r}")
    return float(value)
