"""Outages solved at a higher load, and which of those solutions show that the curve gets that far.

A solution there is not enough. Newton's method may end on a lower branch, beyond a collapse from which the
curve recovers, or with a source that cycled and was left on the wrong side of its set point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security import ConvergenceError
from pp_security.solver.kernels import (
    AT_MIN,
    DEAD,
    PV,
    System,
    Work,
    factorize,
    inertia,
    jacobian,
    limit_kind,
    mismatch,
)
from pp_security_contingency._batch.engine import Engine
from pp_security_contingency._batch.outage_changes import put_back, take_out
from pp_security_cpf import GrowthOption, solver_at_loading

# What is known of a case at a load.
UNTRIED, UNSOLVED, SOLVED, CLEARED = range(4)
# A solution this near to the intact grid's, which was reached along the curve, is taken to be on its branch.
_NEAR_PU, _NEAR_DEGREES = 0.1, 20.0
_VM_TOLERANCE_PU, _Q_TOLERANCE_PU = 1e-6, 1e-4


class _Lost(NamedTuple):
    """By case and source node."""

    drawn_q: np.ndarray  # what the lost elements would draw there
    q_limits: np.ndarray  # of the lost units, for each side
    all_units: np.ndarray  # whether no unit is left


def loaded_engine(present: Engine, growth: GrowthOption, multiplier: float) -> Engine | None:
    """The engine further up the intact grid's curve. None if the curve ends before."""
    if (solver := solver_at_loading(present.base.copy(), multiplier, growth)) is None:
        return None
    if present.settings.flow.redispatches:
        # What the units have made up on the way is theirs, so that only the outage meets their limits.
        solver.set_schedule(solver.state.injection_power, solver.source_power().real)
        solver.x[solver.system.controls.slack_nodes[:, 0], 0] = 0.0
    before, now = present.system.controls, solver.system.controls
    if now.share_room.shape == before.share_room.shape:
        # A curve grows each unit from its output after the outage, as if its room grew with the load.
        now.share_room[:] = before.share_room * (multiplier if growth == "proportional" else 1.0)
        now.share_weights[:] = before.share_weights
    try:
        return Engine(present.grid, present.elements, present.settings, present.limits, solver)
    except ConvergenceError:
        return None


class LoadedGrid:
    """Grades cases by their solutions in an engine. `kind_now` has the nodes' kinds at the present load.

    A curve recovers from a collapse when a source leaves its lower limit and takes over. So a case in which
    a further source meets its upper limit must be stable with those others held at theirs.
    """

    def __init__(self, engine: Engine, kind_now: np.ndarray) -> None:
        self._engine, base, n = engine, engine.base, engine.grid.n_nodes
        system = base.system
        self._intact = base.voltages
        self._sources = np.flatnonzero((system.kind[:n] == PV) | (system.kind[:n] >= AT_MIN))
        self._admittance = base.admittance()[self._sources]
        # One more column takes what happens at the other nodes.
        self._column = np.full(len(system.kind) + 1, len(self._sources))
        self._column[self._sources] = np.arange(len(self._sources))
        self._weakest, work = system.copy(), Work.like(system.pattern)
        self._modes = _modes(self._weakest, base.x, work)
        self._weakest.kind[:n][(kind_now[:n] == AT_MIN) & (system.kind[:n] == PV)] = AT_MIN
        self._is_fragile = _modes(self._weakest, base.x, work) != self._modes

    def grades(self, cases: np.ndarray) -> np.ndarray:
        """UNSOLVED, SOLVED or CLEARED for each case."""
        grades = np.full(len(cases), UNSOLVED)
        for rows, states in self._engine.solve(cases, retry=False).groups:
            grades[rows] = self._grades_of(cases[rows], states._voltages)
        return grades

    def _grades_of(self, cases: np.ndarray, v: np.ndarray) -> np.ndarray | int:
        if v.shape[1] < len(self._intact):
            return SOLVED
        v = v[:, : len(self._intact)]
        vm_pu, lost = np.sqrt(v.real**2 + v.imag**2), self._taken_out(cases, v)
        is_far = (np.abs(vm_pu - np.abs(self._intact)) > _NEAR_PU).any(axis=1)
        # Where sources hold the voltages up, stress shows only in their angles.
        turn = np.angle(v[:, self._sources] * self._intact[self._sources].conj(), deg=True)
        turn[lost.all_units] = np.nan
        spread = np.fmax.reduce(turn, axis=1, initial=0) - np.fmin.reduce(turn, axis=1, initial=0)
        is_far |= spread > _NEAR_DEGREES
        is_held, is_settled = self._limits_met(v, vm_pu, lost)
        grades = np.where(is_settled, np.where(is_far, SOLVED, CLEARED), UNSOLVED)

        is_weakened = (is_held[1] & (self._weakest.kind[self._sources] == PV)).any(axis=1)
        rows = np.flatnonzero((grades == CLEARED) & (is_weakened | self._is_fragile))
        if len(rows):
            modes = self._modes_of(cases[rows], v[rows], is_held[:, rows])
            grades[rows[modes != self._modes]] = SOLVED
        return grades

    def _limits_met(self, v: np.ndarray, vm_pu: np.ndarray, lost: _Lost) -> tuple[np.ndarray, np.ndarray]:
        """By side, case and source, whether it is at that Q limit; and by case, whether all are settled.

        A source is settled if it holds its set point, or is at the limit that keeps it from doing so.
        """
        system, nodes = self._engine.base.system, self._sources
        own_vm_pu, power = vm_pu[:, nodes], system.power[nodes].imag
        supplied = (v[:, nodes] * (self._admittance @ np.nan_to_num(v.T)).T.conj()).imag - lost.drawn_q
        supplied -= power[:, 0] + own_vm_pu * (power[:, 1] + own_vm_pu * power[:, 2])
        error = vm_pu[:, system.regulated[nodes]] - system.vm_set[nodes]
        if len(system.droop):
            error += system.droop[nodes, 1] / system.droop[nodes, 0] * supplied
        limits = system.q_limits[nodes].T[:, None] + system.b_limits[nodes].T[:, None] * own_vm_pu**2
        is_held = (np.abs(supplied - limits + lost.q_limits) < _Q_TOLERANCE_PU) & ~lost.all_units
        is_wrong = ((error > _VM_TOLERANCE_PU) & ~is_held[0]) | ((error < -_VM_TOLERANCE_PU) & ~is_held[1])
        return is_held, ~(is_wrong & ~lost.all_units).any(axis=1)

    def _modes_of(self, cases: np.ndarray, v: np.ndarray, is_held: np.ndarray) -> np.ndarray:
        """The Jacobian's negative modes, with every source at a limit that was so anywhere on the way."""
        system, x, work = self._weakest.copy(), self._engine.x.copy(), Work.like(self._weakest.pattern)
        touched, modes, n = np.zeros(len(x), dtype=np.int64), np.zeros(len(cases), dtype=int), v.shape[1]
        for k, case in enumerate(cases):
            for side in range(2):
                system.kind[self._sources[is_held[side, k]]] = limit_kind(side)
            count = take_out(self._engine.effects, case, system, touched)
            is_dead = np.isnan(v[k])
            live = np.where(is_dead, 1.0, v[k])
            system.kind[:n][is_dead], x[:n, 0], x[:n, 1] = DEAD, np.angle(live), np.abs(live)
            modes[k] = _modes(system, x, work)
            put_back(self._weakest, system, touched, count)
            system.kind[:] = self._weakest.kind
        return modes

    def _taken_out(self, cases: np.ndarray, v: np.ndarray) -> _Lost:
        effects, shape = self._engine.effects, (len(cases), len(self._sources) + 1)
        drawn, limits, n_lost = np.zeros(shape), np.zeros((2, *shape)), np.zeros(shape, dtype=np.int8)
        row, element = np.repeat(np.arange(len(cases)), cases.shape[1]), cases.ravel()
        n_branches = np.diff(effects.start)[element]
        for k in range(n_branches.max(initial=0)):
            own_row, own = row[n_branches > k, None], element[n_branches > k]
            branch = effects.branch[effects.start[own] + k]
            y, ends = effects.admittance[branch], np.nan_to_num(v[own_row, effects.ends[branch]])
            power = ends * (y[:, ::2] * ends[:, :1] + y[:, 1::2] * ends[:, 1:]).conj()
            place = own_row, self._column[effects.ends[branch]]
            np.add.at(drawn, place, power.imag * effects.share[own, None])
        node, injected = effects.node[element], effects.power[element].imag
        place, vm_pu = (row, self._column[node]), np.abs(v[row, node])
        np.add.at(drawn, place, -(injected[:, 0] + vm_pu * (injected[:, 1] + vm_pu * injected[:, 2])))
        for side in range(2):
            np.add.at(limits[side], place, effects.q_limits[element, side])
        np.add.at(n_lost, place, effects.source[element] >= 0)
        is_gone = n_lost[:, :-1] >= np.maximum(effects.n_sources[self._sources], 1)
        return _Lost(drawn[:, :-1], limits[..., :-1], is_gone)


def _modes(system: System, x: np.ndarray, work: Work) -> int:
    mismatch(system, x, work)
    jacobian(system, x, work)
    factorize(system.pattern, work.lu, work.place)
    return inertia(system, work)
