"""Solving batches of outages: each case by the quickest way that is right for it."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_security import ConvergenceError, Grid, Solver
from pp_security.outages import Outage
from pp_security.solver.kernels import AT_MIN, DEAD, PQ, PV, REF, System, Work, newton
from pp_security_contingency import _lanes
from pp_security_contingency._catalog import Element, build_effects, worth_of_rows
from pp_security_contingency._chord import MOST_ITERATIONS, SOLVED, UNSOLVED, Base, Pack, solve_packs
from pp_security_contingency._compensation import factorise_base
from pp_security_contingency._decoupled import Reactances, dc_flow, fast_decoupled
from pp_security_contingency._lanes import WIDTH
from pp_security_contingency._limits import Limits
from pp_security_contingency._measure import OVERLOADED, Monitor, mark_off
from pp_security_contingency._one_by_one import DC, FAST_DECOUPLED, NEWTON, solve_each
from pp_security_contingency._states import States
from pp_security_contingency._topology import LOST_BUSES, Trail, build_graph, losses

_METHODS = {"newton": NEWTON, "fast_decoupled": FAST_DECOUPLED, "dc": DC}
# The first step is linear in the outage. The second adds the reactive losses that make voltages sag.
_ESTIMATE_STEPS = 2


@dataclass(frozen=True)
class Settings:
    solver: str = "newton"
    enforce_q_lims: bool = False
    release_q_lims: bool = False
    distributed_slack: bool = False

    def new_solver(self, grid: Grid) -> Solver:
        return Solver(
            grid,
            enforce_q_lims=self.enforce_q_lims,
            release_q_lims=self.release_q_lims,
            distributed_slack=self.distributed_slack,
        )


class Solutions(NamedTuple):
    """What each case loses, and the solved cases in groups, each with its rows of the batch."""

    lost: np.ndarray
    groups: list[tuple[np.ndarray, States]]


class _Scratch(threading.local):
    def __init__(self, engine: Engine) -> None:
        n = len(engine.x)
        self.trail, self.touched = Trail.of(n, len(engine.grid.branches)), np.zeros(n, dtype=np.int64)
        self.system, self.x, self.work = (
            _copy(engine.system),
            engine.x.copy(),
            Work.like(engine.system.pattern),
        )
        self.chord: tuple[System, Pack] | None = None


def _copy(system: System) -> System:
    controls = system.controls._replace(series_stamped=system.controls.series_stamped.copy())
    return system._replace(
        y=system.y.copy(), power=system.power.copy(), kind=system.kind.copy(), controls=controls
    )


class Engine:
    """Solves cases on any thread. A case is a row of numbers into `elements`, padded with their count."""

    def __init__(
        self,
        grid: Grid,
        elements: Sequence[Element],
        settings: Settings,
        limits: Limits,
        base: Solver | None = None,
    ) -> None:
        self.grid, self.elements, self.settings, self.limits = grid, list(elements), settings, limits
        self.method = _METHODS[settings.solver]
        self.base = base = base or settings.new_solver(grid)
        if self.method != DC and not base.try_solve():
            raise ConvergenceError(
                "the intact grid has no power-flow solution, so its outages cannot be studied. "
                "pps.cpf(net) tells how much load it can carry"
            )
        self.reactances = Reactances.of(base, strict=self.method == DC)
        self.system, self.x = self._start()
        # The limit that a tcsc ends at depends on the start, so such a grid is always solved afresh.
        self._has_tcsc = bool(len(self.system.controls.series_nodes)) and self.method != DC
        self.source_p = base.state.source_p if self.method == DC else base.source_power().real
        self.effects = build_effects(base, self.elements, self.source_p)
        self._row_worth = worth_of_rows(base, self.source_p)
        worth = np.zeros((len(self.x), 3))
        worth[:, LOST_BUSES] = np.bincount(grid.bus_node, minlength=len(self.x))
        np.add.at(
            worth, np.concatenate([grid.injections.node, grid.sources.node]), np.concatenate(self._row_worth)
        )
        self.graph = build_graph(self.effects.ends, base.state.branch_on, self.system.kind == REF, worth)
        self.monitor = self._monitor_of(base)
        self._scratch = _Scratch(self)
        self._fails_alone: dict[int, bool] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.grid, self.elements, self.settings, self.limits)

    def _start(self) -> tuple[System, np.ndarray]:
        """The solution that cases start from. As in runpp, a limit that is never released is found anew."""
        system, x = _copy(self.base.system), self.base.x.copy()
        held = (system.kind > PQ) & ~system.releasable
        if held.any():
            system.kind[held] = PV
            if newton(system, x, Work.like(system.pattern), 40, 0.1) < 0:
                return _copy(self.base.system), self.base.x.copy()
        return system, x

    @cached_property
    def _chord_base(self) -> Base:
        """The start with its controls frozen, which is all that the chord kernels model."""
        system, x, controls = _copy(self.system), self.x, self.system.controls
        for node in np.flatnonzero(system.kind > PQ):
            side = system.kind[node] - AT_MIN
            system.power[node, ::2] += 1j * np.array(
                [system.q_limits[node, side], system.b_limits[node, side]]
            )
            system.kind[node] = PQ
        np.add.at(
            system.power[:, 0], controls.share_nodes[:, 1], controls.shares * x[controls.share_nodes[:, 0], 0]
        )
        system.kind[self.grid.n_nodes :] = DEAD
        system = system._replace(controls=type(controls)(*(values[:0] for values in controls)))
        v = x[:, 1] * np.exp(1j * x[:, 0])
        return Base(system, v, factorise_base(system, x), bool(system.power[:, 1:].any()))

    @property
    def is_slow(self) -> bool:
        """Whether cases mostly go through a `Solver`."""
        return bool(self._has_tcsc or self.effects.is_unusual.mean() > 0.2)

    @cached_property
    def starts_afresh(self) -> np.ndarray:
        """For each element, whether its outage is solved from the grid as converted, and not from `base`."""
        return np.array([table == "bus" or self._has_tcsc for table, _ in self.elements] + [False])

    def outage(self, case: np.ndarray) -> Outage:
        return tuple(self.elements[e] for e in case.tolist() if e < len(self.elements))

    def _monitor_of(self, solver: Solver) -> Monitor:
        """For a solver on this grid or on one without some buses, in the rows of this grid."""
        grid, branches = solver.grid, solver.grid.branches
        if self.method == DC:
            admittance = Reactances.of(solver).as_admittance()
        else:
            admittance = np.where(solver.state.branch_on[:, None], solver.state.branch_admittance, 0)
            if self._has_tcsc:
                rows = np.flatnonzero(branches.table == "tcsc")
                v, power = solver.voltages[branches.nodes[rows]], solver.branch_power()[rows, 0]
                with np.errstate(all="ignore"):
                    series = np.nan_to_num((power / v[:, 0]).conj() / (v[:, 0] - v[:, 1]))
                admittance[rows] = np.outer(series, [1, -1, -1, 1])
        ends = branches.nodes
        if len(branches) != len(self.grid.branches):
            # A switch with an impedance is no branch once one of its buses is out.
            rows = branches.labels.get_indexer(self.grid.branches.labels)
            ends, admittance = np.vstack([ends, [0, 0]])[rows], np.vstack([admittance, np.zeros(4)])[rows]
        return Monitor(
            ends=np.array(ends, dtype=np.int64, order="C"),
            admittance=np.ascontiguousarray(admittance),
            weights=self.limits.weights(grid.base_mva),
            allowed=(OVERLOADED * self.limits.allowed_percent / 100) ** 2,
            bus_node=grid.bus_node.astype(np.int64),
            vm_limits=self.limits.vm_pu.copy(),
            band=self.limits.band_pu.copy(),
            is_dc=self.method == DC,
        )

    def intact(self, limits: Limits) -> States:
        """The base case, judged by any limits."""
        v = self._voltages_of(self.base.copy())
        monitor = self.monitor._replace(
            weights=limits.weights(self.grid.base_mva), vm_limits=limits.vm_pu.copy()
        )
        return self._single(v, monitor, limits, ())

    def _single(self, voltages: Any, monitor: Monitor, limits: Limits, outage: Outage) -> States:
        v = _lanes.zeros(1, len(voltages), 2)
        v[0, :, 0, 0], v[0, :, 1, 0] = voltages.real, voltages.imag
        off = np.zeros((1, len(monitor.ends)), dtype=np.uint8)
        return States(self.grid, limits, monitor, v, off, np.zeros(1, dtype=np.int64), lambda: [outage])

    def _states(self, cases: np.ndarray, v: np.ndarray, kept: np.ndarray) -> States:
        off = np.zeros((len(v), len(self.grid.branches)), dtype=np.uint8)
        mark_off(self.effects, cases, off)
        return States(
            self.grid, self.limits, self.monitor, v, off, kept, lambda: list(map(self.outage, cases[kept]))
        )

    def lost(self, cases: np.ndarray) -> np.ndarray:
        """What each case cuts off, by graph search alone. Buses and slacks that go out are not seen."""
        lost = np.empty((len(cases), 3))
        losses(self.graph, self.effects, self._scratch.trail, cases, lost)
        return lost

    def _chord(
        self, cases: np.ndarray, steps: int, v: np.ndarray, progress: np.ndarray, lost: np.ndarray
    ) -> None:
        own, base = self._scratch, self._chord_base
        own.chord = own.chord or (_copy(base.system), Pack.of(base))
        solve_packs(
            base,
            self.graph,
            self.effects,
            *own.chord,
            own.trail,
            own.touched,
            cases,
            steps,
            v,
            progress,
            lost,
        )

    def _each(
        self, cases: np.ndarray, chosen: np.ndarray, v: np.ndarray, progress: np.ndarray, lost: np.ndarray
    ) -> None:
        own = self._scratch
        if len(chosen):
            shared = (self.system, self.x, self.graph, self.effects, self.reactances)
            scratch = (own.system, own.x, own.work, own.trail, own.touched)
            solve_each(*shared, *scratch, cases, chosen, self.method, v, progress, lost)

    def _room(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        packs = -(-count // WIDTH)
        progress = np.full((packs, WIDTH), UNSOLVED, dtype=np.int8)
        return _lanes.empty(packs, len(self.x), 2), progress, np.zeros((count, 3))

    def _plain(self, cases: np.ndarray) -> np.ndarray:
        return np.where(self.effects.is_unusual[cases], len(self.elements), cases)

    def estimate(self, cases: np.ndarray) -> States:
        """The cases linearised at the base case. Elements that only a `Solver` can take out stay in."""
        v, progress, lost = self._room(len(cases))
        if self.method == DC:
            self._each(self._plain(cases), np.arange(len(cases)), v, progress, lost)
        else:
            self._chord(self._plain(cases), _ESTIMATE_STEPS, v, progress, lost)
        return self._states(cases, v, np.arange(len(cases)))

    def solve(self, cases: np.ndarray, *, retry: bool = True) -> Solutions:
        """Solve in compiled code what can be. A `Solver` takes the rest, and the failures too if `retry`."""
        system, count = self.system, len(cases)
        v, progress, lost = self._room(count)
        plain, usual = self._plain(cases), ~self.effects.is_unusual[cases].any(axis=1)
        if self._has_tcsc:
            usual[:] = False
        elif len(system.controls.slack_nodes):
            # The units that are left share the slack anew.
            usual &= ~self.lost(plain).any(axis=1)
        again = usual
        if self.method == NEWTON and usual.any():
            self._chord(plain, MOST_ITERATIONS, v, progress, lost)
            if not len(system.controls.slack_nodes) and not np.isfinite(system.q_limits).any():
                again = usual & (progress.ravel()[:count] != SOLVED)
        self._each(plain, np.flatnonzero(again), v, progress, lost)
        solved = usual & (progress.ravel()[:count] == SOLVED)
        kept = np.flatnonzero(solved)
        groups = [(kept, self._states(cases, v, kept))] if len(kept) else []
        for row in np.flatnonzero(~solved if retry else ~usual):
            groups += [(np.array([row]), states) for states in self._by_solver(cases[row], lost[row])]
        return Solutions(lost, groups)

    def changed_solver(self, outage: Outage) -> Solver:
        """A solver of its own with the outage's elements out, not yet solved."""
        if buses := [element for element in outage if element[0] == "bus"]:
            solver = self.settings.new_solver(self.grid.without(buses))
        else:
            solver = self.settings.new_solver(self.grid) if self._has_tcsc else self.base.copy()
        for table, index in outage:
            if table != "bus":
                solver.set_in_service(table, index, False)
        return solver

    def _by_solver(self, case: np.ndarray, lost: np.ndarray) -> Iterator[States]:
        outage = self.outage(case)
        solver = self.changed_solver(outage)
        grid, state, live = solver.grid, solver.state, solver.energised
        on = state.injection_on & live[grid.injections.node], state.source_on & live[grid.sources.node]
        lost[:] = sum(worth[~stays].sum(axis=0) for worth, stays in zip(self._row_worth, on, strict=True))
        cut = self.base.energised[self.grid.bus_node] & ~live[grid.bus_node]
        lost[LOST_BUSES] = (cut & grid.node_in_service[grid.bus_node]).sum()
        # Every start is tried, unless one of the elements already defeats them all when it is out alone.
        if live.any() and (v := self._voltages_of(solver, thorough=not self.fails_in_part(case))) is not None:
            yield self._single(v, self._monitor_of(solver), self.limits, outage)

    def fails_in_part(self, case: np.ndarray) -> bool:
        """Whether a case has several elements, of which one leaves no solution even alone."""
        elements = [element for element in case.tolist() if element < len(self.elements)]
        return len(elements) > 1 and any(map(self._has_no_solution, elements))

    def _has_no_solution(self, element: int) -> bool:
        if element not in self._fails_alone:
            self._fails_alone[element] = not self.solve(np.array([[element]])).groups
        return self._fails_alone[element]

    def _voltages_of(self, solver: Solver, *, thorough: bool = True) -> np.ndarray | None:
        dead = complex(np.nan, np.nan)
        if self.method != NEWTON:
            system, x, none_off = (
                _copy(solver.system),
                solver.x.copy(),
                np.zeros(len(solver.grid.branches), bool),
            )
            arguments = (system, Reactances.of(solver), none_off, x, solver.work)
            if self.method == DC:
                return np.where(system.kind != DEAD, 1 + 1j * x[:, 0], dead) if dc_flow(*arguments) else None
            if solver.grid is self.grid and not self._has_tcsc:
                system.kind[(system.kind > PQ) & ~system.releasable] = PV
                if fast_decoupled(*arguments):
                    return np.where(system.kind != DEAD, solver.work.v, dead)
        if not solver.try_solve(thorough=thorough):
            return None
        return solver.voltages

    @cached_property
    def size(self) -> np.ndarray:
        """How much power each element carries, which foretells how many iterations its loss takes."""
        flow = np.abs(self.intact(self.limits).power_mva[0]).max(axis=1, initial=0) / self.grid.base_mva
        effects = self.effects
        owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
        return np.bincount(owner, flow[effects.branch], len(effects.node)) + np.abs(effects.power).sum(axis=1)
