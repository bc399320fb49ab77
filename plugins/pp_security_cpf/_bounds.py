"""The voltages and loadings at which a curve is to stop."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pp_security import Grid, OptionError, Solver
from pp_security.errors import warn
from pp_security.limits import Limit, Limits, node_limits, voltage_limits
from pp_security_cpf._schedule import Schedule

_PROBES = 12


class Bounds(NamedTuple):
    vm_pu: np.ndarray | None  # the least and the greatest, per node
    ratings: Limits | None


NO_BOUNDS = Bounds(None, None)


def read_bounds(grid: Grid, min_vm_pu: Limit, max_vm_pu: Limit, max_loading_percent: Limit) -> Bounds:
    vm_bounds = ratings = None
    if min_vm_pu is not None or max_vm_pu is not None:
        vm_bounds = node_limits(grid, voltage_limits(grid, min_vm_pu, max_vm_pu))
        for side, (name, given) in enumerate((("min_vm_pu", min_vm_pu), ("max_vm_pu", max_vm_pu))):
            if given == "net" and np.isinf(vm_bounds[:, side]).all():
                raise OptionError(f"{name}='net' needs limits in the column net.bus.{name}")
    if max_loading_percent is not None:
        ratings = Limits.of(grid, max_loading_percent=max_loading_percent, min_vm_pu=None, max_vm_pu=None)
        if not ratings.is_rated.any() and not len(ratings.switches):
            raise OptionError("max_loading_percent needs ratings, and no branch of this net has one")
        for doubt in ratings.doubts:
            warn(doubt)
        if len(ratings.interfaces):
            warn("the curve does not stop at the limits of net.interface")
    return Bounds(vm_bounds, ratings)


def worst_switch(ratings: Limits | None, solver: Solver) -> tuple[float, int]:
    """By how many points of loading the most loaded switch without impedance is past its limit; its index."""
    if ratings is None or not len(ratings.switches):
        return -np.inf, -1
    loading = ratings.values(solver)[-len(ratings.switches) :]
    return float(loading.max() - ratings.switch_percent), int(ratings.switches.index[loading.argmax()])


def first_switch_overload(
    ratings: Limits, schedule: Schedule, start: float, end: float
) -> tuple[float, int] | None:
    """The multiplier at which a switch without impedance reaches its limit, if one does, and that switch.

    Such a current is no function of two voltages, so it is found by power flows and not by the tracer.
    """

    def excess(multiplier: float) -> float:
        solver = schedule.solver_at(multiplier)
        return worst_switch(ratings, solver)[0] if solver.try_solve() else -np.inf

    probes = np.linspace(start, end - 1e-6 * (end - start), _PROBES + 1)
    for below, above in pairwise(probes.tolist()):
        if excess(above) > 0:
            multiplier = brentq(excess, below, above, xtol=1e-9) if excess(below) < 0 else below
            return multiplier, worst_switch(ratings, schedule.solver_at(multiplier))[1]
    return None
