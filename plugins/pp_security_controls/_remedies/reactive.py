"""Set points and the Q limits of their units, in a linear model.

A set point acts only while its unit is within its Q limits, and a linear step that ignores that kink goes to
and fro across it. So, as in an optimal power flow, the variable is the voltage that the bus has, and the Q
limits are constraints. Where a step ends on a limit that the old set point would reach too, that set point
stays.
"""

from __future__ import annotations

import numpy as np

from pp_security import Solver
from pp_security.solver.kernels import AT_MAX, AT_MIN, PV, at_limit
from pp_security_controls._remedies.situation import Point, Situation

# Up to this many units all have their limits held. Of more, those that have moved do.
_FEW = 40
# Near a collapse, reaching a limit can end the solution. So a moved unit spares this much of its range.
_SPARE_SHARE = 0.002
_ON_THE_LIMIT_PU = 1e-6


class Reactive:
    """The units of the first case whose set points are among `genes`, and whose Q limits are held.

    Attributes:
        places, nodes: Where each stands in `genes`, and its node.
        room: (units, 2): how far its Q can fall and rise, in per unit.
        solver: The first case, with these units regulating.
        centre: The point's plan, with the voltage that each of them has.
        unheld: Over `genes`: the units whose Q limits are left out, since they have not moved.
        idle: Over `genes`: the units at a limit that their first set point would reach too.
    """

    def __init__(self, situation: Situation, point: Point, genes: np.ndarray, *, fragile: bool) -> None:
        solver, offer, home = point.solvers[0], situation.offer, situation.home[genes]
        system, sources = solver.system, offer.regulates[genes]
        nodes = solver.grid.sources.node[sources]
        kind, limits = system.kind[nodes], system.q_limits[nodes]
        vm_pu, q = np.abs(solver.voltages)[nodes], solver.work.excess.imag[nodes]
        is_held, moved = at_limit(kind), point.plan[genes] != home
        held = (sources >= 0) & ((kind == PV) | is_held) & (system.regulated[nodes] == nodes)
        held &= np.isfinite(limits).any(axis=1) & (limits[:, 1] > limits[:, 0])
        held &= ~is_held | ((situation.low[genes] <= vm_pu) & (vm_pu <= situation.high[genes]))
        room = np.maximum((limits - q[:, None]) * [-1, 1], 0.0)
        to_limits = room
        if fragile:
            room = room - _SPARE_SHARE * np.nan_to_num(room.sum(axis=1), posinf=0.0)[:, None] * moved[:, None]
        self.unheld = np.zeros(len(genes), dtype=bool)
        if held.sum() > _FEW or len(situation.cases) > 1:
            situation.holds_q[genes[moved]] = True
            self.unheld = held & ~situation.holds_q[genes]
            held &= situation.holds_q[genes]
        # The outages that follow a preventive plan see the set point itself, so it must not jump.
        self._may_jump = len(situation.cases) == 1
        if not self._may_jump:
            held &= moved | ~is_held
        self.places = np.flatnonzero(held)
        self.nodes, self.room, self._home = nodes[held], room[held], home[held]
        self._to_limits = to_limits[held]
        self.centre = point.plan.copy()
        self.centre[genes[held & is_held]] = vm_pu[held & is_held]
        self.idle = held & np.where(kind == AT_MAX, vm_pu < home, (kind == AT_MIN) & (vm_pu > home))
        self.solver: Solver = solver
        if (held & is_held).any():
            self.solver = solver.copy()
            self.solver.system.kind[self.nodes] = PV

    def set_points(self, vm_pu: np.ndarray, q_change: np.ndarray) -> np.ndarray:
        """What to set for the voltages and the changes of Q that a step predicts."""
        if not self._may_jump:
            return vm_pu
        at_min, at_max = (self._to_limits + q_change[:, None] * [1, -1] < _ON_THE_LIMIT_PU).T
        return np.where((at_max & (vm_pu < self._home)) | (at_min & (vm_pu > self._home)), self._home, vm_pu)
