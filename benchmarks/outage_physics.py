"""What Q limits, redispatch and regulators add to the time of an N-1 run, on one core.

Run it as `python benchmarks/outage_physics.py [limits kinds diverging open_load_flow regulators]`.
"""

import warnings

import numpy as np
import pandapower.networks as pn

import pp_security as pps
from _measure import matpower_case, reference_data, run_parts, timed

warnings.simplefilter("ignore")
GRIDS = ("case1354pegase", "case_ACTIVSg2000", "case9241pegase", "case_ACTIVSg10k")
FLOWS = {
    "released": {"enforce_q_lims": True, "release_q_lims": True},
    "not released": {"enforce_q_lims": True},
    "realistic": "realistic",
}
MOST_OUTAGES = 3300


def _sample(grid, table):
    """Every n-th element, so that a run on the largest grids takes seconds."""
    rows = grid.net[table].index[grid.net[table].in_service]
    return [((table, int(index)),) for index in rows[:: -(-len(rows) // MOST_OUTAGES)]]


def _per_case(grid, outages, flow):
    pps.contingencies(grid, outages=outages[:1], flow=flow)
    repeats = 3 if grid.n_nodes < 5000 else 1
    _, seconds = timed(lambda: pps.contingencies(grid, outages=outages, flow=flow), repeats)
    return seconds / len(outages)


def limits():
    """Line outages. The target is 3 times the time without limits."""
    for name in GRIDS:
        grid = pps.Grid(matpower_case(name))
        lines = _sample(grid, "line")
        free = _per_case(grid, lines, "runpp")
        times = ", ".join(f"{how} {_per_case(grid, lines, flow) / free:.1f}" for how, flow in FLOWS.items())
        print(f"  {name}: {1 / free:,.0f} a second without limits; in times that time: {times}")


def kinds():
    """With flow="realistic", in times a line outage. The targets are 2 for a generator and 5 for a busbar."""
    for name in GRIDS:
        grid = pps.Grid(matpower_case(name))
        line, gen, bus = (
            _per_case(grid, _sample(grid, table), "realistic") for table in ("line", "gen", "bus")
        )
        print(
            f"  {name}: {1 / line:,.0f} lines a second; generator {gen / line:.1f}, busbar {bus / line:.1f}"
        )


def diverging():
    """What a case without a solution costs, in cases that solve."""
    for name in ("case1354pegase", "case9241pegase"):
        grid = pps.Grid(matpower_case(name))
        cases = pps.contingencies(grid, flow="realistic").cases
        failing, solved = list(cases.outage[~cases.converged]), sorted(cases.outage[cases.converged])[:1000]
        fixed = _per_case(grid, solved[:1], "realistic")
        bad, good = (_per_case(grid, some, "realistic") - fixed / len(some) for some in (failing, solved))
        print(f"  {name}: each of {len(failing)} costs {bad / good:.0f}")


def open_load_flow():
    """Line outages with Q limits that are released, at a tolerance of 1e-8 pu."""
    import pypowsybl
    from pypowsybl.network.impl.pandapower_converter import convert_from_pandapower

    net = pn.case1354pegase()
    grid, theirs = pps.Grid(net), convert_from_pandapower(net)
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=True,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-8"},
    )
    lines = theirs.get_lines().index[::4].tolist()

    def run():
        analysis = pypowsybl.security.create_analysis()
        analysis.add_single_element_contingencies(lines)
        return analysis.run_ac(theirs, parameters)

    results = run().post_contingency_results.values()
    n_solved = sum(result.status.name == "CONVERGED" for result in results)
    peer = timed(run)[1] / len(lines)
    ours = _per_case(grid, _sample(grid, "line"), FLOWS["released"])
    pypowsybl.loadflow.run_ac(theirs, parameters)
    buses = theirs.get_buses().join(theirs.get_voltage_levels()["nominal_v"], on="voltage_level_id")
    vm_pu = pps.power_flow(grid, flow=FLOWS["released"]).bus.vm_pu
    difference = np.abs(np.sort(buses.v_mag / buses.nominal_v) - np.sort(vm_pu)).max()
    print(
        f"  case1354pegase: {1 / ours:,.0f} a second against {1 / peer:,.0f}, which solved {n_solved} of "
        f"{len(lines)}: {peer / ours:.0f} times (target 100). Intact voltages agree to {difference:.0e} pu"
    )


def regulators():
    """Files whose taps, banks and remote controls act, with flow="realistic"."""
    for name in ("ACTIVSg2000.raw", "730.pwf"):
        path = reference_data() / "real-files" / name
        grid = pps.Grid(pps.read_net(path))
        lines = _sample(grid, "line")[::4]
        frozen = {**FLOWS["released"], "balance": "max_p_mw", "islands": "live"}
        still, remote, acting = (
            _per_case(grid, lines, {**frozen, "regulate": kinds}) for kinds in (False, ["remote"], True)
        )
        print(
            f"  {path.name}, {len(grid.regulators)} regulators: {1 / still:,.0f} lines a second with none "
            f"acting, {1 / remote:,.0f} with remote control, and {1 / acting:,.0f} with all"
        )


if __name__ == "__main__":
    run_parts(limits, kinds, diverging, open_load_flow, regulators)
