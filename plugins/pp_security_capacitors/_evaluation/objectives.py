"""What a plan is judged by, and the hook that adds other ways to judge it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_security import OptionError, PluginError, hookspec
from pp_security.registry import default_registry


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcomes:
    """What the power flows found for a batch of plans. Arrays have a row per plan; NaN where a flow failed.

    Attributes:
        levels: The load levels: `factor`, `hours`, `generation_factor`, `energy_price_per_mwh`.
        capital_recovery_factor: The share of the investment that is charged to one year.
        investment: The price of the banks, sites and switches.
        mvar: The rating connected, by plan, candidate bus and level.
        loss_mw: By plan and level, like the rest.
        min_vm_pu: The lowest bus voltage.
        max_vm_pu: The highest.
        deviation_pu: The root mean square of the voltages' distance from 1 pu.
        max_loading_percent: Of the most loaded line or transformer; 0 if none is rated.
        violation: The sum of all excesses over the limits, in per unit of voltage and of rating.
    """

    levels: pd.DataFrame
    capital_recovery_factor: float
    investment: np.ndarray
    mvar: np.ndarray
    loss_mw: np.ndarray
    min_vm_pu: np.ndarray
    max_vm_pu: np.ndarray
    deviation_pu: np.ndarray
    max_loading_percent: np.ndarray
    violation: np.ndarray

    @property
    def hours(self) -> np.ndarray:
        """The hours of each level."""
        return self.levels["hours"].to_numpy()

    @property
    def energy_cost(self) -> np.ndarray:
        """The yearly price of each plan's losses."""
        return (self.loss_mw * (self.hours * self.levels["energy_price_per_mwh"].to_numpy())).sum(axis=1)


Objective: TypeAlias = Callable[[Outcomes], ArrayLike]


class Hooks:
    @hookspec
    def register_capacitor_objectives(self) -> Iterable[Objective]:
        """Functions from `Outcomes` to one number per plan, the lower the better, chosen by their names."""
        return ()


def cost(outcomes: Outcomes) -> np.ndarray:
    """The yearly cost of losses and investment."""
    return outcomes.energy_cost + outcomes.capital_recovery_factor * outcomes.investment


def losses(outcomes: Outcomes) -> np.ndarray:
    """The yearly losses in MWh, whatever the price. Use it with a budget or a limit on sites."""
    return (outcomes.loss_mw * outcomes.hours).sum(axis=1)


def investment(outcomes: Outcomes) -> np.ndarray:
    """The price of the plan alone: the cheapest way to meet the limits."""
    return outcomes.investment


def voltage_deviation(outcomes: Outcomes) -> np.ndarray:
    """The root mean square distance from 1 pu, over the buses and the hours."""
    return np.sqrt(np.average(outcomes.deviation_pu**2, axis=1, weights=outcomes.hours))


BUILT_IN: tuple[Objective, ...] = (cost, losses, investment, voltage_deviation)


def find_objective(objective: str | Objective) -> Objective:
    found = default_registry().get("register_capacitor_objectives", objective, kind="capacitor objective")
    if not callable(found):
        raise OptionError(f"objective must be a name or a function of Outcomes, not {found!r}")
    return found


def judge(objective: Objective, outcomes: Outcomes) -> np.ndarray:
    """The objective's value for each plan."""
    answer = objective(outcomes)
    try:
        values = np.asarray(answer, dtype=float)
        if values.shape == outcomes.investment.shape:
            return values
    except (TypeError, ValueError):
        pass
    name = getattr(objective, "__name__", type(objective).__name__)
    raise PluginError(f"the objective {name!r} must return one number for each plan of the batch")


class Slopes(NamedTuple):
    """How an objective rises with what the guide models: losses and deviations by level, and investment."""

    per_mw: np.ndarray
    per_square_pu: np.ndarray
    per_money: float


def slopes_at(objective: Objective, one: Outcomes, loss_mw: float, money: float) -> Slopes:
    """By finite differences of the given sizes from the outcomes of one plan. A fall counts as no slope."""
    n, square_pu = len(one.levels), 1e-8
    steps = np.repeat([loss_mw, square_pu, money], [n, n, 1])
    moved = np.vstack([np.diag(steps), np.zeros(len(steps))])
    fields: dict[str, Any] = {
        name: np.broadcast_to(value, (len(moved), *value.shape[1:]))
        for name, value in vars(one).items()
        if isinstance(value, np.ndarray)
    }
    fields["loss_mw"] = one.loss_mw + moved[:, :n]
    fields["deviation_pu"] = np.sqrt(one.deviation_pu**2 + moved[:, n:-1])
    fields["investment"] = one.investment + moved[:, -1]
    values = judge(objective, dataclasses.replace(one, **fields))
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num((values[:-1] - values[-1]) / steps, posinf=0).clip(min=0)
    return Slopes(slopes[:n], slopes[n:-1], float(slopes[-1]))
