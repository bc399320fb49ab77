"""Runs of the cases whose curves PSS/E computed, and their errors."""

import warnings

import numpy as np
import pandas as pd

import pp_security as pps
import pp_security_dynamics as dyn

_SEXS = {"vm": 5e-4, "p": 0.2, "q": 0.2, "efd": 0.002, "pm": 1e-4}
_ANGLE_AND_VM = {"angle": 0.1, "vm": 5e-4}
# For each case, what is switched off, and the tolerances that come with the data.
CASES = {
    "gencls": ((101, 102), {"angle": 0.2}),
    "genrou_nosat": ((101, 102), {"angle": 0.1}),
    "genrou_sat": ((101, 102), {"angle": 0.1}),
    "gensal": ((101, 102), {"angle": 0.05}),
    "sexs": ((101, 102), _SEXS),
    "sexs_no_te": ((101, 102), _SEXS | {"efd": 0.02}),
    "esac1a": ((101, 102), _ANGLE_AND_VM),
    "esac1a_sat": ((101, 102), _ANGLE_AND_VM),
    "exac1": ((1, 4), {"vm": 1e-3, "dw": 2e-4, "ve": 0.1}),
    "exst1": ((1, 4), {"vm": 1e-3, "dw": 2e-4, "efd": 0.1}),
    "tgov1": ((101, 102), {"angle": 0.08, "efd": 0.01}),
    "gast": ((101, 102), {"angle": 0.08, "efd": 0.01}),
    "hygov": ((101, 102), _ANGLE_AND_VM | {"dw": 2e-5}),
    "ieeest": ((101, 102), {"efd": 0.005, "vm": 5e-4}),
    "ieeest_filter": ((101, 102), {"efd": 0.001, "vm": 5e-4}),
    "load_current": ((101, 102), {"vm": 5e-4, "va": 0.1}),
    "load_power": ((101, 102), {"vm": 5e-4, "va": 0.1}),
    "inverter_q": ((101, 103), {"p": 0.15, "q": 0.05, "vm": 1e-4}),
    "inverter_v": ((101, 103), {"va": 0.02, "vm": 5e-4}),
    "multi_unit_trip": ((102, "SW"), {"vm": 5e-4, "dw": 2e-4, "p": 4, "q": 30, "ifd": 0.01}),
    "multi_line_trip": ((101, 103), {"vm": 2e-4, "dw": 1e-4, "p": 1.5, "q": 10, "ifd": 0.003}),
}


def unit(net, bus, name=None):
    for table in ("ext_grid", "gen", "sgen"):
        for index, row in net[table].iterrows():
            if row.bus == bus and name in (None, row.unit):
                return table, index
    raise LookupError((bus, name))


def line(net, one, other):
    ends = net.line[["from_bus", "to_bus"]]
    return "line", int(ends.index[ends.isin([one, other]).all(axis=1)][0])


def line_flows_mw(system):
    flows = np.abs(system.power_flow().branch_power()[:, 0].real) * system.grid.base_mva
    return pd.Series(flows, system.grid.branches.labels)["line"]


def read(raw):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pps.SecurityWarning)
        return pps.read_net(raw)


def _curve(net, result, column):
    quantity, bus, *rest, _ = column.split("_")
    bus, name = int(bus), rest[0] if rest else None
    if quantity == "vm":
        return result.vm_pu[bus]
    if quantity == "va":
        return result.va_degree[bus] - result.va_degree[net.ext_grid.bus.iloc[0]]
    if name and name.isdecimal():
        return _flow(net, result, bus, int(name), quantity)
    key = unit(net, bus, name)
    if quantity in ("p", "q", "ifd", "ve"):
        return result.signals[(*key, f"{quantity}_{column.split('_')[-1]}")].fillna(0.0)
    if quantity == "pm":
        return result.pm_mw[key] / net[key[0]].sn_mva[key[1]]
    curves = {"angle": result.delta_degree, "dw": result.frequency_hz / 60 - 1, "efd": result.efd_pu}
    return curves[quantity][key]


def _flow(net, result, bus, other, quantity):
    """Into a line without charging, from the voltages at its ends."""
    row = net.line.loc[line(net, bus, other)[1]]
    v = result.vm_pu * np.exp(1j * np.deg2rad(result.va_degree)) * net.bus.vn_kv[bus]
    ohm = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km
    power = (v[bus] * np.conj((v[bus] - v[other]) / ohm)).to_numpy()
    return pd.Series(power.real if quantity == "p" else power.imag, v.index)


def errors(folder, name):
    """The greatest error of each quantity, as a share of its tolerance."""
    (one, other), tolerances = CASES[name]
    net, expected = read(folder / name / "grid.raw"), pd.read_csv(folder / name / "expected.csv", index_col=0)
    if name.startswith("load_"):
        share = name.removeprefix("load_")
        dyn.create_model(net, "ZIP", "load", net.load.index, **{f"p_{share}": 1, f"q_{share}": 1})
    trip = dyn.Trip(unit(net, one, other) if isinstance(other, str) else line(net, one, other))
    expected = expected[expected.index != 1.0]
    options = {"end_s": expected.index[-1], "sample_s": 0.005, "data": folder / name / "grid.dyr"}
    result = pps.simulate(net, events=trip, **options)
    assert result.stable
    found = dict.fromkeys(tolerances, 0.0)
    for column in expected:
        curve, quantity = _curve(net, result, column), column.split("_")[0]
        gap = np.abs(np.interp(expected.index, curve.index, curve) - expected[column]).max(skipna=False)
        found[quantity] = np.maximum(found[quantity], gap / tolerances[quantity])
    return found
