"""Calling the batch's kernels on one intact grid, each thread with scratch arrays of its own."""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np

from pp_security.solver.kernels import DEAD, System, Work
from pp_security_contingency._batch.chord.arrays import WAITING, Base, Batch, Pack, exact_bases, frozen_base
from pp_security_contingency._batch.chord.iteration import MOST_ITERATIONS
from pp_security_contingency._batch.chord.packs import solve_packs
from pp_security_contingency._batch.collapse import collapses
from pp_security_contingency._batch.decoupled import Reactances
from pp_security_contingency._batch.one_by_one import NEWTON, note_shortfalls, solve_each
from pp_security_contingency._batch.outage_changes import Effects, take_out
from pp_security_contingency._batch.regulation import Devices, Moves
from pp_security_contingency._batch.topology import N_LOSSES, Graph, Trail, clear, cut_off

# The first step is linear in the outage. The second adds the reactive losses that make voltages sag.
_ESTIMATE_STEPS = 2


class _Scratch(threading.local):
    def __init__(self, system: System, x: np.ndarray, n_branches: int, devices: Devices | None) -> None:
        self.trail, self.touched = Trail.of(len(x), n_branches), np.zeros(len(x), dtype=np.int64)
        self.system, self.x, self.work = system.copy(), x.copy(), Work.like(system.pattern)
        self.chord: dict[bool, tuple[System, Pack]] = {}
        self.regulators = devices and devices.intact.copy()


class Runner:
    """`system` and `x` are the solution that cases start from."""

    def __init__(
        self,
        system: System,
        x: np.ndarray,
        graph: Graph,
        effects: Effects,
        devices: Devices | None,
        *,
        n_nodes: int,
        releases: bool,
    ) -> None:
        self._system, self._x, self._graph, self._effects = system, x, graph, effects
        self._devices, self._n_nodes, self._releases = devices, n_nodes, releases
        self._own = _Scratch(system, x, len(effects.ends), devices)

    @property
    def trail(self) -> Trail:
        return self._own.trail

    @cached_property
    def _frozen_bases(self) -> list[Base]:
        return [frozen_base(self._system, self._x, self._n_nodes)]

    @cached_property
    def _exact_bases(self) -> list[Base]:
        return exact_bases(self._system, self._x, self._n_nodes, releases=self._releases)

    def unsolved(self, cases: np.ndarray) -> Batch:
        return Batch.of(cases, len(self._x), None)

    def chord(self, cases: np.ndarray, chosen: np.ndarray | None) -> Batch:
        """Solve the cases of a mask. Without one, estimate them all."""
        own, is_exact = self._own, chosen is not None
        bases = self._exact_bases if is_exact else self._frozen_bases
        batch = Batch.of(cases, len(self._x), bases[0])
        batch.progress.ravel()[: len(cases)][chosen if is_exact else slice(None)] = WAITING
        if is_exact not in own.chord:
            own.chord[is_exact] = bases[0].system.copy(), Pack.of(bases[0])
        scratch = (*own.chord[is_exact], own.trail, own.touched)
        steps = MOST_ITERATIONS if is_exact else _ESTIMATE_STEPS
        for base in bases:
            solve_packs(base, self._graph, self._effects, *scratch, batch, steps)
        return batch

    def each(self, batch: Batch, rows: np.ndarray, method: int, reactances: Reactances) -> Moves | None:
        """Give some cases a factorisation of their own."""
        own, moves = self._own, None
        if self._devices and own.regulators:
            moves = self._devices.room(own.regulators, len(batch.cases))
        if len(rows):
            needed = None if method == NEWTON else reactances
            shared = (self._system, self._x, self._graph, self._effects, needed)
            scratch = (own.system, own.x, own.work, own.trail, own.touched)
            solve_each(*shared, *scratch, batch, rows, method, moves)
        return moves

    def note_shortfalls(self, batch: Batch, rows: np.ndarray) -> None:
        if len(self._system.controls.slack_nodes):
            own, shared = self._own, (self._system, self._graph, self._effects)
            note_shortfalls(*shared, own.system, own.x, own.trail, own.touched, batch, rows)

    def collapses(self, case: np.ndarray) -> bool:
        own, system = self._own, self._system.copy()
        n_dead = cut_off(self._graph, self._effects, own.trail, case, np.zeros(N_LOSSES))
        clear(self._effects, own.trail, case, n_dead)
        take_out(self._effects, case, system, own.touched)
        system.kind[own.trail.found[:n_dead]] = DEAD
        return collapses(system, self._x.copy(), own.work)
