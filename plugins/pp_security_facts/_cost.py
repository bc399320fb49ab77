"""Sizes, prices and the score."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pp_security import OptionError
from pp_security.errors import suggestion
from pp_security_dynamics import DynamicSystem, Trajectory
from pp_security_facts._objectives import require_amounts

Sizing: TypeAlias = Literal["peak", "final", "rating"]
ScoreForm: TypeAlias = Literal["norm", "linear"]

# Table 6.5 of the thesis, in thousands of reais. Converters cost 1.25 times as much as thyristors.
_PER_MVAR = {"svc": 295.85, "tcsc": 295.85, "statcom": 369.81, "sssc": 369.81}
_FIXED = {"svc": 34.84, "tcsc": 34.84, "statcom": 43.55, "sssc": 43.55}
# The thesis prices no fixed compensation. These shares of an SVC's price are ours; it says only that a series
# capacitor costs about twice as much as a shunt one.
_SHARE_OF_SVC = {"capacitor": 0.2, "reactor": 0.2, "series_capacitor": 0.4}
_PER_MVAR |= {device: round(share * _PER_MVAR["svc"], 2) for device, share in _SHARE_OF_SVC.items()}
_FIXED |= dict.fromkeys(_SHARE_OF_SVC, _FIXED["svc"])
_LEAST_SIZE_MVAR, _LEAST_SIZE_PER_LOAD = 20.0, 0.1


@dataclass(frozen=True, kw_only=True)
class Prices:
    """A device costs `per_mvar` times its size, and `fixed` on top. A type left out has the thesis's price.

    Args:
        per_mvar: By device type.
        fixed: By device type.
        currency: The unit's name, which also serves `budget` and `cost_divisor`.
        exchange_rate: The worth of one kBRL in that unit, which converts the thesis's prices. Without it,
            another currency needs prices of your own.
    """

    per_mvar: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    currency: str = "kBRL"
    exchange_rate: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.currency, str) or not self.currency.strip():
            raise OptionError(f"currency must be a name, such as 'kEUR', not {self.currency!r}")
        rate = self.exchange_rate
        if rate is not None and not (isinstance(rate, int | float) and 0 < rate < math.inf):
            raise OptionError(f"exchange_rate must be a positive number, not {rate!r}")
        if rate not in (None, 1) and self.currency == "kBRL":
            raise OptionError("exchange_rate needs the name of the currency, such as currency='kEUR'")
        for name, published in (("per_mvar", _PER_MVAR), ("fixed", _FIXED)):
            given = getattr(self, name)
            if not isinstance(given, Mapping):
                raise OptionError(
                    f"{name} must map device types to prices, such as {{'svc': 300}}, not {given!r}"
                )
            for device in given.keys() - published.keys():
                raise OptionError(
                    f"{name} has the unknown device {device!r}. {suggestion(device, published)}"
                )
            require_amounts(name, **given)
            if self.currency == "kBRL" or rate:
                converted = {device: price * (rate or 1) for device, price in published.items()}
                object.__setattr__(self, name, converted | dict(given))
            elif name == "fixed":
                # The thesis's figures mean nothing in another currency.
                object.__setattr__(self, name, dict.fromkeys(published, 0.0) | dict(given))

    def costs(self, devices: Sequence[str], sizes_mvar: ArrayLike) -> np.ndarray:
        """Each device's cost at its largest size. `sizes_mvar` may have a row for each disturbance."""
        for device in set(devices).difference(self.per_mvar):
            raise OptionError(
                f"the prices in {self.currency} have no per_mvar for {device!r}, nor an exchange_rate"
            )
        largest = np.atleast_2d(np.asarray(sizes_mvar, dtype=float)).max(axis=0)
        return largest * [self.per_mvar[d] for d in devices] + [self.fixed[d] for d in devices]


def least_size_mvar(system: DynamicSystem) -> float:
    """The smallest device that is built by default, scaled down for a small grid."""
    injections = system.grid.injections
    load_mw = np.maximum(-injections.power.real[injections.in_service], 0).sum() * system.grid.base_mva
    return float(min(_LEAST_SIZE_MVAR, _LEAST_SIZE_PER_LOAD * load_mw or _LEAST_SIZE_MVAR))


def sizes_mvar(run: Trajectory, sizing: Sizing) -> np.ndarray:
    """The size of each device that the run adds to the system's own."""
    system = run.scenario.system
    added = slice(len(system.devices), None)
    if sizing == "rating":
        return np.array([system.rating_mvar(device) for device in run.devices[added]])
    output = run.facts_q_mvar[run.window(run.scenario.cleared_s, math.inf), added]
    return np.abs(output[-1:] if sizing == "final" else output).max(axis=0, initial=0.0)


def plan_score(penalty: float, investment: float, cost_divisor: float, form: ScoreForm = "norm") -> float:
    """Delboni's FA: the penalty and `investment / cost_divisor`, joined by their norm or their sum."""
    cost = investment / cost_divisor
    return math.hypot(penalty, cost) if form == "norm" else penalty + cost
