"""The limits of one state of the grid, and what a solution violates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_security._schema import BRANCH_TABLES
from pp_security.checks import is_number, require_choice
from pp_security.errors import OptionError, counted, listing
from pp_security.grid import Grid
from pp_security.limits._bounds import Limit, loading_limits, voltage_limits
from pp_security.limits._interfaces import Interfaces, read_interfaces
from pp_security.limits._ratings import Ratings, SideTable, own_ratings, placeholder_trafos, read_ratings
from pp_security.limits._switches import Switches, switches_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security.solver import Solver

Loading = Literal["auto", "current", "mva", "runpp"]

USUAL_BAND_PU = (0.95, 1.05)
TOLERANCE_PERCENT = 0.01
# Some grids have flows exactly at a rating and set points exactly at a limit. Rounding must not decide those.
_LOADING_ROUNDING, _VM_ROUNDING_PU = 1e-6, 1e-8
# From here on, a rating is what converters write for "unlimited".
_PLACEHOLDER_MVA = 9000.0


@dataclass(frozen=True, eq=False)
class Limits:
    """Ratings and voltage limits, for the intact grid or for after an outage. Make them with `Limits.of`.

    Attributes:
        rating_mva: (branches, 2): the rating at each end, or infinity.
        rated_current: (branches, 2): the same as a current, in per unit.
        by_current: Whether a branch's loading is that of its current, or of its MVA.
        allowed_percent: The loading above which each branch is overloaded.
        switch_percent: The same for the rated `switches` and the `interfaces`.
        vm_pu: (buses, 2): the lower and the upper voltage limit.
        tolerance_percent: A limit may be passed by this share of it.
        doubts: Sentences on ratings that are not what they seem.
        interfaces: The sums of active flows that have a limit.
    """

    grid: Grid
    rating_mva: np.ndarray
    rated_current: np.ndarray
    by_current: np.ndarray
    allowed_percent: np.ndarray
    switch_percent: float
    vm_pu: np.ndarray
    tolerance_percent: float
    doubts: tuple[str, ...]
    interfaces: Interfaces

    @classmethod
    def of(
        cls,
        net: pandapowerNet | Grid,
        *,
        after_outage: bool = False,
        ratings: SideTable = None,
        loading: Loading = "auto",
        max_loading_percent: Limit = "net",
        min_vm_pu: Limit = "net",
        max_vm_pu: Limit = "net",
        otherwise: tuple[float, float] = USUAL_BAND_PU,
        tolerance_percent: float = TOLERANCE_PERCENT,
    ) -> Limits:
        """Read the limits of a net.

        Args:
            net: A pandapower net or a prepared `Grid`.
            after_outage: Prefer emergency ratings, and the `*_nminus1` and `emergency_*` columns.
            ratings: A table with element, element_index, and rating_mva or emergency_rating_mva.
            loading: Judge branches by current or by MVA. "auto" takes each rating in the unit that it was
                given in, and "runpp" only what pandapower's own `loading_percent` knows.
            max_loading_percent: The highest loading. "net" is each branch's own, or else 100.
            min_vm_pu: The lowest voltage. "net" is each bus's own; None is no limit.
            max_vm_pu: Likewise.
            otherwise: The voltage limits of a bus that has none.
            tolerance_percent: By how much of itself a limit may be passed.
        """
        grid = Grid.of(net)
        if not (is_number(tolerance_percent) and 0 <= tolerance_percent <= 10):
            raise OptionError(f"tolerance_percent must be from 0 to 10, not {tolerance_percent!r}")
        require_choice("loading", loading, Loading)
        if loading == "runpp":
            found = own_ratings(grid)
        else:
            found = read_ratings(grid, ratings, after_outage=after_outage)
        by_current = found.by_current
        if loading in ("current", "mva"):
            by_current = np.full(len(by_current), loading == "current")
        allowed = loading_limits(grid, max_loading_percent)
        if after_outage:
            later = loading_limits(grid, max_loading_percent, emergency=True)
            allowed = np.where(found.is_emergency, allowed, later)
        band = voltage_limits(grid, min_vm_pu, max_vm_pu, otherwise=otherwise, emergency=after_outage)
        switch_percent = 100.0 if isinstance(max_loading_percent, str) else max_loading_percent or np.inf
        return cls(
            grid=grid,
            rating_mva=found.mva,
            rated_current=found.current,
            by_current=by_current,
            allowed_percent=allowed,
            switch_percent=float(switch_percent),
            vm_pu=np.ascontiguousarray(band.to_numpy()),
            tolerance_percent=float(tolerance_percent),
            doubts=tuple(_doubts(grid, found)),
            interfaces=read_interfaces(grid, after_outage=after_outage),
        )

    @property
    def switches(self) -> Switches:
        """The switches with an `in_ka` and no impedance. One that has an impedance is a branch."""
        return switches_of(self.grid)

    @property
    def is_rated(self) -> np.ndarray:
        """Whether each branch has a rating."""
        return np.isfinite(self.rating_mva).any(axis=1)

    @cached_property
    def per_rating(self) -> np.ndarray:
        """(branches, 2): the loading, as a fraction, of one per unit of current or of apparent power."""
        return np.where(
            self.by_current[:, None], 1 / self.rated_current, self.grid.base_mva / self.rating_mva
        )

    @cached_property
    def checks(self) -> pd.DataFrame:
        """`kind`, `element`, `element_index`, `limit`, and the `threshold` that the tolerance makes of it.

        The rows are the branches, the buses' lower limits, their upper limits, the interfaces, and
        the switches.
        """
        branches, buses, switches = self.grid.branches, self.grid.buses, self.switches
        sizes = [len(branches), len(buses), len(buses), len(self.interfaces) + len(switches)]
        kinds = np.array(["overload", "undervoltage", "overvoltage", "overload"], dtype=object)
        tables = np.repeat(
            np.array(["bus", "interface", "switch"], dtype=object),
            [2 * len(buses), len(self.interfaces), len(switches)],
        )
        limit = np.concatenate([self.allowed_percent, *self.vm_pu.T, np.full(sizes[3], self.switch_percent)])
        finite = np.where(np.isfinite(limit), limit, 0.0)
        is_loading = np.repeat(kinds == "overload", sizes)
        rounding = np.where(is_loading, _LOADING_ROUNDING * finite, _VM_ROUNDING_PU)
        leeway = np.maximum(finite * self.tolerance_percent / 100, rounding)
        columns = {
            "kind": np.repeat(kinds, sizes),
            "element": np.concatenate([branches.labels.get_level_values(0), tables]),
            "element_index": np.concatenate(
                [branches.index, buses, buses, self.interfaces.index, switches.index]
            ),
            "limit": limit,
            "threshold": limit + np.repeat([1, -1, 1, 1], sizes) * leeway,
        }
        return pd.DataFrame(columns)

    def loading_of(self, power: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
        """Each branch's loading in percent, from the power and the voltage at its ends, (..., branches, 2).

        Both are in per unit. An unrated branch has 0.
        """
        with np.errstate(all="ignore"):
            carried = np.abs(power) / np.where(self.by_current[:, None], vm_pu, 1.0)
        return 100 * (np.where(power == 0, 0.0, carried) * self.per_rating).max(axis=-1)

    def values(self, state: Solver) -> np.ndarray:
        """The loading or voltage for each of `checks`, in a solver on this grid or after an outage in it."""
        grid, power, vm_pu = state.grid, state.branch_power(), np.abs(state.voltages)
        # The circuits that are left of a `parallel` row have only their share of its rating.
        flows = power / state.state.branch_share[:, None], vm_pu[grid.branches.nodes]
        whole = power
        if len(grid.branches) != len(self.grid.branches):
            # A switch with an impedance is no branch once it is open.
            rows = grid.branches.labels.get_indexer(self.grid.branches.labels)
            flows = np.vstack([flows[0], [0, 0]])[rows], np.vstack([flows[1], [1, 1]])[rows]
            whole = np.vstack([power, [0, 0]])[rows]
        parts = [self.loading_of(*flows), vm_pu[grid.bus_node], vm_pu[grid.bus_node]]
        if len(self.interfaces):
            parts.append(self.interfaces.loading_percent(whole[None] * grid.base_mva)[0])
        if len(switches := switches_of(grid)):
            parts.append(
                switches.loading_percent(state, vm_pu[None], power[None], state.source_power()[None])[0]
            )
        return np.concatenate(parts)

    def exceeded(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` are past their limit by more than the tolerance."""
        threshold, is_lower = self.checks["threshold"].to_numpy(), self.checks["kind"] == "undervoltage"
        return np.where(is_lower, values < threshold, values > threshold)

    def violations(self, state: Solver) -> pd.DataFrame:
        """`kind`, `element`, `element_index`, `value` and `limit` of each limit that a solver violates."""
        values = self.values(state)
        table = self.checks.assign(value=values)[self.exceeded(values)]
        return table[["kind", "element", "element_index", "value", "limit"]].reset_index(drop=True)

    def unchecked(self, state: Solver) -> pd.MultiIndex:
        """The lines, transformers and impedances that carry power in a solver and have no real rating."""
        branches = self.grid.branches
        live = state.live_branches
        unrated = self.rating_mva.min(axis=1, initial=np.inf) >= _PLACEHOLDER_MVA
        return branches.labels[live & unrated & np.isin(branches.table, BRANCH_TABLES)]


def _doubts(grid: Grid, ratings: Ratings) -> list[str]:
    branches, rating = grid.branches, ratings.mva.min(axis=1, initial=np.inf)
    doubts, placeholders = [], []
    if huge := int((branches.in_service & np.isfinite(rating) & (rating >= _PLACEHOLDER_MVA)).sum()):
        placeholders.append(
            f"{counted(huge, 'branch is', 'branches are')} rated {_PLACEHOLDER_MVA:g} MVA or more"
        )
    if ignored := int((branches.in_service & placeholder_trafos(grid) & np.isinf(rating)).sum()):
        subject = counted(ignored, "transformer has", "transformers have")
        placeholders.append(
            f"{subject} sn_mva = 99.999 and {'counts' if ignored == 1 else 'count'} as unrated"
        )
    if placeholders:
        doubts.append(
            f"placeholder ratings hide overloads: {' and '.join(placeholders)}. Give real ones with ratings="
        )
    if len(labels := branches.labels[branches.in_service & ratings.in_conflict]):
        names = listing((f"{table} {index}" for table, index in labels), 3)
        doubts.append(
            f"rating_mva disagrees with max_i_ka or sn_mva in {counted(len(labels), 'branch')}, so the lower "
            f"one counts: {names}. Make them agree, or give ratings="
        )
    switches = switches_of(grid)
    if len(looped := switches.index[switches.in_loop]):
        doubts.append(
            f"closed switches without impedance form a loop, so their currents are estimated with equal "
            f"impedances: switch {listing(looped, 3)}. Give them a z_ohm"
        )
    return doubts
