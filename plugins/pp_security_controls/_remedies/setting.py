"""What all the cases of one study share."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pp_security import ConvergenceError, FlowOptions, Grid, SecurityWarning, Solver
from pp_security.outages import Outage
from pp_security.parallel import clock
from pp_security_controls._actions.control import Cells, ControlKind, edited_tables
from pp_security_controls._criteria.rules import Rules
from pp_security_controls._remedies.offer import Offer
from pp_security_controls._remedies.wiring import Wiring

_GRIDS_KEPT = 32
# Half of what `contingencies` takes for a violation that has become worse.
_NO_WORSE = 0.005


class Setting:
    """The grid, its controls and its limits.

    Attributes:
        intact: The grid as it is, solved if it can be.
        demand_mw: The load that each injection is served there.
        was_hurried: Whether the clock has ended some search.
    """

    def __init__(
        self,
        grid: Grid,
        kinds: Sequence[ControlKind],
        flow: FlowOptions,
        limit_options: Mapping[str, Any],
        *,
        tolerates: bool,
        seeks_savings: bool,
        max_actions: int | None,
        max_lost_load_mw: float,
        deadline: float,
    ) -> None:
        self.grid, self.flow, self.limit_options = grid, flow, limit_options
        self.max_actions, self.max_lost_load_mw, self.deadline = max_actions, max_lost_load_mw, deadline
        self.was_hurried = False
        self._rules = [Rules(grid, after_outage=after, **limit_options) for after in (False, True)]
        self.offer = Offer(grid, kinds, flow)
        self.intact = Solver(grid, flow=flow)
        self.solves = self.intact.try_solve()
        if not self.intact.energised.any():
            raise ConvergenceError("no slack is left in service")
        self.demand_mw = self.intact.demand_mw()
        self.seeks_savings = seeks_savings
        self._allowance = [np.zeros(len(rules)) for rules in self._rules]
        self._excess = [self.excess(rules, self.intact) if self.solves else None for rules in self._rules]
        normal, later = self._excess
        if tolerates and normal is not None and later is not None:
            # A limit for after an outage can be the tighter one. Passing only that is no old violation.
            is_old = (normal > self._rules[0].tolerance) & (later > self._rules[1].tolerance)
            self._allowance[1] = np.where(is_old, later + _NO_WORSE, 0.0)
            # The last row is the shortfall, which is never tolerated.
            self._allowance[1][-1] = 0.0
        self._rewired: dict[frozenset[Any], Solver] = {frozenset(): self.intact}

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.intact, self.offer)

    @property
    def out_of_time(self) -> bool:
        is_late = clock() > self.deadline
        self.was_hurried |= is_late
        return is_late

    def rules(self, outage: Outage) -> Rules:
        return self._rules[bool(outage)]

    def allowance(self, outage: Outage) -> np.ndarray:
        """The excess over each limit that is not charged to the outage."""
        return self._allowance[bool(outage)]

    def threshold(self, outage: Outage) -> np.ndarray:
        """The excess over each limit above which the outage fails."""
        return np.maximum(self.rules(outage).tolerance, self.allowance(outage))

    def excess(self, rules: Rules, solver: Solver) -> np.ndarray:
        """A solved grid's excess over each limit."""
        return rules.excess(rules.values(solver, self.offer.max_p_mw))

    def intact_excess(self, outage: Outage) -> np.ndarray | None:
        """The intact grid's excess over the limits that hold after an outage. None without a solution."""
        return self._excess[bool(outage)]

    def grid_with(self, cells: Cells) -> Grid:
        if not cells:
            return self.grid
        net = copy.copy(self.grid.net)
        net.update(edited_tables(net, cells))
        # The user has had the warnings about this net.
        with warnings.catch_warnings(action="ignore", category=SecurityWarning):
            return Grid(net)

    def rewired(self, cells: Cells) -> Solver:
        """The intact grid with some switches operated. Read it; take a `copy` to change it."""
        key = frozenset(cells.items())
        if key in self._rewired:
            solver = self._rewired.pop(key)
        else:
            solver = Solver(self.grid_with(cells), flow=self.flow) if cells else self.intact
            solver.try_solve(thorough=False)
        # The one that was used last goes to the end, and the first goes out.
        self._rewired[key] = solver
        if len(self._rewired) > _GRIDS_KEPT:
            del self._rewired[next(iter(self._rewired))]
        return solver
