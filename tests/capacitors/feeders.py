"""Seeded random feeders, and an exact optimum for them that shares no code with the plugin."""

import itertools

import numpy as np
import pandapower as pp

from pp_security.readers import empty_net

KV = 12.66
HOURS = (1000, 6760, 1000)
PUBLISHED_LEVELS = {
    "feeder34": list(zip((0.6, 0.8, 1.1), HOURS, strict=True)),
    "feeder136": list(zip((0.6, 1.0, 1.5), HOURS, strict=True)),
}


def random_feeder(n_buses, seed, *, load_mw=4.0, drop_pu=0.06, ties=0):
    """A tree of lines below bus 0 whose voltage falls by about `drop_pu`; `ties` more lines mesh it."""
    rng = np.random.default_rng(seed)
    parent = np.array([bus - 1 if rng.random() < 0.75 else rng.integers(bus) for bus in range(1, n_buses)])
    p_mw = rng.exponential(1.0, n_buses - 1)
    p_mw *= load_mw / p_mw.sum()
    q_mvar = p_mw * rng.uniform(0.3, 0.9, n_buses - 1)
    r_ohm = rng.uniform(0.2, 1.8, n_buses - 1)
    x_ohm = r_ohm * rng.uniform(0.5, 2.0, n_buses - 1)
    flow, drop = np.append(0, p_mw + 1j * q_mvar), np.zeros(n_buses)
    for line in reversed(range(n_buses - 1)):
        flow[parent[line]] += flow[line + 1]
    for line in range(n_buses - 1):
        drop[line + 1] = (
            drop[parent[line]] + r_ohm[line] * flow[line + 1].real + x_ohm[line] * flow[line + 1].imag
        )
    km = drop_pu * KV**2 / drop.max()

    net = empty_net()
    buses = pp.create_buses(net, n_buses, KV)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, buses[1:], p_mw, q_mvar)
    pp.create_lines_from_parameters(net, parent, buses[1:], km, r_ohm, x_ohm, 0.0, 1.0)
    for _ in range(ties):
        pp.create_line_from_parameters(
            net, *rng.choice(n_buses, 2, replace=False), 3 * km, 1.0, 1.0, 0.0, 1.0
        )
    return net


def random_options(net, seed):
    """Three levels, prices over a wide range, and a band that often binds and sometimes cannot hold."""
    rng = np.random.default_rng([seed, 1])
    factors = rng.uniform((0.2, 0.6, 1.1), (0.5, 1.0, 1.5))
    lowest = _Flow(net).solve(factors[-1], np.zeros((1, len(net.bus))), 2)[1].min()
    return {
        "levels": list(zip(factors.tolist(), rng.uniform(500, 4000, 3).round().tolist(), strict=True)),
        "bank_mvar": float(rng.choice([0.15, 0.3, 0.45])),
        "bank_cost": float(rng.integers(100, 1500)),
        "site_cost": float(rng.integers(0, 1500)),
        "switch_cost": float(rng.integers(0, 800)),
        "energy_price_per_mwh": float(rng.integers(30, 150)),
        "min_vm_pu": lowest + (1 - lowest) * rng.uniform(-0.1, 0.6),
        "max_vm_pu": rng.uniform(1.0, 1.02),
        "bank_model": str(rng.choice(["shunt", "constant_q"])),
    }


def small_case(seed):
    """A feeder of 6 to 30 buses, one in four meshed, with few enough candidates and banks for `optimum`."""
    rng = np.random.default_rng([seed, 2])
    n_candidates, max_banks = [(5, 7), (6, 4), (7, 3), (9, 2)][seed % 4]
    n_buses = int(rng.integers(n_candidates + 1, 31))
    net = random_feeder(n_buses, seed, drop_pu=rng.uniform(0.03, 0.08), ties=2 * (rng.random() < 0.25))
    candidates = sorted(rng.choice(np.arange(1, n_buses), n_candidates, replace=False).tolist())
    return net, {**random_options(net, seed), "candidates": candidates, "max_banks": max_banks}


class _Flow:
    """Fixed-point iteration on the dense impedance matrix, for many plans at once."""

    def __init__(self, net):
        n = len(net.bus)
        self.y = np.zeros((n, n), complex)
        for line in net.line.itertuples():
            ends = [line.from_bus, line.to_bus]
            ohm = complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km
            self.y[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) * KV**2 / ohm
        self.z = np.zeros((n, n), complex)
        self.z[1:, 1:] = np.linalg.inv(self.y[1:, 1:])
        self.load = np.append(0, net.load.p_mw + 1j * net.load.q_mvar)

    def solve(self, factor, mvar, exponent):
        v, moved = np.ones(mvar.shape, complex), np.inf
        for _ in range(200):
            new = 1 + ((1j * mvar * np.abs(v) ** exponent - factor * self.load) / v).conj() @ self.z
            v, moved = new, np.abs(new - v).max()
            if moved < 1e-10:
                break
        return (v * (v @ self.y).conj()).real.sum(axis=1), np.abs(v)


def optimum(net, options):
    """The least cost over all plans whose steps rise with the three levels; infinite if none is feasible.

    Every combination of steps is solved at every level. Combinations of levels are skipped only by a bound.
    """
    candidates, flow = options["candidates"], _Flow(net)
    steps = np.array(list(itertools.product(range(options["max_banks"] + 1), repeat=len(candidates))))
    mvar = np.zeros((len(steps), len(net.bus)))
    mvar[:, candidates] = steps * options["bank_mvar"]
    costs = []
    for factor, hours in options["levels"]:
        loss_mw, vm = flow.solve(factor, mvar, 2 if options["bank_model"] == "shunt" else 0)
        kept = (vm.min(axis=1) >= options["min_vm_pu"]) & (vm.max(axis=1) <= options["max_vm_pu"])
        costs.append(np.where(kept, loss_mw * hours * options["energy_price_per_mwh"], np.inf))
    light, medium, heavy = costs
    heavy += steps.sum(axis=1) * options["bank_cost"] + (steps > 0).sum(axis=1) * options["site_cost"]

    best, bound = np.inf, heavy + light.min() + medium.min()
    for top in np.argsort(bound):
        if bound[top] >= best:
            break
        below = np.flatnonzero((steps <= steps[top]).all(axis=1))
        first = heavy[top] + light[below] + options["switch_cost"] * (steps[below] != steps[top]).sum(axis=1)
        for place in np.argsort(first):
            if first[place] + medium[below].min() >= best:
                break
            between = below[(steps[below] >= steps[below[place]]).all(axis=1)]
            best = min(best, first[place] + medium[between].min())
    return best
