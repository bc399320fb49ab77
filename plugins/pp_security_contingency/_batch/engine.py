"""Solving batches of outages: each case by the quickest way that is right for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_security import ConvergenceError, FlowOptions, Grid, Solver
from pp_security.limits import Limits
from pp_security.outages import Outage
from pp_security.solver.kernels import (
    DEAD,
    PV,
    REF,
    System,
    Work,
    at_limit,
    is_settled,
    newton,
    unbalanced,
)
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.busbars import Stubs
from pp_security_contingency._batch.decoupled import Reactances, dc_flow, fast_decoupled
from pp_security_contingency._batch.losses import Losses
from pp_security_contingency._batch.one_by_one import DC, FAST_DECOUPLED, NEWTON
from pp_security_contingency._batch.outage_changes import Element, build_effects
from pp_security_contingency._batch.regulation import Devices, Moves
from pp_security_contingency._batch.runner import Runner
from pp_security_contingency._batch.simd import WIDTH
from pp_security_contingency._batch.topology import SHORTFALL
from pp_security_contingency._severity.measure import Monitor, mark_off, monitor_of
from pp_security_contingency._severity.states import States

_METHODS = {"newton": NEWTON, "fast_decoupled": FAST_DECOUPLED, "dc": DC}
# A batch is solved in one call, and should stay in the processor's cache.
_NODES_PER_BATCH = 400_000


@dataclass(frozen=True)
class Settings:
    solver: str
    flow: FlowOptions
    band_pu: tuple[float, float]  # of the voltage index


class Solutions(NamedTuple):
    """What each case loses, and the solved cases in groups, each with its rows of the batch."""

    lost: np.ndarray
    groups: list[tuple[np.ndarray, States]]
    moves: Moves | None = None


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
        self.base = base = (base or Solver(grid, flow=settings.flow)).after(())
        if self.method != DC and not base.try_solve():
            raise ConvergenceError(
                "the intact grid has no power-flow solution, so its outages cannot be studied. "
                "pps.cpf(net) tells how much load it can carry"
            )
        self.reactances = Reactances.of(base, strict=self.method == DC)
        self.system, self.x = self._start()
        # The limit that a tcsc ends at depends on the start, so such a grid is always solved afresh.
        self._has_tcsc = bool(len(self.system.controls.series_nodes)) and self.method != DC
        source_p = base.state.source_p if self.method == DC else base.source_power().real
        self.effects = build_effects(base, self.elements, source_p, limits)
        if self.method == DC:
            self.effects.needs_solver[self.effects.share < 1] = True
        self.losses = Losses(base, self.effects, source_p)
        self.monitor = monitor_of(base, limits, settings.band_pu, is_dc=self.method == DC)
        self._has_switches = bool(len(limits.switches)) and self.method != DC
        # Kernels do not share Q among the units of a node, which a rated coupler between them would carry.
        self._all_by_solver = self._has_tcsc or (self._has_switches and limits.switches.of_sources.nnz > 0)
        self.devices = None if base.regulators is None else Devices(base, base.regulators)
        if self.devices and self._has_switches:
            banks = self.devices.intact.ladders.part_shunt
            self._all_by_solver |= np.isin(limits.switches.of_shunts.indices, banks).any()
        self._runner = Runner(
            self.system,
            self.x,
            self.losses.graph,
            self.effects,
            self.devices,
            n_nodes=grid.n_nodes,
            releases=base.release_q_lims,
        )
        self._fails_alone: dict[int, bool] = {}
        # How many cases each method was given. Tests read it, so that a fall to a slower one shows.
        self.n_by_path: Counter[str] = Counter()

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.grid, self.elements, self.settings, self.limits)

    def _start(self) -> tuple[System, np.ndarray]:
        """The solution that cases start from. As in runpp, a limit that is never released is found anew."""
        system, x = self.base.system.copy(), self.base.x.copy()
        held = at_limit(system.kind) & ~system.releasable
        if held.any() and not self.base.release_q_lims:
            system.kind[held] = PV
            if newton(system, x, Work.like(system.pattern), 40, 0.1) < 0:
                return self.base.system.copy(), self.base.x.copy()
        return system, x

    @property
    def is_slow(self) -> bool:
        """Whether cases mostly go through a `Solver`."""
        return bool(
            self._all_by_solver or self._needs_solver(np.arange(len(self.elements) + 1)[:, None]).mean() > 0.2
        )

    @cached_property
    def starts_afresh(self) -> np.ndarray:
        """For each element, whether an engine at a higher load says nothing of its outage's margin."""
        changes_nodes = [table in ("bus", "switch") or self._has_tcsc for table, _ in self.elements]
        return np.array([*changes_nodes, False]) | (
            self.effects.needs_solver & self.settings.flow.redispatches
        )

    def outage(self, case: np.ndarray) -> Outage:
        return tuple(self.elements[e] for e in case.tolist() if e < len(self.elements))

    def intact(self, limits: Limits) -> States:
        """The base case, judged by any limits."""
        solver = self.base.copy()
        return self._single(solver, self._voltages_of(solver), limits, ())

    def _single(self, solver: Solver, voltages: Any, limits: Limits, outage: Outage) -> States:
        monitor = monitor_of(solver, limits, self.settings.band_pu, is_dc=self.method == DC)
        v = simd.zeros(1, len(voltages), 2)
        v[0, :, 0, 0], v[0, :, 1, 0] = voltages.real, voltages.imag
        off, circuits = np.zeros((1, len(monitor.ends)), dtype=np.uint8), solver.state.branch_share
        if len(circuits) != len(monitor.ends):
            circuits = np.append(circuits, 1)[
                solver.grid.branches.labels.get_indexer(self.grid.branches.labels)
            ]

        def switches(_: States) -> np.ndarray:
            return limits.values(solver)[None, -len(limits.switches) :]

        kept = np.zeros(1, dtype=np.int64)
        readers = (lambda: [outage]), (lambda: circuits), switches if self._has_switches else None
        return States(self.grid, limits, monitor, v, off, kept, *readers)

    def _groups(
        self, cases: np.ndarray, v: np.ndarray, solved: np.ndarray, moves: Moves | None
    ) -> list[tuple[np.ndarray, States]]:
        """A case in which a tap has moved has flows of its own kind, and so a group to itself."""
        groups = []
        if self.devices and moves:
            is_own = solved & self.devices.changes_branches(moves)
            for row in np.flatnonzero(is_own):
                admittance = self.devices.admittance(self.monitor.admittance, moves.position[row])
                pack, monitor = row // WIDTH, self.monitor._replace(admittance=admittance)
                own = cases[pack * WIDTH :][:WIDTH], v[pack : pack + 1], np.array([row % WIDTH])
                groups.append((np.array([row]), self._states(*own, monitor)))
            solved = solved & ~is_own
        if len(kept := np.flatnonzero(solved)):
            groups.append((kept, self._states(cases, v, kept, self.monitor)))
        return groups

    def _states(
        self,
        cases: np.ndarray,
        v: np.ndarray,
        kept: np.ndarray,
        monitor: Monitor,
        done: np.ndarray | None = None,
    ) -> States:
        """`done` has the cases as far as they were carried out, if that was not all the way."""
        done = cases if done is None else done
        off = np.zeros((len(v), len(self.grid.branches)), dtype=np.uint8)
        mark_off(self.effects, done, off)
        readers: tuple[Callable[..., Any], Callable[..., Any], Any] = (
            lambda: list(map(self.outage, cases[kept])),
            lambda: self._circuits_left(cases[kept]),
            self._switch_loading if self._has_switches else None,
        )
        return States(self.grid, self.limits, monitor, v, off, kept, *readers, self._stubs(done[kept]))

    def _stubs(self, cases: np.ndarray) -> Stubs | None:
        effects = self.effects
        case, place = np.nonzero(effects.bus_node[cases] >= 0)
        if not len(case):
            return None
        elements = cases[case, place]
        rows = [effects.branch[effects.start[element] : effects.start[element + 1]] for element in elements]
        counts, branch = list(map(len, rows)), np.concatenate(rows)
        end = (effects.ends[branch, 0] == effects.bus_node[elements].repeat(counts)).astype(np.int64)
        return Stubs(case.repeat(counts), branch, end, effects.stub[branch, end])

    def _circuits_left(self, cases: np.ndarray) -> np.ndarray:
        """(cases, branches): the share of its circuits that each branch keeps, unless it is all out."""
        effects, left = self.effects, np.ones((len(cases), len(self.grid.branches)))
        case, place = np.nonzero((effects.share[cases] < 1) & (np.diff(effects.start)[cases] > 0))
        elements = cases[case, place]
        left[case, effects.branch[effects.start[elements]]] -= effects.share[elements]
        return left

    def _switch_loading(self, states: States) -> np.ndarray:
        vm_pu, power = np.abs(states._voltages), states.power_mva / self.grid.base_mva
        return self.limits.switches.loading_percent(self.base, vm_pu, power, None)

    def lost(self, cases: np.ndarray) -> np.ndarray:
        """What each case cuts off, by graph search alone. Slacks and some buses are not seen to go out."""
        return self.losses.by_search(cases, self._runner.trail)

    def cut_off_buses(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each bus that a case cuts off, the case's row and the bus's place in the grid."""
        is_plain = ~self._needs_solver(cases) & ~self.losses.needs_solver(self.lost(cases))
        rows, places = self.losses.buses_by_search(cases[is_plain], self._runner.trail)
        others = np.flatnonzero(~is_plain)
        found = [self.losses.buses_of(self.outage(cases[row])) for row in others]
        rows = np.append(np.flatnonzero(is_plain)[rows], np.repeat(others, [len(buses) for buses in found]))
        return rows, np.concatenate([places, *found])

    def _needs_solver(self, cases: np.ndarray) -> np.ndarray:
        is_alone = (cases < len(self.elements)).sum(axis=1) == 1
        is_a_bus = (self.effects.bus_node[cases] >= 0).any(axis=1) & is_alone & (self.method == NEWTON)
        return self.effects.needs_solver[cases].any(axis=1) & ~is_a_bus

    def _plain(self, cases: np.ndarray) -> np.ndarray:
        return np.where(self.effects.needs_solver[cases], len(self.elements), cases)

    def estimate(self, cases: np.ndarray) -> States:
        """The cases linearised at the base case. Elements that only a `Solver` can take out stay in."""
        if self.method == DC:
            batch = self._runner.unsolved(self._plain(cases))
            self._runner.each(batch, np.arange(len(cases)), DC, self.reactances)
        else:
            batch = self._runner.chord(self._plain(cases), None)
        return self._states(cases, batch.v, np.arange(len(cases)), self.monitor, done=batch.cases)

    def solve(self, cases: np.ndarray, *, retry: bool = True) -> Solutions:
        """Solve in compiled code what can be. A `Solver` takes the rest, and the failures too if `retry`."""
        usual = ~self._needs_solver(cases)
        plain = np.where(usual[:, None], cases, len(self.elements))
        again = usual = usual & (not self._all_by_solver)
        if self.method == NEWTON and usual.any():
            batch = self._runner.chord(plain, usual)
            again = usual = usual & ~self.losses.needs_solver(batch.lost)
            if self._chord_is_exact:
                again = usual & ~batch.is_solved
                self._runner.note_shortfalls(batch, np.flatnonzero(usual & ~again))
        else:
            batch = self._runner.unsolved(plain)
        moves = self._runner.each(batch, np.flatnonzero(again), self.method, self.reactances)
        v, lost = batch.v, batch.lost
        self.n_by_path.update(chord=(usual & ~again).sum(), newton=again.sum())
        lost[:, SHORTFALL:] *= self.grid.base_mva
        usual = usual & ~self.losses.needs_solver(lost)
        if self.devices and moves and self.losses.may_split_alive:
            usual &= ~self.devices.ran_away(moves)
        solved = usual & batch.is_solved
        groups = self._groups(cases, v, solved, moves)
        by_solver = ~usual
        for row in np.flatnonzero(usual & ~solved & retry).tolist():
            by_solver[row] = self.method != NEWTON or not self._runner.collapses(cases[row])
        for row in np.flatnonzero(by_solver).tolist():
            groups += [(np.array([row]), states) for states in self._by_solver(cases, row, lost[row], moves)]
        return Solutions(lost, groups, moves)

    @cached_property
    def _chord_is_exact(self) -> bool:
        """With taps or banks that act, or a slack with a regulator, the chord method only gives a start."""
        system = self.system
        return not self.devices and not (len(system.droop) and system.droop[system.kind == REF, 1].any())

    def _by_solver(
        self, cases: np.ndarray, row: int, lost: np.ndarray, moves: Moves | None
    ) -> Iterator[States]:
        case = cases[row]
        outage = self.outage(case)
        solver = self.base.after(outage)
        self.n_by_path["solver"] += 1
        lost[:] = self.losses.of_solver(solver, outage)
        if not solver.energised.any():
            return
        # Every start is tried, unless one of the elements already defeats them all when it is out alone.
        if (v := self._voltages_of(solver, thorough=not self.fails_in_part(case))) is not None:
            lost[SHORTFALL:] = np.array(unbalanced(solver.system, solver.x)) * self.grid.base_mva
            if self.devices and moves:
                self.devices.read(solver, moves, row)
            yield self._single(solver, v, self.limits, outage)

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
            system, x = solver.system.copy(), solver.x.copy()
            none_off = np.zeros(len(solver.grid.branches), dtype=bool)
            arguments = (system, Reactances.of(solver), none_off, x, solver.work)
            if self.method == DC:
                return np.where(system.kind != DEAD, 1 + 1j * x[:, 0], dead) if dc_flow(*arguments) else None
            if solver.grid is self.grid and not (self._has_tcsc or self._has_switches):
                system.kind[at_limit(system.kind) & ~system.releasable] = PV
                if fast_decoupled(*arguments) and self._settles(system, x):
                    return np.where(system.kind != DEAD, solver.work.v, dead)
        if not (solver.try_solve(thorough=thorough) and self._settles(solver.system, solver.x)):
            return None
        return solver.voltages

    def _settles(self, system: System, x: np.ndarray) -> bool:
        """The rule of `solve_each`."""
        return bool(is_settled(system, x) or not is_settled(self.base.system, self.base.x))

    @cached_property
    def size(self) -> np.ndarray:
        """How much power each element carries, which foretells how many iterations its loss takes."""
        flow = np.abs(self.intact(self.limits).power_mva[0]).max(axis=1, initial=0) / self.grid.base_mva
        effects = self.effects
        owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
        return np.bincount(owner, flow[effects.branch], len(effects.node)) + np.abs(effects.power).sum(axis=1)

    def _batch_size(self, most: int) -> int:
        return WIDTH * max(min(_NODES_PER_BATCH // self.grid.n_nodes, most) // WIDTH, 2)
