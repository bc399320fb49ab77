"""Bringing a solver's equations up to date with its state. Only the stale parts are made again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_security.solver import _model
from pp_security.solver._state import islands_of
from pp_security.solver._supply import plan_supply
from pp_security.solver._system import DEAD, PQ, PV, Work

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
    if "sources" in stale:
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
    solver._layout = layout = _model.layout_of(solver.grid, len(solver._supply.references))
    system = _model.blank_system(layout)
    x = np.tile([0.0, 1.0], (len(system.kind), 1))
    if keep:
        x[: len(solver.x)], system.kind[: len(solver.x)] = solver.x, solver._system.kind
    solver._system, solver.x, solver.work = system, x, Work.like(layout.pattern)
    solver._stale.update(EVERYTHING)


def _fill_sources(solver: Solver) -> None:
    grid, flow, system, supply = solver.grid, solver.flow, solver._system, solver._supply
    before = system.kind.copy()
    solver._keeps_q_limits = limited = _model.keeps_q_limits(grid, flow, supply, solver._units.is_outside)
    angle = _model.fill_sources(
        grid, solver.state, system, supply, limited=limited, release=flow.release_q_lims
    )
    if supply.references:
        # A unit that inherits the reference keeps the angle that it has.
        heirs = np.setdiff1d(supply.references, grid.sources.node[grid.sources.is_slack])
        angle[heirs] = solver.x[heirs, 0]
    _model.fill_series(solver._layout, solver.state, system)
    _model.fill_shares(solver._layout, system, supply, angle)
    solver._angle, solver._free_kind = angle, system.kind.copy()
    still_limited = (before > PQ) & (system.kind == PV) & np.isfinite(system.q_limits).all(axis=1)
    system.kind[still_limited] = before[still_limited]
    # A node that was dead has no voltage to start from.
    revived = (before == DEAD) & (system.kind != DEAD)
    revived[system.controls.slack_nodes[:, 0]] = False
    solver._warm = solver._warm and not revived.any()
