"""A power flow that can be changed and solved again."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.errors import ConvergenceError, DataError, OptionError, listing, warn
from pp_security.grid import Grid
from pp_security.grid._devices import INJECTION_SIGN
from pp_security.solver import _model, _readout, _starts
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._linear import Factors, Jacobian
from pp_security.solver._newton import VM_TOLERANCE_PU
from pp_security.solver._system import AT_MAX, DEAD, PQ, PV, REF, Controls, System, Work

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Index = int | Iterable[int]
Values = float | Iterable[float]


class Solver:
    """Solve, change something, and solve again from the last solution. The net and the grid stay untouched.

    Setters take the net's own indices, units and signs. Use one solver per thread; `copy` is cheap.

    Args:
        net: A net or a `Grid`.
        enforce_q_lims: Hold generators at their Q limits. A slack has none, and an svc always has.
        release_q_lims: Let a generator at a limit regain control when its voltage crosses the set point.
        distributed_slack: Share the imbalance by `slack_weight`. None follows `net.user_pf_options`.

    Attributes:
        state: The present status and value of each of the grid's elements.
        x: Angle in radians and magnitude per node, as kernels take it.
        work: Scratch arrays for kernels.
    """

    def __init__(
        self,
        net: pandapowerNet | Grid,
        *,
        enforce_q_lims: bool = False,
        release_q_lims: bool = True,
        distributed_slack: bool | None = None,
    ) -> None:
        self.grid = Grid.of(net)
        self.enforce_q_lims, self.release_q_lims = bool(enforce_q_lims), bool(release_q_lims)
        stored = self.grid.options["distributed_slack"]
        self._layout = _model.layout_of(
            self.grid, bool(stored if distributed_slack is None else distributed_slack)
        )
        self._system = _model.blank_system(self._layout)
        self.work = Work.like(self._layout.pattern)
        self.x = np.tile([0.0, 1.0], (len(self._system.kind), 1))
        self._warm = False
        self.reset()
        self._refresh()

    def reset(self) -> None:
        """Undo every change. The last solution is still the next start."""
        self.state = _model.State.of(self.grid, self.enforce_q_lims)
        self._stale, self._solved = {"islands", "admittance", "power", "sources"}, False

    def copy(self) -> Solver:
        """An independent solver with the same changes and solution."""
        self._refresh()
        other, system = copy.copy(self), self._system
        other.state = _model.State(**{name: value.copy() for name, value in vars(self.state).items()})
        controls = Controls(*(values.copy() for values in system.controls))
        other._system = System(system.pattern, controls, *(values.copy() for values in system[2:]))
        other.x, other.work, other._stale = (
            self.x.copy(),
            Work(*(values.copy() for values in self.work)),
            set(),
        )
        return other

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
        self.state.shunt_admittance[self.grid.shunts.find("shunt", index)] = self.grid.step_admittance(
            index, step
        )
        self._changed("admittance")

    def set_tap(self, table: str, index: int, tap_pos: float) -> None:
        """Set the tap position of a "trafo" or "trafo3w"."""
        admittance = self.grid.tap_admittance(table, index, tap_pos)
        self.state.branch_admittance[self.grid.branches.find(table, index)] = admittance
        self._changed("admittance")

    def set_voltage(self, table: str, index: int, vm_pu: float) -> None:
        """Set the voltage set point of a source, and of the others at its bus."""
        sources = self.grid.sources
        together = np.isin(sources.node, sources.node[sources.find(table, index)])
        self.state.source_vm_pu[together] = _numbers(vm_pu, "vm_pu", 1, above=0)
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
        """Switch elements on or off. For buses and switches, which change the nodes, use `Grid.without`."""
        grid, state, edits = self.grid, self.state, []
        groups: list[tuple[Any, np.ndarray, np.ndarray, np.ndarray]] = [
            (grid.branches, state.branch_on, state.branch_admittance, grid.branches.nodes),
            (grid.injections, state.injection_on, state.injection_power, grid.injections.node),
            (grid.sources, state.source_on, state.source_p + state.source_vm_pu, grid.sources.node),
            (grid.shunts, state.shunt_on, state.shunt_admittance, grid.shunts.node),
        ]
        for label in index if isinstance(index, Iterable) else [index]:
            holders = [entry for entry in groups if (table, label) in entry[0]]
            if not holders:
                hint = "use Grid.without for it" if table in ("bus", "switch") else "there is no such element"
                raise OptionError(f"cannot switch ({table!r}, {label}): {hint}")
            for group, on, values, nodes in holders:
                rows = group.find(table, label)
                if in_service and not np.isfinite(values[rows]).all():
                    raise DataError(
                        "cannot go into service: its data is not usable", table=table, rows=[label]
                    )
                alive = grid.node_in_service[nodes[rows]].reshape(len(rows), -1).all(axis=1)
                edits.append((on, rows, alive & bool(in_service)))
        for on, rows, value in edits:
            on[rows] = value
            self._changed("admittance", "power", "sources", *(["islands"] if on is state.branch_on else []))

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
        grid, layout, state, system = self.grid, self._layout, self.state, self._system
        if "islands" in self._stale:
            self._islands = _model.islands_of(grid, state.branch_on)
        if "admittance" in self._stale:
            _model.fill_admittance(grid, layout, state, system)
        if "power" in self._stale:
            _model.fill_power(grid, state, system)
        if "sources" in self._stale:
            before = system.kind.copy()
            rules = {"enforce": self.enforce_q_lims, "release": self.release_q_lims}
            self._angle = _model.fill_sources(grid, layout, state, system, self._islands, **rules)
            self._free_kind = system.kind.copy()
            still_limited = (before > PQ) & (system.kind == PV) & np.isfinite(system.q_limits).all(axis=1)
            system.kind[still_limited] = before[still_limited]
            # A node that was dead has no voltage to start from.
            self._warm = self._warm and not ((before == DEAD) & (system.kind != DEAD)).any()
        self._stale.clear()

    @property
    def system(self) -> System:
        """The equations with every change made so far, for kernels."""
        self._refresh()
        return self._system

    @property
    def islands(self) -> np.ndarray:
        """A label for each node, equal where branches in service join nodes."""
        self._refresh()
        return self._islands

    @property
    def energised(self) -> np.ndarray:
        """For each node, whether it is joined to a slack."""
        return self.system.kind[: self.grid.n_nodes] != DEAD

    def scheduled_power(self, injection_power: np.ndarray, source_p: np.ndarray) -> np.ndarray:
        """`system.power` for a complex power per injection and a P per source, in per unit."""
        return _model.scheduled_power(self.grid, injection_power, source_p, len(self.x))

    def try_solve(self, *, thorough: bool = True) -> bool:
        """Solve and say whether it worked. Unless `thorough`, try only the first three starts."""
        system, x = self.system, self.x
        last, last_kind = x.copy(), system.kind.copy()
        self._solved = False
        if (self._free_kind == REF).any():
            if self._warm:
                # Limits that cannot be released would make the answer depend on earlier solutions.
                system.kind[:] = np.where((last_kind > PQ) & system.releasable, last_kind, self._free_kind)
                x[system.kind == DEAD] = (0.0, 1.0)
                x[system.kind == REF, 0] = self._angle[system.kind == REF]
                self._solved = _starts.from_here(system, x, self.work) and not self._unsettled().any()
                # Only a fresh start tries both ends of a tcsc's range.
                self._solved &= bool((system.kind == self._free_kind)[self.grid.n_nodes :].all())
            if not self._solved:
                system.kind[:] = self._free_kind
                self._solved = _starts.from_scratch(self, thorough=thorough)
        if not self._solved:
            x[:], system.kind[:] = last, last_kind
        self._warm = self._warm or self._solved
        return self._solved

    def solve(self) -> Solver:
        """Solve, or raise `ConvergenceError`. Returns the solver."""
        if not self.try_solve():
            if not (self._free_kind == REF).any():
                raise ConvergenceError("no slack is left in service")
            limits = " within the Q limits" if self.enforce_q_lims else ""
            raise ConvergenceError(
                f"the power flow has no solution{limits} that could be found. If the load is more than the "
                "grid can carry, pps.cpf(net) tells by how much"
            )
        if len(buses := self.grid.node_bus[np.flatnonzero(self._unsettled())]):
            warn(f"the sources at buses {listing(buses)} kept leaving and reaching a Q limit, and stay at it")
        return self

    def _unsettled(self) -> np.ndarray:
        """Nodes at a limit whose voltage says that they should regulate."""
        system = self._system
        past = (self.x[:, 1] - system.vm_set) * np.where(system.kind == AT_MAX, 1, -1)
        return (system.kind > PQ) & system.releasable & (past > VM_TOLERANCE_PU)

    @property
    def settled(self) -> bool:
        """False if some source had to be left at a limit to stop it from cycling."""
        return not self._solution()._unsettled().any()

    def adopt(self, x: np.ndarray, kind: np.ndarray) -> Solver:
        """Take a solution found elsewhere, by a continuation say, after checking it against the equations."""
        system = self.system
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
