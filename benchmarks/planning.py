"""The planning studies on one core, in CPU time beside their peers. The year needs the package simbench."""

import logging
import warnings

import numpy as np

import pp_security as pps
from _measure import best_seconds, matpower_case, peak_mb, run_parts, timed

FLOWS = ("runpp", "realistic")


def n1_seconds(net, flow):
    return best_seconds(lambda: pps.contingencies(net, flow=flow), 3)


def year():
    """Target: 1,000 times the rate of run_contingency in a loop, under 1 GB."""
    import simbench
    from pandapower.contingency import run_contingency

    net = simbench.get_simbench_net("1-HV-mixed--0-sw")
    pps.over_time(net, outages=[("line", 0)])
    result, seconds = timed(lambda: pps.over_time(net))
    peak, steps = peak_mb(), result.steps
    cases = {table: {"index": net[table].index.to_numpy()} for table in ("line", "trafo")}
    times, errors = [], []
    for position in np.linspace(0, len(steps) - 1, 4).astype(int):
        at_step = result.net_at(position=position)
        found, spent = timed(lambda own=at_step: run_contingency(own, cases))
        loading = max(np.nanmax(found[table]["max_loading_percent"]) for table in cases)
        row = steps.iloc[position]
        errors.append(
            (loading - row.max_loading_percent, np.nanmin(found["bus"]["min_vm_pu"]) - row.min_vm_pu)
        )
        times.append(spent)
    ratio = min(times) * len(steps) / seconds
    print(f"{len(steps):,} steps x {result.n_outages} outages: {seconds:.1f} s, peak {peak:.0f} MB")
    print(f"run_contingency: {min(times):.2f} s a step, so {ratio:,.0f} times its rate")
    print("greatest differences: {:.1e} points of loading, {:.1e} pu".format(*np.abs(errors).max(axis=0)))


def transfer():
    """Target: the time of 10 N-1 runs."""
    net = matpower_case("case_ACTIVSg2000")
    pps.transfer_limit(net, from_areas=[7], to_areas=[5], outages=[("line", 0)])
    for flow in FLOWS:
        unit = n1_seconds(net, flow)
        result, seconds = timed(lambda f=flow: pps.transfer_limit(net, from_areas=[7], to_areas=[5], flow=f))
        print(f"{flow}: {result.limit_mw:.1f} MW in {seconds:.1f} s, or {seconds / unit:.1f} x {unit:.2f} s")


def capacity():
    """Target: the time of 500 N-1 runs."""
    net = matpower_case("case_ACTIVSg500")
    for flow in FLOWS:
        unit = n1_seconds(net, flow)
        result, seconds = timed(lambda f=flow: pps.connection_capacity(net, flow=f))
        print(
            f"{flow}: {len(result.bus)} buses, {(result.bus.capacity_mw == 0).sum()} of them blocked, "
            f"in {seconds:.1f} s, or {seconds / unit:.0f} N-1 runs of {unit:.3f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    run_parts(year, transfer, capacity)
