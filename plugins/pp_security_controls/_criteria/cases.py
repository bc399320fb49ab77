"""The intact grid and each outage under a plan: the operating point, its voltages, and the margin."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_security import ConvergenceError, OptionError, Solver
from pp_security.outages import Outage, outage_label
from pp_security.solver.kernels import (
    PQ,
    PV,
    REF,
    at_limit,
    factorize,
    jacobian,
    mismatch,
    solve_with_limits,
)
from pp_security_controls._actions.control import Control
from pp_security_controls._actions.effects import Effects
from pp_security_controls._criteria.demands import Demands
from pp_security_controls._criteria.rules import PER_VM_PU
from pp_security_controls._criteria.sensitivities import Quantities
from pp_security_cpf import GrowthOption, Margin, margin

_VM_TOLERANCE_PU = 1e-6
_ITERATIONS = 15
# An overload that a plan makes, or makes worse, outweighs even the cases to which it gives a solution.
_HARM_PU = 1e5


@dataclass(frozen=True, eq=False)
class Case:
    """One outage, or the intact grid.

    Attributes:
        start: Its solver with no plan. Every plan begins from a copy, so no answer depends on an earlier one.
        solves: Whether that has a solution.
        positive_determinant: Whether its Jacobian has one, as on the upper branch of most grids.
        band: The voltages that a plan must keep, by bus.
        overload_before, allowed_overload: The excess over each rating without a plan, and what a plan may
            leave.
        required: The least loading that is acceptable.
        percent_per_step: The margin in percent that one step of the loading is worth.
    """

    outage: Outage
    start: Solver
    solves: bool
    positive_determinant: bool
    growth: GrowthOption
    demands: Demands
    band: np.ndarray
    overload_before: np.ndarray | None
    allowed_overload: np.ndarray | float
    required: float
    percent_per_step: float

    @classmethod
    def of(
        cls,
        intact: Solver,
        outage: Outage,
        growth: GrowthOption,
        demands: Demands,
        required_percent: float,
        percent_per_step: float,
    ) -> Case:
        solver = intact.after(outage)
        if not solver.energised.any():
            raise OptionError(f"the outage {outage_label(outage)} leaves no slack, which no control can mend")
        solves = solver.try_solve()
        positive_determinant = _has_positive_determinant(solver if solves else intact)
        before = demands.overload(solver, solver.voltages, solved=True) if solves else None
        return cls(
            outage=outage,
            start=solver,
            solves=solves,
            positive_determinant=positive_determinant,
            growth=growth,
            demands=demands,
            band=demands.band(solver.vm_pu.to_numpy() if solves else None, intact.vm_pu.to_numpy()),
            overload_before=before,
            allowed_overload=demands.allowed(before),
            required=1 + required_percent / percent_per_step,
            percent_per_step=percent_per_step,
        )


def _has_positive_determinant(solver: Solver) -> bool:
    """Of a solved solver's Jacobian. It changes sign at the nose."""
    system, work = solver.system, solver.work
    mismatch(system, solver.x, work)
    jacobian(system, solver.x, work)
    return bool(factorize(system.pattern, work.lu, work.place) > 0)


class Trial:
    """A case under a plan. Each thing is computed when it is first asked for."""

    def __init__(self, case: Case, changes: Sequence[tuple[Control, float]]) -> None:
        self.case, self.solver = case, case.start.copy()
        for control, value in changes:
            control.set(self.solver, value)
            if (control.table, control.index) in case.outage:
                self.solver.set_in_service(control.table, control.index, False)
        if (case.start.energised & ~self.solver.energised).any():
            # Opening a line must not win margin by cutting load off.
            self.solved = False
            self.voltages = self.collapse = None
            return
        self.solved = self.solver.try_solve(thorough=False) and self.solver.settled
        self.voltages = self.solver.voltages if self.solved else self._from_below()
        if self.solved and case.positive_determinant and not _has_positive_determinant(self.solver):
            # A large bank can send Newton's method to the lower branch, whose voltages say nothing.
            lower = self.solver.voltages
            self.solved = False
            self.voltages = self._from_below()
            if self.voltages is not None and np.allclose(self.voltages, lower, atol=1e-5, equal_nan=True):
                self.voltages = self.collapse = None

    def _from_below(self) -> np.ndarray | None:
        """Newton's method can miss a solution that the curve from a lower load passes through."""
        found = self.trace(stop_at=1.0)
        if found is None or found.stop_reason != "target":
            self.collapse = found
            return None
        return found.voltages

    def trace(self, stop_at: float = math.inf) -> Margin | None:
        """None if no load has an operating point."""
        try:
            found = margin(self.solver, self.case.growth, stop_at=stop_at)
        except ConvergenceError:
            return None
        except OptionError as error:
            if not self.case.outage:
                raise
            raise OptionError(f"after the outage {outage_label(self.case.outage)}, {error}") from None
        # A curve that starts with cycling units shows no operating point, but it can show that there is none.
        falls_short = found.stop_reason != "target" and found.max_loading < 1
        return found if found.settled or falls_short else None

    @cached_property
    def collapse(self) -> Margin | None:
        return self.trace()

    def carries(self, loading: float) -> bool:
        """Whether the curve passes a loading. If it does not, `collapse` is known afterwards."""
        if "collapse" not in vars(self):
            found = self.trace(stop_at=loading)
            if found is not None and found.stop_reason == "target":
                return True
            self.collapse = found
        return False

    @property
    def loading(self) -> float:
        # Rounded, so that plans which make the same grid tie.
        return math.nan if self.collapse is None else round(self.collapse.max_loading, 9)

    @cached_property
    def vm_pu(self) -> np.ndarray:
        """By bus, at the present load. NaN where there is no supply or no solution."""
        bus_node = self.solver.grid.bus_node
        return np.full(len(bus_node), np.nan) if self.voltages is None else np.abs(self.voltages)[bus_node]

    @cached_property
    def beyond_pu(self) -> np.ndarray:
        """How far each bus is above (positive) or below (negative) its limits."""
        beyond = self.vm_pu - np.clip(self.vm_pu, *self.case.band.T)
        return np.where(np.abs(beyond) > _VM_TOLERANCE_PU, beyond, 0.0)

    @cached_property
    def overload(self) -> np.ndarray:
        """The excess over each rating, as a share of it."""
        if self.voltages is None:
            return np.full(len(self.case.demands.rules), -np.inf)
        return self.case.demands.overload(self.solver, self.voltages, solved=self.solved)

    @property
    def overloaded(self) -> np.ndarray:
        """The rows of `overload` that are more than the plan may leave."""
        return np.flatnonzero(self.overload > self.case.allowed_overload)

    @cached_property
    def excess_pu(self) -> float:
        """The sum of all violations, with overloads weighed as voltages. NaN without an operating point."""
        if self.voltages is None:
            return math.nan
        case, excess_pu = self.case, float(np.abs(self.beyond_pu).sum())
        if case.demands.rules.has_ratings and len(rows := self.overloaded):
            excess_pu += (self.overload - case.allowed_overload)[rows].sum() / PER_VM_PU
            if case.demands.overloads == "no_worse" and case.solves:
                excess_pu += _HARM_PU
        return excess_pu

    @property
    def trapped(self) -> bool:
        """Whether the voltage limits are kept, and yet runpp would say that they are not.

        runpp starts with every unit regulating, and never lets one leave a Q limit.
        """
        system, band = self.solver.system, self.case.band
        is_held = at_limit(system.kind)
        if not (self.solved and self.excess_pu == 0 and np.isfinite(band).any() and is_held.any()):
            return False
        if len(system.droop):
            # runpp is then given the voltages at which the units stand.
            return False
        held, x = system.copy(), self.solver.x.copy()
        held.kind[is_held] = PV
        held.releasable[~held.b_limits.any(axis=1)] = False
        if solve_with_limits(held, x, self.solver.work, _ITERATIONS, np.inf, 0.0) < 0:
            return True
        vm_pu = np.where(np.isnan(self.vm_pu), np.nan, x[self.solver.grid.bus_node, 1])
        return bool((np.abs(vm_pu - np.clip(vm_pu, *band.T)) > _VM_TOLERANCE_PU).any())

    def loading_slopes(self, effects: Effects) -> np.ndarray | float:
        if (end := self.collapse) is None:
            return 0.0
        return effects.slopes(
            self.solver, end.voltages, end.per_p, end.per_q, end.per_vm_set, end.max_loading
        )

    def excess_slopes(self, effects: Effects) -> np.ndarray | float:
        solver, grid = self.solver, self.solver.grid
        if not (self.solved and self.excess_pu > 0):
            return 0.0
        outward = np.zeros((grid.n_nodes, 2))
        np.add.at(outward[:, 1], grid.bus_node, np.sign(self.beyond_pu))
        try:
            per_p, per_other = solver.factorize().solve(outward, transposed=True)[: grid.n_nodes].T
        except ConvergenceError:
            return 0.0
        kind = solver.system.kind[: grid.n_nodes]
        holds = (kind == PV) | (kind == REF)
        slopes = effects.slopes(
            solver, solver.voltages, per_p * (kind >= PV), per_other * (kind >= PQ), per_other * holds
        )
        if len(rows := self.overloaded):
            quantities = Quantities(solver, len(rows))
            quantities.add_limits(rows, self.case.demands.rules, self.overload)
            slopes += quantities.slopes(effects)[0].sum(axis=0) / PER_VM_PU
        return slopes
