"""The study: build the problem, search it, and check the plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pp_security import ConvergenceError, Grid, OptionError, study
from pp_security.flow import Flow, takes_flow
from pp_security.limits import Limit
from pp_security.parallel import worker_count
from pp_security.search import Optimizer, Stop, find_optimizer, minimize, require_whole, resolve_seed
from pp_security_capacitors._evaluation.objectives import Objective
from pp_security_capacitors._inputs.clusters import ProfileLevels
from pp_security_capacitors._inputs.levels import PEAK_ALL_YEAR, Levels
from pp_security_capacitors._over_profiles import plan_over_profiles
from pp_security_capacitors._result import CapacitorResult
from pp_security_capacitors._search.problem import BankModel, CapacitorProblem, PowerFlow
from pp_security_planning import ProfilesOption, grid_for, read_profiles

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Most searches end by themselves within a tenth of this. It bounds those that keep finding tiny gains.
AUTO_EVALUATIONS = 30_000


@study
@takes_flow()
def place_capacitors(
    net: pandapowerNet | Grid,
    *,
    levels: Levels = PEAK_ALL_YEAR,
    profiles: ProfilesOption | None = None,
    n_clusters: int = 6,
    bank_mvar: float | Sequence[float] = 0.3,
    bank_cost: float | Sequence[float] = 900.0,
    site_cost: float = 1000.0,
    switch_cost: float = 300.0,
    energy_price_per_mwh: float = 60.0,
    capital_recovery_factor: float = 1.0,
    min_vm_pu: Limit = "net",
    max_vm_pu: Limit = "net",
    max_loading_percent: float | None = None,
    candidates: Sequence[int] | None = None,
    forbidden: Sequence[int] | None = None,
    max_banks: int = 10,
    max_sites: int | None = None,
    budget: float | None = None,
    bank_model: BankModel = "shunt",
    enforce_q_lims: bool = False,
    flow: Flow = None,
    power_flow: PowerFlow = "auto",
    objective: str | Objective = "cost",
    optimizer: str | Optimizer = "auto",
    guided: bool = True,
    far_moves: bool = True,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CapacitorResult:
    """Choose fixed and switched capacitor banks for the least yearly cost of losses and equipment.

    The limits must hold at every load level. The plan is checked with `runpp` on a copy of the net. If no
    plan that meets the limits is found, the result says so and holds the nearest.

    Args:
        net: A net or a `Grid`. Its own shunts stay as they are.
        levels: Pairs of (load factor, hours a year). Or a table or a CSV or xlsx file with the columns
            `factor` and `hours`, and optionally `generation_factor` and `energy_price_per_mwh`.
        profiles: In place of `levels`, profiles that stand for a year, as in over_time: frames, a file, or
            "net". They are clustered into levels, and the plan is checked on every step.
        n_clusters: How many levels the usual steps make. The extreme steps are levels besides.
        bank_mvar: The rating of one bank at its bus's nominal voltage, or several. A site takes one size.
        bank_cost: The price of one bank, or of one of each size.
        site_cost: The price of each bus that gets banks.
        switch_cost: The extra price of a site whose step differs between levels.
        energy_price_per_mwh: The price of losses.
        capital_recovery_factor: The share of the investment that is charged to one year.
        min_vm_pu: The lowest voltage allowed. "net" is each bus's own, or else 0.93; None is no limit.
        max_vm_pu: The highest, likewise, or else 1.05.
        max_loading_percent: A limit for the rated branches and breakers. By default loading is only reported.
        candidates: The buses that may get banks; by default all.
        forbidden: Buses that may not.
        max_banks: The most banks at one site.
        max_sites: The most sites.
        budget: The most to invest.
        bank_model: "shunt" gives Q in proportion to the voltage squared, as real banks do. "constant_q" is
            for comparing with the literature.
        enforce_q_lims: Hold generators at their Q limits.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions.
        power_flow: "auto" sweeps radial feeders, and uses Newton's method for meshed grids or PV buses.
        objective: "cost", "losses", "investment", "voltage_deviation", a plugin's, or a function.
        optimizer: A name such as "brkga", or an object. "auto" tries every plan if there are few.
        guided: Let a local search begin with the moves that a local model of the grid favours.
        far_moves: Let it also try a site at every bus, where the guide does not stand in for that. Without
            this and `guided`, it has Yamamoto's three moves alone, as in the published "brkga".
        max_evaluations: The most plans to solve. With no limit given, "auto" stops at 30,000.
        max_seconds: A limit on the search's time.
        seed: It fixes the result. By default one is drawn and recorded.
        n_jobs: Threads for large batches of plans; -1 for every core.
        progress: Whether to draw a bar. By default it appears in a terminal or notebook.
    """
    method, seed = find_optimizer(optimizer), resolve_seed(seed)
    if max_evaluations is None and max_seconds is None and optimizer == "auto":
        max_evaluations = AUTO_EVALUATIONS
    stop = Stop(max_evaluations=max_evaluations, max_seconds=max_seconds)
    worker_count(n_jobs)
    if profiles is not None and (levels is not PEAK_ALL_YEAR or bank_model != "shunt"):
        raise OptionError("profiles cannot be combined with levels, or with bank_model='constant_q'")
    require_whole(1, n_clusters=n_clusters)
    read = None if profiles is None else read_profiles(net, profiles)
    grid = Grid.of(net) if read is None else grid_for(net, read)

    def search(own: Levels | ProfileLevels) -> CapacitorResult:
        problem = CapacitorProblem(
            grid,
            levels=own,
            bank_mvar=bank_mvar,
            bank_cost=bank_cost,
            site_cost=site_cost,
            switch_cost=switch_cost,
            energy_price_per_mwh=energy_price_per_mwh,
            capital_recovery_factor=capital_recovery_factor,
            min_vm_pu=min_vm_pu,
            max_vm_pu=max_vm_pu,
            max_loading_percent=max_loading_percent,
            candidates=candidates,
            forbidden=forbidden,
            max_banks=max_banks,
            max_sites=max_sites,
            budget=budget,
            bank_model=bank_model,
            flow=flow,
            power_flow=power_flow,
            objective=objective,
            guided=guided,
            far_moves=far_moves,
        )
        found = minimize(
            problem,
            method,
            stop=stop,
            seed=seed,
            keep=1,
            n_jobs=n_jobs,
            progress=progress,
            description="Capacitors",
        )
        if found.vector is None:
            if found.partial:
                raise KeyboardInterrupt
            raise ConvergenceError(
                "no plan could be scored: its power flow failed, or the objective was not finite"
            )
        return problem.result(found)

    if read is None:
        return search(levels)
    limits = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu, "max_loading_percent": max_loading_percent}
    result = plan_over_profiles(grid, read, n_clusters, search, flow=flow, **limits)
    return replace(result, options={**result.options, "profiles": read.name})
