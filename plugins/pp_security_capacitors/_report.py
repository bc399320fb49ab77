"""From a plan and its check to the study's result."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security.errors import listing, warn
from pp_security.limits import Limits
from pp_security.search import SearchResult
from pp_security_capacitors._evaluation.check import RunppCheck, Solved
from pp_security_capacitors._evaluation.objectives import Outcomes
from pp_security_capacitors._inputs.banks import Banks
from pp_security_capacitors._inputs.limits import band_of
from pp_security_capacitors._inputs.sites import along_the_feeders
from pp_security_capacitors._result import CapacitorResult
from pp_security_capacitors._shunts import next_plan_number

# Wider than the tolerances of the two power flows, and far below any measurement.
_MARGIN_PU, _AGREEMENT_PU, _AGREEMENT_SHARE = 1e-7, 1e-5, 1e-4


def report(
    plan: pd.DataFrame,
    banks: Banks,
    check: RunppCheck,
    outcomes: Outcomes,
    objective: float,
    power_flow: str,
    search: SearchResult | None,
) -> CapacitorResult:
    """Every voltage, loss and cost in it comes from `runpp`."""
    before, after = check.before_and_after(plan)
    levels = check.levels.assign(mvar=outcomes.mvar[0].sum(axis=0), **_figures(after, ""))
    levels = levels.assign(**_figures(before, "base_"))
    price_per_mw = (levels.hours * levels.energy_price_per_mwh).to_numpy()
    energy_cost, base_cost = float(price_per_mw @ after.loss_mw), float(price_per_mw @ before.loss_mw)
    investment = float(plan.investment.sum())
    total_cost = energy_cost + outcomes.capital_recovery_factor * investment
    violations = _violations(after, check.limits)
    voltages = {"vm_pu": after.vm_pu, "base_vm_pu": before.vm_pu}
    bus = pd.concat([band_of(check.limits), *(v.add_prefix(f"{k}_") for k, v in voltages.items())], axis=1)
    return CapacitorResult(
        study="place_capacitors",
        options={"optimizer": search.optimizer, "seed": search.seed} if search else {},
        plan=plan,
        levels=levels,
        violations=violations,
        bus=bus,
        history=search.history if search else pd.DataFrame(),
        generations=search.generations if search else pd.DataFrame(),
        total_cost=total_cost,
        base_cost=base_cost,
        savings=base_cost - total_cost,
        energy_cost=energy_cost,
        investment=investment,
        objective=objective,
        feasible=violations.empty and bool(np.isfinite(after.loss_mw).all()),
        base_feasible=_violations(before, check.limits).empty and bool(np.isfinite(base_cost)),
        verified=_agrees(levels, outcomes),
        proven=bool(search and search.proven),
        partial=bool(search and search.partial),
        power_flow=power_flow,
        heaviest_level=int(banks.order[-1]),
        stop_reason=search.stop_reason if search else None,
        n_evaluated=search.n_evaluated if search else 1,
        seconds=search.seconds if search else 0.0,
        _profile_order=along_the_feeders(check.grid),
        _bank_model=check.bank_model,
        _max_banks=banks.max_banks,
        _plan_number=next_plan_number(check.grid.net),
    )


def _figures(solved: Solved, prefix: str) -> dict[str, np.ndarray]:
    return {
        f"{prefix}loss_mw": solved.loss_mw,
        f"{prefix}min_vm_pu": solved.vm_pu.min().to_numpy(),
        f"{prefix}max_vm_pu": solved.vm_pu.max().to_numpy(),
        f"{prefix}max_loading_percent": solved.loading_percent.max().to_numpy(dtype=float),
    }


def _violations(solved: Solved, limits: Limits) -> pd.DataFrame:
    """A row for each limit that is broken at each level, the worst first."""
    buses = [("bus", bus) for bus in solved.vm_pu.index]
    loading_limit = np.full(len(solved.loading_percent), limits.switch_percent)
    rules = [
        ("min_vm_pu", buses, solved.vm_pu, limits.vm_pu[:, 0], -1.0),
        ("max_vm_pu", buses, solved.vm_pu, limits.vm_pu[:, 1], 1.0),
        ("max_loading_percent", solved.loading_percent.index, solved.loading_percent, loading_limit, 0.01),
    ]
    rows = []
    for kind, elements, table, limit, per_unit in rules:
        values = table.to_numpy()
        excess = (values - limit[:, None]) * per_unit
        for row, level in np.argwhere(excess > _MARGIN_PU):
            rows.append((level, *elements[row], kind, values[row, level], limit[row], excess[row, level]))
    types = {"level": "int64", "element": object, "element_index": "int64", "kind": object}
    types |= dict.fromkeys(("value", "limit", "excess_pu"), "float64")
    violations = pd.DataFrame(rows, columns=list(types)).astype(types)
    return violations.sort_values("excess_pu", ascending=False, kind="stable", ignore_index=True)


def _agrees(levels: pd.DataFrame, outcomes: Outcomes) -> bool:
    """Whether runpp found what the search saw. It warns if not."""
    if (unsolved := levels.loss_mw.isna()).any():
        warn(f"runpp does not converge with the plan at level {listing(levels.index[unsolved])}")
        return False
    same = np.isclose(levels.loss_mw, outcomes.loss_mw[0], rtol=_AGREEMENT_SHARE, atol=1e-7)
    for name in ("min_vm_pu", "max_vm_pu"):
        same &= np.abs(levels[name].to_numpy() - getattr(outcomes, name)[0]) < _AGREEMENT_PU
    if not same.all():
        level = int(np.argmin(same))
        warn(
            f"runpp and the search's power flow differ at level {level}: losses of "
            f"{levels.loss_mw[level]:.6g} against {outcomes.loss_mw[0, level]:.6g} MW. "
            "The result has runpp's figures"
        )
    return bool(same.all())
