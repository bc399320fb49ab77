"""The result of a capacitor study."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security import OptionError, Result
from pp_security.errors import listing
from pp_security.net_tables import require_net
from pp_security.result import new_axes
from pp_security_capacitors._plot import plot_profiles
from pp_security_capacitors._shunts import shunt_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CapacitorResult(Result):
    """A plan, with voltages, losses and costs from `runpp`. Levels are numbered from 0 in the order given.

    Attributes:
        plan: By bus: `banks`, `bank_mvar`, `mvar`, `switched`, `investment`, and the banks connected at each
            level, `step_0`, `step_1` and so on. If nothing feasible was found, it is the nearest plan.
        levels: The levels, each with the `mvar` connected, `loss_mw`, `min_vm_pu`, `max_vm_pu` and
            `max_loading_percent`. The same four under `base_` are those without the plan.
        violations: The limits that the plan breaks, worst first: `level`, `element`, `element_index`, `kind`,
            `value`, `limit`, `excess_pu`.
        bus: Each bus's band, and its voltage at each level: `vm_pu_0` with the plan, `base_vm_pu_0` without.
        steps: With profiles, each step under the plan: whether it is `feasible`, its extremes, and the
            `level` whose banks are connected.
        history: The improvements of the search.
        generations: Its best, mean and worst plan by generation, for `pp_security.search.plot_generations`.
        total_cost: The yearly cost: `energy_cost`, and `investment` times the capital recovery factor.
        base_cost: The yearly cost with no new bank.
        savings: The difference. It is negative where banks are needed for the limits and do not pay.
        energy_cost: The yearly price of the losses.
        investment: The price of the banks, sites and switches.
        objective: The value that the search minimised.
        feasible: Whether `runpp` finds every limit kept at every level, and every step keeps them too.
        base_feasible: The same with no new bank.
        verified: Whether `runpp` solved every level, and agrees with the search's own power flow.
        proven: Whether every allowed plan was tried.
        partial: Whether Ctrl-C cut the search short.
        power_flow: "sweep" or "newton".
        heaviest_level: The level with the most load.
        stop_reason: Why the search ended; None for a plan that was given.
        n_evaluated: How many plans it solved.
        seconds: Its wall time.
    """

    plan: pd.DataFrame
    levels: pd.DataFrame
    violations: pd.DataFrame
    bus: pd.DataFrame
    history: pd.DataFrame
    total_cost: float
    base_cost: float
    savings: float
    energy_cost: float
    investment: float
    objective: float
    feasible: bool
    base_feasible: bool
    verified: bool
    proven: bool
    partial: bool
    power_flow: str
    heaviest_level: int
    stop_reason: str | None
    n_evaluated: int
    seconds: float
    _profile_order: pd.Index
    _bank_model: str
    _max_banks: int
    _plan_number: int
    steps: pd.DataFrame = field(default_factory=pd.DataFrame)
    generations: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def insecure(self) -> bool:
        """True if the plan does not meet the limits."""
        return not self.feasible

    def summary(self) -> str:
        """The plan, its cost, and how far it can be trusted."""
        return "\n".join([*self._finding(), *self._notes(), *self._standing()])

    def _finding(self) -> Iterator[str]:
        plan = self.plan
        what = "no new bank"
        if len(plan):
            what = (
                f"{plan.mvar.sum():.6g} Mvar at {'bus' if len(plan) == 1 else 'buses'} {listing(plan.index)} "
                f"(banks: {plan.banks.sum()}, switched sites: {plan.switched.sum()})"
            )
        if self.violations.empty and len(self.steps) and not self.steps.feasible.all():
            yield f"The plan meets the limits at its levels, but not at every step: {what}."
        elif self.violations.empty:
            yield f"Plan: {what}."
        else:
            if self.stop_reason is None:
                yield f"The plan does not meet the limits: {what}."
            else:
                verdict = (
                    "No plan meets the limits" if self.proven else "No plan that meets the limits was found"
                )
                yield f"{verdict}. The nearest: {what}."
            worst = self.violations.iloc[0]
            yield (
                f"Violations: {len(self.violations)}. The worst is {worst.element} {worst.element_index} "
                f"at level {worst.level}, with {worst.value:.5g} against {worst.kind} = {worst.limit:g}."
            )
        broken = "" if self.base_feasible or plan.empty else ", where limits are broken"
        yield (
            f"Yearly cost {self.total_cost:,.2f}, against {self.base_cost:,.2f} as the net stands{broken}. "
            f"Investment {self.investment:,.2f}."
        )

    def _notes(self) -> Iterator[str]:
        if self.stop_reason is not None and len(full := self.plan.index[self.plan.banks == self._max_banks]):
            yield f"max_banks={self._max_banks} binds at bus {listing(full)}; more may do better."
        loading = self.levels.max_loading_percent.max()
        if loading > 100 and not (self.violations.kind == "max_loading_percent").any():
            yield f"A branch is loaded to {loading:.1f} %; max_loading_percent sets a limit on that."
        if self._bank_model == "constant_q" and len(self.plan):
            yield "These are constant-Q figures. Real banks, which apply writes, give less below 1 pu."

    def _standing(self) -> Iterator[str]:
        levels = self.levels
        if (unsolved := levels.loss_mw.isna()).any():
            yield f"NOT confirmed: runpp does not converge at level {listing(levels.index[unsolved])}."
        else:
            differs = (
                "" if self.verified else " It differs from the search's power flow; the figures are runpp's."
            )
            yield (
                "Checked with runpp on a copy of the net at every level: voltages from "
                f"{levels.min_vm_pu.min():.4f} to {levels.max_vm_pu.max():.4f} pu.{differs}"
            )
        if len(steps := self.steps):
            yield (
                f"Checked on all {len(steps):,} steps of the profiles: {(~steps.feasible).sum():,} break a "
                f"limit; voltages from {steps.min_vm_pu.min():.4f} to {steps.max_vm_pu.max():.4f} pu."
            )
        if self.stop_reason is not None:
            standing = "Interrupted" if self.partial else "Proven best" if self.proven else "Not proven best"
            is_cut = self.stop_reason in ("max_evaluations", "max_seconds")
            until = f", until {self.stop_reason}" if is_cut else ""
            yield (
                f"{standing}: {self.options['optimizer']}, seed {self.options['seed']}, "
                f"{self.n_evaluated:,} plans solved by "
                f"{self.power_flow} in {self.seconds:.3g} s{until}."
            )

    def plot(self, ax: Axes | None = None, *, level: int | None = None) -> Axes:
        """The voltage profiles before and after, at one level or at up to five from lightest to heaviest."""
        chosen = None if level is None else self._level(level)
        return plot_profiles(self, self._profile_order, new_axes(ax), chosen)

    def changes(self, net: pandapowerNet, *, level: int | None = None) -> Mapping[str, Any]:
        """`net.shunt` with a row for each site."""
        return {"shunt": shunt_table(net, self.plan, self._plan_number, self._level(level))}

    def apply(self, net: pandapowerNet, *, level: int | None = None) -> None:
        """Write the banks as `shunt` rows, at the steps of `level`, by default the heaviest.

        Loads stay as they are. Applying again, or another plan for the same net, replaces these rows.
        """
        require_net(net)
        net.update(self.changes(net, level=level))

    def _level(self, level: int | None) -> int:
        if level is None:
            return self.heaviest_level
        if (
            isinstance(level, bool)
            or not isinstance(level, numbers.Integral)
            or level not in self.levels.index
        ):
            raise OptionError(f"level must be a whole number from 0 to {len(self.levels) - 1}, not {level!r}")
        return int(level)
