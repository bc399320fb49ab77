"""Each study on a grid ten times as large: MATPOWER's PEGASE cases of 1,354 and 13,659 buses."""

import warnings

import pp_security as pps
from _measure import best_seconds, matpower_case


def outages(net):
    return [("line", index) for index in net.line.index[:: len(net.line) // 400][:400]]


STUDIES = {
    "`power_flow`": pps.power_flow,
    "`cpf`, no Q limits": lambda net: pps.cpf(net, enforce_q_lims=False),
    "`cpf`": pps.cpf,
    "`qv_modes`, 20 modes": lambda net: pps.qv_modes(net, n_modes=20),
    "`voltage_areas`": pps.voltage_areas,
    "`contingencies`, 400 lines": lambda net: pps.contingencies(net, outages=outages(net)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pps.SecurityWarning)
    nets = [matpower_case(f"case{size}pegase") for size in (1354, 13659)]
    for name, study in STUDIES.items():
        small, large = (best_seconds(lambda net=net, study=study: study(net), 2) for net in nets)
        print(f"| {name} | {1e3 * small:,.0f} ms | {1e3 * large:,.0f} ms | {large / small:.1f} |", flush=True)
