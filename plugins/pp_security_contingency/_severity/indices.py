"""Severity indices: how bad a solved case is."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from pp_security import OptionError, PluginError
from pp_security_contingency._severity.measure import OVERLOADED, VM_MARGIN_PU
from pp_security_contingency._severity.states import States

_VOLTAGE_SCALE = 1e4


@runtime_checkable
class SeverityIndex(Protocol):
    """Rates solved cases. It holds settings only, since it may run on several threads or machines at once."""

    @property
    def name(self) -> str:
        """What users choose it by."""

    def severity(self, states: States) -> ArrayLike:
        """A number per case, larger for a worse one, that does not depend on the other cases."""


def rate(index: SeverityIndex, states: States) -> np.ndarray:
    """The index's answer, checked."""
    answer = index.severity(states)
    try:
        severity = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        severity = np.empty(())
    if severity.shape != (len(states),):
        raise PluginError(
            f"the index {index.name!r} must give one number for each of the {len(states)} cases"
        )
    if np.isnan(severity).any():
        raise PluginError(f"the index {index.name!r} gave NaN. A bus without supply has NaN; use np.nansum")
    return severity


def _check_exponent(exponent: Any) -> None:
    if not (isinstance(exponent, numbers.Real) and 0 < float(exponent) <= 100):
        raise OptionError(f"exponent must be a number above 0 and at most 100, not {exponent!r}")


@dataclass(frozen=True)
class FlowIndex:
    """Costa's flow index: the sum of (flow / rating)² over the overloaded branches.

    Args:
        quantity: "mw" or "mva" at the end that carries more, against the MVA rating; or "loading".
        exponent: In place of the square.
    """

    quantity: str = "mw"
    exponent: float = 2

    def __post_init__(self) -> None:
        if self.quantity not in ("mw", "mva", "loading"):
            raise OptionError(f"quantity must be 'mw', 'mva' or 'loading', not {self.quantity!r}")
        _check_exponent(self.exponent)

    @property
    def name(self) -> str:
        return f"flow_{self.quantity}"

    def severity(self, states: States) -> np.ndarray:
        if self.exponent == 2:
            return states._figure(self.name)
        if self.quantity == "loading":
            ratio, allowed = states.loading_percent / 100, np.sqrt(states._monitor.allowed)
            overloads = np.hstack([np.where(ratio > allowed, ratio, 0), states._further_overloads / 100])
        else:
            flow = states._flows.real if self.quantity == "mw" else states._flows
            ratio = (np.abs(flow) * states.grid.base_mva / states.rating_mva).max(axis=2)
            overloads = np.where(ratio > OVERLOADED, ratio, 0)
        return (overloads**self.exponent).sum(axis=1)


@dataclass(frozen=True)
class VoltageIndex:
    """Costa's voltage index: 10⁴ times the sum of d², d being a bus's distance outside a band in pu.

    Args:
        own_limits: Use each bus's limits, and not the one band of the study's `min_vm_pu` and `max_vm_pu`.
        exponent: In place of the square. With 1, the values come nearer to those that Costa printed.
    """

    own_limits: bool = False
    exponent: float = 2

    def __post_init__(self) -> None:
        _check_exponent(self.exponent)

    @property
    def name(self) -> str:
        return "voltage_limits" if self.own_limits else "voltage"

    def severity(self, states: States) -> np.ndarray:
        if self.exponent == 2:
            return _VOLTAGE_SCALE * states._figure("voltage_limits" if self.own_limits else "voltage_band")
        low, high = states.vm_limits_pu.T if self.own_limits else states.band_pu
        outside = np.maximum(low - states.vm_pu, states.vm_pu - high)
        least, greatest = states._monitor.vm_thresholds.T
        counts = (
            (states.vm_pu < least) | (states.vm_pu > greatest) if self.own_limits else outside > VM_MARGIN_PU
        )
        return _VOLTAGE_SCALE * (np.where(counts, outside, 0) ** self.exponent).sum(axis=1)


@dataclass(frozen=True)
class ViolationIndex:
    """ "flow_loading" plus "voltage_limits", which is zero exactly when nothing is violated."""

    name: str = "violations"

    def severity(self, states: States) -> np.ndarray:
        return FlowIndex("loading").severity(states) + VoltageIndex(own_limits=True).severity(states)
