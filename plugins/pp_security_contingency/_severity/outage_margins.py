"""The loading margins that outages leave: traced, estimated, or bounded by a solution at a higher load."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np

from pp_security import ConvergenceError, OptionError, Solver
from pp_security.errors import warn
from pp_security.limits import USUAL_BAND_PU, Limits
from pp_security.outages import Outage, outage_label
from pp_security.parallel import clock, map_chunks
from pp_security.solver.kernels import PV
from pp_security_contingency._batch.engine import Engine, Settings
from pp_security_contingency._batch.outage_changes import number_elements
from pp_security_contingency._batch.topology import LOST_BUSES
from pp_security_contingency._severity.loaded import CLEARED, SOLVED, UNTRIED, LoadedGrid, loaded_engine
from pp_security_cpf import GrowthOption, Margin, margin

# The loads at which cases are tried for an estimate, as shares of the way to the highest.
_LADDER = (0.97, 0.9, 0.8, 0.65, 0.45, 0.25)
# A curve shares out the losses a little otherwise than one power flow does, and regulators have dead bands.
# So cases are cleared beyond the required load: by this many percent of the load, and this share of the rise.
_CAUTION_PERCENT, _CAUTION_SHARE = 0.5, 0.05
# The first-order loss of margin is trusted to within this factor.
_FIRST_ORDER_FACTOR = 2.0
_MOST_CASES_PER_BATCH = 256
_END = np.dtype([("multiplier", float), ("is_lost", bool)])


class OutageMargins:
    """The margins of an engine's cases, as load multipliers.

    Args:
        engine: The outages of the grid at its present load.
        growth: How the load grows, as in `pps.cpf`.
    """

    def __init__(self, engine: Engine, growth: GrowthOption = "proportional") -> None:
        self.engine, self.growth = engine, growth
        self._loaded: dict[float, LoadedGrid | None] = {}

    @classmethod
    def of(
        cls, intact: Solver, outages: Sequence[Outage], growth: GrowthOption = "proportional"
    ) -> tuple[OutageMargins, np.ndarray]:
        """For a list of outages, with the case of each."""
        elements, cases = number_elements(outages)
        unlimited = Limits.of(intact.grid, max_loading_percent=None, min_vm_pu=None, max_vm_pu=None)
        settings = Settings("newton", intact.flow, USUAL_BAND_PU)
        return cls(Engine(intact.grid, elements, settings, unlimited, intact), growth), cases

    def __getstate__(self) -> dict[str, Any]:
        # An engine is rebuilt at the present load when it is unpickled.
        return {**vars(self), "_loaded": {}}

    @cached_property
    def intact(self) -> Margin:
        return margin(self.engine.base.copy(), self.growth)

    def at_share(self, share: float) -> float:
        """The multiplier at a share of the intact grid's margin."""
        return 1 + share * (self.intact.max_loading - 1)

    def with_caution(self, required: float) -> float:
        """The least multiplier at which a solution shows that a curve reaches a required one."""
        caution = _CAUTION_PERCENT / self.intact.percent_per_step + _CAUTION_SHARE * (required - 1)
        return required + min(caution, max(self.intact.max_loading - required, 0) / 2)

    def doubtful(self, cases: np.ndarray, required: float) -> np.ndarray:
        """Whether each case must be traced to know that it reaches a multiplier."""
        return (self.grades(cases, self.with_caution(required)) < CLEARED) | self.is_suspect(cases, required)

    def is_suspect(self, cases: np.ndarray, required: float) -> np.ndarray:
        """Whether a case's solution at a higher load says too little, however sound it is.

        The case may bring the intact grid's own collapse down to the required load, with a recovery beyond.
        Or its curve depends on the way: by limits that are never released, or by a growth that is shared out
        anew when a load or a unit is lost.
        """
        engine, flow = self.engine, self.engine.settings.flow
        system, has_p_limits = engine.system, np.isfinite(engine.system.controls.share_room).any()
        has_range = (system.q_limits[:, 0] < system.q_limits[:, 1]) & np.isfinite(system.q_limits).any(axis=1)
        never_released = has_range & ~system.releasable & (system.kind >= PV)
        # Only the kernels of a loaded engine keep P limits, and only those of a redispatch.
        if never_released.any() or (has_p_limits and (engine._all_by_solver or not flow.redispatches)):
            return np.ones(len(cases), dtype=bool)
        suspect = self.intact.max_loading + _FIRST_ORDER_FACTOR * self.first_order(cases) < required
        if self.growth != "proportional" and (self.growth != "slack" or flow.redispatches):
            suspect |= (engine.effects.node[cases] >= 0).any(axis=1) | (engine.lost(cases)[:, LOST_BUSES] > 0)
        return suspect

    def grades(
        self, cases: np.ndarray, multiplier: float, n_jobs: int | None = 1, deadline: float = math.inf
    ) -> np.ndarray:
        """What one power flow at a multiplier tells of each case."""
        engine, grades = self.engine, np.full(len(cases), UNTRIED)
        if not len(cases) or self._at(multiplier) is None:
            return grades
        tried = np.flatnonzero(~self.needs_a_curve(cases))
        # Cases that are solved side by side wait for the slowest, so put like with like.
        tried = tried[np.argsort(-engine.size[cases[tried]].sum(axis=1), kind="stable")]
        size = engine._batch_size(_MOST_CASES_PER_BATCH)
        for rows, found in _in_time(partial(self._grade, multiplier), cases, tried, size, n_jobs, deadline):
            grades[rows] = found
        return grades

    def needs_a_curve(self, cases: np.ndarray) -> np.ndarray:
        """Whether an engine at a higher load would not give a case the dispatch that its curve has."""
        engine = self.engine
        afresh = engine.starts_afresh[cases].any(axis=1)
        return afresh | (engine.losses.needs_solver(engine.lost(cases)) & engine.settings.flow.may_share)

    def _grade(self, multiplier: float, cases: np.ndarray) -> np.ndarray:
        loaded = self._at(multiplier)
        return np.full(len(cases), UNTRIED) if loaded is None else loaded.grades(cases)

    def _at(self, multiplier: float) -> LoadedGrid | None:
        if multiplier not in self._loaded:
            engine = self.engine if multiplier <= 1 else loaded_engine(self.engine, self.growth, multiplier)
            self._loaded[multiplier] = None if engine is None else LoadedGrid(engine, self.engine.system.kind)
        return self._loaded[multiplier]

    @cached_property
    def _first_order(self) -> np.ndarray:
        effects, nose = self.engine.effects, self.intact
        v, y = np.nan_to_num(nose.voltages), effects.admittance
        per_power = np.nan_to_num(nose.per_p - 1j * nose.per_q)
        ends = v[effects.ends]
        power = ends * (y[:, ::2] * ends[:, :1] + y[:, 1::2] * ends[:, 1:]).conj()
        owner = np.repeat(np.arange(len(effects.node)), np.diff(effects.start))
        by_branch = (per_power[effects.ends] * power).real.sum(axis=1)[effects.branch] * effects.share[owner]
        by_device = -(per_power[effects.node] * effects.power.sum(axis=1)).real * (effects.node >= 0)
        return np.bincount(owner, by_branch, len(effects.node)) + by_device

    def first_order(self, cases: np.ndarray) -> np.ndarray:
        """The change of the multiplier at the intact grid's nose when what a case carries there stops."""
        return self._first_order[cases].sum(axis=1)

    def estimate(
        self, cases: np.ndarray, highest: float = math.inf, deadline: float = math.inf
    ) -> np.ndarray:
        """The first-order margin, kept between a load at which a case solves and one at which it does not."""
        guess, top = self.intact.max_loading + self.first_order(cases), min(highest, self.intact.max_loading)
        open_rows, ceiling = np.arange(len(cases)), highest
        for share in (*_LADDER, 0.0):
            floor = 1 + share * (top - 1)
            if floor <= 1 or clock() > deadline:
                floor, solves = min(floor, 1.0), np.ones(len(open_rows), dtype=bool)
            else:
                solves = self.grades(cases[open_rows], floor) >= SOLVED
            settled = open_rows[solves]
            # Outside its bracket the first-order guess says little, and the middle is the better one.
            inside = (guess[settled] >= floor) & (guess[settled] <= ceiling)
            guess[settled] = np.where(inside, guess[settled], (floor + min(ceiling, top)) / 2)
            open_rows, ceiling = open_rows[~solves], floor
            if not len(open_rows):
                break
        return guess

    def trace(self, cases: np.ndarray, stop_at: float = math.inf) -> np.ndarray:
        """The exact multipliers; minus infinity where no load at all can be served, and infinity where the
        curve gets to `stop_at`. A curve that is lost gives the last multiplier on it, with a warning.
        """
        ends = self._ends(cases, stop_at)
        for case in cases[ends["is_lost"]]:
            label = outage_label(self.engine.outage(case))
            warn(f"the curve after losing {label} was lost, so its margin is only a lower bound")
        return ends["multiplier"]

    def traces(
        self, cases: np.ndarray, rows: np.ndarray, stop_at: float, n_jobs: int | None, deadline: float
    ) -> Iterator[tuple[int, float]]:
        """Some rows of the cases with their `trace`, in order, until the deadline."""
        return one_by_one(partial(self.trace, stop_at=stop_at), cases, rows, n_jobs, deadline)

    def _ends(self, cases: np.ndarray, stop_at: float) -> np.ndarray:
        ends = np.array([(-np.inf, False)] * len(cases), dtype=_END)
        for k, case in enumerate(cases):
            try:
                end = margin(self.engine.base.after(self.engine.outage(case)), self.growth, stop_at=stop_at)
            except (ConvergenceError, OptionError):
                # The growth was accepted for the intact grid, so the outage has left nothing to grow.
                continue
            ends[k] = np.inf if end.stop_reason == "target" else end.max_loading, end.stop_reason == "stalled"
        return ends


def one_by_one(
    work: Callable[[np.ndarray], np.ndarray],
    cases: np.ndarray,
    rows: np.ndarray,
    n_jobs: int | None,
    deadline: float,
) -> Iterator[tuple[int, Any]]:
    """Each row with the answer for its case, until the deadline."""
    for (row,), (answer,) in _in_time(work, cases, rows, 1, n_jobs, deadline):
        yield row, answer


def _in_time(
    work: Callable[[np.ndarray], np.ndarray],
    cases: np.ndarray,
    rows: np.ndarray,
    size: int,
    n_jobs: int | None,
    deadline: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of rows, each with the answer for its cases."""
    if not len(rows) or clock() > deadline:
        return
    batches = [rows[first : first + size] for first in range(0, len(rows), size)]
    if len(batches) == 1:
        yield rows, work(cases[rows])
        return
    with closing(map_chunks(work, (cases[batch] for batch in batches), n_jobs=n_jobs)) as answers:
        for batch, answer in zip(batches, answers, strict=True):
            yield batch, answer
            if clock() > deadline:
                return
