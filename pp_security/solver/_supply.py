"""Which parts of the grid are supplied, which node gives each its angle, and who takes its imbalance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_security.errors import DataError, warn
from pp_security.flow import FlowOptions
from pp_security.grid import Grid
from pp_security.solver._balance import BEYOND, DOWN, UP
from pp_security.solver._state import State, islands_of, total

# pandapower and its converters write 1e9 MW for no limit.
_UNLIMITED_MW = 1e8
# The weight of a slack of which nothing is known.
_LEAST_SIZE_MW = 1e-3


@dataclass(frozen=True, eq=False)
class Units:
    """What is known of each source from the intact grid alone.

    Attributes:
        p_limits: In per unit. A gen without a lower limit can go down to zero.
        size: Its greatest output, or without one its scheduled output; zero if it can supply nothing.
        is_outside: Whether it is an ext_grid without a greatest output, and so stands for an outside grid.
        home: The label of its island if that has a slack, and else -1.
        is_anchor: Whether it is a slack that is more than a reference, as one of several in its island.
    """

    p_limits: np.ndarray
    size: np.ndarray
    is_outside: np.ndarray
    home: np.ndarray
    is_anchor: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> Units:
        if "units" not in grid._derived:
            grid._derived["units"] = cls._read(grid)
        return grid._derived["units"]

    def at_dispatch(self, source_p: np.ndarray) -> Units:
        """With each unit that has no greatest output as large as it is in a solution, a slack too."""
        grows = np.isinf(self.p_limits[:, 1]) & (self.size > 0) & (source_p > 0)
        return replace(self, size=np.where(grows, source_p, self.size))

    @classmethod
    def _read(cls, grid: Grid) -> Units:
        sources, state = grid.sources, State.of(grid, False)
        is_gen, is_ext_grid = sources.table == "gen", sources.table == "ext_grid"
        is_given = np.abs(sources.p_limits) * grid.base_mva < _UNLIMITED_MW
        limits = np.where(is_given, sources.p_limits, [-np.inf, np.inf])
        limits[:, 0] = np.where(is_gen & ~is_given[:, 0], np.minimum(sources.p, 0), limits[:, 0])
        size = np.maximum(np.where(is_given[:, 1], limits[:, 1], sources.p), 0) * (is_gen | is_ext_grid)
        island = islands_of(grid, state.branch_on)
        is_alone = (
            total(island[sources.node], size * state.source_on, grid.n_nodes)[island[sources.node]] == 0
        )
        # A slack that may only consume, with no unit to feed it, stands idle: no load goes short by that.
        limits[:, 1] = np.where(sources.is_slack & is_alone, np.maximum(limits[:, 1], 0), limits[:, 1])
        size[sources.is_slack & (size == 0) & (is_alone | ~is_given[:, 1])] = _LEAST_SIZE_MW / grid.base_mva
        slack_nodes = np.unique(sources.node[sources.is_slack & state.source_on])
        n_slacks = np.bincount(island[slack_nodes], minlength=grid.n_nodes)[island[sources.node]]
        is_outside = is_ext_grid & ~is_given[:, 1]
        home = np.where(n_slacks > 0, island[sources.node], -1)
        return cls(limits, size, is_outside, home, is_outside | (sources.is_slack & (n_slacks > 1)))


class Supply(NamedTuple):
    """The rows of the last three are the sources and then the injections."""

    energised: np.ndarray  # per node
    is_fixed: np.ndarray  # per source: whether it holds its angle, and takes whatever flows to it
    references: list[int]  # the reference node of each part whose units share its imbalance
    part: np.ndarray  # the place in `references` of the part that a unit shares in, or -1
    weights: np.ndarray  # as `Controls.share_weights`
    room: np.ndarray  # as `Controls.share_room`


def demand_of(grid: Grid, state: State) -> np.ndarray:
    """The gross load of each injection in service, in per unit. What feeds in has none."""
    injections, shunts = grid.injections, grid.shunts
    consumed = np.where(state.injection_on, -state.injection_power.real, 0.0)
    for table in ("ward", "xward"):
        if (rows := shunts.table == table).any():
            consumed[injections.table == table] += np.where(state.shunt_on, state.shunt_admittance.real, 0)[
                rows
            ]
    return np.maximum(consumed, 0.0)


def plan_supply(grid: Grid, units: Units, flow: FlowOptions, state: State, island: np.ndarray) -> Supply:
    """Also stops each DC link that has a dead end, in `state`."""
    sources, slack = grid.sources, state.source_on & grid.sources.is_slack
    if flow.may_share:
        supply = _Planner(grid, units, flow, state, island).plan()
    else:
        none = np.empty(0)
        supply = Supply(np.isin(island, island[sources.node[slack]]), slack, [], none, none, none)
    if len(ends := np.flatnonzero(sources.table == "dcline")):
        state.source_on[state.is_stopped] = True
        runs = (state.source_on & supply.energised[sources.node])[ends].reshape(2, -1).all(axis=0)
        state.is_stopped[ends] = state.source_on[ends] & ~np.tile(runs, 2)
        state.source_on[state.is_stopped] = False
    return supply


class _Planner:
    def __init__(self, grid: Grid, units: Units, flow: FlowOptions, state: State, island: np.ndarray) -> None:
        self.grid, self.units, self.flow, self.state, self.island = grid, units, flow, state, island
        sources, injections = grid.sources, grid.injections
        self.of_source = island[sources.node]
        self.slack, self.able = state.source_on & sources.is_slack, state.source_on & (units.size > 0)
        self.of_unit = island[np.concatenate([sources.node, injections.node])]
        self.slack_weight = np.concatenate(
            [sources.slack_weight * state.source_on, injections.slack_weight * state.injection_on]
        )
        self.is_distributed = flow.distributed_slack and not state.is_dispatched

    def plan(self) -> Supply:
        count, live = len(self.of_unit), self._live_parts()
        is_fixed = np.zeros(len(self.slack), dtype=bool)
        part, weights, room = np.full(count, -1), np.zeros((count, 3)), np.full((count, 2), np.inf)
        references: list[int] = []
        for label in live:
            if (fixed := self._fixed_in(label)).any():
                is_fixed |= fixed
                continue
            rows = self.of_unit == label
            part[rows] = len(references)
            weights[rows], room[rows] = (values[rows] for values in self._sharing_in(label))
            if not self.state.keeps_p_limits:
                room[rows] = np.inf
            references.append(self._reference_of(label))
        return Supply(np.isin(self.island, live), is_fixed, references, part, weights, room)

    def _live_parts(self) -> np.ndarray:
        grid, units, state, of_source = self.grid, self.units, self.state, self.of_source
        load = total(self.island[grid.injections.node], demand_of(grid, state), grid.n_nodes)
        lives = self.slack & units.is_anchor if state.is_dispatched else self.slack.copy()
        if self.flow.islands == "live":
            lives |= self.able & (load[of_source] > 0)
        if state.is_dispatched or self.is_distributed:
            # A slack is then only a reference, so each island lives on in the part with the most load.
            heirs = self.able & (units.home >= 0)
            if self.is_distributed:
                heirs &= grid.sources.slack_weight > 0
            else:
                heirs &= ~np.isin(units.home, units.home[self.slack & units.is_outside])
            n_buses = np.bincount(self.island[grid.bus_node], minlength=grid.n_nodes)
            rows = np.flatnonzero(heirs)
            rows = rows[np.lexsort((-units.size[rows], -n_buses[of_source[rows]], -load[of_source[rows]]))]
            lives[rows[np.unique(units.home[rows], return_index=True)[1]]] = True
        return np.unique(of_source[lives])

    def _fixed_in(self, label: int) -> np.ndarray:
        slack = self.slack & (self.of_source == label)
        if self.state.is_dispatched:
            return slack & self.units.is_outside
        if self._is_weighted(label):
            return np.zeros_like(slack)
        # A lone unit that is the slack keeps its Q limits, for which it must not be a fixed node.
        is_a_unit = self.flow.redispatches and not (slack & self.units.is_anchor).any()
        return slack & (not (is_a_unit and self.flow.enforce_q_lims))

    def _is_weighted(self, label: int) -> bool:
        """Whether a distributed slack has more takers there than a lone slack."""
        weights = self.slack_weight * (self.of_unit == label)
        slacks = np.flatnonzero(self.slack & (self.of_source == label))
        shares = len(slacks) > 1 or np.delete(weights, slacks).any()
        return bool(self.is_distributed and weights.sum() > 0 and shares)

    def _sharing_in(self, label: int) -> tuple[np.ndarray, np.ndarray]:
        """Weights and room for all units, of which those in the part count."""
        state, units, n_sources = self.state, self.units, len(self.slack)
        weights, room = np.zeros((len(self.of_unit), 3)), np.full((len(self.of_unit), 2), np.inf)
        own, own_room = weights[:n_sources], (units.p_limits - state.source_p[:, None]) * [-1, 1]
        here = self.of_source == label
        size, slack = units.size * self.able, self.slack & here
        if self._is_weighted(label):
            weights[:] = self.slack_weight[:, None]
            # Should all that have a weight be lost, a slack takes over.
            own[slack & (own[:, BEYOND] == 0), BEYOND] = 1e-9
            if self.grid.options["enforce_p_lims"]:
                room[:n_sources] = own_room
        elif slack.any() and not state.is_dispatched:
            by_weight = self.slack_weight[:n_sources] * slack
            own[:] = (by_weight if by_weight.sum() > 0 else slack)[:, None]
        elif not self.flow.redispatches:
            own[(size * here).argmax()] = 1.0
        else:
            own[:] = size[:, None]
            room[:n_sources] = np.where(self.able[:, None], own_room, 0.0)
            if self.flow.balance == "headroom" and state.keeps_p_limits:
                own[:, :BEYOND] = np.where(np.isfinite(own_room), np.maximum(own_room, 0), size[:, None])
            elif self.flow.balance == "slack_weight":
                own[:, DOWN] = own[:, UP] = np.maximum(self.slack_weight[:n_sources], 0)
            own[~self.able] = 0.0
        return weights, room

    def _reference_of(self, label: int) -> int:
        """As in runpp, the slack whose bus stands first in the table. It stays that when its unit is out."""
        grid, here = self.grid, self.of_source == label
        for slacks in (self.slack, grid.sources.is_slack & grid.sources.in_service):
            if (rows := slacks & here).any():
                return int(grid.bus_node[np.isin(grid.bus_node, grid.sources.node[rows])][0])
        return int(grid.sources.node[(self.units.size * (self.able & here)).argmax()])


def check_slack_weights(grid: Grid) -> None:
    """Refuse a distributed slack without weights, and warn once if one that was asked for shares nothing."""
    if "slack_weights" in grid._derived:
        return
    state, sources, injections = State.of(grid, False), grid.sources, grid.injections
    weights = total(sources.node, sources.slack_weight * state.source_on, grid.n_nodes)
    weights += total(injections.node, injections.slack_weight * state.injection_on, grid.n_nodes)
    island, slacks = islands_of(grid, state.branch_on), sources.node[sources.is_slack & state.source_on]
    if len(slacks) and not (total(island, weights, grid.n_nodes)[island[slacks]] > 0).any():
        raise DataError("a distributed slack needs a slack_weight above zero on an ext_grid, gen or xward")
    grid._derived["slack_weights"] = True
    shares = np.delete(weights, slacks).any() or np.bincount(island[np.unique(slacks)]).max(initial=0) > 1
    if not shares and not grid.options["distributed_slack"]:
        warn(
            "distributed_slack changes nothing, since only the slack has a slack_weight. Give the gens one, "
            "or share what an outage changes with flow={'balance': 'max_p_mw'}"
        )
