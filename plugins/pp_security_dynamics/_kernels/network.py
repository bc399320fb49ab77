"""Voltages from the machines' currents: a sparse solve, and a low-rank correction for the devices."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver import kernel
from pp_security_dynamics._kernels.layout import STATCOM, SVC, TCSC, XC, Factors, Model, U, Work

# Below this voltage a STATCOM cannot keep its current, and acts as a susceptance.
_STATCOM_LEAST_VM_PU = 0.3
_MOST_SWEEPS = 500


@kernel(allocates=False, inline=True)
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@kernel(allocates=False, inline=True)
def inverse(z: complex) -> complex:
    scale = 1 / squared(z)
    return complex(z.real * scale, -z.imag * scale)


@kernel(allocates=False, inline=True)
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@kernel(allocates=False)
def substitute(factors: Factors, rhs: np.ndarray, v: np.ndarray) -> None:
    """Solve for the node voltages `v`. The right-hand side is overwritten."""
    for k in range(len(factors.lower)):
        rhs[factors.lower_at[k, 0]] -= factors.lower[k] * rhs[factors.lower_at[k, 1]]
    for k in range(len(factors.upper)):
        rhs[factors.upper_at[k, 0]] -= factors.upper[k] * rhs[factors.upper_at[k, 1]]
    for node in range(len(factors.place)):
        v[node] = rhs[factors.place[node]] * factors.inverse_pivot[node]


@kernel(allocates=False, inline=True)
def compensation(device: np.record, x: np.ndarray, row: int, slack: float) -> float:
    """The capacitive reactance of a series device."""
    return clip(
        x[row, U] if device.kind == TCSC else x[row, XC], device.xc_min - slack, device.xc_max + slack
    )


@kernel(allocates=False)
def _settle_statcoms(model: Model, work: Work, x: np.ndarray, first: int, slack: float) -> None:
    """Each STATCOM's current has a closed form given the others', so sweep until none moves."""
    count, z, current = len(model.devices), work.ports, work.current
    tolerance = 1e-28 if slack > 0 else 1e-16
    for _ in range(_MOST_SWEEPS):
        moved, size = 0.0, 1.0
        for p in range(first, count):
            device, source = model.devices[p], z[count, p]
            for q in range(first, count):
                if q != p:
                    source -= z[p, q] * current[q]
            u = clip(x[len(model.machines) + p, U], device.u_min - slack, device.u_max + slack)
            drop = 1j * u * z[p, p]
            room = squared(source) - drop.imag**2
            vm = max(math.sqrt(room) - drop.real if room > 0 else 0.0, _STATCOM_LEAST_VM_PU)
            new = 1j * u * source * inverse(vm + drop)
            moved, size = moved + squared(new - current[p]), size + squared(new)
            current[p] = new
        if moved < tolerance * size or first == count - 1:
            return
    current[first] = np.nan


@kernel(allocates=False)
def connect_devices(model: Model, work: Work, x: np.ndarray, slack: float) -> None:
    """Find the port currents from the voltages without devices, by eliminating one port after another."""
    count, z, v = len(model.devices), work.ports, work.v
    source, gain = count, count + 1
    for p in range(count):
        device = model.devices[p]
        z[source, p] = device.turn * v[device.start] - v[device.end]
        for q in range(count):
            z[p, q] = model.port_impedance[p, q]
    linear = 0
    while linear < count and model.devices[linear].kind != STATCOM:
        p, device, row = linear, model.devices[linear], len(model.machines) + linear
        if not device.on:
            added = 0j
        elif device.kind == SVC:
            added = 1j * clip(x[row, U], device.u_min - slack, device.u_max + slack)
        else:
            xc = 1j * compensation(device, x, row, slack)
            added = xc * inverse(device.impedance * (device.impedance - xc))
        pivot = 1 + added * z[p, p]
        # An SVC that has passed through resonance with the grid gives finite numbers that mean nothing.
        z[gain, p] = np.nan if device.kind == SVC and pivot.real <= 0 else added * inverse(pivot)
        for r in range(p + 1, count):
            factor = z[r, p] * z[gain, p]
            z[source, r] -= factor * z[source, p]
            for q in range(p + 1, count):
                z[r, q] -= factor * z[p, q]
        linear += 1
    if linear < count:
        _settle_statcoms(model, work, x, linear, slack)
    for p in range(linear - 1, -1, -1):
        across = z[source, p]
        for q in range(p + 1, count):
            across -= z[p, q] * work.current[q]
        work.current[p] = z[gain, p] * across


@kernel(allocates=False, inline=True)
def port_drop(model: Model, work: Work, node: int) -> complex:
    """What the port currents take off a node's voltage."""
    drop = 0j
    for p in range(len(model.devices)):
        drop += model.response[node, p] * work.current[p]
    return drop


@kernel(allocates=False)
def branch_power(v: np.ndarray, nodes: np.ndarray, admittance: np.ndarray, power: np.ndarray) -> None:
    """Fill `power` with what enters each branch at its from end, for each sample of the voltages."""
    for sample in range(len(v)):
        for k in range(len(nodes)):
            start, end = v[sample, nodes[k, 0]], v[sample, nodes[k, 1]]
            power[sample, k] = start * (admittance[k, 0] * start + admittance[k, 1] * end).conjugate()
