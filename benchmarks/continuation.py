"""Continuation and power flow beside lightsim2grid and runpp: net in, result out, warm, on one core.

Run it as `python benchmarks/continuation.py [peer q_limits large outages power_flow memory first_use]`.
"""

import tempfile
import warnings

import pandapower.networks as pn

import pp_security as pps
from _measure import best_seconds, in_fresh_process, matpower_case, run_parts, runpp_seconds
from pp_security_contingency import check_margins


def peer():
    from lightsim2grid.continuationPowerflow import run_cpf
    from lightsim2grid.network import init_from_pandapower

    def theirs(net):
        with warnings.catch_warnings(action="ignore"):
            return run_cpf(init_from_pandapower(net), adapt_step=True).lam_max + 1

    for name, target in (("case1354pegase", 5), ("case9241pegase", 15)):
        net = getattr(pn, name)()
        ours = best_seconds(lambda net=net: pps.cpf(net, enforce_q_lims=False))
        peer_seconds = best_seconds(lambda net=net: theirs(net), repeats=3)
        print(
            f"  {name}: {1e3 * ours:.0f} ms against {1e3 * peer_seconds:.0f} ms, "
            f"{peer_seconds / ours:.1f} times faster (target {target}); "
            f"nose {pps.cpf(net, enforce_q_lims=False).max_loading:.5f} "
            f"against {theirs(net):.5f}"
        )


def q_limits():
    for name, target in (("case2869pegase", " (target 10)"), ("case9241pegase", "")):
        net = getattr(pn, name)()
        ours = best_seconds(lambda net=net: pps.cpf(net))
        print(f"  {name}: {1e3 * ours:.0f} ms, {ours / runpp_seconds(net):.1f} runpp calls{target}")


def large():
    for name in ("case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        net = matpower_case(name)
        without, limited, realistic = (
            best_seconds(lambda net=net, options=options: pps.cpf(net, **options), repeats=1)
            for options in ({"enforce_q_lims": False}, {}, {"flow": "realistic"})
        )
        result = pps.cpf(net)
        n_events = (result.events.point > 0).sum()
        print(
            f"  {name}: {without:.2f} s without Q limits; {limited / without:.1f} times that with them, and "
            f"{realistic / without:.1f} with flow='realistic' (target 6); multiplier "
            f"{result.max_loading:.7f}, {n_events:,} events at {len(result.curve)} points"
        )
    code = f"import _measure, pp_security as pps; pps.cpf(_measure.matpower_case({name!r}))\n"
    peak = in_fresh_process(f"{code}print(_measure.peak_mb())")
    print(f"  {name}: {float(peak):.0f} MB for the whole process (target 1,500)")


def outages():
    """Whether each single outage keeps 4 %, and the five lowest margins, beside the N-1 run."""
    options = {"flow": "realistic", "elements": ["default", "generator"], "n_jobs": 1, "progress": False}
    # The first run only warms the caches.
    for run, name in enumerate(("case_ACTIVSg500", "case_ACTIVSg2000", "case_ACTIVSg10k")):
        grid = pps.Grid(matpower_case(name))
        singles = pps.contingencies(grid, **options)
        found = check_margins(pps.Solver(grid, flow="realistic"), singles, 4.0, n_jobs=1, max_seconds=90)
        if run:
            print(
                f"  {name}: {len(found.cases):,} outages in {singles.seconds:.1f} s, their margins in "
                f"{found.seconds / singles.seconds:.1f} times that; {found.cases.traced.sum()} are exact"
            )


def power_flow():
    for name in ("case118", "case1354pegase", "case9241pegase"):
        net = getattr(pn, name)()
        solver, load, factors = pps.Solver(net), net.load.p_mw.idxmax(), iter([1.0, 1.02] * 50)

        def again(solver=solver, load=load, p_mw=net.load.p_mw[load], factors=factors):
            solver.set_power("load", load, p_mw=p_mw * next(factors))
            solver.solve()

        whole, change = best_seconds(lambda net=net: pps.power_flow(net)), best_seconds(again, 20)
        print(
            f"  {name}: {1e3 * whole:.1f} ms, a change {1e3 * change:.2f} ms, "
            f"runpp {1e3 * runpp_seconds(net):.0f} ms"
        )


def memory():
    code = "import _measure, pp_security as pps, pandapower.networks as pn; net = pn.case9241pegase()\n"
    for limits in (False, True):
        peak = in_fresh_process(f"{code}pps.cpf(net, enforce_q_lims={limits}); print(_measure.peak_mb())")
        print(f"  case9241pegase, Q limits {limits}: {float(peak):.0f} MB for the whole process (target 500)")


def first_use():
    code = (
        "import time, pp_security as pps; net = pps.cases.load('ieee14')\n"
        "start = time.perf_counter(); pps.cpf(net); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (float(in_fresh_process(code, NUMBA_CACHE_DIR=cache)) for _ in range(2))
    print(f"  compiling: {cold:.1f} s (target 30); in the next process: {cached:.1f} s")


if __name__ == "__main__":
    run_parts(peer, q_limits, large, outages, power_flow, memory, first_use)
