"""Random grids in which many units meet their Q limits close together."""

import numpy as np
import pandapower as pp

from pp_security.readers import empty_net


def many_units(seed, side=7, *, spurs=6):
    """A square mesh at 100 kV, with a unit behind a step-up reactance at most buses, and some radial spurs.

    Set points differ, so that some units start at their lower limit. Some spurs have a load and a unit.
    """
    rng, net, n = np.random.default_rng(seed), empty_net(sn_mva=100), side * side
    mesh = pp.create_buses(net, n, 100.0).reshape(side, side)

    def join(first, second, least_ohm, most_ohm):
        x_ohm = rng.uniform(least_ohm, most_ohm, len(first))
        pp.create_lines_from_parameters(net, first, second, 1.0, x_ohm / 8, x_ohm, 200.0, 10.0)

    first, second = np.append(mesh[:-1], mesh[:, :-1]), np.append(mesh[1:], mesh[:, 1:])
    join(first, second, 4, 20)
    ends = pp.create_buses(net, spurs, 100.0)
    join(rng.choice(n, spurs), ends, 10, 40)
    loaded = np.append(mesh, ends)
    p_mw = rng.uniform(5, 40, len(loaded))
    pp.create_loads(net, loaded, p_mw, p_mw * rng.uniform(0, 0.4, len(loaded)))

    fed = rng.choice(loaded, 3 * len(loaded) // 4, replace=False)
    terminals = pp.create_buses(net, len(fed), 100.0)
    join(fed, terminals, 5, 25)
    output = rng.uniform(0.2, 1.8, len(fed))
    output *= 0.97 * p_mw.sum() / output.sum()
    limits = {
        "min_q_mvar": -output * rng.uniform(0, 0.3, len(fed)),
        "max_q_mvar": output * rng.uniform(0.1, rng.uniform(0.7, 3), len(fed)),
        "max_p_mw": output * rng.uniform(1.0, 1.5, len(fed)),
    }
    pp.create_gens(net, terminals, output, rng.uniform(0.99, 1.05, len(fed)), **limits)
    pp.create_gen(net, mesh[side // 2, side // 2], 0.0, 1.02, slack=True, max_p_mw=200.0)
    return net
