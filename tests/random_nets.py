"""Seeded nets that hold every kind of element at once, under gapped and unsorted indices."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn


@functools.cache
def _built(name):
    return pp.create_empty_network() if name == "empty" else getattr(pn, name)()


def network(name):
    """A fresh copy of a net of pandapower.networks, or of the "empty" one. Building takes far longer."""
    return copy.deepcopy(_built(name))


def solved(net, **options):
    """A copy of the net, solved by pandapower's own Newton method."""
    net = copy.deepcopy(net)
    pp.runpp(net, **{"numba": False, "lightsim2grid": False, "max_iteration": 40, **options})
    return net


def two_buses(p_mw=40.0, q_mvar=15.0, r_pu=0.0, x_pu=0.5, vm_pu=1.0):
    net = network("empty")
    net.sn_mva = 100.0
    pp.create_buses(net, 2, 100.0)
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 100 * r_pu, 100 * x_pu, 0.0, 1.0)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


class _Builder:
    def __init__(self, seed):
        self.rng, self.net = np.random.default_rng(seed), network("empty")
        self.net.sn_mva = float(self.rng.choice([1, 10, 100]))
        self.labels = iter(self.rng.permutation(3000).tolist())

    def add(self, create, *args, **columns):
        return create(self.net, *args, index=next(self.labels), **columns)

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def line(self, a, b, **columns):
        km = self.between(5, 30) if self.net.bus.vn_kv[a] > 50 else self.between(0.5, 3)
        columns |= {"g_us_per_km": self.between(0, 0.3), "parallel": self.pick([1, 1, 2]), "df": 0.9}
        return self.add(pp.create_line_from_parameters, a, b, km, 0.1, 0.38, 10, 0.6, **columns)

    def trafo(self, hv, lv, lv_kv, shift_degree, kinds):
        kind = self.pick(kinds)
        tap = {"tap_side": self.pick(["hv", "lv"]), "tap_neutral": 0, "tap_pos": self.pick([-2, -1, 1, 2])}
        tap |= {"tap_step_degree": 0.7} if kind == "Ideal" else {"tap_step_percent": 1.25}
        tap |= {"tap_step_degree": 60} if kind == "Symmetrical" else {}
        rating = (63, 112, lv_kv, 0.3, 12, 25, 0.07)
        columns = {"shift_degree": shift_degree, "tap_changer_type": kind, "tap_min": -9, "tap_max": 9, **tap}
        return self.add(pp.create_transformer_from_parameters, hv, lv, *rating, **columns)


def random_net(seed, *, islands=True, zip_loads=True):
    """A meshed 110 kV ring with 20 kV feeders. ZIP loads stand alone at their bus, where runpp is right."""
    net = copy.deepcopy(_random_net(seed, islands))
    if not zip_loads:
        net.load[net.load.filter(like="const_").columns] = 0.0
    return net


@functools.cache
def _random_net(seed, islands):
    b = _Builder(seed)
    net, add, pick, between = b.net, b.add, b.pick, b.between
    ring = [add(pp.create_bus, 110, zone="north" if k < 5 else "south") for k in range(10)]
    lines = [b.line(ring[k], ring[(k + 1) % 10]) for k in range(10)]
    b.line(ring[0], ring[5])
    b.line(ring[2], ring[7], in_service=False)
    add(pp.create_switch, ring[pick([1, 6])], b.line(ring[1], ring[6]), "l", closed=False)
    add(pp.create_switch, ring[3], lines[3], "l")
    add(
        pp.create_impedance,
        ring[3],
        ring[8],
        0.02,
        0.09,
        100,
        rtf_pu=0.025,
        xtf_pu=0.1,
        bf_pu=0.01,
        gt_pu=0.001,
    )
    b.trafo(ring[4], ring[9], 110, 0, ["Ideal", "Symmetrical"])

    if seed % 3:
        add(pp.create_ext_grid, ring[0], 1.02, between(-10, 10), slack_weight=between(0.5, 1))
    else:
        add(pp.create_gen, ring[0], 20, 1.02, slack=True, slack_weight=1.0)
    if seed % 3 == 2:
        add(pp.create_ext_grid, ring[5], 1.01, net.ext_grid.va_degree.iloc[0] - 1, slack_weight=0.4)
    for bus, count in ((ring[2], 2), (ring[7], 1), (ring[8], 1)):
        vm_pu = between(1.0, 1.03)
        for _ in range(count):
            limits = {"min_q_mvar": -between(3, 25), "max_q_mvar": between(3, 25), "max_p_mw": 45}
            add(pp.create_gen, bus, between(10, 30), vm_pu, scaling=0.9, slack_weight=between(0, 1), **limits)
    add(pp.create_gen, ring[1], 50, 1.1, in_service=False)
    q_limits = {"min_q_from_mvar": -9, "min_q_to_mvar": -11, "max_q_from_mvar": 12, "max_q_to_mvar": 14}
    add(pp.create_dcline, ring[4], ring[6], pick([-8, 12]), 1.5, 0.2, 1.01, 1.012, **q_limits)
    for bus in ring[1:]:
        add(pp.create_load, bus, between(5, 25), between(-2, 8), scaling=between(0.7, 1.1))
    add(pp.create_load, ring[3], 500, 100, in_service=False)
    add(pp.create_ward, ring[1], 3, 1, 2, -4)
    add(pp.create_xward, ring[9], 4, 1, 1, 2, 1.0, 30.0, 1.015)
    add(pp.create_shunt, ring[3], -4, 0.02, vn_kv=115, step=2, max_step=4)
    twin, linked, parted = (add(pp.create_bus, 110) for _ in range(3))
    add(pp.create_switch, ring[3], twin, "b")
    add(pp.create_switch, linked, twin, "b", z_ohm=0.5, in_ka=1.0)
    add(pp.create_switch, parted, ring[6], "b", closed=False)
    b.line(parted, ring[7])
    for bus in (twin, linked, parted):
        add(pp.create_load, bus, between(1, 5), 1)

    feeder = [add(pp.create_bus, 20) for _ in range(5)]
    b.trafo(ring[1], feeder[0], 20.5, 150, ["Ratio"])
    add(pp.create_switch, feeder[0], b.trafo(ring[1], feeder[0], 20.5, 150, ["Ratio"]), "t", closed=False)
    for k in range(1, 5):
        b.line(pick(feeder[:k]), feeder[k])
    add(pp.create_sgen, feeder[1], 3, 1.5, scaling=0.8, min_q_mvar=-1, max_q_mvar=1)
    add(pp.create_storage, feeder[1], between(-1, 1), 5, q_mvar=0.2)
    add(pp.create_motor, feeder[2], 1.2, 0.85, 93, 80)
    add(pp.create_asymmetric_load, feeder[2], 0.1, 0.2, 0.3, 0.05, 0.0, 0.1)
    add(pp.create_asymmetric_sgen, feeder[0], 0.3, 0.1, 0.2)
    shares = {f"const_{kind}_{power}_percent": between(0, 50) for kind in "zi" for power in "pq"}
    for bus in feeder[3:]:
        add(pp.create_load, bus, between(1, 4), between(0, 2), **shares)

    mv, lv = add(pp.create_bus, 20), add(pp.create_bus, 10)
    rating = (110, 21, 10.5, 40, 25, 15, 10.5, 10.8, 11, 0.3, 0.32, 0.35, 30, 0.08, 0, 150)
    tap = {
        "tap_side": pick(["hv", "mv", "lv"]),
        "tap_step_percent": 1.2,
        "tap_step_degree": 0,
        "tap_neutral": 0,
    }
    tap |= {"tap_pos": pick([-3, 2]), "tap_at_star_point": pick([True, False]), "tap_changer_type": "Ratio"}
    trafo3w = add(pp.create_transformer3w_from_parameters, ring[6], mv, lv, *rating, **tap)
    add(pp.create_switch, lv, trafo3w, "t3", closed=seed % 4 > 0)
    add(pp.create_load, mv, 9, 3)
    add(pp.create_load, lv, 4, 2)

    off = add(pp.create_bus, 110, in_service=False)
    b.line(ring[5], off)
    add(pp.create_load, off, 10, 1)
    stranded = [add(pp.create_bus, 20) for _ in range(2)]
    b.line(*stranded)
    add(pp.create_gen, stranded[0], 1, 1.0)
    add(pp.create_load, stranded[1], 1, 0.1)
    if islands:
        apart = [add(pp.create_bus, 20) for _ in range(2)]
        b.line(*apart)
        add(pp.create_ext_grid, apart[0], 0.99, 20)
        add(pp.create_load, apart[1], 2, 0.5)
    return net
