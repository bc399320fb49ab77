"""A power flow that can be changed and solved again."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.errors import ConvergenceError, OptionError, listing, warn
from pp_security.flow import Flow, resolve_flow, takes_flow
from pp_security.grid import Grid
from pp_security.grid._devices import INJECTION_SIGN
from pp_security.solver import _model, _outage, _readout, _refresh, _regulation, _starts
from pp_security.solver._balance import unbalanced
from pp_security.solver._diagnosis import diagnose
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._linear import Factors, Jacobian
from pp_security.solver._outer.binding import place
from pp_security.solver._outer.devices import Regulators
from pp_security.solver._state import State
from pp_security.solver._supply import Supply, Units, check_slack_weights, demand_of
from pp_security.solver._system import DEAD, System, Work

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Index = int | Iterable[int]
Values = float | Iterable[float]


class Solver:
    """Solve, change something, and solve again from the last solution. The net and the grid stay untouched.

    Setters take the net's own indices, units and signs. Use one solver per thread; `copy` is cheap.

    Args:
        net: A net or a `Grid`.
        enforce_q_lims, release_q_lims, distributed_slack: Fields of `flow`, which they override when given.
        flow: How the grid responds: a `FlowOptions`, a mapping of its fields, "runpp" or "realistic".

    Attributes:
        flow: The `FlowOptions` in force.
        state: The present status and value of each of the grid's elements.
        x: Angle in radians and magnitude per node, as kernels take it.
        work: Scratch arrays for kernels.
    """

    x: np.ndarray
    work: Work
    _layout: _model.Layout
    _system: System
    _supply: Supply
    _islands: np.ndarray
    _angle: np.ndarray  # per node: its angle if it is a reference
    _free_kind: np.ndarray  # the kinds with no node at a limit
    _keeps_q_limits: np.ndarray
    _local_vm_set: np.ndarray  # the set points as they are without remote control
    _remote_acts: np.ndarray
    _regulators: Regulators | None = None

    @takes_flow({"release_q_lims": True})
    def __init__(
        self,
        net: pandapowerNet | Grid,
        *,
        enforce_q_lims: bool = False,
        release_q_lims: bool = True,
        distributed_slack: bool | None = None,
        flow: Flow = None,
    ) -> None:
        self.grid, self.flow = Grid.of(net), resolve_flow(None, flow)
        self.enforce_q_lims, self.release_q_lims = enforce_q_lims, release_q_lims
        if distributed_slack:
            check_slack_weights(self.grid)
        self._units, self._warm = Units.of(self.grid), False
        self.grid._warn_of_idle_controllers(self.flow.regulator_kinds)
        self._binding, self._remote = _regulation.of_grid(self.grid, self.flow)
        self.reset()
        self._refresh()

    def reset(self) -> None:
        """Undo every change. The last solution is still the next start."""
        self.state = State.of(self.grid, self.enforce_q_lims)
        _regulation.start(self)
        self._stale, self._solved = set(_refresh.EVERYTHING), False

    def copy(self) -> Solver:
        """An independent solver with the same changes and solution."""
        self._refresh()
        other = copy.copy(self)
        other.state, other._system, other._stale = self.state.copy(), self._system.copy(), set()
        other.x, other.work = self.x.copy(), Work(*(values.copy() for values in self.work))
        other._regulators = self._regulators and self._regulators.copy()
        return other

    def after(self, outage: Any) -> Solver:
        """A solver of its own for the grid after an outage, with this one's changes. It is not yet solved.

        `flow` decides which parts live on and who makes up the change. The outage may be written in any
        form of `as_outage`. One of a bus or a switch changes the nodes, so that solver has another `grid`.
        """
        return _outage.after(self, outage)

    def for_continuation(self) -> Solver:
        """The solver to trace from: its units start at their present output, and have no P limits.

        It is this solver itself, unless units share an imbalance within their limits.
        """
        return _outage.without_p_limits(self)

    def set_power(
        self, table: str, index: Index, *, p_mw: Values | None = None, q_mvar: Values | None = None
    ) -> None:
        """Set the P or Q of loads, sgens and the like, or the P of gens. It is the value after scaling."""
        if table == "gen" and q_mvar is None:
            rows = self.grid.sources.find(table, index)
            if p_mw is not None:
                self.state.source_p[rows] = _numbers(p_mw, "p_mw", len(rows)) / self.grid.base_mva
        elif table in INJECTION_SIGN:
            rows, scale = self.grid.injections.find(table, index), INJECTION_SIGN[table] / self.grid.base_mva
            old = self.state.injection_power[rows]
            p = old.real if p_mw is None else _numbers(p_mw, "p_mw", len(rows)) * scale
            q = old.imag if q_mvar is None else _numbers(q_mvar, "q_mvar", len(rows)) * scale
            self.state.injection_power[rows] = p + 1j * q
        else:
            raise OptionError(f"set_power sets P and Q in {listing(INJECTION_SIGN)}, and P alone in gen")
        self._changed("power")

    def set_schedule(self, injection_power: np.ndarray, source_p: np.ndarray) -> None:
        """Set all of `state.injection_power` and `state.source_p` at once, in per unit."""
        self.state.injection_power[:], self.state.source_p[:] = injection_power, source_p
        self._changed("power")

    def set_injection(self, bus: Index, *, p_mw: Values = 0.0, q_mvar: Values = 0.0) -> None:
        """Inject constant power at buses, besides their elements. It replaces what this set there before."""
        self._set_at_buses(self.state.added_power, bus, p_mw, q_mvar, q_sign=1)
        self._changed("power")

    def set_shunt(self, bus: Index, *, p_mw: Values = 0.0, q_mvar: Values = 0.0) -> None:
        """As `set_injection`, for a shunt that consumes this at 1 pu. A capacitor has q_mvar < 0."""
        self._set_at_buses(self.state.added_admittance, bus, p_mw, q_mvar, q_sign=-1)
        self._changed("admittance")

    def set_shunt_step(self, index: int, step: float) -> None:
        """Set the step of a row of `net.shunt`."""
        rows = self.grid.shunts.find("shunt", index)
        self.state.shunt_admittance[rows] = self.grid.step_admittance(index, step)
        _regulation.follow(self, "shunt", rows, step)
        self._changed("admittance")

    def set_tap(self, table: str, index: int, tap_pos: float) -> None:
        """Set the tap position of a "trafo" or "trafo3w"."""
        admittance = self.grid.tap_admittance(table, index, tap_pos)
        rows = self.grid.branches.find(table, index)
        self.state.branch_admittance[rows] = admittance * self.state.branch_share[rows, None]
        _regulation.follow(self, table, rows, tap_pos)
        self._changed("admittance")

    def set_voltage(self, table: str, index: int, vm_pu: float) -> None:
        """Set the voltage set point of a source and the others at its bus, or of its regulator's group."""
        sources = self.grid.sources
        together = np.isin(sources.node, sources.node[sources.find(table, index)])
        if not _regulation.set_remote(self, together, value := _numbers(vm_pu, "vm_pu", 1, above=0)[0]):
            self.state.source_vm_pu[together] = value
        self._changed("sources")

    def hold_voltage(self, bus: int, vm_pu: float | None) -> None:
        """Hold a bus at a voltage with unlimited reactive power, or stop doing so with None."""
        node = int(self.grid.nodes(bus)[0])
        if vm_pu is None:
            self.state.held_vm_pu.pop(node, None)
        else:
            self.state.held_vm_pu[node] = float(_numbers(vm_pu, "vm_pu", 1, above=0)[0])
        self._changed("sources")

    def set_in_service(self, table: str, index: Index, in_service: bool) -> None:
        """Switch elements on or off. For buses and switches, which change the nodes, use `after`."""
        _outage.switch(self, table, index if isinstance(index, Iterable) else [index], bool(in_service))

    def _set_at_buses(
        self, target: np.ndarray, bus: Index, p_mw: Values, q_mvar: Values, q_sign: int
    ) -> None:
        nodes = self.grid.nodes(bus)
        values = _numbers(p_mw, "p_mw", len(nodes)) + q_sign * 1j * _numbers(q_mvar, "q_mvar", len(nodes))
        target[nodes] = 0
        np.add.at(target, nodes, values / self.grid.base_mva)

    def _changed(self, *parts: str) -> None:
        self._stale.update(parts)
        self._solved = False

    def _refresh(self) -> None:
        if self._stale:
            _refresh.refresh(self)
            self._stale.clear()

    @property
    def system(self) -> System:
        """The equations with every change made so far, for kernels."""
        self._refresh()
        return self._system

    @property
    def regulators(self) -> Regulators | None:
        """The tap changers, banks and phase shifters that act, for kernels. None if there are none."""
        self._refresh()
        return self._regulators

    @property
    def islands(self) -> np.ndarray:
        """A label for each node, equal where branches in service join nodes."""
        self._refresh()
        return self._islands

    @property
    def energised(self) -> np.ndarray:
        """For each node, whether it is supplied."""
        return self.system.kind[: self.grid.n_nodes] != DEAD

    @property
    def live_branches(self) -> np.ndarray:
        """For each branch, whether it is in service and supplied."""
        return self.state.branch_on & self.energised[self.grid.branches.nodes[:, 0]]

    def scheduled_power(self, injection_power: np.ndarray, source_p: np.ndarray) -> np.ndarray:
        """`system.power` for a complex power per injection and a P per source, in per unit."""
        return _model.scheduled_power(self.grid, injection_power, source_p, len(self.system.kind))

    def try_solve(self, *, thorough: bool = True) -> bool:
        """Solve and say whether it worked. Unless `thorough`, try only the first three starts."""
        self._solved = False
        self._solved = _starts.solve(self, thorough=thorough)
        self._warm = self._warm or self._solved
        return self._solved

    def solve(self) -> Solver:
        """Solve, or raise `ConvergenceError`. Returns the solver."""
        if not self.try_solve():
            if not self.energised.any():
                raise ConvergenceError("no slack is left in service")
            raise ConvergenceError(diagnose(self))
        if len(buses := self.grid.node_bus[np.flatnonzero(_starts.unsettled(self._system, self.x))]):
            warn(f"the sources at buses {listing(buses)} kept leaving and reaching a Q limit, and stay at it")
        return self

    @property
    def settled(self) -> bool:
        """False if some source had to be left at a limit to stop it from cycling."""
        return not _starts.unsettled(self._solution()._system, self.x).any()

    def adopt(self, x: np.ndarray, kind: np.ndarray, positions: np.ndarray | None = None) -> Solver:
        """Take a solution found elsewhere, by a continuation say, after checking it against the equations."""
        system = self.system
        if positions is not None:
            place(self, positions)
        last_kind, system.kind[:] = system.kind.copy(), kind
        if not mismatch(system, np.ascontiguousarray(x, dtype=float).reshape(self.x.shape), self.work) <= 100:
            system.kind[:] = last_kind
            raise OptionError("the point does not solve this grid's equations")
        self.x[:] = x
        self._warm = self._solved = True
        return self

    def _solution(self) -> Solver:
        """The solver, solved if it has changed, with `work` describing the solution."""
        if not self._solved:
            return self.solve()
        mismatch(self._system, self.x, self.work)
        return self

    @property
    def voltages(self) -> np.ndarray:
        """Complex voltage per node, NaN where dead. Like all that follow, it solves first if it must."""
        return np.where(self._solution().energised, self.work.v[: self.grid.n_nodes], np.nan)

    @property
    def vm_pu(self) -> pd.Series:
        return self.grid.by_bus(np.abs(self.voltages), "vm_pu")

    @property
    def va_degree(self) -> pd.Series:
        return self.grid.by_bus(np.angle(self.voltages, deg=True), "va_degree")

    @property
    def loss_mw(self) -> float:
        """The losses of all branches."""
        return float(self.branch_power().real.sum() * self.grid.base_mva)

    @property
    def shortfall_mw(self) -> float:
        """What the units cannot make up within their P limits. The solution has them give it all the same."""
        return unbalanced(self._solution()._system, self.x)[0] * self.grid.base_mva

    def demand_mw(self) -> np.ndarray:
        """The gross load of each injection at nominal voltage: zero if it is off, dead or feeding in."""
        return (
            demand_of(self.grid, self.state) * self.energised[self.grid.injections.node] * self.grid.base_mva
        )

    def branch_power(self) -> np.ndarray:
        """Complex power into the two ends of each branch, in per unit; zero where it is off or dead."""
        return _readout.branch_power(self._solution())

    def source_power(self) -> np.ndarray:
        """Complex power out of each source, in per unit."""
        return _readout.source_power(self._solution())

    def injection_power(self) -> np.ndarray:
        """Complex power out of each injection at its present voltage, in per unit."""
        return _readout.injection_power(self._solution())

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables "bus", "branch", "generator", "injection" and "shunt", under the net's indices."""
        return _readout.tables(self._solution())

    def regulation(self) -> pd.DataFrame:
        """Each regulator that acts, under its element: what it has moved, what it holds, and its status."""
        return _regulation.table(self._solution())

    def admittance(self) -> Any:
        """The sparse admittance matrix over nodes, with shunts and without loads."""
        return _readout.admittance(self._solution())

    def jacobian(self, *, full: bool = False) -> Jacobian:
        """The labelled Jacobian at the solution. With `full`, also for the P and Q of slack and PV buses."""
        return _readout.labelled_jacobian(self._solution(), full)

    def factorize(self) -> Factors:
        """Factors of the Jacobian at the solution, for sensitivities by node."""
        jacobian(self._solution()._system, self.x, self.work)
        return Factors(self._layout.pattern, self.work.lu)


def _numbers(values: Values, name: str, count: int, above: float = -np.inf) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(values, dtype=float), count)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be one number, or one for each of the {count} elements") from None
    if not (np.isfinite(array) & (array > above)).all():
        raise OptionError(
            f"{name} must be finite{'' if np.isinf(above) else f' and above {above}'}, not {values!r}"
        )
    return array
