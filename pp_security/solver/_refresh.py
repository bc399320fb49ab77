"""Bringing a solver's equations up to date with its state. Only the stale parts are made again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_security.solver import _model
from pp_security.solver._state import islands_of
from pp_security.solver._supply import plan_supply
from pp_security.solver._system import AT_MAX, DEAD, PV, System, Work, at_limit

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver

EVERYTHING = ("islands", "admittance", "power", "sources")


def refresh(solver: Solver) -> None:
    grid, state, stale = solver.grid, solver.state, solver._stale
    if "islands" in stale:
        solver._islands = islands_of(grid, state.branch_on)
    # Which parts live, and how much room their units have, depend on the powers too.
    replans = "sources" in stale or ("power" in stale and solver.flow.may_share)
    if replans:
        _plan(solver)
    layout, system = solver._layout, solver._system
    if "admittance" in stale:
        _model.fill_admittance(grid, layout, state, system)
    if "power" in stale:
        _model.fill_power(grid, state, system)
    if solver._binding is not None and ("admittance" in stale or "islands" in stale):
        solver._regulators = solver._binding.regulators(layout, state, solver._islands)
    # A group's equations are scaled by the tolerances, and an sgen's range starts from its scheduled Q.
    if "sources" in stale or (
        solver._remote is not None and ("admittance" in stale or solver._remote.is_sgen.any())
    ):
        _fill_sources(solver)
    elif replans:
        _model.fill_shares(layout, system, solver._supply, solver._angle)


def _plan(solver: Solver) -> None:
    before = getattr(solver, "_supply", None)
    solver._supply = supply = plan_supply(
        solver.grid, solver._units, solver.flow, solver.state, solver._islands
    )
    if before is None or len(supply.references) > len(solver._system.controls.slack_nodes):
        _lay_out(solver, keep=before is not None)
    elif before.references != supply.references or not np.array_equal(before.energised, supply.energised):
        solver._stale.update(("power", "sources"))


def _lay_out(solver: Solver, *, keep: bool) -> None:
    """Make room for the control nodes that the supply needs. With `keep`, the last solution stays."""
    pairs = [own.couplings for own in (solver._remote, solver._binding) if own is not None]
    regulated = np.concatenate([np.empty((0, 2), dtype=np.int64), *pairs])
    solver._layout = layout = _model.layout_of(solver.grid, len(solver._supply.references), regulated)
    system = _model.blank_system(layout, has_droop=solver._remote is not None)
    x = np.tile([0.0, 1.0], (len(system.kind), 1))
    if keep:
        x[: len(solver.x)], system.kind[: len(solver.x)] = solver.x, solver._system.kind
    solver._system, solver.x, solver.work = system, x, Work.like(layout.pattern)
    solver._stale.update(EVERYTHING)


def has_no_range(system: System) -> np.ndarray:
    """The nodes whose sources are bound to one output."""
    is_bound = (system.q_limits[:, 0] == system.q_limits[:, 1]) & (
        system.b_limits[:, 0] == system.b_limits[:, 1]
    )
    return is_bound & ((system.kind == PV) | at_limit(system.kind))


def _fill_sources(solver: Solver) -> None:
    grid, flow, system, supply = solver.grid, solver.flow, solver._system, solver._supply
    before = system.kind.copy()
    solver._keeps_q_limits = limited = _model.keeps_q_limits(grid, flow, supply, solver._units.is_outside)
    angle = _model.fill_sources(
        grid, solver.state, system, supply, limited=limited, release=flow.release_q_lims
    )
    if (remote := solver._remote) is not None:
        solver._local_vm_set = system.vm_set.copy()
        solver._remote_acts = remote.acting(grid, solver.state, system, solver._islands)
        remote.fill(grid, flow, solver.state, system, solver._remote_acts)
    if flow.release_q_lims:
        # Solved as if they held their voltages, neighbours without a range would circulate vast Mvar.
        system.kind[has_no_range(system)] = AT_MAX
    if supply.references:
        # A unit that inherits the reference keeps the angle that it has.
        heirs = np.setdiff1d(supply.references, grid.sources.node[grid.sources.is_slack])
        angle[heirs] = solver.x[heirs, 0]
    _model.fill_series(solver._layout, solver.state, system)
    _model.fill_shares(solver._layout, system, supply, angle)
    solver._angle, solver._free_kind = angle, system.kind.copy()
    still_limited = at_limit(before) & (system.kind == PV) & np.isfinite(system.q_limits).all(axis=1)
    system.kind[still_limited] = before[still_limited]
    # A node that was dead has no voltage to start from.
    revived = (before == DEAD) & (system.kind != DEAD)
    revived[system.controls.slack_nodes[:, 0]] = False
    solver._warm = solver._warm and not revived.any()
