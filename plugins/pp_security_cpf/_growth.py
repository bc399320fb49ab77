"""Which loads and generators grow, and how fast."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError, Solver
from pp_security.errors import listing, suggestion
from pp_security.solver.kernels import REF

_LOAD_TABLES = ("load", "motor", "asymmetric_load", "ward", "xward", "storage")


@dataclass(frozen=True, kw_only=True)
class Growth:
    """Chosen loads grow at constant power factor. With none chosen, all do.

    Attributes:
        loads: Indices of `net.load`. Here and in the next two, a mapping gives each a rate: at the multiplier
            m, a load with the rate r is 1 + r (m - 1) times what it is now.
        buses: Buses whose loads grow, with those of buses that closed switches join to them.
        zones: Values of `net.bus.zone` whose loads grow.
        generation: Who supplies the added load: "proportional" (gens and sgens, by their present P), "slack",
            or participation factors, keyed by gen index or by (table, index) for a gen, sgen or ext_grid.
        tables: The tables that count as load.
    """

    loads: Sequence[int] | Mapping[int, float] | None = None
    buses: Sequence[int] | Mapping[int, float] | None = None
    zones: Sequence[Any] | Mapping[Any, float] | None = None
    generation: Literal["proportional", "slack"] | Mapping[Any, float] = "proportional"
    tables: Sequence[str] = ("load",)


@dataclass(frozen=True, kw_only=True)
class Transfer:
    """The loads of one set of buses grow, and the gens and sgens of another supply them, by their present P.

    If the receiving set has no load, its generation falls instead, and is zero at the multiplier 2.
    With `enforce_p_lims` the units share by the room that they have, and the transfer ends with that room.
    Areas and zones are values of `net.bus.area` and `net.bus.zone`.
    """

    from_buses: Sequence[int] | None = None
    from_zones: Sequence[Any] | None = None
    to_buses: Sequence[int] | None = None
    to_zones: Sequence[Any] | None = None
    from_areas: Sequence[Any] | None = None
    to_areas: Sequence[Any] | None = None


# A net or Grid is a target, and a mapping holds the fields of a Growth or Transfer.
GrowthOption = Literal["proportional", "slack"] | Growth | Transfer | Grid | Mapping[str, Any]


@dataclass(frozen=True)
class Direction:
    """The change of each element, in per unit, when the multiplier rises by one."""

    injections: np.ndarray
    sources: np.ndarray
    added_mw: float
    load_mw: float  # the present load of which a margin in percent is a share
    growing: str
    # A transfer keeps P limits by another direction, and not by bends that leave the rest to the slack.
    within_p_limits: Direction | None = None
    highest: float = np.inf  # the multiplier at which its units have no room left

    @property
    def percent_per_step(self) -> float:
        """The margin in percent that one step of the multiplier is worth."""
        share = abs(self.added_mw / self.load_mw) if self.added_mw and self.load_mw else 1.0
        return 100.0 if np.isclose(share, 1.0, rtol=1e-12) else 100 * share


def direction_of(solver: Solver, growth: GrowthOption) -> Direction:
    """Only what is in service and supplied, as the solver now stands, takes part."""
    if isinstance(growth, str):
        if growth not in ("proportional", "slack"):
            raise OptionError(f"unknown growth {growth!r}. {suggestion(growth, ['proportional', 'slack'])}")
        growth = Growth(generation=growth)
    elif isinstance(growth, Grid) or (
        isinstance(growth, Mapping) and isinstance(growth.get("bus"), pd.DataFrame)
    ):
        return _towards(_Present(solver), Grid.of(growth))
    elif isinstance(growth, Mapping):
        growth = _from_mapping(growth)
    if isinstance(growth, Growth):
        return _of_loads(_Present(solver), growth)
    if isinstance(growth, Transfer):
        return _of_transfer(_Present(solver), growth)
    raise OptionError(
        f"growth must be 'proportional', 'slack', a Growth, a Transfer or a net, not {growth!r}"
    )


def _from_mapping(fields: Mapping[str, Any]) -> Growth | Transfer:
    kind: Any = Transfer if any(str(name).startswith(("from_", "to_")) for name in fields) else Growth
    known = [field.name for field in dataclasses.fields(kind)]
    for name in fields:
        if name not in known:
            raise OptionError(f"growth has no field {name!r}. {suggestion(name, known)}")
    return kind(**fields)


class _Present:
    """The power of each element now, and zero for those that take no part."""

    def __init__(self, solver: Solver) -> None:
        grid, state, energised = solver.grid, solver.state, solver.energised
        self.grid, self.solver = grid, solver
        self.injection_on = state.injection_on & energised[grid.injections.node]
        self.source_on = state.source_on & energised[grid.sources.node]
        self.injections = np.where(self.injection_on, state.injection_power, 0)
        self.sources = np.where(self.source_on, state.source_p, 0)
        self.is_sgen, self.is_gen = grid.injections.table == "sgen", grid.sources.table == "gen"
        if state.is_dispatched:
            # A slack is then a unit like the others, so that the margin does not depend on which it is.
            self.is_gen |= (grid.sources.table == "ext_grid") & (solver.system.kind[grid.sources.node] != REF)

    def generation(self, buses: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The P of the sgens and of the gens, at some buses or at all."""
        sgens, gens = self.is_sgen, self.is_gen
        if buses is not None:
            sgens = sgens & np.isin(self.grid.injections.bus, buses)
            gens = gens & np.isin(self.grid.sources.bus, buses)
        return self.injections.real * sgens, self.sources * gens

    def direction(
        self, loads: np.ndarray, sgens: np.ndarray, gens: np.ndarray, added: float, growing: str
    ) -> Direction:
        present = -self.injections.real[loads != 0].sum() if loads.any() else added
        base_mva = self.grid.base_mva
        return Direction(
            loads + sgens, gens, float(added) * base_mva + 0.0, float(present) * base_mva, growing
        )


def _rates(choice: Any, name: str) -> dict[Any, float]:
    if choice is None:
        return {}
    if not isinstance(choice, Mapping | pd.Series):
        return dict.fromkeys(
            choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice], 1.0
        )
    try:
        rates = {key: float(rate) for key, rate in choice.items()}
    except (TypeError, ValueError):
        rates = {None: np.nan}
    if not np.isfinite(list(rates.values())).all():
        raise OptionError(f"the factors in {name} must be finite numbers")
    return rates


def _index(key: Any) -> Any:
    """JSON and TOML can only give the keys of a mapping as text."""
    return int(key) if isinstance(key, str) and key.isdecimal() else key


def _bus_rates(grid: Grid, buses: Any, zones: Any) -> pd.Series:
    rates = pd.Series(np.nan, index=grid.buses)
    if chosen := _rates(zones, "zones"):
        present = grid.net.bus.get("zone", pd.Series(index=grid.buses, dtype=object))
        for zone, rate in chosen.items():
            members = present.isin([zone, _index(zone), str(zone)]).to_numpy()
            if not members.any():
                known = [str(name) for name in present.dropna().unique()]
                raise OptionError(f"no bus has the zone {zone!r}. {suggestion(zone, known)}")
            rates[members] = rate
    if chosen := {_index(bus): rate for bus, rate in _rates(buses, "buses").items()}:
        # A bus stands for those fused to it, unless they have a rate of their own.
        by_node = pd.Series(dict(zip(grid.nodes(chosen), chosen.values(), strict=True)))
        rates.update(by_node.reindex(grid.bus_node).set_axis(grid.buses))
        rates.loc[list(chosen)] = list(chosen.values())
    return rates.dropna()


def _of_loads(now: _Present, growth: Growth) -> Direction:
    injections = now.grid.injections
    is_load = np.zeros(len(injections), dtype=bool)
    for table in [growth.tables] if isinstance(growth.tables, str) else growth.tables:
        if table not in _LOAD_TABLES:
            raise OptionError(f"{table!r} is not a table of loads. {suggestion(table, _LOAD_TABLES)}")
        is_load |= injections.table == table
    rate = is_load.astype(float)
    if not (growth.loads is None and growth.buses is None and growth.zones is None):
        rate *= (
            _bus_rates(now.grid, growth.buses, growth.zones)
            .reindex(injections.bus, fill_value=0.0)
            .to_numpy()
        )
        chosen = _rates(growth.loads, "loads")
        rate[injections.find("load", map(_index, chosen))] = list(chosen.values())
    loads = now.injections * rate
    added = -loads.real.sum()
    sgens, gens = now.generation()
    subject = "the chosen loads" if (rate != is_load).any() else "all loads"
    if isinstance(growth.generation, Mapping | pd.Series):
        sgens, gens = _participation(now, growth.generation)
        return now.direction(
            loads, added * sgens, added * gens, added, f"{subject} grow and the chosen units supply them"
        )
    if growth.generation not in ("proportional", "slack"):
        raise OptionError(f"generation must be 'proportional', 'slack' or factors, not {growth.generation!r}")
    share, whole = float(growth.generation == "proportional"), -now.injections.real[is_load].sum()
    if (rate != is_load).any():
        share *= added / whole if whole else 0.0
    growing = f"{subject} grow and the slack {'takes their surplus' if added < 0 else 'supplies them'}"
    if share and (generation_mw := np.maximum(np.append(sgens, gens), 0).sum() * now.grid.base_mva):
        amount = f"{generation_mw:,.0f}" if abs(generation_mw) >= 100 else f"{generation_mw:.3g}"
        growing = f"{subject} and {amount} MW of generation grow together"
    return now.direction(loads, share * sgens, share * gens, added, growing)


def _participation(now: _Present, factors: Mapping[Any, float]) -> tuple[np.ndarray, np.ndarray]:
    sgens, gens = np.zeros(len(now.injections)), np.zeros(len(now.sources))
    for key, factor in _rates(factors, "generation").items():
        words = key.split() if isinstance(key, str) else key if isinstance(key, tuple) else [key]
        table, index = words if len(words) == 2 else ("gen", key)
        if table not in ("gen", "sgen", "ext_grid") or factor < 0:
            raise OptionError(
                f"generation needs a gen, sgen or ext_grid and a factor of 0 or more, not {key!r}"
            )
        group, shares = (now.grid.injections, sgens) if table == "sgen" else (now.grid.sources, gens)
        shares[group.find(table, [_index(index)])] = factor
    sgens, gens = sgens * now.injection_on, gens * now.source_on
    if not (whole := sgens.sum() + gens.sum()):
        raise OptionError("generation gives no factor above zero to a unit in service")
    return sgens / whole, gens / whole


def _side(grid: Grid, buses: Any, zones: Any, areas: Any) -> np.ndarray:
    found = _bus_rates(grid, buses, zones).index
    present = grid.net.bus.get("area", pd.Series(index=grid.buses, dtype=object))
    for area in _rates(areas, "areas"):
        if not (members := present.isin([area, _index(area), str(area)]).to_numpy()).any():
            known = [str(name) for name in present.dropna().unique()]
            raise OptionError(f"no bus has the area {area!r}. {suggestion(area, known)}")
        found = found.union(grid.buses[members])
    return found.to_numpy()


def _of_transfer(now: _Present, transfer: Transfer) -> Direction:
    grid = now.grid
    sending = _side(grid, transfer.from_buses, transfer.from_zones, transfer.from_areas)
    receiving = _side(grid, transfer.to_buses, transfer.to_zones, transfer.to_areas)
    if not len(sending) or not len(receiving):
        raise OptionError(
            "a transfer needs from_buses or from_zones or from_areas, and to_buses or to_zones or to_areas"
        )
    if len(both := np.intersect1d(sending, receiving)):
        raise OptionError(f"the buses {listing(both)} are on both sides of the transfer")
    loads = now.injections * ((grid.injections.table == "load") & np.isin(grid.injections.bus, receiving))
    # The units are in one row, injections first.
    less = np.concatenate(now.generation(receiving)) * (not loads.any())
    added = less.sum() - loads.real.sum()
    is_unit = np.append(now.injection_on & now.is_sgen, now.source_on & (now.is_gen | grid.sources.is_slack))
    sends = is_unit & np.isin(np.append(grid.injections.bus, grid.sources.bus), sending)
    if not sends.any():
        raise OptionError("the sending side of the transfer has no gen, sgen or ext_grid in service")

    def shared_by(weights: np.ndarray, falls: np.ndarray) -> Direction:
        sgens, gens = np.split(weights * added / weights.sum() - falls, [len(loads)])
        return now.direction(loads, sgens, gens, added, "the transfer grows")

    output = np.maximum(np.concatenate(now.generation(sending)), 0)
    weights = output if output.any() else 1.0 * sends
    up, down = _room(now, sends)
    is_open, most = np.isinf(up), up.sum()
    if is_open.any():
        up = weights * is_open if (weights * is_open).any() else 1.0 * is_open
    down = down * (less > 0)
    if less.any():
        most = min(most, down.sum())
    limited = shared_by(up if up.any() else weights, down * added / down.sum() if down.any() else less)
    limited = dataclasses.replace(limited, highest=1 + most / added if added > 0 else np.inf)
    return dataclasses.replace(shared_by(weights, less), within_p_limits=limited)


def _room(now: _Present, sends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each sending unit can rise, and how far each unit can fall."""
    grid, solver, split = now.grid, now.solver, len(now.injections)
    sources = now.sources
    if (sends[split:] & grid.sources.is_slack).any() and (solved := solver.copy()).try_solve(thorough=False):
        sources = np.where(grid.sources.is_slack, solved.source_power().real, sources)
    output = np.append(now.injections.real, sources)
    least, most = np.concatenate([grid.injections.p_limits, grid.sources.p_limits]).T
    # pandapower and its converters write 1e9 MW for no limit.
    up = np.where(sends, np.where(most * grid.base_mva < 1e8, np.maximum(most - output, 0), np.inf), 0.0)
    if sends[split:].any():
        # Beside real units, an sgen without a limit is taken for wind or sun, which cannot be raised.
        up[:split][np.isinf(up[:split])] = 0.0
    return up, np.maximum(output - np.maximum(least, 0), 0)


def _towards(now: _Present, target: Grid) -> Direction:
    grid, limited = now.grid, now.solver.enforce_q_lims
    _check_only_power_differs(grid, target)
    rows = target.injections.labels.get_indexer(grid.injections.labels)
    here, there = (g.injections.limited_power if limited else g.injections.power for g in (grid, target))
    injections = np.where(now.injection_on, np.where(target.injections.in_service, there, 0)[rows] - here, 0)
    rows = target.sources.labels.get_indexer(grid.sources.labels)
    sources = np.where(now.source_on, target.sources.p[rows] - grid.sources.p, 0)
    added = -injections.real[np.isin(grid.injections.table, _LOAD_TABLES)].sum()
    moved = np.maximum(sources, 0).sum() + np.maximum(injections.real, 0).sum()
    is_load = np.isin(grid.injections.table, _LOAD_TABLES)
    load_mw = float(now.solver.demand_mw()[is_load].sum())
    growing = "loads and generation grow in the direction of the target net"
    return Direction(injections, sources, float(added or moved) * grid.base_mva, load_mw, growing)


def _check_only_power_differs(grid: Grid, target: Grid) -> None:
    """A target can only give a direction of power, so any other difference would be lost."""
    if grid.base_mva != target.base_mva:
        raise DataError("the target net has another sn_mva")
    same = {
        "injections": ("bus",),
        "sources": ("bus", "in_service", "vm_pu"),
        "branches": ("buses", "in_service", "admittance"),
        "shunts": ("bus", "in_service", "admittance"),
    }
    for name, columns in same.items():
        ours, theirs = getattr(grid, name), getattr(target, name)
        different = list(ours.labels.symmetric_difference(theirs.labels))
        if not different and len(ours):
            rows = theirs.labels.get_indexer(ours.labels)
            equal = [np.isclose(getattr(ours, c), getattr(theirs, c)[rows], equal_nan=True) for c in columns]
            alike = np.column_stack(equal).all(axis=1)
            if name == "injections":
                alike &= ours.in_service | ~theirs.in_service[rows]
            different = list(ours.labels[~alike])
        if different:
            names = listing(f"{table} {index}" for table, index in different)
            raise DataError(f"the target net may differ only in P and Q, but it differs otherwise in {names}")
