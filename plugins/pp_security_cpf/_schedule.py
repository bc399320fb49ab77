"""Every element's power as a function of the multiplier: straight, with a bend at each P limit."""

from __future__ import annotations

import numpy as np

from pp_security import DataError, OptionError, Solver
from pp_security.solver.kernels import PV
from pp_security_cpf._growth import Direction


class Schedule:
    """Injections and sources in one row of units, injections first."""

    def __init__(self, solver: Solver, direction: Direction, *, enforce_p_lims: bool = False) -> None:
        if enforce_p_lims and direction.within_p_limits is not None:
            direction, enforce_p_lims = direction.within_p_limits, False
        self._solver, self._split, self.direction = solver, len(direction.injections), direction
        state = solver.state
        self._now = np.concatenate([state.injection_power, state.source_p])
        self._rate = np.concatenate([direction.injections, direction.sources])
        self._present = solver.system.power.copy()
        # The multipliers between which each unit moves.
        self._free_from, self._free_to = np.full(len(self._now), -np.inf), np.full(len(self._now), np.inf)
        self.bends = np.empty(0)
        if enforce_p_lims:
            self._bend_at_limits()

    def _bend_at_limits(self) -> None:
        injections, sources = self._solver.grid.injections, self._solver.grid.sources
        is_free = sources.is_slack & (not self._solver.state.is_dispatched)
        limits = np.concatenate([injections.p_limits, np.where(is_free[:, None], np.nan, sources.p_limits)])
        moves = (self._rate.real != 0) & ~np.isnan(limits[:, 0])
        for unit in np.flatnonzero(moves & (limits[:, 0] > limits[:, 1]))[:1]:
            table, index, _ = self.unit(unit)
            raise DataError("is above max_p_mw", table=table, column="min_p_mw", rows=[index])
        # A unit that is outside its limits now goes no further out.
        room = limits[moves] - self._now.real[moves, None]
        room = np.column_stack([np.minimum(room[:, 0], 0), np.maximum(room[:, 1], 0)])
        self._free_from[moves], self._free_to[moves] = np.sort(
            1 + room / self._rate.real[moves, None], axis=1
        ).T
        bends = np.unique(np.concatenate([self._free_from, self._free_to]))
        self.bends = bends[np.isfinite(bends)]

    def unit(self, unit: int) -> tuple[str, int, int]:
        """The table, index and bus of a unit."""
        grid = self._solver.grid
        group, row = (grid.injections, unit) if unit < self._split else (grid.sources, unit - self._split)
        return str(group.table[row]), int(group.index[row]), int(group.bus[row])

    def _change(self, multiplier: float) -> np.ndarray:
        return self._rate.real * (np.clip(multiplier, self._free_from, self._free_to) - 1) + (
            1j * self._rate.imag * (multiplier - 1)
        )

    def _by_node(self, power: np.ndarray) -> np.ndarray:
        return self._solver.scheduled_power(power[: self._split], power[self._split :].real)

    def line(self, multiplier: float, rising: int) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Base and growth of the straight piece that leaves a multiplier, and the multipliers at its ends."""
        if not len(self.bends):
            growth = self._by_node(self._rate)
            return self._present - growth, growth, -np.inf, np.inf
        edges = np.concatenate([[-np.inf], self.bends, [np.inf]])
        piece = np.searchsorted(edges, multiplier, side="right" if rising > 0 else "left")
        low, high = edges[piece - 1], edges[piece]
        moving = (self._free_from <= low) & (self._free_to >= high)
        growth = self._by_node(self._rate.real * moving + 1j * self._rate.imag)
        return (
            self._present + self._by_node(self._change(multiplier)) - multiplier * growth,
            growth,
            low,
            high,
        )

    def stopped(self, multiplier: float, *, or_before: bool = False) -> list[tuple[str, int]]:
        """The units that meet a P limit as the multiplier rises to a value, and which limit."""
        units = np.flatnonzero(self._free_to <= multiplier if or_before else self._free_to == multiplier)
        return [("p_max" if self._rate[unit].real > 0 else "p_min", int(unit)) for unit in units]

    def solver_at(self, multiplier: float) -> Solver:
        """A copy of the solver under the load at a multiplier, not yet solved."""
        solver, power = self._solver.copy(), self._now + self._change(multiplier)
        solver.set_schedule(power[: self._split], power[self._split :].real)
        return solver

    def check_grows(self) -> None:
        growth = self._by_node(self._rate)
        if not growth[self._solver.system.kind >= PV].any():
            raise OptionError(
                "the growth direction is zero: no load or generator that is in service, supplied and away "
                "from the slack bus would change"
            )


class ReactiveLoad(Schedule):
    """Reactive load at one node, whose per-unit size is the multiplier. The sign -1 injects it."""

    def __init__(self, solver: Solver, node: int, sign: int) -> None:
        self._present, self.bends = solver.system.power, np.empty(0)
        self._growth = np.zeros_like(self._present)
        self._growth[node, 0] = -1j * sign

    def line(self, multiplier: float, rising: int) -> tuple[np.ndarray, np.ndarray, float, float]:
        return self._present, self._growth, -np.inf, np.inf
