"""The arrays that the kernels work on.

The state has a row for each machine and then one for each device. A `rate` is one over a time constant, and
zero for a block that is absent. A `lead` is a lead-lag's gain at high frequency, and one if it is absent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BASE_MVA = 100.0

ANGLE, SPEED, E1Q, E1D, PSI_D, PSI_Q, EXCITER, EFD, VALVE, TURBINE, WASHOUT, LEAD_1, LEAD_2 = range(13)
N_STATES = 13
U, XC = 0, 1
TM, TE, Q = 0, 1, 0
SVC, TCSC, SSSC, STATCOM = range(4)
FINISHED, LOST_SYNCHRONISM, DIVERGED, STEP_TOO_LARGE = range(4)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESSER, GREATER, ROOT, ABOVE, PICK, LIMIT = range(11)


def _record(complexes: str, floats: str, indices: str, flags: str) -> np.dtype:
    groups = ((complexes, "c16"), (floats, "f8"), (indices, "u4"), (flags, "?"))
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


# On the machine's own base, but for `norton`. `slot` is where its current enters the factorised equations.
MACHINE = _record(
    "admittance norton",
    """inertia_rate damping gd gq xd_drop xq_drop xd1_leak xq1_leak kd kq rate_d1 rate_q1 rate_d2 rate_q2
    v_ref exciter_gain exciter_lead exciter_rate efd_rate efd_min efd_max
    p_ref droop_gain valve_rate valve_min valve_max turbine_lead turbine_rate angle_offset""",
    "node slot island",
    "on round_rotor has_exciter has_governor",
)
# A washout and two lead-lags: a machine's stabiliser, or a device's damping loop.
LOOP = _record("", "gain washout_rate lead_1 rate_1 lead_2 rate_2 low high", "", "")
# A device's port has the voltage `turn * v[start] - v[end]`. A shunt device ends at the earth node.
# The power into its branch, and into that of its damping signal, comes from their first two admittances.
DEVICE = _record(
    "turn impedance y_start y_end signal_y_start signal_y_end",
    "set_point sign gain rate u_min u_max xc_min xc_max signal_p",
    "kind start end signal_start signal_end signal_port",
    "on",
)
# Where a diagram meets the network. From `slip` on, the indices are those of registers. The outputs are a
# machine's internal voltage, or the conductance and susceptance with which any other unit feeds in.
PORT = _record(
    "admittance",
    "rating",
    "node remote slot machine slip step vm vd vq id iq remote_vm out_d out_q torque pm efd",
    "on",
)
# The registers of a diagram's state's derivative and limits.
STATE = _record("", "", "rate low high", "on")


class Factors(NamedTuple):
    """L and U of one topology as lists of updates `x[target] -= value * x[source]`."""

    lower_at: np.ndarray  # (k, 2): target and source
    lower: np.ndarray
    inverse_pivot: np.ndarray
    upper_at: np.ndarray
    upper: np.ndarray
    place: np.ndarray  # where each node's voltage comes out
    fixed: np.ndarray  # the right-hand side that infinite buses give, and one spare slot


class Model(NamedTuple):
    """One topology with one set of devices."""

    factors: Factors
    machines: np.ndarray
    devices: np.ndarray  # STATCOMs last
    loops: np.ndarray
    response: np.ndarray  # (nodes, devices): the voltage drop for a unit current through each port
    port_impedance: np.ndarray
    watched: np.ndarray  # the nodes whose voltages the equations read
    anchors: np.ndarray  # (islands, 2): the least and greatest angle of infinite buses
    omega_rad_s: float


class Program(NamedTuple):
    """The diagrams of one stage of one run. Without any, the kernels take None and are compiled without."""

    before_network: np.ndarray  # (k, 6): operation, number of units, result, and three operands
    with_network: np.ndarray  # repeated until the currents of inverters and loads agree with their voltages
    after_network: np.ndarray
    registers: np.ndarray
    states: np.ndarray
    first_row: int  # the diagrams' states fill the rows of x from here on
    machines: np.ndarray
    injectors: np.ndarray
    currents: np.ndarray
    rhs: np.ndarray
    worst_mismatch: np.ndarray  # one number: of the solutions that did not settle
    shown: np.ndarray  # the registers that are recorded
    shown_scale: np.ndarray  # 1, or NaN for a unit that is off
    log: np.ndarray


class Work(NamedTuple):
    """Scratch arrays of one run."""

    rhs: np.ndarray
    v: np.ndarray  # by node, and then earth
    axis: np.ndarray  # each machine's d axis as a unit phasor
    emf: np.ndarray  # Ed + j Eq
    current: np.ndarray  # through each port, and then a zero
    ports: np.ndarray  # (devices + 2, devices): the reduced impedances, open-circuit voltages and gains
    output: np.ndarray  # (rows, 2): Tm and Te, or Q
    slopes: np.ndarray  # (5, rows, states): the four of Runge-Kutta, and a trial state
    extremes: np.ndarray  # (islands, 2)

    @classmethod
    def of(cls, n_nodes: int, n_machines: int, n_devices: int, rows: int) -> Work:
        shapes = (n_nodes + 1, n_nodes + 1, n_machines, n_machines, n_devices + 1, (n_devices + 2, n_devices))
        phasors = [np.zeros(shape, dtype=complex) for shape in shapes]
        return cls._make([*phasors, *map(np.zeros, ((rows, 2), (5, rows, N_STATES), (n_machines, 2)))])


class Trace(NamedTuple):
    """What a run records, with a row for each sample."""

    v: np.ndarray
    machines: np.ndarray  # (5, samples, machines): angle, speed, Tm, Te, Efd
    devices: np.ndarray  # (2, samples, devices): u and Q
    current: np.ndarray
    spread: np.ndarray
