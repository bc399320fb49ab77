"""The worst that outages do at each step of a block, and what is kept of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security_planning._criteria import INTACT, LEAST_MW, Criteria

STEP = np.dtype(
    [
        ("converged", bool),
        ("n_violations", np.int64),
        ("n_intact_violations", np.int64),
        ("n_diverged", np.int64),
        ("n_short_of_margin", np.int64),
        ("max_loading_percent", float),
        ("min_vm_pu", float),
        ("max_vm_pu", float),
        ("intact_max_loading_percent", float),
        ("intact_min_vm_pu", float),
        ("intact_max_vm_pu", float),
        ("lost_load_mw", float),
        ("shortfall_mw", float),
        ("margin_percent", float),
        ("excess", float),  # of the gravest violation
        ("worst_outage", np.int64),
        ("lost_load_outage", np.int64),
    ]
)
CHECK = np.dtype(
    [
        ("excess", float),
        ("value", float),
        ("step", np.int64),
        ("outage", np.int64),
        ("n_steps", np.int64),
        ("n_intact_steps", np.int64),
    ]
)
# The intact grid is named unless an outage is worse by more than rounding.
_ROUNDING = 1e-6


class Summary(NamedTuple):
    """A record per step and one per check, so that memory grows with neither times the outages."""

    steps: np.ndarray
    checks: np.ndarray

    @staticmethod
    def empty(n_checks: int) -> Summary:
        checks = np.zeros(n_checks, CHECK)
        checks["excess"], checks["outage"] = -np.inf, INTACT
        return Summary(np.zeros(0, STEP), checks)

    def then(self, later: Summary) -> Summary:
        """With the steps that follow."""
        moved = later.checks.copy()
        moved["step"] += len(self.steps)
        checks = np.where(moved["excess"] > self.checks["excess"], moved, self.checks)
        for name in ("n_steps", "n_intact_steps"):
            checks[name] = self.checks[name] + moved[name]
        return Summary(np.concatenate([self.steps, later.steps]), checks)


class Worst:
    """(steps, checks): the `intact` values, the worst `after` any outage, and `by` which. NaN is none."""

    def __init__(self, n_steps: int, criteria: Criteria) -> None:
        shape, self._criteria = (n_steps, len(criteria.outward)), criteria
        self.intact, self.after = np.full(shape, np.nan), np.full(shape, np.nan)
        self.by = np.full(shape, INTACT, dtype=np.int32)
        self.steps = np.zeros(n_steps, STEP)
        self.clear(np.arange(n_steps))

    def clear(self, steps: np.ndarray | int) -> None:
        self.intact[steps] = self.after[steps] = np.nan
        self.steps[steps] = np.zeros(1, STEP)[0]
        self.steps["margin_percent"][steps] = np.nan
        self.steps["worst_outage"][steps] = self.steps["lost_load_outage"][steps] = INTACT

    def summary(self) -> Summary:
        """`worst_outage` comes in as one that has no solution, lacks margin or leaves a shortfall."""
        criteria, steps, outward = self._criteria, self.steps, self._criteria.outward
        is_loading = criteria.is_loading
        excess, broken = [], []
        for values, limits in ((self.intact, criteria.normal), (self.after, criteria.after_outage)):
            beyond = (values - limits.checks["limit"].to_numpy()) * outward / criteria.scale
            excess.append(np.where(np.isnan(beyond), -np.inf, beyond))
            broken.append(limits.exceeded(values))
        is_after = (excess[1] > excess[0] + _ROUNDING) | (broken[1] & ~broken[0])
        worst, outage = np.where(is_after, *excess[::-1]), np.where(is_after, self.by, INTACT)
        is_broken = broken[0] | broken[1]
        steps["n_violations"], steps["n_intact_violations"] = is_broken.sum(axis=1), broken[0].sum(axis=1)
        for name, pick, own in (
            ("max_loading_percent", np.fmax, is_loading),
            ("min_vm_pu", np.fmin, outward < 0),
            ("max_vm_pu", np.fmax, ~is_loading & (outward > 0)),
        ):
            intact, after = (
                pick.reduce(x[:, own], axis=1, initial=np.nan) for x in (self.intact, self.after)
            )
            steps[f"intact_{name}"], steps[name] = intact, pick(intact, after)

        rows, columns = np.arange(len(steps)), np.arange(len(outward))
        gravest = np.where(is_broken, worst, -np.inf).argmax(axis=1)
        fullest = np.where(is_loading, worst, -np.inf).argmax(axis=1)
        violates = steps["n_violations"] > 0
        steps["excess"] = np.where(violates, worst[rows, gravest], 0.0)
        fails = (steps["n_short_of_margin"] > 0) | (steps["shortfall_mw"] > LEAST_MW)
        is_named = (steps["n_diverged"] > 0) | (fails & ~violates)
        named = outage[rows, np.where(violates, gravest, fullest)]
        steps["worst_outage"] = np.where(is_named, steps["worst_outage"], named)

        checks, step = np.zeros(len(outward), CHECK), worst.argmax(axis=0)
        checks["excess"], checks["step"], checks["outage"] = worst[step, columns], step, outage[step, columns]
        checks["value"] = np.where(
            is_after[step, columns], self.after[step, columns], self.intact[step, columns]
        )
        checks["n_steps"], checks["n_intact_steps"] = is_broken.sum(axis=0), broken[0].sum(axis=0)
        return Summary(steps, checks)
